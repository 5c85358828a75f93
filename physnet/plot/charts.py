"""Learning curves, frequency responses and confusion matrices."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
import torch
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from physnet._checks import Values
from physnet.errors import InputError, InputTypeError
from physnet.networks.alternating import AlternatingNetwork
from physnet.networks.terminals import describe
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


def response(
    net: AlternatingNetwork,
    x: Values,
    frequency: Values | None = None,
    *,
    desired: Values | None = None,
    label: str = "",
    ax: Axes | None = None,
) -> Figure:
    """Each target's magnitude against frequency, for one sample `x`.

    Args:
        frequency: Where to draw the curves, in hertz. By default, from a third of the network's
            lowest frequency to three times its highest.
        desired: The values that it is trained towards, which are marked at its own frequencies.
        label: It goes before each target's name, to tell networks on the same `ax` apart.

    Example:
        >>> from physnet.elements import Capacitor, Resistor
        >>> parts = [Resistor([(0, 1)], conductance=1e-3), Capacitor([(1, 2)], capacitance=1e-6)]
        >>> chain = physnet.Graph([(0, 1), (1, 2)])
        >>> net = physnet.AlternatingCircuit(chain, [0], [1], parts, ground=[2], frequency=100.0)
        >>> physnet.plot.response(net, [1.0]).axes[0].get_xlabel()
        'frequency (Hz)'
    """
    if not isinstance(net, AlternatingNetwork):
        raise InputTypeError(
            f"A {type(net).__name__} has no frequency. Use an AlternatingCircuit, "
            "AlternatingSprings, or load_spice with frequency=."
        )
    own = np.atleast_1d(net.frequency)
    hertz = np.geomspace(own.min() / 3, own.max() * 3, 400)
    if frequency is not None:
        hertz = np.atleast_1d(as_array(frequency))
    with torch.no_grad():
        curves = as_array(net.at(hertz, magnitude=True)(net.checked_sample(x, "a picture")))
    marks = None if desired is None else np.abs(as_array(desired))
    if marks is not None and marks.size != len(own) * net.num_targets:
        raise InputError(
            f"desired has shape {marks.shape}; give one for each frequency and target."
        )

    ax = canvas(ax, 5.5, 3.8)
    for at, target in enumerate(net.targets):
        name = f"{label} {describe(target, net.graph.names)}".strip()
        (line,) = ax.loglog(hertz, curves[:, at], label=caption(name))
        if marks is not None:
            ax.plot(
                own, marks.reshape(len(own), -1)[:, at], "o", color=line.get_color(), mfc="none"
            )
    ax.set(xlabel="frequency (Hz)", ylabel="magnitude")
    if hertz.max() < 1000 * hertz.min():
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.grid(alpha=0.25)
    _legend(ax, ax.get_legend_handles_labels()[0])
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
