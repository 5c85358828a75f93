"""A network's parameters as the physics sees them, however torch stores them."""

import functools
import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.types import Device

from physnet._checks import Values, as_device, as_tensor, first_offender
from physnet.errors import InputError, UnsupportedError

Bounds = tuple[float, float]  # A floor and a ceiling.

FLOOR = 1e-6  # Of the power of ten nearest to the typical value.
_ROUNDED = 1e-6  # A bound in float32, or through a parametrization, is met to this share.
_MAX_NEWTON_STEPS = 100  # In inverting a parametrization.


def kind_of(name: str) -> str:
    """`"conductance.0"` is of the kind `"conductance"`."""
    return name.partition(".")[0]


def layer_of(name: str) -> int:
    """`"conductance.0"` is that of layer 0."""
    return int(name.partition(".")[2])


def per_edge(value: Values, name: str, count: int, dtype: torch.dtype, device: Device) -> Tensor:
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


def default_bounds(values: Tensor) -> Bounds | None:
    """For a user's parameter: the default floor if it starts positive, and otherwise no bounds."""
    return None if (values > 0).all() else (-math.inf, math.inf)


class Weight:
    """One parameter. It may be plain, pruned, or computed from others by a parametrization.

    Args:
        mask: Its frozen edges, as bytes.
        bounds, default_floors: The network's own dicts, by kind.

    Attributes:
        name: Such as `"stiffness"`, or `"conductance.0"` for an entry of a list.
        kind: Its key in `net.bounds`.
        plain: The parameter itself, unless it is pruned or parametrized.
    """

    def __init__(
        self,
        net: nn.Module,
        name: str,
        mask: Tensor,
        bounds: dict[str, Bounds],
        default_floors: dict[str, float],
    ) -> None:
        self.name = name
        self.kind, _, index = name.partition(".")
        self._mask = mask
        self._bounds = bounds
        self._default_floors = default_floors
        owner = getattr(net, self.kind) if index else net
        self._attribute = index or name
        self._siblings = owner._parameters  # noqa: SLF001
        self.plain: Tensor | None = self._siblings.get(self._attribute)
        # The network caches a plain weight, which therefore must not refer back to it.
        self._owner: Any = owner if self.plain is None else None

    def is_current(self, mask: Tensor | None, bounds: dict[str, Bounds]) -> bool:
        """Whether the network still holds this plain parameter, with the same mask and bounds."""
        return (
            self.plain is not None
            and self._siblings.get(self._attribute) is self.plain
            and mask is self._mask
            and bounds is self._bounds
        )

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
        """The physical values, through which autograd reaches what is stored."""
        if self.plain is not None:
            return self.plain
        # Pruning and weight norm recompute the values in a hook. Without it they would be stale.
        for hook in self._owner._forward_pre_hooks.values():  # noqa: SLF001
            computed = getattr(hook, "_tensor_name", None), getattr(hook, "name", None)
            if self._attribute in computed:
                hook(self._owner, None)
        return getattr(self._owner, self._attribute)

    @property
    def stored(self) -> list[Tensor]:
        """What an optimizer steps."""
        if self.plain is not None:
            return [self.plain]
        if parametrize.is_parametrized(self._owner, self._attribute):
            return list(self._owner.parametrizations[self._attribute].parameters())
        suffixes = ("orig", "g", "v")  # Those of pruning and of weight norm.
        found = [getattr(self._owner, f"{self._attribute}_{end}", None) for end in suffixes]
        return [values for values in found if isinstance(values, nn.Parameter)]

    @property
    def direct(self) -> Tensor | None:
        """The stored tensor that holds the physical values themselves, if one does."""
        if self.plain is None and hasattr(self._owner, f"{self._attribute}_mask"):
            return getattr(self._owner, f"{self._attribute}_orig", None)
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
    def limits(self) -> Bounds:
        """Its floor and ceiling, checked."""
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
        """Whether physnet chose the floor. Such a floor stops a fall, but lifts no value."""
        return self._default_floors.get(self.kind, 0.0) == self.limits[0] > 0

    def reset_floor(self, floor: float) -> None:
        """Set a new default floor."""
        self._bounds[self.kind] = (floor, self.limits[1])
        self._default_floors[self.kind] = floor

    def survey(self, *, warn: bool = True) -> bool:
        """Check the values before a step, and say whether any is outside the bounds.

        If the values were replaced by ones on a smaller scale, a default floor follows them down.
        If they are outside a bound that the user set, there is a warning.
        """
        floor, ceiling = self.limits
        direct = self.direct
        values = self.values if direct is None else direct
        default = self._default_floors.get(self.kind)
        no_bounds_chosen = floor <= 0 and ceiling == math.inf and floor == default
        if no_bounds_chosen or not values.numel():
            return False
        low = floor - _ROUNDED * abs(floor)
        high = ceiling + _ROUNDED * abs(ceiling)
        outside = values.min().item() < low or (ceiling < math.inf and values.max().item() > high)
        if not outside:
            return False

        if self.floor_yields and (values > 0).any() and values[values > 0].median() < low:
            self.reset_floor(default_floor(values))
        moved = values > high
        if not self.floor_yields:
            moved |= values < low
        if default == 0:  # Such a network starts with zeros that nobody chose.
            moved &= values != 0
        moved &= ~self.frozen
        if warn and moved.any():
            warnings.warn(
                f"{first_offender(self.name, values, moved)}, outside its floor and ceiling "
                f"({floor:g}, {ceiling:g}). The next step moves {int(moved.sum())} value(s) "
                f"inside. Change net.bounds[{self.kind!r}] to keep them, or call net.clip_() to "
                "accept that.",
                stacklevel=2,
            )
        return True

    def assign(self, wanted: Tensor, start: list[Tensor] | None = None) -> None:
        """Make the physical values `wanted`.

        A parametrization is inverted. `start` has values of `stored` from which to do that, and
        to which they return if it fails. By default they are the present ones.
        """
        direct = self.direct
        if direct is not None:
            direct.copy_(wanted)
            return
        now = self.values
        if now.equal(wanted):
            return
        before = [values.clone() for values in self.stored]
        start = start or before
        if parametrize.is_parametrized(self._owner, self._attribute):
            chain = self._owner.parametrizations[self._attribute]
            if chain.is_tensor and chain.original.shape == wanted.shape:
                chain.original.copy_(before[0].where(now == wanted, start[0]))
                self._invert(chain.original, wanted)
            if not self._meets(wanted) and all(hasattr(link, "right_inverse") for link in chain):
                chain.right_inverse(wanted.clone())
        if not self._meets(wanted):
            for values, old in zip(self.stored, start):
                values.copy_(old)
            raise UnsupportedError(
                f"Bounds, drift, levels or frozen edges ask for values of {self.name} that its "
                "parametrization cannot give. Make it act on each edge alone, or give it a "
                "right_inverse, or do without those."
            )

    def _meets(self, wanted: Tensor) -> bool:
        rounding = 100 * torch.finfo(wanted.dtype).eps * wanted.abs().max()
        return bool(((self.values - wanted).abs() <= _ROUNDED * wanted.abs() + rounding).all())

    def _invert(self, original: Tensor, wanted: Tensor) -> None:
        """Damped Newton's method on each edge. A step that does not help is undone and halved."""
        step_length = torch.ones_like(wanted)
        required_grad = original.requires_grad
        for _ in range(_MAX_NEWTON_STEPS):
            with torch.enable_grad():
                original.requires_grad_()
                miss = self.values - wanted
                (slope,) = torch.autograd.grad(miss.sum(), original)
            old = original.requires_grad_(required_grad).clone()
            if (miss.abs() <= 2 * torch.finfo(wanted.dtype).eps * wanted.abs()).all():
                return
            original -= step_length * (miss / slope).nan_to_num(0.0, 0.0, 0.0)
            better = (self.values - wanted).abs() < miss.abs()
            original.copy_(original.where(better, old))
            step_length = (2 * step_length).clamp(max=1).where(better, step_length / 2)
