"""Compile one half of the kernels. Those that share parts are quickest to compile in one process."""

import gc
import sys

import peerflow as pf

CHANGING = pf.Model(extends="suar", events={"halve": {"at": 0.5, "set": {"pi1": "pi1 / 2"}}})
WATCHFUL = pf.Model(extends="suar", events={"halve": {"when": "U > 3", "set": {"pi1": 1}}})
SEASONAL = pf.Model(extends="suar", transitions={"extra": "U -> S: (1 + sin(t)) * U"})


def networks():
    community = pf.abm.Community("suar-shares", {"source": "karate", "rewired": True})
    newborn = pf.abm.Person(community)
    newborn.state = "U"
    community.parameters["pi1"] = 1
    newborn.befriend(community.person_at(0))
    community.step()
    cut = {"action": "cut", "choose": "betweenness", "count": 1}
    plan = {"model": "suar-shares", "networks": {"any": "scale-free"}, "interventions": {"cut": cut}}
    pf.experiment(plan, population=20, runs=2, end=1)
    for model in ("suar-shares", SEASONAL, CHANGING):
        pf.simulate(model, "abm", network="random", population=200, log=True, end=9)


def others():
    for runs in (1, 8):
        for model in ("suar", WATCHFUL, SEASONAL):
            pf.simulate(model, "ssa", runs=runs, threads=1, log=True, end=1)
        pf.simulate(WATCHFUL, "tau", population=10**5, runs=runs, threads=1, end=1)
    for model in ("suar", CHANGING, WATCHFUL):
        pf.simulate(model, "ode", end=1)
        pf.simulate(model, "dp5", end=1)
    pf.sweep("suar-shares", {"pi1": range(16)}, end=1, threads=1)
    pf.control("suar", {"pi1": (0, 1)}, "U", end=1)
    pf.simulate("suar-shares", end=1e8)


gc.disable()
{"networks": networks, "others": others}[sys.argv[1]]()
