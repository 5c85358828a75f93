"""What a rig of local terms reads in each state, by derived kernels."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from physnet.kernels.bundle import Bundle
from physnet.kernels.jit import inlined
from physnet.kernels.lanes import Floats, aligned_zeros, copy, load, store, take
from physnet.networks.rig import CONTRAST, DROP, SLOPE_CHANGE, Bench
from physnet.solvers.nonlinear.assembly import Assembly
from physnet.solvers.nonlinear.kinks import Kinks, may_have_kinks
from physnet.solvers.nonlinear.workshop import Workshop
from physnet.tracing.program import UntraceableError
from physnet.tracing.recorder import Trace


class Meter(Bundle):
    """Finds each quantity that a bench's script reads.

    Args:
        variant: For a kind of reading, the variant of a term that gives it: a drop as its value, and any other as
            its slope by the parameter. That of `SLOPE_CHANGE` takes the unknowns of the state, and then of the
            response. If it has a parameter more than the term, it is zero, and the slope is by that too.
        length: A typical distance between positions, or 0 for scalars.

    Attributes:
        state: Where the rig puts the `size` numbers of a state, and then those of a response.
        measured: Row `s + 1` keeps the quantities of state `s`.
    """

    def __init__(
        self,
        bench: Bench,
        workshop: Workshop,
        weights: Mapping[str, Floats],
        size: int,
        variant: Callable[[int], Any],
        length: float = 0.0,
    ) -> None:
        quantities = [
            (each.name, each.kind if each.kind in (DROP, SLOPE_CHANGE) else CONTRAST) for each in bench.wanted
        ]
        distinct = list(dict.fromkeys(quantities)) or [(next(iter(weights)), CONTRAST)]  # It must measure something.
        self._variants, unknowns, parameters, wanted = [], [], [], []
        for name, kind in distinct:
            index, (term, own) = next((i, pair) for i, pair in enumerate(workshop.placed) if name in pair[0].parameters)
            spare = variant(kind)(term, own)[2] - len(term.parameters)
            self._variants.append((index, variant(kind)))
            unknowns.append(np.c_[own, own + size] if kind == SLOPE_CHANGE else own)
            parameters.append(
                [*(weights[each] for each in term.parameters), *aligned_zeros(spare, *weights[name].shape)]
            )
            first = unknowns[-1].shape[1]
            by = (first + term.parameters.index(name), *[first + len(term.parameters)] * spare)
            wanted.append([(0,) if kind == DROP else (0, *by)])
        traces = self._traces(workshop)
        self.kernels = Assembly(traces, unknowns, parameters, wanted, bench.lanes)
        firsts = np.cumsum([0, *(len(weights[name]) for name, _ in distinct)], dtype=np.int64)
        self.firsts = firsts[[distinct.index(quantity) for quantity in quantities]]
        self.state = aligned_zeros(2 * size, *bench.lanes)
        terms = [workshop.placed[index][0] for index, _ in self._variants]
        self.kinks = Kinks(self.kernels, unknowns, self.state, length, may_have_kinks(terms, traces))
        self.measured = aligned_zeros(len(bench.nudges) + 1, *self.kernels.values.shape)
        self.seal()

    def _traces(self, workshop: Workshop) -> list[Trace]:
        traces: Any = {variant: workshop.traces(variant) for variant in {variant for _, variant in self._variants}}
        if None in traces.values():  # The workshop has told the user why.
            raise UntraceableError("a reading")
        return [traces[variant][index] for index, variant in self._variants]

    def refresh(self, workshop: Workshop, lane: int | None) -> None:
        self.kernels.refresh(self._traces(workshop), lane)


@inlined
def measure(meter: Meter, row: int) -> None:
    meter.kinks.run_filled()
    copy(meter.kernels.values, meter.measured[row])


@inlined
def read(meter: Meter, bench: Bench, reading: int) -> None:
    """`Rig.read`."""
    kind, first, second, _, row, count = bench.script[reading]
    rows, live, at = bench.readings[row:], take(bench.live, bench.readings), meter.firsts[reading]
    one, other = meter.measured[first + 1], meter.measured[second + 1]
    for e in range(count):
        value = load(one, at + e) - load(other, at + e) if kind == CONTRAST else load(one, at + e)
        store(rows, e, load(rows, e) + live * value)
