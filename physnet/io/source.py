"""A user's file: its bytes within the limits, its text however it was saved, and what its reader must tell."""

import codecs
import functools
import gzip
import re
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

from physnet.errors import FileError, InputError
from physnet.io.files import PathLike, existing_file

MAX_BYTES = 10**9
MAX_COUNT = 20_000_000  # Of nodes, and of edges.
UNDECODED = re.compile(
    "[\udc80-\udcff]"
)  # Bytes that are not UTF-8 survive as these, since comments may hold them.

_MARKS = {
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
        self.path, self.encoding, self.notes = existing_file(path), encoding, list[str]()
        try:
            with self.path.open("rb") as file:
                zipped = file.read(2) == b"\x1f\x8b"
                self._require_size(size := self.path.stat().st_size)
                file.seek(max(0, size - 4))
                # An archive ends with its size, which saves unpacking a gigabyte to learn it.
                if (
                    zipped
                    and MAX_BYTES < int.from_bytes(file.read(), "little") <= _BEST_RATIO * size
                ):
                    raise self.error(
                        f"it unpacks to over {MAX_BYTES:,} bytes, the limit, or else it is truncated."
                    )
            if zipped or size > MAX_COUNT:
                self._survey(zipped)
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

    def _survey(self, zipped: bool) -> None:
        """Hold the file to the limits before any of it is kept."""
        size = lines = 0
        for piece in self._pieces(zipped):
            self._require_size(size := size + len(piece))
            lines += (
                piece.count(b"\n")
                if b"\n" in piece
                else piece.count(b"\r")
                if b"\r" in piece
                else 0
            )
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
        text, encoding = self.raw, self.encoding or _marked_encoding(self.raw[:200])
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
        if (note := self._placed(message, line)) not in self.notes:
            self.notes.append(note)

    def leave_out(self, what: str, names: Sequence[Any]) -> None:
        if names:
            self.tell(f"left out {what}: {listed(names)}.")

    def _placed(self, message: str, line: int | None) -> str:
        message = message.encode(errors="backslashreplace").decode()
        return f"{self.path}{'' if line is None else f', line {line}'}: {message}"


def decoded(text: bytes) -> str:
    return text.decode("utf-8", "surrogateescape")


def listed(names: Sequence[Any], most: int = 12) -> str:
    return ", ".join(
        repr(name)[:80] for name in names[:most]
    ) + f" and {len(names) - most} more" * (len(names) > most)


def _marked_encoding(start: bytes) -> str | None:
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    if start.count(0) > len(start) / 3 and b"\0\0" not in start:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    declared = re.match(rb"<\?xml[^>]*encoding=.([\w-]+)", start)
    return declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else None
