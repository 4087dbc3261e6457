"""Where --out sends things."""

import sys
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

from peerflow.formats.files import about_to_write
from peerflow.model.errors import ModelError
from peerflow.progress.bars import showing_progress
from peerflow.report.plotting import figure_of
from peerflow.report.saving import STANDARD_OUTPUT, check_destination, check_dpi, is_picture, save


def files_among(out: Iterable[str]) -> list[str]:
    return [destination for destination in out if destination != STANDARD_OUTPUT]


def keeping_inputs(out: Iterable[str]) -> AbstractContextManager[None]:
    return about_to_write(files_among(out))


def check_all(out: Sequence[str], usable: Sequence[str], dpi: float | None, figure: str | None = None) -> None:
    for destination in out:
        check_destination(destination, usable)
    check_dpi(dpi, out)
    if figure is not None and not any(map(is_picture, out)):
        raise ModelError("--figure is for a picture, so add --out with a name that ends in .png, .svg or .pdf.")


def save_all(saved: Any, out: Sequence[str], dpi: float | None = None, figure: str | None = None) -> None:
    """Files come first, in case standard output is closed. Pictures are last of those, in case `figure` is unknown."""
    for path in sorted(files_among(out), key=lambda path: figure is not None and is_picture(path)):
        with showing_progress():
            if is_picture(path):
                save(figure_of(saved, figure), path, dpi=dpi)
            else:
                save(saved, path)
        print(f"Wrote {path}", file=sys.stderr)
    for _ in range(out.count(STANDARD_OUTPUT)):
        save(saved, STANDARD_OUTPUT)
