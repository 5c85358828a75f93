"""A table of nodes, with their positions and other values, beside a table of edges."""

import re
from collections.abc import Sequence

import numpy as np
import torch

from physnet.errors import FileError
from physnet.graphs.graph import NODE_PREFIX, Graph
from physnet.io.readers.columns import ColumnReader
from physnet.io.readers.layout import Layout, by_column, holds_numbers, position_of
from physnet.io.readers.matching import (
    ABSENT,
    Labels,
    are_whole,
    as_labels,
    as_list,
    is_range,
    rows_of,
)
from physnet.io.readers.table import (
    Row,
    Table,
    as_key,
    counts_up,
    is_number,
    is_padded,
    is_whole,
    plain_word,
)
from physnet.io.source import Source, listed

_LABEL = re.compile(
    r"(node|vertex|v|n|bus|pore|point|osm)?(id|name|label|index|no|nr|number)?|unnamed0"
)
_NAMELESS = ("", "unnamed0")  # A data frame's index.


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
    """Its rows are matched to a graph's nodes by the column that holds them, or else by order.

    Args:
        label_column: The user's choice of that column.
    """

    def __init__(self, table: Table, label_column: str | int | None) -> None:
        self.table = table
        self.source = table.source
        titles, body = _header_and_body(table)
        self._has_header = body[0] is not table.sample[0]
        self._words = list(map(plain_word, titles))
        self._sample = by_column(body, len(titles))
        self._axes = [at for axis in _AXES for at in _matching(axis, self._words)[:1]]
        self.axis_title = titles[self._axes[0]]
        self._chosen = None
        if label_column is not None:
            self._chosen = position_of(table, label_column, titles, len(titles))
        self.layout = Layout(body[0].line, titles, (), {}, [], named=False)

        others = [at for at in range(len(titles)) if at not in self._axes]
        numeric = [at for at in others if holds_numbers(self._sample[at])]
        try:
            self._numbers = self._read_numbers([*self._axes, *numeric])
        except FileError:  # A spare column may turn to text.
            self._numbers = self._read_numbers(self._axes)
        self.positions = np.stack([self._numbers[at] for at in self._axes], 1)

    def _read_numbers(self, columns: list[int]) -> dict[int, np.ndarray]:
        self.layout.values = {str(at): at for at in columns}
        reader = ColumnReader(self.table, self.layout, may_be_named=False)
        reader.read()
        for at in self._axes:
            if row := reader.gaps.get(str(at)):
                self.table.number(row, at, " Is the row whole?")
        return dict(zip(columns, reader.values))

    def place(
        self, graph: Graph, edges: Source, first_node: int | None, is_edge_list: bool
    ) -> Graph:
        """`graph`, with the table's nodes in the table's order."""
        is_met = np.zeros(graph.num_nodes, bool)
        is_met[graph.edges.numpy()] = True
        met = np.flatnonzero(is_met)
        joined: Labels = met
        if graph.names is not None:
            joined = as_labels([graph.names[node] for node in met.tolist()])
        # A matrix has no numbers of its own, so it follows a table that counts from 1.
        may_count_from_one = graph.names is None and not is_edge_list

        column, labels, rows = self._match(joined, first_node, may_count_from_one)
        self._compare(labels, joined, rows, column, edges)
        if graph.positions is not None:
            edges.tell(f"left out its positions, for those of {self.source.path}.")

        order: slice | np.ndarray = slice(None)
        names: Sequence[int | str] | None = as_list(labels)
        if isinstance(labels, np.ndarray) and is_range(labels, 0):
            order = np.argsort(labels)
            rows = labels[rows]
            names = None
        numbers = np.zeros(graph.num_nodes, np.int64)
        numbers[met] = rows
        values = {key: each[order] for key, each in self._other_columns(column).items()}
        return Graph(
            torch.from_numpy(numbers[graph.edges.numpy()]),
            positions=self.positions[order],
            box=graph.box,
            names=names,
            data={**graph.data, **values},
        )

    def _match(
        self, joined: Labels, first_node: int | None, may_count_from_one: bool
    ) -> tuple[int | None, Labels, np.ndarray]:
        """The column that holds the nodes, each row's label, and the row of each of `joined`."""
        matches = {}
        for at in self._candidates():
            labels = self._labels(at)
            wanted = joined
            if may_count_from_one and isinstance(labels, np.ndarray) and is_range(labels, 1):
                wanted = np.asarray(joined) + 1
            matches[at] = labels, rows_of(wanted, labels)
        column = self._likeliest({at: rows for at, (_, rows) in matches.items()})
        if column is not None:
            self._require_unique(matches[column][0])
            return column, *matches[column]

        if not self._has_header and len(self._axes) == 3 and self._could_be_ids(joined):
            raise _unclear(self.table)
        if texts := [at for at in self._candidates() if at not in self._numbers]:
            self.source.tell(
                f"{self.layout.titles[texts[0]]!r} does not hold the edges' nodes, so the rows "
                "were taken to be in the nodes' order."
            )
        count = len(self.positions)
        if first_node is None:
            has_first, has_last = rows_of(np.array([0, count]), joined) != ABSENT
            first_node = int(has_last and not has_first)
        labels = np.arange(count) + first_node
        return None, labels, rows_of(joined, labels)

    def _candidates(self) -> list[int]:
        if self._chosen is not None:
            return [self._chosen]
        found = []
        for at, cells in enumerate(self._sample):
            distinct = all(cells) and len(set(cells)) == len(cells)
            are_labels = not all(map(is_number, cells)) or all(map(is_whole, cells))
            if at not in self._axes and (
                self._is_titled(at) or (distinct and (are_labels or not at))
            ):
                found.append(at)
        return found

    def _is_titled(self, at: int) -> bool:
        return _LABEL.fullmatch(self._words[at]) is not None

    def _likeliest(self, rows: dict[int, np.ndarray]) -> int | None:
        """Of the columns that hold every node, the one whose title says so."""

        def doubt(at: int) -> int:
            if self._is_titled(at) and self._words[at] not in _NAMELESS:
                return 0
            return 2 if self._words[at] in _NAMELESS else 1

        found = {at: (each != ABSENT).mean() for at, each in rows.items()}
        nearly = [at for at in rows if found[at] > 0.5 or at == self._chosen]
        if not nearly:  # If one has the title, its missing nodes will be named.
            return min(filter(self._is_titled, rows), key=doubt, default=None)
        # A nameless index holds any numbers, so it cannot stand in for a column that lacks a few.
        best = min(nearly, key=lambda at: (doubt(at) == 2, -found[at], doubt(at)))
        titles = self.layout.titles
        for other in nearly:
            is_as_likely = found[other] == found[best] == 1 and doubt(other) == doubt(best)
            if is_as_likely and not np.array_equal(rows[other], rows[best]):
                raise self.source.error(
                    f"both {titles[best]!r} and {titles[other]!r} hold the edges' nodes. "
                    "Choose one with node_column=."
                )
        if doubt(best) == 1 and best > 1 and self._chosen is None:
            self.source.tell(
                f"read {titles[best]!r} as the nodes. If it is another column, pass node_column=."
            )
        return best

    def _could_be_ids(self, joined: Labels) -> bool:
        """Whether the first of three columns without titles may be the nodes, and not `x`."""
        first = self.positions[:, 0]
        return are_whole(first) and ABSENT not in rows_of(joined, first.astype(np.int64))

    def _labels(self, at: int) -> Labels:
        numbers = self._numbers.get(at)
        is_plain = numbers is not None and not any(map(is_padded, self._sample[at]))
        if numbers is not None and is_plain and are_whole(numbers):
            return numbers.astype(np.int64)
        layout = Layout(self.layout.first_line, self.layout.titles, (at,), {}, [], named=True)
        reader = ColumnReader(self.table, layout, may_be_named=False)
        try:
            reader.read()
        except FileError:
            if at == self._chosen or at == min(
                filter(self._is_titled, self._candidates()), default=None
            ):
                raise
            return []
        distinct = list(reader.labels.numbers)
        return as_labels([distinct[number] for number in reader.ends[:, 0].tolist()])

    def rows(self) -> list[Row]:
        return [row for row in self.table.rows() if row.line >= self.layout.first_line]

    def _require_unique(self, labels: Labels) -> None:
        distinct = np.unique(labels) if isinstance(labels, np.ndarray) else set(labels)
        if len(distinct) == len(labels):
            return
        seen: dict[object, int] = {}
        for label, row in zip(as_list(labels), self.rows()):
            if seen.setdefault(label, row.line) != row.line:
                raise self.table.error(
                    row, f"the node '{label}' is already on line {seen[label]}. Keep one."
                )

    def _compare(
        self, labels: Labels, joined: Labels, rows: np.ndarray, column: int | None, edges: Source
    ) -> None:
        if missing := [str(joined[at]) for at in np.flatnonzero(rows == ABSENT).tolist()]:
            remedy = "Add them."
            if column is None:
                remedy = "Give it a column called id, or a row for each node."
            raise self.source.error(
                f"there is no row for the nodes {listed(missing)} of {edges.path}. {remedy}"
            )
        is_lonely = np.ones(len(labels), bool)
        is_lonely[rows] = False
        if lonely := [str(labels[at]) for at in np.flatnonzero(is_lonely).tolist()]:
            self.source.tell(f"no edge meets the nodes {listed(lonely, 4)}.")

    def _other_columns(self, label: int | None) -> dict[str, np.ndarray]:
        kept = {}
        left_out = []
        for at, title in enumerate(self.layout.titles):
            if at in self._axes or at == label or self._words[at] in _NAMELESS:
                continue
            key = NODE_PREFIX + as_key(title)
            if at in self._numbers and key not in kept:
                kept[key] = self._numbers[at]
            else:
                left_out.append(title)
        self.source.leave_out("columns of text", left_out)
        return kept


def _header_and_body(table: Table) -> tuple[list[str], list[Row]]:
    rows = table.sample
    start = next((at for at, row in enumerate(rows) if _names_axes(row)), None)
    if start is None and not any(map(is_number, rows[0].cells)):
        raise table.error(
            rows[0], f"no columns are called x and y among {listed(rows[0].cells)}. Rename them."
        )
    if start is None:
        return _implied_titles(table), rows
    if start == len(rows) - 1:
        raise table.error(rows[-1], "there is a header but no node. The file may be truncated.")
    table.source.leave_out("titles", [table.delimiter.join(row.cells) for row in rows[:start]])
    return rows[start].cells, rows[start + 1 :]


def _matching(pattern: re.Pattern[str], words: list[str]) -> list[int]:
    return [at for at, word in enumerate(words) if pattern.fullmatch(word)]


def _names_axes(row: Row) -> bool:
    return all(_matching(axis, list(map(plain_word, row.cells))) for axis in _AXES[:2])


def _implied_titles(table: Table) -> list[str]:
    rows = table.sample
    width = len(rows[0].cells)
    first = [row.cells[0] for row in rows]
    whole = all(map(is_whole, first)) and len(set(first)) == len(first)
    labelled = not all(map(is_number, first)) or (width == 4 and whole)
    axes = width - 1 if labelled else width
    may_be_ids = width == 3 and counts_up(first)
    if axes not in (2, 3) or may_be_ids or not all(rows[0].cells):
        raise _unclear(table)
    titles = ["x", "y", "z"][:axes]
    return ["id", *titles] if labelled else titles


def _unclear(table: Table) -> FileError:
    return table.error(
        table.sample[0],
        "it is not clear which columns are positions. Add a header, such as id,x,y or x,y,z.",
    )
