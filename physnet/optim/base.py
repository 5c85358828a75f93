"""The torch optimizer that takes the step, such as SGD or Adam.

Torch wraps its optimizers' methods so that `torch.compile` treats them well, and the wrappers
import the compiler, which takes as long as importing torch. Until somebody else has imported it,
nothing can be compiling, so we call what they wrap.
"""

import functools
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import TypeVar

import torch
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from physnet.errors import InputError, UnsupportedError
from physnet.optim.groups import Group

MakeOptimizer = Callable[..., torch.optim.Optimizer]
Method = TypeVar("Method", bound=Callable[..., object])

_SGD_OPTIONS = ("momentum", "weight_decay", "maximize", "differentiable", "fused", "foreach")


def without_compiler(method: Method) -> Method:
    """One of `torch.optim.Optimizer`'s own methods, without the wrapper while that has no use."""
    return method if "torch._dynamo" in sys.modules else inspect.unwrap(method)


def _is_torchs_own(kind: object) -> bool:
    return isinstance(kind, type) and kind.__module__.startswith("torch.optim.")


def _construct(
    base: MakeOptimizer, groups: list[Group], options: Mapping[str, object]
) -> torch.optim.Optimizer:
    if not (isinstance(base, type) and _is_torchs_own(base)):
        return base(groups, lr=groups[0]["lr"], **options)
    made: torch.optim.Optimizer = object.__new__(base)
    add_group = without_compiler(type(made).add_param_group)
    vars(made)["add_param_group"] = functools.partial(add_group, made)
    base.__init__(made, groups, lr=groups[0]["lr"], **options)  # type: ignore[misc]
    del vars(made)["add_param_group"]
    return made


def make_base(
    base: MakeOptimizer, groups: list[Group], options: Mapping[str, object]
) -> torch.optim.Optimizer:
    try:
        made = _construct(base, groups, options)
    except (TypeError, ValueError) as error:
        raise InputError(f"The base optimizer refused its options {options}: {error}") from error
    if isinstance(made, torch.optim.LBFGS):
        raise UnsupportedError(
            "LBFGS calls the closure many times and ignores bounds. Use SGD or Adam as base."
        )
    return made


def is_plain_sgd(base: torch.optim.Optimizer) -> bool:
    if type(base) is not torch.optim.SGD:
        return False
    return not any(any(map(group.get, _SGD_OPTIONS)) for group in base.param_groups)


def step_without_hooks(base: torch.optim.Optimizer) -> None:
    """Torch wraps each optimizer's step in global hooks and a profiler's mark. Ours has its own."""
    step = type(base).step
    if _is_torchs_own(type(base)) and not base.defaults.get("differentiable"):
        step = without_compiler(step)
    if getattr(step, "hooked", False):
        step = step.__wrapped__  # type: ignore[attr-defined]
    step(base)


def steps_are_watched() -> bool:
    """Whether a global hook or the profiler expects to hear of every optimizer's steps."""
    if _global_optimizer_pre_hooks or _global_optimizer_post_hooks:
        return True
    return torch.autograd._profiler_enabled()  # noqa: SLF001
