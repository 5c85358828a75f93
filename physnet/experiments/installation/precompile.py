"""Filling the cache of kernels, by taking a step with each built-in network, rule and optimizer."""

import contextlib
import copy
import itertools
import warnings
from pathlib import Path

import joblib
import torch

from physnet._progress import progress_bar
from physnet.dynamics.simulate import simulate
from physnet.errors import FileError, UnsupportedError
from physnet.experiments.installation.problems import PROBLEMS, Problem
from physnet.kernels.cache import writable_folder
from physnet.kernels.notice import ANNOUNCER
from physnet.kernels.simd import WIDTH
from physnet.optim.optimizer import CoupledLearningOptimizer
from physnet.rules.local import RULES
from physnet.training.ensemble import train_ensemble
from physnet.training.single import train

NODES = 48
RATE = 1e-9  # No parameter should move far.
BOUNDS = (1e-3, 10.0)  # A potentiometer needs a range.
BASES = (torch.optim.SGD, torch.optim.Adam, torch.optim.AdamW)


def fill_cache(jobs: int) -> Path:
    """Compile on `jobs` processes, and return the cache's folder."""
    folder = writable_folder()
    if folder is None:
        raise FileError("No folder can take the kernels. Set NUMBA_CACHE_DIR to a writable one.")
    # Kernels for one sample and for several are apart, and so can be compiled side by side.
    work = list(itertools.product(PROBLEMS, (1, WIDTH)))
    parallel = joblib.Parallel(jobs, return_as="generator_unordered")
    with progress_bar(len(work), "network", desc="compiling") as bar:
        for _ in parallel(joblib.delayed(_compile)(name, batch) for name, batch in work):
            bar.update()
    return folder


def _compile(name: str, batch: int) -> None:
    with ANNOUNCER.muted(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about learning, which is not the aim here.
        problem = PROBLEMS[name](NODES)
        _solve(problem, batch)
        for rule in RULES:
            with contextlib.suppress(UnsupportedError):  # Not every rule suits every physics.
                _learn(problem, batch, rule)
        if batch == 1:
            with contextlib.suppress(UnsupportedError):
                simulate(problem.net, *problem.batch(1), duration=1e-3, rate=RATE)


def _solve(problem: Problem, batch: int) -> None:
    """The plain path, the exact gradient, and each optimizer's step."""
    net = problem.net
    x, y = problem.batch(batch)
    net.solve(x)
    net(x.requires_grad_()).sum().backward()
    x = x.detach()
    for base in BASES:
        train(net, x, y, steps=2, lr=RATE, batch_size=batch, base=base)
        if batch > 1:
            nets = [copy.deepcopy(net) for _ in range(batch)]
            train_ensemble(nets, list(x), list(y), steps=2, lr=RATE, base=base, n_jobs=1)


def _learn(problem: Problem, batch: int, rule: str) -> None:
    """`train` and the ordinary loop, under one rule."""
    net = copy.deepcopy(problem.net)
    for name in net.bounds:
        net.bounds[name] = BOUNDS
    x, y = problem.batch(batch)
    train(net, x, y, steps=2, lr=RATE, batch_size=batch, rule=rule)
    optimizer = CoupledLearningOptimizer(net, RATE, rule=rule)
    optimizer.backward(x, y)
    optimizer.step()
