"""Coupled learning in plain SciPy: the speed baseline, and a second opinion on the numbers.

The flow step is what published research code does: rebuild the Laplacian bordered by its
constraints and solve it from scratch, once free and once clamped. The spring step is Newton's
method on the same kind of bordered system, started from the previous state.
"""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import spsolve

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
FLOOR = 1e-6
INDEX = np.int32  # SuperLU's. Wider indices would be converted at each solve.


def incidence(pairs: Ints, num_nodes: int) -> sp.csr_array:
    """Rows that take node i minus node j for each pair (i, j)."""
    rows = np.repeat(np.arange(len(pairs), dtype=INDEX), 2)
    signs = np.tile([1.0, -1.0], len(pairs))
    return sp.csr_array((signs, (rows, pairs.ravel().astype(INDEX))), shape=(len(pairs), num_nodes))


class FlowBaseline:
    """A flow network whose sources and targets are node pressures."""

    def __init__(self, edges: Ints, num_nodes: int, sources: Ints, targets: Ints) -> None:
        self.conductance = np.ones(len(edges))
        self.num_nodes, self.targets = num_nodes, targets
        self.drop = incidence(edges, num_nodes)
        self.free = self._border(edges, sources)
        self.clamped = self._border(edges, np.r_[sources, targets])

    def _border(self, edges: Ints, held: Ints) -> tuple[sp.csc_array, sp.csc_array]:
        size = self.num_nodes + len(held)
        places = np.arange(self.num_nodes, size, dtype=INDEX), np.asarray(held, INDEX)
        rows = sp.csc_array((np.ones(len(held)), places), (size, size))
        return incidence(edges, size).tocsc(), (rows + rows.T).tocsc()

    def solve(self, values: Floats, clamped: bool = False) -> Floats:
        """Every pressure, with the sources (then the targets, if clamped) held at `values`."""
        drop, border = self.clamped if clamped else self.free
        system = border + drop.T @ sp.diags_array(self.conductance, format="csc") @ drop
        return spsolve(system.tocsc(), np.r_[np.zeros(self.num_nodes), values])[: self.num_nodes]

    def step(self, inputs: Floats, desired: Floats, lr: float, eta: float) -> float:
        """Take one learning step and return the error before it."""
        free = self.solve(inputs)
        error = desired - free[self.targets]
        clamped = self.solve(np.r_[inputs, free[self.targets] + eta * error], clamped=True)
        contrast = (self.drop @ free) ** 2 - (self.drop @ clamped) ** 2
        self.conductance = np.maximum(self.conductance + lr / (2 * eta) * contrast, FLOOR)
        return 0.5 * float(error @ error)


class SpringBaseline:
    """A periodic spring network whose sources and targets are the strains of edges, by index."""

    def __init__(
        self, positions: Floats, edges: Ints, box: Floats, sources: Ints, targets: Ints
    ) -> None:
        self.positions, self.sources, self.targets = positions, sources, targets
        self.span = incidence(edges, len(positions))
        self.span_by_axis = sp.kron(self.span, sp.eye_array(positions.shape[1])).tocsr()
        self.wrap = -np.rint(self.span @ positions / box) * box
        self.reference = np.linalg.norm(self.span @ positions + self.wrap, axis=1)
        self.rest_length, self.stiffness = self.reference.copy(), np.ones(len(edges))
        self.forces = np.zeros(len(sources))

    def _relax(self, held: Ints, strains: Floats, forces: Floats) -> tuple[Floats, Floats, Floats]:
        """Positions, constraint forces and edge lengths, with the `held` edges at `strains`."""
        x, count, dim = self.positions, len(self.reference), self.positions.shape[1]
        starts = np.arange(count + 1, dtype=INDEX)
        held = np.asarray(held, INDEX)
        for _ in range(100):
            bonds = self.span @ x + self.wrap
            lengths = np.linalg.norm(bonds, axis=1)
            unit = bonds / lengths[:, None]
            tension = self.stiffness * (lengths - self.rest_length)
            tension[held] += forces
            imbalance = (self.span.T @ (tension[:, None] * unit)).ravel()
            residual = np.r_[imbalance, lengths[held] - self.reference[held] * (1 + strains)]
            if np.abs(residual).max() < 1e-12:
                return x, forces, lengths
            along = unit[:, :, None] * unit[:, None, :]
            blocks = self.stiffness[:, None, None] * along + (tension / lengths)[:, None, None] * (
                np.eye(dim) - along
            )
            hessian = (
                self.span_by_axis.T
                @ sp.bsr_array((blocks, starts[:-1], starts))
                @ self.span_by_axis
            )
            rows = (
                sp.bsr_array(
                    (unit[held][:, None, :], held, starts[: len(held) + 1]),
                    (len(held), dim * count),
                )
                @ self.span_by_axis
            )
            # The small diagonal term pins rigid translations; it changes the path, not the answer.
            pinned = hessian + 1e-9 * sp.eye_array(x.size)
            move = spsolve(
                sp.block_array([[pinned, rows.T], [rows, None]], format="csc"), -residual
            )
            move *= min(1.0, 0.2 / np.abs(move[: x.size]).max())
            x, forces = x + move[: x.size].reshape(x.shape), forces + move[x.size :]
        raise RuntimeError("Newton's method did not converge")

    def outputs(self, inputs: Floats) -> Floats:
        """The targets' strains in the free state."""
        self.positions, self.forces, self.lengths = self._relax(self.sources, inputs, self.forces)
        return self.lengths[self.targets] / self.reference[self.targets] - 1

    def step(self, inputs: Floats, desired: Floats, lr: float, eta: float, learn: str) -> float:
        """Take one learning step on "stiffness" or "rest_length" and return the error before it."""
        strains = self.outputs(inputs)
        error = desired - strains
        held, forces = np.r_[self.sources, self.targets], np.r_[self.forces, np.zeros(len(error))]
        free, clamped = (
            self.lengths,
            self._relax(held, np.r_[inputs, strains + eta * error], forces)[2],
        )
        if learn == "stiffness":
            contrast = 0.5 * ((free - self.rest_length) ** 2 - (clamped - self.rest_length) ** 2)
        else:
            contrast = self.stiffness * (clamped - free)
        setattr(self, learn, np.maximum(getattr(self, learn) + lr / eta * contrast, FLOOR))
        return 0.5 * float(error @ error)


class RelaxingBaseline:
    """Learning while relaxing, as equations for `solve_ivp`.

    The state is both copies' pressures, and conductances.
    """

    def __init__(
        self,
        edges: Ints,
        sources: Ints,
        targets: Ints,
        x: Floats,
        y: Floats,
        rate: float,
        eta: float,
    ) -> None:
        self.sources, self.targets, self.y, self.rate, self.eta = (
            list(sources),
            list(targets),
            y,
            rate,
            eta,
        )
        self.size, self.incidence = edges.max() + 1, incidence(edges, edges.max() + 1)
        self.gather = self.incidence.T.tocsr()
        free = self._rest(self.sources, x)
        goal = free[self.targets] + eta * (y - free[self.targets])
        self.start = np.r_[
            free, self._rest(self.sources + self.targets, np.r_[x, goal]), np.ones(len(edges))
        ]

    def _rest(self, held: list[int], values: Floats) -> Floats:
        matrix, right = (self.gather @ self.incidence).toarray(), np.zeros(self.size)
        matrix[held], right[held] = np.eye(self.size)[held], values
        return np.linalg.solve(matrix, right)

    def velocity(self, time: float, state: Floats) -> Floats:
        free, clamped, k = np.split(state, [self.size, 2 * self.size])
        drops = self.incidence @ free, self.incidence @ clamped
        moves = [-(self.gather @ (k * drop)) for drop in drops]
        moves[0][self.sources] = moves[1][self.sources] = 0.0
        moves[1][self.targets] = (1 - self.eta) * moves[0][self.targets]
        return np.r_[*moves, self.rate / self.eta * (drops[0] ** 2 - drops[1] ** 2) / 2]
