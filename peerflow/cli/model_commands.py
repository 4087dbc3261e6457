"""The commands that list and show models."""

from collections.abc import Sequence
from typing import Any

from peerflow.cli.destinations import keeping_inputs, save_all
from peerflow.cli.flags import MODEL, REQUIRED, command_of
from peerflow.cli.printing import print_catalog, print_model
from peerflow.formats.model_file import load, models
from peerflow.report.saving import FOR_MODELS, check_destination
from peerflow.runs.declarations import Flag


def models_command() -> Any:
    return command_of(_list_models, {}, {})


def _list_models() -> None:
    print_catalog({name: load(name) for name in models()})


def show_command() -> Any:
    flags = {
        "model": MODEL,
        "latex": Flag("Print the equations alone, as LaTeX.", "switch"),
        "out": Flag(
            "A flow diagram (.png, .svg), equations (.tex) or the model (.toml, .xml). Repeatable.",
            "texts",
            metavar="FILE",
        ),
    }
    return command_of(_show, flags, {"model": REQUIRED, "latex": False})


def _show(model: str, latex: bool, out: Sequence[str] = ()) -> None:
    for destination in out:
        check_destination(destination, FOR_MODELS)
    with keeping_inputs(out):
        loaded = load(model)
    if latex:
        print(loaded.to_latex(), end="")
    else:
        print_model(loaded)
    save_all(loaded, out)
