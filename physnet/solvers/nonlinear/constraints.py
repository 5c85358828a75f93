"""The gauges of a compiled landscape: reading them, loading them, and projecting onto those that are held."""

import numpy as np
import scipy.sparse as sp

from physnet.kernels.bundle import Bundle, method
from physnet.kernels.jit import inlined
from physnet.kernels.lanes import Floats, aligned_zeros, as_index, clear, load, padded, store
from physnet.solvers.linear.base import Pattern
from physnet.solvers.linear.cholesky import backward, factorize, forward
from physnet.solvers.linear.symbolic import analyse
from physnet.solvers.nonlinear.landscape import RIDGE
from physnet.solvers.nonlinear.layout import Layout


class Jacobian(Bundle):
    """The entries of the gauges' Jacobian `J`, in a table of a column of readings and then columns of slopes."""

    def __init__(self, layout: Layout) -> None:
        unknowns, count = layout.unknowns[-1], len(layout.unknowns[-1])
        gauge, column = np.nonzero(unknowns < layout.size)
        self.gauge, self.unknown = as_index(gauge), as_index(unknowns[gauge, column])
        self.entry = as_index((1 + column) * padded(count) + gauge)

        # Two entries on one unknown add to `J @ J.T`, which is sparse too, as most gauges share no node.
        touches = sp.csr_array((np.ones(len(gauge)), (np.arange(len(gauge)), self.unknown)))
        left, right = (touches @ touches.T).nonzero()
        left, right = (side[gauge[left] >= gauge[right]] for side in (left, right))
        pattern, slots = Pattern.collect(count, gauge[left], gauge[right])
        analysis = analyse(pattern)
        assert analysis is not None
        self.plan = analysis[0]
        self.left = as_index(left)
        self.right = as_index(right)
        self.place = analysis[1][slots]
        self.seal()


@inlined
def pull(jacobian: Jacobian, table: Floats, loads: Floats, target: Floats) -> None:
    """Add `J.T @ loads` to `target`."""
    for t in range(len(jacobian.entry)):
        at = jacobian.unknown[t]
        store(target, at, load(target, at) + load(table, jacobian.entry[t]) * load(loads, jacobian.gauge[t]))


@inlined
def along(jacobian: Jacobian, table: Floats, vector: Floats, target: Floats) -> None:
    """Set `target` to `J @ vector`."""
    clear(target)
    for t in range(len(jacobian.entry)):
        at = jacobian.gauge[t]
        store(target, at, load(target, at) + load(table, jacobian.entry[t]) * load(vector, jacobian.unknown[t]))


class Gram(Bundle):
    """`J @ J.T` for the held gauges. `solve` turns `loads` from changes in their readings into what pulls those."""

    def __init__(self, jacobian: Jacobian, table: Floats, held: Floats, loads: Floats) -> None:
        self.jacobian, self.plan, self.table, self.held, self.loads = jacobian, jacobian.plan, table, held, loads
        self.lower, self.work = (aligned_zeros(n, *loads.shape[1:]) for n in (self.plan.length, len(held) + 1))
        self.seal()

    @method
    def factor(self) -> None:
        jacobian, lower, held = self.jacobian, self.lower, self.held
        clear(lower)
        for j in range(len(held)):
            store(lower, self.plan.start[j], 1.0 - held[self.plan.order[j]] + RIDGE)
        for t in range(len(jacobian.place)):
            a, b, at = jacobian.left[t], jacobian.right[t], jacobian.place[t]
            if held[jacobian.gauge[a]] and held[jacobian.gauge[b]]:
                product = load(self.table, jacobian.entry[a]) * load(self.table, jacobian.entry[b])
                store(lower, at, load(lower, at) + product)
        factorize(self.plan, lower, self.work)

    @method
    def solve(self) -> None:
        order, work = self.plan.order, self.work
        for j in range(len(order)):
            store(work, j, load(self.loads, order[j]) * self.held[order[j]])
        forward(self.plan, self.lower, work, len(order))
        backward(self.plan, self.lower, work, len(order))
        for j in range(len(order)):
            store(self.loads, order[j], load(work, j))
