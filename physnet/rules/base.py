"""What a rule is, and what it may measure."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from physnet.errors import InputError, UnsupportedError
from physnet.networks.base import Network
from physnet.networks.rig import CONTRAST, DROP, SLOPE
from physnet.networks.state import FreeState
from physnet.networks.weights import kind_of


class Trial:
    """One batch: its free state, the way its targets should move, and each nudged state once solved."""

    def __init__(self, net: Network, free: FreeState[Any], direction: Tensor, eta: float, step: int) -> None:
        self.net, self.free, self.direction, self.eta, self.step = net, free, direction, eta, step
        self._states: dict[tuple[float, bool], Any] = {}

    def state(self, nudge: float, force: bool) -> Any:
        if nudge == 0:
            return None
        if (nudge, force) not in self._states:
            solve = self.free.push if force else self.free.clamp
            self._states[nudge, force] = solve(nudge * self.direction)
        return self._states[nudge, force]


class Probe:
    """What each edge can feel. Every reading has the shape of the parameter: one number an edge.

    A state is named by its nudge. 0 is the free state; `n` holds the targets at
    `output + n * (desired - output)`, or with `force=True` pushes them with `n * (desired - output)`.

    Attributes:
        eta: The optimizer's nudge.
        step: The number of optimizer steps so far.
        parameter: The kind of parameter being updated, such as `"conductance"`.
    """

    def __init__(self, trial: Trial, name: str, samples: slice, noise: float, rng: np.random.Generator) -> None:
        self.eta, self.step, self.parameter = trial.eta, trial.step, kind_of(name)
        self._trial, self._net, self._name, self._samples = trial, trial.net, name, samples
        self._count, self._noise, self._rng = samples.stop - samples.start, noise, rng

    def slope(self, nudge: float | Tensor, *, force: bool = False) -> Tensor:
        """dE/dw in one state. For a pipe that is `drop**2 / 2`."""
        return self.measure(self._read(SLOPE, force, nudge))

    def contrast(self, first: float | Tensor, second: float | Tensor, *, force: bool = False) -> Tensor:
        """`slope(first) - slope(second)`, taken as one reading and without cancellation."""
        return self.measure(self._read(CONTRAST, force, first, second))

    def drop(self, nudge: float | Tensor, *, force: bool = False) -> Tensor:
        """A pipe's pressure drop or a spring's extension, without noise."""
        require_drop(self._net, self.parameter)
        return self._read(DROP, force, nudge)

    def measure(self, reading: Tensor) -> Tensor:
        """Add measurement noise. `slope` and `contrast` already do."""
        if not self._noise:
            return reading
        # The paper adds its noise to `drop**2`, which is twice the slope.
        return reading + self._draw("standard_normal", reading) * (0.5 * self._noise / math.sqrt(self._count))

    def chance(self, like: Tensor) -> Tensor:
        """A random number from 0 to 1 for each edge, from the optimizer's seeded stream."""
        return self._draw("random", like)

    def _read(self, kind: int, force: bool, *nudges: float | Tensor) -> Tensor:
        free, states = self._trial.free, [self._trial.state(float(nudge), force) for nudge in nudges]
        read: Any = {SLOPE: free.slope, CONTRAST: free.contrast, DROP: free.drop}[kind]
        total = read(self._name, *states, self._samples)
        return total if self._count == 1 else total.div_(self._count)

    def _draw(self, distribution: str, like: Tensor) -> Tensor:
        return torch.from_numpy(getattr(self._rng, distribution)(like.shape)).to(like)


def require_drop(net: Network, kind: str) -> None:
    if kind not in net.DROP_KINDS:
        raise UnsupportedError(
            f"This rule reads the drop across each edge, which makes sense for a pipe's conductance and a "
            f"spring's stiffness, but not for {type(net).__name__}'s {kind}. Use rule='coupled'."
        )


class Rule(ABC):
    """A learning rule. Subclass it and write `rate`.

    Attributes:
        linear: Set it if `rate` is linear in its readings. The rule then sees their batch means at
            once, which is faster than seeing one sample at a time.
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
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"


def checked_rate(rule: Rule, probe: Probe, shape: tuple[int, ...]) -> Tensor:
    rate = rule.rate(probe)
    if not isinstance(rate, Tensor) or rate.shape != shape:
        raise InputError(f"{type(rule).__name__}.rate must return a tensor of shape {tuple(shape)}.")
    return rate
