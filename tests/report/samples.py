"""A result of each kind, for a model that is not about drugs and has groups, stages, an event and its own words."""

import warnings
from functools import cache

import peerflow as pf

SCHOOL = pf.Model(
    name="Vaping at school",
    using=["V"],
    groups={"names": ["lower", "middle", "upper"]},
    compartments={"N": [0.3, 0.3, 0.2], "V": [0.05, 0.05, 0.1]},
    parameters={"beta": 2, "quit": 1},
    definitions={"cost": "3 * V"},
    transitions={"start": "N -> V: beta * N * contacts(V)", "stop": "V -> N: quit * V"},
    labels={"N": "Does not vape", "V": "Vapes", "beta": "Taking up"},
    units={"t": "years", "beta": "per year"},
)
TAUGHT = pf.Model(extends=SCHOOL, stages={"V": 2}, events={"lesson": {"at": 1, "set": {"beta": 1.5}}})
FEW = {"end": 2, "points": 5, "runs": 6, "seed": 1}
CLUB = {"network": "karate", **FEW}
SEEN = {"data": {"year": [2021, 2022], "seen": [3, 4]}, "observe": {"seen": "poisson(total(V) + 1)"}, "origin": 2020}
VARIANTS = {"ban": {"events": {"ban": {"at": 1.5, "set": {"quit": 3}}}}, "help": {"parameters": {"quit": 2}}}
CALLS = {
    "ode": lambda: pf.simulate(TAUGHT, end=2, points=5, flows=True),
    "runs": lambda: pf.simulate(TAUGHT, "abm", log=True, draws={"quit": "gamma(9, 9)"}, **CLUB),
    "summary": lambda: pf.simulate(TAUGHT, "ssa", population=30, summary=True, **FEW),
    "pair": lambda: pf.simulate(SCHOOL, "pair", network="karate", end=2, points=5),
    "sweep": lambda: pf.sweep(TAUGHT, {"quit": [1, 2, 3], "population": [20, 40]}, "ssa", **FEW),
    "compare": lambda: pf.compare(TAUGHT, **CLUB),
    "converge": lambda: pf.converge(SCHOOL, populations=[50, 100], **FEW),
    "linear_noise": lambda: pf.linear_noise(TAUGHT, population=500, end=2, points=5),
    "extinction": lambda: pf.extinction(TAUGHT, population=10, **FEW | {"runs": 50}),
    "wkb": lambda: pf.extinction(SCHOOL, "wkb"),
    "quasi_stationary": lambda: pf.quasi_stationary(SCHOOL, population=9),
    "persistence": lambda: pf.persistence(SCHOOL, [9, 12]),
    "outbreak": lambda: pf.outbreak(SCHOOL, population=30, runs=20, seed=1),
    "next_generation": lambda: pf.next_generation(SCHOOL),
    "equilibria": lambda: pf.equilibria(SCHOOL),
    "bifurcation": lambda: pf.bifurcation(SCHOOL, "beta", (0.5, 2)),
    "sensitivity": lambda: pf.sensitivity(SCHOOL, end=2),
    "fit": lambda: pf.fit(
        SCHOOL, {"t": [1, 2], "y": [0.3, 0.4]}, ["beta"], observe={"y": "total(V)"}, starts=2, seed=1
    ),
    "likelihood": lambda: pf.likelihood(SCHOOL, population=9, **SEEN),
    "posterior": lambda: pf.posterior(
        SCHOOL,
        priors={"beta": "gamma(4, 2)", "quit": "gamma(4, 4)"},
        method="ode",
        population=20,
        chains=2,
        samples=10,
        seed=1,
        **SEEN,
    ),
    "check": lambda: pf.check(sample("posterior")),
    "compare_models": lambda: pf.compare_models({"one": sample("posterior"), "other": sample("posterior")}, seed=1),
    "forecast": lambda: pf.forecast(sample("posterior"), variants={"help": VARIANTS["help"]}, runs=9, points=5, seed=1),
    "control": lambda: pf.control(SCHOOL, {"quit": (1, 2)}, "total(V) + quit^2 / 9", end=1, points=5),
    "scenarios": lambda: pf.scenarios(TAUGHT, VARIANTS, population=12, **FEW | {"runs": 50}),
    "experiment": lambda: pf.experiment(
        {
            "model": TAUGHT,
            "networks": {"club": "karate"},
            "interventions": {"hubs": {"at": 0.5, "action": "treat", "to": "N", "choose": "degree", "count": 3}},
        },
        **FEW,
    ),
    "histories": lambda: pf.histories(TAUGHT, keep=2, **CLUB),
    "reproduce": lambda: pf.reproduce("tang"),
}


@cache
def sample(name):
    with warnings.catch_warnings(action="ignore"):
        return CALLS[name]()
