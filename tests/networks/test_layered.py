import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear
from torch.utils._python_dispatch import TorchDispatchMode

import physnet
from physnet import LayeredNetwork, PhysnetError
from physnet.networks.layered import state as sweeps
from tests.helpers import close, grads, laplacian, randn, run, update


def build(sizes):
    net = LayeredNetwork(sizes, gain=3.0)
    for bias in net.bias:
        bias.data = 0.2 * randn(len(bias))
    return net


def reference(net, x, held=None, force=0.0):
    """Every voltage and every edge's drop, by SciPy's bounded least squares."""
    widths = [2 * net.sizes[0], *net.sizes[1:]]
    starts = np.cumsum([0, *widths])
    edges = [
        (starts[n] + i, starts[n + 1] + j)
        for n in range(len(widths) - 1)
        for i in range(widths[n])
        for j in range(widths[n + 1])
    ]
    matrix = laplacian(
        physnet.Graph(edges), torch.cat([g.detach().flatten() for g in net.conductance])
    )
    v, current = (
        np.zeros(starts[-1]),
        np.r_[np.zeros(widths[0]), torch.cat(list(net.bias)).detach()],
    )
    v[: widths[0]] = net.gain * np.r_[x, -x]
    current[starts[-2] :] += np.asarray(force)
    low, high = np.full(len(v), -np.inf), np.full(len(v), np.inf)
    for start, width in zip(starts[1:-2], widths[1:-1]):
        low[start : start + width // 2] = high[start + width // 2 : start + width] = 0
    free = slice(widths[0], None if held is None else starts[-2])
    if held is not None:
        v[starts[-2] :] = held
    root = np.linalg.cholesky(matrix[free, free])
    v[free] = lsq_linear(
        root.T,
        np.linalg.solve(root, (current - matrix @ v)[free]),
        (low[free], high[free]),
        "bvls",
        tol=1e-15,
    ).x
    return v, np.array([v[i] - v[j] for i, j in edges]), 0.5 * v @ matrix @ v - current @ v


@pytest.mark.parametrize("sizes", [[3, 2], [4, 10, 3], [3, 8, 6, 4, 2]])
def test_equilibrium_equals_a_bound_constrained_solver(sizes):
    net, x = build(sizes), randn(3, sizes[0])
    state = net.solve(x)
    for sample, nodes, energy in zip(x, state.nodes, state.energy):
        close(nodes, reference(net, sample)[0], 1e-10)
        close(energy, reference(net, sample)[2], 1e-10)
    assert state.residual.max() < 1e-10


@pytest.mark.parametrize("rule", ["coupled", "centered", "equilibrium_propagation"])
def test_grad_equals_the_formula_edge_by_edge(rule):
    net, x, y, eta, expected = build([4, 8, 6, 3]), randn(5, 4), randn(5, 3, seed=1), 0.7, 0
    for sample, wanted in zip(x, y.numpy()):
        first = reference(net, sample)
        out = first[0][-3:]
        nudge = eta * (wanted - out)
        second = (
            reference(net, sample, force=nudge)
            if rule == "equilibrium_propagation"
            else reference(net, sample, out + nudge)
        )
        span = eta
        if rule == "centered":
            first, span = reference(net, sample, out - nudge), 2 * eta
        expected += (
            np.r_[(second[1] ** 2 - first[1] ** 2) / 2, (first[0] - second[0])[8:]] / span / 5
        )
    close(update(net, x, y, eta, rule=rule), expected, 1e-9)


def test_a_tiny_nudge_keeps_its_digits_in_float32():
    single, double = (
        LayeredNetwork([20, 64, 4], gain=30, dtype=dtype)
        for dtype in (torch.float32, torch.float64)
    )
    found, exact = (
        update(net, randn(8, 20), randn(8, 4, seed=1), 1e-6) for net in (single, double)
    )
    assert (found - exact).norm() < 1e-4 * exact.norm()


def test_conductances_never_go_negative_and_biases_may():
    net = build([4, 32, 3])
    run(
        physnet.CoupledLearningOptimizer(net, 0.02, 0.1, base=torch.optim.Adam),
        randn(16, 4),
        randn(16, 3, seed=1),
        20,
    )
    assert min(g.min() for g in net.conductance) == 0
    assert net.bias[0].min() < 0


def test_no_tensor_has_the_size_batch_by_edges():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            self.size = max(self.size, result.numel() if torch.is_tensor(result) else 0)
            return result

    net = build([30, 40, 40, 5])
    optimizer = physnet.CoupledLearningOptimizer(
        net, 1, rule=physnet.rules.Centered(power_penalty=0.1)
    )
    with Largest() as largest:
        optimizer.backward(randn(50, 30), randn(50, 5))
    assert grads(net).any()
    assert largest.size <= 50 * 60


def test_a_node_tied_only_from_above_still_has_a_voltage():
    net, x = build([3, 6, 6, 2]), randn(3)
    net.conductance[0].data[:, 1] = 0
    close(net.solve(x).nodes, reference(net, x)[0], 1e-10)


def test_failures_are_named(monkeypatch):
    net = build([3, 6, 6, 2])
    monkeypatch.setattr(sweeps, "MAX_SWEEPS", 2)
    with pytest.raises(PhysnetError, match=r"did not settle.*residual"):
        net(randn(3))
    net.conductance[2].data[:, 1] = 0
    with pytest.raises(PhysnetError, match="Node 1 of layer 3 is cut off"):
        net(randn(3))
    net.conductance[0].data[2, 1] = -1
    with pytest.raises(PhysnetError, match=r"conductance.0\[2, 1\] is -1"):
        net(randn(3))
