"""`physnet export`: a trained network, with its user's names, columns and positions."""

import csv
import io
import math
import re
from pathlib import Path

import networkx as nx
import torch
from torch import Tensor

from physnet.errors import InputError
from physnet.experiments.own.columns import POWERS, is_proportional
from physnet.experiments.own.folder import Task
from physnet.experiments.own.network import OwnNetwork
from physnet.graphs.graph import Graph, graph_record, label_of, node_data
from physnet.io.export import as_text, named_netlist
from physnet.io.files import replacing
from physnet.io.readers.ends import names_its_nodes
from physnet.io.readers.labels import as_label
from physnet.io.readers.sheet import Sheet

_DESCRIBES_EDGES = re.compile(
    "conductance|resistance|ohm|stiffness|(^|_)n_m$|radius|diameter|weight"
)


def export_network(own: OwnNetwork, task: Task | None, path: Path) -> list[str]:
    """Returns what the command prints."""
    suffix = path.suffix.lower()
    nodes = path.with_name(f"{path.stem}-nodes{path.suffix}")
    for each in (path, nodes):
        if task is not None and str(each.resolve()) in task.files:
            raise InputError(f"The run read {each}, which would be lost. Choose another name.")
    if suffix == ".cir":
        x = torch.zeros(own.net.num_sources) if task is None else task.x[0]
        text, renamed = named_netlist(own.net, x)
        _write(path, text)
        notes = [
            f"SPICE cannot call a node {old!r}, so it is {new}." for old, new in renamed.items()
        ]
        return [
            f"Wrote {path}.",
            *notes[:3],
            *(["The comments name the rest."] if notes[3:] else []),
        ]
    if suffix not in (".csv", ".graphml"):
        raise InputError(f"{path} must end in .csv, .graphml or .cir, which chooses its format.")
    graph, changed = _trained_graph(own, task)
    stale = [
        key for key in graph.edge_data() if key not in changed and _DESCRIBES_EDGES.search(key)
    ]
    notes = [f"Still as in the first file, and not learned: {', '.join(stale)}."] if stale else []
    if suffix == ".graphml":
        _write(path, _graphml(graph, own.edge_sheet))
        return [f"Wrote {path}.", *notes]

    _write(path, _csv(_edge_sheet(graph, changed, own.edge_sheet)))
    if graph.positions is None:
        return [f"Wrote {path}.", *notes]
    _write(nodes, _csv(own.node_sheet or _node_sheet(graph)))
    lines = [f"Wrote {path}, and the positions to {nodes}. Read both with --node-table {nodes}."]
    if graph.box is not None:
        lines.append("A table cannot hold the periodic box. A .graphml file does.")
    return lines + notes


def _write(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="surrogateescape"))


def _trained_graph(own: OwnNetwork, task: Task | None) -> tuple[Graph, list[str]]:
    """The graph with its columns brought up to date, and the keys of those that changed."""
    net = own.net
    pairs, learned = net.edge_table()
    learned = {name: values.cpu().double() for name, values in learned.items()}
    graph = net.graph
    if not pairs.equal(graph.edges):
        return Graph(**graph_record(graph, edges=pairs, data=learned)), list(learned)

    columns: dict[str, Tensor] = {}
    first = {} if task is None else task.own.net.weight_values()
    for parameter in first:
        # One that started at zero has nothing to scale.
        growth = (learned[parameter] / first[parameter].cpu()).nan_to_num(1.0, math.nan)
        for key, power in _following_columns(graph, parameter, first[parameter].cpu()).items():
            columns[key] = graph.data[key] * growth ** (1 / power)
        if parameter in own.origins:
            quantity, column, number = own.origins[parameter]
            given = graph.data[column] if column else torch.tensor(number, dtype=growth.dtype)
            scaled = given * growth ** (1 / POWERS[quantity])
            columns[column or quantity] = learned[parameter] if quantity == parameter else scaled
    columns |= learned
    masks = [weight.frozen.cpu() for weight in net.named_weights().values() if weight.learns]
    if masks and all(mask.shape == (len(pairs),) for mask in masks):
        frozen = torch.stack(masks).all(0)
        if frozen.any():
            columns["trainable"] = (~frozen).long()
    return Graph(**graph_record(graph, data=graph.data | columns)), list(columns)


def _following_columns(graph: Graph, parameter: str, first: Tensor) -> dict[str, int]:
    """The columns that say what the `first` values do, each with its power, as an export's do."""
    data = graph.edge_data()
    lengths = [values for key, values in data.items() if "length" in key]
    if graph.positions is not None:
        lengths.append(graph.vectors().norm(dim=1))
    found: dict[str, int] = {}
    for key, values in data.items():
        if parameter == "rest_length" or not _DESCRIBES_EDGES.search(key):
            continue
        if re.search("radius|diameter", key):
            is_pipe = any(is_proportional(first * length, values**4) for length in lengths)
            found |= {key: 4} if is_pipe and parameter == "conductance" else {}
        elif re.search("resistance|ohm", key):
            found |= {key: -1} if is_proportional(first, 1 / values) else {}
        elif is_proportional(first, values):
            found[key] = 1
    return found


def _edge_sheet(graph: Graph, changed: list[str], given: Sheet | None) -> Sheet:
    """The user's table, with the `changed` columns written anew or added."""
    columns = graph.edge_data()
    if given is None:
        rows = [[str(label_of(graph, node)) for node in pair] for pair in graph.edges.tolist()]
        given = Sheet(["source", "target"], rows, [0, 1], {})
        changed = list(columns)
    sheet = Sheet(
        list(given.titles), [list(row) for row in given.rows], given.ends, dict(given.values)
    )
    for key, at in sheet.values.items():
        if sheet.titles[at] == f"column {at}":  # The file had no header.
            sheet.titles[at] = key
    for key in changed:
        sheet.set_column(key, list(map(_as_cell, columns[key].tolist())))
    if not names_its_nodes(sheet.titles, sheet.ends):
        for at, title in zip(sheet.ends, ("source", "target")):
            sheet.titles[at] = title
    return sheet


def _node_sheet(graph: Graph) -> Sheet:
    assert graph.positions is not None
    sheet = Sheet(
        ["id"], [[str(label_of(graph, node))] for node in range(graph.num_nodes)], [0], {}
    )
    for key, values in {**dict(zip("xyz", graph.positions.T)), **node_data(graph)}.items():
        sheet.set_column(key, list(map(_as_cell, values.tolist())))
    return sheet


def _as_cell(value: float) -> str:
    return repr(value) if math.isfinite(value) else ""


def _csv(sheet: Sheet) -> str:
    """Text is in quotes, so that it reads back as text."""
    numeric = set(sheet.values.values())
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(sheet.titles)
    for row in sheet.rows:
        cells = [cell if at in numeric else _quoted(cell) for at, cell in enumerate(row)]
        text.write(",".join(cells) + "\n")
    return text.getvalue()


def _quoted(cell: str) -> str:
    return '"' + as_text(as_label(cell)).replace('"', '""') + '"'


def _graphml(graph: Graph, sheet: Sheet | None) -> str:
    result = graph.to_networkx()
    if sheet is not None:
        read = {*sheet.ends, *sheet.values.values()}
        texts = {title: at for at, title in enumerate(sheet.titles) if title and at not in read}
        for *_, edge in result.edges(data=True):
            row = sheet.rows[edge["index"]]
            for title, at in texts.items():
                edge.setdefault(title, row[at])
    return "\n".join(['<?xml version="1.0" encoding="utf-8"?>', *nx.generate_graphml(result), ""])
