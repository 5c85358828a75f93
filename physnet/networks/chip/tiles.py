"""A crossbar as a linear multiport, with or without resistance in its wires.

A tile's rows are driven at their left ends, and its columns are collected at their tops. Each wire
has one segment before each device. The currents into the terminals, at voltages `v` on the rows and
`u` on the columns, are

    into the rows:     rows @ v - across @ u,
    into the columns:  columns @ u - across.T @ v.

These matrices are the Schur complement of the tile's inner nodes, which are eliminated one row at a
time. Between tiles, the wiring is ideal.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional


class Coupling(NamedTuple):
    """How the wires join one side's terminals to each other. Each band of tiles has a block."""

    blocks: Tensor  # (bands, size, size). They are positive, with zero diagonals.

    def inflow(self, volts: Tensor) -> Tensor:
        """The current that the others would drive into each terminal, if it were grounded."""
        bands, size, _ = self.blocks.shape
        count = volts.shape[1]
        banded = functional.pad(volts, (0, bands * size - count)).unflatten(1, (bands, size))
        return (banded.transpose(0, 1) @ self.blocks).transpose(0, 1).flatten(1)[:, :count]


class Multiport(NamedTuple):
    """The conductances between a crossbar's terminals. Without wires, `across` is `devices`."""

    devices: Tensor
    across: Tensor
    between_rows: Coupling | None = None
    between_columns: Coupling | None = None

    def row_totals(self) -> Tensor:
        return _with_coupling(self.across.sum(1), self.between_rows)

    def column_totals(self) -> Tensor:
        return _with_coupling(self.across.sum(0), self.between_columns)

    def extrapolated(self, now: Tensor) -> Self:
        """An estimate for devices that have changed: each keeps the share that its wires pass."""
        passed = (self.across / self.devices).nan_to_num_(1.0).clamp_max_(1.0)
        across = passed.mul_(now - self.devices).add_(self.across).clamp_min_(0.0)
        return self._replace(devices=now, across=across)


def _with_coupling(totals: Tensor, coupling: Coupling | None) -> Tensor:
    return totals if coupling is None else totals + coupling.blocks.sum(2).flatten()[: len(totals)]


def wired(g: Tensor, tile: int, resistance: float) -> Multiport:
    """The exact multiport of devices `g`, in tiles whose segments each have that `resistance`."""
    height, width = (min(tile, size) for size in g.shape)
    # Open devices at the far ends of the wires fill the last tiles, and change nothing.
    padded = functional.pad(g, (0, -g.shape[1] % width, 0, -g.shape[0] % height))
    tiles = padded.unflatten(1, (-1, width)).unflatten(0, (-1, height)).transpose(1, 2)
    across, rows, columns = _reduced(tiles * resistance)
    across = across.transpose(1, 2).reshape(padded.shape)[: g.shape[0], : g.shape[1]]
    return Multiport(
        g,
        across.contiguous() / resistance,
        _off_diagonal(rows.sum(1) / resistance),
        _off_diagonal(columns.sum(0) / resistance),
    )


def _off_diagonal(blocks: Tensor) -> Coupling:
    blocks.diagonal(dim1=1, dim2=2).zero_()
    return Coupling(-blocks)


def _reduced(g: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`across`, `rows` and `columns` of each tile, in units in which a segment conducts 1.

    Only the entries of `rows` off its diagonal are kept up.
    """
    *tiles, height, width = g.shape
    identity = torch.eye(width, dtype=g.dtype, device=g.device)
    places = torch.arange(1, width + 1, dtype=g.dtype, device=g.device)
    shared_wire = torch.minimum(places[:, None], places)  # On the way to two devices of a row.
    across = g.new_zeros(*tiles, height, width)
    rows = g.new_zeros(*tiles, height, height)
    columns = g.new_zeros(*tiles, width, width)
    for row in reversed(range(height)):
        # With its wire eliminated, the row joins its terminal to the columns' nodes beside it.
        devices = g[..., row, :]
        joined = torch.linalg.solve(
            identity + devices[..., None] * shared_wire, devices.diag_embed()
        )
        columns += joined
        across[..., row, :] = joined.sum(-1)

        # Those nodes are eliminated in turn, in favour of the nodes one segment up.
        passed = torch.linalg.inv(identity + columns)
        below = across[..., row:, :]
        onward = below @ passed
        rows[..., row:, row:] -= onward @ below.mT
        below.copy_(onward)
        columns = columns @ passed
    return across, rows, columns
