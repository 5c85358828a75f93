"""Springs in linear response, in coordinates where every held terminal is an unknown of its own.

To first order, the extensions are `C @ u`, where `C` is the compatibility matrix, and the terminals
are `J @ u`. As in `wiring.py`, a change of variables `u = P @ z` makes the targets and the sources
the last coordinates. Here `P` comes from Gaussian elimination: each terminal's row is solved for
one displacement, which QR with column pivoting chooses. Each rigid motion that nothing prevents is
removed by keeping one more displacement at zero. The stiffness matrix is then
`(C @ P).T @ diag(k) @ (C @ P)`, which is positive definite unless the network is floppy.
"""

import itertools
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import torch
from torch import Tensor

from physnet.errors import InputError
from physnet.graphs.graph import Graph
from physnet.kernels.lanes import Floats
from physnet.networks.linear.state import LinearState
from physnet.networks.linear.system import Precision, System
from physnet.networks.state import Equilibrium
from physnet.networks.terminal_functions import TerminalFunctions
from physnet.networks.terminals import describe
from physnet.solvers.batch.autodiff import BatchedTerm
from physnet.solvers.batch.terms import TermFunction, Terms

# A floppy mode leaves a pivot of rounding alone, and a spring at its floor one of about 1e-7.
PRECISION = Precision(
    refine_below=1e-5,
    singular_below=1e-12,
    refined=1e-9,
    cause=(
        "it is floppy, so it has no linear response. "
        "Brace or pin it, raise the floor, or use linear=False."
    ),
)
_NEGLIGIBLE = 1e-10  # In matrices whose entries are about 1.
_ROUNDING = 1e-15


def linear_map(function: TermFunction, terms: Terms, terminals: TerminalFunctions) -> sp.csr_array:
    """The matrix of a function that is linear in the unknowns. Pinned ones get zeros."""
    dim = terminals.pinned.shape[1]
    size = terminals.pinned.size
    groups = len(terms.nodes)
    columns = terms.unknowns(dim)
    zero = terminals.zero.new_zeros(1, size)
    ones = [zero.new_ones(groups)] * len(terms.parameters)
    batched = BatchedTerm(function, torch.from_numpy(columns).to(zero.device), dim)
    _, slopes = batched.gradient(zero, *ones)
    rows = np.repeat(np.arange(groups), columns.shape[1])
    matrix = sp.csr_array((slopes.cpu().numpy().ravel(), (rows, columns.ravel())), (groups, size))
    return matrix @ sp.diags_array(1.0 - terminals.pinned.ravel())


def rigid_modes(graph: Graph, terminals: TerminalFunctions, held: sp.csr_array) -> Floats:
    """Orthonormal columns: the slides and turns that neither pins nor the rows `held` prevent."""
    assert graph.positions is not None
    places = (graph.positions - graph.positions.mean(0)).numpy()
    dim = places.shape[1]
    axes = np.eye(dim)
    modes = [np.broadcast_to(axis, places.shape) for axis in axes]
    if graph.box is None:  # A periodic network cannot turn.
        for a, b in itertools.combinations(range(dim), 2):
            turn = np.outer(places[:, a], axes[b]) - np.outer(places[:, b], axes[a])
            modes.append(turn / np.abs(places).max())
    box_unknowns = dim if terminals.frame.boxed else 0
    rows = np.pad(np.reshape(modes, (len(modes), -1)), [(0, 0), (0, box_unknowns)])
    basis = scipy.linalg.orth(rows.T)
    # Those that remain are the null space of `blocked`. Its row of zeros keeps it from being empty.
    blocked = np.r_[basis[terminals.pinned.ravel()], held @ basis, np.zeros((1, basis.shape[1]))]
    _, singular_values, directions = np.linalg.svd(blocked)
    rank = (singular_values > _NEGLIGIBLE).sum()
    return basis @ directions[rank:].T


class Elastic:
    """A spring network's linear system.

    Attributes:
        rigid: The motions that cost nothing. `solve` projects them out.
        unresisted: A row for each of those: the work that each source's force does on it.
        lengths: Those of the springs in the graph's positions.
    """

    @torch.inference_mode(False)  # In it, autograd would find every slope zero.
    def __init__(
        self, graph: Graph, springs: Terms, terminals: TerminalFunctions, solver: str
    ) -> None:
        assert springs.drop is not None
        rows = linear_map(terminals.terms.function, terminals.terms, terminals)
        device = terminals.zero.device
        sources = terminals.sources
        unit = terminals.unit.cpu().numpy()
        is_held = terminals.free.cpu().numpy()
        is_force = 1 - is_held[:sources]
        held = np.flatnonzero(is_held)
        targets = np.arange(sources, len(unit))

        modes = rigid_modes(graph, terminals, rows[held])
        turning = np.flatnonzero((np.abs(rows[targets] @ modes) > _NEGLIGIBLE).any(1))
        if len(turning):
            target = describe(terminals.targets[turning[0]], graph.names)
            raise InputError(f"Target {target} moves as the whole network turns. Pin another node.")
        anchors = []
        if modes.size:
            _, order = scipy.linalg.qr(modes.T, mode="r", pivoting=True)
            anchors = order[: modes.shape[1]]
        anchor_rows = sp.eye_array(rows.shape[1], format="csr")[anchors]
        fixed = sp.vstack([rows[targets], rows[held], anchor_rows]).tocsr()

        # The last coordinates are the targets' values, and then the sources'.
        values = np.zeros((fixed.shape[0], len(unit)))
        coordinates = np.r_[targets - sources, len(targets) + held]
        values[np.arange(len(coordinates)), coordinates] = unit[np.r_[targets, held]]
        nodes = eliminate(fixed, values, ~terminals.pinned.ravel())
        size = nodes.shape[1] - sources
        self.system = System(
            drops=linear_map(springs.drop, springs, terminals) @ nodes,
            nodes=nodes,
            feeds=(sp.diags_array(is_force) @ rows[:sources] @ nodes[:, :size]).T.tocsr(),
            tail=len(targets),
            solver=solver,
            device=device,
            precision=PRECISION,
            direct=True,
        )
        self.rigid = torch.from_numpy(modes).to(device)
        self.lengths = graph.vectors().norm(dim=1).to(device)
        self.unresisted = torch.from_numpy((rows[:sources] @ modes).T * is_force)


def eliminate(fixed: sp.csr_array, values: Floats, movable: Floats) -> sp.csr_array:
    """`P`, such that `fixed @ u` is `values` times the last coordinates.

    The other coordinates are the `hidden` unknowns themselves. The `pivots` follow from

        u[pivots] = inv(fixed[:, pivots]) @ (values @ last - fixed[:, hidden] @ u[hidden]).
    """
    fixed.eliminate_zeros()
    count = len(values)
    identity = sp.eye_array(len(movable), format="csc")
    if not count:
        return sp.hstack(
            [identity[:, movable], sp.csr_array((len(movable), values.shape[1]))]
        ).tocsr()
    touched = np.unique(fixed.indices)
    triangle, order = scipy.linalg.qr(fixed[:, touched].toarray(), mode="r", pivoting=True)
    if len(touched) < count or abs(triangle[-1, count - 1]) < _NEGLIGIBLE:
        raise InputError(
            "To first order, one terminal follows from the others and the pins, "
            "which it could contradict. Remove it."
        )
    pivots = touched[order[:count]]
    hidden = np.setdiff1d(np.flatnonzero(movable), pivots)
    inverse = np.linalg.inv(fixed[:, pivots].toarray())
    inverse[np.abs(inverse) < _ROUNDING] = 0.0  # So that `P` stays sparse.
    solved = sp.csr_array(inverse) @ sp.hstack([-fixed[:, hidden], sp.csr_array(values)])
    own = sp.hstack([identity[:, hidden], sp.csr_array((len(movable), values.shape[1]))])
    return (own + identity[:, pivots] @ solved).tocsr()


class LinearSpringState(LinearState):
    """A drop is an extension. The energy's slope by a rest length is minus the tension."""

    describe: Callable[["LinearSpringState"], Equilibrium]

    def slope(self, name: str, at: Tensor | None, samples: slice) -> Tensor:
        if name == "stiffness":
            return super().slope(name, at, samples)
        return -self.k[:, 0] * self.drop(name, at, samples)

    def contrast(
        self, name: str, first: Tensor | None, second: Tensor | None, samples: slice
    ) -> Tensor:
        if name == "stiffness":
            return super().contrast(name, first, second, samples)
        return self.k[:, 0] * self._between(second, first)[:, samples].sum(1)

    def slope_change(self, name: str, response: Tensor) -> Tensor:
        if name == "stiffness":
            return super().slope_change(name, response)
        return -(self.k * response[: len(self.k)]).sum(1)

    def equilibrium(self) -> Equilibrium:
        return self.describe(self)
