"""A run's folder."""

import datetime
import json
import math
import tempfile
from pathlib import Path

from physnet.errors import FileError
from physnet.io.files import replacing

_FILES_OF_A_RUN = (
    "*.json",
    "*.pt",
    "*.png",
    "events.out.tfevents.*",
    "*/summary.json",
    "*/events.out.tfevents.*",
)


def require_unused(folder: Path | None, remedy: str = "Choose another --out.") -> None:
    if folder is None:
        return
    for pattern in _FILES_OF_A_RUN:
        if any(folder.glob(pattern)):
            raise FileError(f"{folder} already holds a run, which would be overwritten. {remedy}")


def make_folder(folder: Path | None, command: str) -> Path:
    """Create `folder`, or else a new one under `runs/`, and check that it can be written to."""
    try:
        if folder is None:
            folder = _new_folder(command)
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise FileError(
            f"Cannot write to {folder or 'runs'} ({error.strerror}). Choose another --out."
        ) from None
    return folder


def _new_folder(command: str) -> Path:
    """Create a folder named for the time. Runs that start in the same second get a number too."""
    Path("runs").mkdir(exist_ok=True)
    stem = f"{command}-{datetime.datetime.now():%Y%m%d-%H%M%S}"
    folder = Path("runs", stem)
    taken = 0
    while True:
        try:
            folder.mkdir()
            return folder
        except FileExistsError:
            taken += 1
            folder = Path("runs", f"{stem}-{taken}")


def write_json(path: Path, contents: object) -> None:
    with replacing(path) as file:
        file.write(json.dumps(_strict(contents), indent=2, allow_nan=False).encode() + b"\n")


def _strict(value: object) -> object:
    """`value` with `None` for each NaN and infinity, which JSON cannot hold."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
