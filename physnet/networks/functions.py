"""How a user's energy or current is called, on either path."""

import copy
from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn

from physnet.errors import InputError
from physnet.networks.constants import warn_of_constants
from physnet.solvers.batch.autodiff import near_rest, require_independent
from physnet.solvers.batch.terms import Terms


def check_function(
    function: Callable[..., Tensor],
    term: Terms,
    dim: int,
    length: float,
    parameters: list[Tensor],
    device: torch.device,
) -> None:
    """Try the `term` that was made of a user's `function`, before its first solve."""
    require_independent(term, dim, length, parameters, device)
    warn_of_constants(
        function,
        str(term.label),
        lambda: term.function(near_rest(term, dim, length, device), *parameters),
    )


def isolated(function: Callable[..., Tensor], who: str, each: str) -> Callable[..., Tensor]:
    """`function` on copies of its arguments, which it may edit, and with autograd switched on.

    The result is checked, and in float64. For errors, `who` names the function, and `each` says
    what one entry of its result is.
    """
    if isinstance(function, nn.Module) and any(map(Tensor.is_inference, _tensors(function))):
        # Autograd refuses tensors that were made in inference mode.
        with torch.inference_mode(False):
            function = copy.deepcopy(function)

    def call(*nodes: Tensor, **parameters: Tensor) -> Tensor:
        own_nodes = [values.clone() for values in nodes]
        own_parameters = {name: values.clone() for name, values in parameters.items()}
        groups = len(nodes[0])
        if torch.is_grad_enabled():
            return _checked(function(*own_nodes, **own_parameters), groups, who, each)
        with torch.enable_grad():
            return _checked(function(*own_nodes, **own_parameters), groups, who, each).detach()

    return call


def _tensors(module: nn.Module) -> Iterable[Tensor]:
    return (*module.parameters(), *module.buffers())


def _checked(found: object, groups: int, who: str, each: str) -> Tensor:
    if not isinstance(found, Tensor) or found.shape != (groups,):
        what = f"shape {tuple(found.shape)}" if isinstance(found, Tensor) else repr(found)
        raise InputError(f"{who} returned {what}; it must return a tensor of {groups}: {each}.")
    if found.is_complex():
        raise InputError(
            f"{who} returned complex numbers, but a network's states are real. "
            "Return a real tensor."
        )
    return found if found.dtype == torch.float64 else found.double()
