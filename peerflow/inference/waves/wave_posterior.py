"""`posterior`, for the waves of a survey."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from peerflow.inference.posteriors.draws_of_chains import cautions_on_draws, draw_variables, refuse_own_names
from peerflow.inference.posteriors.sampler import MOST_THINNING, Chains, are_enough
from peerflow.inference.waves.survey import WaveSurvey
from peerflow.inference.waves.wave_chains import WaveChain
from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Floats
from peerflow.model.errors import Caveat, ModelError, warn
from peerflow.model.expressions.switches import regimes_of
from peerflow.model.parameters.free_values import FreeValue
from peerflow.model.parameters.uncertain_values import read_priors
from peerflow.results.datasets import annotated
from peerflow.runtime.progress import report_progress
from peerflow.runtime.threads import in_threads

if TYPE_CHECKING:
    import xarray

_STREAM = 2**31 + 7
_ROUND = 100
_WARM_UP = (200, 500)
"""The fewest and the most sweeps."""
_CONFOUNDED = (
    "Friends who share their circumstances, or who became friends for being alike, change together without influence. "
    "The model counts that as influence, unless its rates allow for it."
)


def wave_posterior(survey: WaveSurvey, priors: object, method: str, chains: int, samples: int) -> "xarray.Dataset":
    import xarray

    if method not in ("auto", "abm", "exact"):
        raise ModelError(f'the waves of a survey take the method "abm", which draws paths, or "exact"; not "{method}".')
    method = "exact" if method == "exact" else "abm"
    uncertain = read_priors(survey.agents.setup, "priors", priors)
    refuse_own_names(uncertain.names, also=("time", "compartment", "answers", "missing"))
    _refuse_unless_free(survey, uncertain.free_values)
    keys = [key_of(survey.job.seed or 0, _STREAM, number) for number in range(chains)]
    wave_chains = [WaveChain(survey, uncertain, key, method == "abm") for key in keys]
    found = _sampled(wave_chains, samples, survey.job.threads)
    variables, coordinates = draw_variables(uncertain.names, uncertain.values(found.unconstrained), found)
    of_answers, over = survey.about_answers()
    own = {"priors": uncertain.record, "chains": chains, "samples": samples}
    result = xarray.Dataset(
        variables | of_answers, coordinates | over, survey.provenance("posterior", method, own, True)
    )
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


def _sampled(chains: list[WaveChain], samples: int, threads: int) -> Chains:
    """The chains are made twice as long, and thinned twice as much, until their draws are worth enough."""
    warm_up = partial(WaveChain.warm_up, sweeps=int(np.clip(samples, *_WARM_UP)))
    in_threads(warm_up, chains, threads, lambda done: report_progress("warming up", done / len(chains)))
    rounds: list[Floats] = []
    done = 0
    thinning = 1
    while True:
        while done < thinning * samples:
            report_progress("sampling" if thinning == 1 else f"sampling on, 1 in {thinning}", done / thinning / samples)
            sweeps = min(_ROUND, thinning * samples - done)
            rounds.append(np.array(in_threads(partial(WaveChain.walk, sweeps=sweeps), chains, threads, lambda _: None)))
            done += sweeps
        unconstrained = np.concatenate(rounds, axis=1)[:, thinning - 1 :: thinning]
        if thinning == MOST_THINNING or are_enough(unconstrained):
            break
        thinning *= 2
    acceptance = sum(chain.accepted for chain in chains) / sum(chain.tried for chain in chains)
    faults = sum(chain.faults for chain in chains)
    nothing = np.zeros(0, np.int64)
    return Chains(
        unconstrained, np.zeros(0), nothing, 0, thinning, acceptance, faults, "a hazard is negative, or not finite."
    )
