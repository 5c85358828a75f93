"""Flow networks against the SciPy baseline: jammed, 10 sources, 10 targets, float64."""

import copy

import numba
import numpy as np
import torch

import physnet
from benchmarks.baseline import FlowBaseline
from benchmarks.timing import Work, in_turns, optimizer_step, repeated, report
from physnet.solvers.linear.cholesky import backward, factorize, forward
from physnet.solvers.linear.symbolic import Plan

RATE = 0.05  # Slow enough that no run converges while it is timed.
STEPS = {64: 5000, 512: 1000, 2048: 200}


def problem(
    graph: physnet.Graph, solver: str = "auto"
) -> tuple[physnet.FlowNetwork, torch.Tensor, torch.Tensor]:
    task = physnet.datasets.flow_task(graph)
    return physnet.FlowNetwork(graph, task.sources, task.targets, solver=solver), task.x, task.y


def baseline(net: physnet.FlowNetwork, x: torch.Tensor, y: torch.Tensor, steps: int) -> Work:
    plain = FlowBaseline(
        net.graph.edges.numpy(), net.graph.num_nodes, np.array(net.sources), np.array(net.targets)
    )
    return repeated(lambda: plain.step(x.numpy(), y.numpy(), RATE, 1e-3), steps)


def floor(net: physnet.FlowNetwork, steps: int) -> Work:
    """One bare factorisation and two solves. The clamped solve is a back substitution alone."""
    circuit = net._circuit()
    plan, size = circuit.solver.plan, circuit.size
    matrix = np.zeros(plan.length)
    matrix[circuit.solver.places] = circuit.assembly @ net.conductance.detach().numpy()

    @numba.njit
    def run(plan: Plan, matrix: np.ndarray) -> None:
        lower, work = np.empty_like(matrix), np.empty(size + 1)
        for _ in range(steps):
            for i in range(len(matrix)):
                lower[i] = matrix[i]
            factorize(plan, lower, work)
            forward(plan, lower, work, size)
            backward(plan, lower, work, size)
            backward(plan, lower, work, size - 10)

    return lambda: run(plan, matrix), steps


def measure(nodes: int) -> None:
    net, x, y = problem(physnet.graphs.jammed(nodes))
    steps = STEPS[nodes]
    nets = [copy.deepcopy(net) for _ in range(35)]
    draws = torch.Generator().manual_seed(0)
    xs, ys = (values + 0.1 * torch.randn(64, 10, generator=draws) for values in (x, y))
    times = in_turns(
        {
            "baseline": baseline(net, x, y, steps // 25),
            "loop": repeated(optimizer_step(nets.pop(), x, y, RATE), steps // 5),
            "batch": repeated(optimizer_step(nets.pop(), xs, ys, RATE), steps // 10),
            "train": (lambda: physnet.train(net, x, y, steps=steps, lr=RATE), steps),
            "floor": floor(nets.pop(), steps),
            "ensemble": (
                lambda: physnet.train_ensemble(nets, xs[:32], ys[:32], steps=steps, lr=RATE),
                32 * steps,
            ),
        }
    )
    report(f"Baseline / optimizer loop, {nodes:,} nodes", times["baseline"], times["loop"])
    report(f"Batch of 64 / one sample, {nodes:,} nodes", times["batch"], times["loop"])
    report(f"Baseline / `train`, {nodes:,} nodes", times["baseline"], times["train"])
    report(f"`train` / floor, {nodes:,} nodes", times["train"], times["floor"])
    report(
        f"Baseline / `train_ensemble`, 32 members, {nodes:,} nodes",
        times["baseline"],
        times["ensemble"],
    )


def main() -> None:
    for nodes in STEPS:
        measure(nodes)
