"""`extinction`: whether and when drug use dies out."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from peerflow.analysis.extinction.method_options import WITH_PARTICLES, answer, job_for
from peerflow.formats.model_file import ModelLike
from peerflow.model.arrays import Floats
from peerflow.model.users import notes_on_restarting, refuse_start_without_users
from peerflow.runs.options import OPTIONS_OF
from peerflow.runs.result import Findings

if TYPE_CHECKING:
    import xarray

_OPTIONS_OF = {
    **{method: (*OPTIONS_OF[method], "points", "times", "client") for method in ("ssa", "tau", "abm")},
    "exact": ("most_people", "points", "times"),
    "splitting": WITH_PARTICLES,
}


def extinction(
    model: ModelLike,
    method: str = "ssa",
    *,
    population: float | None = None,
    end: float | None = None,
    points: int | None = None,
    times: Sequence[float] | Floats | None = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    runs: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    client: Any = None,
    particles: int | None = None,
    most_people: int | None = None,
    network: Any = None,
    mean_degree: float | None = None,
    exposure: str | None = None,
    weight: str | None = "weight",
) -> "xarray.Dataset":
    """Find when the `using` compartments are first all empty.

    Args:
        method: "ssa", "tau" or "abm", by simulation; "exact", from the master equation; or "splitting", where
            extinction is rare.
        end: The last time; 100 by default. For "splitting", how long the community has to forget its start.
        runs: 1,000 by default. For "splitting", the number of independent swarms; 16 by default.
        particles: For "splitting", how many in each swarm; 1,000 by default. Up to 8 times as many make the
            final descent, where it needs them.
        most_people: For "exact", where to cut off an open population. By default, where next to nothing is lost.

    The other options are those of `simulate`. "splitting" takes a network too.

    Every method gives `mean_time`, and all but "splitting" give `median_time` and the share `extinct` over `time`.
    Simulations give `extinction_time` over `run`, which is NaN for the `censored` runs that are still going at `end`.
    An estimate has a 95% interval in `_lower` and `_upper`. Where use can start again, times are those of the first
    passage, and `drug_free_share` is the share of the time until `end` with no users.

    A number that cannot be given is NaN, and `attrs["notes"]` says why.
    """
    job = job_for(_OPTIONS_OF, **locals())
    setting = job.setting()
    notes = notes_on_restarting(setting.setup, "Times are those of the first passage to it.")
    if method == "exact":
        from peerflow.analysis.extinction.exact_times import exact_extinction

        found = exact_extinction(job, setting.spelled_out().setup, most_people)
    elif method == "splitting":
        from peerflow.analysis.extinction.multilevel_splitting import splitting_extinction

        refuse_start_without_users(setting.setup)
        found = splitting_extinction(job, setting.spelled_out(), job.options["particles"])
        del job.options["points"]
    else:
        from peerflow.analysis.extinction.survival import simulated_extinction

        found = simulated_extinction(job, setting)
    return answer(job, setting, Findings(found.variables, notes + found.notes), analysis="extinction", method=method)
