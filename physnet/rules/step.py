"""The step count, and a nudge that follows a schedule, as a rule sees them."""

from typing import Any, cast

import torch
from torch import Tensor

# These take only integers.
_ON_INTEGERS = {
    "__getitem__",
    "__setitem__",
    *(
        f"__{side}{name}__"
        for side in ("", "r")
        for name in ("and", "or", "xor", "lshift", "rshift")
    ),
}


class Step(Tensor):
    """One number in a float64 tensor, which also serves wherever Python wants an `int`.

    A kernel needs a tensor, whose value it can change. But a rule may index a list by the count, or
    by `step // 10`, so what is computed from the count and plain numbers alone is a `Step` too.
    """

    @classmethod
    def of(cls, count: Tensor) -> "Step":
        """`count` itself, as a `Step`.

        The tracer knows a tensor by its identity, which `as_subclass` would change.
        """
        count.__class__ = cls
        return cast(Step, count)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        alone = all(isinstance(value, cls) for value in args if isinstance(value, Tensor))
        with torch._C.DisableTorchFunctionSubclass():  # noqa: SLF001
            if getattr(function, "__name__", "") in _ON_INTEGERS:
                args = (*map(_as_integer, args[:2]), *args[2:])
            found = function(*args, **(kwargs or {}))
        is_number = type(found) is Tensor and found.dim() == 0 and found.dtype == torch.float64
        return cls.of(found) if alone and is_number else found

    def _number(self) -> float:
        number = float(self)
        return int(number) if number.is_integer() else number

    def __index__(self) -> int:
        if not isinstance(number := self._number(), int):
            raise TypeError(f"{number} is not a whole number, so it cannot be an index.")
        return number

    def __hash__(self) -> int:
        return hash(self._number())

    def __round__(self, digits: int | None = None) -> float:
        return round(self._number(), digits)

    def __divmod__(self, other: float) -> tuple[Tensor, Tensor]:
        return self // other, self % other

    def __format__(self, specification: str) -> str:
        return format(self._number(), specification)

    def __repr__(self, **_: Any) -> str:  # type: ignore[override]
        return repr(self._number())


class EtaMultiple(Tensor):
    """`factor * eta` in a trace, where `eta` changes from step to step.

    Since `eta` is never zero, the factor alone tells the free state from a nudged one, and tells
    which nudges are equal. Any arithmetic but scaling gives an ordinary tensor.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]  # noqa: SLF001
    factor: float

    @classmethod
    def of(cls, value: Tensor, factor: float) -> "EtaMultiple":
        value.__class__ = cls  # As in `Step.of`.
        multiple = cast(EtaMultiple, value)
        multiple.factor = factor
        return multiple

    def __mul__(self, other: Any) -> Tensor:
        product = super().__mul__(other)
        return self.of(product, self.factor * other) if isinstance(other, int | float) else product

    def __truediv__(self, other: Any) -> Tensor:
        ratio = super().__truediv__(other)
        return self.of(ratio, self.factor / other) if isinstance(other, int | float) else ratio

    def __neg__(self) -> Tensor:
        return self * -1.0

    __rmul__ = __mul__
    # On the plain path `eta` is a float, which nothing changes in place.
    __imul__ = __mul__
    __itruediv__ = __truediv__
    __iadd__ = Tensor.__add__
    __isub__ = Tensor.__sub__
    __ipow__ = Tensor.__pow__  # type: ignore[assignment]
    __imod__ = Tensor.__mod__
    __ifloordiv__ = Tensor.__floordiv__  # type: ignore[assignment]


def _as_integer(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_as_integer, value))
    return value.long() if isinstance(value, Step) else value
