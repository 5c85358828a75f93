"""From a file or a run's folder to a page."""

import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from physnet import plot
from physnet.errors import FileError, InputError
from physnet.io.files import read_record, write_record
from physnet.io.readers import load_graph
from physnet.io.saving import load

COURSE, FORMAT, VERSION = "course.pt", "physnet course", 1


def write_course(folder: Path, x: Any, snapshots: dict[int, dict[str, Any]]) -> None:
    """One sample, and any snapshots of the parameters by step, for the page's slider."""
    write_record(folder / COURSE, FORMAT, VERSION, {"x": x.cpu(), "snapshots": snapshots})


def page_of(
    path: Path, inputs: Sequence[float] | None, slider: str | None, reading: dict[str, Any]
) -> plot.Page:
    title, course, sample = path.resolve().name, None, None
    if path.is_dir():
        path = path / "allostery" if (path / "allostery").is_dir() else path  # The demo's.
        course = read_record(path / COURSE, FORMAT, VERSION) if (path / COURSE).is_file() else None
        sample, path = course["x"] if course else _recorded_inputs(path), path / "network.pt"
    snapshots = course["snapshots"] if course and len(course["snapshots"]) > 1 else None
    if slider == "training" and snapshots is None:
        raise InputError(
            "--slider training needs the folder of a run that recorded its course, as allostery does."
        )
    if not _is_saved_network(path):
        if inputs or slider:
            raise InputError(
                f"{path} is a graph, with no sources to set. Train on it with physnet allostery --graph."
            )
        return plot.show(load_graph(path, **reading), title=title)
    if reading:
        raise InputError(f"{path} is a saved network; drop the flags that are for reading a graph.")
    net, x = load(path), inputs or sample
    if x is None and slider:
        raise InputError(f"--slider input needs --inputs: {net.num_sources} value(s).")
    return plot.show(net, x, training=None if slider == "input" else snapshots, title=title)


def _recorded_inputs(folder: Path) -> Any:
    """As version 0.1's allostery left them."""
    try:
        return np.array(json.loads((folder / "summary.json").read_bytes())["inputs"], float)
    except (OSError, ValueError, KeyError, TypeError):
        if not (folder / "network.pt").is_file():
            raise FileError(
                f"{folder} holds no network.pt. Give a run's folder, a saved network or a graph."
            ) from None
        return None


def _is_saved_network(path: Path) -> bool:
    if path.suffix == ".pt" or not (path.is_file() and zipfile.is_zipfile(path)):
        return path.suffix == ".pt"
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith("data.pkl") for name in archive.namelist())
