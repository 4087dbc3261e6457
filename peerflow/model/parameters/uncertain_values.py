"""Free values that have priors, each held to the range in which the model makes sense.

A prior's arguments may be other free values, its *parents*. One that is a parent is a *hyperparameter*.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from peerflow.model import values
from peerflow.model.arrays import Flags, Floats
from peerflow.model.definition.labels import members_of
from peerflow.model.errors import ModelError, about, info, listed, suggestion
from peerflow.model.expressions.syntax import split_group
from peerflow.model.model import transition_names
from peerflow.model.parameters.free_values import FreeValue, free_values_named, with_free_values
from peerflow.model.parameters.priors import Prior, WalkPrior, bisect_boundary, read_prior, read_walk, text_of
from peerflow.model.parameters.random_walks import RandomWalk, factor_key, steps_in
from peerflow.model.sentinels import NO_ROW
from peerflow.model.setup import Setup

Check = Callable[[Floats], str | None]
"""Says what some values would make wrong, if anything."""

BULK = 2.3263
"""The unconstrained value beyond which 1% of a prior lies."""
_TAIL = 7.0
_NEAR = 30
"""A mode is first sought within this factor of the model's own value, where a vague prior would give absurd ones."""
_MOST_CHECKED_ALONE = 200
_MARGINAL_DRAWS = 4_000
_WORTH_TELLING = 1e-4
"""As a share of a prior."""


class UncertainValues(NamedTuple):
    """Arrays of values, and of unconstrained values, have a last axis over the free values."""

    free_values: list[FreeValue]
    priors: list[Prior]
    parents: list[tuple[int, ...]]
    """For each prior, the free values that its arguments name."""
    order: list[int]
    """Of the free values, with each after its parents."""
    walks: list[RandomWalk]
    record: dict[str, object]
    notes: list[str]

    @property
    def names(self) -> list[str]:
        return [free_value.name for free_value in self.free_values]

    @property
    def are_plain(self) -> Flags:
        """Tell for each whether it has a prior of its own: one without parents, and not that of a step."""
        are_plain = np.array([not parents for parents in self.parents])
        for walk in self.walks:
            are_plain[walk.columns[1:]] = False
        return are_plain

    @property
    def own_unconstrained(self) -> Floats:
        """Those of the model's own values. One that its prior all but rules out is brought into the bulk."""
        unconstrained = np.zeros(len(self.priors))
        found = np.zeros(len(self.priors))
        for index in self.order:
            named = found[list(self.parents[index])]
            if self.free_values[index].in_model:
                own = self.priors[index].unconstrain(self.free_values[index].value, *named)
                unconstrained[index] = own if abs(own) < _TAIL else np.clip(own, -BULK, BULK)
            found[index] = self.priors[index].values(unconstrained[index], *named)
        return unconstrained

    def values(self, unconstrained: Floats) -> Floats:
        found = np.empty_like(unconstrained)
        for index in self.order:
            named = (found[..., parent] for parent in self.parents[index])
            found[..., index] = self.priors[index].values(unconstrained[..., index], *named)
        return found

    def unconstrain(self, found: Floats) -> Floats:
        unconstrained = np.empty_like(found)
        for index, prior in enumerate(self.priors):
            named = (found[..., parent] for parent in self.parents[index])
            unconstrained[..., index] = prior.unconstrain(found[..., index], *named)
        return unconstrained

    def fault_in(self, point: Floats) -> str | None:
        """Say if a hyperparameter has a value that a prior cannot take."""
        faults = (prior.fault_in(*point[list(own)]) for prior, own in zip(self.priors, self.parents, strict=True))
        return next(filter(None, faults), None)

    def search_points(self, count: int, rng: np.random.Generator) -> Floats:
        """Return unconstrained values from which to seek a mode. They cover the bulk of each prior."""
        own = self.own_unconstrained
        ends = np.array([np.minimum(own, -BULK), np.maximum(own, BULK)])
        for index, (prior, value) in enumerate(zip(self.priors, self.values(own), strict=True)):
            if value and not prior.names:
                least = value / _NEAR if prior.values(-BULK) > 0 else -abs(value) * _NEAR
                ends[:, index] = np.clip(prior.unconstrain(np.array([least, abs(value) * _NEAR])), *ends[:, index])
        return rng.uniform(ends[0], ends[1], (count, len(own)))

    def reported(self, found: Floats) -> Floats:
        """Return values with the level of each step of a random walk in the place of its factor."""
        levels = found.copy()
        for walk in self.walks:
            levels[..., walk.columns] = np.cumprod(found[..., walk.columns], axis=-1)
        return levels

    def monitored(self, unconstrained: Floats) -> Floats:
        """Return what convergence is judged on: for each reported value, a function that rises with it."""
        if self.are_plain.all():
            return unconstrained
        return np.where(self.are_plain, unconstrained, self.reported(self.values(unconstrained)))

    def held_to(self, option: str, check: Check) -> "UncertainValues":
        """Cut off any tail in which the check fails. Refuse a prior for which that is more than a tail.

        A prior with parents cannot be cut, so its tail only gets a note.
        """
        candidates = self.values(np.array([self.own_unconstrained, np.zeros(len(self.priors))]))
        own = np.array([free_value.value for free_value in self.free_values])
        own = np.where(np.isnan(own), self.values(np.full(len(own), BULK)), own)  # An sd is most likely sound there.
        usual = next((point for point in (*candidates, own) if not check(point)), None)
        if usual is None:  # No one value is to blame, and a run will say what is.
            return self
        priors = list(self.priors)
        notes = list(self.notes)
        names = self.names
        for indices in self._checked_together():
            name = names[indices[0]]
            prior = priors[indices[0]]
            with about(f'{option}, "{name}"'):
                cut, reason = _cut(prior, partial(_fault_with, check, usual, indices))
            for index in indices:
                priors[index] = cut
            if (lost := np.ptp(prior.kept) - np.ptp(cut.kept)) > _WORTH_TELLING:
                whose = listed(names[index] for index in indices)
                notes.append(info(f"{100 * lost:.2g}% of the prior of {whose} is truncated, since there {reason}."))
        held = self._replace(priors=priors)
        return held._replace(notes=list(dict.fromkeys([*notes, *held._on_pooled_tails(option, check, usual)])))

    def _on_pooled_tails(self, option: str, check: Check, usual: Floats) -> Iterator[str]:
        """Look at the marginal prior of the values that have parents. Those that share a prior move together."""
        steps = {column for walk in self.walks for column in walk.columns[1:]}
        sharing: dict[int, list[int]] = {}
        for index, prior in enumerate(self.priors):
            if prior.names and index not in steps:
                sharing.setdefault(id(prior), []).append(index)
        if not sharing:
            return
        draws = self.values(np.random.default_rng(0).standard_normal((_MARGINAL_DRAWS, len(usual))))
        for indices in sharing.values():
            name = split_group(self.free_values[indices[0]].name)[0]
            prior = self.priors[indices[0]]
            ordered = np.sort(draws[np.isfinite(draws[:, indices[0]]), indices[0]])
            for rank in (_MARGINAL_DRAWS // 100, 0) if len(ordered) > _MARGINAL_DRAWS // 2 else ():
                for value in (ordered[rank], ordered[-1 - rank]):
                    if (fault := _fault_with(check, usual, indices, value)) and rank:
                        raise ModelError(f'{option}, "{name}": {_outside(prior, value, fault)}')
                    if fault:
                        yield f'Under 1% of the prior of "{name}" is on values at which {fault}. It is not truncated.'

    def _checked_together(self) -> list[list[int]]:
        """Each value is checked alone, unless there are very many. Then those that share a prior move together."""
        sharing: dict[int, list[int]] = {}
        for index in np.flatnonzero(self.are_plain).tolist():
            key = id(self.priors[index]) if len(self.priors) > _MOST_CHECKED_ALONE else index
            sharing.setdefault(key, []).append(index)
        return list(sharing.values())


def read_priors(setup: Setup, option: str, given: object) -> UncertainValues:
    """A name with a value for each group stands for each of those values, with the same prior.

    A random walk has the steps that the model has been given, by `with_walks`.
    """
    uncertain = uncut_priors(setup, option, given, read_prior)
    if any(uncertain.parents):
        uncertain = uncertain.held_to(option, uncertain.fault_in)
    uncertain = uncertain.held_to(option, partial(_negative, setup, uncertain.free_values))
    for walk in uncertain.walks:
        first = uncertain.priors[walk.columns[0]]
        if not first.names and not first.values(-BULK) > 0:
            raise ModelError(f'{option}, "{walk.name}": a value whose logarithm drifts needs a prior that is above 0.')
    assigning = {list(setup.model.parameters)[row] for row in setup.table.initial_assignments.reads("parameter")}
    frozen = sorted(assigning & {split_group(walk.name)[0] for walk in uncertain.walks})
    note = "An initial assignment reads {}, and so takes its first step alone. To follow the drift, use a definition."
    return uncertain._replace(notes=[*uncertain.notes, *(note.format(listed([name])) for name in frozen)])


def step_lengths(option: str, given: object) -> dict[str, float]:
    """Return, for each name among some priors that drifts, the length of its steps."""
    lengths: dict[str, float] = {}
    for key, prior in given.items() if isinstance(given, Mapping) else ():
        with about(f'{option}, "{key}"'):
            walk = read_walk(prior)
            if walk and lengths.setdefault(split_group(key)[0], walk.length) != walk.length:
                raise ModelError("the random walks of one parameter must have steps of the same length.")
    return lengths


def uncut_priors(setup: Setup, option: str, given: object, read: Callable[[Any], Prior]) -> UncertainValues:
    """Return the free values with their priors as they are written, each of which is `read`."""
    with about(option):
        entries = values.table(given) if isinstance(given, Mapping) else {}
        if not entries:
            raise ModelError('name one or more values, each with its prior, as in {"beta": "uniform(0.5, 4)"}.')
    written: dict[str, Prior | WalkPrior] = {}
    for key, entry in entries.items():
        with about(f'{option}, "{key}"'):
            written[key] = read_walk(entry) or read(entry)
    named, notes = _free_values_of(setup, option, written)
    free_values: list[FreeValue] = []
    priors: list[Prior] = []
    keys: list[str] = []
    walks = []
    for key, prior in written.items():
        for free_value in named[key]:
            if isinstance(prior, Prior):
                free_values.append(free_value)
                priors.append(prior)
                continue
            with about(f'{option}, "{key}"'):
                factors = _factors_of(setup, free_value)
            walks.append(
                RandomWalk(free_value.name, [*range(len(priors), len(priors) + 1 + len(factors))], prior.length)
            )
            free_values += [free_value, *factors]
            priors += [prior.first, *[prior.factor] * len(factors)]
        keys += [key] * (len(priors) - len(keys))
    parents = _parents(setup, option, keys, free_values, priors)
    record = {key: own.record if isinstance(own, Prior) else own.factor.record for key, own in written.items()}
    return UncertainValues(free_values, priors, parents, _in_order(option, keys, parents), walks, {**record}, notes)


def _free_values_of(
    setup: Setup, option: str, written: Mapping[str, Prior | WalkPrior]
) -> tuple[dict[str, list[FreeValue]], list[str]]:
    """Return those that each key stands for, and any notes."""
    model = setup.model
    firsts = {key: own if isinstance(own, Prior) else own.first for key, own in written.items()}
    factors = [own.factor for own in written.values() if isinstance(own, WalkPrior)]
    hyperparameters = {name for prior in (*firsts.values(), *factors) for name in prior.names}
    known = {*model.parameters, *model.compartments, *model.definitions, *model.schedules}
    outside = [key for key in written if key in hyperparameters and key not in known and "[" not in key]
    for key, prior in written.items():
        for name in prior.names if isinstance(prior, Prior) else [*prior.first.names, *prior.factor.names]:
            if split_group(name)[0] not in {split_group(own)[0] for own in written}:
                raise ModelError(
                    f'{option}, "{key}": its prior names "{name}", which is not free.{suggestion(name, written)} Give '
                    "that a prior too, or write a number."
                )
    single = {list(model.parameters)[row] for row in setup.table.events.single_valued}
    pooled = [key for key, prior in firsts.items() if prior.names and key not in {*hyperparameters, *single}]
    inside = [key for key in written if key not in outside]
    named = free_values_named(setup, option, inside, starts=True, pooled=pooled)
    named |= {key: [FreeValue(key, False, NO_ROW, slice(0), np.nan, 0, 0)] for key in outside}
    spread = [key for key in pooled if len(named[key]) > 1 and isinstance(model.parameters.get(key), float)]
    return named, [info(f"The prior of {key} names other free values, so each group has its own.") for key in spread]


def _factors_of(setup: Setup, free_value: FreeValue) -> list[FreeValue]:
    if free_value.in_start or not free_value.in_model:
        raise ModelError("only a parameter of the model can drift.")
    rows = {name: row for row, name in enumerate(setup.model.parameters)}
    name = split_group(free_value.name)[0]
    return [
        free_value._replace(name=factor_key(free_value.name, step), row=rows[factor_key(name, step)], value=1.0)
        for step in range(1, steps_in(setup.model, name))
    ]


def _parents(
    setup: Setup, option: str, keys: list[str], free_values: list[FreeValue], priors: list[Prior]
) -> list[tuple[int, ...]]:
    """Of a name that is free in several parts, a value takes the part that covers its own groups."""
    groups = setup.model.groups
    everyone = np.arange(setup.table.groups)
    columns: dict[str, list[int]] = {}
    for index, free_value in enumerate(free_values):
        columns.setdefault(split_group(free_value.name)[0], []).append(index)

    def parent(name: str, index: int) -> int:
        base, group = split_group(name)
        candidates = columns[base]
        if group is not None or len(candidates) > 1:
            wanted = everyone[free_values[index].groups] if group is None else members_of(name, groups)
            candidates = [own for own in candidates if np.isin(wanted, everyone[free_values[own].groups]).all()]
        if len(candidates) != 1:
            raise ModelError(f'its prior names "{name}", which is not one free value for {free_values[index].name}.')
        if factor_key(base, 1) in columns:
            raise ModelError(f'its prior names "{name}", which drifts.')
        return candidates[0]

    found = []
    for index, prior in enumerate(priors):
        with about(f'{option}, "{keys[index]}"'):
            found.append(tuple(parent(name, index) for name in prior.names))
    return found


def _in_order(option: str, keys: list[str], parents: list[tuple[int, ...]]) -> list[int]:
    try:
        return list(TopologicalSorter(dict(enumerate(parents))).static_order())
    except CycleError as error:
        first, *others = (f'"{keys[index]}"' for index in reversed(error.args[1]))
        raise ModelError(
            f"{option}: these name each other in a circle: {first} names {', which names '.join(others)}. Give one of "
            "them a prior with numbers alone."
        ) from None


def _fault_with(check: Check, usual: Floats, indices: list[int], value: float) -> str | None:
    point = usual.copy()
    point[indices] = value
    return check(point)


def _cut(prior: Prior, fault_at: Callable[[float], str | None]) -> tuple[Prior, str | None]:
    shares = [0.0, 1.0]
    reason = None

    def is_sound(unconstrained: float) -> bool:
        return not fault_at(float(prior.values(unconstrained)))

    for end, side in enumerate((-1, 1)):
        value = float(prior.values(side * _TAIL))
        if not (fault := fault_at(value)):
            continue
        is_bounded = np.isclose(value, prior.values(side * 2 * _TAIL), rtol=1e-3, atol=0)
        if is_bounded or not is_sound(side * BULK):
            value = value if is_bounded else float(prior.values(side * BULK))
            raise ModelError(_outside(prior, value, fault_at(value)))
        shares[end] = float(ndtr(bisect_boundary(is_sound, side * BULK, side * _TAIL)))
        reason = fault
    low, high = prior.kept
    return prior._replace(kept=(low + (high - low) * shares[0], low + (high - low) * shares[1])), reason


def _outside(prior: Prior, value: float, fault: str | None) -> str:
    return (
        f"the prior {text_of(prior.record)} goes outside its range: at {value:.4g}, {fault}. Use one that stays "
        "inside, such as log_normal for a rate, or beta for a probability."
    )


def _negative(setup: Setup, free_values: list[FreeValue], point: Floats) -> str | None:
    """Look at the start, and at the same with somebody in each slot, unless the model's own values fail there."""
    start = with_free_values(setup.start, free_values, point[None], in_start=True)[0]
    if (start < 0).any():
        return "a starting value is negative"
    table = setup.table
    states = np.array([setup.start, 0.99 * setup.start + 0.01 * setup.start.mean()])
    parameters = with_free_values(setup.parameters, free_values, point[None])[0]
    own, rates = (table.evaluate(table.flows, states, chosen, setup.scale) for chosen in (setup.parameters, parameters))
    is_negative = ((rates < -1e-12 * abs(own).max()) & (own >= 0)).any(axis=(0, 2))
    if not is_negative.any():
        return None
    return f'the rate of "{transition_names(setup.model)[is_negative.argmax()]}" is negative'
