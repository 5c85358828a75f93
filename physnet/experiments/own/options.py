"""The flags of `physnet train`."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from physnet.experiments.bounds import Bounds
from physnet.experiments.frame import Keywords
from physnet.experiments.own.columns import ColumnOptions


@dataclasses.dataclass(frozen=True)
class NetworkOptions:
    """Those that say what the network is."""

    file: Path
    reading: Keywords = dataclasses.field(default_factory=dict)  # For `load_graph`.
    first_values: ColumnOptions = dataclasses.field(default_factory=ColumnOptions)
    physics: str | None = None
    sources: Sequence[str] = ()
    targets: Sequence[str] = ()
    ground: Sequence[str] = ()
    learn: Sequence[str] = ()
    freeze: Sequence[str] = ()
    floor: Bounds = ()
    ceiling: Bounds = ()


@dataclasses.dataclass(frozen=True)
class TrainingOptions:
    """Those that say how it is trained."""

    steps: int = 5000
    batch_size: int | None = None
    validation: float = 0.0
    rule: str = "coupled"
    optimizer: str = "sgd"
    lr: float | None = None
    eta: float = 1e-3
    seed: int = 0
