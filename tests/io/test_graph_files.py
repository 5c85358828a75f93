import csv
import json

import networkx as nx
import pytest

import physnet
from physnet import PhysnetError
from tests.helpers import close, make

pytestmark = pytest.mark.filterwarnings("ignore::physnet.errors.FileWarning")
CLEAN = "source,target,weight\n0,1,1.5\n1,2,0.25\n2,0,3\n"
PACKING = "3 2 4.5\n0.5 0.5\n1.5 0.5\n4.25 0.5\n0 1\n2 0\n"
SPRINGS = "2\n3\n0 0 0\n1 0 0\n1 2 0\n2\n0 1 2.5 0.9 0\n1 2\n1\n0 2 2.2 1\n1\n0 1 1.0 1\n"


@pytest.fixture
def read(tmp_path):
    def read(contents, **options):
        (tmp_path / "graph").write_bytes(
            contents if isinstance(contents, bytes) else contents.encode()
        )
        return physnet.load_graph(tmp_path / "graph", **options)

    return read


@pytest.mark.parametrize(
    "contents",
    [
        CLEAN,
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.upper(),
        "0E+00 1.000e+00 1.5\n1E+00 2E+00 0.25\n2E+00 0E+00 3\n",
        CLEAN.partition("\n")[2],
        "sep=,\nMy network, 2024\n# a comment\n" + CLEAN,
        "Réseau d'essai\n".encode("cp1252") + CLEAN.encode(),
        "Three pipes\n0 1 1.5 # thick\n1 2 0.25\n2 0 3",
        "from,to,weight\n1,2,1.5\n2,3,0.25\n3,1,3\n",
        ",Weight,Source,Target,Type\n0,1.5,0,1,Undirected\n1,.25,1.0,2.0,Undirected\n2,3e0,2,0,Undirected\n",
        '"a","b","1.5"\n"b","New York, NY","0.25"\n"New York, NY","a","3"\n',
    ],
)
def test_an_edge_list_reads_the_same_however_it_was_saved(read, contents):
    graph = read(contents)
    assert graph.edges.tolist() == [[0, 1], [1, 2], [2, 0]]
    assert {name: values.tolist() for name, values in graph.data.items()} == {
        "weight": [1.5, 0.25, 3]
    }


def test_names_and_options(read):
    assert read("a b\nb c\n").names == ("a", "b", "c")
    assert read("From,To\nin,out\n").names == ("in", "out")
    assert read("007,1\n1,7\n").names == ("007", "1", "7")
    assert read("1 2\n2 3\n").names == ("1", "2", "3")
    assert read("1 2\n2 3\n", first_node=0).num_nodes == 4
    assert read("x,y\na,b\nb,c\n", header=False).num_edges == 3
    assert read("x,y\na,b\nb,c\n", header=True).num_edges == 2
    assert read("1,2\n2,gnd\n", named=True).names == ("1", "2", "gnd")
    assert read("é,b\nb,c\n".encode("cp1252"), encoding="cp1252").names[0] == "é"
    assert read("0\t1\t1,234\n", decimal=",").data["weight"].tolist() == [1.234]


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "no data"),
        (b"\x00\x01\x02abcdefghijklmnop", "not text"),
        ("source,target\n", "no edge"),
        ("#DIV/0!,1\n1,2\n2,3\n", "line 1.*#DIV/0!"),
        ("i,j,length\n0,1,2\n1,2,n/a\n2,3,2\n", "line 3: 'n/a'"),
        ('// saved by hand\n{"nodes": [0]}', "line 1.*JSON"),
        (CLEAN[:-3], "line 4: '' is not a finite number"),
        (CLEAN[:-5], "line 4.*whole"),
        (CLEAN.replace("0.25", "nan"), "line 3: 'nan'"),
        (CLEAN.replace("1,2", "1,-2"), "line 3.*'-2'"),
        (CLEAN.replace("1,2", "1,99999999999"), "line 3.*20,000,000"),
        (CLEAN + "total,all,4.75\n", "line 5.*named=True"),
        ("0;1;1,5\n1;2;1.234\n", "line 2.*decimal mark"),
        ("0\t1\t1,234\n", "line 1.*thousands"),
        ("x,y\na,b\nb,c\n", "line 1.*header="),
        ("é,b\nb,c\n".encode("cp1252"), "line 1.*encoding="),
        ('a,b\nb,"c', "line 2.*never closed"),
        (CLEAN.encode("utf-16")[:-1], "truncated"),
        (PACKING[:-4], "1 of 2 edges"),
        (PACKING.replace("3 2", "900000000000 2"), "line 1.*20,000,000"),
        (PACKING.replace("3 2", "19000000 2"), "truncated"),
        (PACKING + "1 2\n", "line 7.*more rows"),
        (PACKING.replace("2 0\n", "7 0\n"), "line 6"),
        (SPRINGS[:-10], "truncated"),
        ('{"nodes": [0, 1], "edges": [[0', "line 1"),
        ('{"nodes": [0, 1], "edges": [[0, 2]]}', "pairs of them"),
        ("<graphml><graph>", "truncated"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "entities"),
    ],
)
def test_bad_and_ambiguous_files_name_the_line_and_the_cause(read, contents, message):
    with pytest.raises(PhysnetError, match=message):
        read(contents)


@pytest.mark.parametrize(
    "resave",
    [str, lambda text: ("A title\n\n" + text.replace(" ", ";").replace(".", ",")).encode("utf-16")],
)
def test_counted_formats(read, resave):
    close(read(resave(PACKING)).vectors(), [[1, 0], [0.75, 0]])
    close(read(resave(PACKING.replace("0 1\n2 0", "1 2\n3 1"))).vectors(), [[1, 0], [0.75, 0]])
    graph = read(resave(SPRINGS))
    found = {
        name: graph.data[name].tolist()
        for name in ("stiffness", "rest_length", "trainable", "sources", "targets")
    }
    assert found == {
        "stiffness": [2.5, 1],
        "rest_length": [0.9, 2],
        "trainable": [False, True],
        "sources": [[0, 2]],
        "targets": [[0, 1]],
    }
    assert graph.positions.shape == (3, 2)


def test_json_and_graphml(read):
    graph = read(json.dumps({"nodes": [5, 9], "pts": [[0, 0], [1, 2]], "edges": [[9, 5]]}))
    assert (graph.names, graph.vectors().tolist()) == (("5", "9"), [[-1, -2]])
    source = nx.MultiGraph([("é", "b", {"weight": 2.0}), ("é", "b", {"weight": 3.0})])
    nx.set_node_attributes(source, {"é": {"x": 0.0, "y": 1.0}, "b": {"x": 2.0, "y": 1.0}})
    graph = read("\n".join(nx.generate_graphml(source)).encode("utf-16"))
    assert (graph.names, graph.data["weight"].tolist(), graph.vectors().tolist()) == (
        ("é", "b"),
        [2, 3],
        [[2, 0]] * 2,
    )


def test_the_research_groups_own_files(shared_data):
    packing, mesh, springs = (
        physnet.load_graph(shared_data / "networks" / name)
        for name in (
            "data_N00064_Lp0.0100_r1.txt",
            "example-network_graph.json",
            "allosteric_64.txt",
        )
    )
    assert (packing.num_nodes, packing.num_edges, mesh.num_nodes, springs.num_edges) == (
        64,
        143,
        100,
        123,
    )
    assert packing.vectors().norm(dim=1).max() < 1.5
    close(springs.data["rest_length"], springs.vectors().norm(dim=1))
    close(springs.data["source_lengths"], springs.vectors(springs.data["sources"]).norm(dim=1))


def test_exports_keep_values_and_keep_names_as_text(tmp_path):
    names = ["=1+1", "007", 'a,"b"', "#c\nd", "'e"]
    net = physnet.FlowNetwork(
        physnet.Graph([[0, 1], [1, 2], [2, 3], [3, 4]], names=names),
        ["=1+1"],
        [("007", "'e")],
        conductance=[1 / 3, 2, 3, 4],
    )
    physnet.to_csv(net, tmp_path / "net.csv")
    with open(tmp_path / "net.csv", newline="") as file:
        assert list(csv.reader(file))[1] == ["'=1+1", "007", repr(1 / 3)]
    back = physnet.load_graph(tmp_path / "net.csv")
    assert back.names == tuple(names)
    assert back.data["conductance"].equal(net.conductance)
    exported = physnet.to_networkx(net)
    assert (exported.edges["=1+1", "007"]["conductance"], exported.graph["targets"]) == (
        1 / 3,
        [("007", "'e")],
    )
    assert '* n3 is "#c\\nd"' in physnet.to_spice(net, [1.0])
    with pytest.raises(PhysnetError, match="FlowNetwork"):
        physnet.to_spice(make("spring")[0], [0, 0, 0])
