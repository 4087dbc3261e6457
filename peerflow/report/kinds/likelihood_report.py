"""A likelihood: each observation beside its one-step-ahead prediction."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from peerflow.inference.likelihoods.likelihood import likelihood
from peerflow.report.figures.layout.section import Section
from peerflow.report.figures.observed_series import OF_OBSERVATIONS, filter_sections
from peerflow.report.figures.wave_answers import OF_WAVES, answers_section, has_waves
from peerflow.report.kind import Kind, only_over
from peerflow.report.kinds.fit_report import KIND as FIT
from peerflow.report.tables.text_table import TextTable
from peerflow.report.wording import (
    rounded,
)
from peerflow.results.observed_strata import strata_in
from peerflow.simulation.arguments.declarations import Flag

if TYPE_CHECKING:
    from xarray import Dataset

_MOST_ROWS = 20
_DIMENSIONS = {**OF_OBSERVATIONS, **OF_WAVES, "conditional": ("time",), "filtered": ("time", "compartment", "group")}


def _table(result: Dataset) -> TextTable:
    total = float(result["log_likelihood"])
    summary = f"The log-likelihood is {total:,.6f}." if total > -np.inf else "The likelihood is 0."
    if "standard_error" in result:
        error = rounded(float(result["standard_error"]), 2)
        summary = f"The log-likelihood is {total:,.3f}, and its standard error is {error}."
    if has_waves(result):
        waves = zip(result["time"].values, result["conditional"].values, strict=True)
        rows = [[f"{time:g}", f"{log:.6f}"] for time, log in waves if log]
        return TextTable(["Wave at time", "Conditional log-likelihood"], rows, [summary])
    notes = [summary, "Each expected value is conditional on the earlier observations."]
    shown = result
    if result.sizes["observation"] > _MOST_ROWS:
        surprise = abs(result["observed"] - result["expected"]) / result["expected_sd"].where(result["expected_sd"] > 0)
        shown = result.isel(observation=np.sort(np.argsort(-surprise.fillna(0).values)[:_MOST_ROWS]))
        notes.append(f"Of {result.sizes['observation']:,} observations, these have the largest standardised residuals.")
    tracks = zip(shown["of_series"].values, strata_in(shown), strict=True)
    names = [f"{series} in {stratum}" if stratum else series for series, stratum in tracks]
    columns = (names, *(shown[name].values for name in ("at_time", "observed", "expected", "expected_sd")))
    rows = [
        [series, f"{time:.7g}", f"{observed:,.7g}", rounded(expected, 3), rounded(spread, 2)]
        for series, time, observed, expected, spread in zip(*columns, strict=True)
    ]
    return TextTable(["Series", "Time", "Observed", "Expected", "SD"], rows, notes)


def _csv(result: Dataset) -> Dataset:
    return only_over(result, ("time",) if has_waves(result) else ("observation",), ())


def _sections(result: Dataset) -> list[Section]:
    return [answers_section(result)] if has_waves(result) else filter_sections(result, expected="expected")


KIND = Kind(
    function=likelihood,
    table=_table,
    sections=_sections,
    dimensions=_DIMENSIONS,
    csv=_csv,
    flags={
        **{name: FIT.flags[name] for name in ("data", "select", "sheet", "origin", "period")},
        "method": Flag("auto, exact, ssa, tau, abm, block, linear-noise, ode or pair."),
        "observe": Flag(
            "How a series is observed: 'seen=binomial(U, 0.4)'. Repeatable.",
            "named_texts",
            metavar="SERIES=DISTRIBUTION",
        ),
        "codes": Flag("For waves, the compartment for each answer.", "text_pairs", metavar="1=S,2=U"),
        "times": Flag("For a wide table of waves, their times or dates.", "times", metavar="T,T,..."),
        "particles": Flag("How many in each of the --runs.", int, panel="Stochastic methods", shown_default="1,000"),
    },
)
