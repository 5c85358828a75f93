"""What a network derives from its graph and parameters, and keeps between solves."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from torch import Tensor

from physnet.loop.pool import WorkspacePool
from physnet.networks.weights import Weight

Value = TypeVar("Value")


class Slot(Generic[Value]):
    """A place for one value in every network's cache. It is declared where that value is made."""


class Cache:
    """It is never saved or copied with its network.

    Each slot holds one value, with the key that it was made for, such as a solver and a device.

    Attributes:
        weights: What `named_weights` has made.
        assumed: The values that `assuming` has put in place of the parameters.
        workspaces: Those of the compiled loop.
    """

    def __init__(self) -> None:
        self.weights: dict[str, Weight] = {}
        self.assumed: dict[str, Tensor] = {}
        self.workspaces = WorkspacePool()
        self._slots: dict[object, tuple[object, Any]] = {}

    def get(self, slot: Slot[Value], key: object, make: Callable[[], Value]) -> Value:
        """The slot's value for `key`. If it holds none for that key, `make` replaces it."""
        entry = self._slots.get(slot)
        if entry is None or entry[0] != key:
            entry = self._slots[slot] = (key, make())
        return entry[1]

    def find(self, slot: Slot[Value], key: object) -> Value | None:
        """The slot's value, if it was made for `key`."""
        entry = self._slots.get(slot)
        return None if entry is None or entry[0] != key else entry[1]

    def discard(self, slot: Slot[Value]) -> None:
        self._slots.pop(slot, None)
