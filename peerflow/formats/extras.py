"""The libraries that are not installed with peerflow."""

from importlib.util import find_spec

from peerflow.model.errors import ModelError

EXTRAS = {
    "cluster": (["distributed"], ["dask[distributed]>=2024.7"]),
    "explore": (["solara", "altair"], ["ipyvue<2", "ipyvuetify<2", "mesa[viz]", "solara[assets]"]),
    "sbml": (["libsbml"], ["python-libsbml>=5.20"]),
    "sensitivity": (["SALib"], ["SALib>=1.5.2"]),
}
"""The modules of each extra, and its requirements. Naming those gives a command that works in any folder."""


def require(extra: str, purpose: str) -> None:
    modules, requirements = EXTRAS[extra]
    if not all(map(find_spec, modules)):
        command = " ".join(f'"{requirement}"' for requirement in requirements)
        raise ModelError(f"{purpose} needs the extra peerflow[{extra}]. Install it with: pip install {command}")
