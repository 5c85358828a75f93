"""The optimizer itself."""

import io
import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from physnet._checks import as_seed, as_tensor, require_finite
from physnet.errors import InputError, InputTypeError, UnsupportedError
from physnet.networks.autograd import eager
from physnet.networks.base import Network, squared_error
from physnet.networks.constants import require_no_own_parameters
from physnet.optim.bounds import BoundsProjection, finish
from physnet.optim.descent import descend
from physnet.optim.groups import missing_rate, parameter_groups
from physnet.rules.base import Rule
from physnet.rules.hardware import Hardware, flaws_of
from physnet.rules.local import Gradient, as_rule
from physnet.rules.supervisor import Supervisor, as_eta

MakeOptimizer = Callable[..., torch.optim.Optimizer]

# Our own state goes into the first parameter group, as bytes: torch.distributed.checkpoint keeps nothing else whole.
STATE = "physnet"
_SGD_OPTIONS = ("momentum", "weight_decay", "maximize", "differentiable", "fused", "foreach")


class CoupledLearningOptimizer(torch.optim.Optimizer):
    """Trains physical networks by a local rule.

    It sets `net.rule` on every network in `model`, so that from then on `loss.backward()` runs the
    clamped solve instead of backpropagation. Set `net.rule = None` to get exact gradients back.

    Args:
        model: A network, or any module that holds networks.
        lr: One rate, or a dict of rates by parameter name. `"other"` stands for every parameter
            that is not a network's.
        eta: The nudge, in (0, 1].
        rule: A rule's name, or a `physnet.rules.Rule`.
        base: The optimizer that takes the step. It gets `base_options`.
        noise: The standard deviation of each reading of an edge's power.
        drift: The standard deviation of the random move that each edge makes at each step.
        hardware: A real machine's constant flaws.
        seed: Of noise, drift and the rule's own randomness.
    """

    def __init__(
        self,
        model: nn.Module,
        lr: float | Mapping[str, float],
        eta: float = 1e-3,
        *,
        rule: str | Rule = "coupled",
        base: Callable[..., torch.optim.Optimizer] = torch.optim.SGD,
        noise: float = 0.0,
        drift: float = 0.0,
        hardware: Hardware | None = None,
        seed: int | None = None,
        **base_options: Any,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise InputTypeError(
                "CoupledLearningOptimizer runs the network, so it needs the module and not its parameters: "
                "write CoupledLearningOptimizer(net, lr=...)."
            )
        nets = [module for module in model.modules() if isinstance(module, Network)]
        if not nets:
            raise InputError(
                f"{type(model).__name__} holds no physical network; train it with torch.optim."
            )
        for function in (function for net in nets for function in net.user_functions()):
            require_no_own_parameters(function)
        rule, seeds = as_rule(rule), np.random.SeedSequence(as_seed(seed)).spawn(len(nets))
        self._model = model
        self._supervisors = [
            Supervisor(net, rule, eta, noise, drift, stream, flaws)
            for net, stream, flaws in zip(nets, seeds, flaws_of(hardware, nets))
        ]
        groups, self._waiting = parameter_groups(model, nets, lr)
        self._joined: list[str] = []
        self._base = make_base(base, groups, base_options)
        super().__init__(
            self._base.param_groups, {**self._base.defaults, "eta": as_eta(eta), STATE: None}
        )
        self.state = self._base.state
        self._share()
        self._attach()

    @property
    def supervisors(self) -> list[Supervisor]:
        """One for each network."""
        return self._supervisors

    @property
    def eta(self) -> float:
        """The nudge. It may be changed between steps."""
        return self._supervisors[0].eta

    @eta.setter
    def eta(self, eta: float) -> None:
        for group in (self.defaults, *self.param_groups):
            group["eta"] = as_eta(eta)

    @property
    def rule(self) -> Rule:
        """The rule. It may be changed between steps."""
        return self._supervisors[0].rule

    @rule.setter
    def rule(self, rule: str | Rule) -> None:
        rule = as_rule(rule)
        for supervisor in self._supervisors:
            supervisor.check(rule)
        for supervisor in self._supervisors:
            supervisor.rule = rule

    @eager
    def backward(self, x: Any, y: Any) -> Tensor:
        """Run the free and clamped solves, and add minus the rule's batch-mean rate to `.grad`.

        Returns the batch mean of `0.5 * sum((output - y)**2)`.
        """
        self._attach()
        net = self._model
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            self._warn_if_unwrapped()
        if not (isinstance(net, Network) and net.is_unaltered()) or getattr(
            x, "requires_grad", False
        ):
            return self._backward_through_autograd(x, y)
        supervisor, weights = self._supervisors[0], net.named_weights()
        loss, updates = supervisor.compiled_update(x, y) or supervisor.plain_update(x, y)
        for name, update in updates.items():
            values = weights[name].values
            if values.grad is None:
                values.grad = update if update.dtype == values.dtype else update.to(values.dtype)
            else:
                values.grad += update
        return loss

    def _backward_through_autograd(self, x: Any, y: Any) -> Tensor:
        with torch.enable_grad():
            outputs = self._model(x)
            y = as_tensor(y, "y").to(outputs.device)
            if y.shape != outputs.shape or not y.numel():
                raise InputError(
                    f"y has shape {tuple(y.shape)}, but the outputs have {tuple(outputs.shape)}."
                )
            require_finite(y, "y")
            loss = squared_error(outputs, y)
            loss.backward()
        return loss.detach().to(outputs.dtype)

    def zero_grad(self, set_to_none: bool = True) -> None:
        if not set_to_none:
            return super().zero_grad(set_to_none)
        for (
            group
        ) in self.param_groups:  # Torch's own does the same, at a tenth of a small network's step.
            for values in group["params"]:
                values.grad = None
        return None

    @eager
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take the base optimizer's step, then clip to the bounds. Returns what `closure` returns."""
        watched = (
            self._optimizer_step_pre_hooks or self._optimizer_step_post_hooks or steps_are_watched()
        )
        if watched and type(self).step is CoupledLearningOptimizer.step:
            return self.profile_hook_step(type(self)._step)(self, closure)  # noqa: SLF001
        return self._step(closure)

    step.hooked = True  # type: ignore[attr-defined]  # Torch's wrapper is slow, so it is added only where it has work.

    def _step(self, closure: Callable[[], Any] | None = None) -> Any:
        if hasattr(self, "found_inf"):
            for name in ("found_inf", "grad_scale"):
                vars(self).pop(name, None)
            raise UnsupportedError(
                "GradScaler multiplies the loss, and so the nudge, which unscaling cannot undo. "
                "Use GradScaler(enabled=False); autocast alone is fine."
            )
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if self._waiting:
            self._admit(
                [
                    name
                    for name, entry in self._waiting.items()
                    if entry["params"][0].grad is not None
                ]
            )
        if self._is_dry_run():
            self._step_base([])
            return loss
        usual = len(self._supervisors) == 1 and self._is_plain_sgd()
        if not usual or not descend(self._supervisors[0], self.param_groups):
            self._step_base(self._confinements())
        for supervisor in self._supervisors:
            supervisor.step, supervisor.has_updated = supervisor.step + 1, False
        return loss

    def _is_plain_sgd(self) -> bool:
        return type(self._base) is torch.optim.SGD and not any(
            any(map(g.get, _SGD_OPTIONS)) for g in self.param_groups
        )

    @torch.no_grad()
    def _step_base(self, confinements: list[BoundsProjection]) -> None:
        # Torch wraps each optimizer's step in global hooks and a profiler mark. Ours has them already.
        step: Any = type(self._base).step
        try:
            (step.__wrapped__ if getattr(step, "hooked", False) else step)(self._base)
        finally:  # Even Ctrl-C leaves the parameters within their bounds.
            finish(confinements)

    def _is_dry_run(self) -> bool:
        """To make an optimizer build its state, torch.distributed.checkpoint steps it on zeros at a rate of zero."""
        if any(each.has_updated for each in self._supervisors) or any(
            group["lr"] for group in self.param_groups
        ):
            return False
        grads = [
            values.grad
            for group in self.param_groups
            for values in group["params"]
            if values.grad is not None
        ]
        return bool(grads) and not any(grad.any() for grad in grads)

    @torch.no_grad()
    def _confinements(self) -> list[BoundsProjection]:
        """For the physical parameters that are about to step, once their updates are checked."""
        found = []
        for supervisor in self._supervisors:
            for name, weight in supervisor.net.named_weights().items():
                grads = [
                    values.grad
                    for values in weight.stored
                    if values.is_leaf and values.grad is not None
                ]
                for grad in grads:
                    require_finite(
                        grad, f"{name}.grad", "Nothing was changed; check the loss and the rule."
                    )
                if grads:
                    found.append(BoundsProjection(supervisor, weight))
        return found

    def _admit(self, names: list[str]) -> None:
        """Give a group to parameters that have begun to learn since the optimizer was built."""
        for name in names:
            entry = self._waiting[name]
            if not any(
                entry["params"][0] is values
                for group in self.param_groups
                for values in group["params"]
            ):
                if entry.get("lr", 0) is None:
                    raise missing_rate(name, entry["name"])
                for supervisor in self._supervisors:
                    supervisor.check(supervisor.rule)
                # Under a single rate it joins the first group, so that a scheduler covers it too.
                group = next(
                    (
                        each
                        for each in self.param_groups
                        if entry["name"] in (None, each.get("name"))
                    ),
                    None,
                )
                if group is None:
                    self.add_param_group(dict(entry))
                else:
                    group["params"] += entry["params"]
                self._joined.append(name)
            del self._waiting[name]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            self.defaults["eta"] = self.param_groups[0][
                "eta"
            ]  # Loading or a scheduler may have changed it.
        super().add_param_group(param_group)

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # GradScaler then hands `found_inf` to `step`, which is the only way to notice it. To anyone else, such as
        # Lightning, a yes would mean that gradients cannot be clipped.
        asker = sys._getframe(1).f_locals.get("self")  # noqa: SLF001
        return isinstance(asker, torch.amp.GradScaler) and not isinstance(self.rule, Gradient)

    def state_dict(self) -> dict[str, Any]:
        """The base optimizer's state, with the random streams, the step count and warm starts."""
        state, file = super().state_dict(), io.BytesIO()
        torch.save(
            {
                "supervisors": [each.state_dict() for each in self._supervisors],
                "joined": self._joined,
            },
            file,
        )
        state["param_groups"][0][STATE] = file.getvalue()
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        packed = (state_dict.get("param_groups") or [{}])[0].get(STATE)
        ours = (
            torch.load(io.BytesIO(packed), weights_only=True) if packed else state_dict
        )  # As version 0.1 had it.
        if len(ours.get("supervisors", ())) != len(self._supervisors):
            raise InputError(
                f"This state is not from a CoupledLearningOptimizer of {len(self._supervisors)} network(s). "
                "Build the optimizer as it was when it was saved."
            )
        self._admit([name for name in ours.get("joined", ()) if name in self._waiting])
        super().load_state_dict(state_dict)
        for supervisor, state in zip(self._supervisors, ours["supervisors"]):
            supervisor.load_state_dict(state)

    def __getstate__(self) -> dict[str, Any]:
        ours = ("_model", "_supervisors", "_base", "_waiting", "_joined")
        return {**super().__getstate__(), **{name: getattr(self, name) for name in ours}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).update({"_waiting": {}, "_joined": [], **vars(self)})
        for group in (self.defaults, *self.param_groups):
            group[STATE] = None
        self._share()

    def _share(self) -> None:
        """Let the base and the supervisors see our own groups, which schedulers edit and loading replaces."""
        groups, state = self._base.param_groups, self._base.state
        # In place, because a base that wraps another optimizer shares these with it.
        if groups is not self.param_groups:
            groups[:] = self.param_groups
        if state is not self.state:
            state.clear()
            state.update(self.state)
        self.param_groups, self.state = groups, state
        for supervisor in self._supervisors:
            supervisor.groups = groups

    def _attach(self) -> None:
        for supervisor in self._supervisors:
            if supervisor.net.rule is not supervisor:
                supervisor.net.rule = supervisor

    def _warn_if_unwrapped(self) -> None:
        wrapped = any(
            isinstance(m, nn.parallel.DistributedDataParallel) for m in self._model.modules()
        )
        if not wrapped and torch.distributed.get_world_size() > 1:
            warnings.warn(
                "optimizer.backward is not averaging over processes. To average, give the optimizer "
                "the DistributedDataParallel wrapper, not the network inside it.",
                stacklevel=2,
            )


def steps_are_watched() -> bool:
    """Whether a global hook or the profiler expects to hear of every optimizer's steps."""
    return (
        bool(_global_optimizer_pre_hooks or _global_optimizer_post_hooks)
        or torch.autograd._profiler_enabled()
    )  # noqa: SLF001


def make_base(
    base: Callable[..., torch.optim.Optimizer],
    groups: list[dict[str, Any]],
    options: Mapping[str, Any],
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
