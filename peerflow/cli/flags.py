"""A typer command made from declared flags."""

from collections.abc import Callable, Mapping
from inspect import Parameter, Signature
from typing import Annotated, Any

from typer import Argument, Option

from peerflow.cli.flag_values import value_of
from peerflow.runs.declarations import Flag

REQUIRED = Parameter.empty
MODEL = Flag("A catalog name, or a TOML or SBML file.", metavar="MODEL", positional=True)
OUT = Flag("A .csv, .nc, .png, .svg, .pdf or .html file, or - for CSV. Repeatable.", "texts", metavar="FILE")
DPI = Flag("The dots in an inch of a picture.", float, shown_default="130")
FIGURE = Flag("Which one figure a picture shows, such as survival.", metavar="NAME", shown_default="all")
_REPEATED = ("texts", "named_texts", "named_numbers", "ranges", "grid", "parameters", "selection", "draws")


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
