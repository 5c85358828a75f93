"""Attributes that networkx can write to a file."""

import sys
from typing import Any, Self


class Writable(dict[str, Any]):
    """networkx's writers take only numbers and text, but programs rely on `pos`, `box` and terminals being sequences.

    So this shows its sequences as text to those writers, and is a plain dict to everyone else.
    """

    def items(self) -> Any:
        asker = sys._getframe(1).f_globals.get("__name__", "")  # noqa: SLF001
        if not asker.startswith("networkx.readwrite"):
            return super().items()
        return {key: str(value) if isinstance(value, tuple | list) else value for key, value in super().items()}.items()

    def copy(self) -> Self:
        return type(self)(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)
