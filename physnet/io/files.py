"""Writing a file whole or not at all, and reading one back without trusting it."""

import contextlib
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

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
        raise MissingFileError(f"{path} {'is not a file' if path.exists() else 'does not exist'}; check the path.")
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
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except PhysnetError:
        raise
    except (OSError, RuntimeError) as error:  # torch.save reports a full disk as a RuntimeError.
        cause = getattr(error, "strerror", None) or error
        raise FileError(f"Cannot write {path} ({cause}); check that its folder exists and has room.") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_record(path: PathLike, kind: str, version: int, contents: dict[str, Any]) -> None:
    with replacing(path) as file:
        torch.save({"format": kind, "version": version, **contents}, file)


def read_record(path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    """What `write_record` wrote. No code in the file can run."""
    path = existing_file(path)
    try:
        with zipfile.ZipFile(path) as archive:
            # torch.load does not check these sums, so a flipped bit would change a parameter silently.
            if (
                any(entry.compress_type or entry.external_attr & 0x10 for entry in archive.infolist())
                or archive.testzip()
            ):
                raise ValueError("a checksum is wrong")
        record = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise FileError(
            f"{path} is damaged, unreadable, or not a {kind} file ({type(error).__name__}). Restore it from a copy."
        ) from error
    if not isinstance(record, dict) or record.get("format") != kind or not isinstance(record.get("version"), int):
        raise FileError(f"{path} is not a {kind} file. For a state_dict, use torch.load and load_state_dict.")
    if record["version"] > newest:
        raise FileError(
            f"{path} has format version {record['version']}, but this physnet reads up to {newest}. Upgrade it."
        )
    return record
