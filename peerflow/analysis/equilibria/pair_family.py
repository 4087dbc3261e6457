"""The pair equations of a network at each value of one parameter: their equilibria, and the stability of those.

There are too many unknowns for a Jacobian, so all is done by Krylov methods on a map of some Euler steps.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from peerflow.analysis.equilibria.continuation import Family
from peerflow.model.arrays import Floats
from peerflow.model.sentinels import NO_ROW
from peerflow.ode.pairs.euler_map import EulerMap
from peerflow.ode.pairs.node_states import Needs, TiedPeople
from peerflow.ode.pairs.pair_system import new_pair_system

STEPS = 32
NUDGE = 1e-7
_NEWTON_STEPS = 10
_RESIDUAL = 1e-10
_KRYLOV = 20
_MOST_SETTLING = 400
_MOST_HALVINGS = 8


class Rest(NamedTuple):
    """An equilibrium, or a guess at one, at a share of the parameter's range."""

    vector: Floats
    share: float


class Mode(NamedTuple):
    """A disturbance that keeps its shape."""

    rate: complex
    doubt: float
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
        """Tallies and flows never rest. But a removed compartment that a rate reads must."""
        self.unknown[: self.setup.table.slots] = self.setup.table.read & ~self.system.mixture.living[:-1]
        is_using = self.system.using[self.system.nodes.slots][self.system.nodes.kinds]
        self._of_users = self.system.first_node + np.flatnonzero(is_using)

    def prevalence(self, vector: Floats) -> float:
        return float(vector[self._of_users].sum()) / len(self.people.pools)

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

    def safe_length(self, rest: Rest) -> float:
        self._go_to(rest.share)
        return self._map.safe_length(rest.vector)

    def moved(self, rest: Rest, length: float) -> Floats:
        self._go_to(rest.share)
        return np.where(self.unknown, self._map(rest.vector, length, STEPS), 0.0)

    def _go_to(self, share: float) -> None:
        if share != self._share:
            self._map.set_parameters(self.family.parameters_at(share))
            self._share = share

    def sizes_of(self, vector: Floats) -> Floats:
        return self.system.typical_sizes(vector * self.unknown)

    def later(self, rest: Rest) -> Rest:
        """Apply the map, with shorter steps if the hazards rise so fast that a chance would fall below 0."""
        length = self.safe_length(rest)
        for _ in range(_MOST_HALVINGS):
            vector = self.moved(rest, length)
            if vector.min() >= min(rest.vector.min(), 0) - 1e-6:
                return rest._replace(vector=vector)
            length /= 2
        return rest

    def settled(self, rest: Rest, tolerance: float) -> Rest:
        """Let time pass until a map changes the vector by little, or use has all but ended."""
        for _ in range(_MOST_SETTLING):
            before = rest.vector
            rest = self.later(rest)
            is_still = (abs(rest.vector - before) * self.unknown <= tolerance * self.sizes_of(rest.vector)).all()
            if is_still or 0 < self.prevalence(rest.vector) < 1e-9 or not self.is_sound():
                break
        return rest

    def is_sound(self) -> bool:
        """Tell whether the last vector to be moved had no bad rate, and room for its births."""
        return bool(self.system.verdict["bad_row"][0] == NO_ROW and not self.system.verdict["is_outgrown"][0])

    @np.errstate(all="ignore")  # A guess may be so poor that the map overflows.
    def corrected(self, guess: Rest, normal: tuple[float, float] = (0.0, 1.0)) -> Rest | None:
        """Return the equilibrium near a guess. Its prevalence and share move only at right angles to `normal`."""
        from scipy.sparse.linalg import LinearOperator, gmres

        length = self.safe_length(guess)
        rest = guess._replace(vector=self.moved(guess, length))
        sizes = self.sizes_of(rest.vector)
        divisors = np.where(sizes > 0, sizes, 1.0)
        weight = math.sqrt(len(sizes))  # The share then counts for as much as the whole vector.
        level = normal[0] * self.prevalence(guess.vector) + normal[1] * guess.share

        def residuals_at(own: Rest) -> Floats:
            offside = normal[0] * self.prevalence(own.vector) + normal[1] * own.share - level
            return np.append((own.vector - self.moved(own, length)) / divisors, weight * offside)

        def shifted(change: Floats) -> Rest:
            return Rest(rest.vector + sizes * change[:-1], rest.share + change[-1] / weight * bool(normal[0]))

        def product(direction: Floats) -> Floats:
            nudge = NUDGE / (abs(direction).max() or 1.0)
            return (residuals_at(shifted(nudge * direction)) - residuals) / nudge

        last = math.inf
        for number in range(_NEWTON_STEPS):
            residuals = residuals_at(rest)
            worst = abs(residuals[:-1]).max() + abs(residuals[-1]) / weight
            if worst < _RESIDUAL:
                return rest if self.is_sound() else None
            if not worst < (last if number > 2 else math.inf):
                break
            last = worst
            operator = LinearOperator((len(residuals),) * 2, product, dtype=float)
            rest = shifted(gmres(operator, -residuals, rtol=1e-4, restart=3 * _KRYLOV, maxiter=3)[0])
            if abs(rest.share - guess.share) > 0.5:
                break
        return None

    def leading_mode(self, rest: Rest) -> Mode:
        """Return the disturbance of an equilibrium that grows fastest."""
        length = self.safe_length(rest)
        mode = self._leading_mode(rest, length)
        if mode.rate.real > 0 and mode.rate.imag:  # It may have turned more than half way round in one map.
            return self._leading_mode(rest, length / 8, mode.shape)
        return mode

    def _leading_mode(self, rest: Rest, length: float, shape: Floats | None = None) -> Mode:
        sizes = self.sizes_of(rest.vector)
        divisors = np.where(sizes > 0, sizes, 1.0)
        base = self.moved(rest, length)

        def product(direction: Floats) -> Floats:
            nudge = NUDGE / (abs(direction).max() or 1.0)
            return (
                (self.moved(Rest(rest.vector + nudge * sizes * direction, rest.share), length) - base)
                / divisors
                / nudge
            )

        if shape is None:  # A change of the parameter disturbs no total that is conserved.
            beside = Rest(rest.vector, rest.share + (1e-3 if rest.share < 0.5 else -1e-3))
            shape = (self.moved(beside, length) - base) / divisors
        for _ in range(4):
            mode = arnoldi(product, shape, length)
            if abs(mode.rate.real) > 10 * mode.doubt:
                break
            shape = mode.shape
        return mode


def arnoldi(product: Callable[[Floats], Floats], start: Floats, length: float) -> Mode:
    """Return the leading mode of a linear map of `STEPS` Euler steps, as far as a few products show it."""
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
        rates = ((factors + 0j) ** (1 / STEPS) - 1) / length
        leading = rates.real.argmax()
        residual = hessenberg[size, size - 1] * abs(vectors[-1, leading]) / (abs(factors[leading]) or 1.0)
        if residual < NUDGE or hessenberg[size, size - 1] < NUDGE:
            break
        basis[size] = image / hessenberg[size, size - 1]
    shape = np.einsum("ij,i->j", basis[:size], vectors[:, leading].real)
    return Mode(complex(rates[leading]), residual / (STEPS * length), shape)
