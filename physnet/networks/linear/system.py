"""The matrices that turn a linear network's stiffnesses and sources into drops."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from physnet.errors import SolveError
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
        drops, nodes: Edges, and the nodes' own unknowns, by coordinates.
        feeds: Unknowns by sources: what each source that is a current or a force feeds in.
    """

    def __init__(
        self,
        drops: Any,
        nodes: Any,
        feeds: Any,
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
        self.tail, self.precision = tail, precision
        self.drops.eliminate_zeros()
        self.drops.sum_duplicates()
        edges = drops.shape[0]
        unknown, held = self.drops[:, : self.size], self.drops[:, self.size :]

        # The matrix is unknown.T @ diag(k) @ unknown: each pair of entries in an edge's row adds to one slot.
        edge = np.repeat(np.arange(edges), np.diff(unknown.indptr))
        partners = np.arange(unknown.nnz) - unknown.indptr[edge] + 1
        a = np.repeat(np.arange(unknown.nnz), partners)
        b = a - (np.arange(len(a)) - np.repeat(np.cumsum(partners) - partners, partners))
        pattern, slots = Pattern.collect(
            self.size, unknown.indices[a], unknown.indices[b], self.tail
        )
        shares = unknown.data[a] * unknown.data[b]
        self.assembly = sp.csr_array((shares, (slots, edge[a])), shape=(len(pattern.rows), edges))

        self.solver = make_solver(solver, pattern, device, direct=direct)
        operator = self.solver.operator
        self.assemble, self.nodes = operator(self.assembly), operator(nodes)
        self.drop = operator(self.drops)
        self.outflow = operator(unknown.T)
        self.source_outflow = operator(held.T)
        self.change = operator(unknown)
        # Few edges touch a source, so the right-hand side is built from those alone.
        driven = np.flatnonzero(np.diff(held.indptr))
        self.driven = self.solver.tensor(driven)
        self.source_drop, self.source_inflow = operator(held[driven]), operator(-unknown[driven].T)
        self.feed: Any = operator(feeds) if feeds.nnz else None
        self.fed: Any = operator(feeds.T) if feeds.nnz else None

    def factored(self, k: Tensor) -> Factored:
        factor = self.solver.factor(self.assemble(k)[:, 0])
        weakest = 0.0 if factor is None else factor.weakest
        if (
            weakest is None
        ):  # Without pivots, the span stands in. The matrix may have rounded the weak ones away.
            weakest = (k.where(k > 0, math.inf).min() / k.max()).item() if len(k) else 1.0
        if factor is None or weakest < self.precision.singular_below:
            raise SolveError(f"The network is singular: {self.precision.cause}")
        return Factored(self, k.clone(), factor, weakest)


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
