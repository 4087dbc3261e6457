"""Drug use in communities: one model as an ODE, a Gillespie process and people on a network.

The names in `__all__`, here and in `peerflow.abm`, are the public interface. Each is imported when first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from peerflow import abm
    from peerflow.abm.networks.building import network
    from peerflow.analysis.control import control
    from peerflow.analysis.equilibria import equilibria
    from peerflow.analysis.experiments.experiment import experiment
    from peerflow.analysis.extinction import extinction
    from peerflow.analysis.fitting.fit import fit
    from peerflow.analysis.histories import histories
    from peerflow.analysis.outbreak import outbreak
    from peerflow.analysis.papers.reproduce import reproduce
    from peerflow.analysis.quasi_stationary import quasi_stationary
    from peerflow.analysis.reproduction import next_generation, r0
    from peerflow.analysis.scenarios import scenarios
    from peerflow.analysis.sensitivity import sensitivity
    from peerflow.bridges.comparison import compare
    from peerflow.bridges.convergence import converge
    from peerflow.bridges.linear_noise import linear_noise
    from peerflow.formats.contacts import contact_matrix
    from peerflow.formats.model_file import Model, load, models
    from peerflow.formats.splitting import split
    from peerflow.model.errors import ModelError
    from peerflow.report.rerunning import rerun
    from peerflow.report.saving import save
    from peerflow.runs.simulation import simulate
    from peerflow.runs.sweeps import sweep

__version__ = "0.2.0"
__all__ = [
    "Model",
    "ModelError",
    "abm",
    "compare",
    "contact_matrix",
    "control",
    "converge",
    "equilibria",
    "experiment",
    "extinction",
    "fit",
    "histories",
    "linear_noise",
    "load",
    "models",
    "network",
    "next_generation",
    "outbreak",
    "quasi_stationary",
    "r0",
    "reproduce",
    "rerun",
    "save",
    "scenarios",
    "sensitivity",
    "simulate",
    "split",
    "sweep",
]

_HOMES = {
    "Model": "formats.model_file",
    "ModelError": "model.errors",
    "compare": "bridges.comparison",
    "contact_matrix": "formats.contacts",
    "control": "analysis.control",
    "converge": "bridges.convergence",
    "equilibria": "analysis.equilibria",
    "experiment": "analysis.experiments.experiment",
    "extinction": "analysis.extinction",
    "fit": "analysis.fitting.fit",
    "histories": "analysis.histories",
    "linear_noise": "bridges.linear_noise",
    "load": "formats.model_file",
    "models": "formats.model_file",
    "network": "abm.networks.building",
    "next_generation": "analysis.reproduction",
    "outbreak": "analysis.outbreak",
    "quasi_stationary": "analysis.quasi_stationary",
    "r0": "analysis.reproduction",
    "reproduce": "analysis.papers.reproduce",
    "rerun": "report.rerunning",
    "save": "report.saving",
    "scenarios": "analysis.scenarios",
    "sensitivity": "analysis.sensitivity",
    "simulate": "runs.simulation",
    "split": "formats.splitting",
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
