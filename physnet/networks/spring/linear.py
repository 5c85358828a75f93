"""Springs in linear response, in coordinates where every held terminal is an unknown of its own."""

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
from physnet.solvers.batch.terms import Terms

# A floppy mode leaves a pivot of rounding alone, and a spring at its floor one of about 1e-7.
PRECISION = Precision(
    1e-5,
    1e-12,
    1e-9,
    "it is floppy, so it has no linear response. Brace or pin it, raise the floor, or use linear=False.",
)


def _slopes(
    function: Callable[..., Tensor], terms: Terms, terminals: TerminalFunctions
) -> sp.csr_array:
    """The matrix of a function that is linear in the unknowns."""
    dim, size, groups = terminals.pinned.shape[1], terminals.pinned.size, len(terms.nodes)
    columns = torch.from_numpy(terms.unknowns(dim))
    zero = terminals.zero.new_zeros(1, size)
    ones = [zero.new_ones(groups)] * len(terms.parameters)
    _, slopes = BatchedTerm(function, columns.to(zero.device), dim).gradient(zero, *ones)
    rows = np.repeat(np.arange(groups), columns.shape[1])
    matrix = sp.csr_array(
        (slopes.cpu().numpy().ravel(), (rows, columns.numpy().ravel())), (groups, size)
    )
    return matrix @ sp.diags_array(1.0 - terminals.pinned.ravel())


def rigid_modes(graph: Graph, terminals: TerminalFunctions, held: sp.csr_array) -> Floats:
    """Orthonormal columns: the slides and turns that neither pins nor the rows `held` prevent."""
    assert graph.positions is not None
    places, dim = (graph.positions - graph.positions.mean(0)).numpy(), graph.positions.shape[1]
    modes = [np.broadcast_to(axis, places.shape) for axis in np.eye(dim)]
    for a, b in itertools.combinations(range(dim), 2) if graph.box is None else ():
        modes.append(
            (np.outer(places[:, a], np.eye(dim)[b]) - np.outer(places[:, b], np.eye(dim)[a]))
            / np.abs(places).max()
        )
    basis = scipy.linalg.orth(
        np.pad(np.reshape(modes, (len(modes), -1)), [(0, 0), (0, dim * terminals.frame.boxed)]).T
    )
    blocked = np.r_[basis[terminals.pinned.ravel()], held @ basis, np.zeros((1, basis.shape[1]))]
    _, strength, ways = np.linalg.svd(blocked)
    return basis @ ways[(strength > 1e-10).sum() :].T


class Elastic:
    """A spring network's linear system.

    Attributes:
        rigid: The motions that cost nothing. One unknown for each stays at zero, and `solve` projects them out.
        unresisted: A row for each of those: the work that each source's force does on it.
    """

    @torch.inference_mode(False)  # In it, autograd would find every slope zero.
    def __init__(
        self, graph: Graph, springs: Terms, terminals: TerminalFunctions, solver: str
    ) -> None:
        assert springs.drop is not None
        rows = _slopes(terminals.terms.function, terminals.terms, terminals)
        count = terminals.sources
        unit = terminals.unit.cpu().numpy()
        held, targets = np.flatnonzero(terminals.free.cpu()), np.arange(count, len(unit))
        modes, loaded = (
            rigid_modes(graph, terminals, rows[held]),
            1 - terminals.free.cpu().numpy()[:count],
        )
        for target in np.flatnonzero((np.abs(rows[targets] @ modes) > 1e-10).any(1)):
            raise InputError(
                f"Target {describe(terminals.targets[target])} moves as the whole network turns. Pin another node."
            )
        anchors = (
            scipy.linalg.qr(modes.T, mode="r", pivoting=True)[1][: modes.shape[1]]
            if modes.size
            else []
        )
        fixed = sp.vstack(
            [rows[targets], rows[held], sp.eye_array(rows.shape[1], format="csr")[anchors]]
        ).tocsr()
        values = np.zeros(
            (fixed.shape[0], len(unit))
        )  # The coordinates are the targets' values, then the sources'.
        coordinates = np.r_[targets - count, len(targets) + held]
        values[np.arange(len(coordinates)), coordinates] = unit[np.r_[targets, held]]
        nodes = _eliminate(fixed, values, ~terminals.pinned.ravel())
        size = nodes.shape[1] - count
        feeds = (sp.diags_array(loaded) @ rows[:count] @ nodes[:, :size]).T.tocsr()
        drops, device = _slopes(springs.drop, springs, terminals) @ nodes, terminals.zero.device
        self.system = System(
            drops, nodes, feeds, len(targets), solver, device, PRECISION, direct=True
        )
        self.rigid = torch.from_numpy(modes).to(device)
        self.lengths = graph.vectors().norm(dim=1).to(device)
        self.unresisted = torch.from_numpy((rows[:count] @ modes).T * loaded)


def _eliminate(fixed: sp.csr_array, values: Floats, movable: Floats) -> sp.csr_array:
    """Unknowns by coordinates, where `fixed @ unknowns` is `values` times the last coordinates."""
    fixed.eliminate_zeros()
    touched = np.unique(fixed.indices)
    triangle, order = scipy.linalg.qr(fixed[:, touched].toarray(), mode="r", pivoting=True)
    if len(touched) < len(values) or abs(triangle[-1, len(values) - 1]) < 1e-10:
        raise InputError(
            "To first order, one terminal follows from the others and the pins, which it could contradict. Remove it."
        )
    pivots = touched[order[: len(values)]]
    hidden = np.setdiff1d(np.flatnonzero(movable), pivots)
    inverse = np.linalg.inv(fixed[:, pivots].toarray())
    inverse[np.abs(inverse) < 1e-15] = 0.0
    solved = sp.csr_array(inverse) @ sp.hstack([-fixed[:, hidden], sp.csr_array(values)])
    spread = sp.eye_array(len(movable), format="csc")
    own = sp.hstack([spread[:, hidden], sp.csr_array((len(movable), values.shape[1]))])
    return (own + spread[:, pivots] @ solved).tocsr()


class LinearSpringState(LinearState):
    """A drop is an extension. Its slope by a rest length is minus the tension."""

    describe: Callable[["LinearSpringState"], Equilibrium]

    def slope(self, name: str, at: Tensor | None, samples: slice) -> Tensor:
        return (
            super().slope(name, at, samples)
            if name == "stiffness"
            else -self.k[:, 0] * self.drop(name, at, samples)
        )

    def contrast(
        self, name: str, first: Tensor | None, second: Tensor | None, samples: slice
    ) -> Tensor:
        if name == "stiffness":
            return super().contrast(name, first, second, samples)
        return self.k[:, 0] * self._between(second, first)[:, samples].sum(1)

    def slope_change(self, name: str, response: Tensor) -> Tensor:
        return (
            super().slope_change(name, response)
            if name == "stiffness"
            else -(self.k * response[: len(self.k)]).sum(1)
        )

    def equilibrium(self) -> Equilibrium:
        return self.describe(self)
