"""Where the boxes of a flow diagram go: cells of a grid, chosen by simulated annealing."""

import math

import numpy as np

from peerflow.model.arrays import Floats, Ints

CELL = np.array([2.9, 1.9])
"""In inches."""
_CLEARANCE = 0.75
_TRIES = 3
_MOVES = 1500


def box_places(count: int, arrows: Ints) -> Floats:
    """Return each box's centre. Arrows, of shape (n, 2), are kept short and uncrossed, and lead rightwards."""
    if not len(arrows):
        return CELL * [(index % 4, -(index // 4)) for index in range(count)]
    columns = min(count, max(4, math.ceil(math.sqrt(1.5 * count))))
    cells = CELL * [(column, -row) for row in range(math.ceil(1.5 * count / columns)) for column in range(columns)]
    lines = np.unique(np.sort(arrows, axis=1), axis=0)
    random = np.random.default_rng(0)
    ends = []
    for _ in range(_TRIES):
        order = random.permutation(len(cells))
        mess = _mess(cells[order[:count]], lines, arrows)
        for heat in np.geomspace(4, 0.03, _MOVES):
            swapped = order.copy()
            pair = [random.integers(count), random.integers(len(cells))]
            swapped[pair] = order[pair[::-1]]
            if (other := _mess(cells[swapped[:count]], lines, arrows)) < mess + heat * random.exponential():
                order = swapped
                mess = other
        ends.append((mess, cells[order[:count]]))
    return min(ends, key=lambda end: end[0])[1]


def _mess(places: Floats, lines: Ints, arrows: Ints) -> float:
    first = places[lines[:, 0]]
    last = places[lines[:, 1]]
    way = (last - first)[:, None]
    to_boxes = places - first[:, None]
    lengths = np.linalg.norm(way, axis=-1)
    aside = (way[..., 0] * to_boxes[..., 1] - way[..., 1] * to_boxes[..., 0]) / lengths
    along = (way * to_boxes).sum(axis=-1) / lengths**2
    through = (abs(aside) < _CLEARANCE) & (along > 0.01) & (along < 0.99)
    straddles = aside[:, lines[:, 0]] * aside[:, lines[:, 1]] < -1e-9
    # An arrow to a box that is listed later should not lead left, and the first box belongs at the top left.
    onward = arrows[arrows[:, 0] < arrows[:, 1]]
    backward = np.sign(places[onward[:, 0], 0] - places[onward[:, 1], 0]) + 1
    size = np.ptp(places, axis=0) @ [0.05, 0.3] + abs(places[0]) @ [0.5, 0.05]
    return 8 * through.sum() + (straddles & straddles.T).sum() + 0.5 * lengths.sum() + 0.4 * backward.sum() + size
