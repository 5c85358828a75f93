"""Netlists as designers write them: files, names, currents, amplifiers and exports."""

import pickle

import pytest
import torch

import physnet
from physnet.elements import Amplifier, Diode, Resistor, Transistor
from physnet.errors import FileError, FileWarning, InputError, UnsupportedError
from tests.helpers import close, flat, needs, ngspice, randn, update
from tests.io.netlists import run_ngspice

pytestmark = pytest.mark.filterwarnings("error::physnet.errors.FileWarning")
DIVIDER = "divider\nV1 in 0 1\nR1 in out 1k\nR2 out 0 3k\n"
CROSSBAR = """A crossbar, with an amplifier that reads one column
V1 w1 0 0.3    * Word line 1
V2 w2 0 0.2
Ib 0 w3 10u
R11 w1 b1 100k
R21 w2 m 200k
Rwire m b1 1k
R31 w3 b1 50k
D1 w3 m d
R12 w1 b2 300k
R22 m b2 150k
Vsense b1 0 0
E1 out 0 0 b2 1e5
Rf out b2 100k
Rload m probe 10k
Rend probe 0 20k
.model d D(IS=1n)
"""


@pytest.fixture
def read(tmp_path):
    def read(text, sources=("V1",), targets=("out",), **options):
        (tmp_path / "net.cir").write_text(text)
        return physnet.load_spice(tmp_path / "net.cir", sources, targets, **options)

    return read


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (DIVIDER.replace("in 0 1", "in 0 1 Rser=1k"), 0.6),
        (DIVIDER + ".param size=2\nV2 b 0 AC {size}\nR3 b out 1k", 3 / 7),
        (DIVIDER + "V2 b 0 DC 1 SIN(0 5 1k)\nR3 b out 1k", 6 / 7),
        (DIVIDER + "R3 out 0 3k $load", 0.6),
        (DIVIDER + "I1 in 0 1m\n.GLOBAL GND\n.tf v(out) V1\n.options TEMP = 27°C", 0.75),
        (DIVIDER + "R3 out Net-(R3-Pad2) 1k\nL1 Net-(R3-Pad2) 0 1m Rser=2k\nC1 out 0 1p", 0.6),
        (DIVIDER + "R3 out $N_0001 1k\nR4 $N_0001 0 2k", 0.6),
        (DIVIDER + ".param a = 1k + 500, b=a>1k ? 2*a : 0\nR3 out 0 r={max(b, 1)}", 0.6),
        (
            DIVIDER + ".global rail\nV2 rail 0 1\n.subckt up p\nR1 p rail 1k\n.ends\nX1 out up",
            6 / 7,
        ),
    ],
)
def test_what_designers_write(read, text, expected):
    close(read(text, solver="dense")([1.0]), [expected])


def test_included_files_and_sections_are_read_and_pasted_in(read, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/load.inc").write_text('.lib "corners.lib" slow\nR9 out 0 {r}\n.end\n')
    sections = ".lib fast\n.param r=1\n.endl\n.lib slow\n.param r=1k\n.endl slow\n"
    (tmp_path / "parts/corners.lib").write_text(sections)
    net = read(DIVIDER.replace("divider", ".include parts/load.inc"), solver="dense")
    close(net([1.0]), [3 / 7])
    (tmp_path / "parts/load.inc").unlink()
    close(read(physnet.to_spice(net), solver="dense")([1.0]), [3 / 7])


@pytest.mark.parametrize(
    "secret", ["root:x:0:0:hunter2", "DB_PASSWORD = hunter2", "dear all hunter2 it is"]
)
def test_a_file_that_is_no_netlist_is_never_quoted(read, tmp_path, secret):
    (tmp_path / "notes").write_text(f"{secret}\n{secret}s\n")
    for text in (DIVIDER + ".include notes", f"{secret}\n{secret}\n"):
        with pytest.raises(FileError, match="Is it a SPICE netlist") as refusal:
            read(text)
        assert not {"hunter2", "password", "dear"} & set(str(refusal.value).lower().split())


def test_a_netlist_that_would_expand_without_limit_is_refused_before_it_does(read, tmp_path):
    levels = [f".subckt s{n} p\nX1 p s{n + 1}\nX2 p s{n + 1}\n.ends" for n in range(40)]
    with pytest.raises(FileError, match="over 2,000,000 devices"):
        read("\n".join([DIVIDER, *levels, ".subckt s40 p\nR1 p 0 1\n.ends\nX1 out s0"]))
    for n in range(15):
        (tmp_path / f"f{n}").write_text(f".include f{n + 1}\n" * 2 * (n < 14))
    with pytest.raises(FileError, match="the limit is 1,000 included files"):
        read(DIVIDER + ".include f0")


def test_an_ambiguous_suffix_and_a_tiny_saturation_current_are_told(read):
    with pytest.warns(FileWarning, match="'1a' was read as amperes"):
        read(DIVIDER + "I1 out 0 1A")
    with pytest.warns(FileWarning, match="EPSMIN"):
        read(DIVIDER + "D1 out 0 d\n.model d D(IS=1e-40)")


def test_cards_learn_by_name_and_only_their_values_change(read, tmp_path):
    text = DIVIDER + "R_weight out 0 {2*10k} ; trims\nD1 0 out d\n.model d D(RS=5)\n.end\n"
    net = read(text, learn=["r_w*"])
    physnet.train(net, [1.0], [0.5], steps=100)
    assert net.card_value("R_weight") == pytest.approx(1500)
    assert len(net.conductance) == 3
    physnet.save(net, tmp_path / "net.pt")
    for kept in (physnet.load(tmp_path / "net.pt"), pickle.loads(pickle.dumps(net))):
        exported = physnet.to_spice(kept)
        assert exported == text.replace("{2*10k}", repr(net.card_value("R_weight")))
    net.unfreeze(["R1"])
    assert net.frozen("conductance").tolist() == [False, True, False]
    with pytest.raises(InputError, match="'D1' is no card whose value can learn"):
        read(text, learn=["D1"])


@needs("ngspice")
@pytest.mark.parametrize("solver", ["sparse", "dense"])
def test_currents_and_an_amplifiers_output_as_targets(read, tmp_path, solver):
    net = read(CROSSBAR, ["V1", "V2", "Ib"], ["I(Vsense)", "out", "probe"], solver=solver)
    x = torch.tensor([0.3, 0.2, 1e-5], dtype=torch.float64, requires_grad=True)
    theirs = run_ngspice(physnet.to_spice(net, x), tmp_path)
    expected = torch.tensor(
        [theirs[name] for name in ("i(vsense)", "v(out)", "v(probe)")], dtype=x.dtype
    )
    close(net(x) / expected, [1, 1, 1], 1e-9)

    def loss():
        return (net(x) / expected * randn(3)).sum()

    loss().backward()
    for seed, values in enumerate([x, net.conductance]):
        step = 1e-5 * values.detach() * randn(len(values), seed=seed)
        with torch.no_grad():
            values += step
            above = loss()
            values -= 2 * step
            below = loss()
            values += step
        assert (values.grad * step).sum().item() == pytest.approx((above - below).item() / 2, 1e-6)
    with pytest.raises(UnsupportedError, match="'out' is an ideal amplifier's output"):
        physnet.train(net, x, expected, steps=1, lr=1.0)


def test_a_current_learns_by_a_local_rule(read):
    passive = CROSSBAR.replace("E1 out 0 0 b2 1e5", "R0 out 0 1k")
    net = read(passive, ["V1", "V2"], ["I(Vsense)"])
    x = torch.tensor([[0.3, 0.2], [0.1, 0.4]], dtype=torch.float64)
    y = net(x).detach() * torch.tensor([[1.1], [0.95]])
    exact = update(net, x, y, rule="gradient")
    close(
        update(net, x, y, 1.0, rule="equilibrium_propagation") / exact.norm(),
        exact / exact.norm(),
        1e-4,
    )
    assert physnet.analysis.alignment(net, x, y) > 0.999
    physnet.train(net, x, y, steps=100)
    close(net(x) / y, [[1], [1]], 1e-3)


def test_a_crossbar_with_no_unknown_voltage(read):
    text = "crossbar\nV1 w 0 1\nR1 w column 1Meg\nVsense column 0 0\n"
    with pytest.raises(InputError, match=r"'I\(VSENSE\)'"):
        read(text, targets=["column"])
    net = read(text, targets=["Vsense"])
    physnet.train(net, [2.0], [5e-6], steps=150)
    assert net.card_value("R1") == pytest.approx(4e5)


def two_layers(**options):
    """Inputs 0 and 1, hidden nodes 2 and 3, their amplifiers' outputs 4 and 5, and the target 6."""
    edges = [(0, 2), (0, 3), (1, 2), (1, 3), (4, 6), (5, 6), (6, 7)]
    parts = [
        Resistor(edges, conductance=1e-3 * (0.5 * randn(7)).exp()),
        Amplifier([(2, 4), (3, 5)], gain=4.0),
        Diode([(2, 7), (7, 3)]),
    ]
    return physnet.CircuitNetwork(physnet.Graph(edges), [0, 1], [6], parts, ground=[7], **options)


@needs("ngspice")
def test_two_way_amplifiers_agree_with_ngspice_and_are_saved(tmp_path):
    net = two_layers()
    close(net.solve([1.5, -0.3]).nodes, ngspice(net, [1.5, -0.3], tmp_path)[0], 1e-8)
    physnet.save(net, tmp_path / "net.pt")
    assert physnet.load(tmp_path / "net.pt")([1.5, -0.3]).equal(net([1.5, -0.3]))


def test_a_nudge_passes_back_through_a_two_way_amplifier(monkeypatch):
    """Each edge follows its gradient. Those before the amplifiers feel it `gain**2` times less."""
    net = two_layers()
    x = randn(3, 2)
    y = randn(3, 1, seed=1)
    local = update(net, x, y, 1e-7, rule="centered_equilibrium_propagation")
    close(local / update(net, x, y, rule="gradient"), [1 / 16] * 4 + [1] * 3, 1e-5)

    plain = two_layers(solver="dense")
    history = physnet.train(net, x, y, steps=5, lr=1e-4)
    physnet.train(plain, x, y, steps=5, lr=1e-4)
    assert history.compiled
    close(flat(net), flat(plain), 1e-12)


@needs("ngspice")
def test_a_p_channel_mirrors_an_n_channel_and_learns(tmp_path):
    def follower(sign, channel):
        law = {"threshold": 0.7 * sign, "body_effect": 0.4, "modulation": 0.05}
        parts = [
            Transistor([(0, 1, 1)], gate=2.0 * sign, channel=channel, **law),
            Resistor([(1, 2)], conductance=1e-3),
        ]
        chain = physnet.Graph([(0, 1), (1, 2)])
        return physnet.CircuitNetwork(chain, [0], [1], parts, ground=[2], learn="gate")

    net = follower(-1, "p")
    close(net([-1.0]), -follower(1, "n")([1.0]))
    close(net([-1.0]), ngspice(net, [-1.0], tmp_path)[1], 1e-8)
    physnet.train(net, [-1.0], [-0.5], steps=200)
    close(net([-1.0]), [-0.5], 1e-6)


@needs("ngspice")
def test_exports_run_at_the_ends_of_the_scales(tmp_path):
    pipes = physnet.FlowNetwork(
        physnet.graphs.lattice(12), [0], [13], ground=[143], conductance=1e-16
    )
    close(pipes([1.0]), ngspice(pipes, [1.0], tmp_path)[1], 1e-9)
    parts = [Resistor([(0, 1)], conductance=1e-3), Diode([(1, 2)], saturation_current=1e-40)]
    lamp = physnet.CircuitNetwork(physnet.Graph([(0, 1), (1, 2)]), [0], [1], parts, ground=[2])
    close(lamp([5.0]), ngspice(lamp, [5.0], tmp_path)[1], 1e-6)


@needs("ngspice")
def test_ngspice_prints_a_target_that_kicad_named(read, tmp_path):
    net = read(DIVIDER.replace("out", "Net-(R1-Pad2)"), targets=["Net-(R1-Pad2)"], solver="dense")
    assert list(run_ngspice(physnet.to_spice(net, [2.0]), tmp_path).values()) == [
        pytest.approx(1.5)
    ]


def test_the_state_of_a_netlist_has_no_entry_for_what_never_learns(read):
    """So one that an earlier release saved still loads."""
    net = read(DIVIDER + "Vg g 0 2\nM1 out g 0 0 n\nD1 out 0 d\n.model n NMOS\n.model d D")
    assert {name: len(values) for name, values in net.named_parameters()} == {
        "conductance": 2,
        **dict.fromkeys(["gate", "threshold", "strength", "saturation_current", "ideality"], 1),
    }


SUBCIRCUIT = ".subckt d p n w=1k l=1\nR1 p n {l}\n.ends\n"


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (SUBCIRCUIT + ".param w=3k\nX1 out 0 d l={w}", "another value inside d"),
        (SUBCIRCUIT + ".param w=3k\nX1 out 0 d w={w/3} l={2*w}", "another value inside d"),
        (SUBCIRCUIT + "X1 out 0 d m=3", "multiplier"),
        (".param w=10mil\nR3 out 0 {w}", "milli"),
        ("R3 out 0 4k7", "For 4.7k, write"),
        (".if (1)\nR3 out 0 1\n.else\nR3 out 0 2\n.endif", "branch that applies"),
    ],
)
def test_what_simulators_read_in_different_ways_is_refused(read, more, message):
    with pytest.raises(FileError, match=message):
        read(DIVIDER + more)


def test_a_parameter_that_is_passed_on_under_its_own_name_is_the_callers(read):
    net = read(DIVIDER + SUBCIRCUIT + ".param w=3k\nX1 out 0 d w={w} l={w}")
    close(net([1.0]), [0.6])


def test_an_impedance_is_measured_with_a_current_alone(read):
    text = "impedance\nI1 0 out AC 1m\nR1 out 0 1k\nC1 out 0 100n\n"
    volts = read(text, ["I1"], frequency=1e3)([1e-3]).item()
    assert volts == pytest.approx(1e-3 / (1e-3 + 2j * torch.pi * 1e3 * 100e-9), rel=1e-12)
    with pytest.raises(FileError, match="CSHUNT"):
        read(text + ".options cshunt=1p", ["I1"], frequency=1e3)
    with pytest.raises(InputError, match="negative"):
        physnet.train(read(text, ["I1"], frequency=1e3, magnitude=True), [1e-3], [-0.5], steps=1)


@pytest.mark.parametrize(
    ("text", "desired"),
    [
        ("R2 m out 2k\nE1 o 0 0 m 1e5\nRo o out 50", -1.0),
        ("R2 m 0 2k\nE1 o 0 m 0 1\nR3 o out 1k\nR4 out 0 1k", 0.2),
    ],
)
def test_a_nudge_that_is_lost_in_a_one_way_amplifier_is_told(read, text, desired):
    net = read("amplifier\nV1 in 0 1\nR1 in m 1k\n" + text, learn=["R1"])
    with pytest.warns(RuntimeWarning, match="rule='gradient'"):
        physnet.train(net, [1.0], [desired], steps=50)
    physnet.train(net, [1.0], [desired], steps=200, rule="gradient")
    close(net([1.0]), [desired], 1e-6)
