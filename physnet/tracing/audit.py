"""When a user's formula is checked against torch, and what came of it."""

import threading
import warnings
from collections.abc import Hashable

import numpy as np
from numpy.typing import NDArray

from physnet.errors import UnsupportedError
from physnet.kernels.lanes import Floats
from physnet.tracing.program import UntraceableError

FIRST_CHECKS = 16  # A new kernel is checked in this many states, whatever they are.
LONGEST_GAP = (
    255  # Then the gaps double, up to this many uses. It is odd, so that the lanes take turns.
)
MARGIN = 0.5  # A number is new if it is beyond all that were checked, by this share of the nearest.
_WARNING = threading.Lock()


def warn_of_plain_path(what: str, cause: object) -> None:
    message = f"{what} cannot be compiled, and takes the slower plain path. The cause: {cause}."
    warnings.warn(message, stacklevel=3)


class MismatchError(UntraceableError):
    """A formula's kernel has differed from torch. The user has been told."""


class Schedule:
    """Which of one kernel's states are checked.

    Those are the first, then ever fewer, and any that is unlike those before.
    """

    def __init__(self) -> None:
        self.uses = 0
        self.checks = 0
        self._due = 0
        self._ceiling: Floats | float = -np.inf

    def choose(self, extents: Floats, suspect: NDArray[np.bool_], force: bool) -> list[int]:
        """Count one use, and return the lanes to check.

        Args:
            extents: `(measures, lanes)`: how far each lane's state reaches, in each of some
                directions.
            suspect: The lanes to check in any case.
            force: Check at least one lane.
        """
        self.uses += 1
        chosen = suspect | (self._ceiling < extents.T).any(1)
        if self.checks < FIRST_CHECKS:
            chosen[:] = True
        elif force or self.uses >= self._due:
            chosen[self.uses % len(chosen)] = True
        if not chosen.any():
            return []
        seen = np.nan_to_num(extents[:, chosen], nan=0.0, posinf=0.0, neginf=0.0).max(1)
        self._ceiling = np.maximum(self._ceiling, seen + MARGIN * np.abs(seen))
        self._due = self.uses + min(max(self.uses, FIRST_CHECKS), LONGEST_GAP)
        self.checks += int(chosen.sum())
        return np.flatnonzero(chosen).tolist()


class Audit:
    """The checks of one energy, current or rule, on one network. It outlasts traces and kernels.

    Args:
        needed_by: What has no plain path to take, if anything. A difference is then an error.
    """

    def __init__(self, label: str, needed_by: str | None = None) -> None:
        self.label = label
        self.needed_by = needed_by
        self.failed = False
        self._schedules: dict[Hashable, Schedule] = {}

    def schedule(self, kernel: Hashable) -> Schedule:
        if (found := self._schedules.get(kernel)) is None:
            found = self._schedules[kernel] = Schedule()
        return found

    def fail(self, cause: str) -> None:
        """Never trust the formula's kernels again, and say so once."""
        if self.needed_by:
            raise UnsupportedError(
                f"{self.label} cannot be compiled, which {self.needed_by} needs. The cause: "
                f"{cause}."
            )
        with _WARNING:
            known = self.failed
            self.failed = True
        if not known:
            warn_of_plain_path(self.label, cause)

    def require_trust(self) -> None:
        if self.failed:
            raise MismatchError("its kernel differs from torch")
