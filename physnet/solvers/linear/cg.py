"""Preconditioned conjugate gradients in pure torch, on the tensors' own device.

To solve `A x = b` with a preconditioner `M`, start from `x = 0`, `r = b` and `p = M r`, and repeat

    alpha = (r . M r) / (p . A p),    x <- x + alpha p,    r <- r - alpha A p,
    p <- M r + (the new r . M r) / (the old one) * p.
"""

from abc import abstractmethod

import torch
from torch import Tensor

from physnet._effort import count
from physnet.errors import SolveError
from physnet.solvers.linear.base import Factor, Operator, Pattern, Solver, product

TOLERANCE = 1e-14
UNWATCHED = 32  # Iterations between looks at the residual on a GPU, which make the host wait.


class IterativeFactor(Factor):
    """Conjugate gradients on the whole matrix, or on its leading block."""

    def __init__(self, pattern: Pattern) -> None:
        self.size = pattern.size
        self.lead = pattern.size - pattern.tail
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
            whole, _ = self._block(self.size)
            force = -whole(x)
            if rhs is not None:
                force = force + rhs
            x[: self.lead] = conjugate_gradients(*self._block(self.lead), force[: self.lead])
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
                count(iterations=iteration * rhs.shape[1])
                return x * scale
            if not finite:
                break
        image = matrix(direction)
        alpha = (size / (direction * image).sum(0)).where(active, 0.0)
        x.addcmul_(direction, alpha)
        residual = residual.addcmul(image, alpha, value=-1)
        smoothed = precondition(residual)
        previous = size
        size = (residual * smoothed).sum(0)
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
            rows = rows[inside]
            cols = cols[inside]
            values = values[inside]
        return product(size, rows, cols, values), _multilevel_jacobi(size, rows, cols, values)


def _multilevel_jacobi(size: int, rows: Tensor, cols: Tensor, values: Tensor) -> Operator:
    """An additive multilevel preconditioner by aggregation: `M = inv(D) + P @ M_coarse @ P.T`.

    `D` is the diagonal, and `P` gives each node its cluster's value. A tight cluster on weak links
    moves as one. Plain Jacobi cannot see that mode, and stalls on it.
    """
    # Masks stand in for boolean indexing, here and below, which would make the host wait.
    diagonal = values.new_zeros(size).index_add_(0, rows, values.where(rows == cols, 0.0))
    inverse = diagonal.reciprocal().where(diagonal > 0, 0.0)[:, None]
    roots, cluster = _cluster_roots(size, rows, cols, values).unique(return_inverse=True)
    clusters = len(roots)
    if clusters == size:
        return lambda residual: inverse * residual

    keys, slots = (cluster[rows] * clusters + cluster[cols]).unique(return_inverse=True)
    coarse_values = values.new_zeros(len(keys)).index_add_(0, slots, values)
    coarse = _multilevel_jacobi(clusters, keys // clusters, keys % clusters, coarse_values)

    def precondition(residual: Tensor) -> Tensor:
        restricted = residual.new_zeros(clusters, residual.shape[1]).index_add_(
            0, cluster, residual
        )
        return inverse * residual + coarse(restricted).index_select(0, cluster)

    return precondition


def _cluster_roots(size: int, rows: Tensor, cols: Tensor, values: Tensor) -> Tensor:
    """The root of each node's tree, when every node points at its strongest neighbour."""
    nodes = torch.arange(size, device=rows.device)
    is_link = (rows != cols) & (values < 0)
    strongest = values.new_zeros(size).scatter_reduce_(0, rows, values.where(is_link, 0.0), "amin")
    candidates = cols.where(is_link & (values == strongest[rows]), size)
    parent = torch.full_like(nodes, size).scatter_reduce_(0, rows, candidates, "amin")
    parent = parent.where(parent < size, nodes)
    # Every tree ends in two nodes that point at each other. The lower one becomes its root.
    parent = torch.where(parent[parent] == nodes, parent.minimum(nodes), parent)
    for _ in range(size.bit_length()):  # Pointer jumping.
        parent = parent[parent]
    return parent
