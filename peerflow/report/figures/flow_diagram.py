"""A model's flow diagram: a box for each compartment, and an arrow for each way between two.

The boxes go in the cells of a grid, chosen by simulated annealing.
"""

import math
from collections import Counter, defaultdict
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from peerflow.model.arrays import Floats, Ints
from peerflow.model.equations import write
from peerflow.model.errors import ModelError
from peerflow.model.expressions import syntax
from peerflow.model.model import Model, table_of
from peerflow.report.figures.layout.section import Section, patch_key
from peerflow.report.figures.layout.typesetting import Font
from peerflow.report.wording import first_few

_BOX = np.array([0.55, 0.32])
"""Half its width and height. All lengths are in inches."""
_LETTER = np.array([0.062, 0.135])
_LABEL = Font(7)
_RATE = Font(7.5)
_LONGEST_RATE = 34
_WIDEST_TEXT = 1.6
"""It then fits between two boxes."""
_MOST_BOXES = 40
_FEEDERS_OF_A_SINK = 4
_FILLS = {"Counts as using": "#fbe3d0", "Removed": "#e6e6e6", "": "#dcebf5"}
_PATH = np.linspace(0, 1, 101)[:, None]

CELL = np.array([2.9, 1.9])
"""In inches."""
_CLEARANCE = 0.75
_TRIES = 3
_MOVES = 1500


class _DrawnArrow(NamedTuple):
    points: Floats
    text: str
    centre: Floats
    """Of the text."""


def diagram_section(model: Model, title: str = "Flow diagram") -> Section:
    if len(model.compartments) > _MOST_BOXES:
        raise ModelError(
            f"a flow diagram can show {_MOST_BOXES} compartments, and this model has {len(model.compartments)}."
        )
    ways, sinks = _ways(model)
    names = [name for name in model.compartments if name not in sinks]
    between = [way for way in ways if {*way} <= {*names}]
    pairs = np.array([[names.index(name) for name in way] for way in between], int).reshape(-1, 2)
    stretch = np.array([1.2, 1.35]) if len(between) > 2 * len(names) else 1  # Many arrows need room for their texts.
    places = dict(zip(names, _box_places(len(names), pairs) * stretch, strict=True))
    arrows = _arrows(places, ways, between)
    corners = [place + side * _BOX for place in places.values() for side in (-1, 1)]
    corners += [
        end for arrow in arrows for end in (*arrow.points, *(arrow.centre + np.outer([-1, 1], _half_size(arrow.text))))
    ]
    low = np.min(corners, axis=0) - 0.1
    high = np.max(corners, axis=0) + 0.1

    def role(name: str) -> str:
        if name in model.using:
            return "Counts as using"
        return "Removed" if name in model.removed else ""

    def panel(axes: Axes) -> None:
        centred: dict[str, Any] = {"ha": "center", "va": "center", "clip_on": False}
        for name, place in places.items():
            style = {"boxstyle": "round,pad=0,rounding_size=0.08", "facecolor": _FILLS[role(name)], "edgecolor": "#555"}
            axes.add_patch(FancyBboxPatch(tuple(place - _BOX), *(2 * _BOX), linewidth=0.8, **style))  # type: ignore[arg-type]
            label = _LABEL.wrapped(model.labels.get(name, ""), 2 * _BOX[0], most_lines=2)
            size = min(12, 110 / len(name))
            axes.text(place[0], place[1] + 0.15 * bool(label), name, fontsize=size, fontweight="bold", **centred)
            axes.text(place[0], place[1] - 0.13, label, fontsize=_LABEL.size, **centred)
        for points, text, centre in arrows:
            axes.add_patch(
                FancyArrowPatch(path=Path(points), arrowstyle="-|>", mutation_scale=11, color="#666", lw=0.9)
            )
            axes.text(
                centre[0], centre[1], text, fontsize=_RATE.size, bbox={"fc": "white", "lw": 0, "pad": 0.8}, **centred
            )
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        axes.set_axis_off()

    legend = [patch_key(name, color=_FILLS[name]) for name in dict.fromkeys(map(role, names)) if name]
    legend += [patch_key(f"{name}: {model.labels.get(name, role(name) or 'a tally')}", color="none") for name in sinks]
    legend += [patch_key(words, color="none") for words in _on_movement(model)]
    return Section(title, [panel], legend, "diagram", height=high[1] - low[1], width=max(high[0] - low[0] + 0.2, 6))


def _on_movement(model: Model) -> list[str]:
    """Movement changes nobody's compartment, so it has no arrows."""
    names = list(model.compartments)
    moving: dict[str, dict[str, None]] = defaultdict(dict)
    for movement in table_of(model).movements:
        moving[list(model.axes)[movement.axis]][names[movement.compartment]] = None
    return [f"Moving from {axis} to {axis}: {first_few(list(own))}" for axis, own in moving.items()]


def _ways(model: Model) -> tuple[dict[tuple[str, str], list[str]], list[str]]:
    """Return the rates from each place to each other, and the compartments that many feed and none leaves.

    A place is a compartment, "" for outside, or a compartment with a group if people move within it.
    """
    ways = defaultdict(list)
    for name, text in model.transitions.items():
        arrow = syntax.parse_transition(text)
        sources, targets = (Counter(who.name for amount, who in side for _ in range(amount)) for side in arrow[:2])
        rate = write(arrow.rate).replace(" * ", "·").replace(" / ", "/")
        rate = rate if len(rate) <= _LONGEST_RATE else name
        into = {who.name: write(who) for _, who in arrow.targets}
        if sources == targets:
            ways[next(iter(sources)), f"{next(iter(into.values()))} "].append(rate)
        if sources == targets:
            continue
        for source, target in product(sources - targets or [""], targets - sources or [""]):
            ways[source, target].append(rate if into.get(target, "") == target else f"{rate} → {into[target]}")
    sinks = [
        name
        for name in model.compartments
        if sum(target == name for _, target in ways) >= _FEEDERS_OF_A_SINK
        and not any(way[0] == name or way == ("", name) for way in ways)
    ]
    return ways, sinks


def _arrows(
    places: dict[str, Floats], ways: dict[tuple[str, str], list[str]], between: list[tuple[str, str]]
) -> list[_DrawnArrow]:
    """Lay the arrows between boxes, and then put each text and each short arrow where it hides least."""
    curves = {way: _curve(places[way[0]], places[way[1]], 0.13 * (way[::-1] in ways)) for way in between}
    taken = [(place, _BOX) for place in places.values()]
    arrows = []

    def clash(arrow: _DrawnArrow, way: tuple[str, str]) -> float:
        half = _half_size(arrow.text)
        others = np.vstack([[np.inf, np.inf], *(curves[other] for other in curves if other != way)])
        covered = sum(np.clip(half + size + 0.04 - abs(arrow.centre - centre), 0, 0.3).prod() for centre, size in taken)
        near = np.linalg.norm(others - arrow.points[-1], axis=1).min() < 0.15 and way not in between
        return 600 * covered + (abs(others - arrow.centre) < half + 0.03).all(axis=1).sum() + 10 * near

    for way in [*between, *(way for way in ways if way not in between)]:
        text = _RATE.wrapped("\n+ ".join(ways[way]), _WIDEST_TEXT)
        if way in between:
            points = curves[way]
            shares = (0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74, 0.18, 0.82)
            outward = points[len(points) // 2] - (points[0] + points[-1]) / 2
            shift = np.sign(outward.round(6)) * np.maximum(_half_size(text) - 0.1, 0)
            options = [
                _DrawnArrow(points, text, points[int(share * len(points))] + shift * far)
                for far in (0, 1)
                for share in shares
            ]
        else:
            text += f"\nto {way[1].strip()}" if way[0] and way[1] else ""
            options = _short_arrows(places[way[0] or way[1]], text, leaving=bool(way[0]))
        best = min(options, key=lambda option: clash(option, way))
        arrows.append(best)
        curves[way] = best.points
        taken.append((best.centre, _half_size(text)))
    return arrows


def _curve(start: Floats, end: Floats, bend: float) -> Floats:
    across = (end - start)[::-1] * [-1, 1] / np.linalg.norm(end - start)
    points = start + _PATH * (end - start) + across * bend * (0.5 + 4 * _PATH * (1 - _PATH))
    return points[~(abs(points - start) < _BOX + 0.02).all(axis=1) & ~(abs(points - end) < _BOX + 0.02).all(axis=1)]


def _short_arrows(place: Floats, text: str, leaving: bool) -> list[_DrawnArrow]:
    options = []
    for x, y in [
        (0, -1),
        (0, 1),
        (1, -1),
        (-1, -1),
        (1, 1),
        (-1, 1),
        (1, 0),
        (-1, 0),
        (0.5, -1),
        (-0.5, -1),
        (0.5, 1),
        (-0.5, 1),
    ]:
        way = np.array([x, y]) * (1 if leaving else -1)
        points = place + way * (_BOX + 0.01) + 0.34 * _PATH[::10] * way / np.linalg.norm(way)
        options.append(
            _DrawnArrow(points if leaving else points[::-1], text, points[-1] + way * (_half_size(text) + 0.02))
        )
    return options


def _half_size(text: str) -> Floats:
    lines = text.split("\n")
    return _LETTER * [max(map(len, lines)), len(lines)] / 2


def _box_places(count: int, arrows: Ints) -> Floats:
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
