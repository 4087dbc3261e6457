"""The list of commands. Only the one that is called is imported and given its flags, so that `--help` is quick."""

import pkgutil
from collections.abc import Collection
from typing import Annotated

import typer

import peerflow
from peerflow.report.kinds import KINDS, Listing

_OTHERS = {
    "model_commands:models_command": Listing("models", None, "List the published models."),
    "model_commands:show_command": Listing(
        "show", None, "Print a model's values, its transitions and the ODEs derived from them. With --out, draw it."
    ),
    "result_commands:rerun_command": Listing(
        "rerun", None, "Make a saved result again from its file alone, and say whether the numbers are the same."
    ),
    "network_commands:network_command": Listing(
        "network",
        "Networks",
        "Describe a network as it is read or generated. With --out, draw it, or save it for --network.",
    ),
    "network_commands:explore_command": Listing(
        "explore", "Networks", "Watch a run on its network in a browser, with a slider for each parameter."
    ),
}
"""Those that belong to no kind of result, by the function that builds each."""
_PASSED_ON = {"allow_extra_args": True, "ignore_unknown_options": True}


def app_for(called: Collection[str]) -> typer.Typer:
    """Return the application. Commands that are not among those `called` may be only listed."""
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_main)
    app.command()(new)

    def add(listing: Listing, builder: str, *arguments: str) -> None:
        command = _only_listed
        if listing.command in called:
            command = pkgutil.resolve_name(f"peerflow.cli.{builder}")(*arguments)
        app.command(listing.command, help=listing.summary, rich_help_panel=listing.panel)(command)

    for name, listing in KINDS.items():
        add(listing, "result_commands:command_for", name)
    for builder, listing in _OTHERS.items():
        add(listing, builder)
    app.command(rich_help_panel="Papers", context_settings=_PASSED_ON, add_help_option=False)(substance_use)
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
    """Stand in for SubstanceUseModel.py, with its flags and its layout."""
    from peerflow.cli.substance_use import run_script

    run_script(context.args)
