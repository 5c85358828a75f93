"""The equations of a linear network under a drive `exp(1j * omega * t)`.

The coordinates `z` are the unknowns, and then the sources. Each *branch* has a drop `D @ z`, and an
admittance `y`: a sum of terms `(1j * omega)**order * parameter**power`. For springs, read extension
and dynamic stiffness. With `x` the sources' values, what is out of balance at each coordinate is

    r = feeds @ x - D.T @ (y * (D @ z)).

It is zero at the unknowns. At a source that is held, it is the current into that source. So

    outputs = voltmeters @ z + ammeters @ r.

The matrix `D.T @ diag(y) @ D` is symmetric, and not Hermitian. So a branch reads the square of its
drop, with no conjugate, summed over the frequencies:

    slope = sum(real(dy/dparameter * drop**2)) / 2.

A nudge drives each target with the *conjugate* of its error: the same wave, backwards in time. By
reciprocity, the contrast of the two slopes then tends to the exact gradient. Holding the targets
would not do, since a network's reaction to that can have any phase. So a clamp is a push too. Its
size is the shift times a typical admittance at the targets, which makes the nudge a pure
number.
"""

import dataclasses
import functools
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from physnet.kernels.lanes import Floats, Ints
from physnet.solvers.linear.base import Pattern
from physnet.solvers.steady.equations import entries_in_one_row

Phasors = NDArray[np.complex128]

# Of the largest unknown, what an imbalance may move one by, were all others held.
BALANCED = 1e-13
MAX_SOLVES = 4  # Each after the first is a step of iterative refinement.
# A response this many times that of each unknown on its own is beyond float64.
RESONANT = 1e12


class Admittance(NamedTuple):
    """Entry `e` adds `(1j * omega)**order * value**power` to each of the branches `rows[e]`."""

    rows: Ints
    order: int
    power: int = 1


@dataclasses.dataclass(eq=False)
class PhasorSystem:
    """All that depends on the wiring alone.

    Attributes:
        drops: `D`: branches by coordinates.
        size: The number of unknowns.
        held: For each source, 1 if it is held, and 0 if it is a current or a force.
        supplies: The amplitudes of the last sources, which are no inputs.
        feeds: Coordinates by sources.
        voltmeters, ammeters: Targets by coordinates.
        nodes: The nodes' values, or displacements, by coordinates.
        admittances: By parameter.
        fixed: Each branch's conductance that belongs to no parameter.
    """

    drops: sp.csr_array
    size: int
    held: Floats
    supplies: Phasors
    feeds: sp.csr_array
    voltmeters: sp.csr_array
    ammeters: sp.csr_array
    nodes: sp.csr_array
    admittances: Mapping[str, Admittance]
    fixed: Floats

    @functools.cached_property
    def entries(self) -> tuple[Pattern, sp.csr_array]:
        """The lower triangle's pattern, and the matrix that takes `y` to its entries."""
        drops = self.drops[:, : self.size].tocoo()
        a, b = entries_in_one_row(drops, drops)
        lower = drops.col[a] >= drops.col[b]
        a = a[lower]
        b = b[lower]
        pattern, slots = Pattern.collect(self.size, drops.col[a], drops.col[b])
        shape = len(pattern.rows), drops.shape[0]
        return pattern, sp.csr_array((drops.data[a] * drops.data[b], (slots, drops.row[a])), shape)

    @functools.cached_property
    def scales(self) -> sp.csr_array:
        """It takes `abs(y)` to each unknown's diagonal, as it would be if nothing cancelled."""
        return sp.csr_array(self.drops[:, : self.size].power(2).T)

    @functools.cached_property
    def target_scales(self) -> Floats:
        """Branches by two. `abs(y)` times them is the typical admittance at each kind of target."""
        columns = []
        for meters in (self.voltmeters, self.ammeters):
            strength = meters.power(2).sum(1)
            share = np.divide(1.0, strength, out=np.zeros(len(strength)), where=strength > 0)
            unit_moves = self.drops @ (sp.diags_array(share) @ meters).T
            columns.append(unit_moves.power(2).sum(1) / max(1, np.count_nonzero(strength)))
        return np.stack(columns, 1)

    @functools.cached_property
    def is_ammeter(self) -> NDArray[np.bool_]:
        return np.diff(self.ammeters.indptr) > 0

    @functools.cached_property
    def key(self) -> Hashable:
        arrays = [self.held, self.supplies, self.fixed]
        for matrix in (self.drops, self.feeds, self.voltmeters, self.ammeters):
            arrays += [matrix.indptr, matrix.indices, matrix.data]
        laws = [(name, each.rows.tobytes(), *each[1:]) for name, each in self.admittances.items()]
        return self.size, *(each.tobytes() for each in arrays), *laws
