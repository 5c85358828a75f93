"""Running the CPU's kernels for a network whose tensors are on another device."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

Tree = TypeVar("Tree")  # A tensor, or any nest of tuples, lists and dicts with tensors in it.
Function = TypeVar("Function", bound=Callable[..., Any])


def moved(tensors: Tree, device: torch.device | str) -> Tree:
    return cast(Tree, tree_map_only(Tensor, lambda each: each.to(device), tensors))


def on_host(function: Function, device: torch.device) -> Function:
    """`function` for the CPU's tensors, although those that it closes over are on `device`."""
    if device.type == "cpu":
        return function

    def call(*arguments: Tensor) -> object:
        with _CopyingToHost():
            return moved(function(*arguments), "cpu")

    return cast(Function, call)


class _CopyingToHost(TorchFunctionMode):
    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        return function(*moved(args, "cpu"), **moved(kwargs or {}, "cpu"))
