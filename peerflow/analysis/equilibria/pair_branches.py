"""The branches of equilibria of a network's pair equations, followed in the plane of prevalence and the parameter."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from peerflow.analysis.equilibria.pair_equilibria import Equilibrium, Invasions, PairFamily, drug_free_at, with_a_few
from peerflow.model.arrays import Flags, Floats
from peerflow.numerics.continuation import StepLimits, distance_to, locate_fold, locate_zero, path_through, secant
from peerflow.ode.pairs.pair_solutions import start_of
from peerflow.progress.reporting import report_progress

_LONGEST_STEP = 0.06
_LOWEST = 2e-3
"""As a share of the highest prevalence. A branch that falls so low has met the drug-free one."""
_NEGLIGIBLE = 1e-7
_MOST_INVADED = 4
_SAME = 0.01
_SEEDED = (1.0, 0.5, 0.0)
_DRUG_FREE_POINTS = 11


class PairPoint(NamedTuple):
    share: float
    counts: Floats
    stable: bool
    kind: str = ""
    """Of the bifurcation, if it is one."""


class PairCurve:
    """Equilibria with users. Its coordinates are the prevalence, as a share of some `highest`, and the parameter."""

    limits = StepLimits(first=_LONGEST_STEP / 4, shortest=1e-4, most_steps=600)

    def __init__(self, pairs: PairFamily, highest: float) -> None:
        self._pairs = pairs
        self.highest = highest
        self._steps = 0

    def coordinates(self, point: Floats) -> Floats:
        return np.array([self._pairs.prevalence(point) / self.highest, point[-1]])

    def corrected(self, guess: Floats, normal: Floats) -> Floats | None:
        found = self._pairs.corrected(_equilibrium_at(guess), (normal[0] / self.highest, normal[1]))
        return None if found is None else np.append(*found)

    def at_parameter(self, guess: Floats) -> Floats | None:
        return self.corrected(guess, np.array([0.0, 1.0]))

    def tangent(self, point: Floats, previous: Floats) -> Floats:
        self._steps += 1
        report_progress("the network's equilibria", min(self._steps * _LONGEST_STEP / 2, 1))
        return secant(self, previous, point)

    def allows(self, point: Floats, previous: Floats) -> bool:
        """A step must not jump to a branch on which some people do not use."""
        before = previous[self._pairs.of_users]
        return bool((point[self._pairs.of_users] >= before / 20)[before > _NEGLIGIBLE].all())

    def longest_step(self, point: Floats, tangent: Floats) -> float:
        height = self.coordinates(point)[0]
        fall = -self.coordinates(tangent)[0]
        if fall <= 0:
            return _LONGEST_STEP
        return 0.0 if height < _LOWEST else min(_LONGEST_STEP, 0.7 * height / fall)


def _equilibrium_at(point: Floats) -> Equilibrium:
    return Equilibrium(point[:-1], float(point[-1]))


class PairDiagram:
    """`guesses` are counts of people at some shares of the range, near which to look for lasting use.

    Attributes:
        branches: The points along each, the drug-free one first.
    """

    def __init__(self, pairs: PairFamily, guesses: Sequence[tuple[Floats, float]]) -> None:
        self._pairs = pairs
        self.notes: list[str] = []
        invasions = Invasions(pairs)
        thresholds, begins_stable = invasions.thresholds()
        if invasions.is_rough:
            self.notes.append(
                "The growth rate of a few users did not converge, so a transcritical point is only approximate."
            )
        drug_free = [] if begins_stable is None else self._drug_free(thresholds, begins_stable)
        self._crossings = [point for point in drug_free if point.kind]
        self.branches = [drug_free] if drug_free else []
        self._polylines: list[Floats] = []
        self._invaded: list[Equilibrium] = []
        """Equilibria just past a point from which a kind of use that they lack can spread."""
        start = start_of(pairs.system, pairs.setup, pairs.people)
        starts = [Equilibrium(pairs.placed_as(counts), share) for counts, share in guesses]
        starts += [Equilibrium(start, share) for share in _SEEDED]
        seeds = [seed for own in starts if (seed := self._lasting(own))]
        self._curve = PairCurve(pairs, max((pairs.prevalence(seed.vector) for seed in seeds), default=1.0))
        for seed in seeds:
            self._add_branch_through(seed)
        for equilibrium in self._invaded[:_MOST_INVADED]:
            counts = pairs.counts(equilibrium.vector)
            mixed = pairs.placed_as(counts + 0.05 * np.nanmax(counts) * pairs.system.using[:-1])
            if seed := self._lasting(Equilibrium(mixed, equilibrium.share)):
                self._add_branch_through(seed)
        for crossing in self._crossings:
            if not any(crossing is point for branch in self.branches[1:] for point in branch):
                self._leave(crossing)
        shares = [polyline[:, 1] for polyline in self._polylines]
        unstable = [point.share for point in drug_free if not (point.stable or point.kind)]
        if any(all(not own.min() - _SAME <= share <= own.max() + _SAME for own in shares) for share in unstable):
            self.notes.append(
                "At some values the drug-free equilibrium is unstable, but no equilibrium with users was found. "
                "Outbreaks may all end, or use may cycle."
            )

    def _drug_free(self, thresholds: list[float], begins_stable: bool) -> list[PairPoint]:
        points = []
        for share in sorted([*np.linspace(0, 1, _DRUG_FREE_POINTS), *thresholds]):
            if found := drug_free_at(self._pairs, share):
                kind = "transcritical" if share in thresholds else ""
                stable = not kind and begins_stable == (np.searchsorted(thresholds, share) % 2 == 0)
                points.append(PairPoint(share, self._pairs.counts(found[0].vector), bool(stable), kind))
        return points

    def _lasting(self, start: Equilibrium) -> Equilibrium | None:
        """Return the equilibrium with users to which a start leads; or if it leads to none, one that is near it."""
        pairs = self._pairs
        for guess in (pairs.settled(start, 1e-3), pairs.later(start)):
            equilibrium = pairs.corrected(guess) if pairs.prevalence(guess.vector) > 1e-6 else None
            if equilibrium and pairs.prevalence(equilibrium.vector) > 1e-6 and equilibrium.vector.min() > -1e-9:
                return equilibrium
        return None

    def _leave(self, crossing: PairPoint) -> None:
        """Follow the branch that crosses the drug-free one."""
        pairs = self._pairs
        found = drug_free_at(pairs, crossing.share)
        assert found is not None
        guess = pairs.settled(
            Equilibrium(with_a_few(pairs, *found, 2 * _LOWEST * self._curve.highest), crossing.share), 1e-3
        )
        prevalence = pairs.prevalence(guess.vector)
        if prevalence > 1e-6 and (seed := pairs.corrected(guess, (1 / prevalence, 0.0))) and 0 <= seed.share <= 1:
            self._add_branch_through(seed)

    def _add_branch_through(self, seed: Equilibrium) -> None:
        curve = self._curve
        start = np.append(*seed)
        if any(distance_to(polyline, curve.coordinates(start)) < _SAME for polyline in self._polylines):
            return
        beside = self._beside(seed)
        if beside is None:
            self.notes.append("Some equilibria could not be followed. They may form a continuum, and are left out.")
            return
        path = path_through(curve, start, secant(curve, start, np.append(*beside)))
        if path.stalls:
            self.notes.append(
                "A branch could not be followed to its end. It may meet another, or a rate may jump there."
            )
        found = path.points.copy()
        is_fold = np.zeros(len(found), bool)
        for index in range(1, len(found) - 1):
            if (fold := locate_fold(curve, *path.points[index - 1 : index + 2])) is not None:
                found[index] = fold
                is_fold[index] = True
        self._polylines.append(np.array([curve.coordinates(point) for point in found]))
        points = self._with_stability(found, is_fold)
        for end in (0, -1):
            height, share = self._polylines[-1][end]
            near = [point for point in self._crossings if abs(point.share - share) < 0.02 and height < 5 * _LOWEST]
            points = [*near[:1], *points] if end == 0 else [*points, *near[:1]]
        if new_points := self._without_repeats(points):
            self.branches.append(new_points)

    def _without_repeats(self, points: list[PairPoint]) -> list[PairPoint]:
        """Where one kind of use ends, its branch runs on along another. Drop ends that an earlier branch has."""
        using = self._pairs.system.using[:-1]
        most = self._curve.highest * len(self._pairs.people.pools)
        places = [np.array([point.counts[using].sum() / most, point.share]) for point in points]
        is_new = [
            not point.stable or all(distance_to(polyline, place) > _SAME for polyline in self._polylines[:-1])
            for point, place in zip(points, places, strict=True)
        ]
        kept = np.flatnonzero(is_new)
        return points[kept[0] : kept[-1] + 1] if len(kept) else []

    def _beside(self, seed: Equilibrium) -> Equilibrium | None:
        """Return an equilibrium close by, inside the range."""
        height = self._pairs.prevalence(seed.vector) / self._curve.highest
        if height < 5 * _LOWEST:
            vector = self._pairs.moved(seed, 0.0)
            found = drug_free_at(self._pairs, seed.share)
            vector += 0.5 * (vector - found[0].vector) if found else 0
            return self._pairs.corrected(Equilibrium(vector, seed.share), (1 / (height * self._curve.highest), 0.0))
        return self._pairs.corrected(Equilibrium(seed.vector, seed.share + (1e-3 if seed.share < 0.5 else -1e-3)))

    def _with_stability(self, branch: Floats, is_fold: Flags) -> list[PairPoint]:
        """A real eigenvalue changes sign only at a fold, so one that is clearly positive speaks for its stretch."""
        pairs = self._pairs
        equilibria = [_equilibrium_at(point) for point in branch]
        modes = [pairs.leading_mode(equilibrium)._replace(shape=np.zeros(0)) for equilibrium in equilibria]
        grows = np.array([mode.rate.real > max(mode.error, 1e-6) for mode in modes])
        turns = np.array([abs(mode.rate.imag) > max(mode.error, 1e-6) for mode in modes])
        stretches = np.cumsum(is_fold)
        is_saddle = np.isin(stretches, stretches[grows & ~turns & ~is_fold])
        invasions = Invasions(pairs)
        is_invaded = np.array([invasions.growth_beside(equilibrium, 0.1) > 0 for equilibrium in equilibria])
        stable = ~(grows | is_saddle | is_fold | is_invaded)
        points = []
        for index, equilibrium in enumerate(equilibria):
            step = slice(index - 1, index + 1)
            if index and stable[step].sum() == 1 and not is_fold[step].any() and turns[step].all():
                points += self._bifurcation("hopf", branch[step], lambda own: pairs.leading_mode(own).rate.real)
            if index and is_invaded[step].sum() == 1:
                growth = partial(invasions.growth_beside, tolerance=1e-3)
                points += self._bifurcation("transcritical", branch[step], growth)
                self._invaded.append(equilibria[index if is_invaded[index] else index - 1])
            kind = "fold" if is_fold[index] else ""
            points.append(PairPoint(equilibrium.share, pairs.counts(equilibrium.vector), bool(stable[index]), kind))
        return points

    def _bifurcation(self, kind: str, step: Floats, growth_rate: Callable[[Equilibrium], float]) -> list[PairPoint]:
        """Return the point in a step at which a rate of growth passes 0, if there is one."""
        found = locate_zero(self._curve, step[0], step[1], lambda point: growth_rate(_equilibrium_at(point)))
        return [] if found is None else [PairPoint(float(found[-1]), self._pairs.counts(found[:-1]), False, kind)]
