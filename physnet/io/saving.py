"""A network in one self-contained file."""

from collections.abc import Callable, Sequence
from typing import Any

from physnet._checks import as_device
from physnet.errors import FileError, InputError, InputTypeError
from physnet.graphs.graph import Graph, graph_record
from physnet.io.files import PathLike, read_record, write_record
from physnet.networks.base import SAVED_KINDS, Network

FORMAT, VERSION = "physnet network", 2


def save(net: Network, path: PathLike) -> None:
    """Write `net`: its graph, terminals, parameters, bounds and frozen edges.

    An earlier file at `path` stays whole until the new one is complete. The rule is the optimizer's,
    and is not saved. Nor is code: `load` must be given the functions of any terms or elements.
    """
    kind = next((kind for kind, cls in SAVED_KINDS.items() if type(net) is cls), None)
    if kind is None or {name for name, _ in net.named_parameters()} != set(net.named_weights()):
        raise InputTypeError(
            f"save(net, path) takes one of physnet's own networks, unaltered, not this {type(net).__name__}. "
            "Use torch.save(model.state_dict(), path)."
        )
    weights, options = net.named_weights(), net.saved_arguments()
    record: dict[str, Any] = {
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
    if (graph := options.pop("graph", None)) is not None:
        record["graph"] = graph_record(graph)
    write_record(path, FORMAT, VERSION, record)


def load(
    path: PathLike,
    *,
    device: Any = None,
    energies: Callable[..., Any] | Sequence[Callable[..., Any]] = (),
) -> Network:
    """Read a network that `save` wrote. No code from the file runs.

    Args:
        energies: The user's own functions, in order: those of an `EnergyNetwork`'s terms, or of a circuit's elements.
    """
    record, device = read_record(path, FORMAT, VERSION), as_device(device)
    functions = [energies] if callable(energies) else list(energies)
    if isinstance(kind := record.get("kind"), str) and kind not in SAVED_KINDS:
        raise FileError(
            f"{path} holds a network of the kind {kind!r}. Import the code that defines it, then load it."
        )
    try:
        record = _from_version_1(record) if record["version"] == 1 else record
        needed = record["functions"]
        if len(functions) == len(needed):
            return _rebuild(record, functions).to(device)
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError, StopIteration) as error:
        raise FileError(
            f"{path} is damaged ({type(error).__name__}: {error}). Restore it from a copy."
        ) from error
    raise InputError(
        f"Files hold no code, and {path} has {len(needed)} terms: call load(path, energies=[{', '.join(needed)}])."
    )


def _from_version_1(record: dict[str, Any]) -> dict[str, Any]:
    terms = record.get("terms", [])
    options = record["options"] | ({"terms": [term[1:] for term in terms]} if terms else {})
    return record | {
        "options": options,
        "functions": [term[0] for term in terms],
        "default_floors": [],
    }


def _rebuild(record: dict[str, Any], functions: list[Callable[..., Any]]) -> Network:
    options, state = dict(record["options"]), record["state"]
    if "graph" in record:
        options["graph"] = Graph(**record["graph"])
    dtype = state[next(iter(record["requires_grad"]))].dtype
    net = SAVED_KINDS[record["kind"]].from_saved(options, functions).to(dtype)
    net.load_state_dict(state)
    net.bounds.update(record["bounds"])
    net.learn_only(record["learn"])
    for name, weight in net.named_weights().items():
        weight.values.requires_grad_(record["requires_grad"][name])
        if weight.kind in record["default_floors"]:
            weight.reset_floor(weight.limits[0])
    return net
