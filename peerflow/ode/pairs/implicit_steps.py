"""Steps of Radau IIA for stiff pair equations, which have too many unknowns for a Jacobian.

With its hazards held still, each node and each tie is a small Markov chain. Their generators make a block-diagonal
approximation to the Jacobian, and Anderson acceleration (Walker and Ni 2011) makes up for the coupling that it lacks.
Residuals and errors must be small both as they are, but for rounding, and after division by that approximation.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerflow.jit.compiler import large_kernel
from peerflow.model.arrays import Floats
from peerflow.numerics.runge_kutta import SMALLEST
from peerflow.ode import radau
from peerflow.ode.pairs.pair_slopes import apply_generator
from peerflow.ode.pairs.pair_steps import PAUSED, PairStepper, conclude_step, error_of_step
from peerflow.ode.pairs.pair_system import LANES, PairSystem, memory_error
from peerflow.runtime.event_schedule import EventSchedule, read_clock

_STIFF = 0.3
_STIFFEST = 1e14
"""Steps are implicit while their length times the fastest hazard is above the first. It never exceeds the second."""
MOST_STEPS = 2_000_000
_WORTH_IT = 100_000
"""Explicit steps. Fewer take less time than implicit ones would."""
_COST = 10
"""Of an implicit step, in explicit ones."""
_ITERATIONS = 60
_DEPTH = 16
"""How many iterates are blended."""
_ROUNDING = 32 * np.finfo(float).eps
_WORTH_FACTORING = 1.5
"""A step keeps its length, and so its matrices, until it could be this much longer."""
_OLDEST = 10
"""How many steps the same matrices may serve."""


class ImplicitStepper:
    """Takes steps in place of the explicit method, from where that has paused."""

    def __init__(self, system: PairSystem, stepper: PairStepper, schedule: EventSchedule, at_once: int) -> None:
        self._system = system
        self._stepper = stepper
        self._schedule = schedule
        self._at_once = at_once
        self._tries = 0
        self._factored_length = 0.0
        self._age = 0
        self._inverses: list[NDArray[Any]] = []
        """For the nodes and for the ties, of shape (modes, ..., states, states)."""
        self._exit_rates = np.zeros(0)
        self._last_step = (math.nan, 0.0, np.zeros(0))
        """Its end, its length and its rises."""

    def is_needed(self) -> bool:
        progress = self._stepper.progress[0]
        if not _STIFF < progress["length"] * self._fastest_hazard() < math.inf:
            return False
        if self._tries:
            return True
        steps_left = (self._stepper.times[-1] - progress["time"]) / progress["length"]
        states = self._system.nodes.slots.shape[1]
        vectors = 6 * _DEPTH + 50 + 10 * states**2
        shortage = memory_error(len(self._system.ties.ends) * LANES, states, vectors, self._at_once)
        if shortage and steps_left > MOST_STEPS:
            raise shortage
        return bool(steps_left > _WORTH_IT and not shortage)

    @np.errstate(all="ignore")  # An iterate may be so poor that it overflows.
    def advance(self, stop: float) -> int:
        """Try one step, and return what `conclude_step` does."""
        stages = self._stepper.stages
        progress = self._stepper.progress[0]
        time = float(progress["time"])
        length = float(min(progress["length"], stop - time, _STIFFEST / self._fastest_hazard()))
        if length != self._factored_length or self._age >= _OLDEST:
            self._factor(time, length)
        self._age += 1
        self._tries += 1
        progress["steps"] = _COST * self._tries  # The explicit steps before it do not show how slow the rest will be.
        rises = self._try_step(time, length)
        outcome = _conclude(self._system, self._stepper, self._schedule, stop, length)
        if outcome != PAUSED:
            return outcome
        if progress["time"] > time:
            self._last_step = (float(progress["time"]), length, rises)
            if progress["length"] < _WORTH_FACTORING * length:
                progress["length"] = length
        stages.slopes[0] = self._slope(float(progress["time"]), stages.start)
        return PAUSED

    def _fastest_hazard(self) -> float:
        return float(self._system.work.own[:, : self._system.nodes.channels.shape[1]].max(initial=0))

    def _try_step(self, time: float, length: float) -> Floats:
        """Fill the stages, with each entry's error in `spare`. Return the rises at Radau's three nodes."""
        stages = self._stepper.stages
        first_slope = self._slope(time, stages.start)
        rises, has_converged = self._solve_stages(time, length)
        stages.end[:] = stages.start + rises[-1]
        stages.slopes[:] = radau.SLOPES_FOR_STAGES @ rises / length
        defect = length * first_slope + radau.ERROR_WEIGHTS @ rises
        plain = abs(defect) / radau.EIGENVALUES[0].real - self._noise(length, self._sizes(rises))
        filtered = abs(self._divided(defect, 0))
        filtered[: self._system.first_node] = 0.0
        stages.spare[:] = np.maximum(plain, filtered) if has_converged else math.inf
        return rises

    def _solve_stages(self, time: float, length: float) -> tuple[Floats, bool]:
        start = self._stepper.stages.start
        rises = self._predicted(time, length)
        anderson = None
        for _ in range(_ITERATIONS):
            nodes = zip(time + radau.RADAU_NODES * length, start + rises, strict=True)
            residuals = length * np.array([self._slope(*node) for node in nodes]) - radau.SLOPES_AT_NODES @ rises
            modes = [self._divided(own, mode) for mode, own in enumerate(radau.INTO_MODES @ residuals)]
            correction = (radau.OUT_OF_MODES @ modes).real
            if not np.isfinite(correction).all():
                break
            sizes = self._sizes(rises)
            allowed = radau.CONVERGED * self._stepper.rtol * sizes
            is_balanced = (abs(residuals) <= allowed + self._noise(length, sizes)).all()
            if is_balanced and (abs(correction) <= allowed)[:, self._system.first_node :].all():
                return rises, True
            if anderson is None:
                weights = 1 / self._sizes(rises + correction)
                weights[: self._system.first_node] = 0.0
                anderson = _Anderson(weights)
            rises = anderson.accelerated(rises + correction, correction)
        return rises, False

    def _predicted(self, time: float, length: float) -> Floats:
        """Return the rises along the cubic of the last step, if that ended here."""
        ended, last_length, rises = self._last_step
        if ended != time:
            return np.zeros((3, self._system.size))
        shares = 1 + radau.RADAU_NODES * length / last_length
        return (shares[:, None] ** radau.POWERS - 1) @ radau.POLYNOMIAL @ rises

    def _sizes(self, rises: Floats) -> Floats:
        start = self._stepper.stages.start
        sizes = self._system.typical_sizes(np.maximum(abs(start), abs(start + rises[-1]))) + SMALLEST
        sizes[: self._system.first_node] += 1.0
        return sizes

    def _noise(self, length: float, sizes: Floats) -> Floats:
        """Return the rounding error in what flows through each entry during a step."""
        flows = self._exit_rates * sizes
        flows[: self._system.first_node] = abs(self._system.work.flows).sum()
        return _ROUNDING * length * flows

    def _slope(self, time: float, vector: Floats, moved: Floats | None = None) -> Floats:
        """Sums are compensated, so that the rounding of fast flows does not leak into slow changes."""
        slope, lost = np.zeros((2, len(vector)))
        _apply(self._system, self._schedule, time, vector, vector if moved is None else moved, slope, lost)
        return slope + lost

    def _chains(self, vector: NDArray[Any]) -> list[NDArray[Any]]:
        """Return views of the nodes' probabilities and of the ties', with those of one chain along the last axis."""
        nodes = self._system.of_nodes(vector)
        ties = self._system.of_ties(vector).reshape(-1, nodes.shape[1] ** 2, LANES)
        return [nodes, ties.swapaxes(1, 2)]

    def _factor(self, time: float, length: float) -> None:
        start = self._stepper.stages.start
        self._exit_rates = np.zeros(len(start))
        self._inverses = []
        for part, exit_rates in enumerate(self._chains(self._exit_rates)):
            identity = np.eye(exit_rates.shape[-1])
            generators = np.empty((*exit_rates.shape, len(identity)))
            unit = np.zeros(len(start))
            for state, column in enumerate(identity):
                self._chains(unit)[part][:] = column
                generators[..., state] = self._chains(self._slope(time, start, unit))[part]
            exit_rates[:] = abs(generators.diagonal(axis1=-2, axis2=-1))
            matrices = [eigenvalue * identity - length * generators for eigenvalue in radau.EIGENVALUES]
            self._inverses.append(np.linalg.inv(matrices))
        self._factored_length = length
        self._age = 0

    def _divided(self, vector: NDArray[Any], mode: int) -> NDArray[Any]:
        """Solve with one of the two matrices of Newton's method."""
        solved = vector / radau.EIGENVALUES[mode]
        for inverses, known, unknown in zip(self._inverses, self._chains(vector), self._chains(solved), strict=True):
            unknown[:] = np.einsum("...ij,...j->...i", inverses[mode], known)
        return solved


class _Anderson:
    """Finds the affine combination of the latest iterates for which that of their corrections is least."""

    def __init__(self, weights: Floats) -> None:
        self._weights = weights
        self._moves, self._changes = np.empty((2, _DEPTH, 3 * len(weights)))
        """From each iterate to the next, and in their weighted corrections."""
        self._products = np.zeros((_DEPTH, _DEPTH))
        self._count = 0
        self._last: tuple[Floats, Floats] | None = None

    def accelerated(self, iterate: Floats, correction: Floats) -> Floats:
        weighted = (correction * self._weights).ravel()
        last = self._last
        self._last = iterate, weighted
        if last is None:
            return iterate
        row = self._count % _DEPTH
        self._count += 1
        self._moves[row] = (iterate - last[0]).ravel()
        self._changes[row] = weighted - last[1]
        changes = self._changes[: self._count]
        products = self._products[: self._count, : self._count]
        products[row] = products[:, row] = changes @ changes[row]
        if not np.isfinite(products).all():
            return iterate
        norms = np.sqrt(products.diagonal()) + SMALLEST
        shares = np.linalg.lstsq(products / norms / norms[:, None], changes @ weighted / norms, rcond=1e-14)[0] / norms
        return iterate - (shares @ self._moves[: self._count]).reshape(iterate.shape)


@large_kernel('stiff equations for the method "pair"')
def _apply(
    system: PairSystem, schedule: EventSchedule, time: float, vector: Floats, moved: Floats, slope: Floats, lost: Floats
) -> None:
    read_clock(schedule.status, system.rates, time)
    apply_generator(system, vector, moved, slope, lost, lost[system.first_tie :])


@large_kernel('implicit steps for the method "pair"')
def _conclude(system: PairSystem, stepper: PairStepper, schedule: EventSchedule, stop: float, length: float) -> int:
    return conclude_step(system, stepper, schedule, stop, length, error_of_step(system, stepper))
