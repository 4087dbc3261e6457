"""A folder that keeps the finished parts of some long work, so that it can go on after a kill."""

import hashlib
import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerflow.formats.atomic_write import replacing
from peerflow.formats.files import path_of
from peerflow.model.errors import ModelError

Arrays = dict[str, NDArray[Any]]
_ABOUT = "checkpoint.json"


class Checkpoint:
    def __init__(self, folder: Any) -> None:
        if not isinstance(folder, str | os.PathLike) or not str(folder).strip():
            raise ModelError(f"checkpoint must be the path of a folder, not {folder!r}.")
        self._folder = path_of(folder)
        self._about: dict[str, Any] = {}
        try:
            self._about = dict(json.loads((self._folder / _ABOUT).read_bytes()))
        except FileNotFoundError:
            pass
        except (OSError, ValueError, TypeError):
            raise ModelError(f"{self._folder} is not a checkpoint that can be read. Name another folder.") from None

    @property
    def seed(self) -> int | None:
        """The one with which the work was begun."""
        return self._about.get("seed")

    def claim(self, seed: int | None, attrs: Mapping[str, Any]) -> None:
        """Begin or resume the work that a result's `attrs` describe. Refuse a folder that holds other work."""
        digest = hashlib.sha256()
        for name, value in sorted(attrs.items()):
            digest.update(name.encode() + (value.tobytes() if isinstance(value, np.ndarray) else str(value).encode()))
        if self._about.get("work") == digest.hexdigest():
            return
        if self._about or any(self._folder.glob("part-*.npz")):
            raise ModelError(
                f"{self._folder} holds parts of other work: its model, options, seed or version of peerflow differ. "
                "Name another folder, or delete that one."
            )
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ModelError(f"cannot write {self._folder}: {error.strerror}.") from None
        self._about = {"work": digest.hexdigest(), "seed": seed}
        with replacing(self._folder / _ABOUT) as draft:
            draft.write_text(json.dumps(self._about))

    def has(self, rows: range) -> bool:
        """Tell whether a part is there, and whole."""
        try:
            with zipfile.ZipFile(self._path(rows)) as archive:
                return archive.testzip() is None
        except (OSError, EOFError, zipfile.BadZipFile, NotImplementedError):
            return False

    def load(self, rows: range) -> Arrays:
        with np.load(self._path(rows), allow_pickle=False) as arrays:
            return dict(arrays)

    def save(self, rows: range, arrays: Arrays) -> None:
        with replacing(self._path(rows)) as draft:
            np.savez(draft, **arrays)  # type: ignore[arg-type]

    def _path(self, rows: range) -> Path:
        return self._folder / f"part-{rows.start}-{rows.stop}.npz"
