"""The loop itself: a batch's update, an optimizer's step, and again."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from physnet._effort import FACTORISATIONS, ITERATIONS
from physnet.kernels.jitstruct import JitStruct, launch, method
from physnet.kernels.lanes import (
    WIDTH,
    Floats,
    aligned_zeros,
    blocks,
    by_lane,
    choose,
    copy,
    flat,
    load,
    load_strip,
    store,
    store_strip,
    take,
)
from physnet.loop.spec import DRAWN_AHEAD
from physnet.loop.update import BatchUpdate
from physnet.loop.workspace import Workspace
from physnet.tracing.check import Checks
from physnet.tracing.derived import Derived
from physnet.tracing.recorder import Trace

ETA, COUNT, RATES = range(3)  # The rows of a step's settings. Each parameter has one for its rate.
MEMORIES = 3  # The most numbers that an optimizer keeps for an edge, such as Adam's two moments.


class Stepper(JitStruct):
    """Steps a workspace's weights.

    Args:
        traces: The step of each parameter that learns. Its variables are the values, their
            gradient, the frozen mask, the drift plus the bias, the `MEMORIES`, the learning rate
            and the optimizer's step count. Its results are the new values, and the memories that
            it uses.
        drifts: Whether any network has a random drift.

    Attributes:
        schedule: For each prepared step and each lane: `eta`, the optimizer's step count, and each
            parameter's learning rate.
        moving: 1 for each network that is still training.
        tolerance: The loss at which each stops.
        record: For each step and network, the loss, the size of the update, and the counts of
            iterations and of factorisations.
    """

    def __init__(self, workspace: Workspace, traces: Sequence[Trace], drifts: bool) -> None:
        shape = workspace.grad.shape
        self.workspace = workspace
        self.update: BatchUpdate | Workspace = workspace.updates[0]
        self.networks = len(workspace.x)
        self.weights = workspace.weights[: shape[0]]  # Those that learn.
        self.grad = workspace.grad
        self.loss = workspace.loss
        self.clock = workspace.clock
        self.effort = workspace.updates[0].effort

        self.drifts = drifts
        self.capacity = workspace.capacity
        if drifts:
            self.capacity = max(1, min(self.capacity, DRAWN_AHEAD // self.grad.size))
        self.drawn_drifts = aligned_zeros(self.capacity if drifts else 0, *shape)
        self.bias = aligned_zeros(*shape)
        self.disturbance = aligned_zeros(*shape) if drifts else self.bias  # Their sum.

        self.frozen = aligned_zeros(*shape)
        self.eta = workspace.eta
        self.settings = aligned_zeros(RATES + len(traces), WIDTH)  # Those of the present step.
        self.schedule = aligned_zeros(self.capacity, *self.settings.shape)
        self.memories = aligned_zeros(MEMORIES, *shape)
        self.memories_used = len(traces[0].program.results) - 1
        self.proposed = aligned_zeros(1 + MEMORIES, *shape)  # The weights, then the memories.

        self.moving = aligned_zeros(WIDTH)
        self.tolerance = aligned_zeros(WIDTH)
        self.squares = aligned_zeros(WIDTH)
        self.record = np.zeros((self.capacity, 4, WIDTH))
        self._make_kernels(traces)
        self.checks = Checks(workspace.updates, self.derived)
        self.compile()
        self.update = workspace  # For `run` as plain Python, which can use threads and checks.

    def _make_kernels(self, traces: Sequence[Trace]) -> None:
        inputs = [self.weights, self.grad, self.frozen, self.disturbance, *self.memories]
        outputs = self.proposed[: 1 + self.memories_used]
        wanted = [(result,) for result in range(len(outputs))]
        self.derived = []
        addresses = []
        for index, traced in enumerate(traces):
            own = [self._block(array, index) for array in inputs]
            uniform = [self.settings[RATES + index], self.settings[COUNT]]
            derived = Derived(traced, [*own, *uniform], self.workspace.members)
            self.derived.append(derived)
            addresses.append(derived.kernel(wanted, [self._block(each, index) for each in outputs]))
        self.kernels = np.array(addresses)

    def _block(self, array: Floats, index: int) -> Floats:
        """The rows of one parameter that learns."""
        return blocks(array, self.workspace.learning)[index]

    def load(
        self,
        index: int,
        traced: Trace,
        frozen: NDArray[np.bool_],
        bias: Floats,
        lane: int | None,
    ) -> None:
        """Take the numbers of one parameter's step, for the network in one `lane` or for all."""
        lanes = self._lanes_of(lane)
        self.derived[index].refresh(traced, lane)
        by_lane(self._block(self.frozen, index))[: len(frozen), lanes] = frozen[:, None]
        by_lane(self._block(self.bias, index))[: len(frozen), lanes] = bias[:, None]

    def load_schedule(self, first_step: int, schedule: Floats, lane: int) -> None:
        """Take one network's rows of `schedule`, for the steps from `first_step` on."""
        lanes = self._lanes_of(lane)
        self.clock[lanes] = first_step
        self.schedule[: len(schedule), :, lanes] = schedule[:, :, None]

    def _lanes_of(self, lane: int | None) -> slice:
        return slice(None) if lane is None or self.networks == 1 else slice(lane, lane + 1)

    def inherit(self, other: "Stepper") -> None:
        """Take over the optimizer's memory of each parameter that both step."""
        for mine, theirs in zip(self.memories, other.memories):
            known = dict(zip(other.workspace.counts, blocks(theirs, other.workspace.learning)))
            for name, block in zip(self.workspace.counts, blocks(mine, self.workspace.learning)):
                block[:] = known.get(name, 0.0)

    def draw(self, rng: np.random.Generator, drift: float, steps: int, lane: int) -> None:
        """Draw one network's drift for the next `steps`."""
        if not drift:
            return
        counts = self.workspace.learning
        drawn = drift * rng.standard_normal((steps, sum(counts)))
        own = self.drawn_drifts.reshape(self.capacity, len(self.grad), -1)[:steps, :, lane]
        for block, values in zip(blocks(own.T, counts), np.split(drawn.T, np.cumsum(counts))):
            block[: len(values)] = values

    @property
    def is_sound(self) -> bool:
        return self.workspace.is_sound and not self.checks.have_failed

    def proceed(self, begin: int, end: int) -> int:
        """Step from `begin` until a network converges, and return the first step not taken.

        If that is `begin`, it failed, and its update is in the workspace's `grad` and `loss`.
        A user's formulas are checked in each state of the last step.
        """
        workspace = self.workspace
        in_python = Stepper.run
        unchecked = end - 1 if workspace.checks else end
        workspace.checking = False
        if len(workspace.updates) == 1:
            reached = self.run(begin, unchecked)
        else:
            reached = in_python(self, begin, unchecked)
        if reached == unchecked < end and not (reached > begin and self.converged()):
            workspace.checking = True
            reached = in_python(self, unchecked, end)
        return reached

    @method
    def run(self, begin: int, end: int) -> int:
        for step in range(begin, end):
            self._follow_schedule(step)
            self.update.run(step)
            if not self.apply(step):
                return step
            if self.converged():
                return step + 1
        return end

    @method
    def _follow_schedule(self, step: int) -> None:
        copy(self.schedule[step], self.settings)
        copy(self.settings[ETA], self.eta)

    @method
    def converged(self) -> bool:
        found = False
        for m in range(self.networks):
            found |= self.moving[m] > 0 and self.loss[m] <= self.tolerance[m]
        return found

    @method
    def apply(self, step: int) -> bool:
        """Take the step that `grad` asks for, unless it is not finite in a network that moves."""
        if self.drifts:
            for i in range(len(self.bias)):
                store(self.disturbance, i, load(self.drawn_drifts[step], i) + load(self.bias, i))
        for address in self.kernels:
            launch(address)
        if not self._record(step):
            return False

        moving = take(self.moving, self.weights)
        proposed = self.proposed[0]
        for i in range(len(proposed)):
            store(self.weights, i, choose(moving, load(proposed, i), load(self.weights, i)))
        for memory in range(self.memories_used):
            copy(self.proposed[1 + memory], self.memories[memory])
        store_strip(self.clock, 0, load_strip(self.clock, 0) + 1.0)
        return True

    @method
    def _record(self, step: int) -> bool:
        """Note the loss and the size of the proposed step. True if those are finite."""
        old = flat(self.weights)
        new = flat(self.proposed[0])
        grad = flat(self.grad)
        squares = 0.0 * load_strip(self.clock, 0)
        for i in range(0, len(old), WIDTH):
            change = load_strip(new, i) - load_strip(old, i)
            # The last term is NaN for a gradient that is not finite, which clipping would hide.
            squares += change * change + 0.0 * load_strip(grad, i)
        store_strip(self.squares, 0, squares)

        finite = True
        for m in range(self.networks):
            moved = math.sqrt(self.squares[m] if self.networks > 1 else self.squares.sum())
            self.record[step, 0, m] = self.loss[m]
            self.record[step, 1, m] = moved
            self.record[step, 2, m] = self.effort[ITERATIONS, m]
            self.record[step, 3, m] = self.effort[FACTORISATIONS, m]
            finite &= self.moving[m] == 0 or math.isfinite(self.loss[m] + moved)
        return finite
