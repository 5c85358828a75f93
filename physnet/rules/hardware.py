"""What is constant about a real machine's flaws."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from physnet._checks import as_count, as_number, as_seed, as_tensor, require_finite
from physnet.errors import InputError, InputTypeError
from physnet.networks.base import Network


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Hardware:
    """A machine's flaws. Give it as `hardware=` to the optimizer, `train` or `train_ensemble`.

    Attributes:
        bias: By parameter, what is added to each edge at every step, whatever the rate.
        mismatch: By parameter, what each edge of the nudged twin has more than that of the free one.
        clamp_offset: How far above its setting the clamp holds each target.
        resolution: Each physical edge's reading is rounded to a multiple of this.
    """

    bias: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    mismatch: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    clamp_offset: Any = 0.0
    resolution: float = 0.0

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "clamp_offset": _values(
                0.0 if self.clamp_offset is None else self.clamp_offset, "clamp_offset"
            ),
            "resolution": as_number(self.resolution or 0.0, "resolution"),
        }
        for flaw in ("bias", "mismatch"):
            if not isinstance(
                given := {} if getattr(self, flaw) is None else getattr(self, flaw), Mapping
            ):
                raise InputTypeError(
                    f"{flaw} must name its parameters, as in {flaw}={{'gate': values}}."
                )
            checked[flaw] = {
                name: _values(values, f"{flaw}[{name!r}]") for name, values in given.items()
            }
        vars(self).update(checked)

    @classmethod
    def sample(
        cls,
        net: Network,
        count: int,
        *,
        bias: Mapping[str, float] | None = None,
        mismatch: Mapping[str, float] | None = None,
        clamp_offset: float = 0.0,
        resolution: float = 0.0,
        seed: int | None = 0,
    ) -> list["Hardware"]:
        """`count` random machines for `net`. Each flaw but `resolution` is normal, of the given deviation."""
        spreads = cls(
            bias=bias or {},
            mismatch=mismatch or {},
            clamp_offset=clamp_offset,
            resolution=resolution,
        )
        ((biases, mismatches, offset, _),) = flaws_of(spreads, [net])
        rng = np.random.default_rng(as_seed(seed))

        def draw(spread: Tensor) -> Tensor:
            if (spread < 0).any():
                raise InputError("A standard deviation cannot be negative.")
            return spread.cpu() * torch.from_numpy(rng.standard_normal(spread.shape))

        return [
            cls(
                bias={name: draw(spread) for name, spread in biases.items()},
                mismatch={name: draw(spread) for name, spread in mismatches.items()},
                clamp_offset=0.0 if offset is None else draw(offset),
                resolution=resolution,
            )
            for _ in range(as_count(count, "count"))
        ]


class Flaws(NamedTuple):
    """A `Hardware` on one network: a value for each edge, or for each target."""

    bias: Mapping[str, Tensor] = {}
    mismatch: Mapping[str, Tensor] = {}
    offset: Tensor | None = None
    resolution: float = 0.0


def flaws_of(hardware: Hardware | None, nets: Sequence[Network]) -> list[Flaws]:
    """A flaw applies to each network that has a parameter of that name, or of that kind."""
    if hardware is None:
        return [Flaws()] * len(nets)
    if not isinstance(hardware, Hardware):
        raise InputTypeError(f"hardware is a {type(hardware).__name__}; give a physnet.Hardware.")
    known = {
        key
        for net in nets
        for weight in net.named_weights().values()
        for key in (weight.name, weight.kind)
    }
    for flaw, given in {"bias": hardware.bias, "mismatch": hardware.mismatch}.items():
        if unknown := given.keys() - known:
            raise InputError(
                f"{flaw} names {min(unknown)!r}, which is no parameter; choose from {sorted(known)}."
            )
    return [_on(hardware, net) for net in nets]


def _on(hardware: Hardware, net: Network) -> Flaws:
    def spread(values: Tensor, shape: tuple[int, ...], name: str) -> Tensor:
        if values.shape not in ((), shape):
            raise InputError(
                f"{name} has shape {tuple(values.shape)}; give one number, or the shape {tuple(shape)}."
            )
        return values.expand(shape)

    weights, found = net.named_weights(), []
    for flaw, given in {"bias": hardware.bias, "mismatch": hardware.mismatch}.items():
        keys = {name: key for name, w in weights.items() for key in (w.kind, name) if key in given}
        found.append(
            {
                n: spread(given[key], weights[n].frozen.shape, f"{flaw}[{key!r}]")
                for n, key in keys.items()
            }
        )
    if still := [name for name in found[0] if not weights[name].learns]:
        raise InputError(
            f"bias names {still[0]}, which does not learn, and so takes no steps. Name it in learn=."
        )
    offset = spread(hardware.clamp_offset, (net.num_targets,), "clamp_offset")
    return Flaws(found[0], found[1], offset if offset.any() else None, hardware.resolution)


def _values(given: Any, name: str) -> Tensor:
    values = as_tensor(given, name).detach().to("cpu", torch.float64, copy=True)
    require_finite(values, name)
    return values
