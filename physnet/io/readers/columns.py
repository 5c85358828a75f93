"""A table's columns of nodes and of numbers, as arrays.

NumPy parses each block of lines. One that it cannot take whole is read cell by cell, which can name
the fault.
"""

import contextlib
import io
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from physnet.io.readers.labels import Labels, label_at
from physnet.io.readers.layout import PHYSICAL, Layout
from physnet.io.readers.table import (
    MISSING,
    NOT_A_NUMBER,
    TRUTHS,
    Block,
    Row,
    Table,
    is_number,
    is_padded,
)
from physnet.io.source import MAX_COUNT, decoded, listed

Parsed = tuple[
    np.ndarray, list[Any]
]  # The nodes, with a row for each line, and each column of values.

_WORDS = TRUTHS | dict.fromkeys(MISSING, math.nan)
# In a column that a network may use, "nan" is a computation that failed, and not a gap.
_SPARE_WORDS = _WORDS | dict.fromkeys(NOT_A_NUMBER, math.nan)


class ColumnReader:
    """One pass over the table, which fills `ends` and `values`."""

    def __init__(self, table: Table, layout: Layout, may_be_named: bool) -> None:
        self.table = table
        self.layout = layout
        self.may_be_named = may_be_named and not layout.named
        room = table.most_rows
        self.ends = np.empty((room, len(layout.ends)), np.int32)
        self.values = [np.empty(room) for _ in layout.values]
        names = self._node_cells(table.sample)
        self.labels = Labels(table, max(map(len, names), default=0))
        self.used = set[int]()
        self.gaps: dict[str, Row] = {}  # The first row that has no value, for each column.
        self._words = {
            at: _WORDS if name in PHYSICAL else _SPARE_WORDS for name, at in layout.values.items()
        }
        self._with_words = set[int]()  # The columns in which one has been met.
        self._converted = set[int]()  # Those of the last block that may have held one.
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
        if text is None:
            return None
        rows = self._load(text, self._with_words)
        if rows is None:
            rows = self._load(text, set(self._words))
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
        if too_wide or not self._has_only_numbers_and_gaps(rows):
            return None
        if not self._note_gaps(block, values):
            return None
        if not layout.ends:
            ends: np.ndarray | None = np.empty((len(rows), 0))
        else:
            cells = np.stack([rows[str(at)] for at in layout.ends], 1)
            ends = self.labels.of_block(cells) if layout.named else _node_numbers(cells)
        if ends is None:
            return None
        if table.decimal is None and any((each % 1 > 0).any() for each in values):
            table.decimal = "."
        self.used |= used
        return ends, values

    def _has_only_numbers_and_gaps(self, rows: np.ndarray) -> bool:
        """NumPy reads `inf` and `nan` too, but a column with words goes through `_converter`."""
        plain = self._words.keys() - self._converted
        return all(np.isfinite(rows[str(at)]).all() for at in plain)

    def _note_gaps(self, block: Block, values: list[np.ndarray]) -> bool:
        """`False` says that the line of a column's first gap cannot be told."""
        for (name, at), column in zip(self.layout.values.items(), values):
            if at not in self._converted or name in self.gaps or not np.isnan(column).any():
                continue
            lines = block.text.rstrip(b"\n").split(b"\n")
            if len(lines) != len(column):
                return False
            first = int(np.isnan(column).argmax())
            rows = self.table.split(Block(block.line + first, lines[first]))
            if not rows:
                return False
            self.gaps[name] = self._padded(rows[0])
        return True

    def _converter(self, at: int) -> Callable[[str], float]:
        words = self._words[at]

        def convert(cell: str) -> float:
            if cell in words:
                self._with_words.add(at)
                return words[cell]
            value = float(cell)
            if "_" in cell or not cell.isascii() or not math.isfinite(value):
                raise ValueError(cell)
            return value

        return convert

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
        has_hash = b"#" in text and text.count(b"#") > text.count(b"#N/A")
        has_comment = has_hash or b"%" in text or (b"/" in text and b"//" in text)
        has_spaced_quote = b'"' in text and b' "' in text
        has_numbered_nodes = self.layout.ends and not named
        if has_comment or has_spaced_quote or (has_numbered_nodes and _has_padded_number(text)):
            return None
        return text

    def _load(self, text: bytes, converted: set[int]) -> np.ndarray | None:
        """A field for each column, by its position.

        Of a column that is not read, only the first character is kept. The `converted` ones may
        hold words and gaps, and are read several times more slowly.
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
        self._converted = set(converted)
        converters: dict[Any, Any] = {at: self._converter(at) for at in converted}
        with contextlib.suppress(ValueError, Warning), warnings.catch_warnings(action="error"):
            return np.loadtxt(
                io.StringIO(decoded(text)),
                fields,
                comments=None,
                delimiter=None if table.delimiter == " " else table.delimiter,
                converters=converters,
                quotechar='"',
                ndmin=1,
                encoding=None,
            )
        return None

    def _parse_cells(self, rows: list[Row]) -> Parsed:
        table = self.table
        layout = self.layout
        width = len(self.layout.titles)
        nodes = " with two nodes" if len(layout.ends) == 2 else ""
        for row in rows:
            fits = max(layout.ends, default=0) < len(row.cells) <= width
            if not (fits and all(row.cells[at] for at in layout.ends)):
                raise table.error(
                    row,
                    f"expected {width} columns{nodes}, but found {row.cells}. Is the row whole?",
                )
            self._padded(row)
            self.used.update(at for at in layout.unread if row.cells[at])
        found = [self._node(row, at) for row in rows for at in layout.ends]
        ends = np.reshape(found, (len(rows), len(layout.ends)))
        values = [
            [self._value(row, name, at) for row in rows] for name, at in layout.values.items()
        ]
        return ends, values

    def _padded(self, row: Row) -> Row:
        row.cells.extend([""] * (len(self.layout.titles) - len(row.cells)))
        return row

    def _node(self, row: Row, at: int) -> int:
        if not self.layout.named:
            return self.table.whole(row, at, "a node", " If nodes are labels, pass named=True.")
        return self.labels.numbers[label_at(self.table, row, at)]

    def _value(self, row: Row, name: str, at: int) -> float:
        words = self._words[at]
        if row.cells[at] not in words:
            remedy = " Or leave the column out, with columns=(first, second, wanted...)."
            return self.table.number(row, at, remedy if len(self.layout.ends) == 2 else "")
        if math.isnan(words[row.cells[at]]):
            self.gaps.setdefault(name, row)
        return words[row.cells[at]]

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
                if not row.cells[at] and (missing.all() or not missing[:-1].any()):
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
