"""A whole classification run: progress, TensorBoard, checkpoints, figures and a summary."""

import dataclasses
import math
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tqdm.auto import tqdm

from physnet import plot
from physnet.errors import FileError
from physnet.experiments.classification.data import Data, Split
from physnet.experiments.classification.learner import Learner
from physnet.experiments.explore import write_course
from physnet.experiments.output import write_json
from physnet.io.files import read_record, write_record
from physnet.io.saving import save
from physnet.monitor import Monitor

CHECKPOINT, FORMAT, VERSION = "checkpoint.pt", "physnet checkpoint", 2
FASHION = (
    "T-shirt",
    "trouser",
    "pullover",
    "dress",
    "coat",
    "sandal",
    "shirt",
    "sneaker",
    "bag",
    "boot",
)
SAMPLE = 2000  # Training images scored after each epoch.


def class_names(dataset: str, digits: Sequence[int]) -> list[str]:
    return [FASHION[digit] if dataset == "fashion" else str(digit) for digit in digits]


def read_checkpoint(folder: Path) -> dict[str, Any]:
    return read_record(folder / CHECKPOINT, FORMAT, VERSION)


def restore(learner: Learner, checkpoint: dict[str, Any]) -> None:
    """A checkpoint of version 1 has no graph. The one from its seed must give the error that it recorded."""
    rebuilt = learner.wiring() and not checkpoint.get("wiring")
    same = (
        not rebuilt
        or checkpoint["learner"]["net"]["conductance"].shape == learner.net.first_weight.shape
    )
    if same:
        learner.load_state_dict(checkpoint["learner"])
    if same and rebuilt and (errors := checkpoint["curves"].get("error/train")):
        same = math.isclose(learner.score(_sample(learner.data.train))[0], errors[-1], rel_tol=1e-5)
    if not same:
        raise FileError(
            "This checkpoint holds no graph, and here its seed gives another one (or the data differ). "
            "Resume it on the machine that began it."
        )


def _sample(split: Split) -> Split:
    stride = max(1, len(split.x) // SAMPLE)
    return Split(split.x[::stride], split.labels[::stride])


def classify(
    learner: Learner, folder: Path, source: str | None = None, resumed: dict[str, Any] | None = None
) -> dict[str, Any]:
    """Train to the last epoch, then look at the test images, once. `source` is the data's folder."""
    settings, data, net = learner.settings, learner.data, learner.net
    resumed = resumed or {"curves": {}, "seconds": 0.0}
    curves: dict[str, list[float]] = resumed["curves"]
    started = time.perf_counter() - resumed["seconds"]
    names = class_names(settings.dataset, settings.digits)
    watched = {"train": _sample(data.train), "validation": data.validation}

    def checkpoint() -> None:
        """Called only between epochs, so that whenever Ctrl-C comes, the file on disk resumes."""
        record = {
            "settings": dataclasses.asdict(settings),
            "data": source,
            "learner": learner.state_dict(),
        }
        progress = {"curves": curves, "seconds": time.perf_counter() - started}
        write_record(
            folder / CHECKPOINT, FORMAT, VERSION, {**record, **progress, "wiring": learner.wiring()}
        )

    def finish_epoch() -> None:
        epoch, scores = learner.epochs_done, {}
        for name, split in watched.items():
            if len(split.x):
                scores[f"error/{name}"], scores[f"accuracy/{name}"] = learner.score(split)
        for name, value in scores.items():
            curves.setdefault(name, []).append(value)
        monitor.log(epoch, x=watched["train"].x[:64], **scores)
        if epoch % max(1, settings.epochs // 4) == 0 or epoch == settings.epochs:
            monitor.snapshot(epoch)
        bar.set_postfix(
            {
                name[9:]: f"{value:.2%}"
                for name, value in scores.items()
                if name.startswith("accuracy/")
            }
        )
        checkpoint()

    checkpoint()
    total, done = settings.epochs * learner.batches, learner.epochs_done
    with (
        Monitor(net, folder, resume_at=done + 1 if curves else None) as monitor,
        tqdm(
            total=total,
            initial=done * learner.batches,
            unit="step",
            desc=settings.dataset,
            mininterval=0.5,
        ) as bar,
    ):
        if not curves:
            finish_epoch()
        while learner.epochs_done < settings.epochs:
            learner.epoch(bar.update)
            finish_epoch()
        save(net, folder / "network.pt")
        predictions = learner.outputs(data.test.x).argmax(1)
        results = {
            "train_accuracy": learner.score(data.train)[1],
            **(
                {"validation_accuracy": curves["accuracy/validation"][-1]}
                if len(data.validation.x)
                else {}
            ),
            "test_accuracy": (predictions == data.test.labels).double().mean().item(),
            "logistic_test_accuracy": _logistic_accuracy(data),
        }
        monitor.confusion(settings.epochs, data.test.labels, predictions, names)
        monitor.hyperparameters(dataclasses.asdict(settings), results)

    if data.transform:
        np.savez(folder / "features.npz", **data.transform)
        write_course(folder, data.test.x[0], {})
    plot.network(net).savefig(folder / "network.png")
    plot.confusion(data.test.labels, predictions, names).savefig(folder / "confusion.png")
    _draw_curves(curves).savefig(folder / "learning.png")
    sizes = {f"{name}_size": len(getattr(data, name).x) for name in ("train", "validation", "test")}
    summary = {
        **results,
        **sizes,
        "seconds": time.perf_counter() - started,
        "settings": dataclasses.asdict(settings),
    }
    write_json(folder / "summary.json", summary)
    return summary


def _logistic_accuracy(data: Data) -> float:
    """scikit-learn's defaults, on the network's own inputs."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", ConvergenceWarning
        )  # Its 100 iterations act as a regulariser.
        model = LogisticRegression().fit(*(values.cpu().numpy() for values in data.train))
    return float(model.score(*(values.cpu().numpy() for values in data.test)))


def _draw_curves(curves: dict[str, list[float]]) -> Figure:
    figure = Figure((9.5, 3.8), dpi=110, layout="constrained")
    for ax, quantity in zip(figure.subplots(1, 2), ("error", "accuracy")):
        chosen = {
            name.partition("/")[2]: values
            for name, values in curves.items()
            if name.startswith(quantity)
        }
        plot.learning_curves(
            chosen, xlabel="epoch", ylabel=quantity, log=quantity == "error", ax=ax
        )
    return figure
