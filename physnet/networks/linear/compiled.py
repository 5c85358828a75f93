"""A linear network inside the compiled loop. `state.py` does the same in torch.

With `D` the matrix from the coordinates `z` to the edges' drops, the free state solves

    (D.T @ diag(k) @ D) z = inflow.

One Cholesky factor serves every sample. The ports come last among the unknowns, so the factor of
the clamped state is its leading block. A nudged state is the free one plus a multiple of a
response, so one response serves every nudge in the same direction.
"""

from collections.abc import Sequence

import numpy as np

from physnet._effort import FACTORISATIONS, ITERATIONS
from physnet.kernels.jit import inlined
from physnet.kernels.jitstruct import JitStruct, method
from physnet.kernels.lanes import (
    WIDTH,
    Floats,
    Lanes,
    add,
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
from physnet.loop.protocol import CLAMP, CONTRAST, DROP, FREE, SLOPE, Buffers, CompiledState
from physnet.networks.linear.state import MAX_REFINEMENTS
from physnet.networks.linear.system import System
from physnet.solvers.linear.cholesky import backward, factorize, forward
from physnet.solvers.linear.sparse import SparseSolver

# The two copies of a network whose weights are mismatched.
FREE_COPY = 0
NUDGED_COPY = 1


class LinearMaps(JitStruct):
    """A system's matrices, with the unknowns in the factor's order.

    Attributes:
        size, lead: The number of unknowns, and of those that are hidden.
        start, column, sign: `D`, in compressed rows.
        driven: The edges that touch a source.
        place, edge, share: The matrix is the sum of `share * k[edge]` at each `place`.
        fed, feeder, feed: Each unknown that a source feeds, that source, and by how much.
        lengths: Those of the springs in the graph's positions. It is empty for pipes.
    """

    def __init__(self, system: System, solver: SparseSolver, lengths: Floats) -> None:
        self.lengths = lengths
        self.refine_below = system.precision.refine_below
        self.singular_below = system.precision.singular_below
        self.refined = system.precision.refined
        self.plan = solver.plan
        self.size = system.size
        self.lead = system.size - system.tail
        self.edges, self.coordinates = system.drops.shape
        rank = np.r_[np.argsort(self.plan.order), system.size : self.coordinates]

        self.start = as_index(system.drops.indptr)
        self.column = as_index(rank[system.drops.indices])
        self.sign = system.drops.data
        self.driven = as_index(system.driven)

        assembly = system.assembly.tocoo()
        by_place = np.argsort(solver.places[assembly.row], kind="stable")
        self.place = solver.places[assembly.row[by_place]]
        self.edge = as_index(assembly.col[by_place])
        self.share = assembly.data[by_place]

        feeds = system.feeds.tocoo()
        self.fed = as_index(rank[feeds.row])
        self.feeder = as_index(feeds.col)
        self.feed = feeds.data
        self.compile()


class CompiledLinearState(CompiledState):
    """The free state and its responses.

    Attributes:
        z: Row 0 has the free state's coordinates. Row `1 + s` has their change under nudge `s`,
            over its size. The last row is for `react`.
        factors, weakest_pivot: For the free copy, and for the nudged one if it differs.
        stiffness, rest: Where those parameters begin among the weights.
    """

    def __init__(self, maps: LinearMaps, buffers: Buffers, names: Sequence[str]) -> None:
        firsts = dict(zip(buffers.counts, buffers.spans[:, 0]))
        members = buffers.weights.shape[1:]
        self.maps = maps
        self.plan = maps.plan
        self.buffers = buffers
        self.stiffness = firsts[names[0]]
        self.rest = firsts[names[-1]]

        copies = 2 if buffers.mismatched else 1
        self.factors = aligned_zeros(copies, self.plan.length, *members)
        self.weakest_pivot = aligned_zeros(copies, WIDTH)
        self.pivots = aligned_zeros(maps.size + 1, *members)
        self.z = aligned_zeros(2 + len(buffers.ways), maps.coordinates, *buffers.lanes)
        self.inflow = aligned_zeros(maps.coordinates, *buffers.lanes)
        self.work = aligned_zeros(maps.coordinates, *buffers.lanes)
        self.lost = aligned_zeros(maps.coordinates, *buffers.lanes)  # To rounding, in `_correct`.
        self.effort = aligned_zeros(2, WIDTH)
        self.compile()

    @method
    def prepare(self) -> None:
        maps = self.maps
        faults = zero_like(self.pivots)
        for which in range(len(self.factors)):
            weights = _weights(self.buffers, which)
            k = weights[self.stiffness :]
            lower = self.factors[which]
            clear(lower)
            for t in range(len(maps.place)):
                add(lower, maps.place[t], maps.share[t] * load(k, maps.edge[t]))
            factorize(self.plan, lower, self.pivots)
            _count(self.effort[FACTORISATIONS], self.pivots)

            weakest = load(self.pivots, maps.size)
            put(self.weakest_pivot[which], self.work, weakest)
            faults += choose(weakest - maps.singular_below, 0.0, 1.0)
            # A conductance of zero may change which nodes are connected. An infinite one gives NaN.
            for e in range(maps.edges):
                faults += choose(load(k, e), 0.0 * load(k, e), 1.0)
            for e in range(len(maps.lengths)):
                faults += choose(0.0 - load(weights, self.rest + e), 1.0, 0.0)
        put(self.buffers.failed, self.work, faults)

    @method
    def settle(self) -> None:
        maps = self.maps
        buffers = self.buffers
        free = self.z[0]
        self._find_inflow(FREE_COPY)
        copy(self.inflow, free)
        clear(self.work)
        copy(buffers.inputs, self.work[maps.size :])
        for e in maps.driven:
            current = load(buffers.weights, self.stiffness + e) * _drop(maps, self.work, e)
            _drain(maps, free, e, current)

        copy(buffers.inputs, free[maps.size :])
        forward(self.plan, self.factors[FREE_COPY], free, maps.size)
        backward(self.plan, self.factors[FREE_COPY], free, maps.size)
        _count(self.effort[ITERATIONS], free)
        self._refine(0, maps.size, FREE_COPY)
        copy(free[maps.lead : maps.size], buffers.outputs)

    @method
    def _find_inflow(self, which: int) -> None:
        """The sources' currents or forces, and those of springs away from their rest length."""
        maps = self.maps
        weights = _weights(self.buffers, which)
        clear(self.inflow)
        for t in range(len(maps.fed)):
            add(self.inflow, maps.fed[t], maps.feed[t] * load(self.buffers.inputs, maps.feeder[t]))
        for e in range(len(maps.lengths)):
            extension = maps.lengths[e] - load(weights, self.rest + e)
            tension = load(weights, self.stiffness + e) * extension
            if any_positive(magnitude(tension)):
                _drain(maps, self.inflow, e, tension)

    @method
    def react(self) -> None:
        maps = self.maps
        row = len(self.z) - 1
        self._respond(row, maps.size)
        response = self.z[row]
        clear(self.work)
        for e in maps.driven:
            current = load(self.buffers.weights, self.stiffness + e) * _drop(maps, response, e)
            _drain(maps, self.work, e, current)
        for t in range(len(maps.fed)):
            add(self.work, maps.size + maps.feeder[t], maps.feed[t] * load(response, maps.fed[t]))
        for s in range(len(self.buffers.reactions)):
            store(self.buffers.reactions, s, 0.0 - load(self.work, maps.size + s))

    @method
    def nudge(self, number: int) -> None:
        maps = self.maps
        buffers = self.buffers
        moving = maps.lead if buffers.ways[number] == CLAMP else maps.size
        if buffers.mismatched:
            self._nudge_mismatched(number, moving)
        elif buffers.alike[number] == number:
            self._respond(1 + number, moving)

    @method
    def _respond(self, row: int, moving: int) -> None:
        """To the ports' `direction`: as a shift if they are not `moving`, and else as a force."""
        response = self.z[row]
        clear(response)
        copy(self.buffers.direction, response[self.maps.lead :])
        copy(response, self.inflow)
        if moving > self.maps.lead:
            forward(self.plan, self.factors[FREE_COPY], response, moving)
        backward(self.plan, self.factors[FREE_COPY], response, moving)
        _count(self.effort[ITERATIONS], response)
        self._refine(row, moving, FREE_COPY)

    @method
    def _nudge_mismatched(self, number: int, moving: int) -> None:
        """Such a state is no multiple of a response, so it is solved whole, from the free one."""
        lead = self.maps.lead
        z = self.z[1 + number]
        size = take(self.buffers.nudge_sizes[number], self.work)
        copy(self.z[0], z)
        self._find_inflow(NUDGED_COPY)
        nudged = z if moving == lead else self.inflow
        for j in range(lead, self.maps.size):
            add(nudged, j, size * load(self.buffers.direction, j - lead))
        self._correct(1 + number, moving, NUDGED_COPY)
        self._refine(1 + number, moving, NUDGED_COPY)
        for j in range(len(z)):
            store(z, j, (load(z, j) - load(self.z[0], j)) / size)

    @method
    def _refine(self, row: int, moving: int, which: int) -> None:
        """Iterative refinement of the first `moving` unknowns of `z[row]`, if a pivot was weak."""
        z = self.z[row]
        if not any_positive(self.maps.refine_below - take(self.weakest_pivot[which], z)):
            return
        unsettled = zero_like(self.work)
        for _ in range(MAX_REFINEMENTS):
            self._correct(row, moving, which)
            unsettled = largest(self.work) - self.maps.refined * largest(z)
            if not any_positive(unsettled):
                return
        put(self.buffers.failed, z, choose(unsettled, 1.0, take(self.buffers.failed, z)))

    @method
    def _correct(self, row: int, moving: int, which: int) -> None:
        """One step of that, whose correction is left in `work`.

        The currents are summed by Knuth's two-sum, which keeps what each addition rounds away.
        """
        maps = self.maps
        z = self.z[row]
        work = self.work
        k = _weights(self.buffers, which)[self.stiffness :]
        copy(self.inflow, work)
        clear(self.lost)
        for e in range(maps.edges):
            current = load(k, e) * _drop(maps, z, e)
            for p in range(maps.start[e], maps.start[e + 1]):
                j = maps.column[p]
                inflow = -maps.sign[p] * current
                before = load(work, j)
                after = before + inflow
                added = after - before
                add(self.lost, j, (before - (after - added)) + (inflow - added))
                store(work, j, after)
        for j in range(len(work)):
            add(work, j, load(self.lost, j))

        forward(self.plan, self.factors[which], work, moving)
        clear(work[moving:])
        backward(self.plan, self.factors[which], work, moving)
        for j in range(moving):
            add(z, j, load(work, j))
        _count(self.effort[ITERATIONS], z)

    @method
    def read(self, reading: int) -> None:
        """In the reading's two states, an edge's drop is `drop + one` and `drop + other`."""
        maps = self.maps
        buffers = self.buffers
        free = self.z[0]
        kind, first, second, weight, row, _ = buffers.reading_table[reading]
        totals = buffers.readings[row:]
        live = take(buffers.live, free)
        first_size = _nudge_size(buffers, first, free)
        second_size = _nudge_size(buffers, second, free)
        nudged = max(first, second)
        response = free if nudged == FREE else self.z[1 + buffers.alike[nudged]]
        both_nudged = min(first, second) != FREE
        two_responses = both_nudged and buffers.alike[first] != buffers.alike[second]

        for e in range(np.uint32(maps.edges)):
            drop = zero_like(free)
            change = zero_like(free)
            for p in range(maps.start[e], maps.start[e + 1]):  # Both in one pass, for speed.
                drop += maps.sign[p] * load(free, maps.column[p])
                change += maps.sign[p] * load(response, maps.column[p])
            one = first_size * change
            other = second_size * change
            if two_responses:
                one = first_size * _drop(maps, self.z[1 + buffers.alike[first]], e)
                other = second_size * _drop(maps, self.z[1 + buffers.alike[second]], e)

            if len(maps.lengths):  # A spring's drop is its extension, so a mismatch adds to it.
                rest = load(buffers.weights, self.rest + e)
                drop += maps.lengths[e] - rest
                shorter = rest - load(buffers.nudged_weights, self.rest + e)
                one += (first != FREE) * shorter
                other += (second != FREE) * shorter

            if weight == self.stiffness:
                value = _by_stiffness(kind, drop, one, other)
            else:  # By a rest length, the slope is minus the tension.
                k = load(buffers.weights, self.stiffness + e)
                stiffer = load(buffers.nudged_weights, self.stiffness + e) - k
                mismatched = (first != FREE) * (drop + one) - (second != FREE) * (drop + other)
                value = k * (other - one) - stiffer * mismatched
                value -= (kind == SLOPE) * k * drop
            add(totals, e, live * value)


@inlined
def _count(counts: Floats, like: Floats) -> None:
    put(counts, like, take(counts, like) + 1.0)


@inlined
def _weights(buffers: Buffers, which: int) -> Floats:
    return buffers.nudged_weights if which == NUDGED_COPY else buffers.weights


@inlined
def _nudge_size(buffers: Buffers, number: int, like: Floats) -> Lanes:
    return zero_like(like) if number == FREE else take(buffers.nudge_sizes[number], like)


@inlined
def _drop(maps: LinearMaps, z: Floats, e: int) -> Lanes:
    drop = zero_like(z)
    for p in range(maps.start[e], maps.start[e + 1]):
        drop += maps.sign[p] * load(z, maps.column[p])
    return drop


@inlined
def _drain(maps: LinearMaps, inflow: Floats, e: int, current: Lanes) -> None:
    """Take the `current` on edge `e` out of `inflow`."""
    for p in range(maps.start[e], maps.start[e + 1]):
        store(inflow, maps.column[p], load(inflow, maps.column[p]) - maps.sign[p] * current)


@inlined
def _by_stiffness(kind: int, drop: Lanes, one: Lanes, other: Lanes) -> Lanes:
    """A reading, from an edge's free drop and its change in each of two states."""
    if kind == CONTRAST:  # The difference of two squares, in a form that keeps its digits.
        return (one - other) * (drop + 0.5 * (one + other))
    if kind == SLOPE:
        return 0.5 * (drop + one) * (drop + one)
    if kind == DROP:
        return drop + one
    return drop * one
