"""Compiled code on disk.

Numba's own cache sees only a kernel's file, trusts what it reads, and numbers its files in an index
that two processes can race on. Here each variant is one file, written whole, under a sum of all
that it came from.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache, NullCache
from numba.core.serialize import dumps

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^ *from (physnet[\w.]*) import (\w+(?:, \w+)*)?", re.MULTILINE)


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


@functools.cache
def _file_of(module: bytes) -> str | None:
    path = os.path.join(_ROOT, *module.decode().split(".")) + ".py"
    return path if os.path.isfile(path) else None


@functools.cache
def _read(file: str) -> tuple[str, list[str]]:
    """A source file's sum, and the files of ours that it imports.

    It is read once, as Python reads it once.
    """
    text, modules = Path(file).read_bytes(), []
    for package, names in _IMPORT.findall(text):
        modules += [package, *(package + b"." + name for name in names.split(b", "))]
    return hashlib.sha256(text).hexdigest(), list(filter(None, map(_file_of, modules)))


@functools.cache
def source_stamp(file: str) -> str:
    """Changes with `file`, with any file of ours that it leads to, and with the compiler."""
    sums, pending = {}, [file]
    while pending:
        if (path := pending.pop()) not in sums:
            sums[path], imported = _read(path)
            pending += imported
    return digest(sorted(sums.values()), numba.__version__, llvmlite.__version__, np.__version__)


def cache_for(function: Callable[..., Any]) -> Any:
    try:
        return _Cache(function)
    except (
        RuntimeError,
        OSError,
    ):  # No folder is writable, or there is no source: compile in each process.
        return NullCache()


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self.stamp = source_stamp(function.__code__.co_filename)
        self.stem = re.sub(
            r"\W", "_", f"{function.__module__.rpartition('.')[2]}_{function.__qualname__}"
        )

    def _file(self, signature: Any, codegen: Any) -> Path:
        variant = digest(
            str(signature), codegen.magic_tuple(), self._impl.filename_base.rpartition(".")[2]
        )
        return Path(self.cache_path, f"{self.stem}-{variant}.nbc")

    def _seal(self, payload: bytes) -> bytes:
        return hashlib.sha256(self.stamp.encode() + payload).digest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            contents = self._file(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        seal, payload = contents[:32], contents[32:]
        return (
            self._impl.rebuild(context, pickle.loads(payload))
            if seal == self._seal(payload)
            else None
        )

    def save_overload(self, signature: Any, result: Any) -> None:
        if not self._impl.check_cachable(result):
            return
        payload, file = dumps(self._impl.reduce(result)), self._file(signature, result.codegen)
        partial = file.with_suffix(f".{uuid.uuid4().hex[:8]}")
        try:
            partial.write_bytes(self._seal(payload) + payload)
            os.replace(partial, file)
        except OSError:  # A full or read-only disk costs only the next process's time.
            with contextlib.suppress(OSError):
                partial.unlink()
