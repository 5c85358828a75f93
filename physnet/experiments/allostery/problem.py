"""From the command's flags to a network and its task."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from physnet import graphs
from physnet._checks import as_seed
from physnet.datasets.tasks import Task, desired_pressures, flow_task, spring_task
from physnet.errors import FileError, InputError
from physnet.experiments.bounds import Bounds, set_bounds
from physnet.graphs import Graph
from physnet.io.reading import load_graph
from physnet.networks.flow import FlowNetwork
from physnet.networks.spring import SpringNetwork
from physnet.networks.terminals import as_terminals

_READING = ("encoding", "decimal", "header", "named", "first_node")
_KNOWN = ("weight", "conductance", "stiffness", "rest_length", "trainable", "radius", "source", "target")


@dataclasses.dataclass(frozen=True)
class Options:
    """The flags of `physnet allostery`."""

    physics: str = "flow"
    graph: Path | None = None
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    named: bool | None = None
    first_node: int | None = None
    nodes: int = 512
    num_sources: int | None = None
    num_targets: int | None = None
    sources: Sequence[str] | None = None
    targets: Sequence[str] | None = None
    ground: Sequence[str] | None = None
    inputs: Sequence[float] | None = None
    outputs: Sequence[float] | None = None
    distribution: str = "narrow"
    strain: float = 0.05
    learn: Sequence[str] | None = None
    freeze_terminals: bool = False
    steps: int | None = None
    optimizer: str | None = None
    lr: float | None = None
    eta: float = 1e-3
    rule: str = "coupled"
    floor: Bounds = ()
    ceiling: Bounds = ()
    noise: float = 0.0
    drift: float = 0.0
    seed: int = 0


def build(options: Options, device: torch.device) -> tuple[FlowNetwork | SpringNetwork, Task]:
    if options.graph is None:
        graph = graphs.jammed(options.nodes, seed=options.seed)
    else:
        graph = load_graph(options.graph, **{name: getattr(options, name) for name in _READING})
    task, held = _task(graph, options), _terminals(graph, options.ground or (), "--ground")
    data, weight = graph.data, graph.data.get("weight", 1.0)
    own = ["conductance"] if options.physics == "flow" else ["stiffness", "rest_length"]
    for name in data.keys() & {*own, *["weight"] * (own[0] not in data)}:
        if (bad := ~(data[name].isfinite() & (data[name] >= 0))).any():
            nodes = " and ".join(str(graph.names[i] if graph.names else i) for i in graph.edges[bad][0].tolist())
            raise FileError(
                f"In {options.graph}, the edge between {nodes} has a {name} of {data[name][bad][0]:g}. "
                "It must be finite and not negative; correct the file."
            )
    net: FlowNetwork | SpringNetwork
    if options.physics == "flow":
        if options.learn:
            raise InputError("--learn chooses among a spring's parameters; add --physics spring.")
        net = FlowNetwork(graph, *task[:2], ground=held, conductance=data.get("conductance", weight))
    else:
        start: dict[str, Any] = {"stiffness": data.get("stiffness", weight), "rest_length": data.get("rest_length")}
        net = SpringNetwork(graph, *task[:2], learn=options.learn or "stiffness", pinned=held, **start)
    if "trainable" in data:
        net.freeze(data["trainable"] == 0)
    if options.freeze_terminals:
        net.freeze(graph.find_edges([t for t in (*task.sources, *task.targets) if isinstance(t, tuple)]))
    set_bounds(net, options.floor, options.ceiling)
    return net.to(device), task


def ignored_columns(graph: Graph) -> list[str]:
    return [name for name in graph.data if not name.startswith(_KNOWN)]


def _terminals(graph: Graph, words: Sequence[str], flag: str) -> list[Any]:
    """`a` is a node and `a:b` a pair, each written as the graph's file writes it."""
    names = set(graph.names or ())

    def node(word: str) -> int | str:
        return int(word) if not names and word.isdecimal() else word

    words = [part for word in words for part in ([word] if word in names else word.split(",")) if part]
    given = [node(word) if word in names or ":" not in word else list(map(node, word.split(":"))) for word in words]
    return list(as_terminals(given, flag, graph))


def _task(graph: Graph, options: Options) -> Task:
    """The user's terminals and values, or else the file's, or else random ones."""
    flow, rng = options.physics == "flow", np.random.default_rng(as_seed(options.seed))
    sources = _chosen(graph, "sources", options.sources, options.num_sources)
    targets = _chosen(graph, "targets", options.targets, options.num_targets)
    if not (sources or targets):
        task = _random_task(graph, options)
        if not (options.inputs or options.outputs):
            return task
        sources, targets = task.sources, task.targets
    if not (sources and targets):
        raise InputError("Give both --sources and --targets, or neither.")
    for flag, values, terminals in ("--inputs", options.inputs, sources), ("--outputs", options.outputs, targets):
        if values and len(values) != len(terminals):
            raise InputError(f"{flag} has {len(values)} values, but there are {len(terminals)} terminals for it.")

    if flow:
        x = np.array(options.inputs or rng.normal(size=len(sources)))
        y = desired_pressures(x, len(targets), options.distribution, rng).numpy()
        if options.distribution == "narrow":  # A drop is centred on zero, not on the sources' mean.
            y[[isinstance(target, tuple) for target in targets]] -= x.mean()
    else:
        x, y = (options.strain * rng.uniform(-1, 1, len(terminals)) for terminals in (sources, targets))
    x, y = np.array(options.inputs or x), np.array(options.outputs or y)
    return Task(sources, targets, torch.from_numpy(x), torch.from_numpy(y))


def _chosen(graph: Graph, role: str, words: Sequence[str] | None, count: int | None) -> list[Any]:
    """Terminals from the flags, or from the file unless a count asks for random ones."""
    if words:
        return _terminals(graph, words, f"--{role}")
    return list(as_terminals(graph.data[role], role, graph)) if role in graph.data and count is None else []


def _random_task(graph: Graph, options: Options) -> Task:
    def count(values: Sequence[float] | None, asked: int | None, usual: int) -> int:
        if asked is not None:
            return asked
        return len(values) if values else min(usual, max(1, graph.num_nodes // 5))

    sources = count(options.inputs, options.num_sources, 10)
    if options.physics == "flow":
        targets = count(options.outputs, options.num_targets, 10)
        return flow_task(graph, sources, targets, seed=options.seed, distribution=options.distribution)
    targets = count(options.outputs, options.num_targets, 3)
    return spring_task(graph, sources, targets, seed=options.seed, strain=options.strain)
