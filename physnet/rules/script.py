"""What a rule asks of a network, found by running its `rate` on a probe that only takes notes."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from physnet.networks.base import Network
from physnet.networks.rig import CLAMP, FREE, PUSH, RESPOND, SLOPE_CHANGE, Reading
from physnet.networks.weights import kind_of
from physnet.rules.base import Probe, Rule, checked_rate
from physnet.rules.local import Gradient, settings_of
from physnet.tracing.program import UntraceableError
from physnet.tracing.purity import require_pure
from physnet.tracing.recorder import Recorder, Trace, trace

STEP = "step"
Result = TypeVar("Result")
_REMEMBERED: dict[Hashable, Any] = {}


class Part(NamedTuple):
    """The rule for one parameter. Its trace gives the rate, and then the size of each of `computed`."""

    traced: Trace
    variables: tuple[Reading | str, ...]  # Each is a reading, `STEP`, or the name of a distribution to draw from.
    computed: tuple[int, ...]  # The states whose nudge depends on the step.


class Script(NamedTuple):
    nudges: tuple[int, ...]  # How each state is nudged,
    sizes: tuple[float, ...]  # and how far.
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


def write_script(rule: Rule, net: Network, counts: Mapping[str, int], eta: float, noise: float, batch: int) -> Script:
    """For the parameters that `counts` names, each with its number of edges. Raises `UntraceableError`."""
    linear = rule.linear or isinstance(rule, Gradient)

    def write() -> Script:
        states: dict[Hashable, tuple[int, float]] = {}
        probes = [_Notes(net, name, eta, noise, batch if linear else 1, states) for name in counts]
        parts = tuple(probe.part(rule, count) for probe, count in zip(probes, counts.values()))
        nudges, sizes = (tuple(state[i] for state in states.values()) for i in (0, 1))
        key = nudges, linear, *((part.traced.program, *part[1:]) for part in parts)
        return Script(nudges, sizes, parts, linear, key)  # type: ignore[arg-type]

    return remembered(rule, "rate", (*counts.items(), net.DROP_KINDS, eta, noise, noise and batch), write)


class _Notes(Probe):
    def __init__(
        self, net: Network, name: str, eta: float, noise: float, count: int, states: dict[Hashable, tuple[int, float]]
    ) -> None:
        self.eta, self.parameter = eta, kind_of(name)
        self._net, self._name, self._noise, self._count, self._states = net, name, noise, count, states
        self._variables: list[Reading | str] = []
        self._tensors: dict[Reading | str, Tensor] = {}
        self._computed: dict[int, Tensor] = {}

    def part(self, rule: Rule, edges: int) -> Part:
        def run(recorder: Recorder) -> list[Tensor]:
            self._recorder = recorder
            if isinstance(rule, Gradient):
                return [-self._variable(Reading(SLOPE_CHANGE, self._name, self._state(1.0, RESPOND)))]
            return [checked_rate(rule, self, (edges,)), *self._computed.values()]

        traced = trace(run, edges)
        if any(map(traced.program.reads_groups, traced.program.results[1:])):
            raise UntraceableError("a nudge that depends on a reading")
        return Part(traced, tuple(self._variables), tuple(self._computed))

    @property
    def step(self) -> Tensor:  # type: ignore[override]
        return self._variable(STEP)

    def _variable(self, what: Reading | str) -> Tensor:
        if what not in self._tensors:
            self._variables.append(what)
            self._tensors[what] = self._recorder.variable(uniform=what == STEP)
        return self._tensors[what].clone()

    def _state(self, nudge: float | Tensor, kind: int) -> int:
        if isinstance(nudge, Tensor) and id(nudge) in self._recorder.traced:
            self._computed[len(self._states)] = nudge.clone()
            self._states[len(self._states)] = kind, 0.0
            return len(self._states) - 1
        if float(nudge) == 0:
            return FREE
        self._states.setdefault((float(nudge), kind), (kind, float(nudge)))
        return list(self._states).index((float(nudge), kind))

    def _read(self, kind: int, force: bool, *nudges: float | Tensor) -> Tensor:
        states = [self._state(nudge, PUSH if force else CLAMP) for nudge in nudges]
        return self._variable(Reading(kind, self._name, *states))

    def _draw(self, distribution: str, like: Tensor) -> Tensor:
        if like.shape != (self._recorder.groups,) or like.dtype != torch.float64:
            raise self._recorder.refuse("noise on something other than a reading")
        self._variables.append(distribution)
        return self._recorder.variable()
