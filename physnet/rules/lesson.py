"""A rule's script, run on a network's rig: what `Supervisor.lesson` does, in kernels."""

import math
from typing import TYPE_CHECKING, Any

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
    root,
    store,
    take,
    zero_like,
)
from physnet.networks.rig import CLAMP, VALUE, Bench, Reading, Recipe, Rig, blocks
from physnet.rules.script import DRAWS, ERROR, STEP
from physnet.tracing.check import Checks
from physnet.tracing.derived import Derived
from physnet.tracing.program import UntraceableError

if TYPE_CHECKING:
    from physnet.rules.course import Course


class NoRigError(Exception):
    """A recipe that could not be built after all."""


class Lesson(Bundle):
    """A share of a course's batch. `sums` gathers its readings if the rule is linear, and otherwise its rates."""

    def __init__(self, course: "Course", recipe: Recipe, samples: range, lasting: bool) -> None:
        script, self.first, self.last = course.script, samples.start, samples.stop
        self.x, self.y, self.picks, self.draws = course.x, course.y, course.picks, course.draws
        self.grad, self.loss, self.batch, self.linear = course.grad, course.loss, course.batch, script.linear
        self.mismatch, self.offsets, self.rails = course.mismatch, course.offsets, course.sizes[1:]
        self.owner, self.sign, self.share = recipe.readout.owner, recipe.readout.sign, recipe.readout.share
        self.own = np.array([state.own for state in script.states], bool)
        self.error = aligned_zeros(WIDTH)
        self.outputs, self.miss = aligned_zeros(2, course.y.shape[2], *course.lanes)
        readings = [each for part in script.parts for each in part.variables if isinstance(each, Reading)]
        self.bench = Bench(course.stock, (course.x.shape[2], len(self.owner)), script.states, readings)
        try:
            rig: Rig | None = recipe.build(self.bench, lasting=lasting)
        except UntraceableError:  # What a rule reads may not compile, though the physics does.
            rig = None
        if rig is None:
            raise NoRigError
        self.rig: Any = rig

        lanes = course.members if script.linear else course.lanes  # Those of the rule's own kernel.
        self.rates, self.errors = aligned_zeros(len(self.grad), *lanes), aligned_zeros(WIDTH)
        self.totals = self.bench.readings if script.linear else aligned_zeros(*self.rates.shape)
        self.sums = self.totals if course.lanes == course.members else aligned_zeros(len(self.totals))
        self._bind(course, self.sums if script.linear else self.bench.readings, lanes)
        self.together = len(self.bench.rows) // len(self.x)  # The samples that are solved at once.
        self.physics_checks = Checks(rig)
        self.rule_checks = Checks(self.derived)
        self.seal()

    def _bind(self, course: "Course", readings: Floats, lanes: tuple[int, ...]) -> None:
        """Make the rule's kernels. `tosses` says where in a step's draws each of their random columns is."""
        parts = course.script.parts
        counts = [course.counts[reading.name] for reading in self.bench.wanted]
        drawn = [[v for v in part.variables if v in DRAWS] for part in parts]
        heights = [count for count, kinds in zip(course.learning, drawn) for _ in kinds]
        self.noise = aligned_zeros(sum(map(padded, heights)), *lanes)
        columns = {Reading: iter(blocks(readings, counts)), str: iter(blocks(self.noise, heights))}
        strips: dict[Any, Floats] = {STEP: course.clock, ERROR: self.error}
        self.derived, kernels, timers, tosses, source, target = [], [], [], [], 0, 0
        for part, rates, count, kinds in zip(parts, blocks(self.rates, course.learning), course.learning, drawn):
            variables = [strips[v] if v in strips else next(columns[type(v)]) for v in part.variables]
            self.derived.append(derived := Derived(part.traced, variables, lanes))
            kernels.append(derived.kernel([(0,)], [rates]))
            for i, state in enumerate(part.computed, 1):
                timers.append(derived.kernel([(i,)], [course.sizes[0, state]], strips=True))
            stride = 0 if self.linear else count * len(kinds)
            tosses += [(source + i * count, stride, count, target + i * padded(count)) for i in range(len(kinds))]
            source = source + (stride * self.batch or count * len(kinds))
            target = target + padded(count) * len(kinds)
        self.kernels, self.timers = np.array(kernels, np.int64), np.array(timers, np.int64)
        self.tosses = np.array(tosses, np.int64).reshape(-1, 4)

    @method
    def teach(self, step: int) -> None:
        self.begin()
        self.attend(step)
        self.conclude(step)

    @method
    def begin(self) -> None:
        """Do what all shares need: find the twin's weights, and the nudges that depend on the clock."""
        for i in range(len(self.mismatch) if self.bench.mismatched else 0):
            store(self.bench.twin, i, load(self.bench.weights, i) + load(self.mismatch, i))
        for address in self.timers:
            launch(address)

    @method
    def attend(self, step: int) -> None:
        """Fill `sums` and `errors` from this share's samples."""
        self._open()
        for sample in range(self.first, self.last, self.together):
            self._settle(step, sample)
            self._nudge(step, sample)
        self._close()

    def attend_checked(self, step: int) -> None:
        """`attend`, with the checks that are due after each state."""
        self._open()
        for sample in range(self.first, self.last, self.together):
            self._settle(step, sample)
            self.physics_checks.run()
            self._nudge(step, sample)
            self.physics_checks.run()
            if not self.linear:
                self.rule_checks.run()
        self._close()

    @method
    def _open(self) -> None:
        self.rig.prepare()
        clear(self.totals)
        put(self.errors, self.miss, 0.0)

    @method
    def _settle(self, step: int, first: int) -> None:
        self._present(step, first)
        self.rig.settle()
        self._compare()
        like = self.miss
        error = take(self.error, like)
        put(self.errors, like, take(self.errors, like) + take(self.bench.live, like) * error * error)

    @method
    def _nudge(self, step: int, first: int) -> None:
        for state in range(len(self.bench.nudges)):
            self._aim(state)
            self.rig.nudge(state)
        self._read()
        if not self.linear:
            self._vote(step, first)

    @method
    def _close(self) -> None:
        like = self.miss
        failed = take(self.bench.failed, like)
        put(self.errors, like, choose(failed, math.nan, take(self.errors, like) + 0.0 * failed))
        self._fold()

    @method
    def _present(self, step: int, first: int) -> None:
        """Give each lane its inputs, and in `miss` its desired outputs."""
        bench, networks, width = self.bench, len(self.x), len(self.bench.rows)
        inputs, desired = flat(bench.inputs), flat(self.miss)
        for lane in range(width):
            network, sample = lane % networks, first + lane // networks
            pick = self.picks[step, network, min(sample, self.last - 1)]
            bench.live[lane], bench.rows[lane] = sample < self.last, network * self.x.shape[1] + pick
            for s in range(self.x.shape[2]):
                inputs[s * width + lane] = self.x[network, pick, s]
            for t in range(self.y.shape[2]):
                desired[t * width + lane] = self.y[network, pick, t]

    @method
    def _compare(self) -> None:
        outputs, miss, squares = self.outputs, self.miss, zero_like(self.miss)
        clear(outputs)
        for p in range(len(self.owner)):
            store(outputs, self.owner[p], load(outputs, self.owner[p]) + self.sign[p] * load(self.bench.outputs, p))
        for t in range(len(miss)):
            store(miss, t, load(miss, t) - load(outputs, t))
            squares += load(miss, t) * load(miss, t)
        put(self.error, miss, root(squares))
        if miss.ndim == 1:  # The rule's kernel then spends its lanes on edges.
            self.error[:] = self.error[0]

    @method
    def _aim(self, state: int) -> None:
        """As `Trial` does."""
        bench, like, clamps = self.bench, self.miss, self.bench.nudges[state] == CLAMP
        for p in range(len(self.owner)):
            t = self.owner[p]
            direction = load(self.miss, t)
            if clamps and not math.isnan(self.rails[0, state, 0]):
                low, high = (take(self.rails[0, state], like), take(self.rails[1, state], like))
                output = load(self.outputs, t)
                direction = choose(direction, high - output, choose(0.0 - direction, low - output, 0.0))
            if clamps and self.own[state]:
                offset = take(self.offsets[t], like)
                direction += choose(offset * offset, offset / take(bench.sizes[state], like), 0.0)
            store(bench.direction, p, direction * (self.share[p] if clamps else self.sign[p]))

    @method
    def _read(self) -> None:
        bench, live = self.bench, take(self.bench.live, self.miss)
        if not self.linear:
            clear(bench.readings)
        for reading in range(len(bench.script)):
            kind, _, _, weight, row, count = bench.script[reading]
            if kind != VALUE:
                self.rig.read(reading)
            for e in range(count if kind == VALUE else 0):
                store(bench.readings, row + e, load(bench.readings, row + e) + live * load(bench.weights, weight + e))

    @method
    def _rate(self, step: int, first: int) -> None:
        noise, networks = flat(self.noise), len(self.x)
        width = 1 if self.noise.ndim == 1 else WIDTH
        for toss in range(len(self.tosses)):
            source, stride, count, target = self.tosses[toss]
            for lane in range(width):
                sample = min(first + lane // networks, self.last - 1)
                drawn = self.draws[step, lane % networks, source + stride * sample :]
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
