"""A stratum: the groups that share one label on each of some axes."""

from typing import NamedTuple

from peerflow.model.strata.groups import OWN, Groups, Selection


class Stratum(NamedTuple):
    """It holds names, so it means the same in any model that has them."""

    axes: tuple[str, ...] = ()
    """In the model's order. Without any, it is everybody."""
    labels: tuple[str, ...] = ()

    @property
    def text(self) -> str:
        return ", ".join(self.labels)

    def label_on(self, axis: str) -> str:
        """Return "" for an axis of which it has all labels."""
        return self.labels[self.axes.index(axis)] if axis in self.axes else ""

    def selection_in(self, groups: Groups) -> Selection:
        return tuple(own.index(self.label_on(axis)) if axis in self.axes else OWN for axis, own in groups.axes.items())

    def naming(self, series: str) -> str:
        """Return the name of a series' part in it, such as "seen in north"."""
        return f"{series} in {self.text}" if self.axes else series

    def quoting(self, series: str) -> str:
        """Return the same for a message."""
        return f'"{series}" in {self.text}' if self.axes else f'"{series}"'


EVERYBODY = Stratum()
