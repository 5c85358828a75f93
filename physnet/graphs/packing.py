"""Contact networks of jammed soft spheres.

Spheres at random places in a periodic box repel where they overlap. The energy is

    E = sum over pairs of 0.5 * max(0, r_i + r_j - distance_ij)**2,

and it is minimised by FIRE, the fast inertial relaxation engine of Bitzek and others (2006), with
Verlet's lists of neighbours. Each pair that still overlaps becomes an edge.
"""

import math

import numpy as np

from physnet._checks import as_count, as_number, as_seed, require_choice, require_memory
from physnet.errors import InputError, SolveError
from physnet.graphs.graph import Graph
from physnet.kernels.jit import kernel
from physnet.kernels.lanes import Floats, Ints

RADII = (0.5, 0.7)
JAMMING_POINT = {2: 0.842, 3: 0.645}
DEFAULT_FRACTION = {2: 0.90, 3: 0.70}
SKIN = 0.3  # Neighbour lists reach this far beyond contact.
FORCE_TOLERANCE = 1e-12
MAX_STEPS = 3_000_000
CONTACT = 1e-10  # The least overlap that makes an edge.
JAMMED = 1e-7  # A packing in which no overlap reaches this is loose.

# FIRE's constants, under the names of its paper.
DT_START = 0.1
DT_MIN = 0.01
DT_MAX = 0.6
F_INC = 1.1  # The time step grows by this factor while the motion is downhill.
F_DEC = 0.5  # It shrinks by this factor when the motion turns uphill.
ALPHA_START = 0.1  # How strongly the velocity is steered along the force.
F_ALPHA = 0.99
N_MIN = 5  # The downhill steps that must pass before the time step grows.


def jammed(
    n: int,
    *,
    dim: int = 2,
    seed: int | None = 0,
    packing_fraction: float | None = None,
    coordination: float | None = None,
) -> Graph:
    """The contact network of a periodic packing of `n` soft spheres, relaxed to forces of 1e-12.

    Half have radius 0.5 and half 0.7. Rattlers are removed, so the graph may have fewer than `n`
    nodes. `data["radius"]` has the radii of those that remain.

    Args:
        packing_fraction: The spheres' volume over the box's. By default 0.90 in 2D and 0.70 in 3D.
        coordination: Instead, compress to this mean number of contacts, to within `max(0.03, 4 /
            n)`. `2 * dim` is barely rigid.

    Returns:
        A graph with positions and a box.

    Raises:
        InputError: If the spheres are too few, or too loose to jam.
        SolveError: If the packing does not relax, or none has the wanted coordination.

    Example:
        >>> graph = physnet.graphs.jammed(64, coordination=5.0)
        >>> round(2 * graph.num_edges / graph.num_nodes)
        5
    """
    require_choice(dim, "dim", (2, 3))
    n = as_count(n, "n", 2 ** (dim + 1))
    require_memory(2000 * n, f"Packing {n:,} spheres", "Use fewer.")
    if packing_fraction is not None and coordination is not None:
        raise InputError("Give packing_fraction or coordination, not both: each sets the other.")
    radii = np.resize(RADII, n)
    scaled = np.random.default_rng(as_seed(seed)).random((n, dim))
    if coordination is not None:
        return _with_coordination(
            scaled, radii, as_number(coordination, "coordination", 2 * dim, 6 * dim - 5.5)
        )
    fraction = DEFAULT_FRACTION[dim] if packing_fraction is None else packing_fraction
    graph = _contact_network(
        scaled, radii, as_number(fraction, "packing_fraction", high=2.0, above=True)
    )
    if graph is None:
        raise InputError(
            f"The spheres do not jam at packing_fraction={fraction}; go above {JAMMING_POINT[dim]}."
        )
    return graph


def _with_coordination(scaled: Floats, radii: Floats, wanted: float) -> Graph:
    """Bisect on the packing fraction, each packing starting from the one before."""
    n, dim = scaled.shape
    low = JAMMING_POINT[dim] - 0.05
    high = 1.6
    nearest = math.inf
    for _ in range(60):
        # Leaning high approaches the jamming point from above, where relaxation is quick.
        fraction = 0.4 * low + 0.6 * high
        graph = _contact_network(scaled, radii, fraction)
        found = 0.0 if graph is None else 2 * graph.num_edges / graph.num_nodes
        if graph is not None and abs(found - wanted) <= max(0.03, 4 / n):
            return graph
        nearest = min(nearest, found, key=lambda z: abs(z - wanted))
        if found < wanted:
            low = fraction
        else:
            high = fraction
        if high - low < 1e-6:  # A rearrangement has moved the answer out of the bracket.
            low = low - 0.01
            high = high + 0.01
    raise SolveError(
        f"No packing had coordination {wanted}; the nearest was {nearest:.2f}. Try another seed."
    )


def _contact_network(scaled: Floats, radii: Floats, fraction: float) -> Graph | None:
    """Relax `scaled`, the positions in a unit box, in place. `None` if the packing is loose."""
    from scipy.spatial import KDTree

    n, dim = scaled.shape
    unit_ball = math.pi if dim == 2 else 4 * math.pi / 3
    side = (unit_ball * (radii**dim).sum() / fraction) ** (1 / dim)
    if side < 4 * max(RADII):
        raise InputError(
            f"{n} spheres at packing fraction {fraction:.2f} touch their own images; raise n."
        )
    x = scaled * side
    velocity = np.zeros_like(scaled)
    dynamics = np.array([DT_START, ALPHA_START, 0.0, 0.0])
    while True:
        x %= side
        x[x >= side] = 0.0  # A tiny negative coordinate rounds up to the side.
        pairs = KDTree(x, boxsize=side).query_pairs(2 * max(RADII) + SKIN, output_type="ndarray")
        spans = x[pairs[:, 1]] - x[pairs[:, 0]]
        reach = radii[pairs].sum(1)
        images = -side * np.rint(spans / side)
        overlap = reach - np.linalg.norm(spans + images, axis=1)
        near = np.flatnonzero(overlap > -SKIN)
        near = near[np.lexsort(pairs[near].T[::-1])]
        steps = dynamics[3]
        neighbours = pairs[near].astype(np.uint32)
        relaxed = _fire(x, velocity, neighbours, images[near], reach[near], dynamics)
        # The overlaps above are the final ones only if no step was taken since.
        if relaxed and steps == dynamics[3]:
            break
        if dynamics[3] > MAX_STEPS:
            raise SolveError(
                f"The packing did not relax at fraction {fraction:.4f}; "
                f"move away from the jamming point."
            )
    scaled[:] = x / side

    contacts = pairs[near[overlap[near] > CONTACT]]
    # A sphere with at most `dim` contacts is a rattler. Removing it may loosen others.
    while True:
        held = np.bincount(contacts.ravel(), minlength=n) > dim
        if held[contacts].all():
            break
        contacts = contacts[held[contacts].all(1)]
    if not len(contacts) or overlap.max() < JAMMED:
        return None
    return Graph(
        (np.cumsum(held) - 1)[contacts], positions=x[held], box=side, data={"radius": radii[held]}
    )


@kernel
def _fire(
    x: Floats, velocity: Floats, pairs: Ints, images: Floats, reach: Floats, dynamics: Floats
) -> bool:
    """Take steps of FIRE until the forces vanish (True) or the neighbours may change (False).

    `dynamics` carries the time step, alpha, the run of downhill steps and the step count.
    """
    n, dim = x.shape
    dt = dynamics[0]
    alpha = dynamics[1]
    downhill = dynamics[2]
    steps = dynamics[3]
    force = np.empty_like(x)
    start = x.copy()
    relaxed = False
    for _ in range(20_000):
        force[:] = 0.0
        for p in range(len(pairs)):
            i = pairs[p, 0]
            j = pairs[p, 1]
            squared = 0.0
            for a in range(dim):
                squared += (x[j, a] - x[i, a] + images[p, a]) ** 2
            if squared < reach[p] ** 2:
                push = reach[p] / math.sqrt(squared) - 1
                for a in range(dim):
                    component = push * (x[j, a] - x[i, a] + images[p, a])
                    force[i, a] -= component
                    force[j, a] += component
        power = speed = strength = largest = moved = 0.0
        for i in range(n):
            for a in range(dim):
                power += force[i, a] * velocity[i, a]
                speed += velocity[i, a] ** 2
                strength += force[i, a] ** 2
                largest = max(largest, abs(force[i, a]))
        relaxed = largest < FORCE_TOLERANCE
        if relaxed:
            break
        if power < 0:
            velocity[:] = 0.0
            dt = max(F_DEC * dt, DT_MIN)
            alpha = ALPHA_START
            downhill = 0.0
            speed = 0.0
        elif downhill > N_MIN:
            dt = min(F_INC * dt, DT_MAX)
            alpha = F_ALPHA * alpha
        pull = alpha * math.sqrt(speed / strength) + dt
        for i in range(n):
            squared = 0.0
            for a in range(dim):
                velocity[i, a] = (1 - alpha) * velocity[i, a] + pull * force[i, a]
                x[i, a] += dt * velocity[i, a]
                squared += (x[i, a] - start[i, a]) ** 2
            moved = max(moved, squared)
        downhill = downhill + 1
        steps = steps + 1
        if moved > (SKIN / 2) ** 2:
            break
    dynamics[0] = dt
    dynamics[1] = alpha
    dynamics[2] = downhill
    dynamics[3] = steps
    return relaxed
