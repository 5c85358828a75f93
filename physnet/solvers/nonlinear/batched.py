"""A landscape in pure torch, for any device and any energy. The host waits once an operation, not once a sample."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physnet.kernels.lanes import Floats
from physnet.solvers.nonlinear.autodiff import Unrolled
from physnet.solvers.nonlinear.kinks import BatchedWithKinks, may_have_kinks
from physnet.solvers.nonlinear.landscape import (
    BUCKLING_ITERATIONS,
    DIAGONAL_ROUNDING,
    FLAT,
    MAX_PROJECTIONS,
    PROJECTED,
    RIDGE,
    STIFF,
    Landscape,
    Ledger,
    Minima,
    Task,
)
from physnet.solvers.nonlinear.layout import Layout
from physnet.solvers.nonlinear.newton import REACH


class TorchTerms:
    """A layout's functions and indices, on its solver's device."""

    def __init__(self, layout: Layout) -> None:
        self.layout, tensor = layout, layout.solver.tensor
        *self.energies, self.gauges = (
            BatchedWithKinks(each.function, tensor(index), layout.dim, layout.length)
            if each.label
            else Unrolled(each.function, tensor(index), layout.dim, len(each.parameters))
            for each, index in zip((*layout.terms, layout.gauges), layout.unknowns)
        )
        self.restraints = Unrolled(layout.restraint, self.gauges.unknowns, layout.dim, 2)
        self.slots = [tensor(slots.ravel()) for slots in layout.slots]
        self.diagonal, self.disturbance = tensor(layout.diagonal), tensor(layout.disturbance)
        self.strain = layout.strain.to(layout.solver.device)
        touched, columns = np.unique(layout.unknowns[-1], return_inverse=True)
        self.touched = tensor(touched)
        self.columns = tensor(columns.reshape(layout.unknowns[-1].shape))


class TorchLandscape(Landscape):
    """States are `(lanes, size + 1)`: the last unknown is the spare."""

    def __init__(self, terms: TorchTerms, weights: Mapping[str, Tensor], width: int) -> None:
        self.terms, self.layout, self.ledger = terms, terms.layout, Ledger(width)
        self.parameters = [[weights[name] for name in each.parameters] for each in self.layout.terms]
        self.factors = self.layout.solver.factors(width)
        self.kinked = may_have_kinks(self.layout.terms)

    def _given(self, numbers: Floats) -> Tensor:
        return self.layout.solver.tensor(numbers.copy())[:, None]

    def _report(self, **columns: Tensor) -> None:
        for name, values in zip(columns, torch.stack(list(columns.values())).tolist()):
            getattr(self.ledger, name)[:] = values

    def load(self, task: Task) -> None:
        self.task, u = task, torch.nn.functional.pad(task.u, (0, 1))
        self.step, self.reactions = torch.zeros_like(u), torch.zeros_like(task.end)
        self.ridge, self.both_held = torch.diag(1 - task.held + RIDGE), task.held * task.held[:, None]
        self.current: dict[str, Tensor] = {"u": u}

    def unload(self) -> Minima:
        state, reactions = self.current, self.reactions
        if self.task.force is not None:
            reactions = reactions.where(self.task.held > 0, self._along(state["rows"], self.step))
        blank = torch.zeros_like(reactions)
        readings, multipliers = state.get("readings", blank), state.get("multipliers", blank)
        return Minima(state["u"][:, :-1], readings, multipliers, self.step[:, :-1], reactions)

    def begin(self) -> None:
        self._report(ramp=((self.task.end - self.task.start).abs() * self.terms.strain * self.task.held).amax(1))

    def rest(self) -> None:
        self.current = {**self.current, "u": self.current["u"].where(self._given(self.ledger.chosen) == 0, 0.0)}

    def aim(self) -> None:
        self.goal = self.task.start.lerp(self.task.end, self._given(self.ledger.share))

    def attempt(self) -> None:
        stride, u = self._given(self.ledger.stride), self.current["u"]
        self._evaluate(u.where(stride == 0, u - stride * self.step))

    def correct(self) -> None:
        across = self._solve(self.trial["gradient"])
        across -= self.step * ((across * self.current["gradient"]).sum(1, True) / self._given(self.ledger.promised))
        within = across.abs().amax(1, True) <= REACH * self.layout.length
        self._evaluate(self.trial["u"] - across.where(within & (self._given(self.ledger.chosen) > 0), 0.0))

    def accept(self) -> None:
        if self.ledger.chosen.all():
            self.current = self.trial
            return
        chosen, old = self._given(self.ledger.chosen) > 0, {**self.trial, **self.current}
        self.current = {
            name: new.where(chosen.view(-1, *[1] * (new.dim() - 1)), old[name]) for name, new in self.trial.items()
        }

    def _read(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The gauges' readings, and their Jacobian on the unknowns that they touch."""
        terms = self.terms
        readings, slopes = terms.gauges.gradient(u)
        rows = u.new_zeros(*readings.shape, len(terms.touched)).scatter_add_(2, terms.columns.expand_as(slopes), slopes)
        return readings, rows * (terms.touched < self.layout.size)

    def _along(self, rows: Tensor, vector: Tensor) -> Tensor:
        return (rows * vector[:, None, self.terms.touched]).sum(2)

    def _pulled(self, vector: Tensor, rows: Tensor, loads: Tensor) -> Tensor:
        return vector.index_add(1, self.terms.touched, (rows * loads[:, :, None]).sum(1))

    def _undo(self, gram: Tensor, misses: Tensor) -> Tensor:
        """The loads on the held gauges whose pull changes their readings by `misses`."""
        return torch.linalg.solve_ex(gram, misses * self.task.held)[0]

    def _project(self, u: Tensor) -> tuple[Tensor, ...]:
        held = self.task.held
        scale = torch.cat([self.goal * held, u], 1).abs().amax(1).clamp(min=self.layout.length)
        for projection in range(MAX_PROJECTIONS):
            readings, rows = self._read(u)
            gram = torch.addcmul(self.ridge, rows @ rows.mT, self.both_held)
            misses = (self.goal - readings) * held
            worst = misses.abs().amax(1)
            unmet = worst.where(~(worst <= PROJECTED * scale), 0.0)
            going = (unmet > 0) & (unmet < 1e3 * scale)
            if projection and not going.any():
                break
            moved = self._pulled(u, rows, self._undo(gram, misses))
            u = moved.where(going[:, None], u) if projection else moved
        return u, readings, rows, gram, unmet

    def _evaluate(self, u: Tensor) -> None:
        u, readings, rows, gram, miss = self._project(u)
        multipliers = self.goal * (1 - self.task.held)
        energy, gradient = (multipliers * readings).sum(1), torch.zeros_like(u)
        for term, parameters in zip(self.terms.energies, self.parameters):
            energies, slopes = term.gradient(u, *parameters)
            energy = energy + energies.sum(1)
            gradient.index_add_(1, term.unknowns.flatten(), slopes.flatten(1))
        gradient[:, -1] = 0.0
        gradient = self._pulled(gradient, rows, multipliers)
        for _ in range(2):  # The second pass removes the ridge's bias.
            correction = self._undo(gram, -self._along(rows, gradient))
            multipliers, gradient = multipliers + correction, self._pulled(gradient, rows, correction)
        residual = gradient.abs().amax(1)
        energy = energy.where((miss == 0) & (energy + residual).isfinite(), math.nan)
        self.trial = {"u": u, "gradient": gradient, "readings": readings, "rows": rows, "multipliers": multipliers}
        slope = {"trial_slope": (self.step * gradient).sum(1)} if self.kinked else {}
        self._report(trial_energy=energy, trial_residual=residual, trial_size=u.abs().amax(1), miss=miss, **slope)

    def curve(self) -> None:
        u, terms = self.current["u"], self.terms
        values = u.new_zeros(len(u), self.layout.entries + 1)
        hessians, smooth_share = self._hessians(u)
        for hessian, slots in zip(hessians, terms.slots):
            values.index_add_(1, slots, hessian.flatten(1))
        largest = values[:, :-1].abs().amax(1, True)
        peak = largest.where(largest != 0, 1.0).where(largest.isfinite(), math.nan)
        stiffness = peak * smooth_share
        self.spring = STIFF * stiffness / smooth_share**0.5
        restraints = terms.restraints.hessian(u, self.current["multipliers"], self.spring * self.task.held)
        self.matrix = values.index_add_(1, terms.slots[-1], restraints.flatten(1))[:, :-1]
        self.shift = FLAT * stiffness
        if self.kinked:
            diagonal = self.matrix[:, terms.diagonal].abs()
            self.shift = self.shift + DIAGONAL_ROUNDING * diagonal.where(peak > stiffness, 0.0)
        self._report(stiffness=stiffness[:, 0], peak=peak[:, 0])

    def _hessians(self, u: Tensor) -> tuple[list[Tensor], Tensor | float]:
        """Each term's, and the share of the largest entry that no kink accounts for."""
        terms = list(zip(self.terms.energies, self.parameters))
        if not self.kinked:
            return [term.hessian(u, *parameters) for term, parameters in terms], 1.0
        hessians, smooth_peaks = zip(*(term.hessian_and_smooth_peak(u, *parameters) for term, parameters in terms))
        peak = torch.stack([hessian.abs().flatten(1).amax(1) for hessian in hessians]).amax(0)
        share = torch.stack(smooth_peaks).amax(0) / peak
        return list(hessians), share.where(share > 0, 1.0)[:, None]

    def factor(self) -> None:
        shift = (self.shift + self._given(self.ledger.damping)).expand(-1, self.layout.size)
        chosen = np.flatnonzero(self.ledger.chosen)
        self.ledger.definite[chosen] = self.factors.update(self.matrix.index_add(1, self.terms.diagonal, shift), chosen)

    def _solve(self, rhs: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.factors.solve(rhs[:, :-1, None])[:, :, 0], (0, 1))

    def steer(self) -> None:
        self.step = self._solve(self.current["gradient"])
        self._report(longest=self.step.abs().amax(1), promised=(self.step * self.current["gradient"]).sum(1))

    def buckle(self) -> None:
        self.step = torch.nn.functional.pad(self.terms.disturbance, (0, 1)).expand_as(self.step)
        for _ in range(BUCKLING_ITERATIONS):
            self.step = self._solve(self.step)
            self.step /= self.step.abs().amax(1, True)

    def test_targets(self) -> None:
        rows: Any = self.current["rows"][:, self.layout.sources :].mT
        pulls = rows.new_zeros(len(rows), self.layout.size + 1, rows.shape[2]).index_add_(1, self.terms.touched, rows)
        moves = self.factors.solve(pulls[:, :-1])
        floppy = (self.shift[:, :, None] * moves.square()).sum(1) > 0.5 * (pulls[:, :-1] * moves).sum(1)
        self._report(floppy=(floppy.double().argmax(1) + 1.0) * floppy.any(1))

    def refine_response(self, first: bool) -> None:
        assert self.task.force is not None
        rows, stiff, zero = self.current["rows"], self.spring, torch.zeros_like(self.step)
        force, previous = self._pulled(zero, rows, self.task.force), zero if first else self.step
        bias = torch.nn.functional.pad(self.shift * previous[:, :-1], (0, 1))
        self.step = self._solve(self._pulled(force + bias, rows, -self.reactions))
        self.reactions = self.reactions + stiff * self._along(rows, self.step) * self.task.held
        work = (force * self.step).sum(1).abs() + (force * force / stiff).sum(1)
        self._report(work=work, change=(force * (self.step - previous)).sum(1).abs())
