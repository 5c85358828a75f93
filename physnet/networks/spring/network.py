"""`SpringNetwork`: Hooke's law on each edge, in full or in linear response."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.types import Device

from physnet._checks import Values, require_physical
from physnet.errors import InputError
from physnet.graphs.graph import Graph
from physnet.loop.protocol import CompiledSpec
from physnet.networks.cache import Slot
from physnet.networks.linear.spec import LinearSpec
from physnet.networks.linear.state import LinearState
from physnet.networks.linear.system import System, kept_factor
from physnet.networks.nonlinear import NonlinearNetwork, NonlinearState, distances
from physnet.networks.spring.linear import Elastic, LinearSpringState
from physnet.networks.state import Equilibrium, FreeState
from physnet.networks.terminal_functions import Frame
from physnet.networks.terminals import GivenTerminals
from physnet.networks.warm import WarmStarts
from physnet.networks.weights import per_edge
from physnet.solvers.batch.terms import Terms
from physnet.terminals import Displacement, Force

_ELASTIC = Slot[Elastic]()
_LINEAR_SPEC = Slot[LinearSpec | None]()


def _extension(
    frame: Frame, spans: Tensor, local: Tensor, stiffness: Tensor, rest_length: Tensor
) -> Tensor:
    return frame.separation(spans, local) - rest_length


def _energy(
    frame: Frame, spans: Tensor, local: Tensor, stiffness: Tensor, rest_length: Tensor
) -> Tensor:
    return 0.5 * stiffness * _extension(frame, spans, local, stiffness, rest_length) ** 2


@dataclasses.dataclass(frozen=True)
class SpringEquilibrium(Equilibrium):
    """Adds each node's `displacement`, and each edge's `length`, `tension` and `strain`.

    Displacements and strains are from the graph's positions.
    If the box deforms, `box_strain` has the strain of each side.
    """

    displacement: Tensor
    length: Tensor
    strain: Tensor
    tension: Tensor
    box_strain: Tensor | None = None


class SpringNetwork(NonlinearNetwork[SpringEquilibrium], kind="spring"):
    """Positions that minimise `0.5 * sum(stiffness * (length - rest_length)**2)`, in 2D or 3D.

    Calling it on the sources' values, `(..., sources)`, returns the targets', `(..., targets)`.

    Args:
        sources, targets: Pairs `(i, j)`, joined by a spring or not. Each stands for the strain
            `r / r0 - 1`, where `r0` is their distance in the graph's positions. `terminals.Force`,
            `Displacement` and `BoxStrain` work too.
        learn: `"stiffness"`, `"rest_length"` or both. The other is frozen.
        pinned: Nodes that cannot move.
        stiffness, rest_length: One value, or one for each edge. By default, springs start
            unstressed.
        linear: Take every length to first order about the graph's positions. One factor then
            serves a whole batch.
        solver: `"sparse"`, `"dense"` (pure torch), or `"auto"` to choose by device.
        warm_start: Let `optimizer.backward` and `train` start each sample from its last
            equilibrium. That can follow another minimum than `net(x)`, which always starts from
            the graph's positions.

    Raises:
        InputError: If the graph has no positions, joined nodes coincide, or a terminal is pinned.

    Example:
        Stretching one diagonal of a braced square by 3% shortens the other by 1%.

        >>> corners = [(0.0, 0.0), (1.0, 0.0), (1.0, 1.0), (0.0, 1.0)]
        >>> square = physnet.Graph([(0, 1), (1, 2), (2, 3), (3, 0), (1, 3)], positions=corners)
        >>> net = physnet.SpringNetwork(square, sources=[(0, 2)], targets=[(1, 3)], linear=True)
        >>> round(net([0.03]).item(), 6)
        -0.01
    """

    DROP_KINDS = ("stiffness",)
    SAVED = ("graph", "sources", "targets", "pinned", "solver", "warm_start", "linear")
    PHYSICAL = True
    stiffness: torch.nn.Parameter
    rest_length: torch.nn.Parameter

    def __init__(
        self,
        graph: Graph,
        sources: GivenTerminals,
        targets: GivenTerminals,
        *,
        learn: str | Sequence[str] = ("stiffness",),
        pinned: GivenTerminals = (),
        stiffness: Values = 1.0,
        rest_length: Values | None = None,
        linear: bool = False,
        solver: str = "auto",
        warm_start: bool = True,
        dtype: torch.dtype = torch.float64,
        device: Device = None,
    ) -> None:
        super().__init__(
            graph,
            sources,
            targets,
            pinned,
            elastic=True,
            solver=solver,
            warm_start=warm_start,
            dtype=dtype,
        )
        if not graph.num_edges:
            raise InputError("The graph has no edges, so there are no springs.")
        if rest_length is None:
            rest_length = distances(graph, graph.edges)
        for name, value in {"stiffness": stiffness, "rest_length": rest_length}.items():
            values = per_edge(value, name, graph.num_edges, dtype, device)
            require_physical(values, name)
            self.add_weight(name, values)
        self.learn_only(learn)
        self.linear = bool(linear)
        self._braced = all(
            isinstance(target, tuple) and len(graph.find_edges([target])) for target in self.targets
        )
        self._unresisted()

    @property
    def TAKES_BATCHES(self) -> bool:  # type: ignore[override]
        return not self.linear

    @property
    def is_linear(self) -> bool:  # type: ignore[override]
        """Springs that are not at their rest lengths add a constant."""
        rest = self.weight_values()["rest_length"]
        return self.linear and rest.equal(self._elastic_system().lengths.to(rest))

    @property
    def _frame(self) -> Frame:
        return super()._frame._replace(linear=self.linear)

    def _make_terms(self, device: torch.device) -> list[Terms]:
        spans = self.graph.vectors().to(device)
        frame = self._frame
        springs = Terms(
            functools.partial(_energy, frame, spans),
            frame.grouped(self.graph.edges),
            ("stiffness", "rest_length"),
            drop=functools.partial(_extension, frame, spans),
        )
        return [springs]

    def _elastic_system(self) -> Elastic:
        return self._cache.get(_ELASTIC, self._solver_key(), self._make_elastic)

    def _make_elastic(self) -> Elastic:
        self._require_known_solver()
        (springs,), terminals, _ = self.motion()
        return Elastic(self.graph, springs, terminals, self.solver)

    def _system(self) -> System:
        return self._elastic_system().system

    def _unresisted(self) -> Tensor:
        """In linear response nothing can turn to face a force, so torques must balance too."""
        sliding = super()._unresisted()
        if not (self.linear and any(isinstance(source, Force) for source in self.sources)):
            return sliding
        return self._elastic_system().unresisted

    def linear_state(self, inputs: Tensor) -> LinearState:
        if not self.linear:
            return super().linear_state(inputs)
        weights, _ = self._checked_weights(self._names)
        slack = self._elastic_system().lengths - weights["rest_length"]
        k = weights["stiffness"][:, None]
        factored = kept_factor(self._cache, self._solver_key(), k, self._system)
        state = LinearSpringState(factored, inputs, slack[:, None])
        state.describe = functools.partial(self._describe_linear, weights)
        return state

    def settle(self, inputs: Tensor, warm: WarmStarts | None = None) -> FreeState[Any]:
        return self.linear_state(inputs) if self.linear else super().settle(inputs, warm)

    def rig_recipe(self) -> CompiledSpec | None:
        if not self.linear:
            return super().rig_recipe()
        return self._cache.get(_LINEAR_SPEC, self._solver_key(), self._make_linear_spec)

    def _make_linear_spec(self) -> LinearSpec | None:
        lengths = self._elastic_system().lengths.numpy()
        if self.solver == "dense":
            return None
        arrays = self.graph.edges, self.graph.positions, self.graph.box
        geometry = [b"" if values is None else values.numpy().tobytes() for values in arrays]
        key = "linear springs", *geometry, self.sources, self.targets, self.pinned
        return LinearSpec(key, self.targets, self._system, self._names, len(lengths), lengths)

    def _describe(self, state: NonlinearState) -> SpringEquilibrium:
        return self._report(
            state.weights, state.minima.u, state.outputs, state.energy, state.residual
        )

    def _describe_linear(self, weights: dict[str, Tensor], state: LinearState) -> SpringEquilibrium:
        u = state.unknowns_at(None)
        rigid = self._elastic_system().rigid
        return self._report(weights, u - u @ rigid @ rigid.T, state.outputs, *state.totals())

    def _report(
        self,
        weights: dict[str, Tensor],
        u: Tensor,
        outputs: Tensor,
        energy: Tensor,
        residual: Tensor,
    ) -> SpringEquilibrium:
        positions = self.graph.positions
        assert positions is not None
        u = u.unflatten(1, (-1, positions.shape[1])).clone()
        anchored = self.pinned or any(isinstance(source, Displacement) for source in self.sources)
        if not anchored:  # Report the state whose centre has not moved.
            u[:, : self.graph.num_nodes] -= u[:, : self.graph.num_nodes].mean(1, keepdim=True)

        (springs,) = self.motion().terms
        assert springs.drop is not None
        zero = u.new_zeros(())  # With a rest length of zero, an extension is a length.
        local = u[:, springs.nodes.to(u.device)]
        length = springs.drop(local, zero, zero)
        first_length = springs.drop(local.new_zeros(local.shape[1:]), zero, zero)
        displacement, box_strain = self._placed(u.flatten(1))
        return SpringEquilibrium(
            nodes=positions.to(u) + displacement,
            outputs=outputs,
            energy=energy,
            residual=residual,
            displacement=displacement,
            length=length,
            strain=length / first_length - 1,
            tension=weights["stiffness"] * (length - weights["rest_length"]),
            box_strain=box_strain,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"linear": False, **state})
