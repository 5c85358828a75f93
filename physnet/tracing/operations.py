"""The ATen operations that can be traced. Any other is tried through torch's own decompositions."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# Each acts on single numbers, and takes its arguments in ATen's order. `calculus` reads these, with truth as 1 or 0.
# Where a function has a kink, the branches are such that its derivative there is autograd's.
ELEMENTWISE = {
    **{
        name: f"a: {name}(a)"
        for name in "exp expm1 log log1p sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh".split()  # noqa: SIM905
    },
    **{name: f"a: {name}(a)" for name in ("erf", "erfc", "sigmoid", "floor", "ceil", "trunc", "round", "detach")},
    "add": "a, b, alpha: a + alpha * b",
    "sub": "a, b, alpha: a - alpha * b",
    "rsub": "a, b, alpha: b - alpha * a",
    "mul": "a, b: a * b",
    "div": "a, b: div(a, b)",
    "remainder": "a, b: a - b * floor(div(a, b))",
    "neg": "a: -a",
    "reciprocal": "a: 1 / a",
    "rsqrt": "a: 1 / sqrt(a)",
    "pow": "a, b: a**b if b.is_Number else pow(a, b)",
    "log2": "a: log(a) * 1.4426950408889634",
    "log10": "a: log(a) * 0.4342944819032518",
    "exp2": "a: exp(a * 0.6931471805599453)",
    "logaddexp": "a, b: where(lt(a, b), b + log1p(exp(a - b)), a + log1p(exp(b - a)))",
    "atan2": "a, b: atan2(a, b)",
    "hypot": "a, b: sqrt(a * a + b * b)",
    "lerp": "a, b, weight: a + weight * (b - a)",
    "abs": "a: a * (lt(0, a) - lt(a, 0))",
    "sign": "a: lt(0, a) - lt(a, 0)",
    "relu": "a: where(le(a, 0), 0, a)",
    "softplus": "a, beta, linear: where(lt(linear, a * beta), a, div(log1p(exp(a * beta)), beta))",
    "clamp_min": "a, low: where(lt(a, low), low, a)",
    "clamp_max": "a, high: where(lt(high, a), high, a)",
    "maximum": "a, b: where(lt(a, b), b, where(lt(b, a), a, (a + b) / 2))",
    "minimum": "a, b: where(lt(a, b), a, where(lt(b, a), b, (a + b) / 2))",
    "where": "test, a, b: where(test, a, b)",
    "masked_fill": "a, test, b: where(test, b, a)",
    "lt": "a, b: lt(a, b)",
    "le": "a, b: le(a, b)",
    "gt": "a, b: lt(b, a)",
    "ge": "a, b: le(b, a)",
    "eq": "a, b: eq(a, b)",
    "ne": "a, b: 1 - eq(a, b)",
    "isnan": "a: 1 - eq(a, a)",
    "logical_not": "a: eq(a, 0)",
    "logical_and": "a, b: where(a, 1 - eq(b, 0), 0)",
    "logical_or": "a, b: where(a, 1, 1 - eq(b, 0))",
}

# These only move numbers about, so running them on labels shows where each one goes.
MOVING = {
    *("alias", "clone", "view", "_unsafe_view", "expand", "squeeze", "unsqueeze", "permute", "transpose", "t"),
    *("select", "slice", "unbind", "split", "split_with_sizes", "diagonal", "index", "index_select"),
    *("cat", "stack", "flip", "roll", "repeat", "copy", "_to_copy"),
}

# Each folds an axis with an elementwise operation.
FOLDING = {"sum": "add", "prod": "mul", "amax": "maximum", "amin": "minimum"}

# These read a tensor's shape, and none of its values.
SHAPED = {"zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty"}


def _norm(x: Tensor, order: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Any:
    if not 0 < order < math.inf:
        return NotImplemented
    total = (x * x if order == 2 else x.abs() ** order).sum(dim, keepdim)
    return torch.where(total == 0, 0.0, total ** (1 / order))  # Autograd takes the slope at zero to be zero.


def _mean(x: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    total = x.sum(dim, keepdim)
    return total / (x.numel() // total.numel())


def _clamp(x: Tensor, low: Any = None, high: Any = None) -> Tensor:
    x = x if low is None else x.clamp_min(low)
    return x if high is None else x.clamp_max(high)


def _logical(operation: Callable[..., Tensor]) -> Callable[..., Any]:
    return lambda *values: operation(*values) if values[0].dtype == torch.bool else NotImplemented


# In terms of those above, where torch has no such decomposition.
COMPOSED: dict[str, Callable[..., Any]] = {
    "linalg_vector_norm": _norm,
    "mean": _mean,
    "clamp": _clamp,
    "sgn": torch.sign,
    "max": lambda x, *axis: NotImplemented if axis else x.amax(),
    "min": lambda x, *axis: NotImplemented if axis else x.amin(),
    "div": lambda a, b, rounding_mode: getattr(torch, rounding_mode or "clone")(a / b),
    "floor_divide": lambda a, b: (a / b).floor(),
    "fill": lambda x, value: torch.zeros_like(x) + value,
    "zero": torch.zeros_like,
    "silu": lambda x: x * x.sigmoid(),
    "linalg_cross": lambda a, b, dim=-1: a.roll(-1, dim) * b.roll(1, dim) - a.roll(1, dim) * b.roll(-1, dim),
    "dot": lambda a, b: (a * b).sum(),
    "mv": lambda a, b: (a * b).sum(1),
    "mm": lambda a, b: (a[:, :, None] * b).sum(1),
    "bmm": lambda a, b: (a[:, :, :, None] * b[:, None]).sum(2),
    "bitwise_not": _logical(torch.logical_not),
    "bitwise_and": _logical(torch.logical_and),
    "bitwise_or": _logical(torch.logical_or),
}
