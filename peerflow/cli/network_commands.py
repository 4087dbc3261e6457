"""The commands for networks."""

import sys
from typing import Annotated, Any

import typer
from typer import Argument, Option

import peerflow
from peerflow.cli import flags
from peerflow.cli.performing import keeping_inputs, perform, save_all


def _of(panel: str, help: str, metavar: str | None = None) -> Any:
    return Option(help=help, metavar=metavar, rich_help_panel=panel)


def network(
    source: Annotated[str, Argument(help="A network file, a TOML file of these options, karate, or a generator.")],
    out: Annotated[list[str] | None, Option(metavar="FILE", help="A .png, .svg or .graphml file. Repeatable.")] = None,
    reverse: Annotated[bool | None, _of("Ties", "Turn each arc round, as when a→b means that a named b.")] = None,
    directed: Annotated[bool | None, _of("Ties", "By default, as the file shows.")] = None,
    weight: Annotated[str | None, _of("Ties", "The tie attribute that holds a tie's strength, or none.")] = None,
    tie_codes: Annotated[str | None, _of("Ties", "Weights for the file's codes.", "9=0,11=1")] = None,
    format: Annotated[
        str | None, _of("Ties", "edges, matrix, nominations, pajek, ucinet, matrix-market, graphml, gml or gexf.")
    ] = None,
    header: Annotated[bool | None, _of("Ties", "Whether the first row names the columns.")] = None,
    people: Annotated[str | None, _of("People", "A table with a row for each person.", "FILE")] = None,
    id: Annotated[
        str | None, _of("People", "Its column of ids. By default id, or the order of rows.", "COLUMN")
    ] = None,
    state: Annotated[str | None, _of("People", "What gives each person's compartment.", "COLUMN")] = None,
    codes: Annotated[str | None, _of("People", "The compartment for each of its values.", "1=S,2=U")] = None,
    group: Annotated[str | None, _of("People", "What gives each person's group.", "COLUMN")] = None,
    group_codes: Annotated[str | None, _of("People", "The group for each of its values.", "1=teen,2=adult")] = None,
    ages: Annotated[str | None, _of("People", "Or the youngest age in each group.", "teen=12,adult=20")] = None,
    rewired: Annotated[bool | None, _of("Random ties", "Swap the ties at random, and keep the degrees.")] = None,
    population: Annotated[int | None, _of("Random ties", "For a generator.")] = None,
    mean_degree: Annotated[float | None, _of("Random ties", "8 by default.")] = None,
    sizes: Annotated[str | None, _of("Random ties", "The people in each group.", "teen=300,adult=700")] = None,
    homophily: Annotated[float | None, _of("Random ties", "For blocks, from 0 to 1; 0.5 by default.")] = None,
    degrees: Annotated[str | None, _of("Random ties", "For degrees, each person's.", "N,N,...")] = None,
    seed: Annotated[int | None, _of("Random ties", "Fixes the random numbers.")] = None,
) -> None:
    """Describe a network as it is read or generated. With --out, draw it, or save it for --network."""
    options = flags.parsed(locals())
    from peerflow.cli.printing import print_table
    from peerflow.report.network_tables import network_table
    from peerflow.report.saving import check_destination

    for each in options.pop("out", ()):
        check_destination(each, "network")
    with keeping_inputs(out):
        found = peerflow.network(**options)
    print_table(source, "", network_table(found))
    save_all(found, out or ())
    if not out:
        print("To draw it, add --out network.png", file=sys.stderr)


def experiment(
    plan: Annotated[str, Argument(help="A TOML file that names the model, networks and interventions.")],
    population: flags.Population = None,
    end: flags.End = None,
    points: flags.Points = None,
    times: flags.Times = None,
    parameters: flags.Parameters = None,
    initial: flags.Initial = None,
    outcome: Annotated[str | None, Option(help="mean_prevalence, prevalence, recruited or extinct.")] = None,
    out: flags.Out = None,
    runs: flags.Runs = None,
    seed: flags.Seed = None,
    threads: flags.Threads = None,
    exposure: flags.Exposure = None,
    client: flags.Client = None,
) -> None:
    """Cross networks, influence matrices, starts and interventions, and rank the arms."""
    perform("experiment", locals())


def histories(
    model: flags.ModelName,
    population: flags.Population = None,
    end: flags.End = None,
    points: flags.Points = None,
    times: flags.Times = None,
    parameters: flags.Parameters = None,
    initial: flags.Initial = None,
    keep: Annotated[int, Option(help="For how many runs to keep the whole history.")] = 1,
    out: flags.Out = None,
    runs: flags.Runs = None,
    seed: flags.Seed = None,
    threads: flags.Threads = None,
    network: flags.Network = None,
    mean_degree: flags.MeanDegree = None,
    exposure: flags.Exposure = None,
    weight: flags.Weight = "weight",
) -> None:
    """Find each person's risk, and who recruits whom. With --out FILE.gif, animate the first run."""
    perform("histories", locals())


def explore(
    model: flags.ModelName,
    population: Annotated[float | None, Option(help="For a generated network.", show_default="200")] = None,
    end: Annotated[float, Option(help="The last time, which takes 100 steps.")] = 20,
    parameters: flags.Parameters = None,
    initial: flags.Initial = None,
    port: Annotated[int, Option(min=0, max=65_535, help="On this machine. With 0, any that is free.")] = 8765,
    open: Annotated[bool, Option(help="Whether to open a browser.")] = True,
    seed: flags.Seed = None,
    network: Annotated[str, Option(help="A generator's name, karate, complete, or a file.")] = "small-world",
    mean_degree: flags.MeanDegree = None,
    exposure: flags.Exposure = None,
    weight: flags.Weight = "weight",
) -> None:
    """Watch a run on its network in a browser, with a slider for each parameter."""
    options = flags.parsed(locals())
    from peerflow.cli.serving import serve

    serve(**options)


def register(app: typer.Typer) -> None:
    for command in (network, experiment, histories, explore):
        app.command(rich_help_panel="Networks")(command)
