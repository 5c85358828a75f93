"""Materials: the speed of linear response, and how often learning and pruning reach their goals."""

import numpy as np
import torch

import physnet
from benchmarks.timing import in_turns, report, row, training
from physnet.experiments.material import MaterialExperiment, MaterialOptions


def speed() -> None:
    graph = physnet.graphs.jammed(512)
    sources, targets, x, y = physnet.datasets.spring_task(graph)
    xs, ys = (
        values + 0.005 * torch.randn(64, len(values), generator=torch.Generator().manual_seed(0))
        for values in (x, y)
    )
    cases = {"nonlinear": (False, x, y), "linear": (True, x, y), "batch": (True, xs, ys)}
    nets = {
        name: physnet.SpringNetwork(graph, sources, targets, linear=case[0])
        for name, case in cases.items()
    }
    times = in_turns(
        {name: training(nets[name], *case[1:], 200, 100.0) for name, case in cases.items()}, 5
    )
    report("Linear springs: batch of 64 / one sample, 512 nodes", times["batch"], times["linear"])
    report("Nonlinear spring step / linear one, 512 nodes", times["nonlinear"], times["linear"])


def poisson(seeds: range = range(10)) -> None:
    for goal in -0.8, -0.4, 0.0, 0.4, 0.8:
        runs = [
            MaterialExperiment(MaterialOptions(poisson=goal, seed=seed), torch.device("cpu"))
            for seed in seeds
        ]
        steps = [len(list(run.learn())) - 1 for run in runs]
        close = sum(abs(physnet.analysis.poisson_ratio(run.net) - goal) < 0.01 for run in runs)
        detail = f"{min(steps):,} to {max(steps):,} steps"
        row(
            f"Packings that learn a Poisson's ratio of {goal:g} to 0.01, 512 nodes",
            f"{close} of {len(runs)}",
            detail,
        )
    first, *_, last = np.transpose([list(run.age()) for run in runs])
    spans = [
        f"{np.median(each):.2f} ({each.min():.2f} to {each.max():.2f})" for each in (last, first)
    ]
    row("Their ratio after directed aging under compression", spans[0], f"from {spans[1]}")


def pruning(seeds: range = range(20)) -> None:
    """One source and one target, each a near pair that no spring joins."""
    for goal in 1.0, -1.0:
        shares = []
        for seed in seeds:
            graph = physnet.graphs.jammed(256, seed=seed)
            pairs = physnet.datasets.spring_task(graph, 1, 1, seed=seed, joined=False)[:2]
            net = physnet.SpringNetwork(graph, *pairs, linear=True)
            cut = physnet.prune(net, [0.01], [0.01 * goal], tolerance=0.5 * 1e-4**2).edges
            if abs(net([0.01]).item() / 0.01 - goal) <= 0.01:
                shares.append(len(cut) / graph.num_edges)
        detail = f"{np.median(shares):.1%} of bonds cut ({min(shares):.1%} to {max(shares):.1%})"
        what = f"Pruning reaches {goal:g} times the source's strain to 1%, 256 nodes"
        row(what, f"{len(shares)} of {len(seeds)}", detail)


def main() -> None:
    speed()
    poisson()
    pruning()
