"""Indexing by computed integers, and searching: what interpolation in a table is made of.

A constant table stays an array, which the kernel reads by a flat index. Where torch would raise an
`IndexError`, the kernel gives NaN. Each function returns `NotImplemented` for what it cannot do.
"""

import math
from collections.abc import Callable, Sequence
from types import NotImplementedType
from typing import Protocol

import torch
from torch import Tensor

Result = Tensor | NotImplementedType
_OUTSIDE = -1  # A flat index that is in no table.


class Tables(Protocol):
    """The part of the recorder that reads tables."""

    def is_traced(self, value: object) -> bool: ...

    def lookup(self, table: Tensor, flat: Tensor) -> Tensor: ...

    def search(self, table: Tensor, values: Tensor, right: bool) -> Tensor: ...


def _read(tables: Tables, table: Tensor, indices: Sequence[Tensor]) -> Tensor:
    """`table[indices]`, with an index for each leading axis, and none of them negative."""
    flat = indices[0]
    inside = (flat >= 0) & (flat < len(table))
    for index, length in zip(indices[1:], table.shape[1:]):
        flat = flat * length + index
        inside = inside & (index >= 0) & (index < length)
    row = table.shape[len(indices) :]
    if row:
        spread = (..., *[None] * len(row))
        columns = torch.arange(math.prod(row), device=table.device).view(row)
        flat = flat[spread] * math.prod(row) + columns
        inside = inside[spread]
    return tables.lookup(table, torch.where(inside, flat, _OUTSIDE))


def _index(tables: Tables, table: Tensor, indices: Sequence[Tensor | None]) -> Result:
    given = {axis: index for axis, index in enumerate(indices) if index is not None}
    axes = list(given)
    if tables.is_traced(table) or axes != list(range(axes[0], axes[-1] + 1)):
        return NotImplemented
    wrapped = [torch.where(i < 0, i + table.shape[axis], i) for axis, i in given.items()]
    found = _read(tables, table.movedim(axes, list(range(len(axes)))), wrapped)
    # Torch leaves the indices' axes where the indexed ones were.
    picked = range(found.dim() - table.dim() + len(axes))
    return found.movedim(list(picked), [axes[0] + axis for axis in picked])


def _gather(
    tables: Tables, table: Tensor, dim: int, index: Tensor, sparse_grad: bool = False
) -> Result:
    dim %= table.dim()
    if tables.is_traced(table):  # Its entries are parameters or states, so choose among them.
        if not table.is_floating_point():
            return NotImplemented
        found = torch.full_like(index, math.nan, dtype=table.dtype)
        reached = [slice(size) for size in index.shape]
        reached[dim] = slice(None)
        for position, entries in enumerate(table[tuple(reached)].split(1, dim)):
            found = torch.where(index == position, entries, found)
        return found
    ranges = [torch.arange(size, device=table.device) for size in index.shape]
    grid = torch.meshgrid(*ranges, indexing="ij")
    return _read(tables, table, [*grid[:dim], index, *grid[dim + 1 :]])


def _searchsorted(
    tables: Tables,
    table: Tensor,
    values: Tensor | float,
    out_int32: bool = False,
    right: bool = False,
    side: str | None = None,
    sorter: Tensor | None = None,
) -> Result:
    if sorter is not None or not isinstance(values, Tensor):
        return NotImplemented
    right = right or side == "right"
    if table.dim() == 1 and not tables.is_traced(table):
        found = tables.search(table, values, right)
    else:  # A row for each group: count the entries that come first.
        rows = table[..., None, :]
        found = (rows <= values[..., None] if right else rows < values[..., None]).sum(-1)
    return found.int() if out_int32 else found


def _index_select(tables: Tables, table: Tensor, dim: int, index: Tensor) -> Result:
    before = [None] * (dim % table.dim())
    return _index(tables, table, [*before, index])


def _bucketize(
    tables: Tables, values: Tensor, table: Tensor, out_int32: bool = False, right: bool = False
) -> Result:
    return _searchsorted(tables, table, values, out_int32, right)


TABLES: dict[str, Callable[..., Result]] = {
    "index": _index,
    "index_select": _index_select,
    "embedding": lambda tables, table, index, *_: _index(tables, table, [index]),
    "take": lambda tables, table, index: _index(tables, table.flatten(), [index]),
    "gather": _gather,
    "searchsorted": _searchsorted,
    "bucketize": _bucketize,
}
