"""Run a page of the manual as its reader would: from top to bottom, in the present folder."""

import io
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from peerflow.cli import main

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
OUTPUT = "Output"
_NEEDING_A_SERVER = ("explore", "--scheduler")


class Block(NamedTuple):
    language: str
    title: str
    text: str


def blocks_in(page: Path) -> list[Block]:
    fenced = re.findall(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    return [Block(*parts) for parts in fenced]


def commands_in(block: Block) -> Iterator[list[str]]:
    for line in block.text.replace("\\\n", " ").splitlines():
        words = shlex.split(line.partition(" > ")[0], comments=True)
        if words[:1] == ["peerflow"] and not set(words).intersection(_NEEDING_A_SERVER):
            yield words[1:]


def run_page(page: Path) -> str:
    """Return all that the page prints. Raise an error if a command fails, or a block of output is not what came."""
    module = sys.modules["page"] = ModuleType("page")  # Its classes can then be copied and pickled.
    printed = [""]
    for block in blocks_in(page):
        if block.title == OUTPUT:
            if block.text != printed[-1]:
                raise AssertionError(f"{page.name} says\n{block.text}but its code prints\n{printed[-1]}")
        elif block.title:
            Path(block.title).write_text(block.text, "utf-8")
        elif block.language == "python":
            with redirect_stdout(io.StringIO()) as stream:
                exec(compile(block.text, page.name, "exec"), vars(module))
            printed.append(stream.getvalue())
        elif block.language == "sh":
            printed += map(_run_command, commands_in(block))
    return "".join(printed)


def _run_command(arguments: list[str]) -> str:
    with redirect_stdout(io.StringIO()) as stream, redirect_stderr(stream):
        try:
            main(arguments)
        except SystemExit as end:
            if end.code:
                raise AssertionError(f"peerflow {shlex.join(arguments)} failed:\n{stream.getvalue()}") from None
    return stream.getvalue()
