"""An alternating network inside the compiled loop. `state.py` does the same in torch.

The loop gives it one sample of one network at a time, since its lanes are taken by frequencies.
"""

import functools
import math

import numpy as np

from physnet._effort import FACTORISATIONS, ITERATIONS
from physnet.kernels.jitstruct import method
from physnet.kernels.lanes import (
    WIDTH,
    Floats,
    add,
    aligned_zeros,
    clear,
    copy,
    flat,
    load,
    put,
    root,
    store,
    zero_like,
)
from physnet.kernels.notice import PHASORS
from physnet.loop.protocol import (
    CLAMP,
    CONTRAST,
    SLOPE,
    SLOPE_CHANGE,
    Buffers,
    CompiledSpec,
    CompiledState,
    Readout,
)
from physnet.networks.alternating.kernel import (
    PhasorMaps,
    PhasorSolver,
    add_complex_product,
    add_transposed_product,
    imaginary_part,
    real_part,
)
from physnet.networks.alternating.system import PhasorSystem

FEWEST_IN_LANES = 3  # Frequencies.

# Each reading is the real part of `dy/dparameter * u * v`. These make `u` and `v` of three things:
# the free drop, and what each of two nudges adds to it.
_FACTORS = np.zeros((SLOPE_CHANGE + 1, 2, 3))
_FACTORS[SLOPE] = (0.5, 0.5, 0), (1, 1, 0)
_FACTORS[CONTRAST] = (0, 1, -1), (1, 0.5, 0.5)
_FACTORS[SLOPE_CHANGE] = (0, 1, 0), (1, 0, 0)


class PhasorSpec(CompiledSpec):
    batch_in_lanes = math.inf
    ensemble_in_lanes = math.inf
    job = PHASORS

    def __init__(self, system: PhasorSystem, omega: Floats, magnitude: bool, outputs: int) -> None:
        self.system = system
        self.omega = omega
        self.magnitude = magnitude
        self.key = "alternating", system.key, omega.tobytes(), magnitude
        self.readout = Readout(
            np.arange(outputs, dtype=np.int64), np.ones(outputs), np.ones(outputs), outputs
        )

    @functools.cached_property
    def maps(self) -> PhasorMaps:
        return PhasorMaps(self.system)

    def build(self, buffers: Buffers, *, lasting: bool) -> CompiledState | None:
        # A mismatch would need a second set of factors.
        return None if buffers.mismatched else CompiledAlternatingState(self, buffers)


class CompiledAlternatingState(CompiledState):
    """A *term* is one entry of a parameter on one branch.

    Attributes:
        laws: For each parameter: its first term, its last, its first row in the weights, the terms
            of each entry, and its power.
        phases: For each group, the real and the imaginary part of each `(1j * omega)**order`.
        changes: For each group, what each nudge adds to the drops. Row 0 stays zero, for `FREE`.
    """

    def __init__(self, spec: PhasorSpec, buffers: Buffers) -> None:
        system = spec.system
        maps = spec.maps
        lanes = (WIDTH,) if len(spec.omega) >= FEWEST_IN_LANES else ()
        self.width = math.prod(lanes)
        self.frequencies = len(spec.omega)
        self.groups = -(-self.frequencies // self.width)
        self.buffers = buffers
        self.effort = aligned_zeros(2, WIDTH)
        self.factors = _FACTORS
        self.magnitude = spec.magnitude
        self.size = system.size
        self.held = system.held
        self.fixed = system.fixed
        self.supplies = np.r_[system.supplies.real, system.supplies.imag]
        self.target_scales = np.ascontiguousarray(system.target_scales)
        self.is_ammeter = system.is_ammeter
        self.has_ammeters = bool(system.is_ammeter.any())
        self.feeds = maps.feeds
        self.voltmeters = maps.voltmeters
        self.ammeters = maps.ammeters
        self._list_terms(spec, lanes)

        self.solver = solver = PhasorSolver(maps, self.groups, lanes)
        # A kernel sees only the solver's methods, so its arrays are fields too.
        self.y = solver.y
        self.sizes = solver.sizes
        self.z = solver.z
        self.loads = solver.loads
        self.imbalance = solver.imbalance
        self.drops = solver.drops

        targets = len(self.is_ammeter)
        self.sources = aligned_zeros(2 * len(self.held), *lanes)
        self.drive = aligned_zeros(2 * targets, *lanes)
        self.phasors = aligned_zeros(self.groups, 2 * targets, *lanes)
        self.free_drops = aligned_zeros(self.groups, *self.drops.shape)
        self.changes = aligned_zeros(self.groups, len(buffers.ways) + 1, *self.drops.shape)
        self.typical = np.zeros(2)  # The admittance at voltmeters, and at ammeters.
        self.by_lane = aligned_zeros(WIDTH)
        self.compile()

    def _list_terms(self, spec: PhasorSpec, lanes: tuple[int, ...]) -> None:
        buffers = self.buffers
        admittances = [spec.system.admittances[name] for name in buffers.counts]
        self.branches = np.concatenate([each.rows.ravel() for each in admittances]).astype(
            np.uint32
        )
        ends = np.cumsum([0, *(each.rows.size for each in admittances)])
        laws = [
            (ends[at], ends[at + 1], buffers.spans[at, 0], each.rows.shape[1], each.power)
            for at, each in enumerate(admittances)
        ]
        self.laws = np.array(laws, np.int64)
        names = list(buffers.counts)
        self.law_of_reading = np.array(
            [names.index(each.name) for each in buffers.wanted], np.int64
        )

        # Spare lanes repeat the last frequency, and are never read.
        omega = np.pad(spec.omega, (0, self.groups * self.width - self.frequencies), "edge")
        self.phases = aligned_zeros(self.groups, 2 * len(names), *lanes)
        for at, each in enumerate(admittances):
            phase = (1j**each.order * omega**each.order).reshape(self.groups, *lanes)
            self.phases[:, 2 * at] = phase.real
            self.phases[:, 2 * at + 1] = phase.imag
        is_real_lane = np.arange(len(omega)) < self.frequencies
        self.counted = aligned_zeros(self.groups, *lanes)
        self.counted[:] = is_real_lane.reshape(self.groups, *lanes)

    @method
    def prepare(self) -> None:
        self.buffers.failed[0] = 0.0
        self.typical[:] = 0.0
        for group in range(self.groups):
            self._find_admittances(group)
            self.solver.factor(group)
            sizes = self.sizes[group]
            for kind in range(1 + self.has_ammeters):
                total = zero_like(sizes)
                for e in range(len(sizes)):
                    total += self.target_scales[e, kind] * load(sizes, e)
                put(self.by_lane, sizes, total * load(self.counted, group))
                self.typical[kind] += self._sum_of_lanes() / self.frequencies
        self.effort[FACTORISATIONS, 0] += self.frequencies

    @method
    def _sum_of_lanes(self) -> float:
        total = 0.0
        for lane in range(self.width):
            total += self.by_lane[lane]
        return total

    @method
    def _find_admittances(self, group: int) -> None:
        real = real_part(self.y[group])
        imag = imaginary_part(self.y[group])
        weights = self.buffers.weights
        for e in range(len(real)):
            store(real, e, self.fixed[e])
            store(imag, e, 0.0)
        for law in range(len(self.laws)):
            term, last, row, repeats, power = self.laws[law]
            phase_real = load(self.phases[group], 2 * law)
            phase_imag = load(self.phases[group], 2 * law + 1)
            while term < last:
                if not weights[row] >= 0:
                    self.buffers.failed[0] = 1.0
                value = weights[row] if power == 1 else 1.0 / weights[row]
                for _ in range(repeats):
                    add(real, self.branches[term], phase_real * value)
                    add(imag, self.branches[term], phase_imag * value)
                    term += 1
                row += 1
        sizes = self.sizes[group]
        for e in range(len(real)):
            store(sizes, e, root(load(real, e) * load(real, e) + load(imag, e) * load(imag, e)))

    @method
    def _solve(self, group: int, holds_any: bool) -> None:
        if not self.solver.solve(group, holds_any):
            self.buffers.failed[0] += 1.0
        self.effort[ITERATIONS, 0] += group == 0

    @method
    def settle(self) -> None:
        inputs = self.buffers.inputs
        count = len(self.held)
        supplies = count - len(inputs)
        for s in range(len(inputs)):
            store(self.sources, s, inputs[s])
            store(self.sources, count + s, 0.0)
        for s in range(supplies):
            store(self.sources, len(inputs) + s, self.supplies[s])
            store(self.sources, count + len(inputs) + s, self.supplies[supplies + s])

        for group in range(self.groups):
            clear(self.z)
            clear(self.loads)
            for s in range(count):
                store(real_part(self.z), self.size + s, self.held[s] * load(self.sources, s))
                store(
                    imaginary_part(self.z),
                    self.size + s,
                    self.held[s] * load(self.sources, count + s),
                )
            add_complex_product(self.feeds, self.sources, self.loads)
            self._solve(group, True)
            copy(self.drops, self.free_drops[group])
            phasors = self.phasors[group]
            clear(phasors)
            add_complex_product(self.voltmeters, self.z, phasors)
            add_complex_product(self.ammeters, self.imbalance, phasors)
            self._write_outputs(group)

    @method
    def _write_outputs(self, group: int) -> None:
        targets = len(self.is_ammeter)
        phasors = flat(self.phasors[group])
        outputs = self.buffers.outputs
        for lane in range(min(self.width, self.frequencies - group * self.width)):
            for t in range(targets):
                real = phasors[t * self.width + lane]
                imag = phasors[(targets + t) * self.width + lane]
                at = (group * self.width + lane) * targets + t
                if self.magnitude:
                    outputs[at] = math.hypot(real, imag)
                else:
                    outputs[2 * at] = real
                    outputs[2 * at + 1] = imag

    @method
    def _push(self, group: int, on_voltmeters: float, on_ammeters: float) -> None:
        """Solve for the response to the conjugate of `direction`, times those."""
        targets = len(self.is_ammeter)
        phasors = flat(self.phasors[group])
        direction = self.buffers.direction
        drive = flat(self.drive)
        clear(self.drive)
        for lane in range(min(self.width, self.frequencies - group * self.width)):
            for t in range(targets):
                first = t * self.width + lane
                second = (targets + t) * self.width + lane
                at = (group * self.width + lane) * targets + t
                size = on_ammeters if self.is_ammeter[t] else on_voltmeters
                length = math.hypot(phasors[first], phasors[second])
                if not self.magnitude:
                    drive[first] = size * direction[2 * at]
                    drive[second] = -size * direction[2 * at + 1]
                elif length > 0:
                    drive[first] = size * direction[at] * phasors[first] / length
                    drive[second] = -size * direction[at] * phasors[second] / length
                else:
                    drive[first] = size * direction[at]
        clear(self.z)
        clear(self.loads)
        add_transposed_product(self.ammeters, real_part(self.drive), real_part(self.z))
        add_transposed_product(self.ammeters, imaginary_part(self.drive), imaginary_part(self.z))
        add_transposed_product(self.voltmeters, real_part(self.drive), real_part(self.loads))
        add_transposed_product(
            self.voltmeters, imaginary_part(self.drive), imaginary_part(self.loads)
        )
        self._solve(group, self.has_ammeters != 0)

    @method
    def react(self) -> None:
        reactions = self.buffers.reactions
        fed = real_part(self.sources)
        clear(reactions)
        for group in range(self.groups):
            self._push(group, 1.0, 1.0)
            clear(fed)
            add_transposed_product(self.feeds, real_part(self.z), fed)
            for s in range(len(reactions)):
                put(
                    self.by_lane,
                    fed,
                    self.held[s] * load(self.imbalance, self.size + s) + load(fed, s),
                )
                reactions[s] -= self._sum_of_lanes()

    @method
    def nudge(self, number: int) -> None:
        on_voltmeters = on_ammeters = self.buffers.nudge_sizes[number, 0]
        if self.buffers.ways[number] == CLAMP:
            on_voltmeters *= self.typical[0]
            on_ammeters = on_ammeters / self.typical[1] if self.typical[1] > 0 else 0.0
        for group in range(self.groups):
            self._push(group, on_voltmeters, on_ammeters)
            copy(self.drops, self.changes[group, number + 1])

    @method
    def read(self, reading: int) -> None:
        buffers = self.buffers
        kind, first, second, _, total_row, edges = buffers.reading_table[reading]
        law = self.law_of_reading[reading]
        start, _, weight_row, repeats, power = self.laws[law]
        half = self.drops.shape[0] // 2
        u_free, u_first, u_second = self.factors[kind, 0]
        _, v_first, v_second = self.factors[kind, 1]
        for group in range(self.groups):
            free = self.free_drops[group]
            one = self.changes[group, first + 1]
            other = self.changes[group, second + 1]
            counted = buffers.live[0] * load(self.counted, group)
            phase_real = counted * load(self.phases[group], 2 * law)
            phase_imag = counted * load(self.phases[group], 2 * law + 1)
            for e in range(edges):
                total = zero_like(free)
                for term in range(start + e * repeats, start + (e + 1) * repeats):
                    i = self.branches[term]
                    j = half + i
                    u_real = (
                        u_free * load(free, i) + u_first * load(one, i) + u_second * load(other, i)
                    )
                    u_imag = (
                        u_free * load(free, j) + u_first * load(one, j) + u_second * load(other, j)
                    )
                    v_real = load(free, i) + v_first * load(one, i) + v_second * load(other, i)
                    v_imag = load(free, j) + v_first * load(one, j) + v_second * load(other, j)
                    total += phase_real * (u_real * v_real - u_imag * v_imag)
                    total -= phase_imag * (u_real * v_imag + u_imag * v_real)
                put(self.by_lane, free, total)
                value = 0.0
                for lane in range(self.width):
                    value += self.by_lane[lane]
                weight = buffers.weights[weight_row + e]
                buffers.readings[total_row + e] += (
                    value if power == 1 else -value / (weight * weight)
                )
