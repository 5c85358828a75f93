"""A sum of terms inside the compiled loop: its spec, and the kernels of its readings."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import numpy as np

from physnet.kernels.jit import inlined
from physnet.kernels.jitstruct import JitStruct
from physnet.kernels.lanes import Floats, Ints, add, aligned_zeros, copy, load, take
from physnet.loop.protocol import (
    CONTRAST,
    DROP,
    SLOPE,
    SLOPE_CHANGE,
    Buffers,
    CompiledSpec,
    CompiledState,
)
from physnet.networks.iterative.model import TermsModel
from physnet.solvers.batch.assembly import Assembly
from physnet.solvers.batch.driver import MakeVariant
from physnet.solvers.batch.kinks import Kinks, may_have_kinks
from physnet.tracing.program import UntraceableError
from physnet.tracing.recorder import Trace


class CompiledTermsState(CompiledState):
    @abstractmethod
    def refresh(self, spec: "TermsSpec", lane: int | None) -> None:
        """Take the numbers that a spec's functions close over."""


class TermsSpec(CompiledSpec):
    """`build_state` is the class of the compiled state."""

    def __init__(
        self,
        model: TermsModel,
        traces: list[Trace],
        warm_start: bool,
        build_state: Callable[..., CompiledTermsState],
    ) -> None:
        self.model = model
        self.traces = traces
        self.key = model.key, warm_start, *(traced.program for traced in traces)
        self.readout = model.readout
        self.warm_size = model.size if warm_start else 0
        self.batch_in_lanes = model.solver.lanes_from
        self.ensemble_in_lanes = model.solver.lanes_from
        self.threads = model.solver.threads
        self.job = model.solver.JOB
        self._build_state = build_state

    def formulas(self) -> Hashable:
        users = [traced for traced in self.traces if traced.audit is not None]
        return tuple(traced.fingerprint() for traced in users)

    def build(self, buffers: Buffers, *, lasting: bool) -> CompiledState:
        return self._build_state(self.model, self.traces, buffers, lasting)

    def load(self, state: CompiledState, lane: int | None) -> None:
        assert isinstance(state, CompiledTermsState)
        state.refresh(self, lane)


def physical_spans(model: TermsModel, buffers: Buffers) -> Ints:
    """The buffers' spans of the parameters that cannot be negative."""
    return buffers.spans[[name in model.physical for name in buffers.counts]]


class _Quantity(NamedTuple):
    """What is measured in each state. A contrast is the difference of two `SLOPE`s."""

    name: str
    kind: int


class ReadingKernels(JitStruct):
    """Measures in each state the quantities that the buffers' readings are made of.

    Args:
        size: The numbers in a state.
        variants: For each kind of quantity, the function to trace in place of a term's own.
            For `DROP`, its value is taken. For `SLOPE`, it is its slope by the parameter.
            For `SLOPE_CHANGE` it is that too, and it takes the unknowns of the state and then those
            of the response. If it has one more parameter, that is zero, and the slope is by both.
        length: A typical distance between positions, or 0 for scalars.

    Attributes:
        state: Where the physics puts a state, and then a response or else the free state.
        measured: Row 0 has the quantities of the free state, and row `s + 1` those of nudge `s`.
        starts: For each reading, where its quantity begins in such a row.
    """

    def __init__(
        self,
        buffers: Buffers,
        model: TermsModel,
        weights: Mapping[str, Floats],
        size: int,
        variants: Mapping[int, MakeVariant],
        length: float = 0.0,
    ) -> None:
        needed = [
            _Quantity(name, SLOPE if kind not in (DROP, SLOPE_CHANGE) else kind)
            for kind, name, _, _ in buffers.wanted
        ]
        quantities = list(dict.fromkeys(needed))

        self._sources: list[tuple[int, MakeVariant]] = []  # Each quantity's term and variant.
        unknowns = []
        parameters = []
        outputs = []
        for name, kind in quantities:
            index, which = model.locate(name)
            term, own = model.solver.placed[index]
            self._sources.append((index, variants[kind]))
            _, taken, count = variants[kind](term, own)
            extra = count - len(term.parameters)
            if taken.shape[1] > own.shape[1]:  # It also reads the second half of `state`.
                own = np.c_[own, own + size]
            unknowns.append(own)
            zeros = aligned_zeros(extra, *weights[name].shape)
            parameters.append([*(weights[each] for each in term.parameters), *zeros])
            by_parameter = own.shape[1] + which
            by_extra = [own.shape[1] + len(term.parameters)] * extra
            outputs.append([(0,) if kind == DROP else (0, by_parameter, *by_extra)])

        traces = self._traces(model)
        self.kernels = Assembly(traces, unknowns, parameters, outputs, buffers.lanes)
        self.state = aligned_zeros(2 * size, *buffers.lanes)
        kinked = may_have_kinks([model.terms[index] for index, _ in self._sources], traces)
        self.kinks = Kinks(self.kernels, unknowns, self.state, length, kinked)
        self.measured = aligned_zeros(len(buffers.ways) + 1, *self.kernels.values.shape)
        starts = np.cumsum([0, *(len(weights[name]) for name, _ in quantities)], dtype=np.int64)
        self.starts = starts[[quantities.index(quantity) for quantity in needed]]
        self.compile()

    def _traces(self, model: TermsModel) -> list[Trace]:
        found = {}
        for variant in {variant for _, variant in self._sources}:
            traces = model.solver.traces(variant)
            if traces is None:  # The solver has told the user why.
                raise UntraceableError("a reading")
            found[variant] = traces
        return [found[variant][index] for index, variant in self._sources]

    def refresh(self, model: TermsModel, lane: int | None) -> None:
        self.kernels.refresh(self._traces(model), lane)


@inlined
def measure(readings: ReadingKernels, nudge: int) -> None:
    """Keep the quantities of `readings.state` as those of a `nudge`, which may be `FREE`."""
    readings.kinks.run_filled()
    copy(readings.kernels.values, readings.measured[nudge + 1])


@inlined
def read(readings: ReadingKernels, buffers: Buffers, reading: int) -> None:
    """`CompiledState.read`."""
    kind, first, second, _, row, edges = buffers.reading_table[reading]
    totals = buffers.readings[row:]
    live = take(buffers.live, buffers.readings)
    start = readings.starts[reading]
    in_first = readings.measured[first + 1]
    in_second = readings.measured[second + 1]
    for e in range(edges):
        value = load(in_first, start + e)
        if kind == CONTRAST:
            value -= load(in_second, start + e)
        add(totals, e, live * value)
