"""A circuit, in the root finder's language."""

import functools
from collections.abc import Hashable, Mapping, Sequence

import torch
from torch import Tensor

from physnet.networks.circuit.nodal import Nodal
from physnet.networks.circuit.parts import Part
from physnet.networks.functions import check_function
from physnet.networks.iterative.model import TermsModel
from physnet.networks.readout import readout_of
from physnet.networks.terminals import Terminal
from physnet.solvers.batch.autodiff import BatchedTerm
from physnet.solvers.batch.plain_kinks import batched_for
from physnet.solvers.batch.terms import Terms
from physnet.solvers.linear.choose import is_sparse
from physnet.solvers.steady.equations import Equations
from physnet.solvers.steady.root_finder import RootFinder


class CircuitModel(TermsModel):
    """The model of a `CircuitNetwork`.

    Args:
        weights: The parameters' values, on which users' functions are tried.
        inputs: The number of sources that are.
        supplies: The values of the sources that never change.
        node_names: For errors.
        roles: The sources, targets, grounds, supplies and controlled sources, for the key.

    Attributes:
        contents: Each term's co-content, whose slopes a rule reads.
        unread: The parameters that their co-content ignores.
    """

    solver: RootFinder

    def __init__(
        self,
        parts: Sequence[Part],
        nodal: Nodal,
        weights: Mapping[str, Tensor],
        *,
        inputs: int,
        targets: Sequence[Terminal],
        supplies: Sequence[float],
        node_names: Sequence[str] | None,
        linear_solver: str,
        roles: Hashable,
    ) -> None:
        device = next(iter(weights.values())).device
        self.terms = [part.terms(device) for part in parts]
        self.unread: set[str] = set()
        for part, term in zip(parts, self.terms):
            if term.label:
                own = [weights[name].double() for name in term.parameters]
                check_function(part.element.current, term, 1, 1.0, own, device)
                self.unread.update(_unread(term, own))

        self.equations = Equations(
            self.terms,
            nodal.matrices,
            passive=all(part.element.is_passive() for part in parts),
            sparse=is_sparse(linear_solver, nodal.wiring.size, device),
            device=device,
        )
        self.size = self.equations.size
        self.solver = RootFinder(self.equations)
        self.readout = readout_of(targets)
        self.nodal = nodal
        self.ports = [nodal.ports[at] for at in nodal.clamped]
        nodes = self.equations.voltages.shape[0]
        self.contents = [_batched_content(term, nodes, device) for term in self.terms]
        ammeters = len(nodal.sources) - inputs - len(supplies)
        supplies = [*supplies, *[0.0] * ammeters]
        self.supplies = torch.tensor(supplies, dtype=torch.float64, device="cpu").to(device)
        self.physical = frozenset(
            name for part in parts for name in part.names if name in part.element.PHYSICAL
        )
        self.node_names = node_names
        self._roles = roles

    @functools.cached_property
    def key(self) -> Hashable:
        return (
            "circuit",
            tuple(term.nodes.numpy().tobytes() for term in self.terms),
            self.equations.voltages.shape,
            tuple(term.parameters for term in self.terms),
            self._roles,
        )


def _batched_content(term: Terms, nodes: int, device: torch.device) -> BatchedTerm:
    """An anchored one takes the free state's voltages after the `nodes` of the state it reads."""
    assert term.content is not None
    pairs = term.nodes.to(device)
    unknowns = torch.cat([pairs, pairs + nodes], 1) if term.anchored else pairs
    return batched_for(term, term.content, unknowns)


@torch.inference_mode(False)
@torch.enable_grad()
def _unread(term: Terms, parameters: Sequence[Tensor]) -> list[str]:
    """The parameters that an element's content ignores, so that a rule would read zero for them."""
    assert term.content is not None
    own = [values.detach().clone().requires_grad_() for values in parameters]
    if not own:
        return []
    small_drop = own[0].new_tensor([[1e-2], [0.0]])
    states = 2 if term.anchored else 1
    content = term.content(small_drop.repeat(len(term.nodes), states, 1), *own)
    if not content.requires_grad:
        return list(term.parameters)
    slopes = torch.autograd.grad(content.sum(), own, allow_unused=True)
    return [name for name, slope in zip(term.parameters, slopes) if slope is None]
