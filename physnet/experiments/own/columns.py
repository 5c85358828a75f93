"""A network's first values, from the columns of its file."""

import dataclasses
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from physnet._checks import as_number
from physnet.errors import FileError, InputError
from physnet.experiments.frame import Keywords
from physnet.experiments.own.units import metres_in
from physnet.graphs.graph import Graph, label_of
from physnet.io.readers.table import as_key, is_number, plain_word
from physnet.io.source import listed
from physnet.networks.terminals import ELASTIC_SOURCES

WATER = 1e-3  # Its viscosity at 20 °C, in Pa s.
# The power of each quantity to which its parameter is proportional.
POWERS = {
    "conductance": 1,
    "resistance": -1,
    "radius": 4,
    "diameter": 4,
    "stiffness": 1,
    "rest_length": 1,
}
# For each parameter, the flags that can give it.
_QUANTITIES: dict[str, dict[str, tuple[str, ...]]] = {
    "flow": {"conductance": ("conductance", "resistance", "radius", "diameter")},
    "spring": {"stiffness": ("stiffness",), "rest_length": ("rest_length",)},
}
# And the columns that do so unasked, each with its quantity. The first one found is used.
_USUAL_COLUMNS = {
    "conductance": {
        "conductance": "conductance",
        "resistance": "resistance",
        "weight": "conductance",
    },
    "stiffness": {"stiffness": "stiffness", "weight": "stiffness"},
    "rest_length": {"rest_length": "rest_length"},
}
_SOUNDS_PHYSICAL = re.compile("conductance|resistance|stiffness|(^|_)([km]?ohms?|k?n_m)($|_)")


@dataclasses.dataclass(frozen=True)
class ColumnOptions:
    """The flags that say where the first values are. Each is a column's title, or one number."""

    conductance: str | None = None
    resistance: str | None = None
    stiffness: str | None = None
    rest_length: str | None = None
    radius: str | None = None
    diameter: str | None = None
    length: str | None = None
    viscosity: float | None = None
    length_unit: float | None = None
    radius_unit: float | None = None

    def given(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is not None]


class Origin(NamedTuple):
    """Where a parameter's first values came from: a `column` of `graph.data`, or one `number`."""

    quantity: str
    column: str | None
    number: float | None = None


def as_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def physics_of(graph: Graph, options: ColumnOptions, terminals: Sequence[object]) -> str:
    """What the flags or the columns imply."""
    if any(isinstance(each, ELASTIC_SOURCES) for each in terminals):
        return "spring"
    if options.given():
        return "spring" if {"stiffness", "rest_length"} & set(options.given()) else "flow"
    of_pipes = {"conductance", "resistance"} & graph.data.keys()
    of_springs = {"stiffness", "rest_length"} & graph.data.keys()
    if of_pipes and of_springs:
        raise InputError(
            f"The file has both {min(of_pipes)} and {max(of_springs)}. "
            "Choose with --physics flow or --physics spring."
        )
    return "spring" if of_springs else "flow"


class FirstValues:
    """Those that the flags, or else the usual columns, give.

    Args:
        axis_title: That of the positions' first column.

    Attributes:
        values, origins: By parameter. One that the file does not give is left out.
        remarks: What the user should check.
    """

    def __init__(
        self,
        path: Path | None,
        graph: Graph,
        physics: str,
        options: ColumnOptions,
        axis_title: str | None = None,
    ) -> None:
        self._axis_title = axis_title
        self.remarks: list[str] = []
        self._path = path
        self._graph = graph
        self._options = options
        self._used = {"trainable"}
        self._require_fitting_flags(physics)
        self.values: Keywords = {}
        self.origins: dict[str, Origin] = {}
        for parameter, quantities in _QUANTITIES[physics].items():
            self._read(parameter, [each for each in quantities if each in options.given()])

    def _require_fitting_flags(self, physics: str) -> None:
        given = self._options.given()
        allowed = {each for quantities in _QUANTITIES[physics].values() for each in quantities}
        poiseuille = {"length", "viscosity", "length_unit", "radius_unit"}
        for name in given:
            if name in poiseuille and not {"radius", "diameter"} & set(given):
                raise InputError(f"{as_flag(name)} is for Poiseuille's law; add --radius COLUMN.")
            if name not in allowed | poiseuille:
                raise InputError(f"{as_flag(name)} does not go with --physics {physics}; drop one.")

    def _read(self, parameter: str, flags: list[str]) -> None:
        if len(flags) > 1:
            first, second = map(as_flag, flags[:2])
            raise InputError(f"{first} and {second} both give the {parameter}; keep one.")
        usual = [each for each in _USUAL_COLUMNS[parameter] if each in self._graph.data]
        if flags:
            (quantity,) = flags
            word = getattr(self._options, quantity)
        elif usual:
            word = usual[0]
            quantity = _USUAL_COLUMNS[parameter][word]
        else:
            return
        column, values = self._column(quantity, word)
        self.origins[parameter] = Origin(quantity, column, None if column else values[0].item())
        if quantity in ("radius", "diameter"):
            values = self._poiseuille(values if quantity == "radius" else values / 2, column)
        self.values[parameter] = 1 / values if quantity == "resistance" else values

    def _column(self, quantity: str, word: str) -> tuple[str | None, Tensor]:
        """Its key, unless `word` is a number, and its checked values."""
        must_be_positive = quantity in ("resistance", "length")
        column = find_column(self._graph, word)
        if column is None and is_number(word):
            value = as_number(float(word.replace(",", ".")), as_flag(quantity), above=True)
            return None, torch.full((self._graph.num_edges,), value, dtype=torch.float64)
        if column is None:
            raise InputError(
                f"{as_flag(quantity)} is {word!r}, but the edges have no such column of numbers. "
                f"They have {listed(list(self._graph.edge_data()), 40) or 'none'}."
            )
        self._used.add(column)
        values = self._graph.data[column].double()
        self._require_physical(values, quantity, must_be_positive)
        return column, values

    def _require_physical(self, values: Tensor, quantity: str, must_be_positive: bool) -> None:
        bad = ~(values.isfinite() & (values > 0 if must_be_positive else values >= 0))
        if bad.any():
            i, j = (label_of(self._graph, node) for node in self._graph.edges[bad][0].tolist())
            sign = "positive" if must_be_positive else "not negative"
            raise FileError(
                f"In {self._path}, the edge between {i} and {j} has a {quantity} of "
                f"{values[bad][0]:g}. It must be finite and {sign}; correct the file."
            )

    def _poiseuille(self, radius: Tensor, radius_column: str | None) -> Tensor:
        """`pi * r**4 / (8 * viscosity * length)`, in m³/(Pa s)."""
        options = self._options
        title, length = self._lengths()
        length_unit = metres_in(title, options.length_unit, "--length-unit", 1.0)
        radius_unit = metres_in(radius_column, options.radius_unit, "--radius-unit", length_unit)
        viscosity = WATER
        if options.viscosity is not None:
            viscosity = as_number(options.viscosity, "--viscosity", above=True)
        radius = radius * radius_unit
        length = length * length_unit
        self.remarks.append(
            f"Poiseuille's law has radii of {span_of(radius)} m, lengths of {span_of(length)} m, "
            f"and a viscosity of {viscosity:g} Pa s."
        )
        return math.pi * radius**4 / (8 * viscosity * length)

    def _lengths(self) -> tuple[str | None, Tensor]:
        """With the title that may have their unit."""
        columns = [key for key in self._graph.edge_data() if re.fullmatch("length(_[^_]+)?", key)]
        if self._options.length is not None or len(columns) == 1:
            return self._column("length", self._options.length or columns[0])
        if columns or self._graph.positions is None:
            raise InputError("Poiseuille's law needs lengths; add --length COLUMN.")
        require_no_degrees(self._axis_title, "Add --length COLUMN.")
        length = self._graph.vectors().norm(dim=1)
        self._require_physical(length, "length", must_be_positive=True)
        self.remarks.append("The lengths are the distances between the nodes.")
        return self._axis_title, length

    def unused(self) -> list[str]:
        return [key for key in self._graph.edge_data() if key not in self._used]

    def require_no_doubt(self) -> None:
        """Refuse to start without a column whose title says that it holds the values."""
        if self._options.given():
            return
        for key in filter(_SOUNDS_PHYSICAL.search, self.unused()):
            if self._agrees_with(key):
                continue
            raise InputError(
                f"The column {key!r} of {self._path} would not be used. Say which column holds "
                "what, with --conductance, --resistance or --stiffness."
            )

    def _agrees_with(self, key: str) -> bool:
        """Whether the column holds values that are used, or their inverses, in any unit."""
        column = self._graph.data[key].double()
        return any(
            is_proportional(values, column) or is_proportional(values, 1 / column)
            for values in self.values.values()
        )


def find_column(graph: Graph, title: str) -> str | None:
    """The key in `graph.data` of the edges' column with that title."""
    keys = graph.edge_data()
    if title in keys:
        return title
    return next((key for key in keys if as_key(key) == as_key(title)), None)


def require_no_degrees(axis_title: str | None, remedy: str) -> None:
    if plain_word(axis_title or "") in ("lon", "longitude"):
        raise InputError(f"Longitudes and latitudes are angles, and give no distances. {remedy}")


def span_of(values: Tensor) -> str:
    low, high = (f"{bound.item():.3g}" for bound in values.aminmax())
    return low if low == high else f"{low} to {high}"


def is_proportional(first: Tensor, second: Tensor) -> bool:
    ratios = first.double() / second.double()
    return ratios.allclose(ratios[:1], rtol=1e-3, atol=0)
