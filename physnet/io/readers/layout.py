"""What an edge list's first rows say: where the edges start, and what each column holds.

An ambiguous layout is refused, and one that is only likely gives a warning.
"""

import collections
import dataclasses
import itertools
import re
from collections.abc import Sequence

from physnet.io.readers.table import Row, Table, is_number, is_whole
from physnet.io.source import listed

Columns = Sequence[str | int]

PHYSICAL = ("weight", "conductance", "resistance", "stiffness", "rest_length", "trainable")
_ENDS = [
    ("source", "target"),
    ("from", "to"),
    ("src", "dst"),
    ("src", "dest"),
    ("start", "end"),
    ("i", "j"),
    ("u", "v"),
    ("tail", "head"),
    ("node1", "node2"),
    ("nodea", "nodeb"),
    ("nodei", "nodej"),
    ("n1", "n2"),
    ("source", "destination"),
    ("fromnode", "tonode"),
    ("sourcenode", "targetnode"),
]
# Two titles that differ only in these are a pair, such as bus0 and bus1.
_COUNTERPARTS = [
    *_ENDS,
    ("0", "1"),
    ("1", "2"),
    ("a", "b"),
    ("f", "t"),
    ("in", "out"),
    ("up", "down"),
]
_IDENTIFIER = re.compile(
    r"(unnamed0)?|index|idx|key|name|label|(edge|link|line|pipe|segment|seg|branch|bond|spring|throat|vessel|row|e|l|f|object)?"
    r"(id|no|nr|number|name|index)?"
)
_NAME_THEM = "If the nodes are in other columns, name those with columns=(first, second)."


@dataclasses.dataclass
class Layout:
    first_line: int
    titles: list[str]  # One for each column.
    ends: tuple[int, int]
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
    cells = [[row.cells[at] if at < len(row.cells) else "" for row in body] for at in range(width)]
    chosen = [_position(table, column, titles, width) for column in columns or ()]
    ends = (chosen[0], chosen[1]) if chosen else _node_columns(table, titles, cells)
    others = chosen[2:] or [at for at in range(width) if at not in ends]

    values: dict[str, int] = {}
    for at in others:
        if titles:
            name = _key(titles[at])
        elif len(others) == 1:
            name = "weight"
        else:
            name = f"column_{at}"
        if name in values:
            raise table.error(
                table.sample[0], f"two columns are called {name!r}. Rename one, or pass columns=."
            )
        if name and (name in PHYSICAL or at in chosen or _holds_numbers(cells[at])):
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


def plain_word(title: str) -> str:
    return re.sub(r"[\W_]", "", title.lower())


def is_padded(cell: str) -> bool:
    """`007` is not the node 7."""
    return re.match(r"0\d", cell) is not None


# The header.


def _header_and_body(
    table: Table, header: bool | None, columns: Columns | None
) -> tuple[list[str], list[Row]]:
    rows = table.sample
    width = _usual_width(table.sample)
    wanted = {_key(column) for column in columns or () if isinstance(column, str)}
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
        return wanted <= set(map(_key, row.cells))
    unnamed_data_frame = ["", *map(str, range(len(row.cells) - 1))]
    if len(row.cells) > 2 and row.cells == unnamed_data_frame:
        return True
    if _known_ends(row.cells) is None:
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
    pair = _known_ends(titles) or _counterparts(titles, range(width))
    matters = width > 3 or pair != (0, 1) or _key(titles[-1]) == "resistance"
    return titles if pair and matters else []


# The columns.


def _key(title: str) -> str:
    return re.sub(r"\W+", "_", title.lower()).strip("_")


def _position(table: Table, column: str | int, titles: list[str], width: int) -> int:
    keys = list(map(_key, titles))
    if isinstance(column, str) and _key(column) in keys:
        return keys.index(_key(column))
    if str(column).isdecimal() and int(column) < width:
        return int(column)
    raise table.source.error(
        f"there is no column {column!r}. Choose from {listed([*titles, *range(width)], 60)}."
    )


def _known_ends(titles: list[str]) -> tuple[int, int] | None:
    words = list(map(plain_word, titles))
    for first, second in _ENDS:
        if first in words and second in words:
            return words.index(first), words.index(second)
    return None


def _counterparts(titles: list[str], among: Sequence[int]) -> tuple[int, int] | None:
    words = {plain_word(titles[at]): at for at in reversed(among)}
    for at, (a, b) in itertools.product(among, _COUNTERPARTS):
        word = plain_word(titles[at])
        for found in re.finditer(a, word):
            other = word[: found.start()] + b + word[found.end() :]
            if other in words:
                return at, words[other]
    return None


def _node_columns(table: Table, titles: list[str], cells: list[list[str]]) -> tuple[int, int]:
    if known := _known_ends(titles):
        return known
    possible = [at for at, column in enumerate(cells) if _may_hold_nodes(column)]
    pair = _counterparts(titles, possible) if titles else None
    if pair == (0, 1) or len(cells) == 2:
        return 0, 1
    unique = len(set(cells[0])) == len(cells[0])
    starts_with_id = titles and unique and _IDENTIFIER.fullmatch(plain_word(titles[0]))
    if starts_with_id and (pair or {1, 2} <= set(possible)):
        if not pair:
            table.source.tell(f"read {listed(titles[1:3])} as the nodes, after an id. {_NAME_THEM}")
        return pair or (1, 2)
    if titles:
        table.source.tell(
            f"read the first two columns, {listed(titles[:2])}, as the nodes. {_NAME_THEM}"
        )
    elif [column[0] for column in cells] == ["0", "1", "2"] and 2 not in possible:
        table.source.tell(
            "read 0, 1, 2 as an edge. If these are a data frame's titles, pass header=True."
        )
    elif (
        len(cells[0]) > 2 and counts_up(cells[0]) and 2 in possible and not counts_up(cells[1][:-1])
    ):
        table.source.tell(f"the first column counts the rows, but was read as nodes. {_NAME_THEM}")
    return 0, 1


def _may_hold_nodes(column: list[str]) -> bool:
    return all(cell and not _is_fraction(cell) for cell in column)


def _is_fraction(cell: str) -> bool:
    return is_number(cell) and not is_whole(cell) and re.search("[.,]", cell) is not None


def counts_up(column: list[str]) -> bool:
    numbers = [float(cell.replace(",", ".")) for cell in column if is_whole(cell)]
    return len(numbers) == len(column) and all(b - a == 1 for a, b in itertools.pairwise(numbers))


def _holds_numbers(column: list[str]) -> bool:
    numbers = sum(map(is_number, column))
    filled = sum(map(bool, column))
    return 2 * numbers > len(column) or (numbers > 0 and numbers == filled)


def _are_labels(table: Table, first: Row, nodes: list[str]) -> bool:
    if 2 * sum(map(_is_fraction, nodes)) >= len(nodes):
        raise table.error(
            first,
            "the nodes are numbers with decimals, like coordinates. "
            "Give a table of positions as nodes=, or join "
            "points with graphs.within. If they are labels, pass named=True; "
            "if in other columns, columns=.",
        )
    return any(map(is_padded, nodes)) or 2 * sum(map(is_whole, nodes)) <= len(nodes)
