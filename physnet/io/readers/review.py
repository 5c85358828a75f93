"""What may be wrong with a graph in any format, though every line was read."""

import numpy as np
import torch

from physnet.graphs.graph import NODE_PREFIX, Graph, label_of
from physnet.graphs.names import CountedNames
from physnet.io.readers.layout import PHYSICAL
from physnet.io.source import Source


def review_names(source: Source, graph: Graph) -> None:
    """Warn of two names that differ only in case or spaces."""
    if isinstance(graph.names, CountedNames):
        return
    names = graph.names or ()
    joined = "".join(names)
    plain = joined.islower() and not any(space in joined for space in " \t\xa0")
    if not names or joined.isdecimal() or plain:
        return
    seen: dict[str, str] = {}
    for name in names:
        first = seen.setdefault("".join(name.casefold().split()), name)
        if first != name:
            source.tell(
                f"{first!r} and {name!r} differ only in case or spaces, and were read as two nodes."
            )
            return


def review_directions(source: Source, graph: Graph) -> None:
    """Warn of nodes that are joined in both directions."""
    keys = _keys(graph)
    keys.sort()
    twice = np.flatnonzero((keys[1:] ^ keys[:-1]) == 1)
    if len(twice):
        i, j = (label_of(graph, node) for node in divmod(int(keys[twice[0]]) // 2, graph.num_nodes))
        source.tell(
            f"{len(twice):,} pair(s) of nodes, such as {i!r} and {j!r}, "
            f"are joined in both directions, and so conduct "
            "twice. Pass merge=True to keep one edge of each such two, or merge=False to keep both."
        )


def returning_edges(source: Source, graph: Graph) -> torch.Tensor:
    """Those that a merge drops. Each edge cancels one later edge that runs the other way."""
    keys = _keys(graph)
    order = np.argsort(keys, kind="stable")
    ranked = keys[order]
    # The n-th edge upwards between two nodes is paired with the n-th edge downwards.
    rank = np.arange(len(keys)) - np.searchsorted(ranked, ranked)
    partner = np.searchsorted(ranked, ranked ^ 1) + rank
    paired = (
        (ranked % 2 == 0)
        & (partner < len(keys))
        & (ranked[partner.clip(max=len(keys) - 1)] == ranked + 1)
    )
    kept, dropped = torch.from_numpy(np.sort([order[paired], order[partner[paired]]], 0))
    differing = []
    for name, values in graph.data.items():
        if values.shape == (graph.num_edges,) and not name.startswith(NODE_PREFIX):
            unlike = ~values[kept].double().isclose(
                values[dropped].double(), 1e-9, 0, equal_nan=True
            )
            if name in PHYSICAL and unlike.any():
                i, j = (label_of(graph, node) for node in graph.edges[kept[unlike][0]].tolist())
                raise source.error(
                    f"the two directions between {i!r} and {j!r} differ in {name}. Make them agree."
                )
            if unlike.any():
                differing.append(name)
    source.leave_out("the second direction's own values of", differing)
    return dropped


def _keys(graph: Graph) -> np.ndarray:
    """For each edge: twice the number of its pair of nodes, and 1 more if it runs downwards."""
    first, second = graph.edges.numpy().T
    keys = np.minimum(first, second)
    keys *= graph.num_nodes - 1
    keys += first
    keys += second
    keys *= 2
    keys += first > second
    return keys
