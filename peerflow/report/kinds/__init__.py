"""The list of the kinds of result. Each has a module here, named for its function, that declares its `KIND`.

This imports none of them, so that `peerflow --help` is quick.
"""

from typing import NamedTuple

WRITE = "Write a model"
RUN = "Run it"
COMPARE = "Compare deterministic and stochastic methods"
EXTINCTION = "Will use die out?"
NETWORKS = "Who influences whom?"
DATA = "Calibrate to data"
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
    "compare": Listing("compare", COMPARE, "Compare the ODE with ssa, tau and abm."),
    "converge": Listing("converge", COMPARE, "Find the population at which the ODE becomes accurate."),
    "linear_noise": Listing("linear-noise", COMPARE, "Find the variance by the linear noise approximation."),
    "extinction": Listing("extinction", EXTINCTION, "Find whether and when use dies out."),
    "persistence": Listing("persistence", EXTINCTION, "Find the mean time to extinction at each population."),
    "quasi_stationary": Listing("quasi-stationary", EXTINCTION, "Find the quasi-stationary distribution."),
    "outbreak": Listing("outbreak", EXTINCTION, "Find the probability that one user starts an outbreak."),
    "histories": Listing("histories", NETWORKS, "Find each person's risk, and who recruits whom."),
    "experiment": Listing("experiment", NETWORKS, "Rank interventions on networks."),
    "fit": Listing("fit", DATA, "Fit parameters and starting values to a table."),
    "likelihood": Listing("likelihood", DATA, "Compute the log-likelihood of the observations."),
    "posterior": Listing("posterior", DATA, "Estimate a model's parameters from data, with their uncertainty."),
    "check": Listing("check", DATA, "Check whether a posterior's model fits its data."),
    "compare_models": Listing("compare-models", DATA, "Find which of several posteriors the data favour."),
    "forecast": Listing("forecast", DATA, "Forecast from a posterior, beyond the last observation."),
    "scenarios": Listing("scenarios", PROGRAMMES, "Compare variants of a model with the baseline."),
    "control": Listing("control", PROGRAMMES, "Find the time-varying controls that minimise a cost."),
    "next_generation": Listing("r0", ANALYSE, "Find the basic reproduction number."),
    "equilibria": Listing("equilibria", ANALYSE, "Find the ODE's equilibria and their stability."),
    "bifurcation": Listing("bifurcation", ANALYSE, "Follow them along a parameter, and find bifurcations."),
    "sensitivity": Listing("sensitivity", ANALYSE, "Find which parameters matter to an output."),
    "reproduce": Listing("reproduce", PAPERS, "Recompute a paper, beside what was published."),
}
"""By the name of the function that makes the result."""
