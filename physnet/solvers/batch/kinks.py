"""The derivatives that Newton's method needs, where a user's formula has a kink.

At `d = 0`, autograd gives `abs(d)**2` no curvature, and `abs(d)**1.5` a curvature that is NaN. Such
states are common, since a solve starts with no drops and a dead end never has one. So the highest
derivative `D` is taken as

    median(D(u - h), D(u), D(u + h)),

entry by entry, where the offset `h` is a few roundings of the state. On a smooth stretch, the
median is `D(u)`. On a kink it is the value beside it, and it stays finite for a power law.
A lower derivative may be 0 / 0 there, as `d / abs(d).sqrt()` is. It is then the mean of both sides.

Near its kink, a power law is far stiffer than the rest of the network. So `smooth_share` compares
the largest entry with the largest one further away, and is below 1 only there.

This module does that in kernels, and `plain_kinks.py` in torch.
"""

import math
from collections.abc import Sequence

import numpy as np

from physnet.kernels.jit import inlined
from physnet.kernels.jitstruct import JitStruct, launch, method
from physnet.kernels.lanes import (
    TINY,
    Floats,
    Ints,
    Lanes,
    add,
    aligned_zeros,
    any_positive,
    choose,
    copy,
    gather,
    larger,
    largest,
    load,
    magnitude,
    padded,
    put,
    smaller,
    store,
    zero_like,
)
from physnet.solvers.batch.assembly import Assembly, run
from physnet.solvers.batch.terms import Terms
from physnet.tracing.program import INPUTS
from physnet.tracing.recorder import Trace

# Offsets, as shares of the state's size.
NEAR = 4e-15
NEAR_POSITIONS = 1e-12  # A position is its start plus a displacement, so it has fewer digits.
FILL = 1e-12  # For the mean of both sides. A quadrature's inner points must clear the kink too.
FAR = 1e-4

# Over the near offset, a smooth entry changes by less than the sum of these two.
SMOOTH = 1e-9  # Of itself.
STEEPEST = 100.0  # Times the offset, of the largest entry.

# Compared with the entries at the far offset:
NEGLIGIBLE = 1e-8  # At the origin, those below this share are zero, as for `d**4`.
SINGULAR = 10.0  # Those this many times larger belong to a power law's kink.

# These are smooth everywhere. A quotient or a logarithm is not: consider `sin(d) / d` and
# `d * log(d * d)` at zero.
_SMOOTH_STEPS = {
    *("same", "add", "sub", "rsub", "mul", "neg", "lerp"),
    *("exp", "exp2", "expm1", "erf", "erfc", "sigmoid"),
    *("sin", "cos", "atan", "sinh", "cosh", "tanh", "asinh"),
}


def may_have_kinks(terms: Sequence[Terms], traces: Sequence[Trace] | None = None) -> bool:
    """Whether any term is a user's, and is not known from its trace to be smooth."""
    if traces is None:
        return any(term.label for term in terms)
    users = [(term, traced) for term, traced in zip(terms, traces) if term.label]
    return not all(_is_smooth(traced, len(term.parameters)) for term, traced in users)


def _is_smooth(traced: Trace, parameters: int) -> bool:
    """Whether it is smooth in the unknowns: all of its variables but the last `parameters`."""
    steps = traced.program.steps
    unknowns = sum(step[0] == "variable" for step in steps) - parameters
    moving = {i for i, step in enumerate(steps) if step[0] == "variable" and step[1] < unknowns}
    for i, (name, *operands) in enumerate(steps):
        if name in (*INPUTS, "number") or moving.isdisjoint(operands):
            continue
        moving.add(i)
        if name == "pow":
            kind, exponent, *_ = steps[operands[1]]
            smooth = kind == "number" and exponent >= 0 and exponent % 1 == 0
        elif name == "div":
            smooth = operands[1] not in moving
        else:
            smooth = name in _SMOOTH_STEPS
        if not smooth:
            return False
    return True


def uneven(count: int) -> Floats:
    """Numbers in (-1, 1), by the golden ratio, so that no sum or difference of a few is zero."""
    golden = (math.sqrt(5) - 1) / 2
    return 2 * (np.arange(1, count + 1) * golden % 1) - 1


class Kinks(JitStruct):
    """Runs an assembly at `state`, and also beside it where that is on a kink.

    Args:
        length: A typical distance between positions, or 0 for scalars.
        possible: Whether the terms may have kinks. If not, the assembly is run once.

    Attributes:
        smooth_share: For each lane, the share of the largest entry that no kink accounts for.
    """

    def __init__(
        self,
        assembly: Assembly,
        unknowns: Sequence[Ints],
        state: Floats,
        length: float,
        possible: bool,
    ) -> None:
        lanes = state.shape[1:]
        self.assembly = assembly
        self.state = state
        self.length = float(length)
        self.near = NEAR_POSITIONS if length else NEAR
        self.possible = possible
        columns = [np.repeat(uneven(index.shape[1]), padded(len(index))) for index in unknowns]
        self.direction = np.concatenate([(), *columns])
        rows = len(assembly.values) if possible else 0
        self.above = aligned_zeros(rows, *lanes)
        self.centre = aligned_zeros(rows, *lanes)
        self.smooth_share = np.ones(math.prod(lanes))
        self.compile()

    @method
    def run_beside(self) -> None:
        """A quick estimate of `run_median`, from one side alone."""
        if self.possible:
            self._run_at(self.near)
        else:
            run(self.assembly, self.state)

    @method
    def run_filled(self) -> None:
        """Run the assembly, with the mean of both sides in place of any NaN."""
        values = self.assembly.values
        run(self.assembly, self.state)
        if not self.possible or not any_positive(_unless_nan(largest(values), 0.0, 1.0)):
            return
        copy(values, self.centre)
        self._run_at(FILL)
        copy(values, self.above)
        self._run_at(-FILL)
        for i in range(len(values)):
            centre = load(self.centre, i)
            mean = 0.5 * (load(self.above, i) + load(values, i))
            store(values, i, _unless_nan(centre, centre, mean))

    @method
    def run_median(self) -> None:
        """Run the assembly, with the median of three states for any entry that is on a kink."""
        values = self.assembly.values
        if not self.possible:
            run(self.assembly, self.state)
            return
        self._run_at(self.near)
        copy(values, self.above)
        self._run_at(0.0)
        kinked = zero_like(values)
        least = STEEPEST * self.near * largest(values) + TINY
        for i in range(len(values)):
            change = magnitude(load(values, i) - load(self.above, i))
            limit = SMOOTH * magnitude(load(values, i)) + least
            kinked = choose(limit - change, kinked, 1.0)  # NaN counts as a kink.
        put(self.smooth_share, values, 1.0)
        if any_positive(kinked):
            copy(values, self.centre)
            self._take_median()

    @method
    def _take_median(self) -> None:
        values = self.assembly.values
        self._run_at(FAR)
        far = largest(values)
        self._run_at(-FAR)
        far = larger(far, largest(values))

        self._run_at(-self.near)
        for i in range(len(values)):
            store(values, i, _median(load(values, i), load(self.centre, i), load(self.above, i)))

        away_from_origin = largest(self.state) + self.length
        flat = choose(away_from_origin, 0.0, NEGLIGIBLE * far - largest(values))
        for i in range(len(values)):
            store(values, i, choose(flat, 0.0, load(values, i)))
        share = SINGULAR * far / largest(values)
        put(self.smooth_share, values, choose(share, smaller(share, 1.0), 1.0))

    @method
    def _run_at(self, offset: float) -> None:
        """Run the assembly at an `offset`, which is a share of the state's size."""
        local = self.assembly.local
        size = larger(largest(self.state), self.length)
        distance = offset * choose(size, size, 1.0)
        gather(self.state, self.assembly.index, local)
        for i in range(len(local)):
            add(local, i, distance * self.direction[i])
        for address in self.assembly.kernels:
            launch(address)


@inlined
def _unless_nan(value: Lanes, usual: Lanes, otherwise: Lanes) -> Lanes:
    return choose(1.0 + magnitude(value), usual, otherwise)


@inlined
def _median(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """The middle value, or the mean of two if the third is NaN. Otherwise, it is infinite.

    It must be odd. If an entry and its negative came from different states, a block would no
    longer ignore translations, and its huge curvature would pin its nodes.
    """
    middle = larger(smaller(a, b), smaller(larger(a, b), c))
    middle = _unless_nan(a, middle, 0.5 * (b + c))
    middle = _unless_nan(b, middle, 0.5 * (a + c))
    middle = _unless_nan(c, middle, 0.5 * (a + b))
    return _unless_nan(middle, middle, math.inf)
