"""From tensor operations on all groups at once, to the scalar steps of one group.

The tape is replayed on tensors of integer labels in place of numbers. A label says which step
computed an entry, and for which group. An operation that only moves numbers about, such as a slice
or a transpose, is simply run on the labels. An arithmetic one adds a step for each distinct
combination of operands. Equal steps are merged (common subexpression elimination).
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from physnet.tracing.operations import FOLDING

MOST_NUMBERS = 1024  # In one constant or one folded axis. More would take too long to compile.
INPUTS = ("variable", "captured", "table")
SHARED = 0  # The group of a number that is the same for all. The others count from 1.

# How a kernel reads a captured value.
PER_GROUP = "per group"
UNIFORM = "uniform"
TABLE = "table"

ScalarStep = tuple[Any, ...]  # An operation's name, and then its operands.
Wanted = tuple[int, ...]  # A result's number, and then the variables to differentiate it by.


class UntraceableError(Exception):
    """A function needs the plain path. The message names the operation that is the cause."""


class _MixedGroupsError(UntraceableError):
    """One number would rest on several groups."""


@dataclasses.dataclass(frozen=True)
class Slot:
    """The result of an earlier entry on the tape."""

    entry: int


@dataclasses.dataclass(frozen=True)
class ConstantIndex:
    """A tensor that says where numbers go. It keeps its dtype, since `True == 1` in a key."""

    dtype: torch.dtype
    values: tuple[int, ...]
    shape: tuple[int, ...]


class Entry(NamedTuple):
    """One operation on the tape."""

    kind: str | Callable[..., Tensor]  # A name, or an ATen operation that moves numbers.
    arguments: tuple[Hashable, ...]
    keywords: tuple[tuple[str, Hashable], ...]


class Program(NamedTuple):
    """What happens to each group. A step's operands are the numbers of earlier steps.

    The steps that take none are `("variable", n, per_group)`, `("captured", n, per_group)`,
    `("table", n, length)` and `("number", value)`. `"total"` and `"greatest"` run over all groups.
    """

    steps: tuple[ScalarStep, ...]
    results: tuple[int, ...]
    layouts: tuple[str, ...]  # Of each captured value.

    @property
    def mixes_groups(self) -> bool:
        return any(step[0] in ("total", "greatest") for step in self.steps)

    def reads_groups(self, result: int) -> bool:
        """Whether the step `result` rests on any number that differs between groups."""
        found: list[bool] = []
        for kind, *operands in self.steps[: result + 1]:
            if kind in ("variable", "captured"):
                found.append(operands[1])
            elif kind in ("number", "table"):
                found.append(False)
            else:
                found.append(any(found[i] for i in operands))
        return found[result]


@functools.lru_cache(maxsize=256)
def reduce_to_one_group(tape: tuple[Entry, ...], results: tuple[Slot, ...], groups: int) -> Program:
    """The program that computes `results`.

    A constant with as many rows as there are groups has a row for each, unless that would mix
    groups. Then its length is a coincidence, as a layer's width may be, and the replay starts again
    with that constant the same for all.
    """
    uniform: set[int] = set()
    while True:
        replay = _Replay(groups, uniform)
        try:
            return replay.program(tape, results)
        except _MixedGroupsError:
            arguments = tape[len(replay.labels)].arguments
            operands = [each.entry for each in arguments if isinstance(each, Slot)]
            doubtful = [entry for entry in operands if replay.layouts.get(entry) == PER_GROUP]
            if not doubtful:
                raise
            uniform.add(doubtful[0])


class _Replay:
    """One pass over a tape. A label is `step * base + group`.

    Args:
        uniform: The entries that are the same for all groups, whatever their shape.
    """

    def __init__(self, groups: int, uniform: set[int]) -> None:
        self.groups = groups
        self.base = groups + 1
        self.uniform = uniform
        self.steps: dict[ScalarStep, int] = {}
        self.labels: list[Tensor] = []  # For each entry so far.
        self.inputs = {"variable": 0, "captured": 0}  # How many numbers of each kind there are.
        self.layouts: dict[int, str] = {}  # By entry.

    def program(self, tape: tuple[Entry, ...], results: tuple[Slot, ...]) -> Program:
        with torch.device("cpu"):
            for entry in tape:
                self.labels.append(self.play(entry))
            steps = tuple(self.common_step(self.labels[slot.entry]) for slot in results)
        return Program(tuple(self.steps), steps, tuple(self.layouts.values()))

    def step(self, *step: object) -> int:
        return self.steps.setdefault(step, len(self.steps))

    def shared(self, *step: object) -> Tensor:
        """The label of a step that is the same for all groups."""
        return torch.tensor(self.base * self.step(*step))

    def play(self, entry: Entry) -> Tensor:
        kind = entry.kind
        values = [self.resolve(argument) for argument in entry.arguments]
        if not isinstance(kind, str):
            return kind(*values, **dict(entry.keywords))
        if kind == "table":
            return self.table(math.prod(values[0]))
        if kind in self.inputs:
            return self.input(kind, tuple(values[0]))
        if kind == "part":
            parts, which = values
            return parts[which]
        if kind == "strided":
            labels, strides = values
            return torch.empty_strided(labels.shape, strides, dtype=torch.int64).copy_(labels)
        if kind in ("amax", "amin"):
            return self.extreme(kind, *values)
        if kind in FOLDING:
            return self.fold(kind, *values)
        return self.elementwise(kind, *values)

    def resolve(self, argument: Hashable) -> Any:
        if isinstance(argument, Slot):
            return self.labels[argument.entry]
        if isinstance(argument, ConstantIndex):
            return torch.tensor(argument.values, dtype=argument.dtype).view(argument.shape)
        if isinstance(argument, tuple):
            return [self.resolve(each) for each in argument]
        return argument

    def input(self, kind: str, shape: tuple[int, ...]) -> Tensor:
        entry = len(self.labels)
        per_group = shape[:1] == (self.groups,) and entry not in self.uniform
        count = math.prod(shape[1:] if per_group else shape)
        if count > MOST_NUMBERS:
            raise UntraceableError(f"a constant of shape {shape}")
        if kind == "captured":
            self.layouts[entry] = PER_GROUP if per_group else UNIFORM
        first = self.inputs[kind]
        self.inputs[kind] += count
        steps = [self.step(kind, first + i, per_group) for i in range(count)]
        labels = self.base * torch.tensor(steps)
        if per_group:
            labels = labels + torch.arange(1, self.base)[:, None]
        return labels.view(shape)

    def table(self, length: int) -> Tensor:
        """One label for the whole of it."""
        self.layouts[len(self.labels)] = TABLE
        number = self.inputs["captured"]
        self.inputs["captured"] += 1
        return self.shared("table", number, length)

    def elementwise(self, name: str, *operands: Tensor | float) -> Tensor:
        tensors = [v if isinstance(v, Tensor) else self.shared("number", v) for v in operands]
        labels = torch.stack(torch.broadcast_tensors(*tensors), -1)
        steps = labels // self.base
        groups = labels % self.base
        group = groups.amax(-1)
        if ((groups != group[..., None]) & (groups != SHARED)).any():
            raise _MixedGroupsError(f"{name}, which mixes groups")

        # Each combination of operands is one integer, whose digits are their steps.
        radix = len(self.steps)
        if radix ** len(operands) > torch.iinfo(torch.int64).max:
            raise UntraceableError(f"{name}, in a formula of {radix} steps")
        places = radix ** torch.arange(len(operands))
        combinations, which = (steps * places).sum(-1).unique(return_inverse=True)
        digits = combinations[:, None] // places % radix
        new = torch.tensor([self.step(name, *each) for each in digits.tolist()])
        return (self.base * new[which] + group).contiguous()

    def fold(self, name: str, labels: Tensor, axes: list[int], keep: bool) -> Tensor:
        """A reduction, as a chain of operations on pairs."""

        def combine(left: Tensor, right: Tensor) -> Tensor:
            if name == "sum":
                return self.elementwise("add", left, right, 1.0)  # ATen's `alpha`.
            return self.elementwise(FOLDING[name], left, right)

        if not labels.dim():
            return labels
        for axis in sorted({axis % labels.dim() for axis in axes}, reverse=True):
            if labels.shape == (self.groups,) and (labels % self.base).diff().any():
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
        groups = labels % self.base
        within_groups = ((groups == best % self.base) | (groups == SHARED)).all()
        if labels.numel() > 2 * best.numel() and within_groups:
            tied = self.elementwise("eq", labels, best)
            total = self.fold("sum", self.elementwise("where", tied, labels, 0.0), axes, True)
            mean = self.elementwise("div", total, self.fold("sum", tied, axes, True))
            best = self.elementwise("sloped", best, mean)
        return best if keep else best.squeeze(axes)

    def across_groups(self, name: str, step: int) -> Tensor:
        if name == "prod":
            raise UntraceableError("prod, over all groups")
        if name == "amin":
            return self.shared("neg", self.step("greatest", self.step("neg", step)))
        return self.shared("total" if name == "sum" else "greatest", step)

    def common_step(self, labels: Tensor) -> int:
        """The one step that gives every group its own value."""
        steps = (labels // self.base).flatten()
        groups = (labels % self.base).flatten()
        in_order = not groups.any() or groups.equal(torch.arange(1, self.base))
        if (steps != steps[0]).any() or not in_order:
            raise UntraceableError("a result that treats some groups differently from others")
        return int(steps[0])
