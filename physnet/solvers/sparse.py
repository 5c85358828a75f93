"""Sparse direct solves on the CPU."""

import numpy as np
import torch
from torch import Tensor

from physnet.solvers.base import Factor, Floats, HostSolver, Ints, Pattern
from physnet.solvers.cholesky import factor_entries, solve_columns
from physnet.solvers.lanes import WIDTH, aligned_zeros
from physnet.solvers.symbolic import Plan

_NOTHING = np.empty((0, 0))


class SparseSolver(HostSolver):
    name = "sparse"

    def __init__(self, pattern: Pattern, device: torch.device, plan: Plan, places: Ints) -> None:
        super().__init__(pattern, device)
        self.plan, self.places, self.length = plan, places, plan.length

    def factor(self, values: Tensor) -> Factor | None:
        lower = np.zeros(self.length)
        weakest = factor_entries(self.plan, self.places, np.ascontiguousarray(values.numpy().ravel()), lower)
        return SparseFactor(self.plan, lower, weakest) if weakest > 0 else None


class SparseFactor(Factor):
    def __init__(self, plan: Plan, lower: Floats, weakest: float | None) -> None:
        self.plan, self.lower, self.weakest = plan, lower, weakest

    def solve(self, rhs: Tensor) -> Tensor:
        return self._solve(np.empty((0, rhs.shape[1])), rhs)

    def solve_held(self, held: Tensor, rhs: Tensor | None = None) -> Tensor:
        return self._solve(np.ascontiguousarray(held.numpy()), rhs)

    def _solve(self, held: Floats, rhs: Tensor | None) -> Tensor:
        rows = len(self.plan.order) + 1
        work = np.empty(rows) if held.shape[1] == 1 else aligned_zeros(rows, WIDTH)
        columns = _NOTHING if rhs is None else np.ascontiguousarray(rhs.numpy())
        return torch.from_numpy(solve_columns(self.plan, self.lower, columns, held, work))
