"""Writing a file whole or not at all, and as the file that it was: with its permissions, its owner and its links."""

import os
import shutil
import signal
import stat
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from peerflow.model.errors import ModelError

_CHUNK = 1 << 20
_SHARING_VIOLATION = 32
"""Windows's code for a file that is in use."""
_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` only once it is complete."""
    target = Path(os.path.realpath(path))
    is_special = os.path.exists(path) and not os.path.isfile(path)  # Such as a pipe.
    draft = Path(tempfile.gettempdir() if is_special else target.parent, f".{uuid.uuid4().hex}{path.suffix[:16]}")

    def end(number: int) -> None:
        draft.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    try:
        with _handling([number for number in _ENDING if signal.getsignal(number) == signal.SIG_DFL], end):
            try:
                old = path.stat() if os.path.lexists(target) or is_special else None
                draft.touch(mode=0o600 if old else 0o666, exist_ok=False)
                yield draft
                _put_in_place(draft, path if is_special else target, old)
            finally:
                draft.unlink(missing_ok=True)
    except OSError as error:
        refuse_if_open(path)
        raise ModelError(f"cannot write {path}: {error.strerror or error}.") from None


def refuse_if_open(path: Path) -> None:
    """Windows cannot replace a file that is open. Renaming it to its own name tells, and changes nothing."""
    if sys.platform != "win32" or not path.is_file():
        return
    try:
        os.rename(path, path)
    except PermissionError as error:
        if error.winerror == _SHARING_VIOLATION:
            hint = " xarray.open_dataset keeps a file open, and xarray.load_dataset does not."
            raise ModelError(
                f"cannot write {path}: it is open in this or another program. Close it, or save under another name."
                + (hint if path.suffix.lower() == ".nc" else "")
            ) from None


@contextmanager
def signals_held() -> Iterator[list[int]]:
    """Keep Ctrl-C and SIGTERM waiting until the end of this. The list holds those that have come."""
    waiting: list[int] = []
    numbers = [number for number in (signal.SIGINT, *_ENDING) if signal.getsignal(number) not in (signal.SIG_IGN, None)]
    try:
        with _handling(numbers, waiting.append):
            yield waiting
    finally:
        if waiting:
            signal.raise_signal(waiting[0])


@contextmanager
def _handling(numbers: list[int], handle: Callable[[int], object]) -> Iterator[None]:
    """Only the main thread hears signals."""
    numbers = numbers if threading.current_thread() is threading.main_thread() else []
    before = {heard: signal.signal(heard, lambda number, _: handle(number)) for heard in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _put_in_place(draft: Path, target: Path, old: os.stat_result | None) -> None:
    if old and not stat.S_ISREG(old.st_mode):
        with draft.open("rb") as source, target.open("wb") as sink:
            shutil.copyfileobj(source, sink)
        return
    with draft.open("r+b") as written:
        os.fsync(written.fileno())  # Some disks say only now that they are full.
    if old and (old.st_nlink > 1 or not _takes_on(draft, target, old)):
        _write_over(draft, target)
    else:
        os.replace(draft, target)


def _takes_on(draft: Path, target: Path, old: os.stat_result) -> bool:
    """Give the draft the old file's owner and permissions. Return False if that is not allowed."""
    try:
        own = draft.stat()
        if (own.st_uid, own.st_gid) != (old.st_uid, old.st_gid):
            os.chown(draft, old.st_uid, old.st_gid)
        shutil.copystat(target, draft)
    except PermissionError:
        return False
    os.utime(draft)
    return True


def _write_over(draft: Path, target: Path) -> None:
    """Keep the file itself, for its other names. The part that needs new room goes first, so that it can be undone."""
    with signals_held(), draft.open("rb") as source, target.open("r+b", buffering=0) as sink:
        old_size = sink.seek(0, os.SEEK_END)
        source.seek(old_size)
        try:
            while chunk := source.read(_CHUNK):
                while chunk:
                    chunk = chunk[sink.write(chunk) :]
        except OSError:
            with suppress(OSError):
                sink.truncate(old_size)
            raise
        source.seek(0)
        with target.open("r+b") as whole:
            shutil.copyfileobj(source, whole)
            whole.truncate()
