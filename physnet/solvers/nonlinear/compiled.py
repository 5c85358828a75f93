"""A landscape of derived kernels and the sparse factorisation, for one sample or eight."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from physnet.kernels.bundle import Bundle, method
from physnet.kernels.jit import inlined
from physnet.kernels.lanes import (
    Floats,
    Ints,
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
from physnet.solvers.linear.cholesky import add_rank_one, backward, factorize, forward
from physnet.solvers.linear.sparse import SparseSolver
from physnet.solvers.nonlinear.assembly import Assembly, Route, add_along, run, trace_terms
from physnet.solvers.nonlinear.constraints import Gram, Jacobian, along, pull
from physnet.solvers.nonlinear.kinks import Kinks, may_have_kinks
from physnet.solvers.nonlinear.landscape import (
    BUCKLING_ITERATIONS,
    DIAGONAL_ROUNDING,
    FLAT,
    MAX_PROJECTIONS,
    PROJECTED,
    STIFF,
    Landscape,
    Ledger,
    Minima,
    Task,
)
from physnet.solvers.nonlinear.layout import Layout
from physnet.solvers.nonlinear.newton import REACH
from physnet.solvers.nonlinear.workshop import rows_of
from physnet.tracing.recorder import Trace

SUSPECT = 1e-6  # If `FLAT` bears less than this share of a load on all targets at once, none of them is floppy.


def triangle_places(width: int) -> Ints:
    """Where each entry of a group's Hessian is kept: in its lower triangle, row by row."""
    rows, columns = np.indices((width, width))
    high, low = np.maximum(rows, columns), np.minimum(rows, columns)
    return high * (high + 1) // 2 + low


@inlined
def _spring(ledger: Ledger, like: Floats) -> Floats:
    """The stiffness that holds a constraint. Beside a kink, it lies between the two scales."""
    stiffness = take(ledger.stiffness, like)
    return STIFF * stiffness * root(take(ledger.peak, like) / stiffness)


@inlined
def _weighted_square(weights: Floats, vector: Floats) -> Floats:
    total = zero_like(vector)
    for i in range(len(weights)):
        total += load(weights, i) * load(vector, i) * load(vector, i)
    return total


class Blueprint:
    """What all of a layout's compiled landscapes share."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.jacobian = layout, Jacobian(layout)
        widths = [index.shape[1] for index in layout.unknowns]
        self.gradients = [[(0,), *((0, i) for i in range(k))] for k in widths]
        self.hessians = [[(0, i, j) for i in range(k) for j in range(i + 1)] for k in widths]
        self.forces = Route(
            layout.unknowns[:-1], [1 + np.arange(k) for k in widths], [k + 1 for k in widths], layout.size
        )
        starts = np.cumsum([0, *((k + 1) * padded(len(index)) for k, index in zip(widths, layout.unknowns))])
        self.energies = np.array([(start, start + len(index)) for start, index in zip(starts, layout.unknowns[:-1])])

        columns = [triangle_places(k).ravel() for k in widths]
        counts = list(map(len, self.hessians))
        slots = [each.reshape(len(each), -1) for each in layout.slots]
        self.curvatures = Route(slots[:-1], columns[:-1], counts[:-1], layout.entries)
        self.restraints = Route(slots[-1:], columns[-1:], counts[-1:], layout.entries)
        self.gauge_trace = trace_terms(layout.gauges.function, layout.unknowns[-1], layout.dim, 0)
        self.restraint_trace = trace_terms(layout.restraint, layout.unknowns[-1], layout.dim, 2)


class CompiledLandscape(Bundle, Landscape):
    """The arrays `u`, `start`, `end`, `held` and `force` are a `Task`, which a caller may also write directly.

    It keeps two factors, so that a nudged state does not cost the free one its own. `bank[0]` says which is in use.
    """

    def __init__(
        self, blueprint: Blueprint, traces: Sequence[Trace], weights: Mapping[str, Floats], lanes: tuple[int, ...]
    ) -> None:
        layout, solver = blueprint.layout, blueprint.layout.solver
        gauges = len(blueprint.layout.unknowns[-1])
        assert isinstance(solver, SparseSolver)
        self.ledger = Ledger(math.prod(lanes))
        self.jacobian, self.sources = blueprint.jacobian, layout.sources
        self.plan, self.places = solver.plan, solver.places
        self.diagonal = solver.places[layout.diagonal]
        self.length = layout.length
        self.strain = layout.strain.numpy()
        self.disturbance = layout.disturbance
        self.forces, self.energies = blueprint.forces, blueprint.energies
        self.curvatures, self.restraints = blueprint.curvatures, blueprint.restraints

        vectors = aligned_zeros(8, layout.size + 1, *lanes)
        self.u, self.gradient, self.trial, self.trial_gradient, self.step, self.rhs, self.solution, self.work = vectors
        values = aligned_zeros(9, padded(gauges), *lanes)[:, :gauges]
        self.start, self.end, self.force, self.goal, self.loads, self.reactions = values[:6]
        self.multipliers, self.trial_multipliers, self.springs = values[6:]
        self.held, self.bank = np.zeros(gauges), np.zeros(1, np.int64)
        self.matrix = aligned_zeros(layout.entries, *lanes)
        self.shift = aligned_zeros(layout.size, *lanes)  # What is added to the diagonal, apart from damping.
        self.lower = aligned_zeros(2, solver.length, *lanes)

        self.weights = weights
        own = [[weights[name] for name in each.parameters] for each in layout.terms]
        terms, ends = layout.unknowns[:-1], layout.unknowns[-1:]
        self.first = Assembly(traces, terms, own, blueprint.gradients[:-1], lanes)
        self.second = Assembly(traces, terms, own, blueprint.hessians[:-1], lanes)
        self.kinked = may_have_kinks(layout.terms, traces)
        self.first_kinks = Kinks(self.first, terms, self.trial, layout.length, self.kinked)
        self.second_kinks = Kinks(self.second, terms, self.u, layout.length, self.kinked)
        self.smooth_share = self.second_kinks.smooth_share
        self.gauges = Assembly([blueprint.gauge_trace], ends, [[]], blueprint.gradients[-1:], lanes)
        loaded = [[self.multipliers, self.springs]]
        self.gauges_second = Assembly([blueprint.restraint_trace], ends, loaded, blueprint.hessians[-1:], lanes)
        self.table = aligned_zeros(*self.gauges.values.shape)  # The current state's readings and slopes.
        self.gram = Gram(self.jacobian, self.gauges.values, self.held, self.loads)
        self.seal()

    def refresh(self, traces: Sequence[Trace], lane: int | None = None) -> None:
        self.first.refresh(traces, lane)
        self.second.refresh(traces, lane)

    def load(self, task: Task) -> None:
        self.held[:] = task.held.numpy()
        for values, array in zip((*task[:3], task.force), (self.u[:-1], self.start, self.end, self.force)):
            by_lane(array)[:] = 0.0 if values is None else values.numpy().T

    def unload(self) -> Minima:
        readings = self.table[: len(self.held)]
        reactions = np.where(self.held > 0, self.reactions.T, self.loads.T).T
        return Minima(*map(rows_of, (self.u[:-1], readings, self.multipliers, self.step[:-1], reactions)))

    @method
    def begin(self) -> None:
        ramp = zero_like(self.u)
        for g in range(len(self.held)):
            ramp = larger(ramp, magnitude(load(self.end, g) - load(self.start, g)) * self.strain[g] * self.held[g])
        put(self.ledger.ramp, self.u, ramp)

    @method
    def rest(self) -> None:
        chosen = take(self.ledger.chosen, self.u)
        for i in range(len(self.u)):
            store(self.u, i, choose(chosen, 0.0, load(self.u, i)))

    @method
    def aim(self) -> None:
        left = 1.0 - take(self.ledger.share, self.u)
        for g in range(len(self.held)):
            store(self.goal, g, load(self.end, g) - left * (load(self.end, g) - load(self.start, g)))

    @method
    def attempt(self) -> None:
        u, stride = self.u, take(self.ledger.stride, self.u)
        for i in range(len(u) - 1):
            store(self.trial, i, choose(magnitude(stride), load(u, i) - stride * load(self.step, i), load(u, i)))
        self._project()
        self._evaluate()

    @method
    def correct(self) -> None:
        across, trial = self.solution, self.trial
        copy(self.trial_gradient, self.rhs)
        self._solve()
        overlap = dot(across, self.gradient) / take(self.ledger.promised, trial)
        for i in range(len(trial) - 1):  # The spare unknown must stay zero, even where a lane has NaN.
            store(across, i, load(across, i) - overlap * load(self.step, i))
        allowed = choose(REACH * self.length - largest(across), take(self.ledger.chosen, trial), 0.0)
        for i in range(len(trial) - 1):
            store(trial, i, load(trial, i) - choose(allowed, load(across, i), 0.0))
        self._project()
        self._evaluate()

    @method
    def accept(self) -> None:
        chosen = take(self.ledger.chosen, self.u)
        states = (self.trial, self.u), (self.trial_gradient, self.gradient)
        for new, old in (*states, (self.gauges.values, self.table), (self.trial_multipliers, self.multipliers)):
            for i in range(len(old)):
                store(old, i, choose(chosen, load(new, i), load(old, i)))

    @method
    def _project(self) -> None:
        trial, table, loads = self.trial, self.gauges.values, self.loads
        size = largest(trial)
        scale = larger(size, self.length)
        for g in range(len(self.held)):
            scale = larger(scale, magnitude(load(self.goal, g)) * self.held[g])
        for projection in range(MAX_PROJECTIONS):
            run(self.gauges, trial)
            self.gram.factor()
            for g in range(len(self.held)):
                store(loads, g, (load(self.goal, g) - load(table, g)) * self.held[g])
            worst = largest(loads)
            unmet = choose(worst - PROJECTED * scale, worst, 0.0 * worst)
            put(self.ledger.miss, trial, unmet)
            going = choose(1e3 * scale - unmet, unmet, 0.0) if projection else worst
            if not any_positive(going):
                break
            self.gram.solve()
            for g in range(len(self.held)):  # A lane that is done stays as it would be alone.
                store(loads, g, choose(going, load(loads, g), 0.0))
            pull(self.jacobian, table, loads, trial)
        for i in self.jacobian.unknown:
            size = larger(size, magnitude(load(trial, i)))
        put(self.ledger.trial_size, trial, size)

    @method
    def _evaluate(self) -> None:
        gradient, multipliers, table = self.trial_gradient, self.trial_multipliers, self.gauges.values
        self.first_kinks.run_filled()
        clear(gradient)
        add_along(self.forces, self.first.values, gradient)
        energy = zero_like(gradient)
        for term in range(len(self.energies)):
            for i in range(self.energies[term, 0], self.energies[term, 1]):
                energy += load(self.first.values, i)
        for g in range(len(self.held)):
            store(multipliers, g, load(self.goal, g) * (1.0 - self.held[g]))
            energy += load(multipliers, g) * load(table, g)
        pull(self.jacobian, table, multipliers, gradient)
        for _ in range(2):  # The second pass removes the ridge's bias.
            along(self.jacobian, table, gradient, self.loads)
            self.gram.solve()
            for g in range(len(self.held)):
                store(self.loads, g, 0.0 - load(self.loads, g))
                store(multipliers, g, load(multipliers, g) + load(self.loads, g))
            pull(self.jacobian, table, self.loads, gradient)
        residual, miss = largest(gradient), take(self.ledger.miss, gradient)
        put(self.ledger.trial_energy, gradient, choose(miss, math.nan, energy + 0.0 * (energy + residual + miss)))
        put(self.ledger.trial_residual, gradient, residual)
        if self.kinked:
            put(self.ledger.trial_slope, gradient, dot(self.step, gradient))

    @method
    def curve(self) -> None:
        self.second_kinks.run_median()
        clear(self.matrix)
        add_along(self.curvatures, self.second.values, self.matrix)
        peak = largest(self.matrix)
        peak = choose(peak, peak, peak + 1.0)
        put(self.ledger.peak, self.u, peak)
        put(self.ledger.stiffness, self.u, peak * take(self.smooth_share, self.u))
        for g in range(len(self.held)):
            store(self.springs, g, _spring(self.ledger, self.u) * self.held[g])
        run(self.gauges_second, self.u)
        add_along(self.restraints, self.gauges_second.values, self.matrix)

    @method
    def factor(self) -> None:
        lower = self.lower[self.bank[0]]
        clear(lower)
        for slot in range(len(self.places)):
            store(lower, self.places[slot], load(self.matrix, slot))
        stiffness, damping = take(self.ledger.stiffness, lower), take(self.ledger.damping, lower)
        rounding = choose(take(self.ledger.peak, lower) - stiffness, DIAGONAL_ROUNDING, 0.0)
        for i, at in enumerate(self.diagonal):
            store(self.shift, i, FLAT * stiffness + rounding * magnitude(load(lower, at)))
            store(lower, at, load(lower, at) + (load(self.shift, i) + damping))
        factorize(self.plan, lower, self.work)
        put(self.ledger.definite, lower, load(self.work, len(self.plan.order)))

    @method
    def borrow_factor(self) -> None:
        """Fill the second bank from the first, with a spring on each target that is now held. It is a fine guess."""
        lower = self.lower[1]
        copy(self.lower[0], lower)
        for g in range(self.sources, len(self.held)):
            if self.held[g]:
                clear(self.loads)
                store(self.loads, g, root(_spring(self.ledger, lower)))
                self._pull_alone()
                gather(self.rhs, self.plan.order, self.work)
                add_rank_one(self.plan, lower, self.work)

    @method
    def _pull_alone(self) -> None:
        """Make the pull of `loads` the right-hand side."""
        clear(self.rhs)
        pull(self.jacobian, self.table, self.loads, self.rhs)

    @method
    def _solve(self) -> None:
        order, lower = self.plan.order, self.lower[self.bank[0]]
        gather(self.rhs, order, self.work)
        forward(self.plan, lower, self.work, len(order))
        backward(self.plan, lower, self.work, len(order))
        for j in range(len(order)):
            store(self.solution, order[j], load(self.work, j))

    @method
    def steer(self) -> None:
        copy(self.gradient, self.rhs)
        self._solve()
        copy(self.solution, self.step)
        put(self.ledger.longest, self.u, largest(self.step))
        put(self.ledger.promised, self.u, dot(self.step, self.gradient))

    @method
    def buckle(self) -> None:
        copy(self.disturbance, self.rhs)
        for _ in range(BUCKLING_ITERATIONS):
            self._solve()
            size = largest(self.solution)
            for i in range(len(self.rhs) - 1):
                store(self.rhs, i, load(self.solution, i) / size)
        copy(self.rhs, self.step)

    @method
    def test_targets(self) -> None:
        floppy = zero_like(self.u)
        clear(self.loads)
        for g in range(self.sources, len(self.held)):
            store(self.loads, g, 1.5 + math.sin(g * g))  # Uneven, so that no two cancel.
        self._pull_alone()
        self._solve()
        if any_positive(_weighted_square(self.shift, self.solution) - SUSPECT * dot(self.rhs, self.solution)):
            for g in range(len(self.held) - 1, self.sources - 1, -1):
                clear(self.loads)
                store(self.loads, g, 1.0)
                self._pull_alone()
                self._solve()
                excess = _weighted_square(self.shift, self.solution) - 0.5 * dot(self.rhs, self.solution)
                floppy = choose(excess, g - self.sources + 1.0, floppy)
        put(self.ledger.floppy, self.u, floppy)

    @method
    def refine_response(self, first: bool) -> None:
        move, force, spring = self.step, self.trial_gradient, _spring(self.ledger, self.u)
        if first:
            clear(move)
            clear(self.reactions)
            clear(force)
            pull(self.jacobian, self.table, self.force, force)
        copy(self.reactions, self.loads)
        self._pull_alone()
        for i in range(len(self.shift)):
            store(self.rhs, i, load(force, i) - load(self.rhs, i) + load(self.shift, i) * load(move, i))
        self._solve()
        change = zero_like(move)
        for i in range(len(move)):
            change += load(force, i) * (load(self.solution, i) - load(move, i))
        copy(self.solution, move)
        along(self.jacobian, self.table, move, self.loads)
        for g in range(len(self.held)):
            store(self.reactions, g, load(self.reactions, g) + spring * load(self.loads, g) * self.held[g])
        put(self.ledger.work, move, magnitude(dot(force, move)) + dot(force, force) / spring)
        put(self.ledger.change, move, magnitude(change))
