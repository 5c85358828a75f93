"""Bounded nonlinear least squares, by SciPy's trust-region method, with standard errors.

Each unknown is written as `start + scale * move`. The fit minimises

    |misfit(moves) / size|**2 + |pull * moves|**2,

where `size` is that of the data. The second term is Tikhonov's regularisation, which amounts to a
Gaussian prior. With the misfit's Jacobian `J = U S V'` and its final root mean square `s`, the
standard error of move `i` is `s * sqrt(sum over k of (V[i, k] / S[k])**2)`.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physnet._checks import Values, as_tensor
from physnet._progress import progress_bar
from physnet.errors import InputError, SolveError
from physnet.kernels.lanes import Floats

LEAST_PULL = 1e-7  # It keeps an unknown that no data can see where it started.
RANK_TOLERANCE = 1e-6  # A singular value below this share of the largest counts as zero.
WRONG_UNITS = 100.0  # Data this many times larger or smaller than the model's are refused.
UNDETERMINED = 1 / 3  # The standard error, in units of the scale, that leaves a number open.


@dataclasses.dataclass(frozen=True)
class Calibration:
    """What a fit found. `print` it for a summary.

    Attributes:
        residual, initial_residual: The root mean square of the misfit, after and before.
        uncertainty: By parameter, each edge's standard error from the data alone. It is infinite if
            the data fix only combinations that include the edge.
        undetermined: By parameter, the mask of edges whose uncertainty is over a third of their
            typical size.
        converged: False if the fit ran out of evaluations.
    """

    residual: float
    initial_residual: float
    uncertainty: dict[str, Tensor]
    undetermined: dict[str, Tensor]
    converged: bool

    def __str__(self) -> str:
        lines = [f"The residual went from {self.initial_residual:.3g} to {self.residual:.3g} rms."]
        for name, mask in self.undetermined.items():
            edges = mask.flatten().nonzero()[:, 0].tolist()
            if mask.all():
                lines.append(f"{name} is undetermined.")
            elif edges:
                shown = ", ".join(map(str, edges[:20]))
                if len(edges) > 20:
                    shown += ", ..."
                lines.append(f"{name} is undetermined at {len(edges)} edges: {shown}.")
            else:
                lines.append(f"{name} is determined to within {self.uncertainty[name].max():.2g}.")
        return "\n".join(lines)


@dataclasses.dataclass
class Unknown:
    """Some numbers to fit.

    `scale` is their typical size, and `pull` the misfit that moving one by that much costs.
    """

    start: Tensor
    scale: float
    limits: tuple[float, float] = (-math.inf, math.inf)
    movable: Tensor | None = None
    pull: float = 0.0

    def movable_mask(self) -> Tensor:
        if self.movable is None:
            return torch.ones(self.start.numel(), dtype=torch.bool, device="cpu")
        return self.movable.cpu().flatten()


class LeastSquares:
    """The movable numbers of `unknowns` as one vector, each in units of its scale."""

    def __init__(self, unknowns: Mapping[str, Unknown]) -> None:
        self.unknowns = unknowns
        each = unknowns.values()
        self.sizes = [unknown.start.numel() for unknown in each]
        masks = [unknown.movable_mask() for unknown in each]
        self.movable = torch.cat(masks).numpy()
        self.whole = torch.cat([u.start.cpu().double().flatten() for u in each]).numpy()
        if not self.movable.any():
            raise InputError("There is nothing to fit: fit is empty, or all its edges are frozen.")
        rows = np.repeat([(u.scale, *u.limits, u.pull) for u in each], self.sizes, 0)
        self.scale, low, high, self.pull = rows[self.movable].T
        start = self.whole[self.movable]
        self.limits = np.minimum(low, start), np.maximum(high, start)
        # These bound the moves. SciPy needs the start to lie strictly between them.
        self.bounds = (
            np.minimum(low - start, -1e-12 * self.scale) / self.scale,
            np.maximum(high - start, 1e-12 * self.scale) / self.scale,
        )

    def split(self, vector: Floats, rest: Floats) -> dict[str, Tensor]:
        """By name, `vector` in the places of the movable numbers, and `rest` in the others."""
        whole = rest.copy()
        whole[self.movable] = vector
        parts = torch.from_numpy(whole).split(self.sizes)
        return {
            name: part.view(unknown.start.shape)
            for (name, unknown), part in zip(self.unknowns.items(), parts)
        }

    def values(self, moves: Floats) -> dict[str, Tensor]:
        """The unknowns by name, after `moves`."""
        moved = self.whole[self.movable] + self.scale * moves
        return self.split(moved.clip(*self.limits), self.whole)

    def fit(
        self,
        misfit: Callable[[Floats], Floats],
        jacobian: Callable[[Floats], Floats],
        size: float,
        progress: bool,
        start: Floats | None = None,
        **options: Any,
    ) -> tuple[Floats, Calibration]:
        """The moves that fit best.

        `size` is that of the data. Where a solve fails, the misfit counts as huge, so the fit backs
        away.
        """
        from scipy.optimize import least_squares

        start = np.zeros(len(self.scale)) if start is None else start
        pull = np.maximum(self.pull / size, LEAST_PULL)
        initial = misfit(start)
        last_jacobian = np.empty(0)

        def residuals(moves: Floats) -> Floats:
            try:
                found = misfit(moves)
            except (SolveError, InputError):
                found = np.full(len(initial), 1e30 * size)
            if bar is not None:
                bar.set_postfix(rms=f"{rms(found):.3g}", refresh=False)
                bar.update()
            return np.r_[found / size, pull * moves]

        def rows(moves: Floats) -> Floats:
            nonlocal last_jacobian
            last_jacobian = jacobian(moves)
            return np.r_[last_jacobian / size, np.diag(pull)]

        with progress_bar(None, "evaluation", progress) as bar:
            # SciPy's first step is no longer than its start is from zero, so the start is shifted.
            bounds = tuple(side + 1 for side in self.bounds)
            fitted = least_squares(
                lambda z: residuals(z - 1), start + 1, lambda z: rows(z - 1), bounds, **options
            )
        residual = rms(fitted.fun[: len(initial)]) * size
        errors = _standard_errors(last_jacobian, residual)
        zeros = np.zeros_like(self.whole)
        relative = self.split(errors, zeros)
        report = Calibration(
            residual=residual,
            initial_residual=rms(initial),
            uncertainty=self.split(errors * self.scale, zeros),
            undetermined={name: values > UNDETERMINED for name, values in relative.items()},
            converged=fitted.status > 0,
        )
        return fitted.x - 1, report


def _standard_errors(jacobian: Floats, noise: float) -> Floats:
    _, strength, directions = np.linalg.svd(np.linalg.qr(jacobian, mode="r"))
    seen = int((strength > RANK_TOLERANCE * strength[0]).sum())
    errors = noise * np.linalg.norm(directions[:seen] / strength[:seen, None], axis=0)
    return np.where(np.linalg.norm(directions[seen:], axis=0) > 1e-3, np.inf, errors)


def rms(values: Values) -> float:
    return float(np.sqrt(np.nanmean(np.square(np.asarray(values, float)))))


def typical(values: Tensor) -> float:
    return values.abs().double().mean().item() or 1.0


def readings(given: Values, name: str, shape: tuple[int, ...], model: float) -> Tensor:
    """Measurements on the CPU, where NaN means not measured.

    The model's own have the root mean square `model`.
    """
    values = as_tensor(given, name).detach().to("cpu", torch.float64)
    if values.shape != shape:
        raise InputError(
            f"{name} has shape {tuple(values.shape)}, but it must be {tuple(shape)}. "
            f"Is it cut short, or transposed?"
        )
    if values.isinf().any() or values.isnan().all():
        fault = "infinite values" if values.isinf().any() else "no reading at all"
        raise InputError(f"{name} has {fault}; NaN marks only what was not measured.")
    size = rms(values)
    if model and size and not 1 / WRONG_UNITS < size / model < WRONG_UNITS:
        raise InputError(
            f"{name} is {size / model:.3g} times as large as the network's own values. "
            f"Check its units."
        )
    return values


def warn_if_poor(report: Calibration, spread: float) -> None:
    """`spread` is the misfit of a model that knew only the data's mean."""
    if not report.converged:
        warnings.warn(
            "The fit ran out of evaluations, and may not be the best. Allow more.",
            RuntimeWarning,
            stacklevel=3,
        )
    if report.residual > max(0.5 * spread, 1e-3 * report.initial_residual) and spread:
        warnings.warn(
            f"The fit explains little: its residual is {report.residual:.3g}, "
            f"and the data vary by {spread:.3g}. Check their units and their order.",
            RuntimeWarning,
            stacklevel=3,
        )
