"""What a rule asks of a network, found by running its `rate` on a probe that only takes notes."""

import math
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from physnet.networks.base import Network
from physnet.networks.rig import CLAMP, FREE, PUSH, RESPOND, SLOPE_CHANGE, VALUE, Reading, State
from physnet.networks.weights import Weight, kind_of
from physnet.rules.base import Probe, Rail, Rule, checked_rate
from physnet.rules.local import Gradient, settings_of
from physnet.rules.step import Step
from physnet.tracing.audit import Audit
from physnet.tracing.program import UntraceableError
from physnet.tracing.purity import require_pure
from physnet.tracing.recorder import Inputs, Recorder, Trace, trace

STEP, ERROR = "step", "error"
DRAWS = ("standard_normal", "random")
Result = TypeVar("Result")
_REMEMBERED: dict[Hashable, Any] = {}
_AUDITS: weakref.WeakKeyDictionary[Network, dict[Hashable, Audit]] = weakref.WeakKeyDictionary()


class Part(NamedTuple):
    """The rule for one parameter. Its trace gives the rate, and then the size of each of `computed`."""

    traced: Trace
    variables: tuple[Reading | str, ...]  # Each is a reading, `STEP`, `ERROR`, or one of `DRAWS`.
    computed: tuple[int, ...]  # The states whose nudge depends on the step.


class Script(NamedTuple):
    states: tuple[State, ...]
    sizes: tuple[tuple[float, float, float], ...]  # Each state's nudge, and its two rails or NaN.
    parts: tuple[Part, ...]  # One for each parameter that learns.
    linear: bool
    key: Hashable  # Scripts with equal keys differ only in their numbers.


def remembered(rule: Rule, method: str, key: Hashable, work: Callable[[], Result]) -> Result:
    """`work`, which traces a `method` of `rule`. A user's rule is checked and traced every time; ours only once."""
    if (settings := settings_of(rule)) is None:
        require_pure(rule, method)
        return work()
    if (found := _REMEMBERED.get((settings, method, key))) is None:
        if len(_REMEMBERED) > 1000:
            _REMEMBERED.clear()
        found = _REMEMBERED[settings, method, key] = work()
    return found


def audit_of(rule: Rule, method: str, net: Network) -> Audit | None:
    """That of a `method` of a user's kind of rule, on `net`. physnet's own code needs none."""
    if settings_of(rule) is not None or getattr(getattr(rule, method), "__func__", None) is Rule.project:
        return None
    name = type(rule).__name__
    label = f"The rule {name}" if method == "rate" else f"{name}.{method}"
    return _AUDITS.setdefault(net, {}).setdefault((type(rule), method), Audit(label))


class Conditions(NamedTuple):
    """All that a probe knows beside its network."""

    eta: float
    noise: float
    batch: int
    resolution: float
    flawed: bool  # Whether the twins differ, or the clamp is off.


def write_script(rule: Rule, net: Network, weights: Sequence[Weight], conditions: Conditions) -> Script:
    """For the `weights` that learn. Raises `UntraceableError`."""
    linear = (rule.linear and not conditions.resolution) or isinstance(rule, Gradient)

    def write() -> Script:
        found: dict[Hashable, tuple[State, tuple[float, float, float]]] = {}
        parts = tuple(_Notes(net, weight.name, conditions, linear, found).part(rule, weight.size) for weight in weights)
        states = tuple(state for state, _ in found.values())
        sizes = tuple(size for _, size in found.values())
        return Script(states, sizes, parts, linear, (states, linear, *((p.traced.program, *p[1:]) for p in parts)))

    key = conditions, net.DROP_KINDS, *((weight.name, weight.size, weight.limits) for weight in weights)
    return remembered(rule, "rate", key, write)


class _Notes(Probe):
    def __init__(
        self, net: Network, name: str, conditions: Conditions, linear: bool, states: dict[Hashable, Any]
    ) -> None:
        self.eta, self._noise, batch, self._resolution, self._flawed = conditions
        self.parameter, self._count, self._linear = kind_of(name), batch if linear else 1, linear
        self._net, self._name, self._states = net, name, states
        self._variables: list[Reading | str] = []
        self._tensors: dict[Reading | str, Tensor] = {}
        self._computed: dict[int, Tensor] = {}
        self._conditions = conditions
        self._nudges: list[bool] = []  # For each nudge that was asked for, whether it rests on a variable.

    def part(self, rule: Rule, edges: int) -> Part:
        def run(inputs: Inputs) -> list[Tensor]:
            if isinstance(inputs, Recorder):
                return self._results(rule, inputs)
            again = _Notes(self._net, self._name, self._conditions, self._linear, {})  # For a check.
            again._nudges = list(self._nudges)
            return again._results(rule, inputs)

        traced = trace(run, edges, audit=audit_of(rule, "rate", self._net))
        if any(map(traced.program.reads_groups, traced.program.results[1:])):
            raise UntraceableError("a nudge that depends on a reading")
        return Part(traced, tuple(self._variables), tuple(self._computed))

    def _results(self, rule: Rule, inputs: Inputs) -> list[Tensor]:
        self._inputs = inputs
        if isinstance(rule, Gradient):
            return [-self._variable(Reading(SLOPE_CHANGE, self._name, self._state(1.0, RESPOND)))]
        return [checked_rate(rule, self, (inputs.groups,)), *self._computed.values()]

    @property
    def step(self) -> Step:
        return Step.of(self._variable(STEP))

    @property
    def value(self) -> Tensor:
        return self._variable(Reading(VALUE, self._name, FREE))

    @property
    def error(self) -> Tensor:
        if self._linear or self._computed:
            raise self._refuse("probe.error, in a linear rule or beside a computed nudge")
        return self._variable(ERROR)

    def _refuse(self, cause: str) -> UntraceableError:
        return self._inputs.refuse(cause) if isinstance(self._inputs, Recorder) else UntraceableError(cause)

    def _is_computed(self, nudge: float | Tensor) -> bool:
        if not isinstance(self._inputs, Recorder):
            return self._nudges.pop(0)
        self._nudges.append(self._inputs.is_traced(nudge))
        return self._nudges[-1]

    def _variable(self, what: Reading | str) -> Tensor:
        if what not in self._tensors:
            self._variables.append(what)
            self._tensors[what] = self._inputs.variable(uniform=what in (STEP, ERROR))
        return self._tensors[what].clone()

    def _state(self, nudge: float | Tensor, way: int, rail: Rail = None) -> int:
        state, rails = State(way, self._flawed or rail is not None), rail or (math.nan, math.nan)
        if self._is_computed(nudge) and isinstance(nudge, Tensor):
            if self._flawed or ERROR in self._tensors:  # A nudge that passes through zero would switch twins.
                raise self._refuse("a computed nudge, beside probe.error or on flawed hardware")
            self._computed[len(self._states)] = nudge.clone()
            self._states[len(self._states)] = state, (0.0, *rails)
            return len(self._states) - 1
        if float(nudge) == 0:
            return FREE
        self._states.setdefault((float(nudge), way, rail), (state, (float(nudge), *rails)))
        return list(self._states).index((float(nudge), way, rail))

    def _read(self, kind: int, force: bool, *nudges: float | Tensor, rail: Rail = None) -> Tensor:
        states = [self._state(nudge, PUSH if force else CLAMP, rail) for nudge in nudges]
        return self._variable(Reading(kind, self._name, *states))

    def _draw(self, distribution: str, like: Tensor) -> Tensor:
        if like.shape != (self._inputs.groups,) or like.dtype != torch.float64:
            raise self._refuse("noise on something other than a reading")
        self._variables.append(distribution)
        return self._inputs.variable()
