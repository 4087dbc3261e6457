"""The list of the kinds of result. Each has a module here, named for its function, that declares its `KIND`.

This imports none of them, so that `peerflow --help` is quick.
"""

from typing import NamedTuple

WRITE = "Write a model"
RUN = "Run it"
COMPARE = "Compare the ODE with chance"
EXTINCTION = "Will use die out?"
NETWORKS = "Who influences whom?"
DATA = "Learn from data"
PROGRAMMES = "Try a programme"
ANALYSE = "Understand the model"
PAPERS = "Repeat published or saved work"
TASKS = (WRITE, RUN, COMPARE, EXTINCTION, NETWORKS, DATA, PROGRAMMES, ANALYSE, PAPERS)
"""The headings of `peerflow --help`, in order."""


class Listing(NamedTuple):
    """A kind's command, as `peerflow --help` lists it."""

    command: str
    task: str
    summary: str


KINDS = {
    "simulate": Listing("run", RUN, "Run a model by one method, and print CSV."),
    "sweep": Listing("sweep", RUN, "Run it at every point of a grid, and print CSV."),
    "compare": Listing("compare", COMPARE, "Set the ODE beside ssa, tau and abm."),
    "converge": Listing("converge", COMPARE, "Find how many people the ODE needs."),
    "linear_noise": Listing("linear-noise", COMPARE, "Approximate the spread of runs, without making any."),
    "extinction": Listing("extinction", EXTINCTION, "Find whether and when use dies out."),
    "persistence": Listing("persistence", EXTINCTION, "Find how long use lasts at each size of community."),
    "quasi_stationary": Listing("quasi-stationary", EXTINCTION, "Find what a community looks like while use lasts."),
    "outbreak": Listing("outbreak", EXTINCTION, "Find the chance that one user starts an outbreak."),
    "histories": Listing("histories", NETWORKS, "Find each person's risk, and who recruits whom."),
    "experiment": Listing("experiment", NETWORKS, "Rank interventions on networks."),
    "fit": Listing("fit", DATA, "Fit parameters and starting values to a table."),
    "likelihood": Listing("likelihood", DATA, "Find how likely the observations are."),
    "posterior": Listing("posterior", DATA, "Estimate a model's parameters from data, with their uncertainty."),
    "forecast": Listing("forecast", DATA, "Run a community on from its last observation."),
    "scenarios": Listing("scenarios", PROGRAMMES, "Set variants of a model against the baseline."),
    "control": Listing("control", PROGRAMMES, "Find the course of parameters that makes a cost least."),
    "next_generation": Listing("r0", ANALYSE, "Find the basic reproduction number."),
    "equilibria": Listing("equilibria", ANALYSE, "Find the ODE's equilibria and their stability."),
    "bifurcation": Listing("bifurcation", ANALYSE, "Follow them along a parameter, and find where they tip."),
    "sensitivity": Listing("sensitivity", ANALYSE, "Find which parameters matter to an output."),
    "reproduce": Listing("reproduce", PAPERS, "Recompute a paper, beside what was published."),
}
"""By the name of the function that makes the result."""
