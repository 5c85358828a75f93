"""A table of nodes and their positions, beside a table of edges."""

import re

import numpy as np
import torch

from physnet.graphs.graph import Graph
from physnet.io.readers.labels import label_at
from physnet.io.readers.layout import counts_up, is_padded, plain_word
from physnet.io.readers.table import Row, Table, is_number, is_whole
from physnet.io.source import Source, listed

_LABEL = re.compile(
    r"(node|vertex|v|n|bus|pore|point|osm)?(id|name|label|index|no|nr|number)?|unnamed0"
)


def _axis_title(axis: str, number: int, *synonyms: str) -> re.Pattern[str]:
    """Matches a column's title such as `x`, `posx`, `xcoordmm` or `coords0`."""
    by_name = f"(pos|position|coords?|node)?{axis}(pos|coord|coordinate)?([mcnuµμ]?m)?"
    return re.compile("|".join([by_name, f"(pore)?coords{number}", *synonyms]))


_AXES = [
    _axis_title("x", 0, "lon", "longitude"),
    _axis_title("y", 1, "lat", "latitude"),
    _axis_title("z", 2),
]


class NodeTable:
    """Its `positions`, and its `labels` unless the nodes are known by their rows."""

    def __init__(self, table: Table) -> None:
        self.source = table.source
        rows = list(table.rows())
        start = next((at for at, row in enumerate(rows) if _names_axes(row)), None)
        if start is None and not any(map(is_number, rows[0].cells)):
            raise table.error(
                rows[0],
                f"no columns are called x and y among {listed(rows[0].cells)}. Rename them.",
            )
        if start is None:
            titles = _implied_titles(table, rows)
            body = rows
        else:
            titles = rows[start].cells
            body = rows[start + 1 :]
        self.source.leave_out(
            "titles", [table.delimiter.join(row.cells) for row in rows[: start or 0]]
        )
        words = list(map(plain_word, titles))
        axes = [at for axis in _AXES for at in _matching(axis, words)[:1]]
        # A data frame's nameless index gives way to a column that has a name.
        label = min(
            _matching(_LABEL, words), key=lambda at: words[at] in ("", "unnamed0"), default=None
        )
        used = axes if label is None else [*axes, label]
        for row in body:
            if not max(used) < len(row.cells) <= len(titles):
                raise table.error(
                    row, f"expected {len(titles)} columns, but found {row.cells}. Is the row whole?"
                )
        if not body:
            raise table.error(rows[-1], "there is a header but no node. The file may be truncated.")
        self.source.leave_out(
            "columns", [title for at, title in enumerate(titles) if title and at not in used]
        )
        self.positions = np.array([[table.number(row, at) for at in axes] for row in body])
        self.labels = None if label is None else _labels(table, body, label)

    def place(self, graph: Graph, edges: Source, first_node: int | None) -> Graph:
        """`graph`, with the table's nodes in the table's order."""
        count = len(self.positions)
        met = graph.edges.unique().tolist()
        own = self._labels_in(graph)
        joined = [own[node] for node in met]
        labels = self.labels or _row_numbers(count, joined, first_node)
        order: slice | np.ndarray = slice(None)
        numbered = set(labels) == set(map(str, range(count)))
        if numbered:
            order = np.argsort(list(map(int, labels)))
            labels = list(map(str, range(count)))
        number = {label: at for at, label in enumerate(labels)}
        self._compare(labels, joined, edges)
        if graph.positions is not None:
            edges.tell(f"left out its positions, for those of {self.source.path}.")
        ends = torch.tensor([number.get(name, -1) for name in own], device="cpu")[graph.edges]
        return Graph(
            ends,
            positions=self.positions[order],
            box=graph.box,
            names=None if numbered else labels,
            data=graph.data,
        )

    def _labels_in(self, graph: Graph) -> list[str]:
        """What the table would call each of the graph's nodes."""
        from_one = [str(node + 1) for node in range(graph.num_nodes)]
        # A matrix has no numbers of its own, so it follows a table that counts from 1.
        if graph.names is None and set(self.labels or ()) == set(from_one):
            return from_one
        return [_canonical(str(name)) for name in graph.names or range(graph.num_nodes)]

    def _compare(self, labels: list[str], joined: list[str], edges: Source) -> None:
        known = set(labels)
        if missing := [name for name in joined if name not in known]:
            remedy = (
                "Add them."
                if self.labels
                else "Give it a column called id, or a row for each node."
            )
            raise self.source.error(
                f"there is no row for the nodes {listed(missing)} of {edges.path}. {remedy}"
            )
        if lonely := sorted(known - set(joined)):
            self.source.tell(f"no edge meets the nodes {listed(lonely, 4)}.")


def _row_numbers(count: int, joined: list[str], first_node: int | None) -> list[str]:
    if first_node is None:
        first_node = 1 if "0" not in joined and str(count) in joined else 0
    return [str(row + first_node) for row in range(count)]


def _matching(pattern: re.Pattern[str], words: list[str]) -> list[int]:
    return [at for at, word in enumerate(words) if pattern.fullmatch(word)]


def _names_axes(row: Row) -> bool:
    return all(_matching(axis, list(map(plain_word, row.cells))) for axis in _AXES[:2])


def _implied_titles(table: Table, rows: list[Row]) -> list[str]:
    width = len(rows[0].cells)
    first = [row.cells[0] for row in rows]
    whole = all(map(is_whole, first)) and len(set(first)) == len(first)
    labelled = not all(map(is_number, first)) or (width == 4 and whole)
    axes = width - 1 if labelled else width
    may_be_ids = width == 3 and counts_up(first)
    if axes not in (2, 3) or may_be_ids or not all(rows[0].cells):
        raise table.error(
            rows[0],
            "it is not clear which columns are positions. Add a header, such as id,x,y or x,y,z.",
        )
    titles = ["x", "y", "z"][:axes]
    return ["id", *titles] if labelled else titles


def _canonical(label: str) -> str:
    """`7.0` is the node 7."""
    if label.isdecimal() or not is_whole(label) or is_padded(label):
        return label
    return str(int(float(label.replace(",", "."))))


def _labels(table: Table, rows: list[Row], at: int) -> list[str]:
    seen: dict[str, int] = {}
    for row in rows:
        label = _canonical(label_at(table, row, at))
        if seen.setdefault(label, row.line) != row.line:
            raise table.error(
                row, f"the node {label!r} is already on line {seen[label]}. Keep one."
            )
    return list(seen)
