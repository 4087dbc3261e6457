"""What MkDocs adds to the plain pages: formulas as MathML, the examples, and a reference from the docstrings."""

import html
import inspect
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import peerflow

_EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_SECONDARY_PAGES = ("api.md", "architecture.md", "examples.md", "gallery.md", "speed.md")
"""These repeat the terms of the pages that explain them, and so rank lower in a search."""


def on_files(files: Files, config: Any) -> Files:
    files.append(File.generated(config, "api.md", content=_reference()))
    listings = [
        f"## {path.name}\n\n```{'python' if path.suffix == '.py' else 'toml'}\n{path.read_text('utf-8')}```\n"
        for path in sorted([*_EXAMPLES.glob("*.py"), *_EXAMPLES.glob("*.toml")])
    ]
    files.append(File.generated(config, "examples.md", content="\n".join(["# Examples\n", *listings])))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if page.file.src_uri in _SECONDARY_PAGES:
        page.meta["search"] = {"boost": 0.2}
    return re.sub(r"\]\(\.\./examples/(\w+)\.(\w+)\)", r"](examples.md#\1\2)", markdown)


def on_page_content(content: str, **_: Any) -> str:
    def as_mathml(formula: re.Match[str]) -> str:
        return convert(html.unescape(formula[2]).strip(), display="block" if formula[1] == "div" else "inline")

    return _FORMULA.sub(as_mathml, content)


def _reference() -> str:
    public = {f"pf.{name}": getattr(peerflow, name) for name in peerflow.__all__ if name != "abm"}
    public |= {f"pf.abm.{name}": getattr(peerflow.abm, name) for name in peerflow.abm.__all__}
    entries = ["# Functions and classes\n\nThese are the docstrings, as `help` shows them.\n"]
    for name, thing in sorted(public.items(), key=lambda entry: (entry[0].count("."), entry[0].lower())):
        options = f"    options:\n      heading: {name}\n      toc_label: {name}\n"
        entries.append(f"::: {thing.__module__}.{thing.__qualname__}\n{options}")
        if hasattr(thing, "__wrapped__"):
            own = inspect.signature(thing.__wrapped__).parameters
            shared = [f"`{option}`" for option in inspect.signature(thing).parameters if option not in own]
            entries += [f"Its `options` are {', '.join(shared)}.\n"] if shared else []
    return "\n".join(entries)
