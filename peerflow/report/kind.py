"""The one record from which a kind of result is shown, saved, made again and given a command."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any

from peerflow.model import values
from peerflow.model.errors import ModelError
from peerflow.report.changes import RunChange, changes_in_model
from peerflow.report.cut_results import Dimensions, restored
from peerflow.report.figures.layout.section import Section
from peerflow.report.kinds import KINDS
from peerflow.report.tables.text_table import TextTable
from peerflow.report.wording import caption
from peerflow.results.recorded import is_result, recorded_arguments
from peerflow.simulation.arguments.declarations import Flag

if TYPE_CHECKING:
    from xarray import Dataset


def unchanged(result: Dataset) -> Dataset:
    return result


@dataclass(frozen=True, kw_only=True)
class Kind:
    function: Callable[..., Dataset]
    table: Callable[[Dataset], TextTable]
    """What the terminal and the report show."""
    sections: Callable[[Dataset], list[Section]]
    """The figures. matplotlib is imported only to draw them."""
    dimensions: Dimensions | Callable[[Dataset], Dimensions] = field(default_factory=dict)
    """Those of its variables, so that a result can be shown after `sel` has taken one away."""
    caption: Callable[[Dataset], str] = caption
    changes: Callable[[Dataset], list[RunChange]] = changes_in_model
    """What is done during its runs."""
    csv: Callable[[Dataset], Dataset] = unchanged
    """A CSV file is one table, so a result with several shapes gives its main one, and its single numbers."""
    tidy: Callable[[Dataset], Dataset] | None = None
    """What `table` returns, where that is not the CSV file's table."""
    other_files: Mapping[str, Callable[[Dataset], bytes]] = field(default_factory=dict)
    """By extension, what it can be saved as beyond what every result can."""
    arguments: Callable[[Dataset], dict[str, Any]] = recorded_arguments
    """Those with which `function` makes a result again."""
    varied: str | None = None
    """The option that names parameters without one value, which the report then leaves out."""
    has_one_model: bool = True
    """Whether its report describes the model in its `attrs`."""
    flags: Mapping[str, Flag | None] = field(default_factory=dict)
    """For the function's own arguments. Its shared options bring theirs, which one here replaces, or None removes."""
    prints_csv: bool = False
    """Whether its command prints CSV, in place of the table."""

    def restored(self, result: Dataset) -> Dataset:
        """Return a result as the functions above expect it."""
        return restored(result, self.dimensions(result) if callable(self.dimensions) else self.dimensions)


def kind_named(name: object) -> Kind:
    known = values.choice("analysis", name, KINDS)
    return import_module(f"peerflow.report.kinds.{known}_report").KIND


def kind_of(result: Dataset) -> Kind:
    return kind_named(result.attrs.get("analysis", "simulate"))


def refuse_unless_result(thing: object, takes: str) -> None:
    """`takes` is a sentence on what the caller takes."""
    if not is_result(thing):
        is_variable = hasattr(thing, "to_dataset")
        mend = f' For one variable, give result[["{getattr(thing, "name", "")}"]].' if is_variable else ""
        raise ModelError(takes + mend)


def only_over(result: Dataset, *shapes: tuple[str, ...]) -> Dataset:
    """Return the variables whose dimensions are one of these."""
    return result[[name for name, variable in result.items() if variable.dims in shapes]]


def without_draws(result: Dataset) -> Dataset:
    """Return a result that sums its runs up, without their own values."""
    return result.drop_dims("run", errors="ignore")


def without_slots(result: Dataset) -> Dataset:
    """Return a result without what it has for each compartment and group."""
    return result.drop_dims(["compartment", "group"], errors="ignore")


def without_risk(result: Dataset) -> Dataset:
    """Return a result with what it has of the community, and not of each person."""
    return result.drop_dims("person", errors="ignore")
