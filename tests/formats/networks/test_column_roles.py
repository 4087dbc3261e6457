"""What each column of a network's table is for. A plain meaning is read in silence, and a guess is told."""

from datetime import date
from itertools import combinations, permutations

import networkx as nx
import pandas as pd
import pytest

import peerflow as pf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ARCS = {(1, 2), (2, 1), (2, 3), (4, 1)}
MARCH_2021 = (date(2021, 3, 1) - date(1970, 1, 1)).days


@pytest.fixture
def saved(tmp_path):
    def saved(text, name="ties.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return saved


def graph_of(source, **keys):
    return pf.network(source, **keys).to_networkx()


def arcs_of(source, **keys):
    return set(graph_of(source, **keys).to_directed().edges)


def changes_of(source, **keys):
    return pf.network(source, **keys).timeline.changes[["time", "weight"]].tolist()


@pytest.mark.parametrize("header", [["friend1", "friend2"], ["friend_a", "friend_b"], ["partner1", "partner2"]])
def test_two_numbered_columns_are_the_ends_of_ties(saved, header):
    club = nx.karate_club_graph()
    frame = pd.DataFrame(list(club.edges), columns=header)
    for source in (frame, frame.assign(weight=2), frame.iloc[::-1], frame.to_dict("list"), saved(frame.to_csv())):
        assert arcs_of(source) == set(club.to_directed().edges)
    few = [(0, 1), (0, 2), (1, 3), (2, 3), (3, 4)]
    assert sorted(graph_of(pd.DataFrame(few, columns=header)).edges) == few


def test_an_index_may_hold_the_respondents(saved):
    frame = pd.DataFrame({"friend1": [2, 1, None, 1], "friend2": [None, 3, None, None]}, [1, 2, 3, 4])
    assert arcs_of(frame) == arcs_of(saved(frame.to_csv())) == ARCS
    full = pd.DataFrame({"friend1": [1, 2, 0], "friend2": [2, 0, 1]})
    with pytest.warns(UserWarning, match="the index is not used"):
        pf.network(full)


@pytest.mark.parametrize("name", ["household", "kin"])
def test_separate_cliques_keep_their_ties(name):
    rows = [(10 * home + i, 10 * home + j, home, j % 2) for home in range(3) for i, j in combinations((1, 2, 3), 2)]
    frame = pd.DataFrame(rows, columns=["source", "target", "household", "kin"])
    assert graph_of(frame[["source", "target", name]]).number_of_edges() == 9


def test_every_pair_of_each_class_and_pairs_marked_by_words():
    pairs = list(permutations(range(1, 5), 2))
    rows = [(i + room, j + room, int((i, j) in ARCS)) for room in (0, 10) for i, j in pairs]
    with pytest.warns(UserWarning, match='"friend" is read as the weight'):
        assert len(arcs_of(pd.DataFrame(rows, columns=["ego", "alter", "friend"]))) == 8
    words = pd.DataFrame(
        [(*pair, "close" if pair in ARCS else "stranger") for pair in pairs], columns=["ego", "alter", "tie"]
    )
    with pytest.warns(UserWarning, match="tie_codes for its words"):
        pf.network(words)
    assert arcs_of(words, weight="tie", tie_codes={"close": 1, "stranger": 0}) == ARCS


def test_a_layer_is_no_weight():
    rows = [(i, j, (i + j) % 2) for i, j in combinations(range(4), 2)]
    assert graph_of(pd.DataFrame(rows, columns=["source", "target", "layer"])).number_of_edges() == 6


@pytest.mark.parametrize(("yes", "no"), [("Y", "N"), ("T", "F"), (1, "NA"), (1, ""), ("x", ""), (3, "")])
def test_every_pair_with_other_marks(saved, yes, no):
    rows = [f"{i},{j},{yes if (i, j) in ARCS else no}\n" for i, j in permutations(range(1, 5), 2)]
    path = saved("ego,alter,friend\n" + "".join(rows))
    with pytest.warns(UserWarning, match='"friend" is read as the weight'):
        assert arcs_of(path) == ARCS
    if no in ("N", "F"):
        assert arcs_of(path, weight="friend") == ARCS
    else:
        with pytest.warns(UserWarning, match="count as not tied"):
            assert arcs_of(path, weight="friend") == ARCS


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("t,i,j,contact\n1,a,b,1\n5,a,b,0\n9,a,b,0\n", {"time": "t", "duration": 1}),
        ("source,target,start,end,contact\na,b,1,2,1\na,b,2,5,0\n", {"during": ("start", "end")}),
    ],
)
def test_dated_ties_with_a_flag(saved, text, keys):
    with pytest.warns(UserWarning, match='"contact" means no tie, name it as weight'):
        pf.network(saved(text), **keys)
    assert changes_of(saved(text), weight="contact", **keys) == [(1, 1), (2, 0)]


@pytest.mark.parametrize(
    ("text", "keys", "arcs"),
    [
        (
            "id,bestfriend,f1,f2,cousin\n1,2,3,4,5\n2,5,,,\n3,4,,,\n4,3,6,,\n5,1,,,\n6,1,,,\n",
            {"format": "nominations"},
            10,
        ),
        ("id,friend_a,friend_b,friend_c\n1,2,3,\n2,1,,\n3,4,,\n4,3,1,2\n5,1,,\n", {}, 8),
        ("id,friend,friend2,friend3\n1,2,3,\n2,1,,\n3,4,,\n4,3,1,2\n5,1,,\n", {}, 8),
        ("index,friend\n1,2\n2,3\n3,4\n", {}, 6),
        ("index,friend,weight\n1,2,5\n2,3,5\n3,4,2\n", {}, 6),
        ("from,to,hours\n1,2,5\n2,3,1\n", {"weight": "hours"}, 4),
        ("from,to,time\n1,2,5\n2,3,1\n", {"weight": "time"}, 4),
        ("from,to,day\n1,2,5\n2,3,1\n", {"weight": "day"}, 4),
        ("Source,Target,Type,Weight\n1,2,Directed,1\n2,3,Directed,1\n", {}, 2),
        ("Source,Target,Type\n1,2,Directed\n2,3,Undirected\n", {}, 3),
        ("Source,Target,Type\n1,2,Undirected\n2,1,Undirected\n2,3,Undirected\n", {}, 4),
    ],
)
def test_a_plain_meaning_needs_no_warning(saved, text, keys, arcs):
    assert len(arcs_of(saved(text), **keys)) == arcs


@pytest.mark.parametrize(
    ("text", "keys", "arcs", "words"),
    [
        ("ego,alter\n1,2\n1,3\n2,1\n2,-9\n3,4\n3,-9\n4,3\n4,-9\n", {}, 5, '"-9" has no row'),
        ("ego,alter\n1,2\n2,1\n2,99\n3,99\n", {}, 4, '"99" is read as a person'),
        (
            "id,q5_1,q5_2,q6_1,q6_2\n1,2,3,1,2\n2,5,,2,2\n3,4,,1,1\n4,3,6,1,2\n5,1,,2,1\n6,1,,1,1\n",
            {},
            8,
            'Not used: "q6_1", "q6_2"',
        ),
        ("id,f1,f2,score\n1,2,3,15\n2,1,,16\n3,1,,14\n", {"format": "nominations"}, 4, 'Not used: "score"'),
    ],
)
def test_nominations_that_are_a_guess(saved, text, keys, arcs, words):
    with pytest.warns(UserWarning, match=words):
        assert len(arcs_of(saved(text), **keys)) == arcs


def test_people_are_joined_by_a_column_of_their_labels():
    ties = {"source": [101, 102, 103], "target": [102, 103, 104]}
    for heading in ("pupil_id", "Student No", "name", "PID"):
        people = {"state": list("USSS"), heading: [104, 103, 102, 101]}
        assert graph_of(ties, people=people).nodes[104]["state"] == "U"
    with pytest.warns(UserWarning, match='not by its column "key"'):
        pf.network(ties, people={"key": [104, 103, 102, 101], "state": list("USSS")})


@pytest.mark.parametrize("names", [("source", "target"), ("from", "to")])
def test_ties_from_to_dict(names):
    assert arcs_of(pd.DataFrame(sorted(ARCS), columns=names).to_dict()) == ARCS


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("Week ending,i,j\n2021-03-07,a,b\n", {"time": "Week ending", "duration": 7}),
        ("when,i,j\nWeek ending 2021-03-07,a,b\n", {"time": "when", "duration": 7}),
        ("i,j,start,Week ending\na,b,2021-03-01,2021-03-07\n", {"during": ("start", "Week ending")}),
    ],
)
def test_a_week_ends_on_its_date(saved, text, keys):
    assert changes_of(saved(text), **keys) == [(MARCH_2021, 1), (MARCH_2021 + 7, 0)]


@pytest.mark.parametrize("names", [("week_start", "week_end"), ("StartWeek", "EndWeek"), ("week.from", "week.to")])
def test_a_unit_may_stand_anywhere_in_a_heading(names):
    network = pf.network(pd.DataFrame([["a", "b", 1, 3]], columns=["source", "target", *names]), during=names)
    assert (network.time_scale.unit, network.timeline.moments.tolist()) == ("week", [1, 3])


def test_gexf_timestamps_that_only_touch(saved):
    text = (
        '<gexf xmlns="http://gexf.net/1.3" version="1.3"><graph mode="dynamic" timerepresentation="timestamp"><nodes>'
        '<node id="a"/><node id="b" timestamps="&lt;[1,3,5,6]&gt;"/></nodes><edges>'
        '<edge id="0" source="a" target="b" timestamps="&lt;[1,5]&gt;"/></edges></graph></gexf>'
    )
    assert changes_of(saved(text, "ties.gexf")) == [(1, 1), (3, 0), (5, 1), (6, 0)]


def test_gexf_spells_that_overlap_are_one_and_a_graph_of_them_is_warned_of(tmp_path):
    graph = nx.Graph(mode="dynamic")
    graph.add_edge("a", "b", spells=[(1, 3), (2, 4)])
    nx.write_gexf(graph, tmp_path / "ties.gexf")
    assert changes_of(tmp_path / "ties.gexf") == [(1, 1), (4, 0)]
    with pytest.warns(UserWarning, match='"spells" are not used'):
        pf.network(nx.read_gexf(tmp_path / "ties.gexf"))
