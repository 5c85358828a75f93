"""Any physics that can be written as a sum of local energies."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from physnet._checks import as_indices, require_choice, require_finite
from physnet.errors import InputError, InputTypeError
from physnet.graphs.graph import Graph
from physnet.networks.base import FLOOR, per_edge
from physnet.networks.nonlinear import NonlinearNetwork, NonlinearState
from physnet.networks.state import Equilibrium
from physnet.solvers.newton import Point
from physnet.solvers.terms import TermLandscape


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


class EnergyNetwork(NonlinearNetwork[EnergyEquilibrium]):
    """A network whose energy is a sum of `Term`s. Automatic differentiation does the rest.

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
            graph, sources, targets, pinned, elastic=elastic, solver=solver, warm_start=warm_start, dtype=dtype
        )
        self.field = field
        self._terms: list[tuple[Callable[..., Tensor], Tensor, tuple[str, ...]]] = []
        for term in terms if isinstance(terms, Sequence) else [terms]:
            if not isinstance(term, Term):
                raise InputTypeError(f"terms holds {term!r}; wrap each energy as physnet.Term(energy, name=value).")
            nodes = graph.edges if term.nodes is None else as_indices(term.nodes, "A term's nodes", graph.num_nodes)
            if nodes.dim() != 2 or not nodes.numel():
                raise InputError(f"A term's nodes have shape {tuple(nodes.shape)}; give a row of nodes for each group.")
            self._terms.append((term.energy, nodes, tuple(term.parameters)))
            for name, value in term.parameters.items():
                if hasattr(self, name) or not name.isidentifier():
                    raise InputError(f"The parameter name {name!r} is taken, or is not an identifier; choose another.")
                values = per_edge(value, name, len(nodes), dtype, device)
                require_finite(values, name)
                self._add_weight(name, values, (FLOOR if (values > 0).all() else -math.inf, math.inf))
        if not self._names:
            raise InputError("No term has a parameter; give one as Term(energy, name=value).")
        self._learn_only(self._names if learn is None else learn)

    def _groups(self) -> list[Tensor]:
        return [nodes for _, nodes, _ in self._terms]

    def _origin(self, nodes: Tensor) -> Tensor | None:
        """Each group's starting positions, with every node at its image nearest to the first."""
        if not self._elastic or self.graph.positions is None:
            return None
        spans = self.graph.vectors(torch.stack([nodes[:, :1].expand_as(nodes), nodes], -1))
        return (self.graph.positions[nodes[:, :1]] + spans.view(*nodes.shape, -1)).to(self._first.device)

    def _settle(self, inputs: Tensor, warm: Any = None) -> "EnergyState":
        layout = self._layout()
        if "origins" not in self._cache:
            self._cache["origins"] = [self._origin(nodes) for nodes in self._groups()]
        weights = {name: w.detach().to(torch.float64, copy=True) for name, w in self._weights().items()}
        for name, values in weights.items():
            require_finite(values, name)
        terms = [
            _Differentiated(energy, origin, {name: weights[name] for name in names})
            for (energy, _, names), origin in zip(self._terms, self._cache["origins"])
        ]
        return EnergyState(self, terms, TermLandscape(layout, terms, self._length), inputs, warm)


@dataclasses.dataclass
class _Differentiated:
    """A term at fixed parameters. Groups are independent, so one backward pass serves them all."""

    function: Callable[..., Tensor]
    origin: Tensor | None
    parameters: dict[str, Tensor]

    def energy(self, local: Tensor, **changed: Tensor) -> Tensor:
        nodes = local[:, :, 0] if self.origin is None else self.origin + local
        energy = self.function(*nodes.unbind(1), **{**self.parameters, **changed})
        if not isinstance(energy, Tensor) or energy.shape != (len(local),):
            found = f"shape {tuple(energy.shape)}" if isinstance(energy, Tensor) else repr(energy)
            raise InputError(f"An energy returned {found}; it must return a tensor of {len(local)}: one a group.")
        return energy

    @torch.enable_grad()
    def gradient(self, local: Tensor) -> tuple[Tensor, Tensor]:
        local = local.detach().requires_grad_()
        energy = self.energy(local)
        return energy.detach(), _derivative(energy, local).detach()

    @torch.enable_grad()
    def hessian(self, local: Tensor) -> Tensor:
        local = local.detach().requires_grad_()
        gradient = _derivative(self.energy(local), local, again=True).flatten(1)
        return torch.stack([_derivative(column, local).flatten(1) for column in gradient.unbind(1)], 1)

    @torch.enable_grad()
    def slope(self, name: str, local: Tensor, move: Tensor | None = None) -> Tensor:
        """dE/dw, or its derivative along `move`."""
        local, values = local.detach().requires_grad_(), self.parameters[name].detach().requires_grad_()
        energy = self.energy(local, **{name: values})
        return _derivative(energy if move is None else _derivative(energy, local, again=True) * move, values)


def _derivative(values: Tensor, variable: Tensor, *, again: bool = False) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(variable)
    (found,) = torch.autograd.grad(values.sum(), variable, retain_graph=True, create_graph=again, allow_unused=True)
    return torch.zeros_like(variable) if found is None else found


class EnergyState(NonlinearState):
    def __init__(self, net: EnergyNetwork, terms: list[_Differentiated], *args: Any) -> None:
        self.terms, self.positions = terms, net.graph.positions if net._elastic else None
        super().__init__(net, *args)

    def _owner(self, name: str) -> tuple[_Differentiated, Tensor]:
        return next(pair for pair in zip(self.terms, self.landscape.layout.unknowns) if name in pair[0].parameters)

    def slope_at(self, name: str, point: Point) -> Tensor:
        term, unknowns = self._owner(name)
        return term.slope(name, point.u[:, 0][unknowns])

    def slope_change(self, name: str, point: Point, move: Tensor) -> Tensor:
        term, unknowns = self._owner(name)
        return term.slope(name, point.u[:, 0][unknowns], move[:, 0][unknowns])

    def equilibrium(self) -> EnergyEquilibrium:
        u, energy, residual = self.summary()
        terms = tuple(
            self.stack([term.energy(point.u[:, 0][unknowns]) for point in self.points], len(unknowns))
            for term, unknowns in zip(self.terms, self.landscape.layout.unknowns)
        )
        nodes = u[:, :, 0] if self.positions is None else self.positions.to(u) + u
        return EnergyEquilibrium(nodes, self.outputs, energy, residual, terms)
