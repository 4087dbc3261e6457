"""The model of a result, as the tables of its HTML report."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

from peerflow.model.definition.labels import with_groups_merged
from peerflow.model.equations import write_event
from peerflow.model.model import Model
from peerflow.model.parameters.random_walks import without_walks
from peerflow.report.tables import axis_wording
from peerflow.report.tables.axis_wording import value_in_words
from peerflow.report.tables.text_table import TextTable
from peerflow.report.wording import brief, rule_in_words
from peerflow.results.recorded import model_of, options_of

if TYPE_CHECKING:
    from xarray import Dataset


def model_tables(result: Dataset, varied: Collection[str]) -> list[TextTable]:
    """Return a table for each section that the model has. The parameters that are `varied` have no one value."""
    model = without_walks(model_of(result))
    options = options_of(result)
    given = with_groups_merged(options.get("parameters", {}), model.parameters, model.groups)
    values = {name: value_in_words(model, value) for name, value in {**model.parameters, **given}.items()}
    values |= {name: "by its initial assignment" for name in values if name in model.initial_assignments.keys() - given}
    for name, schedule in model.schedules.items():
        first, last = brief(schedule.times[0]), brief(schedule.times[-1])
        values.setdefault(name, f"a schedule of {len(schedule.times):,} values, from time {first} to {last}")
    stages = {
        name: f"{own.number}, left by {', '.join(own.exits) or 'any transition'}" for name, own in model.stages.items()
    }
    sections: list[tuple[str, str, Mapping[str, Any]]] = [
        ("Compartment", "Role", {name: _role_of(model, name) for name in model.compartments}),
        ("Transition", "From → to: rate", model.transitions),
        ("Definition", "Expression", model.definitions),
        ("Tie rule", "Effect", {name: rule_in_words(rule) for name, rule in model.ties.items()}),
        ("Event", "Trigger: effect", {name: write_event(event) for name, event in model.events.items()}),
        ("Compartment with stages", "Stages", stages),
        ("Initial assignment", "Expression", model.initial_assignments),
        ("Parameter", "Value used", {name: value for name, value in values.items() if name not in varied}),
    ]
    tables = [_table(model, *section) for section in sections]
    observed = [[name, str(text)] for name, text in options.get("observe", {}).items()]
    tables += [TextTable(["Observed series", "Observation model"], observed, []), *_axis_tables(model)]
    return [table for table in tables if table.rows]


def _table(model: Model, noun: str, heading: str, entries: Mapping[str, Any]) -> TextTable:
    header = [noun, heading]
    rows = [[name, str(text)] for name, text in entries.items()]
    for title, words in (("Meaning", model.labels), ("Unit", model.units)):
        if words.keys() & entries.keys():
            header.append(title)
            rows = [[*row, words.get(row[0], "")] for row in rows]
    return TextTable(header, rows, [])


def _role_of(model: Model, compartment: str) -> str:
    if compartment in model.using:
        return "using"
    return "removed" if compartment in model.removed else "not using" if model.using else ""


def _axis_tables(model: Model) -> list[TextTable]:
    """A large matrix is only described. The model file has it."""
    tables = []
    shown = set()
    for kind, axis, matrix in axis_wording.matrices_of(model):
        title = kind.replace("Influence", "Influence matrix") + axis_wording.along(axis)
        title += f"{axis_wording.factor_in_words(axis)}, from row to column" if kind == "Movement" else ""
        if matrix.size > axis_wording.MOST_IN_MATRIX:
            tables.append(TextTable([title], [[axis_wording.links_in_words(matrix)]], []))
            continue
        rows = [[name, *map(brief, row)] for name, row in zip(axis.labels, matrix.dense().tolist(), strict=True)]
        tables.append(TextTable([title, *axis.labels], rows, []))
        shown.add(axis.name)
    lists = [
        TextTable([f"Groups{axis_wording.along(axis)}"], [[axis_wording.labels_in_words(axis.labels)]], [])
        for axis in model._axes
        if axis.name not in shown
    ]
    return lists + tables
