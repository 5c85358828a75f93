"""Beyond the paper: learning while still relaxing (Stern, Dillavou, Miskin, Durian and Liu, 2022)."""

import itertools
from collections.abc import Iterable, Iterator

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


def task(seed: int, nodes: int = 64) -> tuple[FlowNetwork, Floats, Floats]:
    """Theirs: five sources from N(0, 1), a ground, and three targets from N(0, 0.2**2)."""
    rng, graph = np.random.default_rng(seed), graphs.jammed(nodes, seed=seed)
    chosen = rng.permutation(graph.num_nodes)[:9].tolist()
    return (
        FlowNetwork(graph, chosen[:5], chosen[5:8], ground=chosen[8:]),
        rng.normal(0, 1, 5),
        rng.normal(0, 0.2, 3),
    )


def _error(seed: int, rate: float, length: float = 1.0) -> tuple[Floats, Floats]:
    """Times, and the error then as a share of the first. A `length` of 1 is enough for most tasks."""
    net, x, y = task(seed)
    duration = length * (100 / rate + 250 / rate**0.5)
    path = simulate(net, x, y, duration=duration, rate=2 * rate, records=RECORDS, accuracy=1e-4)
    return path.time.numpy(), (path.loss / path.loss[0]).numpy()


def _learn(seed: int, rate: float, tries: int) -> tuple[float, Floats, Floats]:
    """When the error falls below `LEARNED` for good, if it does; and its course."""
    for length in 3.0 ** np.arange(tries):
        time, error = _error(seed, rate, length)
        last = np.flatnonzero(error > LEARNED)[-1]
        if last < 0.8 * RECORDS:
            return time[last + 1], time, error
    return np.nan, time, error


def frequency(time: Floats, error: Floats) -> float:
    """How often the error dips, if it rings: many dips, evenly spaced. Other dips have no frequency."""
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
    # Some tasks ask for pressures that the sources can barely give, and are not learned at any rate.
    tried = ((seed, _learn(seed, RATES[0], 2)) for seed in itertools.count(study.repeats(1)[0]))
    slowest = dict(
        itertools.islice(
            ((seed, course) for seed, course in tried if course[0] > 0), study.pick(5, 1)
        )
    )
    seeds, rates = list(slowest), study.pick(RATES, RATES[[0, 1, -2, -1]])
    work = (delayed(_learn)(seed, rate, 3) for seed in seeds for rate in rates[1:])
    faster = iter(Parallel(study.pick(study.jobs, 1))(work))
    found = [
        course
        for seed in seeds
        for course in (slowest[seed], *itertools.islice(faster, len(rates) - 1))
    ]
    times = np.reshape([each[0] for each in found], (len(seeds), -1))
    learned = ~np.isnan(times).any(1)

    ax, shown = result.axes.pop(0), found[int(learned.argmax()) * len(rates) :]
    for rate, (_, time, error) in list(zip(rates, shown))[::2]:
        ax.loglog(time[1:], error[1:], linewidth=0.8, label=f"R = {rate:g}")
    ax.set(xlabel="time", ylabel="error / first error", ylim=(LEARNED / 100, None))
    ax.legend(frameon=False, fontsize=8)
    result.panel(
        "Training time",
        rates,
        {"time": times[learned] if learned.any() else times},
        "rate R",
        "time",
        "log-log",
    )
    first = study.repeats(1)[0]
    fast = rates[study.pick(-4, -2) :]
    swings = np.array(
        list(itertools.islice(_ringing(range(first, first + MOST_TASKS), fast), len(seeds)))
    )
    rings = ~np.isnan(swings).any(0)
    result.panel(
        "Oscillation",
        fast[rings],
        {"frequency": swings[:, rings]},
        "rate R",
        "dips of the error / time",
        "log-log",
    )

    for claim, values, pair, exponent in [
        ("While learning is slow, training time goes as 1 / R.", times, [0, 1], -1.0),
        ("When it is fast, training time goes as 1 / sqrt(R).", times, [-2, -1], -0.5),
        ("The error then oscillates, at a frequency that goes as sqrt(R).", swings, [-2, -1], 0.5),
    ]:
        slopes = np.diff(np.log(values[:, pair]))[:, 0] / np.diff(np.log(rates[pair]))
        slopes = slopes[np.isfinite(slopes)] if np.isfinite(slopes).any() else slopes
        measured = (
            f"The exponent is {spread(slopes, '.2f')}, from {len(slopes)} of {len(seeds)} tasks."
        )
        result.claim(claim, measured, abs(np.median(slopes) - exponent) < 0.1)
    return result
