"""The chip as a module."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn, Self, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.types import Device

from physnet._checks import (
    as_count,
    as_device,
    as_number,
    as_seed,
    require_choice,
    require_memory,
    require_physical,
)
from physnet.errors import InputError, InputTypeError, UnsupportedError
from physnet.networks.base import Arguments, Network, UserFunction
from physnet.networks.chip import netlist, tiles
from physnet.networks.chip.devices import Crossbar, Devices
from physnet.networks.chip.nodes import Circuitry
from physnet.networks.chip.solver import Solver
from physnet.networks.chip.state import ChipState, Meter
from physnet.networks.layered.network import as_sizes, input_weight_image
from physnet.networks.state import Equilibrium
from physnet.networks.warm import WarmStarts
from physnet.networks.weights import layer_of

# The share of the range over which weights start. Weak devices in the first crossbar, and strong
# ones after it, let the most of a nudge come back.
FIRST_SPAN = 0.1
_DRAWN_FROM = ("sizes", "devices", "offset")
_CHECKS: dict[str, Callable[[object, str], float]] = {
    **dict.fromkeys(
        ["volts", *Circuitry._fields, "tolerance"], functools.partial(as_number, above=True)
    ),
    **dict.fromkeys(["offset", "read_noise", "read_resolution", "wire_resistance"], as_number),
    **dict.fromkeys(["tile", "wire_refresh"], as_count),
}


class _Wired(NamedTuple):
    """The last exact solution of the wires."""

    multiports: list[tiles.Multiport]
    settings: tuple[object, ...]


class ChipNetwork(Network[Equilibrium], kind="chip"):
    """Crossbars of flawed devices, joined by two-way amplifiers with diodes, in volts and siemens.

    Each input drives two rows, at plus and minus `volts * x`. Two more rows of each crossbar, at
    plus and minus `volts`, make its biases. Calling the network gives the outputs as they are
    measured, with noise. `solve` gives the true voltages.

    Args:
        sizes: The number of inputs, of nodes in each hidden layer, and of outputs.
        devices: The programmable resistors. By default, `Devices()`.
        volts: The voltage of an input of 1.
        gain, rail: Each amplifier's gain, and the largest size of its output, in volts.
        feedback: An amplifier draws this many times its output current from its input.
        offset: The standard deviation of the amplifiers' offsets, at their inputs, in volts.
        saturation_current: That of the diodes, in amperes.
        read_noise, read_resolution: The standard deviation of each reading of a voltage, and the
            step to which it is rounded, in volts.
        tile: The rows and the columns of one tile. By default, a crossbar is one tile.
        wire_resistance: That of a wire from one device to the next, in ohms.
        wire_refresh: In training mode, the wires are solved exactly at every so many calls, and
            extrapolated between them. `solve` and evaluation mode are always exact.
        tolerance: Sweeps stop when no node moves by more than this share of its layer's largest
            voltage. By default it is 1e-12 in float64, and 1e-5 in float32.
        seed: That of the flaws, the noise, the pulses and the first weights.

    Attributes:
        conductance: For each crossbar, the weights in siemens, `(rows, columns)`. Unless the
            devices are pulsed, they are digital numbers, and each device holds the nearest level.
        crossbars: Each one's flaws: `error`, `floor` and `ceiling` for each device, and `offset`
            for each amplifier. Write measured values into them.

    Raises:
        InputError: If a setting is out of its range.

    Example:
        >>> chip = physnet.ChipNetwork([4, 6, 2])
        >>> [tuple(g.shape) for g in chip.conductance]
        [(10, 6), (8, 2)]
        >>> chip(torch.ones(5, 4)).shape
        torch.Size([5, 2])
    """

    SAVED = (
        "sizes",
        "devices",
        "volts",
        *Circuitry._fields,
        "offset",
        "read_noise",
        "read_resolution",
        "tile",
        "wire_resistance",
        "wire_refresh",
        "tolerance",
    )
    conductance: nn.ParameterList
    stream: Tensor  # A seed, and how many generators have been made from it.

    def __init__(
        self,
        sizes: Sequence[int],
        *,
        devices: Devices | None = None,
        volts: float = 1.0,
        gain: float = 60.0,
        feedback: float = 1.0,
        rail: float = 3.0,
        offset: float = 1e-3,
        saturation_current: float = 1e-9,
        read_noise: float = 1e-3,
        read_resolution: float = 0.0,
        tile: int | None = None,
        wire_resistance: float = 0.0,
        wire_refresh: int = 1,
        tolerance: float | None = None,
        seed: int | None = 0,
        dtype: torch.dtype = torch.float64,
        device: Device = None,
    ) -> None:
        if not isinstance(devices, Devices | None):
            raise InputTypeError(f"devices is {devices!r}; give a physnet.Devices(...).")
        self.sizes = as_sizes(sizes)
        super().__init__(self.sizes[0], self.sizes[-1], dtype)
        self.devices = devices or Devices()
        self.volts = volts
        self.gain = gain
        self.feedback = feedback
        self.rail = rail
        self.offset = offset
        self.saturation_current = saturation_current
        self.read_noise = read_noise
        self.read_resolution = read_resolution
        self.tile = tile
        self.wire_resistance = wire_resistance
        self.wire_refresh = wire_refresh
        self.tolerance = tolerance
        self._wired: _Wired | None = None
        self._extrapolations = 0
        self._build(np.random.SeedSequence(as_seed(seed)))
        self.to(as_device(device), dtype)

    def __setattr__(self, name: str, value: Any) -> None:
        """Settings are checked here, so that they can be changed later too."""
        if name in _DRAWN_FROM and hasattr(self, "crossbars"):
            raise InputError(
                f"This chip's parts were drawn from its {name}, which cannot change. Build "
                "another chip, or write into crossbars."
            )
        if name in _CHECKS and not (value is None and name in ("tile", "tolerance")):
            value = _CHECKS[name](value, name)
        super().__setattr__(name, value)

    def _build(self, seed: np.random.SeedSequence) -> None:
        devices = self.devices
        rows = [2 * self.sizes[0] + 2, *(size + 2 for size in self.sizes[1:-1])]
        shapes = list(zip(rows, self.sizes[1:]))
        count = sum(map(math.prod, shapes))
        require_memory(56 * count, f"A chip of {count:,} devices", "Narrow it.")
        stream = [int(seed.generate_state(1)[0]), 0]
        self.register_buffer("stream", torch.tensor(stream, device="cpu"))
        self.crossbars = nn.ModuleList()
        for layer, shape in enumerate(shapes):
            for_weights, for_flaws = seed.spawn(2)
            start = _first_weights(shape, devices, layer, np.random.default_rng(for_weights))
            start = devices.nearest(start) if devices.pulsed else start
            self.add_weight(f"conductance.{layer}", start, (devices.low, devices.high))
            offset = self.offset if layer + 1 < len(shapes) else None
            self.crossbars.append(Crossbar(shape, devices, offset, for_flaws))

    # The devices.

    def device_conductances(self) -> list[Tensor]:
        """What each crossbar's devices conduct, with their levels and flaws, in siemens."""
        found = []
        for layer, (name, weights) in enumerate(self.weight_values().items()):
            self._crossbar(layer).require_sound(f"crossbars[{layer}]")
            g = self._crossbar(layer).conductance(weights, self.devices)
            require_physical(g, name)
            found.append(g)
        return found

    def _crossbar(self, layer: int) -> Crossbar:
        return cast(Crossbar, self.crossbars[layer])

    def _offsets(self) -> list[Tensor]:
        return [self._crossbar(layer).offset for layer in range(len(self.crossbars) - 1)]

    def _circuitry(self) -> Circuitry:
        return Circuitry(self.gain, self.feedback, self.rail, self.saturation_current)

    def _generator(self) -> torch.Generator:
        """A new one. They are counted in a buffer, so a chip that is loaded goes on exactly."""
        (seed,) = np.random.SeedSequence(self.stream.abs().tolist()).generate_state(1)
        self.stream[1] += 1
        return torch.Generator().manual_seed(int(seed))

    @property
    def is_noisy(self) -> bool:
        return bool(
            self.read_noise or self.read_resolution or self.devices.bits or self.devices.levels
        )

    @property
    def is_pulsed(self) -> bool:
        return self.devices.pulsed

    def after_pulses(self, name: str, before: Tensor, change: Tensor) -> Tensor:
        crossbar = self._crossbar(layer_of(name))
        return crossbar.updated(before, change, self.devices, self._generator())

    # Solving.

    def _multiports(self, *, exact: bool) -> list[tiles.Multiport]:
        now = self.device_conductances()
        if not self.wire_resistance:
            return [tiles.Multiport(g, g) for g in now]
        settings = self.tile, self.wire_resistance, now[0].dtype, now[0].device
        last = self._wired
        if last is not None and last.settings == settings:
            if all(port.devices.equal(g) for port, g in zip(last.multiports, now)):
                return last.multiports
            self._extrapolations += 1
            if not exact and self._extrapolations < self.wire_refresh:
                return [port.extrapolated(g) for port, g in zip(last.multiports, now)]
        ports = [tiles.wired(g, self.tile or max(g.shape), self.wire_resistance) for g in now]
        self._wired = _Wired(ports, settings)
        self._extrapolations = 0
        return ports

    def _state(self, inputs: Tensor, meter: Meter, *, exact: bool) -> ChipState:
        require_choice(self.first_weight.dtype, "The dtype", (torch.float64, torch.float32))
        tolerance = self.tolerance or (1e-12 if self.first_weight.dtype == torch.float64 else 1e-5)
        multiports = self._multiports(exact=exact)
        solver = Solver(multiports, self._circuitry(), self._offsets(), tolerance)
        weights = list(self.weight_values().values())

        def sensitivity(layer: int) -> Tensor:
            return self._crossbar(layer).sensitivity(weights[layer], self.devices)

        return ChipState(solver, inputs, self.volts, meter, sensitivity)

    def settle(self, inputs: Tensor, warm: WarmStarts | None = None) -> ChipState:
        generator = self._generator() if self.read_noise else None
        meter = Meter(self.read_noise, self.read_resolution, generator)
        return self._state(inputs, meter, exact=not self.training)

    def unmeasured(self, inputs: Tensor) -> ChipState:
        return self._state(inputs, Meter(0.0, 0.0, None), exact=True)

    def linearised(self, inputs: Tensor, names: Sequence[str]) -> NoReturn:
        raise UnsupportedError(
            "A chip's amplifiers are not reciprocal, so it has no Hessian, modes or calibrate. To "
            "give it measured flaws, write them into chip.crossbars."
        )

    # Saving and showing.

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        # Weights alone are programmed onto this chip, which keeps its own flaws.
        own = {f"{prefix}crossbars.{name}": each for name, each in self.crossbars.named_buffers()}
        own[f"{prefix}stream"] = self.stream
        if own.keys().isdisjoint(state_dict):
            state_dict.update(own)
            names = [prefix + name for name in self._names if prefix + name in state_dict]
            if self.is_pulsed:
                state_dict.update(
                    {name: self.devices.nearest(state_dict[name].detach()) for name in names}
                )
        self._wired = None
        super()._load_from_state_dict(state_dict, prefix, *args)

    def saved_arguments(self) -> Arguments:
        return super().saved_arguments() | {"devices": dataclasses.asdict(self.devices)}

    @classmethod
    def from_saved(cls, arguments: Arguments, functions: Sequence[UserFunction]) -> Self:
        devices = Devices(**arguments["devices"])
        return super().from_saved(arguments | {"devices": devices}, functions)

    def spice_cards(self, x: Tensor) -> tuple[list[str], list[str]]:
        signals = [*x.tolist(), 1.0]
        held = [sign * self.volts * signal for signal in signals for sign in (1, -1)]
        conductances = self.device_conductances()
        tile = self.tile or max(max(g.shape) for g in conductances)
        cards, targets = netlist.spice_cards(
            conductances, self._offsets(), self._circuitry(), held, tile, self.wire_resistance
        )
        return [*cards, *netlist.first_guess(self.solve(x).nodes, self.sizes)], targets

    def weight_image(self) -> tuple[Tensor, str]:
        g = self.device_conductances()[0][:-2]
        return input_weight_image(g[0::2] - g[1::2])

    def extra_repr(self) -> str:
        return f"sizes={self.sizes}, devices={self.devices}"


def _first_weights(
    shape: tuple[int, int], devices: Devices, layer: int, rng: np.random.Generator
) -> Tensor:
    span = (devices.high - devices.low) * (FIRST_SPAN if layer == 0 else 1.0)
    span = max(span, devices.first_step)  # On one level, an input's two rows would cancel.
    draws = torch.from_numpy(rng.uniform(-1, 1, shape))
    if devices.asymmetry:  # Such pulses draw a device to mid-range, so it starts around there.
        return devices.middle + span / 2 * draws
    return devices.low + span * draws.clamp_min(0.0)
