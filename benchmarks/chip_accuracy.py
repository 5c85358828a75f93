"""MNIST on chips with various flaws: python -m benchmarks.chip_accuracy --data DIR STUDY...

Each study prints the test accuracy of five chips. `flaws` instead draws the manual's figure, from
shorter runs that are scored on validation images.
"""

import argparse
import statistics
import time
from pathlib import Path

import joblib
import torch
from matplotlib.figure import Figure

import physnet
from physnet.cli.heap import keep_heap
from physnet.experiments.classification.data import Data, prepare
from physnet.experiments.classification.learner import Learner
from physnet.experiments.classification.settings import resolve
from physnet.experiments.frame import Keywords

CPU = torch.device("cpu")
CHIPS = 5
FLAWLESS: Keywords = {"bits": 0, "spread": 0.0, "stuck": 0.0, "read_noise": 0.0, "offset": 0.0}
STUDIES: dict[str, Keywords] = {
    "default": {},
    "pulsed": {"pulsed": True, "bits": 8},
    "asymmetric": {"pulsed": True, "bits": 8, "asymmetry": 1.0},
    "transfer": {"pulsed": True, "bits": 8, "asymmetry": 1.0, "transfer": 0.02},
    "programmed": FLAWLESS,
    "wires": {"tile": 128, "wire_resistance": 1.0},
}
SHORT: Keywords = {"hidden": (256,), "epochs": 2, "augment": False, "validation": 5000}
# For each flaw: its axis, what its values are multiplied by there, and the values.
FLAWS: dict[str, tuple[str, float, list[float]]] = {
    "bits": ("bits", 1, [1, 2, 3, 4, 6]),
    "spread": ("spread (%)", 100, [0.05, 0.2, 0.5]),
    "stuck": ("stuck devices (%)", 100, [0.01, 0.05, 0.2, 0.5]),
    "read_noise": ("read noise (mV)", 1e3, [1e-4, 1e-3, 3e-3, 1e-2]),
    "read_resolution": ("resolution (mV)", 1e3, [1e-3, 1e-2, 3e-2]),
    "offset": ("offsets (mV)", 1e3, [1e-3, 1e-2, 3e-2]),
}


def _learner(folder: Path, flags: Keywords, data: Data | None = None) -> Learner:
    settings = resolve(model="chip", digits=tuple(range(10)), **flags)
    return Learner(settings, data or prepare(physnet.datasets.mnist(folder), settings, CPU), CPU)


def _trained(folder: Path, flags: Keywords) -> Learner:
    torch.set_num_threads(1)
    keep_heap()
    learner = _learner(folder, flags)
    for _ in range(learner.settings.epochs):
        learner.epoch()
        learner.outputs(learner.data.train.x[:1])  # As in the command, this solves the wires.
    return learner


def _test_accuracy(folder: Path, study: str, seed: int) -> float:
    start = time.perf_counter()
    learner = _trained(folder, STUDIES[study] | {"seed": seed})
    if study == "programmed":
        print(f"flawless, seed {seed}: {learner.score(learner.data.test)[1]:.2%}")
        weights = dict(learner.net.named_parameters())
        learner = _learner(folder, {"seed": seed}, learner.data)
        learner.net.load_state_dict(weights)
    _, accuracy = learner.score(learner.data.test)
    print(
        f"{study}, seed {seed}: {accuracy:.2%} in {time.perf_counter() - start:.0f} s", flush=True
    )
    return accuracy


def _validation_accuracy(folder: Path, flags: Keywords) -> float:
    learner = _trained(folder, SHORT | flags)
    return learner.score(learner.data.validation)[1]


def draw_flaws(folder: Path, parallel: joblib.Parallel) -> None:
    figure = Figure((9, 5), dpi=100, layout="constrained")
    axes = figure.subplots(2, 3, sharey=True)
    for ax, (name, (label, unit, values)) in zip(axes.flat, FLAWS.items()):
        runs = (joblib.delayed(_validation_accuracy)(folder, {name: each}) for each in values)
        percents = [100 * accuracy for accuracy in parallel(runs)]
        print(name, dict(zip(values, percents)), flush=True)
        shown = [unit * value for value in values]
        ax.semilogx(shown, percents, "o-")
        ax.set_xticks(shown, [f"{value:g}" for value in shown])
        ax.minorticks_off()
        ax.set_xlabel(label)
        ax.grid(alpha=0.25)
    figure.supylabel("validation accuracy (%)", fontsize="medium")
    figure.savefig(Path(__file__).parents[1] / "docs/figures/chip_flaws.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=[*STUDIES, "flaws"])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    parallel = joblib.Parallel(options.jobs)
    studies = [study for study in options.studies if study != "flaws"]
    runs = [(study, seed) for study in studies for seed in range(CHIPS)]
    found = parallel(joblib.delayed(_test_accuracy)(options.data, *run) for run in runs)
    for at, study in enumerate(studies):
        five = found[CHIPS * at : CHIPS * (at + 1)]
        print(f"| {study} | {statistics.median(five):.2%} | {min(five):.2%} to {max(five):.2%} |")
    if "flaws" in options.studies:
        draw_flaws(options.data, parallel)


if __name__ == "__main__":
    main()
