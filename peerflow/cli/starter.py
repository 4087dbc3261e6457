"""`peerflow new`: a model file to start from."""

import shlex
import sys
from pathlib import Path

import tomli_w

from peerflow.formats.files import path_of
from peerflow.model.errors import ModelError


def write_starter(name: str) -> None:
    path = path_of(name)
    if not path.name or path.suffix.lower() not in ("", ".toml"):
        raise ModelError(f'a model file\'s name ends in .toml, and "{name}" does not.')
    path = path if path.suffix else path.with_suffix(".toml")
    text = Path(__file__).with_suffix(".toml").read_text("utf-8")
    text = text.replace('name = "starter"\n', tomli_w.dumps({"name": path.stem}))
    try:
        with path.open("x", encoding="utf-8", errors="replace") as stream:
            stream.write(text)
    except FileExistsError:
        raise ModelError(f"{path} is there already, and is left as it is. Choose another name.") from None
    except OSError as error:
        raise ModelError(f"cannot write {path}: {error.strerror}.") from None
    print(f"Wrote {path}. Try: peerflow compare {shlex.quote(str(path))} --population 50", file=sys.stderr)
