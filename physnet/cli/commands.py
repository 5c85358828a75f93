"""A function for each command. Its keyword arguments are the flags that the user gave."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from physnet import datasets
from physnet._checks import as_count, as_device
from physnet.cli import own
from physnet.cli.flags import folder_to_resume, pop_fields, pop_reading_flags
from physnet.cli.frame import quoted, report_folder, resumable, run_and_report, run_experiment
from physnet.cli.heap import keep_heap
from physnet.cli.own import export as export
from physnet.cli.own import train as train
from physnet.errors import InputError, PhysnetError
from physnet.experiments import explore
from physnet.experiments.allostery.problem import AllosteryOptions
from physnet.experiments.allostery.run import AllosteryExperiment
from physnet.experiments.circuit.run import CircuitOptions, circuit_experiment
from physnet.experiments.classification.data import prepare, scikit_digits
from physnet.experiments.classification.learner import Learner
from physnet.experiments.classification.predict import classify_pictures, is_classifier, is_picture
from physnet.experiments.classification.run import ClassificationExperiment, read_checkpoint
from physnet.experiments.classification.settings import Settings, flag, preset_of, resolve
from physnet.experiments.frame import Keywords
from physnet.experiments.installation import devices
from physnet.experiments.material import MaterialExperiment, MaterialOptions
from physnet.experiments.output import make_folder, require_unused, write_json
from physnet.experiments.own.columns import ColumnOptions

ALL_CORES = -1
FEWEST_NODES = 32  # Of a packing on which a task can be set.


def demo(seed: int = 0, device: str = "cpu", out: Path | None = None) -> None:
    where = as_device(device)
    require_unused(out)
    options = AllosteryOptions(nodes=256, num_targets=3, steps=5000, seed=seed)
    pipes = AllosteryExperiment(options, where)
    settings = Settings(
        dataset="digits",
        digits=tuple(range(10)),
        model="layered",
        seed=seed,
        validation=200,
        epochs=20,
        batch_size=32,
        lr=0.01,
        gain=100.0,
        hidden=(128,),
    )
    learner = Learner(settings, prepare(scikit_digits(), settings, where), where)
    experiments = {"allostery": pipes, "digits": ClassificationExperiment(learner)}

    folder = make_folder(out, "demo")
    summaries = {}
    for name, experiment in experiments.items():
        summaries[name] = experiment.run(make_folder(folder / name, "demo"))
    write_json(folder / "summary.json", summaries)
    for name, experiment in experiments.items():
        print(*experiment.report(summaries[name]), sep="\n")
    report_folder(folder)


def allostery(device: str = "cpu", out: Path | None = None, **flags: Any) -> None:
    reading = pop_reading_flags(flags)
    first_values = ColumnOptions(**pop_fields(flags, ColumnOptions))
    options = AllosteryOptions(reading=reading, first_values=first_values, **flags)

    def build(where: torch.device) -> AllosteryExperiment:
        experiment = AllosteryExperiment(options, where)
        if options.graph and experiment.unused:
            print(own.not_used(experiment.unused))
        return experiment

    run_experiment("allostery", build, device, out)


def circuit(device: str = "cpu", out: Path | None = None, **flags: Any) -> None:
    options = CircuitOptions(**flags)
    run_experiment("circuit", lambda where: circuit_experiment(options, where), device, out)


def material(device: str = "cpu", out: Path | None = None, **flags: Any) -> None:
    options = MaterialOptions(**flags)
    run_experiment("material", lambda where: MaterialExperiment(options, where), device, out)


def mnist(
    device: str = "cpu",
    out: Path | None = None,
    data: Path | None = None,
    resume: Path | bool = False,
    **flags: Any,
) -> None:
    where = as_device(device)
    if resume:
        out = folder_to_resume(resume, out)
        checkpoint = read_checkpoint(out)
        settings = Settings(**checkpoint["settings"])
        _require_same(settings, flags)
        data = data or checkpoint["data"]
        wiring = checkpoint.get("wiring")
    else:
        require_unused(out, "Choose another --out, or add --resume.")
        settings = resolve(**flags)
        checkpoint = None
        wiring = None
    keep_heap()
    prepared = prepare(datasets.mnist(data, dataset=settings.dataset), settings, where)
    learner = Learner(settings, prepared, where, wiring)
    experiment = ClassificationExperiment(learner, data, checkpoint)
    folder = make_folder(out, "mnist")
    with resumable(f"physnet mnist --resume {quoted(folder)}"):
        run_and_report(experiment, folder)


def predict(run: Path, images: list[Path], device: str = "cpu", **reading: str) -> None:
    if not is_classifier(run) and not any(map(is_picture, images)):
        own.predict(run, images, as_device(device), reading)
        return
    answers = classify_pictures(run, images, as_device(device))
    for image, (first, second) in zip(images, answers):
        print(f"{image}: {first} (next: {second})")


def show(
    file: Path,
    out: Path | None = None,
    inputs: Sequence[float] | None = None,
    slider: str | None = None,
    **flags: Any,
) -> None:
    page = explore.page_of(file, inputs, slider, pop_reading_flags(flags))
    if out is None:
        out = file / "network.html" if file.is_dir() else Path(f"{file.name}.html")
    elif out.is_dir():
        out = out / "network.html"
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out is {out}, but a page's name must end in .html.")
    page.save(out)
    print(f"Open {out} in a browser.")


def reproduce(
    name: str,
    seed: int = 0,
    device: str = "cpu",
    out: Path | None = None,
    data: Path | None = None,
    quick: bool = False,
    jobs: int = ALL_CORES,
) -> None:
    # The other commands start sooner without these.
    from physnet.experiments.paper import runner
    from physnet.experiments.paper.study import Study

    if name == "list":
        print(runner.listing())
        return
    study = Study(
        seed=as_count(seed, "--seed", 0),
        quick=quick,
        device=as_device(device),
        jobs=jobs if jobs == ALL_CORES else as_count(jobs, "--jobs"),
        data=data,
    )
    names = runner.check(name, study, out)
    folder = make_folder(out, "reproduce")
    with resumable(f"the same command with --out {quoted(folder)}"):
        print(runner.run(names, study, folder))
    report_folder(folder)


def compile(jobs: int = ALL_CORES) -> None:
    from physnet.experiments.installation.precompile import fill_cache

    folder = fill_cache(jobs if jobs == ALL_CORES else as_count(jobs, "--jobs"))
    print(f"The kernels are in {folder}")


def check(device: str = "cuda", nodes: int = 512, batch_size: int = 32) -> None:
    where = as_device(device)
    rows = devices.compare(
        where, as_count(nodes, "--nodes", FEWEST_NODES), as_count(batch_size, "--batch-size")
    )
    print(f"{'A step of':<22}{'difference':>12}{'CPU, ms':>12}{f'{where}, ms':>14}")
    differing = []
    for row in rows:
        times = f"{1e3 * row.cpu_seconds:>12.3g}{1e3 * row.device_seconds:>14.3g}"
        print(f"{row.kind:<22}{row.difference:>12.1e}{times}", flush=True)
        if not row.agrees:
            differing.append(row.kind)
    if differing:
        raise PhysnetError(
            f"{where} differs from the CPU by more than {devices.TOLERANCE:g} for "
            f"{', '.join(differing)}. Use the CPU for those, and report this table."
        )
    print(f"{where} agrees with the CPU to {devices.TOLERANCE:g}.")


def _require_same(settings: Settings, flags: Keywords) -> None:
    """Refuse a flag that contradicts the settings with which a resumed run began."""
    saved = dataclasses.asdict(settings)
    preset = preset_of(settings.model, settings.dataset, flags.pop("preset", None))
    for name, value in (preset | flags).items():
        if value != saved[name]:
            raise InputError(
                f"{flag(name)} is {value}, but the run began with {saved[name]}. "
                "Drop it, or start a new run."
            )
