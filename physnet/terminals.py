"""Sources and targets other than a node or a pair of nodes.

A node may be given by its number or by its name.
"""

import dataclasses

__all__ = ["BoxStrain", "Current", "Differential", "Displacement", "Force"]


@dataclasses.dataclass(frozen=True)
class Current:
    """A source that feeds a current into `node`, from the ground or `out_of` another node.

    As a circuit's target, it is the current that leaves at `node`, through an ammeter to the ground
    or to that other node. If a voltage source is already there, it is the current into that.
    """

    node: int | str
    out_of: int | str | None = dataclasses.field(default=None, kw_only=True)


@dataclasses.dataclass(frozen=True)
class Differential:
    """A target that reads `v[plus] - v[minus]`.

    Its clamp holds both nodes, and moves each by half of the nudge.
    """

    plus: int | str
    minus: int | str


@dataclasses.dataclass(frozen=True)
class Force:
    """A source that pushes `node` along `axis`: 0, 1 or 2."""

    node: int | str
    axis: int


@dataclasses.dataclass(frozen=True)
class Displacement:
    """A source or a target: how far `node` has moved along `axis`. The other axes stay free."""

    node: int | str
    axis: int


@dataclasses.dataclass(frozen=True)
class BoxStrain:
    """A source or a target: the strain of one side of the periodic box.

    A side that no terminal names stays fixed.
    """

    axis: int
