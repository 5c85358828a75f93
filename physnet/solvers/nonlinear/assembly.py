"""Terms as derived kernels, with the indices that feed them and that carry their results away."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from physnet.kernels.bundle import Bundle, launch
from physnet.kernels.jit import inlined
from physnet.kernels.lanes import Floats, Ints, aligned_zeros, as_index, gather, load, padded, store
from physnet.tracing.audit import Audit
from physnet.tracing.derived import Derived, Wanted
from physnet.tracing.program import UntraceableError
from physnet.tracing.recorder import Inputs, Trace, trace


def trace_terms(
    function: Callable[..., Any],
    unknowns: Ints | Tensor,
    dim: int,
    parameters: int,
    device: Any = "cpu",
    audit: Audit | None = None,
) -> Trace:
    """Its variables are each group's unknowns, and then its parameters. `function` may give a list of results."""

    def run(inputs: Inputs) -> list[Tensor]:
        local = inputs.variable(unknowns.shape[1] // dim, dim)
        found = function(local, *(inputs.variable() for _ in range(parameters)))
        return found if isinstance(found, list) else [found]

    traced = trace(run, len(unknowns), device, audit)
    if traced.program.mixes_groups:
        raise UntraceableError("a sum, mean or maximum over all groups")
    return traced


class Assembly(Bundle):
    """Kernels for some kinds of term. `run` fills `values` with a block for each kind, of a column for each output.

    Args:
        unknowns: For each kind, `(groups, unknowns in a group)`.
        parameters: For each kind, an array for each of its other variables.
        wanted: For each kind, its outputs.
    """

    def __init__(
        self,
        traces: Sequence[Trace],
        unknowns: Sequence[Ints],
        parameters: Sequence[Sequence[Floats]],
        wanted: Sequence[Sequence[Wanted]],
        lanes: tuple[int, ...],
    ) -> None:
        heights = [padded(len(index)) for index in unknowns]
        columns = [np.pad(index, [(0, h - len(index)), (0, 0)]).T.ravel() for index, h in zip(unknowns, heights)]
        self.index = as_index(np.concatenate(columns))
        self.local, inputs = _blocks([index.shape[1] for index in unknowns], heights, lanes)
        self.values, self.outputs = _blocks(list(map(len, wanted)), heights, lanes)
        self.derived = [Derived(each, [*local, *own], lanes) for each, local, own in zip(traces, inputs, parameters)]
        self.kernels = np.array([d.kernel(w, list(out)) for d, w, out in zip(self.derived, wanted, self.outputs)])
        self.seal()

    def refresh(self, traces: Sequence[Trace], lane: int | None = None) -> None:
        for derived, traced in zip(self.derived, traces):
            derived.refresh(traced, lane)


def _blocks(columns: list[int], heights: list[int], lanes: tuple[int, ...]) -> tuple[Floats, list[Floats]]:
    ends = np.cumsum(np.multiply(columns, heights))
    whole = aligned_zeros(ends[-1], *lanes)
    return whole, [part.reshape(c, h, *lanes) for part, c, h in zip(np.split(whole, ends[:-1]), columns, heights)]


class Route(Bundle):
    """Where an assembly's values are added.

    Args:
        places: For each kind of term, `(groups, n)`: where each of `n` numbers goes. `spare` drops it.
        columns: For each kind, the output that each of those `n` is.
        outputs: For each kind, how many outputs it has.
    """

    def __init__(self, places: Sequence[Ints], columns: Sequence[Ints], outputs: Sequence[int], spare: int) -> None:
        sources, offset = [], 0
        for place, column, count in zip(places, columns, outputs):
            sources.append(offset + column * padded(len(place)) + np.arange(len(place))[:, None])
            offset += count * padded(len(place))
        source, place = (np.concatenate([part.T.ravel() for part in parts]) for parts in (sources, places))
        self.source, self.place = as_index(source[place != spare]), as_index(place[place != spare])
        self.seal()


@inlined
def run(assembly: Assembly, state: Floats) -> None:
    gather(state, assembly.index, assembly.local)
    for address in assembly.kernels:
        launch(address)


@inlined
def add_along(route: Route, values: Floats, target: Floats) -> None:
    source, place = route.source, route.place
    for i in range(len(source)):
        store(target, place[i], load(target, place[i]) + load(values, source[i]))
