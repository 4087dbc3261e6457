"""`quasi_stationary`: what a community looks like for as long as drug use lasts."""

from dataclasses import replace
from typing import TYPE_CHECKING, Literal, Unpack

from peerflow.analysis.extinction.method_options import WITH_PARTICLES, MethodOptions, answer, job_for
from peerflow.formats.models.model_file import ModelLike, load
from peerflow.model.structure.users import notes_on_restarting, refuse_start_without_users
from peerflow.results.datasets import Findings
from peerflow.runtime.held_rules import with_steady_rules
from peerflow.simulation.arguments.options import EndOptions, EnsembleOptions, HeldOptions, NetworkOptions, StartOptions
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.setting import Setting

if TYPE_CHECKING:
    import xarray

_OPTIONS_OF = {"exact": ("most_people",), "particles": ("end", *WITH_PARTICLES)}


class QuasiStationaryOptions(
    EndOptions, StartOptions, EnsembleOptions, NetworkOptions, HeldOptions, MethodOptions, total=False
):
    pass


@takes_options()
def quasi_stationary(
    model: ModelLike, method: Literal["exact", "particles"] = "exact", **options: Unpack[QuasiStationaryOptions]
) -> "xarray.Dataset":
    """Find the distribution to which a community settles, given that someone still uses.

    Args:
        method: "exact", from the master equation; or "particles", which also takes a network.
        end: For "particles", how long they run; 100 by default. The second half is used.
        runs: For "particles", the number of independent swarms; 16 by default.
        particles: How many in each swarm; 1,000 by default.
        most_people: For "exact", where to cut off an open population. By default, where next to nothing is lost.
        at: For a model whose rules change, the time whose rules are held still.

    The other options are those of `simulate`.

    The result has `mean` over `compartment`, `users_mean`, `probability` over `users`, and the `mean_time` to
    extinction from there with its inverse, `decay_rate`. "particles" adds 95% intervals in `_lower` and `_upper`.
    A number that cannot be given is NaN, and `attrs["notes"]` says why.
    """
    job = job_for(model, method, options, _OPTIONS_OF)
    own = job.setting()
    held = with_steady_rules(own.setup, job.options.get("at"), "a quasi-stationary distribution")
    setting = Setting(held, own.agents and replace(own.agents, setup=held))
    steady = replace(job, model=load(held.model))
    refuse_start_without_users(setting.setup)
    notes = notes_on_restarting(setting.setup, "This is the distribution before the first passage to it.")
    if method == "exact":
        from peerflow.analysis.extinction.exact_quasi_stationary import exact_quasi_stationary

        found = exact_quasi_stationary(steady, setting.spelled_out().setup, options.get("most_people"))
        job = job.without_options("end")
    else:
        from peerflow.analysis.extinction.fleming_viot import particle_quasi_stationary

        found = particle_quasi_stationary(steady, setting.spelled_out(), job.options["particles"])
    job = job.without_options("points")
    found = Findings(found.variables, notes + found.notes)
    return answer(job, own, found, analysis="quasi_stationary", method=method)
