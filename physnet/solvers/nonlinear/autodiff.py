"""A term's derivatives in torch, for a batch."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from physnet.errors import InputError
from physnet.solvers.nonlinear.assembly import trace_terms
from physnet.solvers.nonlinear.layout import Terms
from physnet.tracing.unrolled import unrolled


class Batched:
    """A term's function on states of shape `(batch, size + 1)`. A parameter is `(groups,)` or `(batch, groups)`.

    Its derivatives are autograd's. Groups are independent, so one backward pass serves them all.
    """

    def __init__(self, function: Callable[..., Tensor], unknowns: Tensor, dim: int) -> None:
        self.function, self.unknowns, self.dim = function, unknowns, dim
        self._vectorises = True

    def local(self, u: Tensor) -> Tensor:
        return u[:, self.unknowns].unflatten(2, (-1, self.dim))

    def __call__(self, local: Tensor, *parameters: Tensor) -> Tensor:
        if self._vectorises and len(local) > 1:
            axes = (0, *(0 if values.dim() == 2 else None for values in parameters))
            try:
                return torch.vmap(self.function, axes)(local, *parameters)
            except RuntimeError:  # It looks at its values. If it is at fault, the loop will raise that again.
                self._vectorises = False
        rows = [
            self.function(sample, *(values[i] if values.dim() == 2 else values for values in parameters))
            for i, sample in enumerate(local)
        ]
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
        return torch.stack([derivative(column, local).flatten(2) for column in gradient.unbind(2)], 2)

    @torch.enable_grad()
    def _by(self, which: int, local: Tensor, parameters: Sequence[Tensor]) -> Tensor:
        own = parameters[which].expand(len(local), -1).clone().requires_grad_()
        return derivative(
            self(local, *parameters[:which], own, *parameters[which + 1 :]), own, again=local.requires_grad
        )

    def slope(self, which: int, u: Tensor, *parameters: Tensor) -> Tensor:
        """Each sample's derivative by one parameter."""
        return self._by(which, self.local(u), parameters)

    @torch.enable_grad()
    def mixed(self, which: int, u: Tensor, *parameters: Tensor) -> Tensor:
        """The gradient of `slope`."""
        local = self.local(u).requires_grad_()
        return derivative(self._by(which, local, parameters), local).flatten(2)


class Unrolled(Batched):
    """The same for one of physnet's own functions, which never changes, by formulas that are derived once."""

    def __init__(self, function: Callable[..., Tensor], unknowns: Tensor, dim: int, parameters: int) -> None:
        super().__init__(function, unknowns, dim)
        self._trace = functools.cache(lambda: trace_terms(function, unknowns, dim, parameters, unknowns.device))
        self._columns = unknowns.T.flatten()
        self._formulas: dict[tuple[Any, ...], Callable[..., Tensor]] = {}

    def _run(self, u: Tensor, parameters: Sequence[Tensor], *wanted: tuple[int, ...]) -> Tensor:
        if wanted not in self._formulas:
            self._formulas[wanted] = unrolled(self._trace(), wanted)
        local = u.index_select(1, self._columns).view(len(u), *self.unknowns.T.shape)
        return self._formulas[wanted]([*local.unbind(1), *parameters])

    def gradient(self, u: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        found = self._run(u, parameters, (0,), *((0, i) for i in range(self.unknowns.shape[1])))
        return found[:, :, 0], found[:, :, 1:]

    def hessian(self, u: Tensor, *parameters: Tensor) -> Tensor:
        each = range(self.unknowns.shape[1])
        entries = self._run(u, parameters, *((0, *sorted((i, j))) for i in each for j in each))
        return entries.unflatten(2, (len(each), -1))

    def slope(self, which: int, u: Tensor, *parameters: Tensor) -> Tensor:
        return self._run(u, parameters, (0, self.unknowns.shape[1] + which))[:, :, 0]

    def mixed(self, which: int, u: Tensor, *parameters: Tensor) -> Tensor:
        width = self.unknowns.shape[1]
        return self._run(u, parameters, *((0, width + which, i) for i in range(width)))


def derivative(values: Tensor, variable: Tensor, *, again: bool = False) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(variable)
    (found,) = torch.autograd.grad(values.sum(), variable, retain_graph=True, create_graph=again, allow_unused=True)
    return torch.zeros_like(variable) if found is None else found


def shaken(term: Terms, dim: int, length: float, device: torch.device) -> Tensor:
    """The unknowns of each group, at random near rest."""
    draws = torch.Generator().manual_seed(0)
    noise = torch.randn(*term.nodes.shape, dim, generator=draws, dtype=torch.float64, device="cpu")
    return 0.01 * length * noise.to(device)


@torch.inference_mode(False)
@torch.enable_grad()
def require_independent(term: Terms, dim: int, length: float, parameters: list[Tensor], device: torch.device) -> None:
    """If groups feel each other, the Hessian has entries that the solver never sees."""
    local = shaken(term, dim, length, device)
    energy = term.function(local.requires_grad_(), *parameters)
    stray = derivative(energy[1::2], local)[::2], derivative(energy[::2], local)[1::2]
    if any((slopes.abs() > 0).any() for slopes in stray):
        raise InputError(f"{term.label} mixes groups. Each must depend on its own nodes alone: one value a group.")
