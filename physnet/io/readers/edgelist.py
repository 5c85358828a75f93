"""Edge lists: two nodes a row, and any numbers.

NumPy parses each block of lines. One that it cannot take whole is read cell by cell, which can name
the fault.
"""

import contextlib
import io
import math
import warnings
from typing import Any

import numpy as np
import torch

from physnet.graphs.graph import Graph
from physnet.io.readers.labels import Labels, label_at
from physnet.io.readers.layout import Columns, Layout, is_padded, lay_out
from physnet.io.readers.table import Block, Row, Table, is_number
from physnet.io.source import MAX_COUNT, decoded, listed

Parsed = tuple[np.ndarray, list[Any]]  # The nodes, `(rows, 2)`, and each column of values.


def read_edge_list(
    table: Table,
    header: bool | None,
    columns: Columns | None,
    named: bool | None,
    first_node: int | None,
) -> Graph:
    layout = lay_out(table, header, columns, named)
    while True:
        edges = _EdgeReader(table, layout, may_be_named=named is None)
        if edges.read():
            break
    edges.report()
    data = {name: torch.from_numpy(values) for name, values in zip(layout.values, edges.values)}
    if layout.named:
        return Graph(torch.from_numpy(edges.ends), names=list(edges.labels.numbers), data=data)
    lowest = int(edges.ends.min())
    highest = int(edges.ends.max())
    offset = int(lowest == 1) if first_node is None else first_node
    if lowest < offset:
        raise table.source.error("there is a node 0, but first_node is 1.")
    _review_numbers(table, edges.ends, highest)
    edges.ends -= offset
    return Graph(
        torch.from_numpy(edges.ends), names=range(1, highest + 1) if offset else None, data=data
    )


class _EdgeReader:
    """One pass over the table, which fills `ends` and `values`."""

    def __init__(self, table: Table, layout: Layout, may_be_named: bool) -> None:
        self.table = table
        self.layout = layout
        self.may_be_named = may_be_named and not layout.named
        room = table.most_rows
        self.ends = np.empty((room, 2), np.int32)
        self.values = [np.empty(room) for _ in layout.values]
        names = self._node_cells(table.sample)
        self.labels = Labels(table, max(map(len, names), default=0))
        self.used = set[int]()
        self.gaps: dict[str, Row] = {}
        plain = all(cell.isdecimal() for cell in self._node_cells(table.sample[-1:]))
        self._number_type = np.int64 if plain else np.float64

    def _node_cells(self, rows: list[Row]) -> list[str]:
        return [row.cells[at] for row in rows for at in self.layout.ends if at < len(row.cells)]

    def read(self) -> bool:
        """Read every row.

        Returns `False` if something late in the file changes the meaning of the rows before it.
        The layout then has what was learned, and a new reader must start again.
        """
        table = self.table
        layout = self.layout
        count = 0
        stores: list[Any] = [self.ends, *self.values]
        table.comments.clear()
        for block in table.blocks():
            parsed = self._parse_whole(block) if block.line > layout.first_line else None
            if parsed is None:
                rows = [row for row in table.split(block) if row.line >= layout.first_line]
                if self.may_be_named and any(map(is_padded, self._node_cells(rows))):
                    layout.named = True
                    return False
                parsed = self._parse_cells(rows)
            for store, found in zip(stores, [parsed[0], *parsed[1]]):
                store[count : count + len(found)] = found
            count += len(parsed[0])
        self.ends = self.ends[:count]
        self.values = [values[:count] for values in self.values]
        # A line that seemed a comment is an edge if its first word is a node elsewhere.
        marked = {row.cells[0] for row in self._commented_edges()} & self.labels.numbers.keys()
        if marked:
            table.marked_names |= marked
            layout.first_line = min(
                layout.first_line, *(row.line for row in table.comments if row.cells[0] in marked)
            )
        return not marked

    def _parse_whole(self, block: Block) -> Parsed | None:
        """Parse a block with NumPy. `None` leaves it to be read cell by cell."""
        table = self.table
        layout = self.layout
        text = self._for_numpy(block.text)
        rows = None if text is None else self._load(text)
        if rows is None:
            return None
        values = [rows[str(at)] for at in layout.values.values()]
        read = {*layout.ends, *layout.values.values()}
        used = {
            at
            for at in range(len(rows.dtype.names or ()))
            if at not in read and (rows[str(at)] != "").any()
        }
        too_wide = max(used, default=0) >= len(layout.titles)
        if too_wide or not all(np.isfinite(each).all() for each in values):
            return None
        cells = np.stack([rows[str(at)] for at in layout.ends], 1)
        ends = self.labels.of_block(cells) if layout.named else _node_numbers(cells)
        if ends is None:
            return None
        if table.decimal is None and any((each % 1).any() for each in values):
            table.decimal = "."
        self.used |= used
        return ends, values

    def _for_numpy(self, text: bytes) -> bytes | None:
        """With decimal points.

        `None` says that it may hold a comment, or something else that NumPy would misread.
        """
        table = self.table
        named = self.layout.named
        if table.decimal == ",":
            if named or b"." in text or table.delimiter == ",":
                return None
            text = text.replace(b",", b".")
        # A search for one byte is much quicker than one for two, so it goes first.
        has_comment = b"#" in text or b"%" in text or (b"/" in text and b"//" in text)
        has_spaced_quote = b'"' in text and b' "' in text
        if has_comment or has_spaced_quote or (not named and _has_padded_number(text)):
            return None
        return text

    def _load(self, text: bytes) -> np.ndarray | None:
        """A field for each column, by its position.

        Of a column that is not read, only the first character is kept.
        """
        table = self.table
        layout = self.layout
        width = len(self.layout.titles)
        if table.padded and table.delimiter != " ":
            width = max(width, text.partition(b"\n")[0].count(table.delimiter.encode()) + 1)
        types = dict.fromkeys(range(width), "U1") | dict.fromkeys(layout.values.values(), float)
        nodes = dict.fromkeys(
            layout.ends, self.labels.cell_type(text) if layout.named else self._number_type
        )
        fields = [(str(at), kind) for at, kind in (types | nodes).items()]
        with contextlib.suppress(ValueError, Warning), warnings.catch_warnings(action="error"):
            delimiter = None if table.delimiter == " " else table.delimiter
            return np.loadtxt(
                io.StringIO(decoded(text)), fields, None, delimiter, quotechar='"', ndmin=1
            )
        return None

    def _parse_cells(self, rows: list[Row]) -> Parsed:
        table = self.table
        layout = self.layout
        width = len(self.layout.titles)
        for row in rows:
            fits = max(layout.ends) < len(row.cells) <= width
            if not (fits and all(row.cells[at] for at in layout.ends)):
                raise table.error(
                    row,
                    f"expected {width} columns with two nodes, but found {row.cells}. "
                    f"Is the row whole?",
                )
            row.cells.extend([""] * (width - len(row.cells)))
            self.used.update(at for at in layout.unread if row.cells[at])
        ends = np.reshape([self._node(row, at) for row in rows for at in layout.ends], (-1, 2))
        values = [
            [self._value(row, name, at) for row in rows] for name, at in layout.values.items()
        ]
        return ends, values

    def _node(self, row: Row, at: int) -> int:
        if not self.layout.named:
            return self.table.whole(row, at, "a node", " If nodes are labels, pass named=True.")
        return self.labels.numbers[label_at(self.table, row, at)]

    def _value(self, row: Row, name: str, at: int) -> float:
        if row.cells[at]:
            return self.table.number(
                row, at, " Or leave the column out, with columns=(first, second, wanted...)."
            )
        self.gaps.setdefault(name, row)
        return math.nan

    def _commented_edges(self) -> list[Row]:
        """Comments that would be edges if a name could start with their mark."""
        layout = self.layout
        if not layout.named or 0 not in layout.ends:
            return []
        found = []
        for row in self.table.comments:
            starts_with_name = row.cells[0].strip("#%/")[:1].strip()
            fits = starts_with_name and len(row.cells) == len(layout.titles)
            if fits and all(is_number(row.cells[at]) for at in layout.values.values()):
                found.append(row)
        return found

    def report(self) -> None:
        source = self.table.source
        layout = self.layout
        for (name, at), values in zip(layout.values.items(), self.values):
            if row := self.gaps.get(name):
                missing = np.isnan(values)
                # If only the last row lacks it, the file was probably cut short.
                if missing.all() or not missing[:-1].any():
                    self.table.number(row, at, " Is the file whole?")
                source.tell(
                    f"{name!r} is empty here. It is NaN in {missing.sum():,} row(s).", row.line
                )
        source.leave_out(
            "columns of text", [layout.titles[at] for at in layout.unread if at in self.used]
        )
        if rows := self._commented_edges():
            lines = listed([self.table.delimiter.join(row.cells) for row in rows], 3)
            source.tell(
                f"left out as a comment: {lines}. If that is an edge, "
                f"put its first name in quotes.",
                rows[0].line,
            )


def _node_numbers(cells: np.ndarray) -> np.ndarray | None:
    within = cells.min() >= 0 and cells.max() <= MAX_COUNT
    return cells if within and (cells.dtype == np.int64 or (cells % 1 == 0).all()) else None


def _has_padded_number(text: bytes) -> bool:
    """Whether any number starts with a 0 and another digit, as `007` does."""
    codes = np.frombuffer(b"\n" + text, np.uint8)
    zeros = np.flatnonzero((codes[1:-1] == ord("0")) & (codes[:-2] - ord("0") > 9))
    before = codes[zeros]
    after = codes[zeros + 2]
    return bool(((after - ord("0") <= 9) & ~np.isin(before, list(b".+-"))).any())


def _review_numbers(table: Table, ends: np.ndarray, highest: int) -> None:
    nodes, edges = ends[0].tolist()
    counts_edges = edges == len(ends) - 1 and edges > 1
    if counts_edges and nodes - int(ends[1:].max()) in (0, 1) and ends[1:].max() > 2:
        table.source.tell(
            f"read {nodes} {edges} as the first edge. If these count the nodes and edges, "
            f"delete them."
        )
    if highest > 4 * len(ends) + 2:
        table.source.tell(
            f"the nodes' numbers reach {highest:,}, so most have no edge. If they are labels, "
            f"pass named=True."
        )
