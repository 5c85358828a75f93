"""`physnet show`: the interactive page of a graph's file, a saved network or a run's folder."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from physnet import plot
from physnet.errors import FileError, InputError
from physnet.experiments.frame import Keywords
from physnet.io.files import read_record, write_record
from physnet.io.readers import load_graph
from physnet.io.saving import is_saved_network, load
from physnet.kernels.lanes import Floats

SNAPSHOTS_FILE = "course.pt"
FORMAT = "physnet course"
VERSION = 1

Snapshots = dict[int, dict[str, Tensor]]  # The parameters by name, at some steps of training.


def write_snapshots(folder: Path, x: Tensor, snapshots: Snapshots) -> None:
    """Save one sample for the page to show, and any snapshots for its slider."""
    write_record(folder / SNAPSHOTS_FILE, FORMAT, VERSION, {"x": x.cpu(), "snapshots": snapshots})


def page_of(
    path: Path, inputs: Sequence[float] | None, slider: str | None, reading: Keywords
) -> plot.Page:
    title = path.resolve().name
    sample = None
    snapshots = None
    if path.is_dir():
        if (path / "allostery").is_dir():  # The demo keeps its run there.
            path = path / "allostery"
        sample, snapshots = _read_run(path)
        path = path / "network.pt"
    if slider == "training" and snapshots is None:
        raise InputError(
            "--slider training needs the folder of a run that recorded its training, "
            "as allostery does."
        )
    if not is_saved_network(path):
        if inputs or slider:
            raise InputError(
                f"{path} is a graph, with no sources to set. Train on it with physnet train."
            )
        return plot.show(load_graph(path, **reading), title=title)
    if reading:
        raise InputError(f"{path} is a saved network; drop the flags that are for reading a graph.")
    net = load(path)
    x = inputs or sample
    if x is None and slider:
        raise InputError(f"--slider input needs --inputs: {net.num_sources} value(s).")
    return plot.show(net, x, training=None if slider == "input" else snapshots, title=title)


def _read_run(folder: Path) -> tuple[Tensor | Floats | None, Snapshots | None]:
    """The sample that a run saved, and its snapshots if there are enough for a slider."""
    if not (folder / SNAPSHOTS_FILE).is_file():
        return _recorded_inputs(folder), None
    record = read_record(folder / SNAPSHOTS_FILE, FORMAT, VERSION)
    snapshots = record["snapshots"]
    return record["x"], snapshots if len(snapshots) > 1 else None


def _recorded_inputs(folder: Path) -> Floats | None:
    """The inputs in summary.json, which is where version 0.1 saved them."""
    try:
        return np.array(json.loads((folder / "summary.json").read_bytes())["inputs"], float)
    except (OSError, ValueError, KeyError, TypeError):
        if not (folder / "network.pt").is_file():
            raise FileError(
                f"{folder} holds no network.pt. Give a run's folder, a saved network or a graph."
            ) from None
        return None
