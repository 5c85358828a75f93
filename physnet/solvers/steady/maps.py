"""A circuit's matrices, in the form that kernels read."""

import numpy as np
import scipy.sparse as sp

from physnet.kernels.jit import inlined
from physnet.kernels.jitstruct import JitStruct
from physnet.kernels.lanes import Floats, Ints, add, as_index, load, padded
from physnet.solvers.batch.terms import Terms
from physnet.solvers.linear import lu
from physnet.solvers.steady.equations import Equations, entries_in_one_row
from physnet.tracing.program import Wanted


def outputs_of(term: Terms) -> list[Wanted]:
    """Those of an element's kernel: its current, and that current's slope by each of its nodes."""
    return [(0,), *((0, node) for node in range(term.nodes.shape[1]))]


class CooMatrix(JitStruct):
    """A sparse matrix, as the row, the column and the value of each entry."""

    def __init__(self, matrix: sp.sparray) -> None:
        # By columns, so that neighbouring entries seldom wait to add to one row.
        entries = matrix.tocsc().tocoo()
        self.row = as_index(entries.row)
        self.column = as_index(entries.col)
        self.value = entries.data.astype(float)
        self.compile()


@inlined
def add_product(matrix: CooMatrix, vector: Floats, target: Floats) -> None:
    """Add `matrix @ vector` to `target`."""
    row = matrix.row
    column = matrix.column
    value = matrix.value
    for t in range(len(row)):
        add(target, row[t], value[t] * load(vector, column[t]))


FEED = -1  # In place of a slope: the source feeds a current straight in.


class SourceSlopes(JitStruct):
    """The slope of each unknown's imbalance by each source, as a sum of entries.

    Each entry is `sign` times the assembly's value at `slope`, or just `sign` for a `FEED`.
    """

    def __init__(self, equations: Equations, slope_places: Ints) -> None:
        drops = equations.drops[equations.end_edges].tocoo()
        ends = equations.ends[:, equations.size :].tocoo()
        a, b = entries_in_one_row(drops, ends)
        feeds = equations.feeds.tocoo()
        self.unknown = as_index(np.r_[drops.col[a], feeds.row])
        self.source = as_index(np.r_[ends.col[b], feeds.col])
        self.sign = np.r_[drops.data[a] * ends.data[b], -feeds.data].astype(float)
        self.slope = np.r_[slope_places[drops.row[a]], np.full(feeds.nnz, FEED)].astype(np.int64)
        self.compile()


class CircuitMaps:
    """What all of some equations' compiled systems share.

    Attributes:
        by_first, by_second: Where each edge's two slopes are among an assembly's values.
        outflow, slopes: They turn those values, as they lie, into imbalances and into a Jacobian.
    """

    def __init__(self, equations: Equations) -> None:
        assert equations.plan is not None
        self.equations = equations
        self.columns = lu.Columns(equations.plan)
        self.voltages = CooMatrix(equations.voltages)
        self.feeds = CooMatrix(-equations.feeds)

        blocks = []
        values = 0
        for term in equations.terms:
            edges = len(term.nodes)
            outputs = len(outputs_of(term))
            blocks.append(values + padded(edges) * np.arange(outputs)[:, None] + np.arange(edges))
            values += outputs * padded(edges)
        current, by_first, by_second = np.concatenate([block[:3] for block in blocks], 1)
        all_slopes = np.concatenate([by_first, by_second, *(block[3:].ravel() for block in blocks)])
        self.by_first = as_index(by_first)
        self.by_second = as_index(by_second)
        self.outflow = CooMatrix(equations.drops.T @ _selection(current, values))

        self.source_slopes = SourceSlopes(equations, all_slopes)

        triangle = len(self.columns.row)
        places = np.r_[equations.places, triangle + equations.places]
        to_factor = _selection(places, 2 * triangle).T
        from_values = _selection(all_slopes, values)
        self.slopes = CooMatrix(to_factor @ equations.slopes @ from_values)


def _selection(chosen: Ints, width: int) -> sp.csr_array:
    """The matrix that takes `vector[chosen]` from a vector of `width` numbers."""
    rows = np.arange(len(chosen))
    return sp.csr_array((np.ones(len(chosen)), (rows, chosen)), (len(chosen), width))
