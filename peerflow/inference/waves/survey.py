"""A model, a network and the waves of a survey, made ready for `likelihood` or `posterior`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerflow.abm.people.population import AgentPopulation
from peerflow.formats.models.model_file import ModelLike, load
from peerflow.formats.series.origins import table_calendar
from peerflow.inference.data_options import DataSource, refuse_before_origin, table_time_labels
from peerflow.inference.likelihoods.likelihood_methods import LIKELIHOOD_METHODS, OPTIONS_OF, LikelihoodMethod
from peerflow.inference.waves.answers import MISSING, Answers, read_answers
from peerflow.inference.waves.panel import Panel, new_panel, set_parameters
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import Caveat, ModelError, held_warnings, info, listed, warn
from peerflow.model.features import Lacks, refuse_unsupported
from peerflow.model.parameters.random_walks import with_walks, without_walks
from peerflow.model.setup import Setup
from peerflow.model.time.calendar import Calendar
from peerflow.model.time.model_times import notes_on_idle_times
from peerflow.networks.network import Network
from peerflow.runtime.spells import Spell, spells_of
from peerflow.simulation.arguments.options import given
from peerflow.simulation.arguments.timing import Context
from peerflow.simulation.job import Job, new_job, recipe_in
from peerflow.simulation.setting import Setting

_SAME_PEOPLE = "It follows the same people throughout, so nobody can be born, die or be removed."
_TIMED_EVENTS = "An event can only set parameters, at times."
LACKS: Lacks = {
    "births": _SAME_PEOPLE,
    "deaths": _SAME_PEOPLE,
    "transitions that move several people": "It samples one person's path at a time.",
    "rates that change continuously": "A rate can change only in steps. Use a table of held values, or events.",
    "events that move people": _TIMED_EVENTS,
    "state-dependent events": _TIMED_EVENTS,
}
_UNUSABLE = ("initial", "select", "period", "particles", "runs")


class WaveSurvey(NamedTuple):
    job: Job
    agents: AgentPopulation
    staged: Setup
    answers: Answers
    spells: list[Spell]
    calendar: Calendar
    table_times: Floats
    """Those of the waves. The `answers` have them in model time."""

    @property
    def setting(self) -> Setting:
        return Setting(self.agents.setup, self.agents)

    @property
    def labels(self) -> NDArray[np.str_]:
        assert self.agents.network is not None
        return np.array([str(label) for label in self.agents.network.labels])

    def panel(self) -> Panel:
        """Return one at the model's own values. Each thread needs its own."""
        panel = new_panel(self.agents, self.answers)
        set_parameters(panel, self.staged, self.spells, self.staged.parameters)
        return panel

    @property
    def notes(self) -> list[str]:
        sets = self.agents.setup.parameters[None]
        notes = [*self.answers.notes, *notes_on_idle_times(self.job.model, self.answers.times[-1], sets)]
        if self.job.model.ties:
            notes.append(info("The ties are taken as they were seen, so the rules in [ties] are ignored."))
        network = self.agents.network
        moments = network.timeline.moments if network and network.timeline else np.zeros(0)
        later = moments[moments > 0]
        if len(later) and len(later) < len(self.answers.times) and not np.isin(later, self.answers.times[1:]).all():
            notes.append("The ties change at other times than those of the waves. Check that both count time alike.")
        if len(later) and later[0] > self.answers.times[-1]:
            notes.append(f"The ties first change at time {later[0]:g}, after the last wave. So no change is used.")
        return notes

    def provenance(self, analysis: str, method: str, own: Mapping[str, Any], seeded: bool) -> dict[str, Any]:
        network = self.agents.network
        assert network is not None
        origin = given(origin=self.calendar.origin if self.calendar.origin or self.table_times[0] else None)
        job = self.job.until(0).without_options("end", "runs").with_options({**own, **origin})
        job = job if seeded or self.agents.drawn else replace(job, seed=None)
        job = replace(job, model=without_walks(job.model))
        attrs = job.provenance([self.setting], analysis, method)
        answers = self.answers._replace(times=self.table_times)
        return attrs | {"data": answers.record(job.model, network), "people": len(network)}

    def about_answers(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return a result's variables on the answers, and their coordinates."""
        model = self.job.model
        states = self.answers.compartments
        counts = (states[..., None] == np.arange(len(model.compartments))).sum(axis=0)
        variables = {"answers": (("time", "compartment"), counts), "missing": ("time", (states == MISSING).sum(axis=0))}
        time = ("time", self.table_times, table_time_labels(model, self.calendar))
        return variables, {"time": time, "compartment": list(model.compartments)}


def is_of_waves(observe: object, options: Mapping[str, Any], for_waves: Mapping[str, Any]) -> bool:
    if observe is not None and for_waves:
        raise ModelError(f"{min(for_waves)} is for the waves of a survey, which need no observe.")
    if observe is None and "network" not in options:
        raise ModelError(
            'say how each series is observed, as in observe={"seen": "binomial(U, 0.4)"}. For the waves of a survey, '
            "give network."
        )
    return observe is None


def wave_method(name: str, by_default: LikelihoodMethod) -> LikelihoodMethod:
    method = LIKELIHOOD_METHODS.get(values.choice("method", name, OPTIONS_OF), by_default)
    if "waves" not in method.supports:
        able = [own.name for own in LIKELIHOOD_METHODS.values() if "waves" in own.supports]
        raise ModelError(f'the method "{name}" cannot take the waves of a survey. That is for {listed(able)}.')
    return method


def new_survey(
    model: ModelLike,
    source: DataSource,
    codes: Any,
    times: Any,
    options: Mapping[str, Any],
    later: Floats | None = None,
    walks: Mapping[str, float] | None = None,
) -> WaveSurvey:
    """Runs may go on past the last wave, to some `later` times. `walks` has the length of step of whatever drifts."""
    if unusable := [name for name in _UNUSABLE if name in {**options, **given(**source._asdict())}]:
        raise ModelError(f"the waves of a survey cannot use {unusable[0]}.")
    model = load(model)
    refuse_unsupported(model, "inference from waves", LACKS)
    recipe = recipe_in(options)
    people = recipe.base if recipe else None
    if people is None:  # A generated network has as many as the options say.
        people = _setting_of(new_job(model, "abm", options, recipe=recipe))[2]
    data = source.data if source.sheet is None else {"file": source.data, "sheet": source.sheet}
    answers = read_answers(data, model, people, codes, times)
    first = answers.times[0]
    origin = first if source.origin is None and first < 0 and not answers.scale.since else source.origin
    read = table_calendar("time", answers.scale, answers.times, first, model.units.get("t", ""), origin)
    refuse_before_origin(read.times[0], read.calendar)
    for caution in read.cautions:
        warn(caution, Caveat)
    answers = answers._replace(times=read.calendar.of_table(read.times), origin=read.calendar.origin)
    answers = answers._replace(notes=[*read.cautions, *answers.notes, *read.notes])
    read_at = answers.times if later is None else np.union1d(answers.times, later)
    if walks:
        model = with_walks(model, walks, read_at[-1], read_at_end=() if later is None else walks)
    job = new_job(model, "abm", options, Context(read.calendar, read_at), recipe)
    setting, agents, _ = _setting_of(job)
    staged = setting.spelled_out().setup
    spells = spells_of(staged, answers.times[-1])
    return WaveSurvey(job, agents, staged, answers, spells, read.calendar, read.times)


def _setting_of(job: Job) -> tuple[Setting, AgentPopulation, Network]:
    with held_warnings():  # The model's own start is not used, so its rounding does not matter.
        setting = job.setting()
    agents = setting.agents
    if agents is None or agents.network is None or agents.redraw:
        raise ModelError("the waves of a survey need the network of the people who answered.")
    return setting, agents, agents.network
