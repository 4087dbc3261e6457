"""Large sparse linear systems whose diagonal dominates, or nearly so.

Elimination is quick on a ring, a star, a tree or a map, where iteration is slow. On a random graph it would fill the
matrix in, and there iteration is quick. The matrix's graph tells the two apart.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Solve = Callable[[NDArray[Any]], NDArray[Any]]
"""Gives the solution for a right-hand side. It may be poor, or NaN, if the matrix is all but singular."""
_HUB = 10
"""An unknown with so many times the mean number of neighbours is eliminated last."""
_WIDTH = 5
"""The widest envelope that is eliminated, in square roots of the order. That of a map is about 1."""
_MOST_NEIGHBOURS = 100
_MOST_FILL = 1.2
_MOST_ITERATIONS = 2_000


def suits_elimination(matrix: Any) -> bool:
    graph = (matrix != 0).tocsr()
    graph = (graph + graph.T).tocsr()
    return _is_narrow(graph) or _is_like_a_tree(graph)


def _is_like_a_tree(graph: Any) -> bool:
    """Eliminate, round by round, each unknown with fewer neighbours than any of those. Tell whether few are left."""
    from scipy.sparse import eye_array

    few = _WIDTH * np.sqrt(graph.shape[0])
    graph = graph + eye_array(graph.shape[0], dtype=bool, format="csr")
    most_entries = _MOST_FILL * graph.nnz
    rng = np.random.default_rng(0)
    while graph.shape[0] > few:
        ranks = np.diff(graph.indptr) + rng.random(graph.shape[0])
        goes = (ranks == np.minimum.reduceat(ranks[graph.indices], graph.indptr[:-1])) & (ranks < _MOST_NEIGHBOURS)
        if graph.nnz > most_entries or goes.mean() < 1 / _MOST_NEIGHBOURS:
            return False
        rows = graph[~goes]
        graph = (rows[:, ~goes] + rows[:, goes] @ rows[:, goes].T).tocsr()
    return True


def _is_narrow(graph: Any) -> bool:
    """Tell whether the envelope is narrow in Cuthill and McKee's order, once a few hubs have been set aside."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    widest = _WIDTH * np.sqrt(graph.shape[0])
    degrees = np.diff(graph.indptr)
    hubs = np.argsort(-degrees)[: min(int(widest), np.count_nonzero(degrees > _HUB * degrees.mean()))]
    others = np.delete(np.arange(len(degrees)), hubs)
    graph = graph[others][:, others]
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    entries = graph[order][:, order].tocoo()
    widths = np.zeros(len(order))
    np.maximum.at(widths, entries.row, entries.row - entries.col)
    return bool(np.sqrt(np.mean(widths**2)) <= widest)


def solver_for(matrix: Any, eliminates: bool, tolerance: float) -> Solve:
    """An iterative solution's residual is at most the share `tolerance` of the right-hand side, if it converges."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import bicgstab, splu

    if eliminates:
        try:
            return splu(matrix.tocsc(), diag_pivot_thresh=0, relax=1, panel_size=4).solve
        except RuntimeError:  # It is singular.
            return lambda wanted: np.full_like(wanted, np.nan)
    rows = matrix.tocsr()
    diagonal = rows.diagonal()
    jacobi = diags_array(1 / np.where(diagonal == 0, 1, diagonal)).tocsr()

    def solve(wanted: NDArray[Any]) -> NDArray[Any]:
        size = abs(wanted).max() or 1.0  # SciPy's tests for a breakdown are absolute.
        first = _irregular(jacobi @ wanted / size)
        with np.errstate(all="ignore"):
            return size * bicgstab(rows, wanted / size, first, rtol=tolerance, maxiter=_MOST_ITERATIONS, M=jacobi)[0]

    return solve


def _irregular(vector: NDArray[Any]) -> NDArray[Any]:
    """BiCGSTAB breaks down if its first residual is a left eigenvector, as a uniform one is of movement."""
    return vector * np.random.default_rng(0).random(len(vector))
