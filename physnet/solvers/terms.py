"""A landscape that is a sum of local terms, assembled in pure torch on any device."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from physnet.solvers.base import Pattern
from physnet.solvers.choose import make_solver
from physnet.solvers.newton import FLAT, STIFF, Goal, InfeasibleError, Landscape, Point

MAX_PROJECTIONS = 50
PROJECTED = 4e-15
RIDGE = 1e-14  # Keeps redundant constraints solvable.


class Terms(Protocol):
    """Many copies of one energy. `local` has each copy's unknowns: `(copies, nodes, dim)`."""

    def gradient(self, local: Tensor) -> tuple[Tensor, Tensor]:
        """Each copy's energy, and its gradient, shaped like `local`."""

    def hessian(self, local: Tensor) -> Tensor:
        """`(copies, nodes * dim, nodes * dim)`."""


class Layout:
    """Which unknowns each term touches, and where its Hessian goes. The last group is the terminals.

    Args:
        groups: The nodes of each kind of term, `(copies, nodes)`.
        spans: For terminals that read a distance, their vectors at `u = 0`.
        signs: For terminals that read a difference, the weights of their two nodes.
    """

    def __init__(
        self, num_nodes: int, groups: Sequence[Tensor], pinned: Sequence[int], solver: str, device: torch.device,
        *, spans: Tensor | None = None, signs: Tensor | None = None,
    ) -> None:  # fmt: skip
        self.dim = dim = 1 if spans is None else spans.shape[1]
        self.size = num_nodes * dim
        free = np.repeat(~np.isin(np.arange(num_nodes), pinned), dim)
        unknowns = [nodes.numpy()[:, :, None] * dim + np.arange(dim) for nodes in groups]
        flat = [index.reshape(len(index), index.shape[1] * dim) for index in unknowns]
        rows = np.concatenate([np.repeat(index, index.shape[1], 1).ravel() for index in flat])
        cols = np.concatenate([np.tile(index, index.shape[1]).ravel() for index in flat])
        kept = (rows >= cols) & free[rows] & free[cols]
        pattern, slots = Pattern.collect(self.size, rows[kept], cols[kept])
        self.entries = len(pattern.rows)
        everywhere = np.full(len(rows), self.entries)  # One spare slot takes all that is not wanted.
        everywhere[kept] = slots

        self.solver = make_solver(solver, pattern, device, direct=True)
        tensor = self.solver.tensor
        self.unknowns, self.free = [tensor(index) for index in unknowns], tensor(free.astype(float))[:, None]
        self.slots = tensor(everywhere)
        self.slots_by_group = self.slots.split([index.size * index.shape[1] for index in flat])
        self.diagonal = tensor(np.flatnonzero(pattern.rows == pattern.cols))
        touched, columns = np.unique(flat[-1], return_inverse=True)
        self.touched, self.columns = tensor(touched), tensor(columns.reshape(flat[-1].shape))
        self.spans, self.signs = (None if given is None else given.to(device) for given in (spans, signs))
        # A reading is `zero + unit * value`: a length for a strain, or else the value itself.
        self.zero = tensor(np.zeros(len(flat[-1]))) if self.spans is None else self.spans.norm(dim=1)
        self.unit = self.zero + 1 if self.spans is None else self.zero

    def read(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Each terminal's reading, and its gradient with respect to its two nodes."""
        local = u[:, 0][self.unknowns[-1]]
        if self.signs is not None:
            return (local[:, :, 0] * self.signs).sum(1), self.signs
        assert self.spans is not None
        length, unit = stretch(self.spans, local)
        return length, torch.cat([-unit, unit], 1)


def stretch(spans: Tensor, local: Tensor) -> tuple[Tensor, Tensor]:
    """The length and direction of each pair, whose nodes have moved by `local`."""
    vectors = spans + (local[:, 1] - local[:, 0])
    length = vectors.norm(dim=1)
    return length, vectors / length[:, None]


def pair_hessian(unit: Tensor, along: Tensor, across: Tensor) -> Tensor:
    """The Hessian of a central force: its stiffness acts `along` it, and tension over length `across`."""
    identity = torch.eye(unit.shape[1], dtype=unit.dtype, device=unit.device)
    block = (along - across)[:, None, None] * unit[:, :, None] * unit[:, None, :] + across[:, None, None] * identity
    top = torch.cat([block, -block], 2)
    return torch.cat([top, -top], 1)


def unreachable(miss: float) -> InfeasibleError:
    return InfeasibleError(
        f"no state meets the held terminals (residual {miss:.1e}). They contradict each other or the pins; "
        "remove one, or ask for less"
    )


class TermLandscape(Landscape):
    def __init__(self, layout: Layout, terms: Sequence[Terms], length: float, stiffness: float | None = None) -> None:
        """Without a `stiffness`, the largest curvature of any term stands for it."""
        self.layout, self.terms, self.length, self.stiffness = layout, terms, length, stiffness
        self.solver, self.diagonal = layout.solver, layout.diagonal
        self.reach = math.inf if layout.spans is None else 0.3 * length

    def _rows(self, slopes: Tensor) -> Tensor:
        """The terminals' Jacobian, on the unknowns that they touch."""
        layout = self.layout
        rows = slopes.new_zeros(len(slopes), len(layout.touched)).scatter_add_(1, layout.columns, slopes)
        return rows * layout.free[layout.touched, 0]

    def jacobian(self, point: Point) -> Tensor:
        rows = self._rows(self.layout.read(point.u)[1])
        return rows.new_zeros(len(rows), self.layout.size).index_copy_(1, self.layout.touched, rows)

    def evaluate(self, u: Tensor, goal: Goal) -> Point:
        layout, held, u = self.layout, len(goal.values), u * self.layout.free
        scale = max(self.length, goal.values.abs().max().item(), u.abs().max().item())
        for projection in range(MAX_PROJECTIONS):
            readings, slopes = layout.read(u)
            rows, miss = self._rows(slopes), readings[:held] - goal.values
            gram = rows[:held] @ rows[:held].T
            gram.diagonal().add_(RIDGE)
            worst = miss.abs().max().item()
            if not worst < 1e3 * scale:
                raise unreachable(worst)
            if projection and worst <= PROJECTED * scale:
                break
            u[layout.touched, 0] -= rows[:held].T @ torch.linalg.solve_ex(gram, miss)[0]
        else:
            raise unreachable(worst)

        gradient, energy = torch.zeros_like(u[:, 0]), goal.loads @ readings[held:]
        for terms, unknowns in zip(self.terms, layout.unknowns):
            energies, slopes = terms.gradient(u[:, 0][unknowns])
            energy = energy + energies.sum()
            gradient.index_add_(0, unknowns.flatten(), slopes.flatten())
        gradient *= layout.free[:, 0]
        near = gradient[layout.touched] + rows[held:].T @ goal.loads
        multipliers = goal.values.new_zeros(held)
        for _ in range(2):  # The second pass removes the ridge's bias.
            correction = torch.linalg.solve_ex(gram, rows[:held] @ near)[0]
            multipliers, near = multipliers - correction, near - rows[:held].T @ correction
        gradient[layout.touched] = near
        total, residual = energy.item(), gradient.abs().max().item()
        if not math.isfinite(total + residual):
            raise InfeasibleError(f"the energy is {total} (residual {residual}). It and its gradient must be finite")
        size = max(self.length, u.abs().max().item())
        return Point(u, total, residual, size, gradient[:, None], readings, torch.cat([multipliers, goal.loads]))

    def hessian(self, point: Point, goal: Goal) -> tuple[Tensor, float]:
        layout, values = self.layout, point.u.new_zeros(self.layout.entries + 1)
        for terms, unknowns, slots in zip(self.terms, layout.unknowns, layout.slots_by_group):
            values.index_add_(0, slots, terms.hessian(point.u[:, 0][unknowns]).flatten())
        if not values[:-1].isfinite().all():
            raise InfeasibleError(
                f"the energy's curvature is not finite (residual {point.residual:.1e}). Make it smooth"
            )
        stiffness = self.stiffness or values[:-1].abs().max().item() or 1.0
        readings, slopes = layout.read(point.u)
        along = torch.zeros_like(readings)
        along[: len(goal.values)] = STIFF * stiffness
        if layout.spans is None:
            blocks = along[:, None, None] * slopes[:, :, None] * slopes[:, None, :]
        else:
            blocks = pair_hessian(slopes[:, layout.dim :], along, point.multipliers / readings)
        values.index_add_(0, layout.slots_by_group[-1], blocks.flatten())
        values[layout.diagonal] += FLAT * stiffness
        return values[:-1], stiffness
