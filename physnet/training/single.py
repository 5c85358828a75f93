"""Training one network."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch

from physnet._checks import as_count
from physnet._progress import progress_bar
from physnet.networks.autograd import eager
from physnet.networks.base import Network
from physnet.rules.base import Rule
from physnet.rules.hardware import Hardware
from physnet.training.compiled import loops_for
from physnet.training.history import History
from physnet.training.run import Run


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
    repeat: int | None = None,
    noise: float = 0.0,
    drift: float = 0.0,
    hardware: Hardware | None = None,
    seed: int | None = None,
    tolerance: float | None = None,
    progress: bool = False,
    callback: Callable[[History], Any] | None = None,
    every: int = 100,
    base: Callable[..., torch.optim.Optimizer] = torch.optim.SGD,
    **base_options: Any,
) -> History:
    """Train `net` in place: the `zero_grad`, `backward`, `step` loop, compiled where it can be.

    After Ctrl-C or an error, `net` holds the last whole step, and the exception has the `history` so far.
    `net.rule` and `.grad` are left alone. Arguments not listed here are those of `CoupledLearningOptimizer`.

    Args:
        x, y: `(..., sources)` and `(..., targets)`.
        batch_size: Samples a step, drawn from shuffled epochs. By default, all of them.
        repeat: Instead, show the samples one at a time and in order, each for this many steps, over and over.
        tolerance: Stop after the first step whose loss is this small.
        progress: Show a progress bar.
        callback: Gets the history so far, each `every` steps and at the end. It may change the network or the rule.
    """
    schedule = {"steps": steps, "batch_size": batch_size, "repeat": repeat, "tolerance": tolerance}
    flaws = {"noise": noise, "drift": drift, "hardware": hardware, "seed": seed}
    run = Run(net, x, y, lr=lr, eta=eta, rule=rule, base=base, **schedule, **flaws, **base_options)  # type: ignore[arg-type]
    every = as_count(every, "every")
    if callback is not None:
        run.share_rule(rule)
    try:
        _follow(run, progress, callback, every)
        if warning := run.disagreement():
            warnings.warn(warning, RuntimeWarning, stacklevel=3)
    except BaseException as error:
        error.history = run.history()  # type: ignore[attr-defined]
        raise
    return run.history()


def _follow(
    run: Run, progress: bool, callback: Callable[[History], Any] | None, every: int
) -> None:
    (loop,) = loops_for([run])
    with progress_bar(run.steps, "step", progress) as bar:
        while not run.finished:
            before = run.done
            loop.advance(run.steps if callback is None else every - run.done % every)
            if run.failure is not None:
                raise run.failure
            if progress:
                bar.set_postfix(loss=f"{run.loss[run.done - 1]:.2e}", refresh=False)
                bar.update(run.done - before)
            if callback is not None and (run.done % every == 0 or run.finished):
                callback(run.history())
