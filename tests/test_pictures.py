import numpy as np
import pytest
from tensorboard.backend.event_processing import plugin_event_accumulator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import physnet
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
