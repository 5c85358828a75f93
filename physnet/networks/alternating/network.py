"""What alternating circuits and springs share: frequencies, and complex outputs."""

import math
from abc import abstractmethod
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from physnet._checks import Values, as_tensor
from physnet.errors import InputError
from physnet.graphs.graph import Graph
from physnet.networks.alternating.compiled import PhasorSpec
from physnet.networks.alternating.state import AlternatingEquilibrium, AlternatingState, TorchSystem
from physnet.networks.alternating.system import PhasorSystem
from physnet.networks.base import working_copy
from physnet.networks.cache import Slot
from physnet.networks.on_graph import GraphNetwork
from physnet.networks.state import Equilibrium
from physnet.networks.terminals import GivenTerminals
from physnet.networks.warm import WarmStarts
from physnet.solvers.linear.choose import is_sparse

_SYSTEM = Slot[PhasorSystem]()
_MATRICES = Slot[TorchSystem]()
_SPEC = Slot[PhasorSpec]()


class AlternatingNetwork(GraphNetwork[AlternatingEquilibrium]):
    """Its inputs are the real amplitudes of cosines, which are the same at every frequency.

    Attributes:
        frequency: In hertz: a number, or a tuple of them.
        magnitude: Whether the outputs are magnitudes, and not complex amplitudes.
    """

    def __init__(
        self,
        graph: Graph,
        sources: GivenTerminals,
        targets: GivenTerminals,
        *,
        frequency: Values,
        magnitude: bool,
        solver: str,
        dtype: torch.dtype,
        elastic: bool = False,
    ) -> None:
        super().__init__(graph, sources, targets, solver=solver, dtype=dtype, elastic=elastic)
        self.frequency = _as_frequency(frequency)
        self.magnitude = bool(magnitude)

    @abstractmethod
    def _make_system(self) -> PhasorSystem:
        """The equations."""

    def _losses(self, omega: Tensor) -> Tensor:
        """See `AlternatingState`."""
        return torch.ones_like(omega)

    def at(self, frequency: Values, *, magnitude: bool | None = None) -> Self:
        """A copy at other frequencies, as for a sweep. It shares no parameter with this one."""
        copy = working_copy(self)
        copy.frequency = _as_frequency(frequency)
        copy.magnitude = self.magnitude if magnitude is None else bool(magnitude)
        return copy

    @property
    def _omega(self) -> np.ndarray:
        return 2 * math.pi * np.atleast_1d(self.frequency)

    @property
    def _output_shape(self) -> tuple[int, ...]:
        return (*np.shape(self.frequency), self.num_targets)

    @property
    def num_outputs(self) -> int:
        frequencies = len(self.frequency) if isinstance(self.frequency, tuple) else 1
        return frequencies * self.num_targets * (1 if self.magnitude else 2)

    def as_outputs(self, y: Values, batch: torch.Size) -> Tensor:
        desired = as_tensor(y, "y", may_be_complex=True)
        if not isinstance(y, Tensor):
            desired = desired.to(self.first_weight.device)
        if self.magnitude and not desired.is_complex() and (desired < 0).any():
            raise InputError("y has a negative value, but the outputs are magnitudes. Pass abs(y).")
        if not desired.is_complex() and desired.shape == (*batch, self.num_outputs):
            return desired  # It has been here before.
        if desired.is_complex() and self.magnitude:
            raise InputError("y is complex, but the outputs are magnitudes. Pass abs(y).")
        if not (desired.is_complex() or self.magnitude):
            raise InputError(
                "y is real, but the outputs are complex. To train towards magnitudes, build the "
                "network with magnitude=True. For those very values, pass y + 0j."
            )
        if desired.shape != (*batch, *self._output_shape):
            raise InputError(
                f"y has shape {tuple(desired.shape)}, but the outputs have "
                f"{(*batch, *self._output_shape)}: the samples, any frequencies, and the targets."
            )
        if not self.magnitude:
            desired = torch.view_as_real(desired.resolve_conj())
        return desired.reshape(*batch, self.num_outputs)

    def from_outputs(self, outputs: Tensor) -> Tensor:
        if not self.magnitude:
            outputs = torch.complex(outputs[..., 0::2], outputs[..., 1::2])
        return outputs.unflatten(-1, self._output_shape)

    def shaped_report(self, state: Equilibrium, batch: torch.Size) -> AlternatingEquilibrium:
        real = self.first_weight.dtype
        leading = (*batch, *np.shape(self.frequency))
        fields = {}
        for name, values in vars(state).items():
            dtype = real.to_complex() if values.is_complex() else real
            fields[name] = values.reshape((*leading, *values.shape[2:])).to(dtype)
        return AlternatingEquilibrium(**fields)

    def _system(self) -> PhasorSystem:
        return self._cache.get(_SYSTEM, None, self._make_system)

    def _is_sparse(self) -> bool:
        self._require_known_solver()
        return is_sparse(self.solver, self._system().size, self.first_weight.device)

    def _port_state(self, inputs: Tensor, warm: WarmStarts | None = None) -> AlternatingState:
        def make() -> TorchSystem:
            return TorchSystem(self._system(), self._is_sparse(), self.first_weight.device)

        matrices = self._cache.get(_MATRICES, self._solver_key(), make)
        weights, _ = self._checked_weights(self._names)
        if "inductance" in weights and not weights["inductance"].all():
            raise InputError("An inductance is 0, which is a wire. Join its two nodes instead.")
        omega = matrices.tensor(self._omega)
        return AlternatingState(
            matrices,
            weights,
            omega,
            inputs.double(),
            magnitude=self.magnitude,
            losses=self._losses(omega),
        )

    def settle(self, inputs: Tensor, warm: WarmStarts | None = None) -> AlternatingState:
        return self._port_state(inputs)

    def rig_recipe(self) -> PhasorSpec | None:
        if not (self._is_sparse() and self._system().size):
            return None

        def make() -> PhasorSpec:
            return PhasorSpec(self._system(), self._omega, self.magnitude, self.num_outputs)

        return self._cache.get(_SPEC, (self.frequency, self.magnitude), make)

    def extra_repr(self) -> str:
        hertz = np.atleast_1d(self.frequency)
        span = f"{hertz[0]:g}" if len(hertz) == 1 else f"{hertz.min():g} to {hertz.max():g}"
        return f"{super().extra_repr()}, at {span} Hz"


def _as_frequency(given: Values) -> Any:
    if isinstance(given, str):
        raise InputError(f"frequency is {given!r}; give it as a number of hertz, such as 1e3.")
    hertz = as_tensor(given, "frequency").detach().cpu().double()
    if hertz.dim() > 1 or not hertz.numel() or not (hertz.isfinite() & (hertz > 0)).all():
        raise InputError("frequency must be a positive number of hertz, or a list of them.")
    return tuple(hertz.tolist()) if hertz.dim() else hertz.item()
