"""The recordings of Dillavou, Guzman, Liu and Durian (2025), and a model of their machine."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from physnet.elements import Resistor, Transistor
from physnet.errors import FileError, InputError
from physnet.experiments.frame import Keywords
from physnet.graphs import Graph
from physnet.kernels.lanes import Floats
from physnet.networks.circuit import CircuitNetwork
from physnet.terminals import Differential
from physnet.twin.replay import Recording

HOME = "github.com/maguzj/imperfect-learning-physical-systems"
SOURCES = [15, 13, 7, 5, 2, 8]
TARGET = Differential(10, 0)
INNER = [node for node in range(16) if node not in SOURCES]
# A periodic 4 by 4 grid: first each node's edge to the right, then each one's edge down.
EDGES = [
    *((4 * row + column, 4 * row + (column + 1) % 4) for row, column in np.ndindex(4, 4)),
    *((4 * row + column, 4 * ((row + 1) % 4) + column) for row, column in np.ndindex(4, 4)),
]
GATE_LIMITS = (1.0, 5.2)  # Volts.
GAIN = 0.138  # A step moves a gate by this many volts for each square volt of contrast.


class Measured(NamedTuple):
    """One file, in volts. `training` is None unless two examples alternate, as in series A."""

    name: str
    gates: Floats
    nodes: Floats
    eta: float
    training: Recording | None


def stacked(files: Sequence[Measured]) -> tuple[Floats, Floats]:
    """The gates and the nodes of every snapshot."""
    gates = np.concatenate([each.gates for each in files])
    nodes = np.concatenate([each.nodes for each in files])
    return gates, nodes


def ideal(**options: Any) -> CircuitNetwork:
    """The machine as it was designed, with identical transistors."""
    net = CircuitNetwork(Graph(EDGES), SOURCES, [TARGET], Transistor(gate=2.0), **options)
    net.bounds["gate"] = GATE_LIMITS
    return net


def fed(grid: CircuitNetwork) -> CircuitNetwork:
    """`grid`'s transistors, with each source behind a resistor.

    The machine's sources sag by up to 55 mV.
    """
    feeds = [(16 + i, node) for i, node in enumerate(SOURCES)]
    values: Keywords = grid.weight_values()
    parts = [Transistor(EDGES, **values), Resistor(feeds, conductance=0.01)]
    return CircuitNetwork(Graph(EDGES + feeds), range(16, 22), [TARGET], parts, learn="gate")


def read_all(folder: Path | None) -> list[Measured]:
    """Every recording of series A or I under `folder` that has a snapshot, in the order of their
    names.
    """
    if folder is None:
        raise InputError(
            f"The twin needs --data DIR, a folder with the .mat recordings from {HOME}."
        )
    paths = sorted(
        path for series in "AI" for path in Path(folder).rglob(f"experiment_*_{series}_*.mat")
    )
    found = [measured for measured in map(read, paths) if measured]
    if len({each.training.repeat for each in found if each.training}) < 4:
        raise FileError(
            f"{folder} must hold recordings of series A at four periods or more. "
            f"They are at {HOME}."
        )
    return found


def read(path: Path) -> Measured | None:
    try:
        import matio
    except ImportError:
        raise InputError(
            "Reading the recordings needs mat-io: pip install 'physnet[matlab]'."
        ) from None
    try:
        return _measured(path.stem, matio.load_from_mat(str(path))["experiment"].properties)
    except Exception as error:  # The parser raises many kinds.
        raise FileError(
            f"{path} is damaged, or is no recording of this machine ({error}). Copy it again."
        ) from None


def _measured(name: str, fields: dict[str, Any]) -> Measured | None:
    if not fields["TrainFreeState"].size:
        return None
    terminals = np.r_[fields["SLOC"], fields["TLOC"]] @ [4, 1]  # From rows and columns.
    if terminals.tolist() != [*SOURCES, TARGET.plus, TARGET.minus]:
        raise ValueError("its terminals are elsewhere")
    volts = fields["NODEMULT"].item()
    sides = ("HorizontalCapacitors", "VerticalCapacitors")
    counts = np.concatenate([fields[side].reshape(16, -1) for side in sides]).T
    gates = counts * fields["GATEMULT"].item()
    nodes = fields["TrainFreeState"].reshape(16, -1).T * volts
    training = None
    if "_A_" in name:
        examples = fields["TRAIN"].T * volts
        (plus, minus) = fields["TrainMeasurements"] * volts
        steps = fields["DOTEST"].ravel()[: len(gates)].astype(np.int64) - 1
        x = examples[:, :6]
        y = examples[:, 6:7] - examples[:, 7:]
        period = -int(fields["TRAINIDX"].flat[0])
        training = Recording(x, y, steps, {"gate": gates}, period, (plus - minus).T[:, :, None])
    return Measured(name, gates, nodes, fields["ETA"].item() / 129, training)
