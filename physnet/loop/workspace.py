"""The loop's arrays, with the kernels that update them and the threads that share a batch."""

import functools
import math
import operator
from collections.abc import Mapping

import numpy as np

from physnet._effort import count, is_counting
from physnet.kernels.lanes import Floats, blocks, by_lane
from physnet.kernels.notice import compiling
from physnet.kernels.threads import side_by_side
from physnet.loop.protocol import CompiledSpec
from physnet.loop.spec import DataShape, LoopArrays, LoopSpec, NudgeSize
from physnet.loop.update import BatchUpdate
from physnet.tracing.check import Checks
from physnet.tracing.program import UntraceableError

# Of a batch, each for a thread. It is fixed, so that no result depends on the cores.
MOST_PARTS = 8


class Workspace(LoopArrays):
    """The arrays and kernels that turn a batch of samples into an update.

    It serves any `LoopSpec` with its `key`. Making one may raise `NotCompiledError`. `train` calls
    `load` and then `run`. Autograd calls `settle` in its forward pass, and then `load_rule`,
    `expect_errors` and `run` in its backward pass.

    Attributes:
        updates: One for each thread's share of the batch.
        ticket: The caller of `settle` may leave one. It is removed when those states are disturbed.
        checks: Those of users' formulas. `run` makes the ones that are due, while `checking` is
            set.
    """

    def __init__(
        self,
        spec: LoopSpec,
        shape: DataShape,
        batch: int,
        *,
        ensemble: bool = False,
        steps: int = 1,
    ) -> None:
        super().__init__(spec, shape, batch, ensemble=ensemble, steps=steps)
        self.key = spec.key
        self.physics_key = spec.physics.key
        self.ticket: object = None
        parts = self._split(MOST_PARTS if spec.physics.threads and not ensemble else 1)
        with compiling(spec.physics.job.for_width(self.lanes)):
            self.updates = [BatchUpdate(self, spec.physics, part, steps > 1) for part in parts]
        self.checks = Checks(self.updates)
        self._has_checks = bool(self.checks)
        self.checking = self._has_checks
        self._loaded_physics: CompiledSpec | None = None
        self._loaded_settings: tuple[object, ...] = (None,)
        self._outdated = False
        self._prepared_for: list[bytes] = []  # The weights of the last `settle`, if it succeeded.

    def _split(self, most: int) -> list[range]:
        """The batch in up to `most` parts, each of whole groups of lanes."""
        together = math.prod(self.lanes) // len(self.x)
        firsts = np.arange(0, self.batch, together)
        parts = np.array_split(firsts, min(len(firsts), most))
        return [range(part[0], min(part[-1] + together, self.batch)) for part in parts]

    @property
    def is_sound(self) -> bool:
        """Whether the kernels can be trusted. If not, the plain path must take over."""
        return not (self._outdated or (self._has_checks and self.checks.have_failed))

    @property
    def succeeded(self) -> bool:
        """Whether the last `run` did, for a single network."""
        return math.isfinite(self.loss[0])

    def load(self, spec: LoopSpec, lane: int | None = None) -> None:
        """Take a spec's weights and other numbers, for the network in one `lane` or for all."""
        if not self.members:
            lane = None
        lanes = slice(None) if lane is None else slice(lane, lane + 1)
        for values, block in zip(spec.weights.values(), self.weight_blocks):
            by_lane(block)[: len(values), lanes] = values[:, None]
        self._load_physics(spec.physics, lane)
        self.load_rule(spec, lane)

    def load_rule(self, spec: LoopSpec, lane: int | None = None) -> None:
        """Take a spec's rule and flaws, and keep the weights and the physics."""
        self.ticket = None
        self._prepared_for = []
        settings = spec.rule, spec.mismatch, spec.clamp_offset
        if all(map(operator.is_, settings, self._loaded_settings)) and not self.members:
            return
        self._loaded_settings = settings

        lanes = slice(None) if lane is None else slice(lane, lane + 1)
        sizes = np.reshape(spec.rule.sizes, (-1, len(NudgeSize._fields)))
        self.sizes[:, :, lanes] = sizes.T[:, :, None]
        self._load_flaws(spec, lanes)
        for update in self.updates:
            for derived, rate in zip(update.derived, spec.rule.rates):
                derived.refresh(rate.traced, lane)

    def _load_physics(self, physics: CompiledSpec, lane: int | None) -> None:
        if physics is self._loaded_physics and not self.members:
            return
        self._loaded_physics = physics
        try:
            for update in self.updates:
                physics.load(update.state, lane)
        except UntraceableError:
            # What a rule reads has changed its formula, though the energy or the current has not.
            self._outdated = True

    def _load_flaws(self, spec: LoopSpec, lanes: slice) -> None:
        offset = spec.clamp_offset
        self.clamp_offsets[:, lanes] = 0.0 if offset is None else offset.numpy()[:, None]
        mismatch_blocks = blocks(self.mismatch, self.counts.values())
        for (name, edges), block in zip(self.counts.items(), mismatch_blocks):
            more = spec.mismatch.get(name)
            by_lane(block)[:edges, lanes] = 0.0 if more is None else more.numpy()[:, None]

    def draw(self, rng: np.random.Generator, steps: int, network: int = 0) -> None:
        """Draw one network's random numbers for the next `steps`."""
        distributions = {distribution for distribution, _ in self.draw_plan}
        if len(distributions) == 1:
            draw = getattr(rng, distributions.pop())
            self.draws[:steps, network] = draw((steps, self.draws.shape[2]))
        elif distributions:
            for step in range(steps):
                drawn = [getattr(rng, name)(size) for name, size in self.draw_plan]
                self.draws[step, network] = np.concatenate(drawn)

    def settle(self, physics: CompiledSpec, weights: Mapping[str, Floats]) -> bool:
        """Fill `outputs` and `warm` for the samples in `x`, from a cold start. True on success."""
        self.ticket = None
        self._load_physics(physics, None)
        contents = [weights[name].tobytes() for name in self.counts]
        prepared = contents == self._prepared_for  # So evaluating again needs no new factor.
        self._prepared_for = []
        if not prepared:
            for name, block in zip(self.counts, self.weight_blocks):
                block[: len(weights[name])] = weights[name]
            if not self.updates[0].has_finite_weights():
                return False
            self.updates[0].begin()

        if len(self.updates) == 1 and not self._has_checks:
            found = self.updates[0].find_outputs(prepared)
        else:
            found = self._find_outputs_side_by_side(prepared)
        if not (found and self.is_sound):
            return False
        self._prepared_for = contents
        return True

    def _find_outputs_side_by_side(self, prepared: bool) -> bool:
        found = []

        def find(update: BatchUpdate) -> None:
            find_outputs = update.find_outputs_checked if self.checks else update.find_outputs
            found.append(find_outputs(prepared))

        side_by_side([functools.partial(find, update) for update in self.updates])
        self._join_effort()
        return all(found)

    def expect_errors(self, unknowns: Floats, *, resumes: bool, reacts: bool) -> None:
        """In the next `run`, read `y` as desired minus actual outputs, and not as desired ones.

        That `run` needs the free states that an earlier `settle` found. If a thread's samples all
        fit in its lanes, it still has them, or finds them again from the same cold start. If not,
        it always finds them again from their `unknowns`. So no result depends on `resumes`.

        Args:
            resumes: Whether that `settle` was the last use of this workspace.
            reacts: Fill `reactions` too.
        """
        if not resumes:
            self.warm[:] = unknowns
        for update in self.updates:
            update.expect_errors(resumes, reacts)

    def _join_effort(self) -> None:
        for update in self.updates[1:]:
            self.updates[0].effort += update.effort

    def report_effort(self) -> None:
        """That of the last `settle` or `run`, for a single network."""
        if is_counting():
            count(*self.updates[0].effort[:, 0])

    def run(self, step: int) -> None:
        """Fill `grad` and `loss`, as `BatchUpdate.run` does, but with threads and checks."""
        first, *others = self.updates
        if not (others or self.checking):
            first.run(step)
            return
        first.begin()
        jobs = [
            update.accumulate_checked if self.checking else update.accumulate
            for update in self.updates
        ]
        side_by_side([functools.partial(job, step) for job in jobs])
        for update in others:
            first.sums += update.sums
            first.squared_errors += update.squared_errors
        self._join_effort()
        first.reduce(step)
        if self.checking and self.rule.linear:
            first.rule_checks.run()
        if not self.is_sound:
            self.loss[:] = math.nan
