"""A model, a network and the waves of a survey, made ready for `likelihood` or `posterior`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from peerflow.abm.population import AgentPopulation
from peerflow.analysis.inference.waves.answers import MISSING, Answers, read_answers
from peerflow.analysis.inference.waves.panel import Panel, new_panel, set_parameters
from peerflow.formats.model_file import ModelLike
from peerflow.model.errors import ModelError, held_warnings
from peerflow.model.setup import Setup
from peerflow.runs.job import Job, Setting, new_job
from peerflow.runs.result import time_axis
from peerflow.runtime.spells import Spell, spells_of

_UNUSABLE = ("initial", "select", "origin", "particles", "runs", "checkpoint", "client")


class WaveSurvey(NamedTuple):
    job: Job
    agents: AgentPopulation
    staged: Setup
    answers: Answers
    panel: Panel
    spells: list[Spell]

    @property
    def notes(self) -> list[str]:
        notes = list(self.answers.notes)
        if self.job.model.ties:
            notes.append("The ties are taken as they were seen, so the rules in [ties] are passed over.")
        network = self.agents.network
        moments = network.timeline.moments if network and network.timeline else np.zeros(0)
        later = moments[moments > 0]
        if len(later) and len(later) < len(self.answers.times) and not np.isin(later, self.answers.times[1:]).all():
            notes.append("The ties change at other times than those of the waves. Check that both count time alike.")
        return notes

    def provenance(self, analysis: str, method: str, own: Mapping[str, Any], seeded: bool) -> dict[str, Any]:
        network = self.agents.network
        assert network is not None
        job = self.job.until(0).without_options("end", "runs").with_options(own)
        job = job if seeded or self.agents.drawn else replace(job, seed=None)
        attrs = job.provenance([Setting(self.agents.setup, self.agents)], analysis, method)
        return attrs | {"data": self.answers.record(job.model, network), "people": len(network)}

    def about_answers(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return a result's variables on the answers, and their coordinates."""
        model = self.job.model
        given = self.answers.compartments
        counts = (given[..., None] == np.arange(len(model.compartments))).sum(axis=0)
        variables = {"answers": (("time", "compartment"), counts), "missing": ("time", (given == MISSING).sum(axis=0))}
        return variables, time_axis(model, self.answers.times) | {"compartment": list(model.compartments)}


def is_of_waves(observe: object, options: Mapping[str, Any], for_waves: Mapping[str, Any]) -> bool:
    if observe is not None and for_waves:
        raise ModelError(f"{min(for_waves)} is for the waves of a survey, which need no observe.")
    if observe is None and "network" not in options:
        raise ModelError(
            'say how each series is observed, as in observe={"seen": "binomial(U, 0.4)"}. For the waves of a survey, '
            "give network."
        )
    return observe is None


def new_survey(model: ModelLike, data: Any, codes: Any, times: Any, options: Mapping[str, Any]) -> WaveSurvey:
    if unusable := [name for name in _UNUSABLE if name in options]:
        raise ModelError(f"the waves of a survey cannot use {unusable[0]}.")
    job = new_job(model, "abm", options)
    with held_warnings():  # The model's own start is not used, so its rounding does not matter.
        setting = job.setting()
    agents = setting.agents
    if agents is None or agents.network is None or agents.redraw:
        raise ModelError("the waves of a survey need the network of the people who answered.")
    answers = read_answers(data, job.model, agents.network, codes, times)
    staged = setting.spelled_out().setup
    panel = new_panel(agents, answers)
    spells = spells_of(staged, answers.times[-1])
    set_parameters(panel, staged, spells, staged.parameters)
    return WaveSurvey(job, agents, staged, answers, panel, spells)
