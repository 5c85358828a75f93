"""What fully joined and convolutional networks share: everything but their joints."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from physnet._checks import as_device, as_number, as_seed, require_memory
from physnet.errors import InputError
from physnet.networks.base import Network
from physnet.networks.layered import scaling, wires
from physnet.networks.layered.joints import Joint
from physnet.networks.layered.stage import Stage
from physnet.networks.layered.state import LayeredState
from physnet.networks.linearised import Linearised
from physnet.networks.state import Equilibrium
from physnet.networks.warm import WarmStarts

Gain = float | Literal["auto"]
Scales = Sequence[float] | Literal["auto"] | None


class Stack(Network[Equilibrium]):
    """Layers of resistors, with an ideal diode from each hidden node to ground."""

    conductance: torch.nn.ParameterList
    bias: torch.nn.ParameterList
    scales: tuple[float, ...] | None
    mirrored: bool

    @abstractmethod
    def joints(self) -> list[Joint]:
        """One for each layer after the inputs. Where nodes have twins, it is that of one rail."""

    def _build(
        self,
        gain: Gain,
        scales: Scales,
        tolerance: float | None,
        seed: int | None,
        dtype: Any,
        device: Any,
    ) -> None:
        joints, device, rng = self.joints(), as_device(device), np.random.default_rng(as_seed(seed))
        self.gain = (
            scaling.automatic_gain(joints, self.mirrored)
            if _is_auto(gain)
            else as_number(gain, "gain", above=True)
        )
        self.tolerance = (
            None if tolerance is None else as_number(tolerance, "tolerance", above=True)
        )
        self.scales = None
        if _is_auto(scales):
            self.scales = scaling.automatic_scales(joints)
        elif scales is not None:
            if np.ndim(scales) != 1 or len(scales) != len(joints):
                raise InputError(
                    f"scales is {scales!r}; give 'auto', or {len(joints)} numbers: one a layer."
                )
            self.scales = tuple(as_number(scale, "Each of scales", above=True) for scale in scales)
        count = sum(
            math.prod(joint.shape) * self._rails(layer) for layer, joint in enumerate(joints)
        )
        require_memory(24 * count, f"A network of {count:,} conductances", "Narrow it.")
        for layer, joint in enumerate(joints):
            start = _starting_conductances(joint, self._rails(layer), rng)
            self.add_weight(
                f"conductance.{layer}", torch.from_numpy(start).to(device, dtype), (0.0, math.inf)
            )
            self.add_weight(
                f"bias.{layer}",
                torch.zeros(joint.biases, dtype=dtype, device=device),
                (-math.inf, math.inf),
            )

    def _rails(self, layer: int) -> int:
        """2 if the nodes of `layer` have twins, as the inputs always do."""
        return 2 if self.mirrored or layer == 0 else 1

    def _stages(self) -> list[Stage]:
        joints, weights = self.joints(), list(self.weight_values().values())
        ones, rails = [1.0] * len(joints), map(self._rails, range(len(joints)))
        units = (
            scaling.bias_units(joints, self.mirrored, self.gain, self.scales)
            if self.scales
            else ones
        )
        return list(
            map(Stage, joints, weights[::2], weights[1::2], self.scales or ones, units, rails)
        )

    def settle(self, inputs: Tensor, warm: WarmStarts | None = None) -> LayeredState:
        return LayeredState(self._stages(), inputs, self.gain, self.tolerance, self._rails(1))

    def linearised(self, inputs: Tensor, names: Sequence[str]) -> Linearised:
        return wires.linearised(self.settle(inputs), names)

    def spice_cards(self, x: Tensor) -> tuple[list[str], list[str]]:
        return wires.spice_cards(self._stages(), self._rails(1), self.gain * x.double())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(
            {"scales": None, "mirrored": False, **state}
        )  # Version 0.1 had neither.


def _is_auto(option: Any) -> bool:
    return isinstance(option, str) and option == "auto"


def _starting_conductances(joint: Joint, rails: int, rng: np.random.Generator) -> Any:
    shape = [size * (rails if axis == joint.axis else 1) for axis, size in enumerate(joint.shape)]
    start = rng.uniform(-1, 1, shape).clip(min=0)
    by_node = start.T if start.ndim == 2 else start.reshape(joint.biases, -1)
    by_node[~by_node.any(1), 0] = 1  # In a narrow layer, a node could float.
    return start / math.sqrt(rails * joint.fan_in)
