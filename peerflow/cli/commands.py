"""The commands. Each imports what it needs, so that `--help` is quick."""

from typing import Annotated

import typer

import peerflow
from peerflow.cli import flags, methods, network_commands
from peerflow.cli.performing import keeping_inputs, perform, perform_again, save_all

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"peerflow {peerflow.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Drug use in communities: one model as an ODE, a Gillespie process and people on a network."""


@app.command()
def models() -> None:
    """List the published models."""
    from peerflow.cli.printing import print_catalog

    print_catalog({name: peerflow.load(name) for name in peerflow.models()})


@app.command()
def new(
    path: Annotated[str, typer.Argument(metavar="FILE", help="A .toml file that is not there yet.")] = "model.toml",
) -> None:
    """Write a small model with comments, to make your own."""
    from peerflow.cli.starter import write_starter

    write_starter(path)


@app.command()
def show(
    model: flags.ModelName,
    latex: Annotated[bool, typer.Option("--latex", help="Print the equations alone, as LaTeX.")] = False,
    out: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE", help="A flow diagram (.png, .svg), equations (.tex) or the model (.toml, .xml). Repeatable."
        ),
    ] = None,
) -> None:
    """Print a model's values, its transitions and the ODEs derived from them. With --out, draw it."""
    from peerflow.cli.printing import print_model
    from peerflow.report.saving import check_destination

    for each in out or ():
        check_destination(each, "model")
    with keeping_inputs(out):
        loaded = peerflow.load(model)
    if latex:
        print(loaded.to_latex(), end="")
    else:
        print_model(loaded)
    save_all(loaded, out or ())


@app.command()
def run(
    model: flags.ModelName,
    method: flags.Method = "ode",
    population: flags.Population = None,
    end: flags.End = None,
    points: flags.Points = None,
    times: flags.Times = None,
    parameters: flags.Parameters = None,
    initial: flags.Initial = None,
    flows: flags.Flows = False,
    log: Annotated[
        bool, typer.Option("--log", help="For ssa and abm, list all that happens. CSV is then that list.")
    ] = False,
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
    summary: flags.Summary = False,
    checkpoint: flags.Checkpoint = None,
    client: flags.Client = None,
) -> None:
    """Run a model by one method. Without --out, print CSV."""
    perform("simulate", locals())


@app.command()
def sweep(
    model: flags.ModelName,
    grid: flags.Grid,
    method: flags.Method = "ode",
    population: flags.Population = None,
    end: flags.End = None,
    points: flags.Points = None,
    times: flags.Times = None,
    parameters: flags.Parameters = None,
    initial: flags.Initial = None,
    flows: flags.Flows = False,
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
    summary: flags.Summary = False,
    checkpoint: flags.Checkpoint = None,
    client: flags.Client = None,
) -> None:
    """Run a model at every point of a grid. Without --out, print CSV."""
    perform("sweep", locals())


@app.command()
def rerun(
    result: Annotated[str, typer.Argument(metavar="RESULT.nc", help="A saved result.", show_default=False)],
    out: flags.Out = None,
    threads: flags.Threads = None,
) -> None:
    """Make a saved result again from its file alone, and say whether the numbers are the same."""
    perform_again(result, out, threads)


@app.command(rich_help_panel="Compare")
def compare(
    model: flags.ModelName,
    population: flags.Population = None,
    end: flags.End = None,
    points: flags.Points = None,
    times: flags.Times = None,
    parameters: flags.Parameters = None,
    initial: flags.Initial = None,
    out: flags.Out = None,
    runs: flags.Runs = 200,
    seed: flags.Seed = None,
    threads: flags.Threads = None,
    network: flags.Network = None,
    mean_degree: flags.MeanDegree = None,
    exposure: flags.Exposure = None,
    weight: flags.Weight = "weight",
) -> None:
    """Set the ODE beside ssa, tau and abm. Print a table, and with --out write a report or a figure."""
    perform("compare", locals())


@app.command(rich_help_panel="Compare")
def converge(
    model: flags.ModelName,
    populations: Annotated[
        str | None, typer.Option(metavar="N,N,...", show_default="300 to 30,000", help="The sizes.")
    ] = None,
    tolerance: Annotated[float, typer.Option(help="The error allowed, as a share of the population.")] = 0.01,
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
) -> None:
    """Measure each random method's error against population, and the people needed for the ODE to do."""
    perform("converge", locals())


@app.command(rich_help_panel="Compare")
def linear_noise(
    model: flags.ModelName,
    population: flags.Population = None,
    end: flags.End = None,
    points: flags.Points = None,
    times: flags.Times = None,
    parameters: flags.Parameters = None,
    initial: flags.Initial = None,
    out: flags.Out = None,
) -> None:
    """Approximate the spread of random runs around the ODE, without making any."""
    perform("linear_noise", locals())


@app.command(rich_help_panel="Analyse")
def extinction(
    model: flags.ModelName,
    method: Annotated[str, typer.Option(help="ssa, tau, abm, exact or splitting.")] = "ssa",
    population: flags.Population = None,
    end: flags.End = None,
    points: flags.Points = None,
    times: flags.Times = None,
    parameters: flags.Parameters = None,
    initial: flags.Initial = None,
    out: flags.Out = None,
    most_people: flags.MostPeople = None,
    runs: flags.Runs = None,
    particles: flags.Particles = None,
    seed: flags.Seed = None,
    threads: flags.Threads = None,
    network: flags.Network = None,
    mean_degree: flags.MeanDegree = None,
    exposure: flags.Exposure = None,
    weight: flags.Weight = "weight",
    client: flags.Client = None,
) -> None:
    """Find whether and when drug use dies out."""
    perform("extinction", locals())


@app.command(rich_help_panel="Analyse")
def quasi_stationary(
    model: flags.ModelName,
    method: Annotated[str, typer.Option(help="exact or particles.")] = "exact",
    population: flags.Population = None,
    end: flags.End = None,
    parameters: flags.Parameters = None,
    initial: flags.Initial = None,
    out: flags.Out = None,
    most_people: flags.MostPeople = None,
    runs: flags.Runs = None,
    particles: flags.Particles = None,
    seed: flags.Seed = None,
    threads: flags.Threads = None,
    network: flags.Network = None,
    mean_degree: flags.MeanDegree = None,
    exposure: flags.Exposure = None,
    weight: flags.Weight = "weight",
) -> None:
    """Find what a community looks like for as long as drug use lasts."""
    perform("quasi_stationary", locals())


@app.command(rich_help_panel="Analyse")
def outbreak(
    model: flags.ModelName,
    method: Annotated[str, typer.Option(help="ssa, tau or abm.")] = "ssa",
    population: flags.Population = None,
    threshold: Annotated[
        int | None, typer.Option(help="The users at which use has taken hold.", show_default="root of the population")
    ] = None,
    end: Annotated[float | None, typer.Option(help="When to give up on a run.", show_default="very late")] = None,
    parameters: flags.Parameters = None,
    out: flags.Out = None,
    runs: flags.Runs = None,
    seed: flags.Seed = None,
    threads: flags.Threads = None,
    network: flags.Network = None,
    mean_degree: flags.MeanDegree = None,
    exposure: flags.Exposure = None,
    weight: flags.Weight = "weight",
) -> None:
    """Find the chance that one user starts a lasting outbreak."""
    perform("outbreak", locals())


@app.command(rich_help_panel="Analyse")
def r0(
    model: flags.ModelName,
    parameters: flags.Parameters = None,
    initial: flags.Initial = None,
    out: flags.Out = None,
) -> None:
    """Find the basic reproduction number, with its formula where that is short."""
    perform("next_generation", locals())


@app.command(rich_help_panel="Analyse")
def equilibria(
    model: flags.ModelName,
    population: flags.Population = None,
    parameters: flags.Parameters = None,
    initial: flags.Initial = None,
    out: flags.Out = None,
) -> None:
    """Find the ODE's equilibria and their stability."""
    perform("equilibria", locals())


methods.register(app)
network_commands.register(app)
