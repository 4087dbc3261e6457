"""The flags that commands share, and their text turned into the values that Python takes."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Any

from typer import Argument, Option

from peerflow.model.errors import ModelError


def _random(help: str) -> Any:
    return Option(help=help, rich_help_panel="Random methods")


def _network(help: str) -> Any:
    return Option(help=help, rich_help_panel="Network (abm)")


def _solver(help: str) -> Any:
    return Option(help=help, rich_help_panel="ODE methods")


ModelName = Annotated[
    str, Argument(metavar="MODEL", help="A catalog name, or a TOML or SBML file.", show_default=False)
]
Method = Annotated[str, Option(help="ode, dp5, ssa, tau or abm.")]
Population = Annotated[float | None, Option(help="How many people the model's starting values stand for.")]
End = Annotated[float | None, Option(help="The last time.", show_default="100")]
Points = Annotated[int | None, Option(help="How many evenly spaced output times.", show_default="101")]
Times = Annotated[str | None, Option(metavar="T,T,...", help="The output times, in place of --points.")]
Parameters = Annotated[
    list[str] | None,
    Option(
        "--set",
        "--parameters",
        metavar="NAME=VALUE",
        help="pi1=2; by group, pi1=2,3 or 'pi1\\[teen]=2'; a table, pi1=FILE.csv\\[:linear]; or a node attribute, "
        "pi1=@NAME. Repeatable.",
    ),
]
Initial = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="A starting value, in people with --population. Repeatable.")
]
Grid = Annotated[
    list[str],
    Option(metavar="NAME=VALUES", help="A parameter or population: pi1=1,2,4, or pi1=1:4:7 for 7 values. Repeatable."),
]
MostPeople = Annotated[int | None, Option(help="For exact, where to cut off an open population.")]
Flows = Annotated[bool, Option("--flows", help="Add each transition's cumulative flow.")]
Out = Annotated[
    list[str] | None, Option(metavar="FILE", help="A .csv, .nc, .png, .svg or .html file, or - for CSV. Repeatable.")
]
Runs = Annotated[int | None, _random("How many runs.")]
Seed = Annotated[int | None, _random("Fixes the random numbers. By default a fresh one, which is reported.")]
Particles = Annotated[int | None, _random("How many in each of the --runs swarms; 1,000 by default.")]
Threads = Annotated[int | None, _random("How many runs at once. By default one on each core.")]
Summary = Annotated[
    bool, Option("--summary", help="Keep only the mean, sd and quantiles.", rich_help_panel="Long work")
]
Checkpoint = Annotated[
    str | None,
    Option(metavar="FOLDER", help="Keep finished parts here, and go on from them.", rich_help_panel="Long work"),
]
Client = Annotated[
    str | None,
    Option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster's workers.", rich_help_panel="Long work"),
]
Network = Annotated[
    str | None, _network("complete (the default), random, small-world, scale-free, blocks, karate, or a file.")
]
MeanDegree = Annotated[float | None, _network("Of a generated network; 8 by default.")]
Exposure = Annotated[str | None, _network("share (the default), count or per-tie.")]
Weight = Annotated[str, _network("The tie attribute that holds a tie's strength, or none.")]
Step = Annotated[float | None, _solver("For dp5; a ten-thousandth of --end by default.")]
Rtol = Annotated[float | None, _solver("For ode; 1e-10 by default.")]
Atol = Annotated[
    float | None, _solver("For ode, in the model's own units. By default, small counts keep their digits.")
]


def parsed(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Return a command's flags as the options of its function."""
    readers: dict[str, Callable[[Any], Any]] = {
        "times": partial(_numbers, "--times"),
        "populations": partial(_numbers, "--populations"),
        "parameters": _parameters,
        "select": _selection,
        "initial": partial(_assignments, "--initial"),
        "grid": lambda entries: {name: _axis(name, text) for name, text in _named("--grid", entries).items()},
        **{name: partial(_ranges, f"--{name}") for name in ("vary", "free", "controls")},
        "observe": partial(_named, "--observe"),
        "weights": partial(_assignments, "--weights"),
        **{name: partial(_pairs, _named, name) for name in ("codes", "group_codes")},
        **{name: partial(_pairs, _assignments, name) for name in ("tie_codes", "ages", "sizes")},
        "degrees": partial(_numbers, "--degrees"),
        "weight": lambda name: None if name.lower() == "none" else name,
    }
    return {
        name: readers[name](value) if name in readers else value for name, value in flags.items() if value is not None
    }


def _named(flag: str, entries: list[str]) -> dict[str, str]:
    texts = {}
    for entry in entries:
        name, sign, text = (part.strip() for part in entry.partition("="))
        if not sign:
            raise ModelError(f'{flag} takes NAME=VALUE, not "{entry}".')
        if name in texts:
            raise ModelError(f'{flag} gives "{name}" twice.')
        texts[name] = text
    return texts


def _pairs(read: Callable[[str, list[str]], Any], option: str, text: str) -> Any:
    return read(f"--{option.replace('_', '-')}", text.split(","))


def _assignments(flag: str, entries: list[str]) -> dict[str, float | list[float]]:
    lists = {name: _numbers(f"{flag} {name}", text) for name, text in _named(flag, entries).items()}
    return {name: numbers if len(numbers) > 1 else numbers[0] for name, numbers in lists.items()}


def _parameters(entries: list[str]) -> dict[str, Any]:
    from peerflow.formats.files import path_of

    found: dict[str, Any] = {}
    for name, text in _named("--set", entries).items():
        if table := re.fullmatch(r"(?i)(.*\.(?:csv|tsv|txt|dat|xlsx|gz|bz2|xz))(?::(\w+))?", text):
            found[name] = {"file": path_of(table[1]).absolute(), "between": table[2] or "held"}
        elif text.startswith("@"):
            found[name] = {"attribute": text[1:]}
        else:
            found |= _assignments("--set", [f"{name}={text}"])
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
    parts = [part for entry in entries for part in ([entry] if "=" in entry else entry.split(","))]
    for name, text in _named(flag, [part if "=" in part else f"{part}=" for part in parts]).items():
        try:
            low, high = map(float, text.split(":")) if text else (0, 0)
        except ValueError:
            raise ModelError(f'{flag} {name} takes its bounds as LOW:HIGH, not "{text}".') from None
        ranges[name] = (low, high) if text else None
    return ranges


def _axis(name: str, text: str) -> list[float]:
    if ":" not in text:
        return _numbers(f"--grid {name}", text)
    try:
        first, last, count = map(float, text.split(":"))
    except ValueError:
        first = last = count = 0.0
    if not (count.is_integer() and 2 <= count <= 1e6):
        raise ModelError(f'--grid {name} takes a range as FIRST:LAST:COUNT, with a count of 2 or more, not "{text}".')
    return [float(f"{first + (last - first) * index / (count - 1):.15g}") for index in range(int(count))]


def _numbers(flag: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.removeprefix("[").removesuffix("]").split(",")]
    except ValueError:
        raise ModelError(f'{flag} takes a number, or several with commas between, not "{text}".') from None
