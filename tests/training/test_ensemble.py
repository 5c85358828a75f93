import joblib
import pytest

import physnet
from physnet import PhysnetError
from physnet.training import compiled
from tests.helpers import close, flat, make


def members(kinds):
    nets, xs, ys = zip(*map(make, kinds))
    return nets, [x * (1 + 0.1 * i) for i, x in enumerate(xs)], ys


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rule": "equilibrium_propagation", "batch_size": 3, "noise": 1e-5, "drift": 1e-4},
        {"tolerance": 0.5},
    ],
)
def test_lanes_equal_training_one_by_one(options, monkeypatch):
    (nets, xs, ys), widths = members(["flow"] * 12), []
    nets[2].freeze([0, 1])
    lrs, etas = [0.05 * (i + 1) for i in range(12)], [0.5 ** (i + 1) for i in range(12)]
    start = compiled.CompiledLoop.__init__
    monkeypatch.setattr(
        compiled.CompiledLoop,
        "__init__",
        lambda self, runs, plan: widths.append(len(runs)) or start(self, runs, plan),
    )
    histories = physnet.train_ensemble(nets, xs, ys, steps=60, lr=lrs, eta=etas, seed=7, **options)
    assert sorted(widths) == [4, 8]
    assert (len(set(map(len, histories))) > 1) == ("tolerance" in options)
    for i, net in enumerate(nets):
        alone = make("flow")[0]
        alone.freeze([0, 1] if i == 2 else [])
        history = physnet.train(
            alone, xs[i], ys[i], steps=60, lr=lrs[i], eta=etas[i], seed=7 + i, **options
        )
        close(flat(net), flat(alone), 1e-10)
        close(histories[i].loss, history.loss, 1e-10)


def trained(n_jobs):
    nets, xs, ys = members(["flow"] * 9 + ["spring", "layered"])
    histories = physnet.train_ensemble(
        nets, xs, ys, steps=5, lr=0.02, n_jobs=n_jobs, drift=1e-4, seed=0
    )
    return [(flat(net).tolist(), history.loss.tolist()) for net, history in zip(nets, histories)]


def test_results_do_not_depend_on_the_workers():
    assert trained(2) == trained(1)


def test_a_backend_that_cannot_stream_results():
    class AllAtOnce(joblib.parallel.ThreadingBackend):
        supports_return_generator = False

    with joblib.parallel_config(backend=AllAtOnce()):
        results = trained(2)
    assert results == trained(1)


def test_a_dask_cluster_equals_the_local_result():
    from distributed import Client, LocalCluster, get_task_stream

    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )
    with (
        cluster,
        Client(cluster) as client,
        get_task_stream(client) as stream,
        joblib.parallel_config(backend="dask"),
    ):
        remote = trained(-1)
    assert len(stream.data) >= 4
    assert remote == trained(1)


def test_failed_members_are_reported_and_the_rest_go_on():
    (nets, xs, ys), (others, _, _) = (members(["flow"] * 4 + ["spring"]) for _ in range(2))
    with pytest.warns(RuntimeWarning, match=r"Members \[1, 4\] failed"):
        histories = physnet.train_ensemble(
            nets, xs, ys, steps=30, lr=[0.1, 1e30, 0.1, 0.1, 1e300], n_jobs=1
        )
    physnet.train_ensemble(others[:4], xs[:4], ys[:4], steps=30, lr=0.1)
    assert isinstance(histories[1].failure, PhysnetError)
    assert flat(nets[1]).isfinite().all()
    for i in (0, 2, 3):
        assert (len(histories[i]), histories[i].failure) == (30, None)
        close(flat(nets[i]), flat(others[i]))


def test_bad_input_is_found_before_any_member_trains():
    nets, xs, ys = members(["flow"] * 3)
    for arguments, lr, message in [
        ((nets, xs, ys), [1, 1], "lr has 2"),
        ((nets, xs, ys), [1, 1, -1], "Member 2"),
        ((nets[:1] * 3, xs, ys), 1, "twice"),
    ]:
        with pytest.raises(PhysnetError, match=message):
            physnet.train_ensemble(*arguments, steps=1, lr=lr)
    assert flat(nets[0]).eq(1).all()


@pytest.mark.parametrize(
    ("config", "options", "workers"),
    [
        ({"n_jobs": 1}, {}, 1),
        ({"n_jobs": 3}, {}, 3),
        ({"backend": "threading", "n_jobs": 3}, {}, 3),
        ({"n_jobs": 3}, {"n_jobs": 2}, 2),
        ({}, {}, joblib.cpu_count()),
    ],
)
def test_an_enclosing_joblib_configuration_sets_the_workers(config, options, workers, monkeypatch):
    started = []
    configure = joblib.parallel.ThreadingBackend.configure

    def counted(backend, n_jobs=1, *arguments, **keywords):
        started.append(backend.effective_n_jobs(n_jobs))
        return configure(backend, n_jobs, *arguments, **keywords)

    monkeypatch.setattr(joblib.parallel.ThreadingBackend, "configure", counted)
    nets = [physnet.FlowNetwork(physnet.graphs.lattice(side), [0, 1], [3]) for side in (2, 3, 4)]
    with joblib.parallel_config(**config):
        physnet.train_ensemble(nets, [[1.0, 0.0]] * 3, [[0.3]] * 3, steps=2, lr=0.1, **options)
    assert max(started, default=1) == workers
