"""The chip: against ngspice and closed forms, with each of its flaws."""

import copy
import math

import numpy as np
import pytest
import scipy.special
import torch
from sklearn.datasets import load_digits

import physnet
from physnet import ChipNetwork, CoupledLearningOptimizer, Devices
from physnet.errors import InputError, PhysnetError, SolveError, UnsupportedError
from physnet.networks.chip.nodes import Circuitry, Nodes, wright_omega
from tests.helpers import close, flat, needs, ngspice, randn, run

PERFECT = Devices(bits=None, spread=0.0, stuck=0.0)
CHIPS = {
    "plain": ([5, 6, 3], {}),
    "no hidden layer": ([5, 3], {"tile": 4, "wire_resistance": 200.0}),
    "on the rails": ([5, 6, 3], {"gain": 200.0, "feedback": 0.01, "rail": 0.3}),
    "wires": ([5, 6, 3], {"tile": 4, "wire_resistance": 200.0}),
    "one tile": ([5, 6, 3], {"wire_resistance": 2000.0}),
    "deep": ([5, 6, 4, 3], {"tile": 5, "wire_resistance": 50.0, "volts": 2.0}),
}


def chip(name, **more):
    sizes, options = CHIPS[name]
    return ChipNetwork(sizes, **{"devices": Devices(stuck=0.1), **options, **more})


def ends_of(net, nodes):
    """The rows and the columns of each crossbar, from the nodes as `solve` lists them."""
    nodes = torch.tensor(nodes, dtype=torch.float64)
    rows, nodes = nodes.tensor_split([2 * net.sizes[0] + 2])
    supplies = rows[-2:]
    for size in net.sizes[1:]:
        columns, outputs, nodes = nodes.tensor_split([size, 2 * size])
        yield rows, columns
        rows = torch.cat([outputs, supplies])


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-14), (torch.float32, 1e-6)])
def test_wrights_omega(dtype, tolerance):
    x = torch.cat([torch.linspace(-60, 60, 2001), torch.logspace(1, 7, 50)]).to(dtype)
    exact = torch.from_numpy(scipy.special.wrightomega(x.double().numpy()))
    assert ((wright_omega(x) - exact).abs() <= tolerance * (1 + exact)).all()


@pytest.mark.parametrize("rail", [0.2, 30.0])
def test_the_nodes_kernel_equals_the_plain_formulas(rail):
    circuitry = Circuitry(60.0, 1.5, rail, 1e-9)
    parts = 1e-3 * randn(40), 1e-2 * randn(40, seed=1).exp(), 1e-4 * randn(40, seed=2).exp()
    current = (randn(50, 40) * torch.logspace(-6, -1, 50)[:, None]).float()
    fast = Nodes(circuitry, *(each.float() for each in parts)).solve(current)
    exact = Nodes(circuitry, *parts).solve_plainly(current.double())
    for found, expected in zip(fast, exact):
        torch.testing.assert_close(found.double(), expected, rtol=1e-4, atol=1e-5)


@needs("ngspice")
@pytest.mark.parametrize("name", CHIPS)
def test_nodes_and_updates_agree_with_ngspice(name, tmp_path, monkeypatch):
    net = chip(name, read_noise=0.0)
    x = randn(5).tanh()
    state = net.solve(x)
    free, outputs = ngspice(net, x, tmp_path)
    assert (state.nodes - torch.tensor(free, dtype=torch.float64)).abs().max() < 1e-6
    close(state.outputs, outputs, 1e-5)
    assert state.residual < 1e-14
    if name == "on the rails":
        assert (state.nodes[12:].abs() == 0.3).any()

    desired = torch.tensor([0.2, -0.1, 0.0], dtype=torch.float64)
    CoupledLearningOptimizer(net, 1.0, eta=1.0).backward(x, desired)
    cards, targets = net.spice_cards(x)
    cards += [f"Vclamp{t} {targets[t][2:-1]} 0 {desired[t]}" for t in range(3)]
    monkeypatch.setattr(net, "spice_cards", lambda _: (cards, targets))
    clamped, _ = ngspice(net, x, tmp_path)
    for g, *states in zip(net.conductance, ends_of(net, free), ends_of(net, clamped)):
        before, after = ((rows[:, None] - columns) ** 2 / 2 for rows, columns in states)
        close(g.grad, after - before, 1e-4)


@pytest.mark.parametrize("name", ["plain", "on the rails"])
def test_the_exact_gradient_is_that_of_finite_differences(name):
    net = chip(name, devices=Devices(bits=None, stuck=0.1), read_noise=0.0)
    for g in net.conductance:
        g.data.mul_(0.5).add_(5e-6)  # Clear of the bounds.
    x = randn(3, 5).tanh().requires_grad_()
    names = [name for name, _ in net.named_parameters()]

    def outputs(x, *microsiemens):
        values = {name: 1e-6 * g for name, g in zip(names, microsiemens)}
        return torch.func.functional_call(net, values, x)

    weights = [(1e6 * g).detach().requires_grad_() for g in net.parameters()]
    assert torch.autograd.gradcheck(outputs, (x, *weights), atol=1e-6)


def test_wires_pass_a_gradient_to_the_inputs_but_have_none_by_the_devices():
    net = chip("deep", read_noise=0.0)
    x = randn(1, 5).tanh().requires_grad_()
    with pytest.raises(UnsupportedError, match="local rule"):
        net(x).sum().backward()
    assert torch.autograd.gradcheck(net.requires_grad_(False), x, atol=1e-6)


def test_wires_are_extrapolated_only_in_training_and_only_when_asked():
    exact, quick = (chip("wires", read_noise=0.0, wire_refresh=n) for n in (1, 3))
    x = randn(4, 5).tanh()
    errors = []
    for _ in range(4):
        errors.append((quick(x) - exact(x)).abs().max().item())
        for g in (*exact.conductance, *quick.conductance):
            g.data[::3] += 3e-6
    assert errors[0] == errors[3] == 0
    assert 0 < max(errors) < 0.02 * exact(x).abs().max()
    assert quick.solve(x).outputs.equal(exact(x))
    quick.conductance[0].data += 3e-6
    assert quick.eval()(x).equal(quick.solve(x).outputs)


def test_each_device_draws_its_own_flaws():
    net = ChipNetwork([200, 200, 2], devices=Devices(bits=3, spread=0.1, stuck=0.05))
    weights = net.conductance[0].data.uniform_(1e-6, 100e-6)
    g = net.device_conductances()[0]
    stuck = (g == 1e-6) | (g == 100e-6)
    levels = torch.linspace(1e-6, 100e-6, 8, dtype=torch.float64)
    nearest = levels[(weights[..., None] - levels).abs().argmin(-1)]
    assert stuck.double().mean() == pytest.approx(0.05, rel=0.05)
    assert (g / nearest)[~stuck].std() == pytest.approx(0.1, rel=0.02)
    assert net.crossbars[0].offset.std() == pytest.approx(1e-3, rel=0.2)
    weights.fill_(50e-6)
    assert net.device_conductances()[0][stuck].equal(g[stuck])
    assert not ChipNetwork([200, 200, 2], seed=1).crossbars[0].error.equal(net.crossbars[0].error)


def test_measured_levels_and_flaws():
    devices = Devices(levels=[1e-6, 4e-6, 20e-6], spread=[0.4, 0.2, 0.1], stuck=0.0)
    net = ChipNetwork([1, 1], devices=devices, read_noise=0.0)
    net.conductance[0].data[:, 0] = torch.tensor([2e-6, 3e-6, 13e-6, 9e-6])
    flaws = net.crossbars[0]
    flaws.error.fill_(0.1)
    flaws.floor[3] = flaws.ceiling[3] = 7e-6
    close(net.device_conductances()[0][:, 0], [1.4e-6, 4.8e-6, 22e-6, 7e-6])
    close(net([0.5]), [(0.5 * (1.4 - 4.8) + 22 - 7) / (1.4 + 4.8 + 22 + 7)])
    flaws.floor.zero_()
    flaws.ceiling.zero_()
    with pytest.raises(SolveError, match="No device joins node 0"):
        net([0.5])


def test_phase_change_memory_has_the_published_spread():
    devices = Devices.phase_change()
    assert devices.high == pytest.approx(25e-6)
    assert devices.spread[-1] * devices.high == pytest.approx(1.055e-6, rel=1e-3)


def test_readings_have_their_noise_and_resolution_and_solve_has_none():
    x = torch.ones(4000, 5, dtype=torch.float64)
    net = chip("plain", read_noise=2e-3)
    assert (net(x) - net.solve(x).outputs).std().item() == pytest.approx(2e-3, rel=0.03)
    assert not net(x).equal(net(x))
    coarse = chip("plain", read_noise=0.0, read_resolution=5e-3)
    close(coarse(x), (coarse.solve(x).outputs / 5e-3).round() * 5e-3)


def test_an_update_is_made_of_the_measured_voltages_alone():
    net = chip("plain", read_noise=0.0, read_resolution=1e-2)
    x = randn(5).tanh()
    CoupledLearningOptimizer(net, 1.0, eta=1.0).backward(x, net(x).detach() + 0.3)
    for g in net.conductance:
        assert g.grad.any()
        close(2e4 * g.grad, (2e4 * g.grad).round(), 1e-9)  # Half the squares of whole steps.


def pulsed(change, start=50.5e-6, **options):
    devices = Devices(bits=8, pulsed=True, **options)
    state = torch.full((200, 200), start, dtype=torch.float64)
    asked = torch.full_like(state, change * devices.step)
    after = devices.after_pulses(state, asked, torch.Generator().manual_seed(0))
    return (after - state) / devices.step


def test_pulses_are_whole_unbiased_noisy_and_asymmetric():
    moves = pulsed(-0.3)
    assert set(moves.round(decimals=6).unique().tolist()) == {-1, 0}
    assert moves.mean().item() == pytest.approx(-0.3, abs=0.01)
    assert pulsed(4, pulse_noise=0.3).std().item() == pytest.approx(0.6, rel=0.03)
    for sign in (1, -1):
        place = 0.5  # From -1 to 1.
        for _ in range(7):
            place += 2 / 255 * (sign - 0.8 * place)
        moves = pulsed(7 * sign, start=75.25e-6, asymmetry=0.8)
        close(moves[0, 0], (place - 0.5) * 255 / 2, 1e-9)


def test_a_pulsed_chip_keeps_nothing_between_its_levels():
    net = chip("plain", devices=Devices(bits=5, pulsed=True))
    before = flat(net)
    net.freeze(parameter="conductance.1")
    physnet.train(net, randn(4, 5).tanh(), 0.1 * randn(4, 3), steps=10, lr=1e-4, eta=1.0)
    levels = (flat(net) - 1e-6) / net.devices.step
    close(levels, levels.round(), 1e-9)
    assert not flat(net).equal(before)
    assert flat(net)[-24:].equal(before[-24:])


@pytest.mark.parametrize(
    "devices",
    [
        Devices.phase_change(),
        Devices(bits=8, pulsed=True, pulse_noise=0.3, asymmetry=1.0, transfer=0.05),
    ],
)
def test_a_saved_chip_goes_on_exactly(devices, tmp_path):
    net = chip("wires", devices=devices, seed=None)
    x, y = randn(4, 5).tanh(), 0.1 * randn(4, 3)
    run(CoupledLearningOptimizer(net, 1e-4, 1.0), x, y)
    physnet.save(net, tmp_path / "chip.pt")
    copies = [net, physnet.load(tmp_path / "chip.pt"), copy.deepcopy(net)]
    losses = [run(CoupledLearningOptimizer(each, 1e-4, 1.0), x, y) for each in copies]
    assert losses[0] == losses[1] == losses[2]
    assert copies[1].devices == devices


def test_a_chip_learns_digits_in_place_with_no_rate_given():
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    x, labels = images[:100] / 16, labels[:100]
    net = ChipNetwork([64, 64, 10])
    y = 0.3 * torch.eye(10)[labels]
    physnet.train(net, x, y, steps=200, eta=1.0, rule="centered", base=torch.optim.Adam)
    assert (net(x).argmax(1) == labels).double().mean() > 0.95


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"low": 1e-4, "high": 1e-6}, "high"),
        ({"low": 0}, "low"),
        ({"bits": 0}, "bits"),
        ({"bits": 40}, "bits"),
        ({"stuck": 5}, "stuck"),
        ({"spread": math.nan}, "spread"),
        ({"levels": [2e-6, 1e-6]}, "rising"),
        ({"levels": [1e-6, 2e-6], "spread": [0.1]}, "one for each level"),
        ({"asymmetry": 0.5}, "pulsed=True"),
        ({"pulsed": True, "bits": None}, "needs bits"),
        ({"pulsed": True, "transfer": 0.1}, "asymmetry"),
    ],
)
def test_impossible_devices_are_refused(options, message):
    with pytest.raises(PhysnetError, match=message):
        Devices(**options)


@pytest.mark.parametrize("name", ["gain", "feedback", "rail", "volts", "read_noise", "tile"])
def test_impossible_chips_are_refused(name):
    with pytest.raises(InputError, match=name):
        ChipNetwork([2, 2], **{name: -1})


def test_the_budget_of_a_divider():
    net = ChipNetwork([1, 1], devices=PERFECT)
    net.conductance[0].data[:, 0] = torch.tensor([30e-6, 10e-6, 5e-6, 5e-6], dtype=torch.float64)
    found = physnet.analysis.budget(net, [1.0], [0.5], eta=0.5)
    watts = 35e-6 * 0.6**2 + 15e-6 * 1.4**2
    close(found.layers[0], [0.4, 0.4, 5e-6, 30e-6, watts, 0.05])
    assert "5 µS to 30 µS" in str(found)
    assert not found.unmeasurable
    assert "too small" in str(physnet.analysis.budget(net, [1.0], [0.5], eta=1e-5))


@pytest.mark.parametrize("mirrored", [False, True])
def test_the_budgets_watts_are_what_the_resistors_dissipate(mirrored):
    net = physnet.LayeredNetwork([3, 4, 2], gain=5.0, scales=(3.0, 0.5), mirrored=mirrored)
    x = randn(3)
    nodes = {f"n{i}": v for i, v in enumerate(net.solve(x).nodes.tolist())}
    cards = [line.split() for line in physnet.to_spice(net, x).splitlines() if line[0] == "R"]
    watts = np.sum([(nodes[a] - nodes[b]) ** 2 / float(ohms) for _, a, b, ohms in cards])
    assert physnet.analysis.budget(net, x, [0.0, 1.0], eta=0.1).watts == pytest.approx(watts)


@pytest.mark.parametrize("options", [{}, {"asymmetry": 0.5}])
def test_weights_that_are_programmed_onto_a_pulsed_chip_take_its_levels(options):
    devices = Devices(bits=2, spread=0.0, stuck=0.0, pulsed=True, **options)
    net = ChipNetwork([3, 4, 2], devices=devices)
    net.load_state_dict(dict(ChipNetwork([3, 4, 2], seed=1).named_parameters()))
    found = (1e6 * net.device_conductances()[1]).round(decimals=6)
    assert set(found.unique().tolist()) <= {1, 34, 67, 100}


def test_settings_are_checked_when_they_change():
    net = chip("wires", read_noise=0.0, wire_refresh=50)
    for name, value in {"rail": -1.0, "offset": 0.1, "devices": PERFECT}.items():
        with pytest.raises(InputError, match=name):
            setattr(net, name, value)
    x = randn(5).tanh()
    net(x)
    net.gain = 20
    net.load_state_dict(chip("wires", seed=3).state_dict())
    assert net(x).equal(chip("wires", seed=3, gain=20).solve(x).outputs)


@pytest.mark.parametrize(("flaw", "value"), [("error", math.nan), ("floor", 1.0), ("ceiling", -1)])
def test_impossible_measured_flaws_are_named(flaw, value):
    net = chip("plain")
    getattr(net.crossbars[0], flaw).fill_(value)
    with pytest.raises(InputError, match=rf"crossbars\[0\].*{flaw}"):
        net(torch.ones(5))


def test_a_chip_of_one_bit_starts_with_a_signal():
    net = ChipNetwork([8, 8, 2], devices=Devices(bits=1, spread=0.0, stuck=0.0), read_noise=0.0)
    assert not net(torch.ones(8)).equal(net(torch.zeros(8)))


def test_the_budget_sees_a_nudge_that_is_lost_to_rounding():
    net = chip("plain", read_noise=0.0, read_resolution=0.2)
    assert physnet.analysis.budget(net, randn(5).tanh(), [0.3] * 3, eta=1.0).unmeasurable == [1]
