"""One network on matplotlib's axes: its edges first, then its nodes, terminals and labels."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import CenteredNorm, ListedColormap, Normalize, PowerNorm
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke

from physnet._checks import Values
from physnet.errors import InputError
from physnet.graphs.graph import label_of
from physnet.kernels.lanes import Floats, Ints
from physnet.networks.base import Network
from physnet.networks.terminals import ends
from physnet.plot.charts import as_array
from physnet.plot.geometry import (
    ELEMENT_COLOURS,
    MOST_DOTS,
    MOST_LABELS,
    ROLES,
    deformed,
    edge_columns,
    edge_sizes,
    element_rows,
    extent,
    node_quantity,
    places_of,
    relative_widths,
    seen_from_above,
    segments,
)
from physnet.plot.labels import caption

EDGE_COLOUR = ELEMENT_COLOURS[0]
FAINT = "0.7"
_GLOW = ListedColormap(colormaps["magma_r"](np.linspace(0.12, 1, 256)))  # None is as pale as paper.


class Drawing:
    """Each method adds a layer. Call `finish` last.

    Args:
        state: It deforms the network.

    Attributes:
        axes: The two that are shown.
        places: Those of the nodes, along these.
    """

    def __init__(self, ax: Axes, net: Network, state: Any = None) -> None:
        self.ax = ax
        self.net = net
        self.graph, moves = (net.graph, None) if state is None else deformed(net.graph, state)
        self._rest = places_of(self.graph)
        self._moves = np.zeros_like(self._rest) if moves is None else moves
        self.axes = seen_from_above(self._rest)
        self.places = (self._rest + self._moves)[:, self.axes]
        self._pairs, self._columns = edge_columns(net)
        self._lines, self._edge = self._segments(self._pairs)
        self._scale = float(np.clip(45 / np.sqrt(len(self._pairs) + 1), 0.2, 2.5))  # In points.
        self._element_keys: list[Line2D] = []  # For the legend.
        self._terminal_keys: list[Line2D] = []

    def _segments(self, pairs: Ints) -> tuple[Floats, Ints]:
        lines, pair = segments(self.graph, self._rest, self._moves, pairs)
        return lines[:, :, self.axes], pair

    def edges(self, *, faint: bool = False, thinnest: float = 0.15) -> None:
        """`thinnest` is a share of the typical width."""
        sizes = edge_sizes(self._columns, len(self._pairs))
        widths = self._scale * np.clip(relative_widths(sizes, sizes), thinnest, 4)
        colours = np.full(len(self._pairs), FAINT if faint else EDGE_COLOUR, object)
        kinds = element_rows(self.net)
        for at, (kind, rows) in enumerate(kinds.items()):
            if len(kinds) > 1:
                colours[rows] = ELEMENT_COLOURS[at % len(ELEMENT_COLOURS)]
            marker = ">" if kind == "diode" else ""
            self._element_keys.append(
                Line2D([], [], color=colours[rows[0]], marker=marker, label=caption(kind))
            )
        self._edges = LineCollection(
            list(self._lines),
            linewidths=widths[self._edge],
            colors=list(colours[self._edge]),
            capstyle="round",
        )
        self.ax.add_collection(self._edges)
        if "diode" in kinds:
            self._mark_diodes(kinds["diode"], colours[kinds["diode"][0]])

    def _mark_diodes(self, rows: Ints, colour: str) -> None:
        """A triangle on each points the way in which it conducts.

        It lies off the middle, so that two opposed diodes do not hide each other.
        """
        start, end = self._lines[rows].transpose(1, 0, 2)
        lengths = np.linalg.norm(end - start, axis=1, keepdims=True)
        size = min(0.1 * float(np.median(lengths)), 0.025 * extent(self.places))
        along = size * (end - start) / lengths.clip(min=1e-300)
        across = along[:, ::-1] * [-1, 1]
        centre = start + 0.6 * (end - start)
        corners = [centre + along, centre - along + across, centre - along - across]
        self.ax.add_collection(PolyCollection(list(np.stack(corners, 1)), color=colour, zorder=2.2))

    def colour_edges(self, color: Values, label: str, limit: float | None = None) -> None:
        values = as_array(color)
        if values.shape != (len(self._pairs),):
            raise InputError(
                f"color has shape {values.shape}; give {len(self._pairs)} values: one an edge."
            )
        values = values[self._edge]
        if limit is not None or np.nanmin(values) < 0:
            norm = CenteredNorm(halfrange=limit or np.nanmax(np.abs(values)) or 1.0)
            self._edges.set(array=values, color=None, cmap="coolwarm", norm=norm)
        else:
            self._edges.set(array=values, color=None, cmap=_GLOW, norm=PowerNorm(0.4))
        self._element_keys.clear()  # The elements' colours are gone.
        self.ax.figure.colorbar(self._edges, ax=self.ax, label=caption(label), shrink=0.8)

    def colour_nodes(self, values: Floats, *, may_use_edges: bool) -> None:
        norm = Normalize(np.nanmin(values), np.nanmax(values))
        coloured: Any = self._edges
        if len(values) > MOST_DOTS and may_use_edges:
            means = values[self._pairs].mean(1)[self._edge]
            self._edges.set(array=means, color=None, cmap="viridis", norm=norm)
            self._element_keys.clear()
        else:
            size = np.clip(250 / np.sqrt(len(values)), 1, 60)
            x, y = self.places.T
            coloured = self.ax.scatter(x, y, c=values, norm=norm, s=size, linewidths=0, zorder=3.5)
        self.ax.figure.colorbar(coloured, ax=self.ax, label=node_quantity(self.net), shrink=0.8)

    def terminals(self, *, size: float = 1.0) -> None:
        style: dict[str, Any] = {
            "s": size * (40 + 14 * self._scale),
            "edgecolors": "white",
            "linewidths": 0.6,
            "zorder": 3,
            "clip_on": False,
        }
        marked = []
        for role, (colour, marker, _) in ROLES.items():
            terminals = list(map(ends, getattr(self.net, role, ())))
            if nodes := [node for terminal in terminals for node in terminal]:
                x, y = self.places[nodes].T
                self.ax.scatter(x, y, c=colour, marker=marker, **style)
                self._terminal_keys.append(
                    Line2D([], [], color=colour, marker=marker, linestyle="", label=role)
                )
                marked += nodes
            if pairs := [terminal for terminal in terminals if len(terminal) == 2]:
                links = list(self._segments(np.array(pairs))[0])
                self.ax.add_collection(
                    LineCollection(links, colors=colour, linewidths=1, linestyles="dotted")
                )
        self._label(marked)

    def _label(self, terminals: list[int]) -> None:
        graph = self.net.graph
        nodes: list[int] = []
        if graph.num_nodes <= MOST_LABELS:
            nodes = list(range(graph.num_nodes))
        elif len(set(terminals)) <= MOST_LABELS // 2:
            nodes = sorted(set(terminals))
        for node in nodes:
            self.ax.annotate(
                str(label_of(graph, node)),
                tuple(self.places[node]),
                xytext=(6, 6),
                textcoords="offset points",
                fontsize=8,
                parse_math=False,
                path_effects=[withStroke(linewidth=2.5, foreground="white")],
                zorder=5,
            )

    def finish(self, view: float | None = None) -> None:
        """`view` is a periodic picture's size, in boxes."""
        box = self.graph.box
        if view is not None:
            low, high = self._outline_box(view)
        elif box is not None:
            low = np.zeros(2)
            high = as_array(box)[self.axes]
        else:
            padding = 0.06 * extent(self.places)
            low = self.places.min(0) - padding
            high = self.places.max(0) + padding
        self.ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        self.ax.set(xticks=[], yticks=[], frame_on=box is not None and view is None)
        if keys := self._element_keys + self._terminal_keys:
            self.ax.legend(
                handles=keys,
                loc="upper center",
                bbox_to_anchor=(0.5, 0),
                ncols=4,
                frameon=False,
            )

    def _outline_box(self, view: float) -> tuple[Floats, Floats]:
        """The box keeps its centre, inside the outline that it had at rest.

        Returns the corners of the view.
        """
        box = as_array(self.graph.box)[self.axes]
        rest = as_array(self.net.graph.box)[self.axes]
        self._edges.set_clip_path(self.ax.add_patch(Rectangle((0, 0), *box, fill=False, zorder=2)))
        self.ax.add_patch(
            Rectangle(tuple((box - rest) / 2), *rest, fill=False, linestyle="dashed", color="0.5")
        )
        return (box - view * rest) / 2, (box + view * rest) / 2
