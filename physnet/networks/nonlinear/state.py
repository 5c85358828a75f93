"""A batch of minima, and their nudges."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from physnet.errors import InputError, SolveError
from physnet.networks.linearised import Linearised
from physnet.networks.nonlinear.model import Model
from physnet.networks.state import Equilibrium, FreeState
from physnet.networks.terminals import describe
from physnet.networks.warm import WarmStarts
from physnet.solvers.nonlinear.autodiff import Batched
from physnet.solvers.nonlinear.landscape import Minima, Task
from physnet.solvers.nonlinear.newton import CAUSES
from physnet.solvers.nonlinear.relax import Relaxed


class NonlinearState(FreeState[Minima]):
    """It holds no factor: each nudge makes its own.

    Args:
        firm: Test that no target is floppy.
    """

    def __init__(
        self,
        model: Model,
        weights: dict[str, Tensor],
        inputs: Tensor,
        warm: WarmStarts | None,
        describe: Callable[["NonlinearState"], Equilibrium],
        *,
        firm: bool,
    ) -> None:
        self.model, self.weights, self._describe, size = model, weights, describe, model.layout.size
        self.gauges, self.goal = model.gauges, model.gauges.goal(inputs)
        u, known = warm.recall(inputs, size) if warm else (inputs.new_zeros(len(inputs), size), None)
        task = Task(u, (self.gauges.zero * self.gauges.free).expand_as(self.goal), self.goal, self.gauges.free)
        found = self._relax("free", task, warm=known, firm=firm)
        self.minima = found.minima
        self.energy = found.energy.to(u.device)
        self.residual = found.residual.to(u.device)
        self.outputs = ((self.minima.readings - self.gauges.zero) / self.gauges.unit)[:, self.gauges.sources :]
        self.unknowns = None if warm is None else self.minima.u
        self._slopes: dict[tuple[str, int], tuple[Any, Tensor]] = {}

    def _relax(self, state: str, task: Task, **options: Any) -> Relaxed:
        found = self.model.relaxer.relax(self.weights, task, **options)
        for sample in found.outcome.nonzero()[:1, 0].tolist():
            target = describe(self.gauges.targets[int(found.floppy[sample]) - 1])
            cause = CAUSES[int(found.outcome[sample])].format(
                f" (residual {found.residual[sample]:.1e})", target=target
            )
            raise SolveError(f"Sample {sample}, {state} state: {cause}.")
        if (pairs := self.model.overreach) is not None:
            local = found.minima.u.unflatten(1, (-1, self.model.layout.dim))[:, pairs.nodes.to(task.u.device)]
            for sample, pair in (pairs.function(local) > 0).nonzero()[:1].tolist():
                raise SolveError(
                    f"Sample {sample}, {state} state: nodes {tuple(pairs.nodes[pair, :2].tolist())} are joined across "
                    "more than half of the box. Squeeze it less, or use a larger one."
                )
        return found

    def _at_gauges(self, values: Tensor) -> Tensor:
        return torch.nn.functional.pad(values, (self.gauges.sources, 0))

    def clamp(self, shift: Tensor) -> Minima:
        start = self.goal + self.minima.readings * (self.gauges.clamped - self.gauges.free)
        end = start + self._at_gauges(shift) * self.gauges.unit
        if (crushed := ((end <= self.gauges.zero - self.gauges.unit) & self.gauges.is_strain).any(1)).any():
            sample = int(crushed.nonzero()[0])
            raise InputError(f"Sample {sample}: the nudge asks for a strain of -1 or less. Lower eta, or check y.")
        return self._relax("clamped", Task(self.minima.u, start, end, self.gauges.clamped)).minima

    def push(self, force: Tensor) -> Minima:
        end = self.goal - self._at_gauges(force) / self.gauges.unit
        return self._relax("pushed", Task(self.minima.u, self.goal, end, self.gauges.free)).minima

    def respond(self, force: Tensor) -> Minima:
        task = Task(self.minima.u, self.goal, self.goal, self.gauges.free, self._at_gauges(force) / self.gauges.unit)
        return self._relax("adjoint", task).minima

    def _owner(self, name: str) -> tuple[int, Batched, list[Tensor]]:
        """The term that has the parameter `name`: its number, its function, and all of its parameters."""
        index, term = next((i, term) for i, term in enumerate(self.model.layout.terms) if name in term.parameters)
        return index, self.model.relaxer.terms.energies[index], [self.weights[each] for each in term.parameters]

    def _slope(self, name: str, at: Minima) -> Tensor:
        index, term, parameters = self._owner(name)
        return term.slope(self.model.layout.terms[index].parameters.index(name), _with_spare(at.u), *parameters)

    def _mixed(self, name: str) -> Tensor:
        index, term, parameters = self._owner(name)
        return term.mixed(
            self.model.layout.terms[index].parameters.index(name), _with_spare(self.minima.u), *parameters
        )

    def slope(self, name: str, at: Minima | None, samples: slice) -> Tensor:
        if (name, id(at)) not in self._slopes:  # A rule may ask for one sample at a time.
            self._slopes[name, id(at)] = at, self._slope(name, at or self.minima)
        return self._slopes[name, id(at)][1][samples].sum(0)

    def drop(self, name: str, at: Minima | None, samples: slice) -> Tensor:
        index, term, parameters = self._owner(name)
        drop = self.model.layout.terms[index].drop
        assert drop is not None
        local = term.local(_with_spare((at or self.minima).u[samples]))
        return Batched(drop, term.unknowns, term.dim)(local, *parameters).sum(0)

    def slope_change(self, name: str, response: Minima) -> Tensor:
        return (self._mixed(name) * _with_spare(response.move)[:, self._owner(name)[1].unknowns]).sum((0, 2))

    def reaction(self, response: Minima) -> Tensor:
        return (response.reactions * self.gauges.unit * (1 - 2 * self.gauges.free))[:, : self.gauges.sources]

    def term_values(self) -> list[Tensor]:
        """For each term, `(batch, groups)`."""
        terms = zip(self.model.layout.terms, self.model.relaxer.terms.energies)
        u = _with_spare(self.minima.u)
        return [term(term.local(u), *(self.weights[name] for name in given.parameters)) for given, term in terms]

    def unknowns_at(self, shift: Tensor | None) -> Tensor:
        return (self.minima if shift is None else self.clamp(shift)).u

    def linearised(self, names: Sequence[str]) -> Linearised:
        """The Hessian has the sources' tension in it."""
        layout, terms = self.model.layout, self.model.relaxer.terms
        u = _with_spare(self.minima.u)
        loads = self.minima.multipliers
        size, hessian = u.shape[1], u.new_zeros(len(u), u.shape[1] ** 2)
        parameters = [[self.weights[name] for name in term.parameters] for term in layout.terms]
        for term, own in zip((*terms.energies, terms.restraints), (*parameters, [loads, 0 * loads])):
            places = term.unknowns[:, :, None] * size + term.unknowns[:, None]
            hessian.index_add_(1, places.flatten(), term.hessian(u, *own).flatten(1))

        def rows(term: Batched, slopes: Tensor) -> Tensor:
            whole = u.new_zeros(*slopes.shape[:2], size).scatter_add_(2, term.unknowns.expand_as(slopes), slopes)
            return whole[:, :, :-1]

        forces = {name: rows(self._owner(name)[1], self._mixed(name)).mT for name in names}
        held = rows(terms.gauges, terms.gauges.gradient(u)[1])[:, self.gauges.free > 0]
        pins = torch.eye(layout.size, device="cpu").to(u)[layout.solver.tensor(~layout.free)].expand(len(u), -1, -1)
        return Linearised(hessian.view(-1, size, size)[:, :-1, :-1], torch.cat([held, pins], 1), forces)

    def equilibrium(self) -> Equilibrium:
        return self._describe(self)


def _with_spare(u: Tensor) -> Tensor:
    return torch.nn.functional.pad(u, (0, 1))
