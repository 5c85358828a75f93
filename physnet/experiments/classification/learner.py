"""A network, its optimizer and its schedule, trained an epoch at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.sparse.csgraph import shortest_path
from torch import Tensor
from torch.nn import functional

from physnet import graphs
from physnet.analysis import Budget, budget
from physnet.datasets import flow_task
from physnet.experiments.bounds import set_bounds
from physnet.experiments.classification import chip
from physnet.experiments.classification.data import Data, Split, accuracy, jitter, mirror_and_shift
from physnet.experiments.classification.settings import Settings
from physnet.experiments.frame import Keywords
from physnet.graphs.graph import graph_record, links_of
from physnet.networks.base import Network, squared_error
from physnet.networks.flow import FlowNetwork
from physnet.networks.layered import ConvolutionalNetwork, LayeredNetwork
from physnet.optim import CoupledLearningOptimizer
from physnet.optim.groups import Rates

TEMPERATURE = 0.2
SMOOTHING = 0.1


def _one_hot(outputs: Tensor, labels: Tensor) -> Tensor:
    return functional.one_hot(labels, outputs.shape[1]).to(outputs.dtype)


def squared(outputs: Tensor, labels: Tensor) -> Tensor:
    return squared_error(outputs, _one_hot(outputs, labels))


def hinge(outputs: Tensor, labels: Tensor) -> Tensor:
    """The squared error, except that overshooting costs nothing."""
    shortfall = torch.where(_one_hot(outputs, labels) > 0, 1 - outputs, outputs).relu()
    return 0.5 * shortfall.square().sum(1).mean()


def cross_entropy(
    outputs: Tensor, labels: Tensor, temperature: float = TEMPERATURE, volts: float = 1.0
) -> Tensor:
    """Scaled so that the nudge is `eta * volts * (label - probability)` at any temperature."""
    scale = temperature * volts
    entropy = functional.cross_entropy(outputs / scale, labels, label_smoothing=SMOOTHING)
    return scale * volts * entropy


Loss = Callable[[Tensor, Tensor], Tensor]
LOSSES: dict[str, Loss] = {"squared": squared, "hinge": hinge, "cross_entropy": cross_entropy}


def _flow_network(settings: Settings, inputs: int, device: torch.device) -> FlowNetwork:
    """Random sources, and targets far from them.

    It is 3D because in a plane, other sources can wall one off.
    """
    graph = graphs.jammed(settings.nodes, dim=3, seed=settings.seed)
    sources = flow_task(graph, inputs, len(settings.digits), seed=settings.seed).sources
    links = links_of(graph.num_nodes, graph.edges.numpy())
    targets: list[int] = []
    for _ in settings.digits:
        hops = shortest_path(links, directed=False, unweighted=True, indices=sources + targets)
        crowding = (np.maximum(hops, 1e-3) ** -4.0).sum(0)
        targets.append(int(np.where(np.isfinite(hops[0]), crowding, np.inf).argmin()))
    return FlowNetwork(graph, sources, targets, device=device)


def _layers(settings: Settings, inputs: int, device: torch.device) -> Network:
    sizes = [*settings.hidden, len(settings.digits)]
    if settings.model == "chip":
        assert settings.gain is not None
        return settings.chip([inputs, *sizes], settings.gain, settings.seed, device)
    side = math.isqrt(inputs)
    options: Keywords = {
        "gain": settings.gain or "auto",
        "seed": settings.seed,
        "dtype": torch.float32,
        "device": device,
    }
    if settings.model == "layered":
        return LayeredNetwork([inputs, *sizes], **options)
    return ConvolutionalNetwork(
        (1, side, side), settings.convolutions, sizes, shared=not settings.unshared, **options
    )


def _rates(settings: Settings) -> Rates:
    if settings.model != "chip":
        return settings.lr
    _, onward = chip.RATES[settings.optimizer]
    layers = range(1, len(settings.hidden) + 1)
    later = {f"conductance.{layer}": onward * settings.lr for layer in layers}
    return {"conductance.0": settings.lr} | later


class Learner:
    """A classifier in training, with all the state that a checkpoint must hold."""

    def __init__(
        self,
        settings: Settings,
        data: Data,
        device: torch.device,
        wiring: dict[str, Any] | None = None,
    ) -> None:
        """`wiring` is a resumed flow network's.

        A seed gives another packing on a CPU that rounds otherwise.
        """
        self.settings = settings
        self.data = data
        self.epochs_done = 0
        count, inputs = data.train.x.shape
        self.net: Network
        if wiring:
            self.net = FlowNetwork(
                graphs.Graph(**wiring["graph"]), wiring["sources"], wiring["targets"], device=device
            )
        elif settings.model == "flow":
            self.net = _flow_network(settings, inputs, device)
        else:
            self.net = _layers(settings, inputs, device)
        set_bounds(self.net, settings.floor, settings.ceiling)
        self.loss = LOSSES[settings.loss]
        if settings.model == "chip":
            self.loss = functools.partial(
                cross_entropy, temperature=chip.TEMPERATURE, volts=settings.volts
            )
        base: Keywords = {}
        if settings.optimizer == "adam":
            base = {"base": torch.optim.Adam, "fused": True}
        self.optimizer = CoupledLearningOptimizer(
            self.net, _rates(settings), settings.eta, rule=settings.rule, seed=settings.seed, **base
        )
        self.batches = math.ceil(count / settings.batch_size)
        steps = settings.epochs * self.batches
        schedulers = torch.optim.lr_scheduler
        self.schedule: torch.optim.lr_scheduler.LRScheduler
        if settings.model != "flow" and steps >= 10:
            # Cycling the momentum would give plain SGD a memory.
            peaks = [group["lr"] for group in self.optimizer.param_groups]
            self.schedule = schedulers.OneCycleLR(
                self.optimizer, peaks, steps, cycle_momentum=bool(base)
            )
        else:
            self.schedule = schedulers.LinearLR(self.optimizer, 1.0, 0.0, steps)

    def epoch(self, after_batch: Callable[[], object] = lambda: None) -> None:
        settings = self.settings
        (images, labels) = self.data.train
        # Seeded by the epoch, so that a resumed run draws the same batches.
        rng = np.random.default_rng([settings.seed, self.epochs_done])
        clothes = settings.dataset == "fashion" and settings.model == "convolutional"
        vary = mirror_and_shift if clothes else jitter
        order = torch.from_numpy(rng.permutation(len(labels))).to(labels.device)
        self.net.train()
        for chosen in order.tensor_split(self.batches):
            x = vary(images[chosen], rng) if settings.augment else images[chosen]
            self.optimizer.zero_grad()
            if settings.loss == "squared":
                desired = functional.one_hot(labels[chosen], len(settings.digits)).to(x.dtype)
                self.optimizer.backward(x, desired)
            elif settings.model == "chip":
                outputs = self.net(x)
                outputs.backward(self._nudges(outputs, labels[chosen]) / -len(x))
            else:
                self.loss(self.net(x), labels[chosen]).backward()
            self.optimizer.step()
            self.schedule.step()
            after_batch()
        self.epochs_done += 1

    @torch.no_grad()
    def outputs(self, x: Tensor) -> Tensor:
        self.net.eval()
        return torch.cat([self.net(part) for part in x.split(512)])

    def score(self, split: Split) -> tuple[float, float]:
        """The loss and the accuracy."""
        outputs = self.outputs(split.x)
        loss = self.loss(outputs, split.labels)
        return loss.item(), accuracy(outputs.argmax(1), split.labels)

    def _nudges(self, outputs: Tensor, labels: Tensor) -> Tensor:
        """How far each output is clamped from where it is, at an `eta` of 1."""
        outputs = outputs.detach().requires_grad_()
        (slope,) = torch.autograd.grad(self.loss(outputs, labels), outputs)
        nudges = -len(outputs) * slope
        return self.settings.amplified(nudges) if self.settings.model == "chip" else nudges

    def budget(self, split: Split) -> Budget:
        """With the nudge that training would give these samples."""
        outputs = self.net.solve(split.x).outputs
        desired = outputs + self._nudges(outputs, split.labels)
        return budget(self.net, split.x, desired, eta=self.settings.eta)

    def wiring(self) -> dict[str, Any] | None:
        """A flow network's graph and terminals, for a checkpoint."""
        net = self.net
        if not isinstance(net, FlowNetwork):
            return None
        return {"graph": graph_record(net.graph), "sources": net.sources, "targets": net.targets}

    def state_dict(self) -> dict[str, Any]:
        return {
            "epochs_done": self.epochs_done,
            "net": self.net.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "schedule": self.schedule.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.net.load_state_dict(state["net"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.schedule.load_state_dict(state["schedule"])
        self.epochs_done = state["epochs_done"]
