"""Symbolic analysis: everything about a sparse Cholesky factor that depends on the pattern alone.

The steps are the usual ones, as in Davis's Direct Methods for Sparse Linear Systems: an ordering
that reduces fill, the elimination tree and its postorder, the columns' counts, and relaxed
supernodes. The last step lists the updates that a left-looking factorisation will make.
"""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from physnet._checks import require_memory
from physnet.kernels.jit import kernel
from physnet.kernels.jitstruct import JitStruct
from physnet.kernels.lanes import Index, Ints
from physnet.solvers.linear.base import Pattern
from physnet.solvers.linear.ordering import fill_reducing_order

PANEL = 4  # Columns that the dense tile updates at once.
WIDEST = 64  # Wider supernodes would leave the cache.
PADDING = 32  # The tile reads, and ignores, a little past the end of a column.
# Joined supernodes may store this many zeros, plus this share of their entries.
FREE_ZEROS = 16
ZERO_SHARE = 0.1


@dataclasses.dataclass(eq=False)
class Plan(JitStruct):
    """The layout of the factor and the order of work. No part of it outgrows the factor.

    Neighbouring columns with the same rows form a supernode, which lists those rows once.
    """

    order: Index  # The unknown that each column eliminates.
    start: Ints  # Column j fills values[start[j]:start[j + 1]], with 1 / diagonal first.
    first_row: Ints  # Its rows begin at rows[first_row[j]].
    rows: Index
    panels: Ints  # Per panel: first column, first update. One more row closes the last.
    updates: Ints  # Per update: first source column, width, and the range of its target rows.

    def __post_init__(self) -> None:
        self.compile()

    @property
    def length(self) -> int:
        return int(self.start[-1]) + PADDING


def analyse(pattern: Pattern, budget: float = math.inf) -> tuple[Plan, Ints] | None:
    """The plan, and each entry's place in the factor.

    It returns `None` if factoring would take more than `budget` multiplications.
    """
    size = pattern.size
    lead = size - pattern.tail
    order = np.r_[fill_reducing_order(pattern), lead:size].astype(np.int64)
    parent = _numbers(size)
    counts = np.ones(size, np.int64)
    visits = _numbers(size)
    _elimination_tree(*_lower(pattern, order)[:2], parent)
    _postorder(parent, lead, visits)
    order = order[visits]
    indptr, indices, row, col = _lower(pattern, order)
    _elimination_tree(indptr, indices, parent)
    # A factor of n entries takes n**2 / (2 * size) multiplications or more, so counting can stop.
    most_entries = min(math.sqrt(2 * budget * max(size, 1)), 1e10)
    _count_columns(indptr, indices, parent, most_entries, counts)
    if 0.5 * np.square(counts, dtype=float).sum() > budget:
        return None
    what = f"The sparse factor of {size:,} unknowns"
    require_memory(
        10.0 * counts.sum(), what, "Use solver='multigrid' or 'cg', or a smaller network."
    )

    _amalgamate(parent, counts)
    columns = _numbers(size)
    opens = np.ones(size, bool)
    opens[1:] = (parent[:-1] != columns[1:]) | (counts[:-1] != counts[1:] + 1)
    firsts, owner, row_start = _supernodes(opens, counts)
    rows = np.empty(row_start[-1], np.uint32)
    _list_rows(indptr, indices, parent, firsts, owner, row_start, rows)

    # Cut wide supernodes into pieces, each with its own copy of the rows that remain.
    depth = columns - firsts[owner]
    uncut = row_start[owner] + depth
    depth = depth % WIDEST
    firsts, owner, row_start = _supernodes(depth == 0, counts)
    row_owner = np.repeat(_numbers(len(firsts) - 1), np.diff(row_start))
    rows = rows[(uncut[firsts[:-1]] - row_start[:-1])[row_owner] + np.arange(len(row_owner))]
    start = np.r_[0, np.cumsum(counts)]
    first_row = row_start[owner] + depth

    # Sorting by supernode, then row, lets one search find every entry.
    found = np.searchsorted(row_owner * size + rows, owner[col] * size + row)
    panels, updates = _schedule(rows, row_owner, firsts, owner, row_start, depth)
    plan = Plan(order.astype(np.uint32), start, first_row, rows, panels, updates)
    return plan, start[col] + found - first_row[col]


def _numbers(count: int) -> Ints:
    """NumPy 1 counts in 32 bits on Windows, where products of two indices would overflow."""
    return np.arange(count, dtype=np.int64)


def _supernodes(opens: NDArray[np.bool_], counts: Ints) -> tuple[Ints, Ints, Ints]:
    """Each supernode's first column, each column's supernode, and where each one's rows start."""
    return (
        np.r_[np.flatnonzero(opens), len(opens)],
        np.cumsum(opens, dtype=np.int64) - 1,
        np.r_[0, np.cumsum(counts[opens])],
    )


def _lower(pattern: Pattern, order: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """The reordered lower triangle by rows, then each entry's new row and column."""
    rank = np.argsort(order)
    a = rank[pattern.rows]
    b = rank[pattern.cols]
    row = np.maximum(a, b)
    col = np.minimum(a, b)
    indptr = np.r_[0, np.cumsum(np.bincount(row, minlength=pattern.size))]
    return indptr, col[np.argsort(row, kind="stable")], row, col


def _schedule(
    rows: Index, row_owner: Ints, firsts: Ints, owner: Ints, row_start: Ints, depth: Ints
) -> tuple[Ints, Ints]:
    """For each panel, the earlier columns to subtract before it is factored."""
    target = owner[rows]
    runs = np.flatnonzero(np.diff(row_owner * len(firsts) + target, prepend=-1, append=-1))
    begin = runs[:-1]
    end = runs[1:]
    outside = row_owner[begin] != target[begin]
    begin = begin[outside]
    end = end[outside]
    source = row_owner[begin]
    # A supernode's first panel takes every update from outside. Each later one takes a single
    # update, from the panels on its left.
    offset = row_start[source]
    external = np.stack([firsts[source], np.diff(firsts)[source], begin - offset, end - offset], 1)
    later = np.flatnonzero((depth % PANEL == 0) & (depth > 0))
    stop = np.minimum(depth[later] + PANEL, np.diff(firsts)[owner[later]])
    internal = np.stack([later - depth[later], depth[later], depth[later], stop], 1)
    panel = np.r_[firsts[target[begin]], later]
    ranked = np.argsort(panel, kind="stable")
    columns = np.r_[np.flatnonzero(depth % PANEL == 0), len(depth)]
    panels = np.stack([columns, np.searchsorted(panel[ranked], columns)], 1)
    return panels, np.r_[external, internal][ranked]


@kernel
def _elimination_tree(indptr: Ints, indices: Ints, parent: Ints) -> None:
    """Liu's algorithm. A column's parent is the first row below its diagonal in the factor."""
    ancestor = np.empty_like(parent)
    for i in range(len(parent)):
        parent[i] = ancestor[i] = -1
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            while j != -1 and j < i:
                above = ancestor[j]
                ancestor[j] = i  # Path compression.
                if above == -1:
                    parent[j] = i
                j = above


@kernel
def _postorder(parent: Ints, lead: int, order: Ints) -> None:
    """Order the first `lead` columns so that each subtree is contiguous, as supernodes must be."""
    weight = np.full(lead, 1)
    free = np.full(lead, 0)
    for j in range(lead):
        if 0 <= parent[j] < lead:
            weight[parent[j]] += weight[j]
    top = lead
    for j in range(lead - 1, -1, -1):
        if 0 <= parent[j] < lead:
            end = free[parent[j]]
            free[parent[j]] -= weight[j]
        else:
            end = top
            top -= weight[j]
        order[end - 1] = j
        free[j] = end - 1


@kernel
def _count_columns(indptr: Ints, indices: Ints, parent: Ints, most: float, counts: Ints) -> None:
    """Count each column's entries below the diagonal. Give up beyond `most` in all."""
    seen = np.full(len(parent), -1)
    total = 0
    for i in range(len(parent)):
        seen[i] = i
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            while seen[j] != i:
                seen[j] = i
                counts[j] += 1
                total += 1
                j = parent[j]
        if total > most:
            counts[:] = len(parent)
            return


@kernel
def _amalgamate(parent: Ints, counts: Ints) -> None:
    """Pad supernodes with a few zeros where that joins two, since wide ones factor faster."""
    j = len(parent) - 1
    zeros = 0
    entries = 0
    while j >= 0:
        first = j
        own = counts[j]
        while first and parent[first - 1] == first and counts[first - 1] == counts[first] + 1:
            first -= 1
            own += counts[first]
        gap = counts[j + 1] + 1 - counts[j] if parent[j] == j + 1 else -1
        padding = gap * (j + 1 - first)
        if gap >= 0 and zeros + padding <= FREE_ZEROS + ZERO_SHARE * (entries + own):
            for column in range(first, j + 1):
                counts[column] += gap
            zeros = zeros + padding
            entries = entries + own
        else:
            zeros = 0
            entries = own
        j = first - 1


@kernel
def _list_rows(
    indptr: Ints,
    indices: Ints,
    parent: Ints,
    firsts: Ints,
    owner: Ints,
    row_start: Ints,
    rows: Index,
) -> None:
    filled = row_start.copy()
    seen = np.full(len(firsts), -1)
    for i in range(len(parent)):
        rows[filled[owner[i]]] = i
        filled[owner[i]] += 1
        seen[owner[i]] = i
        for p in range(indptr[i], indptr[i + 1]):
            s = owner[indices[p]]
            while seen[s] != i:
                seen[s] = i
                rows[filled[s]] = i
                filled[s] += 1
                s = owner[parent[firsts[s + 1] - 1]]
