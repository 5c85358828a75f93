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
Record = dict[str, Any]  # The contents of a saved file.

_DIRECTORY = 0x10  # The bit of a zip entry's attributes that marks it as a folder.


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path must be a string or a Path, not a {type(path).__name__}.")
    return Path(path).expanduser()


def existing_file(path: PathLike) -> Path:
    path = as_path(path)
    if not path.is_file():
        fault = "is not a file" if path.exists() else "does not exist"
        raise MissingFileError(f"{path} {fault}; check the path.")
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
        # There may be no earlier file, or this file system may have no modes.
        with contextlib.suppress(OSError):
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


def write_record(path: PathLike, kind: str, version: int, contents: Record) -> None:
    """Save `contents` with checksums, marked with their kind and the version of their format."""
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
        # A state_dict has metadata.
        made = copy.copy(value) if isinstance(value, collections.OrderedDict) else {}
        made.update({_plain(key): _plain(item) for key, item in value.items()})
        return made
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, tuple):
        return tuple(_plain(item) for item in value)
    if value is None or isinstance(value, torch.Tensor):
        return value
    if type(value) in (bool, int, float, str, bytes):
        return value
    # What remains may be of a subclass, such as a member of an enum.
    if isinstance(value, int):
        return int.__int__(value)
    if isinstance(value, float):
        return float.__float__(value)
    if isinstance(value, str):
        return str.__str__(value)
    raise InputTypeError(
        f"A {type(value).__name__} cannot be saved; use numbers, text, tensors and lists of those."
    )


def read_record(path: PathLike, kind: str, newest: int) -> Record:
    """What `write_record` wrote. No code in the file can run."""
    path = existing_file(path)
    try:
        _verify_checksums(path)
        # Version 0.1 left NumPy's scalars in its files.
        scalars: Any = [
            np.float64(0).__reduce__()[0],
            np.dtype,
            *(type(np.dtype(code)) for code in "?ilqfdU"),
        ]
        with torch.serialization.safe_globals(scalars):
            record = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise FileError(
            f"{path} is damaged, unreadable, or not a {kind} file ({type(error).__name__}). "
            f"Restore it from a copy."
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
            f"{path} has format version {record['version']}, "
            f"but this physnet reads up to {newest}. Upgrade it."
        )
    return record


def _verify_checksums(path: Path) -> None:
    """`torch.load` does not check them, so a flipped bit would change a parameter silently."""
    with zipfile.ZipFile(path) as archive:
        entries = archive.infolist()
        # torch writes only plain files, uncompressed.
        altered = any(entry.compress_type or entry.external_attr & _DIRECTORY for entry in entries)
        # Version 0.1 wrote no sums if torch's were switched off.
        has_sums = any(entry.CRC for entry in entries)
        if altered or (has_sums and archive.testzip()):
            raise ValueError("a checksum is wrong")
