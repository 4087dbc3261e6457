"""The list of commands. Only the one that is called is imported and given its flags, so that `--help` is quick."""

import pkgutil
from collections.abc import Collection
from math import inf
from typing import Annotated

import typer

import peerflow
from peerflow.report.kinds import KINDS, NETWORKS, PAPERS, TASKS, WRITE, Listing

_OTHERS = {
    "model_commands:show_command": Listing("show", WRITE, "Print a model with its ODEs, or draw it."),
    "model_commands:models_command": Listing("models", WRITE, "List the published models."),
    "network_commands:network_command": Listing("network", NETWORKS, "Read or generate a network, and describe it."),
    "network_commands:explore_command": Listing("explore", NETWORKS, "Watch a run on its network, in a browser."),
    "result_commands:rerun_command": Listing("rerun", PAPERS, "Reproduce a saved result, and check its numbers."),
}
"""Those that belong to no kind of result, by the function that builds each."""
_PASSED_ON = {"allow_extra_args": True, "ignore_unknown_options": True}
_TO_BEGIN = "To begin: peerflow new town.toml. A command's own --help lists its options, and --out draws its result."


def app_for(called: Collection[str]) -> typer.Typer:
    """Return the application. Commands that are not among those `called` may be only listed."""
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, epilog=_TO_BEGIN)
    app.callback()(_main)
    app.command(rich_help_panel=WRITE)(new)
    builders = [(listing, builder, ()) for builder, listing in _OTHERS.items()]
    of_kinds = [(listing, "result_commands:command_for", (name,)) for name, listing in KINDS.items()]
    places = {task: place for place, task in enumerate(TASKS)}
    for listing, builder, arguments in sorted([*of_kinds, *builders], key=lambda entry: places.get(entry[0].task, inf)):
        command = _only_listed
        if listing.command in called:
            command = pkgutil.resolve_name(f"peerflow.cli.{builder}")(*arguments)
        app.command(listing.command, help=listing.summary, rich_help_panel=listing.task)(command)
    app.command(rich_help_panel=PAPERS, context_settings=_PASSED_ON, add_help_option=False)(substance_use)
    return app


def _only_listed() -> None:
    raise AssertionError("this command was not among those that were called")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"peerflow {peerflow.__version__}")
        raise typer.Exit


def _main(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Drug use in communities: one model as an ODE, a Gillespie process and people on a network."""


def new(
    path: Annotated[str, typer.Argument(metavar="FILE", help="A .toml file that is not there yet.")] = "model.toml",
) -> None:
    """Write a small model with comments, to make your own."""
    from peerflow.cli.starter import write_starter

    write_starter(path)


def substance_use(context: typer.Context) -> None:
    """Stand in for SubstanceUseModel.py, with its flags."""
    from peerflow.cli.substance_use import run_script

    run_script(context.args)
