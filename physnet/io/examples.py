"""A table of examples: a column for each terminal, under its name, and a row for each example."""

import math
import re
from collections.abc import Sequence

import numpy as np

from physnet.errors import FileError
from physnet.io.files import PathLike
from physnet.io.readers.labels import as_label
from physnet.io.readers.table import Row, Table, is_number
from physnet.io.source import Source, listed
from physnet.kernels.lanes import Floats

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
_DELIMITERS = "\t;,| "


class Examples:
    """The columns called `names`, in that order.

    Attributes:
        values: `(examples, names)`.
        lines: Each example's line in the file.
        notes: What was left out.
    """

    def __init__(
        self,
        path: PathLike,
        names: Sequence[str],
        *,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> None:
        source = Source(path, encoding)
        self._table, self._header = _find_header(source, names, decimal)
        self._columns = [self._column_of(name) for name in names]
        rows = [row for row in self._table.rows() if row.line > self._header.line]
        if not rows:
            raise self._table.error(self._header, "there is a header but no example under it.")
        if decimal is None:
            self._require_no_thousands(rows)
        self.values: Floats = np.array([self._numbers(row) for row in rows])
        self.lines = [row.line for row in rows]
        self._review_left_out()
        self.notes = source.notes

    def _column_of(self, name: str) -> int:
        columns = _columns_called(name, self._header.cells)
        if len(columns) > 1:
            raise self._table.error(self._header, f"two columns are called {name!r}. Keep one.")
        return columns[0]

    def _require_no_thousands(self, rows: list[Row]) -> None:
        """Where semicolons part the cells, `150.000` is often a whole number."""
        dotted = [
            (row, row.cells[at])
            for row in rows
            for at in self._columns
            if "." in "".join(row.cells[at : at + 1])
        ]
        if (
            self._table.delimiter == ";"
            and dotted
            and all(_GROUPED.fullmatch(cell) for _, cell in dotted)
        ):
            row, cell = dotted[0]
            raise self._table.error(
                row,
                f"{cell!r} may have a decimal point or a thousands mark. "
                "Pass decimal='.', or remove the mark.",
            )

    def _numbers(self, row: Row) -> list[float]:
        table = self._table
        titles = self._header.cells
        # Between spaces, a missing cell would shift the others.
        is_short = table.delimiter == " " and len(row.cells) < len(titles)
        if len(row.cells) > len(titles) or is_short:
            raise table.error(
                row,
                f"there are {len(row.cells)} cells under the {len(titles)} columns "
                f"{listed(titles)}. Give each column one.",
            )
        return [self._number(row, at) for at in self._columns]

    def _number(self, row: Row, at: int) -> float:
        column = f"in the column {self._header.cells[at]!r}"
        if at >= len(row.cells) or not row.cells[at]:
            raise self._table.error(row, f"the cell {column} is empty. Fill it, or delete the row.")
        try:
            return self._table.number(row, at)
        except FileError as error:
            place, _, cause = str(error).partition(f"line {row.line}: ")
            raise FileError(f"{place}line {row.line}: {column}, {cause}") from None

    def _review_left_out(self) -> None:
        source = self._table.source
        comments = [row for row in self._table.comments if row.line > self._header.line]
        for row in comments:
            if len(row.cells) == len(self._header.cells) and is_number(row.cells[-1]):
                source.tell("left out as a comment, though it may be an example.", row.line)
        if len(self._header.cells) == 1:
            skipped = set(range(self.lines[0], self.lines[-1])) - set(self.lines)
            if blank := skipped - {row.line for row in comments}:
                source.tell(f"left out {len(blank):,} empty row(s).", min(blank))


def _find_header(source: Source, names: Sequence[str], decimal: str | None) -> tuple[Table, Row]:
    """The delimiter is the one that parts some row into all of `names`."""
    guessed = Table(source, decimal)
    nearest = Row(guessed.sample[0].line, [])
    fewest_missing = math.inf
    for delimiter in dict.fromkeys(guessed.delimiter + _DELIMITERS):
        table = Table(source, decimal, delimiter=delimiter)
        for row in _possible_headers(table):
            missing = len(_missing(names, row))
            if missing < fewest_missing:
                nearest = row
                fewest_missing = missing
            if not missing and len(row.cells) == 1:  # So a comma can only be a decimal mark.
                return Table(source, decimal, delimiter="\t"), row
            if not missing:
                return table, row
    raise source.error(
        f"there is no column called {listed(_missing(names, nearest))} among "
        f"{listed(nearest.cells, 30)}. Give each terminal a column, under its name.",
        nearest.line,
    )


def _possible_headers(table: Table) -> list[Row]:
    """The rows down to the first numbers, and comments as `numpy.savetxt` writes a header.

    The last comes first, since a title may hold a terminal's name too.
    """
    uncommented = [
        Row(line, [cell for cell in (cells[0].lstrip("#%/ "), *cells[1:]) if cell])
        for line, cells in table.comments
    ]
    rows = sorted([*table.sample, *uncommented])
    words: list[Row] = []
    for at, row in enumerate(rows):
        if row in table.sample and is_number(row.cells[-1]):
            return [*reversed(words), *rows[at:]]  # Names may be numbers.
        words.append(row)
    return words[::-1]


def _missing(names: Sequence[str], row: Row) -> list[str]:
    return [name for name in names if not _columns_called(name, row.cells, names)]


def _columns_called(name: str, titles: list[str], others: Sequence[str] = ()) -> list[int]:
    """Case matters only where it tells two columns apart."""
    labels = list(map(as_label, titles))
    exact = [at for at, label in enumerate(labels) if label == name]
    return exact or [
        at
        for at, label in enumerate(labels)
        if label.casefold() == name.casefold() and label not in others
    ]
