"""Chadwick, Dai and Thomopoulos (2021), Modelling Drug Use in Communities."""

from typing import Any

import numpy as np

from peerflow.analysis.equilibria.equilibria import equilibria
from peerflow.analysis.papers.record import Record
from peerflow.analysis.sweeps.sweep import sweep
from peerflow.formats.models.model_file import load
from peerflow.simulation.simulate import simulate

_GRID: dict[str, Any] = {f"pi{number}": 2.0 ** np.arange(-3, 4) for number in range(1, 6)}
_EFFECTS = {"pi1": "higher", "pi2": "lower", "pi3": "lower", "pi4": "lower", "pi5": "higher"}


def recompute(record: Record) -> None:
    _paths(record)
    _rest_points(record)
    _extinction_map(record)


def _paths(record: Record) -> None:
    for name, end in {"sir-relapse": 100, "suar": 2000, "suar-births": 2000, "suar-shares": 10}.items():
        path = simulate(name, end=end, points=501)
        labels = load(name).labels
        lines = {labels[compartment]: path[compartment] for compartment in load(name).compartments}
        record.plot("The models' paths, at the catalog's values", name, lines)
    aged = simulate("suar-age", end=50)
    for name in "SUAR":
        lines = {str(group): aged[name].sel(group=group) for group in aged["group"].values}
        record.plot("The model with age groups", load("suar-age").labels[name], lines, up="People")


def _rest_points(record: Record) -> None:
    found = equilibria("suar-shares")
    lasting = found[list("SUAR")].where(found["stable"] & (found["U"] > 0), drop=True).to_dataframe()
    points = [", ".join(f"{name} = {value:.4f}" for name, value in point.items()) for _, point in lasting.iterrows()]
    record.words(
        "Stationary states with users, in shares",
        "none",
        "; ".join(points) or "none",
        'What the paper calls "pseudo-stationary" points are true equilibria of the ODE, and this one is stable. Only '
        "in a finite community does use die out in the end.",
    )
    why = "The appendices make R a share of the population. The equations give R = pi3 / pi2, and R = pi5 / pi4."
    for name, recovery, relapse in (("sir-relapse", "pi3", "pi2"), ("suar", "pi5", "pi4")):
        pi: Any = load(name).parameters
        formula = load(name).size * pi[recovery] / (pi[recovery] + pi[relapse])
        ours = simulate(name, times=[1e5])["R"].item()
        record.number(f"R at equilibrium in {name}, by the appendix's formula", f"{formula:.1f}", ours, why)


def _extinction_map(record: Record) -> None:
    grid = sweep("suar-shares", _GRID, times=[9.9, 100], rtol=1e-8)
    gone = grid["S"] + grid["R"] > 0.9
    extinct = gone.sel(time=100)
    users = (grid["U"] + grid["A"]).where(~gone).sel(time=100)
    record.number(
        "Sets in the grid", "216", extinct.size, "The figure's title says 216. The authors' code runs 7^5 sets."
    )
    record.number(
        "Sets extinct by t = 100 (authors' code)",
        "11,795",
        int(extinct.sum()),
        "The authors' code stops at t = 9.9, and not at the 100 that the paper states. At 9.9, peerflow has "
        f"{int(gone.sel(time=9.9).sum()):,} sets extinct.",
    )
    swings = {}
    raises_use = {}
    for name in _GRID:
        counts = _along(extinct.sum([other for other in _GRID if other != name]))
        record.plot("Sets extinct by t = 100", "", {"peerflow": counts}, f"log2 {name}", "Sets")
        swings[name] = np.ptp(counts)
    record.words("What matters most to extinction", "pi1", max(swings, key=lambda name: swings[name]))
    for name, published in _EFFECTS.items():
        means = _along(users.mean([other for other in _GRID if other != name]))
        record.plot("Users where use lasts", "", {"peerflow": means}, f"log2 {name}", "Mean of U + A")
        raises_use[name] = users.diff(name).mean() > 0  # Among the sets in which use lasts at both values.
        record.words(f"Users at a larger {name}, where use lasts", published, "higher" if raises_use[name] else "lower")
    record.words(
        "Advice, where use lasts",
        "lower pi2, lower pi3, lower pi4, raise pi5",
        ", ".join(f"{'lower' if rises else 'raise'} {name}" for name, rises in raises_use.items() if name != "pi1"),
        "The closing advice is the reverse of what the paper's own list of effects shows.",
    )


def _along(values: Any) -> Any:
    return values.to_series().dropna().rename(np.log2)
