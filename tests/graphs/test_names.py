"""A string is a node's label, an integer its number, and messages use labels."""

import pickle

import pytest

import physnet
from physnet.elements import Resistor, Transistor
from physnet.errors import FileWarning, InputError
from physnet.terminals import Current, Force

pytestmark = pytest.mark.filterwarnings("error::physnet.errors.FileWarning")
CHAIN = [(0, 1), (1, 2), (2, 3)]
FROM_ONE = physnet.Graph(CHAIN, names=range(1, 5))


def test_a_number_that_is_another_nodes_name_warns_at_the_users_line():
    with pytest.warns(FileWarning, match="number 2.*called '3'.*Write '2'") as told:
        net = physnet.FlowNetwork(FROM_ONE, ["1"], [2], ground=["4"])
    assert net.targets == (2,)
    assert told[0].filename == __file__


def test_physnets_own_numbers_do_not_warn(tmp_path):
    task = physnet.datasets.flow_task(FROM_ONE, 2, 1)
    net = physnet.FlowNetwork(FROM_ONE, task.sources, task.targets)
    physnet.save(physnet.FlowNetwork(FROM_ONE, net.sources, net.targets), tmp_path / "net.pt")
    assert physnet.load(tmp_path / "net.pt").sources == net.sources
    assert type(pickle.loads(pickle.dumps(net)).sources[0]) is int


def test_a_string_is_the_label_with_or_without_names():
    assert physnet.FlowNetwork(physnet.Graph(CHAIN), ["0"], ["2"]).targets == (2,)
    assert physnet.FlowNetwork(FROM_ONE, ["1"], ["2"]).targets == (1,)
    assert FROM_ONE.find_edges([("3", "2")]).tolist() == [1]
    assert FROM_ONE.with_edges([("1", "4")]).edges[-1].tolist() == [0, 3]
    term = physnet.Term(lambda a, b, k: k * (a - b) ** 2, [("1", "2"), ("2", "4")], k=[3.0, 1.0])
    net = physnet.EnergyNetwork(FROM_ONE, ["1"], ["2"], term, pinned=["4"], solver="dense")
    assert net([1.0]).item() == pytest.approx(0.75)


def test_a_number_beyond_the_last_node_suggests_its_label():
    with pytest.raises(InputError, match="Write '4'"):
        physnet.FlowNetwork(FROM_ONE, ["1"], [4])


SPLIT = physnet.Graph(
    [(0, 1), (2, 3)], names=list("abcd"), positions=[(0, 0), (1, 0), (2, 2), (2, 3)]
)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: physnet.FlowNetwork(SPLIT, ["a"], ["c"]), "node 'c' is cut off"),
        (lambda: physnet.FlowNetwork(SPLIT, ["a"], ["b"], ground=["b"]), "Node 'b' appears"),
        (lambda: physnet.FlowNetwork(SPLIT, [Current("a")], ["b"]), r"Current\('a'\).*node 'a'"),
        (lambda: physnet.SpringNetwork(SPLIT, ["a"], [("c", "d")]), "node 'a' is alone"),
        (
            lambda: physnet.SpringNetwork(SPLIT, [Force("c", 0)], [("a", "b")])([1.0]),
            r"Force\('c', 0\)",
        ),
        (
            lambda: physnet.CircuitNetwork(
                SPLIT,
                [("a", "b")],
                [("b", "c")],
                [Transistor(gate=2.0), Resistor([("b", "c")], conductance=1.0)],
            ),
            "voltage at node '[a-d]'",
        ),
    ],
)
def test_messages_use_labels(build, message):
    with pytest.raises(InputError, match=message):
        build()
