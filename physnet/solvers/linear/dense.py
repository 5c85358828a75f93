"""Dense Cholesky in pure torch, on the tensors' own device."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from physnet._checks import require_memory
from physnet.kernels.lanes import Ints
from physnet.solvers.linear.base import Factor, Factors, Pattern, Solver


def require_dense_fits(size: int, device: torch.device) -> None:
    remedy = "Use solver='auto', which is sparse at this size."
    require_memory(3 * 8 * size**2, f"The dense solver on {size:,} unknowns", remedy, device)


class DenseSolver(Solver):
    name = "dense"

    def __init__(self, pattern: Pattern, device: torch.device) -> None:
        require_dense_fits(pattern.size, device)
        super().__init__(pattern, device)
        self.rows, self.cols, self.slots = map(self.tensor, pattern.mirrored())
        self.factor_bytes = 3 * 8 * pattern.size**2

    def matrices(self, values: Tensor) -> Tensor:
        matrices = values.new_zeros(*values.shape[:-1], self.pattern.size, self.pattern.size)
        matrices[..., self.rows, self.cols] = values[..., self.slots]
        return matrices

    def factor(self, values: Tensor) -> Factor | None:
        matrix = self.matrices(values)
        lower, failed = torch.linalg.cholesky_ex(matrix)
        return None if failed else DenseFactor(lower, matrix.diagonal())

    def factors(self, count: int) -> Factors:
        return DenseFactors(self, count)


class DenseFactors(Factors):
    """All at once, so that the host waits once."""

    solver: DenseSolver

    def __init__(self, solver: DenseSolver, count: int) -> None:
        super().__init__(solver, count)
        identity = torch.eye(solver.pattern.size, dtype=torch.float64, device=solver.device)
        self.lower = identity.repeat(count, 1, 1)

    def update(self, values: Tensor, chosen: Ints) -> list[bool]:
        rows = self.solver.tensor(chosen)
        self.lower[rows], failed = torch.linalg.cholesky_ex(self.solver.matrices(values[rows]))
        return (failed == 0).tolist()

    def solve(self, rhs: Tensor) -> Tensor:
        return _substitute(self.lower, rhs)


class DenseFactor(Factor):
    def __init__(self, lower: Tensor, diagonal: Tensor) -> None:
        self.lower = lower
        self.weakest = (lower.diagonal().square() / diagonal).min().item() if len(lower) else 1.0

    def solve(self, rhs: Tensor) -> Tensor:
        return _substitute(self.lower, rhs)

    def solve_held(self, held: Tensor, rhs: Tensor | None = None) -> Tensor:
        # The leading block of the factor is the factor of the leading block.
        lead = len(self.lower) - len(held)
        block = self.lower[:lead, :lead]
        partial = -self.lower[lead:, :lead].T @ held
        if rhs is not None:
            partial += solve_triangular(block, rhs[:lead], upper=False)
        return torch.cat([solve_triangular(block.T, partial, upper=True), held])


def _substitute(lower: Tensor, rhs: Tensor) -> Tensor:
    """Solve `lower @ lower.T @ x = rhs`, by forward and then back substitution."""
    return solve_triangular(lower.mT, solve_triangular(lower, rhs, upper=False), upper=True)
