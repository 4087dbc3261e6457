"""Reading files up to a size, and writing them whole."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from peerflow.model.errors import ModelError

LARGEST_MODEL = 20_000_000
LARGEST_TABLE = 500_000_000
"""In bytes. The first is for TOML and SBML, and the second also for networks."""


def read_bytes(path: Path, largest: int) -> bytes:
    try:
        with path.open("rb") as stream:
            size = os.fstat(stream.fileno()).st_size  # A pipe does not tell its size.
            data = None if size > largest else stream.read(-1 if size else largest + 1)
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror}.") from None
    except ValueError as error:
        raise ModelError(f"cannot read {str(path)!r}: {error}.") from None
    if data is None or len(data) > largest:
        raise ModelError(f"{path} is larger than {largest // 10**6} MB, which is the most for a file of its kind.")
    return data


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` only once it is complete."""
    draft = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield draft
        os.replace(draft, path)
    except OSError as error:
        raise ModelError(f"cannot write {path}: {error.strerror or error}.") from None
    finally:
        draft.unlink(missing_ok=True)
