"""What the loop is told to run, and the arrays that it runs on."""

import functools
import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
from torch import Tensor

from physnet.kernels.lanes import WIDTH, Floats, aligned_zeros, blocks, padded
from physnet.loop.protocol import RESPOND, SLOPE_CHANGE, CompiledSpec, Nudge, Reading, SharedBuffers
from physnet.tracing.recorder import Trace, trace

# A rule's variables, apart from its readings.
STEP = "step"
ERROR = "error"
ETA = "eta"  # Only if it follows a schedule.
DRAWS = ("standard_normal", "random")  # The methods of NumPy's generator.

# Random numbers are drawn in bulk, from the plain path's streams, in its order.
DRAWN_AHEAD = 2**19
MOST_WARM_NUMBERS = 2**28


class TracedRate(NamedTuple):
    """A rule's `rate` for one parameter. Its trace gives the rate, then each scheduled size."""

    traced: Trace
    variables: tuple[Reading | str, ...]  # Readings, `STEP`, `ERROR`, `ETA`, or some of `DRAWS`.
    scheduled: tuple[int, ...]  # The nudges whose size depends on the step.

    @property
    def draws(self) -> list[str]:
        return [each for each in self.variables if isinstance(each, str) and each in DRAWS]


class NudgeSize(NamedTuple):
    size: float
    low_rail: float = math.nan
    high_rail: float = math.nan


class TracedRule(NamedTuple):
    """The states and readings that a rule asks for, and what it computes from them."""

    nudges: tuple[Nudge, ...]
    sizes: tuple[NudgeSize, ...]
    rates: tuple[TracedRate, ...]  # One for each parameter that learns.
    linear: bool  # Whether it can be given the batch's mean readings, and not each sample's.
    key: Hashable  # Rules with equal keys differ only in their numbers.


NO_RULE = TracedRule((), (), (), linear=True, key=None)  # For free states alone.


@functools.lru_cache(maxsize=256)
def exact_gradient(parameters: tuple[tuple[str, int], ...]) -> TracedRule:
    """The adjoint method, in the form of a rule. `parameters` has each one's name and size."""
    if not parameters:
        return NO_RULE
    rates = []
    for name, edges in parameters:
        traced = trace(lambda inputs: [-inputs.variable()], edges)
        rates.append(TracedRate(traced, (Reading(SLOPE_CHANGE, name, 0),), ()))
    key = "exact", parameters
    return TracedRule((Nudge(RESPOND),), (NudgeSize(1.0),), tuple(rates), linear=True, key=key)


class LoopSpec(NamedTuple):
    """A network and its rule, as they are now.

    Attributes:
        weights: Each parameter's values. Those that learn come first.
        mismatch: By parameter, what the nudged states have more than the free one.
        clamp_offset: How far above its setting the clamp holds each target.
    """

    physics: CompiledSpec
    rule: TracedRule
    weights: dict[str, Floats]
    mismatch: Mapping[str, Tensor]
    clamp_offset: Tensor | None

    @property
    def key(self) -> Hashable:
        """Specs with equal keys can share a workspace."""
        return self.physics.key, self.rule.key, bool(self.mismatch), *self.weights

    @property
    def learning(self) -> list[str]:
        return list(self.weights)[: len(self.rule.rates)]


class DataShape(NamedTuple):
    samples: int
    sources: int
    targets: int


class LoopArrays:
    """The arrays for one network, or for eight in lanes, on a set of samples.

    Args:
        steps: The most steps that will be prepared at once. `capacity` may be less.

    Attributes:
        members: The shape of the lanes that hold networks: `()` or `(WIDTH,)`.
        lanes: That of the lanes that a physics solves in. They hold networks, or else samples.
        counts: Each parameter's number of edges. `learning` has those of the ones that learn.
        weights, grad: A padded block for each parameter, or for each that learns. `weight_blocks`
            and `grad_blocks` list those.
        x, y: `(networks, samples, terminals)`.
        batch_indices, draws: For each prepared step and each network, its samples and its random
            numbers.
        draw_plan: The distribution and the count of each of a step's draws, in order.
        sizes: `(3, nudges, WIDTH)`: the fields of each `NudgeSize`.
        clock, eta: Each lane's number of steps so far, and its nudge if that follows a schedule.
        loss: Each network's. Where a solve failed, it is NaN.
        outputs, reactions: For one network, each sample's free outputs, and what its sources supply
            in the response to its error. They are filled only on request.
    """

    def __init__(
        self, spec: LoopSpec, shape: DataShape, batch: int, *, ensemble: bool, steps: int
    ) -> None:
        networks = WIDTH if ensemble else 1
        self.rule = spec.rule
        self.batch = batch
        self.members = (WIDTH,) if ensemble else ()
        self.lanes = (WIDTH,) if ensemble or batch >= spec.physics.batch_in_lanes else ()

        self.counts = {name: len(values) for name, values in spec.weights.items()}
        self.learning = [rate.traced.groups for rate in spec.rule.rates]
        self.weights = aligned_zeros(sum(map(padded, self.counts.values())), *self.members)
        self.grad = aligned_zeros(sum(map(padded, self.learning)), *self.members)
        self.weight_blocks = blocks(self.weights, self.counts.values())
        self.grad_blocks = blocks(self.grad, self.learning)
        self.mismatch = aligned_zeros(*self.weights.shape)
        self.clamp_offsets = aligned_zeros(shape.targets, WIDTH)

        self.x = np.zeros((networks, shape.samples, shape.sources))
        self.y = np.zeros((networks, shape.samples, shape.targets))
        self.outputs = np.zeros((batch, shape.targets))
        self.reactions = np.zeros((batch, shape.sources))
        starts = networks * shape.samples
        fits = starts * spec.physics.warm_size <= MOST_WARM_NUMBERS
        self.warm = np.full((starts, spec.physics.warm_size if fits else 0), math.nan)

        self.draw_plan = [
            (distribution, rate.traced.groups)
            for rate in spec.rule.rates
            for distribution in rate.draws * (1 if spec.rule.linear else batch)
        ]
        drawn = sum(count for _, count in self.draw_plan)
        self.capacity = max(1, min(steps, DRAWN_AHEAD // (networks * (drawn + batch))))
        self.draws = np.zeros((self.capacity, networks, drawn))
        self.batch_indices = np.tile(np.arange(batch, dtype=np.int64), (self.capacity, networks, 1))

        self.sizes = aligned_zeros(len(NudgeSize._fields), len(spec.rule.nudges), WIDTH)
        self.clock = aligned_zeros(WIDTH)
        self.eta = aligned_zeros(WIDTH)
        self.loss = aligned_zeros(WIDTH)
        nudged_weights = aligned_zeros(*self.weights.shape) if spec.mismatch else self.weights
        self.shared = SharedBuffers(
            self.weights, nudged_weights, self.counts, self.sizes[0], self.warm, self.lanes
        )
