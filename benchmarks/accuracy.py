"""Flow solves with conductances over twelve decades, against 60-digit arithmetic."""

import collections
from decimal import Decimal, localcontext

import numpy as np
import torch

import physnet
from benchmarks.timing import row

SOLVERS = ("sparse", "dense", "cg", "multigrid")


def problem(seed: int) -> tuple[physnet.Graph, dict, np.ndarray]:
    """A graph in 2D or 3D, with node and pair terminals; conductances are spread evenly, or sit at
    the extremes.
    """
    rng = np.random.default_rng(seed)
    graph = physnet.graphs.delaunay(int(rng.integers(16, 50)), dim=2 + seed % 2, seed=seed)
    graph = physnet.graphs.lattice((3, 3, 4) if seed % 2 else (6, 7)) if seed % 3 == 0 else graph
    spread = [
        rng.uniform(-6, 6, graph.num_edges),
        *(rng.choice(c, graph.num_edges) for c in ([-6, -6, -6, 6], [-6, -6, 0, 6])),
    ]
    nodes = iter(rng.permutation(graph.num_nodes).tolist())
    terminals = [
        (next(nodes), next(nodes)) if rng.random() < 0.5 else next(nodes) for _ in range(5)
    ]
    k = 10.0 ** spread[rng.integers(3)] * rng.uniform(1, 2, graph.num_edges) ** (seed % 5 > 0)
    options = {
        "sources": terminals[:3],
        "targets": terminals[3:],
        "ground": [next(nodes)],
        "conductance": k.clip(1e-6, 1e6),
    }
    return graph, options, rng.normal(size=3)


def exact_pressures(
    graph: physnet.Graph, k: np.ndarray, held: list, values: list[float]
) -> np.ndarray:
    """By Lagrange multipliers, and elimination with pivoting."""
    with localcontext(prec=60):
        count = graph.num_nodes + len(held)
        system = np.full((count, count + 1), Decimal(0))
        for (i, j), value in zip(graph.edges.tolist(), map(Decimal, k.tolist())):
            system[[i, j], [i, j]] += value
            system[[i, j], [j, i]] -= value
        for at, (terminal, value) in enumerate(zip(held, values), graph.num_nodes):
            system[at, -1] = Decimal(value)
            for node, sign in zip(np.atleast_1d(terminal), (1, -1)):
                system[at, node] = system[node, at] = Decimal(sign)
        for p in range(count):
            best = p + np.abs(system[p:, p]).argmax()
            system[[p, best]] = system[[best, p]]
            system[p] /= system[p, p]
            others = [i for i in np.flatnonzero(system[:, p]) if i != p]
            system[others, p:] -= np.outer(system[others, p], system[p, p:])
    return system[: graph.num_nodes, -1].astype(float)


def errors(seed: int) -> dict[str, float | None]:
    """For each solver, the worst error of a pressure or of the update, in units of the inputs.

    `None` is a refusal.
    """
    graph, options, x = problem(seed)
    held, (i, j) = options["sources"] + options["ground"], graph.edges.T
    free = exact_pressures(graph, options["conductance"], held, [*x, 0])
    clamped = exact_pressures(
        graph, options["conductance"], held + options["targets"], [*x, 0, 0, 0]
    )
    update, found = 0.5 * ((clamped[i] - clamped[j]) ** 2 - (free[i] - free[j]) ** 2), {}
    for solver in SOLVERS:
        net = physnet.FlowNetwork(graph, **options, solver=solver)
        try:
            miss = np.abs(net.solve(x).nodes.numpy() - free).max() / np.abs(x).max()
            physnet.CoupledLearningOptimizer(net, 0.0, 1.0).backward(
                torch.from_numpy(x), torch.zeros(2)
            )
            found[solver] = max(
                miss, np.abs(net.conductance.grad.numpy() - update).max() / np.abs(x).max() ** 2
            )
        except physnet.errors.SolveError:
            found[solver] = None
    return found


def main(count: int = 2000) -> None:
    found = collections.defaultdict(list)
    for seed in range(count):
        for solver, error in errors(seed).items():
            found[solver].append(error)
    for solver, values in found.items():
        worst = max(error for error in values if error is not None)
        row(
            f"Refused of {count:,} over twelve decades, `{solver}`",
            str(values.count(None)),
            f"worst error {worst:.0e}",
        )
