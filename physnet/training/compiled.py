"""Whole runs of steps on CPU flow networks inside one compiled call: one network, or eight in lanes."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import torch

from physnet._jit import kernel
from physnet.errors import SolveError
from physnet.networks.flow import TOO_WIDE
from physnet.rules.base import reading_error
from physnet.rules.compiled import Buffers, CompiledFlow, Pipes, coefficients, contrast, may_compile
from physnet.solvers.base import Floats, Ints
from physnet.solvers.lanes import WIDTH, aligned_zeros, larger, load, smaller, store, zero_like
from physnet.solvers.symbolic import Plan
from physnet.training.run import Run

RATE, FLOOR, CEILING = 2, 3, 4  # Rows of `settings`, after those that the rule reads.
WORK_PER_CALL = 4e7  # Under a tenth of a second, so that Python sees Ctrl-C.


def lane_key(run: Run) -> Hashable | None:
    """Runs with equal keys can share lanes. `None` says that `run` needs the plain loop."""
    net, supervisor = run.net, run.supervisor
    rule = coefficients(supervisor.rule, supervisor.eta)
    if not may_compile(net) or rule is None or not run.plain_sgd or (supervisor.noise and rule[1]):
        return None
    k = net.conductance
    if not (k.is_leaf and k.requires_grad and k.dtype == torch.float64):
        return None
    # A conductance of zero may change which nodes are connected.
    if k.shape != (net.graph.num_edges,) or not (
        net._limits("conductance")[0] > 0 and bool(((k > 0) & k.isfinite()).all())
    ):
        return None
    wiring = net.graph.num_nodes, net.graph.edges.numpy().tobytes(), net.sources, net.targets, net.ground
    return wiring, net.solver, rule[2], len(run.x), run.batch


class CompiledLoop:
    """Advances runs of one `lane_key` together."""

    def __init__(self, runs: Sequence[Run], flow: CompiledFlow) -> None:
        self.runs, self.flow, self.batch = runs, flow, runs[0].batch
        self.members = 1 if len(runs) == 1 else WIDTH
        self.buffers = flow.buffers(self.batch, ensemble=len(runs) > 1)
        edges, lanes = len(self.buffers.update), self.buffers.update.shape[1:]
        self.k, self.movable, self.settings = (aligned_zeros(rows, *lanes) for rows in (edges, edges, CEILING + 1))
        self.x, self.y = (np.zeros((self.members, *values.shape)) for values in (runs[0].x, runs[0].y))
        self.tolerance = np.full(self.members, -1.0)
        for lane in range(self.members):
            self._idle(lane)
        for lane, run in enumerate(runs):
            self.x[lane], self.y[lane], self.tolerance[lane] = run.x.numpy(), run.y.numpy(), run.tolerance
            rule = coefficients(run.supervisor.rule, run.supervisor.eta)
            assert rule is not None
            self.force = rule[2]
            _lane(self.settings, lane)[:] = *rule[:2], run.groups[0]["lr"], *run.net._limits("conductance")
        work = 0.2 * np.square(np.diff(flow.plan.start), dtype=float).sum() + self.batch * (
            flow.plan.length + 10 * edges
        )
        self.longest = max(1, int(WORK_PER_CALL / (work * self.members)))

    def _idle(self, lane: int) -> None:
        """Give a lane a harmless problem that never moves."""
        self.x[lane], self.y[lane], self.tolerance[lane] = 0.0, 0.0, -1.0
        _lane(self.k, lane)[:], _lane(self.movable, lane)[:], _lane(self.settings, lane)[:] = 1.0, 0.0, 0.0

    def advance(self, most: int) -> None:
        """Take up to `most` steps, reading the networks first and writing them back after."""
        live = {lane: run for lane, run in enumerate(self.runs) if not run.finished}
        steps = min(most, self.longest, *(run.steps - run.done for run in live.values()))
        picks = np.zeros((steps, self.members, self.batch), np.int64)
        for lane, run in live.items():
            picks[:, lane] = run.picks(steps)
            _lane(self.k, lane)[:] = run.net._first.detach().numpy()
            _lane(self.movable, lane)[:] = ~run.net.frozen("conductance").numpy()
        kicks = self._kicks(live, steps)
        record, step = np.empty((steps, 2, self.members)), 0
        while live and step < steps:
            begin = step
            step = _steps(
                self.flow.plan, self.flow.pipes, self.buffers, self.k, self.movable, self.settings, self.force,
                self.x, self.y, picks, kicks, self.tolerance, record, begin,
            )  # fmt: skip
            for lane, run in list(live.items()):
                taken = record[begin:step, :, lane]
                with torch.no_grad():
                    run.net._first.copy_(torch.from_numpy(_lane(self.k, lane)))
                run.loss[run.done : run.done + len(taken)], run.update[run.done : run.done + len(taken)] = taken.T
                run.done += len(taken)
                if not run.finished and step < steps and not math.isfinite(record[step, :, lane].sum()):
                    run.failure = SolveError(f"At step {run.done}: the network is singular or overflowed: {TOO_WIDE}")
                if run.finished:
                    self._idle(lane)
                    del live[lane]

    def _kicks(self, live: dict[int, Run], steps: int) -> Floats:
        """What noise and drift add to each conductance at each step, from the plain loop's own streams."""
        imperfect = {lane: run for lane, run in live.items() if run.supervisor.noise or run.supervisor.drift}
        kicks = np.zeros((steps * len(self.k) if imperfect else 0, *self.k.shape[1:]))
        for lane, run in imperfect.items():
            supervisor, column = run.supervisor, _lane(kicks, lane)
            if supervisor.noise:
                first, second, _ = supervisor.rule._nudges()
                gain = run.groups[0]["lr"] / ((second - first) * supervisor.eta)
                column += gain * reading_error(supervisor.noise_rng, supervisor.noise, run.batch, column.shape)
            if supervisor.drift:
                column += supervisor.drift * supervisor.drift_rng.standard_normal(len(column))
        return kicks


def _lane(values: Floats, lane: int) -> Floats:
    return values if values.ndim == 1 else values[:, lane]


@kernel
def _steps(
    plan: Plan, pipes: Pipes, buffers: Buffers, k: Floats, movable: Floats, settings: Floats, force: bool,
    x: Floats, y: Floats, picks: Ints, kicks: Floats, tolerance: Floats, record: Floats, begin: int,
) -> int:  # fmt: skip
    """Step from `begin` until a member converges or fails, and return the first step not taken."""
    edges, new, spare = len(k), buffers.update, buffers.pivots
    rate, floor, ceiling = (load(settings, RATE) / picks.shape[2], load(settings, FLOOR), load(settings, CEILING))
    for step in range(begin, len(picks)):
        contrast(plan, pipes, buffers, k, settings, force, x, y, picks[step], record[step, 0])
        moved = zero_like(k)
        for e in range(edges):
            old, moves = load(k, e), load(movable, e)
            value = old - rate * load(new, e)
            if len(kicks):
                value += load(kicks, step * edges + e)
            poison = 0.0 * value  # NaN if the step overflowed, which clipping would hide.
            value = moves * smaller(larger(value, floor), ceiling) + (1.0 - moves) * old
            store(new, e, value)
            moved += (value - old) * (value - old) + poison
        store(spare, 0, moved)
        sound, converged = True, False
        for member in range(len(tolerance)):
            record[step, 1, member] = math.sqrt(spare.reshape(spare.size)[member])
            sound &= math.isfinite(record[step, 0, member] + record[step, 1, member])
            converged |= record[step, 0, member] <= tolerance[member]
        if not sound:
            return step
        for e in range(edges):
            store(k, e, load(new, e))
        if converged:
            if step + 1 < len(picks):
                record[step + 1] = 0.0  # The caller reads the next row to tell failure from convergence.
            return step + 1
    return len(picks)
