"""The index maps that carry the derivatives of each term into a gradient and a Hessian."""

import numpy as np

from physnet.kernels.lanes import Ints, padded
from physnet.solvers.batch.assembly import Scatter, trace_terms
from physnet.solvers.batch.host import on_host
from physnet.solvers.nonlinear.constraints import JacobianPattern
from physnet.solvers.nonlinear.layout import Layout


def triangle_places(width: int) -> Ints:
    """Where each entry of a group's Hessian is kept: in its lower triangle, row by row."""
    rows, columns = np.indices((width, width))
    high = np.maximum(rows, columns)
    low = np.minimum(rows, columns)
    return high * (high + 1) // 2 + low


class EnergyMaps:
    """What all of a layout's compiled problems share. Lists have the terms, then the terminals.

    Attributes:
        gradients, hessians: The outputs of each one's kernels: its value and first derivatives, and
            the lower triangle of its second ones.
        energy_spans: For each term, the range of its groups' values among the first of those.
        to_gradient, to_hessian: Where the terms' outputs are added.
        constraints_to_hessian: Likewise for those of the terminals.
    """

    def __init__(self, layout: Layout) -> None:
        *term_unknowns, terminal_unknowns = layout.unknowns
        widths = [unknowns.shape[1] for unknowns in layout.unknowns]
        self.layout = layout
        self.jacobian = JacobianPattern(layout)
        self.gradients = [[(0,), *((0, i) for i in range(k))] for k in widths]
        self.hessians = [[(0, i, j) for i in range(k) for j in range(i + 1)] for k in widths]

        first_counts = [len(outputs) for outputs in self.gradients]
        slope_columns = [1 + np.arange(k) for k in widths]
        self.to_gradient = Scatter(term_unknowns, slope_columns, first_counts, layout.size)
        spans = []
        start = 0
        for unknowns, count in zip(term_unknowns, first_counts):
            spans.append((start, start + len(unknowns)))
            start += count * padded(len(unknowns))
        self.energy_spans = np.array(spans)

        slots = [each.reshape(len(each), -1) for each in layout.slots]
        columns = [triangle_places(k).ravel() for k in widths]
        counts = [len(outputs) for outputs in self.hessians]
        self.to_hessian = Scatter(slots[:-1], columns[:-1], counts[:-1], layout.entries)
        self.constraints_to_hessian = Scatter(slots[-1:], columns[-1:], counts[-1:], layout.entries)

        dim = layout.dim
        reading = on_host(layout.terminals.function, layout.solver.device)
        constraint = on_host(layout.constraint_energy, layout.solver.device)
        self.terminal_trace = trace_terms(reading, terminal_unknowns, dim, 0)
        self.constraint_trace = trace_terms(constraint, terminal_unknowns, dim, 2)
