"""Running experiments into a folder, and going on from what it already holds."""

import csv
import json
import time
from pathlib import Path
from typing import Any, TypedDict

from physnet import datasets
from physnet._checks import require_choice
from physnet._progress import progress_bar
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
from physnet.experiments.paper.study import Result, Study, Verdict

_MODULES = (flow, springs, mnist, one_sided, noise, gradient, nudge, floor, aging, relaxation)
PAPER = {module.__name__.rpartition(".")[2]: module for module in _MODULES}
EXPERIMENTS = {**PAPER, "twin": twin, "dynamics": dynamics}
MARKER = "study.json"


class Finished(TypedDict):
    """The contents of an experiment's JSON file."""

    claims: list[Verdict]
    seconds: float


def listing() -> str:
    lines = []
    for name, module in EXPERIMENTS.items():
        summary = " ".join(str(module.__doc__).split())
        lines.append(f"{name:12}{summary}")
    return "\n".join(lines)


def _identity(study: Study) -> dict[str, object]:
    """The settings that must not change when a study is resumed."""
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
    else:
        begun = _read(folder / MARKER)
        if begun != _identity(study):
            raise FileError(
                f"{folder} holds a study begun with {begun}. Use the same settings, "
                f"or another --out."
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
    with (
        SummaryWriter(str(folder)) as writer,
        progress_bar(len(names), "experiment", iterable=names) as bar,
    ):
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
            entry = Finished(claims=result.claims, seconds=time.perf_counter() - started)
            write_json(folder / f"{name}.json", entry)
        paths = {name: folder / f"{name}.json" for name in EXPERIMENTS}
        finished = {name: _read(path) for name, path in paths.items() if path.exists()}
        paper = {name: entry for name, entry in finished.items() if name in PAPER}
        later = {name: entry for name, entry in finished.items() if name not in PAPER}
        table = _table(paper, later, skipped, study.quick)
        writer.add_text("verdicts", table)
    (folder / "verdicts.md").write_text(table + "\n", encoding="utf-8")
    summary = {
        **_identity(study),
        "seconds": sum(entry["seconds"] for entry in finished.values()),
        "experiments": paper,
        "beyond_the_paper": later,
        "not_run": skipped,
        "counts": _counts(paper),
    }
    write_json(folder / "summary.json", summary)
    return table


def _write(result: Result, folder: Path, name: str) -> None:
    result.figure.savefig(folder / f"{name}.png")
    with (folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("panel", "series", "repeat", "x", "value"), *result.rows])


def _table(
    paper: dict[str, Finished], later: dict[str, Finished], skipped: dict[str, str], quick: bool
) -> str:
    parts = []
    if paper:
        parts.append(_rows("Experiment", paper))
        parts.append(_count_in_words(paper))
    if later:
        parts.append(_rows("Beyond the paper", later))
    for name, reason in skipped.items():
        parts.append(f"{name} was NOT run. {reason}")
    if quick:
        parts.append("A quick run is too small for these verdicts to mean anything.")
    return "\n\n".join(parts)


def _rows(title: str, finished: dict[str, Finished]) -> str:
    rows = [f"| {title} | Claim | Measured: median [quartiles] | Agrees |", "|---|---|---|---|"]
    for name, entry in finished.items():
        for verdict in entry["claims"]:
            claim = verdict["claim"]
            if verdict.get("source") == "ours":
                claim = f"Our check: {claim}"
            agrees = "yes" if verdict["agrees"] else "**no**"
            rows.append(f"| {name} | {claim} | {verdict['measured']} | {agrees} |")
    return "\n".join(rows)


def _counts(finished: dict[str, Finished]) -> dict[str, dict[str, int]]:
    """For each source of verdicts, how many there are and how many agree.

    A folder that version 0.2 began has verdicts with no source. They are counted as "unmarked".
    """
    counts = {source: {"agree": 0, "total": 0} for source in ("paper", "ours")}
    for entry in finished.values():
        for verdict in entry["claims"]:
            count = counts.setdefault(verdict.get("source", "unmarked"), {"agree": 0, "total": 0})
            count["total"] += 1
            if verdict["agrees"]:
                count["agree"] += 1
    return counts


def _count_in_words(finished: dict[str, Finished]) -> str:
    nouns = {
        "paper": "The paper's own claims",
        "ours": "Our checks",
        "unmarked": "Verdicts from an earlier version, which did not tell the two apart",
    }
    sentences = []
    for source, count in _counts(finished).items():
        if count["total"]:
            sentences.append(f"{nouns[source]}: {count['agree']} of {count['total']} agree.")
    return " ".join(sentences)
