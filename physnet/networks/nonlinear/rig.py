"""A nonlinear network inside a kernel."""

from typing import Any

import numpy as np
from torch import Tensor

from physnet.kernels.bundle import method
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
from physnet.networks.meter import Meter, measure, read
from physnet.networks.nonlinear.model import Model
from physnet.networks.rig import (
    CLAMP,
    DROP,
    PUSH,
    RESPOND,
    SLOPE_CHANGE,
    Bench,
    Recipe,
    Rig,
    lowest,
    recall,
    remember,
)
from physnet.solvers.nonlinear.assembly import Assembly, run, trace_terms
from physnet.solvers.nonlinear.layout import Terms
from physnet.solvers.nonlinear.margin import Margin
from physnet.solvers.nonlinear.newton import MAX_ITERATIONS, SETTLED
from physnet.solvers.nonlinear.workshop import Variant
from physnet.tracing.recorder import Trace

BRISK, FACTORING = 2, 7  # The Newton steps that a free state takes at best, and those that a factorisation costs.


def _as_it_is(term: Terms, unknowns: Ints) -> Variant:
    return term.function, unknowns, len(term.parameters)


def _with_drop(term: Terms, unknowns: Ints) -> Variant:
    return term.drop or term.function, unknowns, len(term.parameters)


def _with_move(term: Terms, unknowns: Ints) -> Variant:
    """The term at `u + t * move`, whose unknowns are those of both. `t`, the last parameter, is zero."""

    def moved(local: Tensor, *parameters: Tensor) -> Tensor:
        u, move = local.chunk(2, 1)
        return term.function(u + parameters[-1][:, None, None] * move, *parameters[:-1])

    return moved, np.c_[unknowns, unknowns], len(term.parameters) + 1


class NonlinearRecipe(Recipe):
    def __init__(self, model: Model, traces: list[Trace], warm_start: bool, physical: bool) -> None:
        self.model, self.traces, self.physical = model, traces, physical
        self.key = model.key, warm_start, physical, *(traced.program for traced in traces)
        self.readout = model.gauges.readout
        self.warm_size = model.layout.size * bool(warm_start)
        self.batch_in_lanes = self.ensemble_in_lanes = model.relaxer.lanes_from
        self.threads = model.relaxer.threads

    def build(self, bench: Bench, *, lasting: bool) -> Rig:
        return NonlinearRig(self, bench, lasting)

    def load(self, rig: Any, lane: int | None) -> None:
        rig.land.refresh(self.traces, lane)
        rig.meter.refresh(self.model.relaxer, lane)


class NonlinearRig(Rig):
    def __init__(self, recipe: NonlinearRecipe, bench: Bench, lasting: bool) -> None:
        model, lanes = recipe.model, bench.lanes
        self.bench, self.lasting, self.braced = bench, lasting, model.braced
        self.physical = bench.spans[: len(bench.spans) * recipe.physical]
        self.zero, self.unit, self.free, self.clamped = (
            v.numpy() for v in (model.gauges.zero, model.gauges.unit, model.gauges.free, model.gauges.clamped)
        )
        self.weights, weights = bench.copy_of_weights()
        self.newton, self.land = model.relaxer.compiled(recipe.traces, weights, lanes)
        land = self.land
        # Of those two, a kernel sees only the methods.
        self.u, self.step, self.table, self.bank = land.u, land.step, land.table, land.bank
        self.start, self.end, self.force, self.held = land.start, land.end, land.force, land.held
        self.warm, self.outcome = self.newton.warm, self.newton.outcome
        self.margin = Margin(land, model.layout)
        # A linear response needs the factor of its very state, and a box would be softened once for every term.
        self.keeps_margin = lasting and RESPOND not in bench.nudges and model.overreach is None
        self.at_rest = aligned_zeros(len(land.u), *lanes)
        self.goal, self.readings = aligned_zeros(2, len(self.zero), *lanes)
        self.last_rows, self.wasted = np.full(len(bench.rows), -1), np.zeros(1, np.int64)
        self.test_targets, self.has_clamped_factor = np.zeros((2, 1), bool)
        variants = {DROP: _with_drop, SLOPE_CHANGE: _with_move}
        self.meter = Meter(
            bench, model.relaxer, weights, len(land.u), lambda kind: variants.get(kind, _as_it_is), model.layout.length
        )
        self.boxed, self.overreach = model.overreach is not None, land.gauges  # Any assembly will do, unused.
        if model.overreach is not None:
            unknowns = model.layout.unknowns_of(model.overreach)
            traced = trace_terms(model.overreach.function, unknowns, model.layout.dim, 0)
            self.overreach = Assembly([traced], [unknowns], [[]], [[(0,)]], lanes)
        self.seal()

    @method
    def prepare(self) -> None:
        bench = self.bench
        copy(bench.weights, self.weights)
        least = lowest(bench, self.physical)
        put(bench.failed, self.weights, choose(0.0 - least, 1.0, 0.0))
        self.test_targets[0] = not self.braced or any_positive(choose(least, 0.0, 1.0))

    @method
    def settle(self) -> None:
        bench, sources = self.bench, len(self.bench.inputs)
        for g in range(len(self.zero)):
            value = load(bench.inputs, g) if g < sources else zero_like(self.u)
            store(self.goal, g, (self.zero[g] + self.unit[g] * value) * (g < sources))
            store(self.start, g, self.zero[g] * self.free[g])
            store(self.end, g, load(self.goal, g))
            self.held[g] = self.free[g]
        self.bank[0] = 0
        if bench.mismatched:
            copy(bench.weights, self.weights)
        self._relax_free()
        self._measure(0)
        remember(bench, self.u)
        copy(self.u, self.at_rest)
        for g in range(len(self.zero)):
            store(self.readings, g, load(self.table, g))
            if g >= sources:
                store(bench.outputs, g - sources, (load(self.table, g) - self.zero[g]) / self.unit[g])

    @method
    def _relax_free(self) -> None:
        """Keep the old factor while the margin holds, until the steps that it has wasted would pay for a new one."""
        self.wasted[0] += max(0, self.newton.set_out(self._recall()) - BRISK)
        if self.wasted[0] < FACTORING and self.margin.vouch():
            return
        self.newton.finish()
        if self.test_targets[0]:
            self.newton.require_firm_targets()
        self.wasted[0], self.has_clamped_factor[0] = 0, False
        if self.keeps_margin:
            self.margin.renew()

    @method
    def _recall(self) -> bool:
        """Load the warm starts. True says that the last factor was made for these same samples."""
        rows, same = self.bench.rows, self.lasting > 0
        recall(self.bench, self.u, self.warm)
        for m in range(len(rows)):
            same, self.last_rows[m] = same and self.warm[m] and self.last_rows[m] == rows[m], rows[m]
        return same

    @method
    def nudge(self, state: int) -> None:
        bench, kind, sources = self.bench, self.bench.nudges[state], len(self.bench.inputs)
        for g in range(len(self.zero)):
            direction = load(bench.direction, g - sources) if g >= sources else zero_like(self.u)
            nudge = take(bench.sizes[state], self.u) * direction
            self.held[g] = self.clamped[g] if kind == CLAMP else self.free[g]
            store(self.start, g, load(self.goal, g) + load(self.readings, g) * (self.held[g] - self.free[g]))
            store(self.force, g, nudge / self.unit[g])
            change = nudge * self.unit[g] if kind == CLAMP else 0.0 - load(self.force, g)
            store(self.end, g, load(self.start, g) + change)
        if kind == RESPOND:  # Only the exact gradient asks for this, and for no other state.
            self.newton.respond()
        else:
            copy(self.at_rest, self.u)
            if bench.mismatched:
                copy(bench.twin, self.weights)
            self.warm[:] = False
            if kind == PUSH or not self.has_clamped_factor[0]:
                self.land.borrow_factor()
            self.bank[0], self.has_clamped_factor[0] = 1, kind == CLAMP
            if not (self.newton.set_out(True) < MAX_ITERATIONS and self.margin.vouch()):
                self.newton.finish()
        self._measure(state + 1)

    @method
    def _measure(self, row: int) -> None:
        for m in range(len(self.outcome)):
            self.bench.failed[m] += self.outcome[m] != SETTLED
        if self.boxed:
            run(self.overreach, self.u)
            failed = take(self.bench.failed, self.u)
            for i in range(len(self.overreach.values)):
                failed = choose(load(self.overreach.values, i), 1.0, failed)
            put(self.bench.failed, self.u, failed)
        copy(self.u, self.meter.state)
        copy(self.step, self.meter.state[len(self.u) :])
        measure(self.meter, row)

    @method
    def read(self, reading: int) -> None:
        read(self.meter, self.bench, reading)
