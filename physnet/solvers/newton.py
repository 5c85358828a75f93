"""Newton's method under exact constraints, safeguarded so that it ends in a minimum or raises.

Every iterate is projected onto the constraints, so the energy alone judges a step. Steps come from the
Lagrangian's Hessian plus a stiff spring along each constraint. That matrix is positive definite just
when the constrained state is stable, so one Cholesky factorisation both steers and verifies.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from physnet.errors import SolveError
from physnet.solvers.base import Factor, Solver

# All in units of the landscape's stiffness and length.
TOLERANCE = 1e-13
RAMP_TOLERANCE = 1e-5
FLAT = 1e-10  # Added to every curvature: rigid motions and floppy modes then count as stable.
STIFF = 1e4  # The constraint springs. They shape the steps, not the answer.
ROUNDING = 1e-14  # Energies closer than this cannot be told apart.
CONTRACTION = 0.25  # An old factor is reused while each step shrinks the residual this much.
MAX_ITERATIONS = 5000


class Goal(NamedTuple):
    """The first terminals are held at `values`. The rest carry `loads`, which add `load * reading` to the energy."""

    values: Tensor
    loads: Tensor


class Point(NamedTuple):
    """A state that meets a goal's constraints."""

    u: Tensor  # (unknowns, 1)
    energy: float
    residual: float
    size: float  # The largest unknown, or the landscape's length if that is larger.
    gradient: Tensor  # Of the Lagrangian.
    readings: Tensor  # Of every terminal.
    multipliers: Tensor  # Of every terminal; those not held have their loads.
    lengths: Tensor | None = None  # Of the springs, if they came for free.


class Minimum(NamedTuple):
    point: Point
    factor: Factor
    stiffness: float
    matrix: Tensor  # The entries that were factored.


class InfeasibleError(SolveError):
    """There is no state, with a finite energy, near the one that was asked for."""


class Landscape(ABC):
    """An energy, with terminals that read values from its state."""

    solver: Solver
    diagonal: Tensor  # The slots of the Hessian's diagonal.
    length: float  # A typical distance.
    stiffness: float | None  # A typical curvature, if one is known in advance.
    reach: float  # The largest safe move of one unknown.

    @abstractmethod
    def evaluate(self, u: Tensor, goal: Goal) -> Point:
        """Project `u` onto the constraints. Raises `InfeasibleError`."""

    @abstractmethod
    def hessian(self, point: Point, goal: Goal) -> tuple[Tensor, float]:
        """The matrix's entries, with `STIFF` and `FLAT` in them, and the stiffness that scales those."""

    @abstractmethod
    def jacobian(self, point: Point) -> Tensor:
        """The gradient of each terminal's reading, `(terminals, unknowns)`."""

    def coast(self, point: Point, factor: Factor, goal: Goal, tolerance: float, slack: float) -> Point:
        """Take whole steps with one factor, for as long as they work well."""
        while True:
            step = factor.solve(point.gradient)
            moved = self.attempt(point.u - step, goal) if step.abs().max() <= self.reach else None
            if moved is None or moved.energy > point.energy + slack or moved.residual >= point.residual:
                return point
            point, slow = moved, moved.residual > CONTRACTION * point.residual
            if slow or point.residual <= tolerance:
                return point

    def holding_all(self, minimum: Minimum, held: int) -> Factor | None:
        """`minimum`'s factor with the terminals after the first `held` held too, if that comes cheaply."""
        return None

    def attempt(self, u: Tensor, goal: Goal) -> Point | None:
        try:
            return self.evaluate(u, goal)
        except InfeasibleError:
            return None


def follow(
    landscape: Landscape, u: Tensor, start: Goal, goal: Goal, stages: int, guess: Factor | None = None
) -> Minimum:
    """Ramp from `start` to `goal`, as a slow experiment would, in shorter stages where one fails."""
    done, stride = 0.0, 1.0 / stages
    while True:
        share = min(done + stride, 1.0)
        last = share > 1 - 1e-9
        stage = goal if last else Goal(*(a.lerp(b, share) for a, b in zip(start, goal)))
        try:
            minimum = minimise(landscape, u, stage, final=last, guess=guess if last and not done else None)
        except InfeasibleError:
            if stride * stages < 1 / 32:
                raise
            stride /= 2
            continue
        if last:
            return minimum
        u, done = minimum.point.u, share


def minimise(
    landscape: Landscape, u: Tensor, goal: Goal, *, final: bool = True, guess: Factor | None = None
) -> Minimum:
    """The minimum downhill from `u`. One that is not `final` is rough, and not verified.

    `guess`, the factor of a nearby state, saves the first factorisation.
    """
    point, damping = landscape.evaluate(u, goal), 0.0
    bound, stepped = 1e7 * point.size, False
    if guess is not None and landscape.stiffness:
        moved = landscape.coast(point, guess, goal, *_margins(point, landscape.stiffness, final))
        point, stepped = moved, moved is not point
    for _ in range(MAX_ITERATIONS):
        if point.size > bound:
            raise SolveError(
                f"the energy falls without bound (residual {point.residual:.1e}). Add a term or a pin that confines it"
            )
        values, stiffness = landscape.hessian(point, goal)
        tolerance, slack = _margins(point, stiffness, final)
        balanced = point.residual <= tolerance
        least = 10 * FLAT * stiffness if balanced else max(10 * FLAT * stiffness, 0.01 * point.residual / point.size)
        factor, damping = _damped_factor(landscape, values, 0.0 if balanced else damping, least, point)
        if balanced and (not final or (damping == 0 and stepped)):
            return Minimum(point, factor, stiffness, values)
        if balanced and damping:
            point = _leave_saddle(landscape, point, factor, goal)
            continue
        # Even a balanced start takes one step: a tiny nudge must still spread through the network.
        moved = landscape.coast(point, factor, goal, tolerance, slack)
        stride = 1.0
        if moved is point and not balanced:
            moved, stride = _search_line(landscape, point, factor, goal, slack)
        point, stepped = moved, True
        damping = max(2 * damping, least) if stride < 1 else damping / 5 * (damping > FLAT * stiffness)
    raise SolveError(
        f"Newton's method did not converge in {MAX_ITERATIONS} iterations (residual {point.residual:.1e}). "
        "Use smaller inputs or a stiffer network, and check that the energy is smooth and has a minimum"
    )


def _margins(point: Point, stiffness: float, final: bool) -> tuple[float, float]:
    """The residual that counts as balanced, and the rise in energy that counts as rounding."""
    force = stiffness * point.size
    return (TOLERANCE if final else RAMP_TOLERANCE) * force, ROUNDING * (abs(point.energy) + force * point.size)


def _damped_factor(
    landscape: Landscape, values: Tensor, damping: float, least: float, point: Point
) -> tuple[Factor, float]:
    """Raise the diagonal until the matrix is positive definite."""
    for _ in range(60):
        damped = (
            values.index_add(0, landscape.diagonal, values.new_full(landscape.diagonal.shape, damping))
            if damping
            else values
        )
        if (factor := landscape.solver.factor(damped)) is not None:
            return factor, damping
        damping = max(4 * damping, least)
    raise SolveError(f"the energy's curvature is not finite (residual {point.residual:.1e}). Make the energy smooth")


def _search_line(landscape: Landscape, point: Point, factor: Factor, goal: Goal, slack: float) -> tuple[Point, float]:
    step = factor.solve(point.gradient)
    promised, stride = ((step * point.gradient).sum().item(), min(1.0, landscape.reach / step.abs().max().item()))
    for _ in range(80):
        enough = point.energy - 1e-4 * stride * promised + slack
        moved = landscape.attempt(point.u - stride * step, goal)
        if moved is not None and moved.energy > enough and landscape.reach < math.inf:
            # A straight step leaves a curved valley. One step across it, and not along, may come back in.
            across = factor.solve(moved.gradient)
            across -= step * ((across * point.gradient).sum() / promised)
            moved = landscape.attempt(moved.u - across, goal) if across.abs().max() <= landscape.reach else None
        if moved is not None and moved.energy <= enough:
            return moved, stride
        stride /= 2
    raise SolveError(f"no step lowers the energy (residual {point.residual:.1e}). Make the energy smooth and finite")


def _leave_saddle(landscape: Landscape, point: Point, factor: Factor, goal: Goal) -> Point:
    """Buckle along the most unstable mode, found by inverse iteration from a fixed start."""
    mode = landscape.solver.tensor(np.random.default_rng(0).standard_normal(point.u.shape))
    for _ in range(60):
        mode = factor.solve(mode)
        mode /= mode.abs().max()
    for size in 0.1 * landscape.length * 0.5 ** np.arange(20):
        for sign in (1, -1):
            moved = landscape.attempt(point.u + sign * size * mode, goal)
            if moved is not None and moved.energy < point.energy:
                return moved
    raise SolveError(
        f"the state is balanced (residual {point.residual:.1e}) but may be unstable. Change the inputs a little"
    )


def respond(minimum: Minimum, held: Tensor, force: Tensor) -> tuple[Tensor, Tensor]:
    """The linear response to `force` under constraints with the Jacobian `held`, and their reaction.

    The factor has `STIFF` and `FLAT` in it; iterating removes both.
    """
    stiff, flat = STIFF * minimum.stiffness, FLAT * minimum.stiffness
    move, reaction, change = torch.zeros_like(force), held.new_zeros(len(held), 1), math.inf
    for _ in range(200):
        previous, move = move, minimum.factor.solve(force - held.T @ reaction + flat * move)
        reaction += stiff * (held @ move)
        # Measured along the force, because rounding makes the flat modes wander.
        work, before, change = (
            (force * move).sum().abs().item(),
            change,
            (force * (move - previous)).sum().abs().item(),
        )
        floor = (force * force).sum().item() / stiff
        if change <= 1e-14 * (work + floor) or before <= change <= 1e-8 * (work + floor):
            return move, reaction
    raise SolveError(
        f"the gradient is singular (residual {change:.1e}): a target lies on a floppy mode. Brace the network"
    )
