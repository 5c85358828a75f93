"""Edge lists: two nodes a row, then any numbers. What is ambiguous is refused, never guessed."""

import collections
import re
import unicodedata

from physnet.graphs.graph import Graph
from physnet.io.table import FORMULA_STARTS, UNDECODED, Row, Table, is_number, is_whole

_ENDS = [
    ("source", "target"), ("from", "to"), ("src", "dst"), ("src", "dest"), ("start", "end"), ("i", "j"), ("u", "v"),
    ("tail", "head"), ("node1", "node2"), ("nodea", "nodeb"), ("nodei", "nodej"), ("n1", "n2"),
    ("source", "destination"), ("fromnode", "tonode"), ("sourcenode", "targetnode"),
]  # fmt: skip
_NUMERIC = ("weight", "conductance", "stiffness", "rest_length", "trainable")


def read_edge_list(table: Table, header: bool | None, first_node: int | None, named: bool | None) -> Graph:
    titles, body = _split_header(table, header)
    if not body:
        raise table.error(table.rows[-1], "there is a header but no edge. The file may be truncated.")
    first, second = _end_columns(titles) or (0, 1)
    width = len(titles) or _usual_width(body)
    if width < 2 or (width > 3 and not titles):
        raise table.error(
            body[0], f"there are {width} columns. Give two nodes and perhaps a weight, or name the columns in a header."
        )
    for row in body:
        if not max(first, second) < len(row.cells) <= width or not (row.cells[first] and row.cells[second]):
            raise table.error(row, f"expected {width} columns with two nodes, but found {row.cells}. Is the row whole?")
        row.cells.extend([""] * (width - len(row.cells)))

    data = {}
    for column in sorted(set(range(width)) - {first, second}):
        name = re.sub(r"\W+", "_", titles[column].lower()).strip("_") if titles else "weight"
        if name in data:
            raise table.error(table.rows[0], f"two columns are called {name!r}. Rename one.")
        # Columns of text, and a data frame's nameless index, say nothing about the physics.
        if name in _NUMERIC or (name and 2 * sum(is_number(row.cells[column]) for row in body) > len(body)):
            data[name] = [table.number(row, column) for row in body]

    cells = [(row, column) for row in body for column in (first, second)]
    if named is None:
        padded = any(re.match(r"0\d", row.cells[column]) for row, column in cells)
        named = padded or 2 * sum(is_whole(row.cells[column]) for row, column in cells) <= len(cells)
    if named:
        numbers: dict[str, int] = {}
        ends = [numbers.setdefault(_name(table, row, column), len(numbers)) for row, column in cells]
        return Graph(list(zip(ends[::2], ends[1::2])), names=list(numbers), data=data)
    ends = [table.whole(row, column, "a node", " If nodes are labels, pass named=True.") for row, column in cells]
    offset = int(min(ends) == 1) if first_node is None else first_node
    if min(ends) < offset:
        raise table.error(cells[ends.index(0)][0], "there is a node 0, but first_node is 1.")
    edges = [(i - offset, j - offset) for i, j in zip(ends[::2], ends[1::2])]
    return Graph(edges, names=range(1, max(ends) + 1) if offset else None, data=data)


def _name(table: Table, row: Row, column: int) -> str:
    name = row.cells[column]
    if UNDECODED.search(name):
        raise table.error(row, f"{name!a} is not UTF-8. Pass its code page, such as encoding='cp1252'.")
    escaped = name.startswith("'") and name[1:].startswith(FORMULA_STARTS)
    return unicodedata.normalize("NFC", name[escaped:])


def _usual_width(rows: list[Row]) -> int:
    counts = collections.Counter(len(row.cells) for row in rows[-200:])
    return max(counts, key=lambda width: (counts[width], width == len(rows[-1].cells)))


def _end_columns(cells: list[str]) -> tuple[int, int] | None:
    """Where a header says that the two nodes are."""
    words = [re.sub(r"[\W_]", "", cell.lower()) for cell in cells]
    return next(((words.index(a), words.index(b)) for a, b in _ENDS if a in words and b in words), None)


def _split_header(table: Table, header: bool | None) -> tuple[list[str], list[Row]]:
    """The column titles, if any, and the rows of edges. Titles of the whole file are dropped."""
    rows, width = table.rows, _usual_width(table.rows)
    uses = collections.Counter(cell for row in rows for cell in row.cells)
    numbered = 2 * sum(all(map(is_whole, row.cells[:2])) for row in rows) > len(rows) or all(
        map(is_whole, rows[-1].cells[:2])
    )
    titles: list[str] = []
    for start, row in enumerate(rows):
        cells, known = row.cells, _end_columns(row.cells)
        wordy = not any(map(is_number, cells))
        fresh = all(uses[cell] == 1 for cell in cells[:2] if not is_number(cell))
        if len(cells) != width and not (known and wordy) and not is_number(cells[0]) and (fresh or len(cells) == 1):
            titles = []
            continue
        if header is not None:
            return (cells, rows[start + 1 :]) if header else ([], rows[start:])
        if wordy and known and (len(cells) > 2 or fresh):
            return cells, rows[start + 1 :]
        if wordy and (numbered or (width > 2 and is_number(rows[-1].cells[-1]))):
            titles = cells
            continue
        if wordy and fresh and start + 1 < len(rows):
            if _end_columns(rows[start + 1].cells):
                continue
            raise table.error(row, f"{cells} may be a header or an edge. Pass header=True or header=False.")
        return titles, rows[start:]
    return titles, []
