"""The paper's supervisor: it nudges one network's targets, and lets the rule and its imperfections act."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physnet._checks import as_number
from physnet.errors import InputError, UnsupportedError
from physnet.networks.autograd import gradients, solving
from physnet.networks.base import Network
from physnet.networks.state import INPUTS, FreeState
from physnet.networks.warm import WarmStarts
from physnet.rules.base import Rule, Trial, checked_rate
from physnet.rules.course import Course, Syllabus
from physnet.rules.hardware import Flaws
from physnet.rules.lesson import NoRigError
from physnet.rules.local import Contrastive, Gradient
from physnet.rules.script import Conditions, write_script
from physnet.rules.sharing import probe_for
from physnet.tracing.derived import report_untraceable
from physnet.tracing.program import UntraceableError

Lesson = tuple[Tensor, dict[str, Tensor]]  # The squared error of a batch, and the update of each parameter that learns.
_PLAIN_DTYPES = (torch.float64, torch.float32)
IDEAL = Flaws()
_COURSES_KEPT = 3  # For batches of different sizes.


def is_plain(values: Any) -> bool:
    return isinstance(values, Tensor) and values.is_cpu and values.dtype in _PLAIN_DTYPES


@functools.cache
def _has_own_rig(kind: type) -> bool:
    """A subclass that settles in its own way must bring its own rig."""
    return issubclass(*(next(c for c in kind.__mro__ if name in vars(c)) for name in ("rig_recipe", "settle")))


def as_eta(eta: Any) -> float:
    return eta if type(eta) is float and 0 < eta <= 1 else as_number(eta, "The nudge eta", high=1.0, above=True)


class Supervisor:
    """Trains one network by one rule. This is what an optimizer puts in `net.rule`."""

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
        self.net, self.flaws = net, flaws
        self.noise, self.drift = as_number(noise, "noise"), as_number(drift, "drift")
        # The optimizer swaps in its parameter groups, where PyTorch users expect such settings to live.
        self.groups: list[dict[str, Any]] = [{"eta": as_eta(eta)}]
        # Apart, so that the compiled loop can draw each stream in bulk and still get the same numbers.
        self.noise_rng, self.drift_rng = map(np.random.default_rng, seed.spawn(2))
        self.step, self.warm, self.taught = 0, WarmStarts(), False
        self.said: set[str] = set()
        self._courses: dict[int, Course | None] = {}
        self.check(rule)
        self.rule = rule

    def check(self, rule: Rule) -> None:
        if self.noise and isinstance(rule, Gradient):
            raise UnsupportedError("The exact gradient measures nothing, so it has no noise. Use a local rule.")
        if isinstance(rule, Gradient) and (self._flawed or self.flaws.resolution):
            raise UnsupportedError("The exact gradient has no twin, clamp or readings to be flawed. Use a local rule.")
        for weight in self.net.named_weights().values():
            if weight.limits and weight.learns:
                rule.check(self.net, weight.kind)

    @property
    def _flawed(self) -> bool:
        return bool(self.flaws.mismatch) or self.flaws.offset is not None

    @property
    def eta(self) -> float:
        eta = self.groups[0]["eta"]
        if any(group["eta"] != eta for group in self.groups):
            raise InputError("The parameter groups differ in eta, but one nudge serves all. Set optimizer.eta.")
        return as_eta(eta)

    def lesson(self, x: Any, y: Any) -> Lesson:
        """By the plain path."""
        net = self.net
        x, y = net.checked_examples(x, y)
        names = [name for name, weight in net.named_weights().items() if weight.learns]
        with solving(x.device):
            inputs = x.reshape(-1, net.num_sources)
            free = net.free_state(inputs, self.warm)
            error = free.outputs - y.reshape(-1, net.num_targets)
            grad = error / len(error)
            updates = gradients(net, self, free, grad, names)
            if free.unknowns is not None:
                self.warm.remember(inputs, free.unknowns)
            return (0.5 * (error * grad).sum()).to(x.dtype), updates

    def gradients(self, free: FreeState[Any], grad: Tensor, names: Sequence[str]) -> dict[str, Tensor]:
        """Minus the batch mean of the rule's rate, for each of `names`.

        The inputs are no part of the network, and their layers need the loss's gradient. They get the sources'
        reaction to a vanishing push at the targets, which is that. No edge sees it.
        """
        self.taught = True
        if isinstance(self.rule, Gradient):
            return free.gradients(grad, names)
        trial = Trial(self.net, free, -len(grad) * grad, self.eta, self.step, self.flaws)
        return {n: free.reaction(free.respond(-grad)) if n == INPUTS else self._local(trial, n) for n in names}

    def _local(self, trial: Trial, name: str) -> Tensor:
        batch, shape = len(trial.direction), self.net.frozen(name).shape
        total, linear = None, self.rule.linear and not self.flaws.resolution
        for samples in [slice(0, batch)] if linear else [slice(i, i + 1) for i in range(batch)]:
            probe = probe_for(trial, name, samples, self.noise, self.noise_rng)
            rate = checked_rate(self.rule, probe, shape)
            total = rate if total is None else total + rate
        assert total is not None
        # A built-in rule's tensor is ours to overwrite; a user's rule might keep the one that it returns.
        if linear and type(self.rule).rate is Contrastive.rate:
            return total.neg_()
        return total / -(1 if linear else batch)

    def syllabus(self, batch: int) -> Syllabus | None:
        """`None` says that the network or the rule needs the plain path."""
        net, weights = self.net, self.net.named_weights()
        if not all(is_plain(w.plain) and w.values.shape == w.frozen.shape for w in weights.values()):
            return None
        learning = {name: weight for name, weight in weights.items() if weight.values.requires_grad}
        if not (learning and _has_own_rig(type(net))) or (recipe := net.rig_recipe()) is None:
            return None
        conditions = Conditions(self.eta, self.noise, batch, self.flaws.resolution, self._flawed)
        try:
            script = write_script(self.rule, net, list(learning.values()), conditions)
        except UntraceableError as cause:
            report_untraceable(f"The rule {type(self.rule).__name__}", cause, self.said)
            return None
        return Syllabus(recipe, script, learning | weights, self.flaws)

    def compiled_lesson(self, x: Any, y: Any) -> Lesson | None:
        """`lesson` in kernels. `None` leaves anything unusual to the plain path, which can name it."""
        net = self.net
        if not (is_plain(x) and is_plain(y) and x.dim() and x.numel()) or torch.is_inference_mode_enabled():
            return None
        if x.shape[-1] != net.num_sources or y.shape != (*x.shape[:-1], net.num_targets):
            return None
        batch = x.numel() // net.num_sources
        if (syllabus := self.syllabus(batch)) is None or (course := self._course(syllabus, batch)) is None:
            return None
        inputs = x.numpy(force=True)
        course.x.flat[:], course.y.flat[:], course.clock[:] = inputs, y.numpy(force=True), self.step
        if not net.admits(course.x, course.y):
            return None
        if course.warm.size:
            states, known = self.warm.recall(rows := torch.from_numpy(course.x[0]), course.warm.shape[1])
            course.warm[:], course.warm[np.logical_not(known), 0] = states.numpy(), math.nan
        stream = self.noise_rng.bit_generator.state if course.tosses else None
        course.draw(self.noise_rng, 1)
        course.teach(0)
        if not math.isfinite(course.loss[0]):
            self.noise_rng.bit_generator.state = stream or self.noise_rng.bit_generator.state
            return None
        if course.warm.size:
            self.warm.remember(rows, torch.from_numpy(course.warm))
        self.taught, updates = True, {}
        for weight, block in zip(syllabus.weights.values(), course.grads):
            update = block[: weight.size].copy()
            update[weight.frozen.numpy()] = 0.0
            updates[weight.name] = torch.from_numpy(update)
        return torch.from_numpy(np.array(course.loss[0], inputs.dtype)), updates

    def _course(self, syllabus: Syllabus, batch: int) -> Course | None:
        course = self._courses.get(batch)
        if course is None or course.key != syllabus.key:
            if len(self._courses) >= _COURSES_KEPT:
                self._courses.clear()
            shape = batch, self.net.num_sources, self.net.num_targets
            try:
                course = self._courses[batch] = Course(syllabus, shape, batch)
            except NoRigError:
                return None
        course.load(syllabus)
        return course

    def kick(self, like: Tensor) -> Tensor:
        """One step's drift."""
        return torch.from_numpy(self.drift * self.drift_rng.standard_normal(like.shape)).to(like)

    def state_dict(self) -> dict[str, Any]:
        streams = [rng.bit_generator.state for rng in (self.noise_rng, self.drift_rng)]
        return {"step": self.step, "warm": self.warm.saved(), "streams": streams}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.step, self.warm = state["step"], WarmStarts(state["warm"])
        self.noise_rng.bit_generator.state, self.drift_rng.bit_generator.state = state["streams"]

    def __getstate__(self) -> dict[str, Any]:
        # The groups hold the optimizer's whole model. An optimizer that is copied too hands them back.
        return {**vars(self), "groups": [{"eta": self.groups[0]["eta"]}], "warm": self.warm.saved(), "_courses": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(
            {"flaws": IDEAL, "taught": False, "said": set(), "_courses": {}, **state, "warm": WarmStarts(state["warm"])}
        )

    def __repr__(self) -> str:
        return f"{self.rule!r} at eta={self.groups[0]['eta']}"
