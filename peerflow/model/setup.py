"""A model made ready for one run: its parameter values, its scale and its starting state."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from peerflow.model import values
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.definition.entries import attribute_of, is_schedule
from peerflow.model.definition.labels import assignments_left, spelled_as_groups, with_groups_merged
from peerflow.model.errors import ModelError, about, held_warnings, listed, unknown, warn
from peerflow.model.expressions.syntax import names_in, parse_transition, split_group
from peerflow.model.model import Model, SomeModel, by_group, keys_of, slot_names, transition_error
from peerflow.model.parameters.initial_assignments import Cells, assigned, cells_of
from peerflow.model.strata.group_values import per_group
from peerflow.model.strata.groups import Groups
from peerflow.model.transition_table import TransitionTable
from peerflow.model.values import PerGroup

MOST_PEOPLE = 2.0**53
"""Counts are held as floats, which are exact up to here."""
_MOST_SHOWN = 40
_MOST_SHARINGS = 200


@dataclass(frozen=True, eq=False)
class Setup:
    model: Model
    parameters: Floats
    """Of shape (parameters, groups)."""
    population: float | None
    scale: float
    """People for each of the model's own units."""
    start: Floats
    """In people, of shape (compartments, groups)."""
    case: str = ""
    """In a sweep, the values that set this setup apart."""
    given: frozenset[str] = frozenset()
    """The keys, such as "q" or "q[teen]", that `parameters` and `initial` have fixed."""
    held: Callable[[Floats, Cells], Floats] | None = None
    """If its rules are held at some time, this gives the sets of parameters then, when some cells are tried."""
    unrounded: Floats | None = None
    """If its start was rounded to whole people, what that was before."""
    observed_axes: tuple[str, ...] = ()
    """Those by which any data are stratified. A name that is pooled has a value for each of their labels."""

    @property
    def table(self) -> TransitionTable:
        return self.model._table

    def in_whole_people(self, living: Floats | None = None) -> Self:
        """Return this setup with the start that a random run needs. A network may have settled the `living` part."""
        nearest = np.rint(self.start)
        if nearest.sum() >= MOST_PEOPLE:
            raise ModelError(f"a stochastic run can count up to {MOST_PEOPLE:.3g} people. Use a smaller population.")
        fractional = ~np.isclose(self.start, nearest, rtol=1e-13, atol=1e-9) | ((nearest == 0) & (self.start > 1e-13))
        if not fractional.any() and living is None:
            return replace(self, start=nearest)
        names = np.array(slot_names(self.model)).reshape(self.start.shape)
        if self.population is None:
            raise ModelError(
                f"this needs whole people, but {names[fractional][0]} starts at "
                f"{self.start[fractional][0]:.12g}. Give population, to say how many people the model's numbers "
                "stand for."
            )
        start = np.zeros_like(self.start)
        for part in (self.table.living, ~self.table.living):
            start[part] = apportion(round(self.start[part].sum()), self.start[part])
        if living is not None:
            start[self.table.living] = living[self.table.living]
        if (emptied := fractional & (start == 0)).any():
            warn(
                f"rounding to whole people leaves nobody in {', '.join(names[emptied])} at the start. "
                "Raise population, or set initial."
            )
        return replace(self, start=start, unrounded=self.start)

    def check_rates(self) -> None:
        """Refuse a rate that is negative or not finite at the start."""
        rates = self.table.evaluate(self.table.flows, self.start, self.parameters, self.scale).ravel()
        rounding = 1e-12 * (1 + np.nan_to_num(rates).max())
        is_bad = ~np.isfinite(rates) | (rates < -rounding)
        if is_bad.any():
            row = int(is_bad.argmax())
            raise self.rate_error(row, rates[row], 0, self.start)

    def describe(self, time: float, state: Floats) -> str:
        """Return the time and the state, in people, for a message."""
        names = slot_names(self.model)
        flat = state.ravel()
        shown = np.sort(np.argsort(-np.nan_to_num(abs(flat), nan=np.inf), kind="stable")[:_MOST_SHOWN])
        counts = ", ".join(f"{names[slot]} = {flat[slot]:.10g}" for slot in shown)
        if len(names) > _MOST_SHOWN:
            counts += ", and less in the others"
        when = "in a state that can be reached" if np.isnan(time) else f"at time {time:.6g}"
        return f"{when}, with {counts}" + (f" (where {self.case})" if self.case else "")

    def rate_error(self, row: int, rate: float, time: float, state: Floats) -> ModelError:
        """Return the error for a rate that is negative or not a finite number. Rules for ties come after the rows."""
        transition, group = divmod(row, self.table.groups)
        if row >= self.table.rows:
            name = list(self.model.ties)[transition - len(self.table.rates)]
            message = f"the rate is negative or not finite {self.describe(time, state)}. Check its parameters."
            return self.model._origins.error("ties", name, message)
        where = f' in group "{self.model.groups[group]}"' if self.model.groups else ""
        what = "NaN (not a number)" if np.isnan(rate) else "infinite"
        cause = ""
        if row >= self.table.own_rows:
            ends = self.table.ends_of(self.table.movements[transition - len(self.model.transitions)])[group]
            where = " of movement from {} to {}".format(*(slot_names(self.model)[slot] for slot in ends))
        if rate < 0:
            what = f"negative ({rate:.6g})"
        if rate < 0 and row < self.table.own_rows:
            cause = self._negative_definitions(transition, group, time, state)
        message = f"the rate{where} is {what} {self.describe(time, state)}.{cause} Check the parameters that it uses."
        return transition_error(self.model, transition, message)

    def _negative_definitions(self, transition: int, group: int, time: float, state: Floats) -> str:
        rate = parse_transition(list(self.model.transitions.values())[transition]).rate
        used = {use.name for use in names_in(rate)}
        table = self.table
        defined = table.evaluate(table.definitions, state.reshape(self.start.shape), self.parameters, self.scale, time)
        found = zip(self.model.definitions, defined[:, group], strict=True)
        return "".join(f" There, {name} has turned negative." for name, value in found if name in used and value < 0)


def set_up(
    model: Model,
    population: float | None = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    group_sizes: Ints | None = None,
) -> Setup:
    """Apply a run's options to a model. `group_sizes` holds each group to a number of people, as a network may."""
    model, parameters = with_schedules(model, parameters)
    merged = with_groups_merged(parameters or {}, model.parameters, model.groups)
    changed = _overrides(model, "parameters", merged, lambda value: values.number(value, finite=False))
    given = _starts_given(model, initial)
    of_starts = [spelled_as_groups(key, model.groups) for key in values.table({} if initial is None else initial)]
    keys = [*(parameters or ()), *of_starts]
    can_assign = model.initial_assignments and all(np.isfinite(value).all() for value in changed.values())
    if can_assign and keys:
        model = _reassigned(model, changed, given if population is None else {}, keys)
        changed = {}  # They are the model's own now.
    fixed = by_group(model, dict.fromkeys(model.compartments, np.nan) | given)
    start = np.where(np.isnan(fixed), by_group(model, model.compartments), fixed)
    scale = 1.0
    if population is not None:
        population = values.positive("population", population)
        if model.size == 0:
            raise ModelError("population cannot scale a model that starts with nobody. Give it starting values.")
        scale = population / model.size
        _share_out(model, start, ~np.isnan(fixed), population, group_sizes)
    sets = by_group(model, {**model.parameters, **changed})
    setup = Setup(model, sets, population, scale, start, given=frozenset(keys))
    if can_assign and given and population is not None:
        setup = _assigned_in_people(setup, fixed, group_sizes)
    if not np.isfinite(setup.parameters).all():
        raise _parameter_error(setup, [name for name, value in changed.items() if not np.isfinite(value).all()])
    refuse_unlike_groups(model, setup.parameters[None])
    return setup


def refuse_unlike_groups(model: Model, sets: Floats) -> None:
    """Refuse values that differ by group where an event needs one. `sets` has a row for each set of parameters."""
    for row in model._table.events.single_valued if len(model.groups) > 1 else ():
        if np.ptp(sets.reshape(len(sets), -1, len(model.groups))[:, row], axis=1).any():
            name = list(model.parameters)[row]
            raise ModelError(
                f'"{name}" differs by group, but the time or the condition of an event reads it as one number. '
                f"Give it one value, or write {name}[{model.groups[0]}] there."
            )


def with_schedules(model: SomeModel, parameters: Any) -> tuple[SomeModel, Any]:
    """Return the model with those of a run's parameters that are schedules, or replace one; and the rest.

    The rest keep keys such as "k[teen]".
    """
    if parameters is None:
        return model, None
    own = {**model.parameters, **{name: schedule.keys() for name, schedule in model.schedules.items()}}
    with about("parameters"):
        given = model._read_tables(values.table(parameters))
        merged = with_groups_merged(given, own, model.groups)
    tables = {
        name: value
        for name, value in merged.items()
        if is_schedule(value, model.groups) or (name in model.schedules and not attribute_of(value))
    }
    rest = {
        spelled_as_groups(key, model.groups): _plain(key, value, model.groups)
        for key, value in given.items()
        if split_group(key)[0] not in tables
    }
    if strangers := tables.keys() - own.keys():
        raise ModelError(f"parameters: {unknown('parameter', min(strangers), own)}")
    return _with_entries(model, {"parameters": tables}, tables) if tables else model, rest


def assigned_in(setup: Setup, sets: Floats, starts: Floats, kept: Cells) -> tuple[Floats, Floats]:
    """Return `sets` of parameters and their `starts`, with all but the `kept` assigned."""
    model = setup.model
    if not model.initial_assignments:
        return sets, starts
    if setup.population is None:
        return assigned(model, setup.table, model._origins, sets, starts, kept)
    # The setup's own start may have been rounded, or set by a network. So only what the values change is taken over.
    both = np.vstack([setup.parameters[None], sets]), np.vstack([setup.start[None], starts]) / setup.scale
    found, worked_out = assigned(model, setup.table, model._origins, *both, kept)
    is_assigned = cells_of(model, model.initial_assignments)[1] & ~kept[1]
    is_moved = is_assigned & ~np.isclose(worked_out[1:], worked_out[0], rtol=1e-12, atol=0)
    moved = np.where(is_moved, worked_out[1:] * setup.scale, starts)
    living = setup.table.living
    if not is_moved.any() or np.allclose(moved[:, living].sum(axis=(1, 2)), setup.start[living].sum(), rtol=1e-9):
        return found[1:], moved
    if setup.unrounded is None:
        raise ModelError(
            "an initial assignment makes the number of people depend on what is varied, but the population or the "
            "network fixes it. Assign another compartment too, so that they add up."
        )
    before_rounding = replace(setup, start=setup.unrounded, unrounded=None)
    return assigned_in(before_rounding, sets, np.where(kept[1], starts, setup.unrounded), kept)


def rounded_starts(setup: Setup, starts: Floats) -> Floats:
    """Return some starts, of shape (runs, compartments, groups), each as `in_whole_people` would leave it."""
    if np.allclose(starts, np.rint(starts), rtol=1e-13, atol=0):
        return np.rint(starts)
    with held_warnings() as warnings:
        rounded = [replace(setup, start=start).in_whole_people().start for start in starts]
    for warning in dict.fromkeys(warnings):
        warn(*warning)
    return np.array(rounded)


def _assigned_in_people(setup: Setup, fixed: Floats, group_sizes: Ints | None) -> Setup:
    """Work out the assignments from a start in people. Those whom neither they nor `fixed` place share the rest."""
    model = setup.model
    assert setup.population is not None
    is_placed = ~np.isnan(fixed) | cells_of(model, model.initial_assignments)[1]
    start = setup.start
    for _ in range(_MOST_SHARINGS):
        sets, starts = assigned(model, setup.table, model._origins, setup.parameters[None], start[None] / setup.scale)
        shared = np.where(is_placed, starts[0] * setup.scale, by_group(model, model.compartments))
        shared = np.where(np.isnan(fixed), shared, fixed)
        try:
            _share_out(model, shared, is_placed, setup.population, group_sizes)
        except ModelError:
            break
        if (shared >= 0).all() and np.allclose(shared, start, rtol=1e-13, atol=0):
            return replace(setup, parameters=sets[0], start=shared)
        start = shared
    warn(
        "initial, population and the initial assignments do not fit together, so the assignments are left as they were."
    )
    return setup


def _plain(key: str, value: Any, groups: Groups) -> Any:
    """Put labelled values in the order of the groups. Any fault is reported later, with its place."""
    with suppress(ModelError):
        if values.labels_of(value):
            return per_group(value, groups.free_in(groups.selection(split_group(key)[1])))
    return value


def _with_entries(model: SomeModel, sections: Mapping[str, Mapping[str, Any]], given: Collection[str]) -> SomeModel:
    """Return the model with some values of its own replaced. Those that are `given` are no longer assigned."""
    keys = keys_of(model)
    origins = model._origins
    inherited = dict(origins.inherited)
    for section, entries in sections.items():
        keys[section] = {**keys.get(section, {}), **entries}
        inherited |= {(section, name): None for name in entries}
    keys["initial_assignments"] = assignments_left(model.initial_assignments, given, model.groups)
    return type(model)._from_keys(keys, replace(origins, inherited=inherited))


def _reassigned(
    model: Model, changed: Mapping[str, PerGroup], given: Mapping[str, PerGroup], keys: Collection[str]
) -> Model:
    starts = {name: np.where(np.isnan(value), model.compartments[name], value)[()] for name, value in given.items()}
    return _with_entries(model, {"parameters": changed, "compartments": starts}, keys)


def _starts_given(model: Model, initial: object) -> dict[str, PerGroup]:
    """A group that `initial` leaves out has NaN."""
    with about("initial"):
        given = values.table({} if initial is None else initial)
    whole = {key: value for key, value in given.items() if split_group(key)[1] is None}
    checked: dict[str, Any] = _overrides(model, "initial", whole, values.amount)
    for key in given:
        if key in whole:
            continue
        with about(f'initial, "{key}"'):
            selection = model.groups.selection(split_group(key)[1])
            inner = model.groups.free_in(selection)
            checked[key] = per_group(given[key], inner, values.amount) if inner else values.amount(given[key])
    try:
        return with_groups_merged(checked, dict.fromkeys(model.compartments, np.nan), model.groups)
    except ModelError as error:
        raise ModelError(f"initial, {error}") from None


def apportion(people: int, shares: Floats) -> Floats:
    """Split whole people in proportion to `shares`, by largest remainder. Ties go to the earlier entry."""
    if people == 0:
        return np.zeros_like(shares)
    exact = shares.ravel() * (people / shares.sum())
    counts = np.floor(exact)
    largest = np.argsort(np.round(counts - exact, 9), kind="stable")
    counts[largest[: people - int(counts.sum())]] += 1
    return counts.reshape(shares.shape)


def _overrides(model: Model, option: str, given: object, check: Callable[[Any], float]) -> dict[str, PerGroup]:
    noun = "parameter" if option == "parameters" else "compartment"
    known = model.parameters if option == "parameters" else model.compartments
    with about(option):
        entries = values.table({} if given is None else given)
    checked = {}
    for name, value in entries.items():
        with about(option):
            values.choice(noun, name, known)
        with about(f'{option}, "{name}"'):
            checked[name] = per_group(value, model.groups, check)
    return checked


def _share_out(model: Model, start: Floats, fixed: Flags, population: float, group_sizes: Ints | None) -> None:
    """Give the slots that `initial` leaves out the people who remain, in the model's proportions."""
    living = model._table.living[:, None]
    start[~living & ~fixed] *= population / model.size
    free = living & ~fixed
    pooled = (start * free).sum(axis=1)

    def fill(columns: slice, people: float, whom: str) -> None:
        placed = (start * (living & fixed))[:, columns].sum()
        shares = (start * free)[:, columns]
        if group_sizes is not None and not shares.any():
            shares = pooled[:, None] * free[:, columns]
        if np.isclose(placed, people, rtol=1e-12, atol=0):
            start[:, columns][free[:, columns]] = 0
        elif placed > people:
            hint = " One number counts once in each group." if model.groups else ""
            raise ModelError(f"initial places {placed:g} people, but {whom} has {people:g}.{hint}")
        elif not shares.any():
            raise ModelError(
                f"initial places {placed:g} people, but {whom} has {people:g}, and the model starts nobody in any "
                "other compartment. With population, initial is in people."
            )
        else:
            start[:, columns][free[:, columns]] = shares[free[:, columns]] * ((people - placed) / shares.sum())

    if group_sizes is None:
        fill(slice(None), population, "the population")
    else:
        for group, size in enumerate(group_sizes):
            fill(slice(group, group + 1), size, f'the network\'s group "{model.groups[group]}"')


def _parameter_error(setup: Setup, names: list[str]) -> ModelError:
    cause = f"parameters: {listed(names)} must be finite."
    try:
        setup.check_rates()
    except ModelError as error:
        return ModelError(f"{cause}\n{error}")
    return ModelError(cause)
