"""MNIST zeros and ones, with the paper's random terminals and unscaled inputs."""

import collections

import numpy as np
import torch

from physnet import analysis, datasets, plot
from physnet.experiments.classification.data import Data, prepare, principal_components
from physnet.experiments.classification.settings import resolve
from physnet.experiments.paper.study import Result, Study, spread
from physnet.networks.base import squared_error
from physnet.networks.flow import FlowNetwork
from physnet.training.single import train

RATE = 1.0


def _train(
    net: FlowNetwork, data: Data, epochs: int, seed: int
) -> dict[tuple[str, str], list[float]]:
    """The error and the accuracy on each group of images, at the start and after each epoch."""
    wanted = torch.eye(2, device="cpu").to(data.train.x)
    scores = collections.defaultdict[tuple[str, str], list[float]](list)
    for epoch in range(epochs + 1):
        if epoch:
            train(
                net,
                data.train.x,
                wanted[data.train.labels],
                steps=100,
                lr=RATE,
                batch_size=1,
                seed=100 * seed + epoch,
            )
        response = analysis.response_matrix(net)
        for name, (x, labels) in {"train": data.train, "test": data.test}.items():
            outputs = x @ response.T
            right = outputs.argmax(1) == labels
            groups = {f"{name} 0": labels == 0, f"{name} 1": labels == 1, name: labels >= 0}
            for group, chosen in groups.items():
                error = squared_error(outputs[chosen], wanted[labels[chosen]])
                scores["error", group].append(error.item())
                scores["accuracy", group].append(right[chosen].double().mean().item())
    return scores


def run(study: Study) -> Result:
    images = datasets.mnist(study.data)
    epochs = study.sized(100, 3)
    # By quantity and group of images, a row for each seed.
    scores: dict[tuple[str, str], list[list[float]]] = {}
    # As in the paper, the components are those of all ten digits' training images.
    transform = principal_components(images.train_images.flatten(1) / 255, resolve(gain=1.0))
    for seed in reversed(study.repeats(10)):  # The first seed comes last, and is the one drawn.
        data = prepare(images, resolve(seed=seed, gain=1.0, validation=0), study.device, transform)
        graph = study.graph(seed)
        task = datasets.flow_task(graph, 25, 2, seed=seed)
        net = FlowNetwork(graph, task.sources, task.targets, device=study.device)
        for key, values in _train(net, data, epochs, seed).items():
            scores.setdefault(key, []).insert(0, values)

    result = Result(2, 2)
    panels = {
        "error": ("train 0", "test 0", "train 1", "test 1"),
        "accuracy": ("test 0", "test 1", "test", "train"),
    }
    for quantity, groups in panels.items():
        series = {group: scores[quantity, group] for group in groups}
        result.panel(quantity.capitalize(), range(epochs + 1), series, "epoch", quantity, "lin-lin")
    for digit, ax in enumerate(result.axes):
        state = net.solve(data.test.x[data.test.labels == digit][0])
        plot.network(net, color=state.power, label="power", ax=ax)
        ax.set_title(
            f"A {digit}: the targets read {state.outputs[0]:.2f} and {state.outputs[1]:.2f}",
            fontsize=10,
        )
        result.record("Power by edge", f"a {digit}", range(graph.num_edges), [state.power.tolist()])

    for group, paper in {"train": 98, "test": 95}.items():
        final = 100 * np.array(scores["accuracy", group])[:, -1]
        result.claim(
            f"The {group} accuracy reaches {paper}% (to within 2 points).",
            f"{spread(final, '.1f')}% on {len(getattr(data, group).x):,} images, "
            f"after {epochs} epochs at a rate of {RATE:g}.",
            np.median(final) >= paper - 2,
        )
    falls = [np.array(scores["error", f"test {digit}"]) for digit in (0, 1)]
    ratios = [errors[:, -1] / errors[:, 0] for errors in falls]
    result.claim(
        "The test error falls for both digits.",
        f"To {spread(ratios[0], '.2f')} of its start for zeros, "
        f"and {spread(ratios[1], '.2f')} for ones.",
        np.median(ratios, axis=1).max() < 1,
    )
    return result
