import numpy as np
import pytest
from scipy import sparse

from peerflow.numerics.perron_root import perron_root
from peerflow.numerics.sparse_systems import suits_elimination
from tests.support import slow
from tests.towns import links_of


@pytest.mark.parametrize("shape", ["ring", "star", "tree", "map", "random"])
@pytest.mark.parametrize("ages", [1, slow(3)])
def test_only_a_random_graph_is_left_to_iteration(shape, ages):
    links = sparse.kronsum(np.ones((ages, ages)), links_of(shape, 5_000))
    assert suits_elimination(links) == (shape != "random")


def test_the_bounds_hold_the_root_of_a_path_whose_spectral_gap_is_tiny():
    size = 5_000
    path = sparse.diags_array([np.ones(size - 1)] * 2, offsets=[-1, 1], format="csr")
    exact = 2 * np.cos(np.pi / (size + 1))
    estimate, lower, upper = perron_root(path, sparse.eye_array(size, format="csr"), np.ones(size))
    assert lower <= exact <= upper <= lower * (1 + 2e-9)
    assert estimate == pytest.approx(exact, rel=1e-9)
