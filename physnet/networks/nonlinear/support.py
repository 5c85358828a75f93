"""Whether an elastic network's terminals make sense, and what holds it against their forces."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from physnet.errors import InputError
from physnet.graphs.graph import Graph, components
from physnet.graphs.names import Names
from physnet.networks.terminals import Terminal, describe, ends
from physnet.terminals import BoxStrain, Displacement, Force


def require_elastic(graph: Graph, terminals: Sequence[Terminal]) -> None:
    dim = graph.vectors().shape[1]
    for terminal in terminals:
        text = describe(terminal, graph.names)
        if isinstance(terminal, int):
            raise InputError(
                f"A strain needs a pair of nodes (i, j), but {text} is alone. "
                "For one node, use terminals.Force or terminals.Displacement."
            )
        if isinstance(terminal, Force | Displacement | BoxStrain) and terminal.axis >= dim:
            raise InputError(
                f"{text} names axis {terminal.axis}, but a {dim}D graph has 0 to {dim - 1}."
            )
        if isinstance(terminal, BoxStrain) and graph.box is None:
            raise InputError(
                f"{text} needs a periodic graph, but this one has no box. Give it box=."
            )


def unresisted(
    graph: Graph,
    links: Tensor,
    sources: Sequence[Terminal],
    targets: Sequence[Terminal],
    pinned: Sequence[int],
) -> Tensor:
    """A row for each way in which a piece can slide. It marks the forces that must sum to zero.

    `links` are the pairs of nodes that terms join. A displacement that such a slide would change
    is refused.
    """
    held_pairs = [terminal for terminal in sources if isinstance(terminal, tuple)]
    piece = components(graph.num_nodes, np.array([*links.tolist(), *held_pairs]).reshape(-1, 2))
    displaced = [source for source in sources if isinstance(source, Displacement)]

    def slide(terminal: Force | Displacement) -> tuple[int, int] | None:
        """The terminal's piece and axis, if nothing else holds that piece along that axis."""
        others = [each for each in displaced if each != terminal and each.axis == terminal.axis]
        anchors = [*pinned, *(ends(other)[0] for other in others)]
        own = piece[ends(terminal)[0]]
        return None if own in piece[anchors] else (own, terminal.axis)

    for terminal in (*sources, *targets):
        if isinstance(terminal, Displacement) and slide(terminal):
            raise InputError(
                f"{describe(terminal, graph.names)} means nothing while its whole piece can "
                "slide: nothing there is pinned. Add pinned=[node]."
            )
    slides = [slide(source) if isinstance(source, Force) else None for source in sources]
    rows = [[each == way for each in slides] for way in set(slides) - {None}]
    return torch.tensor(rows, dtype=torch.float64, device="cpu").reshape(-1, len(sources))


def require_balanced(rows: Tensor, x: Tensor, sources: Sequence[Terminal], names: Names) -> None:
    """Refuse inputs `x` whose forces do work on any of the free motions in `rows`."""
    if not len(rows):
        return
    samples = x.detach().reshape(-1, x.shape[-1])
    rows = rows.to(x)
    rounding = 1e3 * torch.finfo(x.dtype).eps * (samples.abs() @ rows.abs().amax(0, True).T)
    unbalanced = ((samples @ rows.T).abs() > rounding).nonzero()
    if len(unbalanced):
        sample, row = unbalanced[0].tolist()
        largest = int((samples[sample] * rows[row]).abs().argmax())
        raise InputError(
            f"Sample {sample}: nothing balances {describe(sources[largest], names)}, "
            "so the network would fly off or spin. Pin a node or two."
        )
