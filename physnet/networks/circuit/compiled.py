"""A circuit inside the compiled loop. `state.py` does the same in torch."""

import numpy as np
from torch import Tensor

from physnet.kernels.jitstruct import method
from physnet.kernels.lanes import (
    Ints,
    add,
    aligned_zeros,
    choose,
    clear,
    copy,
    load,
    put,
    store,
    take,
)
from physnet.loop.protocol import (
    CLAMP,
    DROP,
    FREE,
    RESPOND,
    SLOPE,
    SLOPE_CHANGE,
    Buffers,
    least_weight,
    recall,
    remember,
)
from physnet.networks.circuit.model import CircuitModel
from physnet.networks.iterative.compiled import (
    CompiledTermsState,
    ReadingKernels,
    TermsSpec,
    measure,
    physical_spans,
    read,
)
from physnet.solvers.batch.driver import Variant
from physnet.solvers.batch.terms import Terms
from physnet.solvers.steady.continuation import SETTLED
from physnet.solvers.steady.maps import FEED, CooMatrix, add_product
from physnet.solvers.steady.system import FLOATING
from physnet.tracing.recorder import Trace


def _content(term: Terms, pairs: Ints) -> Variant:
    assert term.content is not None
    unknowns = np.c_[pairs, pairs] if term.anchored else pairs
    return Variant(term.content, unknowns, len(term.parameters))


def _drop(term: Terms, pairs: Ints) -> Variant:
    return Variant(lambda local, *_: local[:, 0, 0] - local[:, 1, 0], pairs, len(term.parameters))


def _adjoint_work(term: Terms, pairs: Ints) -> Variant:
    """The current times the adjoint's drop. Its unknowns are the voltages, and then the adjoint."""

    width = pairs.shape[1]

    def work(local: Tensor, *parameters: Tensor) -> Tensor:
        adjoint_drop = local[:, width, 0] - local[:, width + 1, 0]
        return term.function(local[:, :width], *parameters) * adjoint_drop

    return Variant(work, np.c_[pairs, pairs], len(term.parameters))


VARIANTS = {SLOPE: _content, DROP: _drop, SLOPE_CHANGE: _adjoint_work}


class CompiledCircuitState(CompiledTermsState):
    """The coordinates `z` are `lead` hidden unknowns, the ports up to `size`, and the sources."""

    def __init__(
        self, model: CircuitModel, traces: list[Trace], buffers: Buffers, lasting: bool
    ) -> None:
        self.buffers = buffers
        self.physical = physical_spans(model, buffers)
        self.supplies = model.supplies.numpy()
        self.weights, weights = buffers.copy_of_weights()
        self.continuation, self.system = model.solver.compiled(traces, weights, buffers.lanes)

        # A kernel sees only the methods of those two, so their arrays are fields too.
        self.warm = self.continuation.warm
        self.outcome = self.continuation.outcome
        self.effort = self.continuation.effort
        self.iteration = self.system.iteration
        self.size = self.system.size
        self.lead = self.system.lead
        self.z = self.system.z
        self.start = self.system.start
        self.end = self.system.end
        self.loads = self.system.loads
        self.step = self.system.step
        self.force = self.system.force
        self.v = self.system.v
        self.balance = CooMatrix(model.equations.matrices.balance)
        self.currents = self.system.currents
        self.source_slopes = model.solver.maps.source_slopes

        self.free_z = aligned_zeros(*self.z.shape)
        self.free_v = aligned_zeros(*self.v.shape)
        self.anchored = any(term.anchored for term in model.terms)
        self.adjoint = aligned_zeros(*self.z.shape)
        self.readings = ReadingKernels(buffers, model, weights, len(self.v), VARIANTS)
        self.compile()

    def refresh(self, spec: TermsSpec, lane: int | None) -> None:
        self.system.refresh(spec.traces, lane)
        self.readings.refresh(spec.model, lane)

    @method
    def prepare(self) -> None:
        copy(self.buffers.weights, self.weights)
        least = least_weight(self.buffers, self.physical)
        put(self.buffers.failed, self.weights, choose(0.0 - least, 1.0, 0.0))

    @method
    def settle(self) -> None:
        buffers = self.buffers
        if buffers.mismatched:
            copy(buffers.weights, self.weights)
        recall(buffers, self.z, self.warm)
        clear(self.start)
        clear(self.loads)
        copy(buffers.inputs, self.end[self.size :])
        copy(self.supplies, self.end[self.size + len(buffers.inputs) :])

        self.continuation.solve(self.size, False)
        if self.continuation.find_floating():
            floats = take(self.iteration.floating, self.z) - FLOATING
            put(buffers.failed, self.z, choose(floats, 1.0, take(buffers.failed, self.z)))
        self._measure(FREE)
        remember(buffers, self.z)
        copy(self.z, self.free_z)
        copy(self.z[self.lead : self.size], buffers.outputs)

    @method
    def react(self) -> None:
        copy(self.buffers.direction, self.loads)
        self._respond()
        reactions = self.buffers.reactions
        slopes = self.source_slopes
        clear(reactions)
        for t in range(len(slopes.source)):
            if slopes.source[t] < len(reactions):  # The supplies come after the sources.
                entry = slopes.sign[t] * load(self.adjoint, slopes.unknown[t])
                if slopes.slope[t] != FEED:
                    entry *= load(self.currents.values, slopes.slope[t])
                add(reactions, slopes.source[t], entry)

    @method
    def nudge(self, number: int) -> None:
        buffers = self.buffers
        way = buffers.ways[number]
        copy(self.free_z, self.z)
        copy(self.free_z, self.start)
        for p in range(len(self.loads)):
            nudge = take(buffers.nudge_sizes[number], self.z) * load(buffers.direction, p)
            store(self.end, self.lead + p, load(self.z, self.lead + p) + nudge)
            store(self.loads, p, nudge)

        if way == RESPOND:
            self._respond()
        else:
            if buffers.mismatched:
                copy(buffers.nudged_weights, self.weights)
            self.warm[:] = False
            # The leading block of any factor is a guess for a clamp. But a clamp's factor is no
            # guess for a push.
            reuse_factor = way == CLAMP or number == 0
            self.continuation.solve(self.lead if way == CLAMP else self.size, reuse_factor)
        self._measure(number)

    @method
    def _respond(self) -> None:
        self.system.evaluate(self.size)
        self.system.factor(self.size)
        clear(self.force)
        copy(self.loads, self.force[self.lead :])
        self.system.solve_adjoint()
        copy(self.step, self.adjoint)
        on_nodes = self.readings.state[len(self.v) :]
        clear(on_nodes)
        add_product(self.balance, self.adjoint, on_nodes)

    @method
    def _measure(self, nudge: int) -> None:
        for m in range(len(self.outcome)):
            self.buffers.failed[m] += self.outcome[m] != SETTLED
        self.system.find_voltages()
        copy(self.v, self.readings.state)
        if self.anchored and nudge == FREE:
            copy(self.v, self.free_v)
        if self.anchored and (nudge == FREE or self.buffers.ways[nudge] != RESPOND):
            copy(self.free_v, self.readings.state[len(self.v) :])
        measure(self.readings, nudge)

    @method
    def read(self, reading: int) -> None:
        read(self.readings, self.buffers, reading)
