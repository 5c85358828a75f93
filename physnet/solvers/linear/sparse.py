"""Sparse direct solves on the CPU. Tensors on another device are copied there and back."""

import numpy as np
import torch
from torch import Tensor

from physnet.kernels.lanes import WIDTH, Floats, Ints, aligned_zeros
from physnet.solvers.linear.base import Factor, HostSolver, Pattern
from physnet.solvers.linear.cholesky import factor_entries, solve_columns
from physnet.solvers.linear.symbolic import Plan

_NOTHING = np.empty((0, 0))


class SparseSolver(HostSolver):
    name = "sparse"

    def __init__(self, pattern: Pattern, device: torch.device, plan: Plan, places: Ints) -> None:
        super().__init__(pattern, device)
        self.plan = plan
        self.places = places  # Where each of the pattern's entries lies in the factor.
        self.length = plan.length
        self.factor_bytes = 8 * plan.length

    def factor(self, values: Tensor) -> Factor | None:
        lower = np.zeros(self.length)
        entries = np.ascontiguousarray(values.cpu().numpy().ravel())
        weakest = factor_entries(self.plan, self.places, entries, lower)
        return SparseFactor(self.plan, lower, weakest) if weakest > 0 else None


class SparseFactor(Factor):
    def __init__(self, plan: Plan, lower: Floats, weakest: float | None) -> None:
        self.plan = plan
        self.lower = lower
        self.weakest = weakest

    def solve(self, rhs: Tensor) -> Tensor:
        return self._solve(np.empty((0, rhs.shape[1])), rhs).to(rhs.device)

    def solve_held(self, held: Tensor, rhs: Tensor | None = None) -> Tensor:
        return self._solve(np.ascontiguousarray(held.cpu().numpy()), rhs).to(held.device)

    def _solve(self, held: Floats, rhs: Tensor | None) -> Tensor:
        rows = len(self.plan.order) + 1
        work = np.empty(rows) if held.shape[1] == 1 else aligned_zeros(rows, WIDTH)
        columns = _NOTHING if rhs is None else np.ascontiguousarray(rhs.cpu().numpy())
        solution = np.empty((rows - 1, held.shape[1]))
        solve_columns(self.plan, self.lower, columns, held, work, solution)
        return torch.from_numpy(solution)
