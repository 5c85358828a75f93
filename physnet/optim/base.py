"""The torch optimizer that takes the step, such as SGD or Adam."""

from collections.abc import Callable, Mapping

import torch
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from physnet.errors import InputError, UnsupportedError
from physnet.optim.groups import Group

MakeOptimizer = Callable[..., torch.optim.Optimizer]

_SGD_OPTIONS = ("momentum", "weight_decay", "maximize", "differentiable", "fused", "foreach")


def make_base(
    base: MakeOptimizer, groups: list[Group], options: Mapping[str, object]
) -> torch.optim.Optimizer:
    try:
        made = base(groups, lr=groups[0]["lr"], **options)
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
    if getattr(step, "hooked", False):
        step = step.__wrapped__  # type: ignore[attr-defined]
    step(base)


def steps_are_watched() -> bool:
    """Whether a global hook or the profiler expects to hear of every optimizer's steps."""
    if _global_optimizer_pre_hooks or _global_optimizer_post_hooks:
        return True
    return torch.autograd._profiler_enabled()  # noqa: SLF001
