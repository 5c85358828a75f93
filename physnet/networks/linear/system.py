"""The matrices that turn a linear network's stiffnesses and sources into drops.

Each edge's drop is `A @ z + B @ x`, where `z` has the unknowns and `x` the sources. The energy
`0.5 * sum(k * drop**2)`, less the work of any currents or forces, is least where

    A.T @ diag(k) @ A @ z = feeds @ x - A.T @ diag(k) @ B @ x.

The pattern of that matrix does not depend on `k`, so it is analysed once and factored often.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from physnet._effort import count
from physnet.errors import SolveError
from physnet.kernels.notice import LINEAR, compiling
from physnet.networks.cache import Cache, Slot
from physnet.solvers.linear.base import Factor, Pattern
from physnet.solvers.linear.choose import make_solver


class Precision(NamedTuple):
    """How far a physics trusts a factor, by its weakest pivot."""

    refine_below: float  # It has lost digits that refinement must win back.
    singular_below: float  # It is all rounding, and refinement would only seem to converge.
    refined: float  # The last correction, as a share of the solution.
    cause: str  # Of a failure.


class Factored(NamedTuple):
    system: "System"
    k: Tensor  # (edges, 1)
    factor: Factor
    weakest: float


class System:
    """The coordinates are the hidden unknowns, then the `tail` of targets, then the sources.

    Args:
        drops: `[A, B]`: edges by coordinates.
        nodes: The nodes' pressures or displacements, by coordinates.
        feeds: Unknowns by sources: what each source that is a current or a force feeds in.

    Attributes:
        drop, change: Multiplication by `[A, B]`, and by `A`.
        outflow, source_outflow: Multiplication by `A.T`, and by `B.T`.
        feed, fed: Multiplication by `feeds`, and by its transpose, unless it is zero.
    """

    def __init__(
        self,
        drops: sp.sparray,
        nodes: sp.sparray,
        feeds: sp.sparray,
        tail: int,
        solver: str,
        device: torch.device,
        precision: Precision,
        *,
        direct: bool = False,
    ) -> None:
        self.drops = drops.tocsr()
        self.feeds = feeds
        self.size = feeds.shape[0]
        self.tail = tail
        self.precision = precision
        self.drops.eliminate_zeros()
        self.drops.sum_duplicates()
        by_unknowns = self.drops[:, : self.size]
        by_sources = self.drops[:, self.size :]
        pattern, self.assembly = _assembly(by_unknowns, tail)

        with compiling(LINEAR):
            self.solver = make_solver(solver, pattern, device, direct=direct)
        operator = self.solver.operator
        self.assemble = operator(self.assembly)
        self.nodes = operator(nodes)
        self.drop = operator(self.drops)
        self.outflow = operator(by_unknowns.T)
        self.source_outflow = operator(by_sources.T)
        self.change = operator(by_unknowns)
        # Few edges touch a source, so the right-hand side is built from those alone.
        driven = np.flatnonzero(np.diff(by_sources.indptr))
        self.driven = self.solver.tensor(driven)
        self.source_drop = operator(by_sources[driven])
        self.source_inflow = operator(-by_unknowns[driven].T)
        self.feed = operator(feeds) if feeds.nnz else None
        self.fed = operator(feeds.T) if feeds.nnz else None

    def factored(self, k: Tensor) -> Factored:
        with compiling(LINEAR):
            factor = self.solver.factor(self.assemble(k)[:, 0])
        weakest = 0.0 if factor is None else factor.weakest
        count(factorisations=weakest is not None)
        if weakest is None:
            # An iterative solver has no pivots, so the range of the stiffnesses stands in for them.
            # The matrix itself may have rounded the weak ones away.
            weakest = (k.where(k > 0, math.inf).min() / k.max()).item() if len(k) else 1.0
        if factor is None or weakest < self.precision.singular_below:
            raise SolveError(f"The network is singular: {self.precision.cause}")
        return Factored(self, k.clone(), factor, weakest)


def _assembly(matrix: sp.csr_array, tail: int) -> tuple[Pattern, sp.csr_array]:
    """The pattern of `matrix.T @ diag(k) @ matrix`, and the matrix that takes `k` to its entries.

    Each entry `a` of an edge's row is paired with itself, and with each earlier entry `b` there.
    """
    edges, size = matrix.shape
    entries = np.arange(matrix.nnz)
    edge = np.repeat(np.arange(edges), np.diff(matrix.indptr))
    partners = entries - matrix.indptr[edge] + 1
    a = np.repeat(entries, partners)
    steps_back = np.arange(len(a)) - np.repeat(np.cumsum(partners) - partners, partners)
    b = a - steps_back
    pattern, slots = Pattern.collect(size, matrix.indices[a], matrix.indices[b], tail)
    products = matrix.data[a] * matrix.data[b]
    return pattern, sp.csr_array((products, (slots, edge[a])), shape=(len(pattern.rows), edges))


FACTOR = Slot[Factored]()


def kept_factor(cache: Cache, key: object, k: Tensor, system: Callable[[], System]) -> Factored:
    """The factor for `k`, from `cache` if nothing has changed.

    The values themselves are compared, because an edit through `.data` leaves no other trace.
    """
    found = cache.find(FACTOR, key)
    if found is not None and torch.equal(found.k, k):
        return found
    del found
    cache.discard(FACTOR)  # The old factor is freed before the new one is made.
    return cache.get(FACTOR, key, lambda: system().factored(k))
