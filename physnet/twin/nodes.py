"""A network's parameters from measured steady states.

Least squares minimises the difference between the predicted and the measured nodes. Its Jacobian
is exact: it comes from differentiating the equations of the steady state.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from physnet._checks import Values, as_count, as_number, require_choice, require_finite
from physnet.errors import InputError, SolveError
from physnet.kernels.lanes import Floats
from physnet.networks.autograd import solving
from physnet.networks.base import Network, require_network, working_copy
from physnet.twin.fitting import (
    Calibration,
    LeastSquares,
    Unknown,
    readings,
    rms,
    typical,
    warn_if_poor,
)


def calibrate(
    net: Network,
    x: Values,
    nodes: Values,
    *,
    fit: str | Sequence[str],
    known: Mapping[str, Values] | None = None,
    spread: Mapping[str, float] | None = None,
    noise: float | None = None,
    evaluations: int = 200,
    progress: bool = True,
) -> Calibration:
    """Set the parameters named in `fit` so that the steady states for `x` match the measured
    `nodes`.

    Bounds and frozen edges hold. If the fit fails, `net` stays as it was.

    Args:
        x: `(samples, sources)`.
        nodes: Shaped like `net.solve(x).nodes`. NaN means not measured.
        known: Parameters that differed between the samples, each `(samples, edges)`.
        spread, noise: How far each parameter is likely to be from its present value, and the error
            of one reading, as standard deviations. Together they keep edges that the data barely
            see from wandering.

    Returns:
        The residual before and after, and how well the data determine each edge.

    Raises:
        InputError: If the measurements have the wrong shape, or seem to be in other units.
        SolveError: If the fit does not converge.

    Example:
        The middle of a divider reads 0.75, so its first edge conducts three times as well.

        >>> net = physnet.FlowNetwork(physnet.Graph([(0, 1), (1, 2)]), [0, 2], [1])
        >>> _ = net.freeze([1])
        >>> measured = [[1.0, 0.75, 0.0]]
        >>> fit = physnet.calibrate(net, [[1.0, 0.0]], measured, fit="conductance", progress=False)
        >>> [round(value, 3) for value in net.conductance.tolist()]
        [3.0, 1.0]
    """
    require_network(net, "calibrate")
    x = net.checked_inputs(x).detach().double()
    weights = net.named_weights()
    if x.dim() != 2 or not len(x):
        raise InputError(
            f"x has shape {tuple(x.shape)}, but it must be (samples, sources), "
            f"with a sample or more."
        )
    names = named(net, fit, "fit")
    given = _known_parameters(net, known or {}, names, x)
    if (spread is None) != (noise is None):
        raise InputError("spread is weighed against the noise of a reading; give both, or neither.")
    spreads = {}
    for key, deviation in (spread or {}).items():
        for name in named(net, key, "spread"):
            spreads[name] = as_number(deviation, "spread", above=True)
    precise = working_copy(net).double() if net.first_weight.dtype != torch.float64 else net

    def each_sample(values: Mapping[str, Tensor], read: Callable[[Tensor], Tensor]) -> Tensor:
        """What `read` gives for all samples, with the parameters at `values` and the known ones."""
        in_batches = net.TAKES_BATCHES or not given
        width = 512 if in_batches else 1
        found = []
        for first in range(0, len(x), width):
            rows = slice(first, first + width)
            own = {name: table[rows if in_batches else first] for name, table in given.items()}
            with solving(x.device), precise.assuming({**values, **own}):
                found.append(read(x[rows]).cpu())
        return torch.cat(found)

    def predicted(values: Mapping[str, Tensor]) -> Tensor:
        return each_sample(values, lambda inputs: precise.settle(inputs).equilibrium().nodes)

    first = predicted({})
    measured = readings(nodes, "nodes", first.shape, rms(first))
    seen = ~measured.isnan()
    unknowns = {}
    for name in names:
        start = weights[name].values.detach()
        pull = 0.0
        if name in spreads:
            pull = as_number(noise, "noise", above=True) * typical(start) / spreads[name]
        unknowns[name] = Unknown(
            start, typical(start), weights[name].limits, ~weights[name].frozen, pull
        )
    problem = LeastSquares(unknowns)

    def jacobian(moves: Floats) -> Floats:
        slopes = each_sample(
            problem.values(moves), lambda inputs: precise.linearised(inputs, names).sensitivity()
        )
        return slopes[seen.flatten(1)].numpy()[:, problem.movable] * problem.scale

    def misfit(moves: Floats) -> Floats:
        return (predicted(problem.values(moves)) - measured)[seen].numpy()

    limits: dict[str, Any] = {
        "max_nfev": as_count(evaluations, "evaluations"),
        "ftol": 1e-4,
        "xtol": 1e-12,
        "gtol": None,
    }
    moves, report = problem.fit(misfit, jacobian, rms(measured) or 1.0, progress, **limits)
    if not (report.converged and math.isfinite(report.residual)):
        raise SolveError(
            f"The fit did not converge in {evaluations} evaluations (residual "
            f"{report.residual:.3g}), so nothing was "
            "changed. Allow more, fit fewer parameters, or give spread and noise."
        )
    warn_if_poor(report, rms(measured - measured.nanmean()))
    with torch.no_grad():
        for name, values in problem.values(moves).items():
            weights[name].assign(values.to(weights[name].values))
    return report


def _known_parameters(
    net: Network, known: Mapping[str, Values], fitted: list[str], x: Tensor
) -> dict[str, Tensor]:
    """`known`, checked to have a row for each sample of `x`."""
    weights = net.named_weights()
    tables = {}
    for name, values in known.items():
        require_choice(name, "A key of known", [other for other in weights if other not in fitted])
        label = f"known[{name!r}]"
        own = weights[name].values.detach().cpu()
        tables[name] = readings(values, label, (len(x), *own.shape), rms(own)).to(x.device)
        require_finite(tables[name], label, "Leave out the samples in which it is not known.")
    return tables


def named(net: Network, keys: str | Sequence[str], what: str) -> list[str]:
    """The parameters that have one of `keys` as their name, or as their kind."""
    keys = [keys] if isinstance(keys, str) else list(keys)
    weights = net.named_weights().values()
    choices = dict.fromkeys(word for weight in weights for word in (weight.kind, weight.name))
    for key in keys:
        require_choice(key, f"A name in {what}", choices)
    if not keys:
        raise InputError(f"{what} is empty; name a parameter.")
    return [weight.name for weight in weights if weight.name in keys or weight.kind in keys]
