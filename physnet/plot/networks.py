"""Drawings of networks. Three-dimensional ones are seen from above."""

import math
import os
from typing import Any

import numpy as np
import torch
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm, PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from physnet.errors import InputError, UnsupportedError
from physnet.graphs.graph import Graph
from physnet.networks.base import Network
from physnet.networks.terminals import ends
from physnet.plot.charts import as_array, canvas
from physnet.plot.geometry import ROLES, deformed, edge_columns, edge_sizes, places_of, segments
from physnet.plot.labels import caption


def network(
    net: Network, *, color: Any = None, label: str = "", x: Any = None, ax: Any = None
) -> Figure:
    """Edges as wide as their conductance or stiffness, with the terminals marked.

    A layered network is shown as the input weights of its first hidden nodes, or as its first kernels.

    Args:
        color: One value for each edge, such as `net.solve(x).power`, with `label` on its colour bar.
        x: One sample, by whose pressures or voltages the nodes are coloured.
    """
    ax = canvas(ax, 6, 5.6)
    if (image := net.weight_image()) is not None:
        _tiles(ax, *image)
    else:
        places = _draw(ax, net, color=color, label=label, faint=x is not None)
        if x is not None:
            _colour_nodes(ax, places, net.solve(net.checked_sample(x, "a picture")).nodes)
    return ax.figure


def strain(net: Network, x: Any, *, ax: Any = None) -> Figure:
    """The network deformed by one sample `x`, coloured by each edge's strain."""
    ax, state = canvas(ax, 6.4, 5.6), _deformed(net, x)
    _draw(ax, net, state, state.strain, "strain")
    return ax.figure


def displacement(net: Network, x: Any, *, ax: Any = None) -> Figure:
    """How each node moves under one sample `x`. The arrows are magnified."""
    ax, moves = canvas(ax, 6, 5.8), as_array(_deformed(net, x).displacement)[:, :2]
    places = _draw(ax, net, faint=True)
    length = net.graph.vectors().norm(dim=1).median().item()
    gain = 1.2 * length / (np.linalg.norm(moves, axis=1).max() or length)
    ax.quiver(
        *places.T, *(gain * moves).T, angles="xy", scale_units="xy", scale=1, width=0.003, zorder=4
    )
    ax.set_title(f"displacement, magnified {gain:.3g} times", fontsize=10)
    return ax.figure


def animate(net: Network, x: Any, path: str | os.PathLike[str], *, frames: int = 10) -> None:
    """Write a GIF in which the sources are pulled from rest to `x`, and released."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    last, pictures = _deformed(net, x), []
    limit, view = last.strain.abs().max().item(), None
    if (
        last.box_strain is not None
    ):  # All springs are strained, and the few softest would pale the rest.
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


def _deformed(net: Network, x: Any) -> Any:
    state = net.solve(x)
    if not hasattr(state, "displacement"):
        raise UnsupportedError(
            f"A {type(net).__name__} has no springs that deform; draw it with plot.network."
        )
    if state.energy.dim():
        raise InputError("A picture shows one sample; pass x[0].")
    return state


def _draw(
    ax: Any,
    net: Any,
    state: Any = None,
    color: Any = None,
    label: str = "",
    limit: float | None = None,
    faint: bool = False,
    view: Any = None,
) -> Any:
    """`state` deforms the network. `view` is a periodic picture's size, in boxes. Returns the nodes' places."""
    graph, moves = (net.graph, None) if state is None else deformed(net.graph, state)
    places, (pairs, columns) = places_of(graph)[:, :2], edge_columns(net)
    moves = np.zeros_like(places) if moves is None else moves[:, :2]
    weights = edge_sizes(columns, len(pairs))
    lines, edge = segments(graph, places, moves, pairs)
    scale = float(np.clip(45 / np.sqrt(len(pairs) + 1), 0.2, 2.5))
    # The weakest edges often carry the most strain, so a coloured one stays wide enough to see.
    widths = scale * np.clip(
        weights / max(weights.mean(), 1e-300), 0.05 if color is None else 0.5, 4
    )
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
        low, high = (0, 0), as_array(graph.box)
    else:
        margin = 0.06 * np.ptp(places) or 1.0
        low, high = places.min(0) - margin, places.max(0) + margin
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set(xticks=[], yticks=[], frame_on=graph.box is not None and view is None)
    return places


def _one_an_edge(color: Any, count: int) -> Any:
    if (color := as_array(color)).shape != (count,):
        raise InputError(f"color has shape {color.shape}; give {count} values: one an edge.")
    return color


def _colour_edges(
    ax: Any, edges: LineCollection, values: Any, label: str, limit: float | None
) -> None:
    signed = limit is not None or np.nanmin(values) < 0
    norm = (
        CenteredNorm(halfrange=limit or np.nanmax(np.abs(values)) or 1.0)
        if signed
        else PowerNorm(0.4)
    )
    edges.set(array=values, color=None, cmap="coolwarm" if signed else "magma_r", norm=norm)
    ax.figure.colorbar(edges, ax=ax, label=caption(label), shrink=0.8)


def _mark_terminals(
    ax: Any, net: Network, graph: Graph, places: Any, moves: Any, size: float
) -> None:
    legend = []
    style = {"s": size, "edgecolors": "white", "linewidths": 0.6, "zorder": 3, "clip_on": False}
    for role, (colour, marker, _) in ROLES.items():
        terminals = list(map(ends, getattr(net, role, ())))
        if nodes := [node for terminal in terminals for node in terminal]:
            ax.scatter(*(places + moves)[nodes].T, c=colour, marker=marker, **style)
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
    ax: Any, edges: LineCollection, box: Any, rest: Any, view: float
) -> tuple[Any, Any]:
    """The box keeps its centre, inside the outline that it had at rest. Returns the corners of the view."""
    edges.set_clip_path(ax.add_patch(Rectangle((0, 0), *box, fill=False, zorder=2)))
    ax.add_patch(Rectangle((box - rest) / 2, *rest, fill=False, linestyle="dashed", color="0.5"))
    return (box - view * rest) / 2, (box + view * rest) / 2


def _colour_nodes(ax: Any, places: Any, values: Any) -> None:
    if values.dim() != 1:
        raise UnsupportedError(
            "These nodes have positions, not values to colour; use plot.strain or plot.displacement."
        )
    dots = ax.scatter(
        *places.T,
        c=as_array(values),
        s=np.clip(250 / np.sqrt(len(places)), 2, 36),
        linewidths=0,
        zorder=2.5,
    )
    ax.figure.colorbar(dots, ax=ax, label="node", shrink=0.8)


def _tiles(ax: Any, tiles: Any, title: str) -> None:
    columns = math.ceil(math.sqrt(len(tiles)))
    gaps = [(0, -len(tiles) % columns), *[(0, int(len(tiles) > 1))] * 2]
    tiles = as_array(tiles)
    tiles = tiles / np.abs(tiles).max((1, 2) if len(tiles) > 1 else 2, keepdims=True).clip(
        min=1e-30
    )
    tiles = np.pad(tiles, gaps, constant_values=np.nan)
    sheet = np.block([list(row) for row in tiles.reshape(-1, columns, *tiles.shape[1:])])
    ax.imshow(sheet, cmap="coolwarm", vmin=-1, vmax=1, aspect="auto")
    ax.set(xticks=[], yticks=[], frame_on=False, title=caption(title))
