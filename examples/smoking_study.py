"""How much do friends lead each other to smoke, and which programme would do best?

Run it as `python examples/smoking_study.py DATA [FOLDER]`, to write its figures in FOLDER. DATA is a folder with three
yearly waves of the Glasgow Teenage Friends and Lifestyle Study, as distributed with RSiena: `friends-1.dat` to
`friends-3.dat`, and `smoking.dat`.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import peerflow as pf

CODES = {1: "S", 2: "U", 3: "U"}
"""Occasional smoking counts as smoking."""
CAUTION = """
Friends share homes, classes and circumstances, and choose each other for being alike. Any of that makes them start
together without influence, and this model counts it all as influence. So the influence here is likely to be too high,
and with it the worth of any programme that works through friends."""

model = pf.Model(
    name="Smoking among friends",
    using=["U"],
    compartments={"S": 0.8, "U": 0.2},
    parameters={"alone": 0.1, "friend": 0.2, "quit": 0.2},
    transitions={
        "start": "S -> U: alone * S",
        "follow": "S -> U: friend * S * contacts(U)",
        "stop": "U -> S: quit * U",
    },
    labels={
        "S": "Not smoking",
        "U": "Smoking",
        "alone": "Starting alone",
        "friend": "For each friend",
        "quit": "Stopping",
    },
    units={"t": "years"},
)
PRIORS = dict.fromkeys(model.parameters, "log_normal(-1.6, 1.5)")
PROGRAMMES = {
    "help 5 smokers to stop": {"action": "treat", "to": "S", "count": 5},
    "help the 5 most named": {"action": "treat", "to": "S", "choose": "degree", "count": 5},
    "teach all to resist friends": {"action": "protect", "transitions": "follow", "efficacy": 0.5, "share": 1},
    "halve starting alone": {"action": "protect", "transitions": "start", "efficacy": 0.5, "share": 1},
}


def main(data: Path, folder: Path) -> None:
    files = [data / f"friends-{wave}.dat" for wave in (1, 2, 3)]
    # A row lists the friends whom a pupil nominated, and influence runs the other way.
    friends = pf.network(waves=dict(enumerate(files)), reverse=True)
    found = pf.posterior(model, data / "smoking.dat", PRIORS, network=friends, codes=CODES, exposure="per-tie", seed=1)
    print(found[["estimate", "estimate_lower", "estimate_upper"]].to_dataframe().round(3))
    print(pf.table(pf.check(found))[["statistic", "observed", "replicated", "p_value"]].round(2))
    pf.save(found, folder / "smoking-posterior.png")

    pupils = pd.DataFrame({"smoking": np.loadtxt(data / "smoking.dat", int)[:, -1]})
    school = pf.network(files[-1], reverse=True, people=pupils, state="smoking", codes=CODES)
    plan = {"model": model, "networks": {"school": school}, "interventions": PROGRAMMES, "exposure": "per-tie"}
    ranked = pf.experiment(plan, draws=found, end=3, runs=4_000, seed=1)
    columns = ["mean_prevalence", "mean_prevalence_difference", "chance_best"]
    print((100 * ranked[columns].squeeze(drop=True)).to_dataframe().round(1).to_string())
    pf.save(ranked, folder / "smoking-programmes.png")
    print(CAUTION)


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2] if sys.argv[2:] else "."))
