"""Coupled learning in continuous time: overdamped motion under constraints, and its Jacobian.

Each sample has a free and a clamped copy of the network. In either, the unknowns `u` follow the
force `f`, which is minus the energy's gradient, or the net current into each node, plus any loads.
The held terminals `c(u)`, whose Jacobian is `J`, must follow their goals `g`. So

    du/dt = f + pinv(J) @ (dg/dt + firmness * (g - c(u)) - J @ f).

This is the least change to `f` that moves the terminals with their goals (Gauss's principle). The
term in `firmness` draws back any that rounding has let stray (Baumgarte's stabilisation).

The free copy's goals are its inputs. The clamped copy also holds each target at
`output + eta * (y - output)`, where `output` is the free copy's at that instant. That is affine:

    g_clamped = follows @ c(u_free) + offsets.

The parameters `w`, which the copies share, obey the local rule, except where a bound stops them:

    dw/dt = rate / eta * (the mean over samples of dE/dw(u_free) - dE/dw(u_clamped)).

The integrator's state has each sample's `u_free` and `(u_clamped - u_free) / eta`, and then `w`.
With that scaling, its error control also protects the small difference that drives learning.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from physnet.dynamics.constraints import Constraints
from physnet.dynamics.field import Field
from physnet.errors import SolveError
from physnet.kernels.lanes import Floats, aligned_zeros, padded
from physnet.networks.terminal_functions import Motion, TerminalFunctions
from physnet.networks.weights import Weight
from physnet.solvers.linear.base import with_int32_indices


class _Copy(NamedTuple):
    """One copy at an instant. `rows` and `inverse` are on the unknowns that terminals touch."""

    u: Floats
    velocity: Floats
    slopes: Floats  # dE/dw
    terminals: Floats  # c(u)
    rows: Floats  # J, with a row for every terminal.
    inverse: Floats  # pinv(J), for those that are held.


class _CopySlopes(NamedTuple):
    """A copy to first order. The first two are derivatives by its unknowns and the parameters."""

    velocity: sp.sparray
    slopes: sp.sparray
    rows: sp.sparray
    inverse: sp.sparray


class Equations:
    """The right-hand side for an integrator, and its Jacobian.

    Args:
        goals: For each sample, what each terminal is held at or loaded with in the free copy.

    Attributes:
        size: The number of unknowns in one copy.
        spans: Where each parameter that learns lies in `w`.
        start, floor, ceiling: The starting `w`, and its bounds.
        firmness: A rate. Whoever integrates sets it.
    """

    def __init__(
        self,
        motion: Motion,
        weights: Mapping[str, Weight],
        goals: Floats,
        y: Floats,
        rate: float,
        eta: float,
    ) -> None:
        terminals = motion.terminals
        self.goals = goals
        self.eta = eta
        self.gain = rate / eta / len(y)
        self.firmness = 0.0
        self.size = terminals.pinned.size
        self.movable = 1.0 - terminals.pinned.ravel()
        self.held_free = terminals.free.numpy()
        self.held_clamped = terminals.clamped.numpy()
        self.follows, self.offsets = _clamp_goals(terminals, goals, y, eta)

        # The kernels read the parameters from these arrays.
        self.arrays = {name: aligned_zeros(padded(weight.size)) for name, weight in weights.items()}
        for name, weight in weights.items():
            self.arrays[name][: weight.size] = weight.values.detach().numpy()
        learning = [weight for weight in weights.values() if weight.learns]
        sizes = [weight.size for weight in learning]
        self.spans = {
            weight.name: slice(end - weight.size, end)
            for weight, end in zip(learning, np.cumsum(sizes))
        }
        self.start = np.concatenate([self.arrays[each.name][: each.size] for each in learning])
        self.learns = np.concatenate([~weight.frozen.numpy() for weight in learning])
        floor, ceiling = np.repeat([weight.limits for weight in learning], sizes, 0).T
        self.floor = np.minimum(floor, self.start)
        self.ceiling = np.maximum(ceiling, self.start)

        firsts = {name: self.size + span.start for name, span in self.spans.items()}
        self.field = Field(motion, self.arrays, firsts, self.size + len(self.start))
        self.constraints = Constraints(terminals)

    def parameters(self, state: Floats) -> Floats:
        """A view of `w`."""
        return state[-len(self.start) :]

    def unknowns(self, state: Floats) -> Floats:
        """A view of the rest, `(samples, 2, size)`."""
        return state[: -len(self.start)].reshape(-1, 2, self.size)

    def velocity(self, time: float, state: Floats, noise: Floats | None = None) -> Floats:
        """The state's rate of change. `noise`, `(samples, 2, size)`, is a force on each copy."""
        copies = self._copies(state, noise)
        parts = []
        for free, clamped in copies:
            parts += [free.velocity, (clamped.velocity - free.velocity) / self.eta]
        learning, _ = self._learning(state, copies)
        return np.concatenate([*parts, learning])

    def _copies(self, state: Floats, noise: Floats | None = None) -> list[tuple[_Copy, _Copy]]:
        """Each sample's free and clamped copy."""
        w = np.minimum(np.maximum(self.parameters(state), self.floor), self.ceiling)
        for name, span in self.spans.items():
            self.arrays[name][: span.stop - span.start] = w[span]
        copies = []
        for sample, (u, gap) in enumerate(self.unknowns(state)):
            on_free, on_clamped = (0.0, 0.0) if noise is None else noise[sample]
            free = self._copy(u, u, self.held_free, self.goals[sample], 0.0, on_free)
            goal = self.follows @ free.terminals + self.offsets[sample]
            goal_rate = self.follows @ (free.rows @ free.velocity[self.constraints.touched])
            nudged = u + self.eta * gap
            clamped = self._copy(nudged, u, self.held_clamped, goal, goal_rate, on_clamped)
            copies.append((free, clamped))
        return copies

    def _copy(
        self,
        u: Floats,
        free_u: Floats,
        held: Floats,
        goal: Floats,
        goal_rate: Floats | float,
        noise: Floats | float,
    ) -> _Copy:
        """`du/dt`. For a terminal that is not `held`, the `goal` is its load."""
        derivatives = self.field(u, free_u)
        values, rows, inverse = self.constraints.at(u, held)
        touched = self.constraints.touched
        velocity = (noise - derivatives[: self.size]) * self.movable
        loads = goal * (1 - held)
        force = velocity[touched] - loads @ rows
        wanted_rate = goal_rate + self.firmness * (goal - values)
        velocity[touched] = force + inverse @ (wanted_rate - rows @ force)
        return _Copy(u, velocity, derivatives[self.size :], values, rows, inverse)

    def _learning(
        self, state: Floats, copies: list[tuple[_Copy, _Copy]]
    ) -> tuple[Floats, NDArray[np.bool_]]:
        """`dw/dt`, and which parameters are neither frozen nor stopped by a bound."""
        w = self.parameters(state)
        rule = self.gain * sum(free.slopes - clamped.slopes for free, clamped in copies)
        moving = self.learns & np.where(rule < 0, w > self.floor, w < self.ceiling)
        return rule * moving, moving  # A product, so that a NaN is not hidden.

    def jacobian(self, time: float, state: Floats) -> sp.csc_array:
        """That of `velocity`, by the chain rule.

        It leaves out the terminals' curvature, which only a spring's have. That costs an implicit
        method some time, but no accuracy.
        """
        copies = self._copies(state)
        size = self.size
        # Rows of the identity pick the parts of the state.
        identity = sp.eye_array(len(state), format="csr")
        pick_w = identity[-len(self.start) :]
        blocks = []
        contrast = 0
        for sample, (free_copy, clamped_copy) in enumerate(copies):
            first = 2 * sample * size
            pick_u = identity[first : first + size]
            pick_gap = identity[first + size : first + 2 * size]
            to_free = sp.vstack([pick_u, pick_w])
            to_clamped = sp.vstack([pick_u + self.eta * pick_gap, pick_w])

            free = self._linearised(free_copy, free_copy.u)
            clamped = self._linearised(clamped_copy, free_copy.u)
            free_velocity = free.velocity @ to_free
            # The clamped copy also feels the free one, through `dg/dt + firmness * g`.
            goal_by_u = sp.csr_array(self.follows) @ free.rows
            through_goals = goal_by_u @ (free_velocity + self.firmness * pick_u)
            clamped_velocity = clamped.velocity @ to_clamped + clamped.inverse @ through_goals
            blocks += [free_velocity, (clamped_velocity - free_velocity) / self.eta]
            contrast = contrast + free.slopes @ to_free - clamped.slopes @ to_clamped
        _, moving = self._learning(state, copies)
        learning = sp.diags_array(np.where(moving, self.gain, 0.0)) @ contrast
        return with_int32_indices(sp.vstack([*blocks, learning]).tocsc())

    def _linearised(self, copy: _Copy, free_u: Floats) -> _CopySlopes:
        """The derivatives of `_copy`, with its goals fixed."""
        jacobian = self.field.jacobian(copy.u, free_u)
        selection = self.constraints.selection
        rows = sp.csr_array(copy.rows) @ selection
        inverse = selection.T @ sp.csr_array(copy.inverse)
        force = -sp.diags_array(self.movable) @ jacobian[: self.size]
        correction = inverse @ (rows @ (force + self.firmness * sp.eye_array(*force.shape)))
        return _CopySlopes(force - correction, jacobian[self.size :], rows, inverse)

    def fastest(self, u: Floats) -> float:
        """Gershgorin's bound on the fastest rate of relaxation.

        A power law is infinitely stiff at its kink, so there the rate is taken a little way off.
        """
        stiffness = self.field.jacobian(u, u)[: self.size, : self.size]
        rate = float(abs(stiffness).sum(1).max()) * self.field.smooth_share
        if not math.isfinite(rate):
            raise SolveError(
                "The network's stiffness is not finite, so its motion cannot be integrated. "
                "Make its energies or currents smooth, or lower the rate."
            )
        return rate or 1.0


def _clamp_goals(
    terminals: TerminalFunctions, goals: Floats, y: Floats, eta: float
) -> tuple[Floats, Floats]:
    """`follows`, and each sample's `offsets`.

    The outputs are `reads @ (c - zero)`. Shifting them by `s` moves the goals by `s @ spreads`.
    """
    zero = terminals.zero.numpy()
    unit = terminals.unit.numpy()
    readout = terminals.readout
    ports = np.arange(terminals.sources, len(zero))
    reads, spreads = np.zeros((2, readout.targets, len(zero)))
    reads[readout.owner, ports] = readout.sign / unit[ports]
    spreads[readout.owner, ports] = readout.share * unit[ports]
    is_port = (terminals.clamped - terminals.free).numpy()
    follows = np.diag(is_port) - eta * spreads.T @ reads
    return follows, goals + eta * (y + reads @ zero) @ spreads
