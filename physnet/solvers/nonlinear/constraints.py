"""Projection onto the held terminals, in kernels.

With `J` the Jacobian of their readings, the least move that changes those readings by `d` is

    J.T @ (J @ J.T)^-1 @ d.

The Gram matrix `J @ J.T` is sparse, since most terminals share no node.
"""

import numpy as np
import scipy.sparse as sp

from physnet.kernels.jit import inlined
from physnet.kernels.jitstruct import JitStruct, method
from physnet.kernels.lanes import Floats, add, aligned_zeros, as_index, clear, load, padded, store
from physnet.solvers.linear.base import Pattern
from physnet.solvers.linear.cholesky import backward, factorize, forward
from physnet.solvers.linear.symbolic import analyse
from physnet.solvers.nonlinear.layout import Layout
from physnet.solvers.nonlinear.problem import RIDGE


class JacobianPattern(JitStruct):
    """Where the entries of `J` are in a table that has a column of readings, then those of slopes.

    Attributes:
        terminal, unknown, entry: For each entry of `J`: its row, its column, and its place in the
            table.
        left, right, place: Each pair of entries on one unknown, and where their product goes in the
            Gram matrix's factor.
    """

    def __init__(self, layout: Layout) -> None:
        unknowns = layout.unknowns[-1]
        count = len(unknowns)
        terminal, column = np.nonzero(unknowns < layout.size)
        self.terminal = as_index(terminal)
        self.unknown = as_index(unknowns[terminal, column])
        self.entry = as_index((1 + column) * padded(count) + terminal)

        touches = sp.csr_array((np.ones(len(terminal)), (np.arange(len(terminal)), self.unknown)))
        left, right = (touches @ touches.T).nonzero()
        in_lower_triangle = terminal[left] >= terminal[right]
        self.left = as_index(left[in_lower_triangle])
        self.right = as_index(right[in_lower_triangle])

        pattern, slots = Pattern.collect(count, terminal[self.left], terminal[self.right])
        analysis = analyse(pattern)
        assert analysis is not None
        self.plan, places = analysis
        self.place = places[slots]
        self.compile()


@inlined
def add_forces(jacobian: JacobianPattern, table: Floats, loads: Floats, forces: Floats) -> None:
    """Add `J.T @ loads` to `forces`."""
    for t in range(len(jacobian.entry)):
        slope = load(table, jacobian.entry[t])
        add(forces, jacobian.unknown[t], slope * load(loads, jacobian.terminal[t]))


@inlined
def multiply(jacobian: JacobianPattern, table: Floats, vector: Floats, product: Floats) -> None:
    """Set `product` to `J @ vector`."""
    clear(product)
    for t in range(len(jacobian.entry)):
        slope = load(table, jacobian.entry[t])
        add(product, jacobian.terminal[t], slope * load(vector, jacobian.unknown[t]))


class Gram(JitStruct):
    """`J @ J.T` for the held terminals. The others have a row of the identity."""

    def __init__(
        self, jacobian: JacobianPattern, table: Floats, held: Floats, loads: Floats
    ) -> None:
        lanes = loads.shape[1:]
        self.jacobian = jacobian
        self.plan = jacobian.plan
        self.table = table
        self.held = held
        self.loads = loads
        self.lower = aligned_zeros(self.plan.length, *lanes)
        self.work = aligned_zeros(len(held) + 1, *lanes)
        self.compile()

    @method
    def factor(self) -> None:
        jacobian = self.jacobian
        held = self.held
        clear(self.lower)
        for j in range(len(held)):
            store(self.lower, self.plan.start[j], 1.0 - held[self.plan.order[j]] + RIDGE)
        for t in range(len(jacobian.place)):
            a = jacobian.left[t]
            b = jacobian.right[t]
            if held[jacobian.terminal[a]] and held[jacobian.terminal[b]]:
                product = load(self.table, jacobian.entry[a]) * load(self.table, jacobian.entry[b])
                add(self.lower, jacobian.place[t], product)
        factorize(self.plan, self.lower, self.work)

    @method
    def solve(self) -> None:
        """Turn `loads` from changes in the readings into the loads that would make them."""
        order = self.plan.order
        for j in range(len(order)):
            store(self.work, j, load(self.loads, order[j]) * self.held[order[j]])
        forward(self.plan, self.lower, self.work, len(order))
        backward(self.plan, self.lower, self.work, len(order))
        for j in range(len(order)):
            store(self.loads, order[j], load(self.work, j))
