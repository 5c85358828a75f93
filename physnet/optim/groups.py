"""Which parameters share a learning rate."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from physnet._checks import as_number
from physnet.errors import InputError
from physnet.networks.base import Network

OTHER = "other"  # The kind of every parameter that is not a network's.
Rates = float | Mapping[str, float]


def parameter_groups(
    model: nn.Module, nets: list[Network], lr: Rates
) -> tuple[list[dict[str, Any]], dict[str, dict[str, Any]]]:
    """One parameter group for each kind of parameter, or for each name that `lr` gives.

    Also, by name, the parameters that do not learn yet and so are in no group. Each has the `name` of the group that
    it would join, and its `lr` if it has one of its own.
    """
    kinds, unlearned = {}, set()
    for net in nets:
        for weight in net.named_weights().values():
            kinds.update(dict.fromkeys(map(id, weight.stored), weight.kind))
            if weight.kind not in net.learned_kinds():
                unlearned |= {id(values) for values in weight.stored if not values.requires_grad}
    rates = lr if isinstance(lr, Mapping) else dict.fromkeys([*kinds.values(), OTHER], lr)
    known, groups, waiting = set(), dict[str, dict[str, Any]](), dict[str, dict[str, Any]]()
    for name, values in model.named_parameters():
        kind = kinds.get(id(values))
        keys = [name, kind] if kind else [name, name.rpartition(".")[2], OTHER]
        known.update(keys)
        if not isinstance(lr, Mapping):
            keys = [kind or OTHER]
        key = next((key for key in keys if key in rates), None)
        if key is None and values.requires_grad:
            raise missing_rate(name, keys[-1])
        if key is not None and id(values) not in unlearned:
            group = groups.setdefault(
                key, {"params": [], "name": key, "lr": as_number(rates[key], "lr")}
            )
            group["params"].append(values)
        elif kind and not isinstance(lr, Mapping):
            waiting[name] = {"params": [values], "name": None}
        elif kind:
            waiting[name] = {
                "params": [values],
                "name": key or kind,
                "lr": key and as_number(rates[key], "lr"),
            }
    if isinstance(lr, Mapping) and (unknown := set(lr) - known - {OTHER}):
        raise InputError(
            f"lr names {sorted(unknown)}, which the model lacks; choose from {sorted(known)}."
        )
    if not groups:
        raise InputError("No parameter learns; name at least one in learn=.")
    return list(groups.values()), waiting


def missing_rate(name: str, key: str) -> InputError:
    return InputError(f"lr gives no rate for {name}; add the key {key!r}.")
