"""How a person's state or group is shown: by colour and by shape, so that either alone would do."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

from peerflow.model.model import Model
from peerflow.report.figures.layout.marks import GREY, graded_colours
from peerflow.report.figures.layout.section import Key, line_key
from peerflow.report.wording import name_of


class StateMark(NamedTuple):
    colour: Any
    shape: str = "o"
    """One of matplotlib's markers."""


VACANT = StateMark("#ffffff", ".")
_QUIET = "#dfe5ea"
# The first three of each differ in lightness, and stay apart under each kind of colour blindness.
_WARM = ["#d55e00", "#3d0c1c", "#f0e442", "#cc79a7", "#8c510a", "#e69f00"]
_COOL = [_QUIET, "#0060a8", "#6cc3f0", "#009e73", "#6a51a3", "#99d8a9", GREY]
_POINTED = ["D", "^", "v", "*", "X"]
_BLUNT = ["o", "s", "p", "P", "h"]
_PALE_LINES = {_QUIET: "#8d9ba6", "#f0e442": "#b8a900"}


def state_marks(model: Model) -> dict[str, StateMark]:
    """Return a mark for each living compartment: warm and pointed for those who use, and cool for the others."""
    warm = map(StateMark, cycle(_WARM), cycle(_POINTED))
    cool = map(StateMark, cycle(_COOL), cycle(_BLUNT))
    living = (name for name in model.compartments if name not in model.removed)
    return {name: next(warm if name in model.using else cool) for name in living}


def marks_for(names: Sequence[str]) -> dict[str, StateMark]:
    """Return a mark for each value of an attribute. The first is the quietest."""
    colours = [colour for pair in zip(_COOL[:3], _WARM, strict=False) for colour in pair]
    shapes = [shape for pair in zip(_BLUNT, _POINTED, strict=True) for shape in pair]
    if len(names) > len(colours):
        colours = list(graded_colours(names, "viridis", 1).values())
    return dict(zip(names, map(StateMark, colours, cycle(shapes)), strict=False))


def line_colours(model: Model) -> dict[str, Any]:
    """The palest colours of the marks are too faint for a line."""
    return {name: _PALE_LINES.get(mark.colour, mark.colour) for name, mark in state_marks(model).items()}


def keys_for(marks: Mapping[str, StateMark]) -> list[Key]:
    style: dict[str, Any] = {"linestyle": "", "markeredgecolor": GREY, "markeredgewidth": 0.5, "markersize": 8}
    return [line_key(name, marker=mark.shape, markerfacecolor=mark.colour, **style) for name, mark in marks.items()]


def state_keys(model: Model) -> list[Key]:
    return keys_for({name_of(model, name): mark for name, mark in state_marks(model).items()})
