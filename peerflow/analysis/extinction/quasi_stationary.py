"""`quasi_stationary`: what a community looks like for as long as drug use lasts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, Unpack

from peerflow.analysis.extinction.method_options import WITH_PARTICLES, Method, MethodOptions, answer, job_for
from peerflow.formats.models.model_file import ModelLike, load
from peerflow.model.structure.users import notes_on_restarting, refuse_start_without_users
from peerflow.results.datasets import Findings
from peerflow.runtime.held_rules import LACKS_UNLESS_HELD, with_steady_rules
from peerflow.simulation.arguments.options import EndOptions, EnsembleOptions, HeldOptions, NetworkOptions, StartOptions
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.job import Job
from peerflow.simulation.setting import Setting

if TYPE_CHECKING:
    import xarray


class QuasiStationaryOptions(
    EndOptions, StartOptions, EnsembleOptions, NetworkOptions, HeldOptions, MethodOptions, total=False
):
    pass


@takes_options()
def quasi_stationary(
    model: ModelLike, method: Literal["exact", "particles"] = "exact", **options: Unpack[QuasiStationaryOptions]
) -> "xarray.Dataset":
    """Find the quasi-stationary distribution: that to which a community settles, given that someone still uses.

    Args:
        method: "exact", from the master equation; or "particles", which also takes a network.
        end: For "particles", how long they run; 100 by default. The second half is used.
        runs: For "particles", the number of independent replicates; 16 by default.
        particles: How many in each replicate; 1,000 by default.
        most_people: For "exact", where to truncate an open population. By default, where the probability that is lost
            is negligible.
        at: For a model whose rules change, the time whose rules are held constant.

    The other options are those of `simulate`.

    The result has `mean` over `compartment`, `users_mean`, `probability` over `users`, and the `mean_time` to
    extinction from there with its inverse, `decay_rate`. "particles" adds 95% confidence intervals in `_lower` and
    `_upper`. A number that cannot be given is NaN, and `attrs["notes"]` says why.
    """
    job = job_for(model, method, options, {name: own.options for name, own in METHODS.items()})
    job, setting, findings = METHODS[method].solve(job)
    return answer(job.without_options("points"), setting, findings, analysis="quasi_stationary", method=method)


def _by_master_equation(job: Job) -> tuple[Job, Setting, Findings]:
    from peerflow.analysis.extinction.exact_quasi_stationary import exact_quasi_stationary

    setting = job.setting()
    steady, held, notes = _held(job, setting)
    found = exact_quasi_stationary(steady, held.spelled_out().setup, job.options.get("most_people"))
    return job.without_options("end"), setting, Findings(found.variables, notes + found.notes)


def _by_particles(job: Job) -> tuple[Job, Setting, Findings]:
    from peerflow.analysis.extinction.fleming_viot import particle_quasi_stationary

    setting = job.setting()
    steady, held, notes = _held(job, setting)
    found = particle_quasi_stationary(steady, held.spelled_out(), job.options["particles"])
    return job, setting, Findings(found.variables, notes + found.notes)


def _held(job: Job, setting: Setting) -> tuple[Job, Setting, list[str]]:
    """Return both with the rules held still, and notes."""
    setup = with_steady_rules(setting.setup, job.options.get("at"), "a quasi-stationary distribution")
    refuse_start_without_users(setup)
    notes = notes_on_restarting(setup, "This is the distribution before the first passage to it.")
    agents = setting.agents and replace(setting.agents, setup=setup)
    return replace(job, model=load(setup.model)), Setting(setup, agents), notes


METHODS: Mapping[str, Method] = {
    "exact": Method(("most_people",), _by_master_equation, LACKS_UNLESS_HELD),
    "particles": Method(("end", *WITH_PARTICLES), _by_particles, LACKS_UNLESS_HELD),
}
