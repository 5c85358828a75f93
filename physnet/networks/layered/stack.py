"""What fully joined and convolutional networks share: everything but their joints."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.types import Device

from physnet._checks import as_device, as_number, as_seed, require_memory
from physnet.errors import InputError
from physnet.kernels.lanes import Floats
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
        """One for each layer after the inputs. Where nodes are mirrored, it is that of one rail."""

    def _build(
        self,
        gain: Gain,
        scales: Scales,
        tolerance: float | None,
        seed: int | None,
        dtype: torch.dtype,
        device: Device,
    ) -> None:
        joints = self.joints()
        device = as_device(device)
        rng = np.random.default_rng(as_seed(seed))
        if _is_auto(gain):
            self.gain = scaling.automatic_gain(joints, self.mirrored)
        else:
            self.gain = as_number(gain, "gain", above=True)
        if tolerance is not None:
            tolerance = as_number(tolerance, "tolerance", above=True)
        self.tolerance = tolerance
        self.scales = _as_scales(scales, joints)

        count = sum(math.prod(joint.shape) * self._rails(i) for i, joint in enumerate(joints))
        require_memory(24 * count, f"A network of {count:,} conductances", "Narrow it.")
        for layer, joint in enumerate(joints):
            conductance = torch.from_numpy(_starting_conductances(joint, self._rails(layer), rng))
            bias = torch.zeros(joint.biases, dtype=dtype, device=device)
            self.add_weight(f"conductance.{layer}", conductance.to(device, dtype), (0.0, math.inf))
            self.add_weight(f"bias.{layer}", bias, (-math.inf, math.inf))

    def _rails(self, layer: int) -> int:
        """2 if the nodes of `layer` are mirrored, as the inputs always are."""
        return 2 if self.mirrored or layer == 0 else 1

    def _stages(self) -> list[Stage]:
        joints = self.joints()
        weights = self.weight_values()
        scales: Sequence[float] = [1.0] * len(joints)
        bias_units = scales
        if self.scales:
            scales = self.scales
            bias_units = scaling.bias_units(joints, self.mirrored, self.gain, scales)
        stages = []
        for i, joint in enumerate(joints):
            g = weights[f"conductance.{i}"]
            bias = weights[f"bias.{i}"]
            stages.append(Stage(joint, g, bias, scales[i], bias_units[i], self._rails(i)))
        return stages

    def settle(self, inputs: Tensor, warm: WarmStarts | None = None) -> LayeredState:
        return LayeredState(self._stages(), inputs, self.gain, self.tolerance, self._rails(1))

    def linearised(self, inputs: Tensor, names: Sequence[str]) -> Linearised:
        return wires.linearised(self.settle(inputs), names)

    def spice_cards(self, x: Tensor) -> tuple[list[str], list[str]]:
        return wires.spice_cards(self._stages(), self._rails(1), self.gain * x.double())

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Version 0.1 had neither option.
        super().__setstate__({"scales": None, "mirrored": False, **state})


def _is_auto(option: object) -> bool:
    return isinstance(option, str) and option == "auto"


def _as_scales(scales: Scales, joints: Sequence[Joint]) -> tuple[float, ...] | None:
    if scales is None:
        return None
    if _is_auto(scales):
        return scaling.automatic_scales(joints)
    if np.ndim(scales) != 1 or len(scales) != len(joints):
        raise InputError(
            f"scales is {scales!r}; give 'auto', or {len(joints)} numbers: one a layer."
        )
    return tuple(as_number(scale, "Each of scales", above=True) for scale in scales)


def _starting_conductances(joint: Joint, rails: int, rng: np.random.Generator) -> Floats:
    shape = list(joint.shape)
    shape[joint.axis] *= rails
    start = rng.uniform(-1, 1, shape).clip(min=0)
    by_node = start.T if start.ndim == 2 else start.reshape(joint.biases, -1)
    by_node[~by_node.any(1), 0] = 1  # In a narrow layer, a node could float.
    return start / math.sqrt(rails * joint.fan_in)
