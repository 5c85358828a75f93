"""Operations in terms of those that can be traced.

Torch's own decompositions serve for the rest. These are the ones that it lacks, and those whose
decomposition has other derivatives at a kink than the operation itself.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from types import NotImplementedType

import torch
from torch import Tensor
from torch._ops import OperatorBase

LARGEST_DETERMINANT = 4  # Rows. Expansion by minors takes factorial time.
Axes = int | list[int] | None
Results = tuple[Tensor, ...] | NotImplementedType


def _norm(
    x: Tensor,
    order: float = 2,
    dim: Axes = None,
    keepdim: bool = False,
    dtype: torch.dtype | None = None,
) -> Tensor | NotImplementedType:
    if order == math.inf:
        return x.abs().amax(dim or (), keepdim)
    if order <= 0 or dtype not in (None, x.dtype):
        return NotImplemented
    total = (x * x if order == 2 else x.abs() ** order).sum(dim, keepdim)
    # Autograd takes the slope at zero to be zero.
    return torch.where(total == 0, 0.0, total ** (1 / order))


def _mean(
    x: Tensor, dim: Axes = None, keepdim: bool = False, dtype: torch.dtype | None = None
) -> Tensor:
    total = x.sum(dim, keepdim, dtype=dtype)
    return total / (x.numel() // total.numel())


def _clamp(x: Tensor, low: Tensor | None = None, high: Tensor | None = None) -> Tensor:
    clamped = x if low is None else x.clamp_min(low)
    clamped = clamped if high is None else clamped.clamp_max(high)
    if not (isinstance(low, Tensor) and isinstance(high, Tensor)):
        return clamped
    # Between equal bounds, autograd shares no slope.
    unshared = torch.where(x < low, low, torch.where(x > high, high, x))
    return torch.where(low == high, unshared, clamped)


def _hardtanh(x: Tensor, low: float = -1, high: float = 1) -> Tensor:
    return torch.where(x <= low, low, torch.where(x >= high, high, x))


def _log_sigmoid(x: Tensor) -> tuple[Tensor, Tensor]:
    return torch.where(x < 0, x - x.exp().log1p(), -(-x).exp().log1p()), x.new_empty(0)


def _huber(a: Tensor, b: Tensor, reduction: int = 1, delta: float = 1.0) -> Tensor:
    gap = a - b
    losses = torch.where(gap.abs() < delta, 0.5 * gap * gap, delta * (gap.abs() - 0.5 * delta))
    reduce = (torch.clone, torch.mean, torch.sum)[reduction]  # In the order of ATen's codes.
    return reduce(losses)


def _smooth_l1(
    a: Tensor, b: Tensor, reduction: int = 1, beta: float = 1.0
) -> Tensor | NotImplementedType:
    return _huber(a, b, reduction, beta) / beta if beta else NotImplemented


def _peak(x: Tensor, dim: int | list[int]) -> Tensor:
    """What to subtract, so that no exponential overflows."""
    peak = x.detach().amax(dim, keepdim=True)
    return peak.masked_fill(peak.abs() == math.inf, 0.0)


def _softmax(x: Tensor, dim: int, half_to_float: bool) -> Tensor:
    weights = (x - _peak(x, dim)).exp()
    return weights / weights.sum(dim, keepdim=True)


def _log_softmax(x: Tensor, dim: int, half_to_float: bool) -> Tensor:
    shifted = x - _peak(x, dim)
    return shifted - shifted.exp().sum(dim, keepdim=True).log()


def _logsumexp(x: Tensor, dim: list[int], keepdim: bool = False) -> Tensor:
    peak = _peak(x, dim)
    found = (x - peak).exp().sum(dim, keepdim=True).log() + peak
    return found if keepdim else found.squeeze(tuple(dim))


def _extreme(
    beats: Callable[..., Tensor], x: Tensor, dim: int, keepdim: bool = False
) -> tuple[Tensor, Tensor]:
    """The value and the index of the first entry along `dim` that no other beats."""
    best, *others = x.split(1, dim) if keepdim else x.unbind(dim)
    index = torch.zeros_like(best, dtype=torch.int64)
    for position, other in enumerate(others, 1):
        better = beats(other, best) | (other.isnan() & ~best.isnan())
        best = torch.where(better, other, best)
        index = torch.where(better, position, index)
    return best.clone(), index


def _arg_extreme(
    beats: Callable[..., Tensor], x: Tensor, dim: int | None = None, keepdim: bool = False
) -> Tensor | NotImplementedType:
    return NotImplemented if dim is None else _extreme(beats, x, dim, keepdim)[1]


def _mm(a: Tensor, b: Tensor) -> Tensor:
    return (a[:, :, None] * b).sum(1)


def _addmm(bias: Tensor, a: Tensor, b: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
    return torch.add(bias if beta == 1 else beta * bias, _mm(a, b), alpha=alpha)


def _entries(matrix: Tensor) -> list[Sequence[Tensor]]:
    return [row.unbind(-1) for row in matrix.unbind(-2)]


def _cofactor(rows: list[Sequence[Tensor]], i: int, j: int) -> Tensor:
    minor: list[Sequence[Tensor]] = [[*row[:j], *row[j + 1 :]] for row in rows[:i] + rows[i + 1 :]]
    found = _expanded(minor) if minor else torch.ones_like(rows[0][0])
    return -found if (i + j) % 2 else found


def _expanded(rows: list[Sequence[Tensor]]) -> Tensor:
    """The determinant, by Laplace's expansion along the first row."""
    if len(rows) == 1:
        return rows[0][0].clone()
    terms = (entry * _cofactor(rows, 0, j) for j, entry in enumerate(rows[0]))
    return functools.reduce(torch.add, terms)


def _det(matrix: Tensor) -> Results:
    """The factors and pivots that come with it serve only autograd, so they are left empty."""
    if matrix.shape[-1] > LARGEST_DETERMINANT:
        return NotImplemented
    return _expanded(_entries(matrix)), matrix.new_empty(0), matrix.new_empty(0, dtype=torch.int32)


def _slogdet(matrix: Tensor) -> Results:
    found = _det(matrix)
    if not isinstance(found, tuple):
        return NotImplemented
    determinant, *factors = found
    return determinant.sign(), determinant.abs().log(), *factors


def _inverse(matrix: Tensor, check_errors: bool = False) -> Results:
    """Cramer's rule: the adjugate over the determinant."""
    if matrix.shape[-1] > LARGEST_DETERMINANT:
        return NotImplemented
    rows = _entries(matrix)
    each = range(len(rows))
    adjugate_rows = [torch.stack([_cofactor(rows, j, i) for j in each], -1) for i in each]
    inverse = torch.stack(adjugate_rows, -2) / _expanded(rows)[..., None, None]
    no_errors = matrix.new_zeros(matrix.shape[:-2], dtype=torch.int32)
    return inverse, no_errors


def _fill(x: Tensor, value: Tensor | float) -> Tensor:
    everywhere = x.new_ones(x.shape, dtype=torch.bool)
    return torch.where(everywhere, value, x).to(x.dtype)


def _cross(a: Tensor, b: Tensor, dim: int = -1) -> Tensor:
    return a.roll(-1, dim) * b.roll(1, dim) - a.roll(1, dim) * b.roll(-1, dim)


def _logical(operation: Callable[..., Tensor]) -> Callable[..., object]:
    """Bitwise operations are logical ones only if every operand is a mask."""

    def on_masks(*values: object) -> object:
        masks = all(getattr(value, "dtype", None) == torch.bool for value in values)
        return operation(*values) if masks else NotImplemented

    return on_masks


COMPOSED: dict[str, Callable[..., object]] = {
    "linalg_vector_norm": _norm,
    "mean": _mean,
    "clamp": _clamp,
    "sgn": torch.sign,
    "max": lambda x, *axis: _extreme(torch.gt, x, *axis) if axis else x.amax(),
    "min": lambda x, *axis: _extreme(torch.lt, x, *axis) if axis else x.amin(),
    "argmax": functools.partial(_arg_extreme, torch.gt),
    "argmin": functools.partial(_arg_extreme, torch.lt),
    "any": lambda x, dim=(), keepdim=False: x.bool().amax(dim, keepdim),
    "all": lambda x, dim=(), keepdim=False: x.bool().amin(dim, keepdim),
    "fill": _fill,
    "zero": torch.zeros_like,
    "silu": lambda x: x * x.sigmoid(),
    "hardtanh": _hardtanh,
    "celu": lambda x, alpha=1.0: torch.ops.aten.elu(x, alpha, 1, 1 / alpha),
    "log_sigmoid_forward": _log_sigmoid,
    "huber_loss": _huber,
    "smooth_l1_loss": _smooth_l1,
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "logsumexp": _logsumexp,
    "linalg_cross": _cross,
    "dot": lambda a, b: (a * b).sum(),
    "mv": lambda a, b: (a * b).sum(1),
    "mm": _mm,
    "addmm": _addmm,
    "bmm": lambda a, b: (a[:, :, :, None] * b[:, None]).sum(2),
    "_linalg_det": _det,
    "_linalg_slogdet": _slogdet,
    "linalg_inv_ex": _inverse,
    "bitwise_not": _logical(torch.logical_not),
    "bitwise_and": _logical(torch.logical_and),
    "bitwise_or": _logical(torch.logical_or),
    "bitwise_xor": _logical(torch.logical_xor),
}


@functools.cache
def decompositions() -> Mapping[OperatorBase, Callable[..., object]]:
    from torch._decomp import decomposition_table

    return decomposition_table
