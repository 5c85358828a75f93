"""The update of a batch, in kernels. It does what `Supervisor.plain_update` does in torch.

For each group of samples that fits the lanes, it finds the free state, then each nudged state, and
then the readings. With `r` the readings, `.grad` gets

    -rate(mean(r))   for a linear rule,
    -mean(rate(r))   for any other.
"""

import math

import numpy as np

from physnet.kernels.jitstruct import JitStruct, launch, method
from physnet.kernels.lanes import (
    WIDTH,
    Floats,
    add,
    aligned_zeros,
    blocks,
    choose,
    clear,
    flat,
    load,
    padded,
    put,
    root,
    store,
    take,
    zero_like,
)
from physnet.loop.protocol import CLAMP, VALUE, Buffers, CompiledSpec, NotCompiledError, Reading
from physnet.loop.spec import ERROR, ETA, STEP, LoopArrays
from physnet.tracing.check import Checks
from physnet.tracing.derived import Derived
from physnet.tracing.program import UntraceableError


class BatchUpdate(JitStruct):
    """One thread's part of a batch: the positions `samples` in it.

    Attributes:
        together: The number of samples that are solved at once.
        totals: For each lane, the sum of its readings if the rule is linear, or else of its rates.
        sums: Those, added over the lanes if they are samples of one network.
        squared_errors: Likewise for the squared error. It is NaN where a solve failed.
        effort: For each network, the iterations and the factorisations that its samples took.
        prepared: Set it if the physics has seen the present weights, and has not failed since.
        settled: Set it if the physics holds the free states of all these samples too.
        y_is_error: Set it if `y` holds each sample's error, and not its desired outputs.
        reacts: Set it to have `reactions` filled. These four flags last for one update.
    """

    def __init__(
        self, arrays: LoopArrays, physics: CompiledSpec, samples: range, lasting: bool
    ) -> None:
        rule = arrays.rule
        networks, _, sources = arrays.x.shape
        targets = arrays.y.shape[2]
        self.first = samples.start
        self.last = samples.stop
        self.batch = arrays.batch
        self.together = math.prod(arrays.lanes) // networks
        self.linear = rule.linear

        # A kernel sees only this object's own arrays.
        self.x = arrays.x
        self.y = arrays.y
        self.batch_indices = arrays.batch_indices
        self.draws = arrays.draws
        self.warm = arrays.warm
        self.free_outputs = arrays.outputs
        self.reactions = arrays.reactions
        self.grad = arrays.grad
        self.loss = arrays.loss
        self.mismatch = arrays.mismatch
        self.clamp_offsets = arrays.clamp_offsets
        self.low_rails = arrays.sizes[1]
        self.high_rails = arrays.sizes[2]
        self.owner, self.sign, self.share, _ = physics.readout
        self.own_direction = np.array([nudge.own_direction for nudge in rule.nudges], bool)

        self.outputs = aligned_zeros(targets, *arrays.lanes)
        self.error = aligned_zeros(targets, *arrays.lanes)  # `desired - output`.
        self.error_norm = aligned_zeros(WIDTH)
        self.squared_errors = aligned_zeros(WIDTH)

        self.prepared = np.zeros(1, bool)
        self.settled = np.zeros(1, bool)
        self.y_is_error = np.zeros(1, bool)
        self.reacts = np.zeros(1, bool)

        variables = [each for rate in rule.rates for each in rate.variables]
        readings = [each for each in variables if isinstance(each, Reading)]
        self.buffers = Buffers(arrays.shared, sources, len(self.owner), rule.nudges, readings)
        try:
            state = physics.build(self.buffers, lasting=lasting)
        except UntraceableError:  # What a rule reads may not compile, though the physics does.
            state = None
        if state is None:
            raise NotCompiledError
        self.state = state
        self.lane_effort = state.effort
        self.effort = aligned_zeros(2, WIDTH)

        rule_lanes = arrays.members if rule.linear else arrays.lanes
        self.rates = aligned_zeros(len(self.grad), *rule_lanes)
        self.totals = self.buffers.readings if rule.linear else aligned_zeros(*self.rates.shape)
        lanes_are_samples = arrays.lanes != arrays.members
        self.sums = aligned_zeros(len(self.totals)) if lanes_are_samples else self.totals
        self._plan_draws(arrays, rule_lanes)
        self._make_rule_kernels(arrays, rule_lanes)
        self.physics_checks = Checks(state)
        self.rule_checks = Checks(self.derived)
        self.compile()

    def _plan_draws(self, arrays: LoopArrays, lanes: tuple[int, ...]) -> None:
        """Make `noise`, which has a block for each random variable of the rule.

        A row of `draw_table` says how to fill one: from where in a step's draws, how much further
        on for each sample, with how many numbers, and from which row of `noise`.
        """
        table = []
        source = 0
        target = 0
        for rate, edges in zip(arrays.rule.rates, arrays.learning):
            a_sample = edges * len(rate.draws)
            stride = 0 if self.linear else a_sample
            for i in range(len(rate.draws)):
                table.append((source + i * edges, stride, edges, target))
                target += padded(edges)
            source += a_sample if self.linear else a_sample * self.batch
        self.draw_table = np.array(table, np.int64).reshape(-1, 4)
        self.noise = aligned_zeros(target, *lanes)

    def _make_rule_kernels(self, arrays: LoopArrays, lanes: tuple[int, ...]) -> None:
        """Bind each variable of each rate to its array."""
        readings = self.sums if self.linear else self.buffers.readings
        reading_blocks = iter(blocks(readings, self.buffers.reading_table[:, -1]))
        noise_blocks = iter(blocks(self.noise, self.draw_table[:, 2]))

        def array_of(variable: Reading | str) -> Floats:
            if variable == STEP:
                return arrays.clock
            if variable == ETA:
                return arrays.eta
            if variable == ERROR:
                return self.error_norm
            return next(reading_blocks if isinstance(variable, Reading) else noise_blocks)

        self.derived = []
        rate_kernels = []
        schedule_kernels = []
        for rate, result in zip(arrays.rule.rates, blocks(self.rates, arrays.learning)):
            derived = Derived(rate.traced, [array_of(each) for each in rate.variables], lanes)
            self.derived.append(derived)
            rate_kernels.append(derived.kernel([(0,)], [result]))
            for i, nudge in enumerate(rate.scheduled, 1):
                size = arrays.sizes[0, nudge]
                schedule_kernels.append(derived.kernel([(i,)], [size], strips=True))
        self.rate_kernels = np.array(rate_kernels, np.int64)
        self.schedule_kernels = np.array(schedule_kernels, np.int64)

    @method
    def has_finite_weights(self) -> bool:
        finite = True
        weights = flat(self.buffers.weights)
        for i in range(len(weights)):
            finite &= abs(weights[i]) < math.inf
        return finite

    @method
    def find_outputs(self, prepared: bool) -> bool:
        """Fill this thread's rows of `outputs`, from a cold start. True if all were found."""
        self._start_cold(prepared)
        for first in range(self.first, self.last, self.together):
            self._find_outputs(first)
        return self._has_no_failure()

    def find_outputs_checked(self, prepared: bool) -> bool:
        """`find_outputs`, with the checks against torch that are due after each state."""
        self._start_cold(prepared)
        for first in range(self.first, self.last, self.together):
            self._find_outputs(first)
            self.physics_checks.run()
        return self._has_no_failure()

    @method
    def expect_errors(self, resumes: bool, reacts: bool) -> None:
        """See `Workspace.expect_errors`."""
        is_one_group = self.last - self.first <= self.together
        if is_one_group:
            self._forget_starts()
        self.prepared[0] = resumes and not self.buffers.mismatched
        self.settled[0] = resumes and is_one_group
        self.y_is_error[0] = True
        self.reacts[0] = reacts

    @method
    def _start_cold(self, prepared: bool) -> None:
        self._forget_starts()
        self.prepared[0] = prepared
        self._prepare()
        self._clear_flags()

    @method
    def _forget_starts(self) -> None:
        if self.warm.size:
            for sample in range(self.first, self.last):
                self.warm[sample, 0] = math.nan

    @method
    def _find_outputs(self, first: int) -> None:
        self._settle(0, first)
        self._unload_rows(first, False)
        self._count_effort()

    @method
    def _has_no_failure(self) -> bool:
        found = True
        for lane in range(self.together):
            found &= self.buffers.failed[lane] == 0
        for sample in range(self.first, self.last):
            for target in range(self.free_outputs.shape[1]):
                found &= math.isfinite(self.free_outputs[sample, target])
        return found

    @method
    def _unload_rows(self, first: int, reactions: bool) -> None:
        """Copy each lane's outputs, or its reactions, to its sample's row."""
        source = flat(self.buffers.reactions if reactions else self.outputs)
        rows = self.reactions if reactions else self.free_outputs
        for lane in range(min(self.together, self.last - first)):
            for column in range(rows.shape[1]):
                rows[first + lane, column] = source[column * self.together + lane]

    @method
    def run(self, step: int) -> None:
        """Fill `grad` and `loss`, if this has the whole batch. `step` counts the prepared ones."""
        self.begin()
        self.accumulate(step)
        self.reduce(step)

    @method
    def begin(self) -> None:
        """Do what all threads need: find the nudged weights, and the scheduled sizes."""
        buffers = self.buffers
        if buffers.mismatched:
            for i in range(len(self.mismatch)):
                store(buffers.nudged_weights, i, load(buffers.weights, i) + load(self.mismatch, i))
        for address in self.schedule_kernels:
            launch(address)

    @method
    def accumulate(self, step: int) -> None:
        """Fill `sums` and `squared_errors` from this thread's samples."""
        self._clear_totals()
        for sample in range(self.first, self.last, self.together):
            self._settle(step, sample)
            self._nudge(step, sample)
        self._sum_totals()
        self._clear_flags()

    def accumulate_checked(self, step: int) -> None:
        """`accumulate`, with the checks against torch that are due after each state."""
        self._clear_totals()
        for sample in range(self.first, self.last, self.together):
            self._settle(step, sample)
            self.physics_checks.run()
            self._nudge(step, sample)
            self.physics_checks.run()
            if not self.linear:
                self.rule_checks.run()
        self._sum_totals()
        self._clear_flags()

    @method
    def reduce(self, step: int) -> None:
        """Turn the whole batch's `sums` and `squared_errors` into `grad` and `loss`."""
        grad = flat(self.grad)
        sums = flat(self.sums)
        rates = flat(self.rates)
        share = 1.0 / self.batch
        for i in range(len(sums)):
            sums[i] *= share
        if self.linear:
            self._find_rates(step, 0)
        for i in range(len(grad)):
            grad[i] = -rates[i] if self.linear else -sums[i]
        for network in range(len(self.x)):
            self.loss[network] = 0.5 * share * self.squared_errors[network]

    @method
    def _count_effort(self) -> None:
        networks = len(self.x)
        for row in range(len(self.effort)):
            for lane in range(len(self.buffers.rows)):
                counted = self.buffers.live[lane] * self.lane_effort[row, lane]
                self.effort[row, lane % networks] += counted
        self.lane_effort[:] = 0.0

    @method
    def _prepare(self) -> None:
        clear(self.effort)
        if not self.prepared[0]:
            self.state.prepare()

    @method
    def _clear_flags(self) -> None:
        self.prepared[0] = False
        self.settled[0] = False
        self.y_is_error[0] = False
        self.reacts[0] = False

    @method
    def _clear_totals(self) -> None:
        self._prepare()
        clear(self.totals)
        put(self.squared_errors, self.error, 0.0)

    @method
    def _sum_totals(self) -> None:
        like = self.error
        failed = take(self.buffers.failed, like)
        squared = take(self.squared_errors, like) + 0.0 * failed  # NaN is a failure too.
        put(self.squared_errors, like, choose(failed, math.nan, squared))
        if self.sums.size == self.totals.size:
            return
        totals = flat(self.totals)
        sums = flat(self.sums)
        for i in range(len(sums)):
            total = 0.0
            for lane in range(WIDTH):
                total += totals[i * WIDTH + lane]
            sums[i] = total
        for lane in range(1, WIDTH):
            self.squared_errors[0] += self.squared_errors[lane]

    # The free state of the samples from the position `first` on.

    @method
    def _settle(self, step: int, first: int) -> None:
        self._load_samples(step, first)
        if not self.settled[0]:
            self.state.settle()
        self._find_error()
        like = self.error
        norm = take(self.error_norm, like)
        live = take(self.buffers.live, like)
        put(self.squared_errors, like, take(self.squared_errors, like) + live * norm * norm)

    @method
    def _load_samples(self, step: int, first: int) -> None:
        """Give each lane its inputs, and in `error` its row of `y`."""
        buffers = self.buffers
        networks, samples, sources = self.x.shape
        width = len(buffers.rows)
        inputs = flat(buffers.inputs)
        desired = flat(self.error)
        for lane in range(width):
            network = lane % networks
            position = first + lane // networks
            sample = self.batch_indices[step, network, min(position, self.last - 1)]
            buffers.live[lane] = position < self.last
            buffers.rows[lane] = network * samples + sample
            for s in range(sources):
                inputs[s * width + lane] = self.x[network, sample, s]
            for t in range(self.y.shape[2]):
                desired[t * width + lane] = self.y[network, sample, t]

    @method
    def _find_error(self) -> None:
        error = self.error
        clear(self.outputs)
        for p in range(len(self.owner)):
            add(self.outputs, self.owner[p], self.sign[p] * load(self.buffers.outputs, p))
        squares = zero_like(error)
        for t in range(len(error)):
            if not self.y_is_error[0]:
                store(error, t, load(error, t) - load(self.outputs, t))
            squares += load(error, t) * load(error, t)
        put(self.error_norm, error, root(squares))
        if error.ndim == 1:  # The rule's kernel then spends its lanes on edges.
            self.error_norm[:] = self.error_norm[0]

    # Their nudged states, and what the rule makes of those.

    @method
    def _nudge(self, step: int, first: int) -> None:
        if self.reacts[0]:
            self._react(first)
        for number in range(len(self.buffers.ways)):
            self._set_direction(number)
            self.state.nudge(number)
        self._read()
        self._count_effort()
        if self.linear:
            return
        self._find_rates(step, first)
        live = take(self.buffers.live, self.totals)
        for i in range(len(self.totals)):
            add(self.totals, i, choose(live, load(self.rates, i), 0.0))

    @method
    def _react(self, first: int) -> None:
        for p in range(len(self.owner)):
            store(self.buffers.direction, p, load(self.error, self.owner[p]) * self.sign[p])
        self.state.react()
        self._unload_rows(first, True)

    @method
    def _set_direction(self, number: int) -> None:
        """As `NudgedStates` does, in `rules/base.py`."""
        buffers = self.buffers
        like = self.error
        clamps = buffers.ways[number] == CLAMP
        for p in range(len(self.owner)):
            t = self.owner[p]
            direction = load(self.error, t)
            if clamps and not math.isnan(self.low_rails[number, 0]):
                up = take(self.high_rails[number], like) - load(self.outputs, t)
                down = take(self.low_rails[number], like) - load(self.outputs, t)
                direction = choose(direction, up, choose(0.0 - direction, down, 0.0))
            if clamps and self.own_direction[number]:
                offset = take(self.clamp_offsets[t], like)
                size = take(buffers.nudge_sizes[number], like)
                direction += choose(offset * offset, offset / size, 0.0)
            store(buffers.direction, p, direction * (self.share[p] if clamps else self.sign[p]))

    @method
    def _read(self) -> None:
        buffers = self.buffers
        live = take(buffers.live, self.error)
        if not self.linear:
            clear(buffers.readings)
        for reading in range(len(buffers.reading_table)):
            kind, _, _, weight, row, edges = buffers.reading_table[reading]
            if kind == VALUE:
                for e in range(edges):
                    add(buffers.readings, row + e, live * load(buffers.weights, weight + e))
            else:
                self.state.read(reading)

    @method
    def _find_rates(self, step: int, first: int) -> None:
        noise = flat(self.noise)
        networks = len(self.x)
        width = 1 if self.noise.ndim == 1 else WIDTH
        for block in range(len(self.draw_table)):
            source, stride, edges, target = self.draw_table[block]
            for lane in range(width):
                position = min(first + lane // networks, self.last - 1)
                drawn = self.draws[step, lane % networks, source + stride * position :]
                for e in range(edges):
                    noise[np.uint64((target + e) * width + lane)] = drawn[np.uint64(e)]
        for address in self.rate_kernels:
            launch(address)
