"""`linear_noise`: the spread of random runs around the ODE, to first order (van Kampen's expansion)."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.formats.model_file import ModelLike
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.model import slots_in_use
from peerflow.model.setup import Setup
from peerflow.model.stages import chain_of
from peerflow.ode.field import Field
from peerflow.runs.job import Job
from peerflow.runs.result import annotated, over_slots, slot_axes, time_axis

if TYPE_CHECKING:
    import xarray

_MOST_STEPS = 20_000
_MOST_IMPLICIT = 50
"""In slots. An implicit solver's matrix grows as their fourth power."""


def linear_noise(
    model: ModelLike,
    *,
    population: float | None = None,
    end: float | None = None,
    points: int | None = None,
    times: Sequence[float] | Floats | None = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
) -> "xarray.Dataset":
    """Return the `mean` and `sd` that well-mixed runs have in a large population, without making any.

    Both are in people, over `time` and `compartment`, and `group` where there are groups. `users_mean` and `users_sd`
    are for the `using` compartments together. The options are those of `simulate`.
    """
    job = Job(method="ode", **locals())
    import xarray

    model, settings = job.model, [job.setting()]
    setup = settings[0].setup
    if population is None:
        setup.in_whole_people()  # The model's numbers then have to be people.
    mean = job.run(settings).states[0]
    covariance, people = covariances(setup, job.times), {"units": "people"}
    variables = {
        "mean": (*over_slots(model, mean, "time"), people),
        "sd": (*over_slots(model, spread_of(covariance, np.eye(setup.table.slots)), "time"), people),
    }
    notes = []
    if model.using:
        using = slots_in_use(model)
        users, spread = mean @ using, spread_of(covariance, using[None].astype(float))[:, 0]
        variables |= {"users_mean": (("time",), users, people), "users_sd": (("time",), spread, people)}
        if (users < 3 * spread).any():
            notes.append(
                "The users come within three standard deviations of none. Real runs can then die out, which this "
                "approximation does not show."
            )
    attrs = job.provenance(settings, analysis="linear_noise")
    return annotated(xarray.Dataset(variables, time_axis(model, job.times) | slot_axes(model), attrs), notes)


def covariances(setup: Setup, times: Floats) -> Floats:
    """Solve dC/dt = J C + C J' + D beside the ODE. Return C in people squared, of shape (times, slots, slots)."""
    from scipy.integrate import LSODA, RK45

    if setup.model.stages:
        chain = chain_of(setup.model)
        return chain.fold(chain.fold(covariances(chain.setup(setup), times)).swapaxes(1, 2))
    field, slots = Field(setup), setup.table.slots
    changes, (rows, columns) = field.stoichiometry, np.triu_indices(slots)
    place = np.zeros((slots, slots), int)  # Of each entry of C in the solver's vector, which holds one triangle.
    place[rows, columns] = place[columns, rows] = slots + np.arange(len(rows))

    def slope(time: float, vector: Floats) -> Floats:
        flows, gradients = field.linearise(np.maximum(vector[:slots], 0))
        if not np.isfinite(gradients).all():
            raise ModelError(f"a rate has no finite slope {setup.describe(time, vector[:slots] * setup.scale)}.")
        pulled = changes @ gradients @ vector[place]
        return np.append(changes @ flows, (pulled + pulled.T + changes * flows @ changes.T)[rows, columns])

    start = np.append(setup.start.ravel() / setup.scale, np.zeros(len(rows)))
    method = LSODA if slots <= _MOST_IMPLICIT else RK45
    solver = method(slope, 0, start, times[-1], rtol=1e-8, atol=1e-13 * (start.sum() or 1.0))
    result = np.zeros((len(times), slots, slots))
    for _ in range(_MOST_STEPS):
        if solver.t >= times[-1]:
            return result * setup.scale
        with np.errstate(all="ignore"):
            solver.step()
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            break
        passed = slice(*np.searchsorted(times, [solver.t_old, solver.t], side="right"))
        result[passed] = solver.dense_output()(times[passed]).T[:, place]
    raise ModelError(f"the linear noise cannot be followed beyond time {solver.t:.6g}. Give an earlier end.")


def spread_of(covariance: Floats, sums: Floats) -> Floats:
    """Return the standard deviation of each weighted sum of slots, a row of `sums`, at each time."""
    return np.sqrt(np.maximum((sums @ covariance * sums).sum(axis=-1), 0))
