import re
from collections import Counter

import networkx as nx
import pandas as pd
import pytest

import peerflow as pf
from tests.support import shared_file, sis

ARCS = {(1, 2, 1), (2, 1, 1), (2, 3, 2.5)}
FILES = {
    "spaces.txt": "# from to\n1 2\n2  1\n 2 3 2.5\n4\n",
    "header.csv": "Source,Target,Weight\r\n1,2,1\r\n2,1,1\r\n2,3,2\r\n2,3,0.5\r\n4,,\r\n",
    "gaps.tsv": "ego\talter\tweight\n1\t2.0\t1\n2\t1.0\t1\n2\t3.0\t2.5\n4\tNA\t\n",
    "from-pandas.csv": ",weight,target,source\n0,1,2,1\n1,1,1,2\n2,2.5,3,2\n3,,,4\n",
    "matrix.dat": "0 1 0 0\n1 0 2.5 0\n0 0 0 0\n0 0 0 0\n",
    "labelled.csv": ",1,2,3,4\n2,1,0,2.5,0\n1,0,1,0,0\n3,0,0,0,0\n4,0,0,0,0\n",
    "from-r.txt": '"1" "2" "3" "4"\n"1" 0 1 0 0\n"2" 1 0 2.5 0\n"3" 0 0 0 0\n"4" 0 0 0 0\n',
    "bare.net": "% A comment\n*Vertices 4\n*Arcs\n2 3 2.5\n*Edges\n1 2\n",
    "matrix.net": '*Network x\n*vertices 4\n1 "1" 0.1 0.2\n*Matrix\n0 1 0 0\n1 0 2.5 0\n0 0 0 0\n0 0 0 0\n',
}


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(name, text):
        (tmp_path / name).write_bytes(text.encode())
        return name

    return write


def arcs_in(source, **keys):
    return set(pf.network(source, **keys).to_networkx().edges(data="weight"))


@pytest.mark.parametrize("name", FILES)
def test_each_form_of_file_gives_the_same_network(name, write):
    assert arcs_in(write(name, FILES[name])) == ARCS
    assert sorted(pf.network(name).labels) == [1, 2, 3, 4]
    assert arcs_in(name, reverse=True) == {(b, a, weight) for a, b, weight in ARCS}
    assert arcs_in(name, directed=False, weight=None) == {(1, 2, 1), (2, 3, 1 + (name == "header.csv"))}


@pytest.mark.parametrize("kind", ["graphml", "gml", "gexf", "pajek"])
def test_what_networkx_writes(kind, tmp_path):
    graph = nx.DiGraph([("Ann Lee", "b", {"weight": 2.5}), ("b", "c", {"weight": 1.0})])
    graph.nodes["b"]["state"] = "U"
    getattr(nx, f"write_{kind}")(graph, path := tmp_path / f"friends.{kind}")
    assert arcs_in(path) == set(graph.edges(data="weight"))
    if kind != "pajek":
        assert pf.network(path).attributes["state"].tolist() == [None, "U", None]


def test_an_edge_list_has_a_direction_only_if_it_shows_one(write):
    assert not pf.network(write("a.csv", "1,2\n2,3\n")).directed
    assert arcs_in(write("b.csv", "1,2\n2,1\n2,3\n3,2\n")) == {(1, 2, 1), (2, 3, 1)}
    assert arcs_in("a.csv", reverse=True) == {(2, 1, 1), (3, 2, 1)}
    assert arcs_in(write("c.csv", "id,friend1,friend2\na,b,c\nb,NA,\n")) == {("a", "b", 1), ("a", "c", 1)}


def test_people_join_by_id_and_codes_become_states_and_groups(write):
    write("people.csv", "ID;drugs;age;risk\n3;1;15;0.5\n007;2;NA;1\n1;;30;2\n9;1;20;3\n")
    keys = {"state": "drugs", "codes": {1: "S", "2": "U"}, "group": "age", "ages": {"teen": 12, "adult": 20}}
    graph = pf.network(write("ties.csv", "1,3\n3,007\n"), people="people.csv", **keys).to_networkx()
    assert dict(graph.nodes(data="state")) == {1: None, 3: "S", "007": "U", 9: "S"}
    assert dict(graph.nodes(data="group")) == {1: "adult", 3: "teen", "007": None, 9: "adult"}
    assert graph.nodes[3]["risk"] == 0.5


def test_people_join_by_the_order_of_their_numbers(write):
    people = pd.DataFrame({"state": list("SUSS")})
    graph = pf.network(write("ties.txt", "4 1\n2 1\n"), people=people).to_networkx()
    assert dict(graph.nodes(data="state")) == {1: "S", 2: "U", 3: "S", 4: "S"}


def test_a_run_takes_a_file_a_table_or_a_toml_file_and_graphml_keeps_it_all(write):
    write("people.csv", "id,drugs\n1,yes\n2,no\n3,no\n4,no\n")
    table = {"source": write("ties.txt", FILES["spaces.txt"]), "people": "people.csv", "state": "drugs"}
    table["codes"] = {"yes": "U", "no": "S"}
    write("n.toml", 'source = "ties.txt"\npeople = "people.csv"\nstate = "drugs"\ncodes = { yes = "U", no = "S" }')
    pf.save(pf.network(**table), "all.graphml")
    for network in (table, "n.toml", "all.graphml"):
        result = pf.simulate(sis(), "abm", network=network, parameters={"quit": 0}, log=True, seed=1)
        assert (result["log_person"].values.tolist(), result["log_by"].values.tolist()) == ([2, 3], [1, 2])


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("", {}, "is empty"),
        ("1 2\n2 3 strong\n", {}, 'line 2: "strong" is not a number'),
        ("source,target\n1,2\nsource,target\n2,3\n", {}, "line 3: this looks like a header"),
        ("1 2 -1\n", {}, 'the tie from 1 to 2 has a bad "weight"'),
        ("1 2 3 4\n2 3 4 5\n", {}, 'give the format "nominations"'),
        ("0 1 0 0 1\n" * 4 + "0 1 0 0\n", {}, "line 5: expected 5 cells"),
        ("0 1 0 0 1\n" * 4, {"format": "matrix"}, "not a square matrix"),
        ("*Vertices 2\n*Arcs\n1 3\n", {}, 'line 3: expected a number from 1 to 2, but found "3"'),
        ("*Vertices 2\n*Partition x\n", {}, '"x" has 0 values for 2 vertices'),
        ("<graphml><graph>", {}, "is not valid GraphML"),
        ("graph [ node [", {"format": "gml"}, "is not valid GML"),
        ("a b\nb c\n", {"people": "people.csv"}, "gives its people no order"),
        ("1 2\n", {"people": "people.csv", "id": "drugs"}, 'has the id "1" twice'),
        ("7 8\n", {"people": "people.csv", "id": "nr"}, "no id is in the network"),
        ("1 2\n3 4\n", {"people": "people.csv"}, "has 3 rows for 4 people"),
        ("1 2\n2 3\n", {"people": "people.csv", "state": "drug"}, 'Did you mean "drugs"?'),
        ("1 2\n2 3\n", {"people": "people.csv", "state": "drugs", "codes": {1: "S"}}, 'node 3 has 9 for "drugs"'),
    ],
)
def test_a_bad_file(text, keys, message, write):
    write("people.csv", "nr,drugs\n1,1\n2,1\n3,9\n")
    with pytest.raises(pf.ModelError, match=re.escape(message)):
        pf.network(write("ties.txt", text), **keys)


def test_hartford():
    graph = pf.network(shared_file("networks/hartford_drug.edgelist")).to_networkx()
    assert (len(graph), graph.number_of_edges(), nx.number_weakly_connected_components(graph)) == (212, 337, 9)


def test_glasgow_in_its_three_forms():
    keys = {
        "people": shared_file("networks/s50-catattr.txt"),
        "state": "drugs",
        "codes": dict(zip("1234", "SUUA", strict=True)),
    }
    graph = pf.network(shared_file("networks/s50-friendships-directed.net"), **keys).to_networkx()
    assert (len(graph), graph.number_of_edges(), nx.number_of_isolates(graph)) == (50, 113, 3)
    assert Counter(state for _, state in graph.nodes(data="state")) == {"S": 36, "U": 13, "A": 1}
    assert arcs_in(shared_file("networks/s50-friendships-adjmatrix.txt")) == set(graph.edges(data="weight"))
    coded = shared_file("networks/s50_d1.net")
    with pytest.warns(UserWarning, match="Siena"):
        pf.network(coded)
    assert arcs_in(coded, tie_codes={9: 0, 10: 0, 11: 1}) == set(graph.edges(data="weight"))


@pytest.mark.parametrize("data", [{}, {"weight": 2.5}, {"kind": "a, b", "weight": 2.5}])
def test_an_edge_list_as_networkx_writes_it(data, tmp_path):
    graph = nx.Graph([(1, 2, data), (2, 3, data), (3, 7, {})])
    nx.write_edgelist(graph, tmp_path / "a.txt")
    read = pf.network(tmp_path / "a.txt").to_networkx()
    assert sorted(read.edges(data="weight", default=1)) == sorted(graph.edges(data="weight", default=1))


@pytest.mark.parametrize("units", ["-,-,-", "code,code,hours"])
def test_a_row_of_units_does_not_take_the_place_of_the_header(tmp_path, units):
    path = tmp_path / "ties.csv"
    path.write_text(f"source,target,weight\n{units}\n1,2,0.5\n2,3,4\n")
    with pytest.warns(UserWarning, match="line 2: .* as units"):
        network = pf.network(path)
    assert list(network.labels) == [1, 2, 3]
    assert network.ties()[1].tolist() == [0.5, 4]
