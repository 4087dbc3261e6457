"""What every command that makes a result does with it."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any

import peerflow
from peerflow.cli.flags import parsed


def perform(function: str, flags: Mapping[str, Any]) -> None:
    """Call a public function with a command's flags. Print the summary, or for plain runs the CSV, and save."""
    from peerflow.cli.printing import print_summary
    from peerflow.cli.progress import showing_progress
    from peerflow.report.saving import check_destination

    options, plain = parsed(flags), function in ("simulate", "sweep")
    destinations = options.pop("out", ["-"] if plain else [])
    for each in destinations:
        check_destination(each, function)
    with showing_progress():
        result = getattr(peerflow, function)(**options)
    if not plain:
        print_summary(result, to_stderr="-" in destinations)
    elif "seed" in result.attrs and "seed" not in options:
        print(f"To repeat these runs, add --seed {result.attrs['seed']}", file=sys.stderr)
    save_all(result, destinations)


def save_all(result: Any, destinations: Iterable[str]) -> None:
    for each in destinations:
        peerflow.save(result, each)
        if each != "-":
            print(f"Wrote {each}", file=sys.stderr)
