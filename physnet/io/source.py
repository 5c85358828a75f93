"""A user's file: its bytes, its text in whatever encoding, and the warnings of its reader."""

import codecs
import functools
import gzip
import re
import zlib
from collections.abc import Iterator, Sequence

from physnet.errors import FileError, InputError
from physnet.io.files import PathLike, existing_file

MAX_BYTES = 10**9
MAX_COUNT = 20_000_000  # Of nodes, and of edges.
# Bytes that are not UTF-8 survive as these, since comments may hold them.
UNDECODED = re.compile("[\udc80-\udcff]")

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PIECE = 2**16
_BEST_RATIO = 1032  # Of gzip.
_SPARE_LINES = 10_000  # For titles and comments.


class Source:
    """A file that is being read.

    Attributes:
        raw: The bytes, unzipped.
        notes: What was left out, or may have been misunderstood.
    """

    def __init__(self, path: PathLike, encoding: str | None = None) -> None:
        self.path = existing_file(path)
        self.encoding = encoding
        self.notes = list[str]()
        try:
            with self.path.open("rb") as file:
                zipped = file.read(2) == b"\x1f\x8b"
                size = self.path.stat().st_size
                self._require_size(size)
                file.seek(max(0, size - 4))
                # An archive ends with its size, which saves unpacking a gigabyte to learn it.
                unpacked = int.from_bytes(file.read(), "little")
                if zipped and MAX_BYTES < unpacked <= _BEST_RATIO * size:
                    raise self.error(
                        f"it unpacks to over {MAX_BYTES:,} bytes, the limit, "
                        f"or else it is truncated."
                    )
            if zipped or size > MAX_COUNT:
                self._check_limits(zipped)
            self.raw = gzip.decompress(self.path.read_bytes()) if zipped else self.path.read_bytes()
        except FileError:
            raise
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise self.error(
                f"the gzip archive is truncated or damaged ({error}). Get a fresh copy."
            ) from None
        except OSError as error:
            raise FileError(f"Cannot read {self.path} ({error.strerror}).") from error

    def _pieces(self, zipped: bool) -> Iterator[bytes]:
        with gzip.open(self.path) if zipped else self.path.open("rb") as file:
            while piece := file.read(_PIECE):
                yield piece

    def _check_limits(self, zipped: bool) -> None:
        """Hold the file to the limits before any of it is kept."""
        size = lines = 0
        for piece in self._pieces(zipped):
            size += len(piece)
            self._require_size(size)
            if b"\n" in piece:
                lines += piece.count(b"\n")
            elif b"\r" in piece:
                lines += piece.count(b"\r")
            if lines > MAX_COUNT + _SPARE_LINES:
                raise self.error(
                    f"it has over {MAX_COUNT:,} lines, the limit. Build the Graph from arrays."
                )

    def _require_size(self, size: int) -> None:
        if size > MAX_BYTES:
            raise self.error(
                f"it holds over {MAX_BYTES:,} bytes, the limit. Build the Graph from arrays."
            )

    @functools.cached_property
    def utf8(self) -> bytes:
        """The text, decoded by its own marks, with plain line ends. It takes the place of `raw`."""
        text = self.raw
        encoding = self.encoding or _marked_encoding(self.raw[:200])
        try:
            text = text.decode(encoding).encode() if encoding else text
        except LookupError:
            raise InputError(
                f"encoding is {encoding!r}, which Python does not know; try 'utf-8' or 'cp1252'."
            ) from None
        except UnicodeError as error:
            raise self.error(
                f"it is truncated, or is not {encoding} ({error}). Pass the right encoding=."
            ) from None
        if b"\0" in text:
            raise self.error(
                "it is not text. Export it as plain text; for a saved network, use physnet.load."
            )
        self.raw = b""
        while text.startswith(codecs.BOM_UTF8):
            text = text[len(codecs.BOM_UTF8) :]
        if b"\r" in text:
            text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        return text

    def text(self, *, strict: bool = False) -> str:
        text = decoded(self.utf8)
        if strict and (stray := UNDECODED.search(text)):
            line = text.count("\n", 0, stray.start()) + 1
            raise self.error(
                "this is not UTF-8. Pass its code page, such as encoding='cp1252'.", line
            )
        return text

    def release(self) -> None:
        """Free the contents, once they are read."""
        self.raw = self.utf8 = b""

    def error(self, message: str, line: int | None = None) -> FileError:
        return FileError(self._placed(message, line))

    def tell(self, message: str, line: int | None = None) -> None:
        """Keep a warning, which `load_graph` gives once the whole file is read."""
        note = self._placed(message, line)
        if note not in self.notes:
            self.notes.append(note)

    def leave_out(self, what: str, names: Sequence[object]) -> None:
        if names:
            self.tell(f"left out {what}: {listed(names)}.")

    def _placed(self, message: str, line: int | None) -> str:
        message = message.encode(errors="backslashreplace").decode()
        place = self.path if line is None else f"{self.path}, line {line}"
        return f"{place}: {message}"


def decoded(text: bytes) -> str:
    return text.decode("utf-8", "surrogateescape")


def listed(names: Sequence[object], most: int = 12) -> str:
    """The first `most` of `names`, for a message."""
    text = ", ".join(repr(name)[:80] for name in names[:most])
    if len(names) > most:
        text += f" and {len(names) - most} more"
    return text


def _marked_encoding(start: bytes) -> str | None:
    """The encoding that a file's first bytes show, unless it is UTF-8."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return name
    # In UTF-16, every other byte of Latin text is zero.
    if start.count(0) > len(start) / 3 and b"\0\0" not in start:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    declared = re.match(rb"<\?xml[^>]*encoding=.([\w-]+)", start)
    if declared and not declared[1].lower().startswith(b"utf"):
        return declared[1].decode()
    return None
