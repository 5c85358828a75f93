"""Sources and targets other than a node or a pair of nodes. A node may be given by its name."""

import dataclasses
from typing import Any

__all__ = ["BoxStrain", "Current", "Differential", "Displacement", "Force"]


@dataclasses.dataclass(frozen=True)
class Current:
    """A source that feeds a current into `node`. It comes from the ground, or out of another node."""

    node: Any
    out_of: Any = dataclasses.field(default=None, kw_only=True)


@dataclasses.dataclass(frozen=True)
class Differential:
    """A target that reads `v[plus] - v[minus]`. Its clamp holds both nodes, each moved by half of the nudge."""

    plus: Any
    minus: Any


@dataclasses.dataclass(frozen=True)
class Force:
    """A source that pushes `node` along `axis`: 0, 1 or 2."""

    node: Any
    axis: int


@dataclasses.dataclass(frozen=True)
class Displacement:
    """A source or a target: how far `node` has moved along `axis`. It is free to move along the others."""

    node: Any
    axis: int


@dataclasses.dataclass(frozen=True)
class BoxStrain:
    """A source or a target: the strain of one side of the periodic box. A side that no terminal names stays fixed."""

    axis: int
