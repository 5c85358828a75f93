"""Targets that are the difference of two ports.

A physics settles and clamps ports alone. Here a differential's output is `plus - minus`, a shift
of it moves each port by half, and a force on it acts on each in full, with opposite signs.
"""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from physnet.loop.protocol import Readout
from physnet.networks.state import Equilibrium, FreeState, Response
from physnet.networks.terminals import Terminal
from physnet.terminals import Differential


def readout_of(targets: Sequence[Terminal]) -> Readout:
    signs = [(1.0, -1.0) if isinstance(target, Differential) else (1.0,) for target in targets]
    owner = np.repeat(np.arange(len(targets), dtype=np.int64), [len(each) for each in signs])
    sign = np.concatenate(signs)
    return Readout(owner, sign, sign / np.bincount(owner)[owner], len(targets))


def read_out(state: FreeState[Response], targets: Sequence[Terminal]) -> FreeState[Response]:
    """`state`, whose outputs are the ports of `targets`, as one whose outputs are the targets."""
    if len(targets) == state.outputs.shape[1]:
        return state
    return _Differenced(state, readout_of(targets))


class _Differenced(FreeState[Response]):
    def __init__(self, inner: FreeState[Response], readout: Readout) -> None:
        self.inner = inner
        self.unknowns = inner.unknowns
        ports = inner.outputs
        self.owner = torch.from_numpy(readout.owner).to(ports.device)
        self.sign = torch.from_numpy(readout.sign).to(ports.device)
        self.share = torch.from_numpy(readout.share).to(ports.device)
        self.outputs = ports.new_zeros(len(ports), readout.targets)
        self.outputs.index_add_(1, self.owner, ports * self.sign)

    def clamp(self, shift: Tensor) -> Response:
        return self.inner.clamp(shift[:, self.owner] * self.share)

    def clamp_like(self, other: Self, shift: Tensor) -> Response:
        return self.inner.clamp_like(other.inner, shift[:, self.owner] * self.share)

    def push(self, force: Tensor) -> Response:
        return self.inner.push(force[:, self.owner] * self.sign)

    def respond(self, force: Tensor) -> Response:
        return self.inner.respond(force[:, self.owner] * self.sign)

    def slope(self, name: str, at: Response | None, samples: slice) -> Tensor:
        return self.inner.slope(name, at, samples)

    def contrast(
        self, name: str, first: Response | None, second: Response | None, samples: slice
    ) -> Tensor:
        return self.inner.contrast(name, first, second, samples)

    def drop(self, name: str, at: Response | None, samples: slice) -> Tensor:
        return self.inner.drop(name, at, samples)

    def slope_change(self, name: str, response: Response) -> Tensor:
        return self.inner.slope_change(name, response)

    def reaction(self, response: Response) -> Tensor:
        return self.inner.reaction(response)

    def unknowns_at(self, shift: Tensor | None) -> Tensor:
        return self.inner.unknowns_at(None if shift is None else shift[:, self.owner] * self.share)

    def equilibrium(self) -> Equilibrium:
        return dataclasses.replace(self.inner.equilibrium(), outputs=self.outputs)
