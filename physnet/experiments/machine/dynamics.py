"""Beyond the paper: learning while still relaxing (Stern, Dillavou, Miskin, Durian and Liu, 2022)."""

import numpy as np
import torch
from joblib import Parallel, delayed

from physnet import graphs
from physnet.dynamics.simulate import Trajectory, simulate
from physnet.experiments.paper.study import Result, Study, spread
from physnet.kernels.lanes import Floats
from physnet.networks.flow import FlowNetwork

RATES = 10.0 ** np.arange(-3, 7, 1.5)  # Their R, which is half of physnet's rate.
LEARNED = 1e-2  # Of the first error.


def task(seed: int, nodes: int = 64) -> tuple[FlowNetwork, Floats, Floats]:
    """Five sources, a ground and three targets. The desired pressures are those of other conductances."""
    rng, graph = np.random.default_rng(seed), graphs.jammed(nodes, seed=seed)
    chosen, x = rng.permutation(nodes)[:9].tolist(), rng.standard_normal(5)
    net, teacher = (
        FlowNetwork(graph, chosen[:5], chosen[5:8], ground=chosen[8:], conductance=conductance)
        for conductance in (1.0, rng.uniform(0.5, 1.5, graph.num_edges))
    )
    return net, x, teacher.solve(x).outputs.numpy()


def _learn(seed: int, rate: float, nodes: int) -> tuple[float, float]:
    """The time after which the error stays below `LEARNED`, and the angular frequency at which it swings."""
    duration = 20 / rate + 20 / rate**0.5
    while True:
        net, x, y = task(seed, nodes)
        path = simulate(net, x, y, duration=duration, rate=2 * rate, records=300, accuracy=1e-5)
        last = int((path.loss > LEARNED * path.loss[0]).nonzero()[-1])
        if last < 0.8 * len(path.loss):
            return path.time[last + 1].item(), _frequency(path)
        if duration > 1e3 * (1 / rate + 1):
            return float("inf"), float("nan")
        duration *= 3


def _frequency(path: Trajectory) -> float:
    """From the first turn of the error, which comes after a quarter of a swing. NaN if it never rises."""
    rises = (path.loss.diff() > 0) & (path.loss[1:] > 1e-8 * path.loss[0])
    return torch.pi / 2 / path.time[int(rises.nonzero()[0])].item() if rises.any() else float("nan")


def _slopes(rates: Floats, values: Floats) -> Floats:
    return np.log(values[:, -1] / values[:, 0]) / np.log(rates[-1] / rates[0])


def run(study: Study) -> Result:
    result, seeds, nodes = Result(2), study.repeats(5), study.pick(64, 16)
    work = (delayed(_learn)(seed, rate, nodes) for seed in seeds for rate in RATES)
    found = np.reshape(Parallel(study.pick(study.jobs, 1))(work), (len(seeds), len(RATES), 2))
    times, frequencies = found.transpose(2, 0, 1)
    result.panel("Training time", RATES, {"time": times}, "rate R", "time", "log-log")
    result.panel("Oscillation", RATES[3:], {"frequency": frequencies[:, 3:]}, "rate R", "frequency", "log-log")
    for claim, values, span, expected in [
        ("While learning is slow, training time goes as 1 / R.", times, slice(2), -1.0),
        ("When it is fast, training time goes as 1 / sqrt(R).", times, slice(-3, None), -0.5),
        ("The error then oscillates, at a frequency that goes as sqrt(R).", frequencies, slice(-3, None), 0.5),
    ]:
        slopes = _slopes(RATES[span], values[:, span])
        result.claim(claim, f"The exponent is {spread(slopes, '.2f')}.", abs(np.median(slopes) - expected) < 0.1)
    return result
