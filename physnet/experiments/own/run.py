"""`physnet train`: the training, its checkpoints, and the errors in the user's units.

A run is a series of *rounds*. Each is one call to `train`, with a seed of its own, and ends with a
checkpoint. So a resumed run ends on the same network as an unbroken one.
"""

import dataclasses
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physnet import analysis, plot
from physnet._checks import as_count
from physnet._progress import progress_bar
from physnet.errors import FileError, FileWarning, InputError, PhysnetError
from physnet.experiments.explore import Snapshots, write_snapshots
from physnet.experiments.frame import Experiment, Keywords, Summary
from physnet.experiments.own.folder import Task, write_progress, write_task
from physnet.experiments.own.network import OwnNetwork
from physnet.experiments.own.obstacles import obstacles
from physnet.experiments.own.options import TrainingOptions
from physnet.io.examples import Examples
from physnet.io.files import Record
from physnet.monitor import Monitor
from physnet.networks.base import Network, squared_error
from physnet.networks.spring import SpringNetwork
from physnet.plot.page import MOST_EDGES
from physnet.training.history import History
from physnet.training.run import Run
from physnet.training.single import train

ROUND = 1000  # Steps.
SHORT_ROUND = 200  # For a network whose steps are slow.
SLOW_STEP = 1e6  # Parameters times samples.
LOGS_A_ROUND = 10
MOST_SNAPSHOTS = 20
ROUNDING = 1e-12  # Of the desired values. Training stops at an error this small.
LEARNED = 1e-6  # Likewise. An error this small need not fall.
HARDLY_FELL = 0.5  # Of the first rms error.


def read_table(path: Path, names: list[str], reading: Keywords) -> Examples:
    """`reading` may have `encoding` and `decimal`."""
    table = Examples(path, names, encoding=reading.get("encoding"), decimal=reading.get("decimal"))
    for note in table.notes:
        warnings.warn(note, FileWarning, stacklevel=2)
    return table


def outputs_of(net: Network, x: Tensor, path: Path, lines: list[int]) -> Tensor:
    """An example that cannot be solved is named by its line."""
    try:
        return net.solve(x).outputs
    except PhysnetError:
        for sample, line in zip(x, lines):
            try:
                net.solve(sample)
            except PhysnetError as error:
                cause = re.sub(r"^Sample 0[,:] ", "", str(error))
                raise FileError(f"{path}, line {line}: {cause}") from None
        raise


def make_task(own: OwnNetwork, examples: Path, reading: Keywords, flags: Keywords) -> Task:
    net = own.net
    if shared := set(own.sources) & set(own.targets):
        raise InputError(f"{min(shared)!r} is in both --sources and --targets; give it one role.")
    if all(weight.frozen.all() for weight in net.named_weights().values() if weight.learns):
        raise InputError("No edge can learn. Check --freeze, --learn and any column 'trainable'.")
    table = read_table(examples, [*own.sources, *own.targets], reading)
    x, y = torch.from_numpy(table.values).split([net.num_sources, net.num_targets], 1)
    outputs_of(net, x, examples, table.lines)
    x, y = net.checked_rows(x, y)
    return Task(own, x, y, flags, obstacles(net, x, y, own.targets, table.lines))


class OwnExperiment(Experiment):
    """`progress` is the last checkpoint of an interrupted run."""

    def __init__(
        self,
        task: Task,
        options: TrainingOptions,
        device: torch.device,
        progress: Record | None = None,
    ) -> None:
        self.task = task
        self.options = options
        self.net = task.own.net.to(device)
        self.examples = _split(task.x.to(device), task.y.to(device), options)
        self.x, self.y = self.examples["training"]
        self.steps = as_count(options.steps, "--steps")
        self.training: Keywords = {"lr": options.lr, "eta": options.eta, "rule": options.rule}
        if options.batch_size is not None:
            self.training["batch_size"] = as_count(options.batch_size, "--batch-size")
        if options.optimizer == "adam":
            # Its default is far above the updates of a network in SI units.
            self.training |= {"base": torch.optim.Adam, "eps": 1e-100}
        Run(
            self.net, self.x, self.y, steps=1, seed=options.seed, **self.training
        )  # For its checks.

        self.initial = {name: self._misses(name) for name in self.examples}
        self.losses = torch.zeros(0, dtype=torch.float64)
        self.lr: object = options.lr
        self.snapshots: Snapshots = {}
        self._is_new = progress is None
        if progress is not None:
            self.net.load_state_dict(progress["state"])
            self.losses = progress["losses"]
            self.lr = progress["lr"]
            self.snapshots = progress["snapshots"]
            self.earlier_seconds = progress["seconds"]
            self.resume_at = len(self.losses) + 1

    def _misses(self, examples: str) -> Tensor:
        x, y = self.examples[examples]
        return self.net.solve(x).outputs - y

    def begin(self, folder: Path) -> None:
        if self._is_new:
            write_task(folder, self.task)
        (folder / "summary.json").unlink(missing_ok=True)  # A finished run may be given more steps.

    def train(self, monitor: Monitor, folder: Path) -> None:
        if self._is_new:
            self._log(monitor, 0)
            monitor.snapshot(0)
            self._take_snapshot()
        with progress_bar(self.steps, "step", initial=len(self.losses)) as bar:
            while len(self.losses) < self.steps and not self._has_converged():
                history = self._round(monitor, bar)
                self.losses = torch.cat([self.losses, history.loss])
                self.lr = history.lr
                self._take_snapshot()
                write_progress(folder, self._progress(history))
        monitor.snapshot(len(self.losses))
        if hasattr(self.net, "graph"):
            write_snapshots(folder, self.x[0], self.snapshots)

    @property
    def _tolerance(self) -> float:
        return ROUNDING**2 * squared_error(self.y, torch.zeros_like(self.y)).item()

    def _has_converged(self) -> bool:
        return squared_error(self.net.solve(self.x).outputs, self.y).item() <= self._tolerance

    def _round(self, monitor: Monitor, bar: Any) -> History:
        done = len(self.losses)
        batch = min(self.options.batch_size or len(self.x), len(self.x))
        work = batch * sum(values.numel() for values in self.net.parameters())
        length = ROUND if work < SLOW_STEP else SHORT_ROUND

        def log(history: History) -> None:
            step = done + len(history)
            bar.set_postfix(self._log(monitor, step), refresh=False)
            bar.update(step - bar.n)

        try:
            return train(
                self.net,
                self.x,
                self.y,
                steps=min(length, self.steps - done),
                seed=int(np.random.default_rng([self.options.seed, done]).integers(2**32)),
                tolerance=self._tolerance if batch == len(self.x) else None,
                callback=log,
                every=length // LOGS_A_ROUND,
                **self.training,
            )
        except PhysnetError as error:
            message = re.sub(
                r"^At step (\d+)", lambda at: f"At step {done + int(at[1])}", str(error)
            )
            raise type(error)(message) from None

    def _log(self, monitor: Monitor, step: int) -> dict[str, str]:
        """Returns the errors, for the progress bar."""
        errors = {name: _rms(self._misses(name)) for name in self.examples}
        monitor.log(step, x=self.x[0], **{f"rms_error/{name}": errors[name] for name in errors})
        return {name: f"{error:.2e}" for name, error in errors.items()}

    def _take_snapshot(self) -> None:
        """Keep the parameters for the page's slider."""
        if not hasattr(self.net, "graph") or self.net.graph.num_edges > MOST_EDGES:
            return
        if len(self.snapshots) > MOST_SNAPSHOTS:
            self.snapshots.popitem()
        weights = self.net.weight_values()
        self.snapshots[len(self.losses)] = {
            name: each.cpu().clone() for name, each in weights.items()
        }

    def _progress(self, history: History) -> Record:
        return {
            "state": {name: values.cpu() for name, values in self.net.state_dict().items()},
            "losses": self.losses,
            "steps": self.steps,
            "lr": history.lr,
            "snapshots": self.snapshots,
            "seconds": self.seconds(),
        }

    def evaluate(self, monitor: Monitor) -> dict[str, float]:
        first = self.initial["training"]
        last = self._misses("training")
        results = {
            "initial_error": squared_error(first, torch.zeros_like(first)).item(),
            "final_error": squared_error(last, torch.zeros_like(last)).item(),
            "initial_rms_error": _rms(first),
            "rms_error": _rms(last),
            "largest_error": last.abs().max().item(),
        }
        results["error_ratio"] = results["final_error"] / (results["initial_error"] or 1)
        if "validation" in self.examples:
            results["initial_validation_rms_error"] = _rms(self.initial["validation"])
            results["validation_rms_error"] = _rms(self._misses("validation"))
        return results

    def settings(self) -> dict[str, object]:
        settings = self.task.flags | dataclasses.asdict(self.options) | {"lr": self.lr}
        return {name: value for name, value in settings.items() if value is not None}

    def write_files(self, folder: Path) -> None:
        net = self.net
        errors = (2 * self.losses / net.num_targets).sqrt()
        plot.learning_curves(errors, ylabel="rms error").savefig(folder / "learning.png")
        has_values = net.solve(self.x[0]).nodes.dim() == 1
        plot.network(net, x=self.x[0] if has_values else None).savefig(folder / "network.png")
        if isinstance(net, SpringNetwork):
            plot.strain(net, self.x[0]).savefig(folder / "strain.png")

    def details(self) -> dict[str, object]:
        own = self.task.own
        by_target = map(_rms, self._misses("training").T)
        return {
            "steps": len(self.losses),
            "sources": own.sources,
            "targets": own.targets,
            "examples": {name: len(x) for name, (x, _) in self.examples.items()},
            "rms_error_by_target": dict(zip(own.targets, by_target)),
            "hardly_fell": self._hardly_fell(),
            "share_at_floor": analysis.share_at_floor(self.net),
            "obstacles": self.task.obstacles,
        }

    def _hardly_fell(self) -> bool:
        is_high = _rms(self._misses("training")) > HARDLY_FELL * _rms(self.initial["training"])
        return is_high and _rms(self._misses("training")) > LEARNED * _rms(self.y)

    def report(self, summary: Summary) -> list[str]:
        by_target = summary["rms_error_by_target"]
        lines = [
            f"In {summary['steps']:,} steps the rms error went from "
            f"{summary['initial_rms_error']:.3g} to {summary['rms_error']:.3g}, in the units of "
            f"the table. The largest error is {summary['largest_error']:.3g}."
        ]
        if len(by_target) > 1:
            worst = max(by_target, key=by_target.get)
            lines.append(f"The worst target is {worst!r}, at {by_target[worst]:.3g} rms.")
        if "validation" in self.examples:
            lines.append(
                f"On the {summary['examples']['validation']:,} example(s) held out, it went from "
                f"{summary['initial_validation_rms_error']:.3g} to "
                f"{summary['validation_rms_error']:.3g}."
            )
        if summary["hardly_fell"]:
            lines.append(f"The error hardly fell. {self._advice()}")
        return lines

    def _advice(self) -> str:
        if self.task.obstacles:
            return self.task.obstacles[0]
        if self.options.lr is not None:
            return "Leave out --lr, and a rate is found."
        if self.net.is_linear:
            return (
                "This network's outputs are a weighted sum of its inputs, and the examples may not "
                "be. Or it needs more --steps, wider bounds, or fewer frozen edges."
            )
        return "The network may be unable to do this. Try more --steps, or --optimizer adam."


def _split(x: Tensor, y: Tensor, options: TrainingOptions) -> dict[str, tuple[Tensor, Tensor]]:
    if not 0 <= options.validation < 1:
        raise InputError(
            f"--validation is {options.validation:g}; give a share of the examples, such as 0.2."
        )
    if not options.validation:
        return {"training": (x, y)}
    count = max(1, round(options.validation * len(x)))
    if count >= len(x):
        raise InputError(f"--validation would leave none of the {len(x)} example(s) to train on.")
    is_held_out = torch.zeros(len(x), dtype=torch.bool)
    rng = np.random.default_rng(as_count(options.seed, "--seed", 0))
    is_held_out[rng.permutation(len(x))[:count]] = True
    return {
        "training": (x[~is_held_out], y[~is_held_out]),
        "validation": (x[is_held_out], y[is_held_out]),
    }


def _rms(misses: Tensor) -> float:
    return misses.square().mean().sqrt().item()
