"""Rules, optimizers and energies that are written once, in torch, against the default step."""

import copy
import random
import statistics

import torch
from torch import Tensor

import physnet
from benchmarks.flow import RATE, problem
from benchmarks.timing import in_new_process, in_turns, report, row, training
from physnet import rules

FIRST_STEP = """
import time, torch, physnet
graph, start = physnet.graphs.lattice(4), time.perf_counter()
def valve(p, q, k):
    drop = p - q
    for bend in {}:
        drop = drop + 0.01 * getattr(drop, bend)()
    return k * (0.1 * drop**2 + torch.nn.functional.softplus(drop) ** 2)
net = physnet.EnergyNetwork(graph, [0, 15], [6], physnet.Term(valve, k=1.0))
physnet.train(net, [1.0, 0.0], [0.5], steps=1, lr=0.1)
print(time.perf_counter() - start)
"""


class Saturating(rules.Rule):
    """That of `examples/own_rule.py`."""

    def __init__(self, limit: float) -> None:
        self.limit = limit

    def rate(self, probe: rules.Probe) -> Tensor:
        signal = probe.contrast(0, probe.eta) / probe.eta
        return self.limit * (signal / self.limit).tanh()


def pipe(p: Tensor, q: Tensor, conductance: Tensor) -> Tensor:
    return 0.5 * conductance * (p - q) ** 2


def leaky_valve(p: Tensor, q: Tensor, conductance: Tensor) -> Tensor:
    return conductance * (0.1 * (p - q) ** 2 + torch.nn.functional.softplus(p - q) ** 2)


def variations() -> None:
    net, x, y = problem(physnet.graphs.jammed(512))
    local = ["centered", "equilibrium_propagation", "sign_of_flow", "one_sided", "sign", "aging"]
    options = {f'`"{name}"`': {"rule": name} for name in local} | {
        "`Aging(period=10)`": {"rule": rules.Aging(period=10)},
        "`Intermittent`": {"rule": rules.Intermittent(probability=0.5)},
        "A user's rule": {"rule": Saturating(0.01)},
        "Momentum": {"momentum": 0.5},
        "Adam": {"base": torch.optim.Adam},
    }
    works = {
        name: training(net, x, y, 1000, 1e-4, **given)
        for name, given in {"default": {}, **options}.items()
    }
    works["float32"] = training(copy.deepcopy(net).float(), x, y, 1000, 1e-4)
    times = in_turns(works)
    for name in list(works)[1:]:
        report(f"{name} / the default step, 512 nodes", times[name], times["default"])

    draws = torch.Generator().manual_seed(0)
    xs, ys = (values + 0.1 * torch.randn(64, 10, generator=draws) for values in (x, y))
    written = physnet.EnergyNetwork(
        net.graph, net.sources, net.targets, physnet.Term(pipe, conductance=1.0)
    )
    works = {rule: training(net, xs, ys, 200, 1e-4, rule=rule) for rule in ("sign", "coupled")}
    times = in_turns(
        works
        | {"flow": training(net, x, y, 1000, RATE), "written": training(written, x, y, 1000, RATE)}
    )
    report('`"sign"` / `"coupled"`, batch of 64', times["sign"], times["coupled"])
    report("Pipes as an `EnergyNetwork` / `FlowNetwork`", times["written"], times["flow"])


def valves() -> None:
    """One of four samples a step. The dense solver takes the plain path."""
    x, y = (
        torch.tensor([[0.0, 0], [0, 2], [2, 0], [2, 2]]) + 0.1,
        torch.tensor([[0.0], [1], [1.5], [2]]),
    )
    works = {}
    for solver, steps in {"dense": 100, "auto": 20_000}.items():
        term = physnet.Term(leaky_valve, conductance=1.0)
        net = physnet.EnergyNetwork(physnet.graphs.lattice(4), [0, 15], [6], term, solver=solver)
        works[solver] = training(net, x, y, steps, 1e-3, batch_size=1)
    times = in_turns(works, rounds=5)
    report("Plain / compiled, 16 nodes of valves", times["dense"], times["auto"])


def first_steps() -> None:
    """Each energy is a random one, which no cache has seen. physnet's own kernels are compiled
    already.
    """
    codes = [
        FIRST_STEP.format(random.choices(["sin", "cos", "tanh", "atan", "asinh", "erf"], k=8))
        for _ in range(3)
    ]
    for name in ("First step of a new energy", "The same in the next process"):
        seconds = [in_new_process(code)[0] for code in codes]
        row(name, f"{statistics.median(seconds):.2f} s ({min(seconds):.2f} to {max(seconds):.2f})")


def main() -> None:
    variations()
    valves()
    first_steps()
