"""Drug use in communities: one model as an ODE, a Gillespie process and people on a network.

The names in `__all__`, here and in `peerflow.abm`, are the public interface. Each is imported when first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from peerflow import abm
    from peerflow.bridges.comparison import compare
    from peerflow.formats.model_file import Model, load, models
    from peerflow.model.errors import ModelError
    from peerflow.report.saving import save
    from peerflow.runs.simulation import simulate
    from peerflow.runs.sweeps import sweep

__version__ = "0.1.0"
__all__ = ["Model", "ModelError", "abm", "compare", "load", "models", "save", "simulate", "sweep"]

_HOMES = {
    "Model": "formats.model_file",
    "ModelError": "model.errors",
    "compare": "bridges.comparison",
    "load": "formats.model_file",
    "models": "formats.model_file",
    "save": "report.saving",
    "simulate": "runs.simulation",
    "sweep": "runs.sweeps",
}


def __getattr__(name: str) -> Any:
    if name == "abm":
        return import_module("peerflow.abm")
    if name not in _HOMES:
        raise AttributeError(f"module 'peerflow' has no attribute {name!r}")
    return getattr(import_module(f"peerflow.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
