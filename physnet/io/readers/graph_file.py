"""One reading of a graph's file: tell its format, hand it to its reader, and review the result."""

from physnet._checks import require_choice, require_memory
from physnet.errors import FileError, InputError
from physnet.graphs.graph import Graph, graph_record
from physnet.io.files import PathLike
from physnet.io.readers import arrays, research, review
from physnet.io.readers.edgelist import EdgeOptions, read_edge_list
from physnet.io.readers.formats import foreign_table, tell_format
from physnet.io.readers.layout import Columns
from physnet.io.readers.nodes import NodeTable
from physnet.io.readers.sheet import Sheet
from physnet.io.readers.table import Table
from physnet.io.source import Source

FORMATS = (
    "edges",
    "networkx",
    "graphml",
    "gml",
    "matrix_market",
    "numpy",
    "json",
    "packing",
    "springs",
)
_OBJECTS = 40  # Bytes of memory for each of the file, where every item becomes a Python object.


class GraphFile:
    """The arguments are those of `load_graph`.

    Args:
        keep_sheets: Keep every cell of the tables too, which is slow.

    Attributes:
        notes: What was left out, or may have been misunderstood.
        axis_title: That of the first column of positions, in a table of nodes.
        edge_sheet, node_sheet: With `keep_sheets`, the tables that were read, if any were.
    """

    def __init__(
        self,
        path: PathLike,
        *,
        format: str | None = None,
        nodes: PathLike | None = None,
        node_column: str | int | None = None,
        columns: Columns | None = None,
        merge: bool | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        header: bool | None = None,
        named: bool | None = None,
        first_node: int | None = None,
        keep_sheets: bool = False,
    ) -> None:
        require_choice(format, "format", (None, *FORMATS))
        require_choice(decimal, "decimal", (None, ".", ","))
        require_choice(first_node, "first_node", (None, 0, 1))
        _require_two_columns(columns)
        if node_column is not None and nodes is None:
            raise InputError("node_column= is a column of a table of nodes; give that as nodes=.")
        self._source = source = Source(path, encoding)
        self._options = EdgeOptions(header, columns, named, first_node, nodes is not None)
        self._decimal = decimal
        self._keep_sheets = keep_sheets
        self._is_edge_list = False
        self.edge_sheet: Sheet | None = None
        self.node_sheet: Sheet | None = None

        places = None
        if nodes is not None:
            places = NodeTable(Table(Source(nodes, encoding), decimal), node_column)
        try:
            self.format = format or tell_format(source)
            self.graph = self._read(self.format)
            if places:
                self.graph = places.place(self.graph, source, first_node, self._is_edge_list)
        except InputError as error:
            raise source.error(f"it does not hold a valid graph: {error}") from error
        source.release()
        if places and keep_sheets:
            self.node_sheet = Sheet.of(places.table, places.layout)
        self.axis_title = places.axis_title if places else None
        self._review(merge)
        self.notes = source.notes + (places.source.notes if places else [])

    def _review(self, merge: bool | None) -> None:
        review.review_names(self._source, self.graph)
        if merge is None:
            review.review_directions(self._source, self.graph)
        elif merge:
            returning = review.returning_edges(self._source, self.graph)
            self.graph = self.graph.without_edges(returning)
            if self.edge_sheet:
                self.edge_sheet.drop_rows(returning.tolist())

    def _read(self, format: str | None) -> Graph:
        source = self._source
        options = self._options
        if options.columns and format not in (None, "edges", "networkx"):
            raise source.error(
                f"it is read as {format}, which has no columns to choose. Drop columns=."
            )
        if format == "numpy":
            return arrays.read_numpy(source)
        if format == "matrix_market":
            return self._counted(arrays.read_matrix_market(source))
        if format in (None, "edges", "packing", "springs"):
            table = Table(source, self._decimal)
            if format is None and not options.columns:
                format = research.counted_format(table)
        if format in (None, "edges"):
            may_be_matrix = format is None and not options.columns and options.header is None
            try:
                matrix = arrays.read_adjacency_table(table) if may_be_matrix else None
                return self._counted(matrix) if matrix else self._edge_list(table, options)
            except FileError as error:
                raise FileError(f"{error}{foreign_table(source)}") from None

        require_memory(
            _OBJECTS * len(source.utf8), f"Reading {source.path}", "Export its edges as CSV."
        )
        if format == "packing":
            return research.read_packing(table, options.first_node)
        if format == "springs":
            return research.read_springs(table, options.first_node)
        return self._read_attributed(format)

    def _read_attributed(self, format: str | None) -> Graph:
        from physnet.io.readers import attributed  # It imports networkx, which is slow.

        source = self._source
        if format == "networkx":
            table = Table(source, ".", attributed.networkx_rows(source))
            return self._edge_list(table, self._options._replace(header=True))
        if format == "graphml":
            return attributed.read_graphml(source)
        if format == "gml":
            return attributed.read_gml(source)
        record = research.parse_json(source)
        if isinstance(record, dict) and ("links" in record or "multigraph" in record):
            return attributed.read_node_link(source, record)
        return research.read_mesh(source, record)

    def _edge_list(self, table: Table, options: EdgeOptions) -> Graph:
        """Nodes that cannot be numbers are labels if they are in quotes, or in a table of nodes."""
        try:
            graph, layout = read_edge_list(table, options)
        except FileError:
            if options.named is not None or not (options.has_node_table or table.quotes_its_text):
                raise
            graph, layout = read_edge_list(table, options._replace(named=True))
        self._is_edge_list = True
        if self._keep_sheets:
            self.edge_sheet = Sheet.of(table, layout)
        return graph

    def _counted(self, matrix: Graph) -> Graph:
        """A matrix has no names of its own, so `first_node` may give it some."""
        if self._options.first_node != 1 or matrix.names or self._options.has_node_table:
            return matrix
        return Graph(**graph_record(matrix, names=range(1, matrix.num_nodes + 1)))


def _require_two_columns(columns: Columns | None) -> None:
    if columns is None:
        return
    if isinstance(columns, str) or len(columns) < 2 or len(set(columns)) < len(columns):
        raise InputError(
            f"columns is {columns!r}; give two different ones for the nodes, such as ('from', "
            f"'to')."
        )
