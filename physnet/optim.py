"""The optimizer that replaces backpropagation with a free and a clamped solve."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from physnet._checks import as_number, as_seed, as_tensor, require_finite
from physnet.errors import InputError, InputTypeError, UnsupportedError
from physnet.networks.base import Network, eager, kind_of
from physnet.rules.base import Rule
from physnet.rules.local import Gradient, as_rule
from physnet.rules.supervisor import Supervisor, as_eta

OTHER = "other"  # The kind of every parameter that is not a network's.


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
            raise InputError(f"{type(model).__name__} holds no physical network; train it with torch.optim.")
        rule, seeds = as_rule(rule), np.random.SeedSequence(as_seed(seed)).spawn(len(nets))
        self._model = model
        self._supervisors = [Supervisor(net, rule, eta, noise, drift, s) for net, s in zip(nets, seeds)]
        groups = parameter_groups(model, nets, lr)
        try:
            self._base = base(groups, lr=groups[0]["lr"], **base_options)
        except (TypeError, ValueError) as error:
            raise InputError(f"The base optimizer refused its options {base_options}: {error}") from error
        if isinstance(self._base, torch.optim.LBFGS):
            raise UnsupportedError("LBFGS calls the closure many times and ignores bounds. Use SGD or Adam as base.")
        super().__init__(self._base.param_groups, {**self._base.defaults, "eta": as_eta(eta)})
        self.state = self._base.state
        self._share()
        self._attach()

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
        if not isinstance(net, Network) or _needs_autograd(net, x):
            return self._backward_through_autograd(x, y)
        supervisor = self._supervisors[0]
        loss, updates = supervisor.compiled_lesson(x, y) or supervisor.lesson(x, y)
        for values, update in updates:
            if values.grad is None:
                values.grad = update.to(values.dtype)
            else:
                values.grad += update
        return loss

    def _backward_through_autograd(self, x: Any, y: Any) -> Tensor:
        with torch.enable_grad():
            outputs = self._model(x)
            y = as_tensor(y, "y").to(outputs.device)
            if y.shape != outputs.shape or not y.numel():
                raise InputError(f"y has shape {tuple(y.shape)}, but the outputs have {tuple(outputs.shape)}.")
            require_finite(y, "y")
            loss = 0.5 * (outputs - y).square().sum(-1).mean()
            loss.backward()
        return loss.detach().to(outputs.dtype)

    @eager
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take the base optimizer's step, then clip to the bounds. Returns what `closure` returns."""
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
        with torch.no_grad():
            learning = self._learning()
            # Torch wraps each optimizer's step in global hooks and a profiler mark. Ours has them already.
            step: Any = type(self._base).step
            (step.__wrapped__ if getattr(step, "hooked", False) else step)(self._base)
            for supervisor, name, values, kept in learning:
                supervisor.finish(name, values)
                if kept is not None:  # Momentum, weight decay and drift move even an edge with no signal.
                    values[supervisor.net.frozen(name)] = kept
        for supervisor in self._supervisors:
            supervisor.step += 1
        return loss

    def _learning(self) -> list[tuple[Supervisor, str, Tensor, Tensor | None]]:
        """The physical parameters about to step, checked, each with the values of its frozen edges."""
        found = []
        for supervisor in self._supervisors:
            for name, values in supervisor.net._weights().items():
                if values.is_leaf and values.grad is not None:
                    require_finite(values.grad, f"{name}.grad", "Nothing was changed; check the loss and the rule.")
                    supervisor.net._limits(name)
                    frozen = supervisor.net._held(name)
                    found.append((supervisor, name, values, None if frozen is None else values[frozen]))
        return found

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # GradScaler then hands `found_inf` to `step`, which is the only way to notice it.
        return not isinstance(self.rule, Gradient)

    def state_dict(self) -> dict[str, Any]:
        """The base optimizer's state, with the random streams, the step count and warm starts."""
        return {**super().state_dict(), "supervisors": [s.state_dict() for s in self._supervisors]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        saved = state_dict.get("supervisors", ())
        if len(saved) != len(self._supervisors):
            raise InputError(
                f"This state is not from a CoupledLearningOptimizer of {len(self._supervisors)} network(s). "
                "Build the optimizer as it was when it was saved."
            )
        super().load_state_dict(state_dict)
        for supervisor, state in zip(self._supervisors, saved):
            supervisor.load_state_dict(state)

    def __getstate__(self) -> dict[str, Any]:
        ours = {"_model": self._model, "_supervisors": self._supervisors, "_base": self._base}
        return {**super().__getstate__(), **ours}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._share()

    def _share(self) -> None:
        """Let the base and the supervisors see our own groups, which schedulers edit and loading replaces."""
        self._base.param_groups, self._base.state = self.param_groups, self.state
        for supervisor in self._supervisors:
            supervisor.groups = self.param_groups

    def _attach(self) -> None:
        for supervisor in self._supervisors:
            if supervisor.net.rule is not supervisor:
                supervisor.net.rule = supervisor

    def _warn_if_unwrapped(self) -> None:
        wrapped = any(isinstance(m, nn.parallel.DistributedDataParallel) for m in self._model.modules())
        if not wrapped and torch.distributed.get_world_size() > 1:
            warnings.warn(
                "optimizer.backward is not averaging over processes. To average, give the optimizer "
                "the DistributedDataParallel wrapper, not the network inside it.",
                stacklevel=2,
            )


def _needs_autograd(net: Network, x: Any) -> bool:
    """Whether anything would notice that the module and autograd were skipped."""
    return bool(
        getattr(x, "requires_grad", False)
        or net._forward_hooks
        or net._forward_pre_hooks
        or type(net).forward is not Network.forward
        or any(not w.is_leaf or w._backward_hooks or w._post_accumulate_grad_hooks for w in net._weights().values())
    )


def parameter_groups(model: nn.Module, nets: list[Network], lr: float | Mapping[str, float]) -> list[dict[str, Any]]:
    """One parameter group for each kind of parameter, or for each name that `lr` gives."""
    kinds, unlearned = {}, set()
    for net in nets:
        for name, values in net._weights().items():
            kinds[id(values)] = kind_of(name)
            if kind_of(name) in net._unlearned and not values.requires_grad:
                unlearned.add(id(values))
    rates = lr if isinstance(lr, Mapping) else dict.fromkeys([*kinds.values(), OTHER], lr)
    known, groups = set(), dict[str, dict[str, Any]]()
    for name, values in model.named_parameters():
        kind = kinds.get(id(values))
        keys = [name, kind] if kind else [name, name.rpartition(".")[2], OTHER]
        known.update(keys)
        if not isinstance(lr, Mapping):
            keys = [kind or OTHER]
        key = next((key for key in keys if key in rates), None)
        if key is None and values.requires_grad:
            raise InputError(f"lr gives no rate for {name}; add the key {keys[-1]!r}.")
        if key is not None and id(values) not in unlearned:
            group = groups.setdefault(key, {"params": [], "name": key, "lr": as_number(rates[key], "lr")})
            group["params"].append(values)
    if isinstance(lr, Mapping) and (unknown := set(lr) - known - {OTHER}):
        raise InputError(f"lr names {sorted(unknown)}, which the model lacks; choose from {sorted(known)}.")
    if not groups:
        raise InputError("No parameter learns; name at least one in learn=.")
    return list(groups.values())
