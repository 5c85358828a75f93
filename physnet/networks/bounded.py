"""A module's physical parameters: their bounds and frozen edges, and how torch saves those."""

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from physnet._checks import Values, as_indices, as_tensor, require_choice
from physnet.errors import InputError
from physnet.networks.cache import Cache
from physnet.networks.weights import Bounds, Weight, default_floor, kind_of

_OTHER_SCALE = 1e3  # Loaded values that call for a floor this much higher are on another scale.


class BoundedModule(nn.Module):
    """The half of a `Network` that knows no physics."""

    def __init__(self) -> None:
        super().__init__()
        self.bounds: dict[str, Bounds] = {}
        self._names: list[str] = []
        self._unlearned: set[str] = set()
        self._default_floors: dict[str, float] = {}  # By kind: those that no user chose.
        self._cache = Cache()

    def freeze(self, edges: Values | None = None, parameter: str | None = None) -> None:
        """Stop edges from changing, under any rule or optimizer.

        Args:
            edges: Their numbers, or a mask. By default, all.
            parameter: The one to freeze, such as `"stiffness"`. By default, all.

        Raises:
            InputError: If there is no such edge or parameter. Nothing is frozen then.

        Example:
            >>> net = physnet.FlowNetwork(physnet.Graph([(0, 1), (1, 2)]), [0], [1], ground=[2])
            >>> net.freeze([0])
            >>> net([1.0]).sum().backward()
            >>> net.conductance.grad
            tensor([ 0.0000, -0.2500], dtype=torch.float64)
        """
        self._set_frozen(edges, parameter, True)

    def unfreeze(self, edges: Values | None = None, parameter: str | None = None) -> None:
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
            if not weight.learns:
                continue
            weight.survey(warn=False)
            values = weight.values if weight.direct is None else weight.direct
            kept = weight.frozen
            if weight.floor_yields:
                kept = kept | (values == 0)
            weight.assign(values.where(kept, values.clamp(*weight.limits)))

    def add_weight(self, name: str, values: Tensor, bounds: Bounds | None = None) -> None:
        """Register a learning degree of freedom. `"kind.N"` goes into a list of that kind.

        By default it has a positive floor on its own scale, and no ceiling.
        """
        kind = kind_of(name)
        parameter = nn.Parameter(values)
        if kind == name:
            self.register_parameter(name, parameter)
        else:
            if not hasattr(self, kind):
                self.add_module(kind, nn.ParameterList())
            getattr(self, kind).append(parameter)
        # The mask is bytes, because torch's weight averaging does arithmetic on every buffer.
        self.register_buffer(_mask_name(name), torch.zeros_like(values, dtype=torch.uint8))
        self.bounds[kind] = bounds or (default_floor(values), math.inf)
        if bounds is None or bounds[0] <= 0:
            self._default_floors[kind] = self.bounds[kind][0]
        self._names.append(name)

    def require_unused(self, name: str) -> None:
        """Refuse a user's name for a parameter if it cannot become an attribute."""
        if hasattr(self, name) or not name.isidentifier():
            raise InputError(
                f"The parameter name {name!r} is taken, or is not an identifier; choose another."
            )

    def learn_only(self, kinds: str | Sequence[str]) -> None:
        """Make the parameters of these `kinds`, and no others, require a gradient."""
        kinds = [kinds] if isinstance(kinds, str) else list(kinds)
        for kind in kinds:
            require_choice(kind, "learn", self.bounds)
        self._unlearned = set(self.bounds) - set(kinds)
        for weight in self.named_weights().values():
            weight.values.requires_grad_(weight.kind in kinds)

    def learned_kinds(self) -> list[str]:
        """The kinds of parameter that the network was built to learn."""
        return [kind for kind in self.bounds if kind not in self._unlearned]

    @contextlib.contextmanager
    def assuming(self, values: Mapping[str, Tensor]) -> Iterator[None]:
        """Within this context, the physics sees `values` in place of the parameters that they name.

        If the network `TAKES_BATCHES`, each may have a row for each sample.
        """
        outer = self._cache.assumed
        self._cache.assumed = {**outer, **values}
        try:
            yield
        finally:
            self._cache.assumed = outer

    def named_weights(self) -> dict[str, Weight]:
        """Each parameter, with its bounds and its frozen edges."""
        kept = self._cache.weights
        weights = {}
        for name in self._names:
            mask = self._buffers[_mask_name(name)]
            weight = kept.get(name)
            if weight is None or not weight.is_current(mask, self.bounds):
                weight = Weight(self, name, cast(Tensor, mask), self.bounds, self._default_floors)
                if weight.plain is None:
                    kept.pop(name, None)  # It refers to the network, and would make a cycle.
                else:
                    kept[name] = weight
            weights[name] = weight
        return weights

    def weight_values(self) -> dict[str, Tensor]:
        """Each parameter's physical values, detached."""
        assumed = self._cache.assumed
        found = {}
        for name, weight in self.named_weights().items():
            values = _detached(weight.values)
            if values.shape != weight.frozen.shape:
                raise InputError(
                    f"{name} has shape {tuple(values.shape)}, "
                    f"but its edges have {tuple(weight.frozen.shape)}."
                )
            found[name] = assumed[name].to(values) if name in assumed else values
        return found

    @property
    def first_weight(self) -> Tensor:
        """The first parameter, which tells the network's dtype and device."""
        found = self._parameters.get(self._names[0])
        return next(iter(self.named_weights().values())).values if found is None else found

    def _mask(self, name: str) -> Tensor:
        return cast(Tensor, self._buffers[_mask_name(name)]).view(torch.bool)

    def _set_frozen(self, edges: Values | None, parameter: str | None, value: bool) -> None:
        names = self._names if parameter is None else [parameter]
        # Every choice is checked before any mask changes.
        choices = {name: _chosen_edges(edges, self.frozen(name), name) for name in names}
        for name, chosen in choices.items():
            self._mask(name)[chosen] = value

    # Torch's own hooks.

    def _save_to_state_dict(
        self, destination: dict[str, Tensor], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self._names:
            destination[prefix + _mask_name(name)] = self._mask(name)
        # Values that are loaded into another network bring their scale with them.
        metadata = getattr(destination, "_metadata", {}).get(prefix[:-1], {})
        metadata["floors"] = dict(self._default_floors)

    def _load_from_state_dict(
        self, state_dict: dict[str, Tensor], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        # A dict of parameters alone may be loaded too. It leaves the frozen edges as they are.
        for name in self._names:
            key = prefix + _mask_name(name)
            state_dict[key] = as_tensor(state_dict.get(key, self._mask(name)), key).bool().byte()
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)
        for weight in self.named_weights().values():
            if weight.floor_yields and weight.direct is not None:
                saved = metadata.get("floors", {}).get(weight.kind, 0.0)
                floor = saved if saved > 0 else _floor_for(weight.direct, weight.limits[0])
                weight.reset_floor(floor)

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), "_cache": {}}
        # Pruning leaves a computed tensor here, which torch would refuse to copy.
        return state | {name: state[name].detach() for name in self._names if name in state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Version 0.1 had boolean masks, and floors that took no account of scale.
        state.setdefault("_default_floors", {})
        buffers = state["_buffers"]
        for name in map(_mask_name, state["_names"]):
            buffers[name] = buffers[name].byte()
        super().__setstate__({**state, "_cache": Cache()})


def _chosen_edges(edges: Values | None, mask: Tensor, name: str) -> Tensor:
    """`edges` as an index into the `mask` of the parameter `name`."""
    if edges is None:
        return torch.ones_like(mask)
    chosen = as_tensor(edges, "edges")
    if chosen.dtype != torch.bool:
        if chosen.dim() > 1:
            raise InputError(
                "edges must be edge numbers or a mask; graph.find_edges numbers node pairs."
            )
        chosen = as_indices(chosen, "edges", len(mask), "edge")
    elif chosen.shape != mask.shape:
        raise InputError(
            f"The mask has shape {tuple(chosen.shape)}, but {name} has {tuple(mask.shape)}."
        )
    return chosen.to(mask.device)


def _floor_for(loaded: Tensor, floor: float) -> float:
    """The default floor for `loaded` values: the present one, unless they are on another scale."""
    fitting = default_floor(loaded)
    far_above = fitting >= _OTHER_SCALE * floor
    any_below = ((loaded > 0) & (loaded < floor)).any()
    return fitting if far_above or any_below else floor


def _detached(values: Tensor) -> Tensor:
    """A tensor that was made in inference mode is copied, since the solvers use autograd."""
    return values.detach().clone() if values.is_inference() else values.detach()


@functools.cache
def _mask_name(name: str) -> str:
    return "frozen_" + name.replace(".", "_")
