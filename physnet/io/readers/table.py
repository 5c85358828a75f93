"""Delimited text as blocks of lines, rows of cells, and numbers."""

import csv
import functools
import itertools
import math
import re
import statistics
from collections.abc import Iterator
from typing import NamedTuple

from physnet.errors import FileError
from physnet.io.source import MAX_COUNT, Source, decoded

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
# Comments, blank lines and Excel's hint. A spreadsheet's error, such as #N/A, is not a comment.
SKIPPED = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//|sep=.\s*$|$)")
SAMPLE = 300  # Rows, from which the layout is told.
BLOCK = 2**18  # Bytes that are parsed at once.
INVISIBLE = " \t\xa0\u200b\ufeff\u202f\x1a"

TRUTHS = {"True": 1.0, "TRUE": 1.0, "true": 1.0, "False": 0.0, "FALSE": 0.0, "false": 0.0}
# What R, Excel, pandas and databases write for a cell that has no value.
MISSING = frozenset(["", "NA", "N/A", "#N/A", "<NA>", "NULL", "null", "None"])
NOT_A_NUMBER = frozenset(["nan", "NaN"])

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_WHOLE = re.compile(r"[+-]?\d{1,30}(\.0+|,00?)?|\d([.,]\d+)?[eE]\+\d\d", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# "Pump # 3" is a name.
_REMARK = re.compile(r"\s+#\s(?!\d+\s*(?:[,;|\t]|$)).*|(?<=\d)\s+#\s\d+\s*$")
_LONGEST_LINE = 2**22


class Row(NamedTuple):
    line: int
    cells: list[str]


class Block(NamedTuple):
    line: int  # The first.
    text: bytes


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.replace("\u2212", "-")) is not None


def is_whole(cell: str) -> bool:
    # "1,000" and "1e5" are not whole numbers here: the first is ambiguous, and the second may be a
    # label.
    return _WHOLE.fullmatch(cell) is not None and float(cell.replace(",", ".")).is_integer()


def counts_up(column: list[str]) -> bool:
    numbers = [float(cell.replace(",", ".")) for cell in column if is_whole(cell)]
    return len(numbers) == len(column) and all(b - a == 1 for a, b in itertools.pairwise(numbers))


def is_padded(cell: str) -> bool:
    """`007` is not the node 7."""
    return re.match(r"0\d", cell) is not None


def is_fraction(cell: str) -> bool:
    return is_number(cell) and not is_whole(cell) and re.search("[.,]", cell) is not None


def plain_word(title: str) -> str:
    return re.sub(r"[\W_]", "", title.lower())


def as_key(title: str) -> str:
    """A column's name in `graph.data`."""
    return re.sub(r"\W+", "_", title.lower()).strip("_")


class Table:
    """Rows have no empty cells at their end. Blank lines and comments give none.

    Attributes:
        sample: The first rows.
        comments: Those met so far, split as if they were rows.
        marked_names: First cells that start like a comment, but are not one.
    """

    def __init__(
        self,
        source: Source,
        decimal: str | None,
        text: Block | None = None,
        delimiter: str | None = None,
    ) -> None:
        self.source = source
        self.decimal = decimal
        self._all = text or Block(1, source.utf8)
        self.marked_names: set[str] = set()
        self.comments: list[Row] = []
        found: list[re.Match[bytes]] = []
        for line in re.finditer(rb".+", self._all.text):
            if len(found) == SAMPLE or line.start() >= _LONGEST_LINE:
                break
            if not SKIPPED.match(decoded(line[0][:100])):
                found.append(line)
        self._head = self._end_of_row(0, found[-1].end() if found else 0)
        self.delimiter = delimiter or _delimiter([decoded(line[0][:2000]) for line in found])
        self.padded = bool(found) and found[-1][0].rstrip(b" ").endswith(self.delimiter.encode())
        self.sample = self.split(next(self.blocks(), Block(1, b"")))
        if not self.sample:
            raise FileError(f"{source.path} holds no data.")

    @functools.cached_property
    def most_rows(self) -> int:
        return self._all.text.count(b"\n") + 1

    @property
    def quotes_its_text(self) -> bool:
        """Whether its last row has text in quotes and numbers without, as physnet writes CSV."""
        last = decoded(self._all.text[-_LONGEST_LINE:].rstrip().rpartition(b"\n")[2])
        bare, quoted = re.subn(r'"(?:[^"]|"")*+"', "", last)
        cells = list(filter(None, bare.split(",")))
        return quoted >= 2 and bool(cells) and all(map(is_number, cells))

    def blocks(self) -> Iterator[Block]:
        """The text in pieces of whole rows. The first piece is the sample."""
        (line, text) = self._all
        start = 0
        end = self._head
        while start < len(text):
            block = Block(line, text[start:end])
            yield block
            line += block.text.count(b"\n")
            start = end
            end = self._end_of_row(start, start + BLOCK)

    def _end_of_row(self, start: int, near: int) -> int:
        text = self._all.text
        end = first = text.find(b"\n", near) + 1 or len(text)
        line_start = text.rfind(b"\n", 0, near)
        if end - near > _LONGEST_LINE or min(near, len(text)) - line_start > _LONGEST_LINE:
            raise self.source.error(
                f"a line has over {_LONGEST_LINE:,} characters. Give each edge a line of its own."
            )
        quotes = text.count(b'"', start, end) if text.find(b'"', start, end) >= 0 else 0
        # A quoted cell may hold a line break.
        while quotes % 2 and end < min(first + BLOCK, len(text)):
            start = end
            end = text.find(b"\n", start) + 1 or len(text)
            quotes += text.count(b'"', start, end)
        return first if quotes % 2 else end

    def rows(self) -> Iterator[Row]:
        return itertools.chain.from_iterable(map(self.split, self.blocks()))

    def recurs(self, cell: str) -> bool:
        """Whether a cell of the sample is also elsewhere."""
        if sum(row.cells.count(cell) for row in self.sample) > 1:
            return True
        name = re.escape(cell.encode(errors="surrogateescape"))
        # The name comes first, and then a look behind it, since a literal start makes a quick
        # search.
        whole_cell = re.compile(name + rb'(?<=[\s,;|"]' + name + rb')(?![^\s,;|"])')
        return whole_cell.search(self._all.text, self._head) is not None

    def split(self, block: Block) -> list[Row]:
        lines = list(self._uncommented(block))
        reader = csv.reader(
            (text + "\n" for _, text in lines), delimiter=self.delimiter, skipinitialspace=True
        )
        rows = []
        start = 0
        try:
            for cells in reader:
                if cells and cells[-1].endswith("\n") and reader.line_num == len(lines):
                    raise csv.Error("a quotation mark is never closed")
                rows.append(Row(lines[start][0], _trimmed(cells)))
                start = reader.line_num
        except csv.Error as error:
            raise self.source.error(
                f"{error}. The file may be truncated.", lines[start][0]
            ) from None
        return [row for row in rows if row.cells]

    def _uncommented(self, block: Block) -> Iterator[tuple[int, str]]:
        for number, line in enumerate(decoded(block.text).split("\n"), block.line):
            if self.delimiter == " ":
                line = re.sub("[\t\xa0]", " ", line).strip()
            if SKIPPED.match(line):
                cells = _trimmed(line.split(None if self.delimiter == " " else self.delimiter))
                if not cells:
                    continue
                if cells[0] not in self.marked_names:
                    self.comments.append(Row(number, cells))
                    continue
            if "#" in line and '"' not in line:
                line = _REMARK.sub("", line)
            # Numbers hold no spaces, so a space between two of them stands for a tab.
            mixed = self.delimiter == "\t" and " " in line and "\t\t" not in line
            if mixed and all(map(is_number, line.split())):
                indent = "\t" if line.startswith("\t") else ""
                line = indent + "\t".join(line.split())
            yield number, line

    def error(self, row: Row, message: str) -> FileError:
        return self.source.error(message, row.line)

    @functools.cached_property
    def _commas_are_decimal(self) -> bool:
        """Whether something in the file rules out reading `1,234` as a thousand and more."""
        cells = (
            cell for row in self.rows() for cell in row.cells if "," in cell and is_number(cell)
        )
        return self.delimiter == ";" or any(not _THOUSANDS.fullmatch(cell) for cell in cells)

    def number(self, row: Row, column: int, remedy: str = "") -> float:
        cell = row.cells[column].replace("\u2212", "-")
        value = float(re.sub("[dD]", "e", cell.replace(",", "."))) if is_number(cell) else math.nan
        if not math.isfinite(value):
            raise self.error(
                row,
                f"{cell!r} is not a finite number. Write it plainly, "
                f"with no unit or thousands mark.{remedy}",
            )
        mark = None
        if "," in cell:
            mark = ","
        elif "." in cell:
            mark = "."
        if self.decimal is None and mark == "," and not self._commas_are_decimal:
            raise self.error(
                row,
                f"{cell!r} may have a decimal comma or a thousands mark. Pass decimal=',', "
                f"or remove it.",
            )
        self.decimal = self.decimal or mark
        if mark and mark != self.decimal:
            raise self.error(
                row,
                f"{cell!r} has {mark!r}, but the decimal mark is {self.decimal!r}. "
                f"Use one mark throughout.",
            )
        return value

    def whole(self, row: Row, column: int, what: str, remedy: str = "") -> int:
        cell = row.cells[column]
        value = int(float(cell.replace(",", "."))) if is_whole(cell) else None
        if value is None or not 0 <= value <= MAX_COUNT:
            raise self.error(
                row,
                f"{what} is {cell!r}, but it must be a whole number from 0 to "
                f"{MAX_COUNT:,}.{remedy}",
            )
        return value


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip(INVISIBLE) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _delimiter(lines: list[str]) -> str:
    """The character that parts the cells of most of `lines`."""
    bare = [re.sub(r'"[^"]*"|\s+#\s.*', "x", line) for line in lines[-200:]]

    def most(pattern: str) -> bool:
        return 2 * sum(re.search(pattern, line) is not None for line in bare) >= max(len(bare), 1)

    # "0 1 2,5" has spaces and a decimal comma, not two cells.
    spaced = most(
        r"^\s*[^\s,]+\s+[^\s,]+(\s+[^\s,]+)*?\s+[+-]?\d+,\d"  # Two words, then such a number.
        r"|^\s*[+-]?\d+,\d+\s+[+-]?\d"  # Such a number, then another.
        r"|^\s*\d+\s+\d+\s*$"  # Two whole numbers alone.
    )
    if most(r"[^\s,;]\s*\t\s*[^\s,;]"):
        mark = "\t"
    elif most(";"):
        mark = ";"
    elif most(r"\|"):
        mark = "|"
    elif most(",") and not spaced:
        mark = ","
    else:
        mark = " "
    # Text within cells may hold that mark. The true one is then more frequent, and as frequent on
    # every line.
    counts = {each: [line.count(each) for line in bare] or [0] for each in (mark, ",", "#")}
    if len(set(counts[mark])) > 1:
        for other, found in counts.items():
            steady = min(found) == max(found)
            if steady and found[0] > statistics.median(counts[mark]) + 1:
                return other
    return mark
