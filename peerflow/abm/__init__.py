"""People on a network: the network engine, and the Mesa classes that show it one person at a time."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from peerflow.networks.graphs import prepare

if TYPE_CHECKING:
    from peerflow.abm.mesa.community import Community
    from peerflow.abm.mesa.person import Change, Person

__all__ = ["Change", "Community", "Person", "prepare"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'peerflow.abm' has no attribute {name!r}")
    # Mesa is slow to import, and `simulate` does without it.
    module = "community" if name == "Community" else "person"
    return getattr(import_module(f"peerflow.abm.mesa.{module}"), name)
