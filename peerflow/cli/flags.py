"""A typer command made from declared flags, whose text becomes the values that Python takes."""

import re
from collections.abc import Callable, Mapping
from inspect import Parameter, Signature
from typing import Annotated, Any

from typer import Argument, Option

from peerflow.model.errors import ModelError
from peerflow.simulation.arguments.declarations import Flag, Reader

REQUIRED = Parameter.empty
MODEL = Flag("A catalog name, or a TOML or SBML file.", metavar="MODEL", positional=True)
OUT = Flag("A .csv, .nc, .png, .svg, .pdf or .html file, or - for CSV. Repeatable.", "texts", metavar="FILE")
DPI = Flag("A picture's resolution, in dots per inch.", float, shown_default="130")
FIGURE = Flag("Which figure to draw, such as survival.", metavar="NAME", shown_default="all")
_REPEATED = ("texts", "named_texts", "named_numbers", "starts", "ranges", "grid", "parameters", "selection", "draws")

_MOST_GRID_POINTS = 1e6
_TABLE = r".*\.(?i:csv|tsv|txt|dat|xlsx|gz|bz2|xz)"
_SHEET = r"(?P<file>.*\.(?i:xlsx))#(?P<sheet>[^:/\\]+)"
"""No sheet has a colon or a slash in its name."""
_EQUALS, _COMMA = (re.compile(rf"{sign}(?![^\[]*\])") for sign in "=,")
"""Those outside square brackets, in which a name such as `k[age=teen, north]` has its own."""


def command_of(action: Callable[..., None], flags: Mapping[str, Flag], defaults: Mapping[str, object]) -> Any:
    """Return a function for typer. It calls `action` with the value of each flag that is given or has a default."""

    def command(**given: Any) -> None:
        action(**{name: _value(name, flags[name], text) for name, text in given.items() if text is not None})

    parameters = [_parameter(name, flag, defaults.get(name)) for name, flag in flags.items()]
    vars(command).update(__signature__=Signature(parameters))
    return command


def _spellings(name: str, flag: Flag) -> tuple[str, ...]:
    return flag.spellings or (f"--{name.replace('_', '-')}",)


def _value(name: str, flag: Flag, given: Any) -> Any:
    if isinstance(flag.reads, type):
        return given
    return value_of(flag.reads, _spellings(name, flag)[0], given)


def _parameter(name: str, flag: Flag, default: object) -> Parameter:
    if flag.positional:
        declaration = Argument(help=flag.help, metavar=flag.metavar, show_default=False)
    else:
        least, most = flag.limits or (None, None)
        declaration = Option(
            *(() if flag.reads is bool else _spellings(name, flag)),  # Left to itself, typer adds --no-NAME.
            help=flag.help,
            metavar=flag.metavar,
            show_default=flag.shown_default or True,
            rich_help_panel=flag.panel,
            min=least,
            max=most,
        )
    if default is not REQUIRED and not isinstance(default, str | int | float):
        default = None  # The function itself supplies it.
    annotation = Annotated[_type_for(flag) | None, declaration]  # type: ignore[valid-type]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _type_for(flag: Flag) -> Any:
    """Return the type as which typer is to read a flag."""
    if isinstance(flag.reads, type):
        return flag.reads
    if flag.reads == "switch":
        return bool
    return list[str] if flag.reads in _REPEATED else str


def value_of(reader: Reader, flag: str, given: Any) -> Any:
    """`given` is a text, or for a repeatable flag a list of them. Errors name the `flag`."""
    match reader:
        case "switch" | "texts":
            return given
        case "numbers":
            return _numbers(flag, given)
        case "time":
            return _time(flag, given)
        case "times":
            return [_time(flag, part) for part in given.removeprefix("[").removesuffix("]").split(",")]
        case "named_texts":
            return _named(flag, given)
        case "named_numbers":
            return _named_numbers(flag, given)
        case "starts":
            return _starts(flag, given)
        case "text_pairs":
            return _named(flag, _COMMA.split(given))
        case "number_pairs":
            return _named_numbers(flag, _COMMA.split(given))
        case "ranges":
            return _ranges(flag, given)
        case "grid":
            return {name: _axis(name, text) for name, text in _named(flag, given).items()}
        case "parameters":
            return _parameters(given)
        case "selection":
            return _selection(given)
        case "draws":
            return _draws(flag, given)
        case "attribute":
            return None if given.lower() == "none" else given


def _time(flag: str, text: str) -> float | str:
    from peerflow.formats.tables.dates import is_date

    if is_date(text.strip()):
        return text.strip()
    try:
        return float(text)
    except ValueError:
        raise ModelError(f'{flag} takes a number, or a date such as 2020-03-31, not "{text}".') from None


def _named(flag: str, entries: list[str]) -> dict[str, str]:
    texts = {}
    for entry in entries:
        if not _EQUALS.search(entry):
            raise ModelError(f'{flag} takes NAME=VALUE, not "{entry}".')
        name, text = (part.strip() for part in _EQUALS.split(entry, maxsplit=1))
        if name in texts:
            raise ModelError(f'{flag} gives "{name}" twice.')
        texts[name] = text
    return texts


def _named_numbers(flag: str, entries: list[str]) -> dict[str, float | list[float]]:
    lists = {name: _numbers(f"{flag} {name}", text) for name, text in _named(flag, entries).items()}
    return {name: numbers if len(numbers) > 1 else numbers[0] for name, numbers in lists.items()}


def _draws(flag: str, entries: list[str]) -> Any:
    """Read a file, a workbook's sheet, or entries such as `beta=uniform(0, 1)`."""
    if len(entries) == 1 and re.fullmatch(_SHEET, entries[0]):
        return _table_file(entries[0])
    is_file = len(entries) == 1 and not re.search(r"=.*\)", entries[0])
    return entries[0] if is_file else _named(flag, entries)


def _table_file(text: str) -> dict[str, Any]:
    """Read a path, or one with a sheet such as `book.xlsx#Plan B`."""
    from peerflow.formats.files import path_of

    found = re.fullmatch(_SHEET, text)
    if found is None:
        return {"file": path_of(text).absolute()}
    is_number = re.fullmatch(r"0|[1-9]\d{0,8}", found["sheet"])
    return {"file": path_of(found["file"]).absolute(), "sheet": int(found["sheet"]) if is_number else found["sheet"]}


def _parameters(entries: list[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, text in _named("--set", entries).items():
        if table := re.fullmatch(rf"(?P<table>{_SHEET}|{_TABLE})(?::(?P<between>\w+))?", text):
            found[name] = _table_file(table["table"]) | ({"between": table["between"]} if table["between"] else {})
        elif text.startswith("@"):
            found[name] = {"attribute": text[1:]}
        else:
            found |= _named_numbers("--set", [f"{name}={text}"])
    return found


def _starts(flag: str, entries: list[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, text in _named(flag, entries).items():
        is_table = re.fullmatch(f"{_SHEET}|{_TABLE}", text)
        found |= {name: _table_file(text)} if is_table else _named_numbers(flag, [f"{name}={text}"])
    return found


def _selection(entries: list[str]) -> dict[str, list[str]] | str:
    """Read entries such as `Entity=North`, or one value alone. A column that comes again gains a value."""
    if len(entries) == 1 and "=" not in entries[0]:
        return entries[0]
    chosen: dict[str, list[str]] = {}
    for entry in entries:
        ((name, text),) = _named("--select", [entry]).items()
        chosen.setdefault(name, []).append(text)
    return chosen


def _ranges(flag: str, entries: list[str]) -> dict[str, tuple[float, float] | None]:
    """Read entries such as `beta=0.1:2`, or names alone with commas between."""
    ranges: dict[str, tuple[float, float] | None] = {}
    parts = []
    for entry in entries:
        parts += [entry] if _EQUALS.search(entry) else [f"{name}=" for name in _COMMA.split(entry)]
    for name, text in _named(flag, parts).items():
        if not text:
            ranges[name] = None
            continue
        try:
            low, high = map(float, text.split(":"))
        except ValueError:
            raise ModelError(f'{flag} {name} takes its bounds as LOW:HIGH, not "{text}".') from None
        ranges[name] = (low, high)
    return ranges


def _axis(name: str, text: str) -> list[float]:
    if ":" not in text:
        return _numbers(f"--grid {name}", text)
    try:
        first, last, count = map(float, text.split(":"))
    except ValueError:
        first = last = count = 0.0
    if not (count.is_integer() and 2 <= count <= _MOST_GRID_POINTS):
        raise ModelError(f'--grid {name} takes a range as FIRST:LAST:COUNT, with a count of 2 or more, not "{text}".')
    return [float(f"{first + (last - first) * index / (count - 1):.15g}") for index in range(int(count))]


def _numbers(flag: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.removeprefix("[").removesuffix("]").split(",")]
    except ValueError:
        raise ModelError(f'{flag} takes a number, or several with commas between, not "{text}".') from None
