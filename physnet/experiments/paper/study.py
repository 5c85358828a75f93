"""What the experiments share: seeded networks, ensembles, and the form of a result."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from physnet import graphs
from physnet.datasets import flow_task, spring_task
from physnet.errors import SolveError
from physnet.kernels.lanes import Floats
from physnet.networks.base import squared_error
from physnet.networks.flow import FlowNetwork
from physnet.networks.spring import SpringNetwork
from physnet.training.ensemble import train_ensemble
from physnet.training.history import History

T = TypeVar("T")
FLOW_RATE = 0.5  # The paper's alpha / eta. Its alpha alone barely learns.
SPRING_RATES = {"rest_length": 0.1, "stiffness": 500.0}
UNJOINED_RATE = 1000.0  # For stiffnesses, between terminals that no spring joins.
SMALLEST = 1e-30  # Error ratios are floored here, so that they have logarithms.

_jammed = functools.lru_cache(maxsize=256)(graphs.jammed)


class Member(NamedTuple):
    net: Any
    x: Tensor
    y: Tensor

    def error(self) -> float:
        """From a cold start, as a user would evaluate it. Infinite if there is no equilibrium."""
        try:
            return squared_error(self.net.solve(self.x).outputs, self.y).item()
        except SolveError:
            return float("inf")


@dataclasses.dataclass(frozen=True)
class Study:
    seed: int
    quick: bool
    device: torch.device
    jobs: int
    data: Path | None

    def pick(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    @property
    def nodes(self) -> int:
        return self.pick(512, 64)

    def repeats(self, count: int = 17) -> range:
        """A seed for each realisation."""
        return range(1000 * self.seed, 1000 * self.seed + self.pick(count, 2))

    def graph(self, seed: int, nodes: int | None = None, **options: Any) -> graphs.Graph:
        return _jammed(nodes or self.nodes, seed=seed, **options)

    def flow(
        self,
        seed: int,
        targets: int = 10,
        *,
        nodes: int | None = None,
        distribution: str = "narrow",
        **options: Any,
    ) -> Member:
        graph = self.graph(seed, nodes)
        task = flow_task(graph, 10, targets, seed=seed, distribution=distribution)
        net = FlowNetwork(graph, task.sources, task.targets, device=self.device, **options)
        return Member(net, task.x.to(self.device), task.y.to(self.device))

    def springs(
        self, seed: int, learn: str, targets: int = 3, *, nodes: int | None = None, **options: Any
    ) -> Member:
        graph = self.graph(seed, nodes)
        task = spring_task(graph, 10, targets, seed=seed, **options)
        net = SpringNetwork(graph, task.sources, task.targets, learn=learn, device=self.device)
        return Member(net, task.x.to(self.device), task.y.to(self.device))

    def train(
        self, members: Sequence[Member], steps: int, lr: Any, **options: Any
    ) -> list[History]:
        nets, xs, ys = zip(*members)
        # Starting worker processes would take longer than a quick run.
        jobs = self.pick(self.jobs, 1)
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore", RuntimeWarning
            )  # A failed member shows as an infinite error.
            return train_ensemble(
                nets, xs, ys, steps=steps, lr=lr, n_jobs=jobs, seed=self.seed, **options
            )

    def ratios(self, members: Sequence[Member], steps: int, lr: Any, **options: Any) -> Floats:
        """Train, and return each member's error at each step over its first, `(members, steps)`."""
        histories = self.train(members, steps, lr, **options)
        return np.stack([relative(history.loss, steps) for history in histories])


def relative(values: Tensor, steps: int) -> Floats:
    """`values` over the first of them. Steps after a failure count as infinite."""
    ratios = np.full(steps, np.inf)
    ratios[: len(values)] = (values / values[:1]).numpy()
    return ratios.clip(min=SMALLEST)


def quartiles(values: Any, axis: int | None = None) -> Floats:
    """The lower quartile, the median and the upper quartile. Infinite values count as huge."""
    return np.percentile(np.minimum(values, 1e300), [25, 50, 75], axis=axis)


def spread(values: Any, form: str = ".1e") -> str:
    """Such as `2.0e-03 [1.0e-04, 5.0e-02]`: the median, then the quartiles."""
    low, middle, high = (
        f"{value:{form}}" if value < 1e200 else "failed" for value in quartiles(values)
    )
    return f"{middle} [{low}, {high}]"


class Result:
    """A figure, the numbers drawn in it, and the claims that they settle."""

    def __init__(self, columns: int, rows: int = 1) -> None:
        self.figure = Figure((4.2 * columns, 3.4 * rows), dpi=80, layout="constrained")
        self.axes = list(self.figure.subplots(rows, columns, squeeze=False).flat)
        self.rows: list[tuple[str, str, int, float, float]] = []
        self.claims: list[dict[str, Any]] = []

    def record(self, panel: str, series: str, x: Any, values: Any) -> None:
        """`values` is `(repeats, len(x))`."""
        self.rows += [
            (panel, series, i, float(at), float(value))
            for i, row in enumerate(values)
            for at, value in zip(x, row)
        ]

    def panel(
        self,
        title: str,
        x: Any,
        series: Mapping[str, Any],
        xlabel: str,
        ylabel: str,
        scale: str = "lin-log",
    ) -> Any:
        """Draw the next panel: each series' median and quartiles over repeats. A long axis is thinned to 50 points."""
        ax, x = self.axes.pop(0), np.asarray(x)
        kept = np.unique(np.linspace(0, len(x) - 1, 50).round().astype(int))
        for name, values in series.items():
            values = np.asarray(values, float)[:, kept]
            self.record(title, name, x[kept], values)
            low, middle, high = (np.where(q < 1e200, q, np.nan) for q in quartiles(values, 0))
            (line,) = ax.plot(
                x[kept], middle, marker="o" if len(x) < 12 else None, markersize=4, label=name
            )
            ax.fill_between(x[kept], low, high, color=line.get_color(), alpha=0.15, linewidth=0)
        xscale, yscale = ("log" if part == "log" else "linear" for part in scale.split("-"))
        ax.set(xlabel=xlabel, ylabel=ylabel, xscale=xscale, yscale=yscale)
        ax.set_title(title, fontsize=10)
        ax.grid(alpha=0.25)
        if len(series) > 1:
            ax.legend(frameon=False, fontsize=8)
        return ax

    def curves(
        self, title: str, series: Mapping[str, Floats], ylabel: str = "error / first error"
    ) -> Any:
        return self.panel(
            title, np.arange(next(iter(series.values())).shape[1]), series, "step", ylabel
        )

    def claim(self, claim: str, measured: str, agrees: Any) -> None:
        self.claims.append({"claim": claim, "measured": measured, "agrees": bool(agrees)})
