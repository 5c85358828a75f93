"""A linear network inside a kernel. One factor serves every sample, and one response every nudge."""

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
    magnitude,
    put,
    store,
    take,
    zero_like,
)
from physnet.networks.linear.state import MAX_REFINEMENTS
from physnet.networks.linear.system import System
from physnet.networks.readout import Readout
from physnet.networks.rig import CLAMP, CONTRAST, DROP, FREE, SLOPE, Bench, Recipe, Rig
from physnet.networks.terminals import Terminal
from physnet.solvers.linear.cholesky import backward, factorize, forward
from physnet.solvers.linear.sparse import SparseSolver

LARGEST_ENSEMBLE_IN_LANES = 50_000  # Edges. Beyond this, eight factors at once crowd the cache and the memory.
_ANALYSED: weakref.WeakValueDictionary[Any, "Matrices"] = weakref.WeakValueDictionary()  # Networks alike share one.


class LinearRecipe(Recipe):
    """`names` are the stiffness and, for springs, the rest length. Then `lengths` are the springs' own."""

    def __init__(
        self,
        key: tuple[Any, ...],
        targets: Sequence[Terminal],
        system: Callable[[], System],
        names: Sequence[str],
        edges: int,
        lengths: Floats | None = None,
    ) -> None:
        self.key: tuple[Any, ...] = key
        self.readout = Readout(targets)
        self.names = names
        self.lengths = np.zeros(0) if lengths is None else lengths
        self.system = weakref.WeakMethod(system)  # Not called yet: an ensemble analyses one member alone.
        self.ensemble_in_lanes = 3 if edges < LARGEST_ENSEMBLE_IN_LANES else math.inf
        self.matrices: Matrices | None = None

    def build(self, bench: Bench, *, lasting: bool) -> Rig | None:
        self.matrices = self.matrices or _ANALYSED.get(self.key)
        if self.matrices is None:
            system = self.system()()  # type: ignore[misc]
            if not isinstance(system.solver, SparseSolver):
                return None
            self.matrices = _ANALYSED[self.key] = Matrices(system, system.solver, self.lengths)
        return LinearRig(self.matrices, bench, self.names)


class Matrices(Bundle):
    """A system's matrices, with unknowns in the factor's order.

    Attributes:
        start, column, sign: Edge `e`'s drop is the sum of `sign * z[column]` from `start[e]` to `start[e + 1]`.
        driven: The edges that touch a source.
        place, edge, share: The matrix is the sum of `share * k[edge]` at each `place`.
        fed, feeder, feed: Each unknown that a source feeds, that source, and by how much.
    """

    def __init__(self, system: System, solver: SparseSolver, lengths: Floats) -> None:
        self.lengths, (self.refine_below, self.singular_below, self.refined, _) = lengths, system.precision
        drops, assembly = system.drops, system.assembly.tocoo()
        self.plan, self.size, self.lead = solver.plan, system.size, system.size - system.tail
        self.edges, self.coordinates = drops.shape
        rank = np.r_[np.argsort(self.plan.order), system.size : self.coordinates]
        self.start = as_index(drops.indptr)
        self.column = as_index(rank[drops.indices])
        self.sign = drops.data
        self.driven = as_index(system.driven)
        ranked = np.argsort(solver.places[assembly.row], kind="stable")
        self.place, self.edge = solver.places[assembly.row[ranked]], as_index(assembly.col[ranked])
        self.share, feeds = assembly.data[ranked], system.feeds.tocoo()
        self.fed, self.feeder, self.feed = as_index(rank[feeds.row]), as_index(feeds.col), feeds.data
        self.seal()


@inlined
def _drop(matrices: Matrices, z: Floats, e: int) -> Any:
    drop = zero_like(z)
    for p in range(matrices.start[e], matrices.start[e + 1]):
        drop += matrices.sign[p] * load(z, matrices.column[p])
    return drop


@inlined
def _by_stiffness(kind: int, drop: Any, one: Any, other: Any) -> Any:
    """A reading, from an edge's free drop and its change in each of two states."""
    if kind == CONTRAST:  # The difference of two squares, as in `LinearState`.
        return (one - other) * (drop + 0.5 * (one + other))
    if kind == SLOPE:
        return 0.5 * (drop + one) * (drop + one)
    return drop + one if kind == DROP else drop * one


class LinearRig(Rig):
    """`z[0]` has the free state's coordinates, and `z[1 + s]` their change in state `s`, over its size.

    The first of each of `lower` and `weakest` is the free network's. If the twin differs, it has the last.
    """

    def __init__(self, matrices: Matrices, bench: Bench, names: Sequence[str]) -> None:
        firsts = dict(zip(bench.counts, bench.spans[:, 0]))
        self.stiffness, self.rest = firsts[names[0]], firsts[names[-1]]  # Where those are among the weights.
        self.matrices, self.plan, self.bench = matrices, matrices.plan, bench
        members = bench.weights.shape[1:]
        self.lower = aligned_zeros(1 + bench.mismatched, self.plan.length, *members)
        self.weakest = aligned_zeros(2, WIDTH)
        self.pivots = aligned_zeros(matrices.size + 1, *members)
        self.z = aligned_zeros(1 + len(bench.nudges), matrices.coordinates, *bench.lanes)
        self.inflow, self.work, self.lost = aligned_zeros(3, matrices.coordinates, *bench.lanes)
        self.seal()

    @method
    def prepare(self) -> None:
        matrices, faults = self.matrices, zero_like(self.pivots)
        for twin in range(len(self.lower)):
            weights, lower = self.bench.twin if twin else self.bench.weights, self.lower[twin]
            k = weights[self.stiffness :]
            clear(lower)
            for t in range(len(matrices.place)):
                at = matrices.place[t]
                store(lower, at, load(lower, at) + matrices.share[t] * load(k, matrices.edge[t]))
            factorize(self.plan, lower, self.pivots)
            put(self.weakest[twin], self.work, load(self.pivots, matrices.size))
            faults += choose(load(self.pivots, matrices.size) - self.matrices.singular_below, 0.0, 1.0)
            for e in range(matrices.edges):  # A conductance of zero may change which nodes are connected.
                faults += choose(load(k, e), 0.0 * load(k, e), 1.0)
            for e in range(len(matrices.lengths)):
                faults += choose(0.0 - load(weights, self.rest + e), 1.0, 0.0)
        put(self.bench.failed, self.work, faults)

    @method
    def settle(self) -> None:
        matrices, bench, free = self.matrices, self.bench, self.z[0]
        self._feed(0)
        copy(self.inflow, free)
        clear(self.work)
        copy(bench.inputs, self.work[matrices.size :])
        for e in matrices.driven:
            current = load(bench.weights, self.stiffness + e) * _drop(matrices, self.work, e)
            for p in range(matrices.start[e], matrices.start[e + 1]):
                store(free, matrices.column[p], load(free, matrices.column[p]) - matrices.sign[p] * current)
        copy(bench.inputs, free[matrices.size :])
        forward(self.plan, self.lower[0], free, matrices.size)
        backward(self.plan, self.lower[0], free, matrices.size)
        self._refine(0, matrices.size, 0)
        copy(free[matrices.lead : matrices.size], bench.outputs)

    @method
    def _feed(self, twin: int) -> None:
        """Gather in `inflow` the sources' currents or forces, and those of springs away from their rest length."""
        matrices, inflow = self.matrices, self.inflow
        weights = self.bench.twin if twin else self.bench.weights
        clear(inflow)
        for t in range(len(matrices.fed)):
            j = matrices.fed[t]
            store(inflow, j, load(inflow, j) + matrices.feed[t] * load(self.bench.inputs, matrices.feeder[t]))
        for e in range(len(matrices.lengths)):
            tension = load(weights, self.stiffness + e) * (matrices.lengths[e] - load(weights, self.rest + e))
            for p in range(matrices.start[e], matrices.start[e + 1] if any_positive(magnitude(tension)) else 0):
                store(inflow, matrices.column[p], load(inflow, matrices.column[p]) - matrices.sign[p] * tension)

    @method
    def nudge(self, state: int) -> None:
        matrices, bench, response = self.matrices, self.bench, self.z[1 + state]
        moving = matrices.lead if bench.nudges[state] == CLAMP else matrices.size
        if bench.mismatched:
            self._nudge_twin(state, moving)
        elif bench.alike[state] == state:
            clear(response)
            copy(bench.direction, response[matrices.lead :])
            copy(response, self.inflow)
            if moving > matrices.lead:
                forward(self.plan, self.lower[0], response, moving)
            backward(self.plan, self.lower[0], response, moving)
            self._refine(1 + state, moving, 0)

    @method
    def _nudge_twin(self, state: int, moving: int) -> None:
        """The twin's state is no multiple of a response, so it is solved whole, from the free one."""
        z, size = self.z[1 + state], take(self.bench.sizes[state], self.work)
        copy(self.z[0], z)
        self._feed(1)
        nudged = z if moving == self.matrices.lead else self.inflow
        for j in range(self.matrices.lead, self.matrices.size):
            store(nudged, j, load(nudged, j) + size * load(self.bench.direction, j - self.matrices.lead))
        self._correct(1 + state, moving, 1)
        self._refine(1 + state, moving, 1)
        for j in range(len(z)):
            store(z, j, (load(z, j) - load(self.z[0], j)) / size)

    @method
    def _refine(self, row: int, moving: int, twin: int) -> None:
        """As `LinearState` does, for the first `moving` unknowns."""
        z, unsettled = self.z[row], zero_like(self.work)
        if not any_positive(self.matrices.refine_below - take(self.weakest[twin], z)):
            return
        for _ in range(MAX_REFINEMENTS):
            self._correct(row, moving, twin)
            unsettled = largest(self.work) - self.matrices.refined * largest(z)
            if not any_positive(unsettled):
                return
        put(self.bench.failed, z, choose(unsettled, 1.0, take(self.bench.failed, z)))

    @method
    def _correct(self, row: int, moving: int, twin: int) -> None:
        """Sum the currents, keeping what each addition rounds away, and solve in `work` for what is left over."""
        matrices, z, work, lost = self.matrices, self.z[row], self.work, self.lost
        k = (self.bench.twin if twin else self.bench.weights)[self.stiffness :]
        copy(self.inflow, work)
        clear(lost)
        for e in range(matrices.edges):
            current = load(k, e) * _drop(matrices, z, e)
            for p in range(matrices.start[e], matrices.start[e + 1]):
                j, inflow = matrices.column[p], -matrices.sign[p] * current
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
        matrices, bench, free = self.matrices, self.bench, self.z[0]
        kind, first, second, weight, row, _ = bench.script[reading]
        rows, live = bench.readings[row:], take(bench.live, free)
        a = zero_like(free) if first == FREE else take(bench.sizes[first], free)
        b = zero_like(free) if second == FREE else take(bench.sizes[second], free)
        nudged = max(first, second)
        response = free if nudged == FREE else self.z[1 + bench.alike[nudged]]
        apart = min(first, second) != FREE and bench.alike[first] != bench.alike[second]
        for e in range(np.uint32(matrices.edges)):
            drop = change = zero_like(free)
            for p in range(matrices.start[e], matrices.start[e + 1]):
                drop += matrices.sign[p] * load(free, matrices.column[p])
                change += matrices.sign[p] * load(response, matrices.column[p])
            one, other = a * change, b * change
            if apart:
                one = a * _drop(matrices, self.z[1 + bench.alike[first]], e)
                other = b * _drop(matrices, self.z[1 + bench.alike[second]], e)
            if len(matrices.lengths):
                drop += matrices.lengths[e] - load(bench.weights, self.rest + e)
                shorter = load(bench.weights, self.rest + e) - load(bench.twin, self.rest + e)
                one, other = one + (first != FREE) * shorter, other + (second != FREE) * shorter
            if weight == self.stiffness:
                value = _by_stiffness(kind, drop, one, other)
            else:  # By a rest length, the slope is minus the tension.
                k = load(bench.weights, self.stiffness + e)
                more = load(bench.twin, self.stiffness + e) - k
                value = k * (other - one) - more * ((first != FREE) * (drop + one) - (second != FREE) * (drop + other))
                value -= (kind == SLOPE) * k * drop
            store(rows, e, load(rows, e) + live * value)
