"""A graph: which nodes are joined, and where they are."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from physnet._checks import Values, as_count, as_indices, as_tensor, require_finite, require_memory
from physnet.errors import InputError, InputTypeError
from physnet.graphs.names import CountedNames, Names, node_numbers

if TYPE_CHECKING:
    import networkx as nx

NODE_PREFIX = "node."  # Of the keys in `data` that have a value for each node.
_NOT_PER_EDGE = ("source_lengths", "source_phases", "target_lengths", "target_phases")
_ROUNDER = 1.5 * 2.0**52  # A float64 this large has no fractional bits.


class Graph:
    """Nodes joined by undirected edges. Parallel edges and isolated nodes are allowed.

    Args:
        edges: `(num_edges, 2)` node numbers, counted from 0. Their order is kept.
        num_nodes: By default, as many as `positions`, `names` or `edges` imply.
        positions: `(num_nodes, dim)`, in 2 or 3 dimensions.
        box: The periodic cell's side lengths. An edge joins its nodes' nearest images.
        names: A label for each node, kept as text. Wherever a node is asked for, a string is its
            label, and an integer its number.
        data: Arrays that came with the graph, such as a file's `"weight"` or `"sources"`.
            No network reads them by itself.

    Raises:
        InputError: If an edge names a node that does not exist, or the arguments disagree.

    Example:
        >>> graph = physnet.Graph([(0, 1), (1, 2)], positions=[(0, 0), (1, 0), (1, 2)])
        >>> graph
        Graph(3 nodes, 2 edges, 2D)
        >>> graph.vectors().tolist()
        [[1.0, 0.0], [0.0, 2.0]]
    """

    def __init__(
        self,
        edges: Values,
        *,
        num_nodes: int | None = None,
        positions: Values | None = None,
        box: Values | None = None,
        names: Sequence[Hashable] | None = None,
        data: Mapping[str, Values] | None = None,
    ) -> None:
        self.positions = None if positions is None else _positions(positions)
        self.box = None if box is None else _box(box, self.positions)
        self.names = _names(names)
        counts = {}
        if self.positions is not None:
            counts["positions"] = len(self.positions)
        if self.names is not None:
            counts["names"] = len(self.names)
        if num_nodes is not None:
            counts["num_nodes"] = as_count(num_nodes, "num_nodes")
        if len(set(counts.values())) > 1:
            raise InputError(f"These disagree about the number of nodes: {counts}.")
        may_repeat = () if isinstance(names, range | CountedNames) else self.names or ()
        if len(set(may_repeat)) < len(may_repeat):
            raise InputError("Two nodes have the same name; make names unique.")
        count = next(iter(counts.values()), None)
        self.edges = as_indices(edges, "edges", count)
        if not self.edges.numel():
            self.edges = self.edges.reshape(0, 2)
        if self.edges.dim() != 2 or self.edges.shape[1] != 2:
            raise InputError(
                f"edges has shape {tuple(self.edges.shape)}, but it must be (num_edges, 2). "
                "For (2, num_edges), use Graph.from_edge_index."
            )
        if count is None and not len(self.edges):
            raise InputError("edges is empty; give some edges, or num_nodes.")
        self.num_nodes = int(self.edges.max()) + 1 if count is None else count
        require_memory(
            100 * self.num_nodes, f"A graph of {self.num_nodes:,} nodes", "Number the nodes from 0."
        )
        self.data = {
            key: as_tensor(value, f"data[{key!r}]").detach().cpu().clone()
            for key, value in (data or {}).items()
        }

    @property
    def num_edges(self) -> int:
        return len(self.edges)

    def vectors(self, pairs: Values | None = None) -> Tensor:
        """From the first node of each pair (by default, of each edge) to the nearest image of the
        second.
        """
        if self.positions is None:
            raise InputError(
                "The graph has no positions; build it with Graph(edges, positions=...)."
            )
        ends = self.edges
        if pairs is not None:
            ends = self._pairs(pairs)
        spans = self.positions[ends[:, 1]] - self.positions[ends[:, 0]]
        if self.box is None:
            return spans
        # Torch's `round` starts threads even for small arrays, and they hang in a forked worker.
        whole_boxes = spans / self.box + _ROUNDER - _ROUNDER
        return spans - self.box * whole_boxes

    def find_edges(self, pairs: Values) -> Tensor:
        """The numbers of all edges that join any of `pairs`, either way round."""
        wanted, present = (
            ends.amin(1) * self.num_nodes + ends.amax(1)
            for ends in (self._pairs(pairs), self.edges)
        )
        return torch.isin(present, wanted).nonzero()[:, 0]

    def _pairs(self, pairs: Values) -> Tensor:
        return node_numbers(pairs, "pairs", self.names, self.num_nodes).reshape(-1, 2)

    def without_edges(self, edges: Values) -> "Graph":
        """A copy without `edges`, given by number or as a mask.

        Nodes keep their numbers, and edges their `data`.
        """
        kept = torch.ones(self.num_edges, dtype=torch.bool, device="cpu")
        chosen = as_tensor(edges, "edges").cpu()
        if chosen.dim() > 1 or (chosen.dtype == torch.bool and chosen.shape != kept.shape):
            raise InputError(
                "edges must be edge numbers, or a mask of all edges; "
                "graph.find_edges numbers node pairs."
            )
        if chosen.dtype != torch.bool:
            chosen = as_indices(chosen, "edges", self.num_edges, "edge")
        kept[chosen] = False
        columns = {key: values[kept] for key, values in self.edge_data().items()}
        return self._rewired(self.edges[kept], columns)

    def with_edges(self, pairs: Values, **data: Values) -> "Graph":
        """A copy with `pairs` joined, after the present edges.

        `data` has their values, for each column.
        """
        ends = node_numbers(pairs, "pairs", self.names, self.num_nodes)
        added = Graph(ends, num_nodes=self.num_nodes).edges
        columns = self.edge_data()
        if data.keys() != columns.keys():
            raise InputError(
                f"The graph's edges have {sorted(columns)}; give just those for the new ones, "
                f"by keyword."
            )
        for key, value in data.items():
            values = as_tensor(value, key).cpu()
            if values.shape not in ((), (len(added),)):
                raise InputError(
                    f"{key} has shape {tuple(values.shape)}; give one number, "
                    f"or one for each new edge."
                )
            columns[key] = torch.cat([columns[key], values.expand(len(added))])
        return self._rewired(torch.cat([self.edges, added]), columns)

    def edge_data(self) -> dict[str, Tensor]:
        """The part of `data` that has a value for each edge."""
        others = set(_NOT_PER_EDGE)
        if self.num_nodes == self.num_edges:
            others |= {"radius", *(key for key in self.data if key.startswith(NODE_PREFIX))}
        return {
            key: values
            for key, values in self.data.items()
            if values.shape == (self.num_edges,) and key not in others
        }

    def _rewired(self, edges: Tensor, columns: dict[str, Tensor]) -> "Graph":
        return Graph(**graph_record(self, edges=edges, data=self.data | columns))

    @classmethod
    def from_edge_index(cls, edge_index: Values, **options: Any) -> "Graph":
        """From PyTorch Geometric's `(2, n)` layout.

        An edge listed in both directions counts once.
        """
        ends = as_indices(edge_index, "edge_index")
        if ends.dim() != 2 or len(ends) != 2:
            raise InputError(f"edge_index has shape {tuple(ends.shape)}, but it must be (2, n).")
        unmatched: dict[tuple[int, int], int] = {}
        edges = []
        for i, j in ends.T.tolist():
            if i != j and unmatched.get((j, i)):
                unmatched[j, i] -= 1
            else:
                unmatched[i, j] = unmatched.get((i, j), 0) + 1
                edges.append((i, j))
        return cls(edges, **options)

    @classmethod
    def from_scipy(cls, adjacency: Any, **options: Any) -> "Graph":
        """From an adjacency matrix, symmetric or triangular.

        Its entries become `data["weight"]`.
        """
        matrix = sp.csr_array(adjacency).astype(float)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(
                f"The adjacency matrix has shape {matrix.shape}, but it must be square."
            )
        matrix.eliminate_zeros()
        upper = sp.triu(matrix, 1).tocsr()
        lower = sp.triu(matrix.T, 1).tocsr()
        if upper.nnz and lower.nnz and abs(upper - lower).max() > 1e-12 * abs(upper).max():
            raise InputError(
                "The adjacency matrix is not symmetric, but edges have no direction; "
                "pass (A + A.T) / 2."
            )
        entries = (upper if upper.nnz else lower).tocoo()
        edges = np.stack([entries.row, entries.col], 1)
        return cls(edges, num_nodes=matrix.shape[0], data={"weight": entries.data}, **options)

    @classmethod
    def from_networkx(cls, graph: "nx.Graph") -> "Graph":
        """From any networkx graph.

        Nodes `0 .. n - 1` keep their numbers; any others become `names`, in the graph's order.
        Positions come from `pos`, or `x`, `y` and `z`. Numbers that every edge carries go into
        `data`.
        """
        from physnet.graphs import conversion  # It imports networkx, which is slow.

        return cls(**conversion.arguments_of(graph))

    def to_networkx(self) -> "nx.Graph":
        """A networkx graph, or a multigraph if there are parallel edges.

        Nodes carry `pos`, and `x`, `y` and `z`. Edges carry `index` and `tail`, their first node.
        Both carry their numbers in `data`.
        """
        from physnet.graphs import conversion

        labels = self.names or range(self.num_nodes)
        return conversion.as_networkx(
            self.edges, labels, self.positions, self.box, self.edge_data(), node_data(self)
        )

    def __repr__(self) -> str:
        parts = [f"{self.num_nodes} nodes", f"{self.num_edges} edges"]
        if self.positions is not None:
            parts.append(f"{self.positions.shape[1]}D")
        if self.box is not None:
            parts.append("periodic")
        return f"Graph({', '.join(parts)})"


def graph_record(graph: Graph, **changes: object) -> dict[str, Any]:
    """The arguments from which `Graph` builds it again."""
    arguments = ("edges", "num_nodes", "positions", "box", "names", "data")
    return {name: getattr(graph, name) for name in arguments} | changes


def node_data(graph: Graph) -> dict[str, Tensor]:
    """The columns that the graph's file had for its nodes."""
    return {
        key.removeprefix(NODE_PREFIX): values
        for key, values in graph.data.items()
        if key.startswith(NODE_PREFIX) and values.shape == (graph.num_nodes,)
    }


def label_of(graph: Graph, node: int) -> str | int:
    """A node as its file has it."""
    return graph.names[node] if graph.names else node


def components(size: int, edges: ArrayLike) -> np.ndarray:
    """The number of each node's connected piece."""
    return connected_components(links_of(size, edges), directed=False)[1]


def links_of(size: int, edges: ArrayLike) -> sp.csr_array:
    """True at each row `(i, j)` of `edges`.

    Its indices have 32 bits, which is all that `scipy.sparse.csgraph` takes before SciPy 1.15.
    """
    first, second = np.asarray(edges, np.int32).T
    return sp.csr_array((np.ones(len(first), bool), (first, second)), (size, size))


def require_graph(graph: object) -> Graph:
    if not isinstance(graph, Graph):
        raise InputTypeError(
            f"graph is a {type(graph).__name__}; "
            f"wrap it with physnet.Graph(edges) or Graph.from_networkx."
        )
    return graph


def _names(names: Sequence[Hashable] | None) -> Names:
    if names is None or isinstance(names, CountedNames):
        return names
    return tuple(map(str, names))


def _positions(value: Values) -> Tensor:
    positions = (
        as_tensor(value, "positions").detach().to("cpu", torch.float64, copy=True).contiguous()
    )
    if positions.dim() != 2 or positions.shape[1] not in (2, 3):
        raise InputError(
            f"positions has shape {tuple(positions.shape)}, but it must be (num_nodes, 2 or 3)."
        )
    require_finite(positions, "positions")
    return positions


def _box(value: Values, positions: Tensor | None) -> Tensor:
    if positions is None:
        raise InputError("A box needs positions; give both or neither.")
    box = as_tensor(value, "box").detach().to("cpu", torch.float64)
    dim = positions.shape[1]
    if box.shape not in ((), (dim,)) or not (box.isfinite() & (box > 0)).all():
        raise InputError(f"box is {box.tolist()}; give one positive side length, or {dim}.")
    return box.expand(dim).clone()
