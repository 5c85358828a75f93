"""What a rule asks of a network, found by running its `rate` on a probe that only records."""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from physnet.loop.protocol import CLAMP, FREE, PUSH, VALUE, Nudge, Reading
from physnet.loop.spec import ERROR, ETA, STEP, NudgeSize, TracedRate, TracedRule, exact_gradient
from physnet.networks.base import Network
from physnet.networks.weights import Weight, kind_of
from physnet.rules.base import Probe, Rail, Rule, checked_rate
from physnet.rules.local import Gradient, settings_of
from physnet.rules.step import EtaMultiple, Step
from physnet.tracing.audit import Audit
from physnet.tracing.program import UntraceableError
from physnet.tracing.purity import require_pure
from physnet.tracing.recorder import Inputs, Recorder, trace

Result = TypeVar("Result")
Nudges = dict[Hashable, tuple[Nudge, NudgeSize]]  # Those that a rule has asked for, in order.

_MOST_CACHED = 1000
_CACHE: dict[Hashable, object] = {}
_AUDITS: weakref.WeakKeyDictionary[Network, dict[Hashable, Audit]] = weakref.WeakKeyDictionary()


class Conditions(NamedTuple):
    """All that a probe knows beside its network."""

    eta: float | None  # `None` says that it changes from step to step.
    noise: float
    batch: int
    resolution: float
    flawed: bool  # Whether the nudged copy is mismatched, or the clamp is off.


def cached_trace(rule: Rule, method: str, key: Hashable, work: Callable[[], Result]) -> Result:
    """`work`, which traces a `method` of `rule`.

    One of our rules is traced only once. A user's is checked and traced every time.
    """
    settings = settings_of(rule)
    if settings is None:
        require_pure(rule, method)
        return work()
    found = _CACHE.get((settings, method, key))
    if found is None:
        if len(_CACHE) > _MOST_CACHED:
            _CACHE.clear()
        found = _CACHE[settings, method, key] = work()
    return cast(Result, found)


def audit_of(rule: Rule, method: str, net: Network) -> Audit | None:
    """That of a `method` of a user's kind of rule, on `net`. Our own code needs none."""
    inherited = getattr(getattr(rule, method), "__func__", None) is Rule.project
    if inherited or settings_of(rule) is not None:
        return None
    name = type(rule).__name__
    label = f"The rule {name}" if method == "rate" else f"{name}.{method}"
    return _AUDITS.setdefault(net, {}).setdefault((type(rule), method), Audit(label))


def trace_rule(
    rule: Rule, net: Network, weights: Sequence[Weight], conditions: Conditions
) -> TracedRule:
    """For the `weights` that learn. Raises `UntraceableError`."""
    if isinstance(rule, Gradient):
        return exact_gradient(tuple((weight.name, weight.size) for weight in weights))
    linear = rule.linear and not conditions.resolution

    def work() -> TracedRule:
        asked: Nudges = {}
        rates = tuple(
            _RecordingProbe(net, weight.name, conditions, linear, asked).trace(rule, weight.size)
            for weight in weights
        )
        nudges = tuple(nudge for nudge, _ in asked.values())
        sizes = tuple(size for _, size in asked.values())
        programs = [(rate.traced.program, rate.variables, rate.scheduled) for rate in rates]
        return TracedRule(nudges, sizes, rates, linear, key=(nudges, linear, *programs))

    shapes = [(weight.name, weight.size, weight.limits) for weight in weights]
    return cached_trace(rule, "rate", (conditions, net.DROP_KINDS, *shapes), work)


class _RecordingProbe(Probe):
    """Each of its readings is a new variable of the trace.

    When a kernel is checked against torch, it runs again with real numbers for those variables.
    """

    def __init__(
        self, net: Network, name: str, conditions: Conditions, linear: bool, nudges: Nudges
    ) -> None:
        self.parameter = kind_of(name)
        self._net = net
        self._name = name
        self._noise = conditions.noise
        self._resolution = conditions.resolution
        self._count = conditions.batch if linear else 1
        self._conditions = conditions
        self._linear = linear
        self._nudges = nudges
        self._variables: list[Reading | str] = []
        self._tensors: dict[Reading | str, Tensor] = {}
        self._scheduled: dict[int, Tensor] = {}  # The sizes that depend on the step.
        self._computes_nudge = False  # Whether one of those is more than a multiple of `eta`.
        self._were_scheduled: list[bool] = []  # For each nudge that was asked for.

    def trace(self, rule: Rule, edges: int) -> TracedRate:
        def results(inputs: Inputs) -> list[Tensor]:
            if isinstance(inputs, Recorder):
                return self._results(rule, inputs)
            again = _RecordingProbe(self._net, self._name, self._conditions, self._linear, {})
            again._were_scheduled = list(self._were_scheduled)
            return again._results(rule, inputs)

        traced = trace(results, edges, audit=audit_of(rule, "rate", self._net))
        if any(map(traced.program.reads_groups, traced.program.results[1:])):
            raise UntraceableError("a nudge that depends on a reading")
        return TracedRate(traced, tuple(self._variables), tuple(self._scheduled))

    def _results(self, rule: Rule, inputs: Inputs) -> list[Tensor]:
        self._inputs = inputs
        return [checked_rate(rule, self, (inputs.groups,)), *self._scheduled.values()]

    @property
    def eta(self) -> float | Tensor:  # type: ignore[override]
        eta = self._conditions.eta
        return EtaMultiple.of(self._variable(ETA), 1.0) if eta is None else eta

    @property
    def step(self) -> Step:
        return Step.of(self._variable(STEP))

    @property
    def value(self) -> Tensor:
        return self._variable(Reading(VALUE, self._name, FREE))

    @property
    def error(self) -> Tensor:
        if self._linear or self._computes_nudge:
            raise self._refusal("probe.error, in a linear rule or beside a computed nudge")
        return self._variable(ERROR)

    def _read(self, kind: int, force: bool, *nudges: float | Tensor, rail: Rail = None) -> Tensor:
        numbers = [self._number_of(nudge, PUSH if force else CLAMP, rail) for nudge in nudges]
        return self._variable(Reading(kind, self._name, *numbers))

    def _draw(self, distribution: str, like: Tensor) -> Tensor:
        if like.shape != (self._inputs.groups,) or like.dtype != torch.float64:
            raise self._refusal("noise on something other than a reading")
        self._variables.append(distribution)
        return self._inputs.variable()

    def _variable(self, what: Reading | str) -> Tensor:
        if what not in self._tensors:
            self._variables.append(what)
            self._tensors[what] = self._inputs.variable(uniform=what in (STEP, ERROR, ETA))
        return self._tensors[what].clone()

    def _number_of(self, size: float | Tensor, way: int, rail: Rail = None) -> int:
        """A nudge's number, or `FREE`. Equal nudges are solved once."""
        flawed = self._conditions.flawed
        nudge = Nudge(way, own_direction=flawed or rail is not None)
        if isinstance(size, EtaMultiple):
            if size.factor == 0:
                return FREE
            number = self._shared((ETA, size.factor, way, rail), nudge, NudgeSize(0.0, *rail or ()))
            self._scheduled.setdefault(number, size.clone())
            return number
        if self._is_scheduled(size) and isinstance(size, Tensor):
            # A nudge that passes through zero would switch between the free and the nudged copy.
            if flawed or ERROR in self._tensors:
                raise self._refusal("a computed nudge, beside probe.error or on flawed hardware")
            self._computes_nudge = True
            number = len(self._nudges)
            self._scheduled[number] = size.clone()
            self._nudges[number] = nudge, NudgeSize(0.0, *rail or ())
            return number
        if float(size) == 0:
            return FREE
        return self._shared((float(size), way, rail), nudge, NudgeSize(float(size), *rail or ()))

    def _shared(self, key: Hashable, nudge: Nudge, size: NudgeSize) -> int:
        self._nudges.setdefault(key, (nudge, size))
        return list(self._nudges).index(key)

    def _is_scheduled(self, size: float | Tensor) -> bool:
        if not isinstance(self._inputs, Recorder):
            return self._were_scheduled.pop(0)
        self._were_scheduled.append(self._inputs.is_traced(size))
        return self._were_scheduled[-1]

    def _refusal(self, cause: str) -> UntraceableError:
        if isinstance(self._inputs, Recorder):
            return self._inputs.refuse(cause)
        return UntraceableError(cause)
