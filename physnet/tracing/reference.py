"""What torch itself gives for a traced function, and how much of that is rounding."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch._ops import OpOverload

from physnet.kernels.lanes import Floats
from physnet.tracing.operations import MOVING, SHAPED
from physnet.tracing.program import Wanted
from physnet.tracing.recorder import (
    LAZY_ZEROS,
    Arguments,
    Interceptor,
    Keywords,
    Traceable,
    describe,
)

RELATIVE = 1e-9  # Numbers agree if they differ by this share of themselves,
OF_LARGEST = 1e-12  # or by this share of the largest in any group,
UNDERFLOW = 1e-150  # or by so little that a product of two would underflow.
DITHER = 64  # Units in the last place, by which `_Dither` moves each result.
DITHERED_PAIRS = 3
SAFETY = 16  # A difference is rounding if it is within this many times what the dither changes.

# These round nothing, so a tie that passes through them stays one.
_EXACT = {
    *MOVING, *SHAPED, "scalar_tensor",
    "neg", "abs", "sign", "sgn", "floor", "ceil", "trunc", "round", "relu", "where", "masked_fill",
    "clamp", "clamp_min", "clamp_max", "maximum", "minimum", "amax", "amin", "max", "min",
}  # fmt: skip


class _Given:
    """Hands real numbers to a function that declares its inputs, as it did to the recorder."""

    def __init__(self, variables: Floats, differentiated: set[int]) -> None:
        self.groups = variables.shape[1]
        self._variables = torch.from_numpy(variables)
        self._differentiated = differentiated
        self.places: list[tuple[int, int]] = []  # Each variable's leaf, and its column there.
        self.leaves: list[Tensor] = []

    def variable(self, *shape: int, uniform: bool = False) -> Tensor:
        rows = range(len(self.places), len(self.places) + math.prod(shape))
        self.places += [(len(self.leaves), column) for column in range(len(rows))]
        values = self._variables[rows.start : rows.stop].T
        if not self._differentiated.isdisjoint(rows):
            values = values.contiguous().requires_grad_()
            self.leaves.append(values)
        return (values[0, 0] if uniform else values.reshape(self.groups, *shape)).clone()


def by_torch(source: Traceable, variables: Floats, wanted: Sequence[Wanted]) -> Floats:
    """`(wanted, groups)`, at `variables`, `(variables, groups)`.

    A derivative is NaN if autograd lacks it, or if what it is the derivative of is not finite.
    """
    # Copies are saved, so that a caller's hooks see nothing, and an edit in place spoils nothing.
    copies = torch.autograd.graph.saved_tensors_hooks(
        lambda saved: saved.detach().clone(), lambda saved: saved
    )
    with torch.inference_mode(False), torch.enable_grad(), copies:
        given = _Given(variables, {variable for _, *by in wanted for variable in by})
        results = source(given)
        gradients: dict[Wanted, Sequence[Tensor | None]] = {}

        def output(which: Wanted) -> Tensor:
            if len(which) == 1:
                return results[which[0]]
            before = which[:-1]
            if before not in gradients:
                longer = [each for each in wanted if len(each) > len(which)]
                again = any(each[: len(before)] == before for each in longer)
                gradients[before] = _gradients(output(before), given.leaves, again)
            leaf, column = given.places[which[-1]]
            found = gradients[before][leaf]
            return torch.zeros((), device="cpu") if found is None else found[:, column]

        table = np.full((len(wanted), given.groups), math.nan)
        for row, which in zip(table, wanted):
            with contextlib.suppress(RuntimeError):  # As for `//`.
                # Through torch, since autograd's zeros may have no memory.
                torch.from_numpy(row).copy_(output(which).detach())
                for order in range(1, len(which)):
                    row[~output(which[:order]).isfinite().expand(given.groups).numpy()] = math.nan
        return table


def _gradients(values: Tensor, leaves: list[Tensor], again: bool) -> Sequence[Tensor | None]:
    """Groups are independent, so one backward pass serves them all."""
    if not values.requires_grad:
        return [None] * len(leaves)
    return torch.autograd.grad(
        values.sum(), leaves, retain_graph=True, create_graph=again, allow_unused=True
    )


def differences(
    found: Floats,
    source: Traceable,
    variables: Floats,
    wanted: Sequence[Wanted],
    of_largest: float = OF_LARGEST,
) -> NDArray[np.bool_]:
    """Where `found` is not what `by_torch` gives, to rounding.

    Where torch's result is not finite, anything will do.

    A formula that cancels or branches can amplify rounding without limit. So before a difference
    counts, the function runs again with random rounding (Monte Carlo arithmetic), which shows how
    many digits torch has.
    """
    expected = by_torch(source, variables, wanted)
    finite = np.isfinite(expected)
    size = np.where(finite, np.abs(expected), 0.0)
    allowed = RELATIVE * size + of_largest * size.max(1, keepdims=True) + UNDERFLOW
    with np.errstate(all="ignore"):
        gap = np.abs(found - expected)
        differs = finite & ~(gap <= allowed)
        spread = np.zeros_like(size)
        for attempt in range(2 * DITHERED_PAIRS):
            if not differs.any():
                return differs
            with _Dither(seed=attempt // 2, sign=(-1) ** attempt):
                spread = np.maximum(spread, np.abs(by_torch(source, variables, wanted) - expected))
            differs &= np.isfinite(spread) & ~(gap <= allowed + SAFETY * spread)
    # A quotient by rounding error has no bound. More rounding shrinks it, so its spread is about
    # its own size.
    unbounded = (size > 0) & (size <= spread) & (spread <= 2 * size)
    return differs & ~unbounded


class _Dither(Interceptor):
    """Moves each rounded result, forwards and backwards, by a few units in the last place."""

    def __init__(self, seed: int, sign: int) -> None:
        super().__init__()
        self._rng = np.random.default_rng(seed)
        self._step = sign * DITHER

    def __torch_dispatch__(
        self,
        operation: OpOverload,
        types: object,
        args: Arguments = (),
        kwargs: Keywords | None = None,
    ) -> object:
        schema = describe(operation)
        function = torch.zeros if schema.name == LAZY_ZEROS else operation
        found = function(*args, **(kwargs or {}))
        if schema.is_view or schema.name in _EXACT:
            return found
        for result in found if isinstance(found, tuple) else [found]:
            if isinstance(result, Tensor) and result.is_floating_point():
                size = self._step * torch.finfo(result.dtype).eps
                noise = size * self._rng.uniform(-1, 1, result.shape)
                # This cancels within one operation, so its rounding is on the scale of its input.
                if "softmax_backward" in schema.name:
                    result.add_(args[0] * torch.as_tensor(noise, device="cpu"))
                result.mul_(torch.as_tensor(1 + noise, device="cpu"))
        return found
