"""Noise, resolution and mismatch act on each resistor's own reading, whatever its layer's unit."""

import copy

import numpy as np
import pytest
import torch

import physnet
from physnet import ConvolutionalNetwork, Hardware, LayeredNetwork
from tests.helpers import close, randn, update
from tests.networks.test_convolutional import SHAPE, Written, build

ETA = 0.7
each_wiring = pytest.mark.parametrize(
    ("shared", "mirrored"), [(True, True), (False, True), (True, False)]
)


def free_and_clamped(written, nudged_copy, image, wanted, nudge=ETA):
    free, _ = written.voltages(image)
    outputs = free[written.layer == 4][:3]
    clamped, _ = nudged_copy.voltages(image, outputs + nudge * (wanted.numpy() - outputs))
    return free, clamped


def by_parameter(written, resistors, nodes):
    """Sums of one rail's physical values, each times its parameter's unit."""
    net = written.net
    found = {name: np.zeros(values.shape) for name, values in net.named_parameters()}
    for value, (_, above, layer, at) in zip(resistors, written.edges):
        if above[1] > 0:
            found[f"conductance.{layer}"][at] += net.scales[layer] * value
    for node, layer, place, unit in written.biases():
        if unit > 0:
            found[f"bias.{layer}"][place] += unit * nodes[node]
    return np.concatenate([values.ravel() for values in found.values()])


@each_wiring
def test_each_resistor_rounds_its_own_reading(shared, mirrored):
    net = build(shared=shared, mirrored=mirrored)
    written = Written(net)
    x = randn(2, *SHAPE)
    y = 30 * randn(2, 3, seed=1)
    step = 0.3
    expected = 0
    for image, wanted in zip(x, y):
        free, clamped = free_and_clamped(written, written, image, wanted)
        squares = ((written.incidence @ clamped) ** 2 - (written.incidence @ free) ** 2) / 2
        rounded = [step * np.round(reading / step) for reading in (squares, free - clamped)]
        expected += by_parameter(written, *rounded) / (ETA * len(x))
    close(update(net, x, y, ETA, hardware=Hardware(resolution=step)), expected, 1e-9)
    assert (
        np.abs(update(net, x, y, ETA).numpy() - expected).max() > step / 2
    )  # The rounding matters.


@each_wiring
@pytest.mark.parametrize("resolution", [0.0, 1e-9])
def test_each_resistor_has_noise_of_its_own(shared, mirrored, resolution):
    net = build(shared=shared, mirrored=mirrored, scales=(3e6, 1e3, 0.5, 2e-3))
    written = Written(net)
    x = randn(3, *SHAPE)
    y = randn(3, 3, seed=1)
    noise = 0.1
    ones = np.ones(len(written.edges)), np.ones(len(written.nodes))
    totals = by_parameter(written, *ones)
    units = [unit for pair in zip(net.scales, written.units) for unit in pair]
    sizes = [net.get_parameter(name).numel() for name in net.named_weights()]
    unit_of = dict(zip(net.named_weights(), map(np.full, sizes, units)))
    each = np.concatenate([unit_of[name] for name, _ in net.named_parameters()])
    # A sum of `totals / each` readings of deviation `noise / 2`, in a mean over the batch.
    deviation = np.sqrt(totals * each) * noise / 2 / np.sqrt(len(x)) / ETA

    ideal = update(net, x, y, ETA)
    options = {"noise": noise, "hardware": Hardware(resolution=resolution)}
    misses = torch.stack(
        [update(net, x, y, ETA, seed=seed, **options) - ideal for seed in range(40)]
    )
    scores = (misses / torch.from_numpy(deviation)).split(
        [values.numel() for values in net.parameters()], 1
    )
    for score in scores:
        assert score.square().mean().item() == pytest.approx(1, abs=4 * np.sqrt(2 / score.numel()))


@each_wiring
@pytest.mark.parametrize("rule", ["coupled", "centered"])
def test_a_mismatched_copy_equals_its_wiring_written_out(shared, mirrored, rule):
    net = build(shared=shared, mirrored=mirrored)
    mismatch = {
        name: 0.03 * randn(*values.shape, seed=2).abs() for name, values in net.named_parameters()
    }
    other = copy.deepcopy(net)
    for name, values in other.named_parameters():
        values.data += mismatch[name]
    written = Written(net)
    nudged_copy = Written(other)
    image = randn(*SHAPE)
    wanted = 30 * randn(3, seed=1)
    first, second = free_and_clamped(written, nudged_copy, image, wanted)
    span = ETA
    if rule == "centered":
        _, first = free_and_clamped(written, nudged_copy, image, wanted, -ETA)
        span = 2 * ETA
    found = update(net, image, wanted, ETA, rule=rule, hardware=Hardware(mismatch=mismatch))
    close(found, (written.slopes(second) - written.slopes(first)) / span, 1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
@pytest.mark.parametrize("mismatch", [{"conductance": 0.0, "bias": 0.0}, {"conductance.4": 1e-12}])
@pytest.mark.parametrize("rule", ["coupled", "equilibrium_propagation", "overclamp"])
def test_a_slight_mismatch_spares_the_early_layers_of_a_deep_network(
    dtype, tolerance, mismatch, rule
):
    options = {"gain": "auto", "scales": "auto", "mirrored": True, "dtype": dtype}
    layers = LayeredNetwork([6, 12, 10, 10, 8, 2], **options)
    images = ConvolutionalNetwork((1, 1, 6), [(6, (1, 3))] + [(6, (1, 2))] * 2, [8, 2], **options)
    x = randn(3, 6).to(dtype)
    y = randn(3, 2, seed=1).to(dtype)
    for net in layers, images:
        assert net.scales[0] > 1e15
        sizes = [values.numel() for values in net.parameters()]
        ideal = update(net, x, y, 0.5, rule=rule)
        flawed = update(net, x, y, 0.5, rule=rule, hardware=Hardware(mismatch=mismatch))
        for found, expected in zip(flawed.split(sizes), ideal.split(sizes)):
            assert (found - expected).norm() < tolerance * expected.norm()


@pytest.mark.parametrize(
    "flaws",
    [
        {"noise": 0.01},
        {"hardware": Hardware(resolution=0.01)},
        {"hardware": Hardware(mismatch={"bias": 0.1})},
    ],
)
def test_a_change_of_unit_changes_no_flawed_training(flaws):
    x = randn(4, 3)
    y = randn(4, 2, seed=1)
    losses = []
    for unit in (1.0, 2.0**40):
        net = LayeredNetwork([3, 8, 2], gain=4.0, scales=[5 * unit, unit])
        net.bounds["conductance"] = (1e-6, 10.0)
        losses.append(
            physnet.train(net, x, y, steps=4, lr=0.01 / unit, eta=0.5, seed=0, **flaws).loss
        )
    close(*losses)
