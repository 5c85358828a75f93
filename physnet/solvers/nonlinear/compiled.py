"""An `EnergyProblem` in kernels, with a sparse Cholesky factor, for one sample or eight.

`problem.py` says what each public method does.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from physnet.kernels.jit import inlined
from physnet.kernels.jitstruct import JitStruct, method
from physnet.kernels.lanes import (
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
    gather,
    larger,
    largest,
    load,
    magnitude,
    padded,
    put,
    root,
    store,
    take,
    zero_like,
)
from physnet.solvers.batch.assembly import Assembly, run, scatter_add
from physnet.solvers.batch.driver import rows_of
from physnet.solvers.batch.kinks import Kinks, may_have_kinks
from physnet.solvers.linear.cholesky import add_rank_one, backward, factorize, forward
from physnet.solvers.linear.sparse import SparseSolver
from physnet.solvers.nonlinear.constraints import Gram, add_forces, multiply
from physnet.solvers.nonlinear.maps import EnergyMaps
from physnet.solvers.nonlinear.problem import (
    DIAGONAL_ROUNDING,
    DIVERGED,
    FLOPPY_SHARE,
    INVERSE_ITERATIONS,
    MAX_PROJECTIONS,
    MAX_STEP,
    PENALTY,
    PROJECTED,
    REGULARISATION,
    EnergyProblem,
    Loading,
    Minima,
    NewtonIteration,
)
from physnet.tracing.recorder import Trace

# If the regularisation bears less than this share of a load on all targets, none of them is floppy.
SUSPECT_SHARE = 1e-6


class CompiledProblem(JitStruct, EnergyProblem):
    """The arrays `u`, `start`, `end`, `held` and `force` are a `Loading`, which a caller may write.

    It keeps two factors, so that a nudged state does not cost the free one its own.
    """

    def __init__(
        self,
        maps: EnergyMaps,
        traces: Sequence[Trace],
        weights: Mapping[str, Floats],
        lanes: tuple[int, ...],
    ) -> None:
        layout = maps.layout
        solver = layout.solver
        assert isinstance(solver, SparseSolver)
        self.iteration = NewtonIteration(math.prod(lanes))
        self.weights = weights
        self.sources = layout.sources
        self.length = layout.length
        self.strain = layout.strain.numpy()
        self.disturbance = layout.disturbance

        self.jacobian = maps.jacobian
        self.energy_spans = maps.energy_spans
        self.to_gradient = maps.to_gradient
        self.to_hessian = maps.to_hessian
        self.constraints_to_hessian = maps.constraints_to_hessian

        self.plan = solver.plan
        self.places = solver.places
        self.diagonal = solver.places[layout.diagonal]
        self.matrix = aligned_zeros(layout.entries, *lanes)
        self.shift = aligned_zeros(layout.size, *lanes)  # On the diagonal, apart from damping.
        self.factors = aligned_zeros(2, solver.length, *lanes)
        self.which_factor = np.zeros(1, np.int64)

        self._make_vectors(layout.size + 1, len(layout.unknowns[-1]), lanes)
        self._make_kernels(maps, traces, lanes)
        self.compile()

    def _make_vectors(self, unknowns: int, terminals: int, lanes: tuple[int, ...]) -> None:
        def on_terminals() -> Floats:
            return aligned_zeros(padded(terminals), *lanes)[:terminals]

        self.u = aligned_zeros(unknowns, *lanes)
        self.gradient = aligned_zeros(unknowns, *lanes)
        self.trial = aligned_zeros(unknowns, *lanes)
        self.trial_gradient = aligned_zeros(unknowns, *lanes)
        self.step = aligned_zeros(unknowns, *lanes)
        self.rhs = aligned_zeros(unknowns, *lanes)  # `_solve` turns it into `solution`.
        self.solution = aligned_zeros(unknowns, *lanes)
        self.work = aligned_zeros(unknowns, *lanes)

        self.held = np.zeros(terminals)
        self.start = on_terminals()
        self.end = on_terminals()
        self.goal = on_terminals()  # At the present load factor.
        self.force = on_terminals()
        self.reactions = on_terminals()
        self.multipliers = on_terminals()
        self.trial_multipliers = on_terminals()
        self.penalties = on_terminals()
        self.loads = on_terminals()  # Scratch.

    def _make_kernels(
        self, maps: EnergyMaps, traces: Sequence[Trace], lanes: tuple[int, ...]
    ) -> None:
        layout = maps.layout
        *terms, terminals = layout.unknowns
        parameters = [[self.weights[name] for name in term.parameters] for term in layout.terms]
        self.slopes = Assembly(traces, terms, parameters, maps.gradients[:-1], lanes)
        self.curvatures = Assembly(traces, terms, parameters, maps.hessians[:-1], lanes)

        self.kinked = may_have_kinks(layout.terms, traces)
        self.slope_kinks = Kinks(self.slopes, terms, self.trial, layout.length, self.kinked)
        self.curvature_kinks = Kinks(self.curvatures, terms, self.u, layout.length, self.kinked)
        self.smooth_share = self.curvature_kinks.smooth_share

        self.terminals = Assembly(
            [maps.terminal_trace], [terminals], [[]], maps.gradients[-1:], lanes
        )
        self.constraint_curvatures = Assembly(
            [maps.constraint_trace],
            [terminals],
            [[self.multipliers, self.penalties]],
            maps.hessians[-1:],
            lanes,
        )
        # The terminals' readings and slopes. `terminals.values` has those of the trial.
        self.table = aligned_zeros(*self.terminals.values.shape)
        self.gram = Gram(self.jacobian, self.terminals.values, self.held, self.loads)

    def refresh(self, traces: Sequence[Trace], lane: int | None = None) -> None:
        self.slopes.refresh(traces, lane)
        self.curvatures.refresh(traces, lane)

    def load(self, loading: Loading) -> None:
        self.held[:] = loading.held.numpy()
        by_lane(self.u[:-1])[:] = loading.u.numpy().T
        by_lane(self.start)[:] = loading.start.numpy().T
        by_lane(self.end)[:] = loading.end.numpy().T
        by_lane(self.force)[:] = 0.0 if loading.force is None else loading.force.numpy().T

    def unload(self) -> Minima:
        reactions = np.where(self.held > 0, self.reactions.T, self.loads.T).T
        return Minima(
            u=rows_of(self.u[:-1]),
            readings=rows_of(self.table[: len(self.held)]),
            multipliers=rows_of(self.multipliers),
            move=rows_of(self.step[:-1]),
            reactions=rows_of(reactions),
        )

    @method
    def measure_ramp(self) -> None:
        most = zero_like(self.u)
        for g in range(len(self.held)):
            distance = magnitude(load(self.end, g) - load(self.start, g))
            most = larger(most, distance * self.strain[g] * self.held[g])
        put(self.iteration.ramp_strain, self.u, most)

    @method
    def reset(self) -> None:
        selected = take(self.iteration.selected, self.u)
        for i in range(len(self.u)):
            store(self.u, i, choose(selected, 0.0, load(self.u, i)))

    @method
    def set_load_factor(self) -> None:
        left = 1.0 - take(self.iteration.load_factor, self.u)
        for g in range(len(self.held)):
            end = load(self.end, g)
            store(self.goal, g, end - left * (end - load(self.start, g)))

    # The trial state. Loops stop short of the spare unknown, which must stay zero even beside NaN.

    @method
    def try_step(self) -> None:
        step_size = take(self.iteration.step_size, self.u)
        for i in range(len(self.u) - 1):
            current = load(self.u, i)
            stepped = current - step_size * load(self.step, i)
            store(self.trial, i, choose(magnitude(step_size), stepped, current))
        self._project_trial()
        self._measure_trial()

    @method
    def correct_trial(self) -> None:
        trial = self.trial
        across = self.solution
        copy(self.trial_gradient, self.rhs)
        self._solve()
        overlap = dot(across, self.gradient) / take(self.iteration.predicted_fall, trial)
        for i in range(len(trial) - 1):
            store(across, i, load(across, i) - overlap * load(self.step, i))

        selected = take(self.iteration.selected, trial)
        allowed = choose(MAX_STEP * self.length - largest(across), selected, 0.0)
        for i in range(len(trial) - 1):
            store(trial, i, load(trial, i) - choose(allowed, load(across, i), 0.0))
        self._project_trial()
        self._measure_trial()

    @method
    def accept_trial(self) -> None:
        selected = take(self.iteration.selected, self.u)
        _copy_where(selected, self.trial, self.u)
        _copy_where(selected, self.trial_gradient, self.gradient)
        _copy_where(selected, self.terminals.values, self.table)
        _copy_where(selected, self.trial_multipliers, self.multipliers)

    @method
    def _project_trial(self) -> None:
        """Gauss-Newton steps of least length, until the held terminals read their goals."""
        trial = self.trial
        table = self.terminals.values
        loads = self.loads
        size = largest(trial)
        scale = larger(size, self.length)
        for g in range(len(self.held)):
            scale = larger(scale, magnitude(load(self.goal, g)) * self.held[g])

        for projection in range(MAX_PROJECTIONS):
            run(self.terminals, trial)
            self.gram.factor()
            for g in range(len(self.held)):
                store(loads, g, (load(self.goal, g) - load(table, g)) * self.held[g])
            worst = largest(loads)
            violation = choose(worst - PROJECTED * scale, worst, 0.0 * worst)  # NaN stays.
            put(self.iteration.violation, trial, violation)
            going = choose(DIVERGED * scale - violation, violation, 0.0) if projection else worst
            if not any_positive(going):
                break
            self.gram.solve()
            for g in range(len(self.held)):  # A lane that is done stays as it would be alone.
                store(loads, g, choose(going, load(loads, g), 0.0))
            add_forces(self.jacobian, table, loads, trial)

        for i in self.jacobian.unknown:
            size = larger(size, magnitude(load(trial, i)))
        put(self.iteration.trial_size, trial, size)

    @method
    def _measure_trial(self) -> None:
        """Its energy, its least-squares multipliers, and the gradient that those leave."""
        gradient = self.trial_gradient
        multipliers = self.trial_multipliers
        table = self.terminals.values
        self.slope_kinks.run_filled()
        clear(gradient)
        scatter_add(self.to_gradient, self.slopes.values, gradient)

        energy = zero_like(gradient)
        for term in range(len(self.energy_spans)):
            for i in range(self.energy_spans[term, 0], self.energy_spans[term, 1]):
                energy += load(self.slopes.values, i)
        for g in range(len(self.held)):
            store(multipliers, g, load(self.goal, g) * (1.0 - self.held[g]))
            energy += load(multipliers, g) * load(table, g)
        add_forces(self.jacobian, table, multipliers, gradient)

        for _ in range(2):  # The second pass removes the ridge's bias.
            multiply(self.jacobian, table, gradient, self.loads)
            self.gram.solve()
            for g in range(len(self.held)):
                store(self.loads, g, 0.0 - load(self.loads, g))
                add(multipliers, g, load(self.loads, g))
            add_forces(self.jacobian, table, self.loads, gradient)

        residual = largest(gradient)
        violation = take(self.iteration.violation, gradient)
        energy += 0.0 * (energy + residual + violation)  # NaN, unless all three are finite.
        put(self.iteration.trial_energy, gradient, choose(violation, math.nan, energy))
        put(self.iteration.trial_residual, gradient, residual)
        if self.kinked:
            put(self.iteration.trial_slope, gradient, dot(self.step, gradient))

    # The Hessian and its factor.

    @method
    def assemble_hessian(self) -> None:
        self.curvature_kinks.run_median()
        clear(self.matrix)
        scatter_add(self.to_hessian, self.curvatures.values, self.matrix)
        peak = largest(self.matrix)
        peak = choose(peak, peak, peak + 1.0)  # Zero becomes 1, and NaN stays.
        put(self.iteration.peak, self.u, peak)
        put(self.iteration.stiffness, self.u, peak * take(self.smooth_share, self.u))

        for g in range(len(self.held)):
            store(self.penalties, g, _penalty(self.iteration, self.u) * self.held[g])
        run(self.constraint_curvatures, self.u)
        scatter_add(self.constraints_to_hessian, self.constraint_curvatures.values, self.matrix)

    @method
    def factor(self) -> None:
        lower = self.factors[self.which_factor[0]]
        clear(lower)
        for slot in range(len(self.places)):
            store(lower, self.places[slot], load(self.matrix, slot))

        stiffness = take(self.iteration.stiffness, lower)
        damping = take(self.iteration.damping, lower)
        rounding = choose(take(self.iteration.peak, lower) - stiffness, DIAGONAL_ROUNDING, 0.0)
        for i, at in enumerate(self.diagonal):
            store(self.shift, i, REGULARISATION * stiffness + rounding * magnitude(load(lower, at)))
            add(lower, at, load(self.shift, i) + damping)
        factorize(self.plan, lower, self.work)
        put(self.iteration.definite, lower, load(self.work, len(self.plan.order)))

    @method
    def derive_nudged_factor(self) -> None:
        """Guess the second factor from the first, by a rank-one update for each held target."""
        lower = self.factors[1]
        copy(self.factors[0], lower)
        for g in range(self.sources, len(self.held)):
            if self.held[g]:
                clear(self.loads)
                store(self.loads, g, root(_penalty(self.iteration, lower)))
                self._set_rhs_from_loads()
                gather(self.rhs, self.plan.order, self.work)
                add_rank_one(self.plan, lower, self.work)

    @method
    def _set_rhs_from_loads(self) -> None:
        clear(self.rhs)
        add_forces(self.jacobian, self.table, self.loads, self.rhs)

    @method
    def _solve(self) -> None:
        order = self.plan.order
        lower = self.factors[self.which_factor[0]]
        gather(self.rhs, order, self.work)
        forward(self.plan, lower, self.work, len(order))
        backward(self.plan, lower, self.work, len(order))
        for j in range(len(order)):
            store(self.solution, order[j], load(self.work, j))

    @method
    def solve_step(self) -> None:
        copy(self.gradient, self.rhs)
        self._solve()
        copy(self.solution, self.step)
        put(self.iteration.step_norm, self.u, largest(self.step))
        put(self.iteration.predicted_fall, self.u, dot(self.step, self.gradient))

    @method
    def find_unstable_mode(self) -> None:
        copy(self.disturbance, self.rhs)
        for _ in range(INVERSE_ITERATIONS):
            self._solve()
            size = largest(self.solution)
            for i in range(len(self.rhs) - 1):
                store(self.rhs, i, load(self.solution, i) / size)
        copy(self.rhs, self.step)

    @method
    def find_floppy_target(self) -> None:
        """One solve loads all targets at once. Only if that is suspect is each loaded alone."""
        floppy = zero_like(self.u)
        clear(self.loads)
        for g in range(self.sources, len(self.held)):
            store(self.loads, g, 1.5 + math.sin(g * g))  # Uneven, so that no two cancel.
        self._set_rhs_from_loads()
        self._solve()
        borne = _weighted_square(self.shift, self.solution)
        if any_positive(borne - SUSPECT_SHARE * dot(self.rhs, self.solution)):
            for g in range(len(self.held) - 1, self.sources - 1, -1):
                clear(self.loads)
                store(self.loads, g, 1.0)
                self._set_rhs_from_loads()
                self._solve()
                borne = _weighted_square(self.shift, self.solution)
                excess = borne - FLOPPY_SHARE * dot(self.rhs, self.solution)
                floppy = choose(excess, g - self.sources + 1.0, floppy)
        put(self.iteration.floppy, self.u, floppy)

    @method
    def refine_response(self, first: bool) -> None:
        move = self.step
        force = self.trial_gradient
        penalty = _penalty(self.iteration, self.u)
        if first:
            clear(move)
            clear(self.reactions)
            clear(force)
            add_forces(self.jacobian, self.table, self.force, force)

        copy(self.reactions, self.loads)
        self._set_rhs_from_loads()
        for i in range(len(self.shift)):
            unbalanced = load(force, i) - load(self.rhs, i)
            store(self.rhs, i, unbalanced + load(self.shift, i) * load(move, i))
        self._solve()
        change = zero_like(move)
        for i in range(len(move)):
            change += load(force, i) * (load(self.solution, i) - load(move, i))
        copy(self.solution, move)

        multiply(self.jacobian, self.table, move, self.loads)
        for g in range(len(self.held)):
            add(self.reactions, g, penalty * load(self.loads, g) * self.held[g])
        put(self.iteration.work, move, magnitude(dot(force, move)) + dot(force, force) / penalty)
        put(self.iteration.work_change, move, magnitude(change))


@inlined
def _penalty(iteration: NewtonIteration, like: Floats) -> Lanes:
    """The stiffness that holds a constraint. Beside a kink, it lies between the two scales."""
    stiffness = take(iteration.stiffness, like)
    return PENALTY * stiffness * root(take(iteration.peak, like) / stiffness)


@inlined
def _copy_where(selected: Lanes, source: Floats, target: Floats) -> None:
    for i in range(len(target)):
        store(target, i, choose(selected, load(source, i), load(target, i)))


@inlined
def _weighted_square(weights: Floats, vector: Floats) -> Lanes:
    total = zero_like(vector)
    for i in range(len(weights)):
        total += load(weights, i) * load(vector, i) * load(vector, i)
    return total
