"""A `PhasorSystem` in kernels. A lane is a frequency, and a *group* is as many as fit the lanes.

A complex vector is an array whose first half has the real parts, and whose second the imaginary.
"""

import numpy as np
import scipy.sparse as sp

from physnet.kernels.jit import inlined
from physnet.kernels.jitstruct import JitStruct, method
from physnet.kernels.lanes import (
    TINY,
    Floats,
    Lanes,
    add,
    aligned_zeros,
    any_positive,
    choose,
    clear,
    copy,
    larger,
    load,
    magnitude,
    store,
    zero_like,
)
from physnet.kernels.notice import PHASORS, compiling
from physnet.networks.alternating.system import BALANCED, MAX_SOLVES, RESONANT, PhasorSystem
from physnet.solvers.linear import ldl, lu
from physnet.solvers.linear.symbolic import analyse
from physnet.solvers.steady.maps import CooMatrix, add_product


class PhasorMaps:
    """The system's matrices, with the unknowns in the order of their elimination."""

    def __init__(self, system: PhasorSystem) -> None:
        pattern, entries = system.entries
        with compiling(PHASORS):
            analysis = analyse(pattern)
        assert analysis is not None
        plan, places = analysis
        order = np.r_[plan.order, system.size : system.drops.shape[1]]
        self.system = system
        self.columns = lu.Columns(plan)
        to_factor = sp.eye_array(len(self.columns.row), format="csc")[:, places]
        self.entries = CooMatrix(to_factor @ entries)
        self.scales = CooMatrix(system.scales[plan.order])
        self.drops = Rows(system.drops[:, order])
        self.feeds = CooMatrix(system.feeds[order])
        self.voltmeters = CooMatrix(system.voltmeters[:, order])
        self.ammeters = CooMatrix(system.ammeters[:, order])


class Rows(JitStruct):
    """A sparse matrix, row by row."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.start = matrix.indptr.astype(np.uint32)
        self.column = matrix.indices.astype(np.uint32)
        self.value = matrix.data.astype(float)
        self.compile()


@inlined
def real_part(vector: Floats) -> Floats:
    return vector[: len(vector) // 2]


@inlined
def imaginary_part(vector: Floats) -> Floats:
    return vector[len(vector) // 2 :]


@inlined
def add_complex_product(matrix: CooMatrix, vector: Floats, target: Floats) -> None:
    add_product(matrix, real_part(vector), real_part(target))
    add_product(matrix, imaginary_part(vector), imaginary_part(target))


@inlined
def add_transposed_product(matrix: CooMatrix, vector: Floats, target: Floats) -> None:
    """For real vectors."""
    for t in range(len(matrix.row)):
        add(target, matrix.column[t], matrix.value[t] * load(vector, matrix.row[t]))


class PhasorSolver(JitStruct):
    """Write `y[group]` and call `factor`. Then write `loads` and the held part of `z`, and `solve`.

    Attributes:
        y: For each group, the branches' admittances.
        sizes: Their absolute values.
        drops, imbalance: What `solve` leaves, beside `z`.
    """

    def __init__(self, maps: PhasorMaps, groups: int, lanes: tuple[int, ...]) -> None:
        branches, coordinates = maps.system.drops.shape
        self.size = maps.system.size
        self.columns = maps.columns
        self.entries = maps.entries
        self.scales = maps.scales
        self.matrix = maps.drops
        self.y = aligned_zeros(groups, 2 * branches, *lanes)
        self.sizes = aligned_zeros(groups, branches, *lanes)
        self.factors = aligned_zeros(groups, 2 * len(self.columns.row), *lanes)
        self.inverse_scales = aligned_zeros(groups, self.size, *lanes)
        self.z = aligned_zeros(2 * coordinates, *lanes)
        self.loads = aligned_zeros(2 * coordinates, *lanes)
        self.imbalance = aligned_zeros(2 * coordinates, *lanes)
        self.drops = aligned_zeros(2 * branches, *lanes)
        self.compile()

    @method
    def factor(self, group: int) -> None:
        factor = self.factors[group]
        clear(factor)
        add_complex_product(self.entries, self.y[group], factor)
        work = self.imbalance
        ldl.factorize(
            self.columns,
            real_part(factor),
            imaginary_part(factor),
            real_part(work),
            imaginary_part(work),
        )
        scales = self.inverse_scales[group]
        clear(scales)
        add_product(self.scales, self.sizes[group], scales)
        for j in range(self.size):
            store(scales, j, 1.0 / load(scales, j))

    @method
    def solve(self, group: int, holds_any: bool) -> bool:
        """True if the residual is small, and the response is no resonance."""
        factor = self.factors[group]
        z = self.z
        r = self.imbalance
        half = len(z) // 2
        if holds_any:
            self._find_imbalance(group)
        else:
            copy(self.loads, r)
        on_its_own = _largest(r, self.inverse_scales[group])
        for _ in range(MAX_SOLVES):
            ldl.solve(
                self.columns,
                real_part(factor),
                imaginary_part(factor),
                real_part(r),
                imaginary_part(r),
            )
            response = zero_like(z)
            for j in range(self.size):
                add(z, j, load(r, j))
                add(z, half + j, load(r, half + j))
                response = larger(response, magnitude(load(z, j)) + magnitude(load(z, half + j)))
            self._find_imbalance(group)
            slack = BALANCED * (response + on_its_own) - _largest(r, self.inverse_scales[group])
            # This sum is finite only if every unknown is.
            total = zero_like(z)
            for j in range(self.size):
                total += load(r, j) + load(r, half + j)
            is_sound = choose(
                slack + TINY + 0.0 * total, RESONANT / 2 * on_its_own - response + TINY, 0.0
            )
            if not any_positive(choose(is_sound, 0.0, 1.0)):
                return True
        return False

    @method
    def _find_imbalance(self, group: int) -> None:
        start = self.matrix.start
        column = self.matrix.column
        value = self.matrix.value
        z_real = real_part(self.z)
        z_imag = imaginary_part(self.z)
        r_real = real_part(self.imbalance)
        r_imag = imaginary_part(self.imbalance)
        y = self.y[group]
        branches = np.uint32(len(start) - 1)
        copy(self.loads, self.imbalance)
        for e in range(branches):
            a = b = zero_like(y)
            for t in range(start[e], start[e + np.uint32(1)]):
                a += value[t] * load(z_real, column[t])
                b += value[t] * load(z_imag, column[t])
            store(self.drops, e, a)
            store(self.drops, branches + e, b)
            inflow_real = b * load(y, branches + e) - a * load(y, e)
            inflow_imag = 0.0 - (a * load(y, branches + e) + b * load(y, e))
            for t in range(start[e], start[e + np.uint32(1)]):
                add(r_real, column[t], value[t] * inflow_real)
                add(r_imag, column[t], value[t] * inflow_imag)


@inlined
def _largest(vector: Floats, weights: Floats) -> Lanes:
    """Of a complex vector's leading entries, each times its weight."""
    half = len(vector) // 2
    found = zero_like(vector)
    for j in range(len(weights)):
        size = magnitude(load(vector, j)) + magnitude(load(vector, half + j))
        found = larger(found, size * load(weights, j))
    return found
