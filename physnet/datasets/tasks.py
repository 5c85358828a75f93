"""Allostery: random values at random sources should give other random values at random targets."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from physnet._checks import as_count, as_number, as_seed, require_choice
from physnet.errors import InputError
from physnet.graphs.graph import Graph, components
from physnet.graphs.meshes import within
from physnet.graphs.names import NodeNumber
from physnet.kernels.lanes import Ints

NEAR = 1.4  # Median lengths.


class Task(NamedTuple):
    """Terminals, with one input `x` and its desired output `y`."""

    sources: list[Any]
    targets: list[Any]
    x: Tensor
    y: Tensor


def flow_task(
    graph: Graph,
    sources: int = 10,
    targets: int = 10,
    *,
    seed: int | None = 0,
    distribution: str = "narrow",
) -> Task:
    """Random nodes of the largest connected piece, with source pressures from `N(0, 1)`.

    Args:
        distribution: Of the desired pressures. `"narrow"` is `mean(x) + N(0, 0.2**2)`, which is
            usually feasible. `"paper"` is `N(0, (0.2 * sum(x))**2)`, which often is not.

    Raises:
        InputError: If the graph has too few connected nodes.

    Example:
        >>> task = physnet.datasets.flow_task(physnet.graphs.lattice(4), sources=3, targets=2)
        >>> len(task.sources), tuple(task.x.shape), tuple(task.y.shape)
        (3, (3,), (2,))
    """
    require_choice(distribution, "distribution", ("narrow", "paper"))
    rng = np.random.default_rng(as_seed(seed))
    pool = np.flatnonzero(_largest_piece(graph))
    nodes = list(map(NodeNumber, _choose(pool, sources, targets, "connected nodes", rng)))
    x = rng.normal(size=sources)
    return Task(
        nodes[:sources],
        nodes[sources:],
        torch.from_numpy(x),
        desired_pressures(x, targets, distribution, rng),
    )


def desired_pressures(
    x: np.ndarray, count: int, distribution: str, rng: np.random.Generator
) -> Tensor:
    if distribution == "narrow":
        return torch.from_numpy(rng.normal(np.mean(x), 0.2, count))
    return torch.from_numpy(rng.normal(0.0, 0.2 * abs(np.sum(x)), count))


def spring_task(
    graph: Graph,
    sources: int = 10,
    targets: int = 3,
    *,
    seed: int | None = 0,
    strain: float = 0.05,
    target_strain: float | None = None,
    joined: bool = True,
) -> Task:
    """Random edges of the largest connected piece, with strains from `U(-strain, strain)`.

    Args:
        target_strain: The range of the desired strains, if it is not `strain`.
        joined: If false, the terminals are near pairs that no spring joins: closer than 1.4 median
            lengths. No spring of a target's own can then do its work.

    Raises:
        InputError: If the graph has too few edges, or too few near pairs.

    Example:
        >>> task = physnet.datasets.spring_task(physnet.graphs.lattice(4), sources=2, targets=1)
        >>> [len(pair) for pair in task.sources], bool(task.x.abs().max() <= 0.05)
        ([2, 2], True)
    """
    rng = np.random.default_rng(as_seed(seed))
    pool = graph.edges.numpy() if joined else _near_pairs(graph)
    pool = np.unique(np.sort(pool[_largest_piece(graph)[pool].all(1)], 1), axis=0)
    what = "connected edges" if joined else "near pairs"
    chosen = _choose(pool, sources, targets, what, rng)
    pairs = [(NodeNumber(i), NodeNumber(j)) for i, j in chosen]
    strain = as_number(strain, "strain", high=0.99)
    if target_strain is None:
        target_strain = strain
    target_strain = as_number(target_strain, "target_strain", high=0.99)
    x = torch.from_numpy(rng.uniform(-strain, strain, sources))
    y = torch.from_numpy(rng.uniform(-target_strain, target_strain, targets))
    return Task(pairs[:sources], pairs[sources:], x, y)


def _near_pairs(graph: Graph) -> Ints:
    reach = NEAR * graph.vectors().norm(dim=1).median().item()
    assert graph.positions is not None  # `vectors` has checked.
    near = within(graph.positions, reach, box=graph.box)
    return near.without_edges(near.find_edges(graph.edges)).edges.numpy()


def _largest_piece(graph: Graph) -> np.ndarray:
    """The mask of the nodes in the largest connected piece."""
    piece = components(graph.num_nodes, graph.edges.numpy())
    return piece == np.bincount(piece).argmax()


def _choose(pool: Ints, sources: int, targets: int, what: str, rng: np.random.Generator) -> Ints:
    count = as_count(sources, "sources") + as_count(targets, "targets")
    if count > len(pool):
        raise InputError(
            f"{count} terminals need as many {what}, but the graph has {len(pool)}. Ask for fewer."
        )
    return rng.choice(pool, count, replace=False)
