"""Drawings of networks. Three-dimensional ones are seen from above."""

import math
import os
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm, PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from torch import Tensor

from physnet._checks import Values
from physnet.errors import InputError, UnsupportedError
from physnet.graphs.graph import Graph
from physnet.kernels.lanes import Floats
from physnet.networks.base import Network
from physnet.networks.terminals import ends
from physnet.plot.charts import as_array, canvas, figure_of
from physnet.plot.geometry import ROLES, deformed, edge_columns, edge_sizes, places_of, segments
from physnet.plot.labels import caption


def network(
    net: Network,
    *,
    color: Values | None = None,
    label: str = "",
    x: Values | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Edges as wide as their conductance or stiffness, with the terminals marked.

    A layered network is shown as the input weights of its first hidden nodes, or as its first
    kernels.

    Args:
        color: One value for each edge, such as `net.solve(x).power`, with `label` on its colour
            bar.
        x: One sample, by whose pressures or voltages the nodes are coloured.

    Returns:
        The figure of `ax`, or a new one.

    Example:
        >>> net = physnet.FlowNetwork(physnet.graphs.lattice(3), sources=[0, 8], targets=[4])
        >>> figure = physnet.plot.network(net, x=[1.0, 0.0])
        >>> [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
        ['sources', 'targets']
    """
    ax = canvas(ax, 6, 5.6)
    image = net.weight_image()
    if image is not None:
        _tiles(ax, *image)
    else:
        places = _draw(ax, net, color=color, label=label, faint=x is not None)
        if x is not None:
            _colour_nodes(ax, places, net.solve(net.checked_sample(x, "a picture")).nodes)
    return figure_of(ax)


def strain(net: Network, x: Values, *, ax: Axes | None = None) -> Figure:
    """The network deformed by one sample `x`, coloured by each edge's strain."""
    ax = canvas(ax, 6.4, 5.6)
    state = _deformed(net, x)
    _draw(ax, net, state, state.strain, "strain")
    return figure_of(ax)


def displacement(net: Network, x: Values, *, ax: Axes | None = None) -> Figure:
    """How each node moves under one sample `x`. The arrows are magnified."""
    ax = canvas(ax, 6, 5.8)
    moves = as_array(_deformed(net, x).displacement)[:, :2]
    places = _draw(ax, net, faint=True)
    length = net.graph.vectors().norm(dim=1).median().item()
    gain = 1.2 * length / (np.linalg.norm(moves, axis=1).max() or length)
    ax.quiver(
        *places.T, *(gain * moves).T, angles="xy", scale_units="xy", scale=1, width=0.003, zorder=4
    )
    ax.set_title(f"displacement, magnified {gain:.3g} times", fontsize=10)
    return figure_of(ax)


def animate(net: Network, x: Values, path: str | os.PathLike[str], *, frames: int = 10) -> None:
    """Write a GIF in which the sources are pulled from rest to `x`, and released."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    last = _deformed(net, x)
    pictures = []
    limit = last.strain.abs().max().item()
    view = None
    if last.box_strain is not None:
        # All springs are strained, and the few softest would pale the rest.
        limit = last.strain.abs().quantile(0.8).item()
        view = 1.02 + last.box_strain.clamp(min=0).max().item()
    for share in (0.5 - 0.5 * np.cos(np.linspace(0, np.pi, max(frames, 2)))).tolist():
        figure = Figure((5.6, 5), dpi=90)
        ax = figure.subplots(gridspec_kw={"left": 0.02, "right": 0.94, "bottom": 0.08, "top": 0.93})
        state = _deformed(net, share * torch.as_tensor(x, device=net.first_weight.device))
        _draw(ax, net, state, state.strain, "strain", limit, view=view)
        shown = ", ".join(f"{value:+.3f}" for value in state.outputs.tolist()[:3])
        ax.set_title(f"sources at {share:4.0%}; targets at {shown}", fontsize=9)
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
        pictures.append(Image.frombytes("RGBA", size, pixels).convert("RGB"))
    pictures[0].save(
        path,
        "GIF",
        save_all=True,
        append_images=pictures[1:] + pictures[-2:0:-1],
        duration=110,
        loop=0,
    )


def _deformed(net: Network, x: Values) -> Any:
    state = net.solve(x)
    if not hasattr(state, "displacement"):
        raise UnsupportedError(
            f"A {type(net).__name__} has no springs that deform; draw it with plot.network."
        )
    if state.energy.dim():
        raise InputError("A picture shows one sample; pass x[0].")
    return state


def _draw(
    ax: Axes,
    net: Network,
    state: Any = None,
    color: Values | None = None,
    label: str = "",
    limit: float | None = None,
    faint: bool = False,
    view: float | None = None,
) -> Floats:
    """`state` deforms the network.

    `view` is a periodic picture's size, in boxes. Returns the nodes' places.
    """
    graph = net.graph
    if state is not None:
        graph, moves = deformed(net.graph, state)
    places = places_of(graph)[:, :2]
    moves = np.zeros_like(places) if state is None else moves[:, :2]
    pairs, columns = edge_columns(net)
    weights = edge_sizes(columns, len(pairs))
    lines, edge = segments(graph, places, moves, pairs)
    scale = float(np.clip(45 / np.sqrt(len(pairs) + 1), 0.2, 2.5))
    # The weakest edges often carry the most strain, so a coloured one stays wide enough to see.
    thinnest = 0.05 if color is None else 0.5
    widths = scale * np.clip(weights / max(weights.mean(), 1e-300), thinnest, 4)
    edges = LineCollection(
        list(lines), linewidths=widths[edge], colors="0.7" if faint else "#3b6e5a", capstyle="round"
    )
    if color is not None:
        _colour_edges(ax, edges, _one_an_edge(color, len(pairs))[edge], label, limit)
    ax.add_collection(edges)
    _mark_terminals(ax, net, graph, places, moves, 22 + 14 * scale)
    if view is not None:
        low, high = _outline_box(
            ax, edges, as_array(graph.box)[:2], as_array(net.graph.box)[:2], view
        )
    elif graph.box is not None:
        low = np.zeros(2)
        high = as_array(graph.box)
    else:
        padding = 0.06 * np.ptp(places) or 1.0
        low = places.min(0) - padding
        high = places.max(0) + padding
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set(xticks=[], yticks=[], frame_on=graph.box is not None and view is None)
    return places


def _one_an_edge(color: Values, count: int) -> Floats:
    values = as_array(color)
    if values.shape != (count,):
        raise InputError(f"color has shape {values.shape}; give {count} values: one an edge.")
    return values


def _colour_edges(
    ax: Axes, edges: LineCollection, values: Floats, label: str, limit: float | None
) -> None:
    signed = limit is not None or np.nanmin(values) < 0
    if signed:
        norm = CenteredNorm(halfrange=limit or np.nanmax(np.abs(values)) or 1.0)
        edges.set(array=values, color=None, cmap="coolwarm", norm=norm)
    else:
        edges.set(array=values, color=None, cmap="magma_r", norm=PowerNorm(0.4))
    ax.figure.colorbar(edges, ax=ax, label=caption(label), shrink=0.8)


def _mark_terminals(
    ax: Axes, net: Network, graph: Graph, places: Floats, moves: Floats, size: float
) -> None:
    legend = []
    style: dict[str, Any] = {
        "s": size,
        "edgecolors": "white",
        "linewidths": 0.6,
        "zorder": 3,
        "clip_on": False,
    }
    for role, (colour, marker, _) in ROLES.items():
        terminals = list(map(ends, getattr(net, role, ())))
        if nodes := [node for terminal in terminals for node in terminal]:
            x, y = (places + moves)[nodes].T
            ax.scatter(x, y, c=colour, marker=marker, **style)
            legend.append(Line2D([], [], color=colour, marker=marker, linestyle="", label=role))
        if pairs := [terminal for terminal in terminals if len(terminal) == 2]:
            links = segments(graph, places, moves, np.array(pairs))[0]
            ax.add_collection(
                LineCollection(list(links), colors=colour, linewidths=1, linestyles="dotted")
            )
    if legend:
        ax.legend(
            handles=legend, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, frameon=False
        )


def _outline_box(
    ax: Axes, edges: LineCollection, box: Floats, rest: Floats, view: float
) -> tuple[Floats, Floats]:
    """The box keeps its centre, inside the outline that it had at rest.

    Returns the corners of the view.
    """
    edges.set_clip_path(ax.add_patch(Rectangle((0, 0), *box, fill=False, zorder=2)))
    ax.add_patch(
        Rectangle(tuple((box - rest) / 2), *rest, fill=False, linestyle="dashed", color="0.5")
    )
    return (box - view * rest) / 2, (box + view * rest) / 2


def _colour_nodes(ax: Axes, places: Floats, values: Tensor) -> None:
    if values.dim() != 1:
        raise UnsupportedError(
            "These nodes have positions, not values to colour; "
            "use plot.strain or plot.displacement."
        )
    dots = ax.scatter(
        places[:, 0],
        places[:, 1],
        c=as_array(values),
        s=np.clip(250 / np.sqrt(len(places)), 2, 36),
        linewidths=0,
        zorder=2.5,
    )
    ax.figure.colorbar(dots, ax=ax, label="node", shrink=0.8)


def _tiles(ax: Axes, weights: Tensor, title: str) -> None:
    """Images of weights in a grid. Each is scaled by its largest value, and a lone one by rows."""
    tiles = as_array(weights)
    several = len(tiles) > 1
    largest = np.abs(tiles).max((1, 2) if several else 2, keepdims=True)
    tiles = tiles / largest.clip(min=1e-30)
    columns = math.ceil(math.sqrt(len(tiles)))
    blanks = -len(tiles) % columns
    gap = 1 if several else 0
    tiles = np.pad(tiles, [(0, blanks), (0, gap), (0, gap)], constant_values=np.nan)
    sheet = np.block([list(row) for row in tiles.reshape(-1, columns, *tiles.shape[1:])])
    ax.imshow(sheet, cmap="coolwarm", vmin=-1, vmax=1, aspect="auto")
    ax.set(xticks=[], yticks=[], frame_on=False, title=caption(title))
