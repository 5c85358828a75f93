"""A circuit inside a kernel."""

from typing import Any

import numpy as np
from torch import Tensor

from physnet.kernels.bundle import method
from physnet.kernels.lanes import (
    Ints,
    aligned_zeros,
    choose,
    clear,
    copy,
    load,
    put,
    store,
    take,
)
from physnet.networks.circuit.model import Model
from physnet.networks.meter import Meter, measure, read
from physnet.networks.rig import (
    CLAMP,
    DROP,
    RESPOND,
    SLOPE_CHANGE,
    Bench,
    Recipe,
    Rig,
    lowest,
    recall,
    remember,
)
from physnet.solvers.nonlinear.layout import Terms
from physnet.solvers.nonlinear.workshop import Variant
from physnet.solvers.steady.compiled import add_product
from physnet.solvers.steady.continuation import SETTLED
from physnet.solvers.steady.equations import FLOATING
from physnet.tracing.recorder import Trace


def _content(term: Terms, pairs: Ints) -> Variant:
    assert term.content is not None
    return term.content, pairs, len(term.parameters)


def _drop(term: Terms, pairs: Ints) -> Variant:
    return lambda local, *_: local[:, 0, 0] - local[:, 1, 0], pairs, len(term.parameters)


def _with_adjoint(term: Terms, pairs: Ints) -> Variant:
    """The current times the adjoint's drop. Its unknowns are the voltages, and then the adjoint."""

    def weighted(local: Tensor, *parameters: Tensor) -> Tensor:
        return term.function(local[:, :2], *parameters) * (local[:, 2, 0] - local[:, 3, 0])

    return weighted, np.c_[pairs, pairs], len(term.parameters)


class CircuitRecipe(Recipe):
    def __init__(self, model: Model, traces: list[Trace], warm_start: bool) -> None:
        self.model, self.traces, self.readout = model, traces, model.readout
        self.key = model.key, warm_start, *(traced.program for traced in traces)
        self.warm_size, self.threads = model.equations.size * bool(warm_start), model.settler.threads
        self.batch_in_lanes = self.ensemble_in_lanes = model.settler.lanes_from

    def build(self, bench: Bench, *, lasting: bool) -> Rig:
        return CircuitRig(self, bench)

    def load(self, rig: Any, lane: int | None) -> None:
        rig.system.refresh(self.traces, lane)
        rig.meter.refresh(self.model.settler, lane)


class CircuitRig(Rig):
    def __init__(self, recipe: CircuitRecipe, bench: Bench) -> None:
        model, self.bench, lanes = recipe.model, bench, bench.lanes
        self.weights, weights = bench.copy_of_weights()
        self.method, self.system = model.settler.compiled(recipe.traces, weights, lanes)
        system = self.system
        # Of those two, a kernel sees only the methods.
        self.z, self.start, self.end = system.z, system.start, system.end
        self.loads, self.step, self.force = system.loads, system.step, system.force
        self.v, self.voltages, self.ledger = system.v, system.voltages, system.ledger
        self.warm, self.outcome, self.size, self.lead = self.method.warm, self.method.outcome, system.size, system.lead

        self.supplies, self.at_rest, self.adjoint = model.supplies.numpy(), *aligned_zeros(2, *self.z.shape)
        self.physical = bench.spans[[name in model.physical for name in bench.counts]]
        variants = {DROP: _drop, SLOPE_CHANGE: _with_adjoint}
        self.meter = Meter(bench, model.settler, weights, len(self.v), lambda kind: variants.get(kind, _content))
        self.seal()

    @method
    def prepare(self) -> None:
        bench = self.bench
        copy(bench.weights, self.weights)
        put(bench.failed, self.weights, choose(0.0 - lowest(bench, self.physical), 1.0, 0.0))

    @method
    def settle(self) -> None:
        bench = self.bench
        if bench.mismatched:
            copy(bench.weights, self.weights)
        recall(bench, self.z, self.warm)
        clear(self.start)
        clear(self.loads)
        copy(bench.inputs, self.end[self.size :])
        copy(self.supplies, self.end[self.size + len(bench.inputs) :])
        self.method.follow(self.size, False)
        if self.method.find_floating():
            floats = take(self.ledger.floating, self.z) - FLOATING
            put(bench.failed, self.z, choose(floats, 1.0, take(bench.failed, self.z)))
        self._measure(0)
        remember(bench, self.z)
        copy(self.z, self.at_rest)
        copy(self.z[self.lead : self.size], bench.outputs)

    @method
    def nudge(self, state: int) -> None:
        bench, way = self.bench, self.bench.nudges[state]
        copy(self.at_rest, self.z)
        copy(self.at_rest, self.start)
        for t in range(len(self.loads)):
            nudge = take(bench.sizes[state], self.z) * load(bench.direction, t)
            store(self.end, self.lead + t, load(self.z, self.lead + t) + nudge)
            store(self.loads, t, nudge)
        if way == RESPOND:
            self._respond()
        else:
            if bench.mismatched:
                copy(bench.twin, self.weights)
            self.warm[:] = False
            # The leading block of any factor is a guess for a clamp, but a clamp's factor is no guess for a push.
            self.method.follow(self.lead if way == CLAMP else self.size, way == CLAMP or state == 0)
        self._measure(state + 1)

    @method
    def _respond(self) -> None:
        self.system.evaluate(self.size)
        self.system.factor(self.size)
        clear(self.force)
        copy(self.loads, self.force[self.lead :])
        self.system.solve_adjoint()
        copy(self.step, self.adjoint)
        clear(self.meter.state[len(self.v) :])
        add_product(self.voltages, self.adjoint, self.meter.state[len(self.v) :])

    @method
    def _measure(self, row: int) -> None:
        for m in range(len(self.outcome)):
            self.bench.failed[m] += self.outcome[m] != SETTLED
        self.system.find_voltages()
        copy(self.v, self.meter.state)
        measure(self.meter, row)

    @method
    def read(self, reading: int) -> None:
        read(self.meter, self.bench, reading)
