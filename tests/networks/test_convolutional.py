import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear

import physnet
from physnet import ConvolutionalNetwork, LayeredNetwork, PhysnetError
from physnet.networks.layered import state as sweeps
from tests.helpers import close, randn, update

SHAPE, CONVOLUTIONS = (2, 5, 4), [(4, (3, 2), (2, 1), (1, 0)), (2, 2, 1, 1)]


class Written:
    """The same circuit, resistor by resistor, mirrored too. A node is `(layer, sign, *place)`."""

    def __init__(self, net):
        self.net, self.edges, self.signs = net, [], (1, -1)[: 1 + net.mirrored]
        channels, rows, columns = net.shape
        self.layers = [list(np.ndindex(rows, columns, channels))]
        for layer, (width, kernel, stride, padding) in enumerate(net.convolutions):
            tops, lefts = (
                range(-p, n + p - k + 1, s)
                for n, k, s, p in zip((rows, columns), kernel, stride, padding)
            )
            self.layers.append(list(np.ndindex(len(tops), len(lefts), width)))
            for (r, c, out), (k, a, b) in itertools.product(
                self.layers[-1], np.ndindex(channels, *kernel)
            ):
                for half in range(2 if layer == 0 else len(self.signs)):
                    at = (r, c, out, k + half * channels, a, b)[2 * net.shared :]
                    self.join(layer, half, (tops[r] + a, lefts[c] + b, k), (r, c, out), at)
            channels, rows, columns = width, len(tops), len(lefts)
        for layer, width in enumerate(net.sizes, len(net.convolutions)):
            self.layers.append(list(np.ndindex(width)))
            for (i, below), (j, above) in itertools.product(*map(enumerate, self.layers[-2:])):
                for half in range(len(self.signs)):
                    self.join(layer, half, below, above, (i + half * len(self.layers[-2]), j))
        self.nodes = [
            (layer, sign, *place)
            for layer, places in enumerate(self.layers)
            for sign in (self.signs if layer else (1, -1))
            for place in places
        ]
        self.incidence = np.zeros((len(self.edges), len(self.nodes)))
        for row, (below, above, *_) in zip(self.incidence, self.edges):
            row[self.nodes.index(above)] = -1
            if below in self.nodes:  # Or else it is ground.
                row[self.nodes.index(below)] = 1
        g = np.array(
            [net.scales[layer] * net.conductance[layer][at].item() for *_, layer, at in self.edges]
        )
        self.matrix, self.units = (
            self.incidence.T @ (g[:, None] * self.incidence),
            [s.bias_unit for s in net._stages()],
        )
        self.layer, self.sign = np.array([node[:2] for node in self.nodes]).T
        self.fed = np.zeros(len(self.nodes))
        for node, layer, place, unit in self.biases():
            self.fed[node] = unit * net.bias[layer][place].item()

    def join(self, layer, half, below, above, at):
        for sign in self.signs:
            self.edges.append(
                ((layer, sign * (-1) ** half, *below), (layer + 1, sign, *above), layer, at)
            )

    def biases(self):
        for node, (layer, sign, *place) in enumerate(self.nodes):
            if layer:
                place = self.layers[layer].index(tuple(place)) % len(self.net.bias[layer - 1])
                yield node, layer - 1, place, sign * self.units[layer - 1]

    def voltages(self, image, held=None, force=None):
        v, low, high = np.array([0, -np.inf, np.inf])[:, None].repeat(len(self.nodes), 1)
        for node, (layer, sign, *place) in enumerate(self.nodes):
            if layer == 0:
                v[node] = self.net.gain * sign * image[place[2], place[0], place[1]]
            elif layer < len(self.layers) - 1:
                (low if (place[-1] <= self.layers[layer][-1][-1] // 2) == (sign > 0) else high)[
                    node
                ] = 0
        outputs, fed = self.layer == len(self.layers) - 1, self.fed.copy()
        for values, given in (v, held), (fed, force):
            values[outputs] += 0 if given is None else np.outer(self.signs, given).ravel()
        free = (self.layer > 0) & (~outputs | (held is None))
        root = np.linalg.cholesky(self.matrix[free][:, free])
        wanted = np.linalg.solve(root, (fed - self.matrix @ v)[free])
        v[free] = lsq_linear(root.T, wanted, (low[free], high[free]), "bvls", tol=1e-15).x
        return v, 0.5 * v @ self.matrix @ v - fed @ v

    def slopes(self, v):
        """What a resistor's image feels is not added to its own: it is the same."""
        found = {name: np.zeros(values.shape) for name, values in self.net.named_parameters()}
        for drop, (*_, layer, at) in zip(self.incidence @ v, self.edges):
            found[f"conductance.{layer}"][at] += self.net.scales[layer] * drop**2 / 2
        for node, layer, place, unit in self.biases():
            found[f"bias.{layer}"][place] -= unit * v[node]
        return np.concatenate([values.ravel() for values in found.values()]) / len(self.signs)


def build(**options):
    net = ConvolutionalNetwork(
        SHAPE, CONVOLUTIONS, [5, 3], **{"gain": 20.0, "scales": (3, 1, 0.5, 0.2), **options}
    )
    for bias in net.bias:
        bias.data = 0.02 * randn(len(bias))
    return net


@pytest.mark.parametrize(("shared", "mirrored"), [(True, True), (False, True), (True, False)])
@pytest.mark.parametrize("rule", ["coupled", "centered", "equilibrium_propagation"])
def test_equilibrium_and_grad_equal_the_wiring_written_out(shared, mirrored, rule):
    net, x, y, eta, expected = (
        build(shared=shared, mirrored=mirrored),
        randn(2, *SHAPE),
        randn(2, 3, seed=1),
        0.7,
        0,
    )
    y *= 10 if rule == "equilibrium_propagation" else 30
    written, state = Written(net), net.solve(x)
    for sample, (image, wanted) in enumerate(zip(x, y.numpy())):
        first, energy = written.voltages(image)
        close(state.nodes[sample], first, 1e-10)
        close(state.energy[sample], energy, 1e-9)
        outputs = first[written.layer == 4][:3]
        nudge = eta * (wanted - outputs)
        second, _ = written.voltages(
            image, *((None, nudge) if rule.startswith("equi") else (outputs + nudge,))
        )
        assert ((first == 0) != (second == 0)).any()  # The nudge is large enough to switch diodes.
        if rule == "centered":
            first, _ = written.voltages(image, outputs - nudge)
        expected += (
            (written.slopes(second) - written.slopes(first))
            / (eta * (1 + (rule == "centered")))
            / len(x)
        )
    close(update(net, x, y, eta, rule=rule), expected, 1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
@pytest.mark.parametrize("scales", ["auto", (1, 1, 1, 1)])
def test_every_node_is_within_the_tolerance_of_its_minimum(dtype, tolerance, scales):
    net, image = build(scales=scales).to(dtype), randn(*SHAPE).to(dtype)
    written, v = Written(net), net.solve(image).nodes.double().numpy()
    lag = (written.fed - written.matrix @ v) / written.matrix.diagonal().clip(min=1e-300)
    for layer in range(1, 5):
        at = written.layer == layer
        assert np.abs(lag[at & (v != 0)]).max() <= 1.1 * tolerance * np.abs(v[at]).max()


def test_images_may_be_flat_and_their_gradient_is_in_their_own_order():
    net, x = build(), randn(2, *SHAPE).requires_grad_()
    assert net(x).equal(net(x.flatten(1)))
    assert net(x[0]).shape == (3,)
    assert torch.autograd.gradcheck(net, x, atol=1e-8, fast_mode=True)
    assert physnet.train(
        net, x.detach(), randn(2, 3), steps=2, lr=1e-3, batch_size=1
    ).loss.shape == (2,)


@pytest.mark.parametrize(
    "make",
    [
        lambda: LayeredNetwork(
            [64, *[96] * 5, 10], gain="auto", scales="auto", mirrored=True, dtype=torch.float32
        ),
        lambda: ConvolutionalNetwork(
            (1, 8, 8), [(16, 3, 1, 1)] * 3 + [(32, 4, 2, 1)], [64, 10], dtype=torch.float32
        ),
    ],
)
def test_a_deep_network_trains_with_no_tuning(make):
    from sklearn.datasets import load_digits

    pixels, labels = (torch.tensor(values) for values in load_digits(return_X_y=True))
    net, x, y = make(), pixels.float() / 16, torch.eye(10)[labels]
    assert 0.02 < net(x).std() < 5
    physnet.train(
        net,
        x[::2],
        y[::2],
        steps=300,
        batch_size=32,
        lr=2e-3,
        eta=0.5,
        base=torch.optim.Adam,
        seed=0,
    )
    assert (net(x[1::2]).argmax(1) == labels[1::2]).float().mean() > 0.9


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (
            lambda: ConvolutionalNetwork((1, 4, 4), [(2, 5)], [2]),
            r"kernel of convolutions\[0\] has 5 rows.*image has 4",
        ),
        (
            lambda: ConvolutionalNetwork((1, 8, 8), [(2, 2, 2), (2, 3, 2)], [2]),
            r"convolutions\[1\] reaches row 3",
        ),
        (lambda: ConvolutionalNetwork((1, 2, 8), [(2, 2, 3)], [2]), "reaches column 2"),
        (lambda: ConvolutionalNetwork((1, 4, 4), [(2, 2, 1, 2)], [2]), "only padding"),
        (lambda: ConvolutionalNetwork((4, 4), [(2, 2)], [2]), r"\(channels, rows, columns\)"),
        (lambda: ConvolutionalNetwork((1, 4, 4), [2, 2], [2]), r"convolutions\[0\] is 2"),
        (lambda: ConvolutionalNetwork((1, 4, 4), [(2, 2)], [2], scales=[1]), "2 numbers"),
        (lambda: build()(randn(7, 3, 5, 4)), r"2 channel\(s\) of 5 by 4"),
        (lambda: build()(randn(7, 5, 4, 2)), "channels first"),
    ],
)
def test_bad_input_is_named(act, message):
    with pytest.raises(PhysnetError, match=message):
        act()


def test_failed_solves_are_named(monkeypatch):
    net = build()
    monkeypatch.setattr(sweeps, "MAX_SWEEPS", 2)
    with pytest.raises(PhysnetError, match=r"did not settle.*residual"):
        net(randn(*SHAPE))
    net.conductance[0].data[1] = net.conductance[1].data[:, 1::4] = 0
    with pytest.raises(PhysnetError, match="Node 1 of layer 1 is cut off"):
        net(randn(*SHAPE))
