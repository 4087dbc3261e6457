"""The commands. Each imports what it needs, so that `--help` is quick."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

import peerflow
from peerflow.cli import flags

if TYPE_CHECKING:
    from xarray import Dataset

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
def show(model: flags.ModelName) -> None:
    """Print a model's values, its transitions and the ODEs derived from them."""
    from peerflow.cli.printing import print_model

    print_model(peerflow.load(model))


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
    """Run a model by one method. Without --out, print CSV."""
    from peerflow.cli.progress import showing_progress

    _check(out)
    with showing_progress():
        result = peerflow.simulate(
            model,
            method,
            population=population,
            end=end,
            points=points,
            flows=flows,
            runs=runs,
            seed=seed,
            threads=threads,
            network=network,
            mean_degree=mean_degree,
            exposure=exposure,
            step=step,
            rtol=rtol,
            atol=atol,
            **flags.parsed(times, parameters, initial, weight),
        )
    if seed is None and "seed" in result.attrs:
        print(f"To repeat these runs, add --seed {result.attrs['seed']}", file=sys.stderr)
    _save(result, out or ["-"])


@app.command()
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
    from peerflow.cli.printing import print_summary
    from peerflow.cli.progress import showing_progress

    _check(out)
    assert runs is not None
    with showing_progress():
        result = peerflow.compare(
            model,
            population=population,
            end=end,
            points=points,
            runs=runs,
            seed=seed,
            threads=threads,
            network=network,
            mean_degree=mean_degree,
            exposure=exposure,
            **flags.parsed(times, parameters, initial, weight),
        )
    print_summary(result, to_stderr="-" in (out or ()))
    _save(result, out or [])


def _check(destinations: list[str] | None) -> None:
    from peerflow.report.saving import check_destination

    for each in destinations or ():
        check_destination(each)


def _save(result: "Dataset", destinations: list[str]) -> None:
    for each in destinations:
        peerflow.save(result, each)
        if each != "-":
            print(f"Wrote {each}", file=sys.stderr)
