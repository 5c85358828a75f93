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
from physnet.experiments.frame import Keywords
from physnet.graphs import Graph
from physnet.graphs.graph import label_of
from physnet.io.readers import load_graph
from physnet.networks.flow import FlowNetwork
from physnet.networks.spring import SpringNetwork
from physnet.networks.terminals import as_terminals

_TASK_COLUMNS = (
    "sources",
    "targets",
    "source_lengths",
    "source_phases",
    "target_lengths",
    "target_phases",
)


# For each parameter, the columns of a graph's file that can give it. The first one found is used.
_PARAMETER_COLUMNS: dict[str, dict[str, tuple[str, ...]]] = {
    "flow": {"conductance": ("conductance", "resistance", "weight")},
    "spring": {"stiffness": ("stiffness", "weight"), "rest_length": ("rest_length",)},
}


@dataclasses.dataclass(frozen=True)
class AllosteryOptions:
    """The flags of `physnet allostery`."""

    physics: str = "flow"
    graph: Path | None = None
    reading: Keywords = dataclasses.field(default_factory=dict)  # For `load_graph`.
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


def build(
    options: AllosteryOptions, device: torch.device
) -> tuple[FlowNetwork | SpringNetwork, Task]:
    if options.graph is None:
        graph = graphs.jammed(options.nodes, seed=options.seed)
    else:
        graph = load_graph(options.graph, **options.reading)
    task = _task(graph, options)
    held = _terminals(graph, options.ground or (), "--ground")
    start = _starting_values(graph, options)
    net: FlowNetwork | SpringNetwork
    if options.physics == "flow":
        if options.learn:
            raise InputError("--learn chooses among a spring's parameters; add --physics spring.")
        net = FlowNetwork(graph, task.sources, task.targets, ground=held, **start)
    else:
        net = SpringNetwork(
            graph,
            task.sources,
            task.targets,
            learn=options.learn or "stiffness",
            pinned=held,
            **start,
        )
    if "trainable" in graph.data:
        net.freeze(graph.data["trainable"] == 0)
    if options.freeze_terminals:
        pairs = [each for each in (*task.sources, *task.targets) if isinstance(each, tuple)]
        net.freeze(graph.find_edges(pairs))
    set_bounds(net, options.floor, options.ceiling)
    return net.to(device), task


def used_columns(graph: Graph, physics: str) -> dict[str, str]:
    """For each parameter that the file gives, the column that does."""
    used = {}
    for parameter, columns in _PARAMETER_COLUMNS[physics].items():
        present = [name for name in columns if name in graph.data]
        if present:
            used[parameter] = present[0]
    return used


def ignored_columns(graph: Graph, physics: str) -> list[str]:
    known = (*used_columns(graph, physics).values(), "trainable", *_TASK_COLUMNS)
    return [name for name in graph.data if name not in known]


def _starting_values(graph: Graph, options: AllosteryOptions) -> Keywords:
    """The parameters that the graph's file gives, by name."""
    start = {}
    for parameter, name in used_columns(graph, options.physics).items():
        values = graph.data[name]
        is_resistance = name == "resistance"
        allowed = values > 0 if is_resistance else values >= 0
        bad = ~(values.isfinite() & allowed)
        if bad.any():
            nodes = " and ".join(str(label_of(graph, i)) for i in graph.edges[bad][0].tolist())
            sign = "positive" if is_resistance else "not negative"
            raise FileError(
                f"In {options.graph}, the edge between {nodes} has a {name} of {values[bad][0]:g}. "
                f"It must be finite and {sign}; correct the file."
            )
        start[parameter] = 1 / values.double() if is_resistance else values
    return start


def _terminals(graph: Graph, words: Sequence[str], flag: str) -> list[Any]:
    """`a` is a node and `a:b` a pair, each written as the graph's file writes it."""
    names = set(graph.names or ())

    def node(word: str) -> int | str:
        return int(word) if not names and word.isdecimal() else word

    given: list[object] = []
    for word in words:
        # A node's name may itself hold a comma or a colon.
        parts = [word] if word in names else word.split(",")
        for part in filter(None, parts):
            if part in names or ":" not in part:
                given.append(node(part))
            else:
                given.append([node(end) for end in part.split(":")])
    return list(as_terminals(given, flag, graph))


def _task(graph: Graph, options: AllosteryOptions) -> Task:
    """The user's terminals and values, or else the file's, or else random ones."""
    flow = options.physics == "flow"
    rng = np.random.default_rng(as_seed(options.seed))
    sources = _chosen(graph, "sources", options.sources, options.num_sources)
    targets = _chosen(graph, "targets", options.targets, options.num_targets)
    if not (sources or targets):
        task = _random_task(graph, options)
        if not (options.inputs or options.outputs):
            return task
        sources = task.sources
        targets = task.targets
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
        x = options.strain * rng.uniform(-1, 1, len(sources))
        y = options.strain * rng.uniform(-1, 1, len(targets))
    x = np.array(options.inputs or x)
    y = np.array(options.outputs or y)
    return Task(sources, targets, torch.from_numpy(x), torch.from_numpy(y))


def _chosen(graph: Graph, role: str, words: Sequence[str] | None, count: int | None) -> list[Any]:
    """Terminals from the flags, or from the file unless a count asks for random ones."""
    if words:
        return _terminals(graph, words, f"--{role}")
    if role in graph.data and count is None:
        return list(as_terminals(graph.data[role], role, graph))
    return []


def _random_task(graph: Graph, options: AllosteryOptions) -> Task:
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
