"""An optimizer's step with its drift and bounds, as one torch function from which a kernel is derived."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from physnet.networks.base import Network
from physnet.networks.weights import Weight
from physnet.optim.confinement import confine
from physnet.optim.optimizer import make_base
from physnet.rules.base import Rule
from physnet.rules.script import audit_of, remembered
from physnet.tracing.recorder import Inputs, Trace, trace

MEMORIES = 3  # The most numbers that an optimizer keeps for an edge.
Method = tuple[Callable[..., tuple[Tensor, ...]], tuple[tuple[str, Any], ...]]  # A function below, and its options.
_IDLE = ("lr", "foreach", "fused")  # These change no result.


def _sgd(values: Tensor, grad: Tensor, lr: Tensor, step: Tensor, velocity: Tensor, *_: Tensor, **given: Any) -> Any:
    if given.get("weight_decay"):
        grad = grad + given["weight_decay"] * values
    if not given.get("momentum"):
        return (values - lr * grad,)
    velocity = torch.where(step == 0, grad, given["momentum"] * velocity + (1 - given["dampening"]) * grad)
    return values - lr * (grad + given["momentum"] * velocity if given["nesterov"] else velocity), velocity


def _adam(
    values: Tensor, grad: Tensor, lr: Tensor, step: Tensor, mean: Tensor, square: Tensor, peak: Tensor, **given: Any
) -> Any:
    if given["decoupled_weight_decay"]:
        values = values * (1 - lr * given["weight_decay"])
    elif given["weight_decay"]:
        grad = grad + given["weight_decay"] * values
    first, second = given["betas"]
    mean, square = mean.lerp(grad, 1 - first), second * square + (1 - second) * grad * grad
    memory = (mean, square, peak.maximum(square)) if given["amsgrad"] else (mean, square)
    spread = memory[-1].sqrt() / (1 - second ** (step + 1)).sqrt() + given["eps"]
    return values - lr / (1 - first ** (step + 1)) * mean / spread, *memory


def method_of(base: Any, options: dict[str, Any]) -> Method | None:
    """`None` says that only the optimizer itself can take this step."""
    function: Any = {torch.optim.SGD: _sgd, torch.optim.Adam: _adam, torch.optim.AdamW: _adam}.get(base)
    if function is None or (function is _sgd and not options):  # Building an optimizer imports torch's compiler.
        return function and (function, ())
    defaults = make_base(base, [{"params": [torch.zeros(1)], "lr": 1.0}], options).defaults
    if any(defaults.get(name) for name in ("maximize", "differentiable", "capturable")):
        return None
    given = {name: value for name, value in defaults.items() if name not in _IDLE}
    return function, tuple((name, tuple(map(float, v)) if name == "betas" else float(v)) for name, v in given.items())


def trace_step(method: Method, rule: Rule, net: Network, weight: Weight, kicked: bool) -> Trace:
    """The step of one parameter. Raises `UntraceableError`.

    Its variables are the values, their gradient, the frozen mask, the drift and bias, the optimizer's memories, the
    learning rate and the step count. Its results are the new values, and the memories that it uses.
    """
    (function, options), limits, yields, dtype = method, weight.limits, weight.floor_yields, weight.values.dtype

    def run(inputs: Inputs) -> list[Tensor]:
        old, grad, frozen, kick, *memories = (inputs.variable() for _ in range(4 + MEMORIES))
        lr, step = (inputs.variable(uniform=True) for _ in range(2))
        values, *memories = function(old, grad.where(frozen == 0, 0.0), lr, step, *memories, **dict(options))
        values = confine(rule, values + kick if kicked else values, old if yields else None, *limits)
        return [values.to(dtype).double().where(frozen == 0, old), *memories]

    key = method, limits, yields, dtype, kicked, weight.size
    return remembered(rule, "project", key, lambda: trace(run, weight.size, audit=audit_of(rule, "project", net)))


def as_state(base: Any, memories: list[Tensor], steps: int) -> dict[str, Tensor]:
    """A parameter's entry in the `state` of torch's own optimizer, from the memories that `steps` steps have left."""
    if not (memories and steps):
        return {}
    if base is torch.optim.SGD:
        return {"momentum_buffer": memories[0]}
    count = torch.tensor(float(steps), device="cpu")
    return {"step": count, **dict(zip(("exp_avg", "exp_avg_sq", "max_exp_avg_sq"), memories))}
