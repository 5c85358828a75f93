"""Edge lists: two nodes a row, and any numbers."""

from typing import NamedTuple

import numpy as np
import torch

from physnet.graphs.graph import Graph
from physnet.graphs.names import CountedNames
from physnet.io.readers.columns import ColumnReader
from physnet.io.readers.layout import Columns, Layout, lay_out
from physnet.io.readers.table import Table
from physnet.io.source import listed


class EdgeOptions(NamedTuple):
    """As `load_graph` takes them.

    Attributes:
        has_node_table: Whether another table says which nodes there are.
    """

    header: bool | None
    columns: Columns | None
    named: bool | None
    first_node: int | None
    has_node_table: bool


class _EdgeReader(ColumnReader):
    def require_few_loops(self) -> None:
        loops = np.count_nonzero(self.ends[:, 0] == self.ends[:, 1])
        if 2 * loops > len(self.ends):
            titles = listed([self.layout.titles[at] for at in self.layout.ends])
            raise self.table.source.error(
                f"with {titles} as the nodes, {loops:,} of {len(self.ends):,} edges would join a "
                "node to itself. Name the nodes' columns with columns=(first, second)."
            )


def read_edge_list(table: Table, options: EdgeOptions) -> tuple[Graph, Layout]:
    layout = lay_out(table, options.header, options.columns, options.named)
    while True:
        edges = _EdgeReader(table, layout, may_be_named=options.named is None)
        if edges.read():
            break
    if not options.columns:
        edges.require_few_loops()
    edges.report()
    data = {name: torch.from_numpy(values) for name, values in zip(layout.values, edges.values)}
    if layout.named:
        names = list(edges.labels.numbers)
        return Graph(torch.from_numpy(edges.ends), names=names, data=data), layout
    return _numbered_graph(table, edges.ends, data, options), layout


def _numbered_graph(
    table: Table, ends: np.ndarray, data: dict[str, torch.Tensor], options: EdgeOptions
) -> Graph:
    if options.has_node_table:
        return Graph(torch.from_numpy(ends), data=data)
    lowest = int(ends.min())
    highest = int(ends.max())
    offset = int(lowest == 1) if options.first_node is None else options.first_node
    if lowest < offset:
        raise table.source.error("there is a node 0, but first_node is 1.")
    _review_first_edge(table, ends)
    counted = range(1, highest + 1)
    names: range | CountedNames = counted
    if highest > 4 * len(ends) + 2:
        table.source.tell(
            f"the nodes' numbers reach {highest:,}, so most have no edge. If they are labels, "
            f"pass named=True."
        )
        names = CountedNames(counted)
    ends -= offset
    return Graph(torch.from_numpy(ends), names=names if offset else None, data=data)


def _review_first_edge(table: Table, ends: np.ndarray) -> None:
    nodes, edges = ends[0].tolist()
    counts_edges = edges == len(ends) - 1 and edges > 1
    if counts_edges and nodes - int(ends[1:].max()) in (0, 1) and ends[1:].max() > 2:
        table.source.tell(
            f"read {nodes} {edges} as the first edge. If these count the nodes and edges, "
            f"delete them."
        )
