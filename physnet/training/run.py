"""One network's training, checked and ready: its task, its optimizer's settings and its progress."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from physnet._checks import as_count, as_number, as_seed, require_memory
from physnet.errors import InputError, PhysnetError
from physnet.kernels.lanes import Ints
from physnet.networks.autograd import solving
from physnet.networks.base import Network, require_network, squared_error
from physnet.networks.constants import require_no_own_parameters
from physnet.optim.groups import parameter_groups
from physnet.rules.base import Rule
from physnet.rules.hardware import Hardware, flaws_of
from physnet.rules.local import as_rule
from physnet.rules.supervisor import Supervisor
from physnet.training.history import History

OVERFLOWED = "the parameters overflowed. Lower the learning rate."
SAME_MINIMUM = (
    1e-4  # Of the largest output. Floppy networks place their targets far better than this.
)


class Run:
    """The arguments are those of `train`. It has its own copy of the rule, unless `share_rule` is called."""

    def __init__(
        self,
        net: Network,
        x: Any,
        y: Any,
        *,
        steps: int,
        lr: float | Mapping[str, float],
        eta: float,
        rule: str | Rule = "coupled",
        batch_size: int | None = None,
        repeat: int | None = None,
        noise: float = 0.0,
        drift: float = 0.0,
        hardware: Hardware | None = None,
        seed: int | None = None,
        tolerance: float | None = None,
        base: Callable[..., torch.optim.Optimizer] = torch.optim.SGD,
        **base_options: Any,
    ) -> None:
        require_network(net, "train", "For a larger model, loop with CoupledLearningOptimizer.")
        for function in net.user_functions():
            require_no_own_parameters(function)
        self.x, self.y = net.checked_rows(x, y)
        self.net, self.steps, self.lr = net, as_count(steps, "steps", 0), lr
        self.batch = (
            len(self.x)
            if batch_size is None
            else min(as_count(batch_size, "batch_size"), len(self.x))
        )
        self.repeat = None if repeat is None else as_count(repeat, "repeat")
        if self.repeat and batch_size not in (None, 1):
            raise InputError("repeat shows the samples one at a time; drop batch_size.")
        self.batch = 1 if self.repeat else self.batch
        self.tolerance = -1.0 if tolerance is None else as_number(tolerance, "tolerance")
        self.groups, _ = parameter_groups(net, [net], lr)
        self.base, self.base_options, self.hardware = base, base_options, hardware

        # The first child is what an optimizer with this seed would use.
        physics, shuffling = np.random.SeedSequence(as_seed(seed)).spawn(2)
        self.supervisor = Supervisor(
            net,
            copy.deepcopy(as_rule(rule)),
            eta,
            noise,
            drift,
            physics,
            *flaws_of(hardware, [net]),
        )
        self._shuffler, self._queue = np.random.default_rng(shuffling), np.arange(0)
        require_memory(
            16 * self.steps, f"A history of {self.steps:,} steps", "Train in shorter runs."
        )
        self.loss, self.update, self.done = np.empty(self.steps), np.empty(self.steps), 0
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
        count, needed = len(self.x), steps * self.batch
        if self.repeat:
            return np.arange(self.done, self.done + steps)[:, None] // self.repeat % count
        if self.batch == count:
            return np.broadcast_to(np.arange(count), (steps, count))
        if len(self._queue) < needed:
            epochs = -((len(self._queue) - needed) // count)
            fresh = self._shuffler.random((epochs, count)).argsort(1)
            self._queue = np.r_[self._queue, fresh.ravel()]
        chosen, self._queue = self._queue[:needed], self._queue[needed:]
        return chosen.reshape(steps, self.batch)

    def put_back(self, picks: Ints) -> None:
        """Return the last batches of `picks`, which were not used, to the stream."""
        self._queue = np.r_[picks.ravel(), self._queue]

    def record(self, losses: Any, updates: Any) -> None:
        taken = slice(self.done, self.done + len(losses))
        self.loss[taken], self.update[taken], self.done = losses, updates, taken.stop

    def fail(self, error: PhysnetError) -> None:
        self.failure = type(error)(f"At step {self.done}: {error}")

    def history(self) -> History:
        loss, update = (
            torch.from_numpy(values[: self.done]) for values in (self.loss, self.update)
        )
        return History(loss, update, self.failure, self.compiled)

    def disagreement(self) -> str | None:
        """A warning, if warm starts have followed another state than `net(x)` finds."""
        if self.done < 2 or not self.supervisor.warm:
            return None
        for x, y in zip(self.x.split(256), self.y.split(256)):
            try:
                with solving(x.device):
                    warm, cold = (
                        self.net.settle(x, start).outputs for start in (self.supervisor.warm, None)
                    )
            except PhysnetError as error:
                return f"Training ended, but net(x) fails: {error}"
            if (warm - cold).abs().max() > SAME_MINIMUM * torch.cat([warm, y]).abs().max():
                errors = [squared_error(outputs, y).item() for outputs in (warm, cold)]
                return (
                    "Training followed another minimum than net(x) finds: the loss is {:.1e} from the warm start, but "
                    "{:.1e} from a cold one. Build the network with warm_start=False to train on the latter."
                ).format(*errors)
        return None
