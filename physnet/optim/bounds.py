"""Keeping parameters physical across a step, as in projected gradient descent."""

from collections.abc import Sequence

import torch
from torch import Tensor

from physnet._checks import require_finite
from physnet.networks.weights import Weight
from physnet.rules.base import Rule
from physnet.rules.supervisor import Supervisor


def project(rule: Rule, values: Tensor, old: Tensor | None, floor: float, ceiling: float) -> Tensor:
    """What the hardware can hold of `values`, which this overwrites.

    If the `old` values are given, the floor stops a fall, but lifts nothing above those.
    """
    if old is None:
        values.clamp_(floor, ceiling)
    else:
        values.clamp_min_(old.clamp_max(floor)).clamp_max_(ceiling)
    return rule.project(values, floor, ceiling)


class BoundsProjection:
    """It is made before one parameter's step, and finishes that step afterwards."""

    def __init__(self, supervisor: Supervisor, weight: Weight) -> None:
        self.supervisor = supervisor
        self.weight = weight
        self._direct = weight.direct
        self._frozen = weight.held
        self._spares_low_values = weight.survey() and weight.floor_yields
        self._stored_before = None  # From which a parametrization is inverted.
        if self._direct is None:
            self._stored_before = [values.clone() for values in weight.stored]
        self._before = None
        if self._spares_low_values or self._frozen is not None or supervisor.net.is_pulsed:
            self._before = self._values().clone()

    def _values(self) -> Tensor:
        return self.weight.values.clone() if self._direct is None else self._direct

    def project(self, drifts: bool) -> None:
        """If it `drifts`, apply the pulses, the drift and the bias. Then keep to the bounds."""
        supervisor = self.supervisor
        name = self.weight.name
        values = self._values()
        if drifts and supervisor.net.is_pulsed and self._before is not None:
            values.copy_(supervisor.net.after_pulses(name, self._before, values - self._before))
        if drifts and supervisor.drift:
            values += supervisor.draw_drift(values)
        if drifts and name in supervisor.flaws.bias:
            values += supervisor.flaws.bias[name].to(values)

        old = self._before if self._spares_low_values else None
        projected = project(supervisor.rule, values, old, *self.weight.limits)
        if projected is not values:
            require_finite(projected, f"{type(supervisor.rule).__name__}.project's {name}")
        if self._direct is None:
            self.weight.assign(self._with_frozen(projected), self._stored_before)
        elif projected is not values:
            values.copy_(projected)

    def restore_frozen(self) -> None:
        """Momentum, weight decay and drift move even an edge with no signal."""
        if self._frozen is not None:
            self.weight.assign(self._with_frozen(self._values()), self._stored_before)

    def _with_frozen(self, values: Tensor) -> Tensor:
        if self._frozen is None or self._before is None:
            return values
        return torch.where(self._frozen, self._before, values)


def project_all(projections: Sequence[BoundsProjection]) -> None:
    """A parameter that networks share drifts once, and obeys the bounds and frozen edges of all."""
    seen = set()
    for projection in projections:
        key = id(projection.weight.stored[0])
        projection.project(drifts=key not in seen)
        seen.add(key)
    for projection in projections:
        projection.restore_frozen()
