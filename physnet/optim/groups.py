"""Which parameters share a learning rate."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from physnet._checks import as_number
from physnet.errors import InputError
from physnet.networks.base import Network

OTHER = "other"  # The kind of every parameter that is not a network's.
Rates = float | Mapping[str, float]
Group = dict[str, Any]  # One of torch's parameter groups, with a `name` too.


def parameter_groups(
    model: nn.Module, nets: Sequence[Network], lr: Rates
) -> tuple[list[Group], dict[str, Group]]:
    """One parameter group for each kind of parameter, or for each name that `lr` gives.

    It also gives, by name, the parameters that do not learn yet and so are in no group. Each has
    the `name` of the group that it would join, and its `lr` if `lr` gives rates by name.
    """
    kinds, unlearned = _physical_parameters(nets)
    by_name = isinstance(lr, Mapping)
    rates = lr if isinstance(lr, Mapping) else dict.fromkeys([*kinds.values(), OTHER], lr)
    known = set()
    groups: dict[str, Group] = {}
    waiting: dict[str, Group] = {}
    for name, values in model.named_parameters():
        kind = kinds.get(id(values))
        keys = [name, kind] if kind else [name, name.rpartition(".")[2], OTHER]
        known.update(keys)
        key = next((each for each in keys if each in rates), None) if by_name else keys[-1]
        if key is None and values.requires_grad:
            raise missing_rate(name, keys[-1])
        rate = None if key is None else as_number(rates[key], "lr")

        if key is not None and id(values) not in unlearned:
            group = groups.setdefault(key, {"params": [], "name": key, "lr": rate})
            group["params"].append(values)
        elif kind and by_name:
            waiting[name] = {"params": [values], "name": key or kind, "lr": rate}
        elif kind:
            waiting[name] = {"params": [values], "name": None}

    unknown = set(rates) - known - {OTHER}
    if by_name and unknown:
        raise InputError(
            f"lr names {sorted(unknown)}, which the model lacks; choose from {sorted(known)}."
        )
    if not groups:
        raise InputError("No parameter learns; name at least one in learn=.")
    return list(groups.values()), waiting


def _physical_parameters(nets: Sequence[Network]) -> tuple[dict[int, str], set[int]]:
    """By identity: the kind of each of the networks' tensors, and those that do not learn."""
    kinds = {}
    unlearned = set()
    for net in nets:
        for weight in net.named_weights().values():
            for values in weight.stored:
                kinds[id(values)] = weight.kind
                if weight.kind not in net.learned_kinds() and not values.requires_grad:
                    unlearned.add(id(values))
    return kinds, unlearned


def missing_rate(name: str, key: str) -> InputError:
    return InputError(f"lr gives no rate for {name}; add the key {key!r}.")
