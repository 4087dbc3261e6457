"""Matrices, values and schedules along axes, in the forms in which people hold them; and `extends` axis by axis."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import io, sparse

import peerflow as pf
from tests.towns import SIS, age_by_town

NAMES = ["north", "south", "east"]
MATRIX = np.array([[0, 0.5, 0], [0, 0, 0.25], [2, 1, 0]])
LINKS = [("east", "south", 1), ("north", "south", 0.5), ("south", "east", 0.25), ("east", "north", 2)]
SQUARE = pd.DataFrame(MATRIX, NAMES, NAMES).iloc[[2, 0, 1], [1, 2, 0]]
PIVOT = SQUARE.T.rename_axis(index="to", columns="from")
KEYS = ("influence", "contact_matrix", "movement")


def towns(**axis):
    return pf.Model(groups={"town": axis}, compartments={"S": 9, "U": 1}, parameters={"beta": 2}, transitions=SIS)


def matrix_of(model, key):
    (axis,) = model._axes
    return (axis.movement if key == "movement" else axis.mixing).dense()


def graph(kind, links=LINKS):
    found = kind()
    found.add_weighted_edges_from(links)
    return found


def weight_and_rate():
    return nx.DiGraph([(start, end, {"weight": 12, "rate": float(rate)}) for start, end, rate in LINKS])


def saved(path, write):
    write(path)
    return path


def frame(*headings):
    return pd.DataFrame(LINKS, columns=headings)


FORMS = {
    "sparse": lambda _: sparse.csc_matrix(MATRIX),
    "npz": lambda at: saved(at / "m.npz", lambda path: sparse.save_npz(path, sparse.csr_array(MATRIX))),
    "matrix market": lambda at: saved(at / "m.mtx", lambda path: io.mmwrite(path, sparse.coo_array(MATRIX))),
    "digraph": lambda _: graph(nx.DiGraph),
    "multigraph": lambda _: graph(nx.MultiDiGraph, [(start, end, rate / 2) for start, end, rate in 2 * LINKS]),
    "numbered graph": lambda _: nx.from_numpy_array(MATRIX, create_using=nx.DiGraph),
    "graphml": lambda at: saved(at / "m.graphml", lambda path: nx.write_graphml(graph(nx.DiGraph), path)),
    "from and to": lambda _: frame("from", "to", "value"),
    "turned": lambda _: frame("Origin", "Destination", "Rate").iloc[:, ::-1],
    "edge list": lambda _: nx.to_pandas_edgelist(graph(nx.DiGraph)).assign(note="x", km=7),
    "other headings": lambda _: frame("a", "b", "c"),
    "columns": lambda _: frame("from", "to", "rates").to_dict("list"),
    "records": lambda _: frame("from_town", "to_town", "flow").to_dict("records"),
    "triples": lambda _: LINKS,
    "series": lambda _: frame("from", "to", "value").set_index(["to", "from"])["value"],
    "csv": lambda at: saved(at / "m.csv", frame("source", "target", "weight").to_csv),
    "bare csv": lambda at: saved(at / "m.csv", lambda path: frame(0, 1, 2).to_csv(path, header=False, index=False)),
    "xlsx": lambda at: {"file": saved(at / "m.xlsx", frame("from", "to", "n").assign(m=1).to_excel), "column": "n"},
    "square": lambda _: SQUARE,
    "square csv": lambda at: str(saved(at / "m.csv", SQUARE.to_csv)),
    "transposed csv": lambda at: {"file": saved(at / "m.csv", SQUARE.T.to_csv), "transpose": True},
    "pivot": lambda _: PIVOT,
    "pivot as a file": lambda _: {"file": PIVOT},
    "pivot csv": lambda at: saved(at / "m.csv", PIVOT.to_csv),
    "pivot xlsx": lambda at: saved(at / "m.xlsx", PIVOT.rename_axis("Destination").to_excel),
    "pivot read back": lambda _: PIVOT.rename_axis(index="work", columns=None),
    "pivot, said to be one": lambda at: {"file": saved(at / "m.csv", PIVOT.to_csv), "transpose": True},
    "both ends in the corner": lambda at: saved(at / "m.csv", SQUARE.rename_axis("from/to").to_csv),
    "chosen attribute": lambda _: {"file": weight_and_rate(), "column": "rate"},
    "chosen in graphml": lambda at: {
        "file": saved(at / "m.graphml", lambda path: nx.write_graphml(weight_and_rate(), path)),
        "column": "rate",
    },
    "data array": lambda _: xarray.DataArray(MATRIX.T, {"to": NAMES, "from": NAMES}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_matrix_has_from_as_its_row(form, tmp_path):
    for key in KEYS:
        np.testing.assert_array_equal(matrix_of(towns(names=NAMES, **{key: FORMS[form](tmp_path)}), key), MATRIX)


@pytest.mark.parametrize("form", ["digraph", "from and to", "csv", "triples", "square", "data array"])
def test_a_labelled_matrix_gives_the_names(form, tmp_path):
    for key in KEYS:
        model = towns(**{key: FORMS[form](tmp_path)})
        assert (
            pd.DataFrame(matrix_of(model, key), model.groups, model.groups).loc[NAMES, NAMES].values.tolist()
            == MATRIX.tolist()
        )


def test_an_undirected_edge_runs_both_ways_and_a_loop_once():
    edges = nx.Graph([(30, 10), (10, 10)])
    assert matrix_of(towns(names=[10, 20, 30], influence=edges), "influence").tolist() == [
        [1, 0, 1],
        [0, 0, 0],
        [1, 0, 0],
    ]


def test_codes_may_have_lost_their_zeros():
    model = towns(names=["01001", "01003"], movement=pd.DataFrame({"from": [1003.0], "to": [1001], "rate": [2]}))
    assert matrix_of(model, "movement").tolist() == [[0, 0], [2, 0]]


def test_the_diagonal_of_movement_is_ignored():
    generator = MATRIX - np.diag(MATRIX.sum(axis=1))
    for rates in (
        generator,
        pd.DataFrame(generator, NAMES, NAMES),
        SQUARE.where(np.not_equal.outer([*SQUARE.index], [*SQUARE.columns])),
    ):
        np.testing.assert_array_equal(matrix_of(towns(names=NAMES, movement=rates), "movement"), MATRIX)


def test_a_square_matrix_may_be_labelled_home_and_work():
    labels = ["home", "work"]
    model = towns(influence=pd.DataFrame([[1, 2], [3, 4]], labels, labels))
    assert model.influence == ((1, 2), (3, 4))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([*LINKS, ("north", "suoth", 1)], 'unknown town "suoth". Did you mean "south"'),
        ([*LINKS, LINKS[0]], 'row 4: the pair "east", "south" comes twice'),
        ([*LINKS, ("north", "east", -1)], '0 or more, not -1, for the rate of movement from "north" to "east"'),
        (frame("from", "to", "rate").assign(rate=[1, 2, None, 3]), 'row 2: "" is not a number'),
        (frame("from", "to", "a").assign(b=1), 'needs one column of values, and has "a", "b"'),
        (graph(nx.DiGraph, [("north", "west", 1)]), 'the graph: unknown town "west"'),
        (nx.DiGraph([("north", "south", {"weight": 2}), ("south", "east")]), 'from "south" to "east" has no number'),
        (SQUARE.rename(index={"east": "west"}, columns={"east": "west"}), 'unknown town "west"'),
        (SQUARE.loc[NAMES[:2], NAMES[:2]], 'It lacks "east"'),
        (SQUARE.to_dict(), "could be the rows or the columns"),
        ([*LINKS, ("EAST", "south", 1)], '"east", "south" comes twice, in two spellings'),
        (weight_and_rate(), 'have "weight", "rate". Choose one'),
        (frame("from", "to", "rate").assign(weight=12), 'has "rate", "weight". Choose it'),
        (frame("from", "to", "rate").assign(compartment="S"), "holds for every compartment"),
        (sparse.eye_array(2), "expected 3 rows of 3 numbers"),
    ],
)
def test_a_matrix_that_does_not_fit_is_refused(matrix, message):
    with pytest.raises(pf.ModelError, match=message):
        towns(names=NAMES, movement=matrix)


def test_two_spellings_do_not_make_two_towns():
    with pytest.raises(pf.ModelError, match="Spell each town one way"):
        towns(movement=[*LINKS, ("North", "east", 1)])


def test_a_model_file_finds_its_tables_beside_it(tmp_path):
    frame("origin", "destination", "rate").to_csv(tmp_path / "moves.csv", index=False)
    (tmp_path / "towns.csv").write_text(
        "Towns in 2020\n\nTown;S;U;beta\nEast;30;3;0,5\nnorth;10;1;1\nsouth;20;2;2\nTotal;60;6;\n"
    )
    (tmp_path / "model.toml").write_text(
        '[groups.town]\nmovement = { rates = "moves.csv", factor = "beta" }\n[compartments]\nS = "towns.csv"\n'
        'U = { file = "towns.csv" }\n[parameters]\nbeta = "towns.csv"\nk = { file = "towns.csv", column = "U" }\n'
        '[transitions]\nstart = "S -> U: k * S"'
    )
    model = pf.load(tmp_path / "model.toml")
    assert model.groups == ("east", "north", "south")
    assert dict(model.compartments) == {"S": (30, 10, 20), "U": (3, 1, 2)}
    assert dict(model.parameters) == {"beta": (0.5, 1, 2), "k": (3, 1, 2)}


BY_TOWN = pd.DataFrame({"town": ["south", "north"], "value": [2, 1]})
BY_BOTH = xarray.DataArray([[4, 2], [3, 1]], {"town": ["south", "north"], "age": ["adult", "teen"]})


def test_values_in_a_call_are_read_and_recorded(tmp_path):
    BY_TOWN.to_csv(tmp_path / "town.csv")
    model = age_by_town()
    expected = pf.simulate(model, parameters={"beta": [1, 2, 1, 1]}, initial={"U": [1, 2, 1, 2]}, end=0.1, points=2)
    for value in (tmp_path / "town.csv", {"file": str(tmp_path / "town.csv")}, BY_TOWN, BY_TOWN.set_index("town")):
        for initial in ({"U": value}, {"U[teen]": value, "U[adult]": {"north": 1, "south": 2}}):
            result = pf.simulate(model, parameters={"beta[teen]": value}, initial=initial, end=0.1, points=2)
            xarray.testing.assert_equal(result, expected)
            assert "csv" not in result.attrs["options"]
            xarray.testing.assert_equal(pf.rerun(result), expected)


def test_a_table_of_values_must_have_each_stratum_once():
    table = BY_BOTH.to_dataframe("k").reset_index()
    for rows, message in (([0, 1, 2], 'no value for "teen, north"'), ([0, 1, 2, 3, 3], "has more than one value")):
        with pytest.raises(pf.ModelError, match=message):
            age_by_town(parameters={"beta": table.iloc[rows]})


def test_a_schedule_may_differ_along_some_axes(tmp_path):
    over_time = xarray.concat([BY_BOTH, 10 * BY_BOTH], pd.Index([0, 5], name="time"))
    of_teens = over_time.sel(age="teen", drop=True)
    for array, first in ((over_time, (1, 2, 3, 4)), (of_teens, (1, 2, 1, 2))):
        long = array.to_dataframe("beta").reset_index()
        long.to_csv(tmp_path / "beta.csv", index=False)
        forms = [
            array,
            array.transpose(..., "time"),
            long,
            long.set_index(list(array.dims))["beta"],
            tmp_path / "beta.csv",
        ]
        for form in [*forms, array.to_pandas()] if array.ndim == 2 else forms:
            schedule = age_by_town(parameters={"beta": form}).schedules["beta"]
            assert (schedule.times, schedule.values) == ((0, 5), (first, tuple(10 * own for own in first)))
    changed = pf.Model(extends=age_by_town(), parameters={"beta[adult]": of_teens})
    assert changed.schedules["beta"].values == ((3, 3, 1, 2), (3, 3, 10, 20))
    with pytest.raises(pf.ModelError, match='lacks a value for some group at time 5: "north"'):
        age_by_town(parameters={"beta": long[:-1]})


def test_a_child_changes_one_axis_and_keeps_the_rest():
    parent = age_by_town([[0, 1], [2, 0]])
    child = pf.Model(extends=parent, groups={"town": {"influence": np.eye(2), "movement": {"factor": 3}}})
    age, town = child._axes
    assert age.mixing.dense().tolist() == [[2, 0.5], [1, 1]]
    assert (town.per_head, town.factor, town.movement.values.tolist()) == (False, "3.0", [1, 2])
    assert pf.Model(extends=parent, groups={"town": {"movement": False}}) == age_by_town()
    with pytest.raises(pf.ModelError, match=r"has the axes .* Say which, as in \[groups.town\]"):
        pf.Model(extends=parent, groups={"influence": np.eye(2)})


def test_a_parent_s_values_hold_along_a_new_axis():
    """Five towns, as there are five ages."""
    names = list("abcde")
    child = pf.Model(extends="suar-age", groups={"town": {"names": names, "influence": np.eye(5)}})
    assert list(child.axes) == ["group", "town"]
    expected = pf.simulate("suar-age", end=1, points=2).U
    np.testing.assert_allclose(pf.simulate(child, end=1, points=2).U.sel(town="c"), expected, rtol=1e-8)
    fewer = pf.Model(extends=child, groups={"town": {"names": names[:2], "influence": False}})
    assert fewer.parameters["pi3"] == 0.05
    assert fewer.compartments["S"][:4] == (500, 500, 1000, 1000)
    assert pf.Model(extends=child, groups={"town": False}) == pf.load("suar-age")
    with pytest.raises(pf.ModelError, match='differ along the axis "town", which has changed'):
        pf.Model(extends=age_by_town(), groups={"town": False})


def test_work_beside_age_bands_is_a_setting():
    bands = ["0-19", "20+"]
    survey = pd.DataFrame([[1, 2], [3, 4]], bands, bands)
    assert pf.contact_matrix(survey.rename_axis("work")).values.tolist() == [[1, 2], [3, 4]]
    assert pf.contact_matrix(survey.rename_axis("to")).values.tolist() == [[1, 3], [2, 4]]


@pytest.mark.parametrize("key", KEYS)
def test_tuples_are_links_between_numbered_towns(key):
    ring = [(1, 2, 0.5), (2, 3, 0.1), (3, 1, 0.2)]
    expected = [[0, 0.5, 0], [0, 0, 0.1], [0.2, 0, 0]]
    for links in ([*ring, (1, 3, 0)], [(str(start), str(end), rate) for start, end, rate in ring]):
        assert matrix_of(towns(names=[1, 2, 3], **{key: links}), key).tolist() == expected
        assert matrix_of(towns(**{key: links}), key).tolist() == expected
    with pytest.raises(pf.ModelError, match="could be links or a 3 by 3 matrix"):
        towns(names=[1, 2, 3], **{key: ring})
    assert matrix_of(towns(names=[1, 2, 3], **{key: [*map(list, ring)]}), key)[1, 0] == 2
    assert matrix_of(towns(names=NAMES, **{key: ring}), key)[1, 0] == 2


def test_plain_groups_take_tuples_in_doubt_as_a_matrix():
    with pytest.warns(UserWarning, match="are read as a matrix"):
        model = pf.Model(
            extends=towns(names=NAMES),
            groups={"town": False, "group": {"names": [1, 2], "influence": [(1, 2), (2, 1)]}},
        )
    assert model.influence == ((1, 2), (2, 1))


def test_links_of_one_age_are_not_used_for_all():
    links = frame("from", "to", "rate").assign(age="teen")
    aged = pf.Model(extends=towns(names=NAMES), groups={"town": False, "age": {"names": ["teen", "adult"]}})
    with pytest.raises(pf.ModelError, match=r"holds for every age.*factor"):
        pf.Model(extends=aged, groups={"town": {"movement": links}})
    with pytest.raises(pf.ModelError, match="holds for every age"):
        pf.split(aged, axis="town", movement=links)
    chosen = pf.Model(extends=aged, groups={"town": {"names": NAMES, "movement": {"file": links, "select": "teen"}}})
    np.testing.assert_array_equal(chosen._axes[1].movement.dense(), MATRIX)


def in_order(order, axis="town", **more):
    """Return the same model, with its towns in some order."""
    matrix = MATRIX[order][:, order]
    own = {
        "names": [NAMES[place] for place in order],
        "influence": matrix,
        "movement": {"rates": matrix, "factor": "beta"},
    }
    return pf.Model(
        groups=own if axis == "group" else {**more, axis: own},
        compartments={"S": 9, "U": dict(zip(NAMES, (1, 2, 3), strict=True))},
        parameters={"beta": 2, "k": {"times": [0, 1], "values": [1, dict(zip(NAMES, (4, 5, 6), strict=True))]}},
        events={"change": {"at": 1, "set": {"beta": dict(zip(NAMES, (7, 8, 9), strict=True))}}},
        transitions=SIS,
    )


@pytest.mark.parametrize(("axis", "more"), [("group", {}), ("town", {}), ("town", {"age": {"names": ["teen", "old"]}})])
def test_what_is_inherited_follows_its_labels(axis, more, tmp_path):
    parent = in_order([0, 1, 2], axis, **more)
    pf.save(parent, tmp_path / "parent.toml")
    names = {"names": ["east", "north", "south"]}
    for source in (parent, tmp_path / "parent.toml"):
        child = pf.Model(extends=source, groups=names if axis == "group" else {axis: names})
        assert child == in_order([2, 0, 1], axis, **more)


def test_new_names_rename_an_axis_only_if_all_are_new():
    parent = in_order([0, 1, 2])
    renamed = pf.Model(extends=parent, groups={"town": {"names": ["a", "b", "c"]}})
    assert renamed.compartments == parent.compartments
    np.testing.assert_array_equal(matrix_of(renamed, "movement"), MATRIX)
    names = {"names": ["west", "north", "south"]}
    with pytest.raises(pf.ModelError, match="only some of these names are kept"):
        pf.Model(extends=parent, groups={"town": names})
    with pytest.raises(pf.ModelError, match="inherited values differ"):
        pf.Model(extends=parent, groups={"town": names | {"influence": False, "movement": False}})
    assert pf.Model(extends=towns(names=NAMES, influence=np.eye(3)), groups={"town": names}).groups[0] == "west"
