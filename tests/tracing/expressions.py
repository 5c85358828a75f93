"""Random torch expressions, and states to try them at: zeros, kinks, ties and extremes."""

import numpy as np
import torch
from torch.nn import functional

from physnet.kernels.lanes import aligned_zeros, by_lane, padded
from physnet.tracing.derived import Derived

KNOTS = torch.tensor([-3.0, -1.0, 0.0, 0.5, 1.0, 2.0, 30.0], dtype=torch.float64)
HEIGHTS = torch.tensor([2.0, -1.0, 0.0, 0.25, 3.0, 1.0, 7.0], dtype=torch.float64)
WEIGHT = torch.tensor([[0.5, -1.0], [2.0, 0.25], [0.0, 1.5]], dtype=torch.float64)


def interpolated(a, right=False):
    i = torch.searchsorted(KNOTS, a.detach().contiguous(), right=right).clamp(1, len(KNOTS) - 1)
    return torch.lerp(HEIGHTS[i - 1], HEIGHTS[i], (a - KNOTS[i - 1]) / (KNOTS[i] - KNOTS[i - 1]))


NAMESPACE = {
    "torch": torch,
    "F": functional,
    "row": lambda *columns: torch.stack(columns, 1),
    "interpolated": interpolated,
    "KNOTS": KNOTS,
    "HEIGHTS": HEIGHTS,
    "WEIGHT": WEIGHT,
}
_METHODS = "neg abs sign relu sqrt rsqrt square reciprocal exp exp2 expm1 log log2 log10"
_METHODS += " log1p erf erfc sigmoid sin cos"
_METHODS += (
    " tan asin acos atan sinh cosh tanh asinh acosh atanh floor ceil trunc round frac detach"
)
_ACTIVATIONS = (
    "softplus silu gelu elu selu celu leaky_relu logsigmoid hardtanh relu6 softsign tanhshrink"
)
UNARY = [
    *(f"a.{name}()" for name in _METHODS.split()),
    *(f"F.{name}(a)" for name in _ACTIVATIONS.split()),
    *(f"a ** {power}" for power in (0, 1, 2, 3, -1, -2, 0.5, 1.5, 2.5, -0.5, 1.852)),
    *(
        "a.abs() ** 2.5",
        "a.abs() ** 1.54",
        "a.relu() ** 1.5",
        "a.relu().sqrt()",
        "(-a).sqrt()",
        "(-a) ** 1.5",
    ),
    *(
        "a.clamp(min=0) ** 0.3",
        "a.clamp(max=0).neg() ** 2.5",
        "1.7 ** a",
        "1 - a",
        "0.1 * a",
        "a + 0.5",
        "2 / a",
    ),
    *(
        "a.clamp(-1, 0.5)",
        "a.clamp_min(1)",
        "a.clamp_max(0)",
        "a.clone().clamp_(0, 2)",
        "a % 0.1",
        "a % -2",
    ),
    *(
        "a.detach() // 0.1",
        "a.fmod(0.5)",
        "a.div(0.1, rounding_mode='floor')",
        "a.div(-2, rounding_mode='trunc')",
    ),
    *(
        "a * a.bool()",
        "a * (a.clamp(-99, 99).nan_to_num().long() // 2)",
        "a + a.clamp(-9, 9).nan_to_num().int() % 3",
    ),
    *("a * ((a > 0) * 0.1)", "a.data * a", "interpolated(a)", "interpolated(a, right=True)"),
    "a * HEIGHTS[torch.bucketize(a.detach().contiguous(), KNOTS) - 1]",
]
BINARY = [
    *(["a + b", "a - b", "a * b"] * 4),
    *(
        "a / b",
        "a.abs() ** b",
        "a % b",
        "a.fmod(b)",
        "a.detach() // b.detach()",
        "a.atan2(b)",
        "a.hypot(b)",
    ),
    *(
        "a.maximum(b)",
        "a.minimum(b)",
        "a.clamp(min=b)",
        "a.clamp(max=b)",
        "a.clamp(-b, b)",
        "a.logaddexp(b)",
    ),
    *(
        "a.lerp(b, 0.3)",
        "torch.where(a > b, a, 2 * b)",
        "a.masked_fill(b <= 0, 1.5)",
        "a.clone().mul_(b).sub_(b)",
    ),
    *(
        "a * ((a > 0) + (b > 0))",
        "a * ((a >= b) * (b != 0))",
        "b * ((a > 0) ^ (b < 1))",
        "a * (1 + (a == b))",
    ),
    *(
        "a * row(a > 0, b > 0, a < b).sum(1)",
        "a * row(a > 0, b > 0).any(1)",
        "b * ((a > 0).long() - (b > 0).long())",
    ),
    *("F.huber_loss(a, b, reduction='none')", "F.smooth_l1_loss(a, b, reduction='none', beta=0.5)"),
    *(
        "row(a, b).norm(dim=1)",
        "row(a, b).norm(p=1, dim=1)",
        "row(a, b, -a).amax(1)",
        "row(a, b, a).amin(1)",
    ),
    *(
        "row(a, b).max(1).values",
        "a * row(a, b).argmin(1)",
        "row(a, b).mean(1)",
        "row(a, b).logsumexp(1)",
    ),
    *(
        "row(a, b).softmax(1)[:, 0]",
        "row(a, b).log_softmax(1)[:, 1]",
        "F.linear(row(a, b), WEIGHT, KNOTS[:3]).sum(1)",
    ),
    "row(a, b).gather(1, (a > 1).long()[:, None])[:, 0]",
]
ORDINARY = [0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.0, 0.1, 0.3, -3.0, 6.0]
EXTREME = [1e-12, -1e-9, 20.0, -40.0, 750.0, -750.0, 1e9]


def expression(rng, depth=3):
    """Python text, of `x` and `y`.

    Each operation is a lambda, so that an operand is computed once.
    """
    if depth == 0 or (depth < 3 and rng.random() < 0.2):
        return str(rng.choice(["x", "y", "x - y", "y - x"]))
    if rng.random() < 0.6:
        return f"(lambda a: {rng.choice(UNARY)})({expression(rng, depth - 1)})"
    operation = rng.choice(BINARY)
    left = expression(rng, depth - 1)
    right = expression(rng, depth - 1)
    return f"(lambda a, b: {operation})({left}, {right})"


def as_function(text):
    return eval(f"lambda x, y: {text}", NAMESPACE)


def states(rng):
    """`(2, groups)`: every pair of the special values, and some random ones."""
    special = np.array(np.meshgrid(*[ORDINARY + EXTREME] * 2)).reshape(2, -1)
    return np.c_[special, 2 * rng.standard_normal((2, 41))]


def by_kernel(traced, variables, wanted, lanes=()):
    """`(wanted, groups)`, from the last lane."""
    groups = variables.shape[1]
    inputs = aligned_zeros(len(variables), padded(groups), *lanes)
    for array, values in zip(inputs, variables):
        by_lane(array)[:groups] = values[:, None]
    derived = Derived(traced, list(inputs), lanes)
    derived.kernel(wanted, list(aligned_zeros(len(wanted), padded(groups), *lanes)))
    return derived.evaluate()[:, -1]
