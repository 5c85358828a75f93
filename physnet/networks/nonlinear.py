"""What spring networks and user-written energies share: terminals, Newton solves and their nudges."""

import contextlib
import functools
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from physnet._checks import first_offender, require_choice
from physnet.errors import InputError, SolveError
from physnet.graphs.graph import Graph, require_graph
from physnet.networks.base import Network, Report
from physnet.networks.state import INPUTS, FreeState
from physnet.networks.terminals import as_nodes, as_terminals, describe, ends, require_distinct
from physnet.solvers import choose
from physnet.solvers.base import Factor, Solver
from physnet.solvers.newton import FLAT, Goal, Minimum, Point, follow, minimise, respond
from physnet.solvers.terms import Layout, TermLandscape

RAMP = 0.05  # The most strain that one stage applies.


class NonlinearNetwork(Network[Report]):
    """A network solved by Newton's method. Its terminals are strains if it is `elastic`, else values."""

    def __init__(
        self,
        graph: Graph,
        sources: Any,
        targets: Any,
        pinned: Any,
        *,
        elastic: bool,
        solver: str,
        warm_start: bool,
        dtype: torch.dtype,
    ) -> None:
        self.graph = require_graph(graph)
        self.sources, self.targets = (as_terminals(sources, "sources", graph), as_terminals(targets, "targets", graph))
        self.pinned = as_nodes(pinned, "pinned", graph)
        require_distinct(sources=self.sources, targets=self.targets, pinned=self.pinned)
        # Only a direct solver can prove that a state is a minimum.
        require_choice(solver, "solver", choose.DIRECT)
        super().__init__(len(self.sources), len(self.targets), dtype)
        self.solver, self.warm_start, self._elastic = solver, warm_start, elastic
        terminals = (*self.sources, *self.targets)
        for terminal in terminals:
            if elastic and isinstance(terminal, int):
                raise InputError(f"A strain needs a pair of nodes (i, j), but {describe(terminal)} is alone.")
            if set(ends(terminal)) <= set(self.pinned):
                raise InputError(f"Terminal {describe(terminal)} is pinned, so it cannot move. Unpin a node.")
        self._pairs = torch.tensor([(ends(terminal) * 2)[:2] for terminal in terminals], device="cpu")
        self._length = 1.0
        if elastic:
            lengths = torch.cat([distances(graph, graph.edges), distances(graph, self._pairs)])
            self._length = lengths.median().item()

    @abstractmethod
    def _groups(self) -> list[Tensor]:
        """The nodes of each kind of term."""

    def _layout(self) -> Layout:
        key = self.solver, self._first.device
        if self._cache.get("key") != key:
            require_choice(self.solver, "solver", choose.DIRECT)
            pairs, device = self._pairs, self._first.device
            # A single node is stored as a pair with itself, and its second half has no weight.
            signs = torch.stack([torch.ones_like(pairs[:, 0]), -(pairs[:, 0] != pairs[:, 1]).long()], 1).double()
            gauge = {"spans": self.graph.vectors(pairs)} if self._elastic else {"signs": signs}
            layout = Layout(self.graph.num_nodes, [*self._groups(), pairs], self.pinned, self.solver, device, **gauge)
            self._cache = {"key": key, "layout": layout}
        return self._cache["layout"]

    def _checked(self, values: Any, name: str, width: int, terminal: str) -> Tensor:
        values = super()._checked(values, name, width, terminal)
        if self._elastic and values.numel() and values.min().item() <= -1:
            raise InputError(
                f"{first_offender(name, values, values <= -1)}, but a strain of -1 or less leaves no length."
            )
        return values

    def extra_repr(self) -> str:
        return f"{self.graph}, {self.num_sources} sources, {self.num_targets} targets"


def distances(graph: Graph, pairs: Tensor) -> Tensor:
    """The distance across each pair, none of which may be zero."""
    lengths = graph.vectors(pairs).norm(dim=1)
    if len(lengths) and (short := lengths <= 1e-12 * lengths.max()).any():
        i, j = pairs[short][0].tolist()
        raise InputError(
            f"Nodes {i} and {j} are joined but coincide, so the pair has no direction. Move or merge them."
        )
    return lengths


@contextlib.contextmanager
def _blaming(sample: int, state: str) -> Iterator[None]:
    try:
        yield
    except SolveError as error:
        raise SolveError(f"Sample {sample}, {state}: {error}.") from None


class _Warm(dict[str, Any]):
    """Where the next step starts. A copy is a plain dict of tensors, from which the same factors can be made again."""

    solver: Solver
    factors: list[Factor]

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class NonlinearState(FreeState[list[Point]]):
    """A minimum for each sample. A response is the list of nudged minima."""

    def __init__(
        self, net: NonlinearNetwork, landscape: TermLandscape, inputs: Tensor, warm: Any, *, braced: bool = False
    ) -> None:
        """`braced` says that no target can be floppy, which saves the test."""
        self.landscape, self.targets, self.held = landscape, net.targets, net.num_sources
        layout, inputs = landscape.layout, inputs.to(torch.float64)
        self.elastic = layout.spans is not None
        self.zero, self.unit, self.unloaded = layout.zero, layout.unit, inputs.new_zeros(net.num_targets)
        starts = self._warm_starts(net, inputs, warm)
        goals = torch.addcmul(self.zero[: self.held], self.unit[: self.held], inputs)
        self.minima: list[Minimum] = []
        for sample, start in enumerate(starts):
            with _blaming(sample, "free state"):
                minimum = self._relax(Goal(goals[sample], self.unloaded), inputs[sample], start)
                if not braced:
                    self._require_firm_targets(minimum)
            self.minima.append(minimum)
        self.points = [minimum.point for minimum in self.minima]
        readings = self.stack([point.readings for point in self.points], layout.unit.shape[0])
        self.outputs = readings.sub_(self.zero).div_(self.unit)[:, self.held :]
        if net.warm_start:
            self.warm = _Warm(inputs=inputs.clone(), states=[(m.point.u, m.matrix) for m in self.minima])
            self.warm.solver, self.warm.factors = layout.solver, [minimum.factor for minimum in self.minima]

    def _warm_starts(
        self, net: NonlinearNetwork, inputs: Tensor, warm: Any
    ) -> list[tuple[Tensor, Factor | None] | None]:
        """For each sample, the last step's state and factor, if that step had the same inputs."""
        layout = self.landscape.layout
        if not (net.warm_start and warm and torch.equal(warm["inputs"].to(inputs), inputs)):
            return [None] * inputs.shape[0]
        if (factors := getattr(warm, "factors", None)) and warm.solver is layout.solver:
            return [(u, factor) for (u, _), factor in zip(warm["states"], factors)]
        return [
            (u.to(inputs), layout.solver.factor(matrix.to(inputs)))
            if (len(u), len(matrix)) == (layout.size, layout.entries)
            else None
            for u, matrix in warm["states"]
        ]

    def stack(self, rows: list[Tensor], *shape: int) -> Tensor:
        """One row a sample, even if there are none."""
        return torch.stack(rows) if rows else self.unit.new_zeros(0, *shape)

    def _stages(self, change: Tensor) -> int:
        return min(max(1, math.ceil(max(map(abs, change.tolist())) / RAMP - 1e-9)), 200) if self.elastic else 1

    def _relax(self, goal: Goal, inputs: Tensor, warm: tuple[Tensor, Factor | None] | None) -> Minimum:
        size = self.landscape.layout.size
        if warm is not None:
            with contextlib.suppress(SolveError):
                return minimise(self.landscape, warm[0], goal, guess=warm[1])
        start = Goal(self.zero[: self.held], self.unloaded)
        return follow(self.landscape, inputs.new_zeros(size, 1), start, goal, self._stages(inputs))

    def _require_firm_targets(self, minimum: Minimum) -> None:
        """A target that moves at no cost has no one value. Its compliance then comes from `FLAT` alone."""
        pulls = self.landscape.jacobian(minimum.point)[self.held :].T
        moves = minimum.factor.solve(pulls)
        floppy = FLAT * minimum.stiffness * moves.square().sum(0) > 0.5 * (pulls * moves).sum(0)
        if floppy.any():
            raise SolveError(
                f"nothing holds target {describe(self.targets[int(floppy.nonzero()[0])])} at one value "
                f"(residual {minimum.point.residual:.1e}). Connect, brace or pin it"
            )

    def clamp(self, shift: Tensor) -> list[Point]:
        moves, points = torch.nn.functional.pad(shift, (self.held, 0)) * self.unit, []
        no_loads = self.unloaded[:0]
        for sample, (point, minimum) in enumerate(zip(self.points, self.minima)):
            start, goal = Goal(point.readings, no_loads), Goal(point.readings + moves[sample], no_loads)
            if self.elastic and min(goal.values.tolist()) <= 0:
                raise InputError(f"Sample {sample}: the nudge asks for a strain of -1 or less. Lower eta, or check y.")
            with _blaming(sample, "clamped state"):
                guess = self.landscape.holding_all(minimum, self.held)
                points.append(follow(self.landscape, point.u, start, goal, self._stages(shift[sample]), guess).point)
        return points

    def push(self, force: Tensor) -> list[Point]:
        points = []
        for sample, point in enumerate(self.points):
            values, loads = point.readings[: self.held], -force[sample] / self.unit[self.held :]
            with _blaming(sample, "pushed state"):
                points.append(
                    follow(self.landscape, point.u, Goal(values, self.unloaded), Goal(values, loads), 1).point
                )
        return points

    @abstractmethod
    def slope_at(self, name: str, point: Point) -> Tensor:
        """dE/dw in one sample's state."""

    @abstractmethod
    def slope_change(self, name: str, point: Point, move: Tensor) -> Tensor:
        """The derivative of `slope_at` as the state moves along `move`."""

    def slope(self, name: str, at: list[Point] | None, samples: slice) -> Tensor:
        return functools.reduce(torch.add, (self.slope_at(name, point) for point in (at or self.points)[samples]))

    def source_contrast(self, first: list[Point] | None, second: list[Point] | None) -> Tensor:
        a, b = (torch.stack([point.multipliers for point in state or self.points]) for state in (first, second))
        return ((b - a) * self.unit)[:, : self.held]

    def gradients(self, grad: Tensor, names: Sequence[str]) -> dict[str, Tensor]:
        moves, reactions = [], []
        for sample, minimum in enumerate(self.minima):
            held, read = self.landscape.jacobian(minimum.point).tensor_split([self.held])
            with _blaming(sample, "adjoint state"):
                move, reaction = respond(minimum, held, read.T @ (grad[sample] / self.unit[self.held :])[:, None])
            moves.append(move)
            reactions.append(reaction[:, 0] * self.unit[: self.held])
        return {
            name: torch.stack(reactions)
            if name == INPUTS
            else -functools.reduce(torch.add, (self.slope_change(name, *pair) for pair in zip(self.points, moves)))
            for name in names
        }

    def summary(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each sample's unknowns by node, its energy and its residual."""
        layout = self.landscape.layout
        u = self.stack([p.u.view(-1, layout.dim) for p in self.points], layout.size // layout.dim, layout.dim)
        return (u, u.new_tensor([p.energy for p in self.points]), u.new_tensor([p.residual for p in self.points]))
