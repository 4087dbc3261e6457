"""Removing what other versions left in the cache of compiled code.

Each version has a folder for each engine. Two environments may share the cache, so a folder is not removed merely for
being another version's.
"""

import os
import re
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

_KEPT_VERSIONS = 3
"""Of each engine, counting the one in use."""
_KEPT_SECONDS = 30 * 86_400
_FOLDER = re.compile(r"[a-z_]+-[0-9a-f]{16}")
_FILE = re.compile(r"\w+\.\w+\.[0-9a-f]{16}|[0-9a-f]{32}")
"""A kernel, or the draft of one. The cache may be in a folder that holds other things too."""


@cache
def mark_as_used(folder: Path) -> None:
    with suppress(OSError):
        os.utime(folder)


@cache
def prune_beside(folder: Path) -> None:
    """Remove the folders that have long been unused, and all but the latest few for the engine of this one."""
    others = [other for other in folder.parent.iterdir() if other != folder and _is_ours(other)]
    last_used = {other: other.stat().st_mtime for other in others}
    alike = [other for other in others if _engine_of(other) == _engine_of(folder)]
    alike.sort(key=last_used.__getitem__, reverse=True)
    unused = [other for other in others if time.time() - last_used[other] > _KEPT_SECONDS]
    for stale in {*alike[_KEPT_VERSIONS - 1 :], *unused}:
        with suppress(OSError):  # Another process may be removing it too.
            _remove(stale)


def _is_ours(path: Path) -> bool:
    return bool(_FOLDER.fullmatch(path.name)) and path.is_dir() and not path.is_symlink()


def _engine_of(folder: Path) -> str:
    return folder.name.rpartition("-")[0]


def _remove(folder: Path) -> None:
    for file in folder.iterdir():
        if _FILE.fullmatch(file.name):
            file.unlink()
    folder.rmdir()
