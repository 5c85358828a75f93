import subprocess

import pytest
import torch

import physnet
from physnet import PhysnetError
from physnet.terminals import Current, Differential
from tests.helpers import close, flat, make, needs, ngspice, printed_voltages

AS_PEOPLE_WRITE = """My amplifier ; the title
* A comment, and then a blank line

.PARAM load=4.7K  bias = {level}
.param level=1500mV
VDD Vdd GND DC 5V
Vin IN 0 dc 0.3 AC 1 0
vg  gate 0 {bias}
Ibias 0 out 20uA
R1 vdd OUT {load}   $ the load
Rbig out 0 1.5Meg m=2
rs in
* between its lines
+ src 100Ohm
M1 out gate src 0 Small W=20u
+ L=2u
D1 out 0 led area=2
.model small NMOS (LEVEL=1 VTO=0.7 KP=50u GAMMA=.4
+ LAMBDA=1e-2 CGSO=1p)
.MODEL led D(Is=1e-20 N=3 CJO=4p)
.options reltol=1e-9 gmin=1e-20
.control
set numdgt=15
op
print all
.endc
.END
"""


@needs("ngspice")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_netlist_as_people_write_it_agrees_with_ngspice(tmp_path, encoding):
    (tmp_path / "plain.cir").write_text(AS_PEOPLE_WRITE)
    expected = printed_voltages(
        subprocess.run(
            ["ngspice", "-b", "plain.cir"], cwd=tmp_path, capture_output=True, text=True
        ).stdout
    )
    (tmp_path / "saved.cir").write_text(AS_PEOPLE_WRITE, encoding, newline="\r\n")
    net = physnet.load_spice(tmp_path / "saved.cir", ["VIN", "ibias"], ["Out", ("src", "in")])
    close(net([0.3, 20e-6]), [expected["out"], expected["src"] - 0.3], 1e-8)
    assert (net.gate.item(), net.supplies) == (1.5, {net.graph.names.index("vdd"): 5.0})


def test_a_trained_circuit_comes_back_equal(tmp_path):
    net, x, y = make("circuit")
    physnet.train(net, x, y, steps=20, lr=0.5)
    (tmp_path / "net.cir").write_text(physnet.to_spice(net, x[0]))
    back = physnet.load_spice(
        tmp_path / "net.cir", ["V0", "I1", "V2"], ["n10", Differential("n11", "n12")]
    )
    assert (back.sources, back.targets, back.sources[1]) == (net.sources, net.targets, Current(1))
    assert back.edge_table()[0].equal(net.edge_table()[0])
    torch.testing.assert_close(flat(back), flat(net), rtol=1e-15, atol=0)
    close(back(x), net(x))


@needs("ngspice")
@pytest.mark.parametrize(
    ("kind", "tolerance"), [("circuit", 1e-7), ("layered", 1e-5), ("convolutional", 1e-5)]
)
def test_ngspice_gives_a_trained_networks_outputs(tmp_path, kind, tolerance):
    net, x, y = make(kind)
    if (
        kind == "circuit"
    ):  # SPICE rounds off a diode's reverse current, which in these leaky ones would show.
        net.saturation_current.data[:] = 1e-9
    physnet.train(net, x, y, steps=5, lr=0.05)
    nodes, targets = ngspice(net, x[0], tmp_path)
    close(targets, net(x[0]), tolerance)
    close(nodes, net.solve(x[0]).nodes, tolerance)


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        (".include models.lib", "line 5: there is no file 'models.lib'"),
        (".include net.cir", "line 5: net.cir includes itself"),
        ("Q1 a b 0 npn", "line 5: Q1 is a bipolar transistor"),
        (".subckt amp a b", "line 5: .subckt amp has no .ends"),
        (".subckt s p\nX1 p s\n.ends\nX1 b s", "line 6: X1 makes a subcircuit hold itself"),
        (".subckt s p\nR1 p 0 {r}\n.ends\nX1 b s", "line 6: R1 in X1 has '{r}', which needs r"),
        (".subckt s p\nR1 p 0 1\n.ends\nX1 b a s", "line 8: X1 has 2 nodes, but s takes 1"),
        (".subckt s p\nR1 p 0 1\n.ends\nX1 b s m=2", "line 8: X1 sets M"),
        ("R3 b 0 {-2**2}", "line 5: R3.*different ways"),
        ("R3 b 0 {1/0}", "line 5: R3.*no finite value"),
        ("R3 b 0 {__import__('os')}", "line 5: R3.*not read"),
        ("R3 b 0 {" + "(" * 40 + "1" + ")" * 40 + "}", "line 5: R3.*the limit"),
        ("L1 a 0 1m", "line 5: L1 is in parallel with another voltage source"),
        ("I1 b 0 1m\nF1 b 0 I1 2", "line 6: F1 must name the voltage source"),
        ("E1 c 0 value={v(b)}", "line 5: E1 follows a formula"),
        ("B1 b 0 I=v(b)*v(b)", "line 5: B1.*no ideal diode"),
        ("B1 b 0 I=v(a)", "line 5: B1.*no ideal diode"),
        ("B1 b 0 I=v(b)>1 ? v(b) : 0", "line 5: B1 has a current that jumps"),
        (".options defm=2", "line 5: .OPTIONS sets DEFM"),
        (".options gmin=1n\n.options gmin=1p", "line 6: .OPTIONS sets GMIN a second time"),
        (".step param r 1 2 1", "line 5: .STEP is not supported"),
        (".control\nalter r1=2k\n.endc", "line 6: ALTER changes a card"),
        (".control\noption gmin=1m\n.endc", "line 6: OPTION sets GMIN"),
        ("*# alter r1=2k", "line 5: ALTER changes a card"),
        ("R1 b 0 2k", "line 5: R1 appears twice"),
        ("R3 b", "line 5: R3 needs 2 nodes"),
        ("R3 b 0", "line 5: R3 needs a resistance"),
        ("R3 b 0 {2*x}", r"line 5: R3 has '\{2\*x\}'"),
        ("R3 b 0 4k7", "line 5: R3 has '4k7'"),
        ("R3 b 0 1,5k", "line 5: R3 has '5k'"),
        ("R3 b 0 1k tc1=0.1", "line 5: R3 sets TC1"),
        ("V2 c 0 SIN(0 1 1k)", r"line 5: V2 is not constant \(SIN\)"),
        ("D1 b 0 absent", "line 5: D1 names no .model"),
        ("D1 b 0 z\n.model z D(IKF=5)", "line 6: .model z sets IKF"),
        ("M1 b 0 0 0 p\n.model p VDMOS", "line 6: .model p is not a plain NMOS"),
        ("M1 b 0 0 0 n\n.model n NMOS level=3", "line 6: .model n is not of level 1"),
        (".temp 50", "line 5: .TEMP sets a temperature"),
        (".param a=b b=a\nR3 b 0 {a}", "line 6: R3"),
        (".control\nshell touch ran", "line 5: .control has no .endc"),
    ],
)
def test_what_is_not_supported_is_refused_by_name_and_line(tmp_path, cards, message):
    (tmp_path / "net.cir").write_text(f"divider\nV1 a 0 1\nR1 a b 1k\nR2 b 0 3k\n{cards}\n")
    with pytest.raises(PhysnetError, match=message):
        physnet.load_spice(tmp_path / "net.cir", ["V1"], ["b"])


def test_unknown_terminals_and_a_missing_title(tmp_path):
    (path := tmp_path / "net.cir").write_text("R0 b 0 1k\nV1 a 0 1\nR1 a b 1k\nR2 b 0 3k\n")
    with pytest.warns(UserWarning, match="is the title"):
        close(physnet.load_spice(path, ["V1"], ["b"])([1.0]), [0.75])
        for sources, targets, message in [
            (["V2"], ["b"], "only V1"),
            (["V1"], ["c"], "no node"),
            ("V1", ["b"], "list"),
        ]:
            with pytest.raises(PhysnetError, match=message):
                physnet.load_spice(path, sources, targets)


TURNED_AROUND = """Sources between two nodes, and with their ends swapped
V1 0 a -2
VG 0 gate -3
I1 b c 100u
I2 c 0 30u
R1 a b 1k
R2 b c 2k
M1 c gate 0 0 n
.model n NMOS (VTO=0.7 KP=200u)
.options reltol=1e-9 gmin=1e-20
.control
set numdgt=15
op
print all
.endc
.end
"""


@needs("ngspice")
def test_sources_act_in_the_direction_that_ngspice_gives_them(tmp_path):
    (tmp_path / "net.cir").write_text(TURNED_AROUND)
    done = subprocess.run(
        ["ngspice", "-b", "net.cir"], cwd=tmp_path, capture_output=True, text=True
    )
    expected = printed_voltages(done.stdout)
    net = physnet.load_spice(tmp_path / "net.cir", ["I1"], ["b", "c"], solver="dense")
    close(net([100e-6]), [expected["b"], expected["c"]], 1e-7)
