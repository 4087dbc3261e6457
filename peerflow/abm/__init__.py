"""People on a network: the agent backend, and the Mesa classes that show it one person at a time."""

from typing import TYPE_CHECKING, Any

from peerflow.abm.network import prepare

if TYPE_CHECKING:
    from peerflow.abm.community import Community, Person

__all__ = ["Community", "Person", "prepare"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'peerflow.abm' has no attribute {name!r}")
    from peerflow.abm import community  # Mesa is slow to import, and `simulate` does without it.

    return getattr(community, name)
