"""A nonlinear network inside a kernel."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from physnet.kernels.bundle import method
from physnet.kernels.lanes import (
    Floats,
    Ints,
    aligned_zeros,
    any_positive,
    choose,
    copy,
    flat,
    load,
    put,
    store,
    take,
    zero_like,
)
from physnet.networks.nonlinear.model import Model
from physnet.networks.rig import CLAMP, CONTRAST, DROP, PUSH, RESPOND, SLOPE_CHANGE, Bench, Recipe, Rig, blocks
from physnet.solvers.nonlinear.assembly import Assembly, run
from physnet.solvers.nonlinear.compiled import CompiledLandscape
from physnet.solvers.nonlinear.layout import Terms
from physnet.solvers.nonlinear.newton import SETTLED, Newton
from physnet.solvers.nonlinear.relax import SMALLEST_BATCH_IN_LANES
from physnet.tracing.recorder import Trace

SMALLEST_FACTOR_IN_THREADS = 3000  # Entries. A smaller one is solved before a thread wakes.
Variant = tuple[Callable[..., Tensor], Ints, int]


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
        self.warm_size = model.layout.size * bool(warm_start)
        self.batch_in_lanes = self.ensemble_in_lanes = (
            SMALLEST_BATCH_IN_LANES if model.relaxer.fits_lanes() else math.inf
        )
        self.threads = model.layout.solver.factor_bytes > 8 * SMALLEST_FACTOR_IN_THREADS

    def build(self, bench: Bench, *, lasting: bool) -> Rig:
        return NonlinearRig(self, bench, lasting)

    def load(self, rig: Any, lane: int | None) -> None:
        rig.land.refresh(self.traces, lane)
        rig.meter.refresh(self.metered(rig.variants), lane)

    def metered(self, variants: list[tuple[int, Any]]) -> list[Trace]:
        """A trace for each term's number and variant of it."""
        traces = {v: self.traces if v is None else self.model.relaxer.traces(v) for v in {v for _, v in variants}}
        return [(traces[variant] or self.traces)[index] for index, variant in variants]


class NonlinearRig(Rig):
    """`meter` finds what the script reads of a state. `measured[s + 1]` keeps that for state `s`."""

    def __init__(self, recipe: NonlinearRecipe, bench: Bench, lasting: bool) -> None:
        model, lanes = recipe.model, bench.lanes
        self.bench, self.lasting, self.physical, self.braced = bench, lasting, recipe.physical, model.braced
        self.zero, self.unit, self.free, self.clamped = (
            v.numpy() for v in (model.zero, model.unit, model.free, model.clamped)
        )
        self.weights = aligned_zeros(len(bench.weights), *lanes)
        weights = dict(zip(bench.counts, blocks(self.weights, list(bench.counts.values()))))
        self.land = land = CompiledLandscape(model.relaxer.blueprint, recipe.traces, weights, lanes)
        self.newton = Newton(land, model.layout.length)
        # Of those two, a kernel sees only the methods.
        self.u, self.step, self.table, self.bank = land.u, land.step, land.table, land.bank
        self.start, self.end, self.force, self.held = land.start, land.end, land.force, land.held
        self.warm, self.outcome = self.newton.warm, self.newton.outcome

        self.both, self.at_rest = aligned_zeros(2 * len(land.u), *lanes), aligned_zeros(len(land.u), *lanes)
        self.goal, self.readings = aligned_zeros(2, len(self.zero), *lanes)
        self.last_rows, self.test_targets = np.full(len(bench.rows), -1), np.ones(1, bool)
        self._make_meter(recipe, weights)
        self.measured = aligned_zeros(len(bench.nudges) + 1, *self.meter.values.shape)
        self.seal()

    def _make_meter(self, recipe: NonlinearRecipe, weights: dict[str, Floats]) -> None:
        layout, kinds = recipe.model.layout, {DROP: _with_drop, SLOPE_CHANGE: _with_move}
        quantities = [(reading.name, kinds.get(reading.kind)) for reading in self.bench.wanted]
        # A script that reads nothing still needs a meter.
        distinct = list(dict.fromkeys(quantities)) or [(next(iter(weights)), None)]
        self.variants, unknowns, parameters, wanted = [], [], [], []
        for name, variant in distinct:
            index, term = next((i, term) for i, term in enumerate(layout.terms) if name in term.parameters)
            own, moves = layout.unknowns[index], variant is _with_move
            self.variants.append((index, variant))
            unknowns.append(np.c_[own, own + layout.size + 1] if moves else own)
            parameters.append(
                [*map(weights.__getitem__, term.parameters), *[aligned_zeros(*weights[name].shape)] * moves]
            )
            by, last = unknowns[-1].shape[1] + term.parameters.index(name), unknowns[-1].shape[1] + len(term.parameters)
            wanted.append([(0,) if variant is _with_drop else (0, by, last) if moves else (0, by)])
        self.meter = Assembly(recipe.metered(self.variants), unknowns, parameters, wanted, self.bench.lanes)
        firsts = np.cumsum([0, *(len(weights[name]) for name, _ in distinct)])
        self.firsts = firsts[[distinct.index(quantity) for quantity in quantities]]

    @method
    def prepare(self) -> None:
        weights, spans = self.weights, self.bench.spans
        copy(self.bench.weights, weights)
        negative = slack = zero_like(weights)
        for block in range(len(spans) if self.physical else 0):
            for i in range(spans[block, 0], spans[block, 1]):
                negative, slack = choose(0.0 - load(weights, i), 1.0, negative), choose(load(weights, i), slack, 1.0)
        put(self.bench.failed, weights, negative)
        self.test_targets[0] = not self.braced or any_positive(slack)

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
        self.newton.follow(self._recall())
        if self.test_targets[0]:
            self.newton.require_firm_targets()
        self._measure(0)
        self._remember()
        copy(self.u, self.at_rest)
        for g in range(len(self.zero)):
            store(self.readings, g, load(self.table, g))
            if g >= sources:
                store(bench.outputs, g - sources, (load(self.table, g) - self.zero[g]) / self.unit[g])

    @method
    def _recall(self) -> bool:
        """Load the warm starts. True says that the last factor was made for these same samples."""
        warm, rows, u, same = self.bench.warm, self.bench.rows, flat(self.u), self.lasting > 0
        for m in range(len(rows)):
            self.warm[m] = warm.shape[1] > 0 and not math.isnan(warm[rows[m], 0])
            for i in range(len(self.u) - 1):
                u[i * len(rows) + m] = warm[rows[m], i] if self.warm[m] else 0.0
            same, self.last_rows[m] = same and self.warm[m] and self.last_rows[m] == rows[m], rows[m]
        return same

    @method
    def _remember(self) -> None:
        warm, rows, u = self.bench.warm, self.bench.rows, flat(self.u)
        for m in range(len(rows)):
            for i in range(warm.shape[1] if self.outcome[m] == SETTLED and self.bench.live[m] else 0):
                warm[rows[m], i] = u[i * len(rows) + m]

    @method
    def nudge(self, state: int) -> None:
        bench, kind, sources = self.bench, self.bench.nudges[state], len(self.bench.inputs)
        for g in range(len(self.zero)):
            nudge = (
                take(bench.sizes[state], self.u) * load(bench.direction, g - sources)
                if g >= sources
                else zero_like(self.u)
            )
            self.held[g] = self.clamped[g] if kind == CLAMP else self.free[g]
            store(self.start, g, load(self.goal, g) + load(self.readings, g) * (self.held[g] - self.free[g]))
            store(self.force, g, nudge / self.unit[g])
            store(
                self.end,
                g,
                load(self.start, g) + (nudge * self.unit[g] if kind == CLAMP else 0.0 - load(self.force, g)),
            )
        if kind == RESPOND:  # Only the exact gradient asks for this, and for no other state.
            self.newton.respond()
        else:
            copy(self.at_rest, self.u)
            self.warm[:] = False
            if kind == PUSH or state == 0 or bench.nudges[state - 1] != CLAMP:
                self.land.borrow_factor()
            self.newton.follow(True)
        self._measure(state + 1)

    @method
    def _measure(self, row: int) -> None:
        for m in range(len(self.outcome)):
            self.bench.failed[m] += self.outcome[m] != SETTLED
        copy(self.u, self.both)
        copy(self.step, self.both[len(self.u) :])
        run(self.meter, self.both)
        copy(self.meter.values, self.measured[row])

    @method
    def read(self, reading: int) -> None:
        line, at, live = self.bench.script[reading], self.firsts[reading], take(self.bench.live, self.u)
        rows, first, second = self.bench.readings[line[4] :], self.measured[line[1] + 1], self.measured[line[2] + 1]
        for e in range(line[5]):
            value = load(first, at + e) - load(second, at + e) if line[0] == CONTRAST else load(first, at + e)
            store(rows, e, load(rows, e) + live * value)
