"""A term's derivatives in torch, for a batch."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from physnet.errors import InputError
from physnet.solvers.batch.assembly import trace_terms
from physnet.solvers.batch.terms import TermFunction, Terms
from physnet.tracing.program import Wanted
from physnet.tracing.recorder import Trace
from physnet.tracing.unrolled import unrolled


class BatchedTerm:
    """A term's function on states `u` of shape `(batch, unknowns)`, with autograd's derivatives.

    A parameter is `(groups,)` or `(batch, groups)`. Groups are independent, so one backward pass
    serves them all.
    """

    def __init__(self, function: TermFunction, unknowns: Tensor, dim: int) -> None:
        self.function = function
        self.unknowns = unknowns
        self.dim = dim
        self._vectorises = True

    def local(self, u: Tensor) -> Tensor:
        """Each group's unknowns, `(batch, groups, nodes, dim)`."""
        return u[:, self.unknowns].unflatten(2, (-1, self.dim))

    def __call__(self, local: Tensor, *parameters: Tensor) -> Tensor:
        if self._vectorises and len(local) > 1:
            axes = [0 if values.dim() == 2 else None for values in parameters]
            try:
                return torch.vmap(self.function, (0, *axes))(local, *parameters)
            except RuntimeError:
                # The function looks at its values. If it is at fault, the loop will raise again.
                self._vectorises = False
        rows = []
        for i, sample in enumerate(local):
            own = [values[i] if values.dim() == 2 else values for values in parameters]
            rows.append(self.function(sample, *own))
        return torch.stack(rows) if rows else local.new_zeros(local.shape[:2])

    @torch.enable_grad()
    def gradient(self, u: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Each group's value, and its gradient."""
        local = self.local(u).requires_grad_()
        values = self(local, *parameters)
        return values.detach(), derivative(values, local).flatten(2)

    @torch.enable_grad()
    def hessian(self, u: Tensor, *parameters: Tensor) -> Tensor:
        local = self.local(u).requires_grad_()
        gradient = derivative(self(local, *parameters), local, again=True).flatten(2)
        rows = [derivative(entry, local).flatten(2) for entry in gradient.unbind(2)]
        return torch.stack(rows, 2)

    def slope(self, which: int, u: Tensor, *parameters: Tensor) -> Tensor:
        """Each sample's derivative by the parameter number `which`."""
        return self._by_parameter(which, self.local(u), parameters)

    @torch.enable_grad()
    def mixed(self, which: int, u: Tensor, *parameters: Tensor) -> Tensor:
        """The gradient of `slope`."""
        local = self.local(u).requires_grad_()
        return derivative(self._by_parameter(which, local, parameters), local).flatten(2)

    @torch.enable_grad()
    def _by_parameter(self, which: int, local: Tensor, parameters: Sequence[Tensor]) -> Tensor:
        own = parameters[which].expand(len(local), -1).clone().requires_grad_()
        values = self(local, *parameters[:which], own, *parameters[which + 1 :])
        return derivative(values, own, again=local.requires_grad)


class UnrolledTerm(BatchedTerm):
    """The same for one of physnet's own functions, by formulas that are derived once."""

    def __init__(self, function: TermFunction, unknowns: Tensor, dim: int, parameters: int) -> None:
        super().__init__(function, unknowns, dim)
        self._parameters = parameters
        self._width = unknowns.shape[1]
        self._columns = unknowns.T.flatten()
        self._formulas: dict[tuple[Wanted, ...], Callable[..., Tensor]] = {}

    @functools.cached_property
    def _trace(self) -> Trace:
        device = self.unknowns.device
        return trace_terms(self.function, self.unknowns, self.dim, self._parameters, device)

    def _evaluate(self, u: Tensor, parameters: Sequence[Tensor], *wanted: Wanted) -> Tensor:
        if wanted not in self._formulas:
            self._formulas[wanted] = unrolled(self._trace, wanted)
        local = u.index_select(1, self._columns).view(len(u), *self.unknowns.T.shape)
        return self._formulas[wanted]([*local.unbind(1), *parameters])

    def gradient(self, u: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        slopes = [(0, i) for i in range(self._width)]
        found = self._evaluate(u, parameters, (0,), *slopes)
        return found[:, :, 0], found[:, :, 1:]

    def hessian(self, u: Tensor, *parameters: Tensor) -> Tensor:
        each = range(self._width)
        entries = [(0, min(i, j), max(i, j)) for i in each for j in each]
        return self._evaluate(u, parameters, *entries).unflatten(2, (self._width, -1))

    def slope(self, which: int, u: Tensor, *parameters: Tensor) -> Tensor:
        return self._evaluate(u, parameters, (0, self._width + which))[:, :, 0]

    def mixed(self, which: int, u: Tensor, *parameters: Tensor) -> Tensor:
        entries = [(0, self._width + which, i) for i in range(self._width)]
        return self._evaluate(u, parameters, *entries)


def derivative(values: Tensor, variable: Tensor, *, again: bool = False) -> Tensor:
    """That of the sum of `values`. With `again`, it can be differentiated in turn."""
    if not values.requires_grad:
        return torch.zeros_like(variable)
    (found,) = torch.autograd.grad(
        values.sum(), variable, retain_graph=True, create_graph=again, allow_unused=True
    )
    return torch.zeros_like(variable) if found is None else found


def near_rest(term: Terms, dim: int, length: float, device: torch.device) -> Tensor:
    """The unknowns of each group, at random within about 1% of `length`."""
    draws = torch.Generator().manual_seed(0)
    noise = torch.randn(*term.nodes.shape, dim, generator=draws, dtype=torch.float64, device="cpu")
    return 0.01 * length * noise.to(device)


@torch.inference_mode(False)
@torch.enable_grad()
def require_independent(
    term: Terms, dim: int, length: float, parameters: list[Tensor], device: torch.device
) -> None:
    """If groups feel each other, the Hessian has entries that the solver never sees."""
    local = near_rest(term, dim, length, device).requires_grad_()
    energy = term.function(local, *parameters)
    odd_by_even = derivative(energy[1::2], local)[::2]
    even_by_odd = derivative(energy[::2], local)[1::2]
    if (odd_by_even.abs() > 0).any() or (even_by_odd.abs() > 0).any():
        raise InputError(
            f"{term.label} mixes groups. Each must depend on its own nodes alone: "
            "one value a group."
        )
