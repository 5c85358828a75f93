"""Which two columns of an edge list hold its nodes."""

import re
from collections.abc import Sequence

from physnet.io.readers.table import Table, counts_up, is_fraction, plain_word
from physnet.io.source import listed

Pair = tuple[int, int]
Cells = list[list[str]]  # Those of the first rows, by column.

NAME_THEM = "If the nodes are in other columns, name those with columns=(first, second)."
_KNOWN = [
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
    *_KNOWN,
    ("0", "1"),
    ("1", "2"),
    ("a", "b"),
    ("f", "t"),
    ("in", "out"),
    ("up", "down"),
    ("first", "last"),
    ("first", "second"),
]
_OFTEN_VALUES = ("start", "i", "u", "tail")  # They are also times, currents and velocities.
_NODE_WORD = re.compile("node|vertex|bus|junction|joint|pore")
# What is left of a title when its counterpart's word is taken out, if it is a quantity at each end.
_QUANTITY = re.compile(
    r"(node|pos|coord|point)?([xyz]|lon|lat|longitude|latitude)(pos|coord)?([mcnu]?m)?"
    r"|.*(degree|time|date|year|radius|diameter|elevation|height|pressure|voltage|temp).*"
)
_IDENTIFIER = re.compile(
    r"(unnamed0)?|index|idx|key|name|label"
    r"|(edge|link|line|pipe|segment|seg|branch|bond|spring|throat|vessel|row|e|l|f|object)?"
    r"(id|no|nr|number|name|index)?"
)


def known_pairs(titles: list[str]) -> list[Pair]:
    words = list(map(plain_word, titles))
    return [(words.index(a), words.index(b)) for a, b in _KNOWN if a in words and b in words]


def titled_pairs(titles: list[str]) -> dict[Pair, str]:
    """Columns whose titles are counterparts, each with the part that the two titles share."""
    words = list(map(plain_word, titles))
    pairs = dict.fromkeys(known_pairs(titles), "")
    for at, word in enumerate(words):
        for first, second in _COUNTERPARTS:
            for found in re.finditer(first, word):
                before = word[: found.start()]
                after = word[found.end() :]
                if before + second + after in words:
                    pairs.setdefault((at, words.index(before + second + after)), before + after)
    return pairs


def names_its_nodes(titles: list[str], ends: Sequence[int]) -> bool:
    """Whether these titles alone leave no doubt that `ends` are the nodes."""
    pairs = [
        pair for pair, shared in titled_pairs(titles).items() if not _QUANTITY.fullmatch(shared)
    ]
    if (ends[0], ends[1]) not in pairs[:1]:
        return False
    doubt = _doubt(titles, pairs[0])
    is_first = doubt < 2 or pairs[0] == (0, 1)
    return is_first and all(_doubt(titles, pair) > doubt for pair in pairs[1:])


def node_columns(table: Table, titles: list[str], cells: Cells) -> Pair:
    """A choice that is only likely gives a warning, and one of two that are as likely an error."""
    known = known_pairs(titles)
    if len(cells) == 2:
        return known[0] if known else (0, 1)
    if not titles:
        _review_untitled(table, cells)
        return 0, 1

    pairs = titled_pairs(titles)
    plausible = [
        pair
        for pair, shared in pairs.items()
        if _may_be_ends(cells, pair) and not _QUANTITY.fullmatch(shared)
    ]
    if known and not any(_doubt(titles, pair) < 2 for pair in plausible):
        return known[0]  # Its faulty cells will be named.
    leading = (1, 2) if _starts_with_id(titles, cells) else (0, 1)
    if not plausible:
        return _leading_columns(table, titles, cells, leading, is_quantity=leading in pairs)

    chosen = plausible[0]
    rivals = [pair for pair in plausible[1:] if _doubt(titles, pair) <= _doubt(titles, chosen)]
    if _doubt(titles, chosen) == 2 and not set(chosen) & set(leading):
        rivals += [leading] if _may_be_ends(cells, leading) and leading not in pairs else []
    for rival in rivals:
        if not _are_same_graph(cells, chosen, rival):
            first, second = (listed([titles[at] for at in pair]) for pair in (chosen, rival))
            raise table.source.error(
                f"the nodes may be in {first}, or in {second}. "
                "Name them with columns=(first, second)."
            )
    return chosen


def _doubt(titles: list[str], pair: Pair) -> int:
    """0 for titles that say that they are nodes, 1 for those that often are, and 2 for the rest."""
    word = plain_word(titles[pair[0]])
    if pair in known_pairs(titles):
        return int(word in _OFTEN_VALUES)
    return 0 if _NODE_WORD.search(word) else 2


def _starts_with_id(titles: list[str], cells: Cells) -> bool:
    unique = len(set(cells[0])) == len(cells[0])
    return unique and _IDENTIFIER.fullmatch(plain_word(titles[0])) is not None


def _leading_columns(
    table: Table, titles: list[str], cells: Cells, leading: Pair, is_quantity: bool
) -> Pair:
    """For titles that name no pair of nodes."""
    if is_quantity:
        raise table.source.error(
            f"no two of the columns {listed(titles)} look like nodes. "
            "Name them with columns=(first, second)."
        )
    if leading == (1, 2) and _may_be_ends(cells, leading):
        table.source.tell(f"read {listed(titles[1:3])} as the nodes, after an id. {NAME_THEM}")
        return leading
    table.source.tell(
        f"read the first two columns, {listed(titles[:2])}, as the nodes. {NAME_THEM}"
    )
    return 0, 1


def _review_untitled(table: Table, cells: Cells) -> None:
    third_may_be_nodes = may_hold_nodes(cells[2])
    if [column[0] for column in cells] == ["0", "1", "2"] and not third_may_be_nodes:
        table.source.tell(
            "read 0, 1, 2 as an edge. If these are a data frame's titles, pass header=True."
        )
    counts_rows = len(cells[0]) > 2 and counts_up(cells[0]) and not counts_up(cells[1][:-1])
    if counts_rows and third_may_be_nodes:
        table.source.tell(f"the first column counts the rows, but was read as nodes. {NAME_THEM}")


def may_hold_nodes(column: list[str]) -> bool:
    return all(cell and not is_fraction(cell) for cell in column)


def _may_be_ends(cells: Cells, pair: Pair) -> bool:
    first, second = (cells[at] for at in pair)
    loops = sum(a == b for a, b in zip(first, second))
    return may_hold_nodes(first + second) and 2 * loops <= len(first)


def _are_same_graph(cells: Cells, pair: Pair, other: Pair) -> bool:
    """Whether they differ only in the edges' directions, or in what the nodes are called."""
    ours = list(zip(cells[pair[0]], cells[pair[1]]))
    theirs = list(zip(cells[other[0]], cells[other[1]]))
    if list(map(set, ours)) == list(map(set, theirs)):
        return True
    renaming = {match for edges in zip(ours, theirs) for match in zip(*edges)}
    own_names, other_names = map(set, zip(*renaming))
    some_node_recurs = len(own_names) < 2 * len(ours)
    return some_node_recurs and len(renaming) == len(own_names) == len(other_names)
