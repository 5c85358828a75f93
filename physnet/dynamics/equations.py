"""The equations of two copies of a network, and of the parameters that they share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from physnet.dynamics.field import Field
from physnet.kernels.jitstruct import JitStruct, method
from physnet.kernels.lanes import Floats, aligned_zeros, padded
from physnet.networks.terminal_functions import Motion
from physnet.networks.weights import Weight
from physnet.solvers.batch.assembly import Assembly, run, trace_terms
from physnet.solvers.linear.base import with_int32_indices


class Copy(NamedTuple):
    """One copy at an instant."""

    velocity: Floats
    slopes: Floats  # Each edge's reading.
    readings: Floats  # Each gauge's.
    rows: Floats  # The terminals' Jacobian, on the unknowns that they touch,
    inverse: Floats  # and the least move of those that changes each held reading by 1.


class Equations:
    """The state is each sample's free unknowns, then its clamped less its free ones over `eta`, then the parameters.

    Held terminals move as they are told to, and are drawn back at the rate `firmness` if rounding lets them stray.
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
        terminals, self.goals, self.eta, self.gain = (
            motion.terminals,
            goals,
            eta,
            rate / eta / len(y),
        )
        self.size, dim = terminals.pinned.size, terminals.pinned.shape[1]
        self.movable, self.firmness = 1.0 - terminals.pinned.ravel(), 0.0
        self.arrays = {name: aligned_zeros(padded(weight.size)) for name, weight in weights.items()}
        for name, weight in weights.items():
            self.arrays[name][: weight.size] = weight.values.detach().numpy()
        learning = [weight for weight in weights.values() if weight.learns]
        ends = np.cumsum([weight.size for weight in learning])
        self.spans = {
            weight.name: slice(end - weight.size, end) for weight, end in zip(learning, ends)
        }
        self.start = np.concatenate(
            [self.arrays[weight.name][: weight.size] for weight in learning]
        )
        self.learns = np.concatenate([~weight.frozen.numpy() for weight in learning])
        limits = np.repeat([weight.limits for weight in learning], np.diff(ends, prepend=0), 0).T
        self.floor, self.ceiling = (
            np.minimum(limits[0], self.start),
            np.maximum(limits[1], self.start),
        )
        firsts = {name: self.size + span.start for name, span in self.spans.items()}
        self.field = Field(
            motion.terms, dim, self.size, self.arrays, firsts, self.size + len(self.start)
        )
        self.terminals = Gauging(motion)

        self.free, self.clamped, zero, unit = (
            v.numpy() for v in (terminals.free, terminals.clamped, terminals.zero, terminals.unit)
        )
        readout, probes = terminals.readout, slice(terminals.sources, None)
        reads, spreads = np.zeros((2, readout.targets, len(zero)))
        reads[readout.owner, range(len(zero))[probes]] = readout.sign / unit[probes]
        spreads[readout.owner, range(len(zero))[probes]] = readout.share * unit[probes]
        # The clamped copy's goals are `follows @ the free readings + pulls`.
        self.follows = np.diag(self.clamped - self.free) - eta * spreads.T @ reads
        self.pulls = goals + eta * (y + reads @ zero) @ spreads

    def parameters(self, state: Floats) -> Floats:
        return state[-len(self.start) :]

    def _copy(
        self, u: Floats, held: Floats, goal: Floats, drive: Floats | float, kick: Floats | float
    ) -> Copy:
        sums = self.field(u)
        readings, rows, inverse = self.terminals.read(u, held)
        touched = self.terminals.touched
        velocity = (kick - sums[: self.size]) * self.movable
        near = velocity[touched] - (goal * (1 - held)) @ rows
        velocity[touched] = near + inverse @ (
            drive + self.firmness * (goal - readings) - rows @ near
        )
        return Copy(velocity, sums[self.size :], readings, rows, inverse)

    def _copies(
        self, state: Floats, kicks: Floats | None = None
    ) -> list[tuple[Floats, Floats, Copy, Copy]]:
        now = np.minimum(np.maximum(self.parameters(state), self.floor), self.ceiling)
        for name, span in self.spans.items():
            self.arrays[name][: span.stop - span.start] = now[span]
        found = []
        for sample, (u, gap) in enumerate(state[: -len(self.start)].reshape(-1, 2, self.size)):
            kick, twin = (0.0, 0.0) if kicks is None else kicks[sample], u + self.eta * gap
            free = self._copy(u, self.free, self.goals[sample], 0.0, kick[0])
            goal = self.follows @ free.readings + self.pulls[sample]
            drive = self.follows @ (free.rows @ free.velocity[self.terminals.touched])
            found.append((u, twin, free, self._copy(twin, self.clamped, goal, drive, kick[1])))
        return found

    def _learning(self, state: Floats, copies: list[Any]) -> tuple[Floats, Any]:
        """The parameters' velocity, and which of them a bound has stopped."""
        now = self.parameters(state)
        wish = self.gain * sum(free.slopes - twin.slopes for *_, free, twin in copies)
        moving = self.learns & np.where(wish < 0, now > self.floor, now < self.ceiling)
        return wish * moving, ~moving

    def velocity(self, time: float, state: Floats, kicks: Floats | None = None) -> Floats:
        """`kicks`, `(samples, 2, unknowns)`, are forces on each copy."""
        copies = self._copies(state, kicks)
        moves = [
            part
            for *_, free, clamped in copies
            for part in (free.velocity, (clamped.velocity - free.velocity) / self.eta)
        ]
        return np.concatenate([*moves, self._learning(state, copies)[0]])

    def _response(self, u: Floats, copy: Copy) -> tuple[Any, Any, Any, Any]:
        """The slopes of a copy's velocity and readings, by unknowns and parameters; its rows; and their inverse."""
        jacobian, spread = self.field.jacobian(u), self.terminals.spread
        rows, inverse = sp.csr_array(copy.rows) @ spread, spread.T @ sp.csr_array(copy.inverse)
        force = -sp.diags_array(self.movable) @ jacobian[: self.size]
        return (
            force - inverse @ (rows @ (force + self.firmness * sp.eye_array(*force.shape))),
            jacobian[self.size :],
            rows,
            inverse,
        )

    def jacobian(self, time: float, state: Floats) -> sp.csc_array:
        """It leaves out the curvature of the terminals, which only a spring's has. That costs time, not accuracy."""
        copies, size, count = self._copies(state), self.size, len(self.start)
        everything, blocks, learning = sp.eye_array(len(state), format="csr"), [], 0
        for sample, (u, twin, free, clamped) in enumerate(copies):
            own, gap = (
                everything[(2 * sample + i) * size : (2 * sample + i + 1) * size] for i in (0, 1)
            )
            to_free, to_twin = (
                sp.vstack([each, everything[-count:]]) for each in (own, own + self.eta * gap)
            )
            velocity, slopes, rows, _ = self._response(u, free)
            twin_velocity, twin_slopes, _, inverse = self._response(twin, clamped)
            velocity = velocity @ to_free
            twin_velocity = twin_velocity @ to_twin + inverse @ (
                sp.csr_array(self.follows) @ rows @ (velocity + self.firmness * own)
            )
            blocks += [velocity, (twin_velocity - velocity) / self.eta]
            learning = learning + slopes @ to_free - twin_slopes @ to_twin
        learning = sp.diags_array(self.gain * ~self._learning(state, copies)[1]) @ learning
        return with_int32_indices(sp.vstack([*blocks, learning]).tocsc())

    def fastest(self, u: Floats) -> float:
        """A bound on the fastest rate of relaxation."""
        return float(abs(self.field.jacobian(u)[: self.size, : self.size]).sum(1).max()) or 1.0


class Gauging(JitStruct):
    """The terminals' readings and Jacobian. `spread` takes what is on the unknowns that they touch to all."""

    def __init__(self, motion: Motion) -> None:
        terminals, (_, dim), size = (
            motion.terminals,
            motion.terminals.pinned.shape,
            motion.terminals.pinned.size,
        )
        index = terminals.terms.unknowns(dim)
        self.touched, columns = np.unique(index, return_inverse=True)
        self.places = (
            np.arange(len(index))[:, None] * len(self.touched) + columns.reshape(index.shape)
        ).T.ravel()
        self.movable = 1.0 - terminals.pinned.ravel()[self.touched]
        self.spread = sp.eye_array(size, format="csr")[self.touched]
        wanted = [(0,), *((0, i) for i in range(index.shape[1]))]
        self.kernels = Assembly(
            [trace_terms(terminals.terms.function, index, dim, 0)], [index], [[]], [wanted], ()
        )
        self.state, self.table = aligned_zeros(size), [self.kernels.outputs[0][:, : len(index)]]
        self.constant = terminals.frame.linear or not terminals.frame.length
        self._known: dict[int, tuple[Any, Any]] = {}
        self.compile()

    @method
    def _read(self) -> None:
        run(self.kernels, self.state)

    def read(self, u: Floats, held: Floats) -> tuple[Floats, Floats, Floats]:
        self.state[:] = u
        self._read()
        (table,) = self.table
        if not (self.constant and id(held) in self._known):
            rows = (
                np.bincount(self.places, table[1:].ravel(), len(held) * len(self.touched)).reshape(
                    len(held), -1
                )
                * self.movable
            )
            fixed = rows * held[:, None]
            self._known[id(held)] = (
                rows,
                np.linalg.solve(fixed @ fixed.T + np.diag(1 - held + 1e-15), fixed).T,
            )
        return table[0].copy(), *self._known[id(held)]
