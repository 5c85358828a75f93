import math

import pytest
import torch

import physnet
from physnet import FlowNetwork, Graph, PhysnetError, analysis
from tests.helpers import close, laplacian, make, randn, squared


def test_response_power_and_floor():
    net = FlowNetwork(Graph([[0, 1], [1, 2], [0, 1]]), [0, 2], [1], conductance=[1, 3, 1e-6])
    close(analysis.response_matrix(net), [[0.25, 0.75]], 1e-6)
    close(analysis.power(net, [4, 0]), 6, 1e-5)
    assert analysis.share_at_floor(net) == 1 / 3
    with pytest.raises(PhysnetError, match="linear"):
        analysis.response_matrix(make("spring")[0])


def test_modes_of_a_chain_held_at_one_end():
    net = FlowNetwork(physnet.graphs.lattice((9, 1)), [0], [8])
    expected = [2 - 2 * math.cos(math.pi * (2 * m + 1) / 17) for m in range(3)]
    values, modes = analysis.soft_modes(net, count=3)
    close(values, expected)
    shape = torch.sin(math.pi * torch.arange(9).double() / 17)
    close(modes[0].abs(), shape / shape.norm())
    close(analysis.physical_hessian(net), laplacian(net.graph, torch.ones(8)))
    assert analysis.relaxation_time(net) == pytest.approx(1 / expected[0])


def test_modes_of_a_taut_string():
    graph = Graph([[0, 1], [1, 2]], positions=[[0, 0], [1, 0], [2, 0]])
    net = physnet.SpringNetwork(graph, [(0, 2)], [(0, 1)])
    # Three rigid motions; then the middle node moves across and along, against the recoil of the
    # ends.
    close(analysis.soft_modes(net, [0.25])[0], [0, 0, 0, 3 * 0.25 / 1.25, 3], 1e-11)
    assert analysis.relaxation_time(net, [0.25]) == pytest.approx(1 / 0.6)


def test_cost_hessian_equals_that_of_a_differentiable_dense_solve():
    graph = physnet.graphs.lattice(3)
    net, x, y = (
        FlowNetwork(graph, [0, 1], [5, 8], conductance=randn(12).exp()),
        randn(3, 2),
        randn(3, 2, seed=1),
    )
    drop = (torch.eye(9)[graph.edges[:, 0]] - torch.eye(9)[graph.edges[:, 1]]).double()

    def hessian(y):
        def cost(k):
            matrix = drop.T @ (k[:, None] * drop)
            return squared(torch.linalg.solve(matrix[2:, 2:], -matrix[2:, :2] @ x.T)[[3, 6]].T, y)

        return torch.autograd.functional.hessian(cost, net.conductance.detach())

    close(analysis.cost_hessian(net, x, y), hessian(y), 1e-8)
    close(analysis.cost_hessian(net, x), hessian(net(x).detach()))


def test_out_of_range():
    graph = physnet.graphs.lattice(3)
    net = FlowNetwork(graph, [0, 1], [4, (5, 6)])
    assert analysis.out_of_range(net, [[1, 2]] * 3, [[1.5, -0.9], [0.5, 0], [2, 1.1]]).tolist() == [
        [False, False],
        [True, False],
        [False, True],
    ]
    assert not analysis.out_of_range(
        FlowNetwork(graph, [0, 1], [4], ground=[8]), [1, 2], [0.5]
    ).any()
    assert analysis.out_of_range(
        FlowNetwork(graph, [(0, 1)], [(4, 5), (6, 7)]), [1], [0.9, -1.1]
    ).tolist() == [
        False,
        True,
    ]


def test_a_pair_source_lifts_the_range_both_ways():
    """Node 1 is 2 below the ground, and node 3 is 2 above it. Node 2 lies between them."""
    graph = Graph([(1, 2), (2, 3)], num_nodes=4)
    for conductance in [1e3, 1.0], [1.0, 1e3]:
        net = FlowNetwork(graph, [(0, 1), (3, 0)], [2], ground=[0], conductance=conductance)
        reached = net([2.0, 2.0]).detach()
        assert reached.abs() > 1.99
        assert not analysis.out_of_range(net, [2.0, 2.0], reached)
        assert analysis.out_of_range(net, [2.0, 2.0], 3 * reached)
