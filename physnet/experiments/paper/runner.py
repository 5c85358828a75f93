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
from physnet.experiments.output import require_unused, write_json
from physnet.experiments.paper import aging, floor, flow, gradient, mnist, noise, nudge, one_sided, relaxation, springs
from physnet.experiments.paper.study import Result, Study

_MODULES = (flow, springs, mnist, one_sided, noise, gradient, nudge, floor, aging, relaxation)
EXPERIMENTS = {module.__name__.rpartition(".")[2]: module for module in _MODULES}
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
        raise FileError(f"{folder} holds a study begun with {begun}. Use the same settings, or another --out.")
    if name == "mnist" or (name == "all" and study.data is not None):
        datasets.mnist(study.data)
    return list(EXPERIMENTS) if name == "all" else [name]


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
            write_json(folder / f"{name}.json", {"claims": result.claims, "seconds": time.perf_counter() - started})
        finished = {name: _read(path) for name in EXPERIMENTS if (path := folder / f"{name}.json").exists()}
        table = _table(finished, skipped, study.quick)
        writer.add_text("verdicts", table)
    (folder / "verdicts.md").write_text(table + "\n", encoding="utf-8")
    seconds = sum(entry["seconds"] for entry in finished.values())
    write_json(
        folder / "summary.json", {**_identity(study), "seconds": seconds, "experiments": finished, "not_run": skipped}
    )
    return table


def _write(result: Result, folder: Path, name: str) -> None:
    result.figure.savefig(folder / f"{name}.png")
    with (folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("panel", "series", "repeat", "x", "value"), *result.rows])


def _table(finished: dict[str, Any], skipped: dict[str, str], quick: bool) -> str:
    lines = ["| Experiment | Claim | Measured: median [quartiles] | Agrees |", "|---|---|---|---|"]
    for name, entry in finished.items():
        lines += [
            f"| {name} | {c['claim']} | {c['measured']} | {'yes' if c['agrees'] else '**no**'} |"
            for c in entry["claims"]
        ]
    lines += [f"\n{name} was NOT run. {reason}" for name, reason in skipped.items()]
    return "\n".join([*lines, "\nA quick run is too small for these verdicts to mean anything."] if quick else lines)
