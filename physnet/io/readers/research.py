"""The files of three research codes: two counted text formats, and one in JSON."""

import itertools
import json
import math
from typing import Any

import numpy as np

from physnet.graphs.graph import Graph
from physnet.io.readers.table import Row, Table, is_number, is_whole
from physnet.io.source import Source


def counted_format(table: Table) -> str | None:
    """`"packing"` or `"springs"`, if the first rows of numbers look like one."""
    rows = [row.cells for row in _untitled(table.sample)[:3]]
    if rows and rows[0] in (["2"], ["3"]) and (len(rows) == 1 or len(rows[1]) == 1):
        return "springs"
    placed = any(len(cells) == 2 and not all(map(is_whole, cells)) for cells in rows[1:])
    return "packing" if placed and len(rows[0]) == 3 and len(rows[1]) == 2 else None


def _untitled(rows: list[Row]) -> list[Row]:
    return list(itertools.dropwhile(lambda row: not all(map(is_number, row.cells)), rows))


class _Blocks:
    """Takes counted blocks of rows in turn.

    A count is checked against the file before it is used.
    """

    def __init__(self, table: Table) -> None:
        rows = list(table.rows())
        self.table = table
        self.rows = _untitled(rows)
        self.taken = 0
        self.last = rows[-1]
        titles = rows[: len(rows) - len(self.rows)]
        table.source.leave_out("titles", [table.delimiter.join(row.cells) for row in titles])

    @property
    def left(self) -> int:
        return len(self.rows) - self.taken

    def take(self, count: int, what: str, *widths: int) -> list[Row]:
        if count > self.left:
            raise self.table.error(
                self.last, f"the file ends after {self.left} of {count} {what}. It is truncated."
            )
        rows = self.rows[self.taken : self.taken + count]
        for row in rows:
            if len(row.cells) not in widths:
                expected = " or ".join(map(str, widths))
                raise self.table.error(
                    row,
                    f"a row of {what} has {expected} numbers, not {row.cells}. Check the counts.",
                )
        self.taken += count
        return rows

    def counted(self, what: str, *widths: int) -> list[Row]:
        (row,) = self.take(1, f"counts of {what}", 1)
        return self.take(self.table.whole(row, 0, f"the count of {what}"), what, *widths)

    def finish(self) -> None:
        if self.left:
            raise self.table.error(
                self.rows[self.taken],
                "there are more rows than the counts promise. Check the counts.",
            )

    def pairs(
        self, groups: list[list[Row]], num_nodes: int, first_node: int | None
    ) -> tuple[list[np.ndarray], list[str] | None]:
        """The first two columns of each group, counted from 0, and the nodes' names if any."""
        found = []
        for rows in groups:
            ends = [self.table.whole(row, column, "a node") for row in rows for column in (0, 1)]
            found.append(np.array(ends, int).reshape(-1, 2))
        every = np.concatenate(found)
        if first_node is None:
            first_node = int(every.size > 0 and every.min() >= 1 and every.max() == num_nodes)
        for row, pair in zip(itertools.chain(*groups), every - first_node):
            if pair.min() < 0 or pair.max() >= num_nodes:
                raise self.table.error(
                    row,
                    f"{row.cells[:2]} is not among the {num_nodes} nodes counted from "
                    f"{first_node}.",
                )
        names = [str(node + 1) for node in range(num_nodes)] if first_node else None
        return [pairs - first_node for pairs in found], names


def read_packing(table: Table, first_node: int | None) -> Graph:
    """`nodes edges box`, then `x y` for each node, then `i j` for each edge."""
    blocks = _Blocks(table)
    (head,) = blocks.take(1, "counts", 3)
    num_nodes = table.whole(head, 0, "the count of nodes")
    num_edges = table.whole(head, 1, "the count of edges")
    nodes = blocks.take(num_nodes, "nodes", 2)
    edges = blocks.take(num_edges, "edges", 2)
    blocks.finish()
    positions = [[table.number(row, axis) for axis in (0, 1)] for row in nodes]
    (pairs,), names = blocks.pairs([edges], num_nodes, first_node)
    return Graph(pairs, positions=positions, box=table.number(head, 2), names=names)


def read_springs(table: Table, first_node: int | None) -> Graph:
    """The dimension, then counted blocks of nodes, springs and, optionally, sources and targets."""
    blocks = _Blocks(table)
    dim = table.whole(blocks.take(1, "dimensions", 1)[0], 0, "the dimension")
    nodes = blocks.counted("nodes", *sorted({dim, 3}))
    positions = [[table.number(row, axis) for axis in range(dim)] for row in nodes]
    raised = next((row for row in nodes if len(row.cells) > dim and table.number(row, dim)), None)
    if raised:
        table.source.tell("left out the third coordinates, since the dimension is 2.", raised.line)
    springs = blocks.counted("springs", 2, 5)
    others_are_whole = {len(row.cells) for row in springs[:-1]} == {5}
    if not blocks.left and others_are_whole and len(springs[-1].cells) == 2:
        raise table.error(
            springs[-1], "the last spring alone has no stiffness. The file is truncated."
        )
    terminals = {}
    if blocks.left:
        terminals = {role: blocks.counted(f"{role}s", 4) for role in ("source", "target")}
    blocks.finish()
    groups = [springs, *terminals.values()]
    (edges, *pairs), names = blocks.pairs(groups, len(positions), first_node)
    values = []
    for row, (i, j) in zip(springs, edges):
        if len(row.cells) == 5:
            values.append([table.number(row, column) for column in (2, 3, 4)])
        else:
            values.append([1.0, math.dist(positions[i], positions[j]), 1.0])
    stiffness, rest_length, trainable = np.reshape(values, (-1, 3)).T
    data = {"stiffness": stiffness, "rest_length": rest_length, "trainable": trainable != 0}
    for (role, rows), ends in zip(terminals.items(), pairs):
        if rows:
            data[f"{role}s"] = ends
            data[f"{role}_lengths"] = [table.number(row, 2) for row in rows]
            data[f"{role}_phases"] = [table.number(row, 3) for row in rows]
    return Graph(edges, positions=positions, names=names, data=data)


def parse_json(source: Source) -> Any:
    try:
        return json.loads(source.text(strict=True))
    except json.JSONDecodeError as error:
        raise source.error(
            f"{error.msg}. The JSON is truncated or damaged.", error.lineno
        ) from None
    except RecursionError:
        raise source.error("it is nested too deeply to be a graph.") from None


def read_mesh(source: Source, record: Any) -> Graph:
    """An object with `nodes`, `pts` and `edges`."""
    try:
        labels = record["nodes"]
        number = {label: i for i, label in enumerate(labels)}
        edges = [(number[i], number[j]) for i, j in record["edges"]]
    except (KeyError, TypeError, ValueError) as error:
        raise source.error(
            f"it must have a list 'nodes', and 'edges' that are pairs of them "
            f"({type(error).__name__}: {error})."
        ) from None
    source.leave_out("keys", [key for key in record if key not in ("nodes", "pts", "edges")])
    names = None if labels == list(range(len(labels))) else labels
    return Graph(edges, num_nodes=len(labels), positions=record.get("pts"), names=names)
