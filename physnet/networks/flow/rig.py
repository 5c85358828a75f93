"""A flow network inside a kernel. It is linear, so one factor serves every sample, and one response every nudge."""

import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from physnet.kernels.bundle import Bundle, method
from physnet.kernels.jit import inlined
from physnet.kernels.lanes import (
    WIDTH,
    Floats,
    aligned_zeros,
    any_positive,
    as_index,
    choose,
    clear,
    copy,
    largest,
    load,
    put,
    store,
    take,
    zero_like,
)
from physnet.networks.flow.matrices import Circuit
from physnet.networks.flow.state import MAX_REFINEMENTS, REFINE_BELOW, REFINED, SINGULAR_BELOW
from physnet.networks.readout import Readout
from physnet.networks.rig import CLAMP, CONTRAST, DROP, FREE, SLOPE, Bench, Recipe, Rig
from physnet.networks.terminals import Terminal
from physnet.solvers.linear.cholesky import backward, factorize, forward
from physnet.solvers.linear.sparse import SparseSolver

LARGEST_ENSEMBLE_IN_LANES = 50_000  # Edges. Beyond this, eight factors at once crowd the cache and the memory.


class FlowRecipe(Recipe):
    def __init__(
        self, key: tuple[Any, ...], targets: Sequence[Terminal], edges: int, circuit: Callable[[], Circuit]
    ) -> None:
        self.key: tuple[Any, ...] = key
        self.readout = Readout(targets)
        self.circuit = weakref.WeakMethod(circuit)  # Not called yet: an ensemble analyses one member alone.
        self.ensemble_in_lanes = 3 if edges < LARGEST_ENSEMBLE_IN_LANES else math.inf
        self.pipes: Pipes | None = None

    def build(self, bench: Bench, *, lasting: bool) -> Rig | None:
        circuit = self.circuit()()  # type: ignore[misc]
        if not isinstance(circuit.solver, SparseSolver):
            return None
        self.pipes = self.pipes or Pipes(circuit, circuit.solver)
        return FlowRig(self.pipes, bench)


class Pipes(Bundle):
    """A circuit's matrices, with unknowns in the factor's order.

    Attributes:
        start, column, sign: Edge `e`'s drop is the sum of `sign * z[column]` from `start[e]` to `start[e + 1]`.
        driven: The edges that touch a source.
        place, edge, share: The matrix is the sum of `share * k[edge]` at each `place`.
        feeds: For each entry of the current sources' matrix: its unknown, its source and its sign.
    """

    def __init__(self, circuit: Circuit, solver: SparseSolver) -> None:
        drops, assembly = circuit.drops, circuit.assembly.tocoo()
        self.plan, self.size, self.lead = solver.plan, circuit.size, circuit.size - circuit.tail
        self.edges, self.coordinates = drops.shape
        rank = np.r_[np.argsort(self.plan.order), circuit.size : self.coordinates]
        self.start, self.column, self.sign = as_index(drops.indptr), as_index(rank[drops.indices]), drops.data
        self.driven, ranked = as_index(circuit.driven), np.argsort(solver.places[assembly.row], kind="stable")
        self.place, self.edge = solver.places[assembly.row[ranked]], as_index(assembly.col[ranked])
        self.share, feeds = assembly.data[ranked], circuit.feeds.tocoo()
        self.feeds = np.stack([rank[feeds.row], feeds.col, feeds.data], 1).astype(np.int64)
        self.seal()


@inlined
def _drop(pipes: Pipes, z: Floats, e: int) -> Any:
    drop = zero_like(z)
    for p in range(pipes.start[e], pipes.start[e + 1]):
        drop += pipes.sign[p] * load(z, pipes.column[p])
    return drop


class FlowRig(Rig):
    """`z[0]` has the free state's coordinates, and `z[1 + s]` their change in state `s`, over its size.

    The first of each of `lower` and `weakest` is the free network's. If the twin differs, it has the last.
    """

    def __init__(self, pipes: Pipes, bench: Bench) -> None:
        self.pipes, self.plan, self.bench, members = pipes, pipes.plan, bench, bench.weights.shape[1:]
        self.lower, self.weakest = (
            aligned_zeros(1 + bench.mismatched, self.plan.length, *members),
            aligned_zeros(2, WIDTH),
        )
        self.pivots = aligned_zeros(pipes.size + 1, *members)
        self.z = aligned_zeros(1 + len(bench.nudges), pipes.coordinates, *bench.lanes)
        self.inflow, self.work, self.lost = aligned_zeros(3, pipes.coordinates, *bench.lanes)
        self.seal()

    @method
    def prepare(self) -> None:
        pipes, faults = self.pipes, zero_like(self.pivots)
        for twin in range(len(self.lower)):
            k, lower = self.bench.twin if twin else self.bench.weights, self.lower[twin]
            clear(lower)
            for t in range(len(pipes.place)):
                store(lower, pipes.place[t], load(lower, pipes.place[t]) + pipes.share[t] * load(k, pipes.edge[t]))
            factorize(self.plan, lower, self.pivots)
            put(self.weakest[twin], self.work, load(self.pivots, pipes.size))
            faults += choose(load(self.pivots, pipes.size) - SINGULAR_BELOW, 0.0, 1.0)
            for e in range(pipes.edges):  # A conductance of zero may change which nodes are connected.
                faults += choose(load(k, e), 0.0 * load(k, e), 1.0)
        put(self.bench.failed, self.work, faults)

    @method
    def settle(self) -> None:
        pipes, bench, free = self.pipes, self.bench, self.z[0]
        self._feed()
        copy(self.inflow, free)
        clear(self.work)
        copy(bench.inputs, self.work[pipes.size :])
        for e in pipes.driven:
            current = load(bench.weights, e) * _drop(pipes, self.work, e)
            for p in range(pipes.start[e], pipes.start[e + 1]):
                store(free, pipes.column[p], load(free, pipes.column[p]) - pipes.sign[p] * current)
        copy(bench.inputs, free[pipes.size :])
        forward(self.plan, self.lower[0], free, pipes.size)
        backward(self.plan, self.lower[0], free, pipes.size)
        self._refine(0, pipes.size, 0)
        copy(free[pipes.lead : pipes.size], bench.outputs)

    @method
    def _feed(self) -> None:
        clear(self.inflow)
        for t in range(len(self.pipes.feeds)):
            j, source, sign = self.pipes.feeds[t]
            store(self.inflow, j, load(self.inflow, j) + sign * load(self.bench.inputs, source))

    @method
    def nudge(self, state: int) -> None:
        pipes, bench, response = self.pipes, self.bench, self.z[1 + state]
        moving = pipes.lead if bench.nudges[state] == CLAMP else pipes.size
        if bench.mismatched:
            self._nudge_twin(state, moving)
        elif bench.alike[state] == state:
            clear(response)
            copy(bench.direction, response[pipes.lead :])
            copy(response, self.inflow)
            if moving > pipes.lead:
                forward(self.plan, self.lower[0], response, moving)
            backward(self.plan, self.lower[0], response, moving)
            self._refine(1 + state, moving, 0)

    @method
    def _nudge_twin(self, state: int, moving: int) -> None:
        """The twin's state is no multiple of a response, so it is solved whole, from the free one."""
        z, size = self.z[1 + state], take(self.bench.sizes[state], self.work)
        copy(self.z[0], z)
        self._feed()
        nudged = z if moving == self.pipes.lead else self.inflow
        for j in range(self.pipes.lead, self.pipes.size):
            store(nudged, j, load(nudged, j) + size * load(self.bench.direction, j - self.pipes.lead))
        self._correct(1 + state, moving, 1)
        self._refine(1 + state, moving, 1)
        for j in range(len(z)):
            store(z, j, (load(z, j) - load(self.z[0], j)) / size)

    @method
    def _refine(self, row: int, moving: int, twin: int) -> None:
        """As `FlowState` does, for the first `moving` unknowns."""
        z, unsettled = self.z[row], zero_like(self.work)
        if not any_positive(REFINE_BELOW - take(self.weakest[twin], z)):
            return
        for _ in range(MAX_REFINEMENTS):
            self._correct(row, moving, twin)
            unsettled = largest(self.work) - REFINED * largest(z)
            if not any_positive(unsettled):
                return
        put(self.bench.failed, z, choose(unsettled, 1.0, take(self.bench.failed, z)))

    @method
    def _correct(self, row: int, moving: int, twin: int) -> None:
        """Sum the currents, keeping what each addition rounds away, and solve in `work` for what is left over."""
        pipes, z, work, lost = self.pipes, self.z[row], self.work, self.lost
        k = self.bench.twin if twin else self.bench.weights
        copy(self.inflow, work)
        clear(lost)
        for e in range(pipes.edges):
            current = load(k, e) * _drop(pipes, z, e)
            for p in range(pipes.start[e], pipes.start[e + 1]):
                j, inflow = pipes.column[p], -pipes.sign[p] * current
                before = load(work, j)
                after = before + inflow
                added = after - before
                store(lost, j, load(lost, j) + ((before - (after - added)) + (inflow - added)))
                store(work, j, after)
        for j in range(len(work)):
            store(work, j, load(work, j) + load(lost, j))
        forward(self.plan, self.lower[twin], work, moving)
        clear(work[moving:])
        backward(self.plan, self.lower[twin], work, moving)
        for j in range(moving):
            store(z, j, load(z, j) + load(work, j))

    @method
    def read(self, reading: int) -> None:
        pipes, bench, line, free = self.pipes, self.bench, self.bench.script[reading], self.z[0]
        kind, first, second, rows, live = line[0], line[1], line[2], bench.readings[line[4] :], take(bench.live, free)
        a = zero_like(free) if first == FREE else take(bench.sizes[first], free)
        b = zero_like(free) if second == FREE else take(bench.sizes[second], free)
        nudged = max(first, second)
        response = free if nudged == FREE else self.z[1 + bench.alike[nudged]]
        apart = min(first, second) != FREE and bench.alike[first] != bench.alike[second]
        for e in range(np.uint32(pipes.edges)):
            drop = change = zero_like(free)
            for p in range(pipes.start[e], pipes.start[e + 1]):
                drop += pipes.sign[p] * load(free, pipes.column[p])
                change += pipes.sign[p] * load(response, pipes.column[p])
            one, other = a * change, b * change
            if apart:
                one, other = (
                    a * _drop(pipes, self.z[1 + bench.alike[first]], e),
                    b * _drop(pipes, self.z[1 + bench.alike[second]], e),
                )
            if kind == CONTRAST:  # The difference of two squares, as in `FlowState`.
                value = (one - other) * (drop + 0.5 * (one + other))
            elif kind == SLOPE:
                value = 0.5 * (drop + one) * (drop + one)
            else:
                value = drop + one if kind == DROP else drop * one
            store(rows, e, load(rows, e) + live * value)
