"""Compiled left-looking supernodal Cholesky factorisation, `A = L @ L.T`. Column by column,

    L[j:, j] = (A[j:, j] - L[j:, :j] @ L[j, :j]) / L[j, j].

Columns that have the same rows form a supernode, so most of that product is on dense blocks.
`symbolic.py` lays the factor out. Its diagonal is stored inverted. Every kernel takes one matrix or
eight, and one right-hand side or eight.
"""

import numpy as np
from numba.core.codegen import get_host_cpu_features

from physnet.kernels.jit import inlined, kernel
from physnet.kernels.lanes import (
    WIDTH,
    Floats,
    Index,
    Ints,
    any_positive,
    load,
    load_strip,
    magnitude,
    root,
    smaller,
    store,
    store_strip,
    zero_like,
)
from physnet.solvers.linear.symbolic import PANEL, Plan

TILE = 2 * WIDTH  # Rows in a dense tile: with PANEL columns, it fills eight vector registers.
WIDE_REGISTERS = "+avx512f" in get_host_cpu_features()
_ZEROS = np.zeros(WIDTH)


@kernel
def factorize(plan: Plan, values: Floats, work: Floats) -> None:
    """Overwrite a matrix, laid out as `plan` says, with its factor.

    `work` has a row for each column and one more. It ends with `Factor.weakest` in that last row,
    which is not positive if the matrix is not positive definite.
    """
    panels = plan.panels
    updates = plan.updates
    size = len(plan.order)
    # While a supernode is factored, row r of its column j is at values[start[j + 1] - position[r]].
    position = np.empty(size + TILE, np.uint32)
    tile = np.empty(TILE * PANEL)
    for j in range(size):
        store(work, j, magnitude(load(values, plan.start[j])) + 1e-300)
    store(work, size, 1.0)

    for panel in range(np.uint32(len(panels) - 1)):
        left = panels[panel, 0]
        right = panels[panel + 1, 0]
        if left == 0 or not _paired(plan.start, plan.first_row, left - 1):
            _locate_rows(plan, left, position)
        for u in range(np.uint64(panels[panel, 1]), np.uint64(panels[panel + 1, 1])):
            source = np.uint32(updates[u, 0])
            width = updates[u, 1]
            begin = updates[u, 2]
            end = updates[u, 3]
            height = plan.start[source + 1] - plan.start[source] - begin
            if values.ndim == 1 and width > 1 and height > 3:
                _subtract_tiles(plan, values, position, tile, source, width, begin, end)
            else:
                _subtract_entries(plan, values, position, source, width, begin, end)
        _finish_panel(plan, values, work, left, right)


@inlined
def _locate_rows(plan: Plan, column: int, position: Index) -> None:
    height = plan.start[column + 1] - plan.start[column]
    for p in range(height):
        position[plan.rows[np.uint64(plan.first_row[column] + p)]] = height - p


@inlined
def _subtract_entries(
    plan: Plan, values: Floats, position: Index, source: int, width: int, begin: int, end: int
) -> None:
    """Subtract `width` finished columns, from `source` on, from later ones.

    Those are the columns that their rows `begin:end` name.
    """
    start = plan.start
    rows = plan.rows
    below = plan.first_row[source]
    # The source is a trapezoid: its column k starts `length - 1 - k` after column k - 1.
    origin = start[source]
    length = start[source + 1] - start[source]
    for c in range(begin, end):
        stop = start[rows[np.uint64(below + c)] + 1]
        blocked = length - (length - c) % 4 if values.ndim == 2 and width > 1 else c
        for i in range(c, blocked, 4):  # In lanes, four rows at a time share each load of row `c`.
            a0 = a1 = a2 = a3 = zero_like(values)
            column = origin
            for k in range(width):
                f = load(values, column + c)
                a0 = a0 + f * load(values, column + i)
                a1 = a1 + f * load(values, column + i + 1)
                a2 = a2 + f * load(values, column + i + 2)
                a3 = a3 + f * load(values, column + i + 3)
                column += length - 1 - k
            for p, product in enumerate((a0, a1, a2, a3)):
                at = stop - position[rows[np.uint64(below + i + p)]]
                store(values, at, load(values, at) - product)
        for i in range(blocked, length):
            at = stop - position[rows[np.uint64(below + i)]]
            column = origin
            entry = load(values, at)
            for k in range(width):
                entry -= load(values, column + i) * load(values, column + c)
                column += length - 1 - k
            store(values, at, entry)


@inlined
def _subtract_tiles(
    plan: Plan,
    values: Floats,
    position: Index,
    tile: Floats,
    source: int,
    width: int,
    begin: int,
    end: int,
) -> None:
    """`_subtract_entries` for one matrix, a dense tile at a time."""
    start = plan.start
    rows = plan.rows
    below = plan.first_row[source]
    where = np.uint64(len(plan.order))
    origin = start[source]
    length = start[source + 1] - start[source]
    for i in range(begin, length, TILE):
        count = min(TILE, length - i)
        for p in range(np.uint64(count)):  # The tile's own positions follow those of the rows.
            position[where + p] = position[rows[np.uint64(below + i) + p]]
        top = np.int64(position[where])
        unbroken = count == TILE and top - position[where + np.uint64(TILE - 1)] == TILE - 1
        for c in range(begin, min(end, i + count), PANEL):
            if count > WIDTH and WIDE_REGISTERS:
                _multiply_tile(values, origin, length, width, i, c, tile)
            else:
                for half in range(0, count, WIDTH):
                    _multiply_strip(values, origin, length, width, i + half, c, tile[half:])
            for t in range(min(PANEL, end - c)):
                stop = start[rows[np.uint64(below + c + t)] + 1]
                if unbroken and i >= c + t:
                    for half in (0, WIDTH):
                        at = stop - top + half
                        product = load_strip(tile, t * TILE + half)
                        store_strip(values, at, load_strip(values, at) - product)
                else:
                    for q in range(max(c + t - i, 0), count):
                        at = stop - position[where + np.uint64(q)]
                        store(values, at, load(values, at) - load(tile, t * TILE + q))


@inlined
def _finish_panel(plan: Plan, values: Floats, work: Floats, left: int, right: int) -> None:
    """Factor the columns `left:right`, from which all earlier ones have been subtracted."""
    start = plan.start
    size = len(plan.order)
    for j in range(np.uint64(left), np.uint64(right)):
        head = start[j]
        stop = start[np.uint32(j) + 1]
        for k in range(np.uint64(left), j):
            beside = start[np.uint32(k) + 1] - stop
            multiplier = load(values, head + beside)
            for at in range(head, stop):
                store(values, at, load(values, at) - multiplier * load(values, at + beside))
        pivot = load(values, head)
        store(work, size, smaller(load(work, size), pivot / load(work, j)))
        inverse = 1.0 / root(pivot)
        store(values, head, inverse)
        for at in range(head + 1, stop):
            store(values, at, load(values, at) * inverse)


@inlined
def _multiply_tile(
    values: Floats, column: int, length: int, width: int, i: int, c: int, tile: Floats
) -> None:
    """Rows `i` onwards of a supernode times its rows `c` onwards, held in registers throughout."""
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = load_strip(_ZEROS, 0)
    for k in range(width):
        upper = load_strip(values, column + i)
        lower = load_strip(values, column + i + WIDTH)
        f0 = load(values, column + c)
        f1 = load(values, column + c + 1)
        f2 = load(values, column + c + 2)
        f3 = load(values, column + c + 3)
        a0 = a0 + upper * f0
        a1 = a1 + upper * f1
        a2 = a2 + upper * f2
        a3 = a3 + upper * f3
        b0 = b0 + lower * f0
        b1 = b1 + lower * f1
        b2 = b2 + lower * f2
        b3 = b3 + lower * f3
        column += length - 1 - k
    for slot, strip in enumerate((a0, b0, a1, b1, a2, b2, a3, b3)):
        store_strip(tile, slot * WIDTH, strip)


@inlined
def _multiply_strip(
    values: Floats, column: int, length: int, width: int, i: int, c: int, tile: Floats
) -> None:
    """The first half of `_multiply_tile`, which is all that narrower registers can hold."""
    a0 = a1 = a2 = a3 = load_strip(_ZEROS, 0)
    for k in range(width):
        rows = load_strip(values, column + i)
        a0 = a0 + rows * load(values, column + c)
        a1 = a1 + rows * load(values, column + c + 1)
        a2 = a2 + rows * load(values, column + c + 2)
        a3 = a3 + rows * load(values, column + c + 3)
        column += length - 1 - k
    for slot, strip in enumerate((a0, a1, a2, a3)):
        store_strip(tile, slot * TILE, strip)


@inlined
def _paired(start: Ints, first_row: Ints, j: int) -> bool:
    """Whether columns `j` and `j + 1` are in one supernode."""
    left = np.uint64(j)
    right = np.uint64(j + 1)
    return first_row[right] == first_row[left] + 1 and start[right] - start[left] > 1


@kernel
def forward(plan: Plan, values: Floats, x: Floats, count: int) -> None:
    """Forward substitution through the first `count` columns, in place.

    It also changes the later rows of `x`.
    """
    start = plan.start
    first_row = plan.first_row
    rows = plan.rows
    j = 0
    while j < count:
        head = start[np.uint64(j)]
        stop = start[np.uint64(j + 1)]
        offset = first_row[np.uint64(j)] - head
        first = load(x, j) * load(values, head)
        store(x, j, first)
        if j + 1 < count and _paired(start, first_row, j):
            # Two columns in one pass over their rows.
            second = (load(x, j + 1) - load(values, head + 1) * first) * load(values, stop)
            gap = stop - head - 1
            store(x, j + 1, second)
            for at in range(head + 2, stop):
                row = rows[np.uint64(at + offset)]
                entry = load(x, row) - load(values, at) * first
                store(x, row, entry - load(values, at + gap) * second)
            j += 2
        else:
            for at in range(head + 1, stop):
                row = rows[np.uint64(at + offset)]
                store(x, row, load(x, row) - load(values, at) * first)
            j += 1


@kernel
def backward(plan: Plan, values: Floats, x: Floats, count: int) -> None:
    """Back substitution through the first `count` columns, in place.

    The later rows of `x` are taken as solved.
    """
    start = plan.start
    first_row = plan.first_row
    rows = plan.rows
    j = count - 1
    while j >= 0:
        head = start[np.uint64(j)]
        stop = start[np.uint64(j + 1)]
        offset = first_row[np.uint64(j)] - head
        second = load(x, j)
        # From the bottom up, so that the sums need not wait for the row that was solved last.
        if j > 0 and _paired(start, first_row, j - 1):
            first = load(x, j - 1)
            gap = stop - head
            for at in range(stop - 1, head, -1):
                solved = load(x, rows[np.uint64(at + offset)])
                first -= load(values, at - gap) * solved
                second -= load(values, at) * solved
            second *= load(values, head)
            store(x, j, second)
            first -= load(values, head - gap) * second
            store(x, j - 1, first * load(values, head - gap - 1))
            j -= 2
        else:
            for at in range(stop - 1, head, -1):
                second -= load(values, at) * load(x, rows[np.uint64(at + offset)])
            store(x, j, second * load(values, head))
            j -= 1


@kernel
def add_rank_one(plan: Plan, values: Floats, x: Floats) -> None:
    """Turn the factor of `A` into that of `A + outer(x, x)`, by Givens rotations.

    The sum must fit the pattern. `x` is overwritten.
    """
    start = plan.start
    first_row = plan.first_row
    rows = plan.rows
    for j in range(len(plan.order)):
        if any_positive(magnitude(load(x, j))):
            head = start[j]
            offset = first_row[j] - start[j]
            tangent = load(x, j) * load(values, head)
            cosine = 1.0 / root(1.0 + tangent * tangent)
            store(values, head, load(values, head) * cosine)
            for at in range(head + 1, start[j + 1]):
                row = rows[np.uint64(at + offset)]
                entry = load(values, at)
                store(values, at, cosine * (entry + tangent * load(x, row)))
                store(x, row, cosine * (load(x, row) - tangent * entry))


@kernel
def factor_entries(plan: Plan, places: Ints, entries: Floats, values: Floats) -> float:
    """Scatter one matrix into the zeroed `values` and factor it. Returns `Factor.weakest`."""
    for slot in range(len(places)):
        store(values, places[slot], load(entries, slot))
    work = np.empty(len(plan.order) + 1)
    factorize(plan, values, work)
    return work[-1]


@kernel
def solve_columns(
    plan: Plan, values: Floats, rhs: Floats, held: Floats, work: Floats, x: Floats
) -> None:
    """Solve for each column into `x`, as many at a time as `work` has lanes.

    The last unknowns are fixed at `held`. An empty `rhs` stands for zero.
    """
    size = len(plan.order)
    batch = held.shape[1]
    lead = size - len(held)
    width = work.size // len(work)
    flat = work.reshape(work.size)
    for first in range(0, batch, width):
        count = min(width, batch - first)
        flat[:] = 0.0
        if len(rhs):
            for j in range(lead):
                for lane in range(np.uint32(count)):
                    flat[np.uint64(j * width + lane)] = rhs[plan.order[j], np.uint64(first + lane)]
            forward(plan, values, work, lead)
        for j in range(lead, size):
            for lane in range(count):
                flat[j * width + lane] = held[j - lead, first + lane]
        backward(plan, values, work, lead)
        for j in range(size):
            for lane in range(np.uint32(count)):
                x[plan.order[j], np.uint64(first + lane)] = flat[np.uint64(j * width + lane)]
