"""A batch of minima and their nudges, in torch. `compiled.py` does the same in kernels."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from physnet.errors import InputError
from physnet.graphs.names import quoted_label
from physnet.networks.iterative.state import TermsState, first_failure, solve_error
from physnet.networks.linearised import Linearised
from physnet.networks.nonlinear.model import EnergyModel
from physnet.networks.state import Equilibrium
from physnet.networks.terminals import describe
from physnet.networks.warm import WarmStarts
from physnet.solvers.batch.autodiff import BatchedTerm
from physnet.solvers.nonlinear.minimiser import Minimised
from physnet.solvers.nonlinear.outcomes import CAUSES
from physnet.solvers.nonlinear.plain import with_spare
from physnet.solvers.nonlinear.problem import Loading, Minima


class NonlinearState(TermsState[EnergyModel, Minima]):
    """A response is a whole nudged minimum.

    Args:
        describe: Gives what `net.solve` reports.
        firm: Test that no target is floppy.
    """

    def __init__(
        self,
        model: EnergyModel,
        weights: dict[str, Tensor],
        inputs: Tensor,
        warm: WarmStarts | None,
        describe: Callable[["NonlinearState"], Equilibrium],
        *,
        firm: bool,
    ) -> None:
        super().__init__(model, weights)
        terminals = model.terminals
        self.terminals = terminals
        self.energies = model.solver.terms.energies
        self.goal = terminals.goal(inputs)
        self._describe = describe

        u = inputs.new_zeros(len(inputs), model.size)
        known = None
        if warm:
            u, known = warm.recall(inputs, model.size)
        start = (terminals.zero * terminals.free).expand_as(self.goal)
        found = self._minimise("free", Loading(u, start, self.goal, terminals.free), known, firm)
        self.minima = found.minima
        self.energy = found.energy.to(u.device)
        self.residual = found.residual.to(u.device)
        self.outputs = ((self.minima.readings - terminals.zero) / terminals.unit)[
            :, terminals.sources :
        ]
        self.unknowns = None if warm is None else self.minima.u

    def _minimise(
        self, state: str, loading: Loading, warm: list[bool] | None = None, firm: bool = False
    ) -> Minimised:
        found = self.model.solver.minimise(self.weights, loading, warm=warm, firm=firm)
        if failure := first_failure(found.outcome):
            (sample,) = failure
            residual = f" (residual {found.residual[sample]:.1e})"
            floppy = self.terminals.targets[int(found.floppy[sample]) - 1]
            target = describe(floppy, self.terminals.node_names)
            cause = CAUSES[int(found.outcome[sample])].format(residual, target=target)
            raise solve_error(sample, state, cause)
        self._require_within_box(state, found.minima.u)
        return found

    def _require_within_box(self, state: str, u: Tensor) -> None:
        pairs = self.model.overreach
        if pairs is None:
            return
        local = u.unflatten(1, (-1, self.model.layout.dim))[:, pairs.nodes.to(u.device)]
        if failure := first_failure(pairs.function(local) > 0):
            sample, pair = failure
            names = self.terminals.node_names
            i, j = (quoted_label(node, names) for node in pairs.nodes[pair, :2].tolist())
            cause = (
                f"nodes ({i}, {j}) are joined across more than half "
                "of the box. Squeeze it less, or use a larger one"
            )
            raise solve_error(sample, state, cause)

    def _on_terminals(self, on_targets: Tensor) -> Tensor:
        return torch.nn.functional.pad(on_targets, (self.terminals.sources, 0))

    def clamp(self, shift: Tensor) -> Minima:
        terminals = self.terminals
        start = self.goal + self.minima.readings * (terminals.clamped - terminals.free)
        end = start + self._on_terminals(shift) * terminals.unit
        if crushed := first_failure((end <= terminals.zero - terminals.unit) & terminals.is_strain):
            raise InputError(
                f"Sample {crushed[0]}: the nudge asks for a strain of -1 or less. "
                "Lower eta, or check y."
            )
        return self._minimise(
            "clamped", Loading(self.minima.u, start, end, terminals.clamped)
        ).minima

    def push(self, force: Tensor) -> Minima:
        end = self.goal - self._on_terminals(force) / self.terminals.unit
        loading = Loading(self.minima.u, self.goal, end, self.terminals.free)
        return self._minimise("pushed", loading).minima

    def respond(self, force: Tensor) -> Minima:
        force = self._on_terminals(force) / self.terminals.unit
        loading = Loading(self.minima.u, self.goal, self.goal, self.terminals.free, force)
        return self._minimise("adjoint", loading).minima

    def _sample_slopes(self, name: str, at: Minima | None) -> Tensor:
        index, which = self.model.locate(name)
        u = with_spare((at or self.minima).u)
        return self.energies[index].slope(which, u, *self._parameters(index))

    def _term_values(self, index: int) -> Tensor:
        energy = self.energies[index]
        return energy(energy.local(with_spare(self.minima.u)), *self._parameters(index))

    def _mixed(self, name: str) -> tuple[BatchedTerm, Tensor]:
        """A parameter's term, and the gradient of its slope by that parameter."""
        index, which = self.model.locate(name)
        term = self.energies[index]
        return term, term.mixed(which, with_spare(self.minima.u), *self._parameters(index))

    def drop(self, name: str, at: Minima | None, samples: slice) -> Tensor:
        index, _ = self.model.locate(name)
        energy = self.energies[index]
        function = self.model.terms[index].drop
        assert function is not None
        drop = BatchedTerm(function, energy.unknowns, energy.dim)
        local = drop.local(with_spare((at or self.minima).u[samples]))
        return drop(local, *self._parameters(index)).sum(0)

    def slope_change(self, name: str, response: Minima) -> Tensor:
        term, mixed = self._mixed(name)
        return (mixed * with_spare(response.move)[:, term.unknowns]).sum((0, 2))

    def reaction(self, response: Minima) -> Tensor:
        sign = (
            1 - 2 * self.terminals.free
        )  # A held source reacts against the load, and a load moves.
        return (response.reactions * self.terminals.unit * sign)[:, : self.terminals.sources]

    def term_values(self) -> list[Tensor]:
        """For each term, `(batch, groups)`."""
        u = with_spare(self.minima.u)
        return [term(term.local(u), *self._parameters(i)) for i, term in enumerate(self.energies)]

    def unknowns_at(self, shift: Tensor | None) -> Tensor:
        return (self.minima if shift is None else self.clamp(shift)).u

    def linearised(self, names: Sequence[str]) -> Linearised:
        layout = self.model.layout
        functions = self.model.solver.terms.terminals
        u = with_spare(self.minima.u)

        def spread(term: BatchedTerm, slopes: Tensor) -> Tensor:
            """Each group's gradient, as a row on all the unknowns."""
            rows = u.new_zeros(*slopes.shape[:2], u.shape[1])
            return rows.scatter_add_(2, term.unknowns.expand_as(slopes), slopes)[:, :, :-1]

        forces = {name: spread(*self._mixed(name)).mT for name in names}
        held = spread(functions, functions.gradient(u)[1])[:, self.terminals.free > 0]
        identity = torch.eye(layout.size, device="cpu").to(u)
        pins = identity[layout.solver.tensor(~layout.free)].expand(len(u), -1, -1)
        return Linearised(self._dense_hessian(u), torch.cat([held, pins], 1), forces)

    def _dense_hessian(self, u: Tensor) -> Tensor:
        """That of the Lagrangian, so it has the sources' tension in it."""
        size = u.shape[1]
        loads = self.minima.multipliers
        terms = [(term, self._parameters(i)) for i, term in enumerate(self.energies)]
        terms.append((self.model.solver.terms.constraints, [loads, torch.zeros_like(loads)]))
        hessian = u.new_zeros(len(u), size * size)
        for term, parameters in terms:
            places = term.unknowns[:, :, None] * size + term.unknowns[:, None]
            hessian.index_add_(1, places.flatten(), term.hessian(u, *parameters).flatten(1))
        return hessian.view(-1, size, size)[:, :-1, :-1]

    def equilibrium(self) -> Equilibrium:
        return self._describe(self)
