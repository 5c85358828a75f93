"""What an edge list's first rows say: where the edges start, and what each column holds.

An ambiguous layout is refused, and one that is only likely gives a warning.
"""

import collections
import dataclasses
import itertools
from collections.abc import Sequence

from physnet.io.readers.ends import known_pairs, node_columns, titled_pairs
from physnet.io.readers.table import (
    MISSING,
    NOT_A_NUMBER,
    TRUTHS,
    Row,
    Table,
    as_key,
    counts_up,
    is_fraction,
    is_number,
    is_padded,
    is_whole,
)
from physnet.io.source import listed

Columns = Sequence[str | int]

PHYSICAL = ("weight", "conductance", "resistance", "stiffness", "rest_length", "trainable")


@dataclasses.dataclass
class Layout:
    first_line: int
    titles: list[str]  # One for each column.
    ends: tuple[int, ...]  # The columns of nodes.
    values: dict[str, int]  # The columns of numbers, by their names in `graph.data`.
    unread: list[int]  # The columns that nobody asked to leave out, but that hold no numbers.
    named: bool  # Whether the nodes are labels.


def lay_out(
    table: Table, header: bool | None, columns: Columns | None, named: bool | None
) -> Layout:
    titles, body = _header_and_body(table, header, columns)
    width = len(titles) or _usual_width(body)
    if width < 2 or (width > 3 and not (titles or columns)):
        raise table.error(
            body[0],
            f"there are {width} columns. Give two nodes and perhaps a weight, "
            f"or name the columns in a header, "
            "or choose some with columns=(first, second).",
        )
    cells = by_column(body, width)
    chosen = [position_of(table, column, titles, width) for column in columns or ()]
    ends = (chosen[0], chosen[1]) if chosen else node_columns(table, titles, cells)
    others = chosen[2:] or [at for at in range(width) if at not in ends]

    values: dict[str, int] = {}
    for at in others:
        if titles:
            name = as_key(titles[at])
        elif len(others) == 1:
            name = "weight"
        else:
            name = f"column_{at}"
        if name in values:
            raise table.error(
                table.sample[0], f"two columns are called {name!r}. Rename one, or pass columns=."
            )
        if name and (name in PHYSICAL or at in chosen or holds_numbers(cells[at])):
            values[name] = at
    titles = titles or [f"column {at}" for at in range(width)]
    unread = []
    for at in others:
        is_index = not titles[at] and counts_up(cells[at])
        if at not in values.values() and not is_index:
            unread.append(at)
    if named is None:
        named = _are_labels(table, body[0], cells[ends[0]] + cells[ends[1]])
    return Layout(body[0].line, titles, ends, values, unread, named)


# The header.


def _header_and_body(
    table: Table, header: bool | None, columns: Columns | None
) -> tuple[list[str], list[Row]]:
    rows = table.sample
    width = _usual_width(table.sample)
    wanted = {as_key(column) for column in columns or () if isinstance(column, str)}
    leading = list(
        itertools.takewhile(lambda row: _may_precede_edges(table, row, width), rows[:-1] or rows)
    )
    naming = [row for row in rows[: len(leading) + 1] if _names_the_nodes(table, row, wanted)]
    if header is not None:
        start = next(
            (at for at, row in enumerate(rows) if row in naming or _fits(table, row, width)), 0
        )
        titles = None
        if header:
            titles = rows[start]
            start += 1
    elif naming:
        titles = naming[0]
        start = rows.index(naming[0]) + 1
    else:
        start = len(leading)
        titles = leading[-1] if leading and _fits(table, leading[-1], width) else None
        if titles and len(titles.cells) == width and _is_text(rows[-1]):
            raise table.error(
                titles,
                f"{titles.cells} may be a header or an edge. Pass header=True or header=False.",
            )
    if start == len(rows):
        raise table.error(rows[-1], "there is a header but no edge. The file may be truncated.")
    if skipped := [row for row in rows[:start] if row is not titles]:
        lines = listed([table.delimiter.join(row.cells) for row in skipped], 3)
        table.source.tell(
            f"left out as a title: {lines}. If that is an edge, write it like the others.",
            skipped[0].line,
        )
    return titles.cells if titles else _commented_header(table, rows[start], width), rows[start:]


def _usual_width(rows: list[Row]) -> int:
    counts = collections.Counter(len(row.cells) for row in rows[-200:])
    return max(counts, key=lambda width: (counts[width], width == len(rows[-1].cells)))


def _is_text(row: Row) -> bool:
    return not any(map(is_number, row.cells))


def _has_unique_words(table: Table, row: Row) -> bool:
    """Whether no other row has its first two words."""
    return not any(table.recurs(cell) for cell in row.cells[:2] if not is_number(cell))


def _fits(table: Table, row: Row, width: int) -> bool:
    """Whether `row` has a cell for each column. The last columns may be mostly empty."""
    sparse = table.padded or any(
        len(other.cells) == len(row.cells) and other is not row for other in table.sample[-200:]
    )
    if len(row.cells) == width:
        return True
    return len(row.cells) > width and _is_text(row) and sparse and table.delimiter != " "


def _may_precede_edges(table: Table, row: Row, width: int) -> bool:
    """Whether `row` is unlike the edges."""
    last = table.sample[-1]
    is_odd_text = len(row.cells) != width and not is_number(row.cells[0])
    if is_odd_text and (len(row.cells) == 1 or _has_unique_words(table, row)):
        return True
    if not _is_text(row):
        return False
    edges_have_numbers = all(map(is_whole, last.cells[:2])) or (
        width > 2 and is_number(last.cells[-1])
    )
    if edges_have_numbers:
        return True
    return row is not last and _has_unique_words(table, row) and _is_first_of_width(table, row)


def _is_first_of_width(table: Table, row: Row) -> bool:
    return next(other for other in table.sample if len(other.cells) == len(row.cells)) is row


def _names_the_nodes(table: Table, row: Row, wanted: set[str]) -> bool:
    if wanted:
        return wanted <= set(map(as_key, row.cells))
    unnamed_data_frame = ["", *map(str, range(len(row.cells) - 1))]
    if len(row.cells) > 2 and row.cells == unnamed_data_frame:
        return True
    if not known_pairs(row.cells):
        return False
    plain = _is_text(row) and len(row.cells) > 2
    return plain or (
        _has_unique_words(table, row) and (_is_text(row) or row is not table.sample[-1])
    )


def _commented_header(table: Table, first: Row, width: int) -> list[str]:
    """As `numpy.savetxt` writes one.

    Over two nodes and a weight it changes nothing, unless that is a resistance.
    """
    above = [row.cells for row in table.comments if row.line < first.line][-1:]
    titles = [cell for row in above for cell in (row[0].lstrip("#%/ "), *row[1:]) if cell]
    if len(titles) != width or any(map(is_number, titles)):
        return []
    pair = next(iter(titled_pairs(titles)), None)
    matters = width > 3 or pair != (0, 1) or as_key(titles[-1]) == "resistance"
    return titles if pair and matters else []


# The columns.


def by_column(rows: list[Row], width: int) -> list[list[str]]:
    return [[row.cells[at] if at < len(row.cells) else "" for row in rows] for at in range(width)]


def position_of(table: Table, column: str | int, titles: list[str], width: int) -> int:
    keys = list(map(as_key, titles))
    if isinstance(column, str) and as_key(column) in keys:
        return keys.index(as_key(column))
    if str(column).isdecimal() and int(column) < width:
        return int(column)
    raise table.source.error(
        f"there is no column {column!r}. Choose from {listed([*titles, *range(width)], 60)}."
    )


def holds_numbers(column: list[str]) -> bool:
    numbers = sum(is_number(cell) or cell in TRUTHS for cell in column)
    filled = sum(cell not in MISSING and cell not in NOT_A_NUMBER for cell in column)
    return 2 * numbers > len(column) or (numbers > 0 and numbers == filled)


def _are_labels(table: Table, first: Row, nodes: list[str]) -> bool:
    if 2 * sum(map(is_fraction, nodes)) >= len(nodes):
        raise table.error(
            first,
            "the nodes are numbers with decimals, like coordinates. "
            "Give a table of positions as nodes=, or join "
            "points with graphs.within. If they are labels, pass named=True; "
            "if in other columns, columns=.",
        )
    return any(map(is_padded, nodes)) or 2 * sum(map(is_whole, nodes)) <= len(nodes)
