"""A flow network inside a kernel. It is linear, so one factor serves every sample, and one response every nudge."""

import math
import weakref
from collections.abc import Callable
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
    largest,
    load,
    put,
    store,
    take,
    zero_like,
)
from physnet.networks.flow.state import MAX_REFINEMENTS, REFINE_BELOW, REFINED, SINGULAR_BELOW
from physnet.networks.flow.wiring import Circuit
from physnet.networks.rig import CLAMP, CONTRAST, DROP, FREE, SLOPE, Bench, Recipe, Rig
from physnet.solvers.linear.cholesky import backward, factorize, forward
from physnet.solvers.linear.sparse import SparseSolver

LARGEST_ENSEMBLE_IN_LANES = 50_000  # Edges. Beyond this, eight factors at once crowd the cache and the memory.


class FlowRecipe(Recipe):
    def __init__(self, key: tuple[Any, ...], edges: int, circuit: Callable[[], Circuit]) -> None:
        self.key: tuple[Any, ...] = key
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
    """

    def __init__(self, circuit: Circuit, solver: SparseSolver) -> None:
        drops, assembly = circuit.drops, circuit.assembly.tocoo()
        self.plan, self.size, self.lead = solver.plan, circuit.size, circuit.size - circuit.tail
        self.edges, self.coordinates = drops.shape
        rank = np.r_[np.argsort(self.plan.order), circuit.size : self.coordinates]
        self.start, self.column, self.sign = as_index(drops.indptr), as_index(rank[drops.indices]), drops.data
        self.driven, ranked = as_index(circuit.driven), np.argsort(solver.places[assembly.row], kind="stable")
        self.place, self.edge = solver.places[assembly.row[ranked]], as_index(assembly.col[ranked])
        self.share = assembly.data[ranked]
        self.seal()


@inlined
def _drop(pipes: Pipes, z: Floats, e: int) -> Any:
    drop = zero_like(z)
    for p in range(pipes.start[e], pipes.start[e + 1]):
        drop += pipes.sign[p] * load(z, pipes.column[p])
    return drop


class FlowRig(Rig):
    """`z[0]` has the free state's coordinates. `z[1]` has the response to a clamp of size 1, and `z[2]` to a push."""

    def __init__(self, pipes: Pipes, bench: Bench) -> None:
        self.pipes, self.plan, self.bench, members = pipes, pipes.plan, bench, bench.weights.shape[1:]
        self.lower, self.pivots = (aligned_zeros(n, *members) for n in (self.plan.length, pipes.size + 1))
        self.z = aligned_zeros(3, pipes.coordinates, *bench.lanes)
        self.work, self.lost = aligned_zeros(2, pipes.coordinates, *bench.lanes)
        self.weakest, self.solved = aligned_zeros(WIDTH), np.zeros(3, bool)
        self.seal()

    @method
    def prepare(self) -> None:
        pipes, k, lower = self.pipes, self.bench.weights, self.lower
        clear(lower)
        for t in range(len(pipes.place)):
            store(lower, pipes.place[t], load(lower, pipes.place[t]) + pipes.share[t] * load(k, pipes.edge[t]))
        factorize(self.plan, lower, self.pivots)
        weakest = load(self.pivots, pipes.size)
        put(self.weakest, self.work, weakest)
        faults = choose(weakest - SINGULAR_BELOW, 0.0, 1.0)
        for e in range(pipes.edges):  # A conductance of zero may change which nodes are connected.
            faults += choose(load(k, e), 0.0 * load(k, e), 1.0)
        put(self.bench.failed, self.work, faults)

    @method
    def settle(self) -> None:
        pipes, bench, free = self.pipes, self.bench, self.z[0]
        clear(self.work)
        clear(free)
        for s in range(len(bench.inputs)):
            store(self.work, pipes.size + s, load(bench.inputs, s))
        for e in pipes.driven:
            current = load(bench.weights, e) * _drop(pipes, self.work, e)
            for p in range(pipes.start[e], pipes.start[e + 1]):
                store(free, pipes.column[p], load(free, pipes.column[p]) - pipes.sign[p] * current)
        for j in range(pipes.size, pipes.coordinates):
            store(free, j, load(self.work, j))
        forward(self.plan, self.lower, free, pipes.size)
        self._finish(0, pipes.size)
        for t in range(len(bench.outputs)):
            store(bench.outputs, t, load(free, pipes.lead + t))
        self.solved[:] = False

    @method
    def nudge(self, state: int) -> None:
        pipes, direction, which = self.pipes, self.bench.direction, 1 if self.bench.nudges[state] == CLAMP else 2
        if self.solved[which]:
            return
        self.solved[which], response = True, self.z[which]
        clear(response)
        for t in range(len(direction)):
            store(response, pipes.lead + t, load(direction, t))
        if which == 2:
            forward(self.plan, self.lower, response, pipes.size)
        self._finish(which, pipes.lead if which == 1 else pipes.size)

    @method
    def _finish(self, which: int, moving: int) -> None:
        """Substitute back through the first `moving` unknowns, and refine them as `FlowState` does."""
        z, work = self.z[which], self.work
        backward(self.plan, self.lower, z, moving)
        if not any_positive(REFINE_BELOW - take(self.weakest, z)):
            return
        unsettled = zero_like(z)
        for _ in range(MAX_REFINEMENTS):
            self._find_imbalance(which)
            forward(self.plan, self.lower, work, moving)
            clear(work[moving:])
            backward(self.plan, self.lower, work, moving)
            for j in range(moving):
                store(z, j, load(z, j) + load(work, j))
            unsettled = largest(work) - REFINED * largest(z)
            if not any_positive(unsettled):
                return
        put(self.bench.failed, z, choose(unsettled, 1.0, take(self.bench.failed, z)))

    @method
    def _find_imbalance(self, which: int) -> None:
        """Sum the currents into `work`, keeping what each addition rounds away."""
        pipes, z, work, lost = self.pipes, self.z[which], self.work, self.lost
        clear(work)
        clear(lost)
        for t in range(len(self.bench.direction) if which == 2 else 0):
            store(work, pipes.lead + t, load(self.bench.direction, t))
        for e in range(pipes.edges):
            current = load(self.bench.weights, e) * _drop(pipes, z, e)
            for p in range(pipes.start[e], pipes.start[e + 1]):
                j, inflow = pipes.column[p], -pipes.sign[p] * current
                before = load(work, j)
                after = before + inflow
                added = after - before
                store(lost, j, load(lost, j) + ((before - (after - added)) + (inflow - added)))
                store(work, j, after)
        for j in range(len(work)):
            store(work, j, load(work, j) + load(lost, j))

    @method
    def read(self, reading: int) -> None:
        pipes, bench, line, free = self.pipes, self.bench, self.bench.script[reading], self.z[0]
        kind, first, second, rows = line[0], line[1], line[2], bench.readings[line[4] :]
        a = zero_like(free) if first == FREE else take(bench.sizes[first], free)
        b = zero_like(free) if second == FREE else take(bench.sizes[second], free)
        nudged, live = max(first, second), take(bench.live, free)
        response = free if nudged == FREE else self.z[1 if bench.nudges[nudged] == CLAMP else 2]
        for e in range(np.uint32(pipes.edges)):
            drop = change = zero_like(free)
            for p in range(pipes.start[e], pipes.start[e + 1]):
                drop += pipes.sign[p] * load(free, pipes.column[p])
                change += pipes.sign[p] * load(response, pipes.column[p])
            if kind == CONTRAST:  # The difference of two squares, as in `FlowState`.
                value = (a - b) * change * (drop + 0.5 * (a + b) * change)
            elif kind == SLOPE:
                value = 0.5 * (drop + a * change) * (drop + a * change)
            else:
                value = drop + a * change if kind == DROP else drop * a * change
            store(rows, e, load(rows, e) + live * value)
