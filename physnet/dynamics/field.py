"""The forces on one copy of a network and the readings of its edges, with their sparse Jacobian.

Energies and currents are treated alike through a weak form. Each term is traced as two results,
of its unknowns `u`, of a test function `t` on the same nodes, and of its parameters `w`:

| | The first result | The second |
|---|---|---|
| An energy | `E(u + t)` | `E(u + t)` |
| A current from node `a` to `b` | `current(u) * (t[a] - t[b])` | `content(u)` |

At `t = 0`, the first one's slope by `t` is the imbalance, and the second's by `w` is the reading.
Where a user's formula has a kink, the derivatives are taken beside it, as in `batch/kinks.py`.
"""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from physnet.errors import UnsupportedError
from physnet.kernels.jitstruct import JitStruct, method
from physnet.kernels.lanes import Floats, Ints, aligned_zeros
from physnet.kernels.notice import DYNAMICS, compiling
from physnet.networks.terminal_functions import Motion
from physnet.solvers.batch.assembly import Assembly, Scatter, scatter_add, trace_terms
from physnet.solvers.batch.kinks import Kinks, may_have_kinks
from physnet.solvers.batch.terms import Terms
from physnet.tracing.audit import Audit
from physnet.tracing.check import Checks
from physnet.tracing.program import UntraceableError
from physnet.tracing.recorder import Trace


class Field(JitStruct):
    """A vector with each unknown's imbalance, and then the reading of each edge that learns.

    Args:
        weights: Each parameter's values, padded. The kernels read these arrays.
        firsts: For each parameter that learns, where its readings begin in the vector.
        total: The vector's length.
    """

    @compiling(DYNAMICS)
    def __init__(
        self, motion: Motion, weights: Mapping[str, Floats], firsts: Mapping[str, int], total: int
    ) -> None:
        size = motion.terminals.pinned.size
        dim = motion.terminals.pinned.shape[1]
        traces = []
        unknowns = []
        values_wanted = []
        slopes_wanted = []
        places = []  # For each term, `(groups, outputs)`: where each goes in the vector.
        for term in motion.terms:
            index = term.unknowns(dim)
            count, width = index.shape
            # The state is `u`, then a spare zero for the test function, and then the free copy.
            parts = [index, np.full_like(index, size)]
            if term.anchored:
                parts.append(index + size + 1)
            traces.append(_trace(term, np.tile(index, len(parts)), dim))
            unknowns.append(np.hstack(parts))

            # A trace's variables are those parts, and then the parameters.
            learning = [i for i, name in enumerate(term.parameters) if name in firsts]
            by_w = [len(parts) * width + i for i in learning]
            outputs = [(0, width + i) for i in range(width)] + [(1, i) for i in by_w]
            variables = [*range(width), *by_w]
            values_wanted.append(outputs)
            slopes_wanted.append([(*output, by) for output in outputs for by in variables])
            edges = [firsts[term.parameters[i]] + np.arange(count) for i in learning]
            places.append(np.column_stack([index, *edges]))

        parameters = [[weights[name] for name in term.parameters] for term in motion.terms]
        self.values = Assembly(traces, unknowns, parameters, values_wanted, ())
        self.slopes = Assembly(traces, unknowns, parameters, slopes_wanted, ())
        widths = [each.shape[1] for each in places]
        self.scatter = Scatter(places, [np.arange(width) for width in widths], widths, -1)
        self.state = aligned_zeros(2 * size + 1)
        self.sums = aligned_zeros(total)
        length = motion.terminals.frame.length
        kinked = may_have_kinks(motion.terms, traces)
        self.value_kinks = Kinks(self.values, unknowns, self.state, length, kinked)
        self.slope_kinks = Kinks(self.slopes, unknowns, self.state, length, kinked)

        entries = [np.broadcast_arrays(each.T[:, None], each.T[None]) for each in places]
        self._rows = np.concatenate([rows.ravel() for rows, _ in entries])
        self._columns = np.concatenate([columns.ravel() for _, columns in entries])
        self._counts = [len(each) for each in places]
        self._calls = 0
        self._value_checks = Checks(self.values)
        self._slope_checks = Checks(self.slopes)
        self.compile()

    @method
    def _sum(self) -> None:
        self.value_kinks.run_filled()
        self.sums[:] = 0.0
        scatter_add(self.scatter, self.values.values, self.sums)

    @method
    def _differentiate(self) -> None:
        self.slope_kinks.run_median()

    def _load(self, u: Floats, free: Floats) -> None:
        self.state[: len(u)] = u
        self.state[len(u) + 1 :] = free

    def __call__(self, u: Floats, free: Floats) -> Floats:
        """The vector at `u`. The `free` copy's unknowns anchor the readings of a user's current."""
        self._load(u, free)
        self._sum()
        self._calls += 1
        # Only at powers of two: even asking whether a check is due costs more than the kernel.
        if self._calls.bit_count() == 1:
            self._value_checks.run()
        return self.sums.copy()

    def jacobian(self, u: Floats, free: Floats) -> sp.csr_array:
        """The vector's slopes by the unknowns, and then by the parameters that learn."""
        self._load(u, free)
        self._differentiate()
        self._slope_checks.run()
        blocks = zip(self.slopes.outputs, self._counts)
        entries = np.concatenate([block[:, :count].ravel() for block, count in blocks])
        total = len(self.sums)
        return sp.csr_array((entries, (self._rows, self._columns)), (total, total))

    @property
    def smooth_share(self) -> float:
        """The share of the last Jacobian's largest entry that no power law's kink accounts for."""
        return float(self.slope_kinks.smooth_share[0])


def _trace(term: Terms, unknowns: Ints, dim: int) -> Trace:
    def weak_form(local: Tensor, *parameters: Tensor) -> list[Tensor]:
        u, test, *free = local.split(term.nodes.shape[1], 1)
        if term.content is None:
            energy = term.function(u + test, *parameters)
            return [energy, energy]
        work = term.function(u, *parameters) * (test[:, 0, 0] - test[:, 1, 0])
        return [work, term.content(torch.cat([u, *free], 1), *parameters)]

    try:
        audit = Audit(term.label, needed_by="simulate") if term.label else None
        return trace_terms(weak_form, unknowns, dim, len(term.parameters), audit=audit)
    except UntraceableError as cause:
        raise UnsupportedError(
            f"{term.label} cannot be compiled, which simulate needs. The cause: {cause}."
        ) from None
