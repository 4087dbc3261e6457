"""Files as agencies, archives and other programs publish them. The contents are made up."""

import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import io as scipy_io
from scipy import sparse

import peerflow as pf
from tests.support import model_of, shared_file

pytestmark = pytest.mark.filterwarnings("ignore:At a bound", "ignore:Not identifiable")

DECAY = model_of({"U": 100}, "U -> : k * U", parameters={"k": 0.1}, units={"t": "years"})
ROWS = "2015,100\n2016,80\n2017,64\n"


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(content, name="data.csv"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def fit(content, name="data.csv", **options):
    return pf.fit(DECAY, saved(content, name), ["k"], starts=1, seed=1, intervals="none", **options)


def series(content, **options):
    result = fit(content, **options)
    return dict(zip(result["t_start"].values.round(4).tolist(), result["observed"].values.tolist(), strict=True))


def zipped(data):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("folder/data.csv", data)
    return stream.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "Year,U\n" + ROWS + '"---"\n"Dataset: made up"\n"2015 to 2017, by year"\n"1. A caveat"\n',
        "Year,U\n" + ROWS + "Total,244\nSource: a registry, 2020\n* Provisional\n[1] See the report\n",
        "Year,U\n" + ROWS + "Total 2015-2017,244\nNotes\nLast updated in May\n",
        '"Notes"\t"Year"\t"U"\n\t2015\t100\n\t2016\t80\n\t2017\t64\n"Total"\t\t244\n"---"\n"Help: see a, b, c"\n',
        "Indicator,2015,2016,2017\nU,100,80,64\n",
        "Users by year\n\nYear,2017,2016,2015,Total\nU,64,80,100,244\nSource: a registry\n",
        '"Country Name","Indicator Name","2015 [YR2015]","2016 [YR2016]","2017 [YR2017]",\n"Here","U",100,80,64,\n',
        "Entity,Code,Year,U\nHere,H,2015,100\nHere,H,2016,80\nHere,H,2017,64\n",
        "geo,indicator,TIME_PERIOD,OBS_VALUE\nH,U,2015,100\nH,U,2016,80\nH,U,2017,64\n",
    ],
)
def test_a_table_is_found_among_all_that_surrounds_it(text):
    assert series(text) == {2015: 100, 2016: 80, 2017: 64}


@pytest.mark.parametrize(
    ("suffix", "pack"), [("gz", gzip.compress), ("bz2", bz2.compress), ("xz", lzma.compress), ("zip", zipped)]
)
def test_compressed_files(suffix, pack):
    assert len(series(pack(f"Year,U\n{ROWS}".encode()), name=f"data.csv.{suffix}")) == 3
    assert len(pf.network(saved(pack(b"*Vertices 3\n*Edges\n1 2\n"), f"club.net.{suffix}"))) == 3
    assert pf.load(saved(pack(DECAY.to_toml().encode()), f"model.toml.{suffix}")) == DECAY
    with pytest.raises(pf.ModelError, match="cannot be unpacked"):
        fit(pack(ROWS.encode() * 9)[:-9], f"cut.csv.{suffix}")


def test_a_compressed_file_is_held_to_its_unpacked_size():
    with pytest.raises(pf.ModelError, match="larger than 20 MB"):
        pf.load(saved(gzip.compress(b" " * 21_000_000, 1), "model.toml.gz"))


@pytest.mark.parametrize("mark", ["Suppressed", ":", "*", "<5", "[c]", "x", "-", "Not available"])
def test_a_suppressed_cell_is_a_gap_with_a_note(mark):
    with pytest.warns(UserWarning, match="Suppressed cells are left out"):
        assert series(f"Year,U\n2015,100\n2016,{mark}\n2017,64\n2018,{mark}\n") == {2015: 100, 2017: 64}


def test_a_flagged_value_is_used_with_a_note():
    with pytest.warns(UserWarning, match='Flagged values, such as "80 p"'):
        assert series("Year,U\n2015,100\n2016,80 p\n2017*,64*\n") == {2015: 100, 2016: 80, 2017: 64}


def test_a_last_row_with_a_typing_error_is_no_note():
    with pytest.raises(pf.ModelError, match=r'line 5.*"2O18" is not a number'):
        fit("Year,U\n" + ROWS + "2O18,51\n")


@pytest.mark.parametrize(
    ("text", "second"),
    [
        ("Year,Month,U\n2020,December,100\n2021,Jan,80\n", 2021),
        ("U,month,year\n100,12,2020\n80,2,2021\n", 2021.0833),
        ("Year,Quarter,U\n2020,Q4,100\n2021,Q2,80\n2021,Total,80\n", 2021.25),
        ("Year,Month,Day,U\n2020,12,31,100\n2021,1,2,80\n", 2021.0027),
        ("Year,Week,U\n2020,53,100\n2021,1,80\n", 2021.0082),
    ],
)
def test_a_year_and_its_parts_are_one_date(text, second):
    assert list(series(text))[1] == second


PLACES = [
    "Entity,Year,U\nNorth,2015,100\nNorth,2016,80\nSouth,2015,100\nSouth,2016,95\n",
    "Entity,Year,U\nNorth,2015,100\nNorth,2016,80\nSouth,2017,100\n",
    "Clinic,Year,U\nNorth,2015,100\nSouth,2015,100\nNorth,2016,80\nSouth,2016,95\n",
    "Country,Indicator,2015,2016\nNorth,U,100,80\nSouth,U,100,95\n",
]


@pytest.mark.parametrize("text", PLACES)
def test_places_are_never_pooled_unasked(text, command):
    column = text.split(",")[0]
    with pytest.raises(pf.ModelError, match=f'"North", "South". They are not pooled.*select=."{column}": "North"'):
        fit(text)
    for select in ({column: "North"}, {column.lower(): "north"}, "North"):
        assert series(text, select=select) == {2015: 100, 2016: 80}
    assert fit(text, select={column: ["North", "South"]}).sizes["observation"] > 2
    pf.save(DECAY, "decay.toml")
    assert "0.2231" in command(f"fit decay.toml data.csv --free k --select {column}=North --starts 1").out


@pytest.mark.parametrize("label", ["", "NORTH", "North*"])
def test_rows_that_may_belong_to_the_chosen_place_are_not_dropped_in_silence(label):
    text = f"place,year,U\nNorth,2015,100\nNorth,2016,80\n{label},2017,64\nSouth,2015,9\n"
    with pytest.warns(UserWarning, match="1 in all. They are left out"):
        assert series(text, select="North") == {2015: 100, 2016: 80}


def test_places_that_have_only_numbers_and_plans_for_several():
    text = "district,time,U\n" + "".join(f"{place},{time},{100 - time}\n" for place in (101, 102) for time in range(3))
    with pytest.raises(pf.ModelError, match='several of "district"'):
        fit(text, observe={"U": "U"})
    assert len(series(text, select={"district": 101})) == 3
    plan = {"file": saved("Region,time,k\nNorth,0,1\nSouth,0,2\n")}
    with pytest.raises(pf.ModelError, match="not pooled"):
        pf.Model(extends=DECAY, parameters={"k": plan})
    assert pf.Model(extends=DECAY, parameters={"k": plan | {"select": "South"}}).schedules["k"].values == (2,)


def test_repeated_measurements_are_kept():
    assert fit("replicate,time,U\n1,0,100\n2,0,99\n1,1,80\n2,1,81\n", observe={"U": "U"}).sizes["observation"] == 4


def test_a_rate_is_not_divided_by_the_population_and_a_count_says_that_it_is():
    text = "Year,Population,Deaths,Rate per 100\n2015,200,200,100\n2016,200,160,80\n"
    with pytest.warns(UserWarning, match="has the unit"):
        assert series(text, observe={"Rate per 100": "U"}) == {2015: 100, 2016: 80}
    assert "scaled to the model's size of 100" in fit(text, observe={"Deaths": "U"}).notes


@pytest.mark.parametrize(
    "bands",
    [
        ("Less than 10 years", "10-19 years", "20 years and over"),
        ("Aged 9 and under", "Aged 10 to 19", "Aged 20 or older"),
        ("Y_LT10", "Y10-19", "Y_GE20"),
        ("Under 10", "10 to under 20", "Over 20"),
        ("<= 9", "10 through 19", "More than 19"),
        ("0\u20139", "10\u201319", "\u226520"),
    ],
)
def test_agencies_age_bands(bands):
    rows = [*zip(bands, (300, 200, 600), strict=True), ("All ages", 1100)]
    frame = pd.DataFrame([rows[1], rows[0], *rows[2:]], columns=["age", "people"])
    for pyramid in (saved(frame.to_csv(index=False)), frame, frame[:3].set_index("age"), dict(rows[:3])):
        matrix = pf.contact_matrix([[4, 2, 1], [0.5, 1, 3], [0.5, 1, 2]], pyramid, ["0-19", "20+"], bands=10)
        assert matrix.values.ravel() == pytest.approx([4.2, 1.8, 1.5, 2])


def test_a_contact_matrix_in_long_form():
    pairs = [("10+", "10+", 3), ("10+", "5-9", 1), ("5-9", "10+", 2), ("5-9", "5-9", 4)]
    frame = pd.DataFrame(pairs, columns=["participant", "contact", "mean"])
    right = [[4, 2], [1, 3]]
    settings = pd.concat([frame.assign(setting="home"), frame.assign(setting="work", mean=0)])
    for table in (
        frame,
        frame[["mean", "contact", "participant"]],
        frame.set_index(["participant", "contact"])["mean"],
    ):
        assert pf.contact_matrix(table).values.tolist() == right
    path = saved(settings.to_csv(index=False))
    with pytest.raises(pf.ModelError, match='several of "setting": "home", "work"'):
        pf.contact_matrix(path)
    assert pf.contact_matrix(path, select="home").values.tolist() == right
    with pytest.raises(pf.ModelError, match='no row for the pair "5-9", "5-9"'):
        pf.contact_matrix(saved(frame[:3].to_csv(index=False)))


def ties_of(source, **options):
    graph = pf.network(source, **options).to_networkx()
    return len(graph), graph.is_directed(), sorted(graph.edges(data="weight"))


ARCS = 3, True, [(1, 2, 1), (2, 1, 1), (2, 3, 2)]
TIES = 4, False, [(1, 2, 1), (2, 3, 1)]


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("%%MatrixMarket matrix coordinate pattern symmetric\n% made up\n4 4 2\n2 1\n3 2\n", TIES),
        ("%MatrixMarket matrix coordinate real general\n3 3 3\n1 2 1\n2 1 1\n2 3 2\n", ARCS),
        ("DL n=4\nformat = nodelist1\ndata:\n1 2\n2 1 3\n3 2\n", TIES),
        ("dl n=3 format=edgelist1\ndata:\n1 2\n2 1 1\n2 3 2\n", ARCS),
        ("DL N = 3\nDATA:\n0 1 0\n1 0 2\n0 0 0\n", ARCS),
        ("dl n=4, format=lowerhalf diagonal=absent\ndata:\n1\n0 1\n0 0 0\n", TIES),
        ("dl n=3\nlabels embedded\ndata:\n3 2 1\n3 0 0 0\n2 2 0 1\n1 0 1 0\n", ARCS),
        ("dl n=3 format=edgelist1\nlabels:\n3,2,1\ndata:\n3 2\n2 3\n2 1 2\n", ARCS),
        ("*Network club\n*Vertices 4\n*Edges\n1 2\n2 3\n\n*Partition uses.clu\n*Vertices 4\n1\n0\n0\n0\n", TIES),
    ],
)
def test_network_formats_are_told_from_their_contents(text, right):
    assert ties_of(saved(text, "club.txt")) == right


@pytest.mark.parametrize("symmetric", [False, True])
def test_matrix_market_as_scipy_writes_it(symmetric):
    matrix = np.random.default_rng(1).integers(0, 3, (6, 6)) * (1 - np.eye(6))
    matrix = matrix + matrix.T * symmetric
    for form in (matrix, sparse.coo_matrix(matrix)):
        scipy_io.mmwrite("club.mtx", form, symmetry="symmetric" if symmetric else "general")
        assert (nx.to_numpy_array(pf.network("club.mtx").to_networkx(), range(1, 7)) == matrix).all()


def test_a_matrix_market_banner_is_understood_or_refused():
    text = "%%MatrixMarket matrix coordinate pattern\u00a0symmetric\n2 2 1\n2 1\n"
    assert not pf.network(saved(text, "club.mtx")).directed
    with pytest.raises(pf.ModelError, match='"symetric"'):
        pf.network(saved(text.replace("mm", "m"), "club.mtx"))


def test_a_pajek_partition_can_place_people():
    text = '*Network a\n*Vertices 2\n1 "x"\n2 "y"\n*Edges\n1 2\n*Partition uses\n*Vertices 2\n1\n0\n'
    graph = pf.network(saved(text, "a.paj"), state="uses", codes={0: "S", 1: "U"}).to_networkx()
    assert dict(graph.nodes(data="state")) == {"x": "U", "y": "S"}


def test_arrays_as_networks():
    matrix = np.array([[0, 1, 0], [1, 0, 2], [0, 0, 0]])
    for source in (matrix, matrix.tolist(), sparse.csr_array(matrix), sparse.coo_matrix(matrix)):
        assert ties_of(source) == (3, True, [(0, 1, 1), (1, 0, 1), (1, 2, 2)])
    assert ties_of(pd.DataFrame(matrix, [1, 2, 3], [1, 2, 3]).iloc[::-1]) == ARCS
    assert ties_of(pd.DataFrame(ARCS[2], columns=["source", "target", "weight"])) == ARCS
    assert ties_of(np.array([[1, 2], [2, 3], [3, 4]]))[:2] == (4, False)
    with pytest.raises(pf.ModelError, match="could be a matrix of 3 people or a list of 3 ties"):
        pf.network(np.array(ARCS[2]))


@pytest.mark.parametrize(
    "text",
    [
        "20 1 2\n40 2 1\n40 2 3\n60 1 2\n",
        "20\t1\t2\tA\tA\n40\t1\t2\tA\tA\n40\t2\t3\tA\tB\n60\t1\t2\tA\tA\n",
        "t,i,j\n20,1,2\n40,1,2\n40,2,3\n60,1,2\n",
        "source,target,timestamp\n1,2,20\n1,2,40\n2,3,40\n1,2,60\n",
        "1 2 1600000000\n1 2 1600000500\n2 3 1600090000\n1 2 1600090001\n",
        "% sym\n1 2 2 1600000000\n2 3 1 1600090000\n1 2 1 1600090001\n",
    ],
)
def test_contacts_are_summed_over_time_with_a_note(text):
    with pytest.warns(UserWarning, match="time stamps.*summed over time"):
        assert ties_of(saved(text)) == (3, False, [(1, 2, 3), (2, 3, 1)])


def test_a_real_list_of_sensor_contacts():
    path = shared_file("networks/workplace_tij.dat")
    with pytest.warns(UserWarning, match="time stamps"):
        people, _, ties = ties_of(path)
    assert (people, len(ties), sum(weight for *_, weight in ties)) == (92, 755, 9_827)


def test_weighted_ties_are_not_taken_for_contacts():
    graph = nx.karate_club_graph()
    for rows in (graph.edges(data="weight"), [(100 + a, b, weight) for a, b, weight in graph.edges(data="weight")]):
        assert len(ties_of(saved("".join("{} {} {}\n".format(*row) for row in rows)))[2]) == 78


def test_people_may_be_called_na_and_nan():
    assert len(pf.network(saved("source,target\nAnn,Bob\nBob,Na\nAnn,Nan\nBob,NA\n"))) == 4


@pytest.mark.parametrize("people", ["1 A F\n2 B M\n3 B F\n4 C M\n", "a F\nb M\nc M\nd F\n"])
def test_people_without_a_header_are_refused(people):
    with pytest.raises(pf.ModelError, match="needs a header"):
        pf.network(saved("1 2\n2 3\n"), people=saved(people, "people.txt"))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"PAR1\x15\x04", "Parquet"),
        (b"$FL2@(#) SPSS DATA FILE", "SPSS"),
        (gzip.compress(b"X\n\0\0\0\x03\0\x04", mtime=0), "R data"),
        (b'{"nodes": [{"id": 1}], "links": []}', "JSON"),
        (b"digraph G {\n a -> b\n}", "DOT"),
        (b"*Node data\nID age\n", "VNA"),
        (b"dl n=2 nm=2\nlevel labels:\nlikes knows\ndata:\n", 'UCINET file of 2 relations: "likes", "knows"'),
        (b"*Network a\n*Vertices 1\n*Network b\n*Vertices 1\n", 'Pajek project with the networks "a", "b"'),
        (b"%%MatrixMarket matrix coordinate real general\n2 3 1\n1 1 1\n", "square"),
        (b"1 2 {'weight': 'strong'}\n", 'bad "weight"'),
    ],
)
def test_a_format_that_is_not_read_is_named(content, name):
    with pytest.raises(pf.ModelError, match=name):
        pf.network(saved(content, "club.dat"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("TIME,2015,,2016,,2017,\nGEO (Labels)\nU,100,,80,b,64,p\n", 'flagged "b", "p"'),
        ("Year,U,U flag\n2015,100,\n2016,80,c\n2017,64,\n", 'flagged "c"'),
        ("Year,U,Population\n" + ROWS.replace("\n", ",Not Applicable\n"), '"Population" has no numbers'),
        ("Year U\n1 2015 100\n2 2016 80\n3 2017 64\n", "R's row numbers"),
    ],
)
def test_columns_that_hold_no_series_are_left_out_with_a_note(text, words):
    with pytest.warns(UserWarning, match=words):
        assert series(text) == {2015: 100, 2016: 80, 2017: 64}


def test_a_series_whose_index_only_counts_is_over_those_times():
    with pytest.warns(UserWarning, match="the rows' numbers, 0 to 2, are the times"):
        result = pf.fit(DECAY, pd.Series([100, 80, 64], name="U"), ["k"], starts=1, seed=1, intervals="none")
    assert result["estimate"].item() == pytest.approx(-np.log(0.8), 1e-4)


@pytest.mark.parametrize("header", ["Year,Sample Size,Users", "YEAR,SAMPLE_SIZE,users"])
def test_the_columns_that_arguments_name_may_be_in_any_letter_case(header):
    def likelihood(header):
        data = saved(f"{header}\n2020,80,17\n2022,75,19\n")
        return pf.likelihood(DECAY, data, "ode", observe={"users": "binomial(sample_size, U / 400)"}, threads=1)

    result = likelihood(header)
    assert result["log_likelihood"] == likelihood("year,sample_size,users")["log_likelihood"]
    assert pf.rerun(result)["log_likelihood"] == result["log_likelihood"]
