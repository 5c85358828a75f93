"""Keeping parameters physical across a step."""

from collections.abc import Sequence

import torch
from torch import Tensor

from physnet._checks import require_finite
from physnet.networks.weights import Weight
from physnet.rules.base import Rule
from physnet.rules.supervisor import Supervisor


def project(rule: Rule, values: Tensor, old: Tensor | None, floor: float, ceiling: float) -> Tensor:
    """What the hardware can hold of `values`, which this overwrites. The floor lifts nothing above `old`."""
    if old is None:
        return rule.project(values.clamp_(floor, ceiling), floor, ceiling)
    return rule.project(values.clamp_min_(old.clamp_max(floor)).clamp_max_(ceiling), floor, ceiling)


class BoundsProjection:
    """One parameter, looked at before a step."""

    def __init__(self, supervisor: Supervisor, weight: Weight) -> None:
        self.supervisor, self.weight, self.direct, self.frozen = (
            supervisor,
            weight,
            weight.direct,
            weight.held,
        )
        self.spared = weight.survey() and weight.floor_yields
        self.start = (
            None if self.direct is not None else [values.clone() for values in weight.stored]
        )
        self.old = self._values().clone() if self.spared or self.frozen is not None else None

    def _values(self) -> Tensor:
        return self.weight.values.clone() if self.direct is None else self.direct

    def confine(self, drifts: bool) -> None:
        supervisor, values = self.supervisor, self._values()
        if drifts and supervisor.drift:
            values += supervisor.draw_drift(values)
        if drifts and self.weight.name in supervisor.flaws.bias:
            values += supervisor.flaws.bias[self.weight.name].to(values)
        held = project(
            supervisor.rule, values, self.old if self.spared else None, *self.weight.limits
        )
        if held is not values:
            require_finite(held, f"{type(supervisor.rule).__name__}.project's {self.weight.name}")
        if self.direct is None:
            self.weight.assign(self._with_frozen(held), self.start)
        elif held is not values:
            values.copy_(held)

    def hold(self) -> None:
        """Momentum, weight decay and drift move even an edge with no signal."""
        if self.frozen is not None:
            self.weight.assign(self._with_frozen(self._values()), self.start)

    def _with_frozen(self, values: Tensor) -> Tensor:
        return (
            values
            if self.frozen is None or self.old is None
            else torch.where(self.frozen, self.old, values)
        )


def finish(confinements: Sequence[BoundsProjection]) -> None:
    """A parameter that networks share drifts once, and obeys the bounds and frozen edges of all."""
    seen = set()
    for each in confinements:
        each.confine(drifts=(key := id(each.weight.stored[0])) not in seen)
        seen.add(key)
    for each in confinements:
        each.hold()
