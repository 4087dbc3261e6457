"""Compiled kernels on disk: one file for each signature, which is written whole and checked when it is read.

numba's own cache keeps an index for each function, which two processes can both change; and it fails on a damaged file.

Each version has a folder for each engine. Two environments may share the cache, so a folder is not removed merely for
being another version's.
"""

import hashlib
import os
import pickle
import re
import sys
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

import peerflow
from peerflow.jit.fingerprints import fingerprint
from peerflow.progress.announcing import announce

_PACKAGE = Path(__file__).parents[1]
_CHECKSUM = 32
"""In bytes, at the start of each file."""

_KEPT_VERSIONS = 3
"""Of each engine, counting the one in use."""
_KEPT_SECONDS = 30 * 86_400
_FOLDER = re.compile(r"[a-z_]+-[0-9a-f]{16}")
_FILE = re.compile(r"\w+\.\w+\.[0-9a-f]{16}|[0-9a-f]{32}")
"""A kernel, or the draft of one. The cache may be in a folder that holds other things too."""


class DiskCache(NullCache):
    def __init__(self, function: Callable[..., Any], what: str | None) -> None:
        """`what` names the function in the log when it has to be compiled. Without it, users get no notice."""
        self._source = Path(function.__code__.co_filename).relative_to(_PACKAGE)
        self._function = function
        self._what = what

    def load_overload(self, signature: Any, context: Any) -> Any:
        payload = _checked_payload(self._path(signature, context.codegen()))
        if payload is not None:
            return CompileResult._rebuild(context, *pickle.loads(payload))
        if self._what:
            announce(self._what)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        path = self._path(signature, compiled.codegen)
        payload = serialize.dumps(compiled._reduce())
        draft = path.with_name(uuid.uuid4().hex)
        with suppress(OSError):  # A full disk, or no place to write, costs only time.
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                os.replace(draft, path)
            finally:
                draft.unlink(missing_ok=True)
            prune_beside(path.parent)

    def _path(self, signature: Any, codegen: Any) -> Path:
        processor = codegen.magic_tuple()
        key = hashlib.sha256(f"{signature} {processor} {fingerprint(self._function)}".encode())
        name = f"{self._source.stem}.{self._function.__name__}.{key.hexdigest()[:16]}"
        return _root() / _digest(self._source.parent) / name


def _checked_payload(path: Path) -> bytes | None:
    """A file that is damaged is compiled again, and written over."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    _mark_as_used(path.parent)
    checksum = content[:_CHECKSUM]
    payload = content[_CHECKSUM:]
    return payload if hashlib.sha256(payload).digest() == checksum else None


@cache
def _digest(folder: Path) -> str:
    """Return the name of the cache for a folder's kernels. It changes with the versions, and with how we compile."""
    versions = sys.version_info[:2], numba.__version__, llvmlite.__version__, peerflow.__version__
    digest = hashlib.sha256(str(versions).encode())
    for path in sorted({*(_PACKAGE / "jit").rglob("*.py"), *(_PACKAGE / folder).glob("*.py")}):
        digest.update(path.read_bytes())
    return f"{folder.name}-{digest.hexdigest()[:16]}"


@cache
def _root() -> Path:
    return Path(os.environ.get("PEERFLOW_CACHE") or platformdirs.user_cache_dir("peerflow")).absolute()


@cache
def _mark_as_used(folder: Path) -> None:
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
