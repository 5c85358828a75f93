"""What every physics shares: the module, its bounds and frozen edges, and its place in autograd."""

import contextlib
import functools
import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, Protocol, TypeVar, cast, runtime_checkable

import torch
from torch import Tensor, nn

from physnet._checks import as_device, as_indices, as_tensor, require_choice, require_finite
from physnet.errors import InputError, InputTypeError, UnsupportedError
from physnet.networks.state import INPUTS, Equilibrium, FreeState

FLOOR = 1e-6
Report = TypeVar("Report", bound=Equilibrium)
Function = TypeVar("Function", bound=Callable[..., Any])


@runtime_checkable
class AttachedRule(Protocol):
    """What `net.rule` holds while an optimizer supervises the network."""

    def gradients(self, free: FreeState[Any], grad: Tensor, names: Sequence[str]) -> dict[str, Tensor]: ...


def eager(function: Function) -> Function:
    """Hide `function` from `torch.compile`, without importing the compiler for those who never use it."""
    hidden: list[Callable[..., Any]] = []  # Not `functools.cache`, which the compiler warns about.

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not hidden and "torch._dynamo" in sys.modules:
            hidden.append(torch.compiler.disable(function))
        return (hidden[0] if hidden else function)(*args, **kwargs)

    return cast(Function, call)


def solving(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Physics runs off the tape, in full precision, and on tensors that may outlive inference mode."""
    if not (torch.is_inference_mode_enabled() or torch.is_autocast_enabled(device.type)):
        return torch.set_grad_enabled(False)
    stack = contextlib.ExitStack()
    stack.enter_context(torch.inference_mode(False))
    stack.enter_context(torch.autocast(device.type, enabled=False))
    stack.enter_context(torch.set_grad_enabled(False))
    return stack


def kind_of(name: str) -> str:
    """`"conductance.0"` is of the kind `"conductance"`."""
    return name.partition(".")[0]


class Network(nn.Module, ABC, Generic[Report]):
    """An energy with sources and targets, whose forward pass finds the minimum.

    Attributes:
        rule: What `backward` does. `None` gives the exact gradient; `CoupledLearningOptimizer` sets it.
        bounds: `(floor, ceiling)` for each kind of parameter. Assign to an entry to change it.
        num_sources, num_targets: The last dimension of inputs and of outputs.
    """

    # The kinds of parameter whose edges feel one drop or extension, which some rules need.
    _DROP_KINDS: ClassVar[tuple[str, ...]] = ()

    def __init__(self, num_sources: int, num_targets: int, dtype: torch.dtype) -> None:
        super().__init__()
        require_choice(dtype, "dtype", (torch.float64, torch.float32))
        self.num_sources, self.num_targets = num_sources, num_targets
        self.rule: AttachedRule | None = None
        self.bounds: dict[str, tuple[float, float]] = {}
        self._names: list[str] = []
        self._unlearned: set[str] = set()
        self._cache: dict[str, Any] = {}

    @abstractmethod
    def _settle(self, inputs: Tensor, warm: Any = None) -> FreeState[Any]:
        """The free state for checked `inputs` of shape `(batch, sources)`."""

    def forward(self, x: Any) -> Tensor:
        """The targets' values, `(..., targets)`, with the sources held at `x`, `(..., sources)`."""
        return _forward(self, x)

    @eager
    def solve(self, x: Any) -> Report:
        """The whole equilibrium for `x`, `(..., sources)`, detached and in the network's dtype."""
        x = self._checked(x, "x", self.num_sources, "source")
        with solving(x.device):
            state = self._settle(x.detach().reshape(-1, self.num_sources)).equilibrium()
            return cast(Report, state.reshaped(x.shape[:-1], self._first.dtype))

    def freeze(self, edges: Any = None, parameter: str | None = None) -> None:
        """Stop `edges` (indices or a mask; by default all) from changing, in one parameter or in all."""
        self._set_frozen(edges, parameter, True)

    def unfreeze(self, edges: Any = None, parameter: str | None = None) -> None:
        """Undo `freeze`."""
        self._set_frozen(edges, parameter, False)

    def frozen(self, parameter: str) -> Tensor:
        """The mask of the frozen edges of `parameter`."""
        require_choice(parameter, "parameter", self._names)
        return cast(Tensor, self._buffers[_mask_name(parameter)])

    def clip_(self) -> None:
        """Move the parameters that learn into their bounds. Call it after a `torch.optim` step."""
        with torch.no_grad():
            for name, values in self._weights().items():
                if values.requires_grad:
                    frozen = self._held(name)
                    kept = None if frozen is None else values[frozen]
                    values.clamp_(*self._limits(name))
                    if kept is not None:
                        values[frozen] = kept

    def _held(self, name: str) -> Tensor | None:
        """The frozen mask, if any edge is frozen."""
        mask = cast(Tensor, self._buffers[_mask_name(name)])
        # On a large mask, `any` is 30 times slower than `max`.
        return mask if (mask.any() if mask.numel() < 2048 else mask.view(torch.uint8).max()) else None

    def _add_weight(self, name: str, values: Tensor, bounds: tuple[float, float] = (FLOOR, math.inf)) -> None:
        """Register a learning degree of freedom. `"kind.N"` goes into a list of that kind."""
        kind, parameter = kind_of(name), nn.Parameter(values)
        if kind == name:
            self.register_parameter(name, parameter)
        else:
            if not hasattr(self, kind):
                self.add_module(kind, nn.ParameterList())
            getattr(self, kind).append(parameter)
        self.register_buffer(_mask_name(name), torch.zeros_like(values, dtype=torch.bool))
        self.bounds[kind] = bounds
        self._names.append(name)

    def _learn_only(self, kinds: str | Sequence[str]) -> None:
        kinds = [kinds] if isinstance(kinds, str) else list(kinds)
        for kind in kinds:
            require_choice(kind, "learn", self.bounds)
        self._unlearned = set(self.bounds) - set(kinds)
        for name, values in self._weights().items():
            values.requires_grad_(kind_of(name) in kinds)

    def _weights(self) -> dict[str, Tensor]:
        return {name: self._weight(name) for name in self._names}

    def _weight(self, name: str) -> Tensor:
        found = self._parameters.get(name)  # Much quicker than `Module.__getattr__`.
        return functools.reduce(getattr, name.split("."), cast(Any, self)) if found is None else found

    @property
    def _first(self) -> Tensor:
        """A parameter, which tells the network's dtype and device."""
        return self._weight(self._names[0])

    def _limits(self, name: str) -> tuple[float, float]:
        bounds = self.bounds[kind_of(name)]
        with contextlib.suppress(TypeError, ValueError):
            floor, ceiling = map(float, bounds)
            if floor <= ceiling:
                return floor, ceiling
        raise InputError(f"bounds[{kind_of(name)!r}] is {bounds!r}; set it to (floor, ceiling), in that order.")

    def _set_frozen(self, edges: Any, parameter: str | None, value: bool) -> None:
        choices = []
        for name in self._names if parameter is None else [parameter]:
            mask = self.frozen(name)
            chosen = torch.ones_like(mask) if edges is None else as_tensor(edges, "edges")
            if chosen.dtype != torch.bool:
                if chosen.dim() > 1:
                    raise InputError("edges must be edge numbers or a mask; graph.find_edges numbers node pairs.")
                chosen = as_indices(chosen, "edges", len(mask), "edge")
            elif chosen.shape != mask.shape:
                raise InputError(f"The mask has shape {tuple(chosen.shape)}, but {name} has {tuple(mask.shape)}.")
            choices.append((mask, chosen.to(mask.device)))
        for mask, chosen in choices:
            mask[chosen] = value

    def _checked(self, values: Any, name: str, width: int, terminal: str) -> Tensor:
        """`values` as a finite, floating tensor of shape `(..., width)` on the network's device."""
        first = self._first
        if not isinstance(values, Tensor):
            values = as_tensor(values, name).to(first.device)
        elif as_tensor(values, name).device != first.device:
            raise InputError(f"{name} is on {values.device}, but the network is on {first.device}; use .to().")
        if values.dim() == 0 or values.shape[-1] != width:
            raise InputError(
                f"{name} has shape {tuple(values.shape)}, but it must be (..., {width}): one value a {terminal}."
            )
        if not values.is_floating_point():
            values = values.to(first.dtype)
        require_finite(values.detach(), name)
        return values

    def _examples(self, x: Any, y: Any) -> tuple[Tensor, Tensor]:
        """Inputs and desired outputs, checked against the network and each other."""
        x = self._checked(x, "x", self.num_sources, "source")
        y = self._checked(y, "y", self.num_targets, "target")
        if x.shape[:-1] != y.shape[:-1]:
            raise InputError(f"x has shape {tuple(x.shape)} and y {tuple(y.shape)}; give one row of y for each of x.")
        if not x.numel():
            raise InputError("x is empty; give at least one sample.")
        return x, y

    def _gradients(
        self, rule: AttachedRule | None, free: FreeState[Any], grad: Tensor, names: Sequence[str]
    ) -> dict[str, Tensor]:
        """What goes into `.grad` for each of `names`, given the loss's slope `grad` at the targets."""
        grad = grad.to(free.outputs.dtype)
        require_finite(grad, "The loss's gradient at outputs", "Check the loss and the desired values.")
        found = free.gradients(grad, names) if rule is None else rule.gradients(free, grad, names)
        for name in names:
            if name != INPUTS and (frozen := self._held(name)) is not None:
                found[name] = found[name].masked_fill(frozen, 0.0)
        return found

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "rule" and value is not None and not isinstance(value, AttachedRule):
            raise InputTypeError(
                "net.rule takes None, or what an optimizer put there. To choose a rule, write "
                f"CoupledLearningOptimizer(net, lr, rule={value!r}) or set optimizer.rule."
            )
        super().__setattr__(name, value)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # A dict of parameters alone is a fair thing to load; it leaves the frozen edges as they are.
        for name in self._names:
            state_dict.setdefault(prefix + _mask_name(name), self.frozen(name))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": {}}


def per_edge(value: Any, name: str, count: int, dtype: torch.dtype, device: Any) -> Tensor:
    """One number, or one for each edge, as a fresh tensor of `count` values."""
    values = as_tensor(value, name).detach()
    if values.shape not in ((), (count,)):
        raise InputError(f"{name} has shape {tuple(values.shape)}; give one number, or {count}: one an edge.")
    return values.to(as_device(device), dtype).expand(count).clone()


def _mask_name(name: str) -> str:
    return "frozen_" + name.replace(".", "_")


@eager
def _forward(net: Network, x: Any) -> Tensor:
    x = net._checked(x, "x", net.num_sources, "source")
    weights = net._weights()
    outputs = _Equilibrate.apply(net, x.reshape(-1, net.num_sources), *weights.values())
    return outputs.reshape(*x.shape[:-1], net.num_targets)


class _Equilibrate(torch.autograd.Function):
    """Forward is the free solve. Backward is the rule's nudged solve, or the adjoint one."""

    @staticmethod
    def forward(ctx: Any, net: Network, inputs: Tensor, *weights: Tensor) -> Tensor:
        with solving(inputs.device):
            ctx.net, ctx.rule, ctx.free = net, net.rule, net._settle(inputs.detach())
        ctx.save_for_backward(*weights)
        return ctx.free.outputs.to(inputs.dtype, copy=True)

    @staticmethod
    @eager
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise UnsupportedError(
                "A physical network has no double backward: drop create_graph=True. "
                "For curvature, see physnet.analysis.cost_hessian."
            )
        _ = ctx.saved_tensors  # Lets torch refuse parameters that were stepped since the forward pass.
        names = [INPUTS, *ctx.net._names]
        wanted = [name for name, needed in zip(names, ctx.needs_input_grad[1:]) if needed]
        with solving(grad.device):
            found = ctx.net._gradients(ctx.rule, ctx.free, grad, wanted) if len(grad) else {}
        return None, *(found.get(name) for name in names)
