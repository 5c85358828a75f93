"""A whole allostery run: progress, TensorBoard, figures and a summary."""

import dataclasses
import time
from pathlib import Path
from typing import Any

import torch

from physnet import analysis, plot
from physnet._checks import as_count
from physnet.experiments.allostery.problem import Options, build
from physnet.experiments.explore import write_course
from physnet.experiments.output import write_json
from physnet.io.saving import save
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
# Training stops at this share of the first error. Adam's steps do not shrink with the error, so it stops sooner.
TOLERANCE = {"sgd": 1e-24, "adam": 1e-12}


class Experiment:
    """Everything is built and checked here, before any file is written."""

    def __init__(self, options: Options, device: torch.device) -> None:
        self.options, (self.net, task) = options, build(options, device)
        self.x, self.y = task.x.to(device), task.y.to(device)
        kinds = [name for name, values in self.net.named_parameters() if values.requires_grad]
        steps = (
            max(STEPS[kind] for kind in kinds)
            if options.steps is None
            else as_count(options.steps, "--steps")
        )
        # Under plain steps, springs that have softened overshoot.
        self.optimizer = options.optimizer or ("adam" if "stiffness" in kinds else "sgd")
        self.base: dict[str, Any] = {}
        if self.optimizer == "adam":
            self.base = {
                "base": torch.optim.Adam,
                "eps": 1e-12 * min(decade(self._signal(kind)) for kind in kinds),
            }
        self.training: dict[str, Any] = {
            "steps": steps,
            "lr": {kind: self._rate(kind) if options.lr is None else options.lr for kind in kinds},
            **{name: getattr(options, name) for name in ("eta", "rule", "noise", "drift", "seed")},
        }
        Run(self.net, self.x, self.y, **self.training, **self.base)  # For its checks alone.
        self.initial = self._error()

    def _signal(self, kind: str) -> float:
        """The units of the rule's rate."""
        if isinstance(self.net, FlowNetwork):
            return torch.cat([self.x, self.y]).square().mean().item() or 1.0
        length = self.net.graph.vectors().norm(dim=1).median().item()
        return length * (length if kind == "stiffness" else self._typical("stiffness"))

    def _typical(self, kind: str) -> float:
        return getattr(self.net, kind).median().item() or 1.0

    def _rate(self, kind: str) -> float:
        """Default rates are for unit parameters, lengths and pressures; a user's graph has its own units."""
        rate = RATES[self.optimizer][kind]
        if self.options.graph is None and self.options.inputs is None:
            return rate
        if self.optimizer == "adam":
            return rate * self._typical(kind)
        return (
            rate * self._typical(kind) / self._signal(kind) * (0.25 if kind == "conductance" else 1)
        )

    def _error(self) -> float:
        return squared_error(self.net.solve(self.x).outputs, self.y).item()

    def run(self, folder: Path) -> dict[str, Any]:
        net, x, started = self.net, self.x, time.perf_counter()
        settings = {
            **dataclasses.asdict(self.options),
            **self.training,
            "optimizer": self.optimizer,
        }
        settings["reading"] = {name: str(value) for name, value in self.options.reading.items()}
        settings = {
            name: str(v) if isinstance(v, Path) else v
            for name, v in settings.items()
            if v not in (None, ())
        }
        with Monitor(net, folder) as monitor:
            history = self._train(monitor)
            write_course(folder, x, self.course)
            save(net, folder / "network.pt")
            final = self._error()
            errors = {
                "initial_error": self.initial,
                "final_error": final,
                "error_ratio": final / (self.initial or 1),
            }
            monitor.hyperparameters(settings, errors)
        self._draw(history, folder)
        summary = {
            **errors,
            "steps": len(history),
            "share_at_floor": analysis.share_at_floor(net),
            "out_of_range": isinstance(net, FlowNetwork)
            and bool(analysis.out_of_range(net, x, self.y).any()),
            "sources": net.sources,
            "targets": net.targets,
            "inputs": x.tolist(),
            "desired": self.y.tolist(),
            "outputs": net.solve(x).outputs.tolist(),
            "seconds": time.perf_counter() - started,
            "settings": settings,
        }
        write_json(folder / "summary.json", summary)
        return summary

    def _train(self, monitor: Monitor) -> History:
        every = max(1, self.training["steps"] // 200)

        def log(history: History) -> None:
            monitor.log(len(history), x=self.x, error=history.loss[-1])
            if len(history) in (10 * every, 50 * every):
                monitor.snapshot(len(history))
            if len(history) >= 1.4 * max(self.course):  # Most of the change comes early.
                self._remember(len(history))

        self.course: dict[int, dict[str, Any]] = {}
        self._remember(0)
        monitor.log(0, x=self.x, error=self.initial)
        monitor.snapshot(0)
        watching: dict[str, Any] = {"progress": True, "callback": log, "every": every}
        stop = TOLERANCE[self.optimizer] * self.initial
        history = train(
            self.net, self.x, self.y, tolerance=stop, **watching, **self.training, **self.base
        )
        monitor.snapshot(len(history))
        self._remember(len(history))
        return history

    def _remember(self, step: int) -> None:
        if not self.course or self.net.graph.num_edges <= MOST_EDGES:
            self.course[step] = {
                name: values.cpu().clone() for name, values in self.net.weight_values().items()
            }

    def _draw(self, history: History, folder: Path) -> None:
        curves = {"error": history.loss, "size of the update": history.update}
        plot.learning_curves(curves, ylabel="").savefig(folder / "learning.png")
        plot.network(self.net, x=self.x if isinstance(self.net, FlowNetwork) else None).savefig(
            folder / "network.png"
        )
        if isinstance(self.net, SpringNetwork):
            plot.strain(self.net, self.x).savefig(folder / "strain.png")
            plot.displacement(self.net, self.x).savefig(folder / "displacement.png")
            plot.animate(self.net, self.x, folder / "pull.gif")
