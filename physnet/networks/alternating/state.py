"""Alternating states and their nudges, in torch. `compiled.py` does the same in kernels."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from physnet._effort import count
from physnet.errors import SolveError
from physnet.networks.alternating.system import BALANCED, MAX_SOLVES, RESONANT, PhasorSystem
from physnet.networks.state import Equilibrium, FreeState
from physnet.solvers.linear.base import product, with_int32_indices
from physnet.solvers.linear.dense import require_dense_fits

Operator = Callable[[Tensor], Tensor]  # On the last axis.


@dataclasses.dataclass(frozen=True)
class AlternatingEquilibrium(Equilibrium):
    """Its `nodes` are complex amplitudes: voltages, or displacements.

    It adds each branch's complex `drop` and `current`, which for springs are extension and force,
    and the mean `power` that it dissipates. `energy` is the sum of those. With several frequencies,
    they are an axis after the batch's.
    """

    drop: Tensor
    current: Tensor
    power: Tensor


class Response(NamedTuple):
    """What a nudge changes."""

    drops: Tensor
    reactions: Tensor  # For each source.


class TorchSystem:
    """A `PhasorSystem`'s matrices on a device. Its factors pivot."""

    def __init__(self, system: PhasorSystem, sparse: bool, device: torch.device) -> None:
        def operator(matrix: sp.sparray) -> Operator:
            entries = matrix.tocoo()
            rows, cols, values = (
                torch.from_numpy(each).to(device)
                for each in (entries.row, entries.col, entries.data)
            )
            multiply = product(matrix.shape[0], rows.long(), cols.long(), values.double())
            return lambda x: multiply(x.flatten(0, -2).T).T.unflatten(0, x.shape[:-1])

        self.system = system
        self.sparse = sparse
        self.device = device
        self.drops = operator(system.drops)
        self.outflow = operator(system.drops.T)
        self.feed = operator(system.feeds)
        self.fed = operator(system.feeds.T)
        self.voltmeters = operator(system.voltmeters)
        self.at_voltmeters = operator(system.voltmeters.T)
        self.ammeters = operator(system.ammeters)
        self.at_ammeters = operator(system.ammeters.T)
        self.nodes = operator(system.nodes)
        self.scales = operator(system.scales)

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)

    def factor(self, y: Tensor) -> Operator | None:
        """A solver for one frequency's admittances, or `None` if its matrix is exactly singular."""
        size = self.system.size
        drops = self.system.drops[:, :size]
        matrix = sp.csc_array(drops.T @ sp.diags_array(y.cpu().numpy()) @ drops)
        if not self.sparse:
            require_dense_fits(2 * size, self.device)
            *factors, fault = torch.linalg.lu_factor_ex(self.tensor(matrix.toarray()))
            return None if fault else lambda rhs: torch.linalg.lu_solve(*factors, rhs.T).T
        try:
            factor = splu(with_int32_indices(matrix))
        except RuntimeError:
            return None
        return lambda rhs: self.tensor(factor.solve(rhs.cpu().numpy().T).T)


class AlternatingState(FreeState[Response]):
    """Tensors are `(batch, frequencies, ...)`.

    Args:
        omega: The angular frequencies.
        magnitude: Whether the outputs are magnitudes. Otherwise they are each real part, followed
            by its imaginary part.
        losses: Branches dissipate `real(losses * y) * abs(drop)**2 / 2`, at each frequency.
    """

    def __init__(
        self,
        matrices: TorchSystem,
        weights: Mapping[str, Tensor],
        omega: Tensor,
        inputs: Tensor,
        *,
        magnitude: bool,
        losses: Tensor,
    ) -> None:
        self.matrices = matrices
        self.system = system = matrices.system
        self.weights = weights
        self.omega = omega
        self.magnitude = magnitude
        self.losses = losses
        self.y = self._admittances()
        self._scales = matrices.scales(self.y.abs())
        self._factors = [matrices.factor(y) for y in self.y] if system.size else []
        count(0, len(self._factors))

        self.sources = inputs.shape[1]
        supplies = matrices.tensor(system.supplies).expand(len(inputs), -1)
        values = torch.cat([inputs.to(supplies.dtype), supplies], 1)
        values = values[:, None].expand(-1, len(omega), -1)
        held = torch.nn.functional.pad(values * matrices.tensor(system.held), (system.size, 0))
        self.z, self.imbalance = self._solve(held, matrices.feed(values))
        self.drops = matrices.drops(self.z)
        self.phasors = matrices.voltmeters(self.z) + matrices.ammeters(self.imbalance)
        parts = self.phasors.abs() if magnitude else torch.view_as_real(self.phasors)
        self.outputs = parts.flatten(1)

    def _admittances(self) -> Tensor:
        y = self.matrices.tensor(self.system.fixed).to(torch.complex128).repeat(len(self.omega), 1)
        for name, (rows, order, power) in self.system.admittances.items():
            own = self._phase(order)[:, None] * self.weights[name] ** power
            for branches in rows.T:
                y.index_add_(1, self.matrices.tensor(branches), own)
        return y

    def _phase(self, order: int) -> Tensor:
        return 1j**order * self.omega.to(torch.complex128) ** order

    def _solve(self, z: Tensor, loads: Tensor) -> tuple[Tensor, Tensor]:
        """`z` with its unknowns filled in, and what is then out of balance."""
        size = self.system.size
        z = z.clone()

        def imbalance() -> Tensor:
            return loads - self.matrices.outflow(self.y * self.matrices.drops(z))

        def largest(values: Tensor) -> Tensor:
            return values.abs().amax(2)

        r = imbalance()
        if not size:
            return z, r
        on_its_own = largest(r[..., :size] / self._scales)
        for _ in range(MAX_SOLVES):
            for at, solve in enumerate(self._factors):
                z[:, at, :size] += math.nan if solve is None else solve(r[:, at, :size])
            count(len(z), 0)
            r = imbalance()
            response = largest(z[..., :size])
            is_sound = largest(r[..., :size] / self._scales) <= BALANCED * (response + on_its_own)
            is_sound &= response <= RESONANT * on_its_own
            if is_sound.all():
                return z, r
        hertz = self.omega[(~is_sound).any(0)][0].item() / (2 * math.pi)
        raise SolveError(
            f"At {hertz:.9g} Hz the response has no bound: that is a lossless resonance, or else "
            "nothing holds some part of the network. Add a resistance or damping, or change the "
            "frequency."
        )

    def push(self, force: Tensor) -> Response:
        force = force.unflatten(1, (len(self.omega), -1))
        if self.magnitude:
            phase = self.phasors.sgn()
            drive = force * phase.where(phase != 0, 1.0)
        else:
            drive = torch.complex(force[..., 0::2], force[..., 1::2])
        drive = drive.conj().resolve_conj()
        matrices = self.matrices
        z, r = self._solve(matrices.at_ammeters(drive), matrices.at_voltmeters(drive))
        supplied = -r[..., self.system.size :] * matrices.tensor(self.system.held)
        return Response(matrices.drops(z), (supplied - matrices.fed(z)).real.sum(1))

    def respond(self, force: Tensor) -> Response:
        return self.push(force)

    def clamp(self, shift: Tensor) -> Response:
        at_voltmeters, at_ammeters = self.y.abs().mean(0) @ self.matrices.tensor(
            self.system.target_scales
        )
        gain = torch.where(
            self.matrices.tensor(self.system.is_ammeter), 1 / at_ammeters, at_voltmeters
        )
        gain = gain.repeat_interleave(1 if self.magnitude else 2).repeat(len(self.omega))
        return self.push(shift * gain.nan_to_num(0.0, 0.0))

    def _read(self, name: str, product: Tensor) -> Tensor:
        """The sum of `real(dy/dparameter * product)`, over samples and frequencies."""
        rows, order, power = self.system.admittances[name]
        by_branch = (self._phase(order) @ product.sum(0)).real
        return (
            by_branch[self.matrices.tensor(rows)].sum(1) * power * self.weights[name] ** (power - 1)
        )

    def _change(self, response: Response | None, samples: slice) -> Tensor | float:
        return 0.0 if response is None else response.drops[samples]

    def slope(self, name: str, at: Response | None, samples: slice) -> Tensor:
        return self._read(name, (self.drops[samples] + self._change(at, samples)) ** 2 / 2)

    def contrast(
        self, name: str, first: Response | None, second: Response | None, samples: slice
    ) -> Tensor:
        one = self._change(first, samples)
        other = self._change(second, samples)
        return self._read(name, (one - other) * (self.drops[samples] + (one + other) / 2))

    def slope_change(self, name: str, response: Response) -> Tensor:
        return self._read(name, self.drops * response.drops)

    def reaction(self, response: Response) -> Tensor:
        return response.reactions[:, : self.sources]

    def equilibrium(self) -> AlternatingEquilibrium:
        power = (self.losses[:, None] * self.y).real * self.drops.abs() ** 2 / 2
        unknowns = torch.nn.functional.pad(self.imbalance[..., : self.system.size].abs(), (0, 1))
        return AlternatingEquilibrium(
            nodes=self.matrices.nodes(self.z),
            outputs=self.phasors.abs() if self.magnitude else self.phasors,
            energy=power.sum(2),
            residual=unknowns.amax(2),
            drop=self.drops,
            current=self.y * self.drops,
            power=power,
        )
