"""What a page shows at each position of its slider."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physnet._checks import Values, as_tensor
from physnet.analysis import sweep
from physnet.errors import InputError
from physnet.graphs.graph import Graph
from physnet.kernels.lanes import Floats, Ints
from physnet.networks.alternating import AlternatingNetwork
from physnet.networks.base import Network
from physnet.networks.state import Equilibrium
from physnet.plot.charts import as_array
from physnet.plot.geometry import deformed, edge_columns, node_amplitudes

MOST_SCENES = 21
MOST_VALUES = 400_000  # Edges times scenes. A browser keeps up with that.


@dataclasses.dataclass
class Scene:
    label: str
    graph: Graph  # In this scene's box.
    pairs: Ints
    columns: dict[str, Floats]  # A value for each pair. The first sets its width.
    values: Floats | None = None  # A pressure or voltage for each node.
    moves: Floats | None = None  # Or its displacement.
    outputs: Floats | None = None


def of_graph(graph: Graph) -> list[Scene]:
    columns = {name: as_array(values) for name, values in graph.edge_data().items()}
    first: list[str] = [name for name in ("conductance", "stiffness", "weight") if name in columns]
    widths = {name: columns[name] for name in first} or {"": np.ones(graph.num_edges)}
    return [Scene("", graph, graph.edges.numpy(), widths | columns)]


def over_input(net: Network, x: Values | None) -> list[Scene]:
    if x is None:
        return [_scene(net, "", None)]
    x = net.checked_inputs(x).detach()
    if x.numel() == net.num_sources:
        shares = np.linspace(0, 1, _most_scenes(net))
        path = x.new_tensor(shares)[:, None] * x.flatten()
        labels = [f"{share:.0%}" for share in shares]
    else:
        path = x
        labels = list(map(str, range(len(x))))
    states = sweep(net, path)
    return [
        _scene(net, labels[at], _row(states, at)) for at in _evenly(len(path), _most_scenes(net))
    ]


def over_training(
    net: Network, x: Values | None, training: Mapping[Any, Mapping[str, Values]]
) -> list[Scene]:
    if not isinstance(training, Mapping) or not training:
        raise InputError(
            "training must be a dict of one or more snapshots, "
            "such as {step: deepcopy(net.state_dict())}."
        )
    sample = None if x is None else net.checked_sample(x, "a slider over training")
    now = net.weight_values()
    scenes = []
    snapshots = list(training.items())
    for at in _evenly(len(snapshots), _most_scenes(net)):
        step, snapshot = snapshots[at]
        then = {name: as_tensor(snapshot[name], name).detach() for name in now if name in snapshot}
        if not then or any(values.shape != now[name].shape for name, values in then.items()):
            raise InputError(
                f"training[{step!r}] does not hold this network's {' or '.join(now)}. "
                f"Use its state_dict."
            )
        with net.assuming(then):
            scenes.append(_scene(net, str(step), None if sample is None else net.solve(sample)))
    return scenes


def _most_scenes(net: Network) -> int:
    return min(MOST_SCENES, max(2, MOST_VALUES // max(1, net.graph.num_edges)))


def _evenly(count: int, most: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def _row(states: Equilibrium, at: int) -> Equilibrium:
    row: dict[str, Any] = {name: v[at] for name, v in vars(states).items() if isinstance(v, Tensor)}
    return dataclasses.replace(states, **row)


def _scene(net: Network, label: str, state: Equilibrium | None) -> Scene:
    pairs, columns = edge_columns(net)
    scene = Scene(label, net.graph, pairs, columns or {"": np.ones(len(pairs))})
    if state is None:
        return scene
    scene.outputs = as_array(state.outputs)
    if isinstance(net, AlternatingNetwork):
        scene.values = node_amplitudes(net, state)
        scene.columns["power"] = as_array(getattr(state, "power", None))
        return scene
    for name in ("current", "drop", "power", "strain", "tension", "length"):
        with contextlib.suppress(AttributeError):
            scene.columns.setdefault(name, as_array(getattr(state, name)))
    if state.nodes.dim() == 2:
        scene.graph, scene.moves = deformed(net.graph, state)
    else:
        floating = getattr(state, "floating", torch.zeros_like(state.nodes))
        scene.values = as_array(state.nodes.masked_fill(floating.bool(), np.nan))
    return scene
