"""Progress bars that cost nothing when they are not shown, and do not flood a log."""

import contextlib
import sys
import time
from typing import Any, TextIO

SECONDS_A_LINE = 30.0  # In a log.


def progress_bar(total: int | None, unit: str, shown: bool = True, **options: Any) -> Any:
    """A context manager that gives a tqdm bar, or `None` if it is not shown.

    `options` are tqdm's.
    """
    if not shown:  # Even a disabled bar starts a thread and takes a lock.
        return contextlib.nullcontext()
    from tqdm.auto import tqdm

    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    if sys.stderr is None or in_notebook or sys.stderr.isatty():
        return tqdm(total=total, unit=unit, **options)
    return tqdm(total=total, unit=unit, file=_Log(sys.stderr), **options)


class _Log:
    """Takes a bar's drawings. It writes the first, the last, and one now and then, as lines."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._latest = ""  # A drawing that has not been written.
        self._due = 0.0

    def write(self, text: str) -> None:
        is_closing = text == "\n"
        drawing = text.replace("\x1b[A", "").strip()  # Nested bars move the cursor.
        self._latest = drawing or self._latest
        if self._latest and (is_closing or time.monotonic() >= self._due):
            print(self._latest, file=self._stream, flush=True)
            self._latest = ""
            self._due = time.monotonic() + SECONDS_A_LINE

    def flush(self) -> None:
        pass
