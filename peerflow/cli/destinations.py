"""Where --out sends things."""

import sys
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

from peerflow.formats.files import about_to_write
from peerflow.report.saving import STANDARD_OUTPUT, save


def files_among(out: Iterable[str]) -> list[str]:
    return [destination for destination in out if destination != STANDARD_OUTPUT]


def keeping_inputs(out: Iterable[str]) -> AbstractContextManager[None]:
    return about_to_write(files_among(out))


def save_all(saved: Any, out: Sequence[str]) -> None:
    """Files come first, in case standard output is closed."""
    for path in files_among(out):
        save(saved, path)
        print(f"Wrote {path}", file=sys.stderr)
    for _ in range(out.count(STANDARD_OUTPUT)):
        save(saved, STANDARD_OUTPUT)
