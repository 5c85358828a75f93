"""An optimizer's step, with drift and bounds, as one torch function from which a kernel is derived.

The formulas are those in the documentation of `torch.optim.SGD` and `torch.optim.Adam`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from physnet.loop.stepper import MEMORIES
from physnet.networks.base import Network
from physnet.networks.weights import Weight
from physnet.optim.base import MakeOptimizer, make_base
from physnet.optim.bounds import project
from physnet.rules.base import Rule
from physnet.rules.traced import audit_of, cached_trace
from physnet.tracing.recorder import Inputs, Trace, trace

Options = Mapping[str, Any]
_NO_EFFECT = ("lr", "foreach", "fused")  # These options change no result here.
_NOT_COMPILED = ("maximize", "differentiable", "capturable")


class _Variables(NamedTuple):
    values: Tensor
    grad: Tensor
    lr: Tensor
    step: Tensor  # It counts from 0.
    memories: Sequence[Tensor]


class StepFormula(NamedTuple):
    function: Callable[[_Variables, Options], list[Tensor]]  # The new values, and its memories.
    options: tuple[tuple[str, float | tuple[float, ...]], ...]


def _sgd(variables: _Variables, options: Options) -> list[Tensor]:
    values, grad, lr, step, (velocity, *_) = variables
    if options.get("weight_decay"):
        grad = grad + options["weight_decay"] * values
    momentum = options.get("momentum")
    if not momentum:
        return [values - lr * grad]
    velocity = torch.where(step == 0, grad, momentum * velocity + (1 - options["dampening"]) * grad)
    direction = grad + momentum * velocity if options["nesterov"] else velocity
    return [values - lr * direction, velocity]


def _adam(variables: _Variables, options: Options) -> list[Tensor]:
    values, grad, lr, step, (mean, square, peak) = variables
    if options["decoupled_weight_decay"]:
        values = values * (1 - lr * options["weight_decay"])
    elif options["weight_decay"]:
        grad = grad + options["weight_decay"] * values
    beta1, beta2 = options["betas"]
    mean = mean.lerp(grad, 1 - beta1)
    square = beta2 * square + (1 - beta2) * grad * grad
    memories = [mean, square, peak.maximum(square)] if options["amsgrad"] else [mean, square]
    spread = memories[-1].sqrt() / (1 - beta2 ** (step + 1)).sqrt() + options["eps"]
    return [values - lr / (1 - beta1 ** (step + 1)) * mean / spread, *memories]


_FUNCTIONS: dict[object, Callable[[_Variables, Options], list[Tensor]]] = {
    torch.optim.SGD: _sgd,
    torch.optim.Adam: _adam,
    torch.optim.AdamW: _adam,
}


def step_formula(base: MakeOptimizer, options: Options) -> StepFormula | None:
    """`None` says that only the optimizer itself can take this step."""
    function = _FUNCTIONS.get(base)
    if function is None:
        return None
    if function is _sgd and not options:
        return StepFormula(function, ())
    defaults = make_base(base, [{"params": [torch.zeros(1)], "lr": 1.0}], options).defaults
    if any(defaults.get(name) for name in _NOT_COMPILED):
        return None
    numbers = [
        (name, tuple(map(float, value)) if name == "betas" else float(value))
        for name, value in defaults.items()
        if name not in _NO_EFFECT
    ]
    return StepFormula(function, tuple(numbers))


def trace_step(
    formula: StepFormula, rule: Rule, net: Network, weight: Weight, disturbed: bool
) -> Trace:
    """The step of one parameter, as `Stepper` takes it. Raises `UntraceableError`.

    `disturbed` says that it has a drift or a bias.
    """
    limits = weight.limits
    floor_yields = weight.floor_yields
    dtype = weight.values.dtype

    def results(inputs: Inputs) -> list[Tensor]:
        old = inputs.variable()
        grad = inputs.variable()
        frozen = inputs.variable()
        disturbance = inputs.variable()
        memories = [inputs.variable() for _ in range(MEMORIES)]
        lr = inputs.variable(uniform=True)
        step = inputs.variable(uniform=True)

        variables = _Variables(old, grad.where(frozen == 0, 0.0), lr, step, memories)
        values, *memories = formula.function(variables, dict(formula.options))
        if disturbed:
            values = values + disturbance
        values = project(rule, values, old if floor_yields else None, *limits)
        return [values.to(dtype).double().where(frozen == 0, old), *memories]

    def work() -> Trace:
        return trace(results, weight.size, audit=audit_of(rule, "project", net))

    key = formula, limits, floor_yields, dtype, disturbed, weight.size
    return cached_trace(rule, "project", key, work)


def as_state(base: MakeOptimizer, memories: list[Tensor], steps: int) -> dict[str, Tensor]:
    """A parameter's entry in the `state` of torch's own optimizer, after so many `steps`."""
    if not (memories and steps):
        return {}
    if base is torch.optim.SGD:
        return {"momentum_buffer": memories[0]}
    state = dict(zip(("exp_avg", "exp_avg_sq", "max_exp_avg_sq"), memories))
    return {"step": torch.tensor(float(steps), device="cpu"), **state}
