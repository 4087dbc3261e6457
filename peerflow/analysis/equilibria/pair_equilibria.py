"""The equilibria of a network's pair equations at each value of one parameter, their stability, and its threshold.

There are too many unknowns for a Jacobian, so all is done by Krylov methods on a map of some Euler steps. Its fixed
points are the equilibria, and it damps their fast modes (Tuckerman and Barkley 2000).
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from peerflow.analysis.equilibria.drug_free import invasion_of
from peerflow.analysis.equilibria.mean_field_branches import Family
from peerflow.jit.compiler import large_kernel
from peerflow.jit.references import by_reference
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.sentinels import NO_ROW
from peerflow.ode.pairs.node_states import Needs, TiedPeople
from peerflow.ode.pairs.pair_slopes import pair_slopes
from peerflow.ode.pairs.pair_solutions import start_of
from peerflow.ode.pairs.pair_system import LANES, PairSystem, new_pair_system
from peerflow.progress.reporting import report_progress

_EULER_STEPS = 32
_NUDGE = 1e-7
_NEWTON_STEPS = 10
_RESIDUAL = 1e-10
_KRYLOV = 20
_MOST_SETTLING = 400
_MOST_HALVINGS = 8
_SCANNED = np.array([1e-6, 0.137, 0.268, 0.391, 0.511, 0.638, 0.757, 0.883, 1.0])
_FEW = 1e-11
"""The share of people who stand for a few."""
_MOST_GROWTH = 1e4
_TRACE = 1e-10
_RELATIVE_NUDGE = 1e-6
_MOST_ROUNDS = 40
_NEUTRAL = 1e-9
"""A disturbance does not grow, if a map adds less than this share to it."""


class EulerMap:
    def __init__(self, system: PairSystem) -> None:
        self.system = system
        self._reference = by_reference(system)
        self._slope = np.zeros(system.size)

    def set_parameters(self, parameters: Floats) -> None:
        constants = self.system.rates.constants
        constants[len(constants) - parameters.size :] = parameters.ravel()

    def __call__(self, vector: Floats, length: float, steps: int) -> Floats:
        moved = vector.copy()
        _step(self._reference, moved, self._slope, length, steps)
        return moved

    def safe_length(self, vector: Floats) -> float:
        """Return a step in which no tie near this vector can lose all of its probability of a state."""
        self(vector, 0.0, 1)
        nodes = self.system.nodes
        work = self.system.work
        heaviest = np.zeros(len(work.own))
        np.maximum.at(heaviest, self.system.ties.ends.ravel(), self.system.ties.weights)
        sources = np.hstack([nodes.channels["source"], nodes.links["source"]])
        reach = abs(work.influences).max(axis=(2, 3), initial=0)
        rates = abs(work.own[:-1])
        rates[:, nodes.channels.shape[1] :] *= heaviest[:-1, None] * reach[nodes.kinds]
        of_states = ((rates * (sources == state)[nodes.kinds]).sum(axis=1) for state in range(nodes.slots.shape[1]))
        return 1 / (2 * max(own.max() for own in of_states) or 1.0)


@large_kernel("the equilibria of a network")
def _step(system: PairSystem, vector: Floats, slope: Floats, length: float, steps: int) -> None:
    for _ in range(steps):
        pair_slopes(system, vector, slope)
        for entry in range(len(vector)):
            vector[entry] += length * slope[entry]


class Equilibrium(NamedTuple):
    """An equilibrium, or a guess at one, at a share of the parameter's range."""

    vector: Floats
    share: float


class Mode(NamedTuple):
    """A disturbance that keeps its shape."""

    rate: complex
    error: float
    """Of that rate."""
    shape: Floats


class PairFamily:
    def __init__(self, family: Family, people: TiedPeople) -> None:
        self.family = family
        self.people = people
        self.setup = family.setup_at(0.5)
        self.system = new_pair_system(self.setup, people, Needs())
        self._map = EulerMap(self.system)
        self._share = math.nan
        self.unknown = np.arange(self.system.size) >= self.system.first_node
        """Tallies and flows never settle. But a removed compartment that a rate reads must."""
        self.unknown[: self.setup.table.slots] = self.setup.table.read & ~self.system.mixture.living[:-1]
        is_using = self.system.using[self.system.nodes.slots][self.system.nodes.kinds]
        self.of_users = self.system.first_node + np.flatnonzero(is_using)
        self._changes_totals = family.changes_totals
        self._classes = self._conserved_classes()
        self._start = start_of(self.system, self.setup, people)
        """At the present share."""

    def _conserved_classes(self) -> Ints | None:
        """Label the entries of a vector so that probability moves only among those with the same label.

        Return None if every guess has the right sum in each class anyway: if the parameter changes none, and no
        attribute says who is in which.
        """
        from scipy.sparse.csgraph import connected_components

        system = self.system
        changes = self.setup.table.stoichiometry
        count, of_slots = connected_components((changes < 0) @ (changes > 0).T, connection="weak")
        pools_in_groups = self.people.pool_shares.reshape(-1, *self.setup.start.shape).any(axis=1).sum(axis=0)
        is_placed = pools_in_groups.max() > 1
        if self._changes_totals and (system.nodes.has_vacancies or is_placed or not self._can_deal_out(of_slots)):
            raise ModelError(
                "this parameter changes a conserved total through an initial assignment. The diagram of a network can "
                "follow that only where it allocates people at random to compartments that exchange nobody, and "
                'nobody is born or dies. Leave out network, or sweep it with "pair".'
            )
        if system.nodes.has_vacancies:
            self._refuse_placed_in_closed_class(of_slots)
            return None
        of_states = of_slots[system.nodes.slots]
        if not (self._changes_totals or (is_placed and np.ptp(of_states, axis=1).any())):
            return None
        of_nodes = np.pad(of_states[system.nodes.kinds], ((0, 1), (0, 0)))
        ends = of_nodes[system.ties.ends].swapaxes(2, 3)
        nodes = np.arange(len(of_nodes) - 1)[:, None]
        ties = len(nodes) + np.arange(system.ties.ends[:, 0].size).reshape(-1, 1, 1, LANES)
        labels = np.full(system.size, -1.0)
        system.of_nodes(labels)[:] = nodes * count**2 + of_nodes[:-1]
        system.of_ties(labels)[:] = (ties * count + ends[:, 0, :, None]) * count + ends[:, 1, None]
        return np.unique(labels, return_inverse=True)[1]

    def _refuse_placed_in_closed_class(self, classes: Ints) -> None:
        """Where people are born or die, equilibria do not remember who was placed in a class that nobody leaves."""
        table = self.setup.table
        living = np.repeat(table.living, table.groups)
        is_open = table.stoichiometry[:, living @ table.stoichiometry != 0].any(axis=1)
        groups = np.arange(table.slots) % table.groups
        shares = self.people.pool_shares
        for closed in np.setdiff1d(classes[living], classes[is_open]):
            members = classes == closed
            pools = shares[:, np.isin(groups, groups[members])].any(axis=1)
            if pools.any() and np.ptp(shares[pools] @ members) > 1e-9:
                raise ModelError(
                    "an attribute places people in compartments that nobody enters or leaves, while others are born or "
                    'die. The diagram of a network cannot follow that. Sweep the parameter with "pair".'
                )

    def _can_deal_out(self, classes: Ints) -> bool:
        """Tell whether each total is a sum over classes of slots, and each group keeps its size."""
        equations = self.family.equations
        totals = equations.whole(equations.totals)
        firsts = np.unique(classes, return_index=True)[1]
        starts = [self.family.setup_at(share).start.ravel() for share in (0, 1)]
        keeps_sizes = all(np.allclose(np.nan_to_num(self.counts(self.placed_as(own))), own) for own in starts)
        return keeps_sizes and np.allclose(totals, totals[:, firsts[classes]])

    def _with_totals(self, vector: Floats) -> Floats:
        """Return a vector with each class scaled to its sum at the start."""
        if self._classes is None:
            return vector
        sums = np.bincount(self._classes, vector)[self._classes]
        wanted = np.bincount(self._classes, self._start)[self._classes]
        return np.divide(vector * wanted, sums, out=self._start.copy(), where=sums > 0)

    def prevalence(self, vector: Floats) -> float:
        return float(vector[self.of_users].sum()) / len(self.people.pools)

    def counts(self, vector: Floats) -> Floats:
        """Return the people in each slot. A tally is NaN."""
        self._map(vector, 0.0, 1)
        slots = self.setup.table.slots
        return np.where(self.system.mixture.living[:-1] | self.unknown[:slots], self.system.work.counts[:-1], np.nan)

    def placed_as(self, counts: Floats) -> Floats:
        """Return independent people who keep their groups, and are spread over the compartments as some counts are."""
        groups = self.setup.table.groups
        living = (np.nan_to_num(counts) * self.system.mixture.living[:-1]).reshape(-1, groups)
        living = np.where(living.any(axis=0), living, living.sum(axis=1, keepdims=True))
        in_groups = self.people.pool_shares.reshape(-1, *living.shape).sum(axis=1, keepdims=True)
        chances = (in_groups * living / living.sum(axis=0)).reshape(len(in_groups), -1)
        return self.system.vector_of(np.nan_to_num(counts), chances[self.people.pools])

    def safe_length(self, equilibrium: Equilibrium) -> float:
        self._go_to(equilibrium.share)
        return self._map.safe_length(equilibrium.vector)

    def moved(self, equilibrium: Equilibrium, length: float) -> Floats:
        self._go_to(equilibrium.share)
        return np.where(self.unknown, self._map(self._with_totals(equilibrium.vector), length, _EULER_STEPS), 0.0)

    def _go_to(self, share: float) -> None:
        if share != self._share:
            self._map.set_parameters(self.family.parameters_at(share))
            if self._changes_totals:
                self._start = self.placed_as(self.family.setup_at(min(max(share, 0.0), 1.0)).start.ravel())
            self._share = share

    def sizes_of(self, vector: Floats) -> Floats:
        return self.system.typical_sizes(vector * self.unknown)

    def later(self, equilibrium: Equilibrium) -> Equilibrium:
        """Apply the map, with shorter steps if the hazards rise so fast that a probability would fall below 0."""
        length = self.safe_length(equilibrium)
        for _ in range(_MOST_HALVINGS):
            vector = self.moved(equilibrium, length)
            if vector.min() >= min(equilibrium.vector.min(), 0) - 1e-6:
                return equilibrium._replace(vector=vector)
            length /= 2
        return equilibrium

    def settled(self, equilibrium: Equilibrium, tolerance: float) -> Equilibrium:
        """Let time pass until a map changes the vector by little, or use has all but ended."""
        for _ in range(_MOST_SETTLING):
            before = equilibrium.vector
            equilibrium = self.later(equilibrium)
            is_still = (
                abs(equilibrium.vector - before) * self.unknown <= tolerance * self.sizes_of(equilibrium.vector)
            ).all()
            if is_still or 0 < self.prevalence(equilibrium.vector) < 1e-9 or not self.is_sound():
                break
        return equilibrium

    def is_sound(self) -> bool:
        """Tell whether the last vector to be moved had no bad rate, and room for its births."""
        return bool(self.system.verdict["bad_row"][0] == NO_ROW and not self.system.verdict["is_outgrown"][0])

    @np.errstate(all="ignore")  # A guess may be so poor that the map overflows.
    def corrected(self, guess: Equilibrium, normal: tuple[float, float] = (0.0, 1.0)) -> Equilibrium | None:
        """Return the equilibrium near a guess. Its prevalence and share move only at right angles to `normal`."""
        from scipy.sparse.linalg import LinearOperator, gmres

        length = self.safe_length(guess)
        equilibrium = guess._replace(vector=self.moved(guess, length))
        sizes = self.sizes_of(equilibrium.vector)
        divisors = np.where(sizes > 0, sizes, 1.0)
        weight = math.sqrt(len(sizes))  # The share then counts for as much as the whole vector.
        level = normal[0] * self.prevalence(guess.vector) + normal[1] * guess.share

        def residuals_at(own: Equilibrium) -> Floats:
            offside = normal[0] * self.prevalence(own.vector) + normal[1] * own.share - level
            return np.append((own.vector - self.moved(own, length)) / divisors, weight * offside)

        def shifted(change: Floats) -> Equilibrium:
            return Equilibrium(
                equilibrium.vector + sizes * change[:-1], equilibrium.share + change[-1] / weight * bool(normal[0])
            )

        def product(direction: Floats) -> Floats:
            nudge = _NUDGE / (abs(direction).max() or 1.0)
            return (residuals_at(shifted(nudge * direction)) - residuals) / nudge

        last = math.inf
        for number in range(_NEWTON_STEPS):
            residuals = residuals_at(equilibrium)
            worst = abs(residuals[:-1]).max() + abs(residuals[-1]) / weight
            if worst < _RESIDUAL:
                return equilibrium if self.is_sound() else None
            if not worst < (last if number > 2 else math.inf):
                break
            last = worst
            operator = LinearOperator((len(residuals),) * 2, product, dtype=float)
            equilibrium = shifted(gmres(operator, -residuals, rtol=1e-4, restart=3 * _KRYLOV, maxiter=3)[0])
            if abs(equilibrium.share - guess.share) > 0.5:
                break
        return None

    def leading_mode(self, equilibrium: Equilibrium) -> Mode:
        """Return the disturbance of an equilibrium that grows fastest."""
        length = self.safe_length(equilibrium)
        mode = self._leading_mode(equilibrium, length)
        if mode.rate.real > 0 and mode.rate.imag:  # It may have turned more than half way round in one map.
            return self._leading_mode(equilibrium, length / 8, mode.shape)
        return mode

    def _leading_mode(self, equilibrium: Equilibrium, length: float, shape: Floats | None = None) -> Mode:
        sizes = self.sizes_of(equilibrium.vector)
        divisors = np.where(sizes > 0, sizes, 1.0)
        base = self.moved(equilibrium, length)

        def product(direction: Floats) -> Floats:
            nudge = _NUDGE / (abs(direction).max() or 1.0)
            return (
                (
                    self.moved(Equilibrium(equilibrium.vector + nudge * sizes * direction, equilibrium.share), length)
                    - base
                )
                / divisors
                / nudge
            )

        if shape is None:  # A change of the parameter disturbs no total that is conserved.
            beside = Equilibrium(equilibrium.vector, equilibrium.share + (1e-3 if equilibrium.share < 0.5 else -1e-3))
            shape = (self.moved(beside, length) - base) / divisors
        for _ in range(4):
            mode = _arnoldi(product, shape, length)
            if abs(mode.rate.real) > 10 * mode.error:
                break
            shape = mode.shape
        return mode


def _arnoldi(product: Callable[[Floats], Floats], start: Floats, length: float) -> Mode:
    """Return the leading mode of a linear map of `_EULER_STEPS` Euler steps, as far as a few products show it."""
    if not start.any():
        return Mode(complex(-math.inf), 0.0, start)
    basis = np.zeros((_KRYLOV + 1, len(start)))
    hessenberg = np.zeros((_KRYLOV + 1, _KRYLOV))
    basis[0] = start / np.linalg.norm(start)
    for size in range(1, _KRYLOV + 1):
        image = product(basis[size - 1])
        for _ in range(2):
            parts = np.einsum("ij,j->i", basis[:size], image)
            image -= np.einsum("ij,i->j", basis[:size], parts)
            hessenberg[:size, size - 1] += parts
        hessenberg[size, size - 1] = math.sqrt(np.einsum("i,i", image, image))
        factors: Any
        factors, vectors = np.linalg.eig(hessenberg[:size, :size])
        rates = ((factors + 0j) ** (1 / _EULER_STEPS) - 1) / length
        leading = rates.real.argmax()
        residual = hessenberg[size, size - 1] * abs(vectors[-1, leading]) / (abs(factors[leading]) or 1.0)
        if residual < _NUDGE or hessenberg[size, size - 1] < _NUDGE:
            break
        basis[size] = image / hessenberg[size, size - 1]
    shape = np.einsum("ij,i->j", basis[:size], vectors[:, leading].real)
    return Mode(complex(rates[leading]), residual / (_EULER_STEPS * length), shape)


def drug_free_at(pairs: PairFamily, share: float) -> tuple[Equilibrium, Flags] | None:
    """Return that equilibrium, and the slots that carry use; or None if there is none."""
    setup = pairs.family.setup_at(share)
    try:
        invasion = invasion_of(setup)
    except ModelError:
        return None
    guess = pairs.settled(Equilibrium(pairs.placed_as(invasion.state * setup.scale), share), 1e-4)
    equilibrium = pairs.corrected(guess)
    return None if equilibrium is None or pairs.prevalence(equilibrium.vector) > 0 else (equilibrium, invasion.carriers)


def with_a_few(pairs: PairFamily, equilibrium: Equilibrium, carriers: Flags, few: float) -> Floats:
    """Return an equilibrium's vector, with a small probability added that each person is a carrier."""
    counts = np.nan_to_num(pairs.counts(equilibrium.vector))
    groups = pairs.setup.table.groups
    in_groups = np.tile(counts.reshape(-1, groups).sum(axis=0), len(counts) // groups)
    nudged = pairs.placed_as(counts + few * in_groups * carriers * groups / carriers.sum())
    return equilibrium.vector + (nudged - pairs.placed_as(counts))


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

    def growth_beside(self, equilibrium: Equilibrium, tolerance: float) -> float:
        """Return that of a kind of use that an equilibrium lacks, or of use in a part of the network that lacks it."""
        without_traces = np.where(equilibrium.vector > _TRACE, equilibrium.vector, 0.0)
        return self._growth(Equilibrium(without_traces, equilibrium.share), self._pairs.system.using[:-1], tolerance)

    def _growth(self, equilibrium: Equilibrium, carriers: Flags, tolerance: float) -> float:
        pairs = self._pairs
        share = equilibrium.share
        length = pairs.safe_length(equilibrium)
        few = Equilibrium(with_a_few(pairs, equilibrium, carriers, _FEW), share)
        seeded = pairs.moved(few, length)
        for _ in range(_MOST_HALVINGS):  # A few must stay few.
            if abs(seeded[equilibrium.vector == 0]).max(initial=0) < _MOST_GROWTH * _FEW:
                break
            length /= 2
            seeded = pairs.moved(few, length)
        foreign = (equilibrium.vector == 0) & (seeded > 0) & ~self._left_behind(equilibrium.vector)
        if not foreign.any():
            return -np.inf
        evenly = seeded[foreign] / seeded[foreign].max()

        def moved(amounts: Floats) -> Floats:
            vector = equilibrium.vector.copy()
            vector[foreign] = _FEW * amounts
            return pairs.moved(Equilibrium(vector, share), length)[foreign] / _FEW

        shape = evenly if self._shape is None else self._shape[foreign]
        growth = np.inf
        for _ in range(_MOST_ROUNDS):
            base = np.maximum(moved(shape + 1e-8 * evenly), 1e-12 * evenly)
            base /= base.max()
            image = moved(base)

            def product(direction: Floats, base: Floats = base, image: Floats = image) -> Floats:
                nudge = _RELATIVE_NUDGE / abs(direction).max()
                return (moved(base * (1 + nudge * direction)) - image) / base / nudge

            mode = _arnoldi(product, np.ones(len(base)), length)
            shape = abs(mode.shape) * base
            shape /= shape.max()
            change = abs(mode.rate.real - growth)
            growth = mode.rate.real
            if max(change, mode.error / 100) < max(tolerance * abs(growth), _NEUTRAL / (_EULER_STEPS * length)):
                break
        else:
            self.is_rough |= change > abs(growth) / 10
        self._shape = np.zeros(len(foreign))
        self._shape[foreign] = shape
        return growth - 2 * _NEUTRAL / (_EULER_STEPS * length)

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
