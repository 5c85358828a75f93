"""Checking and timing a device against the CPU, for each built-in kind of network."""

import copy
import statistics
import time
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from physnet.experiments.installation.problems import PROBLEMS, Problem
from physnet.optim.optimizer import CoupledLearningOptimizer

KINDS = ("pipes", "springs by stiffness", "linear springs", "transistors", "layers")
# An update is a difference of two states over eta, which costs it three digits of the solves'.
TOLERANCE = 1e-6
STEPS = 5  # That are timed, after one that is not.
RATE = 1e-4


class Comparison(NamedTuple):
    """`difference` is the worse of the outputs' and the updates', relative to the largest entry."""

    kind: str
    difference: float
    cpu_seconds: float
    device_seconds: float

    @property
    def agrees(self) -> bool:
        return self.difference <= TOLERANCE


class _Outcome(NamedTuple):
    outputs: Tensor
    update: Tensor
    seconds: float


def compare(device: torch.device, nodes: int, batch: int) -> Iterator[Comparison]:
    for kind in KINDS:
        problem = PROBLEMS[kind](nodes)
        moved = problem._replace(net=copy.deepcopy(problem.net).to(device))
        wanted = _take_steps(problem, batch)
        found = _take_steps(moved, batch)
        differences = [
            _relative_difference(found.outputs, wanted.outputs),
            _relative_difference(found.update, wanted.update),
        ]
        worst = torch.stack(differences).max().item()  # Unlike Python's, this keeps a NaN.
        yield Comparison(kind, worst, wanted.seconds, found.seconds)


def _take_steps(problem: Problem, batch: int) -> _Outcome:
    """The ordinary loop's last outputs and update, and its median time a step."""
    net = problem.net
    x, y = problem.batch(batch)
    optimizer = CoupledLearningOptimizer(net, RATE)
    seconds = []
    for _ in range(STEPS + 1):
        start = time.perf_counter()
        optimizer.zero_grad()
        outputs = net(x)
        torch.nn.functional.mse_loss(outputs, y).backward()
        optimizer.step()
        next(net.parameters()).sum().item()  # This waits for the device.
        seconds.append(time.perf_counter() - start)
    grads = [each.grad.flatten() for each in net.parameters() if each.grad is not None]
    return _Outcome(outputs.detach().cpu(), torch.cat(grads).cpu(), statistics.median(seconds[1:]))


def _relative_difference(found: Tensor, wanted: Tensor) -> Tensor:
    return (found - wanted).abs().max() / wanted.abs().max()
