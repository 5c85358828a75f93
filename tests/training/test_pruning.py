import pytest
import torch

import physnet
from tests.helpers import close, jammed, make, randn, squared


def network(physics, strength=1.0):
    if physics == "flow":
        return physnet.FlowNetwork(jammed(16), [0, 1], [9, (10, 11)], conductance=strength)
    return physnet.SpringNetwork(
        jammed(16), [(0, 5), (1, 7)], [(9, 3), (10, 14)], stiffness=strength, linear=True
    )


def rank(physics, kept):
    """Of the incidence matrix, or of the rigidity matrix."""
    graph = jammed(16)
    incidence = torch.eye(graph.num_nodes).double()[graph.edges].diff(dim=1)[:, 0]
    rows = (
        incidence
        if physics == "flow"
        else (incidence[:, :, None] * graph.vectors()[:, None]).flatten(1)
    )
    return torch.linalg.matrix_rank(rows[kept > 0])


@pytest.mark.parametrize("physics", ["flow", "spring"])
def test_each_cut_is_the_best_by_brute_force(physics):
    net, x, y, kept = (
        network(physics),
        0.1 * randn(2, 2),
        0.1 * randn(2, 2, seed=1),
        torch.ones(jammed(16).num_edges),
    )
    found, whole = physnet.prune(net, x, y, cuts=4), rank(physics, kept)
    assert len(found.edges) >= 3
    for edge, loss in zip(found.edges, found.loss[1:]):
        trials = {
            other: kept.index_fill(0, torch.tensor(other), 0)
            for other in kept.nonzero()[:, 0].tolist()
        }
        losses = {
            e: squared(network(physics, k)(x), y).item()
            for e, k in trials.items()
            if rank(physics, k) == whole
        }
        close([losses[int(edge)], loss], [min(losses.values())] * 2, 1e-12)
        kept[edge] = 0
    close(squared(net(x), y), found.loss[-1])
    physnet.train(net, x, y, steps=3, lr=0.1)
    assert (net.first_weight[found.edges] == 0).all()


@pytest.mark.parametrize("physics", ["flow", "spring"])
def test_it_stops_before_the_network_is_floppy(physics):
    net = network(physics)
    whole = rank(physics, net.first_weight)
    assert len(physnet.prune(net, [0.1, -0.1], [5.0, 5.0]).edges)
    assert rank(physics, net.first_weight) == whole


def test_a_nonlinear_network_is_refused():
    with pytest.raises(physnet.PhysnetError, match="linear=True"):
        physnet.prune(*make("spring"))
