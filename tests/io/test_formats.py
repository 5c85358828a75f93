"""What other libraries write reads back equal, and nothing is left out in silence."""

import copy
import gzip
import json
import warnings
import zipfile

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import physnet
from physnet import PhysnetError
from physnet.errors import FileWarning
from physnet.io import source
from physnet.io.readers import edgelist, table
from tests.helpers import close, make

pytestmark = pytest.mark.filterwarnings("error::physnet.errors.FileWarning")


@pytest.fixture
def read(tmp_path):
    def read(contents, nodes=None, **options):
        (tmp_path / "graph").write_bytes(
            contents if isinstance(contents, bytes) else contents.encode()
        )
        (tmp_path / "nodes").write_text(nodes or "")
        return physnet.load_graph(tmp_path / "graph", nodes=nodes and tmp_path / "nodes", **options)

    return read


def joined(graph, column=None):
    """Each edge as text, such as `a-b` or `a-b:2`."""
    names, values = (
        graph.names or range(graph.num_nodes),
        graph.data[column].tolist() if column else None,
    )
    edges = enumerate(graph.edges.tolist())
    return " ".join(
        f"{names[i]}-{names[j]}" + (f":{values[e]:g}" if column else "") for e, (i, j) in edges
    )


def graphml(body, keys=""):
    opening = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
    return f"{opening}{keys}<graph>{body}</graph></graphml>"


def rows_of(graph):
    return np.array([(i, j, weight) for i, j, weight in graph.edges(data="weight")])


def on_file(write):
    def to_path(graph, path):
        with path.open("wb") as file:
            write(graph, file)

    return to_path


def matrix_of(graph):
    return nx.to_scipy_sparse_array(graph, range(len(graph)))


NAMING = {
    "edgelist": nx.write_edgelist,
    "weighted": nx.write_weighted_edgelist,
    "zipped.gz": nx.write_edgelist,
    "graphml": nx.write_graphml,
    "gml": nx.write_gml,
    "json": lambda graph, path: path.write_text(
        json.dumps(nx.node_link_data(graph, edges="edges"))
    ),
    "frame": lambda graph, path: nx.to_pandas_edgelist(graph).to_csv(path),
    "nameless": lambda graph, path: pd.DataFrame(graph.edges(data="weight")).to_csv(path),
    "adjacency": lambda graph, path: nx.to_pandas_adjacency(graph).to_csv(path),
}
NUMBERING = {
    "mtx": on_file(lambda graph, file: scipy.io.mmwrite(file, matrix_of(graph))),
    "dense.mtx": on_file(lambda graph, file: scipy.io.mmwrite(file, matrix_of(graph).toarray())),
    "sparse.npz": lambda graph, path: sp.save_npz(path, matrix_of(graph)),
    "rows.txt": lambda graph, path: np.savetxt(path, rows_of(graph)),
    "matrix.txt": lambda graph, path: np.savetxt(path, matrix_of(graph).toarray()),
    "rows.npy": lambda graph, path: np.save(path, rows_of(graph)),
    "matrix.npy": lambda graph, path: np.save(path, matrix_of(graph).toarray()),
    "arrays.npz": lambda graph, path: np.savez(
        path, edges=list(graph.edges), weight=rows_of(graph)[:, 2]
    ),
}


@pytest.mark.parametrize("way", [*NAMING, *NUMBERING])
@settings(max_examples=12)
@given(
    seed=st.integers(0, 999),
    nodes=st.sampled_from([4, 5, 12, 150]),
    label=st.sampled_from([None, "n{}", "é_{}"]),
)
def test_what_other_libraries_write_reads_back_equal(tmp_path_factory, way, seed, nodes, label):
    graph, rng = (
        nx.compose(nx.cycle_graph(nodes), nx.gnm_random_graph(nodes, 2 * nodes, seed)),
        np.random.default_rng(seed),
    )
    nx.set_edge_attributes(
        graph, {edge: 10 ** rng.uniform(-15, 9) for edge in graph.edges}, "weight"
    )
    graph = nx.relabel_nodes(graph, label.format) if label and way in NAMING else graph
    (NAMING | NUMBERING)[way](graph, path := tmp_path_factory.mktemp("graph") / way)
    found = physnet.load_graph(path)
    names, (weights,) = found.names or range(found.num_nodes), found.data.values()
    edges = [
        (frozenset((names[i], names[j])), weight)
        for (i, j), weight in zip(found.edges.tolist(), weights.tolist())
    ]
    assert len(edges) == len(graph.edges)
    assert dict(edges) == {frozenset((i, j)): weight for i, j, weight in graph.edges(data="weight")}


@pytest.mark.parametrize(
    ("contents", "options", "column", "expected"),
    [
        ("seg;node1id;node2id;length\n0;1;2;4.5\n1;2;3;1.5\n", {}, "length", "1-2:4.5 2-3:1.5"),
        (
            "name,bus0,bus1,r\nL1,x,y,2\nL2,y,z,3\n",
            {"columns": ("bus0", "bus1", "r")},
            "r",
            "x-y:2 y-z:3",
        ),
        ("r,p,q\n2,0,1\n3,1,2\n", {"columns": ("p", "q")}, "r", "0-1:2 1-2:3"),
        ("9 0 1 7 2\n8 1 2 7 3\n", {"columns": (1, 2, 4)}, "weight", "0-1:2 1-2:3"),
        (
            "i,j,k,m,note\n0,1,2,1,a;b\n1,2,3,1,c;d;e\n2,0,1,1,;\n",
            {"columns": ["i", "j", "k"]},
            "k",
            "0-1:2 1-2:3 2-0:1",
        ),
        ("from,to,2024\na,b,5\n", {}, "2024", "a-b:5"),
        ("# id i j k\n0 5 1 2\n1 1 2 3\n", {}, "k", "5-1:2 1-2:3"),
        ("# i j resistance\n0 1 2\n", {}, "resistance", "0-1:2"),
        ("0 1\n1 2\n2\t3\n3\t4\n4\t0\n", {}, None, "0-1 1-2 2-3 3-4 4-0"),
        ("from,to,weight\n#1,b,1\na,#1,2\n# a remark\n", {}, "weight", "#1-b:1 a-#1:2"),
        ("from,to\na,Pump # 3\na,Pump # 4\n", {}, None, "a-Pump # 3 a-Pump # 4"),
        ("a,b,length,note\n0,1,2,\n1,2,3,\n", {}, "length", "0-1:2 1-2:3"),
        ("0 1 2\n1 0 2\n1 2 3\n2 1 3\n0 1 2\n", {"merge": True}, "weight", "0-1:2 1-2:3 0-1:2"),
        ("0 1\n1 0\n1 2\n", {"merge": False}, None, "0-1 1-0 1-2"),
        ("(0, 0) (0, 1) {'k': np.float64(2.0)}\n", {}, "k", "(0, 0)-(0, 1):2"),
        ("1.1 1.2\n1.2 2.1\n", {"named": True}, None, "1.1-1.2 1.2-2.1"),
        (gzip.compress("0;1;1,5\r\n".encode("utf-16"), mtime=0), {}, "weight", "0-1:1.5"),
        (
            "graph [ node [ id 4 ] node [ id 7 ] edge [ source 4 target 7 ] "
            "edge [ source 4 target 7 ] ]",
            {},
            None,
            "4-7 4-7",
        ),
        (
            graphml(
                '<node id="a"/><node id="g">'
                '<graph><node id="b"/><edge id="0" source="b" target="g"/></graph></node>'
                '<edge id="0" source="a" target="b"><data key="w"> 3 </data></edge>',
                '<key id="w" for="edge" attr.name="weight" attr.type="string">'
                "<default>2</default></key>",
            ),
            {},
            "weight",
            "a-b:3 g-b:2",
        ),
    ],
)
def test_files_that_read_without_a_word(read, contents, options, column, expected):
    assert joined(read(contents, **options), column) == expected


@pytest.mark.parametrize(
    ("contents", "message", "expected"),
    [
        (
            "Old Mill Weir\nWeir Lock\nLock Weir2\nWeir2 Weir\n",
            "line 1.*'Old Mill Weir'",
            "Weir-Lock Lock-Weir2 Weir2-Weir",
        ),
        ("from,to,weight\na,b,1\n#c,b,2\n", "line 3.*'#c,b,2'", "a-b"),
        ("a,b,length,note\n0,1,2,inlet\n1,2,3\n2,3,3,\n", "text: 'note'", "0-1 1-2 2-3"),
        ("i,j,weight\n0,1,\n1,2,3\n", "line 2.*'weight' is empty", "0-1 1-2"),
        ("id,here,there\n7,0,1\n8,1,2\n", "'here', 'there' as the nodes.*columns=", "0-1 1-2"),
        ("here,there,cost\n0,1,4\n1,2,4\n", "'here', 'there', as the nodes.*columns=", "0-1 1-2"),
        ("0 3 1\n1 5 2\n2 4 3\n", "counts the rows", "0-3 1-5 2-4"),
        ("0,1,2\n1,2,0.5\n", "data frame's titles", "0-1 1-2"),
        ("4 3\n0 1\n1 2\n2 3\n", "count the nodes and edges", "4-3 0-1 1-2 2-3"),
        ("0 100\n", "most have no edge", "0-100"),
        ("from,to\na,Out\na,out\n", "'Out' and 'out'", "a-Out a-out"),
        ("0 1\n1 2\n2 1\n", "1 and 2.*merge=True", "0-1 1-2 2-1"),
        (
            "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 5\n2 1 2\n",
            "1 entries on the diagonal",
            "0-1",
        ),
        ('{"nodes": [0, 1], "edges": [[0, 1]], "k": [2]}', "keys: 'k'", "0-1"),
        (
            graphml(
                '<node id="a"/><node id="b"/>'
                '<edge source="a" target="b"><data key="w">5</data></edge>'
                '<edge source="b" target="b"/>',
                '<key id="w" for="edge" attr.name="weight" attr.type="double"/>',
            ),
            "'b' and 'b' has no 'weight'",
            "a-b b-b",
        ),
    ],
)
def test_what_is_left_out_or_doubtful_is_told(read, contents, message, expected):
    with pytest.warns(FileWarning, match=message):
        assert joined(read(contents)) == expected


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("0.5 0.25\n0.75 0.1\n", "coordinates.*nodes="),
        ("* two\nR1 a b 10\nV1 a 0 1\n.end\n", "SPICE.*load_spice"),
        ("two\nR1 a b 10\nR2 b 0 10\nV1 a 0 1\n", "SPICE.*load_spice"),
        ("c two\np edge 2 1\ne 1 2\n", "DIMACS"),
        ("4 4\n2 3 4\n1 3\n1 2\n1\n", "METIS"),
        ("*Vertices 2\n*Edges\n1 2\n", "Pajek"),
        ("[TITLE]\n[JUNCTIONS]\n10 710 0\n", "EPANET"),
        ("ATOM      1  N   MET A   1      27.340  24.430   2.614  1.00  9.67           N\n", "PDB"),
        (b"PK\x03\x04" + bytes(26) + b"[Content_Types].xml", "Excel"),
        (b"MATLAB 5.0 MAT-file" + bytes(99), "MATLAB.*loadmat"),
        (gzip.compress(b"0 1\n1 2\n", mtime=0)[:-5], "truncated"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 2\n2 1 2\n", "truncated"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n2 1 2,5\n", "','"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 2\n2 1 2\n1 2 3\n", "not symmetric"),
        (
            "%%MatrixMarket matrix coordinate real general\n99999999999 99999999999 1\n2 1 2\n",
            "limit",
        ),
        ("graph [ node [ id 0 ] edge [ source 0", "truncated"),
        (graphml('<node id="a"/><node id="a"/>'), "'a', is missing or repeated"),
        ("<NUMBER OF ZONES> 24\n<END OF METADATA>\n1 2 25900 6 ;\n", "TNTP"),
        ("a b {}\nNew York b {}\n", "line 2.*spaces"),
    ],
)
def test_other_formats_and_damage_are_named(read, contents, message):
    with pytest.raises(PhysnetError, match=message):
        read(contents)


@pytest.mark.parametrize(
    ("edges", "nodes", "expected"),
    [
        ("from,to\nb,a\n", "name,X (mm),Y (mm)\na,0,0\nb,3,4\nc,9,9\n", "b-a"),
        ("9000000001 17\n", "osmid;y;x\n17;0;0\n9000000001;4,0;3,0\n5;9;9\n", "9000000001-17"),
        ("1 0\n", "0 0\n3 4\n9 9\n", "1-0"),
        ("3 1\n", "x,y\n0,0\n9,9\n3,4\n", "3-1"),
        ("1.0,0.0\n", ",x,y\n2,9,9\n0,0,0\n1,3,4\n", "1-0"),
        (
            "%%MatrixMarket matrix coordinate pattern general\n3 3 1\n1 2\n",
            "id x y\n1 3 4\n2 0 0\n3 9 9\n",
            "1-2",
        ),
    ],
)
def test_a_table_of_nodes_places_them(read, edges, nodes, expected):
    with pytest.warns(FileWarning, match="no edge meets"):
        graph = read(edges, nodes)
    assert (joined(graph), graph.num_nodes, graph.vectors().tolist()) == (expected, 3, [[-3, -4]])


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ("id,x,y\n0,0,0\n", "no row for the nodes '1'"),
        ("id,x,y\n0,0,0\n0,1,1\n", "line 3.*already"),
        ("0 0 0\n1 1 1\n", "header"),
    ],
)
def test_a_bad_table_of_nodes_is_named(read, nodes, message):
    with pytest.raises(PhysnetError, match=message):
        read("0 1\n", nodes)


def test_yeds_positions(read):
    shape = (
        '<data key="g"><y:ShapeNode xmlns:y="y"><y:Geometry x="{}" y="2.5"/></y:ShapeNode></data>'
    )
    body = (
        "".join(f'<node id="n{x}">{shape.format(x)}</node>' for x in (1, 4))
        + '<edge source="n1" target="n4"/>'
    )
    close(
        read(graphml(body, '<key id="g" for="node" yfiles.type="nodegraphics"/>')).positions,
        [[1, 2.5], [4, 2.5]],
    )


LATE_ROWS = [
    "1|2|3",
    "007|7|1",
    "# a b",
    "#1|2|3",
    "1|2|nan",
    "1|2|",
    "1|2|3|4",
    "1|-2|3",
    "1.5|2|3",
    "1.0|2|1D2",
    "",
]
LATE_ROWS += [
    "1|2|1,5",
    '"1"|"2"|"3"',
    '1| "2"|3',
    "1|2|1_0",
    "|2|3",
    "1|2|3 # c",
    "1|2|1e999",
    "1|99999999999|3",
]
LATE_ROWS += ["1|2|NA", "1|2|True", "1|2|#N/A", "1|2|inf", "1|2| NA"]
LATE_ROWS += ['"a\nb"|2|3', "n1 |n2|3", "'=1|n2|3", "n1|n\xe9|3", "a_long_name_1|a_long_name_2|3"]


@settings(max_examples=200)
@given(delimiter=st.sampled_from(",; \t"), named=st.booleans(), late=st.sampled_from(LATE_ROWS))
def test_whole_blocks_read_as_cell_by_cell(tmp_path_factory, delimiter, named, late):
    rows = [f"{'n' * named}{i % 9}|{'n' * named}{i + 9}|{i / 4}" for i in range(40)]
    path = tmp_path_factory.mktemp("graph") / "edges"
    path.write_text("\n".join(["i|j|weight", *rows[:30], late, *rows[30:]]).replace("|", delimiter))

    def outcome():
        with warnings.catch_warnings(record=True, action="always") as told:
            try:
                return joined(physnet.load_graph(path), "weight"), [
                    str(each.message) for each in told
                ]
            except PhysnetError as error:
                return str(error)

    whole = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table, "SAMPLE", 10), patch.setattr(table, "BLOCK", 40)
        assert outcome() == whole
        patch.setattr(edgelist._EdgeReader, "_parse_whole", lambda *_: None)
        assert outcome() == whole


@pytest.mark.parametrize("stem", ["n", "junction_of_pipes_", "x" * 70])
def test_many_names_keep_their_own_numbers(read, monkeypatch, stem):
    """Their hashes collide, and the later ones outgrow the sample's."""
    monkeypatch.setattr(table, "BLOCK", 2000)
    ends = np.random.default_rng(0).integers(4000, size=(5000, 2))
    rows = [
        [f"{stem}{'later_' * 2 * (at > 4000)}{node}" for node in pair]
        for at, pair in enumerate(ends)
    ]
    graph = read("\n".join(["source,target", *map(",".join, rows)]), merge=False)
    assert [[graph.names[node] for node in pair] for pair in graph.edges.tolist()] == rows
    assert list(graph.names) == list(dict.fromkeys(np.ravel(rows)))


def test_limits_hold_after_decompression(read, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 10_000)
    with pytest.raises(PhysnetError, match="over 10,000 bytes"):
        read(gzip.compress(b"0 1\n" * 5000))
    monkeypatch.setattr("physnet.io.readers.arrays.MAX_BYTES", 10_000)
    np.savez_compressed(tmp_path / "a.npz", edges=np.zeros((5000, 2)))
    np.savez(tmp_path / "b.npz", edges=np.array([{}]))
    zipfile.ZipFile(tmp_path / "c.zip", "w").writestr("edges.csv", "0,1")
    for name, message in (
        ("a.npz", "over 10,000 bytes"),
        ("b.npz", "Python objects"),
        ("c.zip", "Unpack"),
    ):
        with pytest.raises(PhysnetError, match=message):
            physnet.load_graph(tmp_path / name)


@pytest.mark.parametrize(
    "write", [nx.write_graphml, nx.write_graphml_xml, nx.write_gml, nx.write_gexf]
)
def test_networkx_can_write_an_exported_network(tmp_path, write):
    net = make("spring")[0]
    write(exported := physnet.to_networkx(net), tmp_path / "net")
    for graph in (exported, exported.copy(), copy.deepcopy(exported)):
        assert dict(graph.nodes[3].items())["pos"] == tuple(net.graph.positions[3].tolist())
        assert graph.graph["targets"] == list(net.targets)
    if write is not nx.write_gexf:
        back = physnet.load_graph(tmp_path / "net")
        assert back.edges.equal(net.graph.edges)
        close(back.vectors(), net.graph.vectors())
        close(back.data["rest_length"], net.rest_length)


@pytest.mark.parametrize(
    ("contents", "expected"),
    [
        ("seg,x_start,x_end,z_start,z_end,first_node,last_node\n7,1,2,0,0,a,b\n", "a-b"),
        ("id,node1_degree,node2_degree,node1id,node2id\n0,1,3,5,0\n1,3,1,0,2\n", "5-0 0-2"),
        ("length,bus0,bus1\n1.5,a,b\n2.5,b,c\n", "a-b b-c"),
        ("source,target,start,end\na,b,1990,1995\nb,c,1991,1999\n", "a-b b-c"),
        ("u,v,node1,node2\n0.5,0.25,a,b\n0.1,0.75,b,c\n", "a-b b-c"),
        ("u,v,from,to\n0,1,1,0\n1,2,1,2\n", "1-0 1-2"),
    ],
)
def test_quantities_at_each_end_are_not_taken_for_nodes(read, contents, expected):
    assert joined(read(contents)) == expected


@pytest.mark.parametrize(
    "contents",
    [
        "from,to,node1,node2\n0,1,0,2\n1,2,0,1\n",
        "start,end,node1,node2\n2,5,0,1\n3,4,1,2\n",
        "here,there,zone1,zone2\n0,1,1,2\n1,2,2,1\n",
        "x1,x2,here,there\n4,7,0,1\n7,9,1,2\n",
        "from,to,k\n0,0,1\n0,0,2\n0,1,2\n",
        "0 0 1\n0 0 2\n",
    ],
)
def test_two_readings_and_self_loops_are_refused(read, contents):
    with pytest.raises(PhysnetError, match="columns="):
        read(contents)
    assert read(contents, columns=(0, 1)).num_edges >= 2


@pytest.mark.parametrize("block", [40, 2**18])
def test_truths_and_missing_values_as_other_programs_write_them(read, monkeypatch, block):
    monkeypatch.setattr(table, "SAMPLE", 5)
    monkeypatch.setattr(table, "BLOCK", block)
    ages = ["4"] * 9 + ["NA", "", "#N/A", "nan", "NULL", "7"]
    truths = ["True", "FALSE", "true"] * 5
    rows = [f"{at},{at + 1},{each[0]},{each[1]}" for at, each in enumerate(zip(truths, ages))]
    with pytest.warns(FileWarning, match="line 11: 'age' is empty here. It is NaN in 5 row"):
        graph = read("\n".join(["i,j,trainable,age", *rows]))
    assert graph.data["trainable"].tolist() == [1, 0, 1] * 5
    assert graph.data["age"].nan_to_num(-1).tolist() == [4] * 9 + [-1] * 5 + [7]


@pytest.mark.parametrize(
    "nodes",
    [
        "joint,x,y,height\n3,9,0,30\n1,1,0,10\n2,4,0,20\n",
        ",x,y,height,joint\n1,9,0,30,3\n2,1,0,10,1\n3,4,0,20,2\n",
        "id,osmid,x,y,height\n7,3,9,0,30\n8,1,1,0,10\n9,2,4,0,20\n",
        "x,y,height\n1,0,10\n4,0,20\n9,0,30\n",
    ],
)
def test_a_table_of_nodes_is_matched_by_the_column_that_holds_them(read, nodes):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*read 'joint' as the nodes")
        graph = read("from,to\n1,2\n2,3\n", nodes)
    rows = [graph.names.index(name) for name in "123"]
    assert joined(graph) == "1-2 2-3"
    assert graph.positions[rows, 0].tolist() == [1, 4, 9]
    assert graph.data["node.height"][rows].tolist() == [10, 20, 30]


def test_a_table_of_nodes_with_two_readings_is_refused(read):
    edges = "from,to\n1,2\n2,3\n"
    nodes = "id,name,x,y\n1,3,1,0\n2,1,4,0\n3,2,9,0\n"
    with pytest.raises(PhysnetError, match="'id' and 'name'.*node_column="):
        read(edges, nodes)
    assert read(edges, nodes, node_column="name").vectors()[:, 0].tolist() == [5, -8]
    with pytest.raises(PhysnetError, match="Add a header"):
        read(edges, "3,0.5,9.5\n1,0.5,0.5\n2,4.5,0.5\n")
    with pytest.raises(PhysnetError, match="no row for the nodes '2'"):
        read(edges, "joint,x,y\n3,0,0\n1,1,1\n7,2,2\n")


def test_a_far_node_costs_no_names(read):
    with pytest.warns(FileWarning, match="most have no edge"):
        graph = read("1 2\n2 19999999\n")
    assert not isinstance(graph.names, tuple)
    assert graph.find_edges([("19999999", "2")]).tolist() == [1]


@pytest.mark.parametrize(
    "names", [("239957094", "7", "4672419098"), ("1", "2", "2_north"), ("1.1", "1.2", "1.3")]
)
def test_a_csv_reads_back_whatever_its_names(tmp_path, names):
    net = physnet.FlowNetwork(physnet.Graph([(0, 1), (1, 2)], names=names), names[:1], names[1:2])
    physnet.to_csv(net, tmp_path / "net.csv")
    assert physnet.load_graph(tmp_path / "net.csv").names == names
