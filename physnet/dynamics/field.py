"""The forces on one copy of a network and the readings of its edges, with their sparse Jacobian."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from physnet.errors import UnsupportedError
from physnet.kernels.jitstruct import JitStruct, method
from physnet.kernels.lanes import Floats, Ints, aligned_zeros
from physnet.solvers.batch.assembly import Assembly, Scatter, run, scatter_add, trace_terms
from physnet.solvers.batch.terms import Terms
from physnet.tracing.audit import Audit
from physnet.tracing.check import Checks
from physnet.tracing.program import UntraceableError


class Field(JitStruct):
    """Some terms' derivatives by `size` unknowns, and then by the parameters that learn.

    Args:
        weights: Each parameter's values, padded. The kernels read these arrays.
        firsts: For each that learns, where its derivatives begin.
    """

    def __init__(
        self,
        terms: Sequence[Terms],
        dim: int,
        size: int,
        weights: Mapping[str, Floats],
        firsts: Mapping[str, int],
        total: int,
    ) -> None:
        traces, unknowns, own, first, second, rows = (list[Any]() for _ in range(6))
        for term in terms:
            index = term.unknowns(dim)
            width, groups = index.shape[1], np.arange(len(index))[:, None]
            learning = [i for i, name in enumerate(term.parameters) if name in firsts]
            places = np.concatenate(
                [index, *(firsts[term.parameters[i]] + groups for i in learning)], 1
            )
            by = [*range(width), *(2 * width + i for i in learning)]
            # The second set of unknowns, which stays at zero, is where a force is read.
            outputs = [(0, width + i) for i in range(width)] + [(1, i) for i in by[width:]]
            traces.append(_trace(term, np.c_[index, index], dim))
            unknowns.append(np.c_[index, np.full_like(index, size)])
            own.append([weights[name] for name in term.parameters])
            first.append(outputs)
            second.append([(*output, variable) for output in outputs for variable in by])
            rows.append(places)
        self.first, self.second = (
            Assembly(traces, unknowns, own, wanted, ()) for wanted in (first, second)
        )
        self.route = Scatter(
            rows, [np.arange(places.shape[1]) for places in rows], list(map(len, first)), -1
        )
        self.state, self.sums = aligned_zeros(size + 1), aligned_zeros(total)
        pairs = [np.broadcast_arrays(places.T[:, None], places.T[None]) for places in rows]
        self.places = tuple(
            np.concatenate([pair[side].ravel() for pair in pairs]) for side in (0, 1)
        )
        self.counts = [len(places) for places in rows]
        self._calls = 0
        self._first_checks, self._second_checks = Checks(self.first), Checks(self.second)
        self.compile()

    @method
    def _sum(self) -> None:
        run(self.first, self.state)
        self.sums[:] = 0.0
        scatter_add(self.route, self.first.values, self.sums)

    @method
    def _differentiate(self) -> None:
        run(self.second, self.state)

    def __call__(self, u: Floats) -> Floats:
        """Each unknown's imbalance, and then each edge's reading."""
        self.state[:-1] = u
        self._sum()
        self._calls += 1
        if (
            self._calls.bit_count() == 1
        ):  # Even a look at the schedule would cost more than the kernel.
            self._first_checks.run()
        return self.sums.copy()

    def jacobian(self, u: Floats) -> sp.csr_array:
        self.state[:-1] = u
        self._differentiate()
        self._second_checks.run()
        values = np.concatenate(
            [block[:, :count].ravel() for block, count in zip(self.second.outputs, self.counts)]
        )
        return sp.csr_array((values, self.places), (len(self.sums),) * 2)


def _trace(term: Terms, unknowns: Ints, dim: int) -> Any:
    """Its first result's slope by the second unknowns is the imbalance, and its second's by a parameter the reading."""

    def both(local: Tensor, *parameters: Tensor) -> list[Tensor]:
        u, test = local.chunk(2, 1)
        if term.content is None:
            return [term.function(u + test, *parameters)] * 2
        return [
            term.function(u, *parameters) * (test[:, 0, 0] - test[:, 1, 0]),
            term.content(u, *parameters),
        ]

    try:
        audit = Audit(term.label, needed_by="simulate") if term.label else None
        return trace_terms(both, unknowns, dim, len(term.parameters), audit=audit)
    except UntraceableError as cause:
        raise UnsupportedError(
            f"{term.label} cannot be compiled, which simulate needs. The cause: {cause}."
        ) from None
