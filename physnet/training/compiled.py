"""Drives the compiled loop for one run, or for eight in lanes."""

import collections
import math
import time
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from physnet._checks import require_finite
from physnet._effort import counting
from physnet.errors import PhysnetError, SolveError
from physnet.kernels.jit import uninterrupted
from physnet.kernels.lanes import WIDTH, Floats, blocks, by_lane
from physnet.loop.protocol import NotCompiledError
from physnet.loop.spec import DataShape, LoopSpec
from physnet.loop.stepper import Stepper
from physnet.loop.workspace import Workspace
from physnet.networks.weights import Weight
from physnet.optim.base import steps_are_watched
from physnet.tracing.derived import report_untraceable
from physnet.tracing.program import UntraceableError
from physnet.tracing.recorder import Trace
from physnet.training.plain import PlainLoop
from physnet.training.run import OVERFLOWED, Run
from physnet.training.traced_step import as_state, step_formula, trace_step

SECONDS_A_CALL = 0.05  # So that Python sees Ctrl-C.
MOST_STEPS_A_CALL = 2**14
GROWTH = 100  # A call takes at most this many times the steps of the one before.
GROWTH_WHILE_NEW = 1  # It takes single steps until a user's formula has passed its first checks.


class RunSpec(NamedTuple):
    """How to compile a run as it is now. Runs with equal keys can share lanes."""

    loop: LoopSpec
    learning: list[Weight]
    steps: list[Trace]  # For each of those.
    key: Hashable


class _Member(NamedTuple):
    """A run that is not finished, and the states of its generators before the present call."""

    run: Run
    spec: RunSpec
    noise_stream: Mapping[str, object]
    drift_stream: Mapping[str, object]


class _Memory(NamedTuple):
    """What the kernels keep of one run from step to step, beside its weights."""

    stepper: Stepper
    optimizer: Floats
    warm: Floats


Members = dict[int, _Member]  # By lane.


def spec_for(run: Run) -> RunSpec | None:
    """`None` says that `run` needs the plain loop."""
    supervisor = run.supervisor
    if not run.net.is_unaltered() or steps_are_watched():
        return None
    loop = supervisor.loop_spec(run.batch, eta_varies=run.eta.varies)
    if loop is None:
        return None
    weights = run.net.named_weights()
    learning = [weights[name] for name in loop.learning]
    grouped = [values for group in run.groups for values in group["params"]]
    stepped = {id(values) for values in grouped if values.requires_grad}
    if stepped != {id(weight.plain) for weight in learning}:
        return None
    formula = step_formula(run.base, run.base_options)
    if formula is None:
        return None

    disturbed = bool(supervisor.drift or supervisor.flaws.bias)
    try:
        for weight in learning:
            weight.survey(warn=False)
        steps = [
            trace_step(formula, supervisor.rule, run.net, each, disturbed) for each in learning
        ]
    except UntraceableError as cause:
        report_untraceable(f"{type(supervisor.rule).__name__}.project", cause, supervisor.warned)
        return None
    key = loop.key, len(run.x), run.batch, *(step.program for step in steps)
    return RunSpec(loop, learning, steps, key)


def share_lanes(runs: Sequence[Run]) -> tuple[list[list[int]], list[list[int]]]:
    """The numbers of the runs for each compiled loop, and for each plain one.

    They never depend on the number of workers.
    """
    plain = []
    alike = collections.defaultdict[Hashable, list[int]](list)
    fewest_in_lanes = {}
    for i, run in enumerate(runs):
        spec = spec_for(run)
        if spec is None:
            plain.append([i])
        else:
            alike[spec.key].append(i)
            fewest_in_lanes[spec.key] = spec.loop.physics.ensemble_in_lanes

    compiled = []
    for key, numbers in alike.items():
        for start in range(0, len(numbers), WIDTH):
            group = numbers[start : start + WIDTH]
            compiled += [group] if len(group) >= fewest_in_lanes[key] else [[i] for i in group]
    return compiled, plain


def loops_for(runs: Sequence[Run]) -> "list[CompiledLoop | PlainLoop]":
    """The fastest way to advance `runs`, whose specs share a key."""
    spec = spec_for(runs[0])
    if spec is not None:
        try:
            return [CompiledLoop(runs, spec)]
        except NotCompiledError:
            pass
    return [PlainLoop(run) for run in runs]


def _schedule(run: Run, spec: RunSpec, steps: int) -> Floats:
    """The next `steps` rows of `Stepper.schedule`."""
    keys = {id(values): group["name"] for group in run.groups for values in group["params"]}
    columns = [
        run.eta.values(run.done, steps),
        run.optimizer_steps + np.arange(steps),
        *(run.rates(keys[id(weight.plain)], steps) for weight in spec.learning),
    ]
    return np.stack(columns, axis=1)


class CompiledLoop:
    """Each `advance` steps, and writes the networks back. After `reread`, it first reads them anew.

    If a formula stops compiling, or a kernel fails a check against torch, plain loops take over.
    The steps that were not yet written back are then taken again.
    """

    def __init__(self, runs: Sequence[Run], spec: RunSpec) -> None:
        self.runs = runs
        self._most_steps = 1  # In the next call.
        self._successors: list[PlainLoop] = []
        self._loaded: dict[int, RunSpec] = {}  # By lane, unless it has to be read anew.
        self._build(spec)
        if len(runs) == 1:
            self._loaded[0] = spec
        for run in runs:
            run.compiled = True

    def reread(self) -> None:
        """Call this after anything that may have changed a network, a rule or a rate."""
        self._loaded.clear()

    def advance(self, most: int) -> None:
        """Take up to `most` steps."""
        if not self._successors:
            members = self._load_members()
            if members is not None:
                self._advance(members, most)
                return
            self._successors = self._plain_loops(self.stepper.memories)
        for loop in self._successors:
            if not loop.run.finished:
                loop.advance(most)

    # Going back.

    def memory(self, run: Run) -> object:
        """What `restore` needs, beside the run's own snapshot."""
        if self._successors:
            return self._successor(run).memory(run)
        optimizer, warm = self._kept_arrays(self.runs.index(run))
        return _Memory(self.stepper, optimizer.copy(), warm.copy())

    def restore(self, run: Run, memory: object, *, fresh_optimizer: bool) -> None:
        """Follow `run.restore`. If other kernels have taken over, the optimizer starts anew."""
        if self._successors:
            self._successor(run).restore(run, memory, fresh_optimizer=fresh_optimizer)
            return
        lane = self.runs.index(run)
        self._loaded.pop(lane, None)
        optimizer, warm = self._kept_arrays(lane)
        if isinstance(memory, _Memory) and memory.warm.shape == warm.shape:
            warm[:] = memory.warm
        if isinstance(memory, _Memory) and memory.stepper is self.stepper and not fresh_optimizer:
            optimizer[:] = memory.optimizer
        else:
            optimizer[:] = 0.0
            run.optimizer_began = run.done

    def _kept_arrays(self, lane: int) -> tuple[Floats, Floats]:
        """Views of one run's optimizer memories and warm starts."""
        memories = self.stepper.memories
        optimizer = memories.reshape(*memories.shape[:2], -1)[: self.stepper.memories_used, :, lane]
        return optimizer, np.split(self.workspace.warm, len(self.workspace.x))[lane]

    def _successor(self, run: Run) -> PlainLoop:
        for loop in self._successors:
            if loop.run is run:
                return loop
        run.compiled = False  # It had finished when the others were handed over.
        self._successors.append(PlainLoop(run))
        return self._successors[-1]

    # Reading the runs.

    def _build(self, spec: RunSpec) -> None:
        first = self.runs[0]
        self.workspace = Workspace(
            spec.loop,
            DataShape(len(first.x), first.net.num_sources, first.net.num_outputs),
            first.batch,
            ensemble=len(self.runs) > 1,
            steps=max(2, min(first.steps, MOST_STEPS_A_CALL)),
        )
        self.key = spec.key
        drifts = any(run.supervisor.drift for run in self.runs)
        self.stepper = Stepper(self.workspace, spec.steps, drifts)
        for lane in range(len(self.workspace.x)):  # Spare lanes copy the first, and never move.
            run = self.runs[lane] if lane < len(self.runs) else first
            self.workspace.x[lane] = run.x.numpy()
            self.workspace.y[lane] = run.y.numpy()
        self._load(first, spec, None)

    def _current_spec(self, run: Run) -> RunSpec | None:
        """A callback, or what a function closes over, may have changed the program itself."""
        spec = spec_for(run)
        if spec is None or spec.key == self.key:
            return spec
        if len(self.runs) > 1:
            return None
        stepper = self.stepper
        warm = self.workspace.warm
        try:
            self._build(spec)
        except NotCompiledError:
            return None
        self.stepper.inherit(stepper)
        if warm.shape == self.workspace.warm.shape:
            self.workspace.warm[:] = warm
        return spec

    def _load(self, run: Run, spec: RunSpec, lane: int | None) -> None:
        self.workspace.load(spec.loop, lane)
        biases = run.supervisor.flaws.bias
        for index, (weight, traced) in enumerate(zip(spec.learning, spec.steps)):
            bias = biases[weight.name].numpy() if weight.name in biases else np.zeros(1)
            frozen = weight.frozen.numpy()
            self.stepper.load(index, traced, frozen, bias, lane)

    def _load_members(self) -> Members | None:
        """Load the runs that are not finished. `None` says that they need the plain path."""
        members = {}
        for lane, run in enumerate(self.runs):
            if run.finished:
                continue
            if lane not in self._loaded:
                spec = self._current_spec(run)
                if spec is None:
                    return None
                self._load(run, spec, lane)
                self._loaded[lane] = spec
            for weight in self._loaded[lane].learning:
                weight.survey()
            noise_stream = run.supervisor.noise_rng.bit_generator.state
            drift_stream = run.supervisor.drift_rng.bit_generator.state
            members[lane] = _Member(run, self._loaded[lane], noise_stream, drift_stream)
        return members if self.stepper.is_sound else None

    # Stepping.

    def _advance(self, members: Members, most: int) -> None:
        stepper = self.stepper
        left = min(member.run.steps - member.run.done for member in members.values())
        steps = min(most, self._most_steps, stepper.capacity, left)
        self._prepare(members, steps)

        started = time.perf_counter()
        step = 0
        while members and step < steps:
            begin = step
            memories = stepper.memories.copy() if stepper.checks else stepper.memories
            with uninterrupted():  # The networks and their histories must agree.
                step = stepper.proceed(begin, steps)
                # The last state of a run, and one that failed, are checked whatever the schedule.
                stepper.checks.run(force=step < steps or steps == left)
                if not stepper.is_sound:
                    self._rewind(members, begin, steps)
                    self._successors = self._plain_loops(memories)
                    return
                self._write_back(members, begin, step)
            if step == begin:
                self._retry_in_torch(members, step, steps)
                step += 1
            for lane in [lane for lane, member in members.items() if member.run.finished]:
                stepper.moving[lane] = 0.0
                del members[lane]

        seconds_a_step = (time.perf_counter() - started) / steps
        growth = GROWTH_WHILE_NEW if stepper.checks.are_new else GROWTH
        self._most_steps = max(1, min(growth * steps, int(SECONDS_A_CALL / seconds_a_step)))

    def _prepare(self, members: Members, steps: int) -> None:
        """Draw the batches and the random numbers of the next `steps`."""
        self.stepper.moving[:] = 0.0
        for lane, (run, spec, *_) in members.items():
            self.stepper.load_schedule(run.done, _schedule(run, spec, steps), lane)
            self.workspace.batch_indices[:steps, lane] = run.next_batches(steps)
            self._draw(run, lane, steps)
            self.stepper.moving[lane] = 1.0
            self.stepper.tolerance[lane] = run.tolerance

    def _draw(self, run: Run, lane: int, steps: int) -> None:
        self.workspace.draw(run.supervisor.noise_rng, steps, lane)
        self.stepper.draw(run.supervisor.drift_rng, run.supervisor.drift, steps, lane)

    def _write_back(self, members: Members, begin: int, end: int) -> None:
        for lane, (run, spec, *_) in members.items():
            if run.failure is not None or end == begin:
                continue
            with torch.no_grad():
                for weight, block in zip(spec.learning, self.workspace.weight_blocks):
                    weight.values.copy_(torch.from_numpy(by_lane(block)[: weight.size, lane]))
            record = self.stepper.record[begin:end, :, lane].T
            run.record(record[0], record[1], record[2:])
            run.supervisor.step = run.done
            if run.finished:
                self._share_warm_starts(run, lane)

    def _share_warm_starts(self, run: Run, lane: int) -> None:
        """Give the run's supervisor those that the kernels have kept."""
        networks = len(self.workspace.x)
        states = torch.from_numpy(self.workspace.warm).view(networks, len(run.x), -1)[lane]
        if not states.numel():
            return
        known = ~states[:, 0].isnan()
        if known.any():
            run.supervisor.warm.remember(run.x[known], states[known])

    # When the kernels cannot go on.

    def _retry_in_torch(self, members: Members, step: int, steps: int) -> None:
        """Finish a step that failed in some lane.

        The plain path names the cause, or gets past it.
        """
        workspace = self.workspace
        for lane, member in members.items():
            if math.isfinite(workspace.loss[lane] + by_lane(workspace.grad)[:, lane].sum()):
                continue
            self._seek_noise(member, lane, step)  # To where the plain loop's stream would be.
            try:
                self._update_in_torch(member.run, lane, step)
            except PhysnetError as error:
                self._fail(member.run, lane, error)
            self._seek_noise(member, lane, steps)

        with uninterrupted():
            while not self.stepper.apply(step):
                for lane, (run, *_) in members.items():
                    finite = math.isfinite(self.stepper.record[step, :, lane].sum())
                    if run.failure is None and not finite:
                        self._fail(run, lane, SolveError(OVERFLOWED))
            self._write_back(members, step, step + 1)

    def _update_in_torch(self, run: Run, lane: int, step: int) -> None:
        workspace = self.workspace
        self._share_warm_starts(run, lane)
        run.follow_eta()
        samples = workspace.batch_indices[step, lane].tolist()
        with counting() as effort:
            loss, grads = run.supervisor.plain_update(run.x[samples], run.y[samples])
        self.stepper.effort[:, lane] += effort
        for block, (name, grad) in zip(workspace.grad_blocks, grads.items()):
            require_finite(
                grad, f"{name}.grad", "Nothing was changed; check the loss and the rule."
            )
            by_lane(block)[: len(grad), lane] = grad.numpy()
        workspace.loss[lane] = loss.item()

    def _seek_noise(self, member: _Member, lane: int, steps: int) -> None:
        """Put a run's noise where it is after `steps` of this call."""
        rng = member.run.supervisor.noise_rng
        rng.bit_generator.state = member.noise_stream
        self.workspace.draw(rng, steps, lane)

    def _fail(self, run: Run, lane: int, error: PhysnetError) -> None:
        run.fail(error)
        self.stepper.moving[lane] = 0.0

    def _rewind(self, members: Members, step: int, steps: int) -> None:
        """Put each run's random streams where they are after `step` of the `steps` prepared."""
        for lane, (run, _, noise_stream, drift_stream) in members.items():
            run.supervisor.noise_rng.bit_generator.state = noise_stream
            run.supervisor.drift_rng.bit_generator.state = drift_stream
            self._draw(run, lane, step)
            run.put_back(self.workspace.batch_indices[step:steps, lane])

    def _plain_loops(self, memories: Floats) -> list[PlainLoop]:
        """They carry on the runs, with the optimizer's `memories`."""
        workspace = self.workspace
        used = [blocks(each, workspace.learning) for each in memories[: self.stepper.memories_used]]
        loops = []
        for lane, run in enumerate(self.runs):
            if run.finished:
                continue
            if run.done:
                self._share_warm_starts(run, lane)
            run.compiled = False
            loop = PlainLoop(run)
            weights = run.net.named_weights()
            for name, *own in zip(workspace.counts, *used):
                values = weights[name].values
                kept = [torch.tensor(by_lane(each)[: len(values), lane]).to(values) for each in own]
                loop.optimizer.state[values] = as_state(run.base, kept, run.optimizer_steps)
            loops.append(loop)
        return loops
