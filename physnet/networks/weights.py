"""A network's parameters as the physics sees them, whatever torch has done to how they are stored."""

import functools
import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from physnet._checks import as_device, as_tensor, first_offender
from physnet.errors import InputError, UnsupportedError

FLOOR = 1e-6  # Of the power of ten nearest to the typical value.
_ROUNDED = 1e-6  # A bound in float32, or through a parametrization, is met to this share.


def kind_of(name: str) -> str:
    """`"conductance.0"` is of the kind `"conductance"`."""
    return name.partition(".")[0]


def per_edge(value: Any, name: str, count: int, dtype: torch.dtype, device: Any) -> Tensor:
    """One number, or one for each edge, as a fresh tensor of `count` values."""
    values = as_tensor(value, name).detach()
    if values.shape not in ((), (count,)):
        raise InputError(
            f"{name} has shape {tuple(values.shape)}; give one number, or {count}: one an edge."
        )
    return values.to(as_device(device), dtype).expand(count).clone()


def decade(value: float) -> float:
    """The nearest power of ten."""
    return float(f"1e{round(math.log10(value))}")


def default_floor(values: Tensor) -> float:
    """A millionth of the values' own scale, and never above one of them that is positive."""
    positive = values.detach()[(values > 0) & values.isfinite()]
    if not len(positive):
        return FLOOR
    floor = decade(FLOOR * positive.median().item())
    return floor if (positive >= floor).all() else positive.min().item()


class Weight:
    """One parameter. It may be a plain one, pruned, or computed from others by a parametrization.

    Attributes:
        name: Such as `"stiffness"`, or `"conductance.0"` for an entry of a list.
        kind: Its key in `net.bounds`.
    """

    def __init__(self, net: Any, name: str, mask: Tensor, default_floors: dict[str, float]) -> None:
        self.kind, _, index = name.partition(".")
        self.name, self._mask, self._default_floors = name, mask, default_floors
        home = getattr(net, self.kind) if index else net
        self._attribute = index or name
        self._bounds = net.bounds
        self._siblings = home._parameters  # noqa: SLF001
        self.plain: Tensor | None = self._siblings.get(self._attribute)
        self._home: Any = (
            home if self.plain is None else None
        )  # The network keeps a plain one, so that is no cycle.

    def is_current(self, mask: Tensor | None, bounds: Any) -> bool:
        """Whether this is a plain parameter that its network still holds, with the same mask and bounds."""
        same = (
            self._siblings.get(self._attribute) is self.plain
            and mask is self._mask
            and bounds is self._bounds
        )
        return same and self.plain is not None

    @functools.cached_property
    def frozen(self) -> Tensor:
        """The mask of its frozen edges."""
        return self._mask.view(torch.bool)

    @functools.cached_property
    def size(self) -> int:
        """Its number of edges."""
        return self._mask.numel()

    @property
    def values(self) -> Tensor:
        if self.plain is not None:
            return self.plain
        for hook in self._home._forward_pre_hooks.values():  # noqa: SLF001
            if self._attribute in (
                getattr(hook, "_tensor_name", None),
                getattr(hook, "name", None),
            ):
                hook(
                    self._home, None
                )  # Pruning would otherwise show the values before the last step.
        return getattr(self._home, self._attribute)

    @property
    def stored(self) -> list[Tensor]:
        """What an optimizer steps."""
        if self.plain is not None:
            return [self.plain]
        if parametrize.is_parametrized(self._home, self._attribute):
            return list(self._home.parametrizations[self._attribute].parameters())
        found = (
            getattr(self._home, f"{self._attribute}_{suffix}", None)
            for suffix in ("orig", "g", "v")
        )
        return [values for values in found if isinstance(values, nn.Parameter)]

    @property
    def direct(self) -> Tensor | None:
        """The stored tensor that holds the physical values themselves, if one does."""
        if self.plain is None and hasattr(self._home, f"{self._attribute}_mask"):
            return getattr(self._home, f"{self._attribute}_orig", None)
        return self.plain

    @property
    def learns(self) -> bool:
        return any(values.requires_grad for values in self.stored or [self.values])

    @property
    def held(self) -> Tensor | None:
        """`frozen`, if any edge is."""
        # On a mask, `any` is many times slower than `max`.
        return self.frozen if self._mask.numel() and self._mask.max() else None

    @property
    def limits(self) -> tuple[float, float]:
        bounds = self._bounds[self.kind]
        try:
            floor, ceiling = map(float, bounds)
        except (TypeError, ValueError):
            floor = ceiling = math.nan
        if floor <= ceiling:
            return floor, ceiling
        raise InputError(
            f"bounds[{self.kind!r}] is {bounds!r}; set it to (floor, ceiling), in that order."
        )

    @property
    def floor_yields(self) -> bool:
        """Whether the floor is one that physnet chose. Such a floor stops a fall, but lifts nothing."""
        return self._default_floors.get(self.kind, 0.0) == self.limits[0] > 0

    def reset_floor(self, floor: float) -> None:
        self._bounds[self.kind], self._default_floors[self.kind] = (floor, self.limits[1]), floor

    def survey(self, *, warn: bool = True) -> bool:
        """Look at the values before a step, and say whether any is outside the bounds.

        A default floor follows values that were replaced by ones on a smaller scale. A bound of the user's warns.
        """
        floor, ceiling = self.limits
        values = self.values if (direct := self.direct) is None else direct
        if (
            floor <= 0 and ceiling == math.inf and floor == self._default_floors.get(self.kind)
        ) or not values.numel():
            return False
        low, high = floor - _ROUNDED * abs(floor), ceiling + _ROUNDED * abs(ceiling)
        if not (values.min().item() < low or (ceiling < math.inf and values.max().item() > high)):
            return False
        if self.floor_yields and (values > 0).any() and values[values > 0].median() < low:
            self.reset_floor(default_floor(values))
        moved = (values > high) | ((values < low) & (not self.floor_yields))
        if (
            self._default_floors.get(self.kind) == 0
        ):  # Such a network starts with zeros that nobody chose.
            moved &= values != 0
        if warn and (moved := moved & ~self.frozen).any():
            warnings.warn(
                f"{first_offender(self.name, values, moved)}, outside its floor and ceiling ({floor:g}, {ceiling:g}). "
                f"The next step moves {int(moved.sum())} value(s) inside. Change net.bounds[{self.kind!r}] to keep "
                "them, or call net.clip_() to accept that.",
                stacklevel=2,
            )
        return True

    def assign(self, wanted: Tensor, start: list[Tensor] | None = None) -> None:
        """Make the physical values `wanted`. A parametrization is inverted from `start`, values of `stored`."""
        if (direct := self.direct) is not None:
            direct.copy_(wanted)
            return
        if (now := self.values).equal(wanted):
            return
        before = [values.clone() for values in self.stored]
        if parametrize.is_parametrized(self._home, self._attribute):
            chain = self._home.parametrizations[self._attribute]
            if chain.is_tensor and chain.original.shape == wanted.shape:
                chain.original.copy_(before[0].where(now == wanted, (start or before)[0]))
                self._invert(chain.original, wanted)
            if not self._meets(wanted) and all(hasattr(link, "right_inverse") for link in chain):
                chain.right_inverse(wanted.clone())
        if not self._meets(wanted):
            for values, old in zip(self.stored, start or before):
                values.copy_(old)
            raise UnsupportedError(
                f"Bounds, drift, levels or frozen edges ask for values of {self.name} that its parametrization cannot "
                "give. Make it act on each edge alone, or give it a right_inverse, or do without those."
            )

    def _meets(self, wanted: Tensor) -> bool:
        rounding = 100 * torch.finfo(wanted.dtype).eps * wanted.abs().max()
        return bool(((self.values - wanted).abs() <= _ROUNDED * wanted.abs() + rounding).all())

    def _invert(self, original: Tensor, wanted: Tensor) -> None:
        """Newton's method on each edge, halving any stride that does not help."""
        stride, asked = torch.ones_like(wanted), original.requires_grad
        for _ in range(100):
            with torch.enable_grad():
                original.requires_grad_()
                miss = self.values - wanted
                (slope,) = torch.autograd.grad(miss.sum(), original)
            old = original.requires_grad_(asked).clone()
            if (miss.abs() <= 2 * torch.finfo(wanted.dtype).eps * wanted.abs()).all():
                return
            original -= stride * (miss / slope).nan_to_num(0.0, 0.0, 0.0)
            better = (self.values - wanted).abs() < miss.abs()
            original.copy_(original.where(better, old))
            stride = (2 * stride).clamp(max=1).where(better, stride / 2)
