"""Linear springs as a landscape: in torch for any device, and compiled for the sparse solver."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from physnet._jit import kernel
from physnet.solvers.base import Factor, Floats, Ints
from physnet.solvers.cholesky import add_rank_one, backward, forward
from physnet.solvers.newton import CONTRACTION, FLAT, STIFF, Goal, Minimum, Point
from physnet.solvers.sparse import SparseFactor
from physnet.solvers.symbolic import Index, Plan
from physnet.solvers.terms import (
    MAX_PROJECTIONS,
    PROJECTED,
    RIDGE,
    Layout,
    TermLandscape,
    pair_hessian,
    stretch,
    unreachable,
)


class Springs(NamedTuple):
    """`0.5 * stiffness * (length - rest_length)**2`, with analytic derivatives."""

    spans: Tensor
    stiffness: Tensor
    rest_length: Tensor

    def gradient(self, local: Tensor) -> tuple[Tensor, Tensor]:
        length, unit = stretch(self.spans, local)
        tension = self.stiffness * (length - self.rest_length)
        pull = tension[:, None] * unit
        return 0.5 * tension * (length - self.rest_length), torch.stack([-pull, pull], 1)

    def hessian(self, local: Tensor) -> Tensor:
        length, unit = stretch(self.spans, local)
        return pair_hessian(unit, self.stiffness, self.stiffness * (length - self.rest_length) / length)


class Pairs(NamedTuple):
    """The springs, then the terminals, for the kernels."""

    first: Index  # The first unknown of each of a pair's nodes.
    spans: Floats
    free: Floats
    slots: Index
    diagonal: Ints
    axes: tuple[int, ...]  # Its length is part of its type, so loops over axes unroll.

    @classmethod
    def of(cls, layout: Layout, spans: Tensor) -> "Pairs":
        assert layout.spans is not None
        first, slots = (
            a.numpy().astype(np.uint32) for a in (torch.cat(layout.unknowns)[:, :, 0].contiguous(), layout.slots)
        )
        every = torch.cat([spans, layout.spans]).numpy()
        return cls(first, every, layout.free.numpy().ravel(), slots, layout.diagonal.numpy(), tuple(range(layout.dim)))


Evaluated = tuple[Floats, float, float, float, Floats, Floats, Floats]


class CompiledSprings(TermLandscape):
    """The same landscape as `TermLandscape` of `Springs`, without torch's cost for each operation."""

    def __init__(self, layout: Layout, springs: Springs, length: float, stiffness: float, pairs: Pairs) -> None:
        super().__init__(layout, [springs], length, stiffness)
        self.largest, self.model = stiffness, (pairs, springs.stiffness.numpy(), springs.rest_length.numpy())

    def _point(self, found: Evaluated) -> Point:
        u, energy, residual, size, gradient, lengths, multipliers = found
        edges = len(self.model[1])
        arrays = gradient[:, None], lengths[edges:], multipliers, lengths[:edges]
        return Point(torch.from_numpy(u[:, None]), energy, residual, size, *map(torch.from_numpy, arrays))

    def evaluate(self, u: Tensor, goal: Goal) -> Point:
        found = _evaluate(*self.model, *_arrays(u, *goal), self.length)
        if not math.isfinite(found[1]):
            raise unreachable(found[2])
        return self._point(found)

    def hessian(self, point: Point, goal: Goal) -> tuple[Tensor, float]:
        values = np.zeros(self.layout.entries + 1)
        _hessian(*self.model, *_arrays(point.u, point.multipliers), goal.values.shape[0], self.largest, values)
        return torch.from_numpy(values[:-1]), self.largest

    def coast(self, point: Point, factor: Factor, goal: Goal, tolerance: float, slack: float) -> Point:
        assert isinstance(factor, SparseFactor)
        found = _coast(
            *self.model, factor.plan, factor.lower, *_arrays(point.u, point.gradient, *goal),
            point.energy + slack, point.residual, self.length, self.reach, tolerance, slack,
        )  # fmt: skip
        return point if found is None else self._point(found)

    def holding_all(self, minimum: Minimum, held: int) -> Factor | None:
        factor, pairs = minimum.factor, self.model[0]
        assert isinstance(factor, SparseFactor)
        lower = factor.lower.copy()
        _hold(pairs, factor.plan, lower, *_arrays(minimum.point.u), len(self.model[1]) + held, STIFF * self.largest)
        return SparseFactor(factor.plan, lower, factor.weakest)


def _arrays(*tensors: Tensor) -> list[Floats]:
    return [tensor.numpy().ravel() for tensor in tensors]


@kernel
def _geometry(pairs: Pairs, u: Floats, begin: int, end: int, lengths: Floats, units: Floats) -> None:
    first, spans, dim = pairs.first, pairs.spans, len(pairs.axes)
    for p in range(np.uint32(begin), np.uint32(end)):
        squared = 0.0
        for a in range(dim):
            units[p, a] = spans[p, a] + (u[first[p, 1] + a] - u[first[p, 0] + a])
            squared += units[p, a] ** 2
        lengths[p] = math.sqrt(squared)
        inverse = 1 / lengths[p]
        for a in range(dim):
            units[p, a] *= inverse


@kernel
def _pull(pairs: Pairs, units: Floats, begin: int, tensions: Floats, target: Floats) -> None:
    """Add the gradient of `sum(tensions * lengths)` for the pairs from `begin`."""
    first, free = pairs.first, pairs.free
    for t in range(len(tensions)):
        p = np.uint32(begin + t)
        i, j = first[p, 0], first[p, 1]
        for a in range(len(pairs.axes)):
            target[i + a] -= free[i] * tensions[t] * units[p, a]
            target[j + a] += free[j] * tensions[t] * units[p, a]


@kernel
def _solve_gram(pairs: Pairs, units: Floats, begin: int, rhs: Floats) -> Floats:
    """Solve `J @ J.T @ x = rhs`, where `J` is the Jacobian of the held terminals' lengths."""
    first, free, held = pairs.first, pairs.free, len(rhs)
    gram, x = np.zeros((held, held)), rhs.copy()
    for s in range(held):
        gram[s, s] = RIDGE
        for t in range(held):
            for m in range(2):
                for n in range(2):
                    if first[begin + s, m] == first[begin + t, n] and free[first[begin + s, m]]:
                        for a in range(len(pairs.axes)):
                            gram[s, t] += (1 if m == n else -1) * units[begin + s, a] * units[begin + t, a]
    for s in range(held):  # Most terminals share no node, so elimination skips the zeros.
        for t in range(s + 1, held):
            if gram[t, s] != 0:
                multiple = gram[t, s] / gram[s, s]
                x[t] -= multiple * x[s]
                for c in range(s, held):
                    gram[t, c] -= multiple * gram[s, c]
    for s in range(held - 1, -1, -1):
        for c in range(s + 1, held):
            x[s] -= gram[s, c] * x[c]
        x[s] /= gram[s, s]
    return x


@kernel
def _largest(values: Floats) -> float:
    """The largest magnitude, or NaN if any value is not finite."""
    largest = poison = 0.0
    for value in values:
        largest, poison = max(largest, abs(value)), poison + 0.0 * value
    return largest + poison


@kernel
def _evaluate(
    pairs: Pairs, k: Floats, rest: Floats, start: Floats, values: Floats, loads: Floats, length: float
) -> Evaluated:
    """`TermLandscape.evaluate`. On failure the energy is NaN, and the residual is that of the constraints."""
    edges, held, first = len(k), len(values), pairs.first
    u, gradient = start * pairs.free, np.zeros(len(start))
    lengths, units = np.empty(len(first)), np.empty(pairs.spans.shape)
    multipliers, work = np.zeros(held + len(loads)), np.empty(held)
    scale = max(length, _largest(values), _largest(u))
    for projection in range(MAX_PROJECTIONS):
        _geometry(pairs, u, edges, edges + held, lengths, units)
        for t in range(held):
            work[t] = values[t] - lengths[edges + t]
        worst = _largest(work)
        if projection and worst <= PROJECTED * scale:
            break
        if not worst < 1e3 * scale or projection == MAX_PROJECTIONS - 1:
            return u, np.nan, worst, scale, gradient, lengths, multipliers
        _pull(pairs, units, edges, _solve_gram(pairs, units, edges, work), u)

    _geometry(pairs, u, 0, len(first), lengths, units)
    tensions, energy = np.zeros(len(first)), 0.0
    for e in range(edges):
        tensions[e] = k[e] * (lengths[e] - rest[e])
        energy += 0.5 * tensions[e] * (lengths[e] - rest[e])
    for t in range(len(loads)):
        tensions[edges + held + t] = multipliers[held + t] = loads[t]
        energy += loads[t] * lengths[edges + held + t]
    _pull(pairs, units, 0, tensions, gradient)
    for _ in range(2):
        for t in range(held):
            work[t], p = 0.0, edges + t
            for a in range(len(pairs.axes)):
                work[t] -= units[p, a] * (gradient[first[p, 1] + a] - gradient[first[p, 0] + a])
        correction = _solve_gram(pairs, units, edges, work)
        _pull(pairs, units, edges, correction, gradient)
        for t in range(held):
            multipliers[t] += correction[t]
    residual = _largest(gradient)
    return u, energy + 0.0 * residual, residual, max(length, _largest(u)), gradient, lengths, multipliers


@kernel
def _hessian(
    pairs: Pairs, k: Floats, rest: Floats, u: Floats, multipliers: Floats, held: int, stiffness: float, values: Floats
) -> None:
    edges, dim, slots = len(k), len(pairs.axes), pairs.slots
    lengths, units = np.empty(len(pairs.first)), np.empty(pairs.spans.shape)
    _geometry(pairs, u, 0, len(lengths), lengths, units)
    for p in range(len(lengths)):
        if p < edges:
            along, across = k[p], k[p] * (lengths[p] - rest[p]) / lengths[p]
        else:
            along, across = STIFF * stiffness * (p < edges + held), multipliers[p - edges] / lengths[p]
        for a in range(dim):
            for b in range(dim):
                entry = (along - across) * units[p, a] * units[p, b] + across * (a == b)
                top = np.uint64((p * 2 * dim + a) * 2 * dim + b)
                right, down = np.uint64(dim), np.uint64(2 * dim * dim)
                if a >= b:
                    values[slots[top]] += entry
                    values[slots[top + down + right]] += entry
                # Of the two blocks that join the nodes, one is in the lower triangle; the other has the spare slot.
                values[min(slots[top + right], slots[top + down])] -= entry
    for slot in pairs.diagonal:
        values[slot] += FLAT * stiffness


@kernel
def _hold(pairs: Pairs, plan: Plan, lower: Floats, u: Floats, begin: int, stiffness: float) -> None:
    """Add a spring along each pair from `begin` to a factor."""
    lengths, units = np.empty(len(pairs.first)), np.empty(pairs.spans.shape)
    _geometry(pairs, u, begin, len(lengths), lengths, units)
    for p in range(begin, len(lengths)):
        spring, ordered = np.zeros(len(u)), np.empty(len(u))
        _pull(pairs, units, p, np.full(1, math.sqrt(stiffness)), spring)
        for j in range(len(u)):
            ordered[j] = spring[plan.order[j]]
        add_rank_one(plan, lower, ordered)


@kernel
def _coast(
    pairs: Pairs, k: Floats, rest: Floats, plan: Plan, lower: Floats, u: Floats, gradient: Floats, values: Floats,
    loads: Floats, highest: float, residual: float, length: float, reach: float, tolerance: float, slack: float,
) -> Evaluated | None:  # fmt: skip
    """`Landscape.coast`. `None` says that not even one step worked."""
    best, step, order = None, np.empty(len(u)), plan.order
    while True:
        for j in range(len(u)):
            step[j] = gradient[order[j]]
        forward(plan, lower, step, len(u))
        backward(plan, lower, step, len(u))
        if not _largest(step) <= reach:
            return best
        trial = u.copy()
        for j in range(len(u)):
            trial[order[j]] -= step[j]
        moved = _evaluate(pairs, k, rest, trial, values, loads, length)
        if not (moved[1] <= highest and moved[2] < residual):
            return best
        best, slow = moved, moved[2] > CONTRACTION * residual
        u, highest, residual, gradient = moved[0], moved[1] + slack, moved[2], moved[4]
        if slow or residual <= tolerance:
            return best
