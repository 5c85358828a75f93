"""Matrices and arrays: Matrix Market, NumPy's files, and an adjacency matrix as a table."""

import io
import re
import zipfile
import zlib
from typing import Any

import numpy as np
import scipy.sparse as sp

from physnet.graphs.graph import Graph
from physnet.io.readers.labels import as_label
from physnet.io.readers.table import Table, is_number
from physnet.io.source import MAX_BYTES, MAX_COUNT, Source, listed

_EDGES = ("edges", "edge_index", "bonds", "conns", "throat.conns", "adjacency")
_GEOMETRY = {
    "positions": ("positions", "pos", "coords", "pts", "pore.coords"),
    "box": ("box",),
    "names": ("names",),
}


def read_matrix_market(source: Source) -> Graph:
    import scipy.io

    text = source.utf8.strip() + b"\n"
    try:
        *shape, entries, layout, field, _ = scipy.io.mminfo(io.BytesIO(text))
        _require_counts(source, *shape, entries)
        if entries > len(text):
            raise ValueError(f"it promises {entries:,} entries")
        width = 2 + {"pattern": 0, "complex": 2}.get(field, 1)
        _require_plain_entries(
            source, text, field, width * entries if layout == "coordinate" else None
        )
        matrix = scipy.io.mmread(io.BytesIO(text))
    except (ValueError, OverflowError, RuntimeError) as error:
        if isinstance(error, OSError):
            raise
        raise source.error(f"it is truncated, or is not Matrix Market ({error}).") from None
    return _from_array(source, matrix)


def _require_plain_entries(source: Source, text: bytes, field: str, numbers: int | None) -> None:
    """SciPy stops reading a line at the first character that it does not expect, so `1,5` would be
    1.
    """
    start = re.match(rb"(?:[ \t]*(?:%.*)?\n)*.*", text)
    body = text[start.end() if start else 0 :]
    allowed = b"0123456789+- \t\n"
    if field != "integer":
        allowed += b".eE"
    if stray := body.translate(None, allowed):
        raise source.error(
            f"an entry has {stray[:1].decode('latin-1')!r}. Write plain numbers, "
            f"of the kind {field}."
        )
    blank = np.frombuffer(body, np.uint8) <= ord(" ")
    found = np.count_nonzero(blank[:-1] > blank[1:])  # A number starts where a blank ends.
    if numbers is not None and found != numbers:
        raise source.error(
            f"its entries hold {found:,} numbers, not {numbers:,}. It is truncated, "
            f"or its header is wrong."
        )


def _load_arrays(source: Source) -> dict[str, Any]:
    """The arrays of a .npz by name. A lone array, or a sparse matrix, is called "edges"."""
    try:
        if source.raw.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(source.raw)) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                    raise source.error(
                        f"it unpacks to over {MAX_BYTES:,} bytes, the limit. "
                        f"Build the Graph from arrays."
                    )
        loaded = np.load(io.BytesIO(source.raw), allow_pickle=False)
        arrays: dict[str, Any] = (
            {"edges": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        )
        if {"format", "shape", "data"} <= arrays.keys():
            _require_counts(source, *arrays["shape"].tolist())
            matrix = sp.load_npz(io.BytesIO(source.raw))
            if hasattr(matrix, "check_format"):
                matrix.check_format(True)
            arrays = {"edges": matrix}
    except (ValueError, EOFError, KeyError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        if isinstance(error, OSError):
            raise
        raise source.error(
            f"it is truncated or damaged, or holds Python objects ({error}). Save plain arrays."
        ) from None
    return arrays


def read_numpy(source: Source) -> Graph:
    arrays = _load_arrays(source)
    key = next((key for key in _EDGES if key in arrays), None)
    if key is None and len(arrays) == 1:
        (key,) = arrays
    if key is None:
        raise source.error(
            f"none of its arrays, {listed(list(arrays))}, is called 'edges'. "
            f"Use numpy.savez(edges=...)."
        )
    key_is_telling = source.raw.startswith(b"PK") and key in _EDGES
    graph = _from_array(source, arrays.pop(key), key if key_is_telling else "")

    geometry = {}
    for name, spellings in _GEOMETRY.items():
        present = [spelling for spelling in spellings if spelling in arrays]
        if present:
            geometry[name] = arrays.pop(present[0])
    if "positions" not in geometry and "names" not in geometry:
        geometry["num_nodes"] = graph.num_nodes
    data = {}
    for name, values in arrays.items():
        one_an_edge = values.shape == (graph.num_edges,) and values.dtype.kind in "biuf"
        if one_an_edge and name not in graph.data:
            data[name] = values.astype(values.dtype.newbyteorder("="))
    unused = [name for name in arrays if name not in data]
    source.leave_out("arrays that are not one number an edge", unused)
    return Graph(graph.edges, **geometry, data=graph.data | data)


def read_adjacency_table(table: Table) -> Graph | None:
    """A square, symmetric table of numbers, bare or with the same labels along both sides.

    Any other gives `None`.
    """
    first = table.sample[0].cells
    labelled = len(table.sample) > 1 and all(
        row.cells[0] == label for row, label in zip(table.sample[1:], first[1:])
    )
    labelled = labelled and not first[0]
    start = 1 if labelled else 0  # The first column of numbers.
    size = len(first) - start
    if table.most_rows < size or len(table.sample) > len(first) or size < 2:
        return None
    rows: list[np.ndarray] = []
    for row in table.rows():
        if len(row.cells) != len(first) or len(rows) > size:
            return None
        if rows or not labelled or row.cells != first:
            if not all(map(is_number, row.cells[start:])):
                return None
            rows.append(np.array([table.number(row, at) for at in range(start, len(first))]))
    matrix = np.array(rows)
    if len(rows) != size or not np.array_equal(matrix, matrix.T):
        return None
    if size <= 3 and not labelled:
        if not matrix.diagonal().any():
            table.source.tell(
                "read as rows of edges. If it is an adjacency matrix, use Graph.from_scipy."
            )
        return None
    names = None
    if labelled and first[1:] != list(map(str, range(size))):
        names = list(map(as_label, first[1:]))
    return _from_adjacency(table.source, matrix, names=names)


def _require_counts(source: Source, *counts: int) -> None:
    if max(counts) > MAX_COUNT:
        raise source.error(
            f"it has {max(counts):,} nodes or entries, over the limit of {MAX_COUNT:,}."
        )


def _from_array(source: Source, array: Any, key: str = "") -> Graph:
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise source.error(
            f"its array is {array.dtype}, of shape {array.shape}. Give real edges, "
            f"or an adjacency matrix."
        )
    rows, columns = array.shape
    if sp.issparse(array) or key == "adjacency" or rows == columns > 3:
        return _from_adjacency(source, array)
    if not key and np.array_equal(array, array.T):
        source.tell(
            "read as an adjacency matrix. If its rows are edges, use numpy.savez(edges=...)."
        )
        return _from_adjacency(source, array)
    if key == "edge_index" or (rows == 2 and columns > 3):
        array = array.T
    if array.shape[1] not in (2, 3):
        raise source.error(
            f"its array has shape {array.shape}. Give rows of two nodes and perhaps a weight, "
            f"or a square."
        )
    array = array.astype(np.float64 if array.dtype.kind == "f" else np.int64)
    _require_counts(source, len(array), int(np.nan_to_num(array[:, :2]).max(initial=0)))
    data = {"weight": array[:, 2].astype(float)} if array.shape[1] == 3 else None
    return Graph(array[:, :2], data=data)


def _from_adjacency(source: Source, matrix: Any, names: list[str] | None = None) -> Graph:
    entries = sp.coo_array(matrix if sp.issparse(matrix) else matrix.astype(float))
    if not np.isfinite(entries.data).all():
        raise source.error("an entry of its matrix is not finite. Write 0 where there is no edge.")
    graph = Graph.from_scipy(entries, names=names)
    beside = entries.row != entries.col
    if diagonal := np.count_nonzero(entries.data[~beside]):
        source.tell(f"left out {diagonal:,} entries on the diagonal, which join no two nodes.")
    if zeros := np.count_nonzero(entries.data[beside] == 0):
        source.tell(f"left out {zeros:,} entries that are 0.")
    if repeated := entries.nnz - sp.csr_array(entries).nnz:
        source.tell(f"added {repeated:,} repeated entries to the first at their place.")
    if negative := int((graph.data["weight"] < 0).sum()):
        source.tell(f"{negative:,} weights are negative. If this is a Laplacian, negate them.")
    return graph
