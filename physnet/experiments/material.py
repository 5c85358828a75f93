"""`physnet material`: a packing learns a Poisson's ratio, beside one that ages when squeezed."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import torch
from matplotlib.figure import Figure

from physnet import graphs, plot
from physnet._checks import as_count, as_number
from physnet._progress import progress_bar
from physnet.analysis.elasticity import elastic_moduli, poisson_ratio
from physnet.experiments.bounds import Bounds, set_bounds
from physnet.experiments.explore import write_snapshots
from physnet.experiments.frame import Experiment, Keywords, Summary
from physnet.monitor import Monitor
from physnet.networks.base import squared_error
from physnet.networks.spring import SpringNetwork
from physnet.optim import CoupledLearningOptimizer
from physnet.terminals import BoxStrain
from physnet.training.single import train

STRAIN = -0.05
TOLERANCE = 1e-3  # Training stops this near the ratio.
FLOOR = 1e-3  # It keeps the material from going floppy.
INTERVAL = 25  # Steps between two readings of the ratio.
RATES = {"adam": 0.01, "sgd": 50.0}
AGING_RATE = 2.0
AGING_READINGS = 40


@dataclasses.dataclass(frozen=True)
class MaterialOptions:
    """The flags of `physnet material`."""

    poisson: float = -0.5
    nodes: int = 512
    steps: int = 5000
    rule: str = "coupled"
    optimizer: str = "adam"
    lr: float | None = None
    eta: float = 1e-3
    floor: Bounds = ()
    ceiling: Bounds = ()
    seed: int = 0


def _material(graph: graphs.Graph, device: torch.device) -> SpringNetwork:
    net = SpringNetwork(graph, [BoxStrain(0)], [BoxStrain(1)], linear=True, device=device)
    net.bounds["stiffness"] = (FLOOR, float("inf"))
    return net


class MaterialExperiment(Experiment):
    """The source squeezes one side of the box, and the target is the other, in linear response."""

    net: SpringNetwork

    def __init__(self, options: MaterialOptions, device: torch.device) -> None:
        self.options = options
        self.steps = as_count(options.steps, "--steps")
        ratio = as_number(options.poisson, "--poisson", -1.0, 1.0)
        seed = as_count(options.seed, "--seed", 0)
        graph = graphs.jammed(as_count(options.nodes, "--nodes", 8), seed=seed)
        self.net = _material(graph, device)
        self.aged = _material(graph, device)
        set_bounds(self.net, options.floor, options.ceiling)
        self.x = torch.tensor([STRAIN], dtype=torch.float64, device=device)
        self.y = torch.tensor([-ratio * STRAIN], dtype=torch.float64, device=device)
        self.lr = RATES[options.optimizer] if options.lr is None else options.lr
        adam: Keywords = {}
        if options.optimizer == "adam":
            adam = {"base": torch.optim.Adam, "eps": 1e-14}
        self.optimizer = CoupledLearningOptimizer(
            self.net, self.lr, options.eta, rule=options.rule, seed=seed, **adam
        )

    def learn(self) -> Iterator[float]:
        """The ratio before each step, and after the last, as the network itself reads it."""
        for step in range(self.steps + 1):
            self.optimizer.zero_grad()
            outputs = self.net(self.x)
            ratio = -outputs.item() / STRAIN
            yield ratio
            if abs(ratio - self.options.poisson) < TOLERANCE or step == self.steps:
                return
            squared_error(outputs, self.y).backward()
            self.optimizer.step()

    def age(self) -> Iterator[float]:
        """The ratio after each interval with both sides squeezed.

        Springs soften by their strain, towards no goal.
        """
        yield poisson_ratio(self.aged)
        for _ in range(AGING_READINGS):
            train(self.aged, self.x, self.x, steps=INTERVAL, lr=AGING_RATE, rule="aging")
            yield poisson_ratio(self.aged)

    def train(self, monitor: Monitor, folder: Path) -> None:
        self.ratios: list[float] = []
        monitor.snapshot(0)
        ratios = progress_bar(self.steps, "step", iterable=self.learn(), desc="material")
        for step, ratio in enumerate(ratios):
            self.ratios.append(ratio)
            if step % INTERVAL == 0:
                monitor.log(step, x=self.x, poisson_ratio=ratio)
        monitor.snapshot(step)
        self.aged_ratios = list(self.age())

    def evaluate(self, monitor: Monitor) -> dict[str, float]:
        moduli = elastic_moduli(self.net)
        return {
            "initial_ratio": self.ratios[0],
            "final_ratio": poisson_ratio(self.net),
            "aged_ratio": self.aged_ratios[-1],
            "bulk_modulus": moduli.bulk,
            "shear_modulus": moduli.shear,
            "steps": len(self.ratios) - 1,
        }

    def settings(self) -> dict[str, object]:
        return {**dataclasses.asdict(self.options), "lr": self.lr}

    def write_files(self, folder: Path) -> None:
        plot.network(self.net).savefig(folder / "network.png")
        write_snapshots(folder, self.x, {})
        plot.animate(self.net, self.x, folder / "squeeze.gif")
        self._draw(self.ratios, self.aged_ratios).savefig(folder / "ratio.png")

    def details(self) -> dict[str, object]:
        return {"reached": abs(self.ratios[-1] - self.options.poisson) < TOLERANCE}

    def report(self, summary: Summary) -> list[str]:
        lines = [
            f"Poisson's ratio went from {summary['initial_ratio']:.3f} "
            f"to {summary['final_ratio']:.3f} in {summary['steps']:,} steps. "
            f"Directed aging under compression takes it to {summary['aged_ratio']:.3f}."
        ]
        if not summary["reached"]:
            goal = self.options.poisson
            lines.append(f"It did not reach {goal:g}. Try more --steps, or another --lr.")
        return lines

    def _draw(self, learned: list[float], aged: list[float]) -> Figure:
        figure = Figure((8, 3.4), dpi=110, layout="constrained")
        left, right = figure.subplots(1, 2, sharey=True)
        left.axhline(self.options.poisson, color="0.6", linestyle="dashed")
        left.plot(learned)
        left.set(xlabel="step", ylabel="Poisson's ratio", title="Learning towards the dashed line")
        right.plot(range(0, INTERVAL * len(aged), INTERVAL), aged, color="C1")
        right.set(xlabel="step", title="Directed aging under compression")
        return figure
