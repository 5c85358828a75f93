"""Conjugate gradients with PyAMG's multigrid, for networks whose factor would be too costly."""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from physnet.solvers.linear.base import Factor, HostSolver, Operator, Pattern, with_int32_indices
from physnet.solvers.linear.cg import IterativeFactor


class MultigridSolver(HostSolver):
    name = "multigrid"

    def __init__(self, pattern: Pattern, device: torch.device) -> None:
        super().__init__(pattern, device)
        rows, cols, slots = pattern.mirrored()
        whole = with_int32_indices(sp.csr_array((slots + 1, (rows, cols)), (pattern.size,) * 2))
        lead = pattern.size - pattern.tail
        # Numbering neighbours together keeps the smoother in cache.
        near = np.arange(0)
        if lead:
            near = reverse_cuthill_mckee(whole[:lead, :lead], symmetric_mode=True)
        self.order = np.r_[near, lead : pattern.size]
        self.slots = with_int32_indices(whole[self.order][:, self.order].sorted_indices())

    def factor(self, values: Tensor) -> Factor | None:
        return MultigridFactor(self, values)


class MultigridFactor(IterativeFactor):
    def __init__(self, solver: MultigridSolver, values: Tensor) -> None:
        super().__init__(solver.pattern)
        self.order = torch.from_numpy(solver.order)
        slots = solver.slots  # They count from 1, since a sparse matrix drops zeros.
        entries = values.numpy()[slots.data - 1]
        self.matrix = sp.csr_array((entries, slots.indices, slots.indptr), slots.shape)

    def block(self, size: int) -> tuple[Operator, Operator]:
        import pyamg

        matrix = self.matrix[:size, :size]
        # Pair terminals put positive entries off the diagonal, on which classical interpolation
        # divides by zero. Gauss-Seidel forward and then backward keeps the cycle symmetric, at
        # half the default's cost.
        levels = pyamg.ruge_stuben_solver(
            matrix,
            interpolation="direct",
            presmoother=("gauss_seidel", {"sweep": "forward"}),
            postsmoother=("gauss_seidel", {"sweep": "backward"}),
            coarse_solver="splu",
        )
        cycle = levels.aspreconditioner()

        def precondition(residual: Tensor) -> Tensor:
            columns = [cycle.matvec(np.ascontiguousarray(column)) for column in residual.numpy().T]
            return torch.from_numpy(np.stack(columns, 1))

        return lambda x: torch.from_numpy(matrix @ x.numpy()), precondition

    def solve(self, rhs: Tensor) -> Tensor:
        return torch.empty_like(rhs).index_copy_(0, self.order, super().solve(rhs[self.order]))

    def solve_held(self, held: Tensor, rhs: Tensor | None = None) -> Tensor:
        x = super().solve_held(held, None if rhs is None else rhs[self.order])
        return torch.empty_like(x).index_copy_(0, self.order, x)
