"""One network's training, checked and ready: its task, its settings and its progress."""

import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from physnet._checks import Values, as_count, as_number, as_seed, require_memory
from physnet.errors import InputError, PhysnetError, SolveError
from physnet.kernels.lanes import Floats, Ints
from physnet.networks.autograd import RATE_ADVICE, solving
from physnet.networks.base import Network, require_network, squared_error
from physnet.networks.constants import require_no_own_parameters
from physnet.networks.warm import WarmStarts
from physnet.optim.base import MakeOptimizer
from physnet.optim.groups import Rates, parameter_groups
from physnet.optim.rates import rate_units, rounding_loss, scaled
from physnet.rules.base import Rule
from physnet.rules.hardware import Hardware, flaws_of
from physnet.rules.local import Aging, Gradient, Intermittent, as_rule
from physnet.rules.supervisor import Supervisor, as_eta
from physnet.training.history import History
from physnet.training.schedule import RateSettings, Schedule, Setting, as_rate

OVERFLOWED = "the parameters overflowed."
FAIR_TRIAL = 20  # Steps, after which the error should have fallen.
SAME_MINIMUM = 1e-4  # Of the largest output. Even floppy networks place their targets far better.
COMPARED_AT_ONCE = 256  # Samples.
RECENT = 1000  # Steps. A rate that adapts is reported as its median over these.
NEVER = -1.0  # A tolerance that no loss meets.


class Snapshot(NamedTuple):
    """What a run needs to go back to an earlier step."""

    done: int
    optimizer_began: int
    parameters: list[Tensor]
    streams: list[Mapping[str, Any]]  # Of noise, drift and shuffling.
    queue: Ints
    warm: WarmStarts


class Run:
    """The arguments are those of `train`. It has its own copy of the rule, until `share_rule`.

    Attributes:
        done: The number of steps so far.
        loss, update, effort: Their history, up to `done`.
        optimizer_began: The step at which the base optimizer began, with an empty memory.
        rate_factors: What multiplies `lr` at each step. A `RateSearch` sets them.
    """

    def __init__(
        self,
        net: Network,
        x: Values,
        y: Values,
        *,
        steps: int,
        lr: RateSettings | None,
        eta: Setting,
        rule: str | Rule = "coupled",
        batch_size: int | None = None,
        repeat: int | None = None,
        noise: float = 0.0,
        drift: float = 0.0,
        hardware: Hardware | None = None,
        seed: int | None = None,
        tolerance: float | None = None,
        base: MakeOptimizer = torch.optim.SGD,
        **base_options: Any,
    ) -> None:
        require_network(net, "train", "For a larger model, loop with CoupledLearningOptimizer.")
        for function in net.user_functions():
            require_no_own_parameters(function)
        self.net = net
        self.x, self.y = net.checked_rows(x, y)
        self.steps = as_count(steps, "steps", 0)
        self.batch = len(self.x)
        if batch_size is not None:
            self.batch = min(as_count(batch_size, "batch_size"), len(self.x))
        self.repeat = None if repeat is None else as_count(repeat, "repeat")
        if self.repeat:
            if batch_size not in (None, 1):
                raise InputError("repeat shows the samples one at a time; drop batch_size.")
            self.batch = 1
        self.tolerance = NEVER if tolerance is None else as_number(tolerance, "tolerance")

        self.eta = Schedule(eta, as_eta, self.steps)
        self.finds_rate = lr is None
        self._set_lr(1.0 if lr is None else lr)
        self.base = base
        self.base_options = base_options
        self.hardware = hardware

        # The first child is what an optimizer with this seed would use.
        physics_seed, shuffling_seed = np.random.SeedSequence(as_seed(seed)).spawn(2)
        rule = copy.deepcopy(as_rule(rule))
        (flaws,) = flaws_of(hardware, [net])
        self.supervisor = Supervisor(net, rule, self.eta.at(0), noise, drift, physics_seed, flaws)
        self._shuffler = np.random.default_rng(shuffling_seed)
        self._queue = np.arange(0)  # The rest of the epochs that have been shuffled.

        history = f"A history of {self.steps:,} steps"
        require_memory(40 * self.steps, history, "Train in shorter runs.")
        self.loss = np.empty(self.steps)
        self.update = np.empty(self.steps)
        self.effort = np.empty((2, self.steps))
        self.rate_factors = np.ones(self.steps + 1)
        self.done = 0
        self.optimizer_began = 0
        self.failure: PhysnetError | None = None
        self.compiled = False
        self._seed = seed

    def share_rule(self, rule: str | Rule) -> None:
        """Follow the caller's own object, so that changes to it take effect."""
        self.supervisor.rule = as_rule(rule)

    def measure_units(self) -> None:
        """Make `lr` the unit that `rate_factors` multiply, or fail if no step can be taken."""
        supervisor = self.supervisor
        settings = {
            "eta": self.eta.at(0),
            "rule": supervisor.rule,
            "noise": supervisor.noise,
            "hardware": self.hardware,
            "seed": self._seed,
            "base": self.base,
            **self.base_options,
        }
        try:
            units = rate_units(self.net, self.x, self.y, settings)
        except SolveError as error:
            self.fail(error)
            return
        if units is not None:
            self._set_lr(scaled(units, 1.0))

    @property
    def is_noisy(self) -> bool:
        """Whether the loss would vary from step to step, even with a perfect rate."""
        supervisor = self.supervisor
        rule = supervisor.rule
        erratic_rule = isinstance(rule, Intermittent) or (isinstance(rule, Aging) and rule.period)
        disturbed = supervisor.noise or supervisor.drift or self.net.is_noisy
        return bool(self.batch < len(self.x) or disturbed or erratic_rule)

    def _set_lr(self, lr: RateSettings) -> None:
        self._lr: Schedule | dict[str, Schedule]
        if isinstance(lr, Mapping):
            self._lr = {key: Schedule(each, as_rate, self.steps) for key, each in lr.items()}
        else:
            self._lr = Schedule(lr, as_rate, self.steps)
        self.groups, _ = parameter_groups(self.net, [self.net], self._scheduled_lr(0, 1.0))

    def rates(self, group: str, steps: int) -> Floats:
        """Those of the parameter group with this name, for the next `steps`."""
        schedule = self._lr[group] if isinstance(self._lr, dict) else self._lr
        return schedule.values(self.done, steps) * self.rate_factors[self.done : self.done + steps]

    def lr_at(self, step: int) -> Rates:
        return self._scheduled_lr(step, self.rate_factors[step].item())

    def _scheduled_lr(self, step: int, factor: float) -> float | dict[str, float]:
        if isinstance(self._lr, dict):
            return {key: factor * schedule.at(step) for key, schedule in self._lr.items()}
        return factor * self._lr.at(step)

    def follow_eta(self) -> None:
        """Give the supervisor the nudge of the next step. Kernels read it from the schedule."""
        if self.eta.varies:
            for group in self.supervisor.groups:
                group["eta"] = self.eta.at(self.done)

    def reread_schedules(self) -> None:
        rates = self._lr.values() if isinstance(self._lr, dict) else [self._lr]
        for schedule in (self.eta, *rates):
            schedule.forget()

    @property
    def optimizer_steps(self) -> int:
        return self.done - self.optimizer_began

    @property
    def finished(self) -> bool:
        converged = self.done > 0 and self.loss[self.done - 1] <= self.tolerance
        return bool(converged) or self.done == self.steps or self.failure is not None

    def next_batches(self, steps: int) -> Ints:
        """The samples of the next `steps` batches, cut from a stream of shuffled epochs."""
        samples = len(self.x)
        if self.repeat:
            return np.arange(self.done, self.done + steps)[:, None] // self.repeat % samples
        if self.batch == samples:
            return np.broadcast_to(np.arange(samples), (steps, samples))
        needed = steps * self.batch
        if len(self._queue) < needed:
            epochs = math.ceil((needed - len(self._queue)) / samples)
            shuffled = self._shuffler.random((epochs, samples)).argsort(1)
            self._queue = np.r_[self._queue, shuffled.ravel()]
        chosen, self._queue = np.split(self._queue, [needed])
        return chosen.reshape(steps, self.batch)

    def put_back(self, batches: Ints) -> None:
        """Return the last `batches`, which were not used, to the stream."""
        self._queue = np.r_[batches.ravel(), self._queue]

    def record(self, losses: ArrayLike, updates: ArrayLike, effort: Floats) -> None:
        """Count some steps as done. `effort` has a column for each."""
        end = self.done + np.size(losses)
        self.loss[self.done : end] = losses
        self.update[self.done : end] = updates
        self.effort[:, self.done : end] = effort
        self.done = end

    def fail(self, error: PhysnetError) -> None:
        message = f"At step {self.done}: {error}"
        has_stepped = self.done > 0 or str(error) == OVERFLOWED
        if isinstance(error, SolveError) and has_stepped and not self.finds_rate:
            message += f" {RATE_ADVICE}"
        self.failure = type(error)(message)

    def snapshot(self) -> Snapshot:
        parameters = [values.detach().clone() for values in self.net.parameters()]
        streams = [rng.bit_generator.state for rng in self._generators()]
        warm = self.supervisor.warm.copy()
        return Snapshot(self.done, self.optimizer_began, parameters, streams, self._queue, warm)

    def restore(self, snapshot: Snapshot) -> None:
        """The run's loop must then be restored too."""
        with torch.no_grad():
            for values, saved in zip(self.net.parameters(), snapshot.parameters):
                values.copy_(saved)
        for rng, stream in zip(self._generators(), snapshot.streams):
            rng.bit_generator.state = stream
        self.supervisor.warm = snapshot.warm.copy()
        self.supervisor.step = snapshot.done
        self.done = snapshot.done
        self.optimizer_began = snapshot.optimizer_began
        self._queue = snapshot.queue
        self.failure = None

    def _generators(self) -> list[np.random.Generator]:
        return [self.supervisor.noise_rng, self.supervisor.drift_rng, self._shuffler]

    def history(self) -> History:
        loss = torch.from_numpy(self.loss[: self.done])
        update = torch.from_numpy(self.update[: self.done])
        iterations, factorisations = torch.from_numpy(self.effort[:, : self.done])
        recent = self.rate_factors[max(0, self.done - RECENT) : max(1, self.done)]
        lr = self._scheduled_lr(max(0, self.done - 1), np.median(recent).item())
        return History(loss, update, self.failure, self.compiled, iterations, factorisations, lr)

    def lost_nudge(self) -> str | None:
        """A warning, if a local rule has got nowhere in a circuit that is not reciprocal."""
        is_local = not isinstance(self.supervisor.rule, Gradient)
        if not (self.finds_rate and is_local and self.net.has_one_way_parts):
            return None
        losses = self.loss[: self.done]
        if len(losses) < FAIR_TRIAL or losses[0] <= rounding_loss(self.y, self.net):
            return None
        quarter = len(losses) // 4
        late = losses[-quarter:].mean()
        is_still_falling = late < 0.999 * losses[:quarter].mean()
        fell_at_once = late < 0.9 * losses[0]
        if is_still_falling or fell_at_once:
            return None
        return (
            "The error did not fall. This circuit has controlled sources or driven gates, through "
            "which a nudge comes back wrongly or not at all. If the parts that learn lie before "
            "those, pass rule='gradient'."
        )

    def disagreement(self) -> str | None:
        """A warning, if warm starts have followed another state than `net(x)` finds."""
        if self.done < 2 or not self.supervisor.warm:
            return None
        for x, y in zip(self.x.split(COMPARED_AT_ONCE), self.y.split(COMPARED_AT_ONCE)):
            try:
                with solving(x.device):
                    warm = self.net.settle(x, self.supervisor.warm).outputs
                    cold = self.net.settle(x, None).outputs
            except PhysnetError as error:
                return f"Training ended, but net(x) fails: {error}"
            if (warm - cold).abs().max() > SAME_MINIMUM * torch.cat([warm, y]).abs().max():
                return (
                    "Training followed another minimum than net(x) finds: the loss is "
                    f"{squared_error(warm, y).item():.1e} from the warm start, but "
                    f"{squared_error(cold, y).item():.1e} from a cold one. "
                    "Build the network with warm_start=False to train on the latter."
                )
        return None
