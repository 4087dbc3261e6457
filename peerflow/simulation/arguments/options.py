"""The options that runs and analyses share, in groups. Each option is declared here, and nowhere else.

A public function takes `**options: Unpack[Group]`, where `Group` inherits the groups that make sense for it. So an
option that is added to a group reaches each of those functions, their commands, their results' records and `rerun`.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import Annotated, Any, Literal, TypedDict, TypeVar, cast

from peerflow.jit.host import cores
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, listed
from peerflow.networks.network_keys import Exposure, NetworkLike
from peerflow.simulation.arguments.declarations import Default, Flag, UsedBy, declarations_in, mark_of
from peerflow.simulation.methods import METHODS, methods_taking, methods_with

Method = Literal["ode", "dp5", "ssa", "tau", "abm", "pair"]
RandomMethod = Literal["ssa", "tau", "abm"]
"""These two are for editors and type checkers. The list that counts is `METHODS`."""
RANDOM_METHODS = methods_with("stochastic")
NETWORK_METHODS = methods_with("network")

Time = float | str | date
"""A number, or a date."""
Group = TypeVar("Group", bound=Mapping[str, object])

_RANDOM = "Stochastic methods"
_NETWORK = "Network (abm and pair)"
_SOLVER = "ODE methods"
_LONG_WORK = "Long work"


class CalendarOptions(TypedDict, total=False):
    origin: Annotated[Time | None, Flag("The date or year of time 0.", "time", metavar="DATE")]


class EndOptions(CalendarOptions, total=False):
    end: Annotated[Time | None, Flag("The last time, or its date.", "time", metavar="TIME", shown_default="100")]


class TimeOptions(EndOptions, total=False):
    points: Annotated[int | None, Flag("How many evenly spaced output times.", int, shown_default="101")]
    times: Annotated[
        Sequence[Time] | Floats | None,
        Flag("The output times or dates, in place of --points.", "times", metavar="T,T,..."),
    ]


class HeldOptions(CalendarOptions, total=False):
    at: Annotated[
        Time | None,
        Flag("For a model whose rules change, hold them as they are at this time or date.", "time", metavar="TIME"),
    ]


class PopulationOptions(TypedDict, total=False):
    population: Annotated[float | None, Flag("How many people the model's starting values stand for.", float)]


class ParameterOptions(TypedDict, total=False):
    parameters: Annotated[
        Mapping[str, Any] | None,
        Flag(
            "pi1=2; by group, pi1=2,3 or 'pi1\\[teen]=2'; a table, pi1=FILE.csv\\[:linear]; or a node attribute, "
            "pi1=@NAME. Repeatable.",
            "parameters",
            metavar="NAME=VALUE",
            spellings=("--set", "--parameters"),
        ),
    ]


class ValueOptions(ParameterOptions, total=False):
    initial: Annotated[
        Mapping[str, Any] | None,
        Flag("A starting value, in people with --population. Repeatable.", "starts", metavar="NAME=VALUE"),
    ]


class StartOptions(PopulationOptions, ValueOptions, total=False):
    """All that says who is there at time 0, and under which values."""


class CheckpointOptions(TypedDict, total=False):
    checkpoint: Annotated[
        str | os.PathLike[str] | None,
        Flag("Save finished parts here, and resume from them.", metavar="FOLDER", panel=_LONG_WORK),
    ]


class KeepingOptions(CheckpointOptions, total=False):
    """What is kept of plain runs."""

    flows: Annotated[bool, Flag("Add each transition's cumulative flow.", "switch"), Default(False)]
    log: Annotated[
        bool, Flag("For ssa and abm, list all that happens. CSV is then that list.", "switch"), Default(False)
    ]
    summary: Annotated[bool, Flag("Keep only the mean, sd and quantiles.", "switch", panel=_LONG_WORK), Default(False)]


class SeedOptions(TypedDict, total=False):
    seed: Annotated[
        values.Seed | None,
        Flag("Fixes the random numbers. By default a fresh one, which is reported.", int, panel=_RANDOM),
        UsedBy(methods_with("stochastic", "network")),
    ]
    threads: Annotated[int | None, Flag("How many runs at once. By default one on each core.", int, panel=_RANDOM)]


class EnsembleOptions(SeedOptions, total=False):
    runs: Annotated[int | None, Flag("How many runs.", int, panel=_RANDOM), UsedBy(RANDOM_METHODS)]


class SolverOptions(TypedDict, total=False):
    step: Annotated[
        float | None,
        Flag("For dp5; a ten-thousandth of --end by default.", float, panel=_SOLVER),
        UsedBy(methods_taking("step")),
    ]
    rtol: Annotated[
        float | None,
        Flag("1e-10 by default for ode, and 1e-8 for pair.", float, panel=_SOLVER),
        UsedBy(methods_taking("rtol")),
    ]
    atol: Annotated[
        float | None,
        Flag(
            "For ode, in the model's own units. By default, small counts keep their relative accuracy.",
            float,
            panel=_SOLVER,
        ),
        UsedBy(methods_taking("atol")),
    ]


class TieOptions(TypedDict, total=False):
    network: Annotated[
        NetworkLike,
        Flag("complete (the default), random, small-world, scale-free, blocks, karate, or a file.", panel=_NETWORK),
        UsedBy(NETWORK_METHODS),
    ]
    mean_degree: Annotated[
        float | None, Flag("Of a generated network; 8 by default.", float, panel=_NETWORK), UsedBy(NETWORK_METHODS)
    ]


class ExposureOptions(TypedDict, total=False):
    exposure: Annotated[
        Exposure | None, Flag("share (the default), count or per-tie.", panel=_NETWORK), UsedBy(NETWORK_METHODS)
    ]


class NetworkOptions(TieOptions, ExposureOptions, total=False):
    weight: Annotated[
        str | None,
        Flag("The tie attribute that holds a tie's strength, or none.", "attribute", panel=_NETWORK),
        UsedBy(NETWORK_METHODS),
        Default("weight"),
    ]


class ClusterOptions(TypedDict, total=False):
    client: Annotated[
        Any, Flag("Use this Dask cluster's workers.", metavar="ADDRESS", panel=_LONG_WORK, spellings=("--scheduler",))
    ]


class DrawOptions(TypedDict, total=False):
    draws: Annotated[
        Any,
        Flag(
            "Each run's own values: a posterior's .nc file, a table or BOOK.xlsx#SHEET, or 'beta=uniform(1, 2)'. "
            "Repeatable.",
            "draws",
            metavar="FILE|NAME=PRIOR",
            panel=_RANDOM,
        ),
    ]


class CommunityOptions(StartOptions, NetworkOptions, total=False):
    """All that says who is on which network."""


class RunOptions(
    TimeOptions,
    StartOptions,
    KeepingOptions,
    EnsembleOptions,
    SolverOptions,
    NetworkOptions,
    ClusterOptions,
    DrawOptions,
    total=False,
):
    """All of them. `simulate` says what each means."""


RUN_OPTIONS = declarations_in(RunOptions)
ON_NETWORK = tuple(NetworkOptions.__annotations__)
_USED_BY = {name: used_by.methods for name, declared in RUN_OPTIONS.items() if (used_by := mark_of(declared, UsedBy))}
OPTIONS_OF: Mapping[str, Sequence[str]] = {
    method: tuple(name for name, users in _USED_BY.items() if method in users) for method in METHODS
}
"""For each method, the options that not all methods can use."""


def picked(options: Mapping[str, Any], group: type[Group]) -> Group:
    """Return those of some options that belong to a group."""
    return cast(Group, {name: value for name, value in options.items() if name in group.__annotations__})


def given(**arguments: object) -> dict[str, Any]:
    """Return the arguments that are not None."""
    return {name: value for name, value in arguments.items() if value is not None}


def check_usable(method: str, options: Iterable[str], options_of: Mapping[str, Sequence[str]] = OPTIONS_OF) -> None:
    """Refuse an unknown method, and an option that `options_of` gives only to other methods."""
    values.choice("method", method, options_of)
    for name in options:
        users = [user for user, usable in options_of.items() if name in usable]
        if users and method not in users:
            raise ModelError(f'the method "{method}" cannot use {name}. That is an option of {listed(users)}.')


def thread_count(threads: int | None) -> int:
    return cores() if threads is None else values.whole("threads", threads, least=1)
