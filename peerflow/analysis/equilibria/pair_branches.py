"""The branches of equilibria of a network's pair equations, followed in the plane of prevalence and the parameter."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from peerflow.analysis.equilibria.pair_family import PairFamily, Rest
from peerflow.analysis.equilibria.pair_threshold import Invasions, drug_free_at, with_a_few
from peerflow.model.arrays import Floats
from peerflow.ode.pairs.pair_solutions import start_of
from peerflow.runtime.progress import report_progress

_LONGEST_STEP = 0.06
_SHORTEST_STEP = 1e-4
_MOST_STEPS = 400
_LOWEST = 2e-3
"""As a share of the highest prevalence. A branch that falls so low has met the drug-free one."""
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
                "The growth rate of a few users did not converge, so a transcritical point is only rough."
            )
        drug_free = [] if begins_stable is None else self._drug_free(thresholds, begins_stable)
        self._crossings = [point for point in drug_free if point.kind]
        self.branches = [drug_free] if drug_free else []
        self._curves: list[Floats] = []
        self._invaded: list[Rest] = []
        """Equilibria just past a point from which a kind of use that they lack can spread."""
        start = start_of(pairs.system, pairs.setup, pairs.people)
        starts = [Rest(pairs.placed_as(counts), share) for counts, share in guesses]
        starts += [Rest(start, share) for share in _SEEDED]
        seeds = [seed for own in starts if (seed := self._lasting(own))]
        self._height = max((pairs.prevalence(seed.vector) for seed in seeds), default=1.0)
        for seed in seeds:
            self._add_branch_through(seed)
        for rest in self._invaded[:_MOST_INVADED]:
            counts = pairs.counts(rest.vector)
            mixed = pairs.placed_as(counts + 0.05 * np.nanmax(counts) * pairs.system.using[:-1])
            if seed := self._lasting(Rest(mixed, rest.share)):
                self._add_branch_through(seed)
        for crossing in self._crossings:
            if not any(crossing is point for branch in self.branches[1:] for point in branch):
                self._leave(crossing)
        shares = [curve[:, 1] for curve in self._curves]
        unstable = [point.share for point in drug_free if not (point.stable or point.kind)]
        if any(all(not own.min() - _SAME <= share <= own.max() + _SAME for own in shares) for share in unstable):
            self.notes.append(
                "Where a few users multiply, no equilibrium with users was found at some values. Outbreaks may all "
                "end, or use may cycle."
            )

    def _drug_free(self, thresholds: list[float], begins_stable: bool) -> list[PairPoint]:
        points = []
        for share in sorted([*np.linspace(0, 1, _DRUG_FREE_POINTS), *thresholds]):
            if found := drug_free_at(self._pairs, share):
                kind = "transcritical" if share in thresholds else ""
                stable = not kind and begins_stable == (np.searchsorted(thresholds, share) % 2 == 0)
                points.append(PairPoint(share, self._pairs.counts(found[0].vector), bool(stable), kind))
        return points

    def _lasting(self, start: Rest) -> Rest | None:
        """Return the equilibrium with users to which a start leads; or if it leads to none, one that is near it."""
        pairs = self._pairs
        for guess in (pairs.settled(start, 1e-3), pairs.later(start)):
            rest = pairs.corrected(guess) if pairs.prevalence(guess.vector) > 1e-6 else None
            if rest and pairs.prevalence(rest.vector) > 1e-6 and rest.vector.min() > -1e-9:
                return rest
        return None

    def _leave(self, crossing: PairPoint) -> None:
        """Follow the branch that crosses the drug-free one."""
        pairs = self._pairs
        found = drug_free_at(pairs, crossing.share)
        assert found is not None
        guess = pairs.settled(Rest(with_a_few(pairs, *found, 2 * _LOWEST * self._height), crossing.share), 1e-3)
        prevalence = pairs.prevalence(guess.vector)
        if prevalence > 1e-6 and (seed := pairs.corrected(guess, (1 / prevalence, 0.0))) and 0 <= seed.share <= 1:
            self._add_branch_through(seed)

    def _place(self, rest: Rest) -> Floats:
        return np.array([self._pairs.prevalence(rest.vector) / self._height, rest.share])

    def _add_branch_through(self, seed: Rest) -> None:
        place = self._place(seed)
        if any(_distance(place, curve) < _SAME for curve in self._curves):
            return
        beside = self._beside(seed)
        if beside is None:
            self.notes.append("Some equilibria could not be followed. They may form a continuum, and are left out.")
            return
        back = self._followed(beside, seed) if 0 < seed.share < 1 else []
        rests = self._with_folds([*back[::-1], seed, *self._followed(seed, beside)])
        self._curves.append(np.array([self._place(rest) for rest, _ in rests]))
        points = self._judged(rests)
        for end in (0, -1):
            height, share = self._curves[-1][end]
            near = [point for point in self._crossings if abs(point.share - share) < 0.02 and height < 5 * _LOWEST]
            points = [*near[:1], *points] if end == 0 else [*points, *near[:1]]
        if new_points := self._without_repeats(points):
            self.branches.append(new_points)

    def _without_repeats(self, points: list[PairPoint]) -> list[PairPoint]:
        """Where one kind of use ends, its branch runs on along another. Drop ends that an earlier branch has."""
        using = self._pairs.system.using[:-1]
        most = self._height * len(self._pairs.people.pools)
        places = [np.array([point.counts[using].sum() / most, point.share]) for point in points]
        is_new = [
            not point.stable or all(_distance(place, curve) > _SAME for curve in self._curves[:-1])
            for point, place in zip(points, places, strict=True)
        ]
        kept = np.flatnonzero(is_new)
        return points[kept[0] : kept[-1] + 1] if len(kept) else []

    def _beside(self, seed: Rest) -> Rest | None:
        """Return an equilibrium close by, inside the range."""
        height = self._place(seed)[0]
        if height < 5 * _LOWEST:
            vector = self._pairs.moved(seed, 0.0)
            found = drug_free_at(self._pairs, seed.share)
            vector += 0.5 * (vector - found[0].vector) if found else 0
            return self._pairs.corrected(Rest(vector, seed.share), (1 / (height * self._height), 0.0))
        return self._pairs.corrected(Rest(seed.vector, seed.share + (1e-3 if seed.share < 0.5 else -1e-3)))

    def _between(self, first: Rest, second: Rest, along: float, at_share: bool = False) -> Rest | None:
        """Return the equilibrium level with a point on the line through two others, or at that point's share."""
        guess = Rest(
            first.vector + along * (second.vector - first.vector), first.share + along * (second.share - first.share)
        )
        if at_share:
            return self._pairs.corrected(guess._replace(share=float(round(guess.share))))
        rise, run = self._place(second) - self._place(first)
        span = np.hypot(rise, run)
        return self._pairs.corrected(guess, (rise / span / self._height, run / span))

    def _followed(self, before: Rest, last: Rest) -> list[Rest]:
        """Return the equilibria past the last of two."""
        rests: list[Rest] = []
        length = _LONGEST_STEP / 4
        while length > _SHORTEST_STEP and len(rests) < _MOST_STEPS:
            report_progress("the network's equilibria", min(len(rests) * _LONGEST_STEP / 2, 1))
            place = self._place(last)
            secant = place - self._place(before)
            if place[0] < _LOWEST and secant[0] < 0:
                return rests
            onward = length / np.linalg.norm(secant)
            if secant[0] < 0:
                onward = min(onward, -0.7 * place[0] / secant[0])
            is_last = not 0 <= place[1] + onward * secant[1] <= 1
            if is_last:
                onward = ((secant[1] > 0) - place[1]) / secant[1]
            found = self._between(before, last, 1 + onward, is_last)
            stride = onward * np.linalg.norm(secant)
            miss = np.linalg.norm(self._place(found) - place - onward * secant) if found else np.inf
            if found is None or miss > stride / 8 + 1e-9 or self._place(found)[0] < place[0] / 20:
                length = min(length, stride) / 2
                continue
            rests.append(found)
            if is_last:
                return rests
            before, last = last, found
            length = min(1.6 * length, _LONGEST_STEP)
        self.notes.append("A branch could not be followed to its end. It may meet another, or a rate may jump there.")
        return rests

    def _with_folds(self, rests: list[Rest]) -> list[tuple[Rest, str]]:
        from scipy.optimize import minimize_scalar

        marked = [(rest, "") for rest in rests]
        for index in range(1, len(rests) - 1):
            before, middle, after = rests[index - 1 : index + 2]
            if (middle.share - before.share) * (after.share - middle.share) < 0:
                sign = np.sign(before.share - middle.share)

                def depth(along: float, ends: tuple[Rest, Rest] = (before, after), sign: float = sign) -> float:
                    found = self._between(*ends, along)
                    return sign * found.share if found else 2.0

                along = minimize_scalar(depth, bounds=(0, 1), options={"xatol": 1e-4}).x
                marked[index] = (self._between(before, after, along) or middle, "fold")
        return marked

    def _judged(self, rests: list[tuple[Rest, str]]) -> list[PairPoint]:
        """A real eigenvalue changes sign only at a fold, so one that is clearly positive speaks for its stretch."""
        pairs = self._pairs
        modes = [pairs.leading_mode(rest)._replace(shape=np.zeros(0)) for rest, _ in rests]
        grows = np.array([mode.rate.real > max(mode.doubt, 1e-6) for mode in modes])
        turns = np.array([abs(mode.rate.imag) > max(mode.doubt, 1e-6) for mode in modes])
        is_fold = np.array([bool(kind) for _, kind in rests])
        stretches = np.cumsum(is_fold)
        is_saddle = np.isin(stretches, stretches[grows & ~turns & ~is_fold])
        invasions = Invasions(pairs)
        is_invaded = np.array([invasions.growth_beside(rest, 0.1) > 0 for rest, _ in rests])
        stable = ~(grows | is_saddle | is_fold | is_invaded)
        points = []
        for index, (rest, kind) in enumerate(rests):
            pair = slice(index - 1, index + 1)
            if index and stable[pair].sum() == 1 and not is_fold[pair].any() and turns[pair].all():
                points += self._change("hopf", rests[index - 1][0], rest, lambda own: pairs.leading_mode(own).rate.real)
            if index and is_invaded[pair].sum() == 1:
                growth = partial(invasions.growth_beside, tolerance=1e-3)
                points += self._change("transcritical", rests[index - 1][0], rest, growth)
                self._invaded.append(rests[index if is_invaded[index] else index - 1][0])
            points.append(PairPoint(rest.share, pairs.counts(rest.vector), bool(stable[index]), kind))
        return points

    def _change(self, kind: str, before: Rest, after: Rest, rate_at: Callable[[Rest], float]) -> list[PairPoint]:
        """Return the point between two at which a rate of growth passes 0."""
        from scipy.optimize import brentq

        def growth(along: float) -> float:
            return max(rate_at(self._between(before, after, along) or before), -1e6)

        if growth(0) * growth(1) >= 0:
            return []
        rest = self._between(before, after, brentq(growth, 0, 1, xtol=1e-5)) or before
        return [PairPoint(rest.share, self._pairs.counts(rest.vector), False, kind)]


def _distance(place: Floats, curve: Floats) -> float:
    """Return that from a place to the nearest point on the straight pieces of a curve."""
    distances = [np.linalg.norm(place - curve[0])]
    for first, second in pairwise(curve):
        piece = second - first
        along = np.clip((place - first) @ piece / (piece @ piece or 1), 0, 1)
        distances.append(np.linalg.norm(place - first - along * piece))
    return float(min(distances))
