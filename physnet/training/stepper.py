"""The compiled loop itself: a lesson, a step, and again."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from physnet.kernels.bundle import Bundle, launch, method
from physnet.kernels.lanes import (
    WIDTH,
    Floats,
    aligned_zeros,
    by_lane,
    choose,
    flat,
    load,
    load_strip,
    store,
    store_strip,
    take,
)
from physnet.networks.rig import blocks
from physnet.rules.course import DRAWN_AHEAD, Course
from physnet.rules.lesson import Lesson
from physnet.tracing.check import Checks
from physnet.tracing.derived import Derived
from physnet.tracing.recorder import Trace
from physnet.training.stepping import MEMORIES


class Stepper(Bundle):
    """Steps a course's weights by the kernels of `trace_step`.

    Attributes:
        moving: 1 for each network that is still training.
        record: For each step and network, the loss and the size of the update.
    """

    def __init__(self, course: Course, traces: Sequence[Trace], drifts: bool) -> None:
        self.course, self.drifts, rows = course, drifts, course.grad.shape
        self.lesson: Lesson | Course = course.lessons[0]
        self.weights = course.weights[: rows[0]]
        self.grad, self.loss, self.clock = course.grad, course.loss, course.clock
        self.capacity = max(1, min(course.capacity, DRAWN_AHEAD // self.grad.size)) if drifts else course.capacity
        self.kicks = aligned_zeros(self.capacity * drifts, *rows)
        self.record = np.zeros((self.capacity, 2, WIDTH))
        self.frozen, self.bias, self.kick = aligned_zeros(3, *rows)
        self.memories, self.new = aligned_zeros(MEMORIES, *rows), aligned_zeros(1 + MEMORIES, *rows)
        self.moving, self.tolerance, self.squares = aligned_zeros(3, WIDTH)
        self.networks, self.used = len(course.x), len(traces[0].program.results) - 1
        self.rates = aligned_zeros(len(traces), WIDTH)

        given = [self.weights, self.grad, self.frozen, self.kick if drifts else self.bias, *self.memories]
        inputs, outputs = (zip(*(blocks(array, course.learning) for array in arrays)) for arrays in (given, self.new))
        self.derived = [
            Derived(t, [*own, lr, self.clock], course.members) for t, own, lr in zip(traces, inputs, self.rates)
        ]
        wanted = [(result,) for result in range(1 + self.used)]
        self.kernels = np.array([each.kernel(wanted, own[: len(wanted)]) for each, own in zip(self.derived, outputs)])
        self.masks = blocks(self.frozen, course.learning)
        self.biases = blocks(self.bias, course.learning)
        self.checks = Checks(course.lessons, self.derived)
        self.seal()
        self.lesson = course  # For `run` as plain Python, which can give the lessons to threads.

    def load(
        self, part: int, traced: Trace, lr: float, frozen: NDArray[np.bool_], bias: Floats, lane: int | None
    ) -> None:
        lanes = slice(None) if lane is None or self.networks == 1 else [lane]
        self.derived[part].refresh(traced, lane)
        self.rates[part, lanes], by_lane(self.masks[part])[: len(frozen), lanes] = lr, frozen[:, None]
        by_lane(self.biases[part])[: len(frozen), lanes] = bias[:, None]

    def inherit(self, other: "Stepper") -> None:
        """Take over the optimizer's memory of each parameter that both step."""
        for mine, theirs in zip(self.memories, other.memories):
            known = dict(zip(other.course.counts, blocks(theirs, other.course.learning)))
            for name, block in zip(self.course.counts, blocks(mine, self.course.learning)):
                block[:] = known.get(name, 0.0)

    def draw(self, rng: np.random.Generator, drift: float, steps: int, lane: int) -> None:
        if drift:
            counts = self.course.learning
            kicks = self.kicks.reshape(self.capacity, len(self.grad), -1)[:steps, :, lane]
            drawn = np.split(drift * rng.standard_normal((steps, sum(counts))).T, np.cumsum(counts))
            for block, own in zip(blocks(kicks.T, counts), drawn):
                block[: len(own)] = own

    def proceed(self, begin: int, end: int) -> int:
        """Step from `begin` until a network converges, and return the first step not taken.

        If that is `begin`, it failed, and its lesson is in the course's `grad` and `loss`.
        A user's formulas are checked in each state of the last step, or else in the state where this stops.
        """
        course = self.course
        last = end - 1 if course.checks else end
        course.checking = False
        reached = self.run(begin, last) if len(course.lessons) == 1 else Stepper.run(self, begin, last)
        if reached == last < end and not (reached > begin and self.converged()):
            course.checking = True
            reached = Stepper.run(self, last, end)
        return reached

    @property
    def is_sound(self) -> bool:
        return self.course.is_sound and not self.checks.have_failed

    @method
    def run(self, begin: int, end: int) -> int:
        for step in range(begin, end):
            self.lesson.teach(step)
            if not self.apply(step):
                return step
            if self.converged():
                return step + 1
        return end

    @method
    def converged(self) -> bool:
        found = False
        for m in range(self.networks):
            found |= self.moving[m] > 0 and self.loss[m] <= self.tolerance[m]
        return found

    @method
    def apply(self, step: int) -> bool:
        """Take the step that `grad` asks for, unless it is not finite in a network that is moving."""
        if self.drifts:
            for i in range(len(self.kick)):
                store(self.kick, i, load(self.kicks[step], i) + load(self.bias, i))
        for address in self.kernels:
            launch(address)
        if not self._measure(step):
            return False
        moving, new = take(self.moving, self.weights), self.new[0]
        for i in range(len(new)):
            store(self.weights, i, choose(moving, load(new, i), load(self.weights, i)))
        for memory in range(self.used):
            kept, new = self.memories[memory], self.new[1 + memory]
            for i in range(len(new)):
                store(kept, i, load(new, i))
        store_strip(self.clock, 0, load_strip(self.clock, 0) + 1.0)
        return True

    @method
    def _measure(self, step: int) -> bool:
        old, new, grad = flat(self.weights), flat(self.new[0]), flat(self.grad)
        squares, sound = 0.0 * load_strip(self.clock, 0), True
        for i in range(0, len(old), WIDTH):  # Clipping would hide a gradient that is not finite.
            change = load_strip(new, i) - load_strip(old, i)
            squares += change * change + 0.0 * load_strip(grad, i)
        store_strip(self.squares, 0, squares)
        for m in range(self.networks):
            moved = math.sqrt(self.squares[m] if self.networks > 1 else self.squares.sum())
            self.record[step, 0, m], self.record[step, 1, m] = self.loss[m], moved
            sound &= self.moving[m] == 0 or math.isfinite(self.loss[m] + moved)
        return sound
