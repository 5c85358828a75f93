"""Validation that the whole package shares. Each check names the item at fault."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import psutil
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from physnet.errors import InputError, InputIndexError, InputTypeError, TooLargeError

Values = Tensor | ArrayLike  # Numbers as a user may give them: a tensor, an array, or nested lists.


_FASTER_AS_LIST = 64  # Numbers.


def as_tensor(value: object, name: str, *, may_be_complex: bool = False) -> Tensor:
    """`value` as a tensor. Python floats keep all their digits."""
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value, order="C"))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputTypeError(
                f"{name} must be numbers, in rows of equal length ({error})."
            ) from None
    if value.is_complex() and not may_be_complex:
        raise InputTypeError(f"{name} is complex; pass real numbers.")
    return value


def as_indices(value: object, name: str, count: int | None = None, what: str = "node") -> Tensor:
    """`value` as a CPU tensor of whole numbers in `range(count)`."""
    raw = as_tensor(value, name).detach().cpu()
    if raw.dtype == torch.bool or (raw.is_floating_point() and not (raw.frac() == 0).all()):
        raise InputTypeError(f"{name} must hold whole {what} numbers, counted from 0.")
    indices = raw.to(torch.int64, copy=True).contiguous()
    bad = indices < 0 if count is None else (indices < 0) | (indices >= count)
    if bad.any():
        valid = "from 0" if count is None else f"from 0 to {count - 1}"
        raise InputIndexError(
            f"{name} names {what} {int(indices[bad][0])}, but {what}s are numbered {valid}."
        )
    return indices


def first_offender(name: str, values: Tensor, bad: Tensor) -> str:
    """Such as `x[3, 1] is nan`."""
    where = bad.nonzero()[0].tolist()
    return f"{name}{where if where else ''} is {values[tuple(where)].item():g}"


def require_finite(values: Tensor, name: str, remedy: str = "Every value must be finite.") -> None:
    # One sum is the cheapest test; it can overflow, so it is confirmed before raising.
    is_short = values.dim() == 1 and values.numel() <= _FASTER_AS_LIST and values.is_cpu
    if math.isfinite(sum(values.tolist()) if is_short else values.detach().sum().item()):
        return
    bad = ~values.isfinite()
    if bad.any():
        raise InputError(f"{first_offender(name, values, bad)}. {remedy}")


def require_physical(values: Tensor, name: str) -> tuple[float, float]:
    """Refuse negative, infinite and NaN values. Returns the smallest and the largest."""
    if not values.numel():
        return 1.0, 1.0
    low, high = (bound.item() for bound in values.aminmax())
    if not (low >= 0 and high < math.inf):
        offender = first_offender(name, values, ~(values.isfinite() & (values >= 0)))
        raise InputError(
            f"{offender}, but it must be finite and not negative. "
            "With an optimizer from torch.optim, call net.clip_() after each step."
        )
    return low, high


def as_number(
    value: object, name: str, low: float = 0.0, high: float = math.inf, *, above: bool = False
) -> float:
    """`value` as a finite float in `[low, high]`, or in `(low, high]` if `above`."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if not isinstance(value, float | numbers.Real):
        raise InputTypeError(f"{name} must be a number, not {value!r}.")
    if not (math.isfinite(value) and low <= float(value) <= high) or (above and value == low):
        upper = f" and at most {high:g}" if high < math.inf else ""
        lower = "above" if above else "at least"
        raise InputError(f"{name} is {value}; it must be finite, {lower} {low:g}{upper}.")
    return float(value)


def as_count(value: object, name: str, low: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputTypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < low:
        raise InputError(f"{name} is {value}; it must be at least {low}.")
    return int(value)


def as_seed(seed: object) -> int | None:
    return None if seed is None else as_count(seed, "seed", 0)


def require_choice(value: object, name: str, choices: Collection[object]) -> None:
    if value not in list(choices):
        raise InputError(f"{name} is {value!r}; choose from {', '.join(map(repr, choices))}.")


def as_device(device: Any) -> torch.device:
    try:
        found = torch.device("cpu" if device is None else device)
    except (RuntimeError, TypeError):
        raise InputError(f"device is {device!r}; use 'cpu', 'cuda' or 'cuda:N'.") from None
    require_choice(found.type, "device", ("cpu", "cuda"))
    if found.type == "cuda" and (found.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device is '{found}', but torch finds no such CUDA GPU here; use 'cpu'.")
    return found


def require_memory(size: float, what: str, remedy: str, device: torch.device | None = None) -> None:
    """Refuse, before allocating, `size` bytes that the machine does not have."""
    if size < 2**28:  # Any machine has this much, and asking takes time.
        return
    on_gpu = device is not None and device.type == "cuda"
    total = torch.cuda.mem_get_info(device)[1] if on_gpu else psutil.virtual_memory().total
    if size > total:
        raise TooLargeError(
            f"{what} needs {size / 1e9:,.1f} GB, but there are {total / 1e9:,.1f} GB. {remedy}"
        )
