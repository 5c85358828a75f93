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
    any_positive,
    as_index,
    by_lane,
    choose,
    clear,
    copy,
    dot,
    larger,
    largest,
    load,
    magnitude,
    padded,
    put,
    smaller,
    store,
    take,
    zero_like,
)
from physnet.solvers.linear import lu
from physnet.solvers.nonlinear.assembly import Assembly
from physnet.solvers.nonlinear.kinks import Kinks, may_have_kinks, uneven
from physnet.solvers.nonlinear.workshop import rows_of
from physnet.solvers.steady.equations import (
    BALANCED,
    CURRENT_ROUNDING,
    FLOATING,
    LEAST_LEAK,
    MAX_UNBIASINGS,
    POWER_ITERATIONS,
    SYMMETRIC,
    UNBIASED,
    UNRESOLVED,
    VOLTAGE_ROUNDING,
    Equations,
    Ledger,
    System,
    Task,
)
from physnet.tracing.recorder import Trace


class Rows(Bundle):
    """A sparse matrix, as the row, the column and the value of each entry."""

    def __init__(self, matrix: sp.sparray) -> None:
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


@inlined
def _beyond(current: Floats, rounding: Floats) -> Floats:
    """How far a current's size exceeds its rounding. It is NaN if the current is, and only then."""
    size = magnitude(current)
    return size - smaller(size, rounding)


class Blueprint:
    """What all of some equations' compiled systems share. Their matrices take an assembly's values as they lie."""

    def __init__(self, equations: Equations) -> None:
        assert equations.plan is not None
        self.equations, self.columns = equations, lu.Columns(equations.plan)
        counts = [len(term.nodes) for term in equations.terms]
        firsts = np.cumsum([0, *(3 * padded(count) for count in counts)])
        length = len(self.columns.row)
        where = [np.concatenate([f + i * padded(n) + np.arange(n) for f, n in zip(firsts, counts)]) for i in range(3)]

        def spread(columns: np.ndarray, width: int) -> sp.csr_array:
            return sp.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), width))

        self.by_first, self.by_second = as_index(where[1]), as_index(where[2])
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
        equations = blueprint.equations
        self.ledger = Ledger(math.prod(lanes))
        self.weights = weights
        self.size = equations.size
        self.lead = equations.size - equations.tail
        self.passive = equations.passive
        self.leak_shares = equations.leak_shares
        self.probe = 2 + uneven(self.size)

        self.columns = blueprint.columns
        self.voltages = blueprint.voltages
        self.outflow = blueprint.outflow
        self.feeds = blueprint.feeds
        self.slopes = blueprint.slopes
        self.by_first = blueprint.by_first
        self.by_second = blueprint.by_second

        self.z, self.start, self.end = aligned_zeros(3, equations.coordinates, *lanes)
        self.origin, self.imbalance, self.step = aligned_zeros(3, self.size, *lanes)
        self.flow, self.leak, self.rounding = aligned_zeros(3, self.size, *lanes)
        self.marks, self.force = aligned_zeros(2, self.size, *lanes)
        self.v = aligned_zeros(equations.voltages.shape[0], *lanes)
        self.loads = aligned_zeros(equations.tail, *lanes)
        self.matrix = aligned_zeros(2 * len(self.columns.row), *lanes)
        self.lower, self.upper = np.split(self.matrix, 2)
        self.position = np.zeros(self.size, np.uint32)

        own = [[weights[name] for name in term.parameters] for term in equations.terms]
        pairs = [term.nodes.numpy() for term in equations.terms]
        self.currents = Assembly(traces, pairs, own, [[(0,), (0, 0), (0, 1)]] * len(pairs), lanes)
        self.kinked = may_have_kinks(equations.terms, traces)
        self.kinks = Kinks(self.currents, pairs, self.v, 0.0, self.kinked)
        self.seal()

    def refresh(self, traces: Sequence[Trace], lane: int | None = None) -> None:
        self.currents.refresh(traces, lane)

    def load(self, task: Task) -> None:
        for values, array in zip((task.z, task.z, task.end, task.loads), (self.z, self.start, self.end, self.loads)):
            by_lane(array)[:] = values.numpy().T

    def unload(self) -> tuple[Tensor, Tensor]:
        return rows_of(self.z), rows_of(self.marks)

    def adjoint(self, force: Tensor) -> Tensor:
        by_lane(self.force)[:] = force.numpy().T
        self.solve_adjoint()
        return rows_of(self.step)

    @method
    def solve_adjoint(self) -> None:
        """`adjoint`, from `force` into `step`."""
        response, last = self.step, self.origin
        clear(response)
        for _ in range(MAX_UNBIASINGS):
            copy(response, last)
            for j in range(self.size):
                store(response, j, load(self.force, j) + load(self.leak, j) * load(last, j))
            lu.solve_transposed(self.columns, self.lower, self.upper, response)
            for j in range(self.size):
                store(last, j, load(last, j) - load(response, j))
            if not any_positive(largest(last) - UNBIASED * largest(response)):
                return

    @method
    def aim(self, moving: int) -> None:
        z = self.z
        chosen = take(self.ledger.chosen, z)
        left = 1.0 - take(self.ledger.share, z)
        for j in range(moving):
            store(z, j, choose(chosen, 0.0, load(z, j)))
        for j in range(moving, len(z)):
            store(self.start, j, choose(chosen, 0.0, load(self.start, j)))
            store(z, j, load(self.end, j) - left * (load(self.end, j) - load(self.start, j)))
        clear(self.marks)

    @method
    def find_voltages(self) -> None:
        clear(self.v)
        add_product(self.voltages, self.z, self.v)

    @method
    def evaluate(self, moving: int) -> None:
        ledger, imbalance = self.ledger, self.imbalance
        self.find_voltages()
        self.kinks.run_filled()
        clear(imbalance)
        add_product(self.outflow, self.currents.values, imbalance)
        add_product(self.feeds, self.z[self.size :], imbalance)
        share = take(ledger.share, imbalance)
        for t in range(moving - self.lead):
            store(imbalance, self.lead + t, load(imbalance, self.lead + t) - share * load(self.loads, t))

        total = surprise = size = zero_like(imbalance)
        damping = take(ledger.damping, imbalance)
        for j in range(moving):
            total += _beyond(load(imbalance, j), load(self.rounding, j))
            surprise += _beyond(load(imbalance, j) - damping * load(self.step, j), load(self.rounding, j))
        for i in range(len(self.v)):
            size = larger(size, magnitude(load(self.v, i)))
        put(ledger.imbalance, imbalance, total)
        put(ledger.surprise, imbalance, surprise)
        put(ledger.size, imbalance, size)
        if self.kinked:
            put(ledger.end_slope, imbalance, dot(self.step, imbalance))

    @method
    def factor(self, moving: int) -> None:
        if self.kinked:
            self.kinks.run_median()
        self._assemble(moving)
        if self.passive:
            put(self.ledger.stable, self.z, 1.0)
            self._factorize(moving)
        else:
            self._factor_and_judge(moving)

    @method
    def _assemble(self, moving: int) -> None:
        """The Jacobian, and each unknown's scales."""
        lower, start, flow = self.lower, self.columns.start, self.flow
        values, outflow = self.currents.values, self.outflow
        clear(self.matrix)
        add_product(self.slopes, values, self.matrix)
        for j in range(self.size):
            store(flow, j, magnitude(load(self.imbalance, j)))
        for t in range(len(outflow.row)):
            store(flow, outflow.row[t], load(flow, outflow.row[t]) + magnitude(load(values, outflow.column[t])))

        size = take(self.ledger.size, lower)
        inverse_size = 1.0 / choose(size, size, 1.0)
        for j in range(self.size):
            slope = magnitude(load(lower, start[j]))
            store(self.rounding, j, VOLTAGE_ROUNDING * slope * size + CURRENT_ROUNDING * load(flow, j))
            store(self.leak, j, slope + load(flow, j) * inverse_size)
        conductance = largest(self.leak[:moving])
        conductance = choose(conductance, conductance, conductance + 1.0)  # NaN stays, and spoils the step.
        put(self.ledger.conductance, lower, conductance)

        damping = take(self.ledger.damping, lower)
        for j in range(moving):
            store(self.leak, j, self.leak_shares[j] * load(self.leak, j) + LEAST_LEAK * conductance)
            store(lower, start[j], load(lower, start[j]) + load(self.leak, j) + damping)

    @method
    def _factorize(self, moving: int) -> None:
        put(self.ledger.pivot, self.z, lu.factorize(self.columns, self.lower, self.upper, self.position, moving))

    @method
    def _factor_and_judge(self, moving: int) -> None:
        """Factor, and decide stability where that needs no eigenvalues.

        If every current rises with its drop, `J` is an M-matrix, and stable. Any `J` is stable if its symmetric
        part is positive definite (Lyapunov). That is also necessary only if `J` is symmetric.
        """
        values = self.currents.values
        falling = unsymmetric = zero_like(values)
        for e in range(len(self.by_first)):
            first, second = load(values, self.by_first[e]), load(values, self.by_second[e])
            falling = choose(larger(0.0 - first, second), 1.0, falling)
            unsymmetric = choose(magnitude(first + second) - SYMMETRIC * magnitude(first), 1.0, unsymmetric)
        falling = choose(take(self.ledger.conductance, values), falling, 0.0)
        put(self.ledger.convex, values, choose(falling + unsymmetric, 0.0, 1.0 * self.kinked))

        if any_positive(falling * unsymmetric):
            self._symmetrise()
            self._factorize(moving)
            least = take(self.ledger.pivot, values)
            self._assemble(moving)
            self._factorize(moving)
        else:
            self._factorize(moving)
            least = take(self.ledger.pivot, values)
        verdict = choose(least, 1.0, choose(unsymmetric, math.nan, 0.0))
        put(self.ledger.stable, values, choose(falling, verdict, 1.0))

    @method
    def _symmetrise(self) -> None:
        start = self.columns.start
        for j in range(self.size):
            for at in range(start[j] + 1, start[j + 1]):
                mean = 0.5 * (load(self.lower, at) + load(self.upper, at))
                store(self.lower, at, mean)
                store(self.upper, at, mean)

    @method
    def _solve(self, moving: int) -> None:
        lu.solve(self.columns, self.lower, self.upper, self.step, moving)

    @method
    def steer(self, moving: int) -> None:
        total = excess = zero_like(self.z)
        for j in range(moving):
            current, flow, rounding = load(self.imbalance, j), load(self.flow, j), load(self.rounding, j)
            total += _beyond(current, rounding)
            excess = larger(excess, magnitude(current) / (rounding + BALANCED * flow + 1e-300))
            # Rounding alone must not move a node whose currents have all saturated.
            store(self.step, j, choose(CURRENT_ROUNDING * flow - magnitude(current), 0.0, current))
            store(self.origin, j, load(self.z, j))
        self._solve(moving)
        put(self.ledger.longest, self.z, largest(self.step))
        put(self.ledger.last_imbalance, self.z, total)
        put(self.ledger.excess, self.z, excess)
        if self.kinked:
            put(self.ledger.promised, self.z, dot(self.step, self.imbalance))

    @method
    def move(self, moving: int) -> None:
        stride = take(self.ledger.stride, self.z)
        for j in range(moving):
            origin = load(self.origin, j)
            store(self.z, j, choose(stride, origin - stride * load(self.step, j), origin))

    @method
    def mark_floating(self, offset: float) -> None:
        z, step, marks = self.z, self.step, self.marks
        size = take(self.ledger.size, z)
        for j in range(self.size):
            store(self.origin, j, load(z, j))
            store(z, j, load(z, j) + offset * size * self.probe[j])
        self.evaluate(self.size)
        self.factor(self.size)
        copy(self.origin, z)

        for j in range(self.size):
            store(step, j, 1.0)
        for _ in range(POWER_ITERATIONS):
            for j in range(self.size):
                store(step, j, load(step, j) * load(self.leak, j))
            self._solve(self.size)
            if not any_positive(largest(step) - FLOATING):
                break
        for j in range(self.size):
            store(marks, j, larger(load(marks, j), magnitude(load(step, j))))
            store(step, j, CURRENT_ROUNDING * load(self.flow, j) / choose(size, size, 1.0))
        self._solve(self.size)
        for j in range(self.size):
            store(marks, j, larger(load(marks, j), FLOATING / UNRESOLVED * magnitude(load(step, j))))
        put(self.ledger.floating, z, largest(marks[self.lead :]))
