import io

import numpy as np
import pytest
from tensorboard.backend.event_processing import plugin_event_accumulator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import physnet
from physnet.elements import Diode, Resistor
from physnet.plot.geometry import places_of
from tests.helpers import close, flat, make


def test_periodic_edges_are_drawn_short_and_from_both_ends():
    graph = physnet.graphs.lattice(4, periodic=True)
    k = np.r_[3.0, np.ones(31)]
    ax = physnet.plot.network(physnet.FlowNetwork(graph, [0], [5], conductance=k)).axes[0]
    edges, sources, targets = ax.collections
    close([np.linalg.norm(end - start) for start, end in edges.get_segments()], [1] * (32 + 8))
    assert edges.get_linewidths()[0] == pytest.approx(3 * edges.get_linewidths()[1])
    assert (sources.get_offsets().tolist(), targets.get_offsets().tolist()) == ([[0, 0]], [[1, 1]])


def test_monitor_logs_what_it_says(kind, tmp_path):
    net, x, y = make(kind)
    before = flat(net)
    with physnet.Monitor(net, tmp_path) as monitor:
        history = physnet.train(net, x, y, steps=2, lr=0.02)
        monitor.log(2, x=x, error=history.loss[-1])
        monitor.snapshot(2)
    events = EventAccumulator(str(tmp_path)).Reload()
    expected = {
        "error": history.loss[-1],
        "network/update": (flat(net) - before).norm() / 2,
        "network/power": net.solve(x).energy.mean(),
    }
    for tag, value in expected.items():
        assert events.Scalars(tag)[0].value == pytest.approx(value.item(), rel=1e-6)
    assert events.Images("network")[0].width > 100


def test_the_first_resume_hides_what_it_replaces_and_a_live_viewer_keeps_up(tmp_path):
    net, viewer = make("flow")[0], plugin_event_accumulator.EventAccumulator(str(tmp_path))
    with physnet.Monitor(net, tmp_path) as monitor:
        monitor.hyperparameters({"lr": 0.1}, {"error": 1.0})
        for step in range(4):
            monitor.log(step, error=1.0)
            monitor.writer.flush()
            assert len(viewer.Reload().Tensors("error")) == step + 1
    with physnet.Monitor(net, tmp_path, resume_at=2) as monitor:
        monitor.log(2, error=2.0)
    reopened = plugin_event_accumulator.EventAccumulator(str(tmp_path)).Reload()
    assert [event.step for event in reopened.Tensors("error")] == [0, 1, 2]
    assert reopened.PluginTagToContent("hparams")


def drawn(text):
    """The characters that matplotlib draws for a text, and whether it typesets a formula."""
    return text._preprocess_math(text.get_text())


@pytest.mark.parametrize(
    "name", ["$5 to $10", "$0_to_$9", "a$^$b", r"$\nonsense$", "US$", "_first", "$1$2$"]
)
def test_names_are_drawn_as_they_are_written(name):
    net = make("flow")[0]
    curves = physnet.plot.learning_curves(
        {name: [2, 1], "other": [3, 1]}, xlabel=name, ylabel=name
    ).axes[0]
    matrix = physnet.plot.confusion([0, 1], [1, 1], [name, "other"]).axes[0]
    bar = physnet.plot.network(net, color=net.conductance, label=name).axes[1]
    for ax in curves, matrix, bar:
        ax.figure.savefig(io.BytesIO())
    texts = [
        curves.get_legend().get_texts()[0],
        curves.xaxis.label,
        curves.yaxis.label,
        bar.yaxis.label,
    ]
    texts += [matrix.get_xticklabels()[0], matrix.get_yticklabels()[0]]
    assert list(map(drawn, texts)) == [(name, False)] * len(texts)


def test_a_formula_is_typeset_and_earlier_curves_keep_their_labels():
    ax = physnet.plot.learning_curves({r"$\eta$ = 1": [2, 1]}, ylabel="$x^2$").axes[0]
    physnet.plot.learning_curves({0.5: [2, 1]}, ylabel="$x^2$", ax=ax)
    assert list(map(drawn, ax.get_legend().get_texts())) == [(r"$\eta$ = 1", True), ("0.5", False)]
    assert drawn(ax.yaxis.label) == ("$x^2$", True)


def test_a_graph_without_positions_is_laid_out_by_hops():
    path = physnet.Graph([(node, node + 1) for node in range(9)] + [(0, 1)])
    places = places_of(path)
    close(np.linalg.norm(places - places[0], axis=1), np.arange(10.0), 0.3)


def test_a_small_circuit_in_map_coordinates_is_labelled_and_shows_its_diodes():
    places = np.array([[0, 0], [400, 0], [400, 300]]) + np.array([5e5, 4e6])
    graph = physnet.Graph([(0, 1), (1, 2)], positions=places, names=["in", "out", "$end$"])
    parts = [Resistor([(0, 1)], conductance=1e-3), Diode([(2, 1)])]
    net = physnet.CircuitNetwork(graph, ["in"], ["out"], parts, ground=["$end$"], solver="dense")
    ax, bar = physnet.plot.network(net, x=[1.0]).axes
    assert np.ptp(ax.get_xlim()) < 500
    assert [drawn(text) for text in ax.texts] == [(name, False) for name in graph.names]
    assert bar.get_ylabel() == "voltage (V)"
    (triangle,) = ax.collections[1].get_paths()
    assert triangle.vertices[0, 1] < triangle.vertices[1, 1]  # Its tip points to the cathode.


def test_a_dense_network_colours_its_edges_and_draws_no_dots():
    net = physnet.FlowNetwork(physnet.graphs.lattice((11, 11, 11)), [0], [5], ground=[1330])
    edges, *terminals = physnet.plot.network(net, x=[1.0]).axes[0].collections
    close(edges.get_array().data, net.solve([1.0]).nodes[net.graph.edges].mean(1))
    assert [len(each.get_offsets()) for each in terminals] == [1, 1, 1]
