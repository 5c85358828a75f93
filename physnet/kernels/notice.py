"""One line on stderr before a long compilation, so that nobody takes it for a hang."""

import contextlib
import contextvars
import sys
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple


class Job(NamedTuple):
    """Kernels that are compiled together, and about how long that takes with an empty cache."""

    what: str
    seconds: float

    def for_width(self, lanes: tuple[int, ...]) -> "Job":
        """The kernels for eight samples, or eight networks, are compiled apart."""
        return Job(f"{self.what}, for batches", self.seconds) if lanes else self


LINEAR = Job("the solver for pipes and linear springs", 8)
MINIMISER = Job("the solver for springs and energies", 20)
CIRCUITS = Job("the solver for circuits", 15)
PHASORS = Job("the solver for alternating networks", 8)
DYNAMICS = Job("the equations of motion", 4)
FORMULA = Job("a new formula", 3)

_current = contextvars.ContextVar[Job | None]("job", default=None)


@contextlib.contextmanager
def compiling(job: Job | None) -> Iterator[None]:
    """Name what this block compiles, if it compiles anything. `None` is for what is brief."""
    token = _current.set(job)
    try:
        yield
    finally:
        _current.reset(token)


class _Announcer:
    """It announces each job once, unless the user is still expecting about as long a wait."""

    def __init__(self) -> None:
        self._is_muted = False
        self._announced: set[Job] = set()
        self._expected_end = -1.0

    @contextlib.contextmanager
    def muted(self) -> Iterator[None]:
        self._is_muted = True
        try:
            yield
        finally:
            self._is_muted = False

    def announce(self, will_be_kept: Callable[[], bool]) -> None:
        """Call this when a kernel is not in the cache."""
        job = _current.get()
        if job is None or job in self._announced or self._is_muted or sys.stderr is None:
            return
        self._announced.add(job)
        now = time.monotonic()
        if now + job.seconds / 2 < self._expected_end:
            return
        self._expected_end = now + job.seconds

        when = "This happens once."
        if not will_be_kept():
            when = "Set NUMBA_CACHE_DIR to a writable folder, and it will happen only once."
        line = f"physnet: compiling {job.what}, which takes up to about {job.seconds} s. {when}"
        print(line, file=sys.stderr, flush=True)


ANNOUNCER = _Announcer()
