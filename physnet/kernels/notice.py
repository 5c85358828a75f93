"""One line on stderr before a long compilation, so that nobody takes it for a hang."""

import contextlib
import dataclasses
import sys
import threading
from collections.abc import Callable, Iterator


@dataclasses.dataclass
class _Job:
    what: str
    seconds: float
    announced: bool = False


class _Current(threading.local):
    job: _Job | None = None


_current = _Current()


@contextlib.contextmanager
def compiling(what: str, seconds: float) -> Iterator[None]:
    """Name what this block compiles, if anything, and about how long that takes with no cache.

    Inside another such block, that one speaks for both.
    """
    outer = _current.job
    _current.job = outer or _Job(what, seconds)
    try:
        yield
    finally:
        _current.job = outer


@contextlib.contextmanager
def unannounced() -> Iterator[None]:
    """For a compilation that is brief, or that the user has asked for."""
    outer = _current.job
    _current.job = _Job("", 0.0, announced=True)
    try:
        yield
    finally:
        _current.job = outer


def announce(will_be_kept: Callable[[], bool]) -> None:
    """A kernel is not in the cache."""
    job = _current.job
    if job is None or job.announced or sys.stderr is None:
        return
    job.announced = True
    if will_be_kept():
        when = "This happens once."
    else:
        when = "Set NUMBA_CACHE_DIR to a writable folder, and it will happen only once."
    line = f"physnet: compiling {job.what}, which takes about {job.seconds:.0f} s. {when}"
    print(line, file=sys.stderr, flush=True)
