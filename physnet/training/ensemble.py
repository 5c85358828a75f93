"""Training many networks: in SIMD lanes where they share a circuit, and on joblib's workers."""

import contextlib
import threading
import warnings
from collections.abc import Generator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from physnet._checks import Values, as_seed
from physnet._progress import progress_bar
from physnet.errors import InputError, PhysnetError, SolveError
from physnet.networks.autograd import eager
from physnet.networks.base import Network, require_network, working_copy
from physnet.rules.hardware import Hardware
from physnet.training.compiled import loops_for, share_lanes
from physnet.training.history import History
from physnet.training.rate_search import Loop, RateSearch
from physnet.training.run import Run
from physnet.training.schedule import RateSettings, Setting


class _Outcome(NamedTuple):
    """What a worker hands back for one member."""

    parameters: list[Tensor]
    history: History
    warning: str | None


@eager
def train_ensemble(
    nets: Sequence[Network],
    xs: Sequence[Values] | Tensor,
    ys: Sequence[Values] | Tensor,
    *,
    steps: int,
    lr: RateSettings | Sequence[RateSettings | None] | None = None,
    eta: Setting | Sequence[Setting] = 1e-3,
    n_jobs: int = -1,
    noise: float | Sequence[float] = 0.0,
    drift: float | Sequence[float] = 0.0,
    hardware: Hardware | Sequence[Hardware | None] | None = None,
    seed: int | None = None,
    progress: bool = False,
    **options: object,
) -> list[History]:
    """Train each network in place on its own task.

    Inside `joblib.parallel_config(backend="dask")`, the work goes to that cluster.

    Args:
        xs, ys: One `x` and one `y` for each network.
        lr, eta, noise, drift, hardware: One value, or one for each network. With no `lr`, each
            network finds its own.
        n_jobs: Workers. -1 takes the `n_jobs` of an enclosing `joblib.parallel_config`, or else
            all cores. The results do not depend on it.
        seed: Member `i` trains as `train` would with `seed + i`.
        options: `rule`, `batch_size`, `repeat`, `tolerance`, `base` and its options, as for
            `train`.

    Returns:
        Each member's history. One that fails keeps its last good step, has the error in
        `history.failure`, and is named in a warning. The others go on.

    Raises:
        InputError: If an argument is wrong for any member. Nothing is then changed.

    Example:
        >>> graph = physnet.Graph([[0, 1], [1, 2]])
        >>> nets = [physnet.FlowNetwork(graph, [0], [1], ground=[2]) for _ in range(2)]
        >>> histories = physnet.train_ensemble(nets, [[1.0]] * 2, [[0.3], [0.6]], steps=200)
        >>> [round(net([1.0]).item(), 6) for net in nets]
        [0.3, 0.6]
    """
    nets = list(nets)
    seed = as_seed(seed)
    if len({id(net) for net in nets}) < len(nets):
        raise InputError(
            "nets holds the same network twice; use copy.deepcopy to make separate ones."
        )
    if not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
        raise InputError(f"n_jobs is {n_jobs!r}; give a number of workers, or -1 for all cores.")
    settings = {"lr": lr, "eta": eta, "noise": noise, "drift": drift, "hardware": hardware}
    by_member = {name: _for_each(value, len(nets)) for name, value in settings.items()}
    for name, values in {"xs": xs, "ys": ys, **by_member}.items():
        if len(values) != len(nets):
            raise InputError(
                f"{name} has {len(values)} entries, but there are {len(nets)} networks."
            )

    runs = []
    for i, net in enumerate(nets):
        own = {name: values[i] for name, values in by_member.items()}
        own["seed"] = None if seed is None else seed + i
        runs.append(_member_run(i, net, xs[i], ys[i], steps=steps, **own, **options))
    outcomes = _train_all(nets, runs, n_jobs, progress)
    _warn(outcomes)
    return [outcome.history for outcome in outcomes]


def _for_each(setting: Any, members: int) -> Sequence[object]:
    if isinstance(setting, list | tuple):
        return setting
    is_one_value = isinstance(setting, Mapping) or np.ndim(setting) == 0
    return [setting] * members if is_one_value else setting


def _member_run(number: int, net: Network, x: Values, y: Values, **settings: Any) -> Run:
    """It trains a copy, so that threads and processes alike hand back a whole result or none."""
    remedy = "For larger models, loop with CoupledLearningOptimizer."
    try:
        require_network(net, "train_ensemble", remedy)
        run = Run(working_copy(net), x, y, **settings)
        if run.finds_rate:
            run.measure_units()
        return run
    except PhysnetError as error:
        raise type(error)(f"Member {number}: {error}") from None


def _train_all(
    nets: Sequence[Network], runs: list[Run], n_jobs: int, progress: bool
) -> list[_Outcome]:
    """Each network gets its parameters as soon as its run has finished."""
    outcomes = {}
    with (
        progress_bar(len(nets), "network", progress) as bar,
        contextlib.closing(_dispatch(runs, n_jobs)) as results,
    ):
        for i, outcome in results:
            outcomes[i] = outcome
            with torch.no_grad():
                for values, trained in zip(nets[i].parameters(), outcome.parameters):
                    values.copy_(trained)
            if progress:
                bar.update()
    return [outcomes[i] for i in range(len(nets))]


def _warn(outcomes: list[_Outcome]) -> None:
    failed = [i for i, outcome in enumerate(outcomes) if outcome.history.failure]
    if failed:
        first = outcomes[failed[0]].history.failure
        message = f"Members {failed} failed; see history.failure. The first: {first}"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    astray = [i for i, outcome in enumerate(outcomes) if outcome.warning]
    if astray:
        message = f"Members {astray} went astray. The first: {outcomes[astray[0]].warning}"
        warnings.warn(message, RuntimeWarning, stacklevel=4)


def _dispatch(runs: list[Run], n_jobs: int) -> Generator[tuple[int, _Outcome], None, None]:
    """Each member's number and outcome, as its job finishes."""
    import joblib

    backend, configured = joblib.parallel.get_active_backend()
    if n_jobs == -1 and configured is not None:
        n_jobs = configured
    # Some backends, Ray's among them, can only return everything at the end.
    returns = "generator" if backend.supports_return_generator else "list"
    # Compiled loops release the GIL, so threads will do. Plain loops need processes, unless they
    # are on a GPU, where each process would open a context of its own.
    plain_workers = "processes" if all(run.x.is_cpu for run in runs) else "threads"
    compiled_jobs, plain_jobs = share_lanes(runs)
    stop = _Stop()
    try:
        for prefer, jobs in (("threads", compiled_jobs), (plain_workers, plain_jobs)):
            workers = n_jobs if len(jobs) > 1 else 1
            parallel = joblib.Parallel(workers, prefer=prefer, max_nbytes=None, return_as=returns)
            outcomes = parallel(joblib.delayed(_work)([runs[i] for i in job], stop) for job in jobs)
            for job, outcome in zip(jobs, outcomes, strict=True):
                yield from zip(job, outcome)
    finally:
        stop.set()


class _Stop(threading.Event):
    """Ends this process's threads after Ctrl-C. Other processes are joblib's to stop."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Stop, ()


def _finish(loop: Loop, runs: Sequence[Run], stop: _Stop) -> None:
    searches = [RateSearch(run, loop) for run in runs if run.finds_rate and not run.finished]
    while not (stop.is_set() or all(run.finished for run in runs)):
        loop.advance(min((search.steps_left for search in searches), default=runs[0].steps))
        for search in searches:
            if not search.steps_left:
                search.review()
        searches = [search for search in searches if not search.run.finished]


def _work(runs: list[Run], stop: _Stop) -> list[_Outcome]:
    for loop in loops_for(runs):
        try:
            _finish(loop, loop.runs, stop)
        except Exception as error:  # A user's own energy or rule may raise anything.
            for run in loop.runs:
                if not run.finished:
                    run.fail(SolveError(f"{type(error).__name__}: {error}"))
    outcomes = []
    for run in runs:
        parameters = [values.detach() for values in run.net.parameters()]
        warning = None if run.failure or stop.is_set() else run.disagreement()
        outcomes.append(_Outcome(parameters, run.history(), warning))
    return outcomes
