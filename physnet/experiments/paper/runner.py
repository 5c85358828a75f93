"""Running experiments into a folder, and going on from what it already holds."""

import csv
import json
import time
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from physnet import datasets
from physnet._checks import require_choice
from physnet.errors import FileError
from physnet.experiments.machine import dynamics, recordings, twin
from physnet.experiments.output import require_unused, write_json
from physnet.experiments.paper import (
    aging,
    floor,
    flow,
    gradient,
    mnist,
    noise,
    nudge,
    one_sided,
    relaxation,
    springs,
)
from physnet.experiments.paper.study import Result, Study

_MODULES = (flow, springs, mnist, one_sided, noise, gradient, nudge, floor, aging, relaxation)
PAPER = {module.__name__.rpartition(".")[2]: module for module in _MODULES}
EXPERIMENTS = {**PAPER, "twin": twin, "dynamics": dynamics}
MARKER = "study.json"


def listing() -> str:
    return "\n".join(f"{name:12}{module.__doc__}" for name, module in EXPERIMENTS.items())


def _identity(study: Study) -> dict[str, Any]:
    return {"seed": study.seed, "quick": study.quick}


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError:
        raise FileError(f"{path} is damaged; delete it, and run again.") from None


def check(name: str, study: Study, folder: Path | None) -> list[str]:
    """The experiments to run, once it is sure that they can be, into `folder`."""
    require_choice(name, "NAME", ["all", *EXPERIMENTS])
    if folder is None or not (folder / MARKER).exists():
        require_unused(folder)
    elif (begun := _read(folder / MARKER)) != _identity(study):
        raise FileError(
            f"{folder} holds a study begun with {begun}. Use the same settings, or another --out."
        )
    if name == "mnist" or (name == "all" and study.data is not None):
        datasets.mnist(study.data)
    if name == "twin":
        recordings.read_all(study.data)
    return list(PAPER) if name == "all" else [name]


def run(names: list[str], study: Study, folder: Path) -> str:
    """Run those that have no verdict in `folder` yet, and return the table of verdicts."""
    from torch.utils.tensorboard import SummaryWriter

    write_json(folder / MARKER, _identity(study))
    skipped = {}
    with SummaryWriter(str(folder)) as writer, tqdm(names, unit="experiment") as bar:
        for name in bar:
            bar.set_description(name)
            if (folder / f"{name}.json").exists():
                continue
            started = time.perf_counter()
            try:
                result = EXPERIMENTS[name].run(study)
            except FileError as error:  # MNIST could not be downloaded; the others need no data.
                skipped[name] = str(error)
                continue
            _write(result, folder, name)
            writer.add_figure(name, result.figure)
            # Written last: it marks the experiment as finished.
            write_json(
                folder / f"{name}.json",
                {"claims": result.claims, "seconds": time.perf_counter() - started},
            )
        finished = {
            name: _read(path) for name in EXPERIMENTS if (path := folder / f"{name}.json").exists()
        }
        later = {name: finished.pop(name) for name in list(finished) if name not in PAPER}
        table = _table(finished, later, skipped, study.quick)
        writer.add_text("verdicts", table)
    (folder / "verdicts.md").write_text(table + "\n", encoding="utf-8")
    seconds = sum(entry["seconds"] for entry in (finished | later).values())
    results = {"experiments": finished, "beyond_the_paper": later, "not_run": skipped}
    write_json(folder / "summary.json", {**_identity(study), "seconds": seconds, **results})
    return table


def _write(result: Result, folder: Path, name: str) -> None:
    result.figure.savefig(folder / f"{name}.png")
    with (folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("panel", "series", "repeat", "x", "value"), *result.rows])


def _table(
    paper: dict[str, Any], later: dict[str, Any], skipped: dict[str, str], quick: bool
) -> str:
    parts = [
        _rows(title, found)
        for title, found in (("Experiment", paper), ("Beyond the paper", later))
        if found
    ]
    parts += [f"{name} was NOT run. {reason}" for name, reason in skipped.items()]
    return "\n\n".join(
        [*parts, "A quick run is too small for these verdicts to mean anything."]
        if quick
        else parts
    )


def _rows(title: str, finished: dict[str, Any]) -> str:
    rows = [
        f"| {name} | {claim['claim']} | {claim['measured']} | {'yes' if claim['agrees'] else '**no**'} |"
        for name, entry in finished.items()
        for claim in entry["claims"]
    ]
    return "\n".join(
        [f"| {title} | Claim | Measured: median [quartiles] | Agrees |", "|---|---|---|---|", *rows]
    )
