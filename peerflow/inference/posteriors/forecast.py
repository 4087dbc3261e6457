"""`forecast`: what may become of the community that was observed."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np

from peerflow.formats.models.model_file import Model
from peerflow.inference.likelihoods.likelihood_methods import LIKELIHOOD_METHODS, particle_method_for
from peerflow.inference.likelihoods.observed_data import Observation, by_track
from peerflow.inference.posteriors.recorded_posterior import RecordedPosterior, read_posterior
from peerflow.inference.predictive.replicates import reading_times
from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.xoshiro import key_of
from peerflow.model import values
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.definition.entries import attribute_of
from peerflow.model.definition.labels import names_among
from peerflow.model.errors import Caveat, ModelError, about, info, listed, warn
from peerflow.model.model import slot_names, slots_in_use, table_of
from peerflow.model.parameters.free_values import models_at
from peerflow.model.parameters.initial_assignments import cells_of
from peerflow.model.parameters.random_walks import drifting_key, without_walks
from peerflow.model.setup import Setup
from peerflow.model.stages import staging_of
from peerflow.model.time.calendar import Calendar, without_rounding
from peerflow.model.time.model_times import with_dates
from peerflow.numerics.intervals import difference_of, mean_with_limits, middle_of, widened_by_batches, with_interval
from peerflow.results.datasets import annotated, labelled, refuse_names, refuse_unless_it_fits
from peerflow.results.draws import Draws, rows_for
from peerflow.results.notes import NOTE_ATTRS, repeated_misfits, warnings_in
from peerflow.results.provenance import in_json, provenance
from peerflow.results.recorded import options_of
from peerflow.runtime.output import Output
from peerflow.runtime.stopping_rule import new_stopping_rule
from peerflow.runtime.threads import raise_if_abandoned
from peerflow.simulation.arguments.options import (
    ClusterOptions,
    EnsembleOptions,
    NetworkOptions,
    StartOptions,
    TimeOptions,
    given,
    picked,
    thread_count,
)
from peerflow.simulation.arguments.output_times import output_times
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.arguments.timing import Context, in_table_time
from peerflow.simulation.cautions import notes_on_extinct
from peerflow.simulation.cluster import connected, share_with_progress
from peerflow.simulation.ensemble import EnsembleState
from peerflow.simulation.job import Job, new_job
from peerflow.simulation.observing.run_readings import arguments_in_runs
from peerflow.simulation.setting import Setting
from peerflow.simulation.variants import BASELINE, Variant, dates_of, read_variants

if TYPE_CHECKING:
    import xarray

_OWN = -1

_OWN_NAMES = (
    *("run", "time", "group", "scenario", "observation", "observed", "at_time"),
    *(name + end for name in ("predicted", "extinct", "extinct_difference") for end in ("", "_lower", "_upper")),
)
_UNRECORDED = ("seed", "threads", "client", *TimeOptions.__annotations__)
_TASKS = 100
_BATCHES = 20
_STREAM = 2**31 + 3
_WALK_STREAM = 2**31 + 5

_PREDICTED = ("predicted", "predicted_lower", "predicted_upper")
_MOST_EACH = 100
_LATELY = 3
"""So many gaps set a series' pace. One that is out of step does not."""
_ROUNDING = 1e-9


class ForecastScenario(NamedTuple):
    setting: Setting
    rows: Ints
    """For each of its parameters, the baseline's of that name; or `_OWN`."""
    slots: Ints
    """For each of the baseline's staged slots, its own."""
    heeded: Flags
    own: Flags
    """Of shape (parameters, groups): the baseline's parameters that it replaces."""
    sets: Floats
    """Its parameters for each of the posterior's draws."""
    record: dict[str, Any]
    """What `rerun` needs of a variant."""
    notes: list[str]

    def taking_over(self, state: EnsembleState, slots: int) -> EnsembleState:
        """Return the baseline's communities as it sees them. It has so many staged `slots`."""
        groups = self.setting.setup.table.groups
        counts = np.zeros((len(state.counts), slots))
        counts[:, self.slots] = state.counts
        rows, group = np.divmod(state.places, groups)
        columns, own = np.nonzero(rows[:, None] - FIRST_PARAMETER == self.rows)
        is_kept = ~self.own[self.rows[own], group[columns]]
        columns, own = columns[is_kept], own[is_kept]
        places = (FIRST_PARAMETER + own) * groups + group[columns]
        return state._replace(counts=counts, places=places, values=state.values[:, columns], heeded=self.heeded)


def _scenarios_of(job: Job, recorded: RecordedPosterior, variants: Any, times: Floats) -> dict[str, ForecastScenario]:
    """Return the baseline, and then any variants. The `times` of their runs begin with the last observation."""
    setting = recorded.problem.setting
    whole_people = recorded.problem.job.in_whole_people
    sets, _ = models_at(setting.setup, recorded.free_values, recorded.draws, whole_people)
    scenarios = {BASELINE: _scenario(setting, setting, [], sets, {}, job.notes_on_times(setting, times[-1]))}
    if variants is None:
        return scenarios
    parameters = job.options.get("parameters", {})
    shared = {name: value for name, value in parameters.items() if not attribute_of(value)}
    base = Model(extends=job.model, parameters=shared)
    columns = zip(recorded.free_values, recorded.draws.T, strict=True)
    draws = Draws({own.name: column for own, column in columns if own.in_model}, "", [], keeps_start=True)
    found = read_variants(base, job.model, variants, shared)
    calendar, on_start = with_dates(job.calendar, base, dates_of(found) if not job.calendar.is_dated else [])
    if on_start:
        warn(f"The posterior's data have no dates, and a variant has. {on_start[0]}", Caveat)
    for name, variant in found.items():
        with about(f'scenario "{name}"'):
            variant.refuse_partial(base, draws, parameters.keys() - shared.keys())
            keys = variant.own_keys(base)
            personal = {key: value for key, value in parameters.items() if key not in (*shared, *names_among(keys))}
            options = {**picked(job.options, StartOptions), **picked(job.options, NetworkOptions)}
            options |= given(parameters=personal, seed=job.seed)
            own = new_job(variant.model, job.method, options, Context(calendar, times), job.recipe)
            _refuse_other_starts(variant, base, job.on_network)
            _refuse_idle_events(own.model.events, base.events, (times[0], times[-1]))
            own_setting = own.setting()
            sets, _ = draws.without(keys, base.groups).models(own_setting.setup, range(len(sets)), whole_people)
            notes = [*on_start, *variant.notes, *own.notes_on_times(own_setting, times[-1])]
            if replaced := draws.overridden_by(keys, base.groups):
                notes.append(f"its own {listed(replaced)} takes the place of the draws. To scale them, use an event.")
            scenarios[name] = _scenario(
                setting, own_setting, keys, sets, variant.record(without_walks(own.model)), notes
            )
    return scenarios


def _scenario(
    baseline: Setting, setting: Setting, keys: list[str], sets: Floats, record: dict[str, Any], notes: list[str]
) -> ForecastScenario:
    old, new = (own.spelled_out().setup.model for own in (baseline, setting))
    kept = {name: row for row, name in enumerate(old.parameters)}
    places = {name: slot for slot, name in enumerate(slot_names(new))}
    if lacking := [name for name in slot_names(old) if name not in places]:
        raise ModelError(f"it has no place for the people in {listed(lacking)}. Keep the compartments.")
    events = baseline.setup.model.events
    is_old = np.array([events.get(name) == event for name, event in setting.setup.model.events.items()], bool)
    return ForecastScenario(
        setting=setting,
        rows=np.array([kept.get(name, _OWN) for name in new.parameters], np.int64),
        slots=np.array([places[name] for name in slot_names(old)]),
        heeded=is_old[table_of(new).events.owners],
        own=cells_of(old, keys)[0],
        sets=sets,
        record=record,
        notes=notes,
    )


def _refuse_other_starts(variant: Variant, base: Model, on_network: bool) -> None:
    model = variant.model
    assigned = names_among(model.initial_assignments) & names_among(base.initial_assignments)
    starts = {name: start for name, start in model.compartments.items() if name in base.compartments or np.any(start)}
    starts |= {name: start for name, start in base.compartments.items() if name in assigned}
    if variant.initial or starts != dict(base.compartments) or model.groups != base.groups:
        raise ModelError("a forecast goes on from the last observation, so a variant cannot have another start.")
    if any(model.stages.get(name) != base.stages.get(name) for name in base.compartments):
        raise ModelError("people are part of the way through their stages, so a variant cannot have other stages.")
    moves_people = [bool(table_of(own).events.compartments) for own in (model, base)]
    shapes = [(list(own.compartments), dict(own.transitions), dict(own.stages)) for own in (model, base)]
    links = [[table_of(own).ends_of(move).tolist() for move in table_of(own).movements] for own in (model, base)]
    if on_network and (shapes[0] != shapes[1] or links[0] != links[1] or moves_people[0] != moves_people[1]):
        raise ModelError("on a network, a variant of a forecast can change only parameters, at once or by events.")


def _refuse_idle_events(events: Mapping[str, Any], old: Mapping[str, Any], span: tuple[float, float]) -> None:
    for name, event in events.items():
        times = [time for time in event.at if not isinstance(time, str)]
        if times and old.get(name) != event and not span[0] <= min(times) <= span[1]:
            raise ModelError(
                f'the event "{name}" is at {min(times):g}, and the forecast runs from {span[0]:g} to {span[1]:g}. Both '
                "count from the model's start."
            )


class _RunArrays(NamedTuple):
    """The arrays of an `Output`, and when use ended in each run."""

    states: Floats
    flows: Floats
    values: Floats
    endings: Floats


class ForecastOptions(TimeOptions, EnsembleOptions, ClusterOptions, total=False):
    pass


@takes_options(defaults={"runs": 4_000})
def forecast(
    posterior: "xarray.Dataset | str | os.PathLike[str]",
    *,
    variants: Mapping[str, Any] | str | os.PathLike[str] | None = None,
    **options: Unpack[ForecastOptions],
) -> "xarray.Dataset":
    """Forecast from the last observation. Each run has one posterior draw of the parameters and the hidden state.

    Args:
        posterior: A result of `posterior`, from counts or from waves, or its .nc file.
        variants: As `scenarios` takes them. Each holds from the last observation on, and run k of each has the same
            parameters, state and random numbers.
        end: The last time, in the table's time or as a date. By default, as far past the last observation as that is
            past the start.
        client: A Dask client, or a scheduler's address, among whose workers to share the draws.

    The other options are those of `simulate`.

    The result has each compartment and definition over `run` and `time`, the values of each run, and the probability
    that use is `extinct`, with its 95% confidence interval. With variants these are over `scenario` too, and
    `extinct_difference` is from the baseline. Over `observation`, `predicted` is the posterior predictive mean with its
    95% prediction interval, continued at each series' own spacing.
    """
    if "origin" in options:
        raise ModelError("a forecast goes on from its posterior's data, and so keeps their origin.")
    recorded = read_posterior(posterior)
    observations = recorded.problem.observations
    last = recorded.last_time
    calendar = recorded.problem.job.calendar
    asked, notes = in_table_time(calendar, options)
    times = _times({**options, **asked}, calendar, last)
    own_times = np.maximum(observations.calendar.of_table(times), last)
    coming = _future_observations(observations.rows, last, own_times[-1])
    read_at = np.unique(
        [last, *own_times, *(time for observation in coming for time in (observation.since, observation.until))]
    )
    if recorded.has_later_times:
        recorded = read_posterior(recorded.result, read_at)
        coming = _future_observations(recorded.problem.observations.rows, last, own_times[-1])  # Of the longer model.
    job = _job_for(recorded, options, np.unique([*own_times, *chain.from_iterable(map(reading_times, coming))]))
    job = replace(job, flows=any(len(observation.formula.counts) for observation in coming))
    refuse_unless_it_fits(job.model, len(job.times), job.runs, False, job.flows)
    rows = rows_for(len(recorded.draws), job.seed or 0, job.runs)
    recorded, rows = recorded.continued(rows, np.random.default_rng(key_of(job.seed or 0, _WALK_STREAM)))
    scenarios = _scenarios_of(recorded.problem.job.by(job.method), recorded, variants, read_at)
    for scenario in scenarios.values():
        refuse_names(scenario.setting.setup.model, _OWN_NAMES)
    refuse_unless_it_fits(job.model, len(job.times), job.runs * len(scenarios), False, job.flows)
    outputs, endings = _run_all(job, recorded, scenarios, rows)

    shown = np.searchsorted(job.times, own_times)
    result = _side_by_side({name: _labelled(scenarios[name], output, rows, shown) for name, output in outputs.items()})
    if job.model.using:
        result = result.assign(_extinct(endings, own_times, rows * _BATCHES // len(recorded.draws)))
    if variants is None:
        result = result.isel(scenario=0, drop=True)
    result = result.assign_coords(time=("time", times, recorded.problem.time_labels))
    if observations.rows:
        rng = np.random.default_rng(key_of(job.seed or 0, _STREAM))
        result = result.merge(_with_future(recorded, coming, outputs[BASELINE], scenarios[BASELINE].sets[rows], rng))
        notes += _notes_on_unpredicted(coming, result["predicted"].values[len(observations.rows) :])
    columns = dict(zip(recorded.uncertain.names, recorded.draws[rows].T, strict=True))
    names = [name for name in columns if not drifting_key(name)]
    drifting = [walk.name for walk in recorded.uncertain.walks if len(walk.columns) > 1]  # They are over time.
    result = Draws({name: columns[name] for name in names if name not in drifting}, "", []).added_to(result)
    result.attrs = _attrs(job, recorded, scenarios, options, times)
    return annotated(result, [*_notes(recorded, scenarios, names), *notes, *_notes_on_overlap(observations.rows)])


def _times(options: Mapping[str, Any], calendar: Calendar, last_time: float) -> Floats:
    """Return those of the result, in the table's time. `last_time` is the model time of the last observation."""
    last = float(calendar.in_table(np.array(last_time)))
    if "times" in options:
        times = output_times(options.get("end"), options.get("points"), options["times"])
        if calendar.snapped(times[:1], np.array([last])) < last:
            raise ModelError(f"times begin at {times[0]:g}, and a forecast at the last observation, {last:g}.")
        return times
    with about("end"):
        end = values.number(options.get("end", last + (last_time or 1)))
    if end <= last:
        raise ModelError(f"end is {end:g}, and must be after the last observation, at {last:g}.")
    span = float(without_rounding(np.array(end - last), end))
    times = without_rounding(last + output_times(span, options.get("points"), None))
    times[-1] = end
    return times


def _job_for(recorded: RecordedPosterior, options: Mapping[str, Any], times: Floats) -> Job:
    job, setting, _ = recorded.problem
    method = LIKELIHOOD_METHODS.get(recorded.result.attrs["method"])  # Independent communities may have several.
    if not (method and method.has_particles):
        job = job.by(particle_method_for(setting).engine)
    runs = values.whole("runs", options["runs"], least=2)
    seed = values.checked_seed(options.get("seed"))
    own = {name: value for name, value in options.items() if name not in _UNRECORDED}
    job = replace(job, options=own, times=times, runs=runs, seed=seed)
    return replace(job, threads=thread_count(options.get("threads")), client=options.get("client"))


def _run_all(
    job: Job, recorded: RecordedPosterior, scenarios: dict[str, ForecastScenario], rows: Ints
) -> tuple[dict[str, Output], dict[str, Floats]]:
    """Return each scenario's runs, and when use ended in each. A draw that a chain repeats is worked on once."""
    is_new = np.diff(recorded.draws, axis=0).any(axis=1) | np.diff(recorded.latent, axis=0).any(axis=1)
    firsts = np.maximum.accumulate(np.append(0, is_new * np.arange(1, len(recorded.draws))))[rows]
    counted = np.column_stack(np.unique(firsts, return_counts=True))
    tasks = np.array_split(counted, min(len(counted), _TASKS))
    work = partial(_run_draws, replace(job, threads=1, client=None), recorded, scenarios)
    with connected(job.client) as client:
        parts = list(chain.from_iterable(share_with_progress("forecast", work, tasks, job.threads, client)))
    places = np.argsort(np.argsort(firsts, kind="stable"))
    outputs = {}
    endings = {}
    for name in scenarios:
        pieces = zip(*(part[name] for part in parts), strict=True)
        runs = _RunArrays(*(np.concatenate(own)[places] for own in pieces))
        outputs[name] = Output(job.times, runs.states, runs.flows, runs.values)
        endings[name] = runs.endings
    return outputs, endings


def _run_draws(
    job: Job, recorded: RecordedPosterior, scenarios: dict[str, ForecastScenario], counted: Ints
) -> list[dict[str, _RunArrays]]:
    """`counted` has a row for each draw: its number, and how many runs take it."""
    found = []
    for row, count in counted.tolist():
        raise_if_abandoned()
        rng = np.random.default_rng(key_of(job.seed or 0, _STREAM, row))
        key = rng.bit_generator.random_raw(4)
        state = recorded.last_states(recorded.draws[row], recorded.latent[row], count, rng)
        found.append({name: _run(job, own, own.sets[row], state, key) for name, own in scenarios.items()})
    return found


def _run(job: Job, scenario: ForecastScenario, parameters: Floats, state: EnsembleState, key: Ints) -> _RunArrays:
    setup = scenario.setting.setup
    staging = staging_of(setup.model)
    setting = scenario.setting.at(parameters, setup.start).spelled_out()
    stopping_rule = new_stopping_rule(slots_in_use(setup.model)[staging.slots], len(state.counts), stops=False)
    ensemble = job.start(setting, scenario.taking_over(state, len(staging.slots)))
    output = ensemble.advance(job.times, key, stopping_rule, job.flows)
    flows = staging.fold(output.flows, rows=True)
    return _RunArrays(staging.fold(output.states), flows, output.values, stopping_rule.passages["first"])


def _labelled(scenario: ForecastScenario, output: Output, rows: Ints, shown: Ints) -> "xarray.Dataset":
    part = Output(output.times[shown], output.states[:, shown], output.flows[:, shown, :0], output.values[:, shown])
    return labelled([scenario.setting.setup], part, True, {}, sets=scenario.sets[rows], are_drawn=True)


def _side_by_side(results: dict[str, "xarray.Dataset"]) -> "xarray.Dataset":
    """A compartment that a scenario lacks holds nobody. Anything else is kept only if all scenarios have it."""
    import xarray

    people = {name: own for result in results.values() for name, own in result.items() if own.dtype.kind == "i"}
    filled = [
        result.assign({name: 0 * own for name, own in people.items() if name not in result})
        for result in results.values()
    ]
    shared = [name for name in filled[0] if all(name in result for result in filled)]
    return xarray.concat([result[shared] for result in filled], "scenario").assign_coords(scenario=list(results))


def _extinct(endings: dict[str, Floats], times: Floats, batches: Ints) -> dict[str, Any]:
    """Runs whose draws are near in a chain are alike, so they count as one batch."""
    ended = [(own[:, None] <= times).astype(float) for own in endings.values()]
    chances = [widened_by_batches(mean_with_limits(own, is_chance=True), own, batches).clip(0, 1) for own in ended]
    variables = with_interval("extinct", np.swapaxes(chances, 0, 1), "scenario", "time")
    if len(ended) > 1:
        gains = [widened_by_batches(difference_of(own, ended[0], True), own - ended[0], batches) for own in ended]
        variables |= with_interval("extinct_difference", np.swapaxes(gains, 0, 1).clip(-1, 1), "scenario", "time")
    return variables


def _attrs(
    job: Job,
    recorded: RecordedPosterior,
    scenarios: dict[str, ForecastScenario],
    options: Mapping[str, Any],
    times: Floats,
) -> dict[str, Any]:
    attrs = {name: value for name, value in recorded.result.attrs.items() if name not in NOTE_ATTRS}
    own = {name: value for name, value in options_of(recorded.result).items() if name not in ("samples", "particles")}
    own |= {"times": times} if "times" in options else {"end": times[-1], "points": len(times)}
    attrs |= provenance(without_walks(job.model), {**own, **job.options}, job.seed)
    attrs |= {"analysis": "forecast", "method": job.method, "posterior": recorded.record()}
    records = {name: scenario.record for name, scenario in scenarios.items() if name != BASELINE}
    return attrs | ({"variants": in_json(records)} if records else {})


def _notes(recorded: RecordedPosterior, scenarios: dict[str, ForecastScenario], names: list[str]) -> list[str]:
    has_counts = bool(recorded.problem.observations.rows)
    to_come = " Where observed is NaN, the observation is yet to come." if has_counts else ""
    notes = [
        info(
            f"The runs combine three sources of uncertainty: {listed(names)}, the community's state at the last "
            "observation, and demographic stochasticity from then on. A probability is an average over all three, and "
            f"its confidence interval shows only the Monte Carlo error.{to_come}"
        )
    ]
    for name, scenario in scenarios.items():
        own = notes_on_extinct(scenario.setting.setup, scenario.sets) + scenario.notes
        notes += [note if name == BASELINE else f'In "{name}": {note}' for note in own if note not in notes]
    job = recorded.problem.job
    if job.on_network and not job.random:
        notes.append(
            f'A posterior by "{job.method}" does not estimate each person\'s state. So each run is simulated from the '
            "start, and the data inform its state at the last observation only through its values."
        )
    if has_counts and "predicted" not in recorded.result:
        notes.append(info("This posterior was cut down to its draws, so predicted is NaN for the observations so far."))
    notes += repeated_misfits(recorded.result.attrs)
    still_true = [note for note in warnings_in(recorded.result.attrs) if "after the run ends" not in note]
    return notes + [f"Of the posterior: {note}" for note in still_true if note not in notes]


def _future_observations(observations: list[Observation], first: float, last: float) -> list[Observation]:
    """Repeat each series' last observation in each stratum between two times, at the pace that it has lately had.

    A count keeps the length of its last period. If it is of what flowed since the row before, that is its pace too.
    """
    found = []
    for track in by_track(observations):
        own = sorted(track, key=lambda observation: observation.until)
        model = own[-1]
        pace = _pace_of(own) or last - first
        length = model.until - model.since
        pace *= max(np.ceil((last - first) / pace / _MOST_EACH - _ROUNDING), 1) if pace else 1
        steps = np.arange(1, int((last - model.until) / pace + _ROUNDING) + 1 if pace else 0)
        for until in np.minimum(without_rounding(model.until + steps * pace), last).tolist():
            if until > first and until - length > first - _ROUNDING * pace:
                since = max(float(without_rounding(np.array(until - length), until)), first)
                time = until if model.time == model.until else since
                found.append(model._replace(time=time, since=since if length else until, until=until))
    return found


def _notes_on_unpredicted(coming: list[Observation], predicted: Floats) -> list[str]:
    texts = {own.series: own.formula.text for own, mean in zip(coming, predicted, strict=True) if np.isnan(mean)}
    return [
        f'For "{series}", predicted is NaN where some runs give {text} an argument that it cannot have, such as a '
        "probability above 1. A value that drifts has no upper limit, so let a probability's odds drift in its place."
        for series, text in texts.items()
    ]


def _notes_on_overlap(observations: list[Observation]) -> list[str]:
    """Return a note for each series whose next periods would begin before the last observation."""
    first = max((observation.until for observation in observations), default=0.0)
    notes = []
    for track in by_track(observations):
        own = sorted(track, key=lambda observation: observation.until)
        if own[-1].time < own[-1].until and own[-1].since + _pace_of(own) * (1 + _ROUNDING) < first:
            notes.append(
                info(
                    f'"{own[0].series}" is predicted only for periods that begin at the last observation, or after it.'
                )
            )
    return list(dict.fromkeys(notes))


def _pace_of(observations: list[Observation]) -> float:
    """Return the time from each of a series' observations to the next, as it has lately been; or 0."""
    last = observations[-1]
    if last.since < last.time:
        return last.until - last.since
    times = np.unique([observation.until for observation in observations])
    gaps = np.diff(times) if len(times) > 1 else times
    latest = np.sort(gaps[-_LATELY:])
    return float(latest[(len(latest) - 1) // 2])


def _with_future(
    recorded: RecordedPosterior, coming: list[Observation], output: Output, sets: Floats, rng: np.random.Generator
) -> "xarray.Dataset":
    """Return the posterior's variables over `observation`, and then those that are `coming`."""
    import xarray

    problem = recorded.problem
    setup = problem.setting.setup
    observed = [observation.value for observation in problem.observations.rows]
    past = np.full((len(observed), len(_PREDICTED)), np.nan)
    for column, name in enumerate(_PREDICTED):
        if name in recorded.result and recorded.result[name].size == len(observed):  # It may be cut down to its draws.
            past[:, column] = recorded.result[name]
    bands = np.reshape([middle_of(_observed(observation, setup, output, sets, rng)) for observation in coming], (-1, 3))
    variables = {"observed": ("observation", np.append(observed, np.full(len(coming), np.nan)))}
    variables |= with_interval("predicted", np.vstack([past, bands]).T, "observation")
    return xarray.Dataset(variables, problem.about_observations(coming))


def _observed(observation: Observation, setup: Setup, output: Output, sets: Floats, rng: np.random.Generator) -> Floats:
    """Return one for each run, or NaN where the distribution makes no sense."""
    formula = observation.formula
    arguments = arguments_in_runs(formula, reading_times(observation), observation.columns, setup, output, sets)
    return formula.distribution.sample(rng, arguments)
