"""The commands that list and show models."""

from collections.abc import Sequence
from typing import Any

from peerflow.cli.destinations import check_all, keeping_inputs, save_all
from peerflow.cli.flags import DPI, MODEL, REQUIRED, command_of
from peerflow.cli.printing import print_catalog, print_model
from peerflow.formats.models.model_file import load, models
from peerflow.report.saving import FOR_MODELS
from peerflow.simulation.arguments.declarations import Flag


def models_command() -> Any:
    return command_of(_list_models, {}, {})


def _list_models() -> None:
    print_catalog({name: load(name) for name in models()})


def show_command() -> Any:
    flags = {
        "model": MODEL,
        "latex": Flag("Print the equations alone, as LaTeX.", "switch"),
        "out": Flag(
            "A flow diagram (.png, .svg, .pdf), equations (.tex) or the model (.toml, .xml). Repeatable.",
            "texts",
            metavar="FILE",
        ),
        "dpi": DPI,
    }
    return command_of(_show, flags, {"model": REQUIRED, "latex": False})


def _show(model: str, latex: bool, out: Sequence[str] = (), dpi: float | None = None) -> None:
    check_all(out, FOR_MODELS, dpi)
    with keeping_inputs(out):
        loaded = load(model)
    if latex:
        print(loaded.to_latex(), end="")
    else:
        print_model(loaded)
    save_all(loaded, out, dpi)
