"""The drug-free state of a network's pair equations, and the values at which a few users begin to multiply in it."""

from itertools import pairwise

import numpy as np

from peerflow.analysis.equilibria.drug_free import invasion_of
from peerflow.analysis.equilibria.pair_family import STEPS, PairFamily, Rest, arnoldi
from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError
from peerflow.runtime.progress import report_progress

_SCANNED = np.array([1e-6, 0.137, 0.268, 0.391, 0.511, 0.638, 0.757, 0.883, 1.0])
_FEW = 1e-11
"""The share of people who stand for a few."""
_MOST_GROWTH = 1e4
_MOST_HALVINGS = 8
_TRACE = 1e-10
_NUDGE = 1e-6
_MOST_ROUNDS = 40
_NEUTRAL = 1e-9
"""A disturbance does not grow, if a map adds less than this share to it."""


def drug_free_at(pairs: PairFamily, share: float) -> tuple[Rest, Flags] | None:
    """Return that equilibrium, and the slots that carry use; or None if there is none."""
    setup = pairs.family.setup_at(share)
    try:
        invasion = invasion_of(setup)
    except ModelError:
        return None
    guess = pairs.settled(Rest(pairs.placed_as(invasion.state * setup.scale), share), 1e-4)
    rest = pairs.corrected(guess)
    return None if rest is None or pairs.prevalence(rest.vector) > 0 else (rest, invasion.carriers)


def with_a_few(pairs: PairFamily, rest: Rest, carriers: Flags, few: float) -> Floats:
    """Return an equilibrium's vector, with a small chance added that each person is a carrier."""
    counts = np.nan_to_num(pairs.counts(rest.vector))
    groups = pairs.setup.table.groups
    in_groups = np.tile(counts.reshape(-1, groups).sum(axis=0), len(counts) // groups)
    nudged = pairs.placed_as(counts + few * in_groups * carriers * groups / carriers.sum())
    return rest.vector + (nudged - pairs.placed_as(counts))


class Invasions:
    """How fast a few users multiply. The closure makes that a nonlinear eigenvalue, so Arnoldi's method is repeated."""

    def __init__(self, pairs: PairFamily) -> None:
        self._pairs = pairs
        self._shape: Floats | None = None
        self.is_rough = False
        """Whether the sign of some rate stayed in doubt."""

    def growth_at(self, share: float, tolerance: float) -> float:
        """It is NaN where there is no drug-free state. The `tolerance` is relative."""
        found = drug_free_at(self._pairs, share)
        return np.nan if found is None else self._growth(*found, tolerance)

    def growth_beside(self, rest: Rest, tolerance: float) -> float:
        """Return that of a kind of use that an equilibrium lacks, or of use in a part of the network that lacks it."""
        without_traces = np.where(rest.vector > _TRACE, rest.vector, 0.0)
        return self._growth(Rest(without_traces, rest.share), self._pairs.system.using[:-1], tolerance)

    def _growth(self, rest: Rest, carriers: Flags, tolerance: float) -> float:
        pairs = self._pairs
        share = rest.share
        length = pairs.safe_length(rest)
        few = Rest(with_a_few(pairs, rest, carriers, _FEW), share)
        seeded = pairs.moved(few, length)
        for _ in range(_MOST_HALVINGS):  # A few must stay few.
            if abs(seeded[rest.vector == 0]).max(initial=0) < _MOST_GROWTH * _FEW:
                break
            length /= 2
            seeded = pairs.moved(few, length)
        foreign = (rest.vector == 0) & (seeded > 0) & ~self._left_behind(rest.vector)
        if not foreign.any():
            return -np.inf
        evenly = seeded[foreign] / seeded[foreign].max()

        def moved(amounts: Floats) -> Floats:
            vector = rest.vector.copy()
            vector[foreign] = _FEW * amounts
            return pairs.moved(Rest(vector, share), length)[foreign] / _FEW

        shape = evenly if self._shape is None else self._shape[foreign]
        growth = np.inf
        for _ in range(_MOST_ROUNDS):
            base = np.maximum(moved(shape + 1e-8 * evenly), 1e-12 * evenly)
            base /= base.max()
            image = moved(base)

            def product(direction: Floats, base: Floats = base, image: Floats = image) -> Floats:
                nudge = _NUDGE / abs(direction).max()
                return (moved(base * (1 + nudge * direction)) - image) / base / nudge

            mode = arnoldi(product, np.ones(len(base)), length)
            shape = abs(mode.shape) * base
            shape /= shape.max()
            change = abs(mode.rate.real - growth)
            growth = mode.rate.real
            if max(change, mode.doubt / 100) < max(tolerance * abs(growth), _NEUTRAL / (STEPS * length)):
                break
        else:
            self.is_rough |= change > abs(growth) / 10
        self._shape = np.zeros(len(foreign))
        self._shape[foreign] = shape
        return growth - 2 * _NEUTRAL / (STEPS * length)

    def _left_behind(self, drug_free: Floats) -> Flags:
        """Return the entries that only add up: those of the drug-free, and of states that are never left."""
        system = self._pairs.system
        nodes = system.nodes
        channels = nodes.channels
        states = np.arange(nodes.slots.shape[1])
        can_leave = (channels["source"][..., None] == states) & (channels["end_target"] > channels["first_target"])[
            ..., None
        ]
        is_final = ~can_leave.any(axis=1) & ~system.using[nodes.slots]
        is_inert = is_final[nodes.kinds] | (system.of_nodes(drug_free) > 0)
        marks = np.zeros(system.size)
        system.of_nodes(marks)[:] = is_inert
        ends = np.pad(is_inert, ((0, 1), (0, 0)))[system.ties.ends].swapaxes(2, 3)
        system.of_ties(marks)[:] = ends[:, 0, :, None] & ends[:, 1, None]
        return marks > 0

    def thresholds(self) -> tuple[list[float], bool | None]:
        """Return the shares at which growth changes sign, and whether it is negative before the first of them."""
        from scipy.optimize import brentq

        growths = {}
        for number, share in enumerate(_SCANNED[::-1].tolist()):
            report_progress("the network's threshold", number / len(_SCANNED))
            growths[share] = self.growth_at(share, 0.02)
        known = sorted(share for share, growth in growths.items() if not np.isnan(growth))

        def growth_at(share: float) -> float:
            return growths[share] if share in growths else self.growth_at(share, 1e-3)

        brackets = [(low, high) for low, high in pairwise(known) if (growths[low] < 0) != (growths[high] < 0)]
        found = [brentq(growth_at, low, high, xtol=1e-9) for low, high in brackets]
        return found, growths[known[0]] < 0 if known else None
