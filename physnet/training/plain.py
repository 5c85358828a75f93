"""Training through the optimizer, one step at a time."""

import contextlib
import copy
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from physnet._effort import counting
from physnet.errors import InputError, PhysnetError, SolveError
from physnet.networks.base import Network
from physnet.optim import CoupledLearningOptimizer
from physnet.training.run import OVERFLOWED, Run


class PlainLoop:
    """It takes any network, rule, optimizer and device."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.runs = [run]
        supervisor = run.supervisor
        with _borrowed(run.net):
            self.optimizer = CoupledLearningOptimizer(
                run.net,
                run.lr_at(run.done),
                supervisor.eta,
                rule=supervisor.rule,
                base=run.base,
                noise=supervisor.noise,
                drift=supervisor.drift,
                hardware=run.hardware,
                **run.base_options,
            )
        if len(self.optimizer.supervisors) > 1:
            raise InputError("train takes one physical network, but this one holds others.")
        (run.supervisor,) = self.optimizer.supervisors
        run.supervisor.load_state_dict(supervisor.state_dict())
        run.supervisor.warned = supervisor.warned
        self._lr = run.lr_at(run.done)

    def reread(self) -> None:
        """It has nothing to do, since each step reads the network and the rule."""

    def memory(self, run: Run) -> object:
        """What `restore` needs, beside the run's own snapshot."""
        return {values: copy.deepcopy(state) for values, state in self.optimizer.state.items()}

    def restore(self, run: Run, memory: object, *, fresh_optimizer: bool) -> None:
        self.optimizer.state.clear()
        if isinstance(memory, dict) and not fresh_optimizer:
            self.optimizer.state.update({key: copy.deepcopy(each) for key, each in memory.items()})
        else:
            run.optimizer_began = run.done

    def advance(self, most: int) -> None:
        """Take one step. If it fails or is interrupted, the parameters stay as they were."""
        run = self.run
        self._follow_schedules()
        weights = [values for group in self.optimizer.param_groups for values in group["params"]]
        before = [values.detach().clone() for values in weights]
        samples = slice(None) if run.batch == len(run.x) else run.next_batches(1)[0].tolist()
        with _borrowed(run.net), counting() as effort:
            try:
                loss = self.optimizer.backward(run.x[samples], run.y[samples])
                self.optimizer.step()
                moved = _distance(weights, before)
            except BaseException as error:
                with torch.no_grad():  # Ctrl-C may land between the step and the clipping.
                    for values, old in zip(weights, before):
                        values.copy_(old)
                if not isinstance(error, PhysnetError):
                    raise
                run.fail(error)
                return
        run.record([loss.item()], [moved], effort[:, None])

    def _follow_schedules(self) -> None:
        run = self.run
        run.follow_eta()
        lr = run.lr_at(run.done)
        if lr == self._lr:  # Some optimizers change their own rates.
            return
        self._lr = lr
        for group in self.optimizer.param_groups:
            group["lr"] = run.rates(group["name"], 1).item()


def _distance(after: list[Tensor], before: list[Tensor]) -> float:
    lengths = [(new.detach() - old).norm().item() for new, old in zip(after, before)]
    distance = math.hypot(*lengths)
    if not math.isfinite(distance):
        raise SolveError(OVERFLOWED)
    return distance


@contextlib.contextmanager
def _borrowed(net: Network) -> Iterator[None]:
    """Leave `net.rule` and `.grad` as the caller had them."""
    rule = net.rule
    grads = [(values, values.grad) for values in net.parameters()]
    for values, _ in grads:
        values.grad = None
    try:
        yield
    finally:
        net.rule = rule
        for values, grad in grads:
            values.grad = grad
