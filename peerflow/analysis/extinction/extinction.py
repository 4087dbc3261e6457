"""`extinction`: whether and when drug use dies out."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Literal, Unpack

from peerflow.analysis.extinction.local_extinction import Stratification, stratification_of
from peerflow.analysis.extinction.method_options import WITH_PARTICLES, Method, MethodOptions, answer, job_for
from peerflow.formats.models.model_file import ModelLike
from peerflow.master_equation import EXACT_LACKS
from peerflow.model.features import lacking_changes, refuse_unsupported
from peerflow.model.structure.users import notes_on_restarting, refuse_start_without_users
from peerflow.results.datasets import Findings
from peerflow.simulation.arguments.declarations import Flag
from peerflow.simulation.arguments.options import (
    OPTIONS_OF,
    RANDOM_METHODS,
    CheckpointOptions,
    ClusterOptions,
    DrawOptions,
    EnsembleOptions,
    NetworkOptions,
    RandomMethod,
    StartOptions,
    TimeOptions,
)
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.job import Job
from peerflow.simulation.setting import Setting

if TYPE_CHECKING:
    import xarray


class ExtinctionOptions(
    TimeOptions,
    StartOptions,
    EnsembleOptions,
    NetworkOptions,
    ClusterOptions,
    CheckpointOptions,
    DrawOptions,
    MethodOptions,
    total=False,
):
    by: Annotated[
        str | None, Flag("Add local extinction and reintroduction for each label of this axis.", metavar="AXIS")
    ]


@takes_options()
def extinction(
    model: ModelLike,
    method: RandomMethod | Literal["exact", "splitting", "wkb"] = "ssa",
    **options: Unpack[ExtinctionOptions],
) -> "xarray.Dataset":
    """Find the time to extinction: when the `using` compartments are first all empty.

    Args:
        method: "ssa", "tau" or "abm", by simulation; "exact", from the master equation; "splitting", where
            extinction is rare; or "wkb", for how the time grows in large communities.
        end: The last time; 100 by default. For "splitting", the burn-in time.
        runs: 1,000 by default. For "splitting", the number of independent replicates; 16 by default.
        particles: For "splitting", how many in each replicate; 1,000 by default. Up to 8 times as many make the
            final descent, where it needs them.
        most_people: For "exact", where to truncate an open population. By default, where the probability that is lost
            is negligible.
        by: An axis, such as "town", for which to add local extinction. "group" stands for every group apart. It needs
            a simulation or "exact".

    The other options are those of `simulate`. "splitting" takes a network too.

    "wkb" gives the `action`: the mean time grows as exp(action * population). `path`, over `step`, is the most probable
    path to extinction. The other methods give `mean_time`, and all but "splitting" give `median_time` and the share
    `extinct` over `time`. Simulations give `extinction_time` over `run`, which is NaN for the `censored` runs that are
    still going at `end`. An estimate has a 95% confidence interval in `_lower` and `_upper`. Where use can start again,
    times are those of the first passage, and `drug_free_share` is the share of the time until `end` with no users.

    `by` adds, for each of the axis's labels: over `time`, the probability `local_extinct` that it has been without
    users at some moment, and the probability `drug_free` that it has none then; the mean number of `reintroductions`
    until `end`; `local_drug_free_share`, the share of that time with no users; and its `initial_size`. One that starts
    without users is locally extinct at time 0, and its first user is a reintroduction.

    A number that cannot be given is NaN, and `attrs["notes"]` says why.
    """
    job = job_for(model, method, options, {name: own.options for name, own in METHODS.items()})
    refuse_unsupported(job.model, f'the method "{method}"', METHODS[method].lacks)
    if "by" in options:
        job = job.with_options({"by": stratification_of(job.model, options["by"]).dimension})
    job, setting, findings = METHODS[method].solve(job)
    return answer(job, setting, findings, analysis="extinction", method=method)


def _by_simulation(job: Job) -> tuple[Job, Setting, Findings]:
    from peerflow.analysis.extinction.survival import simulated_extinction

    setting = job.setting()
    job.claim_checkpoint(job.provenance([setting], "extinction", job.method))
    return job, setting, _as_first_passage(job, setting, simulated_extinction(job, setting, _stratification(job)))


def _by_master_equation(job: Job) -> tuple[Job, Setting, Findings]:
    from peerflow.analysis.extinction.exact_local_extinction import exact_local_extinction
    from peerflow.analysis.extinction.exact_times import exact_extinction, with_later_rules

    job = with_later_rules(job)
    setting = job.setting()
    staged = setting.spelled_out().setup
    found = exact_extinction(job, staged, job.options.get("most_people"))
    if by := _stratification(job):
        local = exact_local_extinction(staged, job.times, by, job.options.get("most_people"))
        found = Findings(by.added_to(found.variables | local.variables, setting.setup), found.notes + local.notes)
    return job, setting, _as_first_passage(job, setting, found)


def _by_splitting(job: Job) -> tuple[Job, Setting, Findings]:
    from peerflow.analysis.extinction.multilevel_splitting import splitting_extinction

    setting = job.setting()
    refuse_start_without_users(setting.setup)
    found = splitting_extinction(job, setting.spelled_out(), job.options["particles"])
    return job.without_options("points"), setting, _as_first_passage(job, setting, found)


def _by_wkb(job: Job) -> tuple[Job, Setting, Findings]:
    from peerflow.analysis.extinction.wkb import wkb_extinction

    job = job.by("ode").without_options("end", "points", "rtol")
    setting = job.setting()
    return job, setting, wkb_extinction(setting.setup)


def _stratification(job: Job) -> Stratification | None:
    return stratification_of(job.model, job.options["by"]) if "by" in job.options else None


def _as_first_passage(job: Job, setting: Setting, found: Findings) -> Findings:
    notes = notes_on_restarting(
        job.with_drawn_unknown(setting.setup), "The times are first-passage times to that state."
    )
    return Findings(found.variables, notes + found.notes)


_OF_SIMULATION = ("end", "points", "times", "client", "checkpoint", "draws", "by")
_NEEDS_STEADY_RULES = lacking_changes('Use "exact" or "ssa".')
METHODS: Mapping[str, Method] = {
    **{name: Method((*OPTIONS_OF[name], *_OF_SIMULATION), _by_simulation) for name in RANDOM_METHODS},
    "exact": Method(("most_people", "end", "points", "times", "by"), _by_master_equation, EXACT_LACKS),
    "splitting": Method(("end", *WITH_PARTICLES), _by_splitting, _NEEDS_STEADY_RULES),
    "wkb": Method((), _by_wkb, _NEEDS_STEADY_RULES),
}
