"""Any physics that can be written as a sum of local energies."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor
from torch.types import Device

from physnet._checks import Values, require_choice, require_finite
from physnet.errors import InputError, InputTypeError, UnsupportedError
from physnet.graphs.graph import Graph
from physnet.graphs.names import node_numbers
from physnet.networks.base import Arguments, UserFunction
from physnet.networks.functions import check_function, isolated
from physnet.networks.nonlinear import NonlinearNetwork, NonlinearState
from physnet.networks.state import Equilibrium
from physnet.networks.terminal_functions import Frame
from physnet.networks.terminals import GivenTerminals
from physnet.networks.weights import default_bounds, per_edge
from physnet.solvers.batch.terms import Terms


class Term:
    """One local energy, repeated over groups of nodes.

    Args:
        energy: Takes one tensor for each node of a group, then the parameters by name, and
            returns each group's energy. Nodes come as `(groups,)` values or `(groups, dim)`
            positions. It must treat each group on its own, and be twice differentiable.
        nodes: `(groups, nodes in a group)`. By default, the graph's edges.
        parameters: Starting values: one number, or one for each group.
    """

    def __init__(
        self, energy: UserFunction, nodes: Values | None = None, **parameters: Values
    ) -> None:
        if not callable(energy):
            raise InputTypeError(f"energy must be a function, not {energy!r}.")
        self.energy = energy
        self.nodes = nodes
        self.parameters = parameters


@dataclasses.dataclass(frozen=True)
class EnergyEquilibrium(Equilibrium):
    """Adds `terms`: for each `Term`, the energy of each of its groups."""

    terms: tuple[Tensor, ...]


class EnergyNetwork(NonlinearNetwork[EnergyEquilibrium], kind="energy"):
    """A network whose energy is a sum of terms. Derivatives and kernels are derived from them.

    Calling it on the sources' values, `(..., sources)`, returns the targets', `(..., targets)`.
    Each parameter becomes an attribute. One that starts positive everywhere gets the usual floor,
    and any other is unbounded; change that in `bounds`.

    Args:
        terms: A `Term`, or several.
        field: `"scalar"` gives each node one value, with terminals as in `FlowNetwork`.
            `"position"` gives each a position, with terminals as in `SpringNetwork`.
        learn: The parameters that learn; by default, all.
        pinned: Nodes held at zero, or in place.
        solver, warm_start: As for `SpringNetwork`.

    Raises:
        InputError: If no term has a parameter, or two share a parameter's name. The first solve
            also refuses an energy that mixes groups, or returns the wrong shape.

    Example:
        With this energy, the pipe that is eight times as stiff takes half of the other's drop.

        >>> quartic = physnet.Term(lambda a, b, k: k * (a - b) ** 4, k=[8.0, 1.0])
        >>> chain = physnet.Graph([(0, 1), (1, 2)])
        >>> net = physnet.EnergyNetwork(chain, [0], [1], quartic, pinned=[2], solver="dense")
        >>> round(net([3.0]).item(), 6)
        2.0
    """

    SAVED = ("graph", "sources", "targets", "pinned", "solver", "warm_start", "field")

    def __init__(
        self,
        graph: Graph,
        sources: GivenTerminals,
        targets: GivenTerminals,
        terms: Term | Sequence[Term],
        *,
        field: str = "scalar",
        learn: str | Sequence[str] | None = None,
        pinned: GivenTerminals = (),
        solver: str = "auto",
        warm_start: bool = True,
        dtype: torch.dtype = torch.float64,
        device: Device = None,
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
        # Each term's energy, its groups of nodes, and its parameters' names.
        self._terms: list[tuple[UserFunction, Tensor, tuple[str, ...]]] = []
        for term in terms if isinstance(terms, Sequence) else [terms]:
            self._add_term(term, dtype, device)
        if not self._names:
            raise InputError("No term has a parameter; give one as Term(energy, name=value).")
        self.learn_only(self._names if learn is None else learn)
        if elastic:
            self._unresisted()  # It checks the terminals.

    def _add_term(self, term: Term, dtype: torch.dtype, device: Device) -> None:
        if not isinstance(term, Term):
            raise InputTypeError(
                f"terms holds {term!r}; wrap each energy as physnet.Term(energy, name=value)."
            )
        nodes = self.graph.edges
        if term.nodes is not None:
            graph = self.graph
            nodes = node_numbers(term.nodes, "A term's nodes", graph.names, graph.num_nodes)
        if nodes.dim() != 2 or not nodes.numel():
            raise InputError(
                f"A term's nodes have shape {tuple(nodes.shape)}; "
                "give a row of nodes for each group."
            )
        self._terms.append((term.energy, nodes, tuple(term.parameters)))
        for name, value in term.parameters.items():
            self.require_unused(name)
            values = per_edge(value, name, len(nodes), dtype, device)
            require_finite(values, name)
            self.add_weight(name, values, default_bounds(values))

    def _make_terms(self, device: torch.device) -> list[Terms]:
        weights = self.named_weights()
        frame = self._frame
        terms = []
        for function, nodes, names in self._terms:
            origin = self._origin(nodes, device)
            checked = isolated(function, "An energy", "one a group")
            energy = functools.partial(_energy, checked, frame, origin, names)
            term = Terms(energy, frame.grouped(nodes), names, f"The energy {_name(function)}")
            dim = 1 if origin is None else origin.shape[2]
            values = [weights[name].values.detach().clone().double() for name in names]
            check_function(function, term, dim, self._length, values, device)
            terms.append(term)
        return terms

    def user_functions(self) -> list[UserFunction]:
        return [function for function, _, _ in self._terms]

    def _links(self) -> Tensor:
        return torch.cat([_from_first(nodes)[:, 1:].flatten(0, 1) for _, nodes, _ in self._terms])

    def _anchors(self) -> Sequence[int]:
        """A term of one node ties it to its surroundings."""
        singles = [nodes for _, nodes, _ in self._terms if nodes.shape[1] == 1]
        return [*self.pinned, *(node for nodes in singles for node in nodes[:, 0].tolist())]

    def _origin(self, nodes: Tensor, device: torch.device) -> Tensor | None:
        """Each group's starting positions, with every node at its image nearest to the first."""
        if not self._elastic or self.graph.positions is None:
            return None
        spans = self.graph.vectors(_from_first(nodes))
        return (self.graph.positions[nodes[:, :1]] + spans.view(*nodes.shape, -1)).to(device)

    def _describe(self, state: NonlinearState) -> EnergyEquilibrium:
        nodes = state.minima.u
        if self._elastic and self.graph.positions is not None:
            displacement, _ = self._placed(nodes)
            nodes = self.graph.positions.to(displacement) + displacement
        terms = tuple(state.term_values())
        return EnergyEquilibrium(nodes, state.outputs, state.energy, state.residual, terms)

    def saved_arguments(self) -> Arguments:
        terms = [(nodes, names) for _, nodes, names in self._terms]
        return {**super().saved_arguments(), "terms": terms}

    def saved_functions(self) -> list[str]:
        return [_name(function) for function, _, _ in self._terms]

    @classmethod
    def from_saved(cls, arguments: Arguments, functions: Sequence[UserFunction]) -> Self:
        terms = []
        for energy, (nodes, names) in zip(functions, arguments["terms"]):
            terms.append(Term(energy, nodes, **dict.fromkeys(names, 1.0)))
        return cls(**{**arguments, "terms": terms})

    def edge_table(self) -> tuple[Tensor, dict[str, Tensor]]:
        for _, nodes, names in self._terms:
            if names and not nodes.equal(self.graph.edges):
                raise UnsupportedError(
                    f"{names[0]} does not lie on the graph's edges, so it has no column. "
                    "Use physnet.save."
                )
        return super().edge_table()


def _from_first(nodes: Tensor) -> Tensor:
    """Each group's first node, paired with each of its nodes."""
    return torch.stack([nodes[:, :1].expand_as(nodes), nodes], -1)


def _name(function: UserFunction) -> str:
    return getattr(function, "__name__", "energy")


def _energy(
    function: UserFunction,
    frame: Frame,
    origin: Tensor | None,
    names: tuple[str, ...],
    local: Tensor,
    *parameters: Tensor,
) -> Tensor:
    if origin is not None and frame.boxed:
        origin = origin * (1 + frame.strain(local)[:, None])
        local = local[:, :-1]
    nodes = local[:, :, 0] if origin is None else origin + local
    return function(*nodes.unbind(1), **dict(zip(names, parameters)))
