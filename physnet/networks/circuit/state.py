"""A batch of steady states, and their nudges."""

import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor

from physnet.errors import SolveError, UnsupportedError
from physnet.networks.circuit.model import Model
from physnet.networks.state import Equilibrium, FreeState
from physnet.networks.terminals import describe
from physnet.networks.warm import WarmStarts
from physnet.solvers.steady.continuation import CAUSES, RUNS_AWAY, UNBOUNDED
from physnet.solvers.steady.equations import FLOATING, Task
from physnet.solvers.steady.settle import Settled


@dataclasses.dataclass(frozen=True)
class CircuitEquilibrium(Equilibrium):
    """Adds each edge's `drop`, `current` and dissipated `power`, for each kind of element in turn.

    A circuit minimises nothing, so `energy` is half of the power, as it is for resistors. `floating` is 1 at a node
    whose voltage nothing fixes, because its elements are off or saturated; its entry in `nodes` means nothing.
    """

    drop: Tensor
    current: Tensor
    power: Tensor
    floating: Tensor


class CircuitState(FreeState[Tensor]):
    """A response is the nodes' voltages. That of `respond` is the adjoint, on the unknowns."""

    def __init__(self, model: Model, weights: dict[str, Tensor], inputs: Tensor, warm: WarmStarts | None) -> None:
        self.model, self.weights, self.matrices = model, weights, model.settler.matrices
        self.size, self.lead = model.equations.size, model.equations.size - model.equations.tail
        start, known = warm.recall(inputs, self.size) if warm else (inputs.new_zeros(len(inputs), self.size), None)
        end = torch.cat([start, inputs, model.supplies.expand(len(inputs), -1)], 1)
        self.sources, self.unloaded = inputs.shape[1], torch.zeros_like(start[:, self.lead :])
        z = torch.nn.functional.pad(start, (0, end.shape[1] - self.size))
        self.z, _, self.marks = self._settle("free", Task(z, end, self.unloaded, self.size), warm=known)
        for sample, target in (self.marks[:, self.lead :] > FLOATING).nonzero()[:1].tolist():
            raise SolveError(
                f"Sample {sample}, free state: target {describe(model.targets[target])} floats, because every path "
                "from it to a source is off or saturated. Raise the gates or their floor, or add a resistor, such as "
                "the 1e-12 S that SPICE puts across each diode."
            )
        self.outputs = self.z[:, self.lead : self.size]
        self.unknowns = None if warm is None else self.z[:, : self.size]
        self._slopes: dict[tuple[str, int], tuple[Any, Tensor]] = {}

    @functools.cached_property
    def voltages(self) -> Tensor:
        return self.matrices.voltages(self.z)

    def _settle(self, state: str, task: Task, **options: Any) -> Settled:
        found = self.model.settler.settle(self.weights, task, **options)
        for sample in found.outcome.nonzero()[:1, 0].tolist():
            outcome = int(found.outcome[sample])
            node = self._worst_node(found.z[sample : sample + 1], sample, task.moving, outcome)
            name = f"node {node}" + (f" ({self.model.names[node]!r})" if self.model.names else "")
            raise SolveError(f"Sample {sample}, {state} state: {CAUSES[outcome].format(name)}.")
        return found

    def _worst_node(self, z: Tensor, sample: int, moving: int, outcome: int) -> int:
        voltages = self.matrices.voltages(z)
        if outcome in (UNBOUNDED, RUNS_AWAY):
            return int(voltages.abs().argmax())
        own = {name: v[sample] if v.dim() == 2 else v for name, v in self.weights.items()}
        currents, slopes = self.matrices.flow(voltages, own)
        imbalance = self.matrices.imbalance(z, currents + 0 * slopes.view(2, -1).sum(0))[:, :moving].abs()
        faults = torch.nn.functional.pad(imbalance.nan_to_num(1e300, 1e300) + 1e-300, (0, z.shape[1] - moving))
        return int(self.matrices.voltages(faults).abs().argmax())

    def clamp(self, shift: Tensor) -> Tensor:
        end = self.z + torch.nn.functional.pad(shift, (self.lead, self.z.shape[1] - self.size))
        return self.matrices.voltages(self._settle("clamped", Task(self.z, end, self.unloaded, self.lead)).z)

    def push(self, force: Tensor) -> Tensor:
        return self.matrices.voltages(self._settle("pushed", Task(self.z, self.z, force, self.size)).z)

    def respond(self, force: Tensor) -> Tensor:
        task = Task(self.z, self.z, self.unloaded, self.size)
        return self._settle("adjoint", task, force=torch.nn.functional.pad(force, (self.lead, 0))).response

    def _by_parameter(self, name: str, terms: Any, voltages: Tensor) -> Tensor:
        index = self.model.owner(name)
        which = self.model.terms[index].parameters.index(name)
        return terms[index].slope(which, voltages, *self.matrices.parameters(self.weights)[index])

    def slope(self, name: str, at: Tensor | None, samples: slice) -> Tensor:
        if name in self.model.unread:
            raise UnsupportedError(
                f"A local rule has nothing to read for {name}, because its element's content does not depend on it. "
                "Write a content that does, leave it out of learn=, or use rule='gradient'."
            )
        if (name, id(at)) not in self._slopes:  # A rule may ask for one sample at a time.
            voltages = self.voltages if at is None else at
            self._slopes[name, id(at)] = at, self._by_parameter(name, self.model.meters, voltages)
        return self._slopes[name, id(at)][1][samples].sum(0)

    def drop(self, name: str, at: Tensor | None, samples: slice) -> Tensor:
        ends = (self.voltages if at is None else at)[samples][:, self.model.meters[self.model.owner(name)].unknowns]
        return (ends[:, :, 0] - ends[:, :, 1]).sum(0)

    def current_slope(self, name: str) -> Tensor:
        return self._by_parameter(name, self.matrices.currents, self.voltages)

    def slope_change(self, name: str, response: Tensor) -> Tensor:
        drops = self.matrices.drops(response).split([len(term.nodes) for term in self.model.terms], 1)
        return (self.current_slope(name) * drops[self.model.owner(name)]).sum(0)

    def reaction(self, response: Tensor) -> Tensor:
        slopes = self.matrices.flow(self.voltages, self.weights)[1]
        supplied = self.matrices.source_ends(slopes * self.matrices.drops(response).repeat(1, 2))
        return (supplied - self.matrices.fed(response))[:, : self.sources]

    def unknowns_at(self, shift: Tensor | None) -> Tensor:
        return self.voltages if shift is None else self.clamp(shift)

    def equilibrium(self) -> CircuitEquilibrium:
        current = self.matrices.flow(self.voltages, self.weights)[0]
        ends = self.voltages[:, torch.from_numpy(self.model.equations.pairs).to(current.device)]
        drop = ends[:, :, 0] - ends[:, :, 1]
        residual = self.matrices.imbalance(self.z, current).abs().amax(1)
        marks = torch.nn.functional.pad(self.marks, (0, self.z.shape[1] - self.size))
        power, floating = drop * current, (self.matrices.sum_at_nodes(marks) > FLOATING).double()
        return CircuitEquilibrium(
            self.voltages, self.outputs, 0.5 * power.sum(1), residual, drop, current, power, floating
        )
