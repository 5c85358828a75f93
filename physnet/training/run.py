"""One network's training, checked and ready: its task, its settings and its progress."""

import copy
import math
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from physnet._checks import Values, as_count, as_number, as_seed, require_memory
from physnet.errors import InputError, PhysnetError
from physnet.kernels.lanes import Floats, Ints
from physnet.networks.autograd import solving
from physnet.networks.base import Network, require_network, squared_error
from physnet.networks.constants import require_no_own_parameters
from physnet.optim.base import MakeOptimizer
from physnet.optim.groups import Rates, parameter_groups
from physnet.rules.base import Rule
from physnet.rules.hardware import Hardware, flaws_of
from physnet.rules.local import as_rule
from physnet.rules.supervisor import Supervisor
from physnet.training.history import History

OVERFLOWED = "the parameters overflowed. Lower the learning rate."
SAME_MINIMUM = 1e-4  # Of the largest output. Even floppy networks place their targets far better.
COMPARED_AT_ONCE = 256  # Samples.
NEVER = -1.0  # A tolerance that no loss meets.


class Run:
    """The arguments are those of `train`. It has its own copy of the rule, until `share_rule`.

    Attributes:
        done: The number of steps so far.
        loss, update, effort: Their history, up to `done`.
    """

    def __init__(
        self,
        net: Network,
        x: Values,
        y: Values,
        *,
        steps: int,
        lr: Rates,
        eta: float,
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

        self.lr = lr
        self.groups, _ = parameter_groups(net, [net], lr)
        self.base = base
        self.base_options = base_options
        self.hardware = hardware

        # The first child is what an optimizer with this seed would use.
        physics_seed, shuffling_seed = np.random.SeedSequence(as_seed(seed)).spawn(2)
        rule = copy.deepcopy(as_rule(rule))
        (flaws,) = flaws_of(hardware, [net])
        self.supervisor = Supervisor(net, rule, eta, noise, drift, physics_seed, flaws)
        self._shuffler = np.random.default_rng(shuffling_seed)
        self._queue = np.arange(0)  # The rest of the epochs that have been shuffled.

        history = f"A history of {self.steps:,} steps"
        require_memory(32 * self.steps, history, "Train in shorter runs.")
        self.loss = np.empty(self.steps)
        self.update = np.empty(self.steps)
        self.effort = np.empty((2, self.steps))
        self.done = 0
        self.failure: PhysnetError | None = None
        self.compiled = False

    def share_rule(self, rule: str | Rule) -> None:
        """Follow the caller's own object, so that changes to it take effect."""
        self.supervisor.rule = as_rule(rule)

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
        self.failure = type(error)(f"At step {self.done}: {error}")

    def history(self) -> History:
        loss = torch.from_numpy(self.loss[: self.done])
        update = torch.from_numpy(self.update[: self.done])
        iterations, factorisations = torch.from_numpy(self.effort[:, : self.done])
        return History(loss, update, self.failure, self.compiled, iterations, factorisations)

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
