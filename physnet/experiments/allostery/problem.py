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
from physnet.errors import InputError
from physnet.experiments.bounds import Bounds, set_bounds
from physnet.experiments.frame import Keywords
from physnet.experiments.own.columns import ColumnOptions, FirstValues
from physnet.experiments.own.terminals import terminals_of
from physnet.graphs import Graph
from physnet.graphs.names import checked_numbers
from physnet.io.readers import load_graph
from physnet.networks.flow import FlowNetwork
from physnet.networks.spring import SpringNetwork
from physnet.networks.terminals import as_terminals


@dataclasses.dataclass(frozen=True)
class AllosteryOptions:
    """The flags of `physnet allostery`."""

    physics: str = "flow"
    graph: Path | None = None
    reading: Keywords = dataclasses.field(default_factory=dict)  # For `load_graph`.
    first_values: ColumnOptions = dataclasses.field(default_factory=ColumnOptions)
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
) -> tuple[FlowNetwork | SpringNetwork, Task, list[str]]:
    """The network, its task, and the columns of its file that have no effect."""
    if options.graph is None:
        graph = graphs.jammed(options.nodes, seed=options.seed)
    else:
        graph = load_graph(options.graph, **options.reading)
    task = _task(graph, options)
    held = terminals_of(graph, options.ground or (), "--ground")
    first = FirstValues(options.graph, graph, options.physics, options.first_values)
    start = first.values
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
    return net.to(device), task, first.unused()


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
        return terminals_of(graph, words, f"--{role}")
    if role in graph.data and count is None:
        with checked_numbers():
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
