"""Learning curves and confusion matrices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from physnet.plot.labels import caption


def canvas(ax: Any, width: float, height: float) -> Any:
    """`ax`, or the axes of a new figure that needs no display and that pyplot does not keep alive."""
    return Figure((width, height), dpi=110, layout="constrained").subplots() if ax is None else ax


def as_array(values: Any) -> Any:
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)


def learning_curves(
    curves: Any, *, xlabel: str = "step", ylabel: str = "error", log: bool = True, ax: Any = None
) -> Figure:
    """Plot a `History`, a sequence of values, or a dict of either by label."""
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
    return ax.figure


def _legend(ax: Any, handles: list[Any]) -> None:
    """The labels are set afterwards, since matplotlib would skip those that begin with `_`."""
    legend = ax.legend(handles, [""] * len(handles), frameon=False)
    for text, handle in zip(legend.get_texts(), handles):
        text.set_text(handle.get_label())


def confusion(labels: Any, predictions: Any, names: Sequence[Any], *, ax: Any = None) -> Figure:
    """How often each class, numbered from 0, is taken for each other."""
    ax, size = canvas(ax, 5.6, 5.2), len(names)
    counts = np.bincount(
        as_array(labels) * size + as_array(predictions), minlength=size**2
    ).reshape(size, size)
    shade = np.log1p(counts) / max(np.log1p(counts.max()), 1e-9)
    ax.imshow(shade, cmap="Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if shade[row, column] > 0.6 else "black"
        ax.text(column, row, count or "", ha="center", va="center", fontsize=8, color=colour)
    texts = list(map(str, names))
    ax.set_xticks(
        range(size), texts, rotation=60 if max(map(len, texts)) > 2 else 0, parse_math=False
    )
    ax.set_yticks(range(size), texts, parse_math=False)
    ax.set(xlabel="predicted", ylabel="true")
    return ax.figure
