"""The terminals' values `c(u)`, their Jacobian `J`, and its pseudo-inverse for the held ones.

With `H` the rows of `J` that are held, that is `H.T @ inv(H @ H.T)`: the least move of the unknowns
that changes each held terminal by 1.
"""

import numpy as np
import scipy.sparse as sp

from physnet.kernels.jitstruct import JitStruct, method
from physnet.kernels.lanes import Floats, aligned_zeros
from physnet.networks.terminal_functions import TerminalFunctions
from physnet.solvers.batch.assembly import Assembly, run, trace_terms

_REGULARISATION = 1e-15  # It keeps `H @ H.T` invertible if a terminal cannot move.


class Constraints(JitStruct):
    """Terminals touch few unknowns, so both matrices are dense, and on those alone.

    Attributes:
        touched: Those unknowns.
        selection: The matrix that picks them out of all.
    """

    def __init__(self, terminals: TerminalFunctions) -> None:
        size = terminals.pinned.size
        dim = terminals.pinned.shape[1]
        index = terminals.terms.unknowns(dim)
        count, width = index.shape
        self.touched, columns = np.unique(index, return_inverse=True)
        self.selection = sp.eye_array(size, format="csr")[self.touched]
        self.movable = 1.0 - terminals.pinned.ravel()[self.touched]
        # Where each slope that the kernel finds goes in the flattened Jacobian.
        row_starts = np.arange(count)[:, None] * len(self.touched)
        self.places = (row_starts + columns.reshape(index.shape)).T.ravel()

        value_and_slopes = [(0,), *((0, i) for i in range(width))]
        traced = trace_terms(terminals.terms.function, index, dim, 0)
        self.assembly = Assembly([traced], [index], [[]], [value_and_slopes], ())
        self.state = aligned_zeros(size)
        self.is_linear = terminals.frame.linear or not terminals.frame.length
        self._matrices: dict[int, tuple[Floats, Floats]] = {}  # By the identity of `held`.
        self.compile()

    @method
    def _evaluate(self) -> None:
        run(self.assembly, self.state)

    def at(self, u: Floats, held: Floats) -> tuple[Floats, Floats, Floats]:
        """The values, the Jacobian and the pseudo-inverse. `held` is 1 for each that is held."""
        self.state[:] = u
        self._evaluate()
        count = len(held)
        found = self.assembly.outputs[0][:, :count]
        if not (self.is_linear and id(held) in self._matrices):
            entries = np.bincount(self.places, found[1:].ravel(), count * len(self.touched))
            rows = entries.reshape(count, -1) * self.movable
            held_rows = rows * held[:, None]
            gram = held_rows @ held_rows.T + np.diag(1 - held + _REGULARISATION)
            inverse = np.linalg.solve(gram, held_rows).T.astype(float, copy=False)
            self._matrices[id(held)] = (rows, inverse)
        return found[0].copy(), *self._matrices[id(held)]
