"""Beyond the paper: learning while still relaxing (Stern, Dillavou, Miskin, Durian and Liu, 2022)."""

import itertools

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


def task(seed: int, nodes: int = 64) -> tuple[FlowNetwork, Floats, Floats]:
    """Theirs: five sources from N(0, 1), a ground, and three targets from N(0, 0.2**2)."""
    rng, graph = np.random.default_rng(seed), graphs.jammed(nodes, seed=seed)
    chosen = rng.permutation(graph.num_nodes)[:9].tolist()
    return FlowNetwork(graph, chosen[:5], chosen[5:8], ground=chosen[8:]), rng.normal(0, 1, 5), rng.normal(0, 0.2, 3)


def _learn(seed: int, rate: float, tries: int) -> tuple[float, float, Floats, Floats]:
    """When the error falls below `LEARNED` for good, if it does; how often it first dips; and its course."""
    frequency = None
    for duration in (100 / rate + 250 / rate**0.5) * 3.0 ** np.arange(tries):
        net, x, y = task(seed)
        path = simulate(net, x, y, duration=duration, rate=2 * rate, records=RECORDS, accuracy=1e-4)
        time, error = path.time.numpy(), (path.loss / path.loss[0]).numpy()
        last = np.flatnonzero(error > LEARNED)[-1]
        if frequency is None:  # The shortest run has the finest records.
            dips = time[find_peaks(-np.log(error[: last + 2]), prominence=0.1)[0]]
            frequency = 1 / np.median(np.diff(dips)) if len(dips) > 1 else np.nan
        if last < 0.8 * RECORDS:
            return time[last + 1], frequency, time, error
    return np.nan, frequency or np.nan, time, error


def run(study: Study) -> Result:
    result = Result(3)
    # Some tasks ask for pressures that the sources can barely give, and are not learned at any rate.
    tried = ((seed, _learn(seed, RATES[0], 2)) for seed in itertools.count(study.repeats(1)[0]))
    slowest = dict(itertools.islice(((seed, course) for seed, course in tried if course[0] > 0), study.pick(5, 1)))
    seeds, rates = list(slowest), study.pick(RATES, RATES[[0, 1, -2, -1]])
    work = (delayed(_learn)(seed, rate, 3) for seed in seeds for rate in rates[1:])
    faster = iter(Parallel(study.pick(study.jobs, 1))(work))
    found = [course for seed in seeds for course in (slowest[seed], *itertools.islice(faster, len(rates) - 1))]
    times, swings = (np.reshape([each[at] for each in found], (len(seeds), -1)) for at in (0, 1))
    learned = ~np.isnan(times).any(1)

    ax, shown = result.axes.pop(0), found[int(learned.argmax()) * len(rates) :]
    for rate, (_, _, time, error) in list(zip(rates, shown))[::2]:
        ax.loglog(time[1:], error[1:], linewidth=0.8, label=f"R = {rate:g}")
    ax.set(xlabel="time", ylabel="error / first error", ylim=(LEARNED / 100, None))
    ax.legend(frameon=False, fontsize=8)
    result.panel(
        "Training time", rates, {"time": times[learned] if learned.any() else times}, "rate R", "time", "log-log"
    )
    fast = ~np.isnan(swings).any(0)
    result.panel(
        "Oscillation", rates[fast], {"frequency": swings[:, fast]}, "rate R", "dips of the error / time", "log-log"
    )

    for claim, values, pair, exponent in [
        ("While learning is slow, training time goes as 1 / R.", times, [0, 1], -1.0),
        ("When it is fast, training time goes as 1 / sqrt(R).", times, [-2, -1], -0.5),
        ("The error then oscillates, at a frequency that goes as sqrt(R).", swings, [-2, -1], 0.5),
    ]:
        slopes = np.diff(np.log(values[:, pair]))[:, 0] / np.diff(np.log(rates[pair]))
        slopes = slopes[np.isfinite(slopes)] if np.isfinite(slopes).any() else slopes
        measured = f"The exponent is {spread(slopes, '.2f')}, from {len(slopes)} of {len(seeds)} tasks."
        result.claim(claim, measured, abs(np.median(slopes) - exponent) < 0.1)
    return result
