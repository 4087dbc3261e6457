"""`posterior`, for the waves of a survey."""

from dataclasses import replace
from typing import TYPE_CHECKING

from peerflow.inference.likelihoods.likelihood_methods import particle_method_for
from peerflow.inference.posteriors.diagnostics import SAMPLED, cautions_on_draws, draw_variables, refuse_own_names
from peerflow.inference.posteriors.mcmc import sample
from peerflow.inference.waves.gibbs import AugmentedTarget, MarginalTarget, MetropolisWithinGibbs
from peerflow.inference.waves.panel import last_states_allowed
from peerflow.inference.waves.survey import WaveSurvey, wave_method
from peerflow.model.errors import Caveat, ModelError, warn
from peerflow.model.expressions.switches import regimes_of
from peerflow.model.parameters.free_values import FreeValue
from peerflow.model.parameters.uncertain_values import read_priors
from peerflow.results.datasets import annotated

if TYPE_CHECKING:
    import xarray

_CONFOUNDED = (
    "Friends who share their circumstances, or who became friends for being alike, change together without influence. "
    "The model counts that as influence, unless its rates allow for it."
)


def wave_posterior(survey: WaveSurvey, priors: object, method: str, chains: int, samples: int) -> "xarray.Dataset":
    import xarray

    chosen = wave_method(method, particle_method_for(survey.setting))
    uncertain = read_priors(survey.agents.setup, "priors", priors)
    refuse_own_names(uncertain.names, also=("time", "compartment", "answers", "missing", "person", "last_state"))
    _refuse_unless_free(survey, uncertain.free_values)
    is_open = last_states_allowed(survey.panel()).sum(axis=1) > 1
    own = {"priors": uncertain.record, "chains": chains, "samples": samples}
    attrs = survey.provenance("posterior", chosen.name, own, seeded=True)
    portable = survey._replace(job=replace(survey.job, client=None, checkpoint=None))
    kernel = MetropolisWithinGibbs(portable, uncertain, AugmentedTarget if chosen.has_particles else MarginalTarget)
    found = sample(kernel, survey.job, chains, samples, attrs)
    variables, coordinates = draw_variables(uncertain.names, uncertain.values(found.unconstrained), found)
    if is_open.any():
        coordinates["person"] = survey.labels[is_open]
        coordinates["last_state"] = ((*SAMPLED, "person"), found.kept("last_state"))
    of_answers, over = survey.about_answers()
    result = xarray.Dataset(variables | of_answers, coordinates | over, attrs)
    cautions = cautions_on_draws(result, uncertain, found)
    for caution in cautions:
        warn(caution, Caveat)
    confounded = [_CONFOUNDED] if survey.staged.table.flows.reads("contacts") else []
    return annotated(result, [*cautions, *survey.notes, *uncertain.notes, *confounded])


def _refuse_unless_free(survey: WaveSurvey, free_values: list[FreeValue]) -> None:
    table = survey.staged.table
    parameters = list(survey.job.model.parameters)
    timing = regimes_of(table.flows, table.events.triggers).reads("parameter")
    for free_value in free_values:
        name = free_value.name.partition("[")[0]
        if free_value.in_start:
            raise ModelError(f'priors, "{name}": the first wave is the start, so no starting value can be free.')
        if parameters.index(name) in survey.agents.personal:
            raise ModelError(f'priors, "{name}": this differs between people. Multiply it by a parameter that is free.')
        if parameters.index(name) in timing:
            raise ModelError(f'priors, "{name}": with waves, the time at which a rate changes cannot be free.')
