"""A network in one self-contained file."""

import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path

import torch

from physnet._checks import as_device
from physnet.errors import FileError, InputError, InputTypeError
from physnet.graphs.graph import Graph, graph_record
from physnet.graphs.names import checked_numbers
from physnet.io.files import PathLike, Record, read_record, write_record
from physnet.networks.base import SAVED_KINDS, Network
from physnet.networks.named_cards import NamedCards, Netlist

FORMAT = "physnet network"
VERSION = 3


def save(net: Network, path: PathLike) -> None:
    """Write `net`: its graph, terminals, parameters, bounds and frozen edges.

    An earlier file at `path` stays whole until the new one is complete. The rule is the
    optimizer's, and is not saved. Nor is code: `load` must be given the functions of any terms or
    elements.

    Raises:
        InputTypeError: If `net` is not one of physnet's own networks.
        FileError: If the file cannot be written.

    Example:
        >>> net = physnet.FlowNetwork(physnet.graphs.lattice(3), sources=[0, 8], targets=[4])
        >>> physnet.save(net, "net.pt")
        >>> physnet.load("net.pt").graph
        Graph(9 nodes, 12 edges, 2D)
    """
    write_record(path, FORMAT, VERSION, _record_of(net))


def with_arguments(net: Network, **changes: Sequence[object]) -> Network:
    """A copy of `net` that was built with other arguments, such as other terminals."""
    record = _record_of(net)
    if all(tuple(getattr(net, name)) == tuple(value) for name, value in changes.items()):
        return net
    record["options"] |= changes
    record.pop("netlist", None)  # It would print other targets.
    return _rebuild(record, net.user_functions())


def _record_of(net: Network) -> Record:
    kind = next((kind for kind, cls in SAVED_KINDS.items() if type(net) is cls), None)
    if kind is None or {name for name, _ in net.named_parameters()} != set(net.named_weights()):
        raise InputTypeError(
            f"save(net, path) takes one of physnet's own networks, unaltered, "
            f"not this {type(net).__name__}. "
            "Use torch.save(model.state_dict(), path)."
        )
    weights = net.named_weights()
    options = net.saved_arguments()
    record: Record = {
        "kind": kind,
        "options": options,
        "functions": net.saved_functions(),
        "state": {name: values.detach().cpu().clone() for name, values in net.state_dict().items()},
        "bounds": {weight.kind: weight.limits for weight in weights.values()},
        "default_floors": sorted(
            {weight.kind for weight in weights.values() if weight.floor_yields}
        ),
        "learn": net.learned_kinds(),
        "requires_grad": {name: weight.learns for name, weight in weights.items()},
    }
    if isinstance(net, NamedCards) and net.netlist is not None:
        record["netlist"] = net.netlist
    graph = options.pop("graph", None)
    if graph is not None:
        record["graph"] = graph_record(graph, names=graph.names and tuple(graph.names))
    return record


def is_saved_network(path: Path) -> bool:
    if path.suffix == ".pt":
        return True
    if not (path.is_file() and zipfile.is_zipfile(path)):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith("data.pkl") for name in archive.namelist())


def load(
    path: PathLike,
    *,
    device: torch.device | str | None = None,
    energies: Callable[..., torch.Tensor] | Sequence[Callable[..., torch.Tensor]] = (),
) -> Network:
    """Read a network that `save` wrote. No code from the file runs.

    Args:
        energies: The user's own functions, in order: those of an `EnergyNetwork`'s terms, or of a
            circuit's elements.

    Returns:
        The network, on `device`, or by default on the CPU.

    Raises:
        FileError: If the file is missing, damaged, or from a later version of physnet.
        InputError: If `energies` does not have a function for each that the network needs.

    Example:
        >>> graph = physnet.Graph([(0, 1), (1, 2)])
        >>> physnet.save(physnet.FlowNetwork(graph, [0, 2], [1], conductance=[3, 1]), "net.pt")
        >>> net = physnet.load("net.pt")
        >>> round(net.solve([1.0, 0.0]).outputs.item(), 6)
        0.75
    """
    record = read_record(path, FORMAT, VERSION)
    device = as_device(device)
    functions = [energies] if callable(energies) else list(energies)
    kind = record.get("kind")
    if isinstance(kind, str) and kind not in SAVED_KINDS:
        raise FileError(
            f"{path} holds a network of the kind {kind!r}. Import the code that defines it, "
            f"then load it."
        )
    try:
        record = _from_version_1(record) if record["version"] == 1 else record
        record = _from_version_2(record) if record["version"] <= 2 else record
        needed = record["functions"]
        if len(functions) == len(needed):
            return _rebuild(record, functions).to(device)
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError, StopIteration) as error:
        raise FileError(
            f"{path} is damaged ({type(error).__name__}: {error}). Restore it from a copy."
        ) from error
    raise InputError(
        f"Files hold no code, and {path} has {len(needed)} terms: call load(path, "
        f"energies=[{', '.join(needed)}])."
    )


def _from_version_1(record: Record) -> Record:
    terms = record.get("terms", [])
    options = dict(record["options"])
    if terms:
        options["terms"] = [term[1:] for term in terms]
    return record | {
        "options": options,
        "functions": [term[0] for term in terms],
        "default_floors": [],
    }


def _from_version_2(record: Record) -> Record:
    if record["kind"] != "circuit":
        return record
    elements: list[object] = [(*element, {}) for element in record["options"]["elements"]]
    return record | {"options": record["options"] | {"elements": elements, "controls": ((), ())}}


def _rebuild(record: Record, functions: list[Callable[..., torch.Tensor]]) -> Network:
    options = dict(record["options"])
    state = record["state"]
    if "graph" in record:
        options["graph"] = Graph(**record["graph"])
    dtype = state[next(iter(record["requires_grad"]))].dtype
    with checked_numbers():
        net = SAVED_KINDS[record["kind"]].from_saved(options, functions).to(dtype)
    if isinstance(net, NamedCards) and "netlist" in record:
        net.netlist = Netlist.from_saved(record["netlist"])
    net.load_state_dict(state)
    net.bounds.update(record["bounds"])
    net.learn_only(record["learn"])
    for name, weight in net.named_weights().items():
        weight.values.requires_grad_(record["requires_grad"][name])
        if weight.kind in record["default_floors"]:
            weight.reset_floor(weight.limits[0])
    return net
