"""An inference problem cut into its independent communities, each of which is then a problem of its own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from peerflow.inference.likelihoods.problem import InferenceProblem
from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Ints
from peerflow.model.errors import ModelError, held_warnings
from peerflow.model.parameters.free_values import FreeValue
from peerflow.model.structure.independence import LabelSets, groups_in, has_key, independent_sets, model_within
from peerflow.simulation.setting import Setting

_STREAM = 2**31 + 12


class Subproblem(NamedTuple):
    """That of one community. Its model has only its own groups, and its job has a seed of its own.

    Its `blank_times` are all those of the whole problem, so that its state is known at each.
    """

    problem: InferenceProblem
    name: str
    groups: Ints
    rows: Ints
    """Its groups and its observations, among those of the whole problem."""

    def places_among(self, size: int, groups: int) -> Ints:
        """Return its entries of an array that has so many, with the whole model's `groups` changing fastest."""
        return (np.arange(0, size, groups)[:, None] + self.groups).ravel()


def as_one(problem: InferenceProblem) -> Subproblem:
    return Subproblem(
        problem, "", np.arange(problem.setting.setup.table.groups), np.arange(len(problem.observations.rows))
    )


def subproblems_of(problem: InferenceProblem) -> list[Subproblem]:
    """Return none, unless there are several."""
    setup = problem.setting.setup
    if problem.job.on_network or setup.table.groups == 1:
        return []
    groups = setup.model.groups
    rows = problem.observations.rows
    read = [
        np.union1d(row.formula.groups, groups.indices(row.stratum.selection_in(groups))[:1])
        if row.stratum.axes
        else row.formula.groups
        for row in rows
    ]
    sets = independent_sets(setup.model, {own.tobytes(): own for own in read}.values())
    if len(sets) == 1:
        return []
    owners = np.empty(len(groups), np.int64)
    for number, labels in enumerate(sets):
        owners[groups_in(groups, labels)] = number
    if _is_rounded_together(problem, owners) and not any(row.stratum.axes for row in rows):
        return []
    of_sets: list[list[int]] = [[] for _ in sets]
    for row, own in enumerate(read):
        of_sets[owners[own[0] if len(own) else 0]].append(row)
    stops = (*problem.observations.times.tolist(), *problem.observations.blank_times)
    try:
        with held_warnings():
            return [
                _subproblem(problem, stops, number, *pair)
                for number, pair in enumerate(zip(sets, of_sets, strict=True))
            ]
    except ModelError:  # An expression names a label that it has no use for. The whole problem gives the same answer.
        return []


def _is_rounded_together(problem: InferenceProblem, owners: Ints) -> bool:
    """Tell whether an event moves people in several communities, given each group's. A run rounds those all at once."""
    table = problem.setting.setup.table
    moves = table.events.assignments[table.events.assignments["in_state"]]
    pairs = np.unique([moves["event"], owners[moves["target"] % table.groups]], axis=1)
    return problem.job.random and len(np.unique(pairs[0])) < pairs.shape[1]


def notes_on_rounding(problem: InferenceProblem, subproblems: Sequence[Subproblem]) -> list[str]:
    owners = np.zeros(problem.setting.setup.table.groups, np.int64)
    for number, own in enumerate(subproblems):
        owners[own.groups] = number
    if not _is_rounded_together(problem, owners):
        return []
    return [
        "An event moves people in several communities. Their filters each round that to whole people alone, whereas "
        "a simulation rounds them together, to keep the total. That matters only if counts are observed to the person."
    ]


def _subproblem(
    problem: InferenceProblem, stops: tuple[float, ...], number: int, labels: LabelSets, rows: list[int]
) -> Subproblem:
    job, (setup, _), observations = problem
    groups = setup.model.groups
    members = groups_in(groups, labels)
    own_rows = [observations.rows[row] for row in rows]
    model = model_within(setup.model, labels, {row.formula.text for row in own_rows})
    own_setup = replace(
        setup,
        model=model,
        parameters=setup.parameters.take(members, axis=1),
        start=setup.start.take(members, axis=1),
        unrounded=None if setup.unrounded is None else setup.unrounded.take(members, axis=1),
        given=frozenset(key for key in setup.given if has_key(groups, labels, key)),
    )
    seed = int(key_of(job.seed or 0, _STREAM, number)[0] >> np.uint64(1))
    own_observations = observations._replace(rows=observations.read_for(model, own_rows), record="", blank_times=stops)
    own = InferenceProblem(
        replace(job, model=model, seed=seed),  # type: ignore[arg-type]
        Setting(own_setup, None),
        own_observations,
    )
    named = [own for axis, own in model.axes.items() if len(own) < len(groups.axes[axis])]
    return Subproblem(own, ", ".join(" and ".join(own) for own in named), members, np.array(rows, np.int64))


def shared_out(
    free_values: Sequence[FreeValue], subproblems: Sequence[Subproblem]
) -> list[tuple[list[FreeValue], Ints]]:
    """Return for each subproblem the free values that it has, as its own model knows them; and which those are."""
    size = sum(len(own.groups) for own in subproblems)
    owners, places = np.empty((2, size), np.int64)
    for number, own in enumerate(subproblems):
        owners[own.groups] = number
        places[own.groups] = np.arange(len(own.groups))
    found: list[dict[int, FreeValue]] = [{} for _ in subproblems]
    for column, free_value in enumerate(free_values):
        of_groups = owners[free_value.groups]
        for number in np.unique(of_groups).tolist():
            found[number][column] = free_value._replace(groups=places[free_value.groups][of_groups == number])
    return [(list(own.values()), np.array(list(own), np.int64)) for own in found]
