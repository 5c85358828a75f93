import copy

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

import physnet
from physnet import (
    FlowNetwork,
    Graph,
    Hardware,
    PhysnetError,
    Recording,
    calibrate,
    calibrate_hardware,
)
from physnet.experiments.machine import recordings, twin
from physnet.twin import replay
from physnet.twin.fitting import rms
from tests.helpers import KINDS, close, flat, make, randn


def test_a_chip_says_how_to_give_it_measurements():
    net, x, _ = make("chip")
    with pytest.raises(physnet.PhysnetError, match="crossbars"):
        physnet.calibrate(net, x, net.solve(x).nodes + 0.01, fit="conductance.0")


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "chip"])
def test_every_kind_fits_its_nodes_with_readings_missing(kind):
    (net, x, _), (true, _, _) = make(kind, 6), make(kind, 6)
    name, weight = next(iter(true.named_weights().items()))
    with torch.no_grad():
        weight.values.mul_(1 + 0.05 * randn(*weight.values.shape))
    nodes = true.solve(x).nodes
    nodes[randn(*nodes.shape) > 1] = torch.nan
    report = calibrate(net, x, nodes, fit=name, progress=False)
    assert report.residual < 1e-5 * report.initial_residual
    assert rms(net.solve(x).nodes - nodes) == pytest.approx(report.residual, abs=1e-10)


def test_what_the_data_fix_is_recovered_and_the_rest_is_named():
    """The last edge is a dead end.

    Without a known current, the common scale of the others is free too.
    """
    graph, true = Graph([(0, 1), (1, 2), (2, 3), (1, 4)]), [2.0, 0.5, 1.5, 3.0]
    for source, undetermined in (physnet.terminals.Current(0), [3]), (0, [0, 1, 2, 3]):
        net, real = (
            FlowNetwork(graph, [source], [2], ground=[3], conductance=k) for k in (1.0, true)
        )
        report = calibrate(
            net, [[1.0], [2.0]], real.solve([[1.0], [2.0]]).nodes, fit="conductance", progress=False
        )
        assert report.undetermined["conductance"].nonzero()[:, 0].tolist() == undetermined
        assert "undetermined" in str(report)
        if source != 0:
            close(net.conductance, [2.0, 0.5, 1.5, 1.0], 1e-6)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda nodes: nodes.T, "shape"),
        (lambda nodes: nodes[:-1], "cut short"),
        (lambda nodes: nodes[:0], "shape"),
        (lambda nodes: 1e3 * nodes, "units"),
        (lambda nodes: nodes / 1e3, "units"),
        (lambda nodes: nodes * np.nan, "no reading"),
    ],
)
def test_bad_readings_are_named_and_change_nothing(spoil, message):
    net, x, y = make("flow")
    with pytest.raises(PhysnetError, match=message):
        calibrate(net, x, spoil(net.solve(x).nodes), fit="conductance")
    gates = spoil(net.conductance.detach().expand(3, -1))
    with pytest.raises(PhysnetError, match=message):
        calibrate_hardware(
            net, [Recording(x, y, [0, 1, 2], {"conductance": gates})], fit=["lr"], lr=1.0
        )
    assert (net.conductance == 1).all()


def test_a_fit_that_runs_out_changes_nothing():
    net, x, _ = make("flow")
    nodes = make("flow", conductance=randn(net.graph.num_edges).exp())[0].solve(x).nodes
    with pytest.raises(PhysnetError, match="nothing was changed"):
        calibrate(net, x, nodes, fit="conductance", evaluations=2, progress=False)
    assert (net.conductance == 1).all()


def test_a_synthetic_machines_flaws_are_recovered_or_named():
    """Mismatch on the edge between the two sources changes no voltage."""
    graph = Graph([(0, 1), (0, 2), (1, 3), (2, 3), (2, 4), (3, 4), (4, 5), (3, 5)])
    net = FlowNetwork(graph, [0, 1], [4], ground=[5])
    net.bounds["conductance"] = (0.1, 10.0)
    (true,) = Hardware.sample(
        net, 1, bias={"conductance": 2e-4}, mismatch={"conductance": 0.01}, clamp_offset=0.005
    )
    runs = []
    for seed in range(3):
        x, y, machine, snapshots = (
            randn(2, 2, seed=seed),
            0.2 * randn(2, 1, seed=9 + seed),
            copy.deepcopy(net),
            [],
        )
        for _ in range(21):
            snapshots.append(flat(machine))
            physnet.train(machine, x, y, steps=20, lr=0.03, eta=0.5, repeat=10, hardware=true)
        runs.append(
            Recording(x, y, 20 * np.arange(21), {"conductance": torch.stack(snapshots)}, 10)
        )
    flaws = ["bias.conductance", "mismatch.conductance", "clamp_offset", "lr"]
    fit = calibrate_hardware(net, runs, fit=flaws, lr=0.02, eta=0.5, progress=False)
    close(fit.hardware.bias["conductance"], true.bias["conductance"], 2e-6)
    close(fit.hardware.clamp_offset, true.clamp_offset, 5e-5)
    assert fit.lr == pytest.approx(0.03, rel=1e-3)
    assert not fit.undetermined["bias.conductance"].any()
    assert fit.undetermined["mismatch.conductance"][0]
    assert (net.conductance == 1).all()
    with pytest.raises(PhysnetError, match="gate"):
        calibrate_hardware(net, runs, fit=["bias.gate"], lr=0.02)


def test_ideal_transistors_predict_the_real_machine_better_than_resistors(shared_data):
    pytest.importorskip("matio")
    files = recordings.read_all(shared_data / "transistors")
    measured, predicted = twin.node_voltages(recordings.ideal(), files)
    gates, nodes = recordings.stacked(files)
    incidence = np.eye(16)[np.array(recordings.EDGES)].transpose(0, 2, 1) @ [1, -1]
    rows = np.einsum("ei,se,ej->sij", incidence, (gates - 0.62).clip(1e-6), incidence)[
        :, recordings.INNER
    ]
    pulls = rows[:, :, recordings.SOURCES] @ nodes[:, recordings.SOURCES, None]
    linear = -np.linalg.solve(rows[:, :, recordings.INNER], pulls)[..., 0]
    assert rms(predicted - measured) < min(5e-3, rms(linear - measured))


def test_a_recording_that_is_cut_short_is_named(shared_data, tmp_path):
    pytest.importorskip("matio")
    path = min((shared_data / "transistors").glob("*.mat"))
    for size in 0, 100, path.stat().st_size // 2:
        (tmp_path / path.name).write_bytes(path.read_bytes()[:size])
        with pytest.raises(PhysnetError, match=f"{path.name} is damaged"):
            recordings.read_all(tmp_path)


def test_the_uncertainty_is_the_standard_error_of_a_linear_regression():
    """A current `x` through one pipe to the ground gives the pressure `x / k`: a line through the
    origin.
    """
    x = 1 + randn(200, 1).abs()
    measured = x / 250 + 1e-4 * randn(200, 1, seed=1)
    net = FlowNetwork(
        Graph([(0, 1)]), [physnet.terminals.Current(0)], [0], ground=[1], conductance=200.0
    )
    nodes = torch.cat([measured, torch.full_like(x, torch.nan)], 1)
    report = calibrate(net, x, nodes, fit="conductance", progress=False)

    slope = (x * measured).sum() / x.square().sum()
    error_of_slope = (measured - slope * x).std() / x.norm()
    assert net.conductance.item() == pytest.approx(1 / slope.item(), rel=1e-5)
    assert report.uncertainty["conductance"].item() == pytest.approx(
        (error_of_slope / slope**2).item(), rel=0.01
    )


def test_spread_and_noise_give_the_most_probable_value():
    """One reading of `1 / k`, and a normal prior on `k`. They pull about equally."""
    net = FlowNetwork(
        Graph([(0, 1)]), [physnet.terminals.Current(0)], [0], ground=[1], conductance=2.0
    )
    calibrate(
        net,
        [[1.0]],
        [[0.45, 0.0]],
        fit="conductance",
        spread={"conductance": 0.2},
        noise=0.04,
        progress=False,
    )
    best = minimize_scalar(
        lambda k: ((1 / k - 0.45) / 0.04) ** 2 + ((k - 2) / 0.2) ** 2, bounds=(1, 3)
    )
    assert net.conductance.item() == pytest.approx(best.x, abs=2e-3)


def test_a_stride_leaves_the_bias_in_units_of_the_machines_steps():
    """With no input nothing is learned, so each conductance moves by its bias at each step."""
    net = FlowNetwork(Graph([(0, 1), (1, 2)]), [0], [1], ground=[2])
    bias = np.array([2e-3, -1e-3])
    steps = 20 * np.arange(6)
    run = Recording([[0.0]], [[0.0]], steps, {"conductance": 1 + np.outer(steps, bias)})
    fit = calibrate_hardware(net, [run], fit=["bias.conductance"], lr=0.1, stride=5, progress=False)
    close(fit.hardware.bias["conductance"], bias, 1e-8)


def test_a_replay_goes_on_from_the_recorded_parameters_after_each_segment():
    def divider(conductance):
        graph = physnet.Graph([(0, 1), (1, 2)])
        return physnet.FlowNetwork(graph, [0], [1], ground=[2], conductance=conductance)

    recorded = [[1.0, 1.0], [3.0, 0.5], [2.0, 2.0]]
    net = divider(recorded[0])
    recording = physnet.Recording([1.0], [0.3], [0, 5, 10], {"conductance": recorded})
    machine = replay.Machine(None, 0.1, 1e-3)
    found = replay.replay(net, replay.checked(net, recording), [machine], "coupled", segment=0.5)

    restarted = divider(recorded[1])
    physnet.train(restarted, [1.0], [0.3], steps=5, lr=0.1)
    close(found["conductance"][0, 2], restarted.conductance, 1e-12)
