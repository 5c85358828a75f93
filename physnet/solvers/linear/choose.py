"""Solvers by name."""

import math

import torch

from physnet.errors import UnsupportedError
from physnet.solvers.linear.base import Pattern, Solver
from physnet.solvers.linear.cg import CGSolver
from physnet.solvers.linear.dense import DenseSolver
from physnet.solvers.linear.multigrid import MultigridSolver
from physnet.solvers.linear.sparse import SparseSolver
from physnet.solvers.linear.symbolic import analyse

DIRECT = ("auto", "sparse", "dense")
ALL = (*DIRECT, "cg", "multigrid")

# Past this many multiplications an unknown, factoring costs more than a step's multigrid solves.
WORK_PER_UNKNOWN = 2e5

# In unknowns. A dense factor's work grows as their cube, and its memory as their square.
LARGEST_DENSE_ON_GPU = 4096  # Where one factor serves a batch, and conjugate gradients can follow.
LARGEST_DIRECT_DENSE_ON_GPU = 1024  # Where each sample needs several, and the CPU's must follow.


def is_sparse(name: str, size: int, device: torch.device) -> bool:
    """Whether the direct solver `name` uses the CPU's sparse kernels, for tensors on `device`."""
    if name == "auto":
        return device.type == "cpu" or size > LARGEST_DIRECT_DENSE_ON_GPU
    return name == "sparse"


def make_solver(
    name: str, pattern: Pattern, device: torch.device, *, direct: bool = False
) -> Solver:
    """With `direct`, `"auto"` keeps to solvers that tell whether a matrix is positive definite."""
    if direct and name == "auto":
        name = "sparse" if is_sparse(name, pattern.size, device) else "dense"
    if device.type != "cpu":
        if name == "multigrid":
            raise UnsupportedError(
                f"solver='multigrid' runs on the CPU only; on {device}, use solver='auto'."
            )
        if name == "auto":
            name = "dense" if pattern.size <= LARGEST_DENSE_ON_GPU else "cg"
    if name in ("auto", "sparse"):
        budget = WORK_PER_UNKNOWN * pattern.size if name == "auto" else math.inf
        if analysis := analyse(pattern, budget):
            return SparseSolver(pattern, device, *analysis)
        name = "multigrid"
    solvers: dict[str, type[Solver]] = {
        "dense": DenseSolver,
        "cg": CGSolver,
        "multigrid": MultigridSolver,
    }
    return solvers[name](pattern, device)
