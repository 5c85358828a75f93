"""The module."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from physnet._checks import require_choice, require_physical
from physnet.errors import InputError
from physnet.graphs.graph import Graph
from physnet.loop.protocol import CompiledSpec
from physnet.networks.gauges import Frame
from physnet.networks.linear.spec import LinearSpec
from physnet.networks.linear.state import LinearState
from physnet.networks.linear.system import System, kept_factor
from physnet.networks.nonlinear import NonlinearNetwork, NonlinearState, distances
from physnet.networks.spring.linear import Elastic, LinearSpringState
from physnet.networks.state import Equilibrium, FreeState
from physnet.networks.warm import WarmStarts
from physnet.networks.weights import per_edge
from physnet.solvers.batch.terms import Terms
from physnet.solvers.linear import choose
from physnet.terminals import Displacement, Force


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
    """Adds each node's `displacement`, and each edge's `length`, `tension` and `strain` from the graph's positions.

    If the box deforms, `box_strain` has the strain of each side.
    """

    displacement: Tensor
    length: Tensor
    strain: Tensor
    tension: Tensor
    box_strain: Tensor | None = None


class SpringNetwork(NonlinearNetwork[SpringEquilibrium], kind="spring"):
    """Positions that minimise `0.5 * sum(stiffness * (length - rest_length)**2)`, in 2D or 3D.

    Args:
        sources, targets: Pairs `(i, j)`, joined by a spring or not. Each stands for the strain
            `r / r0 - 1`, where `r0` is their distance in the graph's positions. `terminals.Force`,
            `Displacement` and `BoxStrain` work too.
        learn: `"stiffness"`, `"rest_length"` or both. The other is frozen.
        pinned: Nodes that cannot move.
        stiffness, rest_length: One value, or one for each edge. By default, springs start unstressed.
        linear: Take every length to first order about the graph's positions. One factor then serves a whole batch.
        solver: `"sparse"`, `"dense"` (pure torch), or `"auto"` to choose by device.
        warm_start: Let `optimizer.backward` and `train` start each sample from its last equilibrium.
            That can follow another minimum than `net(x)`, which always starts from the graph's positions.
    """

    DROP_KINDS = ("stiffness",)
    SAVED = ("graph", "sources", "targets", "pinned", "solver", "warm_start", "linear")
    PHYSICAL = True
    stiffness: torch.nn.Parameter
    rest_length: torch.nn.Parameter

    def __init__(
        self,
        graph: Graph,
        sources: Any,
        targets: Any,
        *,
        learn: str | Sequence[str] = ("stiffness",),
        pinned: Any = (),
        stiffness: Any = 1.0,
        rest_length: Any = None,
        linear: bool = False,
        solver: str = "auto",
        warm_start: bool = True,
        dtype: torch.dtype = torch.float64,
        device: Any = None,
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
        rest_length = distances(graph, graph.edges) if rest_length is None else rest_length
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
        spans, frame = self.graph.vectors().to(device), self._frame
        energy, drop = (
            functools.partial(function, frame, spans) for function in (_energy, _extension)
        )
        return [
            Terms(energy, frame.grouped(self.graph.edges), ("stiffness", "rest_length"), drop=drop)
        ]

    def _elastic_system(self) -> Elastic:
        key = self.solver, self.first_weight.device
        if self._cache.get("linear key") != key:
            require_choice(self.solver, "solver", choose.DIRECT)
            (springs,), gauges, _ = self.motion()
            self._cache.update(
                {
                    "linear key": key,
                    "elastic": Elastic(self.graph, springs, gauges, self.solver),
                    "spec": None,
                }
            )
        return self._cache["elastic"]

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
        (weights, _), elastic = self._weights(), self._elastic_system()
        factored = kept_factor(
            self._cache, self._cache["linear key"], weights["stiffness"][:, None], self._system
        )
        state = LinearSpringState(
            factored, inputs, (elastic.lengths - weights["rest_length"])[:, None]
        )
        state.describe = functools.partial(self._describe_linear, weights)
        return state

    def settle(self, inputs: Tensor, warm: WarmStarts | None = None) -> FreeState[Any]:
        return self.linear_state(inputs) if self.linear else super().settle(inputs, warm)

    def rig_recipe(self) -> CompiledSpec | None:
        if not self.linear:
            return super().rig_recipe()
        lengths = self._elastic_system().lengths.numpy()
        if self._cache["spec"] is None and self.solver != "dense":
            geometry = (
                b"" if v is None else v.numpy().tobytes()
                for v in (self.graph.edges, self.graph.positions, self.graph.box)
            )
            key = "linear springs", *geometry, self.sources, self.targets, self.pinned
            self._cache["spec"] = LinearSpec(
                key, self.targets, self._system, self._names, len(lengths), lengths
            )
        return self._cache["spec"]

    def _describe(self, state: NonlinearState) -> SpringEquilibrium:
        return self._report(
            state.weights, state.minima.u, state.outputs, state.energy, state.residual
        )

    def _describe_linear(self, weights: dict[str, Tensor], state: LinearState) -> SpringEquilibrium:
        u, rigid = state.unknowns_at(None), self._elastic_system().rigid
        return self._report(weights, u - u @ rigid @ rigid.T, state.outputs, *state.totals())

    def _report(
        self,
        weights: dict[str, Tensor],
        u: Tensor,
        outputs: Tensor,
        energy: Tensor,
        residual: Tensor,
    ) -> SpringEquilibrium:
        assert self.graph.positions is not None
        (springs,), zero = self.motion().terms, u.new_zeros(())
        u = u.unflatten(1, (-1, self.graph.positions.shape[1])).clone()
        if not (self.pinned or any(isinstance(source, Displacement) for source in self.sources)):
            u[:, : self.graph.num_nodes] -= u[:, : self.graph.num_nodes].mean(1, keepdim=True)
        assert springs.drop is not None
        local = u[:, springs.nodes.to(u.device)]
        length, unmoved = (
            springs.drop(each, zero, zero) for each in (local, local.new_zeros(local.shape[1:]))
        )
        tension = weights["stiffness"] * (length - weights["rest_length"])
        displacement, box = self._placed(u.flatten(1))
        nodes = self.graph.positions.to(u) + displacement
        return SpringEquilibrium(
            nodes,
            outputs,
            energy,
            residual,
            displacement,
            length,
            length / unmoved - 1,
            tension,
            box,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"linear": False, **state})
