"""What a rule is, and what it may measure."""

import functools
import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from physnet.errors import InputError, UnsupportedError
from physnet.loop.protocol import CONTRAST, DROP, SLOPE
from physnet.networks.base import Network
from physnet.networks.state import FreeState
from physnet.networks.warm import WarmStarts
from physnet.networks.weights import kind_of
from physnet.rules.hardware import Flaws
from physnet.rules.step import Step

Rail = tuple[float, float] | None


class NudgedState(NamedTuple):
    copy: FreeState  # The copy of the network that is in this state, at rest.
    response: object  # What its `clamp` or `push` gave. `None` is the state at rest itself.


class NudgedStates:
    """One batch's free state, and each nudged state that a rule has asked for.

    Args:
        direction: The way that each target should move: `desired - output`, for a squared error.
    """

    def __init__(
        self, net: Network, free: FreeState, direction: Tensor, eta: float, step: int, flaws: Flaws
    ) -> None:
        self.net = net
        self.free = free
        self.direction = direction
        self.eta = eta
        self.step = step
        self.flaws = flaws
        self._responses: dict[tuple[float, bool, Rail], object] = {}

    @functools.cached_property
    def nudged_copy(self) -> FreeState:
        """The copy of the network that is nudged, at rest. Only a mismatch makes it differ."""
        if not self.flaws.mismatch:
            return self.free
        starts = WarmStarts()
        if self.free.unknowns is not None:
            starts.remember(self.free.inputs.double(), self.free.unknowns)
        weights = self.net.weight_values()
        mismatched = {
            name: weights[name] + more.to(weights[name])
            for name, more in self.flaws.mismatch.items()
        }
        try:
            with self.net.assuming(mismatched):
                return self.net.settle(self.free.inputs, starts)
        except InputError as error:
            cause, _, _ = str(error).partition(". ")
            raise InputError(
                f"In the nudged copy, {cause}. Raise the floor above the hardware's mismatch."
            ) from None

    def state(self, nudge: float, force: bool, rail: Rail) -> NudgedState:
        if nudge == 0:
            return NudgedState(self.free, None)
        key = nudge, force, rail
        if key not in self._responses:
            if force:
                self._responses[key] = self.nudged_copy.push(nudge * self.direction)
            else:
                self._responses[key] = self._clamp(nudge, rail)
        return NudgedState(self.nudged_copy, self._responses[key])

    def _clamp(self, nudge: float, rail: Rail) -> object:
        direction = self.direction
        if rail is not None:
            down = rail[0] - self.free.outputs
            up = rail[1] - self.free.outputs
            direction = torch.where(direction > 0, up, torch.where(direction < 0, down, 0.0))
        shift = nudge * direction
        if self.flaws.offset is not None:
            shift = shift + self.flaws.offset.to(direction)
        if self.nudged_copy is self.free:
            return self.free.clamp(shift)
        return self.nudged_copy.clamp_like(self.free, shift)


class Probe:
    """What each edge can feel. Every reading has the shape of the parameter: one number an edge.

    A state is named by its nudge. 0 is the free state. A nudge of `n` holds the targets at
    `output + n * (desired - output)`, or with `force=True` pushes them with
    `n * (desired - output)`.

    Attributes:
        eta: The optimizer's nudge.
        parameter: The kind of parameter being updated, such as `"conductance"`.
    """

    def __init__(
        self,
        trial: NudgedStates,  # Its name is released.
        name: str,
        samples: slice,
        noise: float,
        rng: np.random.Generator,
    ) -> None:
        self.eta = trial.eta
        self.parameter = kind_of(name)
        self._states = trial
        self._net = trial.net
        self._name = name
        self._samples = samples
        self._count = samples.stop - samples.start
        self._noise = noise
        self._resolution = trial.flaws.resolution
        self._rng = rng

    @property
    def step(self) -> Step:
        """The optimizer's steps so far: a float64 tensor of one number, which works as an `int`."""
        return Step.of(torch.tensor(self._states.step, dtype=torch.float64, device="cpu"))

    @property
    def value(self) -> Tensor:
        """The parameter itself."""
        return self._net.weight_values()[self._name].to(self._states.direction, copy=True)

    @property
    def bounds(self) -> tuple[float, float]:
        """The parameter's floor and ceiling."""
        return self._net.named_weights()[self._name].limits

    @property
    def error(self) -> Tensor:
        """The length of `desired - output`: one number, which the supervisor tells every edge."""
        return self._states.direction[self._samples].norm(dim=1).mean()

    def slope(self, nudge: float | Tensor, *, force: bool = False) -> Tensor:
        """The energy's derivative by the parameter, in one state. A pipe's is `drop**2 / 2`."""
        return self.measure(self._read(SLOPE, force, nudge))

    def contrast(
        self,
        first: float | Tensor,
        second: float | Tensor,
        *,
        force: bool = False,
        rail: Rail = None,
    ) -> Tensor:
        """`slope(first) - slope(second)`, taken as one reading and without cancellation.

        With `rail`, `(low, high)`, a clamp moves each target towards whichever of those lies in the
        desired direction.
        """
        if rail is not None:
            if force:
                raise InputError("A rail is for a clamp; drop force=True.")
            rail = float(rail[0]), float(rail[1])
        return self.measure(self._read(CONTRAST, force, first, second, rail=rail))

    def drop(self, nudge: float | Tensor, *, force: bool = False) -> Tensor:
        """A pipe's pressure drop or a spring's extension, without noise."""
        require_drop(self._net, self.parameter)
        return self._read(DROP, force, nudge)

    def measure(self, reading: Tensor) -> Tensor:
        """Add noise, and round to the hardware's resolution. `slope` and `contrast` already do."""
        if self._noise:
            # The paper adds its noise to `drop**2`, which is twice the slope.
            deviation = 0.5 * self._noise / math.sqrt(self._count)
            reading = reading + self._draw("standard_normal", reading) * deviation
        if self._resolution:
            reading = (reading / self._resolution).round() * self._resolution
        return reading

    def chance(self, like: Tensor) -> Tensor:
        """A random number from 0 to 1 for each edge, from the optimizer's seeded stream."""
        return self._draw("random", like)

    def _read(self, kind: int, force: bool, *nudges: float | Tensor, rail: Rail = None) -> Tensor:
        """The mean over this probe's samples."""
        states = [self._state(float(nudge), force, rail) for nudge in nudges]
        copy, response = states[0]
        if kind == CONTRAST:
            total = self._contrast(*states)
        elif kind == SLOPE:
            total = copy.slope(self._name, response, self._samples)
        else:
            total = copy.drop(self._name, response, self._samples)
        return total if self._count == 1 else total.div_(self._count)

    def _contrast(self, first: NudgedState, second: NudgedState) -> Tensor:
        name = self._name
        if first.copy is second.copy:
            return first.copy.contrast(name, first.response, second.response, self._samples)
        if first.response is None:
            return first.copy.contrast_with(second.copy, name, second.response, self._samples)
        return -second.copy.contrast_with(first.copy, name, first.response, self._samples)

    def _state(self, nudge: float, force: bool, rail: Rail) -> NudgedState:
        return self._states.state(nudge, force, rail)

    def _draw(self, distribution: str, like: Tensor) -> Tensor:
        return torch.from_numpy(getattr(self._rng, distribution)(like.shape)).to(like)


def require_drop(net: Network, kind: str) -> None:
    if kind not in net.DROP_KINDS:
        raise UnsupportedError(
            "This rule reads the drop across each edge, which makes sense for a pipe's conductance "
            f"and a spring's stiffness, but not for {type(net).__name__}'s {kind}. "
            "Use rule='coupled'."
        )


class Rule(ABC):
    """A learning rule. Subclass it and write `rate`.

    Attributes:
        linear: Set it if `rate` is linear in its readings. The rule then sees their batch means at
            once, which is faster than seeing one sample at a time.

    Example:
        This is coupled learning, written out.

        >>> class Mine(physnet.rules.Rule):
        ...     def rate(self, probe):
        ...         return (probe.slope(0) - probe.slope(probe.eta)) / probe.eta
        >>> net = physnet.FlowNetwork(physnet.Graph([[0, 1], [1, 2]]), [0], [1], ground=[2])
        >>> history = physnet.train(net, [1.0], [0.25], steps=200, lr=1.0, rule=Mine())
        >>> round(net([1.0]).item(), 6)
        0.25
    """

    linear: ClassVar[bool] = False

    @abstractmethod
    def rate(self, probe: Probe) -> Tensor:
        """How fast each edge's parameter changes, at a learning rate of 1."""

    def check(self, net: Network, parameter: str) -> None:  # noqa: B027
        """Raise if this rule cannot train `parameter` of `net`."""

    def project(self, values: Tensor, floor: float, ceiling: float) -> Tensor:
        """The values that the hardware can hold, after a step and clipping."""
        return values

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({settings})"


def checked_rate(rule: Rule, probe: Probe, shape: tuple[int, ...]) -> Tensor:
    rate = rule.rate(probe)
    name = type(rule).__name__
    if not isinstance(rate, Tensor) or rate.shape != shape:
        raise InputError(f"{name}.rate must return a tensor of shape {tuple(shape)}.")
    if rate.is_complex():
        raise InputError(f"{name}.rate returned complex numbers; it must return real ones.")
    return rate
