"""`physnet material`: a packing learns a Poisson's ratio, beside one that ages under compression."""

import dataclasses
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from tqdm.auto import tqdm

from physnet import graphs, plot
from physnet._checks import as_count, as_number
from physnet.analysis.elasticity import elastic_moduli, poisson_ratio
from physnet.experiments.bounds import Bounds, set_bounds
from physnet.experiments.explore import write_course
from physnet.experiments.output import write_json
from physnet.io.saving import save
from physnet.monitor import Monitor
from physnet.networks.base import squared_error
from physnet.networks.spring import SpringNetwork
from physnet.optim import CoupledLearningOptimizer
from physnet.terminals import BoxStrain
from physnet.training.single import train

STRAIN = -0.05
CLOSE = 1e-3  # Training stops this near the ratio.
FLOOR = 1e-3  # It keeps the material from going floppy.
SPELL = 25  # Steps between two readings of the ratio.
RATES = {"adam": 0.01, "sgd": 50.0}
AGING_RATE, AGING_SPELLS = 2.0, 40


@dataclasses.dataclass(frozen=True)
class Options:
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


class Experiment:
    """The source squeezes one side of the box, and the target is the other, in linear response."""

    def __init__(self, options: Options, device: torch.device) -> None:
        self.options, self.steps = options, as_count(options.steps, "--steps")
        ratio = as_number(options.poisson, "--poisson", -1.0, 1.0)
        seed = as_count(options.seed, "--seed", 0)
        graph = graphs.jammed(as_count(options.nodes, "--nodes", 8), seed=seed)
        self.net, self.aged = (
            SpringNetwork(graph, [BoxStrain(0)], [BoxStrain(1)], linear=True, device=device)
            for _ in range(2)
        )
        for net in self.net, self.aged:
            net.bounds["stiffness"] = (FLOOR, float("inf"))
        set_bounds(self.net, options.floor, options.ceiling)
        self.x, self.y = torch.tensor(
            [[STRAIN], [-ratio * STRAIN]], dtype=torch.float64, device=device
        )
        self.lr = RATES[options.optimizer] if options.lr is None else options.lr
        adam: Any = {"base": torch.optim.Adam, "eps": 1e-14} if options.optimizer == "adam" else {}
        self.optimizer = CoupledLearningOptimizer(
            self.net, self.lr, options.eta, rule=options.rule, seed=seed, **adam
        )

    def learn(self) -> Iterator[float]:
        """The ratio before each step, and after the last, as the network itself reads it."""
        for step in range(self.steps + 1):
            self.optimizer.zero_grad()
            outputs = self.net(self.x)
            yield (ratio := -outputs.item() / STRAIN)
            if abs(ratio - self.options.poisson) < CLOSE or step == self.steps:
                return
            squared_error(outputs, self.y).backward()
            self.optimizer.step()

    def age(self) -> Iterator[float]:
        """The ratio after each spell with both sides squeezed. Springs soften by their strain, towards no goal."""
        yield poisson_ratio(self.aged)
        for _ in range(AGING_SPELLS):
            train(self.aged, self.x, self.x, steps=SPELL, lr=AGING_RATE, rule="aging")
            yield poisson_ratio(self.aged)

    def run(self, folder: Path) -> dict[str, Any]:
        started, net, ratios = time.perf_counter(), self.net, []
        with Monitor(net, folder) as monitor:
            monitor.snapshot(0)
            for step, ratio in enumerate(
                tqdm(self.learn(), total=self.steps, unit="step", desc="material")
            ):
                ratios.append(ratio)
                if step % SPELL == 0:
                    monitor.log(step, x=self.x, poisson_ratio=ratio)
            monitor.snapshot(step)
            aged, moduli = list(self.age()), elastic_moduli(net)
            results = {
                "initial_ratio": ratios[0],
                "final_ratio": poisson_ratio(net),
                "aged_ratio": aged[-1],
            }
            results |= {"bulk_modulus": moduli.bulk, "shear_modulus": moduli.shear, "steps": step}
            monitor.hyperparameters(
                settings := {**dataclasses.asdict(self.options), "lr": self.lr}, results
            )
        save(net, folder / "network.pt")
        plot.network(net).savefig(folder / "network.png")
        write_course(folder, self.x, {})
        plot.animate(net, self.x, folder / "squeeze.gif")
        self._draw(ratios, aged).savefig(folder / "ratio.png")
        reached = abs(ratios[-1] - self.options.poisson) < CLOSE
        summary = {
            **results,
            "reached": reached,
            "seconds": time.perf_counter() - started,
            "settings": settings,
        }
        write_json(folder / "summary.json", summary)
        return summary

    def _draw(self, learned: list[float], aged: list[float]) -> Figure:
        left, right = Figure((8, 3.4), dpi=110, layout="constrained").subplots(1, 2, sharey=True)
        left.axhline(self.options.poisson, color="0.6", linestyle="dashed")
        left.plot(learned)
        left.set(xlabel="step", ylabel="Poisson's ratio", title="Learning towards the dashed line")
        right.plot(range(0, SPELL * len(aged), SPELL), aged, color="C1")
        right.set(xlabel="step", title="Directed aging under compression")
        return left.figure
