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
from physnet.graphs.graph import label_of
from physnet.io.readers import load_graph
from physnet.networks.flow import FlowNetwork
from physnet.networks.spring import SpringNetwork
from physnet.networks.terminals import as_terminals

_TERMINALS = (
    "sources",
    "targets",
    "source_lengths",
    "source_phases",
    "target_lengths",
    "target_phases",
)


@dataclasses.dataclass(frozen=True)
class Options:
    """The flags of `physnet allostery`."""

    physics: str = "flow"
    graph: Path | None = None
    reading: dict[str, Any] = dataclasses.field(default_factory=dict)  # For `load_graph`.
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
        graph = load_graph(options.graph, **options.reading)
    task, held = _task(graph, options), _terminals(graph, options.ground or (), "--ground")
    data, used = graph.data, used_columns(graph, options.physics)
    for name in used.values():
        positive = data[name] > 0 if name == "resistance" else data[name] >= 0
        if (bad := ~(data[name].isfinite() & positive)).any():
            nodes = " and ".join(str(label_of(graph, i)) for i in graph.edges[bad][0].tolist())
            raise FileError(
                f"In {options.graph}, the edge between {nodes} has a {name} of {data[name][bad][0]:g}. "
                f"It must be finite and {'positive' if name == 'resistance' else 'not negative'}; correct the file."
            )
    start: dict[str, Any] = {
        own: 1 / data[name].double() if name == "resistance" else data[name]
        for own, name in used.items()
    }
    net: FlowNetwork | SpringNetwork
    if options.physics == "flow":
        if options.learn:
            raise InputError("--learn chooses among a spring's parameters; add --physics spring.")
        net = FlowNetwork(graph, *task[:2], ground=held, **start)
    else:
        net = SpringNetwork(
            graph, *task[:2], learn=options.learn or "stiffness", pinned=held, **start
        )
    if "trainable" in data:
        net.freeze(data["trainable"] == 0)
    if options.freeze_terminals:
        net.freeze(
            graph.find_edges([t for t in (*task.sources, *task.targets) if isinstance(t, tuple)])
        )
    set_bounds(net, options.floor, options.ceiling)
    return net.to(device), task


def used_columns(graph: Graph, physics: str) -> dict[str, str]:
    """For each parameter that the file gives, the column that does."""
    by_physics: dict[str, dict[str, tuple[str, ...]]] = {
        "flow": {"conductance": ("conductance", "resistance", "weight")},
        "spring": {"stiffness": ("stiffness", "weight"), "rest_length": ("rest_length",)},
    }
    return {
        own: name
        for own, names in by_physics[physics].items()
        for name in reversed(names)
        if name in graph.data
    }


def ignored_columns(graph: Graph, physics: str) -> list[str]:
    return [
        name
        for name in graph.data
        if name not in (*used_columns(graph, physics).values(), "trainable", *_TERMINALS)
    ]


def _terminals(graph: Graph, words: Sequence[str], flag: str) -> list[Any]:
    """`a` is a node and `a:b` a pair, each written as the graph's file writes it."""
    names = set(graph.names or ())

    def node(word: str) -> int | str:
        return int(word) if not names and word.isdecimal() else word

    words = [
        part for word in words for part in ([word] if word in names else word.split(",")) if part
    ]
    given = [
        node(word) if word in names or ":" not in word else list(map(node, word.split(":")))
        for word in words
    ]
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
    for flag, values, terminals in (
        ("--inputs", options.inputs, sources),
        ("--outputs", options.outputs, targets),
    ):
        if values and len(values) != len(terminals):
            raise InputError(
                f"{flag} has {len(values)} values, but there are {len(terminals)} terminals for it."
            )

    if flow:
        x = np.array(options.inputs or rng.normal(size=len(sources)))
        y = desired_pressures(x, len(targets), options.distribution, rng).numpy()
        if options.distribution == "narrow":  # A drop is centred on zero, not on the sources' mean.
            y[[isinstance(target, tuple) for target in targets]] -= x.mean()
    else:
        x, y = (
            options.strain * rng.uniform(-1, 1, len(terminals)) for terminals in (sources, targets)
        )
    x, y = np.array(options.inputs or x), np.array(options.outputs or y)
    return Task(sources, targets, torch.from_numpy(x), torch.from_numpy(y))


def _chosen(graph: Graph, role: str, words: Sequence[str] | None, count: int | None) -> list[Any]:
    """Terminals from the flags, or from the file unless a count asks for random ones."""
    if words:
        return _terminals(graph, words, f"--{role}")
    return (
        list(as_terminals(graph.data[role], role, graph))
        if role in graph.data and count is None
        else []
    )


def _random_task(graph: Graph, options: Options) -> Task:
    def count(values: Sequence[float] | None, asked: int | None, usual: int) -> int:
        if asked is not None:
            return asked
        return len(values) if values else min(usual, max(1, graph.num_nodes // 5))

    sources = count(options.inputs, options.num_sources, 10)
    if options.physics == "flow":
        targets = count(options.outputs, options.num_targets, 10)
        return flow_task(
            graph, sources, targets, seed=options.seed, distribution=options.distribution
        )
    targets = count(options.outputs, options.num_targets, 3)
    return spring_task(graph, sources, targets, seed=options.seed, strain=options.strain)
