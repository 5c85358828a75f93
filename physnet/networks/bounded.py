"""A module's physical parameters: their bounds and frozen edges, and how torch saves and copies those."""

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from physnet._checks import as_indices, as_tensor, require_choice
from physnet.errors import InputError
from physnet.networks.weights import Weight, default_floor, kind_of


class BoundedModule(nn.Module):
    """The half of a `Network` that knows no physics."""

    def __init__(self) -> None:
        super().__init__()
        self.bounds: dict[str, tuple[float, float]] = {}
        self._names: list[str] = []
        self._unlearned: set[str] = set()
        self._default_floors: dict[str, float] = {}
        self._cache: dict[str, Any] = {}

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

    def add_weight(
        self, name: str, values: Tensor, bounds: tuple[float, float] | None = None
    ) -> None:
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
            raise InputError(
                f"The parameter name {name!r} is taken, or is not an identifier; choose another."
            )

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
        return {
            name: weights[name] if weights[name].plain is not None else weights.pop(name)
            for name in self._names
        }

    def weight_values(self) -> dict[str, Tensor]:
        """Each parameter's physical values, detached."""
        found = {
            name: (_detached(weight.values), weight.frozen)
            for name, weight in self.named_weights().items()
        }
        for name, (values, mask) in found.items():
            if values.shape != mask.shape:
                raise InputError(
                    f"{name} has shape {tuple(values.shape)}, but its edges have {tuple(mask.shape)}."
                )
        assumed = self._cache.get("assumed", {})
        return {
            name: assumed[name].to(values) if name in assumed else values
            for name, (values, _) in found.items()
        }

    @property
    def first_weight(self) -> Tensor:
        """It tells the network's dtype and device."""
        found = self._parameters.get(self._names[0])
        return next(iter(self.named_weights().values())).values if found is None else found

    def _mask(self, name: str) -> Tensor:
        return cast(Tensor, self._buffers[_mask_name(name)]).view(torch.bool)

    def _set_frozen(self, edges: Any, parameter: str | None, value: bool) -> None:
        choices = []
        for name in self._names if parameter is None else [parameter]:
            mask = self.frozen(name)
            chosen = torch.ones_like(mask) if edges is None else as_tensor(edges, "edges")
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
            choices.append((mask, chosen.to(mask.device)))
        for mask, chosen in choices:
            mask[chosen] = value

    # Torch's own hooks.

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + _mask_name(name): self._mask(name) for name in self._names})
        # Values that are loaded into another network bring their scale with them.
        getattr(destination, "_metadata", {}).get(prefix[:-1], {})["floors"] = dict(
            self._default_floors
        )

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: Any, *args: Any
    ) -> None:
        # A dict of parameters alone is a fair thing to load; it leaves the frozen edges as they are.
        for name in self._names:
            key = prefix + _mask_name(name)
            state_dict[key] = as_tensor(state_dict.get(key, self._mask(name)), key).bool().byte()
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)
        for weight in self.named_weights().values():
            if weight.floor_yields and weight.direct is not None:
                floor, fitting = weight.limits[0], default_floor(weight.direct)
                foreign = (
                    fitting >= 1e3 * floor or ((weight.direct > 0) & (weight.direct < floor)).any()
                )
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


def _detached(values: Tensor) -> Tensor:
    """A network that was made in inference mode has tensors that the solvers' autograd would refuse."""
    return values.detach().clone() if values.is_inference() else values.detach()


@functools.cache
def _mask_name(name: str) -> str:
    return "frozen_" + name.replace(".", "_")
