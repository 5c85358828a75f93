"""Beyond the paper: learning while still relaxing (Stern, Dillavou, Miskin,
Durian and Liu, 2022).
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy.signal import find_peaks

from physnet import graphs
from physnet.dynamics.simulate import simulate
from physnet.experiments.paper.study import Result, Study, spread
from physnet.kernels.lanes import Floats
from physnet.networks.flow import FlowNetwork

RATES = 10.0 ** np.arange(-3, 7, 1.5)  # Their R, which is half of physnet's rate.
LEARNED = 1e-4  # Of the first error.
RECORDS = 600
FEWEST_DIPS = 8
UNEVENNESS = 0.25  # The interquartile range of the gaps between dips, as a share of their median.
MOST_TASKS = 100  # That are tried, to find those that ring.


class Training(NamedTuple):
    """One task, learned at one rate."""

    duration: float  # Until the error falls below `LEARNED` for good. It is NaN if it never does.
    time: Floats
    error: Floats


def task(seed: int, nodes: int = 64) -> tuple[FlowNetwork, Floats, Floats]:
    """Theirs: five sources from N(0, 1), a ground, and three targets from N(0, 0.2**2)."""
    rng = np.random.default_rng(seed)
    graph = graphs.jammed(nodes, seed=seed)
    chosen = rng.permutation(graph.num_nodes)[:9].tolist()
    net = FlowNetwork(graph, chosen[:5], chosen[5:8], ground=chosen[8:])
    x = rng.normal(0, 1, 5)
    y = rng.normal(0, 0.2, 3)
    return net, x, y


def _error(seed: int, rate: float, length: float = 1.0) -> tuple[Floats, Floats]:
    """Times, and the error then as a share of the first.

    A `length` of 1 is enough for most tasks.
    """
    net, x, y = task(seed)
    duration = length * (100 / rate + 250 / rate**0.5)
    path = simulate(net, x, y, duration=duration, rate=2 * rate, records=RECORDS, accuracy=1e-4)
    return path.time.numpy(), (path.loss / path.loss[0]).numpy()


def _learn(seed: int, rate: float, tries: int) -> Training:
    """Simulate until the task is learned, for three times as long at each try."""
    for length in 3.0 ** np.arange(tries):
        time, error = _error(seed, rate, length)
        last = np.flatnonzero(error > LEARNED)[-1]
        if last < 0.8 * RECORDS:
            return Training(time[last + 1], time, error)
    return Training(np.nan, time, error)


def frequency(time: Floats, error: Floats) -> float:
    """How often the error dips, if it rings: many dips, evenly spaced.

    Other dips have no frequency.
    """
    dips = time[find_peaks(-np.log(error), prominence=0.1)[0]]
    if len(dips) < FEWEST_DIPS:
        return np.nan
    low, period, high = np.percentile(np.diff(dips), [25, 50, 75])
    return 1 / period if high - low < UNEVENNESS * period else np.nan


def _ringing(seeds: Iterable[int], rates: Floats) -> Iterator[list[float]]:
    """The frequency at each of `rates`, for each task that rings at the last two."""
    for seed in seeds:
        fastest = [frequency(*_error(seed, rate)) for rate in rates[-2:]]
        if np.isfinite(fastest).all():
            yield [frequency(*_error(seed, rate)) for rate in rates[:-2]] + fastest


def run(study: Study) -> Result:
    result = Result(3)
    rates = study.sized(RATES, RATES[[0, 1, -2, -1]])
    tasks = _learn_at_each_rate(study, rates)
    times = np.array([[training.duration for training in row] for row in tasks])
    learned = ~np.isnan(times).any(1)

    ax = result.axes.pop(0)
    shown = tasks[int(learned.argmax())]
    for rate, (_, time, error) in zip(rates[::2], shown[::2]):
        ax.loglog(time[1:], error[1:], linewidth=0.8, label=f"R = {rate:g}")
    ax.set(xlabel="time", ylabel="error / first error", ylim=(LEARNED / 100, None))
    ax.legend(frameon=False, fontsize=8)
    drawn = times[learned] if learned.any() else times
    result.panel("Training time", rates, {"time": drawn}, "rate R", "time", "log-log")

    first = study.repeats(1)[0]
    fast = rates[study.sized(-4, -2) :]
    ringing = _ringing(range(first, first + MOST_TASKS), fast)
    frequencies = np.array(list(itertools.islice(ringing, len(tasks))))
    rings = ~np.isnan(frequencies).any(0)
    series = {"frequency": frequencies[:, rings]}
    result.panel(
        "Oscillation", fast[rings], series, "rate R", "dips of the error / time", "log-log"
    )

    def judge(claim: str, values: Floats, pair: list[int], exponent: float) -> None:
        slopes = np.diff(np.log(values[:, pair]))[:, 0] / np.diff(np.log(rates[pair]))
        if np.isfinite(slopes).any():
            slopes = slopes[np.isfinite(slopes)]
        result.claim(
            claim,
            f"The exponent is {spread(slopes, '.2f')}, from {len(slopes)} of {len(tasks)} tasks.",
            abs(np.median(slopes) - exponent) < 0.1,
        )

    slowest = [0, 1]
    fastest = [-2, -1]
    judge("While learning is slow, training time goes as 1 / R.", times, slowest, -1.0)
    judge("When it is fast, training time goes as 1 / sqrt(R).", times, fastest, -0.5)
    judge(
        "The error then oscillates, at a frequency that goes as sqrt(R).", frequencies, fastest, 0.5
    )
    return result


def _learn_at_each_rate(study: Study, rates: Floats) -> list[list[Training]]:
    """A row for each of the first tasks that can be learned at the slowest rate.

    The others ask for pressures that the sources can barely give, and are not learned at any rate.
    """
    rows: dict[int, list[Training]] = {}
    seed = study.repeats(1)[0]
    while len(rows) < study.sized(5, 1):
        slowest = _learn(seed, rates[0], 2)
        if slowest.duration > 0:
            rows[seed] = [slowest]
        seed += 1
    work = list(itertools.product(rows, rates[1:]))
    parallel = Parallel(study.sized(study.jobs, 1))
    faster = parallel(delayed(_learn)(seed, rate, 3) for seed, rate in work)
    for (seed, _), training in zip(work, faster):
        rows[seed].append(training)
    return list(rows.values())
