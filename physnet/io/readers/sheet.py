"""A user's table with all its titles and cells, so that it can be written again."""

import dataclasses
from collections.abc import Iterable

from physnet.io.readers.layout import Layout
from physnet.io.readers.table import Table, is_number


@dataclasses.dataclass
class Sheet:
    """Its numbers have decimal points.

    Attributes:
        ends: The columns of nodes.
        values: The columns of numbers, by their names in `graph.data`.
    """

    titles: list[str]
    rows: list[list[str]]
    ends: list[int]
    values: dict[str, int]

    @classmethod
    def of(cls, table: Table, layout: Layout) -> "Sheet":
        rows = []
        for row in table.rows():
            if row.line < layout.first_line:
                continue
            cells = row.cells + [""] * (len(layout.titles) - len(row.cells))
            for at in layout.values.values():
                if is_number(cells[at]):
                    cells[at] = cells[at].replace(",", ".")
            rows.append(cells)
        return cls(list(layout.titles), rows, list(layout.ends), dict(layout.values))

    def drop_rows(self, rows: Iterable[int]) -> None:
        dropped = set(rows)
        self.rows = [cells for at, cells in enumerate(self.rows) if at not in dropped]

    def set_column(self, key: str, cells: list[str]) -> None:
        """Replace a column of numbers, or add one."""
        if key not in self.values:
            self.values[key] = len(self.titles)
            self.titles.append(key)
            for row in self.rows:
                row.append("")
        for row, cell in zip(self.rows, cells, strict=True):
            row[self.values[key]] = cell
