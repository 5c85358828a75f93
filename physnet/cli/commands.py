"""The commands. Each checks everything, then makes its folder, then trains."""

import contextlib
import dataclasses
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from physnet import datasets
from physnet._checks import as_count, as_device
from physnet.cli.heap import keep_heap
from physnet.errors import InputError
from physnet.experiments import explore
from physnet.experiments import material as materials
from physnet.experiments.allostery.problem import Options, ignored_columns
from physnet.experiments.allostery.run import Experiment
from physnet.experiments.circuit import run as circuits
from physnet.experiments.classification import run as classification
from physnet.experiments.classification.data import prepare, scikit_digits
from physnet.experiments.classification.learner import Learner
from physnet.experiments.classification.predict import classify_pictures
from physnet.experiments.classification.settings import Settings, flag, preset_of, resolve
from physnet.experiments.output import make_folder, require_unused, write_json


def demo(seed: int = 0, device: str = "cpu", out: Path | None = None) -> None:
    where = as_device(device)
    require_unused(out)
    task = Experiment(Options(nodes=256, num_targets=3, steps=5000, seed=seed), where)
    settings = Settings(
        "digits",
        tuple(range(10)),
        "layered",
        seed,
        validation=200,
        epochs=20,
        batch_size=32,
        lr=0.01,
        gain=100.0,
        hidden=(128,),
    )
    learner = Learner(settings, prepare(scikit_digits(), settings, where), where)
    folder = make_folder(out, "demo")
    summaries = {"allostery": task.run(make_folder(folder / "allostery", "demo"))}
    summaries["digits"] = classification.classify(learner, make_folder(folder / "digits", "demo"))
    write_json(folder / "summary.json", summaries)
    _report_allostery(summaries["allostery"])
    _report_accuracy(summaries["digits"])
    _report_folder(folder)


def allostery(device: str = "cpu", out: Path | None = None, **options: Any) -> None:
    where = as_device(device)
    require_unused(out)
    reading = _reading(options)
    experiment = Experiment(settings := Options(reading=reading, **options), where)
    if settings.graph and (ignored := ignored_columns(experiment.net.graph, settings.physics)):
        print(f"Not used: {', '.join(ignored)}. To use a column of the file, name it weight.")
    folder = make_folder(out, "allostery")
    _report_allostery(experiment.run(folder))
    _report_folder(folder)


def mnist(
    device: str = "cpu",
    out: Path | None = None,
    data: Path | None = None,
    resume: Path | bool = False,
    **options: Any,
) -> None:
    where, checkpoint = as_device(device), None
    if resume:
        if resume is not True and out is not None and out.resolve() != resume.resolve():
            raise InputError("A run resumes in its own folder; drop --out.")
        out = out if resume is True else resume
        if out is None:
            raise InputError("--resume needs the run's folder: write --resume DIR.")
        checkpoint = classification.read_checkpoint(out)
        settings, data = Settings(**checkpoint["settings"]), data or checkpoint["data"]
        _require_same(settings, options)
    else:
        require_unused(out, "Choose another --out, or add --resume.")
        settings = resolve(**options)
    keep_heap()
    prepared = prepare(datasets.mnist(data, dataset=settings.dataset), settings, where)
    learner = Learner(settings, prepared, where, checkpoint and checkpoint.get("wiring"))
    if checkpoint:
        classification.restore(learner, checkpoint)
    folder = make_folder(out, "mnist")
    with _resumable(f"physnet mnist --resume {shlex.quote(str(folder))}"):
        _report_accuracy(
            classification.classify(
                learner, folder, str(Path(data).resolve()) if data else None, checkpoint
            )
        )
    _report_folder(folder)


def predict(run: Path, images: list[Path], device: str = "cpu") -> None:
    for image, (first, second) in zip(images, classify_pictures(run, images, as_device(device))):
        print(f"{image}: {first} (next: {second})")


def show(
    file: Path,
    out: Path | None = None,
    inputs: Sequence[float] | None = None,
    slider: str | None = None,
    **flags: Any,
) -> None:
    page = explore.page_of(file, inputs, slider, _reading(flags))
    if out is None:
        out = file / "network.html" if file.is_dir() else Path(f"{file.name}.html")
    elif out.is_dir():
        out = out / "network.html"
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out is {out}, but a page's name must end in .html.")
    page.save(out)
    print(f"Open {out} in a browser.")


def circuit(device: str = "cpu", out: Path | None = None, **options: Any) -> None:
    where = as_device(device)
    require_unused(out)
    experiment = circuits.Experiment(circuits.Options(**options), where)
    summary = experiment.run(folder := make_folder(out, "circuit"))
    if "test_accuracy" in summary:
        print(
            f"Accuracy: {summary['train_accuracy']:.2%} in training, {summary['test_accuracy']:.2%} on 360 test images."
        )
    else:
        mean, largest = summary["mean_squared_error"], summary["largest_error"]
        print(f"The mean squared error is {mean:.1e} V², and the largest error {largest:.1e} V.")
    _report_folder(folder)


def material(device: str = "cpu", out: Path | None = None, **options: Any) -> None:
    where = as_device(device)
    require_unused(out)
    experiment = materials.Experiment(materials.Options(**options), where)
    summary = experiment.run(folder := make_folder(out, "material"))
    print(
        f"Poisson's ratio went from {summary['initial_ratio']:.3f} to {summary['final_ratio']:.3f} in "
        f"{summary['steps']:,} steps. Directed aging under compression takes it to {summary['aged_ratio']:.3f}."
    )
    if not summary["reached"]:
        print(
            f"It did not reach {experiment.options.poisson:g}. Try more --steps, or another --lr."
        )
    _report_folder(folder)


def reproduce(
    name: str,
    seed: int = 0,
    device: str = "cpu",
    out: Path | None = None,
    data: Path | None = None,
    quick: bool = False,
    jobs: int = -1,
) -> None:
    from physnet.experiments.paper import runner
    from physnet.experiments.paper.study import Study

    if name == "list":
        print(runner.listing())
        return
    study = Study(
        as_count(seed, "--seed", 0),
        quick,
        as_device(device),
        jobs if jobs == -1 else as_count(jobs, "--jobs"),
        data,
    )
    names = runner.check(name, study, out)
    folder = make_folder(out, "reproduce")
    with _resumable(f"the same command with --out {shlex.quote(str(folder))}"):
        print(runner.run(names, study, folder))
    _report_folder(folder)


def _reading(options: dict[str, Any]) -> dict[str, Any]:
    """Take the flags that are for `load_graph` out of `options`."""
    flags = (
        "format",
        "node_table",
        "columns",
        "merge",
        "encoding",
        "decimal",
        "header",
        "named",
        "first_node",
    )
    return {
        "nodes" if name == "node_table" else name: options.pop(name)
        for name in flags
        if name in options
    }


def _require_same(settings: Settings, options: dict[str, Any]) -> None:
    saved = dataclasses.asdict(settings)
    for name, value in {
        **preset_of(settings.model, settings.dataset, options.pop("preset", None)),
        **options,
    }.items():
        if value != saved[name]:
            raise InputError(
                f"{flag(name)} is {value}, but the run began with {saved[name]}. Drop it, or start a new run."
            )


@contextlib.contextmanager
def _resumable(command: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"To go on, run {command}") from None


def _report_allostery(summary: dict[str, Any]) -> None:
    print(
        f"The error went from {summary['initial_error']:.2e} to {summary['final_error']:.2e} "
        f"in {summary['steps']:,} steps."
    )
    if summary["out_of_range"]:
        print("A desired value lies outside the range of the sources, so no network can reach it.")


def _report_accuracy(summary: dict[str, Any]) -> None:
    print(
        f"Accuracy: {summary['train_accuracy']:.2%} in training, {summary['test_accuracy']:.2%} on "
        f"{summary['test_size']:,} test images (logistic regression: {summary['logistic_test_accuracy']:.2%})."
    )


def _report_folder(folder: Path) -> None:
    print(
        f"Pictures and summary.json are in {folder}. See more with: tensorboard --logdir {shlex.quote(str(folder))}"
    )
