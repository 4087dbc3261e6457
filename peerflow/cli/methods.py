"""The commands for sensitivity, fitting and interventions, and for the papers."""

from typing import Annotated

import typer
from typer import Argument, Option

from peerflow.cli import flags
from peerflow.cli.performing import perform

_RANGE = "NAME[=LOW:HIGH]"


def sensitivity(
    model: flags.ModelName,
    method: Annotated[str, Option(help="normalised, one-at-a-time, sobol or morris.")] = "normalised",
    output: Annotated[
        list[str] | None, Option(help="An expression at --end, r0 or extinct. Repeatable.", show_default="the users")
    ] = None,
    vary: Annotated[
        list[str] | None, Option(metavar=_RANGE, help="A parameter. Repeatable.", show_default="all")
    ] = None,
    factor: Annotated[float | None, Option(help="What each parameter is multiplied by; 2 for one-at-a-time.")] = None,
    samples: Annotated[int | None, Option(help="1,024 for sobol, and 100 for morris, by default.")] = None,
    backend: Annotated[str | None, Option(help="ode, dp5, ssa, tau or abm.")] = None,
    population: flags.Population = None,
    end: flags.End = None,
    parameters: flags.Parameters = None,
    initial: flags.Initial = None,
    out: flags.Out = None,
    runs: flags.Runs = None,
    seed: flags.Seed = None,
    threads: flags.Threads = None,
    network: flags.Network = None,
    mean_degree: flags.MeanDegree = None,
    exposure: flags.Exposure = None,
    weight: flags.Weight = "weight",
    step: flags.Step = None,
    rtol: flags.Rtol = None,
    atol: flags.Atol = None,
) -> None:
    """Find which parameters matter to an output."""
    perform("sensitivity", locals())


def fit(
    model: flags.ModelName,
    data: Annotated[str, Argument(help="A CSV or xlsx file, tennessee or sacendu.", show_default=False)],
    free: Annotated[
        list[str],
        Option(metavar=_RANGE, help="A parameter or compartment to fit; by default within 10 times. Repeatable."),
    ],
    observe: Annotated[
        list[str] | None,
        Option(
            metavar="SERIES=EXPRESSION",
            help="What a series measures: U + A, flow(overdose), A + inflow(A). Repeatable.",
        ),
    ] = None,
    loss: Annotated[str, Option(help="squares, or relative to give each series the same say.")] = "squares",
    weights: Annotated[list[str] | None, Option(metavar="SERIES=VALUE", help="A series' weight. Repeatable.")] = None,
    select: Annotated[
        list[str] | None, Option(metavar="COLUMN=VALUE", help="Keep only these rows, such as one place's. Repeatable.")
    ] = None,
    origin: Annotated[
        str | None, Option(metavar="TIME", help="The table's time or date at which the model starts.")
    ] = None,
    period: Annotated[float | None, Option(help="How long flows were counted, if the table has no t_end.")] = None,
    parameters: flags.Parameters = None,
    initial: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="A starting value. Repeatable.")] = None,
    starts: Annotated[int, Option(help="How many random points to search from.")] = 32,
    intervals: Annotated[
        str | None, Option(help="profile, bootstrap or none. By default, what suits the loss.")
    ] = None,
    resamples: Annotated[int | None, Option(help="For bootstrap.", show_default="200")] = None,
    seed: flags.Seed = None,
    threads: flags.Threads = None,
    client: flags.Client = None,
    out: Annotated[
        list[str] | None,
        Option(
            metavar="FILE", help="A .toml file for the fitted model; .csv, .nc, .png, .svg, .html or -. Repeatable."
        ),
    ] = None,
) -> None:
    """Fit parameters and starting values to a table."""
    perform("fit", locals())


def control(
    model: flags.ModelName,
    controls: Annotated[
        list[str], Option(metavar="NAME=LOW:HIGH", help="A parameter that may change with time. Repeatable.")
    ],
    cost: Annotated[str, Option(metavar="EXPRESSION", help="The running cost, such as U + 0.1 * u^2.")],
    end: flags.End = None,
    points: Annotated[int, Option(help="How many evenly spaced times, between which controls are held.")] = 1001,
    population: flags.Population = None,
    parameters: flags.Parameters = None,
    initial: flags.Initial = None,
    tolerance: Annotated[float, Option(help="The share of the cost that may be left unsaved.")] = 1e-6,
    most_sweeps: Annotated[int, Option(help="When to give up.")] = 2000,
    out: flags.Out = None,
) -> None:
    """Find the course of some parameters that makes a cost least."""
    perform("control", locals())


def scenarios(
    model: flags.ModelName,
    variants: Annotated[
        str, Argument(help="A TOML file with a table of changes for each scenario.", show_default=False)
    ],
    method: flags.Method = "ssa",
    population: flags.Population = None,
    end: flags.End = None,
    points: flags.Points = None,
    times: flags.Times = None,
    parameters: flags.Parameters = None,
    initial: flags.Initial = None,
    out: flags.Out = None,
    runs: flags.Runs = None,
    seed: flags.Seed = None,
    threads: flags.Threads = None,
    network: flags.Network = None,
    mean_degree: flags.MeanDegree = None,
    exposure: flags.Exposure = None,
    weight: flags.Weight = "weight",
    step: flags.Step = None,
    rtol: flags.Rtol = None,
    atol: flags.Atol = None,
    client: flags.Client = None,
) -> None:
    """Run named variants against the baseline, and give the differences."""
    perform("scenarios", locals())


def reproduce(
    paper: Annotated[str, Argument(help="chadwick, tang, yap, mushayabasa or lenhart.", show_default=False)],
    out: flags.Out = None,
) -> None:
    """Recompute a paper's tables, and with --out its figures, beside what was published."""
    perform("reproduce", locals())


def substance_use(context: typer.Context) -> None:
    """Stand in for SubstanceUseModel.py, with its flags and its layout."""
    from peerflow.cli.substance_use import run_script

    run_script(context.args)


def register(app: typer.Typer) -> None:
    for command in (sensitivity, fit, control, scenarios):
        app.command(rich_help_panel="Analyse")(command)
    app.command(rich_help_panel="Papers")(reproduce)
    passed_on = {"allow_extra_args": True, "ignore_unknown_options": True}
    app.command(rich_help_panel="Papers", context_settings=passed_on, add_help_option=False)(substance_use)
