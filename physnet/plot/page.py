"""A network as one page to explore, drawn by Plotly."""

import html
import itertools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from physnet._checks import Values
from physnet.errors import InputTypeError, TooLargeError, UnsupportedError
from physnet.graphs.graph import Graph
from physnet.io.files import replacing
from physnet.kernels.lanes import Floats, Ints
from physnet.networks.base import Network
from physnet.networks.terminals import ends
from physnet.plot import scenes
from physnet.plot.geometry import (
    ELEMENT_COLOURS,
    MOST_DOTS,
    MOST_LABELS,
    ROLES,
    edge_sizes,
    element_rows,
    node_quantity,
    places_of,
    relative_widths,
    segments,
)
from physnet.plot.scenes import Scene

Spec = dict[str, Any]  # A part of a figure, as Plotly takes it.

MOST_EDGES = 300_000
MANY_EDGES = 3000  # Beyond this, WebGL draws faster.
# A trace has one width, so edges go to the nearest.
WIDTHS = np.array([0.15, 0.4, 0.7, 1.0, 1.4, 2.0, 3.0, 4.0])
# From squeezed to stretched.
SHADES = [
    "#3b4cc0",
    "#6788ee",
    "#9abbff",
    "#bfc3c9",
    "#f7b89c",
    "#e26952",
    "#b40426",
]
VIRIDIS = ["#440154", "#443983", "#31688e", "#21918c", "#35b779", "#90d743", "#fde725"]
GREY = "#8a9691"
# The policy keeps the page from reaching any network, whatever it holds.
_DOCUMENT = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><title>{title}</title><link rel="icon" href="data:,">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; \
style-src 'unsafe-inline'; img-src data: blob:">
<style>html, body {{ height: 100%; margin: 0 }}</style></head><body>{figure}</body></html>
"""


class Page:
    """What `show` returns. Jupyter displays it inline.

    Attributes:
        figure: Plotly's, to change before saving.
    """

    def __init__(self, figure: Any, title: str) -> None:
        self.figure = figure
        self._title = title

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file, which needs no network."""
        with replacing(path) as file:
            file.write(self._document().encode())

    def _document(self) -> str:
        options = {
            "displaylogo": False,
            "scrollZoom": True,
            "responsive": True,
            "showSendToCloud": False,
        }
        figure = self.figure.to_html(
            config=options, full_html=False, auto_play=False, div_id="network"
        )
        return _DOCUMENT.format(title=html.escape(self._title), figure=figure)

    def _repr_html_(self) -> str:
        frame = (
            'sandbox="allow-scripts allow-downloads" style="width: 100%; height: 640px; border: 0"'
        )
        return f'<iframe {frame} srcdoc="{html.escape(self._document())}"></iframe>'


def show(
    net: Network | Graph,
    x: Values | None = None,
    *,
    training: Mapping[Any, Mapping[str, Values]] | None = None,
    title: str = "",
) -> Page:
    """A page that zooms, turns in 3D, and gives each edge's and node's values on hover. It needs
    `physnet[show]`.

    Args:
        net: A network on a graph, or a graph.
        x: One sample, which a slider raises from zero; or `(steps, sources)`, along which it moves.
        training: Snapshots of the parameters by step, such as copies of `net.state_dict()`. The
            slider then runs over those, and `x` is one sample or `None`.

    Returns:
        A `Page`, which Jupyter displays, and which `save` writes as one HTML file.

    Raises:
        UnsupportedError: If Plotly is missing, or the network has no graph.
        TooLargeError: If there are more edges than a browser can draw.
    """
    try:
        import plotly.graph_objects as go
    except ImportError:
        raise UnsupportedError(
            "Showing a page needs Plotly: pip install 'physnet[show]'."
        ) from None
    if not isinstance(net, Network | Graph):
        raise InputTypeError(
            f"show takes a network or a graph, not a {type(net).__name__}. Load it first."
        )
    graph = getattr(net, "graph", net)
    if not isinstance(graph, Graph):
        raise UnsupportedError(
            f"A {type(net).__name__} has no graph to explore. Draw it with plot.network."
        )
    if graph.num_edges > MOST_EDGES:
        raise TooLargeError(
            f"A browser cannot draw {graph.num_edges:,} edges, only {MOST_EDGES:,}. "
            f"Use plot.network."
        )
    if isinstance(net, Graph):
        if x is not None or training is not None:
            raise InputTypeError(
                "A graph has no inputs or training. Build a network on it, and show that."
            )
        found = scenes.of_graph(net)
    elif training is None:
        found = scenes.over_input(net, x)
    else:
        found = scenes.over_training(net, x, training)
    painter = _Painter(net, found, title or type(net).__name__)
    frames: list[Spec] = [
        {"name": str(at), "data": painter.traces(each), "layout": painter.caption(each)}
        for at, each in enumerate(found)
    ]
    layout = painter.layout() | frames[-1]["layout"]
    has_slider = len(found) > 1
    if has_slider:
        layout["sliders"] = [_slider(found, "input: " if training is None else "step: ")]
    figure = go.Figure(frames[-1]["data"], layout, frames if has_slider else [])
    return Page(figure, title or "physnet")


class _Painter:
    """Draws all scenes to the same scales."""

    def __init__(self, net: Network | Graph, found: list[Scene], title: str) -> None:
        self.scenes = found
        self.title = _text(title)
        first = found[0]
        graph = first.graph
        self.places = places_of(first.graph)
        self.is_3d = self.places.shape[1] == 3
        self.uses_webgl = len(first.pairs) > MANY_EDGES
        self.names = np.array(
            [_text(name) for name in graph.names or range(graph.num_nodes)], object
        )
        self.roles = {
            role: [n for terminal in getattr(net, role, ()) for n in ends(terminal)]
            for role in ROLES
        }
        count = len(first.pairs)
        self.reference = edge_sizes(first.columns, count)
        self.kinds = element_rows(net) if isinstance(net, Network) else {}
        self.quantity = node_quantity(net)
        self.is_dense = graph.num_nodes > MOST_DOTS // (4 if self.is_3d else 1)
        self.line_width = float(np.clip(60 / np.sqrt(count + 1), 0.6, 3))
        if self.is_3d:
            self.line_width = max(0.8 * self.line_width, 2.0)  # WebGL's lines are much thinner.
        self.strain = None  # The strain that gets the deepest colour, if these are springs.
        strains = [np.abs(each.columns["strain"]) for each in found if "strain" in each.columns]
        if strains:
            self.strain = max(np.quantile(each, 0.95) for each in strains) or 1.0
        self.span = {}  # The range of the nodes' colours.
        values = np.ravel([each.values for each in found if each.values is not None])
        if np.isfinite(values).any():
            self.span = {"cmin": np.nanmin(values), "cmax": np.nanmax(values)}

    def _placed(self, scene: Scene) -> tuple[Floats, Floats, Ints]:
        """The nodes, the lines, and each line's edge."""
        places = self.places if scene.graph.positions is None else places_of(scene.graph)
        moves = np.zeros_like(places) if scene.moves is None else scene.moves
        return places + moves, *segments(scene.graph, places, moves, scene.pairs)

    def _trace(self, points: Floats, **options: Any) -> Spec:
        if self.is_3d:
            kind = "scatter3d"
        elif self.uses_webgl:
            kind = "scattergl"
        else:
            kind = "scatter"
        return {
            "type": kind,
            **dict(zip("xyz", points.T)),
            "showlegend": False,
            "mode": "markers",
            **options,
        }

    def traces(self, scene: Scene) -> list[Spec]:
        nodes, lines, edge = self._placed(scene)
        return [
            *self._lines(scene, lines, edge),
            self._labels(scene, lines, edge),
            *self._nodes(scene, nodes),
        ]

    def _lines(self, scene: Scene, lines: Floats, edge: Ints) -> list[Spec]:
        """A trace for each width and shade. A point of NaN lifts the pen between two edges."""
        sizes = relative_widths(edge_sizes(scene.columns, len(scene.pairs)), self.reference)[edge]
        width = np.abs(sizes.clip(max=9)[:, None] - WIDTHS).argmin(1)
        shade, shades = self._shades(scene)
        shade = shade[edge]
        gapped = np.pad(lines, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
        traces = []
        for i, j in np.ndindex(len(WIDTHS), len(shades)):
            points = gapped[(width == i) & (shade == j)].reshape(-1, lines.shape[2])
            style = {"width": self.line_width * WIDTHS[i], "color": shades[j]}
            traces.append(self._trace(points, mode="lines", line=style, hoverinfo="skip"))
        return traces

    def _shades(self, scene: Scene) -> tuple[Floats, Sequence[str]]:
        """Each edge's place in a list of colours."""
        if self.strain:
            return np.rint(3 + 3 * (scene.columns["strain"] / self.strain).clip(-1, 1)), SHADES
        if self.is_dense and scene.values is not None and self.span:
            low, high = self.span.values()
            share = (scene.values[scene.pairs].mean(1) - low) / (high - low or 1.0)
            floating = len(VIRIDIS)
            return np.nan_to_num(np.rint((floating - 1) * share), nan=floating), [*VIRIDIS, GREY]
        shade = np.zeros(len(scene.pairs))
        if len(self.kinds) < 2:
            return shade, [GREY]
        for at, rows in enumerate(self.kinds.values()):
            shade[rows] = at % len(ELEMENT_COLOURS)
        return shade, ELEMENT_COLOURS[: len(self.kinds)]

    def _labels(self, scene: Scene, lines: Floats, edge: Ints) -> Spec:
        """An unseen point in the middle of each edge, to hover over."""
        columns = {name: values for name, values in scene.columns.items() if name}
        marker: Spec = {
            "size": 4 if self.is_3d else 8,
            "color": "#3b6e5a",
            "opacity": 0.01,
        }
        if self.strain:
            marker |= {"color": columns["strain"][edge], "cmin": -self.strain, "cmax": self.strain}
            marker |= {"colorscale": SHADES, "colorbar": _bar("strain")}
        first, second = self.names[scene.pairs[edge]].T
        kinds = np.full(len(scene.pairs), "", object)
        for kind, rows in self.kinds.items():
            kinds[rows] = f"{_text(kind)} from "
        hover = _hover(kinds[edge] + first + " to " + second, columns, edge)
        return self._trace(lines.mean(1), name="edges", marker=marker, **hover)

    def _nodes(self, scene: Scene, nodes: Floats) -> list[Spec]:
        size = 2 * self.line_width + (0 if self.is_3d else 4)
        if self.is_dense:
            size = 1.0  # Enough to hover over.
        columns = {}
        marker: Spec = {"size": size / 2, "color": "#444"}
        if scene.values is not None:
            marker = {
                "size": size,
                "color": scene.values,
                "colorscale": "Viridis",
                "colorbar": _bar(self.quantity),
                **self.span,
            }
            columns = {"value": scene.values}
        elif scene.moves is not None:
            columns = dict(zip("xyz", nodes.T))
        hover = _hover("node " + self.names, columns, slice(None))
        marker["line"] = {"width": 0}
        found = [self._trace(nodes, name="nodes", marker=marker, **hover)]
        if len(nodes) <= MOST_LABELS:
            found[0] |= {"mode": "markers+text", "textposition": "top right"}
            found[0] |= {"texttemplate": list(self.names)}
        for role, chosen in self.roles.items():
            if chosen:
                colour, _, symbol = ROLES[role]
                ring = {"size": size + 8, "color": colour, "symbol": f"{symbol}-open"}
                if self.is_dense or self.is_3d:  # A ring would be lost among the edges.
                    ring |= {"size": 7 if self.is_3d else 11, "symbol": symbol}
                ring["line"] = {"width": 2}
                style: Spec = {"marker": ring, "showlegend": True, "hoverinfo": "skip"}
                if len(nodes) > MOST_LABELS and len(chosen) <= MOST_LABELS // 2:
                    style |= {"mode": "markers+text", "textposition": "top right"}
                    style |= {
                        "text": self.names[chosen],
                        "textfont": {"color": colour, "weight": 700},
                    }
                found.append(self._trace(nodes[chosen], name=role, **style))
        return found

    def caption(self, scene: Scene) -> Spec:
        said = [f"{scene.graph.num_nodes:,} nodes, {len(scene.pairs):,} edges"]
        if width := next(iter(scene.columns)):
            said.append(f"width: {_text(width)}")
        if len(self.kinds) > 1 and not self.is_dense:
            colours = zip(self.kinds, itertools.cycle(ELEMENT_COLOURS))
            said += [f'<span style="color:{hue}">{_text(kind)}</span>' for kind, hue in colours]
        if scene.outputs is not None:
            shown = [f"{value:.4g}" for value in scene.outputs[:5]]
            if len(scene.outputs) > 5:
                shown.append("...")
            said.append("targets: " + ", ".join(shown))
        return {"title": {"text": f"{self.title}<br><sup>{'; '.join(said)}</sup>"}}

    def layout(self) -> Spec:
        placed = [self._placed(scene) for scene in (self.scenes[0], self.scenes[-1])]
        points = np.concatenate(
            [each.reshape(-1, self.places.shape[1]) for scene in placed for each in scene[:2]]
        )
        padding = 0.04 * (np.ptp(points, axis=0).max() or 1.0)
        low = points.min(0) - padding
        high = points.max(0) + padding
        shown = self.scenes[0].graph.positions is not None
        axes: Spec = {
            f"{axis}axis": {
                "range": [a, b],
                "visible": shown,
                "showgrid": self.is_3d,
                "zeroline": False,
                "exponentformat": "e",
            }
            for axis, a, b in zip("xyz", low, high)
        }
        if self.is_3d:
            aspect = dict(zip("xyz", (high - low) / (high - low).max()))
            camera = {"eye": {"x": 1.15, "y": 1.15, "z": 0.7}}
            axes = {"scene": axes | {"aspectratio": aspect, "camera": camera, "uirevision": 1}}
        else:
            axes["yaxis"]["scaleanchor"] = "x"
            axes["dragmode"] = "pan"
        page = {
            "template": "plotly_white",
            "margin": {"l": 20, "r": 20, "t": 70, "b": 20},
            "uirevision": 1,
        }
        return page | axes | {"hovermode": "closest", "legend": {"x": 1.0, "y": 1.0}}


def _text(name: object) -> str:
    """Plotly reads tags and `$...$` in any text, and `%{...}` in a template."""
    return html.escape(str(name), quote=False).replace("%", "&#37;").replace("$", "&#36;")


def _hover(titles: np.ndarray, columns: dict[str, Floats], rows: Ints | slice) -> Spec:
    lines = [f"<br>{_text(name)}: %{{customdata[{at}]:.6~g}}" for at, name in enumerate(columns)]
    values = None
    if columns:
        values = np.stack([np.asarray(each, float)[rows] for each in columns.values()], 1)
    return {
        "text": titles,
        "customdata": values,
        "hovertemplate": f"%{{text}}{''.join(lines)}<extra></extra>",
    }


def _bar(title: str) -> Spec:
    return {"title": {"text": title}, "len": 0.6, "y": 0.4, "thickness": 14, "exponentformat": "e"}


def _slider(found: list[Scene], prefix: str) -> Spec:
    at_once = {
        "mode": "immediate",
        "frame": {"duration": 0, "redraw": True},
        "transition": {"duration": 0},
    }
    steps = [
        {"label": _text(each.label), "method": "animate", "args": [[str(at)], at_once]}
        for at, each in enumerate(found)
    ]
    return {
        "active": len(found) - 1,
        "steps": steps,
        "currentvalue": {"prefix": prefix},
        "pad": {"t": 25, "b": 10},
    }
