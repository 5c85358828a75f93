"""What a rule is, and what it may measure."""

import functools
import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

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


class NudgedStates:
    """One batch: its free state, the way its targets should move, and each nudged state once solved."""

    def __init__(
        self,
        net: Network,
        free: FreeState[Any],
        direction: Tensor,
        eta: float,
        step: int,
        flaws: Flaws,
    ) -> None:
        self.net, self.free, self.direction, self.eta, self.step, self.flaws = (
            net,
            free,
            direction,
            eta,
            step,
            flaws,
        )
        self._states: dict[tuple[float, bool, Rail], Any] = {}

    @functools.cached_property
    def twin(self) -> FreeState[Any]:
        """The copy that is nudged, at rest."""
        if not self.flaws.mismatch:
            return self.free
        starts = WarmStarts()
        if self.free.unknowns is not None:
            starts.remember(self.free.inputs.double(), self.free.unknowns)
        weights = self.net.weight_values()
        unlike = {
            name: weights[name] + more.to(weights[name])
            for name, more in self.flaws.mismatch.items()
        }
        try:
            with self.net.assuming(unlike):
                return self.net.settle(self.free.inputs, starts)
        except InputError as error:
            cause = str(error).partition(". ")[0]
            raise InputError(
                f"In the nudged twin, {cause}. Raise the floor above the hardware's mismatch."
            ) from None

    def state(self, nudge: float, force: bool, rail: Rail) -> tuple[FreeState[Any], Any]:
        """A copy, and its response."""
        if nudge == 0:
            return self.free, None
        if (nudge, force, rail) not in self._states:
            self._states[nudge, force, rail] = (
                self.twin.push(nudge * self.direction) if force else self._clamp(nudge, rail)
            )
        return self.twin, self._states[nudge, force, rail]

    def _clamp(self, nudge: float, rail: Rail) -> Any:
        direction = self.direction
        if rail is not None:
            low, high = (side - self.free.outputs for side in rail)
            direction = (direction > 0) * high + (direction < 0) * low
        shift = (
            nudge * direction
            if self.flaws.offset is None
            else nudge * direction + self.flaws.offset.to(direction)
        )
        return (
            self.free.clamp(shift)
            if self.twin is self.free
            else self.twin.clamp_like(self.free, shift)
        )


class Probe:
    """What each edge can feel. Every reading has the shape of the parameter: one number an edge.

    A state is named by its nudge. 0 is the free state; `n` holds the targets at
    `output + n * (desired - output)`, or with `force=True` pushes them with `n * (desired - output)`.

    Attributes:
        eta: The optimizer's nudge.
        parameter: The kind of parameter being updated, such as `"conductance"`.
    """

    def __init__(
        self, trial: NudgedStates, name: str, samples: slice, noise: float, rng: np.random.Generator
    ) -> None:
        self.eta = trial.eta
        self.parameter = kind_of(name)
        self._trial, self._net, self._name, self._samples = trial, trial.net, name, samples
        self._count, self._noise, self._rng = samples.stop - samples.start, noise, rng
        self._resolution = trial.flaws.resolution

    @property
    def step(self) -> Step:
        """The number of optimizer steps so far: a float64 tensor of one number, which also works as an `int`."""
        return Step.of(torch.tensor(self._trial.step, dtype=torch.float64, device="cpu"))

    @property
    def value(self) -> Tensor:
        """The parameter itself."""
        return self._net.weight_values()[self._name].to(self._trial.direction, copy=True)

    @property
    def bounds(self) -> tuple[float, float]:
        return self._net.named_weights()[self._name].limits

    @property
    def error(self) -> Tensor:
        """The length of `desired - output`: one number, which the supervisor tells every edge."""
        return self._trial.direction[self._samples].norm(dim=1).mean()

    def slope(self, nudge: float | Tensor, *, force: bool = False) -> Tensor:
        """dE/dw in one state. For a pipe that is `drop**2 / 2`."""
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

        With `rail`, `(low, high)`, a clamp moves each target towards whichever of those lies in the desired direction.
        """
        if force and rail is not None:
            raise InputError("A rail is for a clamp; drop force=True.")
        return self.measure(
            self._read(
                CONTRAST, force, first, second, rail=rail and (float(rail[0]), float(rail[1]))
            )
        )

    def drop(self, nudge: float | Tensor, *, force: bool = False) -> Tensor:
        """A pipe's pressure drop or a spring's extension, without noise."""
        require_drop(self._net, self.parameter)
        return self._read(DROP, force, nudge)

    def measure(self, reading: Tensor) -> Tensor:
        """Add measurement noise, and round to the hardware's resolution. `slope` and `contrast` already do."""
        if self._noise:  # The paper adds its noise to `drop**2`, which is twice the slope.
            reading = reading + self._draw("standard_normal", reading) * (
                0.5 * self._noise / math.sqrt(self._count)
            )
        return (
            (reading / self._resolution).round() * self._resolution if self._resolution else reading
        )

    def chance(self, like: Tensor) -> Tensor:
        """A random number from 0 to 1 for each edge, from the optimizer's seeded stream."""
        return self._draw("random", like)

    def _read(self, kind: int, force: bool, *nudges: float | Tensor, rail: Rail = None) -> Tensor:
        (copy, first), *others = (self._nudged(float(nudge), force, rail) for nudge in nudges)
        name, samples = self._name, self._samples
        if kind != CONTRAST:
            total = (copy.slope if kind == SLOPE else copy.drop)(name, first, samples)
        elif others[0][0] is copy:
            total = copy.contrast(name, first, others[0][1], samples)
        elif first is None:
            total = copy.contrast_with(others[0][0], name, others[0][1], samples)
        else:
            total = -others[0][0].contrast_with(copy, name, first, samples)
        return total if self._count == 1 else total.div_(self._count)

    def _nudged(self, nudge: float, force: bool, rail: Rail) -> tuple[FreeState[Any], Any]:
        return self._trial.state(nudge, force, rail)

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
        raise InputError(
            f"{type(rule).__name__}.rate must return a tensor of shape {tuple(shape)}."
        )
    if rate.is_complex():
        raise InputError(
            f"{type(rule).__name__}.rate returned complex numbers; it must return real ones."
        )
    return rate
