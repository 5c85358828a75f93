"""What a layered network asks of the hardware: its volts, siemens and watts, and its nudge."""

import dataclasses
import math
from typing import NamedTuple

from torch import Tensor

from physnet._checks import Values, as_number
from physnet.errors import UnsupportedError
from physnet.networks.autograd import solving
from physnet.networks.base import Network, require_network
from physnet.networks.chip.state import ChipState
from physnet.networks.layered.state import LayeredState
from physnet.rules.supervisor import as_eta

USUAL_NOISE = 1e-3  # Volts.
# A nudge this far below the noise takes 10,000 readings to show.
MEASURABLE = 0.01
_PREFIXES = dict(zip(range(-5, 5), ["f", "p", "n", "µ", "m", "", "k", "M", "G", "T"]))


class LayerBudget(NamedTuple):
    """One layer of nodes, with the resistors that lead to it.

    Attributes:
        signal, peak: The root mean square of its voltages, and their largest size.
        lowest, highest: Its conductances that are not zero, in siemens.
        watts: The mean power in its resistors, wires and diodes.
        nudge: The root mean square of the change in its voltages, when the outputs are clamped.
    """

    signal: float
    peak: float
    lowest: float
    highest: float
    watts: float
    nudge: float


@dataclasses.dataclass(frozen=True)
class Budget:
    """Print it for a table.

    Attributes:
        input_volts: The largest size of an input's voltage.
        layers: Those after the inputs.
        noise: The standard deviation of a reading, in volts.
        resolution: The step to which a reading is rounded.
    """

    input_volts: float
    layers: tuple[LayerBudget, ...]
    noise: float
    resolution: float = 0.0

    @property
    def watts(self) -> float:
        return sum(layer.watts for layer in self.layers)

    @property
    def unmeasurable(self) -> list[int]:
        """The layers, from 1, whose nudge is under 1% of the noise, or is lost to rounding."""
        return [number for number, layer in enumerate(self.layers, 1) if self._hides(layer)]

    def _hides(self, layer: LayerBudget) -> bool:
        # Rounding averages away only if the voltage crosses steps.
        within_a_step = math.hypot(layer.signal, layer.nudge, self.noise) < self.resolution / 4
        return within_a_step or layer.nudge < MEASURABLE * self.noise

    def __str__(self) -> str:
        header = "Layer", "Signal", "Peak", "Conductance", "Power", "Nudge", "/ signal", "/ noise"
        rows = [header, *(self._row(*numbered) for numbered in enumerate(self.layers, 1))]
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        lines.append(
            f"Inputs reach {_in_units(self.input_volts, 'V')}, and the layers take "
            f"{_in_units(self.watts, 'W')}. The noise is {_in_units(self.noise, 'V')}."
        )
        lines += [
            f"The nudge in layer {number} is too small to measure." for number in self.unmeasurable
        ]
        return "\n".join(lines)

    def _row(self, number: int, layer: LayerBudget) -> tuple[str, ...]:
        return (
            str(number),
            _in_units(layer.signal, "V"),
            _in_units(layer.peak, "V"),
            f"{_in_units(layer.lowest, 'S')} to {_in_units(layer.highest, 'S')}",
            _in_units(layer.watts, "W"),
            _in_units(layer.nudge, "V"),
            _ratio(layer.nudge, layer.signal),
            _ratio(layer.nudge, self.noise),
        )


def budget(net: Network, x: Values, y: Values, *, eta: float, noise: float | None = None) -> Budget:
    """Each layer's volts, conductances and watts, and its nudge against its signal and the noise.

    A chip's hidden voltages are those at its amplifiers' inputs, where the nudge is least. The
    power leaves out what amplifiers, drivers and meters take for themselves.

    Args:
        net: A `ChipNetwork`, a `LayeredNetwork` or a `ConvolutionalNetwork`.
        x, y: Samples and their desired outputs.
        eta: The outputs are clamped this share of the way to `y`.
        noise: That of a reading, in volts. By default it is a chip's own, and otherwise 1 mV.

    Raises:
        UnsupportedError: If the network has no layers.

    Example:
        >>> chip = physnet.ChipNetwork([4, 6, 2])
        >>> physnet.analysis.budget(chip, torch.ones(4), [0.5, 0.0], eta=1e-5).unmeasurable
        [1, 2]
    """
    require_network(net, "budget")
    x, y = net.checked_rows(x, y)
    with solving(x.device):
        free = net.unmeasured(x)
        if not isinstance(free, ChipState | LayeredState):
            raise UnsupportedError(
                f"A budget is for a network of layers, not a {type(net).__name__}. "
                "Use analysis.power."
            )
        shift = as_eta(eta) * (y - free.outputs).to(free.outputs)
        layers = [
            LayerBudget(
                _root_mean_square(volts),
                volts.abs().max().item(),
                g[g > 0].min().item() if g.any() else 0.0,
                g.max().item(),
                watts.mean().item(),
                _root_mean_square(change),
            )
            for volts, change, g, watts in free.layer_values(shift)
        ]
    if noise is None:
        noise = getattr(net, "read_noise", USUAL_NOISE)
    return Budget(
        input_volts=free.held.abs().max().item(),
        layers=tuple(layers),
        noise=as_number(noise, "noise"),
        resolution=getattr(net, "read_resolution", 0.0),
    )


def _root_mean_square(values: Tensor) -> float:
    return values.double().square().mean().sqrt().item()


def _ratio(value: float, other: float) -> str:
    return f"{float(f'{value / other:.2g}'):g}" if other else "-"


def _in_units(value: float, unit: str) -> str:
    value = float(f"{value:.2g}")
    thousands = math.floor(math.log10(value) / 3 + 1e-9) if value else 0
    if thousands not in _PREFIXES:
        return f"{value:.2g} {unit}"
    return f"{value / 1000**thousands:.3g} {_PREFIXES[thousands]}{unit}"
