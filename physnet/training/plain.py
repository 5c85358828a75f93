"""Training through the optimizer, one step at a time."""

import contextlib
import math
from collections.abc import Iterator

import torch

from physnet.errors import InputError, PhysnetError, SolveError
from physnet.networks.base import Network
from physnet.optim import CoupledLearningOptimizer
from physnet.training.run import OVERFLOWED, Run


class PlainLoop:
    """Any network, rule, optimizer and device."""

    def __init__(self, run: Run) -> None:
        self.runs, self.run, supervisor = [run], run, run.supervisor
        options = {
            "rule": supervisor.rule,
            "noise": supervisor.noise,
            "drift": supervisor.drift,
            **run.base_options,
        }
        with _borrowed(run.net):
            self.optimizer = CoupledLearningOptimizer(
                run.net, run.lr, supervisor.eta, base=run.base, hardware=run.hardware, **options
            )
        if len(self.optimizer.supervisors) > 1:
            raise InputError("train takes one physical network, but this one holds others.")
        (run.supervisor,) = self.optimizer.supervisors
        run.supervisor.load_state_dict(supervisor.state_dict())
        run.supervisor.warned = supervisor.warned

    def advance(self, most: int) -> None:
        """Take one step."""
        run, optimizer = self.run, self.optimizer
        weights = [values for group in optimizer.param_groups for values in group["params"]]
        before = [values.detach().clone() for values in weights]
        chosen = slice(None) if run.batch == len(run.x) else run.next_batches(1)[0].tolist()
        with _borrowed(run.net):
            try:
                loss = optimizer.backward(run.x[chosen], run.y[chosen])
                optimizer.step()
                moved = math.hypot(
                    *((values.detach() - old).norm().item() for values, old in zip(weights, before))
                )
                if not math.isfinite(moved):
                    raise SolveError(OVERFLOWED)
            except BaseException as error:
                with torch.no_grad():  # Ctrl-C may land between the step and the clipping.
                    for values, old in zip(weights, before):
                        values.copy_(old)
                if not isinstance(error, PhysnetError):
                    raise
                run.fail(error)
                return
        run.record([loss.item()], [moved])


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
