"""A model's groups. Each has one label from every axis, and they are numbered with the last axis changing fastest."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import product
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from peerflow.model.arrays import Ints
from peerflow.model.errors import ModelError, listed, unknown
from peerflow.model.values import folded

PLAIN_AXIS = "group"
"""The name of the axis of a `[groups]` table that lists its names directly."""
NEXT = -1
"""In place of a label's index: the label after the one in hand."""
OWN = -2
"""In place of a label's index: the one in hand."""

Selection = tuple[int, ...]
"""For each axis, a label's index, `NEXT` or `OWN`."""


class Along(NamedTuple):
    """Where an axis lies among the numbered groups, and perhaps one of its labels."""

    size: int
    stride: int
    label: int = 0

    def labels(self, groups: int) -> Ints:
        """Return the index of each group's label."""
        return np.arange(groups) // self.stride % self.size


class Labels(tuple[str, ...]):
    """Distinct names, among which a search takes the same time however many there are."""

    @cached_property
    def _exact(self) -> dict[object, int]:
        return {name: index for index, name in enumerate(self)}

    @cached_property
    def _loose(self) -> dict[str, int | None]:
        found: dict[str, int | None] = {}
        for index, name in enumerate(map(folded, self)):
            found[name] = None if name in found else index
        return found

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._exact

    def index(self, name: object, *bounds: Any) -> int:
        return self._exact[name] if name in self and not bounds else super().index(name, *bounds)

    def find(self, name: object, loosely: bool = True) -> int | None:
        """Return the index of a name; or `loosely`, of the only one that differs from it in case, spaces or dashes."""
        text = str(name)
        if text in self._exact or not loosely:
            return self._exact.get(text)
        return self._loose.get(folded(text))

    def __reduce__(self) -> tuple[Any, ...]:
        return Labels, (tuple(self),)


class Groups(Labels):
    """The groups' names, such as "teen, north". Each name selects its own group when it is put in square brackets."""

    axes: Mapping[str, Labels]

    def __new__(cls, axes: Mapping[str, Iterable[str]] = MappingProxyType({})) -> Self:
        checked = {axis: own if isinstance(own, Labels) else Labels(own) for axis, own in axes.items()}
        names = map(", ".join, product(*_spellings(checked))) if checked else ()
        groups = super().__new__(cls, names)
        groups.axes = MappingProxyType(checked)
        return groups

    def __reduce__(self) -> tuple[Any, ...]:
        return Groups, (dict(self.axes),)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @cached_property
    def everyone(self) -> Selection:
        return (OWN,) * len(self.axes)

    def along(self, axis: int) -> Along:
        return Along(self.shape[axis], math.prod(self.shape[axis + 1 :]))

    def axis_named(self, name: object) -> int:
        if name not in self.axes:
            raise ModelError(unknown("axis", name, self.axes))
        return list(self.axes).index(str(name))

    def of_group(self, group: int) -> Selection:
        return tuple(map(int, np.unravel_index(group, self.shape)))

    def selection(self, text: str | None, loosely: bool = True, allows_next: bool = False) -> Selection:
        """Read what stands in square brackets, such as "teen", "teen, north" or "town=north"."""
        if text is None:
            return self.everyone
        if (group := self.find(text, loosely=False)) is not None:
            return self.of_group(group)
        if not self.axes:
            raise ModelError(unknown("group", text, self))
        chosen = list(self.everyone)
        parts = text.split(",")
        while parts:
            axis, label = self._take_label(parts, loosely)
            if label == NEXT and not allows_next:
                raise ModelError('"next" can only be used in transitions and expressions.')
            if chosen[axis] != OWN:
                raise ModelError(f'"{text}" names two labels of the axis "{list(self.axes)[axis]}". Give one.')
            chosen[axis] = label
        return tuple(chosen)

    def _take_label(self, parts: list[str], loosely: bool) -> tuple[int, int]:
        """Remove the first label from some text that was split at its commas. A label may have commas of its own."""
        for count in range(len(parts), 0, -1):
            text = ",".join(parts[:count]).strip()
            places = self._places(text, False) or self._places(text, loosely)
            if len(places) > 1:
                names = [list(self.axes)[axis] for axis, _ in places]
                raise ModelError(
                    f'"{text}" is a label of the axes {listed(names)}. Say which, as in {names[0]}={text}.'
                )
            if places:
                del parts[:count]
                return places[0]
        raise ModelError(self._unknown(",".join(parts) if len(self.axes) == 1 else parts[0].strip()))

    def _places(self, text: str, loosely: bool) -> list[tuple[int, int]]:
        """Return each axis and label that some text could mean."""
        if text == "next":
            return [(0, NEXT)]
        name, _, rest = (part.strip() for part in text.partition("="))
        places = []
        for axis, (own, labels) in enumerate(self.axes.items()):
            label = labels.find(text, loosely)
            if label is None and own == name:
                label = NEXT if rest == "next" else labels.find(rest, loosely)
            if label is not None:
                places.append((axis, label))
        return places

    def _unknown(self, text: str) -> str:
        name, is_qualified, rest = (part.strip() for part in text.partition("="))
        if is_qualified:
            return unknown(name, rest, self.axes[name]) if name in self.axes else unknown("axis", name, self.axes)
        noun = "group" if len(self.axes) == 1 else "label"
        return unknown(noun, text, dict.fromkeys(label for labels in self.axes.values() for label in labels))

    def text_of(self, selection: Selection) -> str | None:
        """Return the text that makes a selection, or None for everyone."""
        parts = [
            f"{name}=next" if label == NEXT else spellings[label]
            for name, spellings, label in zip(self.axes, self._spelled, selection, strict=True)
            if label != OWN
        ]
        return ", ".join(parts) or None

    @cached_property
    def _spelled(self) -> list[Sequence[str]]:
        return _spellings(self.axes)

    def indices(self, selection: Selection) -> Ints:
        """Return the groups that have the selected labels. A model without groups counts as having one."""
        found = np.zeros(1, np.int64)
        for size, label in zip(self.shape, selection, strict=True):
            found = (found[:, None] * size + (np.arange(size) if label == OWN else label)).ravel()
        return found

    def members(self, text: str | None) -> Ints:
        """Return the groups that the text in square brackets stands for."""
        return self.indices(self.selection(text))

    def free_in(self, selection: Selection) -> "Groups":
        """Return the groups that the axes which a selection leaves open would make alone."""
        if selection == self.everyone:
            return self
        return Groups({name: own for (name, own), label in zip(self.axes.items(), selection, strict=True) if label < 0})


def narrowed(selection: Selection, other: Selection) -> Selection:
    """Return a selection with the labels of another, on the axes where that has any."""
    return tuple(own if label == OWN else label for own, label in zip(selection, other, strict=True))


def as_groups(names: Iterable[str]) -> Groups:
    """Plain names make one axis."""
    if isinstance(names, Groups):
        return names
    labels = Labels(names)
    return Groups({PLAIN_AXIS: labels} if labels else {})


def _spellings(axes: Mapping[str, Labels]) -> list[Sequence[str]]:
    """Return each axis's labels, with the axis's name before any that another axis has too."""
    if len(axes) == 1:
        return list(axes.values())
    uses = Counter(label for labels in axes.values() for label in labels)
    return [[label if uses[label] == 1 else f"{axis}={label}" for label in labels] for axis, labels in axes.items()]
