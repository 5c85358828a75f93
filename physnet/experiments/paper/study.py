"""What the experiments share: seeded networks, ensembles, and the form of a result."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypedDict, TypeVar

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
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
Source = Literal["paper", "ours"]
FLOW_RATE = 0.5  # The paper's alpha / eta. Its alpha alone barely learns.
SPRING_RATES = {"rest_length": 0.1, "stiffness": 500.0}
UNJOINED_RATE = 1000.0  # For stiffnesses, between terminals that no spring joins.
SMALLEST = 1e-30  # Error ratios are raised to this, so that they have logarithms.
HUGE = 1e300  # Stands for a failed run's infinite error, between which quartiles interpolate.
FAILED = 1e200  # A quartile above this falls among failed runs.

_jammed = functools.lru_cache(maxsize=256)(graphs.jammed)


class Member(NamedTuple):
    """One network of an ensemble, with its task."""

    net: FlowNetwork | SpringNetwork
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
    """The flags of `physnet reproduce`, and the networks and training that they imply."""

    seed: int
    quick: bool
    device: torch.device
    jobs: int
    data: Path | None

    def sized(self, full: T, quick: T) -> T:
        """`full`, or under `--quick` its smaller stand-in."""
        return quick if self.quick else full

    @property
    def nodes(self) -> int:
        return self.sized(512, 64)

    def repeats(self, count: int = 17) -> range:
        """A seed for each realisation."""
        return range(1000 * self.seed, 1000 * self.seed + self.sized(count, 2))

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
        self, members: Sequence[Member], steps: int, lr: float, **options: Any
    ) -> list[History]:
        nets, xs, ys = zip(*members)
        # Starting worker processes would take longer than a quick run.
        jobs = self.sized(self.jobs, 1)
        with warnings.catch_warnings():
            # A failed member shows as an infinite error.
            warnings.simplefilter("ignore", RuntimeWarning)
            return train_ensemble(
                nets, xs, ys, steps=steps, lr=lr, n_jobs=jobs, seed=self.seed, **options
            )

    def ratios(self, members: Sequence[Member], steps: int, lr: float, **options: Any) -> Floats:
        """Train, and return each member's error at each step over its first, `(members, steps)`."""
        histories = self.train(members, steps, lr, **options)
        return np.stack([relative(history.loss, steps) for history in histories])


def relative(values: Tensor, steps: int) -> Floats:
    """`values` over the first of them. Steps after a failure count as infinite."""
    ratios = np.full(steps, np.inf)
    ratios[: len(values)] = (values / values[:1]).numpy()
    return ratios.clip(min=SMALLEST)


def quartiles(values: ArrayLike, axis: int | None = None) -> Floats:
    """The lower quartile, the median and the upper quartile. Infinite values count as huge."""
    return np.percentile(np.minimum(values, HUGE), [25, 50, 75], axis=axis)


def spread(values: ArrayLike, form: str = ".1e") -> str:
    """Such as `2.0e-03 [1.0e-04, 5.0e-02]`: the median, then the quartiles."""
    texts = [f"{value:{form}}" if value < FAILED else "failed" for value in quartiles(values)]
    low, middle, high = texts
    return f"{middle} [{low}, {high}]"


class Verdict(TypedDict):
    """A statement, and whether the measurement bears it out.

    `source` is "paper" if the paper in question makes the statement, even where the threshold is
    ours. It is "ours" for a check that the paper does not make, and for a further test of a claim
    that another verdict already judges, with an optimizer or a task of our own.
    """

    claim: str
    measured: str
    agrees: bool
    source: Source


class Result:
    """A figure, the numbers drawn in it, and the claims that they settle."""

    def __init__(self, columns: int, rows: int = 1) -> None:
        self.figure = Figure((4.2 * columns, 3.4 * rows), dpi=80, layout="constrained")
        self.axes = list(self.figure.subplots(rows, columns, squeeze=False).flat)
        self.rows: list[tuple[str, str, int, float, float]] = []
        self.claims: list[Verdict] = []

    def record(self, panel: str, series: str, x: ArrayLike, values: ArrayLike) -> None:
        """`values` is `(repeats, len(x))`."""
        for repeat, row in enumerate(np.asarray(values)):
            for at, value in zip(np.asarray(x), row):
                self.rows.append((panel, series, repeat, float(at), float(value)))

    def panel(
        self,
        title: str,
        x: ArrayLike,
        series: Mapping[str, ArrayLike],
        xlabel: str,
        ylabel: str,
        scale: str = "lin-log",
    ) -> Axes:
        """Draw the next panel: each series' median and quartiles over repeats.

        A long axis is thinned to 50 points.
        """
        ax = self.axes.pop(0)
        x = np.asarray(x)
        kept = np.unique(np.linspace(0, len(x) - 1, 50).round().astype(int))
        for name, values in series.items():
            values = np.asarray(values, float)[:, kept]
            self.record(title, name, x[kept], values)
            low, middle, high = (np.where(q < FAILED, q, np.nan) for q in quartiles(values, 0))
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
    ) -> Axes:
        """Draw the next panel against the step. Each series is `(repeats, steps)`."""
        steps = next(iter(series.values())).shape[1]
        return self.panel(title, np.arange(steps), series, "step", ylabel)

    def judge(self, claim: str, measured: str, agrees: bool | np.bool_, source: Source) -> None:
        self.claims.append(
            Verdict(claim=claim, measured=measured, agrees=bool(agrees), source=source)
        )

    def claim(self, claim: str, measured: str, agrees: bool | np.bool_) -> None:
        """Judge one of the paper's own claims."""
        self.judge(claim, measured, agrees, "paper")

    def check(self, claim: str, measured: str, agrees: bool | np.bool_) -> None:
        """Judge a statement that is ours, and not the paper's."""
        self.judge(claim, measured, agrees, "ours")
