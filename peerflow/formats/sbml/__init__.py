"""SBML in and out, through python-libsbml."""

from typing import Any

from peerflow.formats.extras import require

EXTENSIONS = (".xml", ".sbml")


def library() -> Any:
    require("sbml", "SBML")
    import libsbml

    return libsbml


def unused(name: str, taken: set[str]) -> str:
    """Return a name that is not yet taken, and take it."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name
