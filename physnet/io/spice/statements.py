"""From a netlist's file, and those that it includes, to statements without comments."""

import dataclasses
import functools
import re
from collections.abc import Iterator
from pathlib import Path

from physnet.errors import FileError
from physnet.io.source import UNDECODED, Source

MOST_INCLUDES = 1000
DEEPEST_INCLUDE = 20
MOST_CHARACTERS = 200_000_000  # In all files together.

# PSpice's nodes, such as $N_0001 and $G_VDD, are no comments.
_COMMENT = re.compile(r"(?i);.*|(?:^|\s)(?:\$(?![ng]_\w)|//).*|^\s*\*.*|^[\s()]+$")
# A plain card, before a remark such as "* Word line 1".
_STARRED = re.compile(r"(?i)\s*[rclvi][^*{'=]*\s(?=\*+\s*[a-z]+(\s|$))")
_BLANK = " \t\xa0\x1a\x0c"
_PATH = r"""("[^"]+"|'[^']+'|\S+)"""
_INCLUDE = re.compile(rf"(?i)\s*\.inc(?:lude)?\s+{_PATH}\s*")
_LIBRARY = re.compile(rf"(?i)\s*\.lib\s+{_PATH}(?:\s+(\S+))?\s*")
_KNOWN_DIRECTIVE = re.compile(
    r"(?im)^\s*\.(model|subckt|param|lib|inc|include|options?|op|end|tran|ac|dc|control)\b"
)
_PLAIN_CARD = re.compile(r"(?i)\s*[rclvi]\S*\s+[^\s=]+\s+[^\s=]+\s+(dc\s+|ac\s+)?[-+.\d{]")
_NO_TITLE = re.compile(
    r"(?i)\s*([a-z]\w*(\s+\w+){2}\s+(dc\s+)?[-+.]?[\d{]|\.(model|param|opt|subckt|temp|global))"
)


@dataclasses.dataclass
class NetlistFile:
    path: Path
    text: str

    @functools.cached_property
    def may_be_quoted(self) -> bool:
        """Whether it is surely a netlist. Any other file may hold secrets."""
        if _KNOWN_DIRECTIVE.search(self.text):
            return True
        lines = [line for line in self.text.splitlines() if _uncommented(line).strip()]
        plain = sum(_PLAIN_CARD.match(line) is not None for line in lines)
        return plain > 0 and 2 * plain >= len(lines) - 1

    def error(self, line: int, message: str) -> FileError:
        if not self.may_be_quoted:
            return FileError(f"{self.path}, line {line}: this is no card. Is it a SPICE netlist?")
        message = message.encode(errors="backslashreplace").decode()
        return FileError(f"{self.path}, line {line}: {message}")


@dataclasses.dataclass(eq=False, slots=True)
class Statement:
    """A card, a directive or a command, joined to the lines that continue it.

    Attributes:
        text: As it was written. If it has one line, its characters are at their places in that.
        first, last: Its lines in `Deck.lines`.
    """

    file: NetlistFile
    line: int
    text: str
    first: int
    last: int
    is_command: bool = False

    def error(self, message: str) -> FileError:
        return self.file.error(self.line, message)


class Deck:
    """A whole netlist. Nothing in it is run.

    Attributes:
        lines: Its text, with each included file in the place of the line that named it.
        notes: What was left out, or may have been misunderstood.
    """

    def __init__(self, file: NetlistFile, encoding: str | None = None) -> None:
        self.path = file.path
        self.statements: list[Statement] = []
        self.notes: list[str] = []
        self._encoding = encoding
        self._includes = 0
        self._characters = len(file.text)
        self._open: list[tuple[Path, str | None]] = [(file.path.resolve(), None)]

        numbered = list(enumerate(file.text.removesuffix("\n").split("\n"), 1))
        self.title = numbered[0][1]
        if _INCLUDE.fullmatch(self.title) or _LIBRARY.fullmatch(self.title):
            self.lines = [f"* {file.path.name}"]
        else:
            self.lines = [numbered.pop(0)[1]]
            if _NO_TITLE.match(self.title) and file.may_be_quoted:
                self.tell(file, 1, f"as in SPICE, {self.title!r} is the title, and not a card.")
        rest = self._read(file, numbered)
        self.lines += [raw for _, raw in rest]
        if any(_uncommented(raw).strip(_BLANK) for _, raw in rest[1:]):
            self.tell(file, rest[0][0], "what follows .end is left out.")

    @classmethod
    def from_path(cls, path: Path, encoding: str | None) -> "Deck":
        return cls(NetlistFile(path, Source(path, encoding).text()), encoding)

    def tell(self, file: NetlistFile, line: int, message: str) -> None:
        note = f"{file.path}, line {line}: {message}"
        if note not in self.notes and file.may_be_quoted:
            self.notes.append(note)

    def _read(self, file: NetlistFile, numbered: list[tuple[int, str]]) -> list[tuple[int, str]]:
        """Returns the lines from the netlist's `.end` on."""
        control_line = 0  # Where the present .control block began, if there is one.
        continued = None
        for at, (line, raw) in enumerate(numbered):
            is_hidden_command = raw.startswith("*#")  # ngspice runs these.
            text = "  " + raw[2:] if is_hidden_command else _uncommented(raw)
            keyword = (text.strip(_BLANK).split(None, 1) or [""])[0].lower()
            if keyword == ".end" and len(self._open) == 1 and not control_line:
                return numbered[at:]
            if keyword in (".include", ".inc", ".lib") and not control_line:
                self._include(file, line, text)
                continued = None
                continue

            place = len(self.lines)
            self.lines.append(f"* {raw}" if keyword == ".end" else raw)
            if not (control_line or is_hidden_command) and UNDECODED.search(text):
                raise FileError(
                    f"{file.path}, line {line}: this is not UTF-8. Pass encoding='cp1252', or "
                    "whichever it is."
                )
            if keyword in (".control", ".endc"):
                control_line = line if keyword == ".control" else 0
            elif keyword.startswith("+") and continued is not None:
                continued.text += " " + text.lstrip(_BLANK)[1:]
                continued.last = place
            elif keyword not in ("", ".end"):
                is_command = bool(control_line) or is_hidden_command
                continued = Statement(file, line, text.rstrip(_BLANK), place, place, is_command)
                self.statements.append(continued)
        if control_line:
            raise file.error(control_line, ".control has no .endc.")
        return []

    def _include(self, file: NetlistFile, line: int, text: str) -> None:
        named = _INCLUDE.fullmatch(text) or _LIBRARY.fullmatch(text)
        if named is None:
            raise file.error(line, "this needs one file's name. Put it in quotes if it has spaces.")
        name, section, *_ = (*named.groups(), None)
        path = self._find(file, line, name.strip("\"'"))
        opened = path.resolve(), section and section.lower()
        self._includes += 1
        if opened in self._open:
            raise file.error(line, f"{path.name} includes itself, directly or through others.")
        if len(self._open) > DEEPEST_INCLUDE or self._includes > MOST_INCLUDES:
            raise file.error(
                line,
                f"the limit is {MOST_INCLUDES:,} included files, nested {DEEPEST_INCLUDE} deep.",
            )
        self._count_characters(file, line, path.stat().st_size)
        included = NetlistFile(path, Source(path, self._encoding).text())
        self._count_characters(file, line, max(0, len(included.text) - path.stat().st_size))
        numbered = list(enumerate(included.text.removesuffix("\n").split("\n"), 1))
        if section:
            numbered = list(_section(numbered, section.lower()))
            if not numbered:
                raise file.error(line, f"{path.name} has no section {section!r}.")
        self._open.append(opened)
        self._read(included, numbered)
        self._open.pop()

    def _count_characters(self, file: NetlistFile, line: int, more: int) -> None:
        self._characters += more
        if self._characters > MOST_CHARACTERS:
            raise file.error(
                line, f"the files hold over {MOST_CHARACTERS:,} characters, the limit."
            )

    def _find(self, file: NetlistFile, line: int, name: str) -> Path:
        """Beside the file that names it, or here, or else in a folder above that file."""
        written = Path(name.replace("\\", "/")).expanduser()
        for folder in (file.path.parent, self.path.parent, Path()):
            if (folder / written).is_file():
                return folder / written
        for folder in file.path.resolve().parents[1:]:
            if (folder / written).is_file():
                self.tell(file, line, f"{name} is not beside it, so {folder / written} was read.")
                return folder / written
        raise file.error(line, f"there is no file {name!r} beside it. Put that file there.")


def _uncommented(line: str) -> str:
    text = _COMMENT.sub("", line)
    starred = _STARRED.match(text) if "*" in text else None
    return starred[0] if starred else text


def for_ngspice(line: str) -> str:
    """With a mark that ngspice knows before each remark, and before LTspice's `.backanno`."""
    if line.strip().lower() == ".backanno":
        return f"* {line}"
    starred = _STARRED.match(_COMMENT.sub("", line))
    return f"{starred[0]};{line[starred.end() :]}" if starred else line


def _section(numbered: list[tuple[int, str]], name: str) -> Iterator[tuple[int, str]]:
    """The lines from `.lib name` to `.endl`."""
    is_inside = False
    for line, raw in numbered:
        words = _uncommented(raw).lower().split()
        if is_inside and words[:1] == [".endl"]:
            yield line, ""  # So that an empty section is found too.
            return
        if is_inside:
            yield line, raw
        is_inside |= words == [".lib", name]
