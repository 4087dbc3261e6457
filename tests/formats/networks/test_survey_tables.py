"""Networks as surveys and sensors give them. A guess about a column is told, and the results repeat it."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import peerflow as pf
from tests.support import sis

ARCS = {(1, 2), (2, 1), (2, 3), (4, 1)}
PAIRS = "ego,alter,friend\n" + "".join(f"{i},{j},{int((i, j) in ARCS)}\n" for i in range(1, 5) for j in range(1, 5))
SIENA = [[0, 1, 0, 10], [1, 0, 9, 10], [0, 11, 0, 10], [10, 10, 10, 0]]


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (tmp_path / "ties.csv").write_text(text)
        return tmp_path / "ties.csv"

    return saved


def arcs_of(source, **keys):
    return set(pf.network(source, **keys).to_networkx().to_directed().edges)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PAIRS, 'every pair, so "friend" is read as the weight'),
        (PAIRS.replace(",1\n", ",TRUE\n").replace(",0\n", ",FALSE\n"), "every pair"),
        (PAIRS.replace("friend", "weight").replace("3,4,0", "3,4,NA"), "1 of the pairs .* not tied"),
        ("id,net11,net12,net13\n1,2,0,0\n2,1,3,0\n3,0,0,0\n4,1,0,0\n", '"0" has no row'),
        ("id,friend1,friend2\n1,2,99\n2,1,3\n3,99,99\n4,1,-9\n", '"-9", "99" has no row'),
        ("id,toa,net1,net2,age\n1,3,2,NA,15\n2,4,1,3,16\n3,1,NA,NA,15\n4,2,1,NA,17\n", 'Not used: "toa", "age"'),
        ("id,age,q7_1,q7_2\n1,15,2,\n2,16,1,3\n3,15,,\n4,17,1,\n", '"q7_1", "q7_2" are read as the nominations'),
        (",1,2,3,4\n1,NA,1,0,0\n2,1,NA,1,0\n3,NA,NA,NA,NA\n4,1,0,0,NA\n", "3 entries are missing"),
        ("start_time,end_time,send_col,receive_col\n0,1,1,2\n0,1,2,1\n1,2,2,3\n1,3,4,1\n", "look like times"),
        ("site,who,whom\nx,1,2\nx,2,1\ny,2,3\ny,4,1\n", '"who", "whom" are read as the two people.*Not used: "site"'),
    ],
)
def test_a_guess_is_right_and_told(saved, text, words):
    with pytest.warns(UserWarning, match=words):
        assert arcs_of(saved(text)) == ARCS


def test_rows_of_weight_0_show_the_direction(saved):
    assert arcs_of(saved(PAIRS), weight="friend") == ARCS


@pytest.mark.parametrize(
    "text", ["1 0 1\n0 1 1\n1 1 0\n0 1 1\n1 0 1\n", "who,chess,drama\na,1,0\nb,0,1\nc,1,1\nd,0,0\n"]
)
def test_people_by_clubs_are_refused(saved, text):
    with pytest.raises(pf.ModelError, match="two-mode"):
        pf.network(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        ",t,i,j\n0,20,7,8\n1,40,8,9\n2,60,7,9\n3,80,7,9\n",
        "t,day,i,j\n20,1,7,8\n40,1,8,9\n60,2,7,9\n",
        "20 7 8 3A 3B\n40 8 9 3B 3B\n60 7 8 3A 3B\n",
    ],
)
def test_timed_contacts_among_other_columns(saved, text):
    assert pf.network(saved(text), time="t", duration=20).labels == [7, 8, 9]


def test_faults_in_timed_lists_are_named(saved):
    with pytest.raises(pf.ModelError, match='line 2: this contact has no "t"'):
        pf.network(saved("t,i,j\nNA,1,2\n40,1,2\n40,2,3\n"), time="t", duration=20)
    with pytest.warns(UserWarning, match="read as two people"):
        pf.network(saved("source,target,start,end\nAnna,Ben,0,1\nANNA,Cara,1,2\n"), during=("start", "end"))
    with pytest.warns(UserWarning, match="no length"):
        pf.network(saved("source,target,start,end\na,b,1,1\n"), during=("start", "end"))


def test_r_writes_round_labels_with_an_exponent(saved):
    assert pf.network(saved("from,to\n1e+05,2\n100000,3\n")).labels == [100_000, 2, 3]


def test_tie_codes_serve_any_source():
    graph = nx.from_numpy_array(np.array(SIENA), create_using=nx.DiGraph)
    for source in (SIENA, np.array(SIENA), pd.DataFrame(SIENA), graph):
        assert arcs_of(source, tie_codes={9: 0, 10: 0, 11: 1}) == {(0, 1), (1, 0), (2, 1)}
    assert graph[0][3]["weight"] == 10


@pytest.mark.filterwarnings("ignore:.*Siena")
def test_a_warning_of_reading_reaches_the_notes(tmp_path):
    made = pf.network(SIENA)
    with_people = pf.network(made, people={"id": [0, 1, 2, 3], "age": [15] * 4})
    for network in (SIENA, made, with_people, pf.network(waves={0: made, 0.5: np.ones((4, 4))})):
        result = pf.simulate(sis(), "abm", network=network, initial={"U": 1}, end=1, seed=1, threads=1)
        assert "Siena" in result.notes
    pf.save(result, tmp_path / "run.nc")
    assert "Siena" in pf.rerun(tmp_path / "run.nc").notes


PEOPLE = {"people": pd.DataFrame({"id": range(1000), "age": [30] * 700 + [15] * 300}), "group": "age"}
AGES = {"teen": 12, "adult": 20}
MIXING = pd.DataFrame([[6, 1.4], [0.6, 3]], [*AGES], [*AGES])


@pytest.mark.parametrize("mixing", [MIXING.values, MIXING.iloc[::-1, ::-1], MIXING.to_dict("index")])
def test_mixing_is_matched_by_label_or_follows_the_order_of_the_ages(mixing):
    network = pf.network("blocks", **PEOPLE, ages=AGES, mixing=mixing, seed=1)
    assert network.outward.spans["degree"][700:].mean() == pytest.approx(7.4)
    assert not network.cautions


def test_mixing_that_cannot_be_met():
    with pytest.warns(UserWarning, match='"a" would have 900 ties to "b", and 210 back'):
        assert pf.network("blocks", sizes={"a": 300, "b": 700}, mixing=[[6, 3], [0.3, 3]], seed=1).cautions


def test_a_flag_beside_spells_does_not_say_who_is_tied(saved):
    text = "onset,terminus,tail,head,censored\n0,5,1,2,FALSE\n1,Inf,2,3,TRUE\n2,4,1,3,FALSE\n"
    assert len(pf.network(saved(text), during=("onset", "terminus")).ties()[0]) == 3


def test_mappings_of_columns_are_run_again_and_answers_that_are_not_used_are_not_kept():
    ties = {"ego": [1, 2, 3], "alter": [2, 3, 4]}
    people = {"id": [1, 2, 3, 4], "remark": ["private"] * 4}
    for network in (ties, {"source": ties, "people": people}, {"waves": {np.int64(0): ties}}):
        result = pf.simulate(sis(), "abm", network=network, initial={"U": 1}, end=1, seed=1, threads=1)
        assert pf.rerun(result).equals(result)
        assert "private" not in str(result.attrs)
