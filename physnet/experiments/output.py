"""A run's folder."""

import datetime
import json
import math
import tempfile
from pathlib import Path
from typing import Any

from physnet.errors import FileError
from physnet.io.files import replacing

_TRACES = (
    "*.json",
    "*.pt",
    "*.png",
    "events.out.tfevents.*",
    "*/summary.json",
    "*/events.out.tfevents.*",
)


def require_unused(folder: Path | None, remedy: str = "Choose another --out.") -> None:
    if folder is not None and any(any(folder.glob(pattern)) for pattern in _TRACES):
        raise FileError(f"{folder} already holds a run, which would be overwritten. {remedy}")


def make_folder(folder: Path | None, command: str) -> Path:
    """Create `folder`, or else a new one under `runs/`."""
    try:
        if folder is None:
            Path("runs").mkdir(exist_ok=True)
            stem = f"{command}-{datetime.datetime.now():%Y%m%d-%H%M%S}"
            for attempt in range(1000):
                try:
                    (folder := Path("runs", f"{stem}-{attempt}" if attempt else stem)).mkdir()
                    break
                except FileExistsError:
                    continue
        assert folder is not None
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise FileError(
            f"Cannot write to {folder or 'runs'} ({error.strerror}). Choose another --out."
        ) from None
    return folder


def write_json(path: Path, contents: Any) -> None:
    with replacing(path) as file:
        file.write(json.dumps(_strict(contents), indent=2, allow_nan=False).encode() + b"\n")


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
