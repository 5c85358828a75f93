"""From a text file's bytes to rows of cells and numbers, however it was saved."""

import codecs
import csv
import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from physnet.errors import FileError, InputError

MAX_BYTES = 10**9
MAX_COUNT = 20_000_000  # Of nodes, and of edges.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_INVISIBLE = " \t\xa0\u200b\ufeff\u202f\x1a"
# Comments, blank lines and Excel's hint. A spreadsheet's error, such as #N/A, is not a comment.
SKIPPED = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//|sep=.\s*$|$)")
UNDECODED = re.compile("[\udc80-\udcff]")


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_text(path: Path, encoding: str | None) -> str:
    """Decode by the file's own marks. Bytes that are not UTF-8 survive as `UNDECODED`: comments may hold them."""
    if (size := path.stat().st_size) > MAX_BYTES:
        raise FileError(f"{path} has {size:,} bytes, over the limit of {MAX_BYTES:,}. Build the Graph from arrays.")
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise FileError(f"Cannot read {path} ({error.strerror}).") from error
    encoding = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 3:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    if encoding is None and (declared := re.match(rb"<\?xml[^>]*encoding=.([\w-]+)", raw)):
        encoding = None if declared[1].lower().startswith(b"utf") else declared[1].decode()
    try:
        text = raw.decode(encoding) if encoding else raw.decode("utf-8", "surrogateescape")
    except LookupError:
        raise InputError(f"encoding is {encoding!r}, which Python does not know; try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        raise FileError(f"{path} is truncated, or is not {encoding} ({error}). Pass the right encoding=.") from None
    if "\0" in text:
        raise FileError(f"{path} is not text. Export it as CSV; for a saved network, use physnet.load.")
    return text.lstrip("\ufeff")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.replace("\u2212", "-")) is not None


def is_whole(cell: str) -> bool:
    # "1,000" and "1e5" are not whole numbers here: the first is ambiguous, and the second may be a label.
    form = re.fullmatch(r"[+-]?\d{1,30}(\.0+|,00?)?|\d([.,]\d+)?[eE]\+\d\d", cell, re.ASCII)
    return form is not None and float(cell.replace(",", ".")).is_integer()


class Table:
    """The rows of a delimited file, without blank lines, comments and empty trailing cells."""

    def __init__(self, path: Path, text: str, decimal: str | None) -> None:
        self.path, self.decimal = path, decimal
        numbered = enumerate(re.split(r"\r*\n|\r", text), 1)
        lines = [(n, line) for n, line in numbered if not SKIPPED.match(line)]
        self.delimiter = _delimiter([line for _, line in lines[-200:]])
        self.rows = [row for row in self._split(lines) if row.cells]
        if not self.rows:
            raise FileError(f"{path} holds no data.")

    def _split(self, lines: list[tuple[int, str]]) -> Iterator[Row]:
        spaces = self.delimiter == " "
        texts = (line if '"' in line else re.sub(r"\s+#\s.*", "", line) for _, line in lines)
        texts = ((re.sub("[\t\xa0]", " ", text).strip() if spaces else text) + "\n" for text in texts)
        reader, start = csv.reader(texts, delimiter=self.delimiter, skipinitialspace=True), 0
        try:
            for cells in reader:
                cells = [cell.strip(_INVISIBLE) for cell in cells]
                if cells and cells[-1].endswith("\n") and reader.line_num == len(lines):
                    raise csv.Error("a quotation mark is never closed")
                while cells and not cells[-1]:
                    cells.pop()
                yield Row(lines[start][0], cells)
                start = reader.line_num
        except csv.Error as error:
            raise self.error(Row(lines[start][0], []), f"{error}. The file may be truncated.") from None

    def error(self, row: Row, message: str) -> FileError:
        return FileError(f"{self.path}, line {row.line}: {message}")

    @functools.cached_property
    def _commas_are_decimal(self) -> bool:
        """Whether something in the file rules out reading `1,234` as a thousand and more."""
        cells = (cell for row in self.rows for cell in row.cells if "," in cell and is_number(cell))
        return self.delimiter == ";" or any(not _THOUSANDS.fullmatch(cell) for cell in cells)

    def number(self, row: Row, column: int) -> float:
        cell = row.cells[column].replace("\u2212", "-")
        if not is_number(cell) or not math.isfinite(value := float(re.sub("[dD]", "e", cell.replace(",", ".")))):
            raise self.error(row, f"{cell!r} is not a finite number. Write it plainly, with no unit or thousands mark.")
        mark = "," if "," in cell else "." if "." in cell else None
        if self.decimal is None and mark == "," and not self._commas_are_decimal:
            raise self.error(
                row, f"{cell!r} may have a decimal comma or a thousands mark. Pass decimal=',', or remove it."
            )
        self.decimal = self.decimal or mark
        if mark and mark != self.decimal:
            raise self.error(
                row, f"{cell!r} has {mark!r}, but the decimal mark is {self.decimal!r}. Use one mark throughout."
            )
        return value

    def whole(self, row: Row, column: int, what: str, remedy: str = "") -> int:
        cell = row.cells[column]
        if not is_whole(cell) or not 0 <= (value := int(float(cell.replace(",", ".")))) <= MAX_COUNT:
            raise self.error(row, f"{what} is {cell!r}, but it must be a whole number from 0 to {MAX_COUNT:,}.{remedy}")
        return value


def _delimiter(lines: list[str]) -> str:
    bare = [re.sub(r'"[^"]*"|\s+#\s.*', "x", line) for line in lines]

    def most(pattern: str) -> bool:
        return 2 * sum(re.search(pattern, line) is not None for line in bare) >= max(len(bare), 1)

    # "0 1 2,5" has spaces and a decimal comma, not two cells.
    spaced = most(r"^\s*[^\s,]+\s+[^\s,]+(\s+[^\s,]+)*?\s+[+-]?\d+,\d|^\s*[+-]?\d+,\d+\s+[+-]?\d|^\s*\d+\s+\d+\s*$")
    tabs = most(r"[^\s,;]\s*\t\s*[^\s,;]")
    return "\t" if tabs else ";" if most(";") else "|" if most(r"\|") else "," if most(",") and not spaced else " "
