"""A network's place in autograd, and the conditions under which physics runs."""

import contextlib
import functools
import sys
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, NoReturn, Protocol, TypeVar, cast, runtime_checkable

import torch
from torch import Tensor

from physnet._checks import require_finite
from physnet.errors import SolveError, UnsupportedError
from physnet.networks.compiled_pass import (
    Compilable,
    CompiledPass,
    compiled_physics,
    settle_compiled,
    suits_kernels,
)
from physnet.networks.precision import FULL_PRECISION
from physnet.networks.state import INPUTS, FreeState
from physnet.networks.warm import WarmStarts
from physnet.networks.weights import Weight

# ruff: noqa: SLF001  Torch has no public way to ask what it is in the middle of.

Function = TypeVar("Function", bound=Callable[..., object])
# Unless a rule needs the states, a larger batch than this is as quick on the plain path.
LARGEST_COMPILED_EVALUATION = 64
_CPU = torch.device("cpu")
_NO_CONTEXT = contextlib.nullcontext()
RATE_ADVICE = (
    "The learning rate may be too high: physnet.suggest_lr finds one, and so does train with no lr."
)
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


class CompilingRule(AttachedRule, Protocol):
    """One that can also go on from a compiled forward pass."""

    def compiled_gradients(
        self, free: CompiledPass, grad: Tensor, names: Sequence[str]
    ) -> dict[str, Tensor] | None: ...


class Differentiable(Compilable, Protocol):
    """What autograd needs of a `Network`."""

    rule: AttachedRule | None

    def free_state(self, inputs: Tensor, warm: WarmStarts | None = None) -> FreeState[Any]: ...

    def assuming(self, values: Mapping[str, Tensor]) -> AbstractContextManager[None]: ...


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


class _Call(NamedTuple):
    """What a forward pass takes, beside the tensors that autograd follows."""

    net: Differentiable
    parameters: Mapping[str, Weight]
    compiles: bool


def equilibrate(net: Differentiable, x: Tensor, *, may_compile: bool) -> Tensor:
    """`net(x)`, for checked inputs."""
    parameters = net.named_weights()
    weights = [weight.values for weight in parameters.values()]
    needs_grad = torch.is_grad_enabled() and torch._C._any_requires_grad(x, *weights)
    batch = x.numel() // net.num_sources
    small = batch <= LARGEST_COMPILED_EVALUATION
    supervised = needs_grad and net.rule is not None
    compiles = may_compile and batch > 0 and suits_kernels(x) and (small or supervised)
    call = _Call(net, parameters, compiles)
    recorded = torch._C._get_tracing_state() or torch.autograd.forward_ad._current_level >= 0
    try:
        if needs_grad or recorded:
            return Equilibrate.apply(call, x, *weights)
        return _settle(call, x, weights, for_backward=False)[1]
    except SolveError as error:
        raise with_rate_advice(error, net.rule) from None


def with_rate_advice(error: SolveError, rule: AttachedRule | None) -> SolveError:
    """A solve that fails after an optimizer's steps may be the fault of its rate."""
    if getattr(rule, "step", 0):
        error.args = (f"{error} {RATE_ADVICE}",)
    return error


def _settle(
    call: _Call, x: Tensor, weights: Sequence[Tensor], *, for_backward: bool
) -> tuple[CompiledPass | FreeState[Any], Tensor]:
    """The free state, by kernels if it `compiles` and they succeed; and the outputs for `x`."""
    net, parameters, compiles = call
    shape = (*x.shape[:-1], net.num_outputs)
    if compiles:
        with _kernel_context():
            found = settle_compiled(net, parameters, x, weights, for_backward=for_backward)
        if found is not None:
            outputs = torch.from_numpy(found.outputs.reshape(shape))
            return found, outputs if x.dtype == outputs.dtype else outputs.to(x.dtype)
    with solving(x.device):
        free = net.free_state(x.detach().reshape(-1, net.num_sources).clone())
    return free, free.outputs.reshape(shape).to(x.dtype, copy=True)


def _kernel_context() -> AbstractContextManager[None]:
    """`solving`, where it matters to the tracer. It takes as long as a small network's solve."""
    if torch.is_inference_mode_enabled() or torch.is_autocast_enabled("cpu"):
        return solving(_CPU)
    return solving(_CPU) if torch._C._get_tracing_state() else _NO_CONTEXT


class Equilibrate(torch.autograd.Function):
    """Forward is the free solve. Backward is the rule's nudged solve, or the adjoint one."""

    @staticmethod
    def forward(ctx: Any, call: _Call, x: Tensor, *weights: Tensor) -> Tensor:
        ctx.call = call
        ctx.rule = call.net.rule
        ctx.free, outputs = _settle(call, x, weights, for_backward=True)
        if isinstance(ctx.free, CompiledPass):
            ctx.formulas = ctx.free.physics.formulas()
        else:
            with solving(x.device):
                ctx.formulas = ctx.free.formulas()
        ctx.save_for_backward(*weights)
        return outputs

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
        net, parameters, _ = ctx.call
        free = ctx.free
        if not torch._C._autograd._get_current_graph_task_keep_graph():
            del ctx.free  # A loss that is kept for its value would otherwise keep the factor too.
        input_shape = (*grad.shape[:-1], net.num_sources)
        if not grad.numel():
            return None, grad.new_zeros(input_shape), *map(torch.zeros_like, weights)

        if ctx.formulas:
            _require_same_formulas(net, free, ctx.formulas, grad.device)
        names = [INPUTS, *parameters]
        wanted = [name for name, needed in zip(names, ctx.needs_input_grad[1:]) if needed]
        found = _backward(net, ctx.rule, free, grad, wanted)
        if INPUTS in found:
            found[INPUTS] = found[INPUTS].reshape(input_shape)
        return None, *map(found.get, names)

    @staticmethod
    def jvp(ctx: object, *tangents: Tensor) -> NoReturn:
        raise UnsupportedError(_NO_TRANSFORMS)


def _require_same_formulas(
    net: Differentiable, free: CompiledPass | FreeState[Any], then: Hashable, device: torch.device
) -> None:
    """A backward pass calls the users' functions again, and autograd saves nothing of theirs."""
    with solving(device):
        source = compiled_physics(net) if isinstance(free, CompiledPass) else free
        changed = source is not None and source.formulas() != then
    if changed:
        raise UnsupportedError(
            "An energy or a current has changed since this forward pass, as when a value that it "
            "closes over is set anew. Call backward before you change it; gradients accumulate."
        )


def _backward(
    net: Differentiable,
    rule: AttachedRule | None,
    free: CompiledPass | FreeState[Any],
    grad: Tensor,
    names: Sequence[str],
) -> dict[str, Tensor]:
    if isinstance(free, CompiledPass) and (rule is None or hasattr(rule, "compiled_gradients")):
        with _kernel_context():
            if rule is None:
                found = free.exact_gradients(grad, names)
            else:
                found = cast(CompilingRule, rule).compiled_gradients(free, grad, names)
        if found is not None:
            return found

    grad = grad.reshape(-1, net.num_outputs)
    with solving(grad.device):
        if not isinstance(free, CompiledPass):
            return gradients(net, rule, free, grad, names)
        inputs = torch.from_numpy(free.inputs)
        starts = WarmStarts()
        if free.unknowns.size:
            starts.remember(inputs, torch.from_numpy(free.unknowns))
        with net.assuming({name: torch.from_numpy(each) for name, each in free.weights.items()}):
            return gradients(net, rule, net.free_state(inputs, starts), grad, names)
