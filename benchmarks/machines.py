"""Real machines: the cost of their flaws, and of their clock."""

import copy
import statistics
import timeit

import numpy as np
import torch
from scipy.integrate import solve_ivp

import physnet
from benchmarks.baseline import RelaxingBaseline
from benchmarks.timing import duration, in_turns, report, row, training
from physnet.experiments.machine import dynamics, recordings

X = torch.tensor([[0.018, 0.435, 0.435, 0.018, 0.227, 0.227], [0.435, 0.435, 0.018, 0.018, 0.227, 0.227]])
Y = torch.tensor([[0.063], [-0.02]])


def flaws() -> None:
    """The published machine's grid, rate and examples, each held for 100 steps."""
    net = recordings.ideal()
    spreads = {"bias": {"gate": 1e-4}, "mismatch": {"threshold": 0.01, "strength": 4e-6}, "clamp_offset": 1e-3}
    machines = {"ideal": None, "flawed": physnet.Hardware.sample(net, 1, **spreads, resolution=1e-6)[0]}
    works = {
        name: training(copy.deepcopy(net), X, Y, 50_000, 0.27, eta=0.99, repeat=100, hardware=machine)
        for name, machine in machines.items()
    }
    times = in_turns(works, 5)
    report("Step with every flaw / ideal step, 32 transistors", times["flawed"], times["ideal"])
    row("A million such steps, which take the machine 100 s", duration(1e6 * statistics.median(times["flawed"])))


def relaxing(nodes: int, rate: float, span: float, method: str) -> None:
    """The script takes the same tolerances, and SciPy's `method`."""
    (net, x, y), ends = dynamics.task(0, nodes), {}
    plain = RelaxingBaseline(net.graph.edges.numpy(), net.sources + net.ground, net.targets, np.r_[x, 0], y, rate, 1e-3)

    def ours(accuracy: float = 1e-5) -> None:
        path = physnet.simulate(copy.deepcopy(net), x, y, duration=span, rate=rate, records=2, accuracy=accuracy)
        ends[accuracy] = path.parameters["conductance"][-1].numpy()

    def script() -> None:
        found = solve_ivp(plain.velocity, (0, span), plain.start, method, [span], rtol=1e-7, atol=1e-7)
        ends[method] = found.y[-net.graph.num_edges :, -1]

    ours(1e-9)  # The reference, which also compiles.
    times = {name: [timeit.timeit(work, number=1)] for name, work in (("ours", ours), ("script", script))}
    theirs, own = (np.abs(ends[key] - ends[1e-9]).max() for key in (method, 1e-5))
    what = f"SciPy script by {method} / `simulate`, {nodes} nodes, rate {rate:g} (errors {theirs:.0e} and {own:.0e})"
    report(what, times["script"], times["ours"])


def main() -> None:
    flaws()
    for nodes, method in (64, "RK45"), (64, "LSODA"), (512, "RK45"), (512, "LSODA"):
        relaxing(nodes, 2e-3, 5e3, method)
