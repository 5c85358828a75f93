"""A proof that a state is stable, without factoring its Hessian. It rests on Weyl's inequality.

The Hessian is a sum of small blocks, `H = sum(H_g)`, one for each group of nodes. Let `P_g` be the
projector that removes a group's translations, and `a_g` a small share of the size of `H_g`. With
the terminals released, one factorisation shows that

    sum(H_g - a_g * P_g) + shift  is positive definite,

where the shift is the solver's own tiny regularisation, which lets flat modes count as stable.

A later state has the blocks `H_g + D_g`. If each `D_g` ignores translations, and its Frobenius norm
is at most `a_g`, then `D_g + a_g * P_g` is semidefinite. So that state's shifted Hessian is
positive definite too, and holding terminals only makes it more so. One proof lasts many steps.

Translations are spared because a network that can slide would otherwise never pass.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from physnet.kernels.jitstruct import JitStruct, method
from physnet.kernels.lanes import (
    TINY,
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
from physnet.solvers.batch.assembly import Assembly, run, scatter_add
from physnet.solvers.nonlinear.compiled import CompiledProblem
from physnet.solvers.nonlinear.layout import Layout
from physnet.solvers.nonlinear.maps import triangle_places

FIRST_SOFTENING = 0.016  # The share for `a_g`. It is halved after each proof that fails.
LEAST_SOFTENING = 1e-5
# A change `D_g` should ignore translations. The square of any part that does not is weighted by
# this, so that it passes only if it is smaller than the shift.
TRANSLATION_WEIGHT = 1e20
MOST_STIFFENING = 2.0  # Beyond this, the solver's tolerance was set by a far stiffer state.


class _Entry(NamedTuple):
    """One entry of a group's Hessian."""

    place: int  # In the lower triangle.
    ends_sum: bool  # Whether it is the last node's, which ends its row's sum along one axis.
    projector: float  # That of `P_g`, or 0 above the diagonal.


def _entries(width: int, dim: int) -> Iterator[_Entry]:
    """By row, then by axis, then by node."""
    places = triangle_places(width)
    for row, axis, node in np.ndindex(width, dim, width // dim):
        column = node * dim + axis
        identity = 1.0 if row == column else 0.0
        translation = dim / width if row % dim == axis else 0.0
        projector = identity - translation if column <= row else 0.0
        yield _Entry(places[row, column], column >= width - dim, projector)


class BlockBounds(JitStruct):
    """An assembly's blocks `H_g` as they were at the proof, and the bound `a_g` for each.

    Its loops take eight neighbouring numbers at once: eight groups, or the lanes of one.

    Args:
        least: For each lane, the size that a block counts as having if its own is less.

    Attributes:
        kinds: For each kind of term: its first group in `bounds`, its number of groups in all
            lanes, and the range of its entries.
    """

    def __init__(
        self, hessians: Assembly, unknowns: Sequence[Ints], dim: int, least: Floats
    ) -> None:
        self.hessians = hessians
        self.least = least
        self.now = hessians.values.reshape(-1)
        self.then = aligned_zeros(hessians.values.size)

        kinds = []
        entries: list[_Entry] = []
        first_value = 0
        first_group = 0
        for block, groups in zip(hessians.outputs, unknowns):
            height = block[0].size
            begin = len(entries)
            for entry in _entries(groups.shape[1], dim):
                entries.append(entry._replace(place=first_value + entry.place * height))
            kinds.append((first_group, block[0, : len(groups)].size, begin, len(entries)))
            first_value += block.size
            first_group += height

        self.kinds = np.array(kinds, np.uint64)
        self.bounds = aligned_zeros(first_group)
        self.place = np.array([entry.place for entry in entries], np.uint64)
        self.ends_sum = np.array([entry.ends_sum for entry in entries], bool)
        self.projector = np.array([entry.projector for entry in entries], float)
        self.compile()

    @method
    def soften(self, share: float) -> None:
        """Remember each `H_g`, set `a_g`, and subtract `a_g * P_g` in place."""
        copy(self.now, self.then)
        least = take(self.least, self.hessians.values)
        for kind in range(len(self.kinds)):
            first_group, groups, begin, end = self.kinds[kind]
            for g in range(np.uint64(0), groups, np.uint64(WIDTH)):
                squares = 0.0 * load_strip(self.now, self.place[begin] + g)
                for t in range(begin, end):
                    entry = load_strip(self.now, self.place[t] + g)
                    squares += entry * entry
                bound = share * larger(root(squares), least)
                store_strip(self.bounds, first_group + g, bound)
                for t in range(begin, end):
                    at = self.place[t] + g
                    store_strip(self.now, at, load_strip(self.now, at) - bound * self.projector[t])

    @method
    def hold(self) -> bool:
        """Whether every `D_g` is within its bound, and ignores translations."""
        for kind in range(len(self.kinds)):
            first_group, groups, begin, end = self.kinds[kind]
            for g in range(np.uint64(0), groups, np.uint64(WIDTH)):
                bound = load_strip(self.bounds, first_group + g)
                zero = 0.0 * bound
                squares = row_sum = resistance = zero
                for t in range(begin, end):
                    at = self.place[t] + g
                    change = load_strip(self.now, at) - load_strip(self.then, at)
                    squares += change * change
                    row_sum += change
                    if self.ends_sum[t]:
                        resistance += row_sum * row_sum
                        row_sum = zero
                room = bound * bound + TINY - squares - TRANSLATION_WEIGHT * resistance
                if any_positive(choose(room, 0.0, 1.0)):
                    return False
        return True


class StabilityCertificate(JitStruct):
    """Certifies the states near the one at which it was renewed, in all lanes or in none."""

    def __init__(self, problem: CompiledProblem, layout: Layout) -> None:
        self.problem = problem
        # A kernel sees only the methods of `problem`, so these are fields too.
        self.iteration = problem.iteration
        self.u = problem.u
        self.penalties = problem.penalties
        self.matrix = problem.matrix
        self.which_factor = problem.which_factor
        self.curvatures = problem.curvatures
        self.curvature_kinks = problem.curvature_kinks
        self.constraint_curvatures = problem.constraint_curvatures
        self.to_hessian = problem.to_hessian
        self.constraints_to_hessian = problem.constraints_to_hessian

        *terms, terminals = layout.unknowns
        self.term_bounds = BlockBounds(self.curvatures, terms, layout.dim, aligned_zeros(WIDTH))
        # A terminal's load may start from nothing, so it cannot set its own scale.
        self.terminal_bounds = BlockBounds(
            self.constraint_curvatures, [terminals], layout.dim, self.iteration.stiffness
        )

        self.softening = np.array([FIRST_SOFTENING])
        self.stiffness = aligned_zeros(WIDTH)  # At the proof.
        self.proven = np.array([False])
        self.used = np.array([True])  # Whether the last proof has certified anything.
        self.wait = np.zeros(1, np.int64)  # The renewals to skip before the next proof.
        self.next_wait = np.zeros(1, np.int64)  # It doubles with each proof that goes unused.
        self.compile()

    @method
    def certifies(self) -> bool:
        """Whether the current state is surely stable."""
        peak = take(self.iteration.peak, self.u)
        if any_positive(peak - MOST_STIFFENING * take(self.stiffness, self.u)):
            return False
        if not self._covers():
            return False
        self.used[0] = True
        self.next_wait[0] = 0
        return True

    @method
    def renew(self) -> None:
        """Call it when the free state's factor is made anew. It may overwrite the nudged one."""
        if self._covers():
            return
        self.proven[0] = False
        self.wait[0] -= 1
        if not self.used[0]:  # That factorisation was wasted, so back off.
            self.wait[0] = self.next_wait[0]
            self.next_wait[0] = 2 * self.next_wait[0] + 1
            self.used[0] = True
        if self.wait[0] > 0:
            return
        self.proven[0] = self._prove()
        self.used[0] = False
        if not self.proven[0]:
            self.softening[0] = max(self.softening[0] / 2, LEAST_SOFTENING)

    @method
    def _find_blocks(self) -> None:
        clear(self.penalties)
        self.curvature_kinks.run_beside()
        run(self.constraint_curvatures, self.u)

    @method
    def _covers(self) -> bool:
        if not self.proven[0]:
            return False
        self._find_blocks()
        return self.term_bounds.hold() and self.terminal_bounds.hold()

    @method
    def _prove(self) -> bool:
        copy(self.iteration.stiffness, self.stiffness)
        self._find_blocks()
        self.term_bounds.soften(self.softening[0])
        self.terminal_bounds.soften(self.softening[0])
        clear(self.matrix)
        scatter_add(self.to_hessian, self.curvatures.values, self.matrix)
        scatter_add(self.constraints_to_hessian, self.constraint_curvatures.values, self.matrix)

        self.iteration.damping[:] = 0.0
        self.which_factor[0] = 1
        self.problem.factor()
        self.which_factor[0] = 0
        indefinite = choose(take(self.iteration.definite, self.u), 0.0, 1.0)
        return not any_positive(indefinite)
