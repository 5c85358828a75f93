"""One network's training, checked and ready: its task, its optimizer's settings and its progress."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch

from physnet._checks import as_count, as_number, as_seed, require_memory
from physnet.errors import InputError, InputTypeError, PhysnetError, SolveError
from physnet.networks.base import Network
from physnet.optim import CoupledLearningOptimizer, parameter_groups
from physnet.rules.base import Rule
from physnet.rules.local import as_rule
from physnet.rules.supervisor import Supervisor
from physnet.solvers.base import Ints
from physnet.training.history import History


class Run:
    """The arguments are those of `train`."""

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
        noise: float = 0.0,
        drift: float = 0.0,
        seed: int | None = None,
        tolerance: float | None = None,
        base: Callable[..., torch.optim.Optimizer] = torch.optim.SGD,
        **base_options: Any,
    ) -> None:
        if not isinstance(net, Network):
            raise InputTypeError(
                f"train takes one physical network, not a {type(net).__name__}. "
                "For a larger model, loop with CoupledLearningOptimizer."
            )
        x, y = net._examples(x, y)
        self.x, self.y = (v.detach().reshape(-1, v.shape[-1]).double() for v in (x, y))
        self.net, self.steps, self.lr = net, as_count(steps, "steps", 0), lr
        self.batch = len(self.x) if batch_size is None else min(as_count(batch_size, "batch_size"), len(self.x))
        self.tolerance = -1.0 if tolerance is None else as_number(tolerance, "tolerance")
        self.groups = parameter_groups(net, [net], lr)
        self.base, self.base_options = base, base_options
        self.plain_sgd = base is torch.optim.SGD and not base_options

        # The first child is what an optimizer with this seed would use.
        physics, shuffling = np.random.SeedSequence(as_seed(seed)).spawn(2)
        self.supervisor = Supervisor(net, copy.deepcopy(as_rule(rule)), eta, noise, drift, physics)
        self._shuffler, self._queue = np.random.default_rng(shuffling), np.arange(0)
        require_memory(16 * self.steps, f"A history of {self.steps:,} steps", "Train in shorter runs.")
        self.loss, self.update, self.done = np.empty(self.steps), np.empty(self.steps), 0
        self.failure: PhysnetError | None = None

    @property
    def finished(self) -> bool:
        converged = self.done > 0 and self.loss[self.done - 1] <= self.tolerance
        return bool(converged) or self.done == self.steps or self.failure is not None

    def picks(self, steps: int) -> Ints:
        """The samples of the next `steps` batches, cut from a stream of shuffled epochs."""
        count, needed = len(self.x), steps * self.batch
        if self.batch == count:
            return np.broadcast_to(np.arange(count), (steps, count))
        if len(self._queue) < needed:
            epochs = -((len(self._queue) - needed) // count)
            fresh = self._shuffler.random((epochs, count)).argsort(1)
            self._queue = np.r_[self._queue, fresh.ravel()]
        chosen, self._queue = self._queue[:needed], self._queue[needed:]
        return chosen.reshape(steps, self.batch)

    def history(self) -> History:
        return History(
            torch.from_numpy(self.loss[: self.done]), torch.from_numpy(self.update[: self.done]), self.failure
        )


class PlainLoop:
    """Any network, rule and device, through the optimizer."""

    def __init__(self, run: Run) -> None:
        self.runs, self.run, supervisor = [run], run, run.supervisor
        with _borrowed(run.net):
            self.optimizer = CoupledLearningOptimizer(
                run.net, run.lr, supervisor.eta, rule=supervisor.rule, base=run.base,
                noise=supervisor.noise, drift=supervisor.drift, **run.base_options,
            )  # fmt: skip
        if len(self.optimizer._supervisors) > 1:
            raise InputError("train takes one physical network, but this one holds others.")
        self.optimizer._supervisors[0].load_state_dict(supervisor.state_dict())

    def advance(self, most: int) -> None:
        """Take one step."""
        run, optimizer = self.run, self.optimizer
        weights = [values for group in optimizer.param_groups for values in group["params"]]
        before = [values.detach().clone() for values in weights]
        chosen = slice(None) if run.batch == len(run.x) else run.picks(1)[0].tolist()
        with _borrowed(run.net):
            try:
                loss = optimizer.backward(run.x[chosen], run.y[chosen])
                optimizer.step()
                moved = math.hypot(*((values.detach() - old).norm().item() for values, old in zip(weights, before)))
                if not math.isfinite(moved):
                    raise SolveError("the parameters overflowed. Lower the learning rate.")
            except BaseException as error:
                with torch.no_grad():  # Ctrl-C may land between the step and the clipping.
                    for values, old in zip(weights, before):
                        values.copy_(old)
                if not isinstance(error, PhysnetError):
                    raise
                run.failure = type(error)(f"At step {run.done}: {error}")
                return
        run.loss[run.done], run.update[run.done] = loss.item(), moved
        run.done += 1


@contextlib.contextmanager
def _borrowed(net: Network) -> Iterator[None]:
    """Leave `net.rule` and `.grad` as the caller had them."""
    rule, grads = net.rule, [(values, values.grad) for values in net.parameters()]
    for values, _ in grads:
        values.grad = None
    try:
        yield
    finally:
        net.rule = rule
        for values, grad in grads:
            values.grad = grad
