"""Training with no `lr`. The run goes in stages, and a stage that goes wrong is taken again.

Where every step sees the same loss, the rate follows the "bold driver" heuristic: it grows after a
stage that lowers the loss, and is cut after one that raises it. Where the loss is noisy, a rise
says little. A constant rate is then chosen by trials of the first stage.
"""

from collections.abc import Generator
from typing import Protocol

import numpy as np
import torch

from physnet.errors import InputError, SolveError
from physnet.kernels.lanes import Floats
from physnet.optim.rates import (
    FIRST_OCTAVE,
    HARMLESS_RISE,
    HIGHEST_OCTAVE,
    LOWEST_OCTAVE,
    TRIAL_STEPS,
    OctaveSearch,
    rounding_loss,
)
from physnet.training.run import Run

CYCLE = 6  # Steps.
GROWTH = 1.1
SHORTEST_LEAP = 4.0  # Times the rate of the other steps.
LONGEST_LEAP = 1000.0
LEAP_GROWTH = 1.3
LEAP_CUT = 2.5
EXPLORING_STEPS = 200  # After these, rates grow ever more slowly, so that fewer stages are lost.
STAGE_SHARE = 1 / 64  # Of the steps so far. Longer stages leave more of the time to the kernels.
BLOW_UP = 100.0  # A rise by this factor earns a cut to an eighth, and not to a half.
SUSPICIOUS_RISE = 4.0  # Of a noisy loss, from one stage's mean to the next.

# It yields the factor of each step of a stage, and is sent their losses, or `None` for a failure.
Stages = Generator[Floats, Floats | None, None]


class Loop(Protocol):
    def advance(self, most: int) -> None: ...

    def memory(self, run: Run) -> object: ...

    def restore(self, run: Run, memory: object, *, fresh_optimizer: bool) -> None: ...


class RateSearch:
    """Chooses the rates of one run.

    Advance the loop by up to `steps_left`, and call `review` whenever that is zero.

    Attributes:
        kept: The steps up to this one are final.
    """

    def __init__(self, run: Run, loop: Loop) -> None:
        self.run = run
        self.kept = run.done
        self._loop = loop
        self._rounding = rounding_loss(run.y, run.net)
        self._stages = self._constant() if run.is_noisy else self._bold_driver()
        self._remember()
        self._begin(next(self._stages))

    @property
    def steps_left(self) -> int:
        return 0 if self.run.finished else self._end - self.run.done

    def review(self) -> None:
        """Keep the stage or go back, and set the rates of the next."""
        run = self.run
        losses = None if run.failure is not None else run.loss[self.kept : run.done].copy()
        if losses is None and not self._is_rates_fault():
            self.kept = run.done
            return
        self._begin(self._stages.send(losses))

    def advance(self, most: int) -> None:
        """Take up to `most` steps that are final, in a loop that has no other run.

        If a stage is longer, it is first tried whole, and then taken again in parts. So a callback
        sees no step that is later undone, and does not change the result.
        """
        run = self.run
        if run.done == self.kept:
            self._remember()  # A callback may have changed the network.
            start = self._start
            self._pass_stage()
            if run.done - start[0].done <= most:
                return
            run.restore(start[0])
            self._loop.restore(run, start[1], fresh_optimizer=self._is_retry)
        self._loop.advance(min(most, self.kept - run.done))
        if run.failure is not None:  # The network was changed after its stage was tried.
            run.failure = None
            self._remember()
            self._begin(self._factors)
            self.advance(most)

    def _pass_stage(self) -> None:
        begin = self.kept
        self._is_retry = False
        try:
            while self.kept == begin and self.run.failure is None:
                while self.steps_left:
                    self._loop.advance(self.steps_left)
                self.review()
        except BaseException:
            self._go_back()
            raise

    def _begin(self, factors: Floats) -> None:
        run = self.run
        self._factors = factors
        self._end = min(self.kept + len(factors), run.steps)
        run.rate_factors[self.kept : self._end] = factors[: self._end - self.kept]

    def _remember(self) -> None:
        self.kept = self.run.done
        self._start = self.run.snapshot(), self._loop.memory(self.run)

    def _go_back(self) -> None:
        """The optimizer forgets its momentum, which might carry it uphill at any rate."""
        snapshot, memory = self._start
        self.run.restore(snapshot)
        self._loop.restore(self.run, memory, fresh_optimizer=True)
        self._is_retry = True

    def _is_rates_fault(self) -> bool:
        """Whether a lower rate might avoid the run's failure."""
        run = self.run
        could_be = isinstance(run.failure, SolveError | InputError)
        return could_be and run.done > 0 and self._factors.max() > 2.0**LOWEST_OCTAVE

    def _stage_length(self, multiple: int) -> int:
        return multiple * max(1, int(STAGE_SHARE * self.kept / multiple))

    def _bold_driver(self) -> Stages:
        run = self.run
        if run.base is torch.optim.SGD and not run.base_options.get("momentum"):
            return self._with_leaps()
        return self._without_leaps()

    def _without_leaps(self) -> Stages:
        factor = 2.0**FIRST_OCTAVE
        while True:
            factors = np.full(self._stage_length(CYCLE), factor)
            factors[-1] /= 4  # No loss of this stage shows what its last step did.
            losses = yield factors
            if self._is_rejected(losses):
                factor /= self._cut(losses)
                self._go_back()
                continue
            if self._has_fallen(losses):
                factor = min(factor * self._growth(2 * GROWTH - 1), 2.0**HIGHEST_OCTAVE)
            self._remember()

    def _with_leaps(self) -> Stages:
        """Plain descent is much faster with one long step in each cycle (Grimmer, 2024).

        It moves along the soft modes, and the short steps damp the stiff modes that it excites.
        """
        factor = 2.0**FIRST_OCTAVE
        leap = SHORTEST_LEAP
        while True:
            factors = np.full(self._stage_length(CYCLE), factor)
            factors[::CYCLE] *= leap
            losses = yield factors
            short_steps_rise = losses is None or self._has_risen(losses[-2:], 1 + 1e-4)
            if self._is_rejected(losses):
                if leap == SHORTEST_LEAP:
                    factor /= self._cut(losses)
                elif short_steps_rise:
                    factor /= 2
                else:
                    leap = max(leap / LEAP_CUT, SHORTEST_LEAP)
                self._go_back()
                continue
            if self._has_fallen(losses) and short_steps_rise:
                factor /= GROWTH**2
            elif self._has_fallen(losses):
                factor = min(factor * self._growth(GROWTH), 2.0**HIGHEST_OCTAVE)
                leap = min(leap * self._growth(LEAP_GROWTH), LONGEST_LEAP)
            self._remember()

    def _has_risen(self, losses: Floats, by: float) -> bool:
        return bool(losses[-1] > by * max(losses[0], self._rounding))

    def _has_fallen(self, losses: Floats | None) -> bool:
        return losses is not None and bool(self._rounding < losses[-1] <= losses[0])

    def _is_rejected(self, losses: Floats | None) -> bool:
        if losses is None:
            return True
        # Small rises are allowed, but they must not add up to more than the run began with.
        is_worse = self.kept > 0 and losses[-1] > max(self.run.loss[0], self._rounding)
        has_risen = is_worse or self._has_risen(losses, HARMLESS_RISE)
        return bool(has_risen and self._factors.max() > 2.0**LOWEST_OCTAVE)

    def _cut(self, losses: Floats | None) -> float:
        return 8.0 if losses is None or self._has_risen(losses, BLOW_UP) else 2.0

    def _growth(self, at_first: float) -> float:
        return float(at_first ** min(1.0, EXPLORING_STEPS / max(self.kept, 1)) ** 0.5)

    def _constant(self) -> Stages:
        walk = OctaveSearch(self._rounding)
        while not walk.done:
            walk.report((yield np.full(TRIAL_STEPS, walk.factor)))
            self._go_back()

        factor = walk.factor
        previous = np.inf
        while True:
            factors = np.full(self._stage_length(TRIAL_STEPS), factor)
            losses = yield factors
            if losses is not None and losses.mean() > SUSPICIOUS_RISE * previous:
                # Harder samples raise the loss too. If they are the cause, a lower rate is no help.
                self._go_back()
                gentle = yield factors / 8
                self._go_back()
                blamed = gentle is not None and gentle.mean() < losses.mean() / 2
                losses = None if blamed else (yield factors)
            if losses is None:
                factor /= 2
                self._go_back()
                continue
            previous = max(losses.mean(), self._rounding)
            self._remember()
