"""The paper's supervisor: it nudges one network's targets, and lets the rule and its imperfections act."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physnet._checks import as_number, require_finite
from physnet.errors import InputError, UnsupportedError
from physnet.networks.base import Network, kind_of, solving
from physnet.networks.state import INPUTS, FreeState
from physnet.rules.base import Probe, Rule, Trial
from physnet.rules.compiled import CompiledFlow, coefficients
from physnet.rules.local import Contrastive, Gradient

Lesson = tuple[Tensor, list[tuple[Tensor, Tensor]]]
_PLAIN_DTYPES = (torch.float64, torch.float32)


def _is_plain(values: Any) -> bool:
    return type(values) is Tensor and values.is_cpu and values.dtype in _PLAIN_DTYPES


def as_eta(eta: Any) -> float:
    return as_number(eta, "The nudge eta", high=1.0, above=True)


class Supervisor:
    """Trains one network by one rule. This is what an optimizer puts in `net.rule`."""

    def __init__(
        self, net: Network, rule: Rule, eta: float, noise: float, drift: float, seed: np.random.SeedSequence
    ) -> None:
        self.net = net
        self.noise, self.drift = as_number(noise, "noise"), as_number(drift, "drift")
        # The optimizer swaps in its parameter groups, where PyTorch users expect such settings to live.
        self.groups: list[dict[str, Any]] = [{"eta": as_eta(eta)}]
        # Apart, so that the compiled loop can draw each stream in bulk and still get the same numbers.
        self.noise_rng, self.drift_rng = map(np.random.default_rng, seed.spawn(2))
        self.step, self.warm = 0, None
        self.check(rule)
        self.rule = rule

    def check(self, rule: Rule) -> None:
        if self.noise and isinstance(rule, Gradient):
            raise UnsupportedError("The exact gradient measures nothing, so it has no noise. Use a local rule.")
        for name, values in self.net._weights().items():
            self.net._limits(name)
            if values.requires_grad:
                rule.check(self.net, kind_of(name))

    @property
    def eta(self) -> float:
        eta = self.groups[0]["eta"]
        if any(group["eta"] != eta for group in self.groups):
            raise InputError("The parameter groups differ in eta, but one nudge serves all. Set optimizer.eta.")
        return as_eta(eta)

    def lesson(self, x: Any, y: Any) -> Lesson:
        """The squared error of a batch, and the update for each parameter that learns."""
        net = self.net
        x, y = net._examples(x, y)
        weights = {name: values for name, values in net._weights().items() if values.requires_grad}
        with solving(x.device):
            free = net._settle(x.reshape(-1, net.num_sources), self.warm)
            error = free.outputs - y.reshape(-1, net.num_targets)
            grad = error / len(error)
            updates = net._gradients(self, free, grad, list(weights))
            self.warm = free.warm
            return (0.5 * (error * grad).sum()).to(x.dtype), [(weights[name], updates[name]) for name in weights]

    def compiled_lesson(self, x: Any, y: Any) -> Lesson | None:
        """`lesson` in one kernel, for the networks, rules and well-formed batches that it covers."""
        net, compiled = self.net, CompiledFlow.of(self.net)
        if compiled is None or self.noise or not (_is_plain(x) and _is_plain(y)):
            return None
        inputs, desired = (np.array(values.detach().numpy(), np.float64, order="C") for values in (x, y))
        batch = inputs.shape[:-1]
        if inputs.shape != (*batch, net.num_sources) or desired.shape != (*batch, net.num_targets) or not inputs.size:
            return None
        k, rule = net._first, coefficients(self.rule, self.eta)
        if rule is None or not k.requires_grad or k.dtype not in _PLAIN_DTYPES:
            return None
        found = compiled.update(
            k, rule, inputs.reshape(1, -1, net.num_sources), desired.reshape(1, -1, net.num_targets)
        )
        if found is None:
            return None
        found[1].numpy()[net.frozen("conductance").numpy()] = 0.0
        return torch.scalar_tensor(found[0], dtype=x.dtype, device=x.device), [(k, found[1])]

    def gradients(self, free: FreeState[Any], grad: Tensor, names: Sequence[str]) -> dict[str, Tensor]:
        """Minus the batch mean of the rule's rate, for each of `names`."""
        if isinstance(self.rule, Gradient):
            found = free.gradients(grad, names)
        else:
            trial = Trial(self.net, free, -len(grad) * grad, self.eta, self.step)
            found = {name: self._upstream(trial) if name == INPUTS else self._local(trial, name) for name in names}
        return found

    def _local(self, trial: Trial, name: str) -> Tensor:
        batch, shape = len(trial.direction), self.net.frozen(name).shape
        total = None
        for samples in [slice(0, batch)] if self.rule.linear else [slice(i, i + 1) for i in range(batch)]:
            rate = self.rule.rate(Probe(trial, name, samples, self.noise, self.noise_rng))
            if not isinstance(rate, Tensor) or rate.shape != shape:
                raise InputError(f"{type(self.rule).__name__}.rate must return a tensor of shape {tuple(shape)}.")
            total = rate if total is None else total + rate
        assert total is not None
        # A built-in rule's tensor is ours to overwrite; a user's rule might keep the one that it returns.
        return total.neg_() if type(self.rule).rate is Contrastive.rate else total / -(1 if self.rule.linear else batch)

    def _upstream(self, trial: Trial) -> Tensor:
        first, second, force = self.rule._nudges()
        states = (trial.state(nudge * trial.eta, force) for nudge in (second, first))
        return trial.free.source_contrast(*states) / ((second - first) * trial.eta * len(trial.direction))

    def finish(self, name: str, values: Tensor) -> None:
        """After a step: let `values` drift, then bring them back to what the hardware can hold."""
        if self.drift:
            values += torch.from_numpy(self.drift * self.drift_rng.standard_normal(values.shape)).to(values)
        floor, ceiling = self.net._limits(name)
        held = self.rule.project(values.clamp_(floor, ceiling), floor, ceiling)
        if held is not values:
            require_finite(held, f"{type(self.rule).__name__}.project's {name}")
            values.copy_(held)

    def state_dict(self) -> dict[str, Any]:
        streams = [rng.bit_generator.state for rng in (self.noise_rng, self.drift_rng)]
        return {"step": self.step, "warm": self.warm and dict(self.warm), "streams": streams}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.step, self.warm = state["step"], state["warm"]
        self.noise_rng.bit_generator.state, self.drift_rng.bit_generator.state = state["streams"]

    def __repr__(self) -> str:
        return f"{self.rule!r} at eta={self.groups[0]['eta']}"
