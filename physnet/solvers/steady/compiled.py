"""A `KirchhoffSystem` in kernels, with a sparse LU factor, for one sample or eight.

`system.py` says what each public method does.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from torch import Tensor

from physnet.kernels.jit import inlined
from physnet.kernels.jitstruct import JitStruct, method
from physnet.kernels.lanes import (
    TINY,
    Floats,
    Lanes,
    add,
    aligned_zeros,
    any_positive,
    by_lane,
    choose,
    clear,
    copy,
    dot,
    larger,
    largest,
    load,
    magnitude,
    put,
    smaller,
    store,
    take,
    zero_like,
)
from physnet.solvers.batch.assembly import Assembly, run
from physnet.solvers.batch.driver import rows_of
from physnet.solvers.batch.kinks import Kinks, may_have_kinks, uneven
from physnet.solvers.linear import lu
from physnet.solvers.steady.maps import CircuitMaps, add_product, outputs_of
from physnet.solvers.steady.system import (
    BALANCED,
    CURRENT_ROUNDING,
    FLOATING,
    LEAST_LEAK,
    MAX_REFINEMENTS,
    POWER_ITERATIONS,
    REFINED,
    SYMMETRIC,
    UNRESOLVED,
    VOLTAGE_ROUNDING,
    ContinuationIteration,
    Drive,
    KirchhoffSystem,
)
from physnet.tracing.recorder import Trace


class CompiledSystem(JitStruct, KirchhoffSystem):
    """The arrays `z`, `start`, `end` and `loads` are a `Drive`, which a caller may write."""

    def __init__(
        self,
        maps: CircuitMaps,
        traces: Sequence[Trace],
        weights: Mapping[str, Floats],
        lanes: tuple[int, ...],
    ) -> None:
        equations = maps.equations
        self.iteration = ContinuationIteration(math.prod(lanes))
        self.weights = weights
        self.size = equations.size
        self.lead = equations.size - equations.tail  # The number of hidden unknowns.
        self.passive = equations.passive
        self.coupled = float(equations.coupled)
        self.leak_shares = equations.leak_shares
        self.offsets = 2 + uneven(self.size)

        self.columns = maps.columns
        self.voltages = maps.voltages
        self.outflow = maps.outflow
        self.feeds = maps.feeds
        self.slopes = maps.slopes
        self.by_first = maps.by_first
        self.by_second = maps.by_second

        self.z = aligned_zeros(equations.coordinates, *lanes)
        self.start = aligned_zeros(equations.coordinates, *lanes)
        self.end = aligned_zeros(equations.coordinates, *lanes)
        self.origin = aligned_zeros(self.size, *lanes)  # Where the step begins.
        self.step = aligned_zeros(self.size, *lanes)
        self.imbalance = aligned_zeros(self.size, *lanes)
        self.flow = aligned_zeros(self.size, *lanes)  # The sum of the sizes of its currents.
        self.leak = aligned_zeros(self.size, *lanes)
        self.rounding = aligned_zeros(self.size, *lanes)
        self.marks = aligned_zeros(self.size, *lanes)
        self.force = aligned_zeros(self.size, *lanes)
        self.v = aligned_zeros(equations.voltages.shape[0], *lanes)  # The nodes' voltages.
        self.loads = aligned_zeros(equations.tail, *lanes)
        self.matrix = aligned_zeros(2 * len(self.columns.row), *lanes)
        self.lower, self.upper = np.split(self.matrix, 2)
        self.position = np.zeros(self.size, np.uint32)

        own = [[weights[name] for name in term.parameters] for term in equations.terms]
        pairs = [term.nodes.numpy() for term in equations.terms]
        self.currents = Assembly(traces, pairs, own, list(map(outputs_of, equations.terms)), lanes)
        self.kinked = may_have_kinks(equations.terms, traces)
        self.kinks = Kinks(self.currents, pairs, self.v, 0.0, self.kinked)
        self.compile()

    def refresh(self, traces: Sequence[Trace], lane: int | None = None) -> None:
        self.currents.refresh(traces, lane)

    def load(self, drive: Drive) -> None:
        by_lane(self.z)[:] = drive.z.numpy().T
        by_lane(self.start)[:] = drive.z.numpy().T
        by_lane(self.end)[:] = drive.end.numpy().T
        by_lane(self.loads)[:] = drive.loads.numpy().T

    def unload(self) -> tuple[Tensor, Tensor]:
        return rows_of(self.z), rows_of(self.marks)

    def adjoint(self, force: Tensor) -> Tensor:
        by_lane(self.force)[:] = force.numpy().T
        self.solve_adjoint()
        return rows_of(self.step)

    @method
    def solve_adjoint(self) -> None:
        """`adjoint`, from `force` into `step`."""
        response = self.step
        last = self.origin
        clear(response)
        for _ in range(MAX_REFINEMENTS):
            copy(response, last)
            for j in range(self.size):
                store(response, j, load(self.force, j) + load(self.leak, j) * load(last, j))
            lu.solve_transposed(self.columns, self.lower, self.upper, response)
            for j in range(self.size):
                store(last, j, load(last, j) - load(response, j))
            if not any_positive(largest(last) - REFINED * largest(response)):
                return

    @method
    def set_load_factor(self, moving: int) -> None:
        z = self.z
        restart = take(self.iteration.restart, z)
        left = 1.0 - take(self.iteration.load_factor, z)
        for j in range(moving):
            store(z, j, choose(restart, 0.0, load(z, j)))
        for j in range(moving, len(z)):
            store(self.start, j, choose(restart, 0.0, load(self.start, j)))
            end = load(self.end, j)
            store(z, j, end - left * (end - load(self.start, j)))
        clear(self.marks)

    @method
    def find_voltages(self) -> None:
        clear(self.v)
        add_product(self.voltages, self.z, self.v)

    @method
    def evaluate(self, moving: int) -> None:
        iteration = self.iteration
        imbalance = self.imbalance
        self.find_voltages()
        if self.kinked:
            self.kinks.run_filled()
        else:
            run(self.currents, self.v)
        clear(imbalance)
        add_product(self.outflow, self.currents.values, imbalance)
        add_product(self.feeds, self.z[self.size :], imbalance)
        load_factor = take(iteration.load_factor, imbalance)
        for t in range(moving - self.lead):
            j = self.lead + t
            store(imbalance, j, load(imbalance, j) - load_factor * load(self.loads, t))

        total = model_error = size = zero_like(imbalance)
        damping = take(iteration.damping, imbalance)
        for j in range(moving):
            current = load(imbalance, j)
            total += _beyond(current, load(self.rounding, j))
            model_error += _beyond(current - damping * load(self.step, j), load(self.rounding, j))
        for i in range(len(self.v)):
            size = larger(size, magnitude(load(self.v, i)))
        put(iteration.imbalance, imbalance, total)
        put(iteration.model_error, imbalance, model_error)
        put(iteration.size, imbalance, size)
        if self.kinked:
            put(iteration.end_slope, imbalance, dot(self.step, imbalance))

    @method
    def factor(self, moving: int) -> None:
        if self.kinked:
            self.kinks.run_median()
        self._assemble(moving)
        if self.passive:
            put(self.iteration.stable, self.z, 1.0)
            self._factorize(moving)
        else:
            self._factor_and_judge(moving)

    @method
    def _assemble(self, moving: int) -> None:
        """The Jacobian, and each unknown's scales."""
        lower = self.lower
        start = self.columns.start
        flow = self.flow
        values = self.currents.values
        outflow = self.outflow
        clear(self.matrix)
        add_product(self.slopes, values, self.matrix)
        for j in range(self.size):
            store(flow, j, magnitude(load(self.imbalance, j)))
        for t in range(len(outflow.row)):
            add(flow, outflow.row[t], magnitude(outflow.value[t] * load(values, outflow.column[t])))

        size = take(self.iteration.size, lower)
        inverse_size = 1.0 / choose(size, size, 1.0)
        for j in range(self.size):
            slope = magnitude(load(lower, start[j]))
            rounding = VOLTAGE_ROUNDING * slope * size + CURRENT_ROUNDING * load(flow, j)
            store(self.rounding, j, rounding)
            store(self.leak, j, slope + load(flow, j) * inverse_size)
        conductance = largest(self.leak[:moving])
        # Zero becomes 1. NaN stays, and spoils the step.
        conductance = choose(conductance, conductance, conductance + 1.0)
        put(self.iteration.conductance, lower, conductance)

        damping = take(self.iteration.damping, lower)
        for j in range(moving):
            store(self.leak, j, self.leak_shares[j] * load(self.leak, j) + LEAST_LEAK * conductance)
            store(lower, start[j], load(lower, start[j]) + load(self.leak, j) + damping)

    @method
    def _factorize(self, moving: int) -> None:
        pivot = lu.factorize(self.columns, self.lower, self.upper, self.position, moving)
        put(self.iteration.pivot, self.z, pivot)

    @method
    def _factor_and_judge(self, moving: int) -> None:
        """Factor, and decide stability where that needs no eigenvalues.

        If every current rises with its drop alone, `J` is a stable M-matrix. Any `J` is stable
        if its symmetric part is positive definite (Lyapunov). That is also necessary only if `J` is
        symmetric. Amplifiers fail that test, so there is another: `J` is stable if it would be an
        M-matrix with every entry off its diagonal made negative (Ostrowski).
        """
        values = self.currents.values
        falling = unsymmetric = zero_like(values) + self.coupled
        for e in range(len(self.by_first)):
            first = load(values, self.by_first[e])
            second = load(values, self.by_second[e])
            falling = choose(larger(0.0 - first, second), 1.0, falling)
            asymmetry = magnitude(first + second) - SYMMETRIC * magnitude(first)
            unsymmetric = choose(asymmetry, 1.0, unsymmetric)
        falling = choose(take(self.iteration.conductance, values), falling, 0.0)
        put(self.iteration.convex, values, choose(falling + unsymmetric, 0.0, 1.0 * self.kinked))

        if any_positive(falling * unsymmetric):
            self._symmetrise()
            self._factorize(moving)
            least = take(self.iteration.pivot, values)
            if self.coupled and any_positive(choose(least, 0.0, 1.0)):
                self._assemble(moving)
                self._make_comparison_matrix()
                self._factorize(moving)
                least = choose(least, least, take(self.iteration.pivot, values))
            self._assemble(moving)
            self._factorize(moving)
        else:
            self._factorize(moving)
            least = take(self.iteration.pivot, values)
        verdict = choose(least, 1.0, choose(unsymmetric, math.nan, 0.0))
        put(self.iteration.stable, values, choose(falling, verdict, 1.0))

    @method
    def _symmetrise(self) -> None:
        start = self.columns.start
        for j in range(self.size):
            for at in range(start[j] + 1, start[j + 1]):
                mean = 0.5 * (load(self.lower, at) + load(self.upper, at))
                store(self.lower, at, mean)
                store(self.upper, at, mean)

    @method
    def _make_comparison_matrix(self) -> None:
        start = self.columns.start
        for j in range(self.size):
            for at in range(start[j] + 1, start[j + 1]):
                store(self.lower, at, 0.0 - magnitude(load(self.lower, at)))
                store(self.upper, at, 0.0 - magnitude(load(self.upper, at)))

    @method
    def _solve(self, moving: int) -> None:
        lu.solve(self.columns, self.lower, self.upper, self.step, moving)

    @method
    def solve_step(self, moving: int) -> None:
        total = excess = zero_like(self.z)
        for j in range(moving):
            current = load(self.imbalance, j)
            flow = load(self.flow, j)
            rounding = load(self.rounding, j)
            total += _beyond(current, rounding)
            excess = larger(excess, magnitude(current) / (rounding + BALANCED * flow + TINY))
            # Rounding alone must not move a node whose currents have all saturated.
            store(self.step, j, choose(CURRENT_ROUNDING * flow - magnitude(current), 0.0, current))
            store(self.origin, j, load(self.z, j))
        self._solve(moving)
        put(self.iteration.step_norm, self.z, largest(self.step))
        put(self.iteration.last_imbalance, self.z, total)
        put(self.iteration.excess, self.z, excess)
        if self.kinked:
            put(self.iteration.predicted_fall, self.z, dot(self.step, self.imbalance))

    @method
    def move(self, moving: int) -> None:
        step_size = take(self.iteration.step_size, self.z)
        for j in range(moving):
            origin = load(self.origin, j)
            store(self.z, j, choose(step_size, origin - step_size * load(self.step, j), origin))

    @method
    def mark_floating(self, offset: float) -> None:
        z = self.z
        step = self.step
        marks = self.marks
        size = take(self.iteration.size, z)
        for j in range(self.size):
            store(self.origin, j, load(z, j))
            store(z, j, load(z, j) + offset * size * self.offsets[j])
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
            unresolved = FLOATING / UNRESOLVED * magnitude(load(step, j))
            store(marks, j, larger(load(marks, j), unresolved))
        put(self.iteration.floating, z, largest(marks[self.lead :]))


@inlined
def _beyond(current: Lanes, rounding: Lanes) -> Lanes:
    """How far a current's size exceeds its rounding. It is NaN if the current is, and only then."""
    size = magnitude(current)
    return size - smaller(size, rounding)
