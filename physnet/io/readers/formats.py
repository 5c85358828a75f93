"""Telling a file's format from how it starts."""

import re
from pathlib import Path

from physnet.errors import FileError
from physnet.io.readers.table import SKIPPED
from physnet.io.source import Source, decoded

NETLIST_SUFFIXES = (".cir", ".sp", ".spice", ".ckt")
_NETLIST = "a SPICE netlist"
_START = 2**16
_SPICE_NAME = re.compile(r"(?i)[rvicldm]\w+")
_AS_CSV = "Export its edges as CSV."
_UNPACK = "Unpack it first; only gzip is read as it is."

# Formats that are not read: a pattern, a name, and a way forward.
_FOREIGN_BYTES = [
    (
        rb"(?s)PK\x03\x04.*(xl/|\[Content_Types\]|opendocument)|\xd0\xcf\x11\xe0",
        "an Excel or other spreadsheet",
        "Save the sheet as CSV.",
    ),
    (rb"(?s)PK\x03\x04.*data\.pkl", "a torch archive", "For a saved network, use physnet.load."),
    (rb"PK\x03\x04|BZh\d1AY|\xfd7zXZ|(?s:.{257})ustar", "a zip, tar, bzip2 or xz archive", _UNPACK),
    (
        rb"MATLAB \d",
        "a MATLAB file",
        "Read it with scipy.io.loadmat, and use Graph.from_scipy or Graph(edges).",
    ),
    (rb"\x89HDF|PAR1.\x00", "an HDF5 or Parquet file", "Read its arrays, and use Graph(edges)."),
    (
        rb"\x80[\x02-\x05]",
        "a pickle, which can run code",
        "If you trust it, load it and use Graph.from_networkx.",
    ),
]
_FOREIGN_TEXT = [
    (
        r"(?im)^\[(junctions|pipes|reservoirs)\]",
        "an EPANET network",
        "Export its [PIPES] and [COORDINATES] as two tables.",
    ),
    (
        r"(?im)^\*vertices\s+\d",
        "a Pajek network",
        "Use Graph.from_networkx(networkx.read_pajek(path)).",
    ),
    (
        r"(?m)^p (edge|edges|col|sp|max|min|tw) +\d+ +\d+\s*$",
        "a DIMACS graph",
        "Keep its e or a lines, less that letter.",
    ),
    (
        r"(?m)^(ATOM  |HETATM)[ \d]{5} .{18}( *-?\d+\.\d{3}){3}|\AHEADER {4}|^_atom_site\.",
        "a PDB structure",
        "Read its coordinates, and join them with graphs.within.",
    ),
    (
        r"(?im)^\.(end|op|model|subckt|tran|include|options?|param|dc|ac)(\s*$|\s+[^\s,;])",
        _NETLIST,
        "Read it with physnet.load_spice.",
    ),
    (
        r"(?m)^function mpc\b|^mpc\.\w+ *=",
        "a MATLAB (MATPOWER) case",
        "Export its branch matrix as CSV.",
    ),
    (
        r"(?m)^<NUMBER OF (ZONES|NODES|LINKS)>",
        "a TNTP road network",
        "Keep its rows of links, under a header.",
    ),
    (r"<gexf\b", "GEXF", "Use Graph.from_networkx(networkx.read_gexf(path))."),
    (r"(?i)\A\s*(strict\s+)?(di)?graph\b[^\n\[]*\{", "a Graphviz file", _AS_CSV),
    (r"<VTKFile|\A# vtk DataFile|\A# (Avizo|AmiraMesh)", "a VTK or Amira file", _AS_CSV),
    (
        r"\A#.*\n# GMT \w{3} \w{3} ",
        "a networkx adjacency list",
        "Use Graph.from_networkx(networkx.read_adjlist(path)).",
    ),
]
_FOREIGN_SUFFIXES = [
    (
        (".graph", ".metis", ".chaco"),
        "a METIS graph",
        "Write a row for each node and neighbour, and pass merge=True.",
    ),
    (NETLIST_SUFFIXES, _NETLIST, "Read it with physnet.load_spice."),
]


def tell_format(source: Source) -> str | None:
    """The format's name, or `None` for a table of some kind. One that is not read is refused."""
    start = source.raw[:_START]
    if start.startswith(b"\x93NUMPY") or re.match(rb"(?s)PK\x03\x04.{26}[^\0]{1,200}?\.npy", start):
        return "numpy"
    for pattern, name, remedy in _FOREIGN_BYTES:
        if re.match(pattern, start):
            raise source.error(f"this is {name}. {remedy}")
    text = decoded(source.utf8[:_START])
    if "%%matrixmarket" in text[:200].lower():
        return "matrix_market"
    opening = next((line.strip() for line in text.split("\n") if not SKIPPED.match(line)), "")
    if opening.startswith("{"):
        return "json"
    if opening.startswith("<") and "<graphml" in text:
        return "graphml"
    for words, name, remedy in _FOREIGN_TEXT:
        if re.search(words, text):
            raise source.error(
                f"this is {name}. {remedy} If it is a plain table after all, pass format='edges'."
            )
    if opening.startswith("<"):
        return "graphml"
    if re.search(r"(?m)^\s*graph\s*\[", text):
        return "gml"
    return "networkx" if re.search(r"\s\{(\}|['\"].*\})$", opening) else None


def is_netlist(path: Path, encoding: str | None) -> bool:
    if path.suffix.lower() in NETLIST_SUFFIXES:
        return True
    source = Source(path, encoding)
    try:
        is_table = tell_format(source) is None
    except FileError as error:
        return _NETLIST in str(error).removeprefix(str(source.path))
    return is_table and path.suffix.lower() != ".csv" and _NETLIST in foreign_table(source)


def is_matrix_market(path: Path) -> bool:
    return b"%%matrixmarket" in Source(path).raw[:200].lower()


def foreign_table(source: Source) -> str:
    """For rows that made no edge list: what else they may be."""
    text = decoded(source.utf8[:_START])
    lines = [line.split() for line in text.splitlines() if not line.startswith(("%", "#", "*"))]
    # A METIS file opens with its number of nodes, and then has a line for each.
    metis = bool(lines) and 2 <= len(lines[0]) <= 4 and lines[0][0] == str(len(lines) - 1)
    cards = [words for words in lines if len(words) >= 4 and _SPICE_NAME.fullmatch(words[0])]
    spice = 2 * len(cards) > len(lines)
    for (suffixes, name, remedy), likely in zip(_FOREIGN_SUFFIXES, (metis, spice)):
        if likely or set(suffixes) & set(source.path.suffixes):
            return f" It may be {name}. {remedy}"
    return ""
