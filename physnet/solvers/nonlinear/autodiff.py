"""A term's derivatives by autograd, for a batch. Groups are independent, so one backward pass serves them all."""

from collections.abc import Callable

import torch
from torch import Tensor


class Batched:
    """A term's function on states of shape `(batch, size + 1)`. A parameter is `(groups,)` or `(batch, groups)`."""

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
    def slope(self, which: int, u: Tensor, *parameters: Tensor, move: Tensor | None = None) -> Tensor:
        """Each sample's derivative by one parameter, or the change in that along `move`."""
        local, own = self.local(u), parameters[which].expand(len(u), -1).clone().requires_grad_()
        values = self(local.requires_grad_(move is not None), *parameters[:which], own, *parameters[which + 1 :])
        return derivative(values if move is None else derivative(values, local, again=True) * self.local(move), own)


def derivative(values: Tensor, variable: Tensor, *, again: bool = False) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(variable)
    (found,) = torch.autograd.grad(values.sum(), variable, retain_graph=True, create_graph=again, allow_unused=True)
    return torch.zeros_like(variable) if found is None else found
