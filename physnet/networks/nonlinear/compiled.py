"""A nonlinear network inside the compiled loop. `state.py` does the same in torch."""

import numpy as np
from torch import Tensor

from physnet.kernels.jitstruct import method
from physnet.kernels.lanes import (
    Ints,
    aligned_zeros,
    any_positive,
    choose,
    copy,
    load,
    put,
    store,
    take,
    zero_like,
)
from physnet.loop.protocol import (
    CLAMP,
    DROP,
    FREE,
    PUSH,
    RESPOND,
    SLOPE,
    SLOPE_CHANGE,
    Buffers,
    least_weight,
    recall,
    remember,
)
from physnet.networks.iterative.compiled import (
    CompiledTermsState,
    ReadingKernels,
    TermsSpec,
    measure,
    physical_spans,
    read,
)
from physnet.networks.nonlinear.model import EnergyModel
from physnet.solvers.batch.assembly import Assembly, run, trace_terms
from physnet.solvers.batch.driver import Variant, unchanged
from physnet.solvers.batch.terms import Terms
from physnet.solvers.nonlinear.certificate import StabilityCertificate
from physnet.solvers.nonlinear.newton import MAX_ITERATIONS
from physnet.solvers.nonlinear.outcomes import SETTLED
from physnet.tracing.recorder import Trace

# In steps of the chord method.
FEWEST_STEPS = 2  # What a free state takes at best.
FACTOR_COST = 7


def _drop(term: Terms, unknowns: Ints) -> Variant:
    return Variant(term.drop or term.function, unknowns, len(term.parameters))


def _moved(term: Terms, unknowns: Ints) -> Variant:
    """The term at `u + t * move`. Its unknowns are those of both, and `t` is its last parameter."""

    def moved(local: Tensor, *parameters: Tensor) -> Tensor:
        u, move = local.chunk(2, 1)
        *own, t = parameters
        return term.function(u + t[:, None, None] * move, *own)

    return Variant(moved, np.c_[unknowns, unknowns], len(term.parameters) + 1)


VARIANTS = {SLOPE: unchanged, DROP: _drop, SLOPE_CHANGE: _moved}


class CompiledNonlinearState(CompiledTermsState):
    """Index `g` runs over the terminals: the sources, and then the ports."""

    def __init__(
        self, model: EnergyModel, traces: list[Trace], buffers: Buffers, lasting: bool
    ) -> None:
        lanes = buffers.lanes
        self.buffers = buffers
        self.lasting = lasting
        self.braced = model.braced
        self.physical = physical_spans(model, buffers)
        self.zero = model.terminals.zero.numpy()
        self.unit = model.terminals.unit.numpy()
        self.free = model.terminals.free.numpy()
        self.clamped = model.terminals.clamped.numpy()

        self.weights, weights = buffers.copy_of_weights()
        self.newton, self.problem = model.solver.compiled(traces, weights, lanes)
        # A kernel sees only the methods of those two, so their arrays are fields too.
        self.warm = self.newton.warm
        self.outcome = self.newton.outcome
        self.effort = self.newton.effort
        self.u = self.problem.u
        self.step = self.problem.step
        self.table = self.problem.table
        self.which_factor = self.problem.which_factor
        self.start = self.problem.start
        self.end = self.problem.end
        self.force = self.problem.force
        self.held = self.problem.held
        self.reactions = self.problem.reactions
        self.moves = self.problem.loads  # In a linear response, those of the terminals.

        # The free state.
        self.free_u = aligned_zeros(len(self.u), *lanes)
        self.free_goal = aligned_zeros(len(self.zero), *lanes)
        self.free_readings = aligned_zeros(len(self.zero), *lanes)

        self.certificate = StabilityCertificate(self.problem, model.layout)
        # A linear response needs the factor of its very state. A box would be softened once for
        # every term.
        self.renews = lasting and RESPOND not in buffers.ways and model.overreach is None
        self.last_rows = np.full(len(buffers.rows), -1)
        self.wasted_steps = np.zeros(1, np.int64)  # Since the last factorisation.
        self.has_clamped_factor = np.zeros(1, bool)
        self.may_be_floppy = np.zeros(1, bool)

        length = model.layout.length
        self.readings = ReadingKernels(buffers, model, weights, len(self.u), VARIANTS, length)
        self.boxed = model.overreach is not None
        self.overreach = self.problem.terminals  # Unused without a box, but it must have a type.
        if model.overreach is not None:
            unknowns = model.layout.unknowns_of(model.overreach)
            traced = trace_terms(model.overreach.function, unknowns, model.layout.dim, 0)
            self.overreach = Assembly([traced], [unknowns], [[]], [[(0,)]], lanes)
        self.compile()

    def refresh(self, spec: TermsSpec, lane: int | None) -> None:
        self.problem.refresh(spec.traces, lane)
        self.readings.refresh(spec.model, lane)

    @method
    def prepare(self) -> None:
        buffers = self.buffers
        copy(buffers.weights, self.weights)
        least = least_weight(buffers, self.physical)
        put(buffers.failed, self.weights, choose(0.0 - least, 1.0, 0.0))
        self.may_be_floppy[0] = not self.braced or any_positive(choose(least, 0.0, 1.0))

    @method
    def settle(self) -> None:
        buffers = self.buffers
        sources = len(buffers.inputs)
        for g in range(len(self.zero)):
            goal = zero_like(self.u)
            if g < sources:
                goal = self.zero[g] + self.unit[g] * load(buffers.inputs, g)
            store(self.free_goal, g, goal)
            store(self.start, g, self.zero[g] * self.free[g])
            store(self.end, g, goal)
            self.held[g] = self.free[g]
        self.which_factor[0] = 0
        if buffers.mismatched:
            copy(buffers.weights, self.weights)

        self._minimise_free()
        self._measure(FREE)
        remember(buffers, self.u)
        copy(self.u, self.free_u)
        for g in range(len(self.zero)):
            reading = load(self.table, g)
            store(self.free_readings, g, reading)
            if g >= sources:
                store(buffers.outputs, g - sources, (reading - self.zero[g]) / self.unit[g])

    @method
    def _minimise_free(self) -> None:
        """Keep the old factor while it is certified, until its extra steps pay for a new one."""
        steps = self.newton.begin(self._recall())
        self.wasted_steps[0] += max(0, steps - FEWEST_STEPS)
        if self.wasted_steps[0] < FACTOR_COST and self.certificate.certifies():
            return
        self.newton.finish()
        if self.may_be_floppy[0]:
            self.newton.require_firm_targets()
        self.wasted_steps[0] = 0
        self.has_clamped_factor[0] = False
        if self.renews:
            self.certificate.renew()

    @method
    def _recall(self) -> bool:
        """Load the warm starts. True says that the last factor was made for these same samples."""
        rows = self.buffers.rows
        recall(self.buffers, self.u, self.warm)
        same = self.lasting > 0
        for m in range(len(rows)):
            same = same and self.warm[m] and self.last_rows[m] == rows[m]
            self.last_rows[m] = rows[m]
        return same

    @method
    def react(self) -> None:
        buffers = self.buffers
        sources = len(buffers.inputs)
        for g in range(len(self.zero)):
            direction = load(buffers.direction, g - sources) if g >= sources else zero_like(self.u)
            store(self.force, g, direction / self.unit[g])
        self.newton.respond()
        self._count_failures()
        for g in range(sources):
            supplied = 0.0 - load(self.reactions, g) if self.free[g] else load(self.moves, g)
            store(buffers.reactions, g, supplied * self.unit[g])

    @method
    def nudge(self, number: int) -> None:
        buffers = self.buffers
        way = buffers.ways[number]
        sources = len(buffers.inputs)
        size = take(buffers.nudge_sizes[number], self.u)
        for g in range(len(self.zero)):
            direction = load(buffers.direction, g - sources) if g >= sources else zero_like(self.u)
            nudge = size * direction
            self.held[g] = self.clamped[g] if way == CLAMP else self.free[g]
            newly_held = self.held[g] - self.free[g]
            store(self.start, g, load(self.free_goal, g) + load(self.free_readings, g) * newly_held)
            store(self.force, g, nudge / self.unit[g])
            change = nudge * self.unit[g] if way == CLAMP else 0.0 - load(self.force, g)
            store(self.end, g, load(self.start, g) + change)

        if way == RESPOND:  # Only the exact gradient asks for this, and for no other state.
            self.newton.respond()
        else:
            self._minimise_nudged(way)
        self._measure(number)

    @method
    def _minimise_nudged(self, way: int) -> None:
        copy(self.free_u, self.u)
        if self.buffers.mismatched:
            copy(self.buffers.nudged_weights, self.weights)
        self.warm[:] = False
        if way == PUSH or not self.has_clamped_factor[0]:
            self.problem.derive_nudged_factor()
        self.which_factor[0] = 1
        self.has_clamped_factor[0] = way == CLAMP
        balanced = self.newton.begin(True) < MAX_ITERATIONS
        if not (balanced and self.certificate.certifies()):
            self.newton.finish()

    @method
    def _count_failures(self) -> None:
        for m in range(len(self.outcome)):
            self.buffers.failed[m] += self.outcome[m] != SETTLED

    @method
    def _measure(self, nudge: int) -> None:
        self._count_failures()
        if self.boxed:
            run(self.overreach, self.u)
            failed = take(self.buffers.failed, self.u)
            for i in range(len(self.overreach.values)):
                failed = choose(load(self.overreach.values, i), 1.0, failed)
            put(self.buffers.failed, self.u, failed)
        copy(self.u, self.readings.state)
        copy(self.step, self.readings.state[len(self.u) :])
        measure(self.readings, nudge)

    @method
    def read(self, reading: int) -> None:
        read(self.readings, self.buffers, reading)
