import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch

from physnet import Graph, PhysnetError
from tests.helpers import close


@pytest.mark.parametrize("wrap", [list, np.array, torch.tensor])
def test_takes_lists_arrays_and_tensors_and_keeps_their_order(wrap):
    graph = Graph(
        wrap([[2, 0], [0, 1]]), positions=wrap([[0, 0], [1, 0], [3, 0]]), box=wrap([4, 4])
    )
    assert (graph.edges.tolist(), graph.num_nodes, graph.num_edges) == ([[2, 0], [0, 1]], 3, 2)
    close(graph.vectors(), [[1, 0], [1, 0]])


def test_networkx_round_trip_keeps_everything():
    graph = Graph(
        [[2, 0], [0, 1], [1, 0]],
        positions=np.arange(12.0).reshape(4, 3),
        box=20,
        names="abcd",
        data={"weight": [1.0, 2, 3]},
    )
    back = Graph.from_networkx(graph.to_networkx())
    assert (back.edges.tolist(), back.names, back.box.tolist()) == (
        graph.edges.tolist(),
        tuple("abcd"),
        [20] * 3,
    )
    close(back.positions, graph.positions)
    close(back.data["weight"], [1, 2, 3])


def test_networkx_numbers_are_kept_and_other_labels_become_names():
    assert Graph.from_networkx(nx.Graph([(2, 1), (1, 0)])).edges.tolist() == [[2, 1], [1, 0]]
    assert Graph.from_networkx(nx.grid_2d_graph(2, 2)).names[1] == "(0, 1)"


@pytest.mark.parametrize(
    "sparse", [name for name in ("coo_array", "coo_matrix") if hasattr(sp, name)]
)
def test_sparse_matrices_and_edge_index(sparse):
    upper = getattr(sp, sparse)(([2.0, 3.0], ([0, 1], [1, 2])), shape=(4, 4))
    for matrix in (upper, upper.T, upper + upper.T):
        graph = Graph.from_scipy(matrix)
        assert (graph.edges.tolist(), graph.data["weight"].tolist(), graph.num_nodes) == (
            [[0, 1], [1, 2]],
            [2, 3],
            4,
        )
    assert Graph.from_edge_index(torch.tensor([[0, 1, 1, 0], [1, 0, 2, 1]])).edges.tolist() == [
        [0, 1],
        [1, 2],
        [0, 1],
    ]
    with pytest.raises(PhysnetError, match="not symmetric"):
        Graph.from_scipy(upper + 2 * upper.T)


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        ([[0, 5]], {"num_nodes": 3}, "node 5"),
        ([[0, -1]], {}, "node -1"),
        ([[0, 1.5]], {}, "whole"),
        ([[0, 1], [2]], {}, "equal length"),
        ([[0, 1, 2], [1, 2, 0]], {}, "from_edge_index"),
        ([[0, 10**13]], {}, "GB"),
        ([[0, 1]], {"positions": [[0, 0], [1, np.nan]]}, r"positions\[1, 1\] is nan"),
        ([[0, 1]], {"positions": [[0, 0], [1, 1]], "num_nodes": 3}, "disagree"),
        ([[0, 1]], {"positions": [[0, 0], [1, 1]], "box": [1, 0]}, "positive"),
        ([[0, 1]], {"box": 1}, "needs positions"),
    ],
)
def test_bad_input(edges, options, message):
    with pytest.raises(PhysnetError, match=message):
        Graph(edges, **options)
