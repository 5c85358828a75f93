"""Sums of the source code that a kernel was compiled from.

A kernel depends on its own file, on each file of ours that this leads to by imports, and on the
compiler.
"""

import ast
import functools
import hashlib
import os
import re
from pathlib import Path
from typing import NamedTuple

import llvmlite
import numba
import numpy as np

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^ *from (physnet[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_COMPILER = numba.__version__, llvmlite.__version__, np.__version__


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


class _Source(NamedTuple):
    text: bytes
    sum: str
    imported: list[str]  # Files of ours.


class Stamp:
    """The sums for the kernels in one file. Make it on import, before the file can be edited.

    Attributes:
        exact: It changes with every byte, and is quick to find.
    """

    def __init__(self, file: str) -> None:
        sources: dict[str, _Source] = {}
        pending = [file]
        while pending:
            path = pending.pop()
            if path not in sources:
                sources[path] = _read(path)
                pending += sources[path].imported
        self._sources = list(sources.values())
        self.exact = digest(sorted(source.sum for source in self._sources), _COMPILER)

    @functools.cached_property
    def code(self) -> str:
        """It ignores comments, docstrings and layout, and takes longer."""
        return digest(sorted(_code_sum(source.text) for source in self._sources), _COMPILER)


stamp_of = functools.cache(Stamp)


@functools.cache
def _read(file: str) -> _Source:
    """It is read once, as Python reads it once."""
    text = Path(file).read_bytes()
    modules = []
    for package, names in _IMPORT.findall(text):
        modules.append(package)
        modules += [package + b"." + name for name in re.findall(rb"\w+", names)]
    imported = [path for path in map(_file_of, modules) if path is not None]
    return _Source(text, hashlib.sha256(text).hexdigest(), imported)


@functools.cache
def _file_of(module: bytes) -> str | None:
    path = os.path.join(_ROOT, *module.decode().split(".")) + ".py"
    return path if os.path.isfile(path) else None


@functools.cache
def _code_sum(text: bytes) -> str:
    tree = ast.parse(text)
    for node in ast.walk(tree):
        can_have_one = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
        if can_have_one and ast.get_docstring(node, clean=False) is not None:  # type: ignore[arg-type]
            del node.body[0]  # type: ignore[attr-defined]
    return digest(ast.dump(tree))
