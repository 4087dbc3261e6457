"""Data whose likelihoods and posteriors were found elsewhere, and a model in which the features meet."""

import pytest

import peerflow as pf

SIS = pf.Model(
    compartments={"S": 0.9, "U": 0.1},
    parameters={"beta": 1.5, "quit": 1},
    transitions={"start": "S -> U: beta * S * contacts(U)", "stop": "U -> S: quit * U"},
    using=["U"],
)
SEEN = {"time": range(1, 9), "seen": [8, 13, 11, 17, 12, None, 15, 9]}
STOCKS = {"data": SEEN, "observe": {"seen": "binomial(U, 0.4)"}, "population": 120}
# Raggett (1982), as tabled in the R package MultiBD.
EYAM = {
    "time": [0, 0.5, 1, 1.5, 2, 2.5, 3, 4],
    "S": [254, 235, 201, 153, 121, 110, 97, 83],
    "I": [7, 14, 22, 29, 20, 8, 8, 0],
}
PLAGUE = pf.Model(
    compartments={"S": 254, "I": 7, "R": 0},
    parameters={"alpha": 1, "beta": 0.01},
    transitions={"infection": "S -> I: beta * S * I", "removal": "I -> R: alpha * I"},
)
COUNTED = {"data": EYAM, "observe": {"S": "exactly(S)", "I": "exactly(I)"}}
ARRIVALS = pf.Model(compartments={"U": 1}, parameters={"k": 2}, transitions={"arrive": "-> U: k"}, using=["U"])
REPORTS = {"data": {"time": [1, 2, 4], "new": [3, 1, 5]}, "observe": {"new": "binomial(flow(arrive), 0.5)"}}
"""Nine reports in four units of time, at half the rate k."""
MIXED = pf.Model(
    groups={"names": ["young", "old"], "influence": [[2, 1], [1, 1]]},
    compartments={"S": [2, 1], "U": [1, 1]},
    parameters={"beta": [0.3, 0.2], "quit": 0.5, "die": 0.1},
    stages={"U": 2},
    transitions={
        "start": "S -> U: beta * S * contacts(U)",
        "stop": "U -> S: quit * U",
        "death": "S ->: die * S",
        "birth": "-> S: 0.3 * (total(S + U) < 5)",
    },
    events={"help": {"at": 1.5, "set": {"quit": "2 * quit"}}},
    using=["U"],
)
OF_MIXED = {
    "data": {"time": [1, 2], "young": [1, 1], "stops": [0, 1]},
    "observe": {"young": "binomial(U[young], 0.8)", "stops": "poisson(0.1 + flow(stop))"},
}

TINY = {"chains": 1, "samples": 10, "seed": 1}
"""For a posterior whose draws need not be good."""
SLOW_ABM = ["ssa", "tau", pytest.param("abm", marks=pytest.mark.slow)]

with_caveats = pytest.mark.filterwarnings("ignore::peerflow.model.errors.Caveat")
