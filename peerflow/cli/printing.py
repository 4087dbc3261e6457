"""Models and summaries, laid out for a terminal."""

from collections.abc import Iterable, Mapping, Sequence

from rich import box
from rich.console import Console
from rich.padding import Padding
from rich.table import Table

from peerflow.model.definition.entries import Schedule
from peerflow.model.equations import terms_of, write_event, write_term
from peerflow.model.model import Model, table_of
from peerflow.model.values import PerGroup
from peerflow.report.tables import axis_wording
from peerflow.report.tables.text_table import TextTable
from peerflow.report.wording import numbers, rule_in_words


def print_catalog(models: Mapping[str, Model]) -> None:
    _console().print(_columns((name, model.description) for name, model in models.items()))


def print_model(model: Model) -> None:
    console = _console()
    console.print(model.name, style="bold")
    for text in filter(None, (model.description, model.source)):
        console.print(text)

    def entries(section: Mapping[str, PerGroup]) -> list[tuple[str, ...]]:
        return [
            (name, axis_wording.value_in_words(model, value), _meaning(model, name)) for name, value in section.items()
        ]

    sections: dict[str, Sequence[Sequence[str]]] = {
        **_axis_sections(model),
        "Compartments": entries(model.compartments),
        "Parameters": entries(model.parameters),
        "Parameters that follow a schedule": [
            (name, _describe(schedule), _meaning(model, name)) for name, schedule in model.schedules.items()
        ],
        "Definitions": [(name, f"= {text}") for name, text in model.definitions.items()],
        "Transitions": list(model.transitions.items()),
        "Tie rules": [(name, rule_in_words(rule)) for name, rule in model.ties.items()],
        "Events": [(name, write_event(event)) for name, event in model.events.items()],
        "Stages, which the equations leave out": [
            (name, str(stages.number), ", ".join(stages.exits)) for name, stages in model.stages.items()
        ],
        "Equations" + (", in each group" if model.groups else ""): [
            (f"d{name}/dt =", "\n".join(map(write_term, terms)) or "0")
            for name, terms in terms_of(model, table_of(model)).items()
        ],
    }
    for title, rows in sections.items():
        if rows:
            console.print(f"\n{title}", style="bold")
            console.print(Padding.indent(_columns(rows), 2))


def _axis_sections(model: Model) -> dict[str, Sequence[Sequence[str]]]:
    sections: dict[str, Sequence[Sequence[str]]] = {
        f"Groups{axis_wording.along(axis)}": [(axis_wording.labels_in_words(axis.labels),)] for axis in model._axes
    }
    for kind, axis, matrix in axis_wording.matrices_of(model):
        title = f"{kind} (of each column's {axis.name} on each row's)"
        if kind == "Movement":
            title = f"Movement (M_{axis.name}, from each row's {axis.name} to each column's)"
            title += axis_wording.factor_in_words(axis)
        if matrix.size > axis_wording.MOST_IN_MATRIX:
            sections[title] = [(axis_wording.links_in_words(matrix),)]
        else:
            rows = zip(axis.labels, matrix.dense().tolist(), strict=True)
            sections[title] = [(name, *map(numbers, row)) for name, row in rows]
    return sections


def print_table(title: str, about: str, summary: TextTable, caveats: str = "", to_stderr: bool = False) -> None:
    console = _console(to_stderr)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index, heading in enumerate(summary.header):
        table.add_column(heading, justify="right" if index and not summary.wordy else "left", overflow="fold")
    for row in summary.rows:
        table.add_row(*row)
    console.print(title, style="bold")
    console.print(*filter(None, [about]), "", table, "", sep="\n")
    for note in caveats.splitlines():
        console.print(note)
    if summary.notes:
        console.print(("\n" if summary.wordy else " ").join(summary.notes), style="dim")


def _console(stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)  # `S[teen]` is not markup.


def _columns(rows: Iterable[Sequence[str]]) -> Table:
    table = Table.grid(padding=(0, 2))
    # rich measures an empty column as too narrow, and folds another.
    trimmed = [cells if cells[-1] else cells[:-1] for cells in rows]
    for _ in range(max(map(len, trimmed), default=0)):
        table.add_column(overflow="fold")
    for row in trimmed:
        table.add_row(*row)
    return table


def _meaning(model: Model, name: str) -> str:
    roles = [role for role in ("using", "removed") if name in getattr(model, role)]
    parts = (model.labels.get(name), model.units.get(name), *(f"counts as {role}" for role in roles))
    return "; ".join(filter(None, parts))


def _describe(schedule: Schedule) -> str:
    times = schedule.times
    return f"{len(times)} values from time {times[0]:g} to {times[-1]:g}, {schedule.between}"
