"""Reading edge lists, against networkx."""

import tempfile
from collections.abc import Callable
from pathlib import Path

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


def main() -> bool:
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


def _reader(path: Path) -> Callable[[int], int]:
    return lambda _: len(pf.network(path))


def _peer(path: Path, options: dict) -> Callable[[int], int]:
    return lambda _: len(nx.read_edgelist(path, **options))
