"""Any physics that can be written as a sum of local energies."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from physnet._checks import as_indices, require_choice, require_finite
from physnet.errors import InputError, InputTypeError, UnsupportedError
from physnet.graphs.graph import Graph
from physnet.networks.functions import isolated, vet
from physnet.networks.nonlinear import NonlinearNetwork, NonlinearState
from physnet.networks.state import Equilibrium
from physnet.networks.terminal_functions import Frame
from physnet.networks.weights import per_edge
from physnet.solvers.batch.terms import Terms


class Term:
    """One local energy, repeated over groups of nodes.

    Args:
        energy: Takes one tensor for each node of a group, then the parameters by name, and returns each
            group's energy. Nodes come as `(groups,)` values or `(groups, dim)` positions. It must treat
            each group on its own, and be twice differentiable.
        nodes: `(groups, nodes in a group)`. By default, the graph's edges.
        parameters: Starting values: one number, or one for each group.
    """

    def __init__(self, energy: Callable[..., Tensor], nodes: Any = None, **parameters: Any) -> None:
        if not callable(energy):
            raise InputTypeError(f"energy must be a function, not {energy!r}.")
        self.energy, self.nodes, self.parameters = energy, nodes, parameters


@dataclasses.dataclass(frozen=True)
class EnergyEquilibrium(Equilibrium):
    """Adds `terms`: for each `Term`, the energy of each of its groups."""

    terms: tuple[Tensor, ...]


class EnergyNetwork(NonlinearNetwork[EnergyEquilibrium], kind="energy"):
    """A network whose energy is a sum of terms. Their derivatives and kernels are derived from them.

    Each parameter becomes an attribute. One that starts positive everywhere gets the usual floor,
    and any other is unbounded; change that in `bounds`.

    Args:
        terms: A `Term`, or several.
        field: `"scalar"` gives each node one value, with terminals as in `FlowNetwork`. `"position"`
            gives each a position, with terminals as in `SpringNetwork`.
        learn: The parameters that learn; by default, all.
        pinned: Nodes held at zero, or in place.
        solver, warm_start: As for `SpringNetwork`.
    """

    SAVED = ("graph", "sources", "targets", "pinned", "solver", "warm_start", "field")

    def __init__(
        self,
        graph: Graph,
        sources: Any,
        targets: Any,
        terms: Term | Sequence[Term],
        *,
        field: str = "scalar",
        learn: str | Sequence[str] | None = None,
        pinned: Any = (),
        solver: str = "auto",
        warm_start: bool = True,
        dtype: torch.dtype = torch.float64,
        device: Any = None,
    ) -> None:
        require_choice(field, "field", ("scalar", "position"))
        elastic = field == "position"
        super().__init__(
            graph,
            sources,
            targets,
            pinned,
            elastic=elastic,
            solver=solver,
            warm_start=warm_start,
            dtype=dtype,
        )
        self.field = field
        self._terms: list[tuple[Callable[..., Tensor], Tensor, tuple[str, ...]]] = []
        for term in terms if isinstance(terms, Sequence) else [terms]:
            if not isinstance(term, Term):
                raise InputTypeError(
                    f"terms holds {term!r}; wrap each energy as physnet.Term(energy, name=value)."
                )
            nodes = (
                graph.edges
                if term.nodes is None
                else as_indices(term.nodes, "A term's nodes", graph.num_nodes)
            )
            if nodes.dim() != 2 or not nodes.numel():
                raise InputError(
                    f"A term's nodes have shape {tuple(nodes.shape)}; give a row of nodes for each group."
                )
            self._terms.append((term.energy, nodes, tuple(term.parameters)))
            for name, value in term.parameters.items():
                self.require_unused(name)
                values = per_edge(value, name, len(nodes), dtype, device)
                require_finite(values, name)
                self.add_weight(name, values, None if (values > 0).all() else (-math.inf, math.inf))
        if not self._names:
            raise InputError("No term has a parameter; give one as Term(energy, name=value).")
        self.learn_only(self._names if learn is None else learn)
        if elastic:
            self._unresisted()

    def _make_terms(self, device: torch.device) -> list[Terms]:
        weights = {n: w.values.detach().clone() for n, w in self.named_weights().items()}
        terms = []
        frame = self._frame
        for function, nodes, names in self._terms:
            origin = self._origin(nodes)
            origin = None if origin is None else origin.to(device)
            energy = functools.partial(
                _energy, isolated(function, "An energy", "one a group"), frame, origin, names
            )
            dim = 1 if origin is None else origin.shape[2]
            terms.append(
                Terms(energy, frame.grouped(nodes), names, f"The energy {_name(function)}")
            )
            vet(
                function,
                terms[-1],
                dim,
                self._length,
                [weights[name].double() for name in names],
                device,
            )
        return terms

    def user_functions(self) -> list[Callable[..., Tensor]]:
        return [function for function, _, _ in self._terms]

    def _links(self) -> Tensor:
        return torch.cat([_from_first(nodes)[:, 1:].flatten(0, 1) for _, nodes, _ in self._terms])

    def _anchors(self) -> Sequence[int]:
        """A term of one node ties it to its surroundings."""
        return [
            *self.pinned,
            *(
                node
                for _, nodes, _ in self._terms
                if nodes.shape[1] == 1
                for node in nodes[:, 0].tolist()
            ),
        ]

    def _origin(self, nodes: Tensor) -> Tensor | None:
        """Each group's starting positions, with every node at its image nearest to the first."""
        if not self._elastic or self.graph.positions is None:
            return None
        spans = self.graph.vectors(_from_first(nodes))
        return self.graph.positions[nodes[:, :1]] + spans.view(*nodes.shape, -1)

    def _describe(self, state: NonlinearState) -> EnergyEquilibrium:
        u, positions = state.minima.u, self.graph.positions
        nodes = (
            positions.to(u) + self._placed(u)[0] if self._elastic and positions is not None else u
        )
        return EnergyEquilibrium(
            nodes, state.outputs, state.energy, state.residual, tuple(state.term_values())
        )

    def saved_arguments(self) -> dict[str, Any]:
        return {
            **super().saved_arguments(),
            "terms": [(nodes, names) for _, nodes, names in self._terms],
        }

    def saved_functions(self) -> list[str]:
        return [_name(function) for function, _, _ in self._terms]

    @classmethod
    def from_saved(cls, arguments: dict[str, Any], functions: Sequence[Callable[..., Any]]) -> Self:
        terms = [
            Term(f, nodes, **dict.fromkeys(names, 1.0))
            for f, (nodes, names) in zip(functions, arguments["terms"])
        ]
        return cls(**{**arguments, "terms": terms})

    def edge_table(self) -> tuple[Tensor, dict[str, Tensor]]:
        for _, nodes, names in self._terms:
            if names and not nodes.equal(self.graph.edges):
                raise UnsupportedError(
                    f"{names[0]} does not lie on the graph's edges, so it has no column. Use physnet.save."
                )
        return super().edge_table()


def _from_first(nodes: Tensor) -> Tensor:
    """Each group's first node, paired with each of its nodes."""
    return torch.stack([nodes[:, :1].expand_as(nodes), nodes], -1)


def _name(function: Callable[..., Tensor]) -> str:
    return getattr(function, "__name__", "energy")


def _energy(
    function: Callable[..., Tensor],
    frame: Frame,
    origin: Tensor | None,
    names: tuple[str, ...],
    local: Tensor,
    *parameters: Tensor,
) -> Tensor:
    if origin is not None and frame.boxed:
        origin, local = origin * (1 + frame.strain(local)[:, None]), local[:, :-1]
    nodes = local[:, :, 0] if origin is None else origin + local
    return function(*nodes.unbind(1), **dict(zip(names, parameters)))
