"""Influence or selection? One cross-sectional survey cannot tell them apart, yet they decide which programmes work.

Run it as `python examples/influence_or_selection.py [FOLDER]`, to write its figure there.
"""

import sys
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from scipy.optimize import brentq

import peerflow as pf

SETTLED = 20
SCHOOL: dict[str, Any] = {"network": pf.network("random", population=400, mean_degree=4, seed=1), "exposure": "per-tie"}

influence = pf.Model(
    name="Influence alone",
    using=["U"],
    compartments={"S": 0.75, "U": 0.25},
    parameters={"alone": 0.02, "each": 0.33},
    transitions={"start": "S -> U: S * (alone + each * contacts(U))", "stop": "U -> S: U"},
    units={"t": "mean spells of use"},
)
selection = pf.Model(
    extends=influence,
    name="Selection alone",
    parameters={"each": 0, "swap": 1},
    ties={
        "avoid": {"drop": ["S", "U"], "add": "S", "rate": "swap / 2"},
        "seek": {"drop": ["U", "S"], "add": "U", "rate": "swap / 2"},
    },
)


def survey(model: pf.Model, **parameters: float) -> tuple[float, float]:
    """Return the prevalence at equilibrium, and the proportion of ties in which both people use or neither does."""
    found = pf.histories(model, parameters=parameters, times=[SETTLED], runs=200, seed=1, **SCHOOL)
    users = pf.simulate(model, "abm", parameters=parameters, times=[SETTLED], runs=200, seed=1, **SCHOOL)["U"]
    return users.mean().item() / len(SCHOOL["network"]), found["alike"].item()


def main(folder: Path) -> None:
    prevalence, alike = survey(influence)
    alone = prevalence / (1 - prevalence)
    swap = brentq(lambda swap: survey(selection, alone=alone, swap=swap)[1] - alike, 0, 5, xtol=0.01)
    matched = pf.Model(extends=selection, parameters={"alone": alone, "swap": swap})
    print(f"Under selection, people start at rate {alone:.2f}, and swap each unlike tie at rate {swap:.2f}.")

    figure = Figure(figsize=(9, 4.2), layout="constrained")
    programme = {"at": SETTLED, "action": "cut", "among": "U", "share": 0.5}
    for model, axes in zip((influence, matched), figure.subplots(1, 2, sharey=True), strict=True):
        plan = {"model": model, "networks": {"school": SCHOOL["network"]}, "interventions": {"programme": programme}}
        found = pf.experiment(plan, exposure="per-tie", end=2 * SETTLED, runs=400, seed=1).squeeze()
        users, like = survey(model)
        last = pf.select(found, intervention="programme", time=2 * SETTLED)
        change = [100 * last[f"prevalence_difference{end}"].item() for end in ("", "_lower", "_upper")]
        print(
            f"{model.name}: {users:.1%} use, and {like:.1%} of ties join like with like. The programme changes use by "
            "{:+.1f} points ({:+.1f} to {:+.1f}).".format(*change)
        )
        pf.plot(found, "prevalence", ax=axes)
        axes.set_title(model.name)
    pf.save(figure, folder / "influence-or-selection.png")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "."))
