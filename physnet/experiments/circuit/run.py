"""`physnet circuit`: a network of transistors learns XOR, a regression, or small digits."""

import dataclasses
from abc import abstractmethod
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from physnet import plot
from physnet._checks import as_count
from physnet._progress import progress_bar
from physnet.experiments.bounds import Bounds, set_bounds
from physnet.experiments.circuit import digits, grid
from physnet.experiments.classification.data import accuracy
from physnet.experiments.explore import write_snapshots
from physnet.experiments.frame import Experiment, Keywords, Summary
from physnet.io.export import to_spice
from physnet.monitor import Monitor
from physnet.networks.circuit import CircuitNetwork
from physnet.optim import CoupledLearningOptimizer
from physnet.training.single import train


@dataclasses.dataclass(frozen=True)
class CircuitOptions:
    """The flags of `physnet circuit`."""

    task: str = "xor"
    steps: int | None = None
    rule: str = "coupled"
    optimizer: str = "adam"
    lr: float | None = None
    eta: float | None = None
    floor: Bounds = ()
    ceiling: Bounds = ()
    seed: int = 0


SGD_GAIN = 200.0  # Plain steps need a rate about this much larger than Adam's.


class CircuitExperiment(Experiment):
    """What the tasks share. `steps`, `lr` and `eta` are the task's defaults, for Adam."""

    net: CircuitNetwork
    x: Tensor  # The samples on which the power is logged.

    def __init__(self, options: CircuitOptions, steps: int, lr: float, eta: float) -> None:
        self.options = options
        set_bounds(self.net, options.floor, options.ceiling)
        self.steps = steps if options.steps is None else as_count(options.steps, "--steps")
        self.eta = eta if options.eta is None else options.eta
        self.learning: Keywords = {"eta": self.eta, "rule": options.rule, "seed": options.seed}
        if options.optimizer == "adam":
            self.learning |= {"base": torch.optim.Adam, "eps": 1e-12}
        else:
            lr *= SGD_GAIN
        self.lr = lr if options.lr is None else options.lr
        self.optimizer = CoupledLearningOptimizer(self.net, self.lr, **self.learning)

    @abstractmethod
    def take_steps(self) -> Iterator[Tensor]:
        """Train, and yield the losses of one step or more at a time."""

    def train(self, monitor: Monitor, folder: Path) -> None:
        self.losses: list[float] = []
        monitor.snapshot(0)
        with progress_bar(self.steps, "step", desc=self.options.task) as bar:
            for losses in self.take_steps():
                self.losses += losses.flatten().tolist()
                bar.update(losses.numel())
                if losses.numel() > 1 or len(self.losses) % 10 == 0:
                    monitor.log(len(self.losses), x=self.x, error=losses.mean())
        monitor.snapshot(len(self.losses))

    def settings(self) -> dict[str, object]:
        chosen = {"steps": self.steps, "lr": self.lr, "eta": self.eta}
        return dataclasses.asdict(self.options) | chosen

    def write_files(self, folder: Path) -> None:
        write_snapshots(folder, self.x[-1], {})
        (folder / "network.cir").write_text(to_spice(self.net, self.x[0]), encoding="utf-8")
        plot.learning_curves(self.losses).savefig(folder / "learning.png")


class GridExperiment(CircuitExperiment):
    """XOR or the regression, on the 4 by 4 grid."""

    def __init__(self, options: CircuitOptions, device: torch.device) -> None:
        self.task = grid.TASKS[options.task](options.seed, device)
        self.net = self.task.net
        self.x = self.task.x
        super().__init__(options, self.task.steps, self.task.lr, eta=0.5)

    def take_steps(self) -> Iterator[Tensor]:
        done = 0.0
        for share, rate, batch_size in self.task.schedule:
            steps = round((done + share) * self.steps) - round(done * self.steps)
            done += share
            if steps:
                history = train(
                    self.net,
                    self.x,
                    self.task.y,
                    steps=steps,
                    lr=rate * self.lr,
                    batch_size=batch_size,
                    **self.learning,
                )
                yield from history.loss.split(200)

    def evaluate(self, monitor: Monitor) -> dict[str, float]:
        errors = self.net.solve(self.x).outputs - self.task.y
        return {
            "mean_squared_error": errors.square().mean().item(),
            "largest_error": errors.abs().max().item(),
        }

    def write_files(self, folder: Path) -> None:
        self.task.draw(self.task).savefig(folder / "learned.png")
        gates = self.net.edge_table()[1]["gate"]
        plot.network(self.net, color=gates, label="gate (V)").savefig(folder / "gates.png")
        super().write_files(folder)

    def report(self, summary: Summary) -> list[str]:
        return [
            f"The mean squared error is {summary['mean_squared_error']:.1e} V², "
            f"and the largest error {summary['largest_error']:.1e} V."
        ]


class DigitsExperiment(CircuitExperiment):
    """The 8 by 8 digits."""

    def __init__(self, options: CircuitOptions, device: torch.device) -> None:
        self.net = digits.network(options.seed, device)
        self.training, self.test = digits.splits(options.seed, device)
        self.x = self.training.x[:64]
        super().__init__(options, digits.STEPS, digits.RATE, eta=0.1)

    def take_steps(self) -> Iterator[Tensor]:
        return digits.take_steps(
            self.net, self.optimizer, self.training, self.steps, self.options.seed
        )

    def evaluate(self, monitor: Monitor) -> dict[str, float]:
        on_training = self.net.solve(self.training.x).outputs.argmax(1)
        self.predictions = self.net.solve(self.test.x).outputs.argmax(1)
        monitor.confusion(self.steps, self.test.labels, self.predictions, range(10))
        return {
            "train_accuracy": accuracy(on_training, self.training.labels),
            "test_accuracy": accuracy(self.predictions, self.test.labels),
        }

    def write_files(self, folder: Path) -> None:
        confusion = plot.confusion(self.test.labels, self.predictions, range(10))
        confusion.savefig(folder / "learned.png")
        digits.draw_gates(self.net).savefig(folder / "gates.png")
        super().write_files(folder)

    def report(self, summary: Summary) -> list[str]:
        return [
            f"Accuracy: {summary['train_accuracy']:.2%} in training, "
            f"{summary['test_accuracy']:.2%} on {len(self.test.x)} test images."
        ]


def circuit_experiment(options: CircuitOptions, device: torch.device) -> CircuitExperiment:
    as_count(options.seed, "--seed", 0)
    if options.task == "digits":
        return DigitsExperiment(options, device)
    return GridExperiment(options, device)
