"""Beyond the paper: learning while still relaxing (Stern, Dillavou, Miskin, Durian and Liu, 2022)."""

import numpy as np
from joblib import Parallel, delayed

from physnet import graphs
from physnet.dynamics.simulate import simulate
from physnet.experiments.paper.study import Result, Study, spread
from physnet.kernels.lanes import Floats
from physnet.networks.flow import FlowNetwork

RATES = 10.0 ** np.arange(-3, 2, 1.5)  # Their R, which is half of physnet's rate.
LEARNED = 0.1  # Of the first error.


def task(seed: int, nodes: int = 64) -> tuple[FlowNetwork, Floats, Floats]:
    """Five sources, a ground and three targets. The desired pressures are those of other conductances."""
    rng, graph = np.random.default_rng(seed), graphs.jammed(nodes, seed=seed)
    chosen, x = rng.permutation(nodes)[:9].tolist(), rng.standard_normal(5)
    net, teacher = (
        FlowNetwork(graph, chosen[:5], chosen[5:8], ground=chosen[8:], conductance=conductance)
        for conductance in (1.0, rng.uniform(0.5, 1.5, graph.num_edges))
    )
    return net, x, teacher.solve(x).outputs.numpy()


def _learn(seed: int, rate: float, nodes: int) -> float:
    """When the error first falls to `LEARNED`."""
    for duration in (10 / rate + 3 / rate**0.5) * 4.0 ** np.arange(4):
        net, x, y = task(seed, nodes)
        path = simulate(net, x, y, duration=duration, rate=2 * rate, records=200, accuracy=1e-4)
        if len(learned := path.time[path.loss < LEARNED * path.loss[0]]):
            return learned[0].item()
    return float("inf")


def run(study: Study) -> Result:
    result, seeds, nodes = Result(1), study.repeats(5), study.pick(64, 16)
    work = (delayed(_learn)(seed, rate, nodes) for seed in seeds for rate in RATES)
    times = np.reshape(Parallel(study.pick(study.jobs, 1))(work), (len(seeds), len(RATES)))
    result.panel("Training time", RATES, {"time": times}, "rate R", "time", "log-log")
    slopes = np.log(times[:, 1] / times[:, 0]) / np.log(RATES[1] / RATES[0])
    measured = f"The exponent is {spread(slopes, '.2f')}."
    result.claim("While learning is slow, training time goes as 1 / R.", measured, abs(np.median(slopes) + 1) < 0.1)
    return result
