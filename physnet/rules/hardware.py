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
from physnet.networks.weights import Weight


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Hardware:
    """A machine's flaws. Give it as `hardware=` to the optimizer, `train` or `train_ensemble`.

    Each flaw is one number, or one for each edge or target. It is kept as a tensor.

    Attributes:
        bias: By parameter, what is added to each edge at every step, whatever the rate.
        mismatch: By parameter, what each edge of the nudged copy has more than the free copy's.
        clamp_offset: How far above its setting the clamp holds each target.
        resolution: Each physical edge's reading is rounded to a multiple of this.

    Raises:
        InputError: If a flaw is not finite. A name that is no parameter is refused on first use.

    Example:
        A clamp that is 1 mV high leaves an error of `offset / eta`.

        >>> net = physnet.FlowNetwork(physnet.Graph([[0, 1], [1, 2]]), [0], [1], ground=[2])
        >>> flawed = physnet.Hardware(clamp_offset=1e-3)
        >>> history = physnet.train(net, [1.0], [0.25], steps=200, lr=1.0, eta=0.1, hardware=flawed)
        >>> round(net([1.0]).item(), 6)
        0.26
    """

    # They are given as any numbers, and read back as tensors.
    bias: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    mismatch: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    clamp_offset: Any = 0.0
    resolution: float = 0.0

    def __post_init__(self) -> None:
        offset = 0.0 if self.clamp_offset is None else self.clamp_offset
        vars(self).update(  # The class is frozen.
            clamp_offset=_checked(offset, "clamp_offset"),
            resolution=as_number(self.resolution or 0.0, "resolution"),
            bias=_checked_by_name(self.bias, "bias"),
            mismatch=_checked_by_name(self.mismatch, "mismatch"),
        )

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
        """`count` random machines for `net`.

        Each flaw but `resolution` is normal, with a mean of zero and the given deviation.
        """
        given = cls(
            bias=bias or {},
            mismatch=mismatch or {},
            clamp_offset=clamp_offset,
            resolution=resolution,
        )
        (spreads,) = flaws_of(given, [net])
        rng = np.random.default_rng(as_seed(seed))

        def draw(spread: Tensor) -> Tensor:
            if (spread < 0).any():
                raise InputError("A standard deviation cannot be negative.")
            return spread.cpu() * torch.from_numpy(rng.standard_normal(spread.shape))

        def machine() -> Hardware:
            return cls(
                bias={name: draw(spread) for name, spread in spreads.bias.items()},
                mismatch={name: draw(spread) for name, spread in spreads.mismatch.items()},
                clamp_offset=0.0 if spreads.offset is None else draw(spreads.offset),
                resolution=resolution,
            )

        return [machine() for _ in range(as_count(count, "count"))]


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
    weights = [weight for net in nets for weight in net.named_weights().values()]
    known = {key for weight in weights for key in (weight.name, weight.kind)}
    for flaw, given in (("bias", hardware.bias), ("mismatch", hardware.mismatch)):
        unknown = given.keys() - known
        if unknown:
            raise InputError(
                f"{flaw} names {min(unknown)!r}, which is no parameter; "
                f"choose from {sorted(known)}."
            )
    return [_flaws_on(hardware, net) for net in nets]


def _flaws_on(hardware: Hardware, net: Network) -> Flaws:
    weights = net.named_weights()
    bias = _on_edges(hardware.bias, "bias", weights)
    mismatch = _on_edges(hardware.mismatch, "mismatch", weights)
    for name in bias:
        if not weights[name].learns:
            raise InputError(
                f"bias names {name}, which does not learn, and so takes no steps. "
                "Name it in learn=."
            )
    offset = _expanded(hardware.clamp_offset, (net.num_outputs,), "clamp_offset")
    return Flaws(bias, mismatch, offset if offset.any() else None, hardware.resolution)


def _on_edges(
    given: Mapping[str, Tensor], flaw: str, weights: Mapping[str, Weight]
) -> dict[str, Tensor]:
    found = {}
    for name, weight in weights.items():
        key = name if name in given else weight.kind
        if key in given:
            found[name] = _expanded(given[key], weight.frozen.shape, f"{flaw}[{key!r}]")
    return found


def _expanded(values: Tensor, shape: tuple[int, ...], name: str) -> Tensor:
    if values.shape not in ((), shape):
        raise InputError(
            f"{name} has shape {tuple(values.shape)}; give one number, or the shape {tuple(shape)}."
        )
    return values.expand(shape)


def _checked_by_name(given: object, flaw: str) -> dict[str, Tensor]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputTypeError(f"{flaw} must name its parameters, as in {flaw}={{'gate': values}}.")
    return {name: _checked(values, f"{flaw}[{name!r}]") for name, values in given.items()}


def _checked(given: object, name: str) -> Tensor:
    values = as_tensor(given, name).detach().to("cpu", torch.float64, copy=True)
    require_finite(values, name)
    return values
