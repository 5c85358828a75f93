"""`PHYSNET_NETLISTS=500 pytest -s tests/io/test_random_netlists.py` tries that many."""

import os
import re

import pytest
import torch

import physnet
from physnet.errors import SolveError
from tests.helpers import needs, randn
from tests.io.netlists import RandomNetlist, run_ngspice

pytestmark = needs("ngspice")
SEEDS = range(int(os.environ.get("PHYSNET_NETLISTS", 12)))


def largest_miss(net, x, text, folder):
    """Over the nodes that both name. A part's inner nodes are ours alone."""
    nodes = dict(zip(net.graph.names, net.solve([x]).nodes.tolist()))
    named = [name for name in nodes if "#" not in name and name != "0"]
    theirs = run_ngspice(text, folder)
    miss = max(abs(nodes[name] - theirs[name]) for name in named)
    if miss > 0.1 and is_active(text) and ".nodeset" not in text:
        print("\nseveral steady states")
        guesses = " ".join(f"v({name})={nodes[name]}" for name in named)
        return largest_miss(
            net, x, text.replace(".control", f".nodeset {guesses}\n.control", 1), folder
        )
    return miss


def is_active(text):
    return re.search("(?m)^[EFGHM]_", text) is not None


def disturb(net, seed):
    """As if every parameter had learned."""
    with torch.no_grad():
        for name, values in net.named_parameters():
            values *= (0.1 * randn(len(values), seed=seed)).exp().where(~net.frozen(name), 1.0)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("hertz", "tolerance"), [(None, 1e-5), (3e3, 1e-9)], ids=["dc", "ac"])
def test_a_netlist_and_its_export_agree_with_ngspice(tmp_path, seed, hertz, tolerance):
    netlist = RandomNetlist(seed, hertz)
    (tmp_path / "net.cir").write_text(netlist.text)
    # One netlist in four takes the compiled solver, where each new mix of elements costs a second.
    solver = "dense" if seed % 4 and len(SEEDS) < 100 else "sparse"
    net = physnet.load_spice(tmp_path / "net.cir", ["V1"], ["n0"], frequency=hertz, solver=solver)
    assert physnet.to_spice(net) == netlist.text
    try:
        miss = largest_miss(net, netlist.input, netlist.text, tmp_path)
    except SolveError as refusal:
        # ngspice returns an unstable operating point as it does any other.
        assert "unstable" in str(refusal)
        assert is_active(netlist.text)
        pytest.skip(str(refusal))
    print(f"\nmiss {hertz} {miss:.2e}")
    assert miss < tolerance

    disturb(net, seed)
    exported = physnet.to_spice(net, [0.5])
    # Only the first analysis counts: at each one, ngspice 39 multiplies a diode's area by its M.
    first_analysis = exported.replace(".endc", "print all\nquit\n.endc", 1)
    assert largest_miss(net, 0.5, first_analysis, tmp_path) < tolerance
    (tmp_path / "again.cir").write_text(exported)
    again = physnet.load_spice(
        tmp_path / "again.cir", ["V1"], ["n0"], frequency=hertz, solver="dense"
    )
    assert again([0.5]).item() == pytest.approx(net([0.5]).item(), abs=1e-9)
