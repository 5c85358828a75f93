"""scikit-learn's 8 by 8 digits: each pixel is joined by a transistor to each of ten pairs of
outputs.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from physnet.elements import Transistor
from physnet.experiments.classification.data import Split, jitter
from physnet.graphs import Graph
from physnet.networks.circuit import CircuitNetwork
from physnet.optim import CoupledLearningOptimizer
from physnet.terminals import Differential

# Tuned by cross-validation within the training images of seed 0.
STEPS = 1200
RATE = 0.1
BATCH = 128
SOFTNESS = 0.02  # Volts. A class that leads by this much is e times as likely.
PIXEL_NOISE = 0.1  # Volts.


def splits(seed: int, device: torch.device) -> tuple[Split, Split]:
    """1,437 images and 360, stratified, with pixels from 0 to 1 V."""
    from sklearn.datasets import load_digits
    from sklearn.model_selection import train_test_split

    pixels, labels = load_digits(return_X_y=True)
    parts = train_test_split(
        pixels / 16, labels.astype(np.int64), test_size=360, stratify=labels, random_state=seed
    )
    train_x, test_x, train_labels, test_labels = (
        torch.from_numpy(part).to(device) for part in parts
    )
    return Split(train_x, train_labels), Split(test_x, test_labels)


def network(seed: int, device: torch.device) -> CircuitNetwork:
    pixels = [(column, -row) for row, column in np.ndindex(8, 8)]
    outputs = [(14 + i % 2, 1 - i // 2) for i in range(20)]
    graph = Graph(list(itertools.product(range(64), range(64, 84))), positions=pixels + outputs)
    gates = Transistor(gate=np.random.default_rng(seed).uniform(1, 2, graph.num_edges))
    net = CircuitNetwork(
        graph, range(64), [Differential(i, i + 1) for i in range(64, 84, 2)], gates, device=device
    )
    net.bounds["gate"] = (0.4, 8.0)
    return net


def take_steps(
    net: CircuitNetwork, optimizer: CoupledLearningOptimizer, data: Split, steps: int, seed: int
) -> Iterator[Tensor]:
    """Take `steps`, and yield each one's loss. The loss only sets the direction of the nudge."""
    rng = np.random.default_rng(seed)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for chosen in itertools.islice(_batches(len(data.x), rng), steps):
        x = _augmented(data.x[chosen], rng)
        optimizer.zero_grad()
        loss = SOFTNESS**2 * torch.nn.functional.cross_entropy(
            net(x) / SOFTNESS, data.labels[chosen]
        )
        loss.backward()
        optimizer.step()
        schedule.step()
        yield loss.detach()


def _batches(count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """The indices of each batch, from one shuffled epoch after another."""
    while True:
        yield from np.array_split(rng.permutation(count), math.ceil(count / BATCH))


def _augmented(x: Tensor, rng: np.random.Generator) -> Tensor:
    """Blend about half of the images with a warped copy, and add noise to all."""
    warped = jitter(x, rng)
    blend = torch.from_numpy(0.5 * rng.integers(2, size=(len(x), 1))).to(x)
    noise = torch.from_numpy(rng.standard_normal(x.shape)).to(x)
    return (x.lerp(warped, blend) + PIXEL_NOISE * noise).clamp(0, 1)


def draw_gates(net: CircuitNetwork) -> Figure:
    figure = Figure((10, 2.6), dpi=110, layout="constrained")
    gates = net.weight_values()["gate"].view(8, 8, 10, 2).cpu()
    axes = figure.subplots(2, 10, subplot_kw={"xticks": [], "yticks": []})
    for (side, digit), ax in np.ndenumerate(axes):
        image = ax.imshow(
            gates[:, :, digit, side], vmin=gates.min(), vmax=gates.max(), cmap="magma"
        )
        if side == 0:
            ax.set_title(str(digit))
        if digit == 0:
            ax.set_ylabel(("plus", "minus")[side])
    figure.colorbar(image, ax=axes, label="gate (V)", pad=0.01)
    return figure
