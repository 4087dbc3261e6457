"""Which figures each kind of result has."""

from xarray import Dataset

from peerflow.report import (
    analyses,
    deterministic,
    experiments,
    extinction,
    limits,
    papers,
    people,
    scenarios,
    sweeps,
)
from peerflow.report import old_figures as figures
from peerflow.report.figures.canvas import Section
from peerflow.report.wording import kind_of

_SECTIONS_OF = {
    "simulate": figures.run_sections,
    "compare": figures.comparison_sections,
    "sweep": sweeps.sweep_sections,
    "converge": limits.convergence_sections,
    "linear_noise": limits.noise_sections,
    "extinction": extinction.extinction_sections,
    "outbreak": extinction.outbreak_sections,
    "quasi_stationary": extinction.quasi_stationary_sections,
    "next_generation": deterministic.r0_sections,
    "equilibria": deterministic.equilibria_sections,
    "sensitivity": analyses.sensitivity_sections,
    "fit": analyses.fit_sections,
    "control": analyses.control_sections,
    "scenarios": scenarios.scenario_sections,
    "experiment": experiments.experiment_sections,
    "histories": people.history_sections,
    "reproduce": papers.paper_sections,
}


def sections_of(result: Dataset) -> list[Section]:
    return _SECTIONS_OF[kind_of(result)](result)
