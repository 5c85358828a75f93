"""Finding the labels of one table among those of another."""

import itertools
import re

import numpy as np

from physnet.io.readers.table import is_padded, is_whole

Labels = np.ndarray | list[str]  # Whole numbers stay numbers, which are much quicker to match.

ABSENT = -1  # The row of a label that is not there.
_EXACT = 2**53  # Below this, a float holds every whole number.
_SPELLS_A_NUMBER = re.compile(r"(?m)^(?:[+-]\d|\d+[.,eE])")
_PLAIN_NUMBERS = re.compile(r"(?:(?:0|[1-9]\d{0,14})\n)*+", re.ASCII)


def as_labels(cells: list[str]) -> Labels:
    """`7.0` is the node 7, and `007` is not."""
    text = "\n".join(cells)
    if _SPELLS_A_NUMBER.search(text):
        cells = list(map(_canonical, cells))
        text = "\n".join(cells)
    if _PLAIN_NUMBERS.fullmatch(text + "\n") and text.count("\n") == len(cells) - 1:
        return np.fromiter(map(int, cells), np.int64, len(cells))
    return cells


def _canonical(label: str) -> str:
    if label.isdecimal() or not is_whole(label) or is_padded(label):
        return label
    return str(int(float(label.replace(",", "."))))


def as_list(labels: Labels) -> list[int] | list[str]:
    return labels.tolist() if isinstance(labels, np.ndarray) else labels


def are_whole(numbers: np.ndarray) -> bool:
    return bool(((numbers == np.rint(numbers)) & (np.abs(numbers) < _EXACT)).all())


def is_range(labels: np.ndarray, first: int) -> bool:
    """Whether distinct `labels` count up from `first`, in some order."""
    return labels.min() == first and labels.max() == first + len(labels) - 1


def rows_of(wanted: Labels, labels: Labels) -> np.ndarray:
    """The place in `labels` of each of `wanted`, or `ABSENT`."""
    if isinstance(wanted, np.ndarray) and isinstance(labels, np.ndarray):
        order = np.argsort(labels)
        nearest = order[np.searchsorted(labels[order], wanted).clip(max=len(labels) - 1)]
        return np.where(labels[nearest] == wanted, nearest, ABSENT)
    rows = dict(zip(map(str, as_list(labels)), itertools.count()))
    found = map(rows.get, map(str, as_list(wanted)), itertools.repeat(ABSENT))
    return np.fromiter(found, np.int64, len(wanted))
