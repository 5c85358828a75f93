"""Kirchhoff's law by derived kernels and the sparse LU, for one sample or eight."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from physnet.kernels.bundle import Bundle, method
from physnet.kernels.jit import inlined
from physnet.kernels.lanes import (
    Floats,
    aligned_zeros,
    as_index,
    by_lane,
    choose,
    clear,
    copy,
    larger,
    largest,
    load,
    magnitude,
    padded,
    put,
    store,
    take,
    zero_like,
)
from physnet.solvers.linear import lu
from physnet.solvers.nonlinear.assembly import Assembly, run
from physnet.solvers.nonlinear.workshop import rows_of
from physnet.solvers.steady.equations import LEAK, Equations, Ledger, System, Task
from physnet.tracing.recorder import Trace


class Rows(Bundle):
    """A sparse matrix, as the row, the column and the value of each entry."""

    def __init__(self, matrix: sp.spmatrix) -> None:
        entries = matrix.tocsc().tocoo()  # By columns, so that neighbours seldom wait to add to one row.
        self.row = as_index(entries.row)
        self.column = as_index(entries.col)
        self.value = entries.data.astype(float)
        self.seal()


@inlined
def add_product(matrix: Rows, vector: Floats, target: Floats) -> None:
    row, column, value = matrix.row, matrix.column, matrix.value
    for t in range(len(row)):
        store(target, row[t], load(target, row[t]) + value[t] * load(vector, column[t]))


class Blueprint:
    """What all of some equations' compiled systems share. Their matrices take an assembly's values as they lie."""

    def __init__(self, equations: Equations) -> None:
        assert equations.plan is not None
        self.equations, self.columns = equations, lu.Columns(equations.plan)
        counts = [len(term.nodes) for term in equations.terms]
        firsts = np.cumsum([0, *(3 * padded(count) for count in counts)])
        length = len(self.columns.row)
        where = [np.concatenate([f + i * padded(n) + np.arange(n) for f, n in zip(firsts, counts)]) for i in range(3)]

        def spread(columns: np.ndarray, width: int) -> sp.csr_matrix:
            return sp.csr_matrix((np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), width))

        self.voltages = Rows(equations.voltages)
        self.outflow = Rows(equations.drops.T @ spread(where[0], firsts[-1]))
        self.feeds = Rows(-equations.feeds)
        placed = spread(np.r_[equations.places, length + equations.places], 2 * length).T
        self.slopes = Rows(placed @ equations.slopes @ spread(np.r_[where[1], where[2]], firsts[-1]))


class CompiledSystem(Bundle, System):
    """The arrays `z`, `start`, `end` and `loads` are a `Task`, which a caller may also write directly."""

    def __init__(
        self, blueprint: Blueprint, traces: Sequence[Trace], weights: Mapping[str, Floats], lanes: tuple[int, ...]
    ) -> None:
        equations, self.columns = blueprint.equations, blueprint.columns
        self.ledger = Ledger(math.prod(lanes))
        self.voltages, self.outflow = blueprint.voltages, blueprint.outflow
        self.feeds, self.slopes = blueprint.feeds, blueprint.slopes
        self.size, self.lead, self.weights = equations.size, equations.size - equations.tail, weights
        self.z, self.start, self.end = aligned_zeros(3, equations.coordinates, *lanes)
        self.previous, self.imbalance, self.step = aligned_zeros(3, self.size, *lanes)
        self.v = aligned_zeros(equations.voltages.shape[0], *lanes)
        self.loads = aligned_zeros(equations.tail, *lanes)
        self.matrix = aligned_zeros(2 * len(self.columns.row), *lanes)
        self.position = np.zeros(self.size, np.uint32)
        self.lower, self.upper = np.split(self.matrix, 2)
        own = [[weights[name] for name in term.parameters] for term in equations.terms]
        pairs = [term.nodes.numpy() for term in equations.terms]
        self.currents = Assembly(traces, pairs, own, [[(0,), (0, 0), (0, 1)]] * len(pairs), lanes)
        self.seal()

    def refresh(self, traces: Sequence[Trace], lane: int | None = None) -> None:
        self.currents.refresh(traces, lane)

    def load(self, task: Task) -> None:
        for values, array in zip((task.z, task.z, task.end, task.loads), (self.z, self.start, self.end, self.loads)):
            by_lane(array)[:] = values.numpy().T

    def unload(self) -> Tensor:
        return rows_of(self.z)

    def linear_response(self, rhs: Tensor, transposed: bool) -> Tensor:
        by_lane(self.step)[:] = rhs.numpy().T
        self.solve_in_place(transposed)
        return rows_of(self.step)

    @method
    def solve_in_place(self, transposed: bool) -> None:
        """Turn `step` from a right-hand side into the solution."""
        if transposed:
            lu.solve_transposed(self.columns, self.lower, self.upper, self.step)
        else:
            lu.solve(self.columns, self.lower, self.upper, self.step, self.size)

    @method
    def aim(self, moving: int) -> None:
        z = self.z
        chosen = take(self.ledger.chosen, self.z)
        left = 1.0 - take(self.ledger.share, self.z)
        for j in range(moving):
            store(z, j, choose(chosen, 0.0, load(z, j)))
        for j in range(moving, len(z)):
            store(self.start, j, choose(chosen, 0.0, load(self.start, j)))
            store(z, j, load(self.end, j) - left * (load(self.end, j) - load(self.start, j)))

    @method
    def move(self, moving: int) -> None:
        z, stride = self.z, take(self.ledger.stride, self.z)
        for j in range(moving):
            here = load(z, j)
            store(z, j, choose(stride, here - load(self.step, j), choose(0.0 - stride, load(self.previous, j), here)))
            store(self.previous, j, here)

    @method
    def find_voltages(self) -> None:
        clear(self.v)
        add_product(self.voltages, self.z, self.v)

    @method
    def evaluate(self, moving: int) -> None:
        ledger, imbalance, share = self.ledger, self.imbalance, take(self.ledger.share, self.z)
        self.find_voltages()
        run(self.currents, self.v)
        clear(imbalance)
        add_product(self.outflow, self.currents.values, imbalance)
        add_product(self.feeds, self.z[self.size :], imbalance)
        for t in range(moving - self.lead):
            store(imbalance, self.lead + t, load(imbalance, self.lead + t) - share * load(self.loads, t))
        total = surprise = size = zero_like(imbalance)
        damping = take(ledger.damping, imbalance)
        for j in range(moving):
            total += magnitude(load(imbalance, j))
            surprise += magnitude(load(imbalance, j) - damping * load(self.step, j))
        for i in range(len(self.v)):
            size = larger(size, magnitude(load(self.v, i)))
        put(ledger.imbalance, imbalance, total)
        put(ledger.surprise, imbalance, surprise)
        put(ledger.size, imbalance, size)

    @method
    def factor(self, moving: int) -> None:
        lower, start = self.lower, self.columns.start
        conductance = take(self.ledger.recent, self.lower)
        clear(self.matrix)
        add_product(self.slopes, self.currents.values, self.matrix)
        for j in range(self.size):
            conductance = larger(conductance, magnitude(load(lower, start[j])))
        conductance = choose(conductance, conductance, 1.0)
        shift = LEAK * conductance + take(self.ledger.damping, lower)
        for j in range(moving):
            store(lower, start[j], load(lower, start[j]) + shift)
        put(self.ledger.conductance, lower, conductance)
        put(self.ledger.pivot, lower, lu.factorize(self.columns, lower, self.upper, self.position, moving))

    @method
    def steer(self, moving: int) -> None:
        copy(self.imbalance, self.step)
        lu.solve(self.columns, self.lower, self.upper, self.step, moving)
        put(self.ledger.longest, self.step, largest(self.step))
