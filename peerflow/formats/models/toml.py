"""TOML files, also with the marks that come of pasting from a paper or a word processor."""

import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from peerflow.formats.files import LARGEST_MODEL, read_bytes
from peerflow.formats.text import decoded, plain
from peerflow.model.errors import ModelError, SourceFile

_PIECE = re.compile(
    r"""(?P<kept>"{3}(?:[^\\]|\\(?s:.))*?"{3,5} | '{3}(?s:.*?)'{3,5} | "(?:[^"\\\n]|\\.)*" | '[^'\n]*' | \#.*)
      | [\u201c\u201d\u201e"](?P<double>[^\u201c\u201d"\n]*)[\u201c\u201d"] | \u2018(?P<single>[^\u2019\n]*)\u2019
      | (?P<minus>[\u2212\u2013]) | (?P<key>\w+)(?P<sign>[ \t]*=)?""",
    re.VERBOSE,
)
_HINTS = {
    "Invalid value": " Text and formulas go in double quotes, and numbers read like 0.5 or 1e-3.",
    "Cannot overwrite a value": " This name is set twice.",
    "Expected newline or end of document after a statement": " Numbers read like 0.5 or 1e-3. Put formulas in quotes.",
    "Unescaped '\\' in a string": " In a path, write / for each backslash.",
    "Invalid hex value": " In a path, write / for each backslash.",
}


def read_toml(path: Path, name: str = "") -> tuple[dict[str, Any], SourceFile]:
    """`name` is what messages call the file, if not its path."""
    file = SourceFile(name or str(path), decoded(path, read_bytes(path, LARGEST_MODEL)))
    with suppress(ValueError, RecursionError):  # Valid TOML is read to the letter.
        return tomllib.loads(file.text), file
    file = SourceFile(file.name, _PIECE.sub(_mended, plain(file.text)))
    try:
        return tomllib.loads(file.text), file
    except RecursionError:
        raise ModelError(f"{file.name}: its lists or tables are nested too deeply.") from None
    except ValueError as error:
        raise _error(file, error) from None


def _mended(piece: re.Match[str]) -> str:
    """Change nothing that is valid TOML as it stands."""
    if piece["double"] is not None:
        return f'"{piece["double"]}"'
    if piece["single"] is not None:
        return f"'{piece['single']}'"
    if piece["sign"] and not piece["key"].isascii():
        return f'"{piece["key"]}"{piece["sign"]}'
    return "-" if piece["minus"] else piece[0]


def _error(file: SourceFile, error: Exception) -> ModelError:
    found = re.fullmatch(r"(.*) \(at line (\d+), column (\d+)\)", str(error))
    if not found:
        return ModelError(f"{file.name}: not valid TOML. {error}.")
    line = file.text.split("\n")[int(found[2]) - 1].replace("\t", " ")
    message = f"{file.name}, line {found[2]}: not valid TOML. {found[1]}.{_HINTS.get(found[1], '')}"
    return ModelError(f"{message}\n    {line}\n    {'^':>{found[3]}}" if len(line) < 500 else message)
