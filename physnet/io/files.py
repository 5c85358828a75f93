"""Writing a file whole or not at all, and reading one back without trusting it."""

import collections
import contextlib
import copy
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from physnet.errors import FileError, InputTypeError, MissingFileError, PhysnetError

PathLike = str | os.PathLike[str]


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path must be a string or a Path, not a {type(path).__name__}.")
    return Path(path).expanduser()


def existing_file(path: PathLike) -> Path:
    path = as_path(path)
    if not path.is_file():
        raise MissingFileError(
            f"{path} {'is not a file' if path.exists() else 'does not exist'}; check the path."
        )
    return path


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete and on disk."""
    target = as_path(path).resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(
            OSError
        ):  # There is no earlier file, or this file system has no modes.
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except PhysnetError:
        raise
    except (OSError, RuntimeError) as error:  # torch.save reports a full disk as a RuntimeError.
        cause = getattr(error, "strerror", None) or error
        raise FileError(
            f"Cannot write {path} ({cause}); check that its folder exists and has room."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_record(path: PathLike, kind: str, version: int, contents: dict[str, Any]) -> None:
    record = _plain({"format": kind, "version": version, **contents})
    summed = torch.serialization.get_crc32_options()
    torch.serialization.set_crc32_options(True)
    try:
        with replacing(path) as file:
            torch.save(record, file)
    finally:
        torch.serialization.set_crc32_options(summed)


def _plain(value: Any) -> Any:
    """`value` in the types that can be read back without running code."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, dict):
        made = (
            copy.copy(value) if isinstance(value, collections.OrderedDict) else {}
        )  # A state_dict has metadata.
        made.update({_plain(key): _plain(item) for key, item in value.items()})
        return made
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if (
        value is None
        or type(value) in (bool, int, float, str, bytes)
        or isinstance(value, torch.Tensor)
    ):
        return value
    for kind in (int, float, str):  # Such as a member of an enum.
        if isinstance(value, kind):
            return getattr(kind, f"__{kind.__name__}__")(value)
    raise InputTypeError(
        f"A {type(value).__name__} cannot be saved; use numbers, text, tensors and lists of those."
    )


def read_record(path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    """What `write_record` wrote. No code in the file can run."""
    path = existing_file(path)
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
            # torch.load does not check these sums, so a flipped bit would change a parameter silently. Version 0.1
            # wrote none if torch's were switched off, and left NumPy's scalars in.
            unsummed = not any(entry.CRC for entry in entries)
            if any(e.compress_type or e.external_attr & 0x10 for e in entries) or (
                not unsummed and archive.testzip()
            ):
                raise ValueError("a checksum is wrong")
        scalars: Any = [
            np.float64(0).__reduce__()[0],
            np.dtype,
            *(type(np.dtype(code)) for code in "?ilqfdU"),
        ]
        with torch.serialization.safe_globals(scalars):
            record = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise FileError(
            f"{path} is damaged, unreadable, or not a {kind} file ({type(error).__name__}). Restore it from a copy."
        ) from error
    if (
        not isinstance(record, dict)
        or record.get("format") != kind
        or not isinstance(record.get("version"), int)
    ):
        raise FileError(
            f"{path} is not a {kind} file. For a state_dict, use torch.load and load_state_dict."
        )
    if record["version"] > newest:
        raise FileError(
            f"{path} has format version {record['version']}, but this physnet reads up to {newest}. Upgrade it."
        )
    return record
