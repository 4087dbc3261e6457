"""Reading edge lists and timed contacts, against networkx."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

import peerflow as pf
from benchmarks.timing import in_turn, ratio, speed

TIES = 100_000
FORMS = {  # A line, and how networkx reads it.
    "numbers": ("{0} {1}\n", {"nodetype": int, "data": False}),
    "numbers and weights": ("{0},{1},{2:.3f}\n", {"nodetype": int, "delimiter": ",", "data": [("weight", float)]}),
    "names": ("p{0}\tp{1}\n", {"data": False}),
}
CONTACTS = 200_000
_SENSOR = {"time": "t", "duration": 20}
_SPELLS = {"during": ("start", "end")}
TIMED_FORMS = {  # A header, a line, and the keys.
    "a sensor's t i j": ("", "{t} {i} {j}\n", _SENSOR),
    "Unix times, with classes": ("", "{unix}\t{i}\t{j}\t3A\t4B\n", _SENSOR),
    "named people, in CSV": ("source,target,t\n", "p{i},p{j},{t}\n", _SENSOR),
    "dates, in CSV": ("t,i,j\n", "{date},{i},{j}\n", _SENSOR),
    "spells": ("source,target,start,end\n", "{i},{j},{start:.4f},{end:.4f}\n", _SPELLS),
    "spells between dates": ("source,target,start,end\n", "p{i},p{j},{date},{end_date}\n", _SPELLS),
}


def main() -> bool:
    return _edge_lists() & _timed_contacts()


def _timed_contacts() -> bool:
    """networkx is given the two people and the time as a plain number, whatever form peerflow is given."""
    print(f"\nReading {CONTACTS:,} timed contacts among 1,000 people, against networkx {nx.__version__}", flush=True)
    right = True
    rows = _contacts()
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "plain.txt")
        plain.write_text("".join("{i} {j} {t}\n".format_map(row) for row in rows))
        for name, (header, form, keys) in TIMED_FORMS.items():
            path = Path(folder, "contacts.txt")
            path.write_text(header + "".join(map(form.format_map, rows)))
            ours, theirs = in_turn(5, (_reader(path, **keys), 1), (_multigraph(plain), 1))
            ratio(f"{name}, {np.median(ours.seconds):.2f} s", theirs.seconds, ours.seconds)
            network = pf.network(path, **keys)
            right &= len(network.as_undirected().ties()[0]) == len({frozenset((row["i"], row["j"])) for row in rows})
    return right


def _contacts() -> list[dict]:
    """Nearly every contact has a time of its own, and most are between a new pair."""
    chance = np.random.default_rng(1)
    firsts = chance.integers(1_000, size=CONTACTS)
    seconds = (firsts + chance.integers(1, 1_000, size=CONTACTS)) % 1_000
    times = np.sort(chance.integers(2_000, 2_000_000, size=CONTACTS))
    ends = times + chance.integers(20, 2_000, size=CONTACTS)
    first_day = np.datetime64("2024-03-01")
    columns = {
        "i": firsts,
        "j": seconds,
        "t": times,
        "unix": times + 1_700_000_000,
        "start": times / 3_600,
        "end": ends / 3_600,
        "date": first_day + times.astype("m8[s]"),
        "end_date": first_day + ends.astype("m8[s]"),
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _multigraph(path: Path) -> Callable[[int], int]:
    return lambda _: len(nx.read_weighted_edgelist(path, create_using=nx.MultiGraph, nodetype=int))


def _edge_lists() -> bool:
    right = True
    with tempfile.TemporaryDirectory() as folder:
        for name, (form, options) in FORMS.items():
            print(f"\nReading an edge list of {TIES:,} ties: {name}", flush=True)
            small, large = (_written(Path(folder, f"{ties}.txt"), form, ties) for ties in (TIES, 10 * TIES))
            ours, theirs, tenfold = in_turn(5, (_reader(small), 1), (_peer(small, options), 1), (_reader(large), 1))
            speed("peerflow", ours)
            speed(f"networkx {nx.__version__}", theirs)
            ratio("Ratio", theirs.seconds, ours.seconds)
            ratio("The time for ten times as many", tenfold.seconds, ours.seconds)
            graphs = pf.network(small).to_networkx(), nx.read_edgelist(small, **options)
            right &= nx.utils.edges_equal(*(graph.edges(data="weight", default=1) for graph in graphs))
    return right


def _written(path: Path, form: str, ties: int) -> Path:
    chance = np.random.default_rng(1)
    pairs = chance.permutation(pf.network("random", population=ties // 4, seed=1).ties()[0]).tolist()
    path.write_text("".join(form.format(*pair, 0.1 + chance.random()) for pair in pairs))
    return path


def _reader(path: Path, **keys: Any) -> Callable[[int], int]:
    return lambda _: len(pf.network(path, **keys))


def _peer(path: Path, options: dict) -> Callable[[int], int]:
    return lambda _: len(nx.read_edgelist(path, **options))
