"""A batch of steady states and their nudges, in torch. `compiled.py` does the same in kernels."""

import dataclasses
import functools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from physnet.errors import UnsupportedError
from physnet.kernels.lanes import TINY
from physnet.networks.circuit.model import CircuitModel
from physnet.networks.iterative.state import TermsState, first_failure, solve_error
from physnet.networks.state import Equilibrium
from physnet.networks.terminals import describe
from physnet.networks.warm import WarmStarts
from physnet.solvers.batch.autodiff import BatchedTerm
from physnet.solvers.steady.continuation import CAUSES, RUNS_AWAY, UNBOUNDED
from physnet.solvers.steady.root_finder import Roots
from physnet.solvers.steady.system import FLOATING, Drive


@dataclasses.dataclass(frozen=True)
class CircuitEquilibrium(Equilibrium):
    """Adds each edge's `drop`, `current` and dissipated `power`, for each kind of element in turn.

    A circuit minimises nothing, so `energy` is half of the power, as it is for resistors.
    `floating` is 1 at a node whose voltage nothing fixes, because its elements are off or
    saturated. Its entry in `nodes` means nothing.
    """

    drop: Tensor
    current: Tensor
    power: Tensor
    floating: Tensor


class CircuitState(TermsState[CircuitModel, Tensor]):
    """A response is the nodes' voltages. That of `respond` is the adjoint, on the unknowns.

    The coordinates `z` are `lead` hidden unknowns, the ports up to `size`, and then the sources.
    """

    def __init__(
        self,
        model: CircuitModel,
        weights: dict[str, Tensor],
        inputs: Tensor,
        warm: WarmStarts | None,
    ) -> None:
        super().__init__(model, weights)
        batch, self.sources = inputs.shape
        self.matrices = model.solver.matrices
        self.size = model.size
        self.lead = model.size - model.equations.tail
        self.unloaded = inputs.new_zeros(batch, model.equations.tail)

        start = inputs.new_zeros(batch, self.size)
        known = None
        if warm:
            start, known = warm.recall(inputs, self.size)
        end = torch.cat([start, inputs, model.supplies.expand(batch, -1)], 1)
        drive = Drive(self._as_coordinates(start), end, self.unloaded, self.size)
        self.z, _, self.marks = self._settle("free", drive, warm=known)
        self._require_fixed_targets()
        self.outputs = self.z[:, self.lead : self.size]
        self.unknowns = None if warm is None else self.z[:, : self.size]

    @functools.cached_property
    def voltages(self) -> Tensor:
        return self.matrices.voltages(self.z)

    def _as_coordinates(self, leading: Tensor) -> Tensor:
        """`leading`, and then zeros for the other coordinates."""
        return pad(leading, (0, self.model.equations.coordinates - leading.shape[1]))

    def _require_fixed_targets(self) -> None:
        marks = self.marks[:, self.lead : self.lead + len(self.model.ports)]
        if failure := first_failure(marks > FLOATING):
            sample, port = failure
            target = describe(self.model.ports[port], self.model.node_names)
            cause = (
                f"target {target} floats, because every path from it to "
                "a source is off or saturated. Raise the gates or their floor, or add a resistor, "
                "such as the 1e-12 S that SPICE puts across each diode"
            )
            raise solve_error(sample, "free", cause)

    def _settle(
        self, state: str, drive: Drive, warm: list[bool] | None = None, force: Tensor | None = None
    ) -> Roots:
        found = self.model.solver.find(self.weights, drive, warm=warm, force=force)
        if failure := first_failure(found.outcome):
            (sample,) = failure
            outcome = int(found.outcome[sample])
            node = self._worst_node(found.z[sample : sample + 1], sample, drive.moving, outcome)
            where = describe(node, self.model.node_names)
            raise solve_error(sample, state, CAUSES[outcome].format(where))
        return found

    def _worst_node(self, z: Tensor, sample: int, moving: int, outcome: int) -> int:
        """The node to name in an error: the furthest out, or else the least balanced."""
        voltages = self.matrices.voltages(z)
        if outcome in (UNBOUNDED, RUNS_AWAY):
            return int(voltages.abs().argmax())
        own = {name: v[sample] if v.dim() == 2 else v for name, v in self.weights.items()}
        currents, slopes = self.matrices.flow(voltages, own)
        currents[:, self.matrices.end_edges[~slopes[0].isfinite()]] = torch.nan
        imbalance = self.matrices.imbalance(z, currents)[:, :moving].abs()
        faults = imbalance.nan_to_num(1 / TINY, 1 / TINY) + TINY
        return int(self.matrices.voltages(self._as_coordinates(faults)).abs().argmax())

    def clamp(self, shift: Tensor) -> Tensor:
        end = self.z + self._as_coordinates(pad(shift, (self.lead, 0)))
        found = self._settle("clamped", Drive(self.z, end, self.unloaded, self.lead))
        return self.matrices.voltages(found.z)

    def push(self, force: Tensor) -> Tensor:
        found = self._settle("pushed", Drive(self.z, self.z, force, self.size))
        return self.matrices.voltages(found.z)

    def respond(self, force: Tensor) -> Tensor:
        drive = Drive(self.z, self.z, self.unloaded, self.size)
        return self._settle("adjoint", drive, force=pad(force, (self.lead, 0))).response

    def _by_parameter(
        self, name: str, functions: Sequence[BatchedTerm], voltages: Tensor
    ) -> Tensor:
        index, which = self.model.locate(name)
        return functions[index].slope(which, voltages, *self._parameters(index))

    def _sample_slopes(self, name: str, at: Tensor | None) -> Tensor:
        if name in self.model.unread:
            raise UnsupportedError(
                f"A local rule has nothing to read for {name}, because its element's content does "
                "not depend on it. Write a content that does, leave it out of learn=, or use "
                "rule='gradient'."
            )
        voltages = self.voltages if at is None else at
        index, _ = self.model.locate(name)
        if self.model.terms[index].anchored:
            voltages = torch.cat([voltages, self.voltages], 1)
        return self._by_parameter(name, self.model.contents, voltages)

    def _term_values(self, index: int) -> Tensor:
        current = self.matrices.currents[index]
        return current(current.local(self.voltages), *self._parameters(index))

    def drop(self, name: str, at: Tensor | None, samples: slice) -> Tensor:
        index, _ = self.model.locate(name)
        voltages = self.voltages if at is None else at
        ends = voltages[samples][:, self.model.contents[index].unknowns]
        return (ends[:, :, 0] - ends[:, :, 1]).sum(0)

    def current_slope(self, name: str) -> Tensor:
        """That of each edge's current by its own parameter `name`, `(batch, edges)`."""
        return self._by_parameter(name, self.matrices.currents, self.voltages)

    def _adjoint_drops(self, response: Tensor) -> Tensor:
        """How much each edge's current weighs in what `respond` was asked about."""
        return self.matrices.drops(response)

    def slope_change(self, name: str, response: Tensor) -> Tensor:
        index, _ = self.model.locate(name)
        counts = [len(each.nodes) for each in self.model.terms]
        drops = self._adjoint_drops(response).split(counts, 1)
        return (self.current_slope(name) * drops[index]).sum(0)

    def reaction(self, response: Tensor) -> Tensor:
        _, slopes = self.matrices.flow(self.voltages, self.weights)
        drops = self._adjoint_drops(response)[:, self.matrices.end_edges]
        supplied = self.matrices.source_ends(slopes * drops)
        return (supplied - self.matrices.fed(response))[:, : self.sources]

    def unknowns_at(self, shift: Tensor | None) -> Tensor:
        return self.voltages if shift is None else self.clamp(shift)

    def equilibrium(self) -> CircuitEquilibrium:
        current, _ = self.matrices.flow(self.voltages, self.weights)
        ends = self.voltages[:, torch.from_numpy(self.model.equations.pairs).to(current.device)]
        drop = ends[:, :, 0] - ends[:, :, 1]
        power = drop * current
        marks = self.matrices.sum_at_nodes(self._as_coordinates(self.marks))
        return CircuitEquilibrium(
            nodes=self.voltages,
            outputs=self.outputs,
            energy=0.5 * power.sum(1),
            residual=self.matrices.imbalance(self.z, current).abs().amax(1),
            drop=drop,
            current=current,
            power=power,
            floating=(marks > FLOATING).double(),
        )
