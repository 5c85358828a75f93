import copy
import shutil

import numpy as np
import pytest
import torch

import physnet
from physnet import PhysnetError, plot
from physnet.cli import main
from physnet.plot.geometry import places_of
from tests.helpers import COMPILED_KINDS, close, flat, make, needs

HOSTILE = "</script><img src=x onerror=alert(1)><b>%{x}&amp;"


def named(figure, name):
    return next(trace for trace in figure.data if trace.name == name)


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = [
            "--use-angle=swiftshader",
            "--enable-unsafe-swiftshader",
            "--disable-background-networking",
        ]
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)


@pytest.fixture
def visit(browser):
    """Opens a file with no network. Any error in the console, request or dialog fails the test."""
    page, faults = (
        browser.new_context(offline=True, viewport={"width": 1000, "height": 750}).new_page(),
        [],
    )
    page.on("console", lambda message: faults.extend([message.text] * (message.type == "error")))
    page.on(
        "request", lambda request: faults.extend([request.url] * request.url.startswith("http"))
    )
    page.on("pageerror", faults.append), page.on("dialog", faults.append)

    def visit(path):
        page.goto(path.as_uri())
        return page

    yield visit
    page.close()
    assert faults == []


def drag(page, start, end):
    page.mouse.move(*start), page.mouse.down(), page.mouse.move(*end, steps=4), page.mouse.up()


@needs("chromium")
def test_hover_pan_zoom_and_the_slider_work_offline(tmp_path, visit):
    graph = physnet.Graph(
        [[0, 1], [1, 2]], positions=[[0, 0], [1, 0], [1, 1]], names=[HOSTILE, "b", "c"]
    )
    net = physnet.FlowNetwork(graph, [0], [1], ground=[2], conductance=[3e-12, 1e-12])
    plot.show(net, [2.0], title=HOSTILE).save(tmp_path / "page.html")
    page = visit(tmp_path / "page.html")
    point = page.locator(".scatterlayer .trace:has(.point)").first.locator(".point").first

    def hovered():
        page.mouse.move(5, 5), point.hover(force=True)
        return page.locator(".hovertext").text_content()

    assert hovered().startswith(f"{HOSTILE} to bconductance: 3e-12current: 1.5e-12drop: 0.5")
    rail = page.locator(".slider-rail-touch-rect").bounding_box()
    page.mouse.click(rail["x"] + rail["width"] / 2, rail["y"] + 10)
    page.get_by_text("targets: 0.75").wait_for()
    assert "drop: 0.25" in hovered()
    low, high = page.evaluate("network._fullLayout.xaxis.range")
    drag(page, (400, 200), (500, 200))
    page.wait_for_function(f"network._fullLayout.xaxis.range[0] < {low}")
    page.mouse.wheel(0, -300)
    page.wait_for_function(
        f"network._fullLayout.xaxis.range.reduce((a, b) => b - a) < {0.95 * (high - low)}"
    )


@needs("chromium")
def test_a_solid_network_turns_inside_a_notebooks_frame(tmp_path, visit):
    net = physnet.SpringNetwork(
        graph := physnet.graphs.jammed(48, dim=3), graph.edges[:1], graph.edges[30:31]
    )
    (tmp_path / "cell.html").write_text(plot.show(net, [0.02])._repr_html_(), encoding="utf-8")
    page = visit(tmp_path / "cell.html")
    frame, eye = page.frames[1], "network._fullLayout.scene._scene.getCamera().eye.x"
    frame.locator("canvas").first.wait_for()
    before = frame.evaluate(eye)
    turned = f"Math.abs({eye} - {before}) > 0.1"
    for _ in range(10):  # On a busy machine, a drag can come before the scene listens.
        drag(page, (400, 300), (550, 320))
        page.wait_for_timeout(300)
        if frame.evaluate(turned):
            break
    frame.wait_for_function(turned)


@pytest.mark.parametrize("kind", COMPILED_KINDS)
def test_every_network_on_a_graph_shows_its_training(kind):
    net, x, y = make(kind, 1)
    snapshots, first = {0: copy.deepcopy(net.state_dict())}, net.solve(x[0])
    physnet.train(net, x, y, steps=3, lr=0.05)
    snapshots[3], trained = net.state_dict(), flat(net)
    start, end = plot.show(net, x[0], training=snapshots).figure.frames
    pairs, columns = net.edge_table()
    for frame, values in (
        (start, next(iter(snapshots[0].values()))),
        (end, next(iter(columns.values()))),
    ):
        shown = named(frame, "edges").customdata[: len(pairs), 0]
        close(shown[~np.isnan(shown)], values[~values.isnan()])
    assert f"{first.outputs[0]:.4g}" in start.layout.title.text
    assert flat(net).equal(trained)
    assert len(plot.show(net, x[0] * torch.tensor([[0.0], [1], [0.5]])).figure.frames) == 3


def test_the_command_shows_runs_networks_and_graphs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pipes.csv").write_text("from,to,weight\na,b,1\nb,c,2\nc,b,2\n")
    assert main(["allostery", "--nodes", "64", "--steps", "400", "--out", "run"]) == 0
    for words, page, mark in [
        ("run", "run/network.html", '"step: "'),
        ("run --slider input --out a.html", "a.html", '"input: "'),
        ("run/network.pt", "network.pt.html", "width: conductance"),
        ("pipes.csv", "pipes.csv.html", "b to c"),
    ]:
        assert main(["show", *words.split()]) == 0
        assert mark in (tmp_path / page).read_text(encoding="utf-8")
    assert "physnet: pipes.csv: 1 pair(s)" in capsys.readouterr().err
    for words, message in [
        ("pipes.csv --out pipes.csv", ".html"),
        ("pipes.csv --inputs 1", "is a graph"),
        ("run/network.pt --slider training", "folder"),
        ("run --inputs 1", "(..., 10)"),
        (".", "no network.pt"),
    ]:
        assert main(["show", *words.split()]) == 1
        assert message in capsys.readouterr().err


def test_what_cannot_be_shown_is_named():
    net = make("flow")[0]
    for thing, options, message in [
        (make("layered")[0], {}, "plot.network"),
        ("network.pt", {}, "Load it"),
        (net, {"training": {0: {"conductance": [1.0]}}}, r"training\[0\]"),
    ]:
        with pytest.raises(PhysnetError, match=message):
            plot.show(thing, **options)


def test_a_graph_without_positions_is_laid_out_by_its_hops_and_shows_its_values():
    lattice = physnet.graphs.lattice(20)
    graph = physnet.Graph(torch.cat([lattice.edges, torch.tensor([[400, 401]])]), num_nodes=403)
    places = places_of(graph)
    distances = (torch.pdist(torch.as_tensor(each)[:400]) for each in (places, lattice.positions))
    assert np.corrcoef(*distances)[0, 1] > 0.98
    assert torch.pdist(torch.from_numpy(places)).min() > 0.1
    net = physnet.FlowNetwork(graph, [0], [5], ground=[399])
    close(
        plot.network(net, x=[1.0]).axes[0].collections[-1].get_array().data, net.solve([1.0]).nodes
    )
