"""Drawings of networks. Three-dimensional ones are seen from above, or if tall from the side."""

import math
import os
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from physnet._checks import Values
from physnet.errors import InputError, UnsupportedError
from physnet.kernels.lanes import Floats
from physnet.networks.alternating import AlternatingNetwork
from physnet.networks.base import Network, require_network
from physnet.plot.charts import as_array, canvas, figure_of
from physnet.plot.drawing import Drawing
from physnet.plot.geometry import node_amplitudes
from physnet.plot.labels import caption

# The weakest edges often carry the most strain, so a coloured one stays wide enough to see.
_THINNEST_COLOURED = 0.5


def network(
    net: Network,
    *,
    color: Values | None = None,
    label: str = "",
    x: Values | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Edges as wide as their conductance or stiffness, with the terminals marked.

    Small networks are labelled. A circuit's kinds of element differ in colour, and a triangle on
    each diode points the way in which it conducts.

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
    require_network(net, "plot.network", "For a graph alone, use plot.show.")
    ax = canvas(ax, 6, 5.6)
    image = net.weight_image()
    if image is not None:
        _tiles(ax, *image)
        return figure_of(ax)
    values = None if x is None else _node_values(net, x)
    drawing = Drawing(ax, net)
    if color is None and values is None:
        drawing.edges()
    else:
        drawing.edges(faint=True, thinnest=_THINNEST_COLOURED)
    if color is not None:
        drawing.colour_edges(color, label)
    # A terminal stays in sight around its node's dot.
    drawing.terminals(size=1.0 if values is None else 2.0)
    if values is not None:
        drawing.colour_nodes(values, may_use_edges=color is None)
    drawing.finish()
    return figure_of(ax)


def strain(net: Network, x: Values, *, ax: Axes | None = None) -> Figure:
    """The network deformed by one sample `x`, coloured by each edge's strain."""
    ax = canvas(ax, 6.4, 5.6)
    state = _deformed(net, x)
    _draw_strain(ax, net, state)
    return figure_of(ax)


def displacement(net: Network, x: Values, *, ax: Axes | None = None) -> Figure:
    """How each node moves under one sample `x`. The arrows are magnified."""
    ax = canvas(ax, 6, 5.8)
    state = _deformed(net, x)
    drawing = Drawing(ax, net)
    drawing.edges(faint=True)
    drawing.terminals()
    drawing.finish()
    places = drawing.places
    moves = as_array(state.displacement)[:, drawing.axes]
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
        _draw_strain(ax, net, state, limit, view)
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


def _draw_strain(
    ax: Axes, net: Network, state: Any, limit: float | None = None, view: float | None = None
) -> None:
    drawing = Drawing(ax, net, state)
    drawing.edges(thinnest=_THINNEST_COLOURED)
    drawing.colour_edges(state.strain, "strain", limit)
    drawing.terminals()
    drawing.finish(view)


def _node_values(net: Network, x: Values) -> Floats:
    state = net.solve(net.checked_sample(x, "a picture"))
    if isinstance(net, AlternatingNetwork):
        return node_amplitudes(net, state)
    if state.nodes.dim() != 1:
        raise UnsupportedError(
            "These nodes have positions, not values to colour; "
            "use plot.strain or plot.displacement."
        )
    floating = getattr(state, "floating", torch.zeros_like(state.nodes))
    return as_array(state.nodes.masked_fill(floating.bool(), math.nan))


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
