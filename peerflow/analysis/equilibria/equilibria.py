"""`equilibria`: the states in which the ODE rests."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Unpack

import numpy as np

from peerflow.analysis.equilibria.newton import EquilibriumEquations
from peerflow.formats.model_file import ModelLike, load
from peerflow.model.arrays import Floats
from peerflow.model.expressions.thresholds import locked
from peerflow.model.setup import Setup, set_up
from peerflow.model.stages import staging_of
from peerflow.runs.options import StartOptions
from peerflow.runs.provenance import provenance
from peerflow.runs.result import annotated, by_compartment, refuse_names
from peerflow.runs.signatures import takes_options

if TYPE_CHECKING:
    import xarray

_STARTS = 128
_ROUNDS = 40
_ENOUGH_HITS = 6
"""The search goes on until each equilibrium has been found this often, which makes an unseen one unlikely."""
_MOST_ENUMERATED = 8
"""In slots."""
_MOST_SHOWN = 32
"""Of the points on continua."""
_NAMES = ("equilibrium", "stable", "stability", "growth_rate", "continuum")


@dataclass
class _Equilibrium:
    point: Floats
    idle: int
    """How many directions leave it in balance, to first order."""
    continuum: bool
    hits: int = 0


@takes_options()
def equilibria(model: ModelLike, **options: Unpack[StartOptions]) -> "xarray.Dataset":
    """Return the ODE's non-negative equilibria, with conserved totals held at their starting values.

    The result has each compartment over `equilibrium`, fewest users first, and:

    - `stable`: whether every small disturbance dies away;
    - `stability`: "stable", "unstable", or "neutral" if none grows but some may stay;
    - `growth_rate`: that of the fastest disturbance, other than a neutral one;
    - `continuum`: whether the point is one of a line or surface of equilibria, which is shown by its ends and a point
      inside. `attrs["notes"]` says so too.

    A compartment that only keeps a tally has no equilibrium, and is NaN.
    """
    import xarray

    model = load(model)
    refuse_names(model, [*_NAMES, "group"] if model.groups else _NAMES, ["compartments"])
    own = set_up(model, **options)
    staging = staging_of(own.model)
    setup = staging.setup(own)
    setup.check_rates()
    equations = EquilibriumEquations(setup)
    found, complete = _search(equations) if equations.kept.any() else ([], True)
    states = np.full((len(found), setup.table.slots), np.nan)
    states[:, equations.kept] = np.reshape(
        [root.point * setup.scale for root in found], (len(found), len(equations.start))
    )
    shaped = staging.fold(states).reshape(-1, *own.start.shape)
    users = np.nansum(shaped[:, [name in model.using for name in model.compartments]], axis=(1, 2))
    order = np.lexsort((*-np.nan_to_num(states.T[::-1]), users))
    found = [found[index] for index in order]
    verdicts = [_judge(equations, equilibrium) for equilibrium in found]

    variables = by_compartment(own, ("equilibrium",), shaped[order]) | {
        "stable": ("equilibrium", np.array([word == "stable" for word, _ in verdicts], bool)),
        "stability": ("equilibrium", np.array([word for word, _ in verdicts], str)),
        "growth_rate": ("equilibrium", np.array([rate for _, rate in verdicts], float)),
        "continuum": ("equilibrium", np.array([root.continuum for root in found], bool)),
    }
    coordinates = {"equilibrium": np.arange(len(found))} | ({"group": list(model.groups)} if model.groups else {})
    attrs = provenance(model, options)
    result = xarray.Dataset(variables, coordinates, {"analysis": "equilibria"} | attrs)
    return annotated(result, _notes(setup, equations, found, complete))


def _search(equations: EquilibriumEquations) -> tuple[list[_Equilibrium], bool]:
    """Return the equilibria, and whether the search had stopped finding new ones."""
    rng = np.random.default_rng(0)
    found: list[_Equilibrium] = []
    for attempt in range(_ROUNDS):
        starts = np.vstack([_scatter(equations, rng), _on_sides(equations, found, rng)])
        known = len(found)
        points, good = equations.solve(starts, per_head=np.arange(len(starts)) >= _STARTS // 2)
        # Newton's method stalls beside a degenerate equilibrium in which some compartment is empty.
        stalled = points[~good & np.isfinite(points).all(axis=1)]
        cleared = np.where(stalled < 1e-3 * stalled.max(axis=1, keepdims=True, initial=equations.size), 0.0, stalled)
        more, better = equations.solve(cleared[(cleared != stalled).any(axis=1)])
        _add(equations, found, np.vstack([points[good], more[better]]), rng)
        if attempt and len(found) == known and all(root.hits >= _ENOUGH_HITS or root.continuum for root in found):
            return _with_ends(equations, found, rng), True
    return _with_ends(equations, found, rng), False


def _scatter(equations: EquilibriumEquations, rng: np.random.Generator) -> Floats:
    """Return starts that are even, lopsided and on the boundary; and of all sizes, where no total is conserved."""
    per_start = (_STARTS, 1)
    shape = (_STARTS, len(equations.start))
    shares = rng.exponential(size=shape) ** rng.choice([1, 1, 3], per_start)
    shares *= rng.random(shape) >= rng.choice([0, 0, 0.3, 0.7], per_start)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    sizes = 10 ** (rng.uniform(-1, 2, per_start) * rng.choice([0, 1, 4], per_start))
    starts = equations.size * shares * np.where((abs(equations.totals) > 1e-9).any(axis=0), 1.0, sizes)
    starts[0] = equations.start
    return starts


def _on_sides(equations: EquilibriumEquations, found: list[_Equilibrium], rng: np.random.Generator) -> Floats:
    """Return starts on every side of the region, if they are few; and beside each equilibrium, a slot more or less."""
    slots = len(equations.start)
    toggles = np.eye(len(equations.start), dtype=bool)
    every = (
        (np.arange(2**slots)[:, None] >> np.arange(slots)) & 1 if slots <= _MOST_ENUMERATED else np.zeros((0, slots))
    )
    starts = [every * equations.size * rng.dirichlet(np.ones(slots), len(every))]
    for root in found:
        starts.append(np.where(toggles, (root.point == 0) * 0.1 * equations.size * rng.random(), root.point))
    return rng.permutation(np.vstack(starts))[: 2**_MOST_ENUMERATED + _STARTS]


def _add(equations: EquilibriumEquations, found: list[_Equilibrium], points: Floats, rng: np.random.Generator) -> None:
    """Count each point towards the equilibrium that it is, or take it as a new one."""
    points = points[np.lexsort((abs(points - equations.start).sum(axis=1), (points > 0).sum(axis=1)))]
    index = 0
    while len(points):
        if index == len(found):
            idle = equations.idle_directions(points[:1])[0]
            found.append(_Equilibrium(points[0], len(idle), _goes_on(equations, points[0], idle, rng)))
        known = found[index]
        index = index + 1
        gaps = abs(points - known.point)
        if known.idle:
            same = gaps.max(axis=1) <= 1e-4 * max(known.point.max(), equations.size)
        else:
            same = (gaps <= 1e-6 * known.point + 1e-9 * equations.size).all(axis=1)
        if known.continuum:
            alike = ((points > 0) == (known.point > 0)).all(axis=1)
            same[alike] |= np.array(
                [len(directions) > 0 for directions in equations.idle_directions(points[alike])], bool
            )
        known.hits += same.sum()
        points = points[~same]


def _goes_on(equations: EquilibriumEquations, point: Floats, idle: Floats, rng: np.random.Generator) -> bool:
    """Tell whether other equilibria lie along the idle directions. If not, the point is only a multiple root."""
    if not len(idle):
        return False
    stride = 0.01 * max(point.max(), equations.size)
    steps = np.vstack([idle, -idle, rng.normal(size=(16, len(idle))) @ idle, np.eye(len(point)) @ idle.T @ idle])
    moved = point + stride * np.where(abs(steps) > 1e-6, steps, 0.0)
    others, good = equations.solve(np.maximum(moved, 0))
    distances = abs(others - point).max(axis=1)
    nearby = others[good & (distances > 0.05 * stride) & (distances < 5 * stride)]
    return any(len(directions) for directions in equations.idle_directions(nearby))


def _with_ends(
    equations: EquilibriumEquations, found: list[_Equilibrium], rng: np.random.Generator
) -> list[_Equilibrium]:
    """Follow each continuum to where a compartment empties."""
    for root in found:  # The list grows on the way.
        if root.continuum and sum(other.continuum for other in found) < _MOST_SHOWN:
            points, good = equations.solve(root.point * (1 - np.eye(len(root.point)))[root.point > 0])
            _add(equations, found, points[good], rng)
    return [root for root in found if not root.continuum] + [root for root in found if root.continuum][:_MOST_SHOWN]


def _judge(equations: EquilibriumEquations, found: _Equilibrium) -> tuple[str, float]:
    eigenvalues = equations.eigenvalues(found.point)
    if np.isnan(eigenvalues).any():
        return "unknown", np.nan
    rounding = 1e-10 * abs(eigenvalues).max(initial=0)
    others = eigenvalues[np.argsort(abs(eigenvalues))][found.idle :]
    rate = float(others.real.max(initial=-np.inf))
    if rate > rounding:
        word = "unstable"
    elif found.idle or rate > -rounding:
        word = "neutral"
    else:
        word = "stable"
    return word, rate if len(others) else np.nan


def _notes(setup: Setup, equations: EquilibriumEquations, found: list[_Equilibrium], complete: bool) -> list[str]:
    tallies = np.array(list(setup.model.compartments))[~equations.kept.reshape(setup.start.shape).all(axis=1)]
    notes = {
        "The ODE has no equilibrium without negative values.": not found,
        "Some equilibria form a continuum. It is shown by its ends and a point inside, and its stability can change "
        "along it.": any(root.continuum for root in found),
        f"No rate depends on {', '.join(tallies)}, which only keeps a tally and is left out.": len(tallies),
        "A rate jumps with the state. The ODE can come to rest on the jump, and such a state is not listed. To see "
        "whether it does, simulate.": locked(setup.table.flows, bends=False).stairs,
        "The search was still finding new equilibria when it stopped, so there may be more.": not complete,
    }
    return [text for text, holds in notes.items() if holds]
