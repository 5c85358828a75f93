"""Nodes by the labels that their user gave them.

A string is always a label. An integer is always a node's place in the graph, counted from 0. In a
graph without names the two agree, so `"3"` and `3` are the same node.
"""

import contextlib
import contextvars
import functools
import inspect
import itertools
import numbers
import traceback
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from torch import Tensor

from physnet._checks import as_indices
from physnet.errors import FileWarning, InputError, InputIndexError

Names = Sequence[str] | None

_ARE_CHECKED = contextvars.ContextVar("numbers_are_checked", default=False)


class NodeNumber(int):
    """A node's place, as physnet itself found it. No one can have meant a label by it."""

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return int, (int(self),)

    def __deepcopy__(self, memo: object) -> Self:
        return self


@contextlib.contextmanager
def checked_numbers() -> Iterator[None]:
    """Within this context, every integer counts as a `NodeNumber`."""
    token = _ARE_CHECKED.set(True)
    try:
        yield
    finally:
        _ARE_CHECKED.reset(token)


class CountedNames(Sequence[str]):
    """The names `"1"`, `"2"` and so on, made when they are asked for. It equals their tuple."""

    def __init__(self, counted: range) -> None:
        self._counted = counted

    def __len__(self) -> int:
        return len(self._counted)

    def __getitem__(self, at: Any) -> Any:
        found = self._counted[at]
        return tuple(map(str, found)) if isinstance(found, range) else str(found)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and _is_plain_number(name) and int(name) in self._counted

    def index(self, value: Any, start: int = 0, stop: int | None = None) -> int:
        if value in self and int(value) in self._counted[start:stop]:
            return self._counted.index(int(value))
        raise ValueError(f"{value!r} is not among the names")

    def __eq__(self, other: object) -> bool:
        if isinstance(other, CountedNames):
            return self._counted == other._counted
        return isinstance(other, tuple) and len(other) == len(self) and other == tuple(self)

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __repr__(self) -> str:
        return f"({self[0]!r}, ..., {self[-1]!r})"


class NodeFinder:
    """Turns the nodes of one argument into numbers."""

    def __init__(self, names: Names, count: int, argument: str) -> None:
        self.names = names
        self.count = count
        self.argument = argument
        self._integers: list[int] = []

    def number(self, node: object) -> object:
        """Anything but a string is left for the caller to check."""
        if not isinstance(node, str):
            if isinstance(node, numbers.Integral) and not isinstance(node, NodeNumber):
                self._note_integer(int(node))
            return node
        if self.names is None and node.isascii() and node.isdecimal():
            return int(node)
        found = self.find(node)
        if found is None:
            names = self.names or range(self.count)
            some = ", ".join(repr(str(name)) for name in names[:3])
            raise InputError(
                f"{self.argument} holds {node!r}, but no node has that name. "
                f"The first are called {some}."
            )
        return found

    def _note_integer(self, number: int) -> None:
        self._integers.append(number)
        if not 0 <= number < self.count and self.find(str(number)) is not None:
            raise InputIndexError(
                f"{self.argument} names node {number}, but nodes are numbered from 0 to "
                f"{self.count - 1}. Write '{number}' for the node of that name."
            )

    def find(self, label: str) -> int | None:
        names = CountedNames(range(self.count)) if self.names is None else self.names
        if isinstance(names, CountedNames):
            return names.index(label) if label in names else None
        return self._numbers.get(label)

    @functools.cached_property
    def _numbers(self) -> dict[str, int]:
        return dict(zip(self.names or (), range(self.count)))

    def warn_of_ambiguity(self) -> None:
        """Warn if one of the integers so far is also the name of another node."""
        if self.names is None or _ARE_CHECKED.get():
            return
        for number in self._integers:
            if self.find(str(number)) not in (None, number):
                label = self.names[number]
                warnings.warn(
                    f"{self.argument} holds the number {number}. Numbers count from 0, so that is "
                    f"the node called {label!r}. Write '{number}' for the node of that name, "
                    f"or {label!r} to keep this one.",
                    FileWarning,
                    stacklevel=_outside_physnet(),
                )
                return


def node_numbers(given: object, argument: str, names: Names, count: int) -> Tensor:
    """Nodes, or rows of them, as a tensor.

    Lists may hold labels. An array of numbers is taken for places, as `graph.edges` is.
    """
    finder = NodeFinder(names, count, argument)

    def numbered(item: object) -> object:
        if isinstance(item, np.ndarray) and item.dtype.kind in "OU":
            item = item.tolist()
        if isinstance(item, list | tuple):
            return [numbered(each) for each in item]
        return finder.number(item)

    nodes = as_indices(numbered(given), argument, count)
    finder.warn_of_ambiguity()
    return nodes


def quoted_label(node: int, names: Names) -> str:
    """A node as a message shows it."""
    return repr(names[node]) if names else str(node)


def _outside_physnet() -> int:
    """The `stacklevel` of the user's own line, for the function that calls this."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    modules = (frame.f_globals.get("__name__", "") for frame in frames)
    return sum(1 for _ in itertools.takewhile(lambda name: name.startswith("physnet."), modules))


def _is_plain_number(label: str) -> bool:
    return label.isascii() and label.isdecimal() and len(label) < 20 and str(int(label)) == label
