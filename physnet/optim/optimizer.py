"""`CoupledLearningOptimizer`: a local rule fills `.grad`, and a torch optimizer takes the step."""

import io
import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from physnet._checks import Values, as_seed, as_tensor, require_finite
from physnet.errors import InputError, InputTypeError, SolveError, UnsupportedError
from physnet.networks.autograd import eager, with_rate_advice
from physnet.networks.base import Network, squared_error
from physnet.networks.constants import require_no_own_parameters
from physnet.optim.base import (
    MakeOptimizer,
    is_plain_sgd,
    make_base,
    step_without_hooks,
    steps_are_watched,
    without_compiler,
)
from physnet.optim.bounds import BoundsProjection, project_all
from physnet.optim.descent import descend
from physnet.optim.groups import Group, Rates, missing_rate, parameter_groups
from physnet.rules.base import Rule
from physnet.rules.hardware import Hardware, flaws_of
from physnet.rules.local import Gradient, as_rule
from physnet.rules.supervisor import Supervisor, as_eta

Loss = TypeVar("Loss")

# Our own state goes under this key of the first parameter group, as bytes.
# `torch.distributed.checkpoint` keeps nothing else whole.
STATE = "physnet"


class CoupledLearningOptimizer(Optimizer):
    """Trains physical networks by a local rule.

    It sets `net.rule` on every network in `model`. From then on, `loss.backward()` runs the clamped
    solve in place of backpropagation. Set `net.rule = None` to get exact gradients back.

    Args:
        model: A network, or any module that holds networks.
        lr: One rate, or a dict of rates by parameter name. `"other"` stands for every parameter
            that is not a network's.
        eta: The nudge, in (0, 1].
        rule: A rule's name, or a `physnet.rules.Rule`.
        base: The optimizer that takes the step. It gets `base_options`.
        noise: The standard deviation of each reading of an edge's power.
        drift: The standard deviation of the random move that each edge makes at each step.
        hardware: A real machine's constant flaws.
        seed: Of noise, drift and the rule's own randomness.

    Raises:
        InputError: If `model` holds no network, or a setting is out of its range.
        UnsupportedError: If the rule cannot train one of the networks.

    Example:
        >>> net = physnet.FlowNetwork(physnet.Graph([[0, 1], [1, 2]]), [0], [1], ground=[2])
        >>> optimizer = physnet.CoupledLearningOptimizer(net, lr=1.0)
        >>> x, y = torch.tensor([1.0]), torch.tensor([0.25])
        >>> for _ in range(100):
        ...     optimizer.zero_grad()
        ...     torch.nn.functional.mse_loss(net(x), y).backward()
        ...     optimizer.step()
        >>> round(net(x).item(), 6)
        0.25
    """

    def __init__(
        self,
        model: nn.Module,
        lr: Rates,
        eta: float = 1e-3,
        *,
        rule: str | Rule = "coupled",
        base: MakeOptimizer = torch.optim.SGD,
        noise: float = 0.0,
        drift: float = 0.0,
        hardware: Hardware | None = None,
        seed: int | None = None,
        **base_options: object,
    ) -> None:
        nets = _networks_in(model)
        rule = as_rule(rule)
        seeds = np.random.SeedSequence(as_seed(seed)).spawn(len(nets))
        self._model = model
        self._supervisors = [
            Supervisor(net, rule, eta, noise, drift, own_seed, flaws)
            for net, own_seed, flaws in zip(nets, seeds, flaws_of(hardware, nets))
        ]
        groups, self._waiting = parameter_groups(model, nets, lr)
        self._joined: list[str] = []  # The parameters that have begun to learn since.
        self._base = make_base(base, groups, base_options)
        defaults = {**self._base.defaults, "eta": as_eta(eta), STATE: None}
        super().__init__(self._base.param_groups, defaults)
        self.state = self._base.state
        self._share_groups()
        self._attach()

    @property
    def supervisors(self) -> list[Supervisor]:
        """One for each network."""
        return self._supervisors

    @property
    def eta(self) -> float:
        """The nudge. It may be changed between steps."""
        return self._supervisors[0].eta

    @eta.setter
    def eta(self, eta: float) -> None:
        for group in (self.defaults, *self.param_groups):
            group["eta"] = as_eta(eta)

    @property
    def rule(self) -> Rule:
        """The rule. It may be changed between steps."""
        return self._supervisors[0].rule

    @rule.setter
    def rule(self, rule: str | Rule) -> None:
        rule = as_rule(rule)
        for supervisor in self._supervisors:
            supervisor.check(rule)
        for supervisor in self._supervisors:
            supervisor.rule = rule

    # The update.

    @eager
    def backward(self, x: Values, y: Values) -> Tensor:
        """Run the free and clamped solves, and add minus the rule's batch-mean rate to `.grad`.

        Returns:
            The batch mean of `0.5 * sum((output - y)**2)`.

        Raises:
            InputError: If `x` or `y` has the wrong shape, or is not finite.
            SolveError: If a state cannot be found. `.grad` is then unchanged.
        """
        self._attach()
        net = self._model
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            self._warn_if_unwrapped()
        alone = isinstance(net, Network) and net.is_unaltered()
        if not alone or getattr(x, "requires_grad", False):
            return self._backward_through_autograd(x, y)

        (supervisor, *_) = self._supervisors
        try:
            loss, grads = supervisor.compiled_update(x, y) or supervisor.plain_update(x, y)
        except SolveError as error:
            raise with_rate_advice(error, supervisor) from None
        weights = supervisor.net.named_weights()
        for name, grad in grads.items():
            values = weights[name].values
            if values.grad is None:
                values.grad = grad if grad.dtype == values.dtype else grad.to(values.dtype)
            else:
                values.grad += grad
        return loss

    def _backward_through_autograd(self, x: Values, y: Values) -> Tensor:
        with torch.enable_grad():
            outputs = self._model(x)
            if isinstance(self._model, Network):
                batch = as_tensor(x, "x").shape[:-1]
                outputs = self._model.as_outputs(outputs, batch)
                y = self._model.as_outputs(y, batch)
            desired = as_tensor(y, "y", may_be_complex=outputs.is_complex()).to(outputs.device)
            if desired.shape != outputs.shape or not desired.numel():
                raise InputError(
                    f"y has shape {tuple(desired.shape)}, "
                    f"but the outputs have {tuple(outputs.shape)}."
                )
            require_finite(desired.abs() if desired.is_complex() else desired, "y")
            loss = squared_error(outputs, desired)
            loss.backward()
        return loss.detach().to(outputs.real.dtype)

    def zero_grad(self, set_to_none: bool = True) -> None:
        if not set_to_none:
            without_compiler(Optimizer.zero_grad)(self, set_to_none)
            return
        # Torch's own does the same, but takes a tenth of a small network's step.
        for group in self.param_groups:
            for values in group["params"]:
                values.grad = None

    # The step.

    @eager
    def step(self, closure: Callable[[], Loss] | None = None) -> Loss | None:  # type: ignore[override]
        """Take the base optimizer's step, and then clip to the bounds.

        Returns:
            What `closure` returns.

        Raises:
            InputError: If a gradient is not finite. Nothing is then changed.
        """
        hooked = self._optimizer_step_pre_hooks or self._optimizer_step_post_hooks
        if (hooked or steps_are_watched()) and type(self).step is CoupledLearningOptimizer.step:
            return self.profile_hook_step(type(self)._step)(self, closure)  # noqa: SLF001
        return self._step(closure)

    # Torch's wrapper for hooks is slow, so `step` adds it only where it has work to do.
    step.hooked = True  # type: ignore[attr-defined]

    def _step(self, closure: Callable[[], Loss] | None = None) -> Loss | None:
        if hasattr(self, "found_inf"):
            self._refuse_grad_scaler()
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        for name, entry in list(self._waiting.items()):
            if entry["params"][0].grad is not None:
                self._admit(name)
        if self._is_dry_run():
            self._step_base([])
            return loss

        usual = len(self._supervisors) == 1 and is_plain_sgd(self._base)
        if not (usual and descend(self._supervisors[0], self.param_groups)):
            self._step_base(self._projections())
        for supervisor in self._supervisors:
            supervisor.step += 1
            supervisor.has_updated = False
        return loss

    @torch.no_grad()
    def _step_base(self, projections: list[BoundsProjection]) -> None:
        try:
            step_without_hooks(self._base)
        finally:  # Even Ctrl-C leaves the parameters within their bounds.
            project_all(projections)

    def _is_dry_run(self) -> bool:
        """`torch.distributed.checkpoint` steps on zeros at a rate of zero, to build the state."""
        if any(each.has_updated for each in self._supervisors):
            return False
        if any(group["lr"] for group in self.param_groups):
            return False
        grads = [values.grad for values in self._parameters() if values.grad is not None]
        return bool(grads) and not any(grad.any() for grad in grads)

    def _parameters(self) -> list[Tensor]:
        return [values for group in self.param_groups for values in group["params"]]

    @torch.no_grad()
    def _projections(self) -> list[BoundsProjection]:
        """For the physical parameters that are about to step, once their updates are checked."""
        remedy = "Nothing was changed; check the loss and the rule."
        found = []
        for supervisor in self._supervisors:
            for name, weight in supervisor.net.named_weights().items():
                leaves = [values for values in weight.stored if values.is_leaf]
                grads = [values.grad for values in leaves if values.grad is not None]
                for grad in grads:
                    require_finite(grad, f"{name}.grad", remedy)
                if grads:
                    found.append(BoundsProjection(supervisor, weight))
        return found

    # Parameters that begin to learn later.

    def _admit(self, name: str) -> None:
        """Give a group to a parameter that was waiting, unless the user has done so."""
        entry = self._waiting[name]
        (values,) = entry["params"]
        if not any(values is each for each in self._parameters()):
            if "lr" in entry and entry["lr"] is None:
                raise missing_rate(name, entry["name"])
            for supervisor in self._supervisors:
                supervisor.check(supervisor.rule)
            # Under a single rate it joins the first group, so that a scheduler covers it too.
            homes = [
                each for each in self.param_groups if entry["name"] in (None, each.get("name"))
            ]
            if homes:
                homes[0]["params"].append(values)
            else:
                self.add_param_group(dict(entry))
            self._joined.append(name)
        del self._waiting[name]

    def add_param_group(self, param_group: Group) -> None:
        if self.param_groups:  # Loading or a scheduler may have changed the nudge.
            self.defaults["eta"] = self.param_groups[0]["eta"]
        without_compiler(Optimizer.add_param_group)(self, param_group)

    # GradScaler.

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """On a yes, `GradScaler` sets `found_inf` before the step, which alone shows its use.

        Lightning asks too, and on a yes refuses to clip gradients. So the answer must depend on who
        asks, which only the caller's frame tells.
        """
        caller = sys._getframe(1).f_locals.get("self")  # noqa: SLF001
        return isinstance(caller, torch.amp.GradScaler) and not isinstance(self.rule, Gradient)

    def _refuse_grad_scaler(self) -> None:
        for name in ("found_inf", "grad_scale"):
            vars(self).pop(name, None)
        raise UnsupportedError(
            "GradScaler multiplies the loss, and so the nudge, which unscaling cannot undo. "
            "Use GradScaler(enabled=False); autocast alone is fine."
        )

    # Saving and copying.

    def state_dict(self) -> dict[str, Any]:
        """The base optimizer's state, with the random streams, the step count and warm starts."""
        state = without_compiler(Optimizer.state_dict)(self)
        supervisors = [each.state_dict() for each in self._supervisors]
        file = io.BytesIO()
        torch.save({"supervisors": supervisors, "joined": self._joined}, file)
        state["param_groups"][0][STATE] = file.getvalue()
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        groups = state_dict.get("param_groups")
        ours = state_dict  # Version 0.1 kept our state at the top.
        if groups and groups[0].get(STATE):
            ours = torch.load(io.BytesIO(groups[0][STATE]), weights_only=True)
        if len(ours.get("supervisors", ())) != len(self._supervisors):
            raise InputError(
                f"This state is not from a CoupledLearningOptimizer of {len(self._supervisors)} "
                "network(s). Build the optimizer as it was when it was saved."
            )
        for name in ours.get("joined", ()):
            if name in self._waiting:
                self._admit(name)
        without_compiler(Optimizer.load_state_dict)(self, state_dict)
        for supervisor, state in zip(self._supervisors, ours["supervisors"]):
            supervisor.load_state_dict(state)

    def __getstate__(self) -> dict[str, Any]:
        ours = ("_model", "_supervisors", "_base", "_waiting", "_joined")
        return {**super().__getstate__(), **{name: getattr(self, name) for name in ours}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).setdefault("_waiting", {})  # Version 0.1 lacks these two.
        vars(self).setdefault("_joined", [])
        for group in (self.defaults, *self.param_groups):
            group[STATE] = None
        self._share_groups()

    def _share_groups(self) -> None:
        """Let the base and the supervisors see our groups, which loading replaces."""
        groups = self._base.param_groups
        state = self._base.state
        # In place, because a base that wraps another optimizer shares these with it.
        if groups is not self.param_groups:
            groups[:] = self.param_groups
        if state is not self.state:
            state.clear()
            state.update(self.state)
        self.param_groups = groups
        self.state = state
        for supervisor in self._supervisors:
            supervisor.groups = groups

    def _attach(self) -> None:
        for supervisor in self._supervisors:
            if supervisor.net.rule is not supervisor:
                supervisor.net.rule = supervisor

    def _warn_if_unwrapped(self) -> None:
        modules = self._model.modules()
        wrapped = any(isinstance(each, nn.parallel.DistributedDataParallel) for each in modules)
        if not wrapped and torch.distributed.get_world_size() > 1:
            warnings.warn(
                "optimizer.backward is not averaging over processes. To average, give the "
                "optimizer the DistributedDataParallel wrapper, not the network inside it.",
                stacklevel=2,
            )


def _networks_in(model: object) -> list[Network]:
    """Those that can be trained. There must be at least one."""
    if not isinstance(model, nn.Module):
        raise InputTypeError(
            "CoupledLearningOptimizer runs the network, so it needs the module and not its "
            "parameters: write CoupledLearningOptimizer(net, lr=...)."
        )
    nets = [module for module in model.modules() if isinstance(module, Network)]
    if not nets:
        raise InputError(
            f"{type(model).__name__} holds no physical network; train it with torch.optim."
        )
    for net in nets:
        for function in net.user_functions():
            require_no_own_parameters(function)
    return nets
