"""A network's parameters from measured steady states."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from physnet._checks import as_count, as_number, require_choice, require_finite
from physnet.errors import InputError, SolveError
from physnet.kernels.lanes import Floats
from physnet.networks.autograd import solving
from physnet.networks.base import Network, require_network, working_copy
from physnet.twin.fitting import Calibration, Problem, Unknown, readings, rms, typical, warn_if_poor


def calibrate(
    net: Network,
    x: Any,
    nodes: Any,
    *,
    fit: str | Sequence[str],
    known: Mapping[str, Any] | None = None,
    spread: Mapping[str, float] | None = None,
    noise: float | None = None,
    evaluations: int = 200,
    progress: bool = True,
) -> Calibration:
    """Set the parameters named in `fit` so that the steady states for `x` match the measured `nodes`.

    Bounds and frozen edges hold. If the fit fails, `net` stays as it was.

    Args:
        x: `(samples, sources)`.
        nodes: Shaped like `net.solve(x).nodes`. NaN means not measured.
        known: Parameters that differed between the samples, each `(samples, edges)`.
        spread, noise: How far each parameter is likely to be from its present value, and the error of one reading,
            as standard deviations. Together they keep edges that the data barely see from wandering.
    """
    require_network(net, "calibrate")
    x, weights = net.checked_inputs(x).detach().double(), net.named_weights()
    if x.dim() != 2 or not len(x):
        raise InputError(
            f"x has shape {tuple(x.shape)}, but it must be (samples, sources), with a sample or more."
        )
    names, given = named(net, fit, "fit"), {}
    for name, values in (known or {}).items():
        require_choice(name, "A key of known", [other for other in weights if other not in names])
        own = weights[name].values.detach().cpu()
        given[name] = readings(values, f"known[{name!r}]", (len(x), *own.shape), rms(own)).to(
            x.device
        )
        require_finite(
            given[name], f"known[{name!r}]", "Leave out the samples in which it is not known."
        )
    if (spread is None) != (noise is None):
        raise InputError("spread is weighed against the noise of a reading; give both, or neither.")
    spreads = {
        n: as_number(v, "spread", above=True)
        for key, v in (spread or {}).items()
        for n in named(net, key, "spread")
    }
    precise = working_copy(net).double() if net.first_weight.dtype != torch.float64 else net

    def each_sample(values: Mapping[str, Tensor], read: Callable[[Tensor], Tensor]) -> Tensor:
        width, found = 512 if net.TAKES_BATCHES or not given else 1, []
        for rows in (slice(first, first + width) for first in range(0, len(x), width)):
            own = {
                name: table[rows] if width > 1 else table[rows.start]
                for name, table in given.items()
            }
            with solving(x.device), precise.assuming({**values, **own}):
                found.append(read(x[rows]).cpu())
        return torch.cat(found)

    def predicted(values: Mapping[str, Tensor]) -> Tensor:
        return each_sample(values, lambda inputs: precise.settle(inputs).equilibrium().nodes)

    first = predicted({})
    measured = readings(nodes, "nodes", first.shape, rms(first))
    seen, unknowns = ~measured.isnan(), {}
    for name in names:
        start = weights[name].values.detach()
        pull = (
            as_number(noise, "noise", above=True) * typical(start) / spreads[name]
            if name in spreads
            else 0.0
        )
        unknowns[name] = Unknown(
            start, typical(start), weights[name].limits, ~weights[name].frozen, pull
        )
    problem = Problem(unknowns)

    def jacobian(moves: Floats) -> Floats:
        slopes = each_sample(
            problem.values(moves), lambda inputs: precise.linearised(inputs, names).sensitivity()
        )
        return slopes[seen.flatten(1)].numpy()[:, problem.movable] * problem.scale

    def misfit(moves: Floats) -> Floats:
        return (predicted(problem.values(moves)) - measured)[seen].numpy()

    limits: Any = {
        "max_nfev": as_count(evaluations, "evaluations"),
        "ftol": 1e-4,
        "xtol": 1e-12,
        "gtol": None,
    }
    moves, report = problem.fit(misfit, jacobian, rms(measured) or 1.0, progress, **limits)
    if not (report.converged and math.isfinite(report.residual)):
        raise SolveError(
            f"The fit did not converge in {evaluations} evaluations (residual {report.residual:.3g}), so nothing was "
            "changed. Allow more, fit fewer parameters, or give spread and noise."
        )
    warn_if_poor(report, rms(measured - measured.nanmean()))
    with torch.no_grad():
        for name, values in problem.values(moves).items():
            weights[name].assign(values.to(weights[name].values))
    return report


def named(net: Network, keys: str | Sequence[str], what: str) -> list[str]:
    """The parameters that have one of `keys` as their name, or as their kind."""
    keys, weights = [keys] if isinstance(keys, str) else list(keys), net.named_weights().values()
    for key in keys:
        require_choice(
            key,
            f"A name in {what}",
            dict.fromkeys(k for weight in weights for k in (weight.kind, weight.name)),
        )
    if not keys:
        raise InputError(f"{what} is empty; name a parameter.")
    return [weight.name for weight in weights if weight.name in keys or weight.kind in keys]
