"""The ordinary loop, `criterion(net(x), y).backward()`, with a mean squared error and plain SGD."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

import physnet
from benchmarks import flow, springs
from benchmarks.timing import Work, in_turns, optimizer_step, repeated, report
from physnet.elements import Transistor
from physnet.networks.autograd import equilibrate

BATCH = 32


def ordinary_step(
    model: nn.Module, optimizer: torch.optim.Optimizer, x: Tensor, y: Tensor
) -> Callable[[], None]:
    criterion = nn.MSELoss()

    def step() -> None:
        optimizer.zero_grad()
        criterion(model(x), y).backward()
        optimizer.step()

    return step


def physical_step(model: nn.Module, x: Tensor, y: Tensor, lr: float) -> Callable[[], None]:
    model = copy.deepcopy(model)
    return ordinary_step(model, physnet.CoupledLearningOptimizer(model, lr), x, y)


def linear_step(x: Tensor, y: Tensor) -> Callable[[], None]:
    layer = nn.Linear(x.shape[-1], y.shape[-1], dtype=x.dtype)
    return ordinary_step(layer, torch.optim.SGD(layer.parameters(), 1e-3), x, y)


def as_batch(values: Tensor, spread: float) -> Tensor:
    draws = torch.Generator().manual_seed(0)
    return values + spread * torch.randn(BATCH, len(values), generator=draws)


def small_pipes() -> None:
    net, x, y = flow.problem(physnet.graphs.jammed(64))
    xs = as_batch(x, 0.1)
    ys = as_batch(y, 0.1)
    inside = nn.Sequential(nn.Linear(10, 10, dtype=x.dtype), net)
    linears = nn.Sequential(nn.Linear(10, 10), nn.Linear(10, 10)).to(x.dtype)
    around = ordinary_step(linears, torch.optim.SGD(linears.parameters(), 1e-3), x, y)
    steps = {
        "loop": physical_step(net, x, y, flow.RATE),
        "linear": linear_step(x, y),
        "batch": physical_step(net, xs, ys, flow.RATE),
        "linear batch": linear_step(xs, ys),
        "inside": physical_step(inside, x, y, 1e-3),
        "two linears": around,
        "evaluate": torch.no_grad()(lambda: net(x)),
        "plain": torch.no_grad()(
            lambda: equilibrate(net, net.checked_inputs(x), may_compile=False)
        ),
    }
    times = in_turns({name: repeated(step, 500) for name, step in steps.items()})
    report("Pipes, 64 nodes / the same loop around `nn.Linear`", times["loop"], times["linear"])
    report(f"The same, for a batch of {BATCH}", times["batch"], times["linear batch"])
    report("The same, each after another `nn.Linear`", times["inside"], times["two linears"])
    report(
        "`net(x)` with no gradient, 64 nodes: plain / compiled", times["plain"], times["evaluate"]
    )


def large_pipes() -> None:
    net, x, y = flow.problem(physnet.graphs.jammed(512))
    works = {
        "baseline": flow.baseline(net, x, y, 40),
        "loop": repeated(physical_step(net, x, y, flow.RATE), 200),
        "batch": repeated(physical_step(net, as_batch(x, 0.1), as_batch(y, 0.1), flow.RATE), 100),
    }
    times = in_turns(works)
    report("Baseline / pipes, 512 nodes", times["baseline"], times["loop"])
    report(f"Batch of {BATCH} / one sample, pipes", times["batch"], times["loop"])


def large_springs(learn: str, lr: float) -> None:
    """The first 96 steps of training, as in the suite for springs."""
    graph = physnet.graphs.jammed(512)
    task = physnet.datasets.spring_task(graph)
    net = physnet.SpringNetwork(graph, task.sources, task.targets, learn=learn)

    def from_the_start(x: Tensor, y: Tensor, steps: int) -> Work:
        return lambda: repeated(physical_step(net, x, y, lr), steps)[0](), steps

    works = {
        "baseline": springs.baseline(graph, task, learn, lr, 96),
        "loop": from_the_start(task.x, task.y, 96),
        "batch": from_the_start(as_batch(task.x, 0.005), as_batch(task.y, 0.005), 12),
    }
    times = in_turns(works, rounds=5)
    report(f"Baseline / springs by `{learn}`, 512 nodes", times["baseline"], times["loop"])
    report(f"Batch of {BATCH} / one sample, springs by `{learn}`", times["batch"], times["loop"])


def transistors() -> None:
    graph = physnet.graphs.lattice(4, periodic=True)
    net = physnet.CircuitNetwork(graph, [0, 2], [10], Transistor(gate=2.0), ground=[15])
    x = torch.tensor([0.45, 0.2], dtype=torch.float64)
    y = torch.tensor([0.25], dtype=torch.float64)
    steps = {
        "loop": physical_step(net, x, y, 0.1),
        "linear": linear_step(x, y),
        "backward": optimizer_step(copy.deepcopy(net), x, y, 0.1),
        "batch": physical_step(net, as_batch(x, 0.02), as_batch(y, 0.02), 0.1),
    }
    times = in_turns({name: repeated(step, 300) for name, step in steps.items()})
    report("32 transistors / the same loop around `nn.Linear`", times["loop"], times["linear"])
    report("32 transistors / the loop with `optimizer.backward`", times["loop"], times["backward"])
    report(f"Batch of {BATCH} / one sample, 32 transistors", times["batch"], times["loop"])


def main() -> None:
    small_pipes()
    large_pipes()
    for learn, lr in springs.RATES.items():
        large_springs(learn, lr)
    transistors()
