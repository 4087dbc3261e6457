"""A table means the same as a file, a workbook, a DataFrame or a mapping; wide or long; with row numbers or without."""

import csv

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import peerflow as pf
from tests.support import model_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DECAY = model_of({"U": 100, "V": 50}, "U -> : k * U", "V -> : j * V", parameters={"k": 0.1, "j": 0.2})
PEERS = model_of({"S": 3, "U": 1}, "S -> U: S * (0.1 + contacts(U))", "U -> S: U", using=["U"])
GROUPS = ["teen", "adult", "old"]
quickly = settings(max_examples=3, derandomize=True, deadline=None, phases=[Phase.generate])
seeds = st.integers(0, 2**16).map(np.random.default_rng)


def forms_of(frame, folder):
    """Yield a name and a form, for a table that has no index of its own."""
    from_one = frame.set_axis([str(number + 1) for number in range(len(frame))])
    shouted = frame.rename(columns=lambda name: str(name).swapcase())
    writers = {
        "plain.csv": lambda path: frame.to_csv(path, index=False),
        "pandas.csv": frame.to_csv,
        "case.tsv": lambda path: shouted.to_csv(path, sep="\t", index=False),
        "write_csv.csv": lambda path: from_one.to_csv(path, quoting=csv.QUOTE_NONNUMERIC, na_rep="NA"),
        "write_table.txt": lambda path: from_one.to_csv(
            path, sep=" ", quoting=csv.QUOTE_NONNUMERIC, na_rep="NA", index_label=False
        ),
    }
    for name, write in writers.items():
        write(folder / name)
        yield name, folder / name
    with pd.ExcelWriter(folder / "book.xlsx") as book:
        pd.DataFrame({"a": [1, 2], "b": [3, 4]}).to_excel(book, sheet_name="Other")
        frame.to_excel(book, sheet_name="Ours")
    yield "sheet", {"file": folder / "book.xlsx", "sheet": "ours"}
    yield "frame", frame
    yield "read again", pd.read_csv(folder / "pandas.csv")
    yield "filtered", frame.set_axis(3 * np.arange(len(frame)) + 100)
    yield "mapping", frame.to_dict("list")


def is_the_same_in_every_form(read, frames, right, folder, more=()):
    for frame in frames:
        for name, form in forms_of(frame, folder):
            assert read(form) == right, (name, list(frame.columns))
    for number, form in enumerate(more):
        assert read(form) == right, number


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("forms")


@pytest.mark.slow
@quickly
@given(seeds)
def test_series(folder, chance):
    wide = pd.DataFrame({"year": [2015, 2016, 2018], "U": chance.integers(50, 99, 3), "V": [40, None, 20]})
    long = wide.melt("year", var_name="series")
    across = wide.set_index("year").T
    more = (
        wide.set_index("year"),
        across,
        wide.set_index("year").to_xarray(),
        wide.to_dict("records"),
        wide.to_records(),
    )

    def read(data):
        observe = {"U": "poisson(U)", "V": "poisson(V)"}
        return pf.likelihood(DECAY, data, "ode", observe=observe, threads=1)["log_likelihood"].item()

    frames = wide, long, across.rename_axis("series").reset_index()
    is_the_same_in_every_form(read, frames, pytest.approx(read(wide)), folder, more)


@pytest.mark.slow
@quickly
@given(seeds)
def test_schedules(folder, chance):
    table = pd.DataFrame({"time": [0, 1, 2.5], "k": chance.integers(1, 99, 3) / 8})

    def read(form):
        entry = {"file": form} if hasattr(form, "suffix") else form
        return pf.Model(extends=DECAY, parameters={"k": entry}).schedules["k"][:2]

    right = tuple(table["time"]), tuple(table["k"])
    is_the_same_in_every_form(read, [table], right, folder, [table.set_index("time")["k"]])


@quickly
@given(seeds)
def test_draws(folder, chance):
    wide = pd.DataFrame(chance.integers(1, 99, (4, 2)) / 64, columns=["k", "j"])
    long = wide.rename_axis("draw").reset_index().melt("draw", var_name="parameter")

    def read(draws):
        return pf.simulate(DECAY, "ode", draws=draws, runs=4, times=[1], seed=1, threads=1)["U"].values.tolist()

    is_the_same_in_every_form(read, [wide, long], read(wide), folder, [wide.to_xarray(), wide.to_records(index=False)])


@pytest.mark.slow
@quickly
@given(seeds, st.sampled_from([[0, 1, 2, 3], [4, 2, 3, 1], ["ann", "bo", "cy", "di"]]))
def test_waves(folder, chance, people):
    wide = pd.DataFrame(chance.choice(["S", "U"], (4, 3)), columns=[2018, 2020, 2021])
    wide.insert(0, "id", people)
    wide.iloc[1, 2] = None
    long = wide.melt("id", var_name="year", value_name="state")
    indexed = wide.set_index("id")
    named = wide.rename(columns={"id": "pupil", 2018: "use2018", 2020: "use2020", 2021: "use2021"}).assign(sex="f")

    def read(data):
        return pf.likelihood(PEERS, data, network=nx.path_graph(people), threads=1)["log_likelihood"].item()

    more = indexed, indexed.T, indexed.rename_axis(None), long.set_index(["id", "year"])["state"].to_xarray()
    is_the_same_in_every_form(read, [wide, long, named], pytest.approx(read(long)), folder, more)


@quickly
@given(seeds, st.sampled_from([[0, 1, 2, 3], [4, 2, 3, 1], ["ann", "bo", "cy", "di"]]))
def test_people(folder, chance, people):
    table = pd.DataFrame({"id": people, "use": ["yes", "no", None, "no"], "age": chance.integers(12, 19, 4)})[::-1]

    def read(form):
        network = pf.network(
            nx.path_graph(people), people=form, state="use", codes={"yes": "U", "no": "S"}, group="age"
        )
        return network.attributes["state"].tolist(), network.attributes["group"].tolist()

    right = ["U", "S", None, "S"], table["age"].tolist()[::-1]
    more = table.set_index("id"), table.set_index("id").rename_axis(None), table.to_dict("records")
    is_the_same_in_every_form(read, [table.reset_index(drop=True)], right, folder, more)


@pytest.mark.slow
@settings(quickly, max_examples=6)
@given(seeds, st.integers(3, 6), st.sampled_from([int, "p{}x".format]))
def test_ties(folder, chance, size, name_of):
    people = [name_of(number + 1) for number in range(size)]
    tied = (chance.random((size, size)) < 0.3) | np.eye(size, k=1, dtype=bool) | np.eye(size, k=-1, dtype=bool)
    tied &= ~np.eye(size, dtype=bool)
    tied[0, 2], tied[2, 0] = True, False
    matrix = pd.DataFrame(tied.astype(int), people, people)
    pairs = matrix.stack().rename_axis(["ego", "alter"]).reset_index(name="friend")
    edges = pairs[pairs["friend"] == 1][["ego", "alter"]].reset_index(drop=True)
    named = pd.DataFrame(edges.groupby("ego")["alter"].agg(list).tolist()).add_prefix("friend")
    named.insert(0, "id", people)

    def read(source):
        return set(pf.network(source).to_networkx().edges(data="weight"))

    right = {(*edge, 1) for edge in edges.values.tolist()}
    frames = edges, edges.set_axis(["i", "j"], axis=1), pairs, pairs.astype({"friend": bool}), named
    matrix.to_csv(folder / "matrix.csv")
    more = matrix, matrix.astype(bool), folder / "matrix.csv", pd.read_csv(folder / "matrix.csv"), edges.values.tolist()
    is_the_same_in_every_form(read, frames, right, folder, more)


@quickly
@given(seeds)
def test_spells(folder, chance):
    starts = chance.integers(9, size=3)
    table = pd.DataFrame({"start": starts, "end": [10, np.inf, None], "source": [*"abc"], "target": [*"bcd"]})

    def read(source):
        return pf.network(source, during=("start", "end")).timeline.changes["time"].tolist()

    is_the_same_in_every_form(read, [table], [starts[0], 10, *starts[1:]], folder)


@quickly
@given(seeds)
def test_contact_matrices(folder, chance):
    square = pd.DataFrame(chance.integers(1, 99, (3, 3)) / 4, GROUPS, GROUPS)
    long = square.stack().rename_axis(["participant", "contact"]).reset_index(name="mean")

    def read(matrix):
        return pf.contact_matrix(matrix, groups=GROUPS).values.tolist()

    more = square.iloc[::-1], square.values, square.stack(), square.to_dict()
    is_the_same_in_every_form(read, [square.reset_index(names="group"), long], square.values.tolist(), folder, more)


@quickly
@given(seeds)
def test_pyramids(folder, chance):
    bands = ["0-9", "10-19", "20+"]
    down = pd.DataFrame({"age": bands, "people": chance.integers(100, 999, 3)})
    across = down.set_index("age").T.reset_index(drop=True)

    def read(pyramid):
        return pf.contact_matrix(np.eye(3), pyramid, bands)["people"].values.tolist()

    frames = down, down.assign(country="North", year=2020), across, across.assign(year=2020, total=1)
    series = down.set_index("age")["people"]
    more = series, series.to_dict(), series.to_xarray(), series.tolist()
    is_the_same_in_every_form(read, frames, series.tolist(), folder, more)
