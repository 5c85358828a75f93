"""Compiled sparse LU without pivoting, by Crout's method, for one matrix or eight.

The pattern is symmetric, and the values need not be. Column `j` of `L`, and row `j` of `U`, are

    U[j, i] = A[j, i] - sum(L[j, k] * U[k, i] for k < j),
    L[i, j] = (A[i, j] - sum(L[i, k] * U[k, j] for k < j)) / U[j, j].

That is stable for a matrix that is diagonally dominant by columns, as a circuit's is. The matrix is
an array `(2, entries)`: its lower triangle, and then its upper one transposed. Both are laid out as
a Cholesky factor would be.
"""

import numpy as np

from physnet.kernels.jit import inlined
from physnet.kernels.jitstruct import JitStruct
from physnet.kernels.lanes import Floats, as_index, load, smaller, store, zero_like
from physnet.solvers.linear.symbolic import Plan


class Columns(JitStruct):
    """The factor's pattern, by columns and by rows.

    Column `j` has the entries `start[j]:start[j + 1]`, in the rows `row`, with the diagonal first.
    Left of the diagonal, row `j` has the entries `left[begin[j]:begin[j + 1]]`, whose columns begin
    at `pivot` and end at `stop`.
    """

    def __init__(self, plan: Plan) -> None:
        column = np.repeat(np.arange(len(plan.order)), np.diff(plan.start))
        depth = np.arange(len(column)) - plan.start[column]
        self.start = as_index(plan.start)
        self.row = plan.rows[plan.first_row[column] + depth]
        below = np.flatnonzero(depth)
        self.left = as_index(below[np.argsort(self.row[below], kind="stable")])
        self.begin = as_index(np.searchsorted(self.row[self.left], np.arange(len(plan.start))))
        self.pivot = self.start[column[self.left]]
        self.stop = self.start[column[self.left] + 1]
        self.compile()


@inlined
def factorize(
    columns: Columns, lower: Floats, upper: Floats, position: Floats, count: int
) -> Floats:
    """Factor the first `count` columns in place, and return the least pivot.

    The diagonal of `lower` keeps the pivots' inverses.
    """
    start = columns.start
    row = columns.row
    least = zero_like(lower) + 1e300
    for j in range(np.uint32(count)):
        head = start[j]
        stop = start[j + 1]
        for at in range(head, stop):
            position[row[at]] = at
        pivot = load(lower, head)
        for t in range(columns.begin[j], columns.begin[j + 1]):
            p = columns.left[t]
            across = load(lower, p)
            down = load(upper, p)
            pivot -= across * down
            for q in range(p + np.uint32(1), columns.stop[t]):
                at = position[row[q]]
                store(lower, at, load(lower, at) - load(lower, q) * down)
                store(upper, at, load(upper, at) - load(upper, q) * across)
        least = smaller(pivot, least) + 0.0 * least  # The product keeps a NaN.
        inverse = 1.0 / pivot
        store(lower, head, inverse)
        for at in range(head + np.uint32(1), stop):
            store(lower, at, load(lower, at) * inverse)
    return least


@inlined
def solve(columns: Columns, lower: Floats, upper: Floats, x: Floats, count: int) -> None:
    """Solve the leading block of `count` unknowns in place. The rest of `x` becomes zero."""
    start = columns.start
    row = columns.row
    for j in range(np.uint32(count)):
        known = load(x, j)
        for at in range(start[j] + np.uint32(1), start[j + 1]):
            store(x, row[at], load(x, row[at]) - load(lower, at) * known)
    for j in range(count, len(x)):
        store(x, j, 0.0)
    for j in range(count - 1, -1, -1):
        total = load(x, j)
        head = start[np.uint64(j)]
        for at in range(start[np.uint64(j + 1)] - 1, head, -1):
            total -= load(upper, at) * load(x, row[np.uint64(at)])
        store(x, j, total * load(lower, head))


@inlined
def solve_transposed(columns: Columns, lower: Floats, upper: Floats, x: Floats) -> None:
    start = columns.start
    row = columns.row
    for j in range(len(start) - 1):
        known = load(x, j) * load(lower, start[j])
        store(x, j, known)
        for at in range(start[j] + 1, start[j + 1]):
            store(x, row[at], load(x, row[at]) - load(upper, at) * known)
    for j in range(len(start) - 2, -1, -1):
        for at in range(start[j] + 1, start[j + 1]):
            store(x, j, load(x, j) - load(lower, at) * load(x, row[at]))
