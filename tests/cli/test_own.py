"""`physnet train`, `predict` and `export`."""

import csv
import io
import json
import math
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import physnet
from physnet.cli import main
from physnet.experiments.own import run as own_run
from physnet.experiments.own.terminals import column_names
from tests.helpers import ROOT, close, flat, make, needs, printed_voltages

BRIDGE = "from,to,R (ohm),note\n1,2,1000,a\n2,3,3000,b\n2,4,2000,c\n3,4,500,d\n4,5,1500,e\n"
TRAIN = "train bridge.csv --examples table.csv --sources 1 --ground 5 --targets 3 --out run"
OHMS = ' --resistance "R (ohm)"'


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bridge.csv").write_text(BRIDGE)
    Path("table.csv").write_text("1,3\n1,0.3\n2,0.6\n")


@pytest.fixture
def command(capsys):
    def command(words, status=0):
        found = main(shlex.split(words))
        said = capsys.readouterr()
        assert found == status, said.err
        return said.err if status else said.out

    return command


def table_of(text):
    titles, *rows = csv.reader(io.StringIO(text))
    return dict(zip(titles, zip(*rows)))


def predicted(command, run="run"):
    columns = table_of(command(f"predict {run} table.csv"))
    return {name: list(map(float, cells)) for name, cells in columns.items()}


def summary(run="run"):
    return json.loads(Path(run, "summary.json").read_text())


def test_the_manuals_three_commands(command):
    shutil.copytree(ROOT / "examples/channels", ".", dirs_exist_ok=True)
    page = (ROOT / "docs/own.md").read_text()
    script = re.search(r"```sh\ncd .*?\n(.*?)```", page, re.S)[1].replace("\\\n", "")
    said, outputs, _ = (command(line.removeprefix("physnet ")) for line in script.splitlines())
    assert "\n".join(said.splitlines()[:3]) in page
    assert summary()["validation_rms_error"] < 1e-6
    close(np.array(list(table_of(outputs).values()), float), [[625, 140], [175, 405]], 1e-6)

    trained = table_of(Path("trained.csv").read_text())
    radius, length, conductance = (
        np.array(trained[title], float) for title in ("radius (um)", "length (mm)", "conductance")
    )
    close(math.pi * (1e-6 * radius) ** 4 / (8e-3 * 1e-3 * length) / conductance, np.ones(14))
    assert radius[:2].tolist() == [60, 60]
    back = physnet.load_graph("trained.csv", nodes="trained-nodes.csv")
    assert back.positions.equal(physnet.load("run/network.pt").graph.positions)


def test_nodes_are_the_files_and_resistances_are_resistances(command):
    command(TRAIN + OHMS)
    untrained = physnet.load("run/untrained.pt")
    parallel = 1 / (1 / 3500 + 1 / 2000)
    current = 1 / (1000 + parallel + 1500)
    close(untrained([1.0]), [current * (1500 + parallel * 500 / 3500)])
    assert summary()["targets"] == ["3"]
    close(predicted(command)["3"], [0.3, 0.6], 1e-9)


@pytest.mark.parametrize("suffix", ["csv", "graphml", "cir"])
def test_an_export_reads_back_already_trained(command, suffix):
    command(TRAIN + OHMS)
    command(f"export run out.{suffix}")
    command(TRAIN.replace("bridge.csv", f"out.{suffix}").replace("run", "again") + " --steps 1")
    assert summary("again")["initial_rms_error"] < 1e-9
    if suffix == "csv":
        written = table_of(Path("out.csv").read_text())
        assert list(written) == ["from", "to", "R (ohm)", "note", "conductance"]
        assert written["note"] == tuple("abcde")
        close(np.prod(np.array([written["R (ohm)"], written["conductance"]], float), 0), [1] * 5)


@needs("ngspice")
def test_ngspice_runs_an_export_whatever_the_names(command):
    Path("bridge.csv").write_text("from,to\nin let,n1\nn1,Out\nOut,out\nout,0\n")
    Path("table.csv").write_text("in let,n1\n2,0.5\n")
    command(
        "train bridge.csv --examples table.csv --sources 'in let' --targets n1 --ground 0 --out run"
    )
    assert "'in let', so it is n_0" in command("export run out.cir")
    printed = subprocess.run(["ngspice", "-b", "out.cir"], capture_output=True, text=True).stdout
    assert printed_voltages(printed)["v(n1)"] == pytest.approx(0.5)


def test_springs_in_si_units(command):
    graph = physnet.graphs.lattice(4, kind="triangular")
    rows = [f"j{i},j{j},2e7" for i, j in graph.edges.tolist()]
    Path("frame.csv").write_text("\n".join(["from,to,k", *rows]))
    rows = [f"j{at},{x},{y}" for at, (x, y) in enumerate(graph.positions.tolist())]
    Path("joints.csv").write_text("\n".join(["joint,x,y", *rows]))
    Path("table.csv").write_text("force_x@j15;displacement_y@j10\n1000;1,0e-5\n")
    command(
        "train frame.csv --node-table joints.csv --examples table.csv --stiffness k --steps 300 "
        "--sources force_x@j15 --targets displacement_y@j10 --pinned j0 j3 --out run"
    )
    assert predicted(command)["displacement_y@j10"] == pytest.approx([1e-5], rel=1e-4)


def test_a_netlist_and_a_saved_network(command):
    Path("net.cir").write_text("divider\nVin in 0 1\nR1 in out 1k\nR2 out 0 3k\n.end\n")
    Path("table.csv").write_text("Vin,out,in\n1,0.3,1\n")
    command("train net.cir --examples table.csv --sources Vin --targets out --out run")
    close(predicted(command)["out"], [0.3], 1e-9)
    Path("table.csv").write_text("in,in:out\n1,0.4\n")
    command("train run/network.pt --examples table.csv --targets in:out --out again")
    assert summary("again")["initial_rms_error"] == pytest.approx(0.3)
    close(predicted(command, "again")["in:out"], [0.4], 1e-9)


@pytest.mark.parametrize("kind", ["flow", "linear", "circuit", "layered"])
def test_predict_takes_any_saved_network(command, kind):
    net, x, _ = make(kind)
    physnet.save(net, "net.pt")
    titles = column_names(net)[0]
    np.savetxt("table.csv", x, header=" ".join(titles))
    close(list(predicted(command, "net.pt").values()), net(x).T, 1e-9)


@pytest.mark.parametrize("flags", ["", " --batch-size 1 --optimizer adam"])
def test_a_resumed_run_ends_as_an_unbroken_one(command, monkeypatch, flags):
    monkeypatch.setattr(own_run, "ROUND", 10)
    words = TRAIN + OHMS + " --steps 30" + flags
    command(words.replace("run", "whole"))
    write = own_run.write_progress

    def interrupt(folder, progress):
        if len(progress["losses"]) == 20:
            raise KeyboardInterrupt
        write(folder, progress)

    with monkeypatch.context() as patch:
        patch.setattr(own_run, "write_progress", interrupt)
        assert "physnet train --resume run" in command(words, 130)
    assert "has not finished" in command("predict run table.csv", 1)
    assert "--rule is sign, but" in command("train --resume run --rule sign", 1)
    Path("bridge.csv").unlink()
    command("train --resume run")
    assert flat(physnet.load("run/network.pt")).equal(flat(physnet.load("whole/network.pt")))
    assert summary()["steps"] == 30


@pytest.mark.parametrize(
    ("edges", "table", "flags", "message"),
    [
        ("1,9\n", "1,9\n1,0.3\n", "--targets 9", "'9' lies on a dead end.*node '1', which is held"),
        ("3,9\n9,8\n8,3\n", "1,9\n1,0.3\n", "--targets 9", "dead end.*equals node '3'\\."),
        ("3,9\n", "1,3,9\n1,0.3,0.4\n", "--targets 3 9", "'9' always equals the target '3'"),
        ("3,9\n", "1,3:9\n1,0.3\n", "--targets 3:9", "drop is always zero"),
        ("", "1,3\n1,0.5\n1,1.5\n", "--targets 3", "outside the range.*1 of 2.*1.5 on line 3"),
        ("3,9\n", "1,3\n1,0.3\n", "--targets 3 --freeze 1:2 2:3 3:5", "no edge that learns"),
    ],
)
def test_what_cannot_be_learned_is_said_first(command, edges, table, flags, message):
    Path("bridge.csv").write_text("from,to\n1,2\n2,3\n3,5\n" + edges)
    Path("table.csv").write_text(table)
    said = command(TRAIN.replace("--targets 3", flags) + " --steps 20")
    assert re.search(message, said.partition("steps the rms")[0])


def test_an_error_that_hardly_fell_is_said(command):
    Path("table.csv").write_text("1,3\n1,0.9\n-1,0.9\n")
    assert "hardly fell" in command(TRAIN + OHMS + " --steps 50")


@pytest.mark.parametrize(
    "table",
    [
        "3;1\n0,3;1\n0,6;2\n",
        "\ufeffMeasured on the bench, 1 May\n\nwhen\t3\t1\nmon\t0.3\t1\ntue\t0.6\t2\n",
        "# 1 3\n1.0 3e-1\n2.0 6e-1\n",
        '"","1","3"\r\n"a","1","0,3"\r\n"b","2","0,6"\r\n',
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(table):
    Path("table.csv").write_bytes(table.encode())
    assert own_run.read_table("table.csv", ["1", "3"], {}).values.tolist() == [[1, 0.3], [2, 0.6]]


def test_one_column_with_decimal_commas():
    Path("table.csv").write_text("inlet\n1,5\n2,25\n")
    assert own_run.read_table("table.csv", ["inlet"], {}).values.tolist() == [[1.5], [2.25]]


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        ("1,3\n1,0.3\n2,\n", OHMS, "line 3: the cell in the column '3' is empty"),
        ("1,3\n1,0.3\n2 V,0.6\n", OHMS, "line 3: in the column '1', '2 V' is not"),
        ("1,3\n1,0,3\n", OHMS, "line 2: there are 3 cells"),
        ("1,4\n1,0.3\n", OHMS, "no column called '3'"),
        ("1,3,3\n1,0.3,0.4\n", OHMS, "two columns are called '3'"),
        ("1,3\n", OHMS, "no example"),
        (None, "", "'r_ohm'.*--resistance"),
        (None, " --resistance ohms", "no such column.*'r_ohm'"),
        (None, OHMS + " --conductance 1", "both give"),
        (None, OHMS + " --freeze 1:5", "no edge joins"),
        (None, OHMS + " --validation 20", "a share"),
        (None, OHMS + " --lr -1", "--lr is -1"),
        (None, OHMS + " --ground 3", "'3' appears in both --targets and --ground"),
        (None, " --stiffness 1", "--node-table"),
    ],
)
def test_bad_input_is_named_before_anything_is_written(command, table, flags, message):
    if table:
        Path("table.csv").write_text(table)
    assert re.search(message, command(TRAIN + flags, 1))
    assert not Path("run").exists()


def test_a_readers_advice_names_a_flag(command):
    Path("lines.csv").write_text("from,to\n1,2\n2,3\n3,3_north\n")
    assert "pass --named." in command("show lines.csv", 1)


PIPES = "from,to,Diameter (mm),Length (m)\n1,2,10,2\n2,3,12,3\n3,5,8,1\n"


def pressure_by_poiseuille(path):
    table = table_of(Path(path).read_text())
    resistance = np.array(table["Length (m)"], float) / np.array(table["Diameter (mm)"], float) ** 4
    return resistance[2] / resistance.sum()


def test_an_export_that_is_trained_again_keeps_its_diameters_true(command):
    Path("bridge.csv").write_text(PIPES)
    assert "radii of 0.004 to 0.006 m" in command(TRAIN + ' --diameter "Diameter (mm)"')
    assert "would be lost" in command("export run bridge.csv", 1)
    command("export run first.csv")
    assert pressure_by_poiseuille("first.csv") == pytest.approx(0.3)
    Path("table.csv").write_text("1,3\n1,0.6\n")
    command(TRAIN.replace("bridge", "first").replace("run", "again"))
    assert "not learned" not in command("export again second.csv")
    assert pressure_by_poiseuille("second.csv") == pytest.approx(0.6)
    assert "not learned: diameter_mm" in command("export again/untrained.pt third.csv")


def test_units_that_cannot_be_right_are_refused(command):
    Path("bridge.csv").write_text(PIPES)
    assert "is in m" in command(TRAIN + ' --diameter "Diameter (mm)" --length-unit mm', 1)
    Path("bridge.csv").write_text("from,to\n1,3\n3,5\n")
    Path("map.csv").write_text("id,lon,lat\n1,13,52\n3,13.2,52\n5,13,52.1\n")
    assert "angles" in command(TRAIN + " --radius 0.05 --node-table map.csv", 1)
    Path("table.csv").write_text("1;3\n150.000;45.000\n")
    assert "thousands mark. Pass --decimal ." in command(TRAIN, 1)


def test_a_netlists_cards_by_name(command):
    Path("net.cir").write_text("sense\nVin in 0 1\nR1 in a 1k\nR2 a b 3k\nVs b 0 0\n.end\n")
    Path("table.csv").write_text("Vin,I(Vs)\n1,5e-4\n")
    command(
        "train net.cir --examples table.csv --sources Vin --targets I(Vs) --freeze R1 --out run"
    )
    command("export run out.cir")
    assert "R1 in a 1k\n" in Path("out.cir").read_text()
    assert physnet.load_spice("out.cir", ["Vin"], ["a"]).card_value("R2") == pytest.approx(1000)
