"""A network in one self-contained file."""

from collections.abc import Callable, Sequence
from typing import Any

from physnet._checks import as_device
from physnet.errors import FileError, InputError, InputTypeError
from physnet.graphs.graph import Graph
from physnet.io.files import PathLike, read_record, write_record
from physnet.networks.base import Network
from physnet.networks.energy import EnergyNetwork, Term
from physnet.networks.flow import FlowNetwork
from physnet.networks.layered import LayeredNetwork
from physnet.networks.spring import SpringNetwork

FORMAT, VERSION = "physnet network", 1

# For each kind of network: its class, and the attributes that are also its constructor's arguments.
_NONLINEAR = ("sources", "targets", "pinned", "solver", "warm_start")
KINDS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "flow": (FlowNetwork, ("sources", "targets", "ground", "solver")),
    "spring": (SpringNetwork, _NONLINEAR),
    "energy": (EnergyNetwork, (*_NONLINEAR, "field")),
    "layered": (LayeredNetwork, ("sizes", "gain", "tolerance")),
}
_GRAPH = ("edges", "num_nodes", "positions", "box", "names", "data")


def save(net: Network, path: PathLike) -> None:
    """Write `net`: its graph, terminals, parameters, bounds and frozen edges.

    An earlier file at `path` stays whole until the new one is complete. The rule is the optimizer's,
    and is not saved. Nor is code: `load` must be given an `EnergyNetwork`'s functions.
    """
    kind = next((kind for kind, (cls, _) in KINDS.items() if type(net) is cls), None)
    if kind is None or {name for name, _ in net.named_parameters()} != set(net._names):
        raise InputTypeError(
            f"save(net, path) takes one of physnet's own networks, unaltered, not this {type(net).__name__}. "
            "Use torch.save(model.state_dict(), path)."
        )
    record: dict[str, Any] = {
        "kind": kind,
        "options": {name: getattr(net, name) for name in KINDS[kind][1]},
        "state": {name: values.detach().cpu().clone() for name, values in net.state_dict().items()},
        "bounds": {name: net._limits(name) for name in net.bounds},
        "learn": sorted(set(net.bounds) - net._unlearned),
        "requires_grad": {name: values.requires_grad for name, values in net._weights().items()},
    }
    if kind != "layered":
        record["graph"] = {name: getattr(net.graph, name) for name in _GRAPH}
    if isinstance(net, EnergyNetwork):
        record["terms"] = [(getattr(f, "__name__", "energy"), nodes, names) for f, nodes, names in net._terms]
    write_record(path, FORMAT, VERSION, record)


def load(
    path: PathLike, *, device: Any = None, energies: Callable[..., Any] | Sequence[Callable[..., Any]] = ()
) -> Network:
    """Read a network that `save` wrote. No code from the file runs.

    Args:
        energies: For an `EnergyNetwork`, each term's function, in order.
    """
    record, device = read_record(path, FORMAT, VERSION), as_device(device)
    functions = [energies] if callable(energies) else list(energies)
    try:
        terms = record.get("terms", [])
        needed = [name for name, _, _ in terms]
        if len(functions) == len(needed):
            return _rebuild(record, functions).to(device)
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError, StopIteration) as error:
        raise FileError(f"{path} is damaged ({type(error).__name__}: {error}). Restore it from a copy.") from error
    raise InputError(
        f"Files hold no code, and {path} has {len(needed)} terms: call load(path, energies=[{', '.join(needed)}])."
    )


def _rebuild(record: dict[str, Any], energies: list[Callable[..., Any]]) -> Network:
    options, state = dict(record["options"]), record["state"]
    if "graph" in record:
        options["graph"] = Graph(**record["graph"])
    if "terms" in record:
        options["terms"] = [
            Term(f, nodes, **dict.fromkeys(names, 1.0)) for f, (_, nodes, names) in zip(energies, record["terms"])
        ]
    dtype = state[next(iter(record["requires_grad"]))].dtype
    net: Network = KINDS[record["kind"]][0](**options, dtype=dtype)
    net.load_state_dict(state)
    net.bounds.update(record["bounds"])
    net._learn_only(record["learn"])
    for name, values in net._weights().items():
        values.requires_grad_(record["requires_grad"][name])
    return net
