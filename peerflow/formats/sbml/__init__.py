"""SBML in and out, through python-libsbml."""

from typing import Any

from peerflow.model.errors import ModelError

EXTENSIONS = (".xml", ".sbml")


def library() -> Any:
    try:
        import libsbml
    except ImportError:
        raise ModelError("SBML needs python-libsbml. Install it with: pip install python-libsbml") from None
    return libsbml


def unused(name: str, taken: set[str]) -> str:
    """Return a name that is not yet taken, and take it."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name
