"""Training one network."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from physnet._checks import as_count
from physnet.networks.base import Network, eager
from physnet.rules.base import Rule
from physnet.rules.compiled import CompiledFlow
from physnet.training.compiled import CompiledLoop, lane_key
from physnet.training.history import History
from physnet.training.run import PlainLoop, Run


def loop_for(runs: Sequence[Run]) -> list[CompiledLoop | PlainLoop]:
    """The fastest way to advance `runs`, which share a `lane_key`."""
    flow = None if lane_key(runs[0]) is None else CompiledFlow.of(runs[0].net)
    return [PlainLoop(run) for run in runs] if flow is None else [CompiledLoop(runs, flow)]


@eager
def train(
    net: Network,
    x: Any,
    y: Any,
    *,
    steps: int,
    lr: float | Mapping[str, float],
    eta: float = 1e-3,
    rule: str | Rule = "coupled",
    batch_size: int | None = None,
    noise: float = 0.0,
    drift: float = 0.0,
    seed: int | None = None,
    tolerance: float | None = None,
    progress: bool = False,
    callback: Callable[[History], Any] | None = None,
    every: int = 100,
    base: Callable[..., torch.optim.Optimizer] = torch.optim.SGD,
    **base_options: Any,
) -> History:
    """Train `net` in place: the `zero_grad`, `backward`, `step` loop, compiled where it can be.

    After Ctrl-C or an error, `net` holds the last whole step. `net.rule` and `.grad` are left alone.
    Arguments not listed here are those of `CoupledLearningOptimizer`.

    Args:
        x, y: `(..., sources)` and `(..., targets)`.
        batch_size: Samples a step, drawn from shuffled epochs. By default, all of them.
        tolerance: Stop after the first step whose loss is this small.
        progress: Show a progress bar.
        callback: Gets the history so far, each `every` steps and at the end.
    """
    run = Run(
        net, x, y, steps=steps, lr=lr, eta=eta, rule=rule, batch_size=batch_size, noise=noise, drift=drift,
        seed=seed, tolerance=tolerance, base=base, **base_options,
    )  # fmt: skip
    every = as_count(every, "every")
    (loop,) = loop_for([run])
    with progress_bar(steps, "step", progress) as bar:
        while not run.finished:
            before = run.done
            loop.advance(steps if callback is None else every - run.done % every)
            if run.failure is not None:
                raise run.failure
            if progress:
                bar.set_postfix(loss=f"{run.loss[run.done - 1]:.2e}", refresh=False)
                bar.update(run.done - before)
            if callback is not None and (run.done % every == 0 or run.finished):
                callback(run.history())
    return run.history()


def progress_bar(total: int, unit: str, shown: bool) -> Any:
    if not shown:  # Even a disabled bar starts a thread and takes a lock.
        return contextlib.nullcontext()
    from tqdm.auto import tqdm

    return tqdm(total=total, unit=unit)
