"""Reading files up to a size, whether compressed or not."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from peerflow.model.errors import ModelError, listed

LARGEST_MODEL = 20_000_000
LARGEST_TABLE = 500_000_000
"""In bytes, unpacked. The first is for TOML and SBML, and the second also for networks."""

_PACKERS = {b"\x1f\x8b": gzip, b"\xfd7zXZ\0": lzma, **{b"BZh%d1AY&SY" % level: bz2 for level in range(1, 10)}}
_ZIP = b"PK\x03\x04"
_PACKED = (".gz", ".bz2", ".xz", ".zip")
_CHUNK = 1 << 20
_destinations: ContextVar[tuple[Path, ...]] = ContextVar("destinations", default=())


def path_of(name: str | os.PathLike[str], folder: Path = Path()) -> Path:
    """Return the path that a user means. A `~` that names no home is part of the name."""
    if not isinstance(name, str | os.PathLike):
        raise ModelError(f"expected the path of a file, not {name!r}.")
    if "\0" in os.fspath(name):
        raise ModelError(f"{os.fspath(name)!r} cannot name a file, since it has a NUL character.")
    start = next(iter(Path(name).parts), "")
    if start.startswith("~") and start != "~" and not os.path.isdir(os.path.expanduser(start)):
        return folder / name  # Windows would make up a home for "~old.csv".
    return folder / os.path.expanduser(name)


def suffix_of(path: Path) -> str:
    """Return the extension in lower case, and for a compressed file the one before."""
    return (path.with_suffix("") if path.suffix.lower() in _PACKED else path).suffix.lower()


@contextmanager
def about_to_write(names: Iterable[str]) -> Iterator[None]:
    """Refuse, inside this, to read any of these files. What is made from them would take their place."""
    token = _destinations.set(tuple(map(path_of, names)))
    try:
        yield
    finally:
        _destinations.reset(token)


def refuse_if_destination(path: Path) -> None:
    for destination in _destinations.get():
        with suppress(OSError):
            if path.is_file() and path.samefile(destination):
                raise ModelError(f"--out {destination} would replace {path}, which this reads. Choose another name.")


def read_bytes(path: Path, largest: int) -> bytes:
    refuse_if_destination(path)
    try:
        with path.open("rb") as stream:
            is_large = os.fstat(stream.fileno()).st_size > largest  # A pipe does not tell its size.
            data = b"" if is_large else _up_to(stream, largest + 1)
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror}.") from None
    except ValueError as error:
        raise ModelError(f"cannot read {str(path)!r}: {error}.") from None
    try:
        data = data if len(data) > largest else _up_to(_unpacking(path, io.BytesIO(data)), largest + 1)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ModelError(f"{path} is compressed, and cannot be unpacked: {str(error).rstrip('.')}.") from None
    if is_large or len(data) > largest:
        raise ModelError(f"{path} is larger than {largest // 10**6} MB, which is the most for a file of its kind.")
    return data


def first_bytes(path: Path, count: int) -> bytes:
    """Return the start of a file, unpacked; or nothing if it cannot be read twice."""
    with suppress(OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        if path.is_file():
            with path.open("rb") as stream:
                return _unpacking(path, stream).read(count)
    return b""


def _unpacking(path: Path, stream: Any) -> Any:
    """A workbook is a zip file too, and is left as it is."""
    start = stream.read(16)
    stream.seek(0)
    for mark, module in _PACKERS.items():
        if start.startswith(mark):
            return module.open(stream)
    if start.startswith(_ZIP) and path.suffix.lower() == ".zip":
        archive = zipfile.ZipFile(stream)
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(names) != 1:
            raise ModelError(f"{path} is a zip archive of {listed(names) or 'nothing'}. Unpack it, and name one file.")
        return archive.open(names[0])
    return stream


def _up_to(stream: Any, count: int) -> bytes:
    """Asking for all at once would reserve that much memory."""
    chunks = []
    while count > 0 and (chunk := stream.read(min(count, _CHUNK))):
        chunks.append(chunk)
        count -= len(chunk)
    return b"".join(chunks)
