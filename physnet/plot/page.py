"""A network as one page to explore, drawn by Plotly."""

import html
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from physnet.errors import InputTypeError, TooLargeError, UnsupportedError
from physnet.graphs.graph import Graph
from physnet.io.files import replacing
from physnet.networks.base import Network
from physnet.networks.terminals import ends
from physnet.plot import scenes
from physnet.plot.geometry import ROLES, edge_sizes, places_of, segments
from physnet.plot.scenes import Scene

MOST_EDGES = 300_000
MANY_EDGES = 3000  # Beyond this, WebGL draws faster.
WIDTHS = np.array(
    [0.15, 0.4, 0.7, 1.0, 1.4, 2.0, 3.0, 4.0]
)  # A trace has one width, so edges go to the nearest.
SHADES = [
    "#3b4cc0",
    "#6788ee",
    "#9abbff",
    "#bfc3c9",
    "#f7b89c",
    "#e26952",
    "#b40426",
]  # From squeezed to stretched.
# The policy keeps the page from reaching any network, whatever it holds.
_DOCUMENT = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><title>{title}</title><link rel="icon" href="data:,">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data: blob:">
<style>html, body {{ height: 100%; margin: 0 }}</style></head><body>{figure}</body></html>
"""


class Page:
    """What `show` returns. Jupyter displays it inline.

    Attributes:
        figure: Plotly's, to change before saving.
    """

    def __init__(self, figure: Any, title: str) -> None:
        self.figure, self._title = figure, title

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
    x: Any = None,
    *,
    training: Mapping[Any, Mapping[str, Any]] | None = None,
    title: str = "",
) -> Page:
    """A page that zooms, turns in 3D, and gives each edge's and node's values on hover. It needs `physnet[show]`.

    Args:
        net: A network on a graph, or a graph.
        x: One sample, which a slider raises from zero; or `(steps, sources)`, along which it moves.
        training: Snapshots of the parameters by step, such as copies of `net.state_dict()`. The slider then runs over
            those, and `x` is one sample or `None`.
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
    if not isinstance(graph := getattr(net, "graph", net), Graph):
        raise UnsupportedError(
            f"A {type(net).__name__} has no graph to explore. Draw it with plot.network."
        )
    if graph.num_edges > MOST_EDGES:
        raise TooLargeError(
            f"A browser cannot draw {graph.num_edges:,} edges, only {MOST_EDGES:,}. Use plot.network."
        )
    if isinstance(net, Graph):
        if x is not None or training is not None:
            raise InputTypeError(
                "A graph has no inputs or training. Build a network on it, and show that."
            )
        found = scenes.of_graph(net)
    else:
        found = (
            scenes.over_input(net, x)
            if training is None
            else scenes.over_training(net, x, training)
        )
    artist = _Artist(net, found, title or type(net).__name__)
    frames: list[dict[str, Any]] = [
        {"name": str(at), "data": artist.traces(each), "layout": artist.caption(each)}
        for at, each in enumerate(found)
    ]
    layout = artist.layout() | frames[-1]["layout"]
    if len(found) > 1:
        layout["sliders"] = [_slider(found, "input: " if training is None else "step: ")]
    return Page(
        go.Figure(frames[-1]["data"], layout, frames * (len(found) > 1)), title or "physnet"
    )


class _Artist:
    """Draws all scenes to the same scales."""

    def __init__(self, net: Network | Graph, found: list[Scene], title: str) -> None:
        self.scenes, self.title, first = found, _text(title), found[0]
        graph, self.places = first.graph, places_of(first.graph)
        self.solid, self.many = self.places.shape[1] == 3, len(first.pairs) > MANY_EDGES
        self.names = np.array(
            [_text(name) for name in graph.names or range(graph.num_nodes)], object
        )
        self.roles = {
            role: [n for terminal in getattr(net, role, ()) for n in ends(terminal)]
            for role in ROLES
        }
        self.typical = max(
            edge_sizes(first.columns, len(first.pairs)).sum() / max(len(first.pairs), 1), 1e-300
        )
        self.pen = float(np.clip(60 / np.sqrt(len(first.pairs) + 1), 0.6, 3)) * (
            0.8 if self.solid else 1
        )
        strains = [np.abs(each.columns["strain"]) for each in found if "strain" in each.columns]
        self.strain = (max(np.quantile(each, 0.95) for each in strains) or 1.0) if strains else None
        values = np.ravel([each.values for each in found if each.values is not None])
        self.span = (
            {"cmin": np.nanmin(values), "cmax": np.nanmax(values)}
            if np.isfinite(values).any()
            else {}
        )

    def _placed(self, scene: Scene) -> tuple[Any, Any, Any]:
        """The nodes, the lines, and each line's edge."""
        places = self.places if scene.graph.positions is None else places_of(scene.graph)
        moves = np.zeros_like(places) if scene.moves is None else scene.moves
        return places + moves, *segments(scene.graph, places, moves, scene.pairs)

    def _trace(self, points: Any, **options: Any) -> dict[str, Any]:
        kind = "scatter3d" if self.solid else "scattergl" if self.many else "scatter"
        return {
            "type": kind,
            **dict(zip("xyz", points.T)),
            "showlegend": False,
            "mode": "markers",
            **options,
        }

    def traces(self, scene: Scene) -> list[dict[str, Any]]:
        nodes, lines, edge = self._placed(scene)
        return [
            *self._lines(scene, lines, edge),
            self._labels(scene, lines, edge),
            *self._nodes(scene, nodes),
        ]

    def _lines(self, scene: Scene, lines: Any, edge: Any) -> list[dict[str, Any]]:
        sizes = edge_sizes(scene.columns, len(scene.pairs))[edge] / self.typical
        width, shade, shades = (
            np.abs(sizes.clip(max=9)[:, None] - WIDTHS).argmin(1),
            np.zeros(len(edge)),
            ["#8a9691"],
        )
        if self.strain:
            shade = np.rint(3 + 3 * (scene.columns["strain"][edge] / self.strain).clip(-1, 1))
            shades = SHADES
        gapped = np.pad(lines, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
        return [
            self._trace(
                gapped[(width == i) & (shade == j)].reshape(-1, lines.shape[2]),
                mode="lines",
                line={"width": self.pen * WIDTHS[i], "color": shades[j]},
                hoverinfo="skip",
            )
            for i, j in np.ndindex(len(WIDTHS), len(shades))
        ]

    def _labels(self, scene: Scene, lines: Any, edge: Any) -> dict[str, Any]:
        """An unseen point in the middle of each edge, to hover over."""
        columns = {name: values for name, values in scene.columns.items() if name}
        marker: dict[str, Any] = {
            "size": 4 if self.solid else 8,
            "color": "#3b6e5a",
            "opacity": 0.01,
        }
        if self.strain:
            marker |= {"color": columns["strain"][edge], "cmin": -self.strain, "cmax": self.strain}
            marker |= {"colorscale": SHADES, "colorbar": _bar("strain")}
        first, second = self.names[scene.pairs[edge]].T
        return self._trace(
            lines.mean(1),
            name="edges",
            marker=marker,
            **_hover(first + " to " + second, columns, edge),
        )

    def _nodes(self, scene: Scene, nodes: Any) -> list[dict[str, Any]]:
        size, columns = 2 * self.pen + (2 if self.solid else 4), {}
        marker: dict[str, Any] = {"size": size / 2, "color": "#444"}
        if scene.values is not None:
            marker = {
                "size": size,
                "color": scene.values,
                "colorscale": "Viridis",
                "colorbar": _bar("node"),
                **self.span,
            }
            columns = {"value": scene.values}
        elif scene.moves is not None:
            columns = dict(zip("xyz", nodes.T))
        found = [
            self._trace(
                nodes,
                name="nodes",
                marker=marker,
                **_hover("node " + self.names, columns, slice(None)),
            )
        ]
        for role, chosen in self.roles.items():
            if chosen:
                colour, _, symbol = ROLES[role]
                ring = {
                    "size": size + (4 if self.solid else 8),
                    "color": colour,
                    "symbol": f"{symbol}-open",
                    "line": {"width": 2},
                }
                found.append(
                    self._trace(
                        nodes[chosen], name=role, marker=ring, showlegend=True, hoverinfo="skip"
                    )
                )
        return found

    def caption(self, scene: Scene) -> dict[str, Any]:
        said = [f"{scene.graph.num_nodes:,} nodes, {len(scene.pairs):,} edges"]
        if width := next(iter(scene.columns)):
            said.append(f"width: {_text(width)}")
        if scene.outputs is not None:
            said.append(
                "targets: "
                + ", ".join(f"{v:.4g}" for v in scene.outputs[:5])
                + ", ..." * (len(scene.outputs) > 5)
            )
        return {"title": {"text": f"{self.title}<br><sup>{'; '.join(said)}</sup>"}}

    def layout(self) -> dict[str, Any]:
        placed = [self._placed(scene) for scene in (self.scenes[0], self.scenes[-1])]
        points = np.concatenate(
            [each.reshape(-1, self.places.shape[1]) for scene in placed for each in scene[:2]]
        )
        margin = 0.04 * (np.ptp(points, axis=0).max() or 1.0)
        low, high = points.min(0) - margin, points.max(0) + margin
        shown = self.scenes[0].graph.positions is not None
        axes: dict[str, Any] = {
            f"{axis}axis": {
                "range": [a, b],
                "visible": shown,
                "showgrid": self.solid,
                "zeroline": False,
                "exponentformat": "e",
            }
            for axis, a, b in zip("xyz", low, high)
        }
        if self.solid:
            axes = {
                "scene": axes
                | {
                    "aspectratio": dict(zip("xyz", (high - low) / (high - low).max())),
                    "uirevision": 1,
                }
            }
        else:
            axes["yaxis"]["scaleanchor"], axes["dragmode"] = "x", "pan"
        page = {
            "template": "plotly_white",
            "margin": {"l": 20, "r": 20, "t": 70, "b": 20},
            "uirevision": 1,
        }
        return page | axes | {"hovermode": "closest", "legend": {"x": 1.0, "y": 1.0}}


def _text(name: Any) -> str:
    """Plotly reads tags and `$...$` in any text, and `%{...}` in a template."""
    return html.escape(str(name), quote=False).replace("%", "&#37;").replace("$", "&#36;")


def _hover(titles: Any, columns: dict[str, Any], rows: Any) -> dict[str, Any]:
    lines = [f"<br>{_text(name)}: %{{customdata[{at}]:.6~g}}" for at, name in enumerate(columns)]
    values = (
        np.stack([np.asarray(each, float)[rows] for each in columns.values()], 1)
        if columns
        else None
    )
    return {
        "text": titles,
        "customdata": values,
        "hovertemplate": f"%{{text}}{''.join(lines)}<extra></extra>",
    }


def _bar(title: str) -> dict[str, Any]:
    return {"title": {"text": title}, "len": 0.6, "y": 0.4, "thickness": 14, "exponentformat": "e"}


def _slider(found: list[Scene], prefix: str) -> dict[str, Any]:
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
