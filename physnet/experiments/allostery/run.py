"""`physnet allostery`: the default rates, the training, and the figures."""

import dataclasses
from pathlib import Path

import torch

from physnet import analysis, plot
from physnet._checks import as_count
from physnet.experiments.allostery.problem import AllosteryOptions, build
from physnet.experiments.explore import Snapshots, write_snapshots
from physnet.experiments.frame import Experiment, Keywords, Summary
from physnet.io.export import labelled_terminals
from physnet.monitor import Monitor
from physnet.networks.base import squared_error
from physnet.networks.flow import FlowNetwork
from physnet.networks.spring import SpringNetwork
from physnet.networks.weights import decade
from physnet.plot.page import MOST_EDGES
from physnet.training.history import History
from physnet.training.run import Run
from physnet.training.single import train

RATES = {
    "sgd": {"conductance": 2.0, "stiffness": 500.0, "rest_length": 0.1},
    "adam": {"conductance": 0.02, "stiffness": 0.02, "rest_length": 0.002},
}
STEPS = {"conductance": 20_000, "stiffness": 2000, "rest_length": 300}
# Training stops at this share of the first error. Adam's steps do not shrink with the error, so it
# stops sooner.
TOLERANCE = {"sgd": 1e-24, "adam": 1e-12}


LOGS = 200  # The number of times that a run logs to TensorBoard.
SNAPSHOT_SPACING = 1.4  # The ratio of the steps of two snapshots. Most of the change comes early.


class AllosteryExperiment(Experiment):
    """Pipes or springs learn to turn one set of source values into one set of target values."""

    net: FlowNetwork | SpringNetwork

    def __init__(self, options: AllosteryOptions, device: torch.device) -> None:
        self.options = options
        self.net, task, self.unused = build(options, device)
        self.x = task.x.to(device)
        self.y = task.y.to(device)
        kinds = [name for name, values in self.net.named_parameters() if values.requires_grad]
        if options.steps is None:
            steps = max(STEPS[kind] for kind in kinds)
        else:
            steps = as_count(options.steps, "--steps")
        # Under plain steps, springs that have softened overshoot.
        self.optimizer = options.optimizer or ("adam" if "stiffness" in kinds else "sgd")
        self.base: Keywords = {}
        if self.optimizer == "adam":
            unit = min(decade(self._rate_unit(kind)) for kind in kinds)
            self.base = {"base": torch.optim.Adam, "eps": 1e-12 * unit}
        self.training: Keywords = {
            "steps": steps,
            "lr": {kind: self._rate(kind) if options.lr is None else options.lr for kind in kinds},
            **{name: getattr(options, name) for name in ("eta", "rule", "noise", "drift", "seed")},
        }
        Run(self.net, self.x, self.y, **self.training, **self.base)  # For its checks alone.
        self.initial = self._error()

    def _rate_unit(self, kind: str) -> float:
        """The typical size of the rule's update of `kind`, by which a rate is divided."""
        if isinstance(self.net, FlowNetwork):
            return torch.cat([self.x, self.y]).square().mean().item() or 1.0
        length = self.net.graph.vectors().norm(dim=1).median().item()
        return length * (length if kind == "stiffness" else self._typical("stiffness"))

    def _typical(self, kind: str) -> float:
        return getattr(self.net, kind).median().item() or 1.0

    def _rate(self, kind: str) -> float:
        """Default rates are for unit parameters, lengths and pressures; a user's graph has its own
        units.
        """
        rate = RATES[self.optimizer][kind]
        if self.options.graph is None and self.options.inputs is None:
            return rate
        if self.optimizer == "adam":
            return rate * self._typical(kind)
        caution = 0.25 if kind == "conductance" else 1
        return rate * self._typical(kind) / self._rate_unit(kind) * caution

    def _error(self) -> float:
        return squared_error(self.net.solve(self.x).outputs, self.y).item()

    def train(self, monitor: Monitor, folder: Path) -> None:
        every = max(1, self.training["steps"] // LOGS)

        def log(history: History) -> None:
            step = len(history)
            monitor.log(step, x=self.x, error=history.loss[-1])
            if step in (10 * every, 50 * every):
                monitor.snapshot(step)
            if step >= SNAPSHOT_SPACING * max(self.snapshots):
                self._take_snapshot(step)

        self.snapshots: Snapshots = {}
        self._take_snapshot(0)
        monitor.log(0, x=self.x, error=self.initial)
        monitor.snapshot(0)
        self.history = train(
            self.net,
            self.x,
            self.y,
            tolerance=TOLERANCE[self.optimizer] * self.initial,
            progress=True,
            callback=log,
            every=every,
            **self.training,
            **self.base,
        )
        monitor.snapshot(len(self.history))
        self._take_snapshot(len(self.history))
        write_snapshots(folder, self.x, self.snapshots)

    def _take_snapshot(self, step: int) -> None:
        """Keep the parameters for the page's slider.

        A network too large for one keeps its first.
        """
        if not self.snapshots or self.net.graph.num_edges <= MOST_EDGES:
            weights = self.net.weight_values()
            self.snapshots[step] = {name: values.cpu().clone() for name, values in weights.items()}

    def evaluate(self, monitor: Monitor) -> dict[str, float]:
        final = self._error()
        return {
            "initial_error": self.initial,
            "final_error": final,
            "error_ratio": final / (self.initial or 1),
        }

    def settings(self) -> dict[str, object]:
        settings = dataclasses.asdict(self.options) | self.training
        settings["optimizer"] = self.optimizer
        settings["reading"] = {name: str(value) for name, value in self.options.reading.items()}
        del settings["first_values"]
        settings |= vars(self.options.first_values)
        if self.options.graph is not None:
            settings["graph"] = str(self.options.graph)
        return {name: value for name, value in settings.items() if value not in (None, ())}

    def write_files(self, folder: Path) -> None:
        net = self.net
        curves = {"error": self.history.loss, "size of the update": self.history.update}
        plot.learning_curves(curves, ylabel="").savefig(folder / "learning.png")
        if isinstance(net, FlowNetwork):
            plot.network(net, x=self.x).savefig(folder / "network.png")
            return
        plot.network(net).savefig(folder / "network.png")
        plot.strain(net, self.x).savefig(folder / "strain.png")
        plot.displacement(net, self.x).savefig(folder / "displacement.png")
        plot.animate(net, self.x, folder / "pull.gif")

    def details(self) -> dict[str, object]:
        net = self.net
        out_of_range = False
        if isinstance(net, FlowNetwork):
            out_of_range = bool(analysis.out_of_range(net, self.x, self.y).any())
        return {
            "steps": len(self.history),
            "share_at_floor": analysis.share_at_floor(net),
            "out_of_range": out_of_range,
            "sources": labelled_terminals(net, "sources"),
            "targets": labelled_terminals(net, "targets"),
            "inputs": self.x.tolist(),
            "desired": self.y.tolist(),
            "outputs": net.solve(self.x).outputs.tolist(),
        }

    def report(self, summary: Summary) -> list[str]:
        lines = [
            f"The error went from {summary['initial_error']:.2e} to {summary['final_error']:.2e} "
            f"in {summary['steps']:,} steps."
        ]
        if summary["out_of_range"]:
            lines.append(
                "A desired value lies outside the range of the sources, so no network can reach it."
            )
        return lines
