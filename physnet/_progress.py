"""A progress bar that costs nothing when it is not shown."""

import contextlib
from typing import Any


def progress_bar(total: int | None, unit: str, shown: bool) -> Any:
    """A context manager that gives a tqdm bar, or `None` if it is not shown."""
    if not shown:  # Even a disabled bar starts a thread and takes a lock.
        return contextlib.nullcontext()
    from tqdm.auto import tqdm

    return tqdm(total=total, unit=unit)
