"""What a network cannot learn, said before it tries."""

import contextlib

import networkx as nx
import numpy as np
import torch
from torch import Tensor

from physnet.errors import UnsupportedError
from physnet.graphs.graph import components, label_of
from physnet.kernels.lanes import Ints
from physnet.networks.base import Network, working_copy
from physnet.networks.circuit import CircuitNetwork
from physnet.networks.flow import FlowNetwork
from physnet.networks.spring import SpringNetwork
from physnet.networks.terminals import ends
from physnet.terminals import Displacement, Force

NO_EFFECT = 1e-9  # Of the desired values: how far typical changes of all edges move a target.
PROBED_SAMPLES = 8
PROBED_TARGETS = 100  # Each costs a solve.


def obstacles(
    net: Network, x: Tensor, y: Tensor, targets: list[str], lines: list[int]
) -> list[str]:
    """A sentence for each. `targets` are their names, and `lines` each example's in its file."""
    causes: dict[int, str] = {}
    if isinstance(net, FlowNetwork | CircuitNetwork) and _is_passive(net, x, y):
        causes = _dead_ends(net, targets)
    elif isinstance(net, SpringNetwork):
        causes = _in_other_pieces(net)
    for target in _immovable(net, x, y):
        causes.setdefault(target, "cannot change, since no edge that learns has any effect on it")
    found = [f"The target {targets[at]!r} {causes[at]}." for at in sorted(causes)]
    if isinstance(net, SpringNetwork) and _can_swing(net):
        found.append(
            "Nothing stops the springs from swinging round under a force. Pin another node."
        )
    with contextlib.suppress(UnsupportedError):
        found += _out_of_range(net.out_of_range(x, y), y, targets, lines)
    return found


def _is_passive(net: Network, x: Tensor, y: Tensor) -> bool:
    try:
        net.out_of_range(x, y)
    except UnsupportedError:
        return False
    return True


def _out_of_range(outside: Tensor, y: Tensor, targets: list[str], lines: list[int]) -> list[str]:
    found = []
    for target in outside.any(0).nonzero()[:, 0].tolist():
        rows = outside[:, target].nonzero()[:, 0].tolist()
        found.append(
            f"The target {targets[target]!r} is asked for a value outside the range of the sources "
            f"in {len(rows):,} of {len(y):,} examples, such as {y[rows[0], target]:g} on line "
            f"{lines[rows[0]]}. No passive network can reach that."
        )
    return found


def _dead_ends(net: FlowNetwork | CircuitNetwork, targets: list[str]) -> dict[int, str]:
    """No current flows in a dead end, so all its nodes equal the one from which it hangs."""
    graph = net.graph
    idle, is_live = _idle_edges(net)
    group = components(graph.num_nodes + 1, idle)
    anchors = {group[node]: node for node in np.flatnonzero(is_live).tolist()}
    anchors |= {group[node]: node for node in net.ground}
    held = [*net.sources, *getattr(net, "supplies", ()), *net.ground]
    fixed = {group[node] for node in held if isinstance(node, int)}
    first_of_group: dict[tuple[int, ...], str] = {}

    causes = {}
    for at, target in enumerate(net.targets):
        nodes = ends(target)
        groups = tuple(group[list(nodes)].tolist())
        partner = first_of_group.setdefault(groups, targets[at])
        if len(nodes) == 2 and groups[0] == groups[1]:
            causes[at] = "lies on a dead end, so its drop is always zero"
        elif partner != targets[at]:
            causes[at] = f"always equals the target {partner!r}, since a dead end parts them"
        elif len(nodes) == 1 and not is_live[nodes[0]]:
            anchor = anchors.get(groups[0])
            causes[at] = "lies on a dead end, where nothing flows"
            if anchor is not None:
                causes[at] += f", so it always equals node {str(label_of(graph, anchor))!r}"
            if groups[0] in fixed:
                causes[at] += ", which is held. It cannot learn"
    return causes


def _idle_edges(net: FlowNetwork | CircuitNetwork) -> tuple[Ints, np.ndarray]:
    """The edges in which no current can flow, and a mask of the nodes that drive or carry one.

    Count each source as an edge too, to the earth if it has one node. A current flows in a loop
    through a source, so only in a biconnected block that has one.
    """
    earth = net.graph.num_nodes
    pairs, _ = net.edge_table()
    if isinstance(net, FlowNetwork):
        is_gone = (net.conductance == 0) & net.frozen("conductance")
        pairs = pairs[~is_gone.cpu()]
    sources = [*net.sources, *getattr(net, "supplies", ())]
    driven = {frozenset((*ends(source), earth)[:2]) for source in sources}
    wiring = nx.Graph(pairs.tolist())
    wiring.add_edges_from(map(tuple, driven))
    wiring.add_edges_from((node, earth) for node in net.ground)

    idle = []
    is_live = np.zeros(earth + 1, bool)
    for block in nx.biconnected_component_edges(wiring):
        if driven.isdisjoint(map(frozenset, block)):
            idle += block
        else:
            is_live[np.ravel(block)] = True
    is_live[earth] = False
    return np.reshape(idle, (-1, 2)), is_live


def _in_other_pieces(net: SpringNetwork) -> dict[int, str]:
    if not all(map(ends, net.sources)):  # The box strains every piece.
        return {}
    piece = components(net.graph.num_nodes, net.graph.edges.numpy())
    driven = {piece[node] for source in net.sources for node in ends(source)}
    return {
        at: "lies in another piece than the sources, so it cannot feel them"
        for at, target in enumerate(net.targets)
        if ends(target) and driven.isdisjoint(piece[list(ends(target))])
    }


def _can_swing(net: SpringNetwork) -> bool:
    is_forced = any(isinstance(source, Force) for source in net.sources)
    held = len(net.pinned) + sum(isinstance(source, Displacement) for source in net.sources)
    return is_forced and net.graph.box is None and 0 < held < net.graph.vectors().shape[1]


def _immovable(net: Network, x: Tensor, y: Tensor) -> list[int]:
    """The targets whose gradient is zero. It only informs the user, and trains nothing."""
    if not hasattr(net, "graph") or net.num_targets > PROBED_TARGETS:
        return []
    net = working_copy(net)
    weights = [weight for weight in net.named_weights().values() if weight.learns]
    rng = np.random.default_rng(0)
    samples = rng.permutation(len(x))[:PROBED_SAMPLES].tolist()
    outputs = net(x[samples])
    mixture = torch.from_numpy(rng.normal(size=len(samples))).to(outputs)  # So that none cancel.
    found = []
    for target in range(net.num_targets):
        mixed = outputs[:, target] @ mixture
        grads = torch.autograd.grad(mixed, [each.values for each in weights], retain_graph=True)
        effect = 0.0
        for grad, weight in zip(grads, weights):
            size = weight.values.abs().mean().item() or 1.0
            effect += size * grad[~weight.frozen].abs().sum().item()
        if effect <= NO_EFFECT * y[:, target].abs().max():
            found.append(target)
    return found
