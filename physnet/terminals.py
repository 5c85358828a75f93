"""Sources and targets other than a node or a pair of nodes. A node may be given by its name."""

import dataclasses
from typing import Any

__all__ = ["Current", "Differential"]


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
