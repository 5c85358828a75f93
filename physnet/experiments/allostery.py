"""Training one network to turn given source values into given target values."""

import dataclasses
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from physnet import analysis, graphs, plot
from physnet._checks import as_count
from physnet.datasets.tasks import Task, desired_pressures, flow_task, spring_task
from physnet.errors import InputError
from physnet.experiments.output import write_json
from physnet.graphs import Graph
from physnet.io.reading import load_graph
from physnet.io.saving import save
from physnet.monitor import Monitor
from physnet.networks.flow import FlowNetwork
from physnet.networks.spring import SpringNetwork
from physnet.networks.terminals import as_terminals, ends
from physnet.training.history import History
from physnet.training.run import Run
from physnet.training.single import train

RATES = {"conductance": 2.0, "stiffness": 500.0, "rest_length": 0.1}
STEPS = {"conductance": 20_000, "stiffness": 4000, "rest_length": 300}
TOLERANCE = 1e-24  # Of the starting error.


@dataclasses.dataclass(frozen=True)
class Allostery:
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
    lr: float | None = None
    eta: float = 1e-3
    rule: str = "coupled"
    noise: float = 0.0
    drift: float = 0.0
    seed: int = 0


class Experiment:
    """Everything is built and checked here, before any file is written."""

    def __init__(self, options: Allostery, device: torch.device) -> None:
        self.options = options
        if options.graph is None:
            graph = graphs.jammed(options.nodes, seed=options.seed)
        else:
            reading = {
                name: getattr(options, name) for name in ("encoding", "decimal", "header", "named", "first_node")
            }
            graph = load_graph(options.graph, **reading)
        task, data = _task(graph, options), graph.data
        held = _terminals(graph, options.ground or (), "--ground")
        self.net: FlowNetwork | SpringNetwork
        if options.physics == "flow":
            if options.learn:
                raise InputError("--learn chooses among a spring's parameters; add --physics spring.")
            kinds: Sequence[str] = ["conductance"]
            k = data.get("conductance", data.get("weight", 1.0))
            self.net = FlowNetwork(graph, task.sources, task.targets, ground=held, conductance=k, device=device)
        else:
            kinds, k = options.learn or ["rest_length"], data.get("stiffness", data.get("weight", 1.0))
            self.net = SpringNetwork(
                graph,
                task.sources,
                task.targets,
                learn=kinds,
                pinned=held,
                stiffness=k,
                rest_length=data.get("rest_length"),
                device=device,
            )
        known = ("weight", "conductance", "stiffness", "rest_length", "trainable", "radius", "source", "target")
        self.ignored = [name for name in data if not name.startswith(known)]
        if "trainable" in data:
            self.net.freeze(data["trainable"] == 0)
        if options.freeze_terminals:
            self.net.freeze(graph.find_edges([t for t in (*task.sources, *task.targets) if isinstance(t, tuple)]))
        self.x, self.y = task.x.to(device), task.y.to(device)
        self.training: dict[str, Any] = {
            "steps": max(STEPS[kind] for kind in kinds)
            if options.steps is None
            else as_count(options.steps, "--steps"),
            "lr": {kind: RATES[kind] * self._scale(kind) if options.lr is None else options.lr for kind in kinds},
            **{name: getattr(options, name) for name in ("eta", "rule", "noise", "drift", "seed")},
        }
        Run(self.net, self.x, self.y, **self.training)
        self.initial = self._error()

    def _scale(self, kind: str) -> float:
        """Default rates are for unit parameters, lengths and pressures; a user's graph has its own units."""
        if self.options.graph is None and self.options.inputs is None:
            return 1.0
        typical = self.net._first.median().item() or 1.0
        if isinstance(self.net, FlowNetwork):
            return 0.25 * typical / (torch.cat([self.x, self.y]).square().mean().item() or 1.0)
        return typical / self.net._length**2 if kind == "stiffness" else 1 / typical

    def _error(self) -> float:
        return 0.5 * (self.net.solve(self.x).outputs - self.y).square().sum().item()

    def run(self, folder: Path) -> dict[str, Any]:
        net, started = self.net, time.perf_counter()
        every = max(1, self.training["steps"] // 200)
        with Monitor(net, folder) as monitor:

            def log(history: History) -> None:
                monitor.log(len(history), x=self.x, error=history.loss[-1])
                if len(history) in (10 * every, 50 * every):
                    monitor.snapshot(len(history))

            monitor.log(0, x=self.x, error=self.initial)
            monitor.snapshot(0)
            stop = TOLERANCE * self.initial
            history = train(
                net, self.x, self.y, tolerance=stop, progress=True, callback=log, every=every, **self.training
            )
            save(net, folder / "network.pt")
            monitor.snapshot(len(history))
            final = self._error()
            results = {
                "initial_error": self.initial,
                "final_error": final,
                "error_ratio": final / (self.initial or 1.0),
            }
            settings = {
                **dataclasses.asdict(self.options),
                **self.training,
                "graph": self.options.graph and str(self.options.graph),
            }
            monitor.hyperparameters({name: value for name, value in settings.items() if value is not None}, results)

        plot.network(net).savefig(folder / "network.png")
        plot.learning_curves({"error": history.loss, "size of the update": history.update}, ylabel="").savefig(
            folder / "learning.png"
        )
        if isinstance(net, SpringNetwork):
            plot.strain(net, self.x).savefig(folder / "strain.png")
            plot.displacement(net, self.x).savefig(folder / "displacement.png")
            plot.animate(net, self.x, folder / "pull.gif")
        summary = {
            **results,
            "steps": len(history),
            "share_at_floor": analysis.share_at_floor(net),
            "out_of_range": isinstance(net, FlowNetwork) and bool(analysis.out_of_range(net, self.x, self.y).any()),
            "sources": net.sources, "targets": net.targets,
            "inputs": self.x.tolist(), "desired": self.y.tolist(), "outputs": net.solve(self.x).outputs.tolist(),
            "seconds": time.perf_counter() - started,
            "settings": settings,
        }  # fmt: skip
        write_json(folder / "summary.json", summary)
        return summary


def _terminals(graph: Graph, words: Sequence[str], flag: str) -> list[Any]:
    """`a` is a node and `a:b` a pair, each written as the graph's file writes it."""
    names = set(graph.names or ())

    def node(word: str) -> int | str:
        return int(word) if not names and word.isdecimal() else word

    words = [part for word in words for part in ([word] if word in names else word.split(",")) if part]
    given = [node(word) if word in names or ":" not in word else list(map(node, word.split(":"))) for word in words]
    return list(as_terminals(given, flag, graph))


def _task(graph: Graph, options: Allostery) -> Task:
    """The user's terminals and values, or else the file's, or else random ones."""
    flow, chosen = options.physics == "flow", {}
    for role in ("sources", "targets"):
        if words := getattr(options, role):
            chosen[role] = _terminals(graph, words, f"--{role}")
        elif role in graph.data and getattr(options, f"num_{role}") is None:
            chosen[role] = list(as_terminals(graph.data[role], role, graph))
    if len(chosen) == 1:
        raise InputError("Give both --sources and --targets, or neither.")
    rng = np.random.default_rng(options.seed)
    if chosen:
        sources, targets = chosen["sources"], chosen["targets"]
        size = options.strain
        x = rng.normal(size=len(sources)) if flow else rng.uniform(-size, size, len(sources))
        y = None if flow else torch.from_numpy(rng.uniform(-size, size, len(targets)))
    else:
        most = max(1, graph.num_nodes // 5)
        counts = [
            len(values) if values else min(usual, most) if count is None else count
            for values, count, usual in [
                (options.inputs, options.num_sources, 10),
                (options.outputs, options.num_targets, 10 if flow else 3),
            ]
        ]
        if flow:
            sources, targets, drawn, y = flow_task(graph, *counts, seed=options.seed, distribution=options.distribution)
        else:
            sources, targets, drawn, y = spring_task(graph, *counts, seed=options.seed, strain=options.strain)
        x = drawn.numpy()
    for flag, values, terminals in [
        ("--inputs", options.inputs, sources),
        ("--outputs", options.outputs, targets),
    ]:
        if values and len(values) != len(terminals):
            raise InputError(f"{flag} has {len(values)} values, but there are {len(terminals)} terminals for it.")
    x = np.array(options.inputs or x, float)
    if options.outputs:
        y = torch.tensor(options.outputs, dtype=torch.float64)
    elif y is None or (flow and options.inputs):
        y = desired_pressures(x, len(targets), options.distribution, rng)
        # A drop is centred on zero, not on the sources' mean.
        y -= (
            torch.tensor([len(ends(target)) == 2 for target in targets])
            * float(x.mean())
            * (options.distribution == "narrow")
        )
    return Task(sources, targets, torch.from_numpy(x), y)
