"""Finding a learning rate in any units.

Each parameter has a *unit*: the rate at which the first step moves none of its entries by more than
their median. What remains to be found is one dimensionless factor.
"""

import copy
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from physnet._checks import Values, as_count, as_seed, as_tensor
from physnet.errors import InputError, SolveError
from physnet.kernels.lanes import Floats
from physnet.networks.autograd import eager
from physnet.networks.base import Network, working_copy
from physnet.optim.base import MakeOptimizer, make_base, step_without_hooks
from physnet.optim.optimizer import CoupledLearningOptimizer
from physnet.rules.base import Rule
from physnet.rules.local import CenteredEquilibriumPropagation, EquilibriumPropagation, as_rule

TRIAL_STEPS = 25
MEASURED_SAMPLES = 32  # The first update is measured on at most so many.
FIRST_OCTAVE = -3  # The search begins at 2**-3 units.
HIGHEST_OCTAVE = 10
LOWEST_OCTAVE = -80  # Near a solution the update is rounding error, and the unit far too large.
HARMLESS_RISE = 1.01  # A local rule need not lower the loss at every step.
NUDGE_AGREEMENT = 0.1  # Halving a sound nudge changes the update by less than this share.
ROUNDING = 1e3  # Outputs that agree to so many times their dtype's precision are equal.

Units = dict[str, float]  # By the name of each parameter that learns.


@eager
def suggest_lr(
    model: nn.Module,
    x: Values,
    y: Values,
    *,
    eta: float = 1e-3,
    rule: str | Rule = "coupled",
    batch_size: int | None = None,
    seed: int | None = 0,
    **options: Any,
) -> float | dict[str, float]:
    """A constant learning rate for `CoupledLearningOptimizer`, from short trials on a copy.

    The rate suits the loss of `optimizer.backward`, the batch mean of `0.5 * sum((output - y)**2)`.

    Args:
        model: A network, or any module that holds networks. It is left as it is.
        batch_size: The samples that a step of your loop will see. By default, all of them.
        seed: Of the trials' batches and noise.
        options: The other arguments that the optimizer will get, such as `base` and `noise`.

    Returns:
        One number, or a dict by name if several parameters learn.

    Raises:
        InputError: If an argument is wrong, or the examples ask for no change.
        SolveError: If the model cannot be solved even before it is trained.

    Example:
        >>> graph = physnet.Graph([[0, 1], [1, 2]])
        >>> net = physnet.FlowNetwork(graph, [0], [1], ground=[2], conductance=1e-16)
        >>> lr = physnet.suggest_lr(net, [1e4], [2500.0])
        >>> history = physnet.train(net, [1e4], [2500.0], steps=100, lr=lr)
        >>> round(net([1e4]).item(), 3)
        2500.0
    """
    if "lr" in options:
        raise InputError("suggest_lr finds lr, so it takes none. Leave it out.")
    x, y = _as_rows(model, x, y)
    settings = {"eta": eta, "rule": as_rule(rule), "seed": seed, **options}
    units = rate_units(model, x, y, settings)
    if units is None:
        raise InputError(
            "The first update is zero, so it suggests no rate. Either the outputs are already the "
            "desired ones, or no parameter that learns has any effect on them."
        )
    batch = len(x) if batch_size is None else min(as_count(batch_size, "batch_size"), len(x))
    rng = np.random.default_rng(as_seed(seed))
    batches = [rng.choice(len(x), batch, replace=False).tolist() for _ in range(TRIAL_STEPS)]
    settings["seed"] = int(rng.integers(2**32))  # Every trial meets the same noise.

    trial_model = _copy_of(model)
    walk = OctaveSearch(rounding_loss(y, model))
    while not walk.done:
        trial_model.load_state_dict(model.state_dict())
        optimizer = _optimizer(trial_model, scaled(units, walk.factor), settings)
        walk.report(_trial(optimizer, x, y, batches))
    return scaled(units, walk.factor)


def _as_rows(model: nn.Module, x: Values, y: Values) -> tuple[Tensor, Tensor]:
    if isinstance(model, Network):
        return model.checked_rows(x, y)
    x = as_tensor(x, "x") if not isinstance(x, Tensor) else x
    y = as_tensor(y, "y") if not isinstance(y, Tensor) else y
    if x.dim() < 2 or y.dim() < 1 or len(x) != len(y):
        raise InputError(
            f"x has shape {tuple(x.shape)} and y {tuple(y.shape)}; give each a row for each sample."
        )
    return x, y


def _trial(
    optimizer: CoupledLearningOptimizer, x: Tensor, y: Tensor, batches: list[list[int]]
) -> Floats | None:
    """The loss at each step, or `None` if one fails."""
    losses = []
    try:
        for samples in batches:
            optimizer.zero_grad()
            losses.append(optimizer.backward(x[samples], y[samples]).item())
            optimizer.step()
    except (SolveError, InputError):  # The second is for parameters that have overflowed.
        if not losses:
            raise
        return None
    return np.array(losses)


def _copy_of(model: nn.Module) -> nn.Module:
    return working_copy(model) if isinstance(model, Network) else copy.deepcopy(model)


def _optimizer(
    model: nn.Module, lr: float | Units, settings: Mapping[str, Any]
) -> CoupledLearningOptimizer:
    """It has its own copy of the rule, which may keep a state."""
    own_rule = copy.deepcopy(settings["rule"])
    return CoupledLearningOptimizer(model, lr, **{**settings, "rule": own_rule})


def scaled(units: Units, factor: float) -> float | Units:
    """The `lr` that is `factor` units."""
    rates = {name: factor * unit for name, unit in units.items()}
    return rates if len(rates) > 1 else next(iter(rates.values()))


def rate_units(model: nn.Module, x: Tensor, y: Tensor, settings: Mapping[str, Any]) -> Units | None:
    """Measure them on a copy. `None` says that the first update is zero.

    `settings` are arguments of `CoupledLearningOptimizer`.
    """
    model = _copy_of(model)
    optimizer = _optimizer(model, 1.0, settings)
    learning = {name: values for name, values in model.named_parameters() if values.requires_grad}
    order = np.random.default_rng(0).permutation(len(x))
    for start in range(0, len(x), MEASURED_SAMPLES):
        samples = order[start : start + MEASURED_SAMPLES].tolist()
        optimizer.zero_grad()
        optimizer.backward(x[samples], y[samples])
        moves = _largest_moves(learning, settings)
        if any(moves.values()):
            if not settings.get("noise") and settings.get("hardware") is None:
                _review_nudge(optimizer, list(learning.values()), x[samples], y[samples])
            # A parameter that has yet to feel anything is given the most cautious unit.
            fallback = max(moves.values())
            return {name: _size(learning[name]) / (moves[name] or fallback) for name in learning}
    return None


def _review_nudge(
    optimizer: CoupledLearningOptimizer, learning: list[Tensor], x: Tensor, y: Tensor
) -> None:
    """Warn of a push that no rate can make up for.

    A clamp's nudge is a pure number. A push is a force or a current, so its size depends on the
    units: one far too large is not linear, and one far too small is lost in the solver's tolerance.
    """
    pushes = isinstance(optimizer.rule, EquilibriumPropagation | CenteredEquilibriumPropagation)
    if not pushes:
        return

    def update(eta: float) -> Tensor:
        optimizer.eta = eta
        optimizer.zero_grad()
        optimizer.backward(x, y)
        return torch.cat([values.grad.ravel() for values in learning if values.grad is not None])

    def holds(eta: float) -> bool:
        try:
            whole = update(eta)
            return bool((whole - update(eta / 2)).norm() < NUDGE_AGREEMENT * whole.norm())
        except SolveError:
            return False

    given = optimizer.eta
    if holds(given):
        return
    better = next((eta for eta in 10.0 ** -np.arange(0, 40, 3) if holds(float(eta))), None)
    remedy = "Use" if better is None else f"Pass eta={better:.0e}, or use"
    warnings.warn(
        f"At eta={given:g}, the rule's push does not suit the network's units: half of it gives "
        f"another update. {remedy} rule='coupled', whose nudge has no unit.",
        RuntimeWarning,
        stacklevel=2,
    )


def _largest_moves(learning: Mapping[str, Tensor], settings: Mapping[str, Any]) -> dict[str, float]:
    """Those of the base optimizer's first step at a rate of 1. They are taken from zero, where no
    digit is lost."""
    ours = ("eta", "rule", "seed", "noise", "drift", "hardware", "base")
    options = {name: value for name, value in settings.items() if name not in ours}
    base: MakeOptimizer = settings.get("base", torch.optim.SGD)
    moved = {name: torch.zeros_like(values) for name, values in learning.items()}
    for name, values in learning.items():
        moved[name].grad = values.grad
    with torch.no_grad():
        step_without_hooks(make_base(base, [{"params": [*moved.values()], "lr": 1.0}], options))
    return {name: move.abs().max().item() if move.numel() else 0.0 for name, move in moved.items()}


def _size(values: Tensor) -> float:
    """The median size of the entries that are not zero, or 1 if there are none."""
    sizes = values.detach().abs()
    sizes = sizes[sizes > 0]
    return sizes.median().item() if len(sizes) else 1.0


def rounding_loss(y: Tensor, model: nn.Module) -> float:
    """A loss below this may be rounding error, whose rise says nothing of the rate."""
    precision = max(torch.finfo(values.dtype).eps for values in model.parameters())
    error = min(ROUNDING * precision, math.sqrt(precision) / ROUNDING**0.5)
    return error**2 * y.double().square().sum().item() / len(y)


class OctaveSearch:
    """Walks up or down in factors of 2, to the rate whose trial ends with the lowest loss.

    Run a trial at `factor` and `report` it, until `done`. Then `factor` is the result. All trials
    must see the same samples and noise. The first is at a rate of zero, for comparison.
    """

    def __init__(self, rounding: float) -> None:
        self.factor = 0.0
        self.done = False
        self._rounding = rounding
        self._untrained = math.inf
        self._scores: dict[int, float] = {}  # By octave.
        self._octave: int | None = None

    def report(self, losses: Floats | None) -> None:
        """`None` says that the trial failed."""
        score = math.inf
        if losses is not None and np.isfinite(losses).all():
            score = max(float(losses[len(losses) // 2 :].mean()), self._rounding)
        if self._octave is None:
            self._untrained = score
        else:
            self._scores[self._octave] = score
        self._octave = self._next_octave()
        self.factor = 2.0**self._octave

    def _next_octave(self) -> int:
        scores = self._scores
        if not scores:
            return FIRST_OCTAVE
        harmless = [each for each in scores if self._is_harmless(each)]
        if not harmless:
            self.done = min(scores) <= LOWEST_OCTAVE
            return min(scores) - 2
        # Of equal scores the higher rate wins, since small steps may all round to the same level.
        best = min(harmless, key=lambda octave: (scores[octave], -octave))
        for neighbour in (best + 1, best - 1):
            if neighbour not in scores and LOWEST_OCTAVE <= neighbour <= HIGHEST_OCTAVE:
                return neighbour
        self.done = True
        # Keep a margin, since the network stiffens or softens as it learns.
        return best - 1 if scores.get(best - 1, math.inf) < self._untrained else best

    def _is_harmless(self, octave: int) -> bool:
        score = self._scores[octave]
        return math.isfinite(score) and score <= HARMLESS_RISE * self._untrained
