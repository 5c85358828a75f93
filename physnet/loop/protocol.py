"""How a physics settles, nudges and reads inside a kernel. It is the compiled form of `FreeState`.

A port is what a physics holds when it clamps a target. Most targets are one port, and a
differential one is two.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from physnet.kernels.jit import inlined
from physnet.kernels.jitstruct import JitStruct
from physnet.kernels.lanes import (
    WIDTH,
    Floats,
    Ints,
    Lanes,
    aligned_zeros,
    blocks,
    clear,
    flat,
    load,
    padded,
    smaller,
    zero_like,
)
from physnet.kernels.notice import LINEAR, Job

# How a state is nudged, as by those methods of `FreeState`.
CLAMP = 0
PUSH = 1
RESPOND = 2

# What is read, likewise.
SLOPE = 0
CONTRAST = 1
DROP = 2
SLOPE_CHANGE = 3
VALUE = 4  # The parameter itself, which no physics need read.

FREE = -1  # In place of a nudge's number: the state that is not nudged.


class Nudge(NamedTuple):
    """One nudged state that a rule asks for."""

    way: int  # `CLAMP`, `PUSH` or `RESPOND`.
    own_direction: bool = False  # Whether a rail or a flaw turns it away from the targets' error.


class Reading(NamedTuple):
    """One quantity that a rule asks of every edge."""

    kind: int
    name: str  # The parameter's.
    first: int  # A nudge's number, or `FREE`.
    second: int = FREE  # For a contrast.


class Readout(NamedTuple):
    """Port `p` adds `sign[p]` times its value to target `owner[p]`.

    It takes `share[p]` of that target's shift under a clamp.
    """

    owner: Ints
    sign: Floats
    share: Floats
    targets: int


class SharedBuffers(NamedTuple):
    """The arrays of `Buffers` that all threads have in common."""

    weights: Floats
    nudged_weights: Floats
    counts: Mapping[str, int]
    nudge_sizes: Floats
    warm: Floats
    lanes: tuple[int, ...]


class Buffers(JitStruct):
    """The arrays through which the loop and a physics talk.

    A lane is a sample of one network, or one of eight networks.

    Attributes:
        weights: A padded block for each parameter, with lanes if there are eight networks.
        nudged_weights: Those of the nudged states. It is another array only if they are
            `mismatched`.
        counts: Each parameter's number of edges.
        spans: The range of each block's real rows.
        inputs: A row for each source.
        outputs, direction: A row for each port.
        reactions: A row for each source.
        ways, nudge_sizes: Nudge `s` is `nudge_sizes[s] * direction`, applied in the way `ways[s]`.
        alike: For each nudge, the first one that has its way and direction.
        wanted: The readings.
        reading_table: For each reading: its kind, its two nudges, its parameter's first row in
            `weights`, its own first row in `readings`, and its number of edges.
        live: 1 for a lane that counts, and 0 for one that only fills up the last group of a batch.
        failed: A physics sets a lane's entry if anything is amiss. The plain path names the cause.
        warm, rows: A lane's sample starts from `warm[rows[lane]]`, unless that begins with NaN.
    """

    def __init__(
        self,
        shared: SharedBuffers,
        sources: int,
        ports: int,
        nudges: Sequence[Nudge],
        readings: Sequence[Reading],
    ) -> None:
        lanes = shared.lanes
        self.lanes = lanes
        self.weights = shared.weights
        self.nudged_weights = shared.nudged_weights
        self.mismatched = shared.nudged_weights is not shared.weights
        self.counts = shared.counts
        spans = _spans(shared.counts.values())
        self.spans = np.array(spans, np.int64)

        self.inputs = aligned_zeros(sources, *lanes)
        self.reactions = aligned_zeros(sources, *lanes)
        self.outputs = aligned_zeros(ports, *lanes)
        self.direction = aligned_zeros(ports, *lanes)
        self.nudge_sizes = shared.nudge_sizes
        self.ways = np.array([nudge.way for nudge in nudges], np.int64)
        alike = [s if each.own_direction else nudges.index(each) for s, each in enumerate(nudges)]
        self.alike = np.array(alike, np.int64)

        first_weight = {name: first for name, (first, _) in zip(shared.counts, spans)}
        table = []
        row = 0
        for kind, name, first, second in readings:
            table.append((kind, first, second, first_weight[name], row, shared.counts[name]))
            row += padded(shared.counts[name])
        self.wanted = readings
        self.reading_table = np.array(table, np.int64).reshape(-1, 6)
        self.readings = aligned_zeros(row, *lanes)

        self.live = aligned_zeros(WIDTH)
        self.failed = aligned_zeros(WIDTH)
        self.warm = shared.warm
        self.rows = np.zeros(math.prod(lanes), np.int64)
        self.compile()

    def copy_of_weights(self) -> tuple[Floats, dict[str, Floats]]:
        """Room for the weights in every lane, and its block for each parameter."""
        whole = aligned_zeros(len(self.weights), *self.lanes)
        return whole, dict(zip(self.counts, blocks(whole, self.counts.values())))


def _spans(counts: Iterable[int]) -> list[tuple[int, int]]:
    spans = []
    first = 0
    for count in counts:
        spans.append((first, first + count))
        first += padded(count)
    return spans


@inlined
def least_weight(buffers: Buffers, spans: Ints) -> Lanes:
    """The least in some of the buffers' `spans`, whether free or nudged."""
    found = zero_like(buffers.weights) + math.inf
    for block in range(len(spans)):
        for i in range(spans[block, 0], spans[block, 1]):
            either = smaller(load(buffers.weights, i), load(buffers.nudged_weights, i))
            found = smaller(found, either)
    return found


@inlined
def recall(buffers: Buffers, state: Floats, known: NDArray[np.bool_]) -> None:
    """Fill the top of `state` from the warm starts, or with zeros in lanes that have none."""
    warm = buffers.warm
    rows = buffers.rows
    numbers = flat(state)
    clear(state)
    for m in range(len(rows)):
        known[m] = warm.shape[1] > 0 and not math.isnan(warm[rows[m], 0])
        if known[m]:
            for i in range(warm.shape[1]):
                numbers[np.uint64(i * len(rows) + m)] = warm[rows[m], np.uint64(i)]


@inlined
def remember(buffers: Buffers, state: Floats) -> None:
    """Keep the top of `state` as the warm start of each lane that counts, and has not failed."""
    warm = buffers.warm
    rows = buffers.rows
    numbers = flat(state)
    for m in range(len(rows)):
        if buffers.live[m] and not buffers.failed[m]:
            for i in range(warm.shape[1]):
                warm[rows[m], np.uint64(i)] = numbers[np.uint64(i * len(rows) + m)]


class CompiledState(JitStruct, ABC):
    """A physics on some `Buffers`.

    Subclasses mark these as `method`s, and have no other public ones.
    """

    @functools.cached_property
    def effort(self) -> Floats:
        """A physics that keeps these adds each lane's iterations and factorisations to them."""
        return aligned_zeros(2, WIDTH)

    @abstractmethod
    def prepare(self) -> None:
        """The weights have changed."""

    @abstractmethod
    def settle(self) -> None:
        """Find the free state for the `inputs`, and write its `outputs`."""

    @abstractmethod
    def react(self) -> None:
        """Write `reactions` for a force of `direction`, as `FreeState.reaction` gives them.

        It is called only straight after `settle`.
        """

    @abstractmethod
    def nudge(self, number: int) -> None:
        """Find one nudged state."""

    @abstractmethod
    def read(self, reading: int) -> None:
        """Add one reading, times `live`, to its rows of `readings`."""


class NotCompiledError(Exception):
    """A `CompiledSpec` could not be built after all, so the plain path must serve."""


class CompiledSpec(ABC):
    """How to build compiled states for a network as it is now.

    Attributes:
        key: Networks with equal keys can share a compiled state, each in its own lane.
        warm_size: The numbers in a warm start, or 0.
        batch_in_lanes, ensemble_in_lanes: The fewest samples, or networks, that are quicker in
            lanes.
        threads: Whether a sample is enough work to spread a batch over threads.
        job: What to tell the user if the kernels must be compiled.
    """

    key: Hashable
    readout: Readout
    warm_size = 0
    batch_in_lanes: float = 3
    ensemble_in_lanes: float = 3
    threads = False
    job: Job = LINEAR

    def formulas(self) -> Hashable:
        """A fingerprint of the users' functions, which is empty if there are none."""
        return ()

    @abstractmethod
    def build(self, buffers: Buffers, *, lasting: bool) -> CompiledState | None:
        """With `lasting`, no checkpoint will be taken, so it may keep more than warm starts."""

    def load(self, state: CompiledState, lane: int | None) -> None:  # noqa: B027
        """Give one lane of a state with this key, or all, what is not in this network's weights."""
