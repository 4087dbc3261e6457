"""The WKB approximation: in a large community, the mean time to extinction grows as exp(action * population)."""

import math
from typing import Any, NamedTuple

import numpy as np

from peerflow.analysis.equilibria.drug_free import invasion_of
from peerflow.analysis.equilibria.root_search import EquilibriumEquations, search, stability_of
from peerflow.analysis.extinction.lasting_use import never_stopping
from peerflow.analysis.extinction.minimum_action import ActionProblem, MinimumActionPath, NotConverged, least_action
from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError, info, listed
from peerflow.model.expressions.thresholds import locked
from peerflow.model.setup import Setup
from peerflow.model.stages import staging_of
from peerflow.model.structure.users import refuse_start_without_users, using_slots
from peerflow.ode.steady_state import steady_state
from peerflow.results.datasets import Findings, over_slots

_POINTS = 201
_MOST_ERROR = 1e-3
"""As a share of the action. With more, none is given."""
_NO_USERS = 1e-8
_NEUTRAL = 1e-7


class ExtinctionPath(NamedTuple):
    """The likeliest way to extinction."""

    action: float
    """For each person."""
    error: float
    path: Floats
    """In the model's units, with a row for each step. A tally is NaN."""
    saddle: Floats | None
    pace: float
    """The slowest rate at which the community returns to its usual state."""
    notes: list[str]
    is_later: bool = False
    """Whether more must be emptied than the users, so that a first moment without any comes sooner."""


class _NoAction(Exception):
    """The message says why."""


def wkb_extinction(setup: Setup) -> Findings:
    escape = extinction_path(setup)
    staging = staging_of(setup.model)
    people = {} if setup.population is None else {"units": "people"}
    variables: dict[str, Any] = {
        "action": escape.action,
        "action_error": escape.error,
        "path": (*over_slots(setup.model, staging.fold(escape.path) * setup.scale, "step"), people),
    }
    if escape.saddle is not None:
        variables["saddle"] = (*over_slots(setup.model, staging.fold(escape.saddle) * setup.scale), people)
    return Findings(variables, escape.notes)


def extinction_path(setup: Setup) -> ExtinctionPath:
    """Where there is no action it is NaN, and a note says why."""
    refuse_start_without_users(setup)
    staged = staging_of(setup.model).setup(setup)
    staged.check_rates()
    try:
        return _escape(staged)
    except _NoAction as reason:
        note = f'The WKB action, path and action_error are left out: {reason} Use "exact", "ssa" or "splitting".'
        return ExtinctionPath(math.nan, math.nan, np.full((1, staged.table.slots), np.nan), None, math.nan, [note])


def _escape(setup: Setup) -> ExtinctionPath:
    if locked(setup.table.flows, bends=False).stairs:
        raise _NoAction("a rate is discontinuous in the state, and the WKB approximation needs smooth rates.")
    if never_stopping(setup):
        raise _NoAction("some users never stop, at these rates.")
    equations = EquilibriumEquations(setup)
    using = using_slots(setup.model)
    if not equations.kept[using].all():
        raise _NoAction("some users never stop.")
    usual = _resting(setup, equations, equations.start)
    users = using[equations.kept]
    notes = [] if equations.kept.all() else [info("In the path, a compartment that is only a cumulative count is NaN.")]
    roots = [root for root in search(equations)[0] if root.point[users].sum() > _NO_USERS * equations.size]
    lasting = [root for root in roots if stability_of(equations, root)[0] == "stable"]
    if usual[users].sum() <= _NO_USERS * equations.size:
        notes.append("From this start, use ends in the ODE too. So the action is 0, and the time grows only slowly.")
        if lasting:
            notes.append("Use can last from a start with more users. Give one with initial.")
        path = _downhill(equations, equations.start, usual)
        return ExtinctionPath(0.0, 0.0, equations.whole(_evenly(path), np.nan), None, math.nan, notes)
    if len(lasting) > 1:
        raise _NoAction("there are several stable equilibria with users, and the path may pass through another.")
    free, on_carriers = _drug_free(setup, equations)
    if not usual.all():  # What has emptied for good, as the susceptible may, is empty at the end too.
        points, is_good = equations.solve((usual * ~users)[None])
        free = points[0] if is_good[0] else free
    rates = equations.eigenvalues(free).real
    if not len(rates):
        raise _NoAction("every rate is 0.")
    is_stable = bool(rates.max() < -_NEUTRAL * abs(rates).max())
    ends = (
        [root.point for root in roots if (equations.eigenvalues(root.point).real > 0).sum() == 1]
        if is_stable
        else [free]
    )
    if not ends:
        raise _NoAction("no saddle was found between the two stable equilibria.")
    route, path, pace = min((_uphill(equations, usual, end) for end in ends), key=lambda found: found[0].action)
    saddle = None
    if is_stable:
        saddle = equations.whole(path[-1], np.nan)
        path = np.vstack([path, _past_saddle(setup, equations, path[-1], free)])
    people = setup.start[setup.table.living].sum() / setup.scale
    whole = equations.whole(_evenly(path), np.nan)
    return ExtinctionPath(
        route.action / people, route.error / people, whole, saddle, pace, notes + on_carriers, bool(on_carriers)
    )


def _resting(setup: Setup, equations: EquilibriumEquations, start: Floats) -> Floats:
    state, has_rested = steady_state(setup, equations.field, equations.whole(start), equations.kept)
    if not has_rested:
        raise _NoAction("the ODE does not reach an equilibrium. It may cycle, or the population may grow for ever.")
    points, is_good = equations.solve(state[None, equations.kept])
    return points[0] if is_good[0] else state[equations.kept]


def _drug_free(setup: Setup, equations: EquilibriumEquations) -> tuple[Floats, list[str]]:
    try:
        invasion = invasion_of(setup)
    except ModelError as error:
        raise _NoAction(str(error).replace(", and so no R0", "").split(" To ask")[0]) from None
    others = (invasion.carriers & ~using_slots(setup.model)).reshape(setup.start.shape).any(axis=1)
    names = np.array(list(setup.model.compartments))[others]
    note = (
        f"People come to use from {listed(names)}, so the action is that of emptying those too. A first moment with no "
        "users comes sooner."
    )
    return invasion.state[equations.kept], [note] if others.any() else []


def _uphill(equations: EquilibriumEquations, usual: Floats, end: Floats) -> tuple[MinimumActionPath, Floats, float]:
    """Return the route, its points, and the slowest rate of return to the usual state."""
    line = end + np.linspace(0, 1, 21)[1:, None] * (usual - end)
    usual_flows = equations.linearise(line)[0].max(axis=0)
    rows = (usual_flows > 0) & equations.stoichiometry.any(axis=0)
    changes = equations.stoichiometry[:, rows]
    own = _independent(changes, order=np.argsort(end, kind="stable"))
    basis = changes @ np.linalg.pinv(changes[own])
    basis = np.where(abs(basis - basis.round()) < 1e-9, basis.round(), basis)
    if not np.allclose(end + basis @ (usual - end)[own], usual, atol=1e-7 * equations.size):
        raise _NoAction("the drug-free state cannot be reached from the endemic equilibrium.")

    def linearise(points: Floats) -> tuple[Floats, Floats]:
        flows, gradients = equations.linearise(end + points @ basis.T)
        return flows[:, rows], gradients[:, rows] @ basis

    start = (usual - end)[own]
    of_usual, of_end = np.linalg.eigvals(changes[own] @ np.nan_to_num(linearise(np.array([start, 0 * start]))[1]))
    both = np.concatenate([of_usual, of_end])
    if of_usual.real.max() > -_NEUTRAL * abs(both).max() or abs(both.real).min() < _NEUTRAL * abs(both).max():
        raise _NoAction(
            "the endemic equilibrium is only neutrally stable, or is at a threshold. The population's size may drift."
        )
    problem = ActionProblem(
        linearise, changes[own].T, usual_flows[rows], start, abs(both.real).min(), abs(both.imag).max()
    )
    try:
        with np.errstate(all="ignore"):  # A search that overflows goes astray.
            route = least_action(problem)
    except NotConverged:
        route = None
    if route is None or not route.error < _MOST_ERROR * route.action:
        raise _NoAction("the search for the most probable path did not converge.")
    return route, np.maximum(end + route.points @ basis.T, 0), float(-of_usual.real.max())


def _independent(changes: Floats, order: Any) -> Flags:
    """Return slots that fix all the others, with the earliest in `order` preferred."""
    own = np.zeros(len(changes), bool)
    for slot in order:
        own[slot] = True
        own[slot] = np.linalg.matrix_rank(changes[own]) == own.sum()
    return own


def _past_saddle(setup: Setup, equations: EquilibriumEquations, saddle: Floats, free: Floats) -> Floats:
    rates, directions = np.linalg.eig(equations.stoichiometry @ equations.linearise(saddle)[1])
    away = 1e-4 * equations.size * directions[:, rates.real.argmax()].real
    for start in np.maximum([saddle + away, saddle - away], 0):
        if np.allclose(_resting(setup, equations, start), free, atol=1e-6 * equations.size):
            return _downhill(equations, start, free)
    raise _NoAction("the nearest saddle does not lead to the drug-free state.")


def _downhill(equations: EquilibriumEquations, start: Floats, end: Floats) -> Floats:
    """Return the ODE's path."""
    from scipy.integrate import LSODA

    def slope(_: float, point: Floats) -> Floats:
        return equations.stoichiometry @ equations.field.flows(equations.whole(np.maximum(point, 0)))

    solver = LSODA(slope, 0, start, np.inf, rtol=1e-9, atol=1e-12 * equations.size)
    points = [start]
    while solver.status == "running" and abs(solver.y - end).max() > 1e-5 * equations.size and len(points) < 20_000:
        solver.step()
        points.append(np.maximum(solver.y, 0))
    return np.array([*points, end])


def _evenly(path: Floats) -> Floats:
    """Return points at even distances along a path."""
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1)))
    return np.column_stack([np.interp(np.linspace(0, along[-1], _POINTS), along, column) for column in path.T])
