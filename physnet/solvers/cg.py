"""Preconditioned conjugate gradients in pure torch, on the tensors' own device."""

import functools
from abc import abstractmethod

import torch
from torch import Tensor

from physnet.errors import SolveError
from physnet.solvers.base import Factor, Operator, Pattern, Solver, product

TOLERANCE = 1e-14


class IterativeFactor(Factor):
    """Conjugate gradients on the whole matrix, or on its leading block."""

    def __init__(self, pattern: Pattern) -> None:
        self.size, self.lead = pattern.size, pattern.size - pattern.tail
        self._block = functools.cache(self.block)

    @abstractmethod
    def block(self, size: int) -> tuple[Operator, Operator]:
        """The leading block of `size` unknowns, and its preconditioner."""

    def solve(self, rhs: Tensor) -> Tensor:
        return conjugate_gradients(*self._block(self.size), rhs)

    def solve_held(self, held: Tensor, rhs: Tensor | None = None) -> Tensor:
        x = torch.cat([held.new_zeros(self.lead, held.shape[1]), held])
        if self.lead:
            pull = -self._block(self.size)[0](x)
            x[: self.lead] = conjugate_gradients(
                *self._block(self.lead), (pull if rhs is None else pull + rhs)[: self.lead]
            )
        return x


def conjugate_gradients(matrix: Operator, precondition: Operator, rhs: Tensor) -> Tensor:
    """Solve for every column of `rhs` at once."""
    x = torch.zeros_like(rhs)
    scale = rhs.abs().amax(0)
    residual = rhs / scale.where(scale > 0, 1.0)  # Squares of tiny nudges would underflow.
    direction = precondition(residual)
    start = size = (residual * direction).sum(0)
    limit = 1000 + 10 * len(rhs)
    for _ in range(limit):
        active = ~(size.abs() <= TOLERANCE**2 * start)
        if not active.any():
            return x * scale
        if not size.isfinite().all():
            break
        image = matrix(direction)
        stride = (size / (direction * image).sum(0)).where(active, 0.0)
        x.addcmul_(direction, stride)
        residual = residual.addcmul(image, stride, value=-1)
        smoothed = precondition(residual)
        previous, size = size, (residual * smoothed).sum(0)
        direction = smoothed.addcmul(direction, (size / previous).where(active, 0.0))
    worst = (size / start).nan_to_num(nan=0.0).sqrt()
    raise SolveError(
        f"Conjugate gradients did not converge for sample {int(worst.argmax())} "
        f"(relative residual {worst.max().item():.1e}). Use solver='sparse' or 'dense'."
    )


class CGSolver(Solver):
    name = "cg"

    def __init__(self, pattern: Pattern, device: torch.device) -> None:
        super().__init__(pattern, device)
        self.rows, self.cols, self.slots = map(self.tensor, pattern.mirrored())

    def factor(self, values: Tensor) -> Factor | None:
        return CGFactor(self, values)


class CGFactor(IterativeFactor):
    def __init__(self, solver: CGSolver, values: Tensor) -> None:
        super().__init__(solver.pattern)
        self.entries = solver.rows, solver.cols, values[solver.slots]

    def block(self, size: int) -> tuple[Operator, Operator]:
        rows, cols, values = self.entries
        inside = (rows < size) & (cols < size)
        entries = rows[inside], cols[inside], values[inside]
        return product(size, *entries), _multilevel_jacobi(size, *entries)


def _multilevel_jacobi(size: int, rows: Tensor, cols: Tensor, values: Tensor) -> Operator:
    """Jacobi, plus Jacobi on ever larger clusters of strongly joined nodes.

    A tight cluster on weak links moves as one. Plain Jacobi cannot see that mode, and stalls on it.
    """
    on_diagonal = rows == cols
    diagonal = values.new_zeros(size).index_add_(0, rows[on_diagonal], values[on_diagonal])
    inverse = diagonal.reciprocal().where(diagonal > 0, 0.0)[:, None]
    link = ~on_diagonal & (values < 0)
    if not link.any():
        return lambda r: inverse * r

    # Each node points at its strongest neighbour; every resulting tree is rooted at a mutual pair.
    nodes = torch.arange(size, device=rows.device)
    strongest = values.new_zeros(size).scatter_reduce_(0, rows[link], values[link], "amin")
    best = link & (values == strongest[rows])
    parent = nodes.scatter_reduce(0, rows[best], cols[best], "amin", include_self=False)
    parent = torch.where(parent[parent] == nodes, parent.minimum(nodes), parent)
    for _ in range(size.bit_length()):
        parent = parent[parent]
    roots, cluster = parent.unique(return_inverse=True)
    count = len(roots)
    if count == size:
        return lambda r: inverse * r

    keys, slots = (cluster[rows] * count + cluster[cols]).unique(return_inverse=True)
    coarse = _multilevel_jacobi(
        count, keys // count, keys % count, values.new_zeros(len(keys)).index_add_(0, slots, values)
    )
    return lambda r: (
        inverse * r + coarse(r.new_zeros(count, r.shape[1]).index_add_(0, cluster, r)).index_select(0, cluster)
    )
