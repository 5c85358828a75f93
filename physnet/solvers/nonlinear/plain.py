"""An `EnergyProblem` in torch, for any device and any energy.

`problem.py` says what each public method does. The host waits for the device once an operation, and
not once a sample.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from physnet.kernels.lanes import Floats
from physnet.solvers.batch.autodiff import BatchedTerm, UnrolledTerm
from physnet.solvers.batch.driver import largest_in_rows, report
from physnet.solvers.batch.kinks import may_have_kinks
from physnet.solvers.batch.plain_kinks import KinkedTerm
from physnet.solvers.batch.terms import Terms
from physnet.solvers.nonlinear.layout import Layout
from physnet.solvers.nonlinear.problem import (
    DIAGONAL_ROUNDING,
    DIVERGED,
    FLOPPY_SHARE,
    INVERSE_ITERATIONS,
    MAX_PROJECTIONS,
    MAX_STEP,
    PENALTY,
    PROJECTED,
    REGULARISATION,
    RIDGE,
    EnergyProblem,
    Loading,
    Minima,
    NewtonIteration,
)


class TorchTerms:
    """A layout's functions and indices, on its solver's device.

    Attributes:
        touched: The unknowns that some terminal reads.
        columns: For each terminal, the places of its own unknowns among those.
    """

    def __init__(self, layout: Layout) -> None:
        tensor = layout.solver.tensor
        *term_unknowns, terminal_unknowns = layout.unknowns

        def batched(term: Terms, unknowns: Tensor) -> BatchedTerm:
            if term.label:
                return KinkedTerm(term.function, unknowns, layout.dim, layout.length)
            return UnrolledTerm(term.function, unknowns, layout.dim, len(term.parameters))

        self.layout = layout
        self.energies = list(map(batched, layout.terms, map(tensor, term_unknowns)))
        self.terminals = batched(layout.terminals, tensor(terminal_unknowns))
        self.constraints = UnrolledTerm(
            layout.constraint_energy, self.terminals.unknowns, layout.dim, 2
        )
        self.slots = [tensor(slots.ravel()) for slots in layout.slots]
        self.diagonal = tensor(layout.diagonal)
        self.disturbance = tensor(layout.disturbance)
        self.strain = layout.strain.to(layout.solver.device)
        touched, columns = np.unique(terminal_unknowns, return_inverse=True)
        self.touched = tensor(touched)
        self.columns = tensor(columns.reshape(terminal_unknowns.shape))


class _Point(NamedTuple):
    """A state, and what was measured there."""

    u: Tensor  # (lanes, size + 1): the last unknown is the spare.
    gradient: Tensor
    readings: Tensor
    jacobian: Tensor  # (lanes, terminals, touched)
    multipliers: Tensor


class _Projection(NamedTuple):
    u: Tensor
    readings: Tensor
    jacobian: Tensor
    gram: Tensor
    violation: Tensor


class TorchProblem(EnergyProblem):
    def __init__(self, terms: TorchTerms, weights: Mapping[str, Tensor], width: int) -> None:
        layout = terms.layout
        self.terms = terms
        self.layout = layout
        self.iteration = NewtonIteration(width)
        self.parameters = [[weights[name] for name in term.parameters] for term in layout.terms]
        self.factors = layout.solver.factors(width)
        self.kinked = may_have_kinks(layout.terms)

    def _column(self, numbers: Floats) -> Tensor:
        """One of the iteration's arrays, on the device."""
        return self.layout.solver.tensor(numbers.copy())[:, None]

    def load(self, loading: Loading) -> None:
        u = with_spare(loading.u)
        held = loading.held
        self.loading = loading
        self.step = torch.zeros_like(u)
        self.reactions = torch.zeros_like(loading.end)
        self.ridge = torch.diag(1 - held + RIDGE)
        self.both_held = held * held[:, None]
        jacobian = u.new_zeros(*loading.end.shape, len(self.terms.touched))
        self.current = _Point(u, self.step, self.reactions, jacobian, self.reactions)

    def unload(self) -> Minima:
        point = self.current
        reactions = self.reactions
        if self.loading.force is not None:
            moves = self._multiply(point.jacobian, self.step)
            reactions = reactions.where(self.loading.held > 0, moves)
        return Minima(
            point.u[:, :-1], point.readings, point.multipliers, self.step[:, :-1], reactions
        )

    def measure_ramp(self) -> None:
        distance = (self.loading.end - self.loading.start).abs()
        strain = distance * self.terms.strain * self.loading.held
        report(self.iteration, ramp_strain=strain.amax(1))

    def reset(self) -> None:
        kept = self._column(self.iteration.selected) == 0
        self.current = self.current._replace(u=self.current.u.where(kept, 0.0))

    def set_load_factor(self) -> None:
        load_factor = self._column(self.iteration.load_factor)
        self.goal = self.loading.start.lerp(self.loading.end, load_factor)

    # The trial state.

    def try_step(self) -> None:
        step_size = self._column(self.iteration.step_size)
        u = self.current.u
        self._measure_trial(u.where(step_size == 0, u - step_size * self.step))

    def correct_trial(self) -> None:
        across = self._solve(self.trial.gradient)
        along = (across * self.current.gradient).sum(1, True)
        across -= self.step * (along / self._column(self.iteration.predicted_fall))
        within = across.abs().amax(1, True) <= MAX_STEP * self.layout.length
        selected = self._column(self.iteration.selected) > 0
        self._measure_trial(self.trial.u - across.where(within & selected, 0.0))

    def accept_trial(self) -> None:
        if self.iteration.selected.all():
            self.current = self.trial
            return
        selected = self._column(self.iteration.selected) > 0

        def merged(new: Tensor, old: Tensor) -> Tensor:
            return new.where(selected.view(-1, *[1] * (new.dim() - 1)), old)

        self.current = _Point(*map(merged, self.trial, self.current))

    def _read_terminals(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Their readings, and their Jacobian `J` on the unknowns that they touch."""
        terms = self.terms
        readings, slopes = terms.terminals.gradient(u)
        jacobian = u.new_zeros(*readings.shape, len(terms.touched))
        jacobian.scatter_add_(2, terms.columns.expand_as(slopes), slopes)
        return readings, jacobian * (terms.touched < self.layout.size)

    def _multiply(self, jacobian: Tensor, vector: Tensor) -> Tensor:
        """`J @ vector`."""
        return (jacobian * vector[:, None, self.terms.touched]).sum(2)

    def _with_forces(self, vector: Tensor, jacobian: Tensor, loads: Tensor) -> Tensor:
        """`vector + J.T @ loads`."""
        return vector.index_add(1, self.terms.touched, (jacobian * loads[:, :, None]).sum(1))

    def _loads_for(self, gram: Tensor, changes: Tensor) -> Tensor:
        """The loads on the held terminals that would change their readings by `changes`."""
        return torch.linalg.solve_ex(gram, changes * self.loading.held)[0]

    def _project(self, u: Tensor) -> _Projection:
        """Gauss-Newton steps of least length, until the held terminals read their goals."""
        held = self.loading.held
        scale = torch.cat([self.goal * held, u], 1).abs().amax(1).clamp(min=self.layout.length)
        for projection in range(MAX_PROJECTIONS):
            readings, jacobian = self._read_terminals(u)
            gram = torch.addcmul(self.ridge, jacobian @ jacobian.mT, self.both_held)
            misses = (self.goal - readings) * held
            worst = misses.abs().amax(1)
            violation = torch.where(worst <= PROJECTED * scale, 0.0, worst)
            going = (violation > 0) & (violation < DIVERGED * scale)
            if projection and not going.any():
                break
            moved = self._with_forces(u, jacobian, self._loads_for(gram, misses))
            u = moved.where(going[:, None], u) if projection else moved
        return _Projection(u, readings, jacobian, gram, violation)

    def _measure_trial(self, u: Tensor) -> None:
        """Its energy, its least-squares multipliers, and the gradient that those leave."""
        u, readings, jacobian, gram, violation = self._project(u)
        multipliers = self.goal * (1 - self.loading.held)
        energy = (multipliers * readings).sum(1)
        gradient = torch.zeros_like(u)
        for term, parameters in zip(self.terms.energies, self.parameters):
            energies, slopes = term.gradient(u, *parameters)
            energy = energy + energies.sum(1)
            gradient.index_add_(1, term.unknowns.flatten(), slopes.flatten(1))
        gradient[:, -1] = 0.0
        gradient = self._with_forces(gradient, jacobian, multipliers)

        for _ in range(2):  # The second pass removes the ridge's bias.
            correction = self._loads_for(gram, -self._multiply(jacobian, gradient))
            multipliers = multipliers + correction
            gradient = self._with_forces(gradient, jacobian, correction)

        self.trial = _Point(u, gradient, readings, jacobian, multipliers)
        residual = gradient.abs().amax(1)
        exists = (violation == 0) & (energy + residual).isfinite()
        measured = {
            "trial_energy": energy.where(exists, math.nan),
            "trial_residual": residual,
            "trial_size": u.abs().amax(1),
            "violation": violation,
        }
        if self.kinked:
            measured["trial_slope"] = (self.step * gradient).sum(1)
        report(self.iteration, **measured)

    # The Hessian and its factor.

    def assemble_hessian(self) -> None:
        u = self.current.u
        terms = self.terms
        values = u.new_zeros(len(u), self.layout.entries + 1)
        hessians, smooth_share = self._hessians(u)
        for hessian, slots in zip(hessians, terms.slots):
            values.index_add_(1, slots, hessian.flatten(1))
        largest = values[:, :-1].abs().amax(1, True)
        peak = largest.where(largest != 0, 1.0).where(largest.isfinite(), math.nan)
        stiffness = peak * smooth_share
        report(self.iteration, stiffness=stiffness[:, 0], peak=peak[:, 0])

        self.penalty = PENALTY * stiffness / smooth_share**0.5
        penalties = self.penalty * self.loading.held
        constraints = terms.constraints.hessian(u, self.current.multipliers, penalties)
        self.matrix = values.index_add_(1, terms.slots[-1], constraints.flatten(1))[:, :-1]
        self.shift = REGULARISATION * stiffness
        if self.kinked:
            diagonal = self.matrix[:, terms.diagonal].abs()
            self.shift = self.shift + DIAGONAL_ROUNDING * diagonal.where(peak > stiffness, 0.0)

    def _hessians(self, u: Tensor) -> tuple[list[Tensor], Tensor | float]:
        """Each term's, and the share of the largest entry that no kink accounts for."""
        hessians = []
        smooth_peaks = []
        for term, parameters in zip(self.terms.energies, self.parameters):
            if isinstance(term, KinkedTerm):
                hessian, smooth_peak = term.hessian_and_smooth_peak(u, *parameters)
                smooth_peaks.append(smooth_peak)
            else:
                hessian = term.hessian(u, *parameters)
            hessians.append(hessian)
        if not self.kinked:
            return hessians, 1.0
        peak = torch.stack([largest_in_rows(hessian) for hessian in hessians]).amax(0)
        share = torch.stack(smooth_peaks).amax(0) / peak
        return hessians, share.where(share > 0, 1.0)[:, None]

    def factor(self) -> None:
        shift = self.shift + self._column(self.iteration.damping)
        matrix = self.matrix.index_add(1, self.terms.diagonal, shift.expand(-1, self.layout.size))
        selected = np.flatnonzero(self.iteration.selected)
        self.iteration.definite[selected] = self.factors.update(matrix, selected)

    def _solve(self, rhs: Tensor) -> Tensor:
        return with_spare(self.factors.solve(rhs[:, :-1, None])[:, :, 0])

    def solve_step(self) -> None:
        self.step = self._solve(self.current.gradient)
        report(
            self.iteration,
            step_norm=self.step.abs().amax(1),
            predicted_fall=(self.step * self.current.gradient).sum(1),
        )

    def find_unstable_mode(self) -> None:
        self.step = with_spare(self.terms.disturbance).expand_as(self.step)
        for _ in range(INVERSE_ITERATIONS):
            self.step = self._solve(self.step)
            self.step /= self.step.abs().amax(1, True)

    def find_floppy_target(self) -> None:
        slopes = self.current.jacobian[:, self.layout.sources :].mT
        lanes, _, targets = slopes.shape
        forces = slopes.new_zeros(lanes, self.layout.size + 1, targets)
        forces = forces.index_add_(1, self.terms.touched, slopes)[:, :-1]
        moves = self.factors.solve(forces)
        borne = (self.shift[:, :, None] * moves.square()).sum(1)
        floppy = borne > FLOPPY_SHARE * (forces * moves).sum(1)
        first = floppy.double().argmax(1)
        report(self.iteration, floppy=torch.where(floppy.any(1), first + 1.0, 0.0))

    def refine_response(self, first: bool) -> None:
        assert self.loading.force is not None
        jacobian = self.current.jacobian
        zero = torch.zeros_like(self.step)
        force = self._with_forces(zero, jacobian, self.loading.force)
        previous = zero if first else self.step

        bias = with_spare(self.shift * previous[:, :-1])
        self.step = self._solve(self._with_forces(force + bias, jacobian, -self.reactions))
        stretch = self._multiply(jacobian, self.step)
        self.reactions = self.reactions + self.penalty * stretch * self.loading.held
        report(
            self.iteration,
            work=(force * self.step).sum(1).abs() + (force * force / self.penalty).sum(1),
            work_change=(force * (self.step - previous)).sum(1).abs(),
        )


def with_spare(u: Tensor) -> Tensor:
    """`u`, and then the unknown that stays at zero."""
    return torch.nn.functional.pad(u, (0, 1))
