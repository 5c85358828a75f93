"""`physnet mnist`: training by epochs, checkpoints, and the figures."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from physnet import plot
from physnet._progress import progress_bar
from physnet.analysis import Budget
from physnet.errors import FileError
from physnet.experiments.classification.data import Data, Split, accuracy
from physnet.experiments.classification.learner import Learner
from physnet.experiments.explore import write_snapshots
from physnet.experiments.frame import Experiment, Summary
from physnet.io.files import read_record, write_record
from physnet.monitor import Monitor

CHECKPOINT = "checkpoint.pt"
FORMAT = "physnet checkpoint"
VERSION = 3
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
Checkpoint = dict[str, Any]  # As `ClassificationExperiment` writes it.
SAMPLE = 2000  # Training images scored after each epoch.
BUDGET_SAMPLE = 500


def class_names(dataset: str, digits: Sequence[int]) -> list[str]:
    return [FASHION[digit] if dataset == "fashion" else str(digit) for digit in digits]


def read_checkpoint(folder: Path) -> Checkpoint:
    return read_record(folder / CHECKPOINT, FORMAT, VERSION)


def _restore(learner: Learner, checkpoint: Checkpoint) -> None:
    """Load a checkpoint into `learner`.

    A flow network's checkpoint of version 1 has no graph, so the graph was rebuilt from the seed.
    It is taken for the same one if it has as many edges, and gives the error that was recorded.
    """
    state = checkpoint["learner"]
    if not learner.wiring() or checkpoint.get("wiring"):
        learner.load_state_dict(state)
        return
    other_graph = FileError(
        "This checkpoint holds no graph, and here its seed gives another one (or the data differ). "
        "Resume it on the machine that began it."
    )
    if state["net"]["conductance"].shape != learner.net.first_weight.shape:
        raise other_graph
    learner.load_state_dict(state)
    recorded = checkpoint["curves"].get("error/train")
    if recorded:
        error, _ = learner.score(_sample(learner.data.train))
        if not math.isclose(error, recorded[-1], rel_tol=1e-5):
            raise other_graph


def _sample(split: Split, size: int = SAMPLE) -> Split:
    stride = max(1, len(split.x) // size)
    return Split(split.x[::stride], split.labels[::stride])


class ClassificationExperiment(Experiment):
    """Train to the last epoch, and then look at the test images, once.

    Args:
        source: The folder of the images, which a resumed run reads again.
        checkpoint: That of an interrupted run, to go on from.
    """

    def __init__(
        self,
        learner: Learner,
        source: Path | str | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self.learner = learner
        self.net = learner.net
        self.data = learner.data
        self.source = str(Path(source).resolve()) if source else None
        self.names = class_names(learner.settings.dataset, learner.settings.digits)
        self.curves: dict[str, list[float]] = {}
        self.budget: Budget | None = None
        if checkpoint:
            _restore(learner, checkpoint)
            self.curves = checkpoint["curves"]
            self.earlier_seconds = checkpoint["seconds"]
        if self.curves:
            self.resume_at = learner.epochs_done + 1

    def begin(self, folder: Path) -> None:
        self._write_checkpoint(folder)

    def train(self, monitor: Monitor, folder: Path) -> None:
        learner = self.learner
        epochs = learner.settings.epochs
        bar = progress_bar(
            epochs * learner.batches,
            "step",
            initial=learner.epochs_done * learner.batches,
            desc=learner.settings.dataset,
            mininterval=0.5,
        )

        def finish_epoch() -> None:
            bar.set_postfix(self._log_epoch(monitor))
            self._write_checkpoint(folder)

        with bar:
            if not self.curves:
                finish_epoch()
            while learner.epochs_done < epochs:
                learner.epoch(bar.update)
                finish_epoch()

    def _log_epoch(self, monitor: Monitor) -> dict[str, str]:
        """Score the network, and log it. Returns the accuracies, for the progress bar."""
        sample = _sample(self.data.train)
        scores = {}
        shown = {}
        for name, split in {"train": sample, "validation": self.data.validation}.items():
            if len(split.x):
                error, share_right = self.learner.score(split)
                scores[f"error/{name}"] = error
                scores[f"accuracy/{name}"] = share_right
                shown[name] = f"{share_right:.2%}"
        for name, value in scores.items():
            self.curves.setdefault(name, []).append(value)

        epoch = self.learner.epochs_done
        last = self.learner.settings.epochs
        monitor.log(epoch, x=sample.x[:64], **scores)
        if epoch % max(1, last // 4) == 0 or epoch == last:
            monitor.snapshot(epoch)
        return shown

    def _write_checkpoint(self, folder: Path) -> None:
        """This is called only between epochs, so the file resumes whenever Ctrl-C comes."""
        record = {
            "settings": self.settings(),
            "data": self.source,
            "learner": self.learner.state_dict(),
            "curves": self.curves,
            "seconds": self.seconds(),
            "wiring": self.learner.wiring(),
        }
        write_record(folder / CHECKPOINT, FORMAT, VERSION, record)

    def evaluate(self, monitor: Monitor) -> dict[str, float]:
        data = self.data
        self.predictions = self.learner.outputs(data.test.x).argmax(1)
        results = {"train_accuracy": self.learner.score(data.train)[1]}
        if len(data.validation.x):
            results["validation_accuracy"] = self.curves["accuracy/validation"][-1]
        results["test_accuracy"] = accuracy(self.predictions, data.test.labels)
        results["logistic_test_accuracy"] = _logistic_accuracy(data)
        if self.learner.settings.model != "flow":
            self.budget = self.learner.budget(_sample(data.train, BUDGET_SAMPLE))
            results["watts"] = self.budget.watts
        epochs = self.learner.settings.epochs
        monitor.confusion(epochs, data.test.labels, self.predictions, self.names)
        return results

    def settings(self) -> dict[str, object]:
        return self.learner.settings.applicable()

    def write_files(self, folder: Path) -> None:
        test = self.data.test
        transform = self.data.transform
        if transform:
            np.savez(
                folder / "features.npz", mean=transform["mean"], projection=transform["projection"]
            )
            write_snapshots(folder, test.x[0], {})
        plot.network(self.net).savefig(folder / "network.png")
        plot.confusion(test.labels, self.predictions, self.names).savefig(folder / "confusion.png")
        _draw_curves(self.curves).savefig(folder / "learning.png")

    def details(self) -> dict[str, object]:
        return {
            "train_size": len(self.data.train.x),
            "validation_size": len(self.data.validation.x),
            "test_size": len(self.data.test.x),
            **(
                {"budget": [layer._asdict() for layer in self.budget.layers]} if self.budget else {}
            ),
        }

    def report(self, summary: Summary) -> list[str]:
        return [
            *(str(self.budget).splitlines() if self.budget else ()),
            f"Accuracy: {summary['train_accuracy']:.2%} in training, "
            f"{summary['test_accuracy']:.2%} on {summary['test_size']:,} test images "
            f"(logistic regression: {summary['logistic_test_accuracy']:.2%}).",
        ]


def _logistic_accuracy(data: Data) -> float:
    """The test accuracy of scikit-learn's logistic regression, on the network's inputs."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    with warnings.catch_warnings():
        # Its 100 iterations act as a regulariser.
        warnings.simplefilter("ignore", ConvergenceWarning)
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
