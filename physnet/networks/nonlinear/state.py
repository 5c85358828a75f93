"""A batch of minima, and their nudges."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from physnet.errors import InputError, SolveError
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
        self.goal = (model.zero + model.unit * torch.nn.functional.pad(inputs, (0, len(model.targets)))) * model.given
        u, known = warm.recall(inputs, size) if warm else (inputs.new_zeros(len(inputs), size), None)
        task = Task(u, (model.zero * model.free).expand_as(self.goal), self.goal, model.free)
        found = self._relax("free", task, warm=known, firm=firm)
        self.minima, self.energy, self.residual = found.minima, found.energy.to(u.device), found.residual.to(u.device)
        self.outputs = ((self.minima.readings - model.zero) / model.unit)[:, model.sources :]
        self.unknowns = None if warm is None else self.minima.u
        self._slopes: dict[tuple[str, int], tuple[Any, Tensor]] = {}

    def _relax(self, state: str, task: Task, **options: Any) -> Relaxed:
        found = self.model.relaxer.relax(self.weights, task, **options)
        for sample in found.outcome.nonzero()[:1, 0].tolist():
            target = describe(self.model.targets[int(found.floppy[sample]) - 1])
            cause = CAUSES[int(found.outcome[sample])].format(
                f" (residual {found.residual[sample]:.1e})", target=target
            )
            raise SolveError(f"Sample {sample}, {state} state: {cause}.")
        return found

    def _at_gauges(self, values: Tensor) -> Tensor:
        return torch.nn.functional.pad(values, (self.model.sources, 0))

    def clamp(self, shift: Tensor) -> Minima:
        model = self.model
        start = self.goal + self.minima.readings * (model.clamped - model.free)
        end = start + self._at_gauges(shift) * model.unit
        if (crushed := ((end <= 0) & (model.zero > 0)).any(1)).any():
            sample = int(crushed.nonzero()[0])
            raise InputError(f"Sample {sample}: the nudge asks for a strain of -1 or less. Lower eta, or check y.")
        return self._relax("clamped", Task(self.minima.u, start, end, model.clamped)).minima

    def push(self, force: Tensor) -> Minima:
        end = self.goal - self._at_gauges(force) / self.model.unit
        return self._relax("pushed", Task(self.minima.u, self.goal, end, self.model.free)).minima

    def respond(self, force: Tensor) -> Minima:
        task = Task(self.minima.u, self.goal, self.goal, self.model.free, self._at_gauges(force) / self.model.unit)
        return self._relax("adjoint", task).minima

    def _owner(self, name: str) -> tuple[int, Batched, list[Tensor]]:
        """The term that has the parameter `name`: its number, its function, and all of its parameters."""
        index, term = next((i, term) for i, term in enumerate(self.model.layout.terms) if name in term.parameters)
        return index, self.model.relaxer.terms.energies[index], [self.weights[each] for each in term.parameters]

    def _slope(self, name: str, at: Minima, move: Tensor | None = None) -> Tensor:
        index, term, parameters = self._owner(name)
        which = self.model.layout.terms[index].parameters.index(name)
        return term.slope(which, _with_spare(at.u), *parameters, move=None if move is None else _with_spare(move))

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
        return self._slope(name, self.minima, response.move).sum(0)

    def reaction(self, response: Minima) -> Tensor:
        return (response.reactions * self.model.unit * (1 - 2 * self.model.free))[:, : self.model.sources]

    def term_values(self) -> list[Tensor]:
        """For each term, `(batch, groups)`."""
        terms = zip(self.model.layout.terms, self.model.relaxer.terms.energies)
        u = _with_spare(self.minima.u)
        return [term(term.local(u), *(self.weights[name] for name in given.parameters)) for given, term in terms]

    def curvature(self) -> tuple[Tensor, Tensor]:
        """The first sample's Hessian, with the sources' tension in it, and the rows that sources and pins hold."""
        layout, terms, u = self.model.layout, self.model.relaxer.terms, _with_spare(self.minima.u[:1])
        hessian, loads = u.new_zeros(layout.size + 1, layout.size + 1), self.minima.multipliers[0]
        parameters = [[self.weights[name] for name in term.parameters] for term in layout.terms]
        for term, own in zip((*terms.energies, terms.restraints), (*parameters, [loads, 0 * loads])):
            hessian.index_put_((term.unknowns[:, :, None], term.unknowns[:, None]), term.hessian(u, *own)[0], True)
        rows = u.new_zeros(len(loads), layout.size + 1).scatter_add_(
            1, terms.gauges.unknowns, terms.gauges.gradient(u)[1][0]
        )
        pins = torch.eye(layout.size, dtype=u.dtype, device=u.device)[layout.solver.tensor(~layout.free)]
        return hessian[:-1, :-1], torch.cat([rows[self.model.free > 0, :-1], pins])

    def equilibrium(self) -> Equilibrium:
        return self._describe(self)


def _with_spare(u: Tensor) -> Tensor:
    return torch.nn.functional.pad(u, (0, 1))
