"""Settings that may be functions of the step: the learning rate and the nudge."""

from collections.abc import Callable, Mapping

import numpy as np

from physnet._checks import as_number
from physnet.errors import InputError
from physnet.kernels.lanes import Floats

Setting = float | Callable[[int], float]
RateSettings = Setting | Mapping[str, Setting]

EVALUATED_AHEAD = 2**16  # Steps. A bad value among them is refused before anything changes.


def as_rate(lr: object) -> float:
    return as_number(lr, "lr")


class Schedule:
    """One setting's value at each step.

    A function is evaluated in Python, ahead of the loop, so it can be any function at all.

    Args:
        check: It returns a value as a float, or refuses it.
        steps: The length of the run. The function is not asked about later steps.
    """

    def __init__(self, setting: Setting, check: Callable[[object], float], steps: int) -> None:
        self.varies = callable(setting)
        self._setting = setting if callable(setting) else check(setting)
        self._check = check
        self._first = 0  # The step of the first known value.
        self._known = np.empty(0)
        self.values(0, min(max(steps, 1), EVALUATED_AHEAD))

    def values(self, first: int, count: int) -> Floats:
        """Those of `count` steps, from the step `first` on."""
        setting = self._setting
        if not callable(setting):
            return np.full(count, setting)
        start = first - self._first
        if start < 0 or start + count > len(self._known):
            steps = range(first, first + count)
            self._known = np.array([self._checked(setting(step), step) for step in steps])
            self._first = first
            start = 0
        return self._known[start : start + count]

    def at(self, step: int) -> float:
        return float(self.values(step, 1)[0])

    def forget(self) -> None:
        """Call this after anything that may have changed what the function closes over."""
        self._known = np.empty(0)

    def _checked(self, value: object, step: int) -> float:
        try:
            return self._check(value)
        except InputError as error:
            raise type(error)(f"At step {step} of its schedule: {error}") from None
