"""Least squares by SciPy, and what its Jacobian says that the data determine."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physnet._checks import as_tensor
from physnet._progress import progress_bar
from physnet.errors import InputError, SolveError
from physnet.kernels.lanes import Floats

TETHER = 1e-7  # Of the data's size, for each typical size that a parameter moves. It stills what no data can see.
UNSEEN = 1e-6  # Of the best determined direction.
WRONG_UNITS = (
    100.0  # Data this many times larger or smaller than the model's are taken for a mistake.
)


@dataclasses.dataclass(frozen=True)
class Calibration:
    """What a fit found. `print` it for a summary.

    Attributes:
        residual, initial_residual: The root mean square of the misfit, after and before.
        uncertainty: By parameter, each edge's standard error from the data alone. It is infinite if the data fix only
            combinations that include the edge.
        undetermined: By parameter, the mask of edges whose uncertainty is over a third of their typical size.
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
                shown = ", ".join(map(str, edges[:20])) + ", ..." * (len(edges) > 20)
                lines.append(f"{name} is undetermined at {len(edges)} edges: {shown}.")
            else:
                lines.append(f"{name} is determined to within {self.uncertainty[name].max():.2g}.")
        return "\n".join(lines)


@dataclasses.dataclass
class Unknown:
    """Some numbers to fit. `scale` is their typical size, and `pull` the misfit that moving one by that much costs."""

    start: Tensor
    scale: float
    limits: tuple[float, float] = (-math.inf, math.inf)
    movable: Tensor | None = None
    pull: float = 0.0


class Problem:
    """The movable numbers of `unknowns` as one vector, each in units of its scale."""

    def __init__(self, unknowns: Mapping[str, Unknown]) -> None:
        self.unknowns, each = unknowns, unknowns.values()
        self.sizes = [unknown.start.numel() for unknown in each]
        masks = [
            torch.ones(n, dtype=torch.bool, device="cpu")
            if u.movable is None
            else u.movable.cpu().flatten()
            for u, n in zip(each, self.sizes)
        ]
        self.movable = torch.cat(masks).numpy()
        self.whole = torch.cat([u.start.cpu().double().flatten() for u in each]).numpy()
        if not self.movable.any():
            raise InputError("There is nothing to fit: fit is empty, or all its edges are frozen.")
        table = np.repeat([(u.scale, *u.limits, u.pull) for u in each], self.sizes, 0)[
            self.movable
        ].T
        self.scale, self.pull, start = table[0], table[3], self.whole[self.movable]
        self.limits = np.minimum(table[1], start), np.maximum(table[2], start)
        self.bounds = (
            np.minimum(table[1] - start, -1e-12 * self.scale) / self.scale,
            np.maximum(table[2] - start, 1e-12 * self.scale) / self.scale,
        )

    def split(self, vector: Floats, rest: Floats) -> dict[str, Tensor]:
        whole = rest.copy()
        whole[self.movable] = vector
        return {
            n: part.view(u.start.shape)
            for (n, u), part in zip(
                self.unknowns.items(), torch.from_numpy(whole).split(self.sizes)
            )
        }

    def values(self, moves: Floats) -> dict[str, Tensor]:
        return self.split(
            (self.whole[self.movable] + self.scale * moves).clip(*self.limits), self.whole
        )

    def fit(
        self,
        misfit: Callable[[Floats], Floats],
        jacobian: Callable[[Floats], Floats],
        size: float,
        progress: bool,
        start: Floats | None = None,
        **options: Any,
    ) -> tuple[Floats, Calibration]:
        """The moves that fit best. `size` is that of the data. A trial whose solve fails is backed away from."""
        from scipy.optimize import least_squares

        start = np.zeros(len(self.scale)) if start is None else start
        pull = np.maximum(self.pull / size, TETHER)
        initial, slopes = misfit(start), [np.empty(0)]

        def residuals(moves: Floats) -> Floats:
            try:
                found = misfit(moves)
            except (SolveError, InputError):
                found = np.full(len(initial), 1e30 * size)
            if progress:
                bar.set_postfix(rms=f"{rms(found):.3g}", refresh=False)
                bar.update()
            return np.r_[found / size, pull * moves]

        def rows(moves: Floats) -> Floats:
            slopes[0] = jacobian(moves)
            return np.r_[slopes[0] / size, np.diag(pull)]

        with progress_bar(None, "trial", progress) as bar:
            # SciPy's first step is no longer than its start is from zero, so the start is shifted.
            bounds = tuple(side + 1 for side in self.bounds)
            fitted = least_squares(
                lambda z: residuals(z - 1), start + 1, lambda z: rows(z - 1), bounds, **options
            )
        residual = rms(fitted.fun[: len(initial)]) * size
        errors = _standard_errors(slopes[0], residual)
        uncertainty, doubt = (
            self.split(each, 0 * self.whole) for each in (errors * self.scale, errors)
        )
        undetermined = {name: values > 1 / 3 for name, values in doubt.items()}
        return fitted.x - 1, Calibration(
            residual, rms(initial), uncertainty, undetermined, fitted.status > 0
        )


def _standard_errors(jacobian: Floats, noise: float) -> Floats:
    _, strength, ways = np.linalg.svd(np.linalg.qr(jacobian, mode="r"))
    seen = int((strength > UNSEEN * strength[0]).sum())
    errors = noise * np.linalg.norm(ways[:seen] / strength[:seen, None], axis=0)
    return np.where(np.linalg.norm(ways[seen:], axis=0) > 1e-3, np.inf, errors)


def rms(values: Any) -> float:
    return float(np.sqrt(np.nanmean(np.square(np.asarray(values, float)))))


def typical(values: Tensor) -> float:
    return values.abs().double().mean().item() or 1.0


def readings(given: Any, name: str, shape: tuple[int, ...], model: float) -> Tensor:
    """Measurements on the CPU, where NaN means not measured. The model's own have the root mean square `model`."""
    values = as_tensor(given, name).detach().to("cpu", torch.float64)
    if values.shape != shape:
        raise InputError(
            f"{name} has shape {tuple(values.shape)}, but it must be {tuple(shape)}. Is it cut short, or transposed?"
        )
    if values.isinf().any() or values.isnan().all():
        fault = "infinite values" if values.isinf().any() else "no reading at all"
        raise InputError(f"{name} has {fault}; NaN marks only what was not measured.")
    if model and (size := rms(values)) and not 1 / WRONG_UNITS < size / model < WRONG_UNITS:
        raise InputError(
            f"{name} is {size / model:.3g} times as large as the network's own values. Check its units."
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
        message = f"The fit explains little: its residual is {report.residual:.3g}, and the data vary by {spread:.3g}."
        warnings.warn(f"{message} Check their units and their order.", RuntimeWarning, stacklevel=3)
