"""Allostery: random values at random sources should give other random values at random targets."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from physnet._checks import as_count, as_number, as_seed, require_choice
from physnet.errors import InputError
from physnet.graphs.graph import Graph, components
from physnet.kernels.lanes import Ints


class Task(NamedTuple):
    """Terminals, with one input `x` and its desired output `y`."""

    sources: list[Any]
    targets: list[Any]
    x: Tensor
    y: Tensor


def flow_task(
    graph: Graph, sources: int = 10, targets: int = 10, *, seed: int | None = 0, distribution: str = "narrow"
) -> Task:
    """Random nodes of the largest connected piece, with source pressures from `N(0, 1)`.

    Args:
        distribution: Of the desired pressures. `"narrow"` is `mean(x) + N(0, 0.2**2)`, which is usually
            feasible. `"paper"` is `N(0, (0.2 * sum(x))**2)`, which often is not.
    """
    require_choice(distribution, "distribution", ("narrow", "paper"))
    rng = np.random.default_rng(as_seed(seed))
    nodes = _choose(np.flatnonzero(mainland(graph)), sources, targets, "connected nodes", rng).tolist()
    x = rng.normal(size=sources)
    return Task(nodes[:sources], nodes[sources:], torch.from_numpy(x), desired_pressures(x, targets, distribution, rng))


def desired_pressures(x: Any, count: int, distribution: str, rng: np.random.Generator) -> Tensor:
    centre, width = (np.mean(x), 0.2) if distribution == "narrow" else (0.0, 0.2 * abs(np.sum(x)))
    return torch.from_numpy(rng.normal(centre, width, count))


def spring_task(
    graph: Graph,
    sources: int = 10,
    targets: int = 3,
    *,
    seed: int | None = 0,
    strain: float = 0.05,
    target_strain: float | None = None,
) -> Task:
    """Random edges of the largest connected piece, with strains from `U(-strain, strain)`.

    Args:
        target_strain: The range of the desired strains, if it is not `strain`.
    """
    rng = np.random.default_rng(as_seed(seed))
    edges = np.unique(np.sort(graph.edges.numpy()[mainland(graph)[graph.edges[:, 0].numpy()]], 1), axis=0)
    pairs = list(map(tuple, _choose(edges, sources, targets, "connected edges", rng).tolist()))
    sizes = (
        as_number(strain, "strain", high=0.99),
        as_number(strain if target_strain is None else target_strain, "target_strain", high=0.99),
    )
    x, y = (torch.from_numpy(rng.uniform(-size, size, count)) for size, count in zip(sizes, (sources, targets)))
    return Task(pairs[:sources], pairs[sources:], x, y)


def mainland(graph: Graph) -> Any:
    """The mask of the nodes in the largest connected piece."""
    piece = components(graph.num_nodes, graph.edges.numpy())
    return piece == np.bincount(piece).argmax()


def _choose(pool: Ints, sources: int, targets: int, what: str, rng: np.random.Generator) -> Ints:
    count = as_count(sources, "sources") + as_count(targets, "targets")
    if count > len(pool):
        raise InputError(f"{count} terminals need as many {what}, but the graph has {len(pool)}. Ask for fewer.")
    return rng.choice(pool, count, replace=False)
