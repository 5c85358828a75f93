"""Ratios of times, taken in turns so that a busy machine slows both sides alike."""

import copy
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

import physnet

Work = tuple[Callable[[], object], int]  # A call, and the number of steps that it takes.


def repeated(step: Callable[[], object], count: int) -> Work:
    def run() -> None:
        for _ in range(count):
            step()

    return run, count


def optimizer_step(
    net: torch.nn.Module, x: torch.Tensor, y: torch.Tensor, lr: float
) -> Callable[[], None]:
    optimizer = physnet.CoupledLearningOptimizer(net, lr)

    def step() -> None:
        optimizer.zero_grad()
        optimizer.backward(x, y)
        optimizer.step()

    return step


def training(
    net: torch.nn.Module, x: torch.Tensor, y: torch.Tensor, steps: int, lr: float, **options: Any
) -> Work:
    """`train`, from the same parameters each time."""
    start = copy.deepcopy(net.state_dict())

    def run() -> None:
        net.load_state_dict(start)
        physnet.train(net, x, y, steps=steps, lr=lr, **options)

    return run, steps


def in_turns(works: dict[str, Work], rounds: int = 7) -> dict[str, list[float]]:
    """Seconds a step, for each round.

    One more round comes first, to compile and to warm the caches.
    """
    times: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(rounds + 1):
        for name, (run, steps) in works.items():
            start = time.perf_counter()
            run()
            times[name].append((time.perf_counter() - start) / steps)
    return {name: values[1:] for name, values in times.items()}


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


def report(what: str, top: list[float], bottom: list[float]) -> None:
    """A row of the table: both median times, then the ratio's median and range over rounds."""
    ratios = [a / b for a, b in zip(top, bottom)]
    times = " / ".join(duration(statistics.median(values)) for values in (top, bottom))
    row(what, summary(ratios), times)


def summary(values: list[float], digits: int = 1) -> str:
    """The median, and the range if there are several."""
    median, low, high = (f"{pick(values):.{digits}f}" for pick in (statistics.median, min, max))
    return median if len(values) == 1 else f"{median} ({low} to {high})"


def row(what: str, result: str, detail: str = "") -> None:
    print(f"| {what} | {result} | {detail} |", flush=True)


def in_new_process(code: str) -> list[float]:
    """The numbers that `code` prints.

    `peak()` is the process's largest resident memory so far, in GB.
    """
    prelude = (
        "def peak(): return "
        "int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
        " * 1024 / 1e9\n"
    )
    done = subprocess.run(
        [sys.executable, "-c", prelude + code],
        check=True,
        stdout=subprocess.PIPE,
        text=True,
        cwd=Path(__file__).parents[1],
    )
    return [float(word) for word in done.stdout.split()]
