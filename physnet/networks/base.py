"""What every physics shares, and the protocol through which the rest of the package sees one."""

import contextlib
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from physnet._checks import as_indices, as_tensor, require_choice, require_finite
from physnet.errors import InputError, InputTypeError, UnsupportedError
from physnet.graphs.graph import Graph
from physnet.kernels.lanes import Floats
from physnet.networks.autograd import AttachedRule, Equilibrate, eager, refuse_transforms, solving
from physnet.networks.gauges import Motion
from physnet.networks.linear.state import LinearState
from physnet.networks.linearised import Linearised
from physnet.networks.rig import Recipe
from physnet.networks.state import Equilibrium, FreeState
from physnet.networks.terminals import recorded
from physnet.networks.warm import WarmStarts
from physnet.networks.weights import Weight, default_floor, kind_of

Report = TypeVar("Report", bound=Equilibrium)
SAVED_KINDS: dict[str, type["Network"]] = {}


class Network(nn.Module, ABC, Generic[Report]):
    """A physics with sources and targets, whose forward pass finds the steady state.

    A subclass calls `add_weight` for each parameter, and writes `settle`. The methods under "Optional" open up
    compiled training, export and analysis. To be saved, it names itself: `class Mine(Network, kind="mine")`.

    Attributes:
        rule: What `backward` does. `None` gives the exact gradient; `CoupledLearningOptimizer` sets it.
        bounds: `(floor, ceiling)` for each kind of parameter. Assign to an entry to change it.
        num_sources, num_targets: The last dimension of inputs and of outputs.
    """

    DROP_KINDS: tuple[str, ...] = ()  # The kinds of parameter whose edges feel one drop or extension.
    SAVED: ClassVar[tuple[str, ...]] = ()  # The attributes that are also the constructor's arguments.
    TAKES_BATCHES = False  # Whether `settle` can give each sample parameters of its own.
    graph: Graph  # With `sources` and `targets`, if there is one.
    is_linear = False  # Whether the outputs are a matrix times the inputs.

    def __init_subclass__(cls, kind: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if kind is not None:
            SAVED_KINDS[kind] = cls

    def __init__(self, num_sources: int, num_targets: int, dtype: torch.dtype = torch.float64) -> None:
        super().__init__()
        require_choice(dtype, "dtype", (torch.float64, torch.float32))
        self.num_sources, self.num_targets = num_sources, num_targets
        self.rule: AttachedRule | None = None
        self.bounds: dict[str, tuple[float, float]] = {}
        self._names: list[str] = []
        self._unlearned: set[str] = set()
        self._default_floors: dict[str, float] = {}
        self._cache: dict[str, Any] = {}

    # For users.

    @eager
    def forward(self, x: Any) -> Tensor:
        """The targets' values, `(..., targets)`, with the sources held at `x`, `(..., sources)`."""
        refuse_transforms()
        x = self.checked_inputs(x)
        weights = [weight.values for weight in self.named_weights().values()]
        outputs = Equilibrate.apply(self, x.reshape(-1, self.num_sources), *weights)
        return outputs.reshape(*x.shape[:-1], self.num_targets)

    @eager
    def solve(self, x: Any) -> Report:
        """The whole equilibrium for `x`, `(..., sources)`, detached and in the network's dtype."""
        refuse_transforms()
        x = self.checked_inputs(x)
        with solving(x.device):
            state = self.settle(x.detach().reshape(-1, self.num_sources)).equilibrium()
            return cast(Report, state.reshaped(x.shape[:-1], self.first_weight.dtype))

    def freeze(self, edges: Any = None, parameter: str | None = None) -> None:
        """Stop `edges` (indices or a mask; by default all) from changing, in one parameter or in all."""
        self._set_frozen(edges, parameter, True)

    def unfreeze(self, edges: Any = None, parameter: str | None = None) -> None:
        """Undo `freeze`."""
        self._set_frozen(edges, parameter, False)

    def frozen(self, parameter: str) -> Tensor:
        """The mask of the frozen edges of `parameter`."""
        require_choice(parameter, "parameter", self._names)
        return self._mask(parameter)

    @torch.no_grad()
    def clip_(self) -> None:
        """Move the parameters that learn into their bounds. Call it after a `torch.optim` step."""
        for weight in self.named_weights().values():
            if weight.learns:
                weight.survey(warn=False)
                values = weight.values if weight.direct is None else weight.direct
                kept = weight.frozen | (values == 0) if weight.floor_yields else weight.frozen
                weight.assign(values.where(kept, values.clamp(*weight.limits)))

    # What a physics must write.

    @abstractmethod
    def settle(self, inputs: Tensor, warm: WarmStarts | None = None) -> FreeState[Any]:
        """The free state for checked `inputs` of shape `(batch, sources)`. It may start from `warm`."""

    # Optional.

    def rig_recipe(self) -> Recipe | None:
        """How to train the network, as it is now, inside a kernel."""
        return None

    def saved_arguments(self) -> dict[str, Any]:
        """Numbers, text, tensors, lists of those, and a `graph`, from which `from_saved` builds the network."""
        found = {name: getattr(self, name) for name in self.SAVED}
        listed = [role for role in ("sources", "targets") if type(found.get(role)) in (list, tuple)]
        return found | {role: type(found[role])(map(recorded, found[role])) for role in listed}

    @classmethod
    def from_saved(cls, arguments: dict[str, Any], functions: Sequence[Callable[..., Any]]) -> Self:
        """`functions` stand for those that `saved_functions` named. The parameters are loaded afterwards."""
        return cls(**arguments)

    def saved_functions(self) -> list[str]:
        """The names of the user's functions, which a file cannot hold."""
        return []

    def edge_table(self) -> tuple[Tensor, dict[str, Tensor]]:
        """Pairs of the graph's nodes, and each parameter's value on each pair: NaN where it has none."""
        graph, columns = getattr(self, "graph", None), self.weight_values()
        if graph is None or any(values.shape != (graph.num_edges,) for values in columns.values()):
            raise UnsupportedError(f"A {type(self).__name__} has no list of edges to export. Use physnet.save.")
        return graph.edges, columns

    def weight_image(self) -> tuple[Tensor, str] | None:
        """For a network with no graph to draw: tiles, `(count, height, width)`, and a title."""
        return None

    def spice_cards(self, x: Tensor) -> tuple[list[str], list[str]]:
        """The lines of a netlist for one sample, and an expression for each target."""
        raise UnsupportedError(
            f"A netlist needs a circuit, such as a FlowNetwork, not a {type(self).__name__}. Use physnet.save."
        )

    def linearised(self, inputs: Tensor, names: Sequence[str]) -> Linearised:
        """The free states to first order, with the forces of the parameters `names`. For spectra, and `calibrate`."""
        raise UnsupportedError(f"A {type(self).__name__} does not give its Hessian; write its method linearised.")

    def motion(self) -> Motion:
        """For `simulate`."""
        raise UnsupportedError(f"A {type(self).__name__} has no equations of motion. Use physnet.train.")

    def linear_state(self, inputs: Tensor) -> LinearState:
        """For `prune`: the free state, in which the first parameter is the stiffness."""
        raise UnsupportedError("This needs a linear network: a FlowNetwork, or a SpringNetwork with linear=True.")

    def out_of_range(self, x: Tensor, y: Tensor) -> Tensor:
        """Which desired values no parameters could give."""
        raise UnsupportedError(
            f"The range of the sources bounds a FlowNetwork's targets, not a {type(self).__name__}'s."
        )

    # For a physics to call, and for the rest of the package.

    def add_weight(self, name: str, values: Tensor, bounds: tuple[float, float] | None = None) -> None:
        """Register a learning degree of freedom. `"kind.N"` goes into a list of that kind.

        By default it has a positive floor on its own scale, and no ceiling.
        """
        kind, parameter = kind_of(name), nn.Parameter(values)
        if kind == name:
            self.register_parameter(name, parameter)
        else:
            if not hasattr(self, kind):
                self.add_module(kind, nn.ParameterList())
            getattr(self, kind).append(parameter)
        # Bytes, because torch's weight averaging does arithmetic on every buffer.
        self.register_buffer(_mask_name(name), torch.zeros_like(values, dtype=torch.uint8))
        self.bounds[kind] = bounds or (default_floor(values), math.inf)
        if bounds is None or bounds[0] <= 0:
            self._default_floors[kind] = self.bounds[kind][0]
        self._names.append(name)

    def require_unused(self, name: str) -> None:
        """For a parameter's name that a user chose."""
        if hasattr(self, name) or not name.isidentifier():
            raise InputError(f"The parameter name {name!r} is taken, or is not an identifier; choose another.")

    def learn_only(self, kinds: str | Sequence[str]) -> None:
        kinds = [kinds] if isinstance(kinds, str) else list(kinds)
        for kind in kinds:
            require_choice(kind, "learn", self.bounds)
        self._unlearned = set(self.bounds) - set(kinds)
        for weight in self.named_weights().values():
            weight.values.requires_grad_(weight.kind in kinds)

    def learned_kinds(self) -> list[str]:
        """Those that the network was built to learn."""
        return [kind for kind in self.bounds if kind not in self._unlearned]

    def free_state(self, inputs: Tensor, warm: WarmStarts | None = None) -> FreeState[Any]:
        """`settle`, for a state that a rule will nudge."""
        state = self.settle(inputs, warm)
        state.inputs = inputs
        return state

    @contextlib.contextmanager
    def assuming(self, values: Mapping[str, Tensor]) -> Iterator[None]:
        """Within this, `weight_values`, and so the physics, has `values` for the parameters that they name.

        If the network `TAKES_BATCHES`, each may have a row for each sample.
        """
        outer = self._cache.get("assumed", {})
        self._cache["assumed"] = {**outer, **values}
        try:
            yield
        finally:
            self._cache["assumed"] = outer

    def named_weights(self) -> dict[str, Weight]:
        weights = self._cache.setdefault("weights", {})
        for name in self._names:
            mask = self._buffers[_mask_name(name)]
            if name not in weights or not weights[name].is_current(mask, self.bounds):
                weights[name] = Weight(self, name, cast(Tensor, mask), self._default_floors)
        return {name: weights[name] if weights[name].plain is not None else weights.pop(name) for name in self._names}

    def weight_values(self) -> dict[str, Tensor]:
        """Each parameter's physical values, detached."""
        found = {name: (weight.values.detach(), weight.frozen) for name, weight in self.named_weights().items()}
        for name, (values, mask) in found.items():
            if values.shape != mask.shape:
                raise InputError(f"{name} has shape {tuple(values.shape)}, but its edges have {tuple(mask.shape)}.")
        assumed = self._cache.get("assumed", {})
        return {name: assumed[name].to(values) if name in assumed else values for name, (values, _) in found.items()}

    @property
    def first_weight(self) -> Tensor:
        """It tells the network's dtype and device."""
        found = self._parameters.get(self._names[0])
        return next(iter(self.named_weights().values())).values if found is None else found

    def checked_inputs(self, x: Any) -> Tensor:
        """`x` as a finite, floating tensor of shape `(..., sources)` on the network's device."""
        return self._checked(x, "x", self.num_sources, "source")

    def checked_sample(self, x: Any, what: str) -> Tensor:
        """Likewise, for `what` needs just one sample."""
        x = self.checked_inputs(x)
        if x.numel() != self.num_sources:
            raise InputError(f"x has shape {tuple(x.shape)}, but {what} belongs to one sample; pass x[0].")
        return x.detach().flatten()

    def checked_examples(self, x: Any, y: Any) -> tuple[Tensor, Tensor]:
        """Inputs and desired outputs, checked against the network and each other."""
        x, y = self.checked_inputs(x), self._checked(y, "y", self.num_targets, "target")
        if x.shape[:-1] != y.shape[:-1]:
            raise InputError(f"x has shape {tuple(x.shape)} and y {tuple(y.shape)}; give one row of y for each of x.")
        if not x.numel():
            raise InputError("x is empty; give at least one sample.")
        return x, y

    def checked_rows(self, x: Any, y: Any) -> tuple[Tensor, Tensor]:
        """Likewise, but detached, in float64, and with a row for each sample."""
        x, y = (values.detach().reshape(-1, values.shape[-1]).double() for values in self.checked_examples(x, y))
        return x, y

    def admits(self, x: Floats, y: Floats) -> bool:
        """A quick test that `checked_examples` would pass arrays of the right shape."""
        return math.isfinite(np.vdot(x, x))  # The loss shows what is wrong with `y`.

    def is_unaltered(self) -> bool:
        """Whether nothing would notice if the module's call and autograd were skipped."""
        hooks = nn.modules.module
        hooked = self._forward_hooks or self._forward_pre_hooks or self._backward_hooks or self._backward_pre_hooks
        if hooked or hooks._has_any_global_hook() or type(self).forward is not Network.forward:  # noqa: SLF001
            return False
        return "forward" not in self.__dict__ and not any(
            values is None or not values.is_leaf or values._backward_hooks or values._post_accumulate_grad_hooks  # noqa: SLF001
            for values in (weight.plain for weight in self.named_weights().values())
        )

    def _mask(self, name: str) -> Tensor:
        return cast(Tensor, self._buffers[_mask_name(name)]).view(torch.bool)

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
        first = self.first_weight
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

    # Torch's own hooks.

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "rule" and value is not None and not isinstance(value, AttachedRule):
            raise InputTypeError(
                "net.rule takes None, or what an optimizer put there. To choose a rule, write "
                f"CoupledLearningOptimizer(net, lr, rule={value!r}) or set optimizer.rule."
            )
        super().__setattr__(name, value)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + _mask_name(name): self._mask(name) for name in self._names})
        # Values that are loaded into another network bring their scale with them.
        getattr(destination, "_metadata", {}).get(prefix[:-1], {})["floors"] = dict(self._default_floors)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, metadata: Any, *args: Any) -> None:
        # A dict of parameters alone is a fair thing to load; it leaves the frozen edges as they are.
        for name in self._names:
            key = prefix + _mask_name(name)
            state_dict[key] = torch.as_tensor(state_dict.get(key, self._mask(name))).bool().byte()
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)
        for weight in self.named_weights().values():
            if weight.floor_yields and weight.direct is not None:
                floor, fitting = weight.limits[0], default_floor(weight.direct)
                foreign = fitting >= 1e3 * floor or ((weight.direct > 0) & (weight.direct < floor)).any()
                saved = metadata.get("floors", {}).get(weight.kind, 0.0)
                weight.reset_floor(saved if saved > 0 else fitting if foreign else floor)

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), "_cache": {}}
        # Pruning leaves a computed tensor here, which torch would refuse to copy.
        return state | {name: state[name].detach() for name in self._names if name in state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Version 0.1 had boolean masks, and floors that took no account of scale.
        state.setdefault("_default_floors", {})
        masks = {name: state["_buffers"][name] for name in map(_mask_name, state["_names"])}
        state["_buffers"].update({name: mask.byte() for name, mask in masks.items()})
        super().__setstate__(state)


@functools.cache
def _mask_name(name: str) -> str:
    return "frozen_" + name.replace(".", "_")
