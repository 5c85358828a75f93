"""XOR and a nonlinear regression on the periodic 4 by 4 grid of Dillavou and others (PNAS, 2024).

The terminals and the data are those of `Ma-Lab-Cal/pyclln`. The schedules were tuned on seeds 100
to 115.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from torch import Tensor

from physnet import graphs
from physnet.elements import Resistor, Transistor
from physnet.kernels.lanes import Floats
from physnet.networks.circuit import CircuitNetwork
from physnet.networks.terminals import ends
from physnet.plot.charts import canvas, figure_of
from physnet.terminals import Differential

GROUND = 16
# Siemens, from each target to the ground. Without it, a target that pinches off would float.
LEAK = 1e-9


class Phase(NamedTuple):
    """A share of the steps, at a share of the learning rate."""

    steps: float
    lr: float
    batch_size: int | None = None


class GridTask(NamedTuple):
    net: CircuitNetwork
    x: Tensor
    y: Tensor
    steps: int
    lr: float
    schedule: list[Phase]
    draw: Callable[["GridTask"], Figure]


def node(row: int, column: int) -> int:
    return 4 * row + column


def _network(
    sources: list[int],
    target: int | Differential,
    supplies: dict[int, float],
    gates: Floats | float,
    device: torch.device,
) -> CircuitNetwork:
    grid = graphs.lattice(4, periodic=True)
    assert grid.positions is not None
    graph = graphs.Graph(grid.edges, positions=[*grid.positions.tolist(), [0.5, 0.5]], box=grid.box)
    parts = [
        Transistor(gate=gates),
        Resistor([(end, GROUND) for end in ends(target)], conductance=LEAK),
    ]
    net = CircuitNetwork(
        graph,
        sources,
        [target],
        parts,
        ground=[GROUND],
        supplies=supplies,
        learn="gate",
        device=device,
    )
    net.bounds["gate"] = (0.72, 8.0)
    return net


def xor(seed: int, device: torch.device) -> GridTask:
    """Single samples shake the gates out of the linear solutions, and whole batches then settle
    them.
    """
    gates = np.random.default_rng(seed).uniform(1.0, 1.5, 32)
    supplies = {node(1, 1): 0.11, node(1, 3): 0.33}
    net = _network(
        [node(3, 3), node(3, 1)], Differential(node(2, 2), node(0, 0)), supplies, gates, device
    )
    bits = torch.tensor([[0, 0], [0, 1], [1, 0], [1, 1]], dtype=torch.float64, device=device)
    y = -0.087 * (bits[:, :1] - bits[:, 1:]).abs()
    return GridTask(
        net,
        0.45 * bits,
        y,
        steps=40_000,
        lr=0.05,
        schedule=[Phase(0.8, 1, 1), Phase(0.1, 0.4), Phase(0.1, 0.06)],
        draw=_draw_plane,
    )


def regression(seed: int, device: torch.device) -> GridTask:
    net = _network([node(3, 3)], node(2, 2), {node(1, 1): 0.0, node(1, 3): 0.45}, 3.0, device)
    x = [0.0005, 0.0628, 0.1251, 0.1873, 0.2479, 0.3118, 0.3724, 0.4347]
    y = [0.1088, 0.1472, 0.1872, 0.2256, 0.2649, 0.3041, 0.3041, 0.3041]
    inputs, outputs = torch.tensor([x, y], dtype=torch.float64, device=device)[:, :, None]
    return GridTask(
        net,
        inputs,
        outputs,
        steps=40_000,
        lr=0.05,
        schedule=[Phase(0.4, 1, 1), Phase(0.4, 0.4), Phase(0.2, 0.06)],
        draw=_draw_curve,
    )


TASKS = {"xor": xor, "regression": regression}


def _draw_plane(task: GridTask) -> Figure:
    ax = canvas(None, 5.4, 4.4)
    volts = torch.linspace(0, 0.45, 46, device="cpu").to(task.x)
    outputs = task.net.solve(torch.cartesian_prod(volts, volts)).outputs.view(46, 46).T.cpu()
    norm = Normalize()  # The circles take the colours of the map.
    image = ax.pcolormesh(volts.cpu(), volts.cpu(), outputs, cmap="viridis", norm=norm)
    first, second = task.x.cpu().T
    ax.scatter(
        first,
        second,
        c=task.y.cpu(),
        norm=norm,
        s=200,
        edgecolors="white",
        linewidths=2,
        clip_on=False,
    )
    ax.figure.colorbar(image, label="output (V)", pad=0.06)
    ax.set(xlabel="first input (V)", ylabel="second input (V)", aspect="equal")
    ax.set_title("The output, and in circles what was asked for", fontsize=10, pad=12)
    return figure_of(ax)


def _draw_curve(task: GridTask) -> Figure:
    ax = canvas(None, 5.4, 4)
    volts = torch.linspace(0, 0.45, 200, device="cpu").to(task.x)
    ax.plot(volts.cpu(), task.net.solve(volts[:, None]).outputs.cpu(), label="learned")
    ax.plot(task.x.cpu(), task.y.cpu(), "o", label="asked for")
    ax.set(xlabel="input (V)", ylabel="output (V)")
    ax.legend(frameon=False)
    return figure_of(ax)
