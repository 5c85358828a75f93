"""A network's place in autograd, and the conditions under which physics runs."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar, cast, runtime_checkable

import torch
from torch import Tensor

from physnet._checks import require_finite
from physnet.errors import UnsupportedError
from physnet.networks.precision import FULL_PRECISION
from physnet.networks.state import INPUTS, FreeState

# ruff: noqa: SLF001  Torch has no public way to ask what it is in the middle of.

Function = TypeVar("Function", bound=Callable[..., Any])
_NO_TRANSFORMS = (
    "A physical network works with neither torch.func's transforms nor forward-mode differentiation. "
    "It takes batches as it is; for derivatives, use torch.autograd.grad or torch.autograd.functional.jacobian."
)


@runtime_checkable
class AttachedRule(Protocol):
    """What `net.rule` holds while an optimizer supervises the network."""

    def gradients(
        self, free: FreeState[Any], grad: Tensor, names: Sequence[str]
    ) -> dict[str, Tensor]: ...


def eager(function: Function) -> Function:
    """Hide `function` from `torch.compile`, without importing the compiler for those who never use it."""
    hidden: list[Callable[..., Any]] = []  # Not `functools.cache`, which the compiler warns about.

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not hidden and "torch._dynamo" in sys.modules:
            hidden.append(torch.compiler.disable(function))
        return (hidden[0] if hidden else function)(*args, **kwargs)

    return cast(Function, call)


def refuse_transforms() -> None:
    if torch._C._are_functorch_transforms_active():
        raise UnsupportedError(_NO_TRANSFORMS)


@contextlib.contextmanager
def solving(device: torch.device) -> Iterator[None]:
    """Physics runs off the tape, untraced, in full precision, and on tensors that may outlive inference mode."""
    with contextlib.ExitStack() as stack:
        if torch.is_inference_mode_enabled() or torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if tracing := torch._C._get_tracing_state():
            set_tracing = vars(torch._C)["_set_tracing_state"]
            stack.callback(set_tracing, tracing)
            set_tracing(None)
        stack.callback(FULL_PRECISION.release, stack)
        FULL_PRECISION.acquire(stack, device)
        with torch.no_grad():
            yield


def gradients(
    net: Any, rule: AttachedRule | None, free: FreeState[Any], grad: Tensor, names: Sequence[str]
) -> dict[str, Tensor]:
    """What goes into `.grad` for each of `names`, given the loss's slope `grad` at the targets."""
    grad = grad.to(free.outputs.dtype)
    require_finite(grad, "The loss's gradient at outputs", "Check the loss and the desired values.")
    found = free.gradients(grad, names) if rule is None else rule.gradients(free, grad, names)
    for name, weight in net.named_weights().items():
        if name in found and (frozen := weight.held) is not None:
            found[name] = found[name].masked_fill(frozen, 0.0)
    return found


class Equilibrate(torch.autograd.Function):
    """Forward is the free solve. Backward is the rule's nudged solve, or the adjoint one."""

    @staticmethod
    def forward(ctx: Any, net: Any, inputs: Tensor, *weights: Tensor) -> Tensor:
        with solving(inputs.device):
            ctx.net, ctx.rule, ctx.free = net, net.rule, net.free_state(inputs.detach().clone())
        ctx.save_for_backward(*weights)
        return ctx.free.outputs.to(inputs.dtype, copy=True)

    @staticmethod
    @eager
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise UnsupportedError(
                "A physical network has no double backward: drop create_graph=True. "
                "For curvature, see physnet.analysis.cost_hessian."
            )
        weights = (
            ctx.saved_tensors
        )  # Lets torch refuse parameters that were stepped since the forward pass.
        net, free, names = ctx.net, ctx.free, [INPUTS, *ctx.net.named_weights()]
        if not torch._C._autograd._get_current_graph_task_keep_graph():
            del ctx.free  # A loss that is kept for its value would otherwise keep the factor too.
        if not len(grad):
            return None, grad.new_zeros(0, net.num_sources), *map(torch.zeros_like, weights)
        wanted = [name for name, needed in zip(names, ctx.needs_input_grad[1:]) if needed]
        with solving(grad.device):
            found = gradients(net, ctx.rule, free, grad, wanted)
        return None, *(found.get(name) for name in names)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise UnsupportedError(_NO_TRANSFORMS)
