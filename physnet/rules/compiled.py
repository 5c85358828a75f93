"""A rule's script, run on a network's rig: what `Supervisor.lesson` does, in kernels."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from physnet.kernels.bundle import Bundle, launch, method
from physnet.kernels.lanes import (
    WIDTH,
    Floats,
    aligned_zeros,
    choose,
    clear,
    flat,
    load,
    padded,
    put,
    store,
    take,
    zero_like,
)
from physnet.kernels.threads import side_by_side
from physnet.networks.rig import Bench, Reading, Recipe, Rig, blocks
from physnet.rules.script import STEP, Script
from physnet.tracing.derived import Derived

MOST_SHARES = 8  # Of a batch, each for one thread. It is fixed, so that no result depends on the machine's cores.
DRAWN_AHEAD = 2**19  # Numbers. They are drawn in bulk, from the plain path's own streams and in its order.
MOST_WARM_NUMBERS = 2**28


class NoRigError(Exception):
    """A recipe that could not be built after all."""


class Course:
    """The lessons of one network, or of eight in lanes, on a set of samples.

    Args:
        counts: The edges of each parameter. Those that learn come first, in the script's order.
        shape: The number of samples, of sources and of targets.
        steps: The most steps that will be prepared at once.

    Attributes:
        weights, grad: A padded block for each parameter, or each that learns, with lanes if there are several networks.
            `blocks` and `grads` list those.
        x, y: `(networks, samples, terminals)`.
        picks, draws: For each step that is prepared and each network, its samples and its random numbers.
        clock: A strip of the number of steps so far.
        loss: Each network's. Where a solve failed, it is NaN.
    """

    def __init__(
        self,
        recipe: Recipe,
        script: Script,
        counts: Mapping[str, int],
        shape: tuple[int, int, int],
        batch: int,
        *,
        ensemble: bool = False,
        steps: int = 1,
    ) -> None:
        self.key, self.counts, self.batch, self.script = (recipe.key, script.key), counts, batch, script
        self.members, networks = (WIDTH,) * ensemble, WIDTH if ensemble else 1
        self.lanes = (WIDTH,) * (ensemble or batch >= recipe.batch_in_lanes)
        self.learning = [part.traced.groups for part in script.parts]
        self.weights = aligned_zeros(sum(map(padded, counts.values())), *self.members)
        self.grad = aligned_zeros(sum(map(padded, self.learning)), *self.members)
        self.blocks, self.grads = blocks(self.weights, list(counts.values())), blocks(self.grad, self.learning)
        self.x, self.y = (np.zeros((networks, shape[0], width)) for width in shape[1:])
        kept = recipe.warm_size * (networks * shape[0] * recipe.warm_size <= MOST_WARM_NUMBERS)
        self.warm = np.full((networks * shape[0], kept), math.nan)

        self._loaded: tuple[Any, Any] = None, None
        self.tosses = [
            (kind, part.traced.groups)
            for part in script.parts
            for _ in range(1 if script.linear else batch)
            for kind in part.variables
            if isinstance(kind, str) and kind != STEP
        ]
        drawn = sum(count for _, count in self.tosses)
        self.capacity = max(1, min(steps, DRAWN_AHEAD // (networks * (drawn + batch))))
        self.draws = np.zeros((self.capacity, networks, drawn))
        self.picks = np.tile(np.arange(batch, dtype=np.int64), (self.capacity, networks, 1))
        self.sizes, (self.clock, self.loss) = aligned_zeros(len(script.nudges), WIDTH), aligned_zeros(2, WIDTH)

        together = math.prod(self.lanes) // networks
        groups = np.arange(0, batch, together)
        shares = np.array_split(groups, min(len(groups), MOST_SHARES) if recipe.threads and not ensemble else 1)
        ranges = [range(share[0], min(share[-1] + together, batch)) for share in shares]
        self.lessons = [Lesson(self, recipe, shape[1:], samples, lasting=steps > 1) for samples in ranges]

    def load(self, recipe: Recipe, script: Script, lane: int | None = None) -> None:
        """Take the numbers of a recipe and a script that have this course's key, for one network or for all."""
        lane = lane if self.members else None
        if self._loaded[0] is recipe and self._loaded[1] is script and not self.members:
            return
        self._loaded = recipe, script
        self.sizes[:, slice(None) if lane is None else [lane]] = np.array(script.sizes)[:, None]
        for lesson in self.lessons:
            recipe.load(lesson.rig, lane)
            for derived, part in zip(lesson.derived, script.parts):
                derived.refresh(part.traced, lane)

    def draw(self, rng: np.random.Generator, steps: int, network: int = 0) -> None:
        if not self.tosses:
            return
        if len(kinds := {kind for kind, _ in self.tosses}) == 1:
            self.draws[:steps, network] = getattr(rng, kinds.pop())((steps, self.draws.shape[2]))
        else:
            for step in range(steps):
                self.draws[step, network] = np.concatenate([getattr(rng, kind)(n) for kind, n in self.tosses])

    def teach(self, step: int) -> None:
        """Fill `grad` and `loss`. With one lesson, a kernel can make the same two calls."""
        first, *others = self.lessons
        if others:
            first.time()
            side_by_side([functools.partial(lesson.attend, step) for lesson in self.lessons])
            for lesson in others:
                first.sums += lesson.sums
                first.errors += lesson.errors
            first.conclude(step)
        else:
            first.teach(step)


class Lesson(Bundle):
    """A share of a course's batch. `sums` gathers its readings if the rule is linear, and otherwise its rates."""

    def __init__(
        self, course: Course, recipe: Recipe, terminals: tuple[int, int], samples: range, lasting: bool
    ) -> None:
        script, self.first, self.last = course.script, samples.start, samples.stop
        self.x, self.y, self.picks, self.draws = course.x, course.y, course.picks, course.draws
        self.grad, self.loss, self.batch, self.linear = course.grad, course.loss, course.batch, script.linear
        readings = [each for part in script.parts for each in part.variables if isinstance(each, Reading)]
        self.bench = Bench(
            course.weights, course.counts, terminals, script.nudges, course.sizes, readings, course.warm, course.lanes
        )
        rig: Rig | None = recipe.build(self.bench, lasting=lasting)
        if rig is None:
            raise NoRigError
        self.rig: Any = rig

        lanes = course.members if script.linear else course.lanes  # Those of the rule's own kernel.
        self.rates, self.errors = aligned_zeros(len(self.grad), *lanes), aligned_zeros(WIDTH)
        self.totals = self.bench.readings if script.linear else aligned_zeros(*self.rates.shape)
        self.sums = self.totals if course.lanes == course.members else aligned_zeros(len(self.totals))
        self._bind(course, self.sums if script.linear else self.bench.readings, lanes)
        self.seal()

    def _bind(self, course: Course, readings: Floats, lanes: tuple[int, ...]) -> None:
        """Make the rule's kernels. `tosses` says where in a step's draws each of their random columns is."""
        parts, counts = course.script.parts, [course.counts[reading.name] for reading in self.bench.wanted]
        drawn = [[v for v in part.variables if isinstance(v, str) and v != STEP] for part in parts]
        heights = [count for count, kinds in zip(course.learning, drawn) for _ in kinds]
        self.noise = aligned_zeros(sum(map(padded, heights)), *lanes)
        columns = {Reading: iter(blocks(readings, counts)), str: iter(blocks(self.noise, heights))}
        self.derived, kernels, timers, tosses, source, target = [], [], [], [], 0, 0
        for part, rates, count, kinds in zip(parts, blocks(self.rates, course.learning), course.learning, drawn):
            variables = [course.clock if v == STEP else next(columns[type(v)]) for v in part.variables]
            self.derived.append(derived := Derived(part.traced, variables, lanes))
            kernels.append(derived.kernel([(0,)], [rates]))
            for i, state in enumerate(part.computed, 1):
                timers.append(derived.kernel([(i,)], [course.sizes[state]], strips=True))
            stride = 0 if self.linear else count * len(kinds)
            tosses += [(source + i * count, stride, count, target + i * padded(count)) for i in range(len(kinds))]
            source, target = source + (stride * self.batch or count * len(kinds)), target + padded(count) * len(kinds)
        self.kernels, self.timers = np.array(kernels, np.int64), np.array(timers, np.int64)
        self.tosses = np.array(tosses, np.int64).reshape(-1, 4)

    @method
    def teach(self, step: int) -> None:
        self.time()
        self.attend(step)
        self.conclude(step)

    @method
    def time(self) -> None:
        """Size the nudges that depend on the clock."""
        for address in self.timers:
            launch(address)

    @method
    def attend(self, step: int) -> None:
        """Fill `sums` and `errors` from this share's samples."""
        bench, errors = self.bench, zero_like(self.bench.outputs)
        self.rig.prepare()
        clear(self.totals)
        for sample in range(self.first, self.last, len(bench.rows) // len(self.x)):
            self._present(step, sample)
            self.rig.settle()
            for t in range(len(bench.outputs)):
                miss = load(bench.direction, t) - load(bench.outputs, t)
                store(bench.direction, t, miss)
                errors += take(bench.live, bench.outputs) * miss * miss
            for state in range(len(bench.nudges)):
                self.rig.nudge(state)
            if not self.linear:
                clear(bench.readings)
            for reading in range(len(bench.script)):
                self.rig.read(reading)
            if not self.linear:
                self._vote(step, sample)
        failed = take(bench.failed, bench.outputs)
        put(self.errors, bench.outputs, choose(failed, math.nan, errors + 0.0 * failed))
        self._fold()

    @method
    def _present(self, step: int, first: int) -> None:
        """Give each lane its inputs, and in `direction` its desired outputs."""
        bench, networks, width = self.bench, len(self.x), len(self.bench.rows)
        inputs, desired = flat(bench.inputs), flat(bench.direction)
        for lane in range(width):
            network, sample = lane % networks, first + lane // networks
            pick = self.picks[step, network, min(sample, self.last - 1)]
            bench.live[lane], bench.rows[lane] = sample < self.last, network * self.x.shape[1] + pick
            for s in range(self.x.shape[2]):
                inputs[s * width + lane] = self.x[network, pick, s]
            for t in range(self.y.shape[2]):
                desired[t * width + lane] = self.y[network, pick, t]

    @method
    def _rate(self, step: int, first: int) -> None:
        noise, networks = flat(self.noise), len(self.x)
        width = 1 if self.noise.ndim == 1 else WIDTH
        for toss in range(len(self.tosses)):
            source, stride, count, target = self.tosses[toss]
            for lane in range(width):
                drawn = self.draws[
                    step, lane % networks, source + stride * min(first + lane // networks, self.last - 1) :
                ]
                for e in range(count):
                    noise[np.uint64((target + e) * width + lane)] = drawn[np.uint64(e)]
        for address in self.kernels:
            launch(address)

    @method
    def _vote(self, step: int, first: int) -> None:
        self._rate(step, first)
        totals, live = self.totals, take(self.bench.live, self.totals)
        for i in range(len(totals)):
            store(totals, i, load(totals, i) + choose(live, load(self.rates, i), 0.0))

    @method
    def _fold(self) -> None:
        """Add up the lanes, if they are samples of one network."""
        if self.sums.size < self.totals.size:
            apart, summed = flat(self.totals), flat(self.sums)
            for i in range(len(summed)):
                total = 0.0
                for lane in range(WIDTH):
                    total += apart[i * WIDTH + lane]
                summed[i] = total
            self.errors[0] = self.errors.sum()

    @method
    def conclude(self, step: int) -> None:
        """Turn the whole batch's `sums` and `errors` into `grad` and `loss`."""
        grad, sums, rates, share = flat(self.grad), flat(self.sums), flat(self.rates), 1.0 / self.batch
        for i in range(len(sums)):
            sums[i] *= share
        if self.linear:
            self._rate(step, 0)
        for i in range(len(grad)):
            grad[i] = -rates[i] if self.linear else -sums[i]
        for network in range(len(self.x)):
            self.loss[network] = 0.5 * share * self.errors[network]
