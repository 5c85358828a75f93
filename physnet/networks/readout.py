"""Targets that are the difference of two probes. A physics settles and clamps the probes, and knows no more."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physnet.loop.protocol import Readout
from physnet.networks.state import Equilibrium, FreeState
from physnet.networks.terminals import Terminal
from physnet.terminals import Differential


def readout_of(targets: Sequence[Terminal]) -> Readout:
    signs = [(1.0, -1.0) if isinstance(target, Differential) else (1.0,) for target in targets]
    owner = np.repeat(np.arange(len(targets), dtype=np.int64), [len(each) for each in signs])
    sign = np.concatenate(signs)
    return Readout(owner, sign, sign / np.bincount(owner)[owner], len(targets))


def read_out(state: FreeState[Any], targets: Sequence[Terminal]) -> FreeState[Any]:
    """`state`, whose outputs are the probes of `targets`, as a state whose outputs are the targets."""
    return (
        _Differenced(state, readout_of(targets)) if len(targets) < state.outputs.shape[1] else state
    )


class _Differenced(FreeState[Any]):
    def __init__(self, inner: FreeState[Any], readout: Readout) -> None:
        self.inner, self.unknowns, probes = inner, inner.unknowns, inner.outputs
        self.owner, self.sign, self.share = (
            torch.from_numpy(values).to(probes.device)
            for values in (readout.owner, readout.sign, readout.share)
        )
        self.outputs = probes.new_zeros(len(probes), readout.targets).index_add_(
            1, self.owner, probes * self.sign
        )

    def clamp(self, shift: Tensor) -> Any:
        return self.inner.clamp(shift[:, self.owner] * self.share)

    def clamp_like(self, other: Any, shift: Tensor) -> Any:
        return self.inner.clamp_like(other.inner, shift[:, self.owner] * self.share)

    def push(self, force: Tensor) -> Any:
        return self.inner.push(force[:, self.owner] * self.sign)

    def respond(self, force: Tensor) -> Any:
        return self.inner.respond(force[:, self.owner] * self.sign)

    def slope(self, name: str, at: Any, samples: slice) -> Tensor:
        return self.inner.slope(name, at, samples)

    def contrast(self, name: str, first: Any, second: Any, samples: slice) -> Tensor:
        return self.inner.contrast(name, first, second, samples)

    def drop(self, name: str, at: Any, samples: slice) -> Tensor:
        return self.inner.drop(name, at, samples)

    def slope_change(self, name: str, response: Any) -> Tensor:
        return self.inner.slope_change(name, response)

    def reaction(self, response: Any) -> Tensor:
        return self.inner.reaction(response)

    def unknowns_at(self, shift: Tensor | None) -> Tensor:
        return self.inner.unknowns_at(None if shift is None else shift[:, self.owner] * self.share)

    def equilibrium(self) -> Equilibrium:
        return dataclasses.replace(self.inner.equilibrium(), outputs=self.outputs)
