import networkx as nx
import pytest
import torch

from physnet import PhysnetError, graphs
from tests.helpers import close


@pytest.mark.parametrize("dim", [2, 3])
def test_jammed_is_the_contact_network_of_a_relaxed_packing(dim):
    graph = graphs.jammed(200, dim=dim, seed=3)
    radius, (i, j), spans = graph.data["radius"], graph.edges.T, graph.vectors()
    push = ((radius[i] + radius[j]) / spans.norm(dim=1) - 1)[:, None] * spans
    close(
        torch.zeros_like(graph.positions).index_add(0, j, push).index_add(0, i, -push),
        0 * graph.positions,
        1e-10,
    )
    pairs = torch.combinations(torch.arange(graph.num_nodes))
    assert pairs[graph.vectors(pairs).norm(dim=1) < radius[pairs].sum(1) - 1e-10].equal(graph.edges)
    assert graph.edges.flatten().bincount().min() > dim
    assert graphs.jammed(200, dim=dim, seed=3).positions.equal(graph.positions)


@pytest.mark.parametrize(("dim", "wanted"), [(2, 4.05), (2, 5), (2, 6), (3, 7)])
def test_coordination(dim, wanted):
    graph = graphs.jammed(150, dim=dim, coordination=wanted)
    assert 2 * graph.num_edges / graph.num_nodes == pytest.approx(wanted, abs=0.03)


@pytest.mark.parametrize(
    ("shape", "options", "edges"),
    [
        ((3, 4), {}, 17),
        (4, {"periodic": True}, 32),
        ((3, 3, 3), {}, 54),
        ((3, 3), {"kind": "triangular"}, 16),
        (4, {"kind": "triangular", "periodic": True}, 48),
    ],
)
def test_lattices_have_unit_edges(shape, options, edges):
    close(graphs.lattice(shape, **options).vectors().norm(dim=1), [1] * edges)


def test_delaunay_is_planar_and_holds_the_shortest_spanning_tree():
    graph = graphs.delaunay(60)
    tree = nx.minimum_spanning_tree(
        nx.from_numpy_array(torch.cdist(graph.positions, graph.positions).numpy())
    )
    assert nx.is_planar(graph.to_networkx())
    assert len(graph.find_edges(list(tree.edges))) == 59
    assert nx.is_connected(graphs.delaunay(40, dim=3).to_networkx())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"packing_fraction": 0.5}, "do not jam"),
        ({"dim": 4}, "dim"),
        ({"coordination": 3}, "at least 4"),
    ],
)
def test_bad_packings(options, message):
    with pytest.raises(PhysnetError, match=message):
        graphs.jammed(64, **options)
