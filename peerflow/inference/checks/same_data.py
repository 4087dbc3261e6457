"""Whether some posteriors are of the same data, and whether their likelihoods can be compared."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from peerflow.inference.posteriors.recorded_posterior import RecordedPosterior
from peerflow.inference.waves.answers import MISSING
from peerflow.model.arrays import Ints
from peerflow.model.errors import ModelError, listed

_Place = tuple[str, float, int]
"""What was observed, in words; the table's time; and how many others come before it with both the same."""


def common_order(posteriors: Mapping[str, RecordedPosterior]) -> dict[str, Ints]:
    """Return for each the order in which its observations, or waves, are those of the first. Refuse other data."""
    (first_name, first), *others = posteriors.items()
    data = _data_of(first)
    for name, other in others:
        if difference := _difference(first_name, first, data, name, other):
            raise ModelError(f"models can be compared only on the same data. {difference}")
    if first.survey:
        return dict.fromkeys(posteriors, np.arange(len(first.survey.table_times) - 1))
    numbers = {name: {place: number for number, place in enumerate(_data_of(own))} for name, own in posteriors.items()}
    return {name: np.array([own[place] for place in data]) for name, own in numbers.items()}


def _data_of(recorded: RecordedPosterior) -> dict[_Place, str]:
    if survey := recorded.survey:
        names = list(survey.job.model.compartments)
        return {
            (f'the answer of "{label}"', _rounded(time), 0): f'"{names[answer]}"'
            for label, answers in zip(survey.labels, survey.answers.compartments.tolist(), strict=True)
            for time, answer in zip(survey.table_times, answers, strict=True)
            if answer != MISSING
        }
    observations = recorded.problem.observations
    times = observations.calendar.in_table(np.array([row.time for row in observations.rows]))
    rows = observations.rows
    places: dict[int, _Place] = {}
    seen = Counter[tuple[str, float]]()
    for index in sorted(range(len(rows)), key=lambda index: (rows[index].until, rows[index].value)):
        key = rows[index].stratum.quoting(rows[index].series), _rounded(times[index])
        places[index] = (*key, seen[key])
        seen[key] += 1
    return {places[index]: f"{row.value:.12g}" for index, row in enumerate(rows)}


def _rounded(time: float) -> float:
    return float(f"{time:.12g}")


def _difference(
    first_name: str, first: RecordedPosterior, data: dict[_Place, str], name: str, other: RecordedPosterior
) -> str | None:
    if bool(first.survey) != bool(other.survey):
        of_waves, of_counts = (first_name, name) if first.survey else (name, first_name)
        return f'"{of_waves}" was fitted to the waves of a survey, and "{of_counts}" to a table of observations.'
    own = _data_of(other)
    for place in data | own:
        what, time, _ = place
        if place not in own or place not in data:
            has, lacks = (first_name, name) if place in data else (name, first_name)
            return f'"{has}" was fitted to {what} at {time:g}, and "{lacks}" was not.'
        if data[place] != own[place]:
            return f'At {time:g}, {what} is {data[place]} for "{first_name}", and {own[place]} for "{name}".'
    return None


def cautions_on_densities(posteriors: Mapping[str, RecordedPosterior]) -> list[str]:
    """Point out differences in the scores that may not be due to the models."""
    are_counts: dict[str, set[bool]] = {}
    for recorded in posteriors.values():
        for row in recorded.problem.observations.rows:
            are_counts.setdefault(row.series, set()).add(row.formula.distribution.counts)
    cautions = []
    if mixed := [series for series, own in are_counts.items() if len(own) > 1]:
        cautions.append(
            f"For {listed(mixed)}, one model gives the probability of a count, and another a normal density. Those can "
            "be compared only where the standard deviation is well above 1."
        )
    likelihoods = [own.likelihood for own in posteriors.values() if own.likelihood]
    used = [[community.likelihood.method for community in own.communities] for own in likelihoods]
    approximations = {tuple(method.name if method.is_approximate else "" for method in own) for own in used}
    if len({own if len({*own}) > 1 else own[:1] for own in approximations}) > 1:
        methods = dict.fromkeys(method.name for own in used for method in own)
        cautions.append(
            f"The likelihoods are by {listed(methods)}, which approximate a community in different ways. So the scores "
            "compare those methods as well as the models."
        )
    return cautions
