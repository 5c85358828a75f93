"""Tensors of a user's function that require a gradient, but that its network holds constant.

Only the parameters of a `Term` or an `Element` learn. No other tensor may seem to. So each is named
in a warning, or in an error if it belongs to a module that expects to be trained.
"""

import collections
import functools
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from physnet.errors import UnsupportedError

_MOST_SEARCHED = 10_000  # Objects, in the search for a tensor's name.
_REMEDY = (
    "To keep them constant, call requires_grad_(False) on them or on their module. "
    "To learn a number, make it a parameter, as in Term(energy, name=value) or "
    "Element(current, name=value)."
)


def require_no_own_parameters(function: Callable[..., Tensor]) -> None:
    """Refuse an energy or a current that is a module, or its method, and expects to learn."""
    while isinstance(function, functools.partial):
        function = function.func
    module = getattr(function, "__self__", function)
    if not isinstance(module, nn.Module):
        return
    names = [name for name, values in module.named_parameters() if values.requires_grad]
    if names:
        raise UnsupportedError(
            f"{type(module).__name__} has parameters of its own, which the network cannot train: "
            f"{', '.join(names)}. {_REMEDY}"
        )


@torch.inference_mode(False)
@torch.enable_grad()
def warn_of_constants(
    function: Callable[..., Tensor], label: str, call: Callable[[], Tensor]
) -> None:
    """`call` runs `function` on arguments that need no gradient."""
    leaves = _leaves(call())
    again = _leaves(call()) if leaves else {}
    lasting = leaves.keys() & again.keys()  # The function may also make leaves of its own.
    if not lasting:
        return
    names = {id(value): name for name, value in reversed(list(_reachable(function)))}
    listed = sorted(
        names.get(key, f"a tensor of shape {tuple(leaves[key].shape)}") for key in lasting
    )
    warnings.warn(
        f"{label} uses tensors that require a gradient, but will get none and will not learn: "
        f"{', '.join(listed)}. {_REMEDY}",
        stacklevel=2,
    )


def _leaves(result: Tensor) -> dict[int, Tensor]:
    """The tensors to which autograd would give a gradient, by identity."""
    found = {}
    seen = set()
    pending: list[Any] = [result.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending += [before for before, _ in node.next_functions]
            if hasattr(node, "variable"):
                found[id(node.variable)] = node.variable
    return found


def _reachable(function: Callable[..., Tensor]) -> Iterator[tuple[str, Tensor]]:
    """The tensors that `function` can reach, with its names for them. The nearest come first."""
    pending = collections.deque[tuple[str, object]]([("", function)])
    seen: dict[int, object] = {}
    while pending and len(seen) < _MOST_SEARCHED:
        name, value = pending.popleft()
        if isinstance(value, Tensor):
            yield name.lstrip("."), value
        elif id(value) not in seen:
            seen[id(value)] = value
            pending += _members(name, value)


def _members(name: str, value: object) -> list[tuple[str, object]]:
    if isinstance(value, nn.Module):
        return [(f"{name}.{key}", each) for key, each in value.named_parameters()]
    if isinstance(value, functools.partial):
        return [(name, value.func), *value.keywords.items(), *((name, each) for each in value.args)]
    if inspect.ismethod(value):
        return [(name, value.__self__), (name, value.__func__)]
    if inspect.isfunction(value):
        scope = inspect.getclosurevars(value)
        arguments = inspect.signature(value).parameters
        defaults = [(key, each.default) for key, each in arguments.items()]
        return [*scope.nonlocals.items(), *scope.globals.items(), *defaults]
    if isinstance(value, dict | list | tuple):
        entries = value.items() if isinstance(value, dict) else enumerate(value)
        return [(f"{name}[{key!r}]", each) for key, each in entries]
    if inspect.ismodule(value) or inspect.isclass(value):
        return []
    return [(f"{name}.{key}", each) for key, each in getattr(value, "__dict__", {}).items()]
