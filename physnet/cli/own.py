"""The commands for a user's own network: `train`, `export`, and `predict` with a table."""

import csv
import sys
from pathlib import Path
from typing import Any

import torch

from physnet._checks import as_device
from physnet.cli.flags import folder_to_resume, pop_fields, pop_reading_flags
from physnet.cli.frame import quoted, resumable, run_and_report
from physnet.errors import InputError
from physnet.experiments.frame import Keywords
from physnet.experiments.output import make_folder, require_unused
from physnet.experiments.own.columns import ColumnOptions, as_flag, span_of
from physnet.experiments.own.export import export_network
from physnet.experiments.own.folder import Task, read_progress, read_task, read_trained
from physnet.experiments.own.network import OwnNetwork, build, require_real_outputs
from physnet.experiments.own.options import NetworkOptions, TrainingOptions
from physnet.experiments.own.run import OwnExperiment, make_task, outputs_of, read_table
from physnet.networks.weights import Weight


def train(
    device: str = "cpu", out: Path | None = None, resume: Path | bool = False, **flags: Any
) -> None:
    where = as_device(device)
    if flags["file"] is None:
        del flags["file"]
    progress = None
    if resume:
        out = folder_to_resume(resume, out)
        task = read_task(out)
        _require_same(task.flags, _as_recorded(flags))
        progress = read_progress(out)
        steps = {"steps": progress["steps"]} if progress else {}
        flags = task.flags | steps | flags
    else:
        require_unused(out, "Choose another --out, or add --resume.")
        task = _new_task(dict(flags))
    introduction = _introduction(task)
    experiment = OwnExperiment(
        task, TrainingOptions(**pop_fields(flags, TrainingOptions)), where, progress
    )
    print(*introduction, sep="\n", flush=True)
    folder = make_folder(out, "train")
    with resumable(f"physnet train --resume {quoted(folder)}"):
        run_and_report(experiment, folder)


def _new_task(flags: Keywords) -> Task:
    if "file" not in flags or "examples" not in flags:
        raise InputError("Give a network's FILE and --examples TABLE, or else --resume DIR.")
    recorded = _as_recorded(flags)
    reading = pop_reading_flags(flags)
    first_values = ColumnOptions(**pop_fields(flags, ColumnOptions))
    options = NetworkOptions(
        reading=reading, first_values=first_values, **pop_fields(flags, NetworkOptions)
    )
    task = make_task(build(options), flags["examples"], reading, recorded)
    read = [options.file, flags["examples"], reading.get("nodes")]
    task.files = [str(path.resolve()) for path in read if path]
    return task


def _as_recorded(flags: Keywords) -> Keywords:
    return {name: str(value) if isinstance(value, Path) else value for name, value in flags.items()}


def _require_same(began: Keywords, flags: Keywords) -> None:
    """A resumed run may change its number of steps, and nothing else."""
    began = vars(TrainingOptions()) | began
    for name, value in flags.items():
        if name != "steps" and value != began.get(name):
            flag = "FILE" if name == "file" else as_flag(name)
            raise InputError(
                f"{flag} is {value}, but the run began with {began.get(name) or 'none'}. "
                "Drop it, or start a new run."
            )


def _introduction(task: Task) -> list[str]:
    """What was read, so that a wrong column or unit shows before the training does."""
    own = task.own
    net = own.net
    contents = f"A {type(net).__name__}"
    lines = []
    if hasattr(net, "graph"):
        contents += f" of {net.graph.num_nodes:,} nodes and {net.graph.num_edges:,} edges"
        lines = [_start_of(own, each) for each in net.named_weights().values() if each.learns]
    if own.unused:
        lines.append(not_used(own.unused, is_advised=not own.origins))
    return [f"{contents}, with {len(task.x):,} example(s).", *own.remarks, *lines, *task.obstacles]


def _start_of(own: OwnNetwork, weight: Weight) -> str:
    span = span_of(weight.values)
    count = int((~weight.frozen).sum())
    return f"{count:,} learn their {weight.name}. It starts at {span}{_origin(own, weight.name)}."


def _origin(own: OwnNetwork, parameter: str) -> str:
    if parameter not in own.origins:
        return ""
    quantity, column, _ = own.origins[parameter]
    if quantity in ("radius", "diameter"):
        return " m³/(Pa s)"
    if column is None:
        return ""
    return (
        f", one over the column {column!r}"
        if quantity == "resistance"
        else f", from the column {column!r}"
    )


def not_used(columns: list[str], is_advised: bool = True) -> str:
    advice = " Say what a column holds with --conductance, --resistance, --radius or --stiffness."
    return f"Not used: {', '.join(columns)}.{advice if is_advised else ''}"


def predict(run: Path, tables: list[Path], device: torch.device, reading: Keywords) -> None:
    if len(tables) > 1:
        raise InputError(f"Give one table of inputs, and not {len(tables)}.")
    own, _ = read_trained(run, device)
    require_real_outputs(own.net)
    table = read_table(tables[0], own.sources, reading)
    x = torch.from_numpy(table.values).to(device)
    outputs = outputs_of(own.net, x, tables[0], table.lines)
    csv.writer(sys.stdout, lineterminator="\n").writerows([own.targets, *outputs.tolist()])


def export(run: Path, file: Path) -> None:
    own, task = read_trained(run, torch.device("cpu"))
    print(*export_network(own, task, file), sep="\n")
