"""Compiled sparse `L D L.T` of a complex symmetric matrix, without pivoting, for one or eight.

With `U = L D`, column `j` is

    U[i, j] = A[i, j] - sum(U[i, k] * U[j, k] / U[k, k] for k < j).

The matrix need not be definite, so a pivot may vanish, and the caller must check its residuals.
Real and imaginary parts are separate arrays, laid out as a Cholesky factor would be.
"""

import numpy as np

from physnet.kernels.jit import inlined
from physnet.kernels.lanes import Floats, load, store
from physnet.solvers.linear.lu import Columns


@inlined
def factorize(
    columns: Columns, real: Floats, imag: Floats, work_real: Floats, work_imag: Floats
) -> None:
    """In place. The diagonal keeps the pivots' inverses. The two `work` arrays are scratch."""
    start = columns.start
    row = columns.row
    for j in range(np.uint32(len(start) - 1)):
        head = start[j]
        stop = start[j + 1]
        for at in range(head, stop):
            store(work_real, row[at], load(real, at))
            store(work_imag, row[at], load(imag, at))
        for t in range(columns.begin[j], columns.begin[j + 1]):
            p = columns.left[t]
            pivot = columns.pivot[t]
            a = load(real, p) * load(real, pivot) - load(imag, p) * load(imag, pivot)
            b = load(real, p) * load(imag, pivot) + load(imag, p) * load(real, pivot)
            for q in range(p, columns.stop[t]):
                i = row[q]
                c = load(real, q)
                d = load(imag, q)
                store(work_real, i, load(work_real, i) - (a * c - b * d))
                store(work_imag, i, load(work_imag, i) - (a * d + b * c))
        for at in range(head, stop):
            store(real, at, load(work_real, row[at]))
            store(imag, at, load(work_imag, row[at]))
        inverse_square = 1.0 / (
            load(real, head) * load(real, head) + load(imag, head) * load(imag, head)
        )
        store(real, head, load(real, head) * inverse_square)
        store(imag, head, 0.0 - load(imag, head) * inverse_square)


@inlined
def solve(columns: Columns, real: Floats, imag: Floats, x_real: Floats, x_imag: Floats) -> None:
    """In place."""
    start = columns.start
    row = columns.row
    size = len(start) - 1
    for j in range(np.uint32(size)):
        head = start[j]
        a = load(x_real, j) * load(real, head) - load(x_imag, j) * load(imag, head)
        b = load(x_real, j) * load(imag, head) + load(x_imag, j) * load(real, head)
        for at in range(head + np.uint32(1), start[j + 1]):
            i = row[at]
            store(x_real, i, load(x_real, i) - (a * load(real, at) - b * load(imag, at)))
            store(x_imag, i, load(x_imag, i) - (a * load(imag, at) + b * load(real, at)))
    for j in range(size - 1, -1, -1):
        head = start[np.uint64(j)]
        a = load(x_real, j)
        b = load(x_imag, j)
        for at in range(head + np.uint32(1), start[np.uint64(j + 1)]):
            i = row[at]
            a -= load(real, at) * load(x_real, i) - load(imag, at) * load(x_imag, i)
            b -= load(real, at) * load(x_imag, i) + load(imag, at) * load(x_real, i)
        store(x_real, j, a * load(real, head) - b * load(imag, head))
        store(x_imag, j, a * load(imag, head) + b * load(real, head))
