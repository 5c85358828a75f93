"""Proof that a state is stable, without factoring its Hessian.

Soften every term by a small share of its own stiffness, and release the gauges. If the sum is still positive
definite, so is that of any state whose terms have each changed by less than that. In training, it lasts many steps.

Softening spares a term's translations, or a network that can slide would never pass. So a change must spare them too.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from physnet.kernels.bundle import Bundle, method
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
from physnet.solvers.nonlinear.compiled import CompiledLandscape, triangle_places
from physnet.solvers.nonlinear.layout import Layout

SOFTENING = 0.016  # The first share to try. Each one that proves too much is halved.
LEAST_SOFTENING = 1e-5
UNSPARED = 1e20  # Weighs the square of a change that resists translation, so that `FLAT` covers whatever passes.


def _entries(width: int, dim: int) -> Iterator[tuple[int, bool, float]]:
    """For each entry of a group's Hessian, by row, axis and node: its place in the lower triangle; whether it is that
    of the last node; and its entry in the projector that removes translations, or 0 above the diagonal.
    """
    places = triangle_places(width)
    for i, axis, node in np.ndindex(width, dim, width // dim):
        j = node * dim + axis
        projected = (i == j) - (i % dim == axis) * dim / width
        yield places[i, j], j >= width - dim, projected * (j <= i)


class Allowance(Bundle):
    """An assembly's Hessians as they were `then`, and how far each group's may move from there.

    Attributes:
        kinds: For each kind of term: its first group in `allowed`, its groups in all lanes, and its range of entries.
    """

    def __init__(self, hessians: Assembly, unknowns: Sequence[Ints], dim: int, least: Floats) -> None:
        self.hessians, self.least = hessians, least
        self.now, self.then = hessians.values.reshape(-1), aligned_zeros(hessians.values.size)
        kinds, entries, first, own = [], list[tuple[Any, ...]](), 0, 0
        for block, groups in zip(hessians.outputs, unknowns):
            begin, height = len(entries), block[0].size
            entries += [(first + place * height, *rest) for place, *rest in _entries(groups.shape[1], dim)]
            kinds.append((own, block[0, : len(groups)].size, begin, len(entries)))
            first, own = first + block.size, own + height
        self.kinds, self.allowed = np.array(kinds, np.uint64), aligned_zeros(own)
        self.place, self.is_last, self.projector = map(np.array, zip(*entries), (np.uint64, bool, float))
        self.seal()

    @method
    def soften(self, share: float) -> None:
        """Remember the Hessians, and soften them in place by a `share` of their size, or of `least`."""
        copy(self.now, self.then)
        for kind in range(len(self.kinds)):
            own, groups, begin, end = self.kinds[kind]
            for g in range(np.uint64(0), groups, np.uint64(WIDTH)):
                squares = 0.0 * load_strip(self.now, self.place[begin] + g)
                for t in range(begin, end):
                    squares += load_strip(self.now, self.place[t] + g) * load_strip(self.now, self.place[t] + g)
                allowed = share * larger(root(squares), take(self.least, self.hessians.values))
                store_strip(self.allowed, own + g, allowed)
                for t in range(begin, end):
                    at = self.place[t] + g
                    store_strip(self.now, at, load_strip(self.now, at) - allowed * self.projector[t])

    @method
    def holds(self) -> bool:
        """The root sum of squares bounds every eigenvalue of a change."""
        for kind in range(len(self.kinds)):
            own, groups, begin, end = self.kinds[kind]
            for g in range(np.uint64(0), groups, np.uint64(WIDTH)):
                allowed = load_strip(self.allowed, own + g)
                squares = resisted = unspared = zero = 0.0 * allowed
                for t in range(begin, end):
                    change = load_strip(self.now, self.place[t] + g) - load_strip(self.then, self.place[t] + g)
                    squares, resisted = squares + change * change, resisted + change
                    if self.is_last[t]:
                        unspared, resisted = unspared + resisted * resisted, zero
                if any_positive(choose(allowed * allowed + 1e-300 - squares - UNSPARED * unspared, 0.0, 1.0)):
                    return False
        return True


class Margin(Bundle):
    """Vouches for the states of a landscape that are near the one at which it was renewed, in all lanes or in none."""

    def __init__(self, land: CompiledLandscape, layout: Layout) -> None:
        self.land, self.ledger, self.u, self.springs, self.bank = land, land.ledger, land.u, land.springs, land.bank
        self.terms, self.gauges, self.matrix = land.second, land.gauges_second, land.matrix
        self.kinks = land.second_kinks
        self.curvatures, self.restraints = land.curvatures, land.restraints
        self.of_terms = Allowance(land.second, layout.unknowns[:-1], layout.dim, aligned_zeros(WIDTH))
        # A gauge's load may start from nothing, so it cannot set its own scale.
        self.of_gauges = Allowance(land.gauges_second, layout.unknowns[-1:], layout.dim, land.ledger.stiffness)
        self.share, self.proven, self.used = np.array([SOFTENING]), np.array([False]), np.array([True])
        self.wait, self.patience = np.zeros((2, 1), np.int64)
        self.stiffness = aligned_zeros(WIDTH)
        self.seal()

    @method
    def _curve(self) -> None:
        clear(self.springs)
        self.kinks.run_beside()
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
        stiffer = take(self.ledger.peak, self.u) - 2.0 * take(self.stiffness, self.u)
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
