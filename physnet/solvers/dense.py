"""Dense Cholesky in pure torch, on the tensors' own device."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from physnet._checks import require_memory
from physnet.solvers.base import Factor, Pattern, Solver


def require_dense_fits(size: int, device: torch.device) -> None:
    remedy = "Use solver='auto' on the CPU, which is sparse."
    require_memory(3 * 8 * size**2, f"The dense solver on {size:,} unknowns", remedy, device)


class DenseSolver(Solver):
    name = "dense"

    def __init__(self, pattern: Pattern, device: torch.device) -> None:
        require_dense_fits(pattern.size, device)
        super().__init__(pattern, device)
        self.rows, self.cols, self.slots = map(self.tensor, pattern.mirrored())

    def factor(self, values: Tensor) -> Factor | None:
        matrix = values.new_zeros(self.pattern.size, self.pattern.size)
        matrix[self.rows, self.cols] = values[self.slots]
        lower, failed = torch.linalg.cholesky_ex(matrix)
        return None if failed else DenseFactor(lower, matrix.diagonal())


class DenseFactor(Factor):
    def __init__(self, lower: Tensor, diagonal: Tensor) -> None:
        self.lower = lower
        self.weakest = (lower.diagonal().square() / diagonal).min().item() if len(lower) else 1.0

    def solve(self, rhs: Tensor) -> Tensor:
        return solve_triangular(self.lower.T, solve_triangular(self.lower, rhs, upper=False), upper=True)

    def solve_held(self, held: Tensor, rhs: Tensor | None = None) -> Tensor:
        # The leading block of the factor is the factor of the leading block.
        lead = len(self.lower) - len(held)
        block, partial = self.lower[:lead, :lead], -self.lower[lead:, :lead].T @ held
        if rhs is not None:
            partial += solve_triangular(block, rhs[:lead], upper=False)
        return torch.cat([solve_triangular(block.T, partial, upper=True), held])
