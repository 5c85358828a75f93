import csv
import json
import statistics

import networkx as nx
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import physnet
from physnet.cli import main
from physnet.experiments.classification.learner import Learner
from physnet.experiments.paper import runner
from tests.helpers import ROOT, close, flat


def command(words, *more):
    try:
        return main([*words.split(), *map(str, more)])
    except SystemExit as stop:
        return stop.code


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_demo_makes_its_own_folder_and_fills_tensorboard(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert command("demo") == 0
    (folder,) = (tmp_path / "runs").iterdir()
    assert folder.name in capsys.readouterr().out
    assert summary(folder)["allostery"]["error_ratio"] < 1e-10
    assert summary(folder)["digits"]["test_accuracy"] > 0.95
    tags = EventAccumulator(str(folder / "digits")).Reload().Tags()
    assert {
        "error/train",
        "accuracy/validation",
        "network/update",
        "network/power",
        "network/share_at_floor",
        "result/test_accuracy",
    } <= set(tags["scalars"])
    assert set(tags["images"]) == {"network", "confusion"}
    assert "conductance.0" in tags["histograms"]


def test_spring_allostery(tmp_path):
    assert command("allostery --physics spring --nodes 64 --out", tmp_path) == 0
    result = summary(tmp_path)
    close(physnet.load(tmp_path / "network.pt")(result["inputs"]), result["desired"], 1e-4)
    close(
        physnet.load(tmp_path / "network.pt")([0.0] * 10), [0] * 3
    )  # The targets follow the sources back to rest.
    assert {"strain.png", "displacement.png", "network.png", "learning.png"} <= {
        path.name for path in tmp_path.iterdir()
    }
    with Image.open(tmp_path / "pull.gif") as animation:
        assert animation.n_frames > 10


@pytest.mark.parametrize(("a", "b", "c"), ["123", "xyz"])
def test_allostery_on_a_users_graph_uses_the_files_own_labels(tmp_path, a, b, c):
    (tmp_path / "pipes.csv").write_text(f"from,to,weight\n{a},{b},100\n{b},{c},300\n")
    assert (
        command(
            f"allostery --sources {a} {c} --targets {a}:{b} --inputs 5 -5e0 --outputs 2 --graph",
            tmp_path / "pipes.csv",
            "--out",
            tmp_path,
        )
        == 0
    )
    k = physnet.load(tmp_path / "network.pt").conductance
    close(k[0] / k[1], 4, 1e-8)
    close(summary(tmp_path)["initial_error"], 0.5 * 5.5**2)


def test_allostery_on_springs_from_two_tables_and_on_resistances(tmp_path, capsys):
    edges, nodes = tmp_path / "edges.csv", tmp_path / "nodes.csv"
    edges.write_text("bond,p,q,resistance,Stiffness (N/m)\n7,a,b,2,1\n8,b,c,4,1\n9,c,a,5,1\n")
    nodes.write_text("name,x,y\nc,0,1\nb,1,0\na,0,0\n")
    words = f"allostery --graph {edges} --columns p q --steps 1 --lr 1e-30 --out"
    assert command(words, tmp_path / "flow", *["--sources", "a", "b", "--targets", "c"]) == 0
    close(physnet.load(tmp_path / "flow/network.pt").conductance, [0.5, 0.25, 0.2])
    assert "Not used: bond, stiffness_n_m" in capsys.readouterr().out
    springs = f"--physics spring --sources a:b --targets b:c --node-table {nodes}"
    assert command(words, tmp_path / "spring", *springs.split()) == 0
    close(physnet.load(tmp_path / "spring/network.pt").rest_length, [1, 2**0.5, 1])


def test_allostery_takes_terminals_from_a_research_file(shared_data, tmp_path):
    assert (
        command(
            "allostery --physics spring --learn rest_length --steps 100 --graph",
            shared_data / "networks/allosteric_64.txt",
            "--out",
            tmp_path,
        )
        == 0
    )
    assert (summary(tmp_path)["sources"], summary(tmp_path)["targets"]) == ([[25, 34]], [[35, 37]])
    assert summary(tmp_path)["final_error"] < summary(tmp_path)["initial_error"] / 2


def test_the_papers_mnist_on_real_digits(shared_data, tmp_path):
    assert command("mnist --epochs 20 --data", shared_data, "--out", tmp_path) == 0
    result = summary(tmp_path)
    assert (result["train_size"], result["test_size"]) == (100, 2115)
    assert result["test_accuracy"] > 0.97


@pytest.mark.parametrize(
    "flags",
    [
        "--digits all --hidden 32 --augment",
        "--digits all --model chip --hidden 32 --no-augment --tile 16 --wire-resistance 2",
        "--digits all --convolutions 8:4:4 8:3:2 --hidden 0 --lr 0.02",
        "--digits 3,5 8 --nodes 128 --components 5 --loss hinge",
    ],
)
def test_an_interrupted_run_resumes_to_the_same_network(
    small_mnist, tmp_path, monkeypatch, capsys, flags
):
    words, epoch = f"mnist --epochs 4 --batch-size 16 {flags} --data", Learner.epoch

    def interrupted(self, after_batch):
        def tick():
            if self.epochs_done == 2:
                raise KeyboardInterrupt

        epoch(self, tick)

    assert command(words, small_mnist, "--out", tmp_path / "whole") == 0
    with monkeypatch.context() as patch:
        patch.setattr(Learner, "epoch", interrupted)
        assert command(words, small_mnist, "--out", tmp_path / "broken") == 130
    assert "--resume" in capsys.readouterr().err
    assert command("mnist --epochs 5 --resume", tmp_path / "broken") == 1
    jammed = physnet.graphs.jammed  # On another CPU, the seed gives another packing.
    monkeypatch.setattr(
        physnet.graphs, "jammed", lambda n, dim, seed: jammed(n, dim=dim, seed=seed + 1)
    )
    assert command("mnist --resume --out", tmp_path / "broken") == 0
    assert flat(physnet.load(tmp_path / "broken/network.pt")).equal(
        flat(physnet.load(tmp_path / "whole/network.pt"))
    )
    assert summary(tmp_path / "broken")["test_accuracy"] > 0.8


@pytest.mark.parametrize(("physics", "k", "length"), [("flow", 1e-13, 1), ("spring", 1e-3, 1e-9)])
def test_allostery_in_si_units_with_bounds(tmp_path, physics, k, length):
    graph = physnet.graphs.lattice(4, kind="triangular").to_networkx()
    for _, node in graph.nodes(data=True):
        node["x"], node["y"] = (length * value for value in node.pop("pos"))
    nx.set_edge_attributes(graph, k, "weight")
    nx.write_graphml(graph, tmp_path / "net.graphml")
    task = (
        "--sources 0 15 --targets 6 --inputs 1e5 0 --outputs 4e4"
        if physics == "flow"
        else "--sources 0:5 --targets 10:11 --inputs 0.05 --outputs 0.01"
    )
    words = f"allostery --physics {physics} {task} --ceiling {3 * k} --steps 1500 --out"
    assert command(words, tmp_path / "run", "--graph", tmp_path / "net.graphml") == 0
    assert summary(tmp_path / "run")["error_ratio"] < 1e-6
    assert next(iter(physnet.load(tmp_path / "run/network.pt").bounds.values())) == pytest.approx(
        (1e-6 * k, 3 * k), abs=0
    )


def test_a_checkpoint_of_format_1_resumes(small_mnist, tmp_path):
    (tmp_path / "checkpoint.pt").write_bytes(
        (ROOT / "tests/fixtures/v1-checkpoint.pt").read_bytes()
    )
    assert command("mnist --resume", tmp_path, "--data", small_mnist) == 0
    expected = json.loads((ROOT / "tests/fixtures/v1.json").read_text())["checkpoint"]
    close(flat(physnet.load(tmp_path / "network.pt")), expected, 1e-7)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("mnist --data {tmp}/absent", "train-images-idx3-ubyte"),
        ("mnist --data {data} --digits 3 12", "'12' is not a digit"),
        ("mnist --data {data} --digits 3 3", "different digits"),
        ("mnist --data {data} --eta 0", "eta is 0"),
        ("mnist --data {data} --train-size 999", "--train-size"),
        ("mnist --data {data} --digits all --rule one_sided", "LayeredNetwork"),
        ("mnist --data {data} --convolutions 8:5:2", "reaches row 27"),
        ("mnist --data {data} --model layered --unshared", "--unshared does not apply"),
        ("mnist --data {data} --preset quick", "--preset quick does not apply"),
        ("mnist --data {data} --model layered --bits 4", "--bits does not apply"),
        ("mnist --data {data} --model chip --stuck 2", "--stuck is 2"),
        ("mnist --data {data} --model chip --asymmetry 1", "add --pulsed"),
        ("mnist --data {data} --model chip --phase-change --bits 4", "drop --bits"),
        ("mnist --data {data} --model chip --loss hinge", "cannot reach"),
        ("mnist --data {data} --resume", "checkpoint.pt does not exist"),
        pytest.param(
            "mnist --data {data} --device cuda",
            "no such CUDA GPU",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU"),
        ),
        ("allostery --nodes 64 --sources 1 --targets 999", "node 999"),
        ("allostery --nodes 64 --sources 1 2 --targets 3 --inputs 1", "--inputs has 1"),
        ("allostery --nodes 64 --lr -1", "lr is -1"),
        ("allostery --nodes 64 --floor 2 --ceiling 1", "not below its ceiling"),
        ("allostery --nodes 64 --floor mass=2", "choose from 'conductance'"),
        ("allostery --graph {tmp}/absent", "does not exist"),
        ("reproduce everything", "choose from"),
        ("reproduce all --data {tmp}/absent", "train-images-idx3-ubyte"),
    ],
)
def test_bad_input_gets_one_line_and_no_folder(small_mnist, tmp_path, capsys, words, message):
    assert command(words.format(tmp=tmp_path, data=small_mnist), "--out", tmp_path / "out") in (
        1,
        2,
    )
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["demo", "allostery", "mnist", "reproduce flow"])
def test_another_runs_folder_is_not_overwritten(tmp_path, capsys, name):
    (tmp_path / "summary.json").write_text("mine")
    assert command(f"{name} --out", tmp_path) == 1
    assert "already holds a run" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_reproduce_goes_on_from_where_it_stopped(small_mnist, tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    words, out = "reproduce all --quick --data", tmp_path / "out"
    with monkeypatch.context() as patch:
        patch.setattr(runner.EXPERIMENTS["noise"], "run", interrupt)
        assert command(words, small_mnist, "--out", out) == 130
    assert command(words, small_mnist, "--out", out, "--seed", 1) == 1
    monkeypatch.setattr(runner.EXPERIMENTS["flow"], "run", interrupt)
    assert command(words, small_mnist, "--out", out) == 0
    experiments = summary(out)["experiments"]
    assert list(experiments) == list(runner.PAPER)
    assert all(
        (out / f"{name}.png").stat().st_size and entry["claims"]
        for name, entry in experiments.items()
    )
    verdicts = [verdict for entry in experiments.values() for verdict in entry["claims"]]
    ours = [verdict for verdict in verdicts if verdict["source"] == "ours"]
    marks = ("narrow targets", "with Adam", "not in the paper")
    assert ours == [each for each in verdicts if any(mark in each["claim"] for mark in marks)]
    counts = summary(out)["counts"]
    assert counts["ours"] == {"agree": sum(each["agrees"] for each in ours), "total": len(ours)}
    assert counts["paper"]["total"] == len(verdicts) - len(ours)
    assert (out / "verdicts.md").read_text("utf-8").count("Our check:") == len(ours)
    with open(out / "one_sided.csv") as file:
        final = [
            float(row["value"])
            for row in csv.DictReader(file)
            if (row["panel"], row["series"], row["x"]) == ("Training", "one_sided", "49.0")
        ]
    claim = experiments["one_sided"]["claims"][1]
    assert claim["measured"].startswith(f"{statistics.median(final):.1e}")
    assert claim["agrees"] == (statistics.median(final) < 0.1)

    # Version 0.2 did not say whose each claim was, so its verdicts count for neither.
    for verdict in experiments["flow"]["claims"]:
        del verdict["source"]
    (out / "flow.json").write_text(json.dumps(experiments["flow"]))
    assert command(words, small_mnist, "--out", out) == 0
    assert summary(out)["counts"]["unmarked"]["total"] == len(experiments["flow"]["claims"])
