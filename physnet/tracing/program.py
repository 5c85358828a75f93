"""From tensor operations on all groups at once, to the scalar steps of one group."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from physnet.tracing.operations import FOLDING

MOST_NUMBERS = 256  # In one constant or one folded axis. More would be a table, not a formula.
SHARED = 0  # The group of a number that is the same for all. The others count from 1.


class UntraceableError(Exception):
    """A function needs the plain path. The message names the operation that is the cause."""


@dataclasses.dataclass(frozen=True)
class Slot:
    """The result of an earlier entry on the tape."""

    entry: int


class Entry(NamedTuple):
    kind: Any
    arguments: tuple[Any, ...]
    keywords: tuple[Any, ...]


class Program(NamedTuple):
    """What happens to each group. A step is an operation's name, then the earlier steps that it takes.

    The steps that take none are `("variable", n, per_group)`, `("captured", n, per_group)` and `("number", value)`.
    `"total"` and `"greatest"` run over all groups.
    """

    steps: tuple[tuple[Any, ...], ...]
    results: tuple[int, ...]

    @property
    def mixes_groups(self) -> bool:
        return any(step[0] in ("total", "greatest") for step in self.steps)

    def reads_groups(self, result: int) -> bool:
        """Whether the step `result` rests on any number that differs between groups."""
        found: list[bool] = []
        for kind, *rest in self.steps[: result + 1]:
            found.append(
                rest[1] if kind in ("variable", "captured") else kind != "number" and any(found[i] for i in rest)
            )
        return found[result]


def is_per_group(shape: tuple[int, ...], groups: int) -> bool:
    return shape[:1] == (groups,)


@functools.lru_cache(maxsize=256)
def reduce_to_one_group(tape: tuple[Entry, ...], results: tuple[Slot, ...], groups: int) -> Program:
    """Replay `tape` on labels, each of which names a step and a group."""
    replay = _Replay(groups)
    with torch.device("cpu"):
        for entry in tape:
            replay.labels.append(replay.play(*entry))
        outcomes = tuple(replay.common_step(replay.labels[slot.entry]) for slot in results)
    return Program(tuple(replay.steps), outcomes)


class _Replay:
    def __init__(self, groups: int) -> None:
        self.groups, self.base = groups, groups + 1  # A label is `step * base + group`.
        self.steps: dict[tuple[Any, ...], int] = {}
        self.labels: list[Any] = []
        self.inputs = {"variable": 0, "captured": 0}

    def step(self, *step: Any) -> int:
        return self.steps.setdefault(step, len(self.steps))

    def play(self, kind: Any, arguments: tuple[Any, ...], keywords: tuple[Any, ...]) -> Any:
        if kind in self.inputs:
            return self.input(kind, tuple(arguments[0]))
        values = [self.resolve(argument) for argument in arguments]
        if kind == "part":
            return values[0][values[1]]
        if kind in FOLDING:
            return self.fold(kind, *values)
        return self.elementwise(kind, *values) if isinstance(kind, str) else kind(*values, **dict(keywords))

    def resolve(self, argument: Any) -> Any:
        if isinstance(argument, Slot):
            return self.labels[argument.entry]
        if isinstance(argument, Entry):
            return torch.tensor(argument.arguments)
        return list(map(self.resolve, argument)) if isinstance(argument, tuple) else argument

    def input(self, kind: str, shape: tuple[int, ...]) -> Tensor:
        per_group, first = is_per_group(shape, self.groups), self.inputs[kind]
        count = math.prod(shape[per_group:])
        if count > MOST_NUMBERS:
            raise UntraceableError(f"a constant of shape {shape}")
        self.inputs[kind] += count
        labels = self.base * torch.tensor([self.step(kind, first + i, per_group) for i in range(count)])
        return (labels + torch.arange(1, self.base)[:, None] if per_group else labels).view(shape)

    def elementwise(self, name: str, *operands: Any) -> Tensor:
        numbered = [torch.tensor(self.base * self.step("number", v)) if isinstance(v, float) else v for v in operands]
        labels = torch.stack(torch.broadcast_tensors(*numbered), -1)
        steps, groups = labels // self.base, labels % self.base
        group, known = groups.amax(-1), len(self.steps)
        if ((groups != group[..., None]) & (groups != SHARED)).any():
            raise UntraceableError(f"{name}, which mixes groups")
        places = known ** torch.arange(len(operands))
        cases, which = (steps * places).sum(-1).unique(return_inverse=True)
        new = [self.step(name, *case) for case in (cases[:, None] // places % known).tolist()]
        return self.base * torch.tensor(new)[which] + group

    def fold(self, name: str, labels: Tensor, axes: list[int], keep: bool) -> Tensor:
        def combine(left: Tensor, right: Tensor) -> Tensor:
            return self.elementwise(FOLDING[name], left, right, *[1.0] * (name == "sum"))

        for axis in sorted({axis % labels.dim() for axis in axes} if labels.dim() else (), reverse=True):
            if labels.dim() == 1 and len(labels) == self.groups and (labels % self.base).diff().any():
                folded = self.across_groups(name, self.common_step(labels))
            elif labels.shape[axis] > MOST_NUMBERS:
                raise UntraceableError(f"{name}, over a long axis")
            else:
                folded = functools.reduce(combine, labels.unbind(axis)).clone()
            labels = folded.unsqueeze(axis) if keep else folded
        return labels

    def across_groups(self, name: str, step: int) -> Tensor:
        if name == "prod":
            raise UntraceableError("prod, over all groups")
        if name == "amin":
            return torch.tensor(self.base * self.step("neg", self.step("greatest", self.step("neg", step))))
        return torch.tensor(self.base * self.step("total" if name == "sum" else "greatest", step))

    def common_step(self, labels: Tensor) -> int:
        """The one step that gives every group its own value."""
        steps, groups = (labels // self.base).flatten(), (labels % self.base).flatten()
        if (steps != steps[0]).any() or (groups.any() and not groups.equal(torch.arange(1, self.base))):
            raise UntraceableError("a result that treats some groups differently from others")
        return int(steps[0])
