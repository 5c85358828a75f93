"""The arrays that compiled lessons work on, and the threads that share a batch."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from physnet.kernels.lanes import WIDTH, aligned_zeros, by_lane, padded
from physnet.kernels.threads import side_by_side
from physnet.networks.rig import Recipe, Stock, blocks
from physnet.networks.weights import Weight
from physnet.rules.hardware import Flaws
from physnet.rules.lesson import Lesson
from physnet.rules.script import DRAWS, Script
from physnet.tracing.check import Checks
from physnet.tracing.program import UntraceableError

MOST_SHARES = 8  # Of a batch, each for one thread. It is fixed, so that no result depends on the machine's cores.
DRAWN_AHEAD = 2**19  # Numbers. They are drawn in bulk, from the plain path's own streams and in its order.
MOST_WARM_NUMBERS = 2**28


class Syllabus(NamedTuple):
    """What a course needs to teach a network as it is now. The parameters that learn come first."""

    recipe: Recipe
    script: Script
    weights: dict[str, Weight]
    flaws: Flaws

    @property
    def key(self) -> tuple[Any, ...]:
        """Syllabuses with equal keys can share a course."""
        return self.recipe.key, self.script.key, bool(self.flaws.mismatch), *self.weights

    @property
    def learning(self) -> list[Weight]:
        return list(self.weights.values())[: len(self.script.parts)]


class Course:
    """The lessons of one network, or of eight in lanes, on a set of samples.

    Args:
        shape: The number of samples, of sources and of targets.
        steps: The most steps that will be prepared at once.

    Attributes:
        weights, grad: A padded block for each parameter, or each that learns, with lanes if there are several networks.
            `blocks` and `grads` list those.
        x, y: `(networks, samples, terminals)`.
        picks, draws: For each step that is prepared and each network, its samples and its random numbers.
        clock: A strip of the number of steps so far.
        loss: Each network's. Where a solve failed, it is NaN.
        checks: Those of all the kernels of users' formulas. `teach` runs those that are due, while `checking` is set.
    """

    def __init__(
        self, syllabus: Syllabus, shape: tuple[int, int, int], batch: int, *, ensemble: bool = False, steps: int = 1
    ) -> None:
        recipe, script, weights, flaws = syllabus
        counts: Mapping[str, int] = {name: weight.size for name, weight in weights.items()}
        self.key, self.counts, self.batch, self.script = syllabus.key, counts, batch, script
        self.members, networks = (WIDTH,) * ensemble, WIDTH if ensemble else 1
        self.lanes = (WIDTH,) * (ensemble or batch >= recipe.batch_in_lanes)
        self.learning = [part.traced.groups for part in script.parts]
        self.weights = aligned_zeros(sum(map(padded, counts.values())), *self.members)
        self.grad = aligned_zeros(sum(map(padded, self.learning)), *self.members)
        self.blocks = blocks(self.weights, list(counts.values()))
        self.grads = blocks(self.grad, self.learning)
        self.x, self.y = (np.zeros((networks, shape[0], width)) for width in shape[1:])
        kept = recipe.warm_size * (networks * shape[0] * recipe.warm_size <= MOST_WARM_NUMBERS)
        self.warm = np.full((networks * shape[0], kept), math.nan)

        self._loaded: tuple[Any, Any] = None, None
        self.tosses = [
            (kind, part.traced.groups)
            for part in script.parts
            for _ in range(1 if script.linear else batch)
            for kind in part.variables
            if kind in DRAWS
        ]
        drawn = sum(count for _, count in self.tosses)
        self.capacity = max(1, min(steps, DRAWN_AHEAD // (networks * (drawn + batch))))
        self.draws = np.zeros((self.capacity, networks, drawn))
        self.picks = np.tile(np.arange(batch, dtype=np.int64), (self.capacity, networks, 1))
        self.sizes = aligned_zeros(3, len(script.states), WIDTH)
        self.clock, self.loss = aligned_zeros(2, WIDTH)
        self.mismatch = aligned_zeros(*self.weights.shape)
        self.offsets = aligned_zeros(shape[2], WIDTH)
        twin = aligned_zeros(*self.weights.shape) if flaws.mismatch else self.weights
        self.stock = Stock(self.weights, twin, counts, self.sizes[0], self.warm, self.lanes)

        together = math.prod(self.lanes) // networks
        groups = np.arange(0, batch, together)
        shares = np.array_split(groups, min(len(groups), MOST_SHARES) if recipe.threads and not ensemble else 1)
        ranges = [range(share[0], min(share[-1] + together, batch)) for share in shares]
        self.lessons = [Lesson(self, recipe, samples, lasting=steps > 1) for samples in ranges]
        self.checks = Checks(self.lessons)
        self.checking = bool(self.checks)
        self._outdated = False

    @property
    def is_sound(self) -> bool:
        """Whether the kernels can be trusted with what was loaded. If not, the plain path must take over."""
        return not (self._outdated or self.checks.have_failed)

    def load(self, syllabus: Syllabus, lane: int | None = None) -> None:
        """Take the weights and other numbers of a syllabus with this course's key, for one network or for all."""
        recipe, script, weights, flaws = syllabus
        lane = lane if self.members else None
        lanes = slice(None) if lane is None else slice(lane, lane + 1)
        for weight, block in zip(weights.values(), self.blocks):
            by_lane(block)[: weight.size, lanes] = weight.values.numpy(force=True)[:, None]
        if self._loaded[0] is recipe and self._loaded[1] is script and not self.members:
            return
        self._loaded = recipe, script
        self.sizes[:, :, lanes] = np.reshape(script.sizes, (-1, 3)).T[:, :, None]
        self.offsets[:, lanes] = 0.0 if flaws.offset is None else flaws.offset.numpy()[:, None]
        for (name, weight), block in zip(weights.items(), blocks(self.mismatch, list(self.counts.values()))):
            by_lane(block)[: weight.size, lanes] = (
                flaws.mismatch[name].numpy()[:, None] if name in flaws.mismatch else 0
            )
        try:
            for lesson in self.lessons:
                recipe.load(lesson.rig, lane)
                for derived, part in zip(lesson.derived, script.parts):
                    derived.refresh(part.traced, lane)
        except UntraceableError:  # The key does not cover the formulas of readings, such as an element's content.
            self._outdated = True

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
        if not (others or self.checking):
            first.teach(step)
            return
        first.begin()
        shares = [lesson.attend_checked if self.checking else lesson.attend for lesson in self.lessons]
        side_by_side([functools.partial(attend, step) for attend in shares])
        for lesson in others:
            first.sums += lesson.sums
            first.errors += lesson.errors
        first.conclude(step)
        if self.checking and self.script.linear:
            first.rule_checks.run()
        if not self.is_sound:
            self.loss[:] = math.nan
