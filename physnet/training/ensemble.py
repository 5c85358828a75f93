"""Training many networks: in SIMD lanes where they share a circuit, and on joblib's workers."""

import contextlib
import threading
import warnings
from collections.abc import Generator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physnet._checks import as_seed
from physnet._progress import progress_bar
from physnet.errors import InputError, PhysnetError, SolveError
from physnet.networks.autograd import eager
from physnet.networks.base import Network, require_network, working_copy
from physnet.training.compiled import loops_for, share_lanes
from physnet.training.history import History
from physnet.training.run import Run

Outcome = tuple[
    list[Tensor], History, str | None
]  # A member's trained parameters, its history, and any warning.


@eager
def train_ensemble(
    nets: Sequence[Network],
    xs: Any,
    ys: Any,
    *,
    steps: int,
    lr: Any,
    eta: Any = 1e-3,
    n_jobs: int = -1,
    noise: Any = 0.0,
    drift: Any = 0.0,
    hardware: Any = None,
    seed: int | None = None,
    progress: bool = False,
    **options: Any,
) -> list[History]:
    """Train each network in place on its own task, and return their histories.

    A member that fails keeps its last good step, has the error in `history.failure`, and is named in a
    warning; the others go on. Inside `joblib.parallel_config(backend="dask")`, the work goes to that cluster.

    Args:
        xs, ys: One `x` and one `y` for each network.
        lr, eta, noise, drift, hardware: One value, or one for each network.
        n_jobs: Workers. -1 takes the `n_jobs` of an enclosing `joblib.parallel_config`, or else
            all cores. The results do not depend on it.
        seed: Member `i` trains as `train` would with `seed + i`.
        options: `rule`, `batch_size`, `repeat`, `tolerance`, `base` and its options, as for `train`.
    """
    nets, seed = list(nets), as_seed(seed)
    if len({id(net) for net in nets}) < len(nets):
        raise InputError(
            "nets holds the same network twice; use copy.deepcopy to make separate ones."
        )
    if not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
        raise InputError(f"n_jobs is {n_jobs!r}; give a number of workers, or -1 for all cores.")
    given = {"lr": lr, "eta": eta, "noise": noise, "drift": drift, "hardware": hardware}
    each = {
        name: [v] * len(nets) if isinstance(v, Mapping) or np.ndim(v) == 0 else v
        for name, v in given.items()
    }
    for name, values in {"xs": xs, "ys": ys, **each}.items():
        if len(values) != len(nets):
            raise InputError(
                f"{name} has {len(values)} entries, but there are {len(nets)} networks."
            )
    runs = []
    for i, net in enumerate(nets):
        own = {name: values[i] for name, values in each.items()}
        own["seed"] = None if seed is None else seed + i
        try:
            require_network(
                net, "train_ensemble", "For larger models, loop with CoupledLearningOptimizer."
            )
            # Copies are trained, so that threads and processes alike hand back finished parameters or nothing.
            runs.append(Run(working_copy(net), xs[i], ys[i], steps=steps, **own, **options))
        except PhysnetError as error:
            raise type(error)(f"Member {i}: {error}") from None

    histories: dict[int, History] = {}
    doubts: dict[int, str | None] = {}
    with (
        progress_bar(len(nets), "network", progress) as bar,
        contextlib.closing(_dispatch(runs, n_jobs)) as results,
    ):
        for i, (weights, histories[i], doubts[i]) in results:
            with torch.no_grad():
                for values, trained in zip(nets[i].parameters(), weights):
                    values.copy_(trained)
            if progress:
                bar.update()
    if failed := [i for i in range(len(nets)) if histories[i].failure]:
        first = histories[failed[0]].failure
        warnings.warn(
            f"Members {failed} failed; see history.failure. The first: {first}",
            RuntimeWarning,
            stacklevel=3,
        )
    if astray := sorted(i for i in doubts if doubts[i]):
        warnings.warn(
            f"Members {astray} went astray. The first: {doubts[astray[0]]}",
            RuntimeWarning,
            stacklevel=3,
        )
    return [histories[i] for i in range(len(nets))]


def _dispatch(runs: list[Run], n_jobs: int) -> Generator[tuple[int, Outcome], None, None]:
    """Each member's number and outcome, as its job finishes."""
    import joblib

    backend, configured = joblib.parallel.get_active_backend()
    if n_jobs == -1 and configured is not None:
        n_jobs = configured
    # Some backends, Ray's among them, can only return everything at the end.
    returns = "generator" if backend.supports_return_generator else "list"
    stop = _Stop()
    try:
        # Compiled loops release the GIL, so threads will do. Plain loops need processes, unless they are on a GPU,
        # where each process would open a context of its own.
        on_cpu = all(run.x.is_cpu for run in runs)
        for prefer, jobs in zip(
            ("threads", "processes" if on_cpu else "threads"), share_lanes(runs)
        ):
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


def _work(runs: list[Run], stop: _Stop) -> list[Outcome]:
    for loop in loops_for(runs):
        try:
            while not (stop.is_set() or all(run.finished for run in loop.runs)):
                loop.advance(runs[0].steps)
        except Exception as error:  # A user's own energy or rule may raise anything.
            for run in loop.runs:
                if not run.finished:
                    run.fail(SolveError(f"{type(error).__name__}: {error}"))
    doubts = [None if run.failure or stop.is_set() else run.disagreement() for run in runs]
    return [
        ([v.detach() for v in run.net.parameters()], run.history(), doubt)
        for run, doubt in zip(runs, doubts)
    ]
