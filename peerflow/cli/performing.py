"""What every command that makes a result does with it."""

import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import peerflow
from peerflow.cli.flags import parsed

_PLAIN = ("simulate", "sweep")


def perform(function: str, flags: Mapping[str, Any]) -> None:
    """Call a public function with a command's flags. Print the summary, or for plain runs the CSV, and save."""
    options = parsed(flags)
    out = options.pop("out", None)
    with keeping_inputs(out):
        result = _delivered(function, partial(getattr(peerflow, function), **options), out)
    if function in _PLAIN and "seed" in result.attrs and "seed" not in options:
        print(f"To repeat these runs, add --seed {result.attrs['seed']}", file=sys.stderr)


def perform_again(path: str, out: list[str] | None, threads: int | None) -> None:
    from peerflow.report.rerunning import differences, opened, repeated
    from peerflow.report.wording import kind_of

    with keeping_inputs(out):
        saved = opened(path)
    again = _delivered(str(kind_of(saved)), partial(repeated, path, saved, threads), out)
    if not differences(saved, again):
        print(f"The numbers are the same as in {path}.", file=sys.stderr)


def keeping_inputs(out: list[str] | None) -> AbstractContextManager[None]:
    from peerflow.formats.files import about_to_write

    return about_to_write(each for each in out or () if each != "-")


def _delivered(function: str, call: Callable[[], Any], out: list[str] | None) -> Any:
    from peerflow.cli.printing import print_summary
    from peerflow.cli.progress import showing_progress
    from peerflow.report.saving import check_destination

    destinations = out or (["-"] if function in _PLAIN else [])
    for each in destinations:
        check_destination(each, function)
    with showing_progress():
        result = call()
    try:
        if function not in _PLAIN:
            print_summary(result, to_stderr="-" in destinations)
    except (OSError, SystemExit):  # Standard output is full or closed, which is no reason to lose the work.
        save_all(result, [each for each in destinations if each != "-"])
        raise
    for note in result.attrs.get("notes", "").splitlines() if function in _PLAIN else ():
        print(f"Note: {note}", file=sys.stderr)
    save_all(result, destinations)
    return result


def save_all(result: Any, destinations: Iterable[str]) -> None:
    for each in sorted(destinations, key=lambda each: each == "-"):
        peerflow.save(result, each)
        if each != "-":
            print(f"Wrote {each}", file=sys.stderr)
