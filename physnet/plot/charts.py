"""Learning curves and confusion matrices."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
import torch
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from physnet._checks import Values
from physnet.plot.labels import caption


def canvas(ax: Axes | None, width: float, height: float) -> Axes:
    """`ax`, or else new axes, on a figure that needs no display and that pyplot does not keep."""
    return Figure((width, height), dpi=110, layout="constrained").subplots() if ax is None else ax


def figure_of(ax: Axes) -> Figure:
    """The figure that `ax` is drawn on. To matplotlib's types, it may also be a subfigure."""
    return cast(Figure, ax.figure)


def as_array(values: object) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)


def learning_curves(
    curves: object,
    *,
    xlabel: str = "step",
    ylabel: str = "error",
    log: bool = True,
    ax: Axes | None = None,
) -> Figure:
    """Plot a `History`, a sequence of values, or a dict of either by label.

    Example:
        >>> figure = physnet.plot.learning_curves({"error": [1.0, 0.1, 0.01]})
        >>> figure.axes[0].get_yscale()
        'log'
    """
    ax = canvas(ax, 5.5, 3.8)
    labelled = curves if isinstance(curves, Mapping) else {None: curves}
    handles = ax.get_legend_handles_labels()[0]
    for label, curve in labelled.items():
        values = as_array(getattr(curve, "loss", curve))
        lines = ax.plot(values, label=None if label is None else caption(label))
        if label is not None:
            handles += lines
    if log:
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel=caption(xlabel), ylabel=caption(ylabel))
    ax.grid(alpha=0.25)
    if isinstance(curves, Mapping):
        _legend(ax, handles)
    return figure_of(ax)


def _legend(ax: Axes, handles: list[Artist]) -> None:
    """The labels are set afterwards, since matplotlib would skip those that begin with `_`."""
    legend = ax.legend(handles, [""] * len(handles), frameon=False)
    for text, handle in zip(legend.get_texts(), handles):
        text.set_text(handle.get_label())


def confusion(
    labels: Values, predictions: Values, names: Sequence[object], *, ax: Axes | None = None
) -> Figure:
    """How often each class, numbered from 0, is taken for each other."""
    ax = canvas(ax, 5.6, 5.2)
    size = len(names)
    cells = as_array(labels) * size + as_array(predictions)
    counts = np.bincount(cells, minlength=size**2).reshape(size, size)
    shade = np.log1p(counts) / max(np.log1p(counts.max()), 1e-9)
    ax.imshow(shade, cmap="Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if shade[row, column] > 0.6 else "black"
        ax.text(
            column,
            row,
            str(count) if count else "",
            ha="center",
            va="center",
            fontsize=8,
            color=colour,
        )
    texts = list(map(str, names))
    ax.set_xticks(
        range(size), texts, rotation=60 if max(map(len, texts)) > 2 else 0, parse_math=False
    )
    ax.set_yticks(range(size), texts, parse_math=False)
    ax.set(xlabel="predicted", ylabel="true")
    return figure_of(ax)
