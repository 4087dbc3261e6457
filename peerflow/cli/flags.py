"""The flags that commands share, and their text turned into the values that Python takes."""

from typing import Annotated, Any

from typer import Argument, Option

from peerflow.model.errors import ModelError


def _random(help: str) -> Any:
    return Option(help=help, rich_help_panel="Random methods")


def _network(help: str) -> Any:
    return Option(help=help, rich_help_panel="Network (abm)")


def _solver(help: str) -> Any:
    return Option(help=help, rich_help_panel="ODE methods")


ModelName = Annotated[str, Argument(metavar="MODEL", help="A catalog name or a .toml file.", show_default=False)]
Method = Annotated[str, Option(help="ode, dp5, ssa, tau or abm.")]
Population = Annotated[float | None, Option(help="How many people the model's starting values stand for.")]
End = Annotated[float | None, Option(help="The last time.", show_default="100")]
Points = Annotated[int | None, Option(help="How many evenly spaced output times.", show_default="101")]
Times = Annotated[str | None, Option(metavar="T,T,...", help="The output times, in place of --points.")]
Parameters = Annotated[
    list[str] | None,
    Option("--set", "--parameters", metavar="NAME=VALUE", help="A parameter: pi1=2, or pi1=2,3 by group. Repeatable."),
]
Initial = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="A starting value, in people with --population. Repeatable.")
]
Flows = Annotated[bool, Option("--flows", help="Add each transition's cumulative flow.")]
Out = Annotated[
    list[str] | None, Option(metavar="FILE", help="A .csv, .nc, .png, .svg or .html file, or - for CSV. Repeatable.")
]
Runs = Annotated[int | None, _random("How many runs.")]
Seed = Annotated[int | None, _random("Fixes the random numbers. By default a fresh one, which is reported.")]
Threads = Annotated[int | None, _random("How many runs at once. By default one on each core.")]
Network = Annotated[str | None, _network("complete (the default), random, small-world, scale-free or karate.")]
MeanDegree = Annotated[float | None, _network("Of a generated network; 8 by default.")]
Exposure = Annotated[str | None, _network("share (the default), count or per-tie.")]
Weight = Annotated[str, _network("The tie attribute that holds a tie's strength, or none.")]
Step = Annotated[float | None, _solver("For dp5; a ten-thousandth of --end by default.")]
Rtol = Annotated[float | None, _solver("For ode; 1e-10 by default.")]
Atol = Annotated[float | None, _solver("For ode, in the model's own units; 1e-12 by default.")]


def parsed(times: str | None, parameters: list[str] | None, initial: list[str] | None, weight: str) -> dict[str, Any]:
    """Return the options that need more than a change of type."""
    return {
        "times": None if times is None else _numbers("--times", times),
        "parameters": _assignments("--set", parameters),
        "initial": _assignments("--initial", initial),
        "weight": None if weight.lower() == "none" else weight,
    }


def _assignments(flag: str, entries: list[str] | None) -> dict[str, float | list[float]] | None:
    assigned: dict[str, float | list[float]] = {}
    for entry in entries or ():
        name, sign, text = (part.strip() for part in entry.partition("="))
        if not sign:
            raise ModelError(f'{flag} takes NAME=VALUE, not "{entry}".')
        if name in assigned:
            raise ModelError(f'{flag} gives "{name}" twice.')
        numbers = _numbers(f"{flag} {name}", text)
        assigned[name] = numbers if len(numbers) > 1 else numbers[0]
    return assigned or None


def _numbers(flag: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.removeprefix("[").removesuffix("]").split(",")]
    except ValueError:
        raise ModelError(f'{flag} takes a number, or several with commas between, not "{text}".') from None
