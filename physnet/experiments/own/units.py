"""Units of length, as flags and the titles of columns give them."""

import math

from physnet._checks import as_number
from physnet.errors import InputError
from physnet.io.readers.table import as_key

METRES = {
    "km": 1e3,
    "m": 1.0,
    "cm": 1e-2,
    "mm": 1e-3,
    "um": 1e-6,
    "nm": 1e-9,
    "in": 0.0254,
    "ft": 0.3048,
}


def metres_in(title: str | None, given: float | None, flag: str, default: float) -> float:
    """Those in a column's unit. A title such as `Length (mm)` says what that is."""
    _, separator, last = as_key(title or "").rpartition("_")
    # Without its brackets, "in" may be a direction.
    stated = (
        METRES.get(last.replace("µ", "u").replace("μ", "u")) if separator and last != "in" else None
    )
    if given is None:
        return stated or default
    if stated and not math.isclose(stated, given):
        raise InputError(f"{flag} is {given:g} m, but the column {title!r} is in {last}. Drop it.")
    return as_number(given, flag, above=True)
