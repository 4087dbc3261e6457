"""What each variable of a result is: its `long_name`, its `units`, and for a bound its `interval` and `level`.

A name is one from the tables below, perhaps after one of the `_PREFIXES` and before some of the `_SUFFIXES`. A variable
that is named by the model, such as a compartment, has its `long_name` from the start.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, NamedTuple

from peerflow.model.time.calendar import unit_in
from peerflow.numerics.intervals import BAND, CONFIDENCE
from peerflow.results.recorded import model_of

if TYPE_CHECKING:
    from xarray import Dataset


class Interval(NamedTuple):
    kind: Literal["spread", "confidence", "credible", "prediction"]
    level: float

    def __str__(self) -> str:
        if self.kind == "spread":
            return f"central {self.level:.0%} of runs"
        return f"{self.level:.0%} {self.kind} interval"


SPREAD = Interval("spread", round(BAND[1] - BAND[0], 9))
ERROR = Interval("confidence", CONFIDENCE)
CREDIBLE = Interval("credible", CONFIDENCE)
PREDICTION = Interval("prediction", CONFIDENCE)


class Variable(NamedTuple):
    long_name: str
    units: Literal["", "1", "people", "count", "moment", "time", "rate"] = ""
    """A "count" is in people if the community has a size. The last three are in the model's unit of time."""
    interval: Interval = ERROR
    """That of its `_lower` and `_upper`, if it has any."""


_PREFIXES = {
    "group_users_": "{}, of users in each group",
    "group_": "{}, in each group",
    "total_": "{}, of all groups",
    "users_": "{}, of users",
}
_SUFFIXES = {
    "_lower": "{}: lower bound",
    "_upper": "{}: upper bound",
    "_standard_error": "{}: standard error",
    "_difference": "{}: difference from the baseline",
    "_from_well_mixed": "{}: difference from the well-mixed model",
    "_well_mixed": "{}, in the well-mixed model",
}
_SHARED = {
    "action": Variable("WKB action: the growth of the log of the mean time to extinction, per person"),
    "conditional": Variable("Log-likelihood of the observations at this time, given the earlier ones"),
    "extinct": Variable("Probability of extinction", "1"),
    "filtered": Variable("Filtered mean count", "people"),
    "flow": Variable("Cumulative flow", "count"),
    "log_by": Variable("Person whose influence caused the event"),
    "log_from": Variable("Compartment left in the event"),
    "log_likelihood": Variable("Log-likelihood"),
    "log_person": Variable("Person who moved in the event"),
    "log_run": Variable("Run of the event"),
    "log_tie": Variable("Rule for ties of the event"),
    "log_time": Variable("Time of the event", "moment"),
    "log_to": Variable("Compartment entered in the event"),
    "log_transition": Variable("Transition of the event"),
    "log_group": Variable("Group of the event"),
    "log_to_group": Variable("Group entered by moving"),
    "mean": Variable("Mean count", "count"),
    "mean_time": Variable("Mean time to extinction", "time"),
    "median_time": Variable("Median time to extinction", "time"),
    "observed": Variable("Observed value"),
    "predicted": Variable("Predicted observation", interval=PREDICTION),
    "prevalence": Variable("Prevalence of use", "1"),
    "r0": Variable("Basic reproduction number", "1"),
    "sd": Variable("Standard deviation of the count", "count"),
    "stable": Variable("Whether the equilibrium is stable"),
    "states": Variable("Number of states of the master equation"),
    "tie_change": Variable("Whether the tie was made, 1, or lost, -1"),
    "tie_other": Variable("Person at the other end of the tie"),
    "tie_person": Variable("Person whose tie changed"),
    "tie_rule": Variable("Rule that changed the tie"),
    "tie_run": Variable("Run in which the tie changed"),
    "tie_time": Variable("Time at which the tie changed", "moment"),
    "ties": Variable("Ties"),
}
_COORDINATES = {
    "last_state": Variable("Index of the person's state at the last wave"),
    "log_likelihood": _SHARED["log_likelihood"],
    "of_series": Variable("Series of the observation"),
    "population": Variable("Population", "people"),
    "swarm": Variable("Seed of the particle filter"),
    "t_end": Variable("End of the observation's period"),
    "t_start": Variable("Start of the observation's period"),
    "users": Variable("Users", "people"),
}
_OF_WAVES = {
    "answers": Variable("Number who gave this answer", "people"),
    "missing": Variable("Number who gave no answer", "people"),
}
_OWN: Mapping[str, Mapping[str, Variable]] = {
    "bifurcation": {
        "branch": Variable("Branch of equilibria"),
        "critical_r0": Variable("Basic reproduction number at the bifurcation", "1"),
        "critical_users": Variable("Users at the bifurcation", "count"),
        "critical_value": Variable("Value of the parameter at the bifurcation"),
        "kind": Variable("Kind of bifurcation"),
        "two_fates_from": Variable("Value of the parameter at which bistability begins"),
        "two_fates_to": Variable("Value of the parameter at which bistability ends"),
        "users": Variable("Users", "count"),
        "value": Variable("Value of the parameter"),
    },
    "check": {
        "observed": Variable("Statistic of the data"),
        "p_value": Variable("Posterior predictive p-value, two-sided", "1"),
        "replicated": Variable("Statistic of replicated data", interval=PREDICTION),
        "replicates": Variable("Number of replicated data sets"),
        "significant": Variable("Whether the difference is significant, after Bonferroni's correction"),
    },
    "compare": {
        "clustering": Variable("Clustering coefficient", "1"),
        "degree_sd": Variable("Standard deviation of the degree"),
        "distance": Variable("Root-mean-square distance of the mean from the ODE, as a share of the population", "1"),
        "extinct": Variable("Share of runs with no users", "1"),
        "lower": Variable("Count: lower bound", "people", SPREAD),
        "mean_degree": Variable("Mean degree"),
        "mixed_mean": Variable("Count by the ODE at the network's mean degree", "people"),
        "noise_sd": Variable("Standard deviation by the linear noise approximation", "people"),
        "pair_mean": Variable("Count by the pair approximation", "people"),
        "paths": Variable("Count in single runs", "people"),
        "prevalence_lower": Variable("Prevalence of use: lower bound", "1", SPREAD),
        "prevalence_mean": Variable("Mean prevalence of use", "1"),
        "prevalence_upper": Variable("Prevalence of use: upper bound", "1", SPREAD),
        "sampling_error": Variable("Distance that sampling error alone would give", "1"),
        "upper": Variable("Count: upper bound", "people", SPREAD),
    },
    "compare_models": {
        "elpd": Variable("Expected log predictive density"),
        "elpd_difference": Variable("Expected log predictive density: difference from the best model"),
        "log_evidence": Variable("Log evidence"),
        "pareto_k": Variable("Largest Pareto shape of the importance ratios", "1"),
        "probability": Variable("Posterior probability of the model", "1"),
    },
    "control": {
        "adjoint": Variable("Adjoint variable"),
        "baseline": Variable("Count with the model's own values", "count"),
        "baseline_cost": Variable("Cost with the model's own values"),
        "converged": Variable("Whether the forward-backward sweep converged"),
        "cost": Variable("Cost with the optimal controls"),
        "efficacy": Variable("Share by which users have fallen since the start", "1"),
        "gap": Variable("Share of the cost that better controls may still save", "1"),
        "sweeps": Variable("Number of forward-backward sweeps"),
    },
    "converge": {
        "error": Variable("Root-mean-square distance of a run from the ODE, as a share of the population", "1"),
        "people_needed": Variable("Population at which the error falls to the tolerance", "people"),
        "slope": Variable("Slope of log error against log population", "1"),
        "slope_error": Variable("Standard error of the slope", "1"),
        "standard_error": Variable("Standard error of the error", "1"),
    },
    "equilibria": {
        "continuum": Variable("Whether the equilibrium is one of a continuum"),
        "growth_rate": Variable("Growth rate of the fastest disturbance", "rate"),
        "stability": Variable("Stability of the equilibrium"),
    },
    "experiment": {
        "chance_best": Variable("Share of runs in which the intervention did best", "1"),
        "mean_prevalence": Variable("Prevalence of use, averaged over time", "1"),
        "people": Variable("Size of the network", "people"),
        "rank": Variable("Rank of the intervention"),
        "reached": Variable("Mean number of people whom the intervention reached", "people"),
        "recruited": Variable("Mean number of recruitments", "people"),
    },
    "extinction": {
        "action_error": Variable("Numerical error of the action"),
        "censored": Variable("Number of runs that outlasted the end"),
        "drug_free": Variable("Probability of having no users", "1"),
        "drug_free_share": Variable("Share of the time until the end with no users", "1"),
        "ever_lost": Variable("Probability of ever passing the cut-off of the population", "1"),
        "extinction_time": Variable("Time to extinction", "time"),
        "initial_size": Variable("Living people at the start", "people"),
        "local_drug_free_share": Variable("Share of the time until the end with no users there", "1"),
        "local_extinct": Variable("Probability of having been without users", "1"),
        "log10_chance": Variable("Log10 of the probability of reaching the level"),
        "long_run_drug_free_share": Variable("Share of the time with no users, in the long run", "1"),
        "lost": Variable("Probability of having passed the cut-off of the population", "1"),
        "path": Variable("Count along the most likely path to extinction", "count"),
        "reintroductions": Variable("Mean number of reintroductions"),
        "restricted_mean_time": Variable("Restricted mean time to extinction", "time"),
        "saddle": Variable("Count at the saddle", "count"),
    },
    "fit": {
        "aic": Variable("Akaike information criterion"),
        "at_bound": Variable("Whether the estimate is at a bound"),
        "baseline": Variable("Observation expected with the model's own values"),
        "baseline_loss": Variable("Loss with the model's own values"),
        "curve": Variable("Fitted curve"),
        "estimate": Variable("Estimate"),
        "fitted": Variable("Fitted value"),
        "fitted_sd": Variable("Standard deviation of the fitted value"),
        "highest": Variable("Highest value allowed"),
        "identifiable": Variable("Whether the value is identifiable"),
        "loss": Variable("Loss"),
        "lowest": Variable("Lowest value allowed"),
        "rmse": Variable("Root-mean-square error"),
        "run_log_likelihood": Variable("Log-likelihood in each run of the filter"),
        "standard_error": Variable("Standard error of the log-likelihood"),
        "start_loss": Variable("Loss reached from each start"),
        "weight": Variable("Weight of the observation"),
    },
    "histories": {
        "alike": Variable("Share of ties between two users or two non-users", "1"),
        "alike_by_chance": Variable("Share of ties between two users or two non-users, under random mixing", "1"),
        "recruit": Variable("Person who was recruited"),
        "recruiter": Variable("Person who recruited"),
        "recruitment": Variable("Mean number recruited in a group, by a group", "people"),
        "recruits": Variable("Mean number of recruits", "people"),
        "risk": Variable("Probability of being recruited by the end", "1"),
        "state": Variable("Index of the person's compartment"),
        "ties_lost": Variable("Ties lost"),
        "ties_made": Variable("Ties made"),
        "time_using": Variable("Share of the time spent using", "1"),
        "times_recruited": Variable("Mean number of times that the one recruited the other"),
    },
    "likelihood": {
        **_OF_WAVES,
        "expected": Variable("Expected observation, given the earlier ones"),
        "expected_sd": Variable("Standard deviation of the observation, given the earlier ones"),
        "run_log_likelihood": Variable("Log-likelihood in each run of the filter"),
        "standard_error": Variable("Standard error of the log-likelihood"),
    },
    "next_generation": {
        "drug_free": Variable("Count at the drug-free equilibrium"),
        "matrix": Variable("Next-generation matrix", "1"),
    },
    "outbreak": {
        "branching": Variable("Probability of an outbreak in the branching process", "1"),
        "chance": Variable("Probability of an outbreak", "1"),
        "threshold": Variable("Number of users that counts as an outbreak", "people"),
    },
    "persistence": {
        "critical_population": Variable("Smallest population whose mean time exceeds the horizon", "people"),
        "found_by": Variable("Method by which the mean time was found"),
        "log10_mean_time": Variable("Log10 of the mean time to extinction, in the model's unit of time"),
    },
    "posterior": {
        **_OF_WAVES,
        "acceptance": Variable("Acceptance rate", "1"),
        "divergences": Variable("Number of divergent transitions"),
        "effective_size": Variable("Effective sample size"),
        "estimate": Variable("Posterior mean", interval=CREDIBLE),
        "particles": Variable("Number of particles"),
        "r_hat": Variable("Split R-hat"),
        "smoothed": Variable("Smoothed count, given all the data", "people", CREDIBLE),
        "thinning": Variable("Steps of a chain for each draw"),
    },
    "quasi_stationary": {
        "decay_rate": Variable("Rate of extinction from the quasi-stationary distribution", "rate"),
        "probability": Variable("Quasi-stationary probability", "1"),
    },
    "reproduce": {
        "ours": Variable("Recomputed value"),
        "published": Variable("Published value"),
        "reason": Variable("Reason for a difference"),
        "verdict": Variable("Verdict"),
    },
    "sensitivity": {
        "baseline": Variable("Output with the model's own values"),
        "change": Variable("Relative change in the output"),
        "first_order": Variable("First-order Sobol index", "1"),
        "index": Variable("Normalised sensitivity index", "1"),
        "mae": Variable("Mean absolute change in the outputs"),
        "mu": Variable("Mean of the elementary effects"),
        "mu_star": Variable("Mean absolute elementary effect"),
        "sigma": Variable("Standard deviation of the elementary effects"),
        "total_order": Variable("Total-order Sobol index", "1"),
    },
}


def describe(result: Dataset) -> None:
    """Give each variable the attributes that it lacks."""
    units = _units_of(result)
    for name, variable in result.variables.items():
        attrs = variable.attrs
        found = _COORDINATES.get(str(name)) if name in result.coords else _variable(result, str(name))
        if "long_name" in attrs or not found:
            continue
        attrs["long_name"] = found.long_name
        if unit := units.get(found.units, found.units):
            attrs.setdefault("units", unit)
        if str(name).endswith(("lower", "upper")):
            attrs |= {"interval": found.interval.kind, "level": found.interval.level}


def interval_of(result: Dataset, name: str, usual: Interval = ERROR) -> Interval:
    """Return the interval that a bound belongs to. A result from version 0.3 does not say, but has the same names."""
    attrs = result[name].attrs if name in result else {}
    if "interval" in attrs:
        return Interval(attrs["interval"], float(attrs["level"]))
    found = _variable(result, name)
    return found.interval if found else usual


def _variable(result: Dataset, name: str) -> Variable | None:
    own = _OWN.get(result.attrs.get("analysis", ""), {})
    if found := own.get(name, _SHARED.get(name)):
        return found
    for prefix, words in _PREFIXES.items():
        if name.startswith(prefix) and (found := _variable(result, name.removeprefix(prefix))):
            return found._replace(long_name=words.format(found.long_name))
    for suffix, words in _SUFFIXES.items():
        if name.endswith(suffix) and (found := _stem(result, name.removesuffix(suffix))):
            return found._replace(long_name=words.format(found.long_name))
    return None


def _stem(result: Dataset, name: str) -> Variable | None:
    """It may be one of the model's definitions."""
    attrs = result.variables[name].attrs if name in result.variables else {}
    return Variable(attrs["long_name"], attrs.get("units", "")) if "definition" in attrs else _variable(result, name)


def _units_of(result: Dataset) -> dict[str, str]:
    of_axis = model_of(result).units.get("t", "")
    unit = unit_in(of_axis)
    has_size = "people" in result.attrs or any(own.attrs.get("units") == "people" for own in result.variables.values())
    return {
        "count": "people" if has_size else "",
        "moment": of_axis,
        "time": unit and f"{unit}s",
        "rate": unit and f"1/{unit}",
    }
