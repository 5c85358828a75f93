"""Real machines: the cost of their flaws, and of their clock."""

import copy
import statistics
import time

import numpy as np
import torch
from scipy.integrate import solve_ivp

import physnet
from benchmarks.baseline import RelaxingBaseline
from benchmarks.timing import duration, in_turns, report, row, training
from physnet.experiments.machine import dynamics, recordings

X = torch.tensor(
    [[0.018, 0.435, 0.435, 0.018, 0.227, 0.227], [0.435, 0.435, 0.018, 0.018, 0.227, 0.227]]
)
Y = torch.tensor([[0.063], [-0.02]])


def flaws() -> None:
    """The published machine's grid, rate and examples, each held for 100 steps."""
    net = recordings.ideal()
    spreads = {
        "bias": {"gate": 1e-4},
        "mismatch": {"threshold": 0.01, "strength": 4e-6},
        "clamp_offset": 1e-3,
    }
    machines = {
        "ideal": None,
        "flawed": physnet.Hardware.sample(net, 1, **spreads, resolution=1e-6)[0],
    }
    works = {
        name: training(
            copy.deepcopy(net), X, Y, 50_000, 0.27, eta=0.99, repeat=100, hardware=machine
        )
        for name, machine in machines.items()
    }
    times = in_turns(works, 5)
    report("Step with every flaw / ideal step, 32 transistors", times["flawed"], times["ideal"])
    row(
        "A million such steps, which take the machine 100 s",
        duration(1e6 * statistics.median(times["flawed"])),
    )


def relaxing(nodes: int, rate: float, span: float, method: str) -> None:
    """Each side takes the loosest tolerance, a power of ten, that gives the last conductances to
    1e-6.
    """
    net, x, y = dynamics.task(0, nodes)
    y = net.solve(x).outputs.numpy() + y / 2  # Within reach, since the baseline has no floor.
    plain = RelaxingBaseline(
        net.graph.edges.numpy(), net.sources + net.ground, net.targets, np.r_[x, 0], y, rate, 1e-3
    )

    def ours(tolerance: float) -> np.ndarray:
        path = physnet.simulate(
            copy.deepcopy(net), x, y, duration=span, rate=rate, records=2, accuracy=tolerance
        )
        return path.parameters["conductance"][-1].numpy()

    def baseline(tolerance: float) -> np.ndarray:
        found = solve_ivp(
            plain.velocity, (0, span), plain.start, method, [span], rtol=tolerance, atol=tolerance
        )
        return found.y[-net.graph.num_edges :, -1]

    reference, times = ours(1e-9), {}
    for solve in (ours, baseline):
        for tolerance in 10.0 ** -np.arange(4, 11):
            started, error = time.perf_counter(), np.abs(solve(tolerance) - reference).max()
            times[solve] = [time.perf_counter() - started]
            if error < 1e-6:
                break
        else:
            raise RuntimeError(f"{solve.__name__} misses the reference by {error:.0e}.")
    report(
        f"SciPy script by {method} / `simulate`, {nodes} nodes, rate {rate:g}",
        times[baseline],
        times[ours],
    )


def main() -> None:
    flaws()
    for nodes, method in (64, "RK45"), (64, "LSODA"), (512, "RK45"), (512, "LSODA"):
        relaxing(nodes, 2e-3, 5e3, method)
