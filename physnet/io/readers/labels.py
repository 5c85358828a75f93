"""Nodes that have names, numbered in the order in which they appear."""

import collections
import functools
import itertools
import unicodedata
from typing import Any

import numpy as np

from physnet.io.readers.table import FORMULA_STARTS, INVISIBLE, Row, Table
from physnet.io.source import UNDECODED

_SLACK = 4  # Characters, for names that grow along the file.
_MIXERS = np.random.default_rng(0).integers(2**64, size=8, dtype=np.uint64) | np.uint64(1)


def as_label(cell: str) -> str:
    if cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS):  # As `to_csv` writes it.
        cell = cell[1:]
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell)


def label_at(table: Table, row: Row, at: int) -> str:
    cell = row.cells[at]
    if UNDECODED.search(cell):
        raise table.error(
            row, f"{cell!a} is not UTF-8. Pass its code page, such as encoding='cp1252'."
        )
    return as_label(cell)


class Labels:
    """The number of each name.

    Looking up millions of cells in a dict would take most of a file's time. So short ASCII cells
    first go through a direct-mapped cache in arrays: the hash of a cell gives a likely number,
    and the cell is then compared with the name that has that number.

    Args:
        longest: The length of the longest name in the table's sample.
    """

    def __init__(self, table: Table, longest: int) -> None:
        self.numbers = collections.defaultdict[str, int](itertools.count().__next__)
        self._table = table
        self._words = (longest + _SLACK + 7) // 8
        self._fit = self._words <= len(_MIXERS)

    @functools.cached_property
    def _cache(self) -> tuple[np.ndarray, np.ndarray]:
        """A number for each hash, and a cell for each number.

        Pages that are never written take no memory.
        """
        rows = self._table.most_rows
        numbers = np.zeros(2 ** (rows.bit_length() + 1), np.int32)
        cells = np.zeros((2 * rows, self._words), np.uint64)
        return numbers, cells

    def cell_type(self, text: bytes) -> str | type:
        return f"S{8 * self._words}" if self._fit and text.isascii() else object

    def of_block(self, cells: np.ndarray) -> np.ndarray | None:
        """The number of each of `cells`, of `cell_type`.

        `None` leaves the block to be read cell by cell.
        """
        if cells.dtype == object:
            found = self._looked_up(cells.ravel().tolist())
            return None if found is None else found.reshape(cells.shape)
        words = cells.view(np.uint64).reshape(cells.size, -1)
        if words.view(np.uint8)[:, -1].any():  # It may have been cut short.
            self._fit = False
            return None
        guesses, known = self._cache
        hashes: Any = sum(word * mixer for word, mixer in zip(words.T, _MIXERS))
        slots = (hashes >> np.uint64(65 - len(guesses).bit_length())).view(np.int64)
        found = guesses.take(slots)
        differs = known.take(found, 0) != words
        empty = words[:, 0] == 0
        missed = np.flatnonzero(functools.reduce(np.logical_or, differs.T, empty))
        numbers = self._looked_up(list(map(bytes.decode, cells.take(missed).tolist())))
        if numbers is None:
            return None
        found[missed] = numbers
        guesses[slots[missed]] = numbers
        known[numbers] = words.take(missed, 0)
        return found.reshape(cells.shape)

    def _looked_up(self, cells: list[str]) -> np.ndarray | None:
        joined = "".join(cells)
        if not joined.isascii() or any(mark in joined for mark in " \t'\x1a"):
            cells = [as_label(cell.strip(INVISIBLE)) for cell in cells]
        if not all(cells) or (not joined.isascii() and UNDECODED.search(joined)):
            return None
        return np.fromiter(map(self.numbers.__getitem__, cells), np.int32, len(cells))
