"""Whole runs of steps inside one compiled call: for one network, or eight in lanes."""

import collections
import math
import time
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch

from physnet._checks import require_finite
from physnet.errors import PhysnetError, SolveError
from physnet.kernels.jit import uninterrupted
from physnet.kernels.lanes import WIDTH, Floats, by_lane
from physnet.networks.rig import blocks
from physnet.optim.optimizer import steps_are_watched
from physnet.rules.course import Course, Syllabus
from physnet.rules.lesson import NoRigError
from physnet.tracing.derived import report_untraceable
from physnet.tracing.program import UntraceableError
from physnet.tracing.recorder import Trace
from physnet.training.plain import PlainLoop
from physnet.training.run import OVERFLOWED, Run
from physnet.training.stepper import Stepper
from physnet.training.stepping import as_state, method_of, trace_step

SECONDS_A_CALL = 0.05  # So that Python sees Ctrl-C.
GROWTH = 100  # A call takes at most this many times the steps of the one before,
GROWTH_WHILE_NEW = 1  # but single steps while a user's formula has yet to pass its first checks.


class Plan(NamedTuple):
    """How to compile a run as it is now. Runs with equal keys can share lanes."""

    syllabus: Syllabus
    steps: list[Trace]  # For each parameter that learns.
    key: Hashable


Live = dict[int, tuple[Run, Plan]]  # The runs that are not finished, by lane.


class _Streams(NamedTuple):
    """The states of a run's random generators."""

    noise: Any
    drift: Any


def plan_for(run: Run) -> Plan | None:
    """`None` says that `run` needs the plain loop."""
    supervisor = run.supervisor
    stepped = {id(values) for group in run.groups for values in group["params"] if values.requires_grad}
    if not run.net.is_unaltered() or steps_are_watched() or (syllabus := supervisor.syllabus(run.batch)) is None:
        return None
    learning, kicked = syllabus.learning, bool(supervisor.drift or supervisor.flaws.bias)
    if stepped != {id(weight.plain) for weight in learning}:
        return None
    if (method := method_of(run.base, run.base_options)) is None:
        return None
    try:
        for weight in learning:
            weight.survey(warn=False)
        steps = [trace_step(method, supervisor.rule, run.net, weight, kicked) for weight in learning]
    except UntraceableError as cause:
        report_untraceable(f"{type(supervisor.rule).__name__}.project", cause, supervisor.said)
        return None
    return Plan(syllabus, steps, (syllabus.key, len(run.x), run.batch, *(each.program for each in steps)))


def share_lanes(runs: Sequence[Run]) -> tuple[list[list[int]], list[list[int]]]:
    """The numbers of the runs for each compiled loop, and for each plain one. They never depend on the workers."""
    plans, alike = list(map(plan_for, runs)), collections.defaultdict[Hashable, list[int]](list)
    for i, plan in enumerate(plans):
        alike[plan and plan.key].append(i)
    plain, compiled = [[i] for i in alike.pop(None, [])], []
    for members in alike.values():
        plan = plans[members[0]]
        for start in range(0, len(members), WIDTH):
            job = members[start : start + WIDTH]
            compiled += [job] if plan and len(job) >= plan.syllabus.recipe.ensemble_in_lanes else [[i] for i in job]
    return compiled, plain


def loops_for(runs: Sequence[Run]) -> "list[CompiledLoop | PlainLoop]":
    """The fastest way to advance `runs`, whose plans share a key."""
    if (plan := plan_for(runs[0])) is not None:
        try:
            return [CompiledLoop(runs, plan)]
        except NoRigError:
            pass
    return [PlainLoop(run) for run in runs]


class CompiledLoop:
    """Each `advance` reads the networks and their rules anew, takes some steps, and writes the networks back.

    If a formula stops compiling, or a kernel fails a check against torch, plain loops take over. The steps that
    were not yet written back are then taken again.
    """

    def __init__(self, runs: Sequence[Run], plan: Plan) -> None:
        self.runs, self.longest = runs, 1
        self._successors: list[PlainLoop] = []
        self._build(plan)
        for run in runs:
            run.compiled = True

    def _build(self, plan: Plan) -> None:
        first, ensemble = self.runs[0], len(self.runs) > 1
        shape = (len(first.x), first.net.num_sources, first.net.num_targets)
        steps = max(2, min(first.steps, 2**14))
        self.course = Course(plan.syllabus, shape, first.batch, ensemble=ensemble, steps=steps)
        self.key = plan.key
        self.stepper = Stepper(self.course, plan.steps, any(run.supervisor.drift for run in self.runs))
        for lane in range(len(self.course.x)):  # Spare lanes copy the first, and never move.
            run = self.runs[lane if lane < len(self.runs) else 0]
            self.course.x[lane], self.course.y[lane] = run.x.numpy(), run.y.numpy()
        self._read(first, plan, None)

    def _plan(self, run: Run) -> Plan | None:
        """A callback, or what a function closes over, may have changed the program itself."""
        plan = plan_for(run)
        if plan is None or (plan.key != self.key and len(self.runs) > 1):
            return None
        if plan.key != self.key:
            old, warm = self.stepper, self.course.warm
            try:
                self._build(plan)
            except NoRigError:
                return None
            self.stepper.inherit(old)
            if warm.shape == self.course.warm.shape:
                self.course.warm[:] = warm
        return plan

    def _read(self, run: Run, plan: Plan, lane: int | None) -> None:
        self.course.load(plan.syllabus, lane)
        rates = {id(values): group["lr"] for group in run.groups for values in group["params"]}
        for part, (weight, traced) in enumerate(zip(plan.syllabus.learning, plan.steps)):
            bias = plan.syllabus.flaws.bias.get(weight.name, torch.zeros(1, device="cpu")).numpy()
            self.stepper.load(part, traced, rates[id(weight.plain)], weight.frozen.numpy(), bias, lane)

    def advance(self, most: int) -> None:
        """Take up to `most` steps."""
        if not self._successors and (live := self._ready()) is not None:
            self._advance(live, most)
            return
        self._successors = self._successors or self._plain_loops(self.stepper.memories)
        for loop in self._successors:
            if not loop.run.finished:
                loop.advance(most)

    def _ready(self) -> Live | None:
        """Load the runs that are not finished. `None` says that they need the plain path."""
        live = {}
        for lane, run in enumerate(self.runs):
            if not run.finished:
                if (plan := self._plan(run)) is None:
                    return None
                for weight in plan.syllabus.learning:
                    weight.survey()
                self._read(run, plan, lane)
                live[lane] = run, plan
        return live if self.stepper.is_sound else None

    def _advance(self, live: Live, most: int) -> None:
        course, stepper = self.course, self.stepper
        steps = min(most, self.longest, stepper.capacity, *(run.steps - run.done for run, _ in live.values()))
        stepper.moving[:], streams = 0.0, {}
        for lane, (run, _) in live.items():
            supervisor = run.supervisor
            streams[lane] = _Streams(supervisor.noise_rng.bit_generator.state, supervisor.drift_rng.bit_generator.state)
            course.picks[:steps, lane], course.clock[:] = run.picks(steps), run.done
            course.draw(supervisor.noise_rng, steps, lane)
            stepper.draw(supervisor.drift_rng, supervisor.drift, steps, lane)
            stepper.moving[lane], stepper.tolerance[lane] = 1.0, run.tolerance

        started, step = time.perf_counter(), 0
        while live and step < steps:
            begin = step
            memories = stepper.memories.copy() if stepper.checks else stepper.memories
            with uninterrupted():  # The networks and their histories must agree.
                step = stepper.proceed(begin, steps)
                # The last state of a run, and one that failed, are checked whatever the schedule.
                ends = any(run.done + step - begin == run.steps for run, _ in live.values())
                stepper.checks.run(force=ends or step < steps)
                if not stepper.is_sound:
                    self._rewind(live, begin, steps, streams)
                    self._successors = self._plain_loops(memories)
                    return
                self._write(live, begin, step)
            if step == begin:
                self._rescue(live, step, steps, streams)
                step += 1
            live = {lane: entry for lane, entry in live.items() if not entry[0].finished}
            stepper.moving[[lane not in live for lane in range(len(stepper.moving))]] = 0.0
        pace = (time.perf_counter() - started) / steps
        growth = GROWTH_WHILE_NEW if stepper.checks.are_new else GROWTH
        self.longest = max(1, min(growth * steps, int(SECONDS_A_CALL / pace)))

    def _rewind(self, live: Live, step: int, steps: int, streams: dict[int, _Streams]) -> None:
        """Put each run's random streams where they would be after `step` of the `steps` that were prepared."""
        for lane, (run, _) in live.items():
            supervisor = run.supervisor
            supervisor.noise_rng.bit_generator.state, supervisor.drift_rng.bit_generator.state = streams[lane]
            self.course.draw(supervisor.noise_rng, step, lane)
            self.stepper.draw(supervisor.drift_rng, supervisor.drift, step, lane)
            run.put_back(self.course.picks[step:steps, lane])

    def _plain_loops(self, memories: Floats) -> list[PlainLoop]:
        """They carry on the runs, with the optimizer's `memories`."""
        course, loops = self.course, []
        for lane, run in enumerate(self.runs):
            if run.finished:
                continue
            if run.done:
                self._share_warm_starts(run, lane)
            run.compiled = False
            loops.append(PlainLoop(run))
            weights = run.net.named_weights()
            used = [blocks(memory, course.learning) for memory in memories[: self.stepper.used]]
            for name, *own in zip(course.counts, *used):
                weight = weights[name]
                kept = [torch.tensor(by_lane(block)[: weight.size, lane]).to(weight.values) for block in own]
                assert weight.plain is not None  # The compiled loop takes no parametrized weight.
                loops[-1].optimizer.state[weight.plain] = as_state(run.base, kept, run.done)
        return loops

    def _write(self, live: Live, begin: int, end: int) -> None:
        for lane, (run, plan) in live.items():
            if run.failure is None and end > begin:
                with torch.no_grad():
                    for weight, block in zip(plan.syllabus.learning, self.course.blocks):
                        weight.values.copy_(torch.from_numpy(by_lane(block)[: weight.size, lane]))
                run.record(*self.stepper.record[begin:end, :, lane].T)
                run.supervisor.step = run.done
                if run.finished:
                    self._share_warm_starts(run, lane)

    def _share_warm_starts(self, run: Run, lane: int) -> None:
        states = torch.from_numpy(self.course.warm).view(len(self.course.x), len(run.x), -1)[lane]
        if states.numel() and (known := ~states[:, 0].isnan()).any():
            run.supervisor.warm.remember(run.x[known], states[known])

    def _rescue(self, live: Live, step: int, steps: int, streams: dict[int, _Streams]) -> None:
        """Finish a step that failed in some lane. The plain path names the cause, or gets past it."""
        course, stepper = self.course, self.stepper
        for lane, (run, _) in live.items():
            if math.isfinite(course.loss[lane] + by_lane(course.grad)[:, lane].sum()):
                continue
            rng, chosen = run.supervisor.noise_rng, course.picks[step, lane].tolist()
            rng.bit_generator.state = streams[lane].noise
            course.draw(rng, step, lane)  # Up to where the plain loop's stream would be.
            self._share_warm_starts(run, lane)
            try:
                loss, updates = run.supervisor.lesson(run.x[chosen], run.y[chosen])
                for block, (name, update) in zip(course.grads, updates.items()):
                    require_finite(update, f"{name}.grad", "Nothing was changed; check the loss and the rule.")
                    by_lane(block)[: len(update), lane], course.loss[lane] = update.numpy(), loss.item()
            except PhysnetError as error:
                run.fail(error)
                stepper.moving[lane] = 0.0
            rng.bit_generator.state = streams[lane].noise
            course.draw(rng, steps, lane)
        with uninterrupted():
            while not stepper.apply(step):
                for lane, (run, _) in live.items():
                    if run.failure is None and not math.isfinite(stepper.record[step, :, lane].sum()):
                        run.fail(SolveError(OVERFLOWED))
                        stepper.moving[lane] = 0.0
            self._write(live, step, step + 1)
