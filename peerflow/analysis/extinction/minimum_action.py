"""The likeliest path between two states, and its action (Freidlin and Wentzell's large deviations).

With flows f and changes v, the Hamiltonian is H(x, p) = sum of f(x) (exp(p . v) - 1), and its Legendre transform is the
cost of moving at some velocity. That cost is summed by the midpoint rule over even steps of time, and made least by
Newton's method. Then the time is lengthened and the steps are halved, until the sum no longer changes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.progress.reporting import report_progress

_WANTED_ERROR = 2e-7
"""As a share of the action."""
_FIRST_SOFTENINGS = (1e-2, 1e-3, 1e-4)
_LAST_SOFTENINGS = (1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
"""A flow stays above about this share of its usual size, so that a path need not be kept from negative counts."""
_FEWEST_STEPS = 96
_MOST_WORK = 3e7
"""In steps times rows times dimensions."""
_MOST_STEPS = 30_000
_MOST_ITERATIONS = 1_000
_STALL = 20
_MOST_MOMENTUM_STEPS = 60


class NotConverged(Exception):
    """The search has not converged."""


class ActionProblem(NamedTuple):
    """Points are in coordinates that no conserved total ties together, with the path's end at 0."""

    linearise: Callable[[Floats], tuple[Floats, Floats]]
    """It gives the flows at some points, and their gradients."""
    changes: Floats
    """Of shape (rows, dimensions)."""
    usual_flows: Floats
    start: Floats
    slowest: float
    """The least rate at which a disturbance of either end grows or fades."""
    turning: float
    """The fastest at which one turns."""


class MinimumActionPath(NamedTuple):
    points: Floats
    momenta: Floats
    """One for each step."""
    step: float
    action: float
    error: float = np.inf


def least_action(problem: ActionProblem) -> MinimumActionPath:
    """Raise `NotConverged` if no minimum is found. Its `error` is an estimate, and may exceed the tolerance."""
    duration = 10 / problem.slowest
    steps = max(_FEWEST_STEPS, int(4 * duration * problem.turning))
    most = min(_MOST_WORK / problem.changes.size, _MOST_STEPS)
    if 4 * steps > most:
        raise NotConverged
    shares = (1 + np.tanh(np.linspace(4, -4, steps + 1)) / np.tanh(4)) / 2
    route = MinimumActionPath(
        np.outer(shares, problem.start), np.zeros((steps, len(problem.start))), duration / steps, np.inf
    )
    stages = len(_FIRST_SOFTENINGS) + 1 + len(_LAST_SOFTENINGS)
    for stage, softening in enumerate(_FIRST_SOFTENINGS):
        route = _at_rest(problem, route, softening, most / 4)
        report_progress("wkb", (stage + 1) / stages)
    route, correction, error = _refined(problem, route, most)
    gain = np.inf
    for stage, softening in enumerate(_LAST_SOFTENINGS, start=len(_FIRST_SOFTENINGS) + 1):
        report_progress("wkb", stage / stages)
        try:
            harder = _at_rest(problem, route, softening, 2 * most)
        except NotConverged:
            break
        gain = harder.action - route.action
        route = harder
        if abs(gain) < 2 * _WANTED_ERROR * route.action:
            break
    # What softening takes from the action falls tenfold each time, so a ninth of the last gain is still to come.
    return route._replace(action=route.action + correction + gain / 9, error=route.error + error + abs(gain) / 4)


def _at_rest(problem: ActionProblem, route: MinimumActionPath, softening: float, most: float) -> MinimumActionPath:
    """Lengthen the time until the path has come to rest at both ends."""
    route = _minimised(problem, route, softening)
    while len(route.momenta) <= most:
        longer = _minimised(problem, _lengthened(route, int(2 / problem.slowest / route.step) + 1), softening)
        if route.action - longer.action < max(softening / 10, _WANTED_ERROR / 4) * route.action:
            return route
        route = longer
    raise NotConverged


def _refined(problem: ActionProblem, route: MinimumActionPath, most: float) -> tuple[MinimumActionPath, float, float]:
    """Halve the steps. Return what Richardson's extrapolation adds to the action too, and its error."""
    estimate = route.action
    correction = 0.0
    error = np.inf
    while 2 * len(route.momenta) <= most and not error < _WANTED_ERROR * route.action:
        coarse = route
        route = _minimised(problem, _halved(route), _FIRST_SOFTENINGS[-1])
        correction = (route.action - coarse.action) / 3
        error = abs(route.action + correction - estimate) / (1 if error == np.inf else 4)
        estimate = route.action + correction
    return route, correction, error + route.error


def _lengthened(route: MinimumActionPath, steps: int) -> MinimumActionPath:
    ends = ((steps, steps), (0, 0))
    return route._replace(points=np.pad(route.points, ends, "edge"), momenta=np.pad(route.momenta, ends))


def _halved(route: MinimumActionPath) -> MinimumActionPath:
    points = np.repeat(route.points, 2, axis=0)
    return MinimumActionPath(
        (points[1:] + points[:-1]) / 2, np.repeat(route.momenta, 2, axis=0), route.step / 2, np.inf
    )


def _minimised(problem: ActionProblem, route: MinimumActionPath, softening: float) -> MinimumActionPath:
    """By Newton's method, damped as Levenberg and Marquardt's is."""
    from scipy.linalg import LinAlgError, solveh_banded

    route = _priced(problem, route, route.points, softening)
    damping = 1e-6
    tolerance = softening / 100 if softening > _FIRST_SOFTENINGS[-1] else _WANTED_ERROR / 1_000
    actions = []
    for _ in range(_MOST_ITERATIONS if route.action < np.inf else 0):
        # A path can slide along in time at almost no cost, which Newton's method is slow to finish.
        actions.append(route.action)
        if (
            len(actions) > _STALL
            and actions[-_STALL] - route.action < 100 * tolerance * route.action
            and damping < 1e-3
        ):
            return route._replace(error=_STALL * (actions[-_STALL] - route.action))
        gradient, bands = _derivatives(problem, route, softening)
        diagonal = abs(bands[0])
        while True:
            if damping > 1e6:
                raise NotConverged
            try:
                move = -solveh_banded(np.vstack([bands[0] + damping * diagonal, bands[1:]]), gradient, lower=True)
            except (LinAlgError, ValueError):
                damping *= 10
                continue
            hoped = -gradient @ move / 2
            if hoped < tolerance * route.action and damping < 1e-3:
                return route._replace(error=hoped)
            if better := _along(
                problem, route, np.pad(move.reshape(-1, len(problem.start)), ((1, 1), (0, 0))), softening
            ):
                route = better
                damping = max(damping / 10, 1e-12)
                break
            damping *= 10
    raise NotConverged


def _along(
    problem: ActionProblem, route: MinimumActionPath, move: Floats, softening: float
) -> MinimumActionPath | None:
    for share in (1, 0.4, 0.1):
        trial = _priced(problem, route, route.points + share * move, softening)
        if trial.action < route.action:
            return trial
    return None


def _softened(problem: ActionProblem, flows: Floats, softening: float) -> tuple[Floats, Floats, Floats]:
    """Return flows that are all above 0, with their first and second derivatives in the true ones."""
    floor = softening * problem.usual_flows
    root = np.hypot(flows, 2 * floor)
    soft = np.where(flows > 0, (root + flows) / 2, 2 * floor**2 / (root + abs(flows)))
    return soft, soft / root, 2 * floor**2 / root**3


def _priced(problem: ActionProblem, near: MinimumActionPath, points: Floats, softening: float) -> MinimumActionPath:
    """Return the route through some points. Its action is infinite if their cost cannot be found."""
    changes = problem.changes
    velocities = np.diff(points, axis=0) / near.step
    momenta = near.momenta.copy()
    with np.errstate(all="ignore"):
        flows = _softened(problem, problem.linearise((points[1:] + points[:-1]) / 2)[0], softening)[0]
        unsolved = np.arange(len(momenta))
        for _ in range(_MOST_MOMENTUM_STEPS if np.isfinite(flows).all() else 0):
            tilted = flows[unsolved] * np.exp(momenta[unsolved] @ changes.T)
            excess = velocities[unsolved] - tilted @ changes
            moves = (_inverses(changes, tilted) @ excess[..., None])[..., 0]
            largest = abs(moves @ changes.T).max(axis=1)
            momenta[unsolved] += moves * (np.log1p(largest) / np.maximum(largest, 1e-300))[:, None]
            unsolved = unsolved[~((moves * excess).sum(axis=1) < 1e-15 * problem.usual_flows.sum())]
            if not len(unsolved):
                costs = (momenta * velocities).sum() - (flows * np.expm1(momenta @ changes.T)).sum()
                return MinimumActionPath(points, momenta, near.step, float(near.step * costs))
    return near._replace(action=np.inf)


def _inverses(changes: Floats, tilted: Floats) -> Floats:
    """Return those of the Hamiltonian's second derivatives in the momenta."""
    diffusions = changes.T * tilted[:, None] @ changes
    sizes = np.sqrt(np.nan_to_num(diffusions.diagonal(axis1=1, axis2=2))) + 1e-150
    scales = sizes[:, :, None] * sizes[:, None]
    return np.linalg.inv(np.nan_to_num(diffusions / scales) + 1e-13 * np.eye(changes.shape[1])) / scales


def _derivatives(problem: ActionProblem, route: MinimumActionPath, softening: float) -> tuple[Floats, Floats]:
    """Return the action's gradient in the inner points, and the lower bands of its Hessian."""
    changes = problem.changes
    step = route.step
    middles = (route.points[1:] + route.points[:-1]) / 2
    flows, gradients = problem.linearise(middles)
    soft, first, second = _softened(problem, flows, softening)
    tilts = np.exp(route.momenta @ changes.T)
    weights = ((tilts - 1) * first)[:, None]
    h_x = (weights @ gradients)[:, 0]
    h_px = changes.T * (tilts * first)[:, None] @ gradients
    h_xx = gradients.swapaxes(1, 2) * ((tilts - 1) * second)[:, None] @ gradients
    nudge = 1e-7 * abs(problem.start).max()
    for index, direction in enumerate(np.eye(middles.shape[1])):  # The curvature only guides the search.
        h_xx[:, index] += (weights @ (problem.linearise(middles + nudge * direction)[1] - gradients))[:, 0] / nudge
    inverses = _inverses(changes, soft * tilts)
    unit = np.eye(middles.shape[1])
    before, after = (side * unit / step - h_px / 2 for side in (-1, 1))
    bend = -(h_xx + h_xx.swapaxes(1, 2)) / 8

    def block(left: Floats, right: Floats) -> Floats:
        return step * (left.swapaxes(1, 2) @ inverses @ right + bend)

    gradient = route.momenta[:-1] - route.momenta[1:] - step * (h_x[:-1] + h_x[1:]) / 2
    return gradient.ravel(), _bands(block(after, after)[:-1] + block(before, before)[1:], block(after, before)[1:])


def _bands(diagonal: Floats, below: Floats) -> Floats:
    """Return a block-tridiagonal matrix in LAPACK's lower form. The last block `below` lies outside it."""
    count, size, _ = diagonal.shape
    columns = np.concatenate([diagonal, below, np.zeros_like(below)], axis=1)
    own = np.arange(size)
    return columns[:, np.arange(2 * size)[:, None] + own, own].swapaxes(0, 1).reshape(2 * size, count * size)
