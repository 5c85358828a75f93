"""The counts of iterations and factorisations in `History`."""

import copy

import pytest

import physnet
from tests.helpers import COMPILED_KINDS, make, take_plain_path


def history_of(net, x, y, *, compiled=True, **options):
    net = copy.deepcopy(net)
    with pytest.MonkeyPatch.context() as patch:
        if not compiled:
            take_plain_path(net, patch)
        history = physnet.train(net, x, y, **{"steps": 4, "lr": 0.01, "seed": 0} | options)
    assert history.compiled == compiled
    return history


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("batch", [1, 3, 11])
def test_pipes_take_one_factor_a_step_and_one_solve_a_state(compiled, batch):
    history = history_of(*make("flow", batch), compiled=compiled, batch_size=batch)
    assert history.factorisations.tolist() == [1] * 4
    assert history.iterations.tolist() == [2 * batch] * 4


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("kind", ["spring", "energy", "circuit"])
def test_a_cold_start_and_a_high_rate_show(kind, compiled):
    problem = make(kind, 1)
    gentle = history_of(*problem, compiled=compiled, lr=1e-9)
    assert gentle.factorisations[0] >= 1
    assert gentle.iterations[0] > gentle.iterations[-1] > 0
    brisk = history_of(*problem, compiled=compiled, lr=30.0 if kind == "circuit" else 0.1)
    assert brisk.iterations[1:].sum() > gentle.iterations[1:].sum()


@pytest.mark.parametrize("kind", COMPILED_KINDS)
def test_each_member_of_an_ensemble_has_its_own(kind):
    net, x, y = make(kind, 3)
    nets = [copy.deepcopy(net) for _ in x]
    histories = physnet.train_ensemble(nets, list(x), list(y), steps=4, lr=0.01, n_jobs=1)
    for history, inputs, desired in zip(histories, x, y):
        alone = history_of(net, inputs, desired)
        assert history.iterations.shape == history.factorisations.shape == (4,)
        # Lanes may take a step or two more, to keep each other company.
        assert history.iterations.sum() == pytest.approx(alone.iterations.sum(), rel=0.5)


def test_layers_count_sweeps_and_factor_nothing():
    net, x, y = make("layered", 1)
    history = physnet.train(net, x, y, steps=3, lr=0.01)
    assert (history.iterations >= 2).all()
    assert not history.factorisations.any()
