"""No default knows the user's units."""

import math
import warnings

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import physnet
from physnet import (
    CircuitNetwork,
    CoupledLearningOptimizer,
    EnergyNetwork,
    FlowNetwork,
    Graph,
    SpringNetwork,
    Term,
)
from physnet.elements import Resistor, Transistor
from tests.helpers import KINDS, close, flat, jammed, make, randn, run

DIVIDER = Graph([[0, 1], [1, 2]])


def scaled_task(kind, k, length):
    """A network with stiffnesses times `k` and lengths times `length`, and rates to match."""
    net, x, y = make(kind, 2)
    if kind in ("spring", "linear"):
        net, x, y = make("spring", 2)
        graph = Graph(
            net.graph.edges, positions=net.graph.positions * length, box=net.graph.box * length
        )
        net = SpringNetwork(
            graph,
            net.sources,
            net.targets,
            stiffness=k,
            learn=list(net.bounds),
            linear=kind == "linear",
        )
        return net, x, y, {"stiffness": 3e4 * k / length**2, "rest_length": 0.01 / k}, 1.0
    if kind == "chip":
        devices = physnet.Devices(low=1e-3 * k, high=k, stuck=0.1)
        return (
            physnet.ChipNetwork(net.sizes, devices=devices, saturation_current=1e-3 * k),
            x,
            y,
            0.1 * k,
            1.0,
        )
    if kind in ("layered", "convolutional"):
        net = physnet.LayeredNetwork(net.sizes, gain=net.gain) if kind == "layered" else net
        net.bounds["conductance"] = (0.0, float("inf"))
        for values in net.parameters():
            values.data *= k
        return (
            net,
            x * length,
            y * length,
            {"conductance": 0.1 * k / length**2, "bias": 0.1 * k},
            length,
        )
    if kind == "flow":
        net = FlowNetwork(net.graph, net.sources, net.targets, conductance=k)
    elif kind == "circuit":
        parts = [
            Resistor(conductance=k),
            Transistor(gate=length, threshold=0.6 * length, strength=0.1 * k / length),
        ]
        net = CircuitNetwork(net.graph, [0, 1, (2, 3)], net.targets, parts, ground=[31])
        return (
            net,
            2 * x * length,
            y * length,
            {"conductance": 8 * k / length**2, "gate": 0.1 / length},
            length,
        )
    else:
        term = Term(lambda p, q, c: c * (0.5 * (p - q) ** 2 + 0.25 * (p - q) ** 4 / length**2), c=k)
        net = EnergyNetwork(net.graph, net.sources, net.targets, term)
    return net, x * length, y * length, 4 * k / length**2, length


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6)
@given(k=st.integers(-15, 9), length=st.integers(-9, 3))
@example(k=-15, length=-9)
@example(k=9, length=3)
def test_any_units_give_the_same_curve_floors_included(kind, k, length):
    found = []
    for scales in (1.0, 1.0), (10.0**k, 10.0**length):
        net, x, y, lr, unit = scaled_task(kind, *scales)
        loss = physnet.train(net, x, y, steps=6, lr=lr).loss / unit**2
        found.append(
            (
                loss / loss.new_tensor(1e-3 if kind in ("spring", "linear") else 1),
                net.first_weight / scales[0],
            )
        )
        assert physnet.analysis.share_at_floor(net) > 0
    close(found[1][0], found[0][0], 1e-7)
    torch.testing.assert_close(found[1][1], found[0][1], rtol=1e-5, atol=1e-12)


def test_a_network_near_one_has_a_floor_of_a_millionth():
    for typical in (0.4, 1.0, 3.0):
        net = FlowNetwork(jammed(32), [0], [1], conductance=typical)
        assert net.bounds["conductance"] == (1e-6, math.inf)


@pytest.mark.parametrize("solver", ["auto", "dense"])
@pytest.mark.parametrize("how", ["built", "edited", "loaded"])
@pytest.mark.parametrize("given", [[3e-13, 1e-13, 2e-13], [3.0, 1.0, 1e-20], [3.0, 1.0, 0.0]])
def test_no_default_moves_a_given_value(solver, how, given):
    graph, given = Graph([[0, 1], [1, 2], [0, 2]]), torch.tensor(given, dtype=torch.float64)
    net = FlowNetwork(
        graph, [0], [1], ground=[2], conductance=given if how == "built" else 1.0, solver=solver
    )
    if how == "edited":
        net.conductance.data[:] = given
    elif how == "loaded":
        net.load_state_dict({"conductance": given})
    with warnings.catch_warnings(action="error"):
        physnet.train(net, [1.0], [0.75], steps=2, lr=1e-30)
        run(CoupledLearningOptimizer(net, 1e-30), [1.0], [0.75])
    assert flat(net).equal(given)
    assert net.bounds["conductance"][0] <= 1e-5 * given.median()


def test_a_floor_travels_with_the_values(tmp_path):
    net = FlowNetwork(DIVIDER, [0], [1], ground=[2], conductance=1e9)
    net.conductance.data[:] = 1e3
    physnet.save(net, tmp_path / "net.pt")
    other = FlowNetwork(DIVIDER, [0], [1], ground=[2])
    other.load_state_dict(net.state_dict())
    assert (
        physnet.load(tmp_path / "net.pt").bounds == other.bounds == {"conductance": (1e3, math.inf)}
    )


@pytest.mark.parametrize("solver", ["auto", "dense"])
@pytest.mark.parametrize("bounds", [(2.0, 9.0), (0.1, 2.0)])
def test_a_bound_that_is_about_to_move_a_value_warns_once(solver, bounds):
    net = FlowNetwork(DIVIDER, [0], [1], ground=[2], conductance=[1.0, 3.0], solver=solver)
    net.bounds["conductance"] = bounds
    with pytest.warns(
        UserWarning, match=r"conductance\[\d\] is \d, outside its floor and ceiling"
    ) as said:
        physnet.train(net, [1.0], [0.25], steps=5, lr=0.0)
    assert len(said) == 1
    assert 2.0 in flat(net)


@pytest.mark.parametrize("size", [1e-12, 1e-6, 1e-3, 1.0])
@pytest.mark.parametrize("solver", ["auto", "dense"])
def test_tiny_inputs_to_an_energy_of_unit_scale(size, solver):
    """Its large parts cancel, and would hide the inputs from a purely relative tolerance."""
    term = Term(lambda p, q, k: k * ((p - q).exp() + (q - p).exp()), k=randn(2).exp())
    out = EnergyNetwork(DIVIDER, [0], [1], term, pinned=[2], solver=solver)([size])
    currents = term.parameters["k"] * torch.cat([size - out, out]).sinh()
    close(currents[0], currents[1], 1e-13 * size + 2e-15)
