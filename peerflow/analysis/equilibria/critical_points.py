"""Every branch of a family of equilibria, and the points at which their stability changes."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from peerflow.analysis.equilibria.continuation import (
    EMPTY,
    Branch,
    Family,
    at_share,
    branch_through,
    corrected,
    tangent_at,
)
from peerflow.analysis.equilibria.newton import EquilibriumEquations
from peerflow.analysis.equilibria.root_search import search
from peerflow.model.arrays import Flags, Floats
from peerflow.runtime.progress import report_progress

_SEARCHED = (0.0137, 0.1372, 0.3719, 0.6181, 0.8413, 0.9871)
"""The shares of the range at which equilibria are sought. Round ones would often be special."""
_ROUNDING = 1e-12
_HALVINGS = 40
_ASIDE = 2e-3
"""How far from a crossing the other branch is sought."""
_MOST_BRANCHES = 64


class Critical(NamedTuple):
    kind: str
    place: Floats


class Diagram(NamedTuple):
    branches: list[Floats]
    """The places along each, with its critical ones."""
    criticals: list[Critical]
    notes: list[str]


def diagram_of(family: Family) -> Diagram:
    seeds, notes = _seeds(family)
    branches: list[Branch] = []
    criticals: list[Critical] = []
    while seeds and len(branches) < _MOST_BRANCHES:
        seed = seeds.pop(0)
        if any(_lies_on(family, seed, branch) for branch in branches):
            continue
        branch, found, has_jump = _with_criticals(family, branch_through(family, seed))
        branches.append(branch)
        for critical in found:
            if not any(np.allclose(critical.place, other.place, atol=1e-6) for other in criticals):
                criticals.append(critical)
                seeds += _crossing(family, critical.place, branch.moving) if critical.kind == "transcritical" else []
        if branch.is_cut_short or has_jump:
            notes.append(
                "A branch ends, or changes its stability, at a point that is no fold, crossing or Hopf point. A rate "
                "may have a jump or a corner there."
            )
    if seeds:
        notes.append(f"Only the first {_MOST_BRANCHES} branches were followed.")
    criticals.sort(key=lambda critical: critical.place[-1])
    return Diagram([_joined(branch.places, criticals) for branch in branches], criticals, notes)


def _seeds(family: Family) -> tuple[list[Floats], list[str]]:
    """Return equilibria with the emptiest first, and notes. They settle the family's scale."""
    points = []
    notes = []
    for number, share in enumerate(_SEARCHED):
        report_progress("equilibria", number / len(_SEARCHED))
        equations = EquilibriumEquations(family.setup_at(share))
        found, is_complete = search(equations) if equations.kept.any() else ([], True)
        points += [(root.point, share) for root in found if not root.continuum]
        if any(root.continuum for root in found):
            notes.append("Some equilibria form a continuum at each value. Those are no branch, and are left out.")
        if not is_complete:
            notes.append("The search was still finding new equilibria when it stopped, so there may be more branches.")
    if points:
        largest = np.max([point for point, _ in points], axis=0)
        family.sizes = np.where(largest > 0, largest, family.equations.size)
    points.sort(key=lambda pair: np.count_nonzero(pair[0]))
    return [np.append(point / family.sizes, share) for point, share in points], notes


def _lies_on(family: Family, seed: Floats, branch: Branch) -> bool:
    if ((seed[:-1] > 0) != branch.moving[:-1]).any():
        return False
    for before, after in pairwise(branch.places):
        if (before[-1] - seed[-1]) * (after[-1] - seed[-1]) <= 0 and before[-1] != after[-1]:
            guess = before + (after - before) * (seed[-1] - before[-1]) / (after[-1] - before[-1])
            found = at_share(family, guess, branch.moving, seed[-1])
            if found is not None and np.allclose(found, seed, atol=1e-6):
                return True
    return bool((abs(branch.places - seed).max(axis=1) < 1e-6).any())


def growing(family: Family, place: Floats) -> int:
    """Return how many disturbances grow."""
    eigenvalues = family.eigenvalues(place)
    return int((eigenvalues.real > _ROUNDING * abs(eigenvalues).max(initial=0)).sum())


def _with_criticals(family: Family, branch: Branch) -> tuple[Branch, list[Critical], bool]:
    """Also tell whether stability changes anywhere by a jump."""
    places = [branch.places[0]]
    criticals = []
    has_jump = False
    counts = [growing(family, place) for place in branch.places]
    for (before, after), (count, last) in zip(pairwise(branch.places), pairwise(counts), strict=True):
        while count != last:
            step = before, after
            place, before = _change_between(family, before, after, branch.moving)
            earlier_count, count = count, growing(family, before)
            if kind := _kind_at(family, place, branch.moving, min(earlier_count, count), step):
                criticals.append(Critical(kind, place))
                places.append(place)
            has_jump |= not kind
        places.append(after)
    inside = [critical for critical in criticals if not _is_at_neutral_end(family, critical.place)]
    return branch._replace(places=np.array(places)), inside, has_jump


def _is_at_neutral_end(family: Family, place: Floats) -> bool:
    """At an end of the range, a rate is often 0. Some disturbance is then neutral, and nothing tips."""
    if 1e-8 < place[-1] < 1 - 1e-8:
        return False
    eigenvalues = family.eigenvalues(np.append(place[:-1], round(place[-1])))
    return not abs(eigenvalues.real).min() > 1e-6 * abs(eigenvalues).max()


def _change_between(family: Family, before: Floats, after: Floats, moving: Flags) -> tuple[Floats, Floats]:
    """Return the places just before and just after a change in the number of disturbances that grow."""
    count = growing(family, before)
    normal = (after - before) / np.linalg.norm(after - before)
    for _ in range(_HALVINGS):
        middle = (before + after) / 2
        found = corrected(family, middle, moving, normal)
        middle = middle if found is None else found
        if growing(family, middle) == count:
            before = middle
        else:
            after = middle
    return before, after


def _kind_at(family: Family, place: Floats, moving: Flags, rank: int, step: tuple[Floats, Floats]) -> str | None:
    """Tell how the eigenvalue with that rank, counted from the right, crosses within a step of the branch.

    It is judged by its own size at the ends of the step, since other eigenvalues may be far larger.
    """

    def ranked(where: Floats) -> complex:
        return complex(np.sort_complex(family.eigenvalues(where))[::-1][rank])

    smaller, larger = sorted(ranked(end).real for end in step)
    if smaller > 0.1 * larger:  # It has not crossed, but only been lost beside a far larger one.
        return None
    crossing = ranked(place)
    size = max(abs(ranked(end)) for end in step)
    rounding = 100 * _ROUNDING * abs(family.eigenvalues(place)).max()
    if not abs(crossing.real) <= 1e-3 * size + rounding:
        return None
    if abs(crossing.imag) > 1e-2 * size + rounding:
        return "hopf"
    return (
        "fold" if abs(tangent_at(family, place, moving)[-1]) < 1e-4 and _is_regular(family, place) else "transcritical"
    )


def _is_regular(family: Family, place: Floats) -> bool:
    """Tell whether only one branch passes through a place."""
    sizes = np.linalg.svd(family.linearised(place)[1])[1]
    return bool(sizes[len(place) - 2] > 1e-7)


def _crossing(family: Family, place: Floats, moving: Flags) -> list[Floats]:
    """Return a seed on each side of a crossing, where the other branch has no negative count."""
    both = np.linalg.svd(family.linearised(place)[1])[2][-2:]
    along = both @ tangent_at(family, place, moving)
    aside = np.array([-along[1], along[0]]) @ both
    seeds = []
    for side in (1, -1):
        found = corrected(family, place + side * _ASIDE * aside, np.ones(len(place), bool), aside)
        if found is not None and found[:-1].min() > -EMPTY and 0 <= found[-1] <= 1 and family.is_possible(found):
            seeds.append(np.append(np.where(found[:-1] > EMPTY, found[:-1], 0), found[-1]))
    return seeds


def _joined(places: Floats, criticals: list[Critical]) -> Floats:
    """A branch that empties a slot stops just short of the crossing. Take it all the way."""
    for critical in criticals:
        is_near = abs(places - critical.place).max(axis=1) < 1e-4
        is_near &= (places[:, -1] > 0) & (places[:, -1] < 1)  # An end of the range is no place that it stops short of.
        if critical.kind == "transcritical" and (is_near[0] or is_near[-1]) and not is_near.all():
            parts = [critical.place] * bool(is_near[0]), places[~is_near], [critical.place] * bool(is_near[-1])
            places = np.array([place for part in parts for place in part])
    return places
