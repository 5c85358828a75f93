"""Training one network."""

import warnings
from collections.abc import Callable

import torch

from physnet._checks import Values, as_count
from physnet._progress import progress_bar
from physnet.networks.autograd import eager
from physnet.networks.base import Network
from physnet.optim.base import MakeOptimizer
from physnet.rules.base import Rule
from physnet.rules.hardware import Hardware
from physnet.training.compiled import loops_for
from physnet.training.history import History
from physnet.training.rate_search import RateSearch
from physnet.training.run import Run
from physnet.training.schedule import RateSettings, Setting

Callback = Callable[[History], object]


@eager
def train(
    net: Network,
    x: Values,
    y: Values,
    *,
    steps: int,
    lr: RateSettings | None = None,
    eta: Setting = 1e-3,
    rule: str | Rule = "coupled",
    batch_size: int | None = None,
    repeat: int | None = None,
    noise: float = 0.0,
    drift: float = 0.0,
    hardware: Hardware | None = None,
    seed: int | None = None,
    tolerance: float | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    every: int = 100,
    base: MakeOptimizer = torch.optim.SGD,
    **base_options: object,
) -> History:
    """Train `net` in place: the `zero_grad`, `backward`, `step` loop, compiled where it can be.

    `net.rule` and `.grad` are left alone. Arguments that are not listed here are those of
    `CoupledLearningOptimizer`.

    Args:
        x: The sources' values, `(..., sources)`.
        y: The values that the targets should have, `(..., targets)`.
        lr: The learning rate, a function that gives it for each step from 0, or a dict of those by
            parameter. By default a rate is found, and steps that fail are taken again at a lower
            one. `History.lr` reports it.
        eta: The nudge, or a function that gives it for each step.
        batch_size: Samples a step, drawn from shuffled epochs. By default, all of them.
        repeat: Instead, show the samples one at a time and in order, each for this many steps.
        tolerance: Stop after the first step whose loss is this small.
        progress: Show a progress bar.
        callback: It gets the history so far, after each `every` steps and at the end. It may change
            the network or the rule.

    Returns:
        The loss and the size of the update at each step.

    Raises:
        InputError: If an argument is wrong. Nothing is then changed.
        SolveError: If a step fails. After that or Ctrl-C, `net` holds the last whole step, and the
            exception has the `history` so far.

    Example:
        >>> net = physnet.FlowNetwork(physnet.Graph([[0, 1], [1, 2]]), [0], [1], ground=[2])
        >>> history = physnet.train(net, [1.0], [0.25], steps=200)
        >>> round(history.loss[0].item(), 6)
        0.03125
        >>> round(net([1.0]).item(), 6)
        0.25
    """
    run = Run(
        net,
        x,
        y,
        steps=steps,
        lr=lr,
        eta=eta,
        rule=rule,
        batch_size=batch_size,
        repeat=repeat,
        noise=noise,
        drift=drift,
        hardware=hardware,
        seed=seed,
        tolerance=tolerance,
        base=base,
        **base_options,
    )
    every = as_count(every, "every")
    if callback is not None:
        run.share_rule(rule)
    try:
        _finish(run, progress, callback, every)
        warning = run.disagreement() or run.lost_nudge()
        if warning:
            warnings.warn(warning, RuntimeWarning, stacklevel=3)
    except BaseException as error:
        error.history = run.history()  # type: ignore[attr-defined]
        raise
    return run.history()


def _finish(run: Run, progress: bool, callback: Callback | None, every: int) -> None:
    if run.finds_rate:
        run.measure_units()
    if run.failure is not None:
        raise run.failure
    (loop,) = loops_for([run])
    driver = RateSearch(run, loop) if run.finds_rate else loop
    with progress_bar(run.steps, "step", progress) as bar:
        while not run.finished:
            before = run.done
            driver.advance(run.steps if callback is None else every - run.done % every)
            if run.failure is not None:
                raise run.failure
            if progress:
                bar.set_postfix(loss=f"{run.loss[run.done - 1]:.2e}", refresh=False)
                bar.update(run.done - before)
            if callback is not None and (run.done % every == 0 or run.finished):
                callback(run.history())
                run.reread_schedules()
                loop.reread()
