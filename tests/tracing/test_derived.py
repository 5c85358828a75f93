"""Derived values and derivatives, against autograd."""

import ctypes
import itertools

import numpy as np
import pytest
import torch
from torch.nn import functional

from physnet.kernels.lanes import WIDTH, aligned_zeros, by_lane, padded
from physnet.tracing.derived import Derived
from physnet.tracing.program import UntraceableError
from physnet.tracing.recorder import trace
from tests.helpers import randn

GROUPS = 13
OFFSETS, DIRECTION = randn(GROUPS, seed=5), randn(3, seed=6)
UNARY = [
    *(
        torch.sin,
        torch.cos,
        torch.tanh,
        torch.atan,
        torch.asinh,
        torch.erf,
        torch.sigmoid,
        torch.relu,
        torch.abs,
    ),
    *(
        torch.neg,
        functional.softplus,
        functional.silu,
        functional.gelu,
        functional.elu,
        functional.leaky_relu,
    ),
    lambda a: (0.3 * a.tanh()).exp(),
    lambda a: a.cos().expm1() + a.square().log1p() + a.sin().sinh() + a.sin().cosh(),
    lambda a: (1.5 + a * a).log() + (2 + a * a).sqrt() + (1 + a * a).rsqrt() + (2 + a * a).log2(),
    lambda a: a.relu() ** 2.5 - a.sin() ** 3 + (1 + a * a) ** -0.37 + 1.7 ** a.sin(),
    lambda a: (
        (0.5 * a.sin()).asin() * (0.5 * a.cos()).acos() + (0.5 * a.sin()).atanh() + a.sin().tan()
    ),
    lambda a: a.clamp(-0.4, 0.7) + a * a.sign() + 0.1 * (a.round() + a.floor() + a % 0.7),
    lambda a: a * a.detach() + OFFSETS,
    lambda a: torch.where(a > 0, 1.0, 0.01) * a,
]
BINARY = [
    *(torch.add, torch.sub, torch.mul, torch.atan2, torch.hypot),
    lambda a, b: a.maximum(b + 0.1) - 0.5 * a.minimum(b - 0.2),
    lambda a, b: a / (2 + b * b),
    lambda a, b: torch.where((a > b) & ~(a > 1) | (b < -1), a * b, a.sin()),
    lambda a, b: a.clone().mul_(b).add_(b, alpha=0.5).clamp_(min=-1),
    lambda a, b: torch.stack([a, b, a * b], 1).norm(dim=1),
    lambda a, b: torch.stack([a, b, a * b], -1) @ DIRECTION,
    lambda a, b: torch.cat([a[:, None], 1 + b[:, None]], 1).flip(1).cos().mean(-1),
]


def launched(function, values, wanted, lanes=()):
    """`values` has a row for each group, and a column for each variable."""
    traced = trace(
        lambda recorder: [function(*(recorder.variable() for _ in values.T))], len(values)
    )
    inputs, outputs = (
        aligned_zeros(n, padded(len(values)), *lanes) for n in (values.shape[1], len(wanted))
    )
    for array, column in zip(inputs, values.T):
        by_lane(array)[: len(values)] = column[:, None]
    derived = Derived(traced, list(inputs), lanes)
    address = derived.kernel(wanted, list(outputs))
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(ctypes.c_int64.from_address(address).value)(address)
    assert not outputs[:, len(values) :].any()
    return [by_lane(array)[: len(values), -1] for array in outputs]


def by_autograd(function, values, by):
    variables = [column.clone().requires_grad_() for column in values.T]
    found = function(*variables)
    for index in by:
        found = found + 0 * variables[index] ** 2
        (found,) = torch.autograd.grad(found.sum(), variables[index], create_graph=True)
    return found.detach().numpy()


def assert_equals_autograd(function, values, lanes=()):
    count = range(values.shape[1])
    orders = [(), *((i,) for i in count), *itertools.combinations_with_replacement(count, 2)]
    for by, found in zip(orders, launched(function, values, [(0, *by) for by in orders], lanes)):
        np.testing.assert_allclose(found, by_autograd(function, values, by), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("seed", range(len(UNARY)))
def test_random_expressions(seed):
    """Between them, the seeds use every operation."""
    rng = np.random.default_rng(seed)
    unary = [UNARY[i] for i in (seed, *rng.integers(len(UNARY), size=2))]
    binary = [BINARY[i] for i in (seed % len(BINARY), *rng.integers(len(BINARY), size=2))]
    order = rng.permutation(3)

    def expression(*variables):
        value = variables[order[0]]
        for outer, joint, other in zip(unary, binary, np.roll(order, -1)):
            value = joint(outer(value), variables[other])
        return value

    assert_equals_autograd(expression, randn(GROUPS, 3, seed=seed), (WIDTH,) * (seed % 2))


def test_vectors():
    def corner(*xyz):
        a, b = torch.stack(xyz, 1).view(-1, 2, 3).unbind(1)
        twist = torch.einsum("gi,gi->g", torch.linalg.cross(a, b), a + DIRECTION)
        return torch.cosine_similarity(a, b, dim=-1) + twist

    assert_equals_autograd(corner, randn(GROUPS, 6))


@pytest.mark.parametrize(
    "function",
    [
        lambda a: a.relu() ** 2 + a.abs() + a.maximum(2 * a),
        lambda a: a.tanh() + functional.softplus(a),
    ],
)
def test_kinks_and_extremes(function):
    assert_equals_autograd(
        function,
        torch.tensor([0.0, 1e-300, -1e-9, 0.63, 0.64, -19, 25, 800, -800]).double()[:, None],
    )


@pytest.mark.parametrize("lanes", [(), (WIDTH,)])
def test_sums_and_extremes_over_all_groups_leave_out_the_padding(lanes):
    def function(a):
        return (a - a.mean()) / (a * a).sum() + (a - 9).max() * (a + 9).min()

    values = randn(GROUPS, 1)
    np.testing.assert_allclose(
        launched(function, values, [(0,)], lanes)[0], function(values[:, 0]), rtol=1e-14
    )


class Straight(torch.autograd.Function):
    forward = staticmethod(lambda ctx, a: a.round())
    backward = staticmethod(lambda ctx, grad: grad)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda a: a if a.sum() > 0 else -a, "item"),
        (lambda a: torch.from_numpy(np.sin(a.numpy())), "numpy"),
        (lambda a: torch.tensor(a.tolist()), "tolist"),
        (lambda a: a + torch.randn(GROUPS), "random"),
        (lambda a: a.cumsum(0), "cumsum"),
        (lambda a: a.lgamma(), "lgamma"),
        (lambda a: a - a.roll(1), "mixes groups"),
        (lambda a: a.flip(0), "some groups"),
        (lambda a: a[a > 0], "mask"),
        (lambda a: a.half() * a, "float16"),
        (lambda a: OFFSETS.add_(a), "from outside"),
        (Straight.apply, "autograd.Function"),
    ],
)
def test_what_cannot_be_traced_is_named_and_has_no_effect(function, cause):
    before = OFFSETS.clone(), torch.get_rng_state()
    with pytest.raises(UntraceableError, match=cause):
        trace(lambda recorder: [function(recorder.variable())], GROUPS)
    assert OFFSETS.equal(before[0])
    assert torch.get_rng_state().equal(before[1])
