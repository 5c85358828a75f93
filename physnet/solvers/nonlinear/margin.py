"""Proof that a state is stable, without factoring its Hessian.

Soften every term by a small share of its own stiffness, and release the gauges. If the sum is still positive
definite, so is that of any state whose terms have each changed by less than that. In training, it lasts many steps.

Softening spares a term's translations, or a network that can slide would never pass. So a change must spare them too.
"""

from collections.abc import Sequence

import numpy as np

from physnet.kernels.bundle import Bundle, method
from physnet.kernels.jit import inlined
from physnet.kernels.lanes import (
    WIDTH,
    Floats,
    Ints,
    aligned_zeros,
    any_positive,
    choose,
    clear,
    copy,
    larger,
    load_strip,
    root,
    store_strip,
    take,
)
from physnet.solvers.nonlinear.assembly import Assembly, add_along, run
from physnet.solvers.nonlinear.compiled import CompiledLandscape
from physnet.solvers.nonlinear.layout import Layout

SOFTENING = 0.02  # The first share to try. Each one that proves too much is halved.
LEAST_SOFTENING = 1e-5
UNSPARED = 1e20  # Weighs the square of a change that resists translation, so that `FLAT` covers whatever passes.


@inlined
def _entry(i: int, j: int) -> int:
    """Where a group's Hessian has this entry, among those of its lower triangle."""
    return (max(i, j) * (max(i, j) + 1) >> 1) + min(i, j)


class Allowance(Bundle):
    """An assembly's Hessians as they were `then`, and how far each group's may move from there.

    Attributes:
        kinds: For each kind of term: where its numbers begin, the height of their columns, its groups in all lanes,
            where it begins in `allowed`, and the unknowns of a group.
    """

    def __init__(self, hessians: Assembly, unknowns: Sequence[Ints], dim: int, least: Floats) -> None:
        self.hessians, self.dim, self.least = hessians, dim, least
        self.now, self.then = hessians.values.reshape(-1), aligned_zeros(hessians.values.size)
        kinds, first, own = [], 0, 0
        for block, groups in zip(hessians.outputs, unknowns):
            kinds.append((first, block[0].size, block[0, : len(groups)].size, own, groups.shape[1]))
            first, own = first + block.size, own + block[0].size
        self.kinds, self.allowed = np.array(kinds, np.int64), aligned_zeros(own)
        self.seal()

    @method
    def soften(self, share: float) -> None:
        """Remember the Hessians, and soften them in place by a `share` of their size, or of `least`."""
        copy(self.now, self.then)
        for kind in range(len(self.kinds)):
            first, height, groups, own, width = self.kinds[kind]
            for g in range(0, groups, WIDTH):
                squares = 0.0 * load_strip(self.now, first + g)
                for entry in range(_entry(width, 0)):
                    value = load_strip(self.now, first + entry * height + g)
                    squares += value * value
                allowed = share * larger(root(squares), take(self.least, self.hessians.values))
                store_strip(self.allowed, own + g, allowed)
                for i in range(width):
                    for j in range(i % self.dim, i + 1, self.dim):
                        at, spared = first + _entry(i, j) * height + g, self.dim / width
                        store_strip(self.now, at, load_strip(self.now, at) - allowed * ((i == j) - spared))

    @method
    def holds(self) -> bool:
        """The root sum of squares bounds every eigenvalue of a change."""
        for kind in range(len(self.kinds)):
            first, height, groups, own, width = self.kinds[kind]
            nodes = width // self.dim
            for g in range(0, groups, WIDTH):
                allowed = load_strip(self.allowed, own + g)
                left = allowed * allowed + 1e-300
                for i in range(width):
                    for axis in range(self.dim):
                        resisted = 0.0 * allowed
                        for node in range(nodes):
                            at = first + _entry(i, node * self.dim + axis) * height + g
                            change = load_strip(self.now, at) - load_strip(self.then, at)
                            left, resisted = left - change * change, resisted + change
                        left -= UNSPARED * resisted * resisted
                if any_positive(choose(left, 0.0, 1.0)):
                    return False
        return True


class Margin(Bundle):
    """Vouches for the states of a landscape that are near the one at which it was renewed, in all lanes or in none."""

    def __init__(self, land: CompiledLandscape, layout: Layout) -> None:
        self.land, self.ledger, self.u, self.springs, self.bank = land, land.ledger, land.u, land.springs, land.bank
        self.terms, self.gauges, self.matrix = land.second, land.gauges_second, land.matrix
        self.curvatures, self.restraints = land.curvatures, land.restraints
        self.of_terms = Allowance(land.second, layout.unknowns[:-1], layout.dim, aligned_zeros(WIDTH))
        # A gauge's load may start from nothing, so it cannot set its own scale.
        self.of_gauges = Allowance(land.gauges_second, layout.unknowns[-1:], layout.dim, land.ledger.stiffness)
        self.share, self.proven, self.used = np.array([SOFTENING]), *np.array([[False], [True]])
        self.wait, self.patience = np.zeros((2, 1), np.int64)
        self.stiffness = aligned_zeros(WIDTH)
        self.seal()

    @method
    def _curve(self) -> None:
        clear(self.springs)
        run(self.terms, self.u)
        run(self.gauges, self.u)

    @method
    def _covers(self) -> bool:
        if not self.proven[0]:
            return False
        self._curve()
        return self.of_terms.holds() and self.of_gauges.holds()

    @method
    def vouch(self) -> bool:
        """Whether the current state is surely stable."""
        # The ledger's stiffness has set the tolerance, and may be that of a far stiffer state.
        stiffer = take(self.ledger.stiffness, self.u) - 2.0 * take(self.stiffness, self.u)
        covered = not any_positive(stiffer) and self._covers()
        if covered:
            self.used[0], self.patience[0] = True, 0
        return covered

    @method
    def renew(self) -> None:
        """Call it whenever the first bank has been factored, so that it is always near. It may overwrite the second."""
        if self._covers():
            return
        self.proven[0], self.wait[0] = False, self.wait[0] - 1
        if not self.used[0]:  # That factorisation was wasted, so wait longer before the next.
            self.wait[0] = self.patience[0]
            self.patience[0], self.used[0] = 2 * self.patience[0] + 1, True
        if self.wait[0] <= 0:
            self.proven[0], self.used[0] = self._prove(), False
            self.share[0] = self.share[0] if self.proven[0] else max(self.share[0] / 2, LEAST_SOFTENING)

    @method
    def _prove(self) -> bool:
        copy(self.ledger.stiffness, self.stiffness)
        self._curve()
        self.of_terms.soften(self.share[0])
        self.of_gauges.soften(self.share[0])
        clear(self.matrix)
        add_along(self.curvatures, self.terms.values, self.matrix)
        add_along(self.restraints, self.gauges.values, self.matrix)
        self.ledger.damping[:], self.bank[0] = 0.0, 1
        self.land.factor()
        self.bank[0] = 0
        return not any_positive(choose(take(self.ledger.definite, self.u), 0.0, 1.0))
