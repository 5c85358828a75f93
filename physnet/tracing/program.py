"""From tensor operations on all groups at once, to the scalar steps of one group."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from physnet.tracing.operations import FOLDING

MOST_NUMBERS = 1024  # In one constant or one folded axis. More would take too long to compile.
INPUTS = ("variable", "captured", "table")
PER_GROUP, UNIFORM, TABLE = "per group", "uniform", "table"  # How a kernel reads a captured value.
SHARED = 0  # The group of a number that is the same for all. The others count from 1.


class UntraceableError(Exception):
    """A function needs the plain path. The message names the operation that is the cause."""


class _MixedGroupsError(UntraceableError):
    """One number would rest on several groups."""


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

    The steps that take none are `("variable", n, per_group)`, `("captured", n, per_group)`, `("table", n, length)`
    and `("number", value)`. `"total"` and `"greatest"` run over all groups.
    """

    steps: tuple[tuple[Any, ...], ...]
    results: tuple[int, ...]
    layouts: tuple[str, ...]  # Of each captured value.

    @property
    def mixes_groups(self) -> bool:
        return any(step[0] in ("total", "greatest") for step in self.steps)

    def reads_groups(self, result: int) -> bool:
        """Whether the step `result` rests on any number that differs between groups."""
        found: list[bool] = []
        for kind, *rest in self.steps[: result + 1]:
            if kind in ("variable", "captured"):
                found.append(rest[1])
            else:
                found.append(kind not in ("number", "table") and any(found[i] for i in rest))
        return found[result]


@functools.lru_cache(maxsize=256)
def reduce_to_one_group(tape: tuple[Entry, ...], results: tuple[Slot, ...], groups: int) -> Program:
    """Replay `tape` on labels, each of which names a step and a group.

    A constant with as many rows as there are groups has a row for each, unless that would mix groups. Then its
    length is a coincidence, as a layer's width may be, and the replay starts again with it the same for all.
    """
    uniform: set[int] = set()
    while True:
        replay = _Replay(groups, uniform)
        try:
            with torch.device("cpu"):
                for entry in tape:
                    replay.labels.append(replay.play(*entry))
                outcomes = tuple(replay.common_step(replay.labels[slot.entry]) for slot in results)
            return Program(tuple(replay.steps), outcomes, tuple(replay.layouts.values()))
        except _MixedGroupsError:
            operands = [
                each.entry for each in tape[len(replay.labels)].arguments if isinstance(each, Slot)
            ]
            doubtful = [entry for entry in operands if replay.layouts.get(entry) == PER_GROUP]
            if not doubtful:
                raise
            uniform.add(doubtful[0])


class _Replay:
    def __init__(self, groups: int, uniform: set[int]) -> None:
        self.groups = groups
        self.base = groups + 1  # A label is `step * base + group`.
        self.uniform = (
            uniform  # The entries that are the same for all groups, whatever their shape.
        )
        self.steps: dict[tuple[Any, ...], int] = {}
        self.labels: list[Any] = []
        self.inputs = {"variable": 0, "captured": 0}
        self.layouts: dict[int, str] = {}  # By entry.

    def step(self, *step: Any) -> int:
        return self.steps.setdefault(step, len(self.steps))

    def play(self, kind: Any, arguments: tuple[Any, ...], keywords: tuple[Any, ...]) -> Any:
        if kind == "table":
            return self.table(math.prod(arguments[0]))
        if kind in self.inputs:
            return self.input(kind, tuple(arguments[0]))
        values = [self.resolve(argument) for argument in arguments]
        if kind == "part":
            return values[0][values[1]]
        if kind == "strided":
            return torch.empty_strided(values[0].shape, values[1], dtype=torch.int64).copy_(
                values[0]
            )
        if kind in ("amax", "amin"):
            return self.extreme(kind, *values)
        if kind in FOLDING:
            return self.fold(kind, *values)
        return (
            self.elementwise(kind, *values)
            if isinstance(kind, str)
            else kind(*values, **dict(keywords))
        )

    def resolve(self, argument: Any) -> Any:
        if isinstance(argument, Slot):
            return self.labels[argument.entry]
        if isinstance(argument, Entry):  # An index: its dtype, its values and its shape.
            return torch.tensor(argument.arguments, dtype=argument.kind).view(argument.keywords)
        return list(map(self.resolve, argument)) if isinstance(argument, tuple) else argument

    def input(self, kind: str, shape: tuple[int, ...]) -> Tensor:
        per_group = shape[:1] == (self.groups,) and len(self.labels) not in self.uniform
        count = math.prod(shape[per_group:])
        if count > MOST_NUMBERS:
            raise UntraceableError(f"a constant of shape {shape}")
        if kind == "captured":
            self.layouts[len(self.labels)] = PER_GROUP if per_group else UNIFORM
        first = self.inputs[kind]
        self.inputs[kind] += count
        labels = self.base * torch.tensor(
            [self.step(kind, first + i, per_group) for i in range(count)]
        )
        return (labels + torch.arange(1, self.base)[:, None] if per_group else labels).view(shape)

    def table(self, length: int) -> Tensor:
        """One label for the whole of it."""
        self.layouts[len(self.labels)] = TABLE
        self.inputs["captured"] += 1
        return torch.tensor(self.base * self.step("table", self.inputs["captured"] - 1, length))

    def elementwise(self, name: str, *operands: Any) -> Tensor:
        numbered = [
            torch.tensor(self.base * self.step("number", v)) if isinstance(v, float) else v
            for v in operands
        ]
        labels = torch.stack(torch.broadcast_tensors(*numbered), -1)
        steps, groups = labels // self.base, labels % self.base
        group, known = groups.amax(-1), len(self.steps)
        if ((groups != group[..., None]) & (groups != SHARED)).any():
            raise _MixedGroupsError(f"{name}, which mixes groups")
        if known ** len(operands) > torch.iinfo(torch.int64).max:
            raise UntraceableError(f"{name}, in a formula of {known} steps")
        places = known ** torch.arange(len(operands))
        cases, which = (steps * places).sum(-1).unique(return_inverse=True)
        new = [self.step(name, *case) for case in (cases[:, None] // places % known).tolist()]
        return (self.base * torch.tensor(new)[which] + group).contiguous()

    def fold(self, name: str, labels: Tensor, axes: list[int], keep: bool) -> Tensor:
        def combine(left: Tensor, right: Tensor) -> Tensor:
            return self.elementwise(FOLDING[name], left, right, *[1.0] * (name == "sum"))

        for axis in sorted(
            {axis % labels.dim() for axis in axes} if labels.dim() else (), reverse=True
        ):
            if (
                labels.dim() == 1
                and len(labels) == self.groups
                and (labels % self.base).diff().any()
            ):
                folded = self.across_groups(name, self.common_step(labels))
            elif labels.shape[axis] > MOST_NUMBERS:
                raise UntraceableError(f"{name}, over a long axis")
            else:
                folded = functools.reduce(combine, labels.unbind(axis)).clone()
            labels = folded.unsqueeze(axis) if keep else folded
        return labels

    def extreme(self, name: str, labels: Tensor, axes: list[int], keep: bool) -> Tensor:
        """Autograd shares the slope evenly among ties, which a fold by pairs does only for two."""
        best = self.fold(name, labels, axes, True)
        within_groups = (
            (labels % self.base == best % self.base) | (labels % self.base == SHARED)
        ).all()
        if labels.numel() > 2 * best.numel() and within_groups:
            tied = self.elementwise("eq", labels, best)
            total = self.fold("sum", self.elementwise("where", tied, labels, 0.0), axes, True)
            best = self.elementwise(
                "sloped", best, self.elementwise("div", total, self.fold("sum", tied, axes, True))
            )
        return best if keep else best.squeeze(axes)

    def across_groups(self, name: str, step: int) -> Tensor:
        if name == "prod":
            raise UntraceableError("prod, over all groups")
        if name == "amin":
            return torch.tensor(
                self.base * self.step("neg", self.step("greatest", self.step("neg", step)))
            )
        return torch.tensor(self.base * self.step("total" if name == "sum" else "greatest", step))

    def common_step(self, labels: Tensor) -> int:
        """The one step that gives every group its own value."""
        steps, groups = (labels // self.base).flatten(), (labels % self.base).flatten()
        if (steps != steps[0]).any() or (
            groups.any() and not groups.equal(torch.arange(1, self.base))
        ):
            raise UntraceableError("a result that treats some groups differently from others")
        return int(steps[0])
