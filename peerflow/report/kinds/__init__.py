"""The list of the kinds of result. Each has a module here, named for its function, that declares its `KIND`.

This imports none of them, so that `peerflow --help` is quick.
"""

from typing import NamedTuple


class Listing(NamedTuple):
    """A kind's command, as `peerflow --help` lists it."""

    command: str
    panel: str | None
    summary: str


KINDS = {
    "simulate": Listing("run", None, "Run a model by one method. Without --out, print CSV."),
    "sweep": Listing("sweep", None, "Run a model at every point of a grid. Without --out, print CSV."),
    "compare": Listing(
        "compare",
        "Compare",
        "Set the ODE beside ssa, tau and abm. Print a table, and with --out write a report or a figure.",
    ),
    "converge": Listing(
        "converge",
        "Compare",
        "Measure each random method's error against population, and the people needed for the ODE to do.",
    ),
    "linear_noise": Listing(
        "linear-noise", "Compare", "Approximate the spread of random runs around the ODE, without making any."
    ),
    "extinction": Listing("extinction", "Analyse", "Find whether and when drug use dies out."),
    "quasi_stationary": Listing(
        "quasi-stationary", "Analyse", "Find what a community looks like for as long as drug use lasts."
    ),
    "persistence": Listing("persistence", "Analyse", "Find how long use lasts at each size of community."),
    "outbreak": Listing("outbreak", "Analyse", "Find the chance that one user starts a lasting outbreak."),
    "next_generation": Listing(
        "r0", "Analyse", "Find the basic reproduction number, with its formula where that is short."
    ),
    "equilibria": Listing("equilibria", "Analyse", "Find the ODE's equilibria and their stability."),
    "bifurcation": Listing(
        "bifurcation", "Analyse", "Follow the equilibria along one parameter, and find where they tip."
    ),
    "sensitivity": Listing("sensitivity", "Analyse", "Find which parameters matter to an output."),
    "fit": Listing("fit", "Analyse", "Fit parameters and starting values to a table."),
    "likelihood": Listing("likelihood", "Analyse", "Find how likely a table is, with chance in the community itself."),
    "posterior": Listing(
        "posterior", "Analyse", "Learn a community's rates from a table, with all the doubt that is left."
    ),
    "forecast": Listing(
        "forecast", "Analyse", "Run a community on from its last observation, with a posterior's draws."
    ),
    "control": Listing("control", "Analyse", "Find the course of some parameters that makes a cost least."),
    "scenarios": Listing("scenarios", "Analyse", "Run named variants against the baseline, and give the differences."),
    "reproduce": Listing(
        "reproduce", "Papers", "Recompute a paper's tables, and with --out its figures, beside what was published."
    ),
    "experiment": Listing(
        "experiment", "Networks", "Cross networks, influence matrices, starts and interventions, and rank the arms."
    ),
    "histories": Listing(
        "histories",
        "Networks",
        "Find each person's risk, and who recruits whom. With --out FILE.gif, animate the first run.",
    ),
}
"""By the name of the function that makes the result."""
