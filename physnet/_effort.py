"""Counting the solvers' iterations and factorisations, for `History`."""

import contextlib
import contextvars
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

# The rows of an array of counts.
ITERATIONS = 0
FACTORISATIONS = 1

_totals = contextvars.ContextVar[NDArray[np.float64] | None]("totals", default=None)


@contextlib.contextmanager
def counting() -> Iterator[NDArray[np.float64]]:
    """Gives the two totals of this thread's solves, which grow until the block ends."""
    totals = np.zeros(2)
    token = _totals.set(totals)
    try:
        yield totals
    finally:
        _totals.reset(token)


def is_counting() -> bool:
    return _totals.get() is not None


def count(iterations: float = 0, factorisations: float = 0) -> None:
    totals = _totals.get()
    if totals is not None:
        totals += iterations, factorisations
