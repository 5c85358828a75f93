"""Derivatives at a kink, in torch. `kinks.py` has the method."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from physnet.solvers.batch.autodiff import BatchedTerm
from physnet.solvers.batch.driver import largest_in_rows
from physnet.solvers.batch.kinks import (
    FAR,
    FILL,
    NEAR,
    NEAR_POSITIONS,
    NEGLIGIBLE,
    SINGULAR,
    SMOOTH,
    STEEPEST,
    uneven,
)
from physnet.solvers.batch.terms import TermFunction, Terms

Quantity = Callable[[Tensor], Tensor]  # Some derivative, as a function of the offset unknowns.


class KinkedTerm(BatchedTerm):
    """A term whose function may have kinks. `length` is a typical distance, or 0 for scalars."""

    def __init__(self, function: TermFunction, unknowns: Tensor, dim: int, length: float) -> None:
        super().__init__(function, unknowns, dim)
        self.length = length
        self.near = NEAR_POSITIONS if length else NEAR
        self.direction = torch.from_numpy(uneven(unknowns.shape[1])).to(unknowns.device)
        # Each group is offset on its own, so each needs its own copy of its unknowns.
        copies = torch.arange(unknowns.numel(), device=unknowns.device).view_as(unknowns)
        self.separate = BatchedTerm(function, copies, dim)

    def gradient(self, u: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        def value_and_gradient(local: Tensor) -> Tensor:
            values, gradient = self.separate.gradient(local, *parameters)
            return torch.cat([values[:, :, None], gradient], 2)

        found = self._filled(value_and_gradient, u)
        return found[:, :, 0], found[:, :, 1:]

    def median_gradient(self, u: Tensor, *parameters: Tensor) -> Tensor:
        """For a current, whose first derivative is its highest."""
        return self._median(lambda local: self.separate.gradient(local, *parameters)[1], u)[0]

    def hessian(self, u: Tensor, *parameters: Tensor) -> Tensor:
        return self.hessian_and_smooth_peak(u, *parameters)[0]

    def hessian_and_smooth_peak(self, u: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        return self._median(lambda local: self.separate.hessian(local, *parameters), u)

    def slope(self, which: int, u: Tensor, *parameters: Tensor) -> Tensor:
        return self._filled(lambda local: self.separate.slope(which, local, *parameters), u)

    def mixed(self, which: int, u: Tensor, *parameters: Tensor) -> Tensor:
        return self._filled(lambda local: self.separate.mixed(which, local, *parameters), u)

    def _offset(self, u: Tensor, offset: float) -> Tensor:
        """The unknowns of `separate`, at an `offset` that is a share of the state's size."""
        size = u.abs().amax(1).clamp(min=self.length)
        distance = offset * size.where(size > 0, 1.0)
        return (u[:, self.unknowns] + distance[:, None, None] * self.direction).flatten(1)

    def _filled(self, quantity: Quantity, u: Tensor) -> Tensor:
        """The quantity, with the mean of both sides in place of any NaN."""
        centre = quantity(self._offset(u, 0.0))
        missing = centre.isnan()
        if not missing.any():
            return centre
        above = quantity(self._offset(u, FILL))
        below = quantity(self._offset(u, -FILL))
        return torch.where(missing, (above + below) / 2, centre)

    def _median(self, quantity: Quantity, u: Tensor) -> tuple[Tensor, Tensor]:
        """The median, and in each sample the largest entry that no kink accounts for."""
        centre = quantity(self._offset(u, 0.0))
        above = quantity(self._offset(u, self.near))
        peak = largest_in_rows(centre)
        limit = SMOOTH * centre.abs().flatten(1) + STEEPEST * self.near * peak[:, None]
        if ((centre - above).abs().flatten(1) <= limit).all():
            return centre, peak

        below = quantity(self._offset(u, -self.near))
        sides = torch.stack([below, centre, above])
        median = sides.nan_to_num(math.inf, math.inf, -math.inf).sort(0).values[1]
        median = torch.where(sides.isnan().sum(0) == 1, sides.nanmean(0), median)
        peak = largest_in_rows(median)
        far_above = largest_in_rows(quantity(self._offset(u, FAR)))
        far_below = largest_in_rows(quantity(self._offset(u, -FAR)))
        far = torch.maximum(far_above, far_below)
        at_origin = largest_in_rows(u) + self.length == 0
        median[at_origin & (peak < NEGLIGIBLE * far)] = 0.0
        return median, peak.minimum(SINGULAR * far).where(far > 0, peak)


def batched_for(term: Terms, function: TermFunction, nodes: Tensor) -> BatchedTerm:
    """One of a circuit's functions in torch. A user's may have kinks."""
    if term.label:
        return KinkedTerm(function, nodes, 1, 0.0)
    return BatchedTerm(function, nodes, 1)
