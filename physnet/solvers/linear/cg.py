"""Preconditioned conjugate gradients in pure torch, on the tensors' own device."""

from abc import abstractmethod

import torch
from torch import Tensor

from physnet.errors import SolveError
from physnet.solvers.linear.base import Factor, Operator, Pattern, Solver, product

TOLERANCE = 1e-14
UNWATCHED = (
    32  # Iterations between looks at the residual on a GPU, where each look makes the host wait.
)


class IterativeFactor(Factor):
    """Conjugate gradients on the whole matrix, or on its leading block."""

    def __init__(self, pattern: Pattern) -> None:
        self.size, self.lead = pattern.size, pattern.size - pattern.tail
        self._blocks: dict[int, tuple[Operator, Operator]] = {}

    @abstractmethod
    def block(self, size: int) -> tuple[Operator, Operator]:
        """The leading block of `size` unknowns, and its preconditioner."""

    def _block(self, size: int) -> tuple[Operator, Operator]:
        if size not in self._blocks:
            self._blocks[size] = self.block(size)
        return self._blocks[size]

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
    for iteration in range(1000 + 10 * len(rhs)):
        active = ~(size.abs() <= TOLERANCE**2 * start)
        if rhs.is_cpu or iteration % UNWATCHED == 0:
            unfinished, finite = torch.stack([active.any(), size.isfinite().all()]).tolist()
            if not unfinished:
                return x * scale
            if not finite:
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
        if size < self.size:
            inside = ((rows < size) & (cols < size)).nonzero()[:, 0]
            rows, cols, values = rows[inside], cols[inside], values[inside]
        return product(size, rows, cols, values), _multilevel_jacobi(size, rows, cols, values)


def _multilevel_jacobi(size: int, rows: Tensor, cols: Tensor, values: Tensor) -> Operator:
    """Jacobi, plus Jacobi on ever larger clusters of strongly joined nodes.

    A tight cluster on weak links moves as one. Plain Jacobi cannot see that mode, and stalls on it.
    """
    diagonal = values.new_zeros(size).index_add_(0, rows, values * (rows == cols))
    inverse = diagonal.reciprocal().where(diagonal > 0, 0.0)[:, None]

    # Each node points at its strongest neighbour; every resulting tree is rooted at a mutual pair.
    # Masks stand in for boolean indexing, which would make the host wait.
    nodes, link = torch.arange(size, device=rows.device), (rows != cols) & (values < 0)
    strongest = values.new_zeros(size).scatter_reduce_(0, rows, values * link, "amin")
    candidates = cols.where(link & (values == strongest[rows]), size)
    parent = torch.full_like(nodes, size).scatter_reduce_(0, rows, candidates, "amin")
    parent = parent.where(parent < size, nodes)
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
        inverse * r
        + coarse(r.new_zeros(count, r.shape[1]).index_add_(0, cluster, r)).index_select(0, cluster)
    )
