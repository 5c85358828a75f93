"""A B card that is an ideal diode: a current that follows its own drop along two straight lines.

Its formula is evaluated on those lines, in place of numbers.
"""

import dataclasses
import math
import re
from typing import Any, NamedTuple

from physnet.io.spice.arithmetic import ArithmeticFault
from physnet.io.spice.cards import GROUND
from physnet.io.spice.hierarchy import Device

_NOT_A_DIODE = "is no ideal diode. Only two straight lines in the card's own drop are read"


@dataclasses.dataclass(frozen=True)
class _Lines:
    """`offset + slope * drop + common * v[second node]`, with a pair below `knee` and one above."""

    offsets: tuple[float, float]
    slopes: tuple[float, float] = (0.0, 0.0)
    common: float = 0.0
    knee: float | None = None

    def __add__(self, other: Any) -> "_Lines":
        other = _as_lines(other)
        if len({self.knee, other.knee} - {None}) > 1:
            raise ArithmeticFault(_NOT_A_DIODE)
        return _Lines(
            (self.offsets[0] + other.offsets[0], self.offsets[1] + other.offsets[1]),
            (self.slopes[0] + other.slopes[0], self.slopes[1] + other.slopes[1]),
            self.common + other.common,
            other.knee if self.knee is None else self.knee,
        )

    def __mul__(self, factor: Any) -> "_Lines":
        if not isinstance(factor, float):
            raise ArithmeticFault(_NOT_A_DIODE)
        return _Lines(
            (factor * self.offsets[0], factor * self.offsets[1]),
            (factor * self.slopes[0], factor * self.slopes[1]),
            factor * self.common,
            self.knee,
        )

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: Any) -> "_Lines":
        return self + -1.0 * other

    def __rsub__(self, other: Any) -> "_Lines":
        return -1.0 * self + other

    def __truediv__(self, divisor: Any) -> "_Lines":
        return self * (1.0 / divisor)

    def __rtruediv__(self, other: Any) -> "_Lines":
        raise ArithmeticFault(_NOT_A_DIODE)

    def __gt__(self, other: Any) -> "_Positive":
        return _Positive(self - other)

    def __lt__(self, other: Any) -> "_Positive":
        return _Positive(other - self)

    __ge__ = __gt__
    __le__ = __lt__


@dataclasses.dataclass(frozen=True)
class _Positive:
    """The condition that a line is above zero."""

    line: _Lines


def _as_lines(value: Any) -> _Lines:
    if isinstance(value, float):
        return _Lines((value, value))
    if not isinstance(value, _Lines):
        raise ArithmeticFault(_NOT_A_DIODE)
    return value


def _choose(condition: Any, yes: Any, no: Any) -> Any:
    if not isinstance(condition, _Positive):
        return yes if condition else no
    test, yes, no = map(_as_lines, (condition.line, yes, no))
    if any(each.knee is not None or each.common for each in (test, yes, no)):
        raise ArithmeticFault(_NOT_A_DIODE)
    if not test.slopes[0]:
        return yes if test.offsets[0] > 0 else no
    below, above = (no, yes) if test.slopes[0] > 0 else (yes, no)
    knee = -test.offsets[0] / test.slopes[0]
    return _Lines(
        (below.offsets[0], above.offsets[0]), (below.slopes[0], above.slopes[0]), 0.0, knee
    )


_FUNCTIONS: dict[str, Any] = {
    "?": _choose,
    "max": lambda first, second: _choose(first > second, first, second),
    "min": lambda first, second: _choose(first < second, first, second),
    "uramp": lambda value: _choose(value > 0.0, value, 0.0),
    "abs": lambda value: _choose(value > 0.0, value, -1.0 * value),
}


class _Voltages(NamedTuple):
    """The names of a B card's formula."""

    device: Device

    def value_of(self, name: str) -> float:
        return self.device.value_of(name)

    def tell_of_atto(self, number: str) -> None:
        self.device.tell_of_atto(number)

    def voltage(self, nodes: list[str]) -> Any:
        if len(nodes) not in (1, 2):
            raise ArithmeticFault("has a v() without one node or two")
        first, second, *_ = (*map(self.device.scope.node, nodes), GROUND)
        return self._of(first) - self._of(second)

    def _of(self, node: str) -> Any:
        plus, minus = self.device.nodes
        if node == GROUND:
            return 0.0
        if node not in (plus, minus):
            raise ArithmeticFault(_NOT_A_DIODE)
        if plus == GROUND:
            return _Lines((0.0, 0.0), (-1.0, -1.0))
        slope = float(node == plus)
        return _Lines((0.0, 0.0), (slope, slope), common=float(minus != GROUND))


def rectifier(device: Device) -> dict[str, float]:
    """The constants of a `Rectifier`."""
    formula = re.fullmatch(
        r"(?s)\s*i\s*=(.*)", device.card.statement.text[device.card.nodes[-1].end :].lower()
    )
    if formula is None:
        raise device.refuse("is no ideal diode. Only a current, I=, is read")
    try:
        lines = device.formula(formula[1].strip(), _Voltages(device), _FUNCTIONS)
    except TypeError:  # Such as a sum of conditions.
        raise device.refuse(_NOT_A_DIODE) from None
    if not isinstance(lines, _Lines) or lines.common or min(lines.slopes) < 0:
        raise device.refuse(f"{_NOT_A_DIODE}, and neither may fall")
    knee = lines.knee or 0.0
    at_knee = [offset + slope * knee for offset, slope in zip(lines.offsets, lines.slopes)]
    rounding = 1e-12 * max(map(abs, lines.offsets))
    if not all(map(math.isfinite, at_knee)) or abs(at_knee[0] - at_knee[1]) > rounding:
        raise device.refuse("has a current that jumps, so it may have no steady state")
    below, above = lines.slopes
    # The flatter line has the smaller rounding error.
    return {"knee": knee, "at_knee": at_knee[below > above], "below": below, "above": above}
