"""What `physnet train` keeps in its folder, to resume, to predict and to export."""

import dataclasses
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from physnet.errors import FileError
from physnet.experiments.frame import Keywords
from physnet.experiments.own.columns import Origin
from physnet.experiments.own.network import OwnNetwork
from physnet.experiments.own.terminals import column_names
from physnet.io.files import Record, read_record, write_record
from physnet.io.readers.sheet import Sheet
from physnet.io.saving import load, save

TASK = "task.pt"
PROGRESS = "progress.pt"
UNTRAINED = "untrained.pt"
TASK_FORMAT = "physnet task"
PROGRESS_FORMAT = "physnet progress"
VERSION = 1


@dataclasses.dataclass
class Task:
    """All that stays the same through a run.

    Attributes:
        x, y: All the examples.
        flags: Those that the user gave, with text for paths.
        obstacles: What cannot be learned.
        files: Those that were read, which no export may replace.
    """

    own: OwnNetwork
    x: Tensor
    y: Tensor
    flags: Keywords
    obstacles: list[str]
    files: list[str] = dataclasses.field(default_factory=list)


def write_task(folder: Path, task: Task) -> None:
    own = task.own
    save(own.net, folder / UNTRAINED)
    record: Record = {
        "sources": own.sources,
        "targets": own.targets,
        "origins": own.origins,
        "edge_sheet": own.edge_sheet and vars(own.edge_sheet),
        "node_sheet": own.node_sheet and vars(own.node_sheet),
        "x": task.x.cpu(),
        "y": task.y.cpu(),
        "flags": task.flags,
        "obstacles": task.obstacles,
        "files": task.files,
    }
    write_record(folder / TASK, TASK_FORMAT, VERSION, record)


def read_task(folder: Path) -> Task:
    """Its network is the untrained one."""
    if not (folder / TASK).is_file():
        raise FileError(f"{folder} holds no run of physnet train.")
    record = read_record(folder / TASK, TASK_FORMAT, VERSION)
    edges, nodes = (record[name] and Sheet(**record[name]) for name in ("edge_sheet", "node_sheet"))
    origins = {name: Origin(*origin) for name, origin in record["origins"].items()}
    net = load(folder / UNTRAINED)
    own = OwnNetwork(net, record["sources"], record["targets"], origins, edges, nodes)
    return Task(
        own, record["x"], record["y"], record["flags"], record["obstacles"], record["files"]
    )


def write_progress(folder: Path, progress: dict[str, Any]) -> None:
    write_record(folder / PROGRESS, PROGRESS_FORMAT, VERSION, progress)


def read_progress(folder: Path) -> Record | None:
    if not (folder / PROGRESS).is_file():
        return None
    return read_record(folder / PROGRESS, PROGRESS_FORMAT, VERSION)


def read_trained(run: Path, device: torch.device) -> tuple[OwnNetwork, Task | None]:
    """From the folder of any run, or a saved network. Only `physnet train` leaves a task."""
    if run.name == "network.pt" and (run.parent / TASK).is_file():
        run = run.parent
    if (run / "allostery").is_dir():  # The demo keeps its run there.
        run = run / "allostery"
    if not (run / TASK).is_file():
        net = load(run / "network.pt" if run.is_dir() else run, device=device)
        return OwnNetwork(net, *column_names(net)), None
    if not (run / "summary.json").is_file():
        raise FileError(
            f"The run in {run} has not finished. First run: physnet train --resume {run}"
        )
    task = read_task(run)
    return dataclasses.replace(task.own, net=load(run / "network.pt", device=device)), task
