"""A result of each kind that strains a figure: long names, many groups and twelve scenarios."""

import warnings
from functools import cache

import networkx
import numpy as np

import peerflow as pf

NEVER, USE, PAST = "never_used_any_opioid", "uses_prescription_opioids", "in_long_term_recovery"
RATE, QUIT = "rate_of_initiation_by_peers", "rate_of_entering_recovery"
SERIES = "emergency department visits that involve any opioid, all counties"
DISTRICTS = [f"Residents of the northern health district {number}" for number in range(1, 13)]
WORDY = pf.Model(
    name="Prescription opioid use, treatment and recovery among adults in the twelve northern health districts",
    using=[USE],
    compartments={NEVER: 0.7, USE: 0.2, PAST: 0.1},
    parameters={RATE: 7 / 3, QUIT: 1, "relapse": 1 / 7},
    definitions={"cost_to_the_health_service": f"30000 * {USE}"},
    transitions={
        "initiation_through_friends_or_family": f"{NEVER} -> {USE}: {RATE} * {NEVER} * contacts({USE})",
        "recovery_with_or_without_treatment": f"{USE} -> {PAST}: {QUIT} * {USE}",
        "loss_of_protection_after_recovery": f"{PAST} -> {NEVER}: (1 + relapse) * {PAST}",
    },
    labels={
        NEVER: "People who have never used any opioid, with or without a prescription",
        USE: "People who use prescription opioids other than as prescribed",
        PAST: "People in long-term recovery, with or without medication",
        RATE: "Rate at which people start to use through the influence of their friends and family",
        QUIT: "Rate at which people who use opioids enter long-term recovery",
    },
    units={"t": "years since the start of the programme", RATE: "per person who uses, per year"},
)
MANY = pf.Model(
    extends=WORDY,
    groups={"names": DISTRICTS},
    compartments={NEVER: [0.7 / 12] * 12, USE: [0.2 / 12] * 12, PAST: [0.1 / 12] * 12},
)
UNEVEN = {"relapse": (np.arange(1, 13) / 7).tolist()}
VARIANTS = {
    f"Expand treatment with medication in every district, by {10 * step}%": {"parameters": {QUIT: 1 + step / 9}}
    for step in range(1, 13)
}
INTERVENTIONS = {
    f"Offer treatment to the {count} best connected people who use": {
        "at": count / 7,
        "action": "treat",
        "to": PAST,
        "choose": "degree",
        "count": count,
    }
    for count in range(1, 13)
}
TOWN = networkx.relabel_nodes(networkx.karate_club_graph(), lambda node: f"Participant number {node} of the survey")
FEW = {"end": 2, "points": 9, "runs": 12, "seed": 1}
SEEN = {
    "data": {"year": [2021, 2022, 2023], SERIES: [3, 4, 6]},
    "observe": {SERIES: "poisson(flow(initiation_through_friends_or_family) + 1)"},
    "period": 1,
    "origin": 2020,
}
CROWDED_CALLS = {
    "ode": lambda: pf.simulate(MANY, parameters=UNEVEN, population=12_345_678, end=2, points=9),
    "runs": lambda: pf.simulate(MANY, "ssa", parameters=UNEVEN, population=600, draws={QUIT: "gamma(9, 9)"}, **FEW),
    "pair": lambda: pf.simulate(WORDY, "pair", network=TOWN, end=2, points=5),
    "sweep": lambda: pf.sweep(WORDY, {RATE: np.linspace(1, 3, 7), QUIT: [1 / 3, 1, 3]}, "ssa", population=30, **FEW),
    "line": lambda: pf.sweep(MANY, {RATE: np.geomspace(0.1, 9, 14)}, "ssa", population=120, **FEW),
    "compare": lambda: pf.compare(MANY, network="random", population=120, **FEW),
    "converge": lambda: pf.converge(WORDY, populations=[1000, 1100, 1200, 1300, 10_000], **FEW),
    "linear_noise": lambda: pf.linear_noise(MANY, population=5000, end=2, points=5),
    "extinction": lambda: pf.extinction(WORDY, population=10, **FEW | {"runs": 50}),
    "wkb": lambda: pf.extinction(WORDY, "wkb"),
    "quasi_stationary": lambda: pf.quasi_stationary(WORDY, population=9),
    "persistence": lambda: pf.persistence(WORDY, [10, 20, 21, 22, 23], horizon=9),
    "outbreak": lambda: pf.outbreak(MANY, population=120, runs=20, seed=1),
    "next_generation": lambda: pf.next_generation(MANY),
    "equilibria": lambda: pf.equilibria(MANY),
    "bifurcation": lambda: pf.bifurcation(WORDY, RATE, (0.5, 2)),
    "sensitivity": lambda: pf.sensitivity(WORDY, output=[USE, PAST, "r0"], end=2),
    "fit": lambda: pf.fit(
        WORDY, {"t": [1, 2, 3], SERIES: [0.3, 0.3, 0.33]}, [RATE, QUIT], observe={SERIES: USE}, starts=2, seed=1
    ),
    "likelihood": lambda: pf.likelihood(WORDY, population=9, **SEEN),
    "posterior": lambda: pf.posterior(
        WORDY,
        priors={RATE: "gamma(4, 2)", QUIT: "gamma(4, 4)", "relapse": "uniform(0.0001, 0.0002)", USE: "uniform(2, 6)"},
        method="ode",
        population=20,
        chains=2,
        samples=10,
        seed=1,
        **SEEN,
    ),
    "check": lambda: pf.check(crowded("posterior")),
    "compare_models": lambda: pf.compare_models(dict.fromkeys(DISTRICTS[:3], crowded("posterior")), seed=1),
    "forecast": lambda: pf.forecast(crowded("posterior"), variants=VARIANTS, runs=20, points=9, seed=1),
    "control": lambda: pf.control(WORDY, {QUIT: (1, 2)}, f"{USE} + {QUIT}^2 / 9", end=1, points=5),
    "scenarios": lambda: pf.scenarios(MANY, VARIANTS, parameters=UNEVEN, population=120, **FEW),
    "experiment": lambda: pf.experiment(
        {
            "model": WORDY,
            "networks": dict.fromkeys(DISTRICTS[:3], "karate"),
            "interventions": INTERVENTIONS,
        },
        **FEW,
    ),
    "histories": lambda: pf.histories(MANY, network=TOWN, keep=1, **FEW),
}


@cache
def crowded(name):
    with warnings.catch_warnings(action="ignore"):
        return CROWDED_CALLS[name]()
