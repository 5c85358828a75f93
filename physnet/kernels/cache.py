"""Compiled code on disk.

Numba's own cache sees only a kernel's file, trusts what it reads, is tied to one path, and numbers
its files in an index that two processes can race on. Here each variant is one file, written whole:

    a checksum of the rest | the source's exact stamp | the stamp of its code | the kernel

The exact stamp is a sum of the source files' bytes. The stamp of their code ignores comments, and
is slower to find. A kernel is current if either matches.
"""

import contextlib
import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

from physnet._version import __version__
from physnet.kernels.notice import ANNOUNCER
from physnet.kernels.stamps import digest, stamp_of
from physnet.kernels.target import machine, retargeted

_CHECKSUM = 32  # Bytes.


def folders() -> list[Path]:
    """Kernels are read from any of these, and written to the first that takes them."""
    name = f"physnet-{__version__}"
    chosen = vars(numba.config)["CACHE_DIR"]
    if chosen:
        return [Path(chosen, name)]
    beside_the_code = Path(__file__).parents[1] / "__pycache__"
    users_own = Path(AppDirs(appname="numba", appauthor=False).user_cache_dir)
    return [beside_the_code / name, users_own / name]


def writable_folder() -> Path | None:
    for folder in folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def cache_for(function: Callable[..., object]) -> NullCache:
    try:
        return _Cache(function)
    except OSError:  # There is no source to stamp, so each process must compile.
        return NullCache()


class _Cache(NullCache):
    def __init__(self, function: Callable[..., object]) -> None:
        self._stamp = stamp_of(function.__code__.co_filename)
        self._stem = re.sub(r"\W", "_", f"{function.__module__}.{function.__qualname__}")

    def _name(self, signature: object) -> str:
        python = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), sys.platform
        return f"{self._stem}-{digest(str(signature), machine(), python)}.nbc"

    def load_overload(self, signature: object, context: BaseContext) -> CompileResult | None:
        for folder in folders():
            payload = self._read(folder / self._name(signature))
            if payload is not None:
                # Start only Numba's runtime. Its own cache loads the whole compiler, which is slow.
                rtsys.initialize(context)
                return CompileResult._rebuild(retargeted(context), *pickle.loads(payload))  # noqa: SLF001
        ANNOUNCER.announce(lambda: writable_folder() is not None)
        return None

    def _read(self, file: Path) -> bytes | None:
        """`None` says that it is missing, damaged or stale."""
        try:
            contents = file.read_bytes()
        except OSError:
            return None
        rest = contents[_CHECKSUM:]
        if hashlib.sha256(rest).digest() != contents[:_CHECKSUM]:
            return None
        exact, code, payload = rest.split(b" ", 2)
        is_current = exact.decode() == self._stamp.exact or code.decode() == self._stamp.code
        return payload if is_current else None

    def save_overload(self, signature: object, result: Any) -> None:
        folder = writable_folder()
        if folder is None or result.library.has_dynamic_globals:
            return
        payload = dumps(result._reduce())  # noqa: SLF001
        rest = b" ".join([self._stamp.exact.encode(), self._stamp.code.encode(), payload])
        file = folder / self._name(signature)
        partial = file.with_suffix(f".{uuid.uuid4().hex[:8]}")
        try:
            partial.write_bytes(hashlib.sha256(rest).digest() + rest)
            os.replace(partial, file)
        except OSError:  # A full disk costs only the next process's time.
            with contextlib.suppress(OSError):
                partial.unlink()
