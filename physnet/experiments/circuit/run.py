"""A whole run of `physnet circuit`: progress, TensorBoard, figures and a summary."""

import dataclasses
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from physnet import plot
from physnet._checks import as_count
from physnet.experiments.bounds import Bounds, set_bounds
from physnet.experiments.circuit import digits, grid
from physnet.experiments.explore import write_course
from physnet.experiments.output import write_json
from physnet.io.export import to_spice
from physnet.io.saving import save
from physnet.monitor import Monitor
from physnet.optim import CoupledLearningOptimizer
from physnet.training.single import train


@dataclasses.dataclass(frozen=True)
class Options:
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


class Experiment:
    """Everything is built and checked here, before any file is written."""

    def __init__(self, options: Options, device: torch.device) -> None:
        seed, self.options, self.problem = as_count(options.seed, "--seed", 0), options, None
        if options.task == "digits":
            self.net, (self.train, self.test) = (
                digits.network(seed, device),
                digits.splits(seed, device),
            )
            self.x, steps, lr, eta = self.train.x[:64], digits.STEPS, digits.RATE, 0.1
        else:
            self.problem = getattr(grid, options.task)(seed, device)
            self.net, self.x = self.problem.net, self.problem.x
            steps, lr, eta = self.problem.steps, self.problem.lr, 0.5
        set_bounds(self.net, options.floor, options.ceiling)
        adam = options.optimizer == "adam"
        self.steps = steps if options.steps is None else as_count(options.steps, "--steps")
        self.lr = lr * (1 if adam else SGD_GAIN) if options.lr is None else options.lr
        self.learning: dict[str, Any] = {
            "eta": eta if options.eta is None else options.eta,
            "rule": options.rule,
            "seed": seed,
        }
        self.learning |= {"base": torch.optim.Adam, "eps": 1e-12} if adam else {}
        self.optimizer = CoupledLearningOptimizer(self.net, self.lr, **self.learning)

    def run(self, folder: Path) -> dict[str, Any]:
        started, net = time.perf_counter(), self.net
        losses: list[float] = []
        with (
            Monitor(net, folder) as monitor,
            tqdm(total=self.steps, unit="step", desc=self.options.task) as bar,
        ):
            monitor.snapshot(0)
            for new in self._lessons():
                losses += new.flatten().tolist()
                bar.update(new.numel())
                if new.numel() > 1 or len(losses) % 10 == 0:
                    monitor.log(len(losses), x=self.x, error=new.mean())
            monitor.snapshot(len(losses))
            results = self._judge(folder, monitor)
            settings = {
                **dataclasses.asdict(self.options),
                "steps": self.steps,
                "lr": self.lr,
                "eta": self.learning["eta"],
            }
            monitor.hyperparameters(settings, results)
        save(net, folder / "network.pt")
        write_course(folder, self.x[-1], {})
        (folder / "network.cir").write_text(to_spice(net, self.x[0]), encoding="utf-8")
        plot.learning_curves(losses).savefig(folder / "learning.png")
        summary = {**results, "seconds": time.perf_counter() - started, "settings": settings}
        write_json(folder / "summary.json", summary)
        return summary

    def _lessons(self) -> Iterator[Tensor]:
        if self.problem is None:
            yield from digits.lessons(
                self.net, self.optimizer, self.train, self.steps, self.options.seed
            )
            return
        done = 0.0
        for share, rate, batch in self.problem.schedule:
            steps, done = (
                round((done + share) * self.steps) - round(done * self.steps),
                done + share,
            )
            options = {"steps": steps, "lr": rate * self.lr, "batch_size": batch, **self.learning}
            yield from (
                train(self.net, self.x, self.problem.y, **options).loss.split(200) if steps else ()
            )

    def _judge(self, folder: Path, monitor: Monitor) -> dict[str, float]:
        if self.problem is None:
            found = {
                name: self.net.solve(getattr(self, name).x).outputs.argmax(1)
                for name in ("train", "test")
            }
            monitor.confusion(self.steps, self.test.labels, found["test"], range(10))
            plot.confusion(self.test.labels, found["test"], range(10)).savefig(
                folder / "learned.png"
            )
            digits.draw_gates(self.net).savefig(folder / "gates.png")
            return {
                f"{name}_accuracy": (got == getattr(self, name).labels).double().mean().item()
                for name, got in found.items()
            }
        self.problem.draw(self.problem).savefig(folder / "learned.png")
        plot.network(self.net, color=self.net.edge_table()[1]["gate"], label="gate (V)").savefig(
            folder / "gates.png"
        )
        misses = self.net.solve(self.x).outputs - self.problem.y
        return {
            "mean_squared_error": misses.square().mean().item(),
            "largest_error": misses.abs().max().item(),
        }
