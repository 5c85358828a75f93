"""The interface of every linear solver: analyse a pattern once, and factor it many times."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import NDArray
from torch import Tensor

from physnet.errors import TooLargeError
from physnet.kernels.lanes import Ints

Operator = Callable[[Tensor], Tensor]


@dataclasses.dataclass(frozen=True)
class Pattern:
    """Where the lower triangle of a symmetric matrix has entries. It includes the whole diagonal.

    The last `tail` unknowns are those that a solve may hold fixed.
    """

    size: int
    rows: Ints
    cols: Ints
    tail: int = 0

    @classmethod
    def collect(cls, size: int, rows: Ints, cols: Ints, tail: int = 0) -> tuple["Pattern", Ints]:
        """The pattern of some entries, which may repeat, and the slot that each falls into."""
        keys = np.maximum(rows, cols).astype(np.int64) * size + np.minimum(rows, cols)
        diagonal = np.arange(size, dtype=np.int64) * (size + 1)
        unique, slots = np.unique(np.concatenate([keys, diagonal]), return_inverse=True)
        return cls(size, *np.divmod(unique, max(size, 1)), tail), slots[: len(keys)]

    def mirrored(self) -> tuple[Ints, Ints, Ints]:
        """Rows, columns and slots of both triangles."""
        slots = np.arange(len(self.rows))
        off = self.rows != self.cols
        return (
            np.r_[self.rows, self.cols[off]],
            np.r_[self.cols, self.rows[off]],
            np.r_[slots, slots[off]],
        )


class Factor(ABC):
    """A positive definite matrix, ready to solve with. It never changes, so states may share it.

    Attributes:
        weakest: The smallest pivot as a share of its diagonal entry, if there are pivots. It tells
            how many digits a solve loses.
    """

    weakest: float | None = None

    @abstractmethod
    def solve(self, rhs: Tensor) -> Tensor:
        """The solution for `rhs`, `(size, batch)`."""

    @abstractmethod
    def solve_held(self, held: Tensor, rhs: Tensor | None = None) -> Tensor:
        """The same with the tail fixed at `held`, `(tail, batch)`, and its equations ignored."""


class Factors:
    """A factor for each sample of a batch, made one by one."""

    def __init__(self, solver: "Solver", count: int) -> None:
        self.solver = solver
        self._each: list[Factor | None] = [None] * count

    def update(self, values: Tensor, chosen: Ints) -> list[bool]:
        """Factor the `chosen` rows of `values`, and say which of those are positive definite."""
        for sample in chosen:
            self._each[sample] = self.solver.factor(values[sample])
        return [self._each[sample] is not None for sample in chosen]

    def solve(self, rhs: Tensor) -> Tensor:
        """Solve for `rhs`, `(batch, size, columns)`. A sample that has no factor gets nonsense."""
        pairs = zip(self._each, rhs)
        return torch.stack([own if factor is None else factor.solve(own) for factor, own in pairs])


class Solver(ABC):
    """Factors float64 matrices of one pattern."""

    name: ClassVar[str]
    factor_bytes = 1  # What one direct factorisation takes.

    def __init__(self, pattern: Pattern, device: torch.device) -> None:
        self.pattern = pattern
        self.device = device

    @abstractmethod
    def factor(self, values: Tensor) -> Factor | None:
        """Factor the matrix with `values` in its slots. `None` if it is not positive definite."""

    def factors(self, count: int) -> Factors:
        return Factors(self, count)

    def operator(self, matrix: sp.sparray) -> Operator:
        """Multiplication by a fixed sparse `matrix`, where this solver computes."""
        entries = matrix.tocoo()
        rows, cols = (self.tensor(index.astype(np.int64)) for index in (entries.row, entries.col))
        return product(matrix.shape[0], rows, cols, self.tensor(entries.data))

    def tensor(self, array: NDArray) -> Tensor:
        return torch.from_numpy(array).to(self.device)


class HostSolver(Solver):
    """A solver that works on NumPy's view of CPU tensors."""

    def operator(self, matrix: sp.sparray) -> Operator:
        if self.device.type != "cpu":
            return super().operator(matrix)
        matrix = matrix.tocsr()
        return lambda x: torch.from_numpy(matrix @ x.numpy())


def with_int32_indices(matrix: sp.sparray) -> sp.sparray:
    """A CSR or CSC `matrix` as PyAMG and SuperLU take it. Sparse arrays keep 64-bit indices."""
    if max(matrix.nnz, *matrix.shape) > np.iinfo(np.int32).max:
        raise TooLargeError(
            f"A matrix of {matrix.nnz:,} entries is beyond 32-bit indices. Use fewer edges."
        )
    indices = matrix.indices.astype(np.int32, copy=False)
    starts = matrix.indptr.astype(np.int32, copy=False)
    return type(matrix)((matrix.data, indices, starts), matrix.shape)


def product(size: int, rows: Tensor, cols: Tensor, values: Tensor) -> Operator:
    """A sparse matrix product in pure torch."""

    def multiply(x: Tensor) -> Tensor:
        terms = x.index_select(0, cols) * values[:, None]
        return x.new_zeros(size, x.shape[1]).index_add_(0, rows, terms)

    return multiply
