"""The compiled twin of `FreeState`: how a physics settles, nudges and reads inside a kernel."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from physnet.kernels.bundle import Bundle
from physnet.kernels.jit import inlined
from physnet.kernels.lanes import (
    WIDTH,
    Floats,
    Ints,
    aligned_zeros,
    clear,
    flat,
    load,
    padded,
    smaller,
    zero_like,
)
from physnet.networks.readout import Readout

CLAMP, PUSH, RESPOND = range(3)  # How a state is nudged, as by those methods of `FreeState`.
SLOPE, CONTRAST, DROP, SLOPE_CHANGE = range(4)  # What is read, likewise.
VALUE = 4  # The parameter itself, which no rig need read.
FREE = -1  # The state that is not nudged.


class Reading(NamedTuple):
    kind: int
    name: str  # The parameter's.
    first: int  # States, by their number.
    second: int = FREE


class State(NamedTuple):
    way: int
    own: bool = False  # Whether its direction is other than the miss, as under a rail or a machine's flaws.


class Stock(NamedTuple):
    """The arrays of a `Bench` that all the shares of a batch have in common."""

    weights: Floats
    twin: Floats
    edges: Mapping[str, int]
    sizes: Floats
    warm: Floats
    lanes: tuple[int, ...]


def blocks(values: Floats, counts: Sequence[int]) -> list[Floats]:
    """`values`, cut into a padded block for each of `counts`."""
    ends = itertools.accumulate(map(padded, counts), initial=0)
    return [values[first:last] for first, last in itertools.pairwise(ends)]


class Bench(Bundle):
    """The arrays through which a lesson and a rig talk. A lane is a sample of one network, or one of eight networks.

    Attributes:
        weights: A padded block for each parameter, with lanes if there are eight networks. `spans` has the range of
            each block's real rows. Nudged states have the weights `twin`, which differ if they are `mismatched`.
        inputs, outputs: A row for each source, and for each probe.
        direction: A row for each probe. State `s` is nudged by `sizes[s]` times this, in the way `nudges[s]`.
            `alike[s]` is the first state with the same way and direction.
        script: For each reading: its kind, its two states, its parameter's first row in `weights`, its own first
            row in `readings`, and its number of edges.
        live: 1 for a lane that counts, and 0 for one that only fills up the last group of a batch.
        failed: A rig sets a lane's entry when anything is amiss there. The plain path then names the cause.
        warm, rows: Each lane's sample starts from the state `warm[rows[lane]]`, unless that begins with NaN.
    """

    def __init__(
        self, stock: Stock, terminals: tuple[int, int], states: Sequence[State], readings: Sequence[Reading]
    ) -> None:
        self.weights, self.twin, self.counts, self.sizes, self.warm, self.lanes = stock
        self.wanted = readings
        self.mismatched = self.twin is not self.weights
        counts, lanes = self.counts, self.lanes
        self.inputs, self.outputs, self.direction = (aligned_zeros(n, *lanes) for n in (*terminals, terminals[1]))
        self.nudges = np.array([state.way for state in states], np.int64)
        self.alike = np.array([s if each.own else states.index(each) for s, each in enumerate(states)], np.int64)
        firsts = dict(zip(counts, np.cumsum([0, *map(padded, counts.values())])))
        self.spans = np.array([(first, first + counts[name]) for name, first in firsts.items()], np.int64)
        rows = np.cumsum([0, *(padded(counts[reading.name]) for reading in readings)])
        script = [(r.kind, r.first, r.second, firsts[r.name], row, counts[r.name]) for r, row in zip(readings, rows)]
        self.script = np.array(script, np.int64).reshape(-1, 6)
        self.readings = aligned_zeros(rows[-1], *lanes)
        self.live, self.failed = aligned_zeros(2, WIDTH)
        self.rows = np.zeros(math.prod(lanes), np.int64)
        self.seal()

    def copy_of_weights(self) -> tuple[Floats, dict[str, Floats]]:
        """Room for the weights in every lane, and its block for each parameter."""
        whole = aligned_zeros(len(self.weights), *self.lanes)
        return whole, dict(zip(self.counts, blocks(whole, list(self.counts.values()))))


@inlined
def lowest(bench: Bench, spans: Ints) -> Any:
    """The least weight of either twin in some of the bench's `spans`."""
    found = zero_like(bench.weights) + math.inf
    for block in range(len(spans)):
        for i in range(spans[block, 0], spans[block, 1]):
            found = smaller(found, smaller(load(bench.weights, i), load(bench.twin, i)))
    return found


@inlined
def recall(bench: Bench, state: Floats, known: NDArray[np.bool_]) -> None:
    """Fill the top of `state` from the warm starts, or with zeros in lanes that have none."""
    warm, rows, numbers = bench.warm, bench.rows, flat(state)
    clear(state)
    for m in range(len(rows)):
        known[m] = warm.shape[1] > 0 and not math.isnan(warm[rows[m], 0])
        for i in range(warm.shape[1] if known[m] else 0):
            numbers[np.uint64(i * len(rows) + m)] = warm[rows[m], np.uint64(i)]


@inlined
def remember(bench: Bench, state: Floats) -> None:
    warm, rows, numbers = bench.warm, bench.rows, flat(state)
    for m in range(len(rows)):
        for i in range(warm.shape[1] if bench.live[m] and not bench.failed[m] else 0):
            warm[rows[m], np.uint64(i)] = numbers[np.uint64(i * len(rows) + m)]


class Rig(Bundle, ABC):
    """A physics on a bench. Subclasses mark these as `method`s, and have no other public ones."""

    @abstractmethod
    def prepare(self) -> None:
        """The weights have changed."""

    @abstractmethod
    def settle(self) -> None:
        """Find the free state for the inputs, and write its outputs."""

    @abstractmethod
    def nudge(self, state: int) -> None: ...

    @abstractmethod
    def read(self, reading: int) -> None:
        """Add one line of the script, times `live`, to its rows of `readings`."""


class Recipe(ABC):
    """How to build rigs for a network as it is now.

    Attributes:
        key: Networks with equal keys can share a rig, each in its own lane.
        warm_size: The numbers in a warm start, or 0.
        batch_in_lanes, ensemble_in_lanes: The fewest samples, or networks, that are quicker in lanes.
        threads: Whether samples are each enough work to spread a batch over threads.
    """

    key: Hashable
    readout: Readout
    warm_size = 0
    batch_in_lanes: float = 3
    ensemble_in_lanes: float = 3
    threads = False

    @abstractmethod
    def build(self, bench: Bench, *, lasting: bool) -> Rig | None:
        """`lasting` lets the rig carry more than warm starts from step to step, since no checkpoint will need it."""

    def load(self, rig: Any, lane: int | None) -> None:  # noqa: B027
        """Give one lane of a rig with this key, or all, whatever of this network is not in its weights."""
