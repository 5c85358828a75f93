"""A network's place in autograd, and the conditions under which physics runs."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn, Protocol, TypeVar, cast, runtime_checkable

import torch
from torch import Tensor

from physnet._checks import require_finite
from physnet.errors import UnsupportedError
from physnet.networks.precision import FULL_PRECISION
from physnet.networks.state import INPUTS, FreeState
from physnet.networks.weights import Weight

# ruff: noqa: SLF001  Torch has no public way to ask what it is in the middle of.

Function = TypeVar("Function", bound=Callable[..., object])
_NO_TRANSFORMS = (
    "A physical network works with neither torch.func's transforms nor forward-mode "
    "differentiation. It takes batches as it is; for derivatives, use torch.autograd.grad or "
    "torch.autograd.functional.jacobian."
)


@runtime_checkable
class AttachedRule(Protocol):
    """What `net.rule` holds while an optimizer supervises the network."""

    def gradients(
        self, free: FreeState[Any], grad: Tensor, names: Sequence[str]
    ) -> dict[str, Tensor]: ...


class Differentiable(Protocol):
    """What autograd needs of a `Network`."""

    num_sources: int
    rule: AttachedRule | None

    def named_weights(self) -> dict[str, Weight]: ...

    def free_state(self, inputs: Tensor) -> FreeState[Any]: ...


def eager(function: Function) -> Function:
    """Hide `function` from `torch.compile`, without importing the compiler if nobody uses it."""
    hidden: list[Callable[..., object]] = []  # The compiler would warn about `functools.cache`.

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        if not hidden and "torch._dynamo" in sys.modules:
            hidden.append(torch.compiler.disable(function))
        return (hidden[0] if hidden else function)(*args, **kwargs)

    return cast(Function, call)


def refuse_transforms() -> None:
    if torch._C._are_functorch_transforms_active():
        raise UnsupportedError(_NO_TRANSFORMS)


@contextlib.contextmanager
def solving(device: torch.device) -> Iterator[None]:
    """The context in which physics runs.

    Neither autograd nor `torch.jit.trace` records it. Products have full precision, and the
    tensors that it makes can be used after inference mode has ended.
    """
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
    net: Differentiable,
    rule: AttachedRule | None,
    free: FreeState[Any],
    grad: Tensor,
    names: Sequence[str],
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
    def forward(ctx: Any, net: Differentiable, inputs: Tensor, *weights: Tensor) -> Tensor:
        ctx.net = net
        ctx.rule = net.rule
        with solving(inputs.device):
            ctx.free = net.free_state(inputs.detach().clone())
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
        # Reading these lets torch refuse parameters that were stepped since the forward pass.
        weights = ctx.saved_tensors
        net = ctx.net
        free = ctx.free
        names = [INPUTS, *net.named_weights()]
        if not torch._C._autograd._get_current_graph_task_keep_graph():
            del ctx.free  # A loss that is kept for its value would otherwise keep the factor too.
        if not len(grad):
            return None, grad.new_zeros(0, net.num_sources), *map(torch.zeros_like, weights)
        wanted = [name for name, needed in zip(names, ctx.needs_input_grad[1:]) if needed]
        with solving(grad.device):
            found = gradients(net, ctx.rule, free, grad, wanted)
        return None, *(found.get(name) for name in names)

    @staticmethod
    def jvp(ctx: object, *tangents: Tensor) -> NoReturn:
        raise UnsupportedError(_NO_TRANSFORMS)
