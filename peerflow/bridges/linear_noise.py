"""`linear_noise`: the spread of random runs around the ODE, to first order (van Kampen's expansion)."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np

from peerflow.formats.models.model_file import ModelLike
from peerflow.jit.host import memory_size
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.features import Lacks, refuse_unsupported
from peerflow.model.model import slots_in_use
from peerflow.model.setup import Setup
from peerflow.model.stages import staging_of
from peerflow.ode.vector_field import VectorField, refuse_unless_dense_fits
from peerflow.results.datasets import annotated, over_slots, slot_axes, time_axis
from peerflow.runtime.interventions import moments_after
from peerflow.runtime.spells import Intervention, Spell, spells_of
from peerflow.simulation.arguments.options import StartOptions, TimeOptions
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.cautions import meets_a_jump
from peerflow.simulation.execution import make_runs
from peerflow.simulation.job import new_job

if TYPE_CHECKING:
    import xarray

_MOST_STEPS = 20_000
_REACH = 3.0
_INSTANT = 1e-15
_SHORTEST = 1e-100
"""A spell is skipped if it lasts less than that share of the time, or than this."""
_ASTRAY = 1e-3
_MOST_IMPLICIT = 50
"""In slots. An implicit solver's matrix grows as their fourth power."""
_BYTES_FOR_A_PAIR = 32
"""Of compartments, at each time, with the copies that are made."""
LACKS: Lacks = {"state-dependent events": 'Use "ssa".'}


class LinearNoiseOptions(TimeOptions, StartOptions, total=False):
    pass


@takes_options()
def linear_noise(model: ModelLike, **options: Unpack[LinearNoiseOptions]) -> "xarray.Dataset":
    """Return the `mean` and `sd` of well-mixed runs in a large population, by the linear noise approximation.

    Both are in people, over `time` and `compartment`, and `group` where there are groups. `users_mean` and `users_sd`
    are for the `using` compartments together. The options are those of `simulate`.
    """
    import xarray

    job = new_job(model, "ode", options)
    model = job.model
    refuse_unsupported(model, "the linear noise", LACKS)
    settings = [job.setting()]
    setup = settings[0].setup
    if "population" not in options:
        setup.in_whole_people()  # The model's numbers then have to be people.
    _refuse_unless_it_fits(staging_of(model).setup(setup), job.times)
    mean = make_runs(job, settings).states[0]
    covariance, notes = covariances(setup, job.times, mean)
    people = {"units": "people"}
    variables = {
        "mean": (*over_slots(model, mean, "time"), people),
        "sd": (*over_slots(model, spread_of(covariance, np.eye(setup.table.slots)), "time"), people),
    }
    if model.using:
        using = slots_in_use(model)
        users = mean @ using
        spread = spread_of(covariance, using[None].astype(float))[:, 0]
        variables |= {"users_mean": (("time",), users, people), "users_sd": (("time",), spread, people)}
        if (users < 3 * spread).any():
            notes.append(
                "The users come within three standard deviations of none. Real runs can then die out, which this "
                "approximation does not show."
            )
    attrs = job.provenance(settings, analysis="linear_noise")
    return annotated(xarray.Dataset(variables, time_axis(model, job.times) | slot_axes(model), attrs), notes)


def _refuse_unless_it_fits(setup: Setup, times: Floats) -> None:
    refuse_unless_dense_fits(setup.table)
    if (size := _BYTES_FOR_A_PAIR * len(times) * setup.table.slots**2) > max(1e8, memory_size()):
        raise ModelError(
            f"the covariance of {setup.table.slots:,} compartments, counting each group, needs {size / 1e9:,.0f} GB "
            f"at {len(times):,} times. Use fewer groups or points."
        )


def covariances(setup: Setup, times: Floats, mean: Floats) -> tuple[Floats, list[str]]:
    """Return the covariance in people squared, of shape (times, slots, slots), and notes. `mean` is the ODE's path."""
    staging = staging_of(setup.model)
    staged = staging.setup(setup)
    _refuse_unless_it_fits(staged, times)
    path = _follow(staged, times)
    notes = _notes_on_jumps(staged, times, path)
    for corner in path.corners[:1]:
        name = list(setup.model.events)[corner.event]
        notes.append(
            f'At time {corner.time:g}, runs lie on both sides of a kink in "{name}", so the sd is only approximate.'
        )
    covariance = staging.fold(staging.fold(path.covariances).swapaxes(1, 2))
    # This solver can stall at a jump, step over a narrow peak, or lose a count in a deep trough.
    astray = ~(abs(staging.fold(path.means) - mean) <= _ASTRAY * (abs(mean) + 1)).all(axis=1)
    if astray.any():
        if np.isnan(path.means).any() and not notes:
            raise ModelError(
                f"the linear noise approximation cannot be integrated beyond time {path.steps[-1]:.6g}. Give an "
                "earlier end."
            )
        covariance[astray.argmax() :] = np.nan
        notes.append(
            f"The linear noise approximation departs from the ODE's trajectory by time {times[astray.argmax()]:.6g}, "
            "so its sd is NaN from then."
        )
    return covariance, notes


class _Path(NamedTuple):
    means: Floats
    covariances: Floats
    """At the output times, or NaN at those that were not reached."""
    steps: Floats
    """The times at which the solver's steps end."""
    ranges: Floats
    """The mean less and plus `_REACH` standard deviations, of shape (2, steps, slots)."""
    parameters: Floats
    """As they stood in each step."""
    corners: list[Intervention]
    """The events that are far from linear over the spread of runs."""


def _notes_on_jumps(setup: Setup, times: Floats, path: _Path) -> list[str]:
    """A corner does no harm to runs that pass it, so it counts only if they are still about it at the end."""
    lows = np.maximum(path.ranges[0], 0)
    highs = path.ranges[1]
    meets = partial(meets_a_jump, setup, [setup.table.flows], times=path.steps)
    met = meets(np.minimum(lows[:-1], lows[1:]), np.maximum(highs[:-1], highs[1:]), path.parameters[1:])
    if met.any():
        return [
            "A rate is discontinuous in the state, and runs reach the discontinuity from about time "
            f"{path.steps[met.argmax()]:.3g}. The linear noise approximation ignores it, so from then on its sd is "
            'wrong. Use "ssa" or "tau".'
        ]
    if meets(lows[-1:], highs[-1:], path.parameters[-1:], times=path.steps[-1:], bends=True).any():
        return [f"At time {times[-1]:g}, runs lie on both sides of a kink in a rate, so the sd is only approximate."]
    return []


def _follow(setup: Setup, times: Floats) -> _Path:
    """Solve dC/dt = J C + C J' + D beside the ODE. All that is returned is in people."""
    from scipy.integrate import LSODA, RK45

    slots = setup.table.slots
    changes = setup.table.stoichiometry
    rows, columns = np.triu_indices(slots)
    place = np.zeros((slots, slots), int)  # Of each entry of C in the solver's vector, which holds one triangle.
    place[rows, columns] = place[columns, rows] = slots + np.arange(len(rows))

    def slope(spell: Spell, field: VectorField, time: float, vector: Floats) -> Floats:
        field.set_time(spell.clamped(time))
        of_mean, of_covariance = field.noise_slopes(time, vector[:slots], vector[place], changes)
        return np.append(of_mean, of_covariance[rows, columns])

    start = np.append(setup.start.ravel() / setup.scale, np.zeros(len(rows)))
    method = LSODA if slots <= _MOST_IMPLICIT else RK45
    tolerances = {"rtol": 1e-8, "atol": 1e-13 * (start.sum() or 1.0)}
    found = np.full((len(times), len(start)), np.nan)
    steps = [0.0]
    means = [start[:slots]]
    variances = [np.zeros(slots)]
    parameters = [setup.parameters]
    vector = start
    corners = []
    for spell in spells_of(setup, times[-1]):
        first = spell.start
        last = min(spell.stop, times[-1])
        for intervention in spell.interventions:
            people = vector * setup.scale
            mean, covariance, is_straight = moments_after(intervention, people[:slots], people[place])
            vector = np.append(mean, covariance[rows, columns]) / setup.scale
            corners += [] if is_straight else [intervention]
        found[times == first] = vector
        if first == last:
            break
        if last - first <= _INSTANT * last + _SHORTEST:  # As before `t > 0` turns. The solver would refuse it.
            found[times == last] = vector
            continue
        solver = method(
            partial(slope, spell, VectorField(spell.setup, follows_time=True)), first, vector, last, **tolerances
        )
        for _ in range(_MOST_STEPS):
            with np.errstate(all="ignore"):
                solver.step()
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                break
            passed = slice(*np.searchsorted(times, [solver.t_old, solver.t], side="right"))
            found[passed] = solver.dense_output()(times[passed]).T
            steps.append(solver.t)
            means.append(solver.y[:slots].copy())
            variances.append(solver.y[place.diagonal()])
            parameters.append(spell.setup.parameters)
            if solver.t == last:
                break
        if steps[-1] < last:
            break
        vector = solver.y
    middle = np.array(means) * setup.scale
    reach = _REACH * np.sqrt(np.maximum(variances, 0) * setup.scale)
    ranges = np.array([middle - reach, middle + reach])
    found *= setup.scale
    return _Path(found[:, :slots], found[:, place], np.array(steps), ranges, np.array(parameters), corners)


def spread_of(covariance: Floats, sums: Floats) -> Floats:
    """Return the standard deviation of each weighted sum of slots, a row of `sums`, at each time."""
    return np.sqrt(np.maximum((sums @ covariance * sums).sum(axis=-1), 0))
