"""Regular and triangulated graphs."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from physnet._checks import Values, as_count, as_number, as_seed, require_choice, require_memory
from physnet.errors import InputError
from physnet.graphs.graph import Graph


def lattice(shape: int | Sequence[int], *, kind: str = "square", periodic: bool = False) -> Graph:
    """A lattice of unit edges.

    Args:
        shape: Nodes along each of 2 or 3 axes. One number gives a square.
        kind: `"square"` (cubic, in 3D) or `"triangular"`, which is 2D and rigid as springs.

    Returns:
        A graph with positions, and with a box if it is periodic. The last axis is numbered fastest.

    Raises:
        InputError: If `shape` does not suit `kind`, or a periodic side has fewer than 3 nodes.

    Example:
        >>> physnet.graphs.lattice(3)
        Graph(9 nodes, 12 edges, 2D)
        >>> physnet.graphs.lattice((4, 4), kind="triangular", periodic=True)
        Graph(16 nodes, 48 edges, 2D, periodic)
    """
    require_choice(kind, "kind", ("square", "triangular"))
    given = shape if isinstance(shape, Sequence) else (shape, shape)
    sides = [as_count(side, "Each side of shape", 3 if periodic else 1) for side in given]
    triangular = kind == "triangular"
    if len(sides) not in ((2,) if triangular else (2, 3)):
        raise InputError(f"shape is {shape}; give 2 sides, or 3 for a cubic lattice.")
    if triangular and periodic and sides[1] % 2:
        raise InputError(
            f"shape is {shape}; a periodic triangular lattice needs an even number of rows."
        )
    require_memory(400 * math.prod(sides), f"A lattice of shape {shape}", "Make it smaller.")
    cells = np.indices(sides).reshape(len(sides), -1).T
    positions = cells.astype(float)
    box = np.array(sides, float)
    neighbours = [cells + step for step in np.eye(len(sides), dtype=int)]
    if triangular:
        odd = cells[:, 1] % 2
        neighbours.append(cells + np.stack([2 * odd - 1, np.ones_like(odd)], 1))
        positions[:, 0] += 0.5 * odd
        positions[:, 1] *= math.sqrt(0.75)
        box[1] *= math.sqrt(0.75)
    edges = []
    for other in neighbours:
        inside = np.flatnonzero(periodic | ((other >= 0) & (other < sides)).all(1))
        reached = np.ravel_multi_index(tuple(other[inside].T), sides, mode="wrap")
        edges.append(np.stack([inside, reached], 1))
    return Graph(np.concatenate(edges), positions=positions, box=box if periodic else None)


def delaunay(n: int, *, dim: int = 2, seed: int | None = 0) -> Graph:
    """The Delaunay triangulation of `n` random points at unit density, with open boundaries.

    Example:
        >>> physnet.graphs.delaunay(3)
        Graph(3 nodes, 3 edges, 2D)
    """
    from scipy.spatial import Delaunay

    require_choice(dim, "dim", (2, 3))
    n = as_count(n, "n", dim + 1)
    require_memory(700 * n * (dim - 1) ** 2, f"Triangulating {n:,} points", "Use fewer.")
    points = np.random.default_rng(as_seed(seed)).uniform(0, n ** (1 / dim), (n, dim))
    # Numbering by strips puts neighbours near each other in memory.
    points = points[np.lexsort((points[:, -1], *np.floor(points[:, :-1]).T[::-1]))]
    corners = np.sort(Delaunay(points).simplices.astype(np.int64), 1)
    # Each side of a simplex becomes one number, so that sorting brings repeats together.
    sides = itertools.combinations(range(dim + 1), 2)
    keys = np.sort(np.concatenate([corners[:, a] * n + corners[:, b] for a, b in sides]))
    unique = keys[np.diff(keys, prepend=-1) > 0]
    return Graph(np.stack(np.divmod(unique, n), 1), positions=points)


def within(points: Values, cutoff: float, *, box: Values | None = None) -> Graph:
    """Joins every two of `points` that are at most `cutoff` apart, as in a protein's elastic
    network.

    Args:
        box: The side lengths of a periodic cell.

    Example:
        >>> physnet.graphs.within([(0, 0), (1, 0), (3, 0)], cutoff=2.0).edges.tolist()
        [[0, 1], [1, 2]]
    """
    from scipy.spatial import KDTree

    bare = Graph([], positions=points, box=box)
    cutoff = as_number(cutoff, "cutoff", above=True)
    assert bare.positions is not None
    places = bare.positions.numpy()
    sides = None if bare.box is None else bare.box.numpy()
    if sides is not None:
        if cutoff >= sides.min() / 2:
            raise InputError(
                f"cutoff is {cutoff:g}, but it must be under half of the box, {sides.min() / 2:g}."
            )
        places = places % sides % sides  # A tiny negative coordinate first rounds up to the side.
    tree = KDTree(places, boxsize=sides)
    require_memory(
        50.0 * tree.count_neighbors(tree, cutoff), f"A cutoff of {cutoff:g}", "Check its units."
    )
    pairs = tree.query_pairs(cutoff, output_type="ndarray")
    return Graph(pairs[np.lexsort(pairs.T[::-1])], positions=bare.positions, box=bare.box)
