"""The paper's supervisor. It nudges one network's targets, and lets a rule and its flaws act."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from physnet._checks import Values, as_number
from physnet.errors import InputError, UnsupportedError
from physnet.loop.spec import DataShape, LoopSpec, TracedRule
from physnet.loop.workspace import Workspace
from physnet.networks.autograd import gradients, solving
from physnet.networks.base import Network
from physnet.networks.compiled_pass import (
    CompiledPass,
    Disturbances,
    compiled_physics,
    kernel_arrays,
    run_update,
    suits_kernels,
    unload_grads,
)
from physnet.networks.state import INPUTS, FreeState
from physnet.networks.warm import WarmStarts
from physnet.networks.weights import Weight
from physnet.rules.base import NudgedStates, Rule, checked_rate
from physnet.rules.hardware import Flaws
from physnet.rules.local import Contrastive, Gradient, settings_of
from physnet.rules.sharing import probe_for
from physnet.rules.traced import Conditions, trace_rule
from physnet.tracing.derived import report_untraceable
from physnet.tracing.program import UntraceableError

IDEAL = Flaws()


class Update(NamedTuple):
    """What a batch gives."""

    loss: Tensor
    grads: dict[str, Tensor]  # For each parameter that learns.


def as_eta(eta: object) -> float:
    if type(eta) is float and 0 < eta <= 1:  # This is asked at every step.
        return eta
    return as_number(eta, "The nudge eta", high=1.0, above=True)


class Supervisor:
    """Trains one network by one rule. This is what an optimizer puts in `net.rule`.

    Attributes:
        groups: They hold `eta`. The optimizer swaps in its parameter groups, where PyTorch users
            expect such settings to live.
        step: The number of optimizer steps so far.
        has_updated: Whether it has made an update since the last step.
        warned: What the user has been told cannot be compiled.
    """

    def __init__(
        self,
        net: Network,
        rule: Rule,
        eta: float,
        noise: float,
        drift: float,
        seed: np.random.SeedSequence,
        flaws: Flaws = IDEAL,
    ) -> None:
        self.net = net
        self.flaws = flaws
        self.noise = as_number(noise, "noise")
        self.drift = as_number(drift, "drift")
        self.groups: list[dict[str, Any]] = [{"eta": as_eta(eta)}]
        # Two streams, so that the compiled loop can draw each in bulk and get the same numbers.
        self.noise_rng, self.drift_rng = map(np.random.default_rng, seed.spawn(2))
        self.step = 0
        self.warm = WarmStarts()
        self.has_updated = False
        self.warned: set[str] = set()
        self.check(rule)
        self.rule = rule

    def check(self, rule: Rule) -> None:
        """Raise if `rule` cannot train this network under these flaws."""
        if isinstance(rule, Gradient) and self.noise:
            raise UnsupportedError(
                "The exact gradient measures nothing, so it has no noise. Use a local rule."
            )
        if isinstance(rule, Gradient) and (self._flawed or self.flaws.resolution):
            raise UnsupportedError(
                "The exact gradient has no nudged copy, clamp or readings to be flawed. "
                "Use a local rule."
            )
        for weight in self.net.named_weights().values():
            if weight.limits and weight.learns:  # Reading the limits checks them.
                rule.check(self.net, weight.kind)

    @property
    def _flawed(self) -> bool:
        return bool(self.flaws.mismatch) or self.flaws.offset is not None

    @property
    def eta(self) -> float:
        eta = self.groups[0]["eta"]
        if any(group["eta"] != eta for group in self.groups):
            raise InputError(
                "The parameter groups differ in eta, but one nudge serves all. Set optimizer.eta."
            )
        return as_eta(eta)

    def draw_drift(self, like: Tensor) -> Tensor:
        """That of one step."""
        return torch.from_numpy(self.drift * self.drift_rng.standard_normal(like.shape)).to(like)

    # The plain path.

    def plain_update(self, x: Values, y: Values) -> Update:
        """The update for the squared error of a batch."""
        net = self.net
        x, y = net.checked_examples(x, y)
        names = [name for name, weight in net.named_weights().items() if weight.learns]
        with solving(x.device):
            inputs = x.reshape(-1, net.num_sources)
            free = net.free_state(inputs, self.warm)
            error = free.outputs - y.reshape(-1, net.num_outputs)
            grad = error / len(error)
            grads = gradients(net, self, free, grad, names)
            if free.unknowns is not None:
                self.warm.remember(inputs, free.unknowns)
            return Update((0.5 * (error * grad).sum()).to(x.dtype), grads)

    def gradients(self, free: FreeState, grad: Tensor, names: Sequence[str]) -> dict[str, Tensor]:
        """Minus the batch mean of the rule's rate, for each of `names`.

        The inputs are no part of the network, and their layers need the loss's gradient. That is
        the sources' reaction to a vanishing push at the targets. No edge sees it.
        """
        self.has_updated = True
        if isinstance(self.rule, Gradient):
            return free.gradients(grad, names)
        states = NudgedStates(self.net, free, -len(grad) * grad, self.eta, self.step, self.flaws)
        found = {}
        for name in names:
            if name == INPUTS:
                found[name] = free.reaction(free.respond(-grad))
            else:
                found[name] = self._local_grad(states, name)
        return found

    def _local_grad(self, states: NudgedStates, name: str) -> Tensor:
        rule = self.rule
        ideal = not (self.noise or self.flaws.resolution or self.flaws.mismatch)
        if ideal and isinstance(rule, Contrastive) and settings_of(rule) and not rule.power_penalty:
            return rule.ideal_grad(states, name)
        batch = len(states.direction)
        shape = self.net.frozen(name).shape

        def rate(samples: slice) -> Tensor:
            probe = probe_for(states, name, samples, self.noise, self.noise_rng)
            return checked_rate(self.rule, probe, shape)

        if self.rule.linear and not self.flaws.resolution:
            return rate(slice(0, batch)) / -1  # Unlike a minus sign, this takes a mask too.
        total = rate(slice(0, 1))
        for sample in range(1, batch):
            total = total + rate(slice(sample, sample + 1))
        return total / -batch

    # The compiled path.

    def loop_spec(self, batch: int, *, eta_varies: bool = False) -> LoopSpec | None:
        """`None` says that the network or the rule needs the plain path."""
        weights = self.net.named_weights()
        if any(weight.plain is None for weight in weights.values()):
            return None
        arrays = kernel_arrays(weights, [weight.values for weight in weights.values()])
        learning = [weight for weight in weights.values() if weight.values.requires_grad]
        if arrays is None or not learning:
            return None
        physics = compiled_physics(self.net)
        rule = None if physics is None else self._traced_rule(learning, batch, eta_varies)
        if physics is None or rule is None:
            return None
        learning_first = {weight.name: arrays[weight.name] for weight in learning} | arrays
        return LoopSpec(physics, rule, learning_first, self.flaws.mismatch, self.flaws.offset)

    def _traced_rule(
        self, learning: Sequence[Weight], batch: int, eta_varies: bool = False
    ) -> TracedRule | None:
        eta = None if eta_varies else self.eta
        conditions = Conditions(eta, self.noise, batch, self.flaws.resolution, self._flawed)
        try:
            return trace_rule(self.rule, self.net, learning, conditions)
        except UntraceableError as cause:
            report_untraceable(f"The rule {type(self.rule).__name__}", cause, self.warned)
            return None

    def _disturbances(self) -> Disturbances:
        return Disturbances(self.flaws.mismatch, self.flaws.offset, self.step, self.noise_rng)

    def compiled_gradients(
        self, free: CompiledPass, grad: Tensor, names: Sequence[str]
    ) -> dict[str, Tensor] | None:
        """`gradients`, in kernels. `None` leaves anything unusual to that, which can name it."""
        learning = [free.parameters[name] for name in names if name != INPUTS]
        rule = self._traced_rule(learning, len(free.inputs))
        if rule is None:
            return None
        self.has_updated = True
        return free.gradients(grad, names, rule, self._disturbances())

    def compiled_update(self, x: Values, y: Values) -> Update | None:
        """`plain_update`, in kernels. `None` leaves anything unusual to that, which can name it."""
        net = self.net
        if isinstance(x, Tensor) and x.dim():
            y = net.as_outputs(y, x.shape[:-1])
        if not (suits_kernels(x) and suits_kernels(y)) or torch.is_inference_mode_enabled():
            return None
        if not (x.dim() and x.numel()) or x.shape[-1] != net.num_sources:
            return None
        if y.shape != (*x.shape[:-1], net.num_outputs):
            return None
        shape = DataShape(x.numel() // net.num_sources, net.num_sources, net.num_outputs)
        spec = self.loop_spec(shape.samples)
        workspace = None if spec is None else net.workspaces.borrow(spec, shape)
        if spec is None or workspace is None:
            return None

        inputs = x.numpy(force=True)
        workspace.load(spec)
        workspace.x.flat[:] = inputs
        workspace.y.flat[:] = y.numpy(force=True)
        update = None
        if net.admits(workspace.x, workspace.y) and self._run_warm(workspace):
            self.has_updated = True
            loss = torch.from_numpy(np.array(workspace.loss[0], inputs.dtype))
            update = Update(loss, unload_grads(workspace, net.named_weights()))
        net.workspaces.give_back(workspace)
        return update

    def _run_warm(self, workspace: Workspace) -> bool:
        """Run from the warm starts, and renew them if that succeeds."""
        if not workspace.warm.size:
            return run_update(workspace, self._disturbances())
        inputs = torch.from_numpy(workspace.x[0])
        states, known = self.warm.recall(inputs, workspace.warm.shape[1])
        workspace.warm[:] = states.numpy()
        workspace.warm[np.logical_not(known), 0] = math.nan
        if not run_update(workspace, self._disturbances()):
            return False
        self.warm.remember(inputs, torch.from_numpy(workspace.warm))
        return True

    # Saving.

    def state_dict(self) -> dict[str, Any]:
        streams = [rng.bit_generator.state for rng in (self.noise_rng, self.drift_rng)]
        return {"step": self.step, "warm": self.warm.saved(), "streams": streams}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.step = state["step"]
        self.warm = WarmStarts(state["warm"])
        self.noise_rng.bit_generator.state, self.drift_rng.bit_generator.state = state["streams"]

    def __getstate__(self) -> dict[str, Any]:
        # The groups hold the optimizer's whole model. An optimizer that is copied hands them back.
        groups = [{"eta": self.groups[0]["eta"]}]
        return {**vars(self), "groups": groups, "warm": self.warm.saved()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Version 0.1 lacks these, and 0.2 has other names for the last two.
        state = dict(state)
        state.setdefault("flaws", IDEAL)
        state.setdefault("has_updated", state.pop("taught", False))
        state.setdefault("warned", state.pop("said", set()))
        state.pop("_courses", None)  # Version 0.2 saved an empty cache.
        vars(self).update(state, warm=WarmStarts(state["warm"]))

    def __repr__(self) -> str:
        return f"{self.rule!r} at eta={self.groups[0]['eta']}"
