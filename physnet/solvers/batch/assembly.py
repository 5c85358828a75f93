"""Assembly in kernels, as in the finite element method: gather, evaluate, and scatter.

Each group's unknowns are gathered from the state, and a derived kernel finds the group's value or
derivatives. Those are then added into a gradient or a Hessian.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from physnet.kernels.jit import inlined
from physnet.kernels.jitstruct import JitStruct, launch
from physnet.kernels.lanes import Floats, Ints, add, aligned_zeros, as_index, gather, load, padded
from physnet.tracing.audit import Audit
from physnet.tracing.derived import Derived
from physnet.tracing.program import UntraceableError, Wanted
from physnet.tracing.recorder import Inputs, Trace, trace


def trace_terms(
    function: Callable[..., Tensor | list[Tensor]],
    unknowns: Ints | Tensor,
    dim: int,
    parameters: int,
    device: torch.device | str = "cpu",
    audit: Audit | None = None,
) -> Trace:
    """A trace whose variables are each group's unknowns, and then its parameters."""

    def results(inputs: Inputs) -> list[Tensor]:
        local = inputs.variable(unknowns.shape[1] // dim, dim)
        found = function(local, *(inputs.variable() for _ in range(parameters)))
        return found if isinstance(found, list) else [found]

    traced = trace(results, len(unknowns), device, audit)
    if traced.program.mixes_groups:
        raise UntraceableError("a sum, mean or maximum over all groups")
    return traced


class Assembly(JitStruct):
    """Kernels for some kinds of term, which `run` evaluates at a state.

    Args:
        unknowns: For each kind, `(groups, unknowns in a group)`.
        parameters: For each kind, an array for each of its other variables.
        wanted: For each kind, its outputs.

    Attributes:
        local: The gathered unknowns.
        values: The results: a block for each kind, with a padded column for each output.
        outputs: Those blocks.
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
        self.index = as_index(np.concatenate([(), *map(_padded_columns, unknowns)]))
        self.local, inputs = _blocks([index.shape[1] for index in unknowns], heights, lanes)
        self.values, self.outputs = _blocks([len(each) for each in wanted], heights, lanes)

        self.derived = []
        addresses = []
        for kind, traced in enumerate(traces):
            derived = Derived(traced, [*inputs[kind], *parameters[kind]], lanes)
            self.derived.append(derived)
            addresses.append(derived.kernel(wanted[kind], list(self.outputs[kind])))
        self.kernels = np.array(addresses, np.int64)
        self.compile()

    def refresh(self, traces: Sequence[Trace], lane: int | None = None) -> None:
        """Take the numbers of other traces of the same programs."""
        for derived, traced in zip(self.derived, traces):
            derived.refresh(traced, lane)


def _padded_columns(index: Ints) -> Ints:
    extra = padded(len(index)) - len(index)
    return np.pad(index, [(0, extra), (0, 0)]).T.ravel()


def _blocks(
    columns: list[int], heights: list[int], lanes: tuple[int, ...]
) -> tuple[Floats, list[Floats]]:
    """One array, and its views of shape `(columns, height, *lanes)`."""
    ends = np.cumsum(np.multiply(columns, heights))
    whole = aligned_zeros(int(np.dot(columns, heights)), *lanes)
    parts = zip(np.split(whole, ends[:-1]), columns, heights)
    return whole, [part.reshape(count, height, *lanes) for part, count, height in parts]


class Scatter(JitStruct):
    """Where an assembly's values are added: from each `source`, to its `place`.

    Args:
        places: For each kind of term, `(groups, n)`: where each of `n` numbers goes.
        columns: For each kind, the output that each of those `n` is.
        outputs: For each kind, how many outputs it has.
        spare: The place of the numbers that are dropped.
    """

    def __init__(
        self, places: Sequence[Ints], columns: Sequence[Ints], outputs: Sequence[int], spare: int
    ) -> None:
        sources = []
        start = 0
        for own_places, own_columns, count in zip(places, columns, outputs):
            groups = len(own_places)
            sources.append(start + own_columns * padded(groups) + np.arange(groups)[:, None])
            start += count * padded(groups)
        source = np.concatenate([each.T.ravel() for each in sources])
        place = np.concatenate([each.T.ravel() for each in places])
        self.source = as_index(source[place != spare])
        self.place = as_index(place[place != spare])
        self.compile()


@inlined
def run(assembly: Assembly, state: Floats) -> None:
    gather(state, assembly.index, assembly.local)
    for address in assembly.kernels:
        launch(address)


@inlined
def scatter_add(scatter: Scatter, values: Floats, target: Floats) -> None:
    source = scatter.source
    place = scatter.place
    for i in range(len(source)):
        add(target, place[i], load(values, source[i]))
