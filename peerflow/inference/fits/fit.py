"""`fit`: the values with which a model comes closest to a table, by least squares or by maximum likelihood."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, Unpack

from peerflow.formats.models.model_file import ModelLike
from peerflow.inference.data_options import DataSource
from peerflow.inference.fits.least_squares_fit import fit_least_squares
from peerflow.inference.likelihoods.likelihood_methods import OPTIONS_OF, MethodName
from peerflow.inference.likelihoods.problem import new_problem
from peerflow.model import values
from peerflow.model.errors import ModelError
from peerflow.model.parameters.free_values import Ranges
from peerflow.simulation.arguments.options import (
    ON_NETWORK,
    ClusterOptions,
    NetworkOptions,
    SeedOptions,
    StartOptions,
    Time,
    check_usable,
    given,
)
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.observing.formulas import names_a_distribution

if TYPE_CHECKING:
    import xarray


class FitOptions(StartOptions, SeedOptions, NetworkOptions, ClusterOptions, total=False):
    pass


@takes_options()
def fit(
    model: ModelLike,
    data: Any,
    free: Ranges,
    *,
    observe: Mapping[str, str] | None = None,
    method: MethodName | None = None,
    particles: int | None = None,
    loss: Literal["squares", "relative"] = "squares",
    weights: Mapping[str, float] | None = None,
    select: Mapping[str, Any] | str | None = None,
    sheet: str | int | None = None,
    origin: Time | None = None,
    period: float | None = None,
    starts: int = 32,
    intervals: Literal["profile", "bootstrap", "none"] | None = None,
    resamples: int | None = None,
    **options: Unpack[FitOptions],
) -> "xarray.Dataset":
    """Calibrate a model: estimate parameters and starting values from data. `load(result)` gives the fitted model.

    The ODE is fitted by least squares. With distributions in `observe`, the likelihood is maximised.

    Args:
        data: A CSV or xlsx file, a DataFrame, a mapping of columns, "tennessee" or "sacendu". It has a column "time"
            and one for each series, or the columns "series" and "value". It may add "t_end", "population", "weight" or
            "sd".
        free: The parameters and compartments to fit, each with its bounds; by default, a factor of 10 either side.
        observe: The expression for each series to fit, such as "U + A", "flow(overdose)" or "A + inflow(A)". By
            default every series is fitted, and its name is its expression. Or for each, a distribution, as in
            `likelihood`.
        method: With distributions, one of `likelihood`; "auto" by default.
        particles: In each run of a particle filter. By default, as many as the fit needs.
        population: How many people the model's starting values stand for. Compartments and flows are then in people.
        loss: "squares", or "relative" for the sum over series of norm(model - data) / norm(data).
        weights: A factor on each series' part of the loss.
        select: For a table of several places, the one to fit, as in `{"Entity": "North"}`. A list pools them.
        sheet: For a workbook, the sheet to read.
        origin: The table's time or date at which the model starts; 0 by default, or the first of years or dates.
        period: The length of time, from each row's own, over which flows were counted, if the table has no "t_end".
        parameters: Values that replace the model's own. `initial` does the same for starting values.
        starts: How many random points to search from.
        intervals: "profile" (the default for "squares"), "bootstrap" (the default for "relative") or "none".
        resamples: For "bootstrap"; 200 by default.
        seed: Of the starts and the resamples. By default a fresh one, kept in `attrs`.
        client: A Dask client, or a scheduler's address, among whose workers to share the starts and the intervals.

    The result has `estimate` with its 95% confidence interval, `at_bound` and `identifiable` over `name`; `observed`
    and `fitted` over `observation`; `rmse` over `series`; `start_loss` over `start`; and `loss` and `aic`. `baseline`
    and `baseline_loss` are for the model's own values. A fit by maximum likelihood has `log_likelihood`, whose negative
    is its loss, and what is `fitted` is expected from the observations at earlier times.
    """
    starts = values.whole("starts", starts, least=1)
    source = DataSource(data, select, origin, period, sheet)
    if method is None and not names_a_distribution(observe):
        if unusable := [*given(particles=particles), *(name for name in options if name in ON_NETWORK)]:
            raise ModelError(f"least squares cannot use {unusable[0]}. Give each series a distribution in observe.")
        return fit_least_squares(
            model,
            source,
            free,
            options,
            observe=observe,
            loss=loss,
            weights=weights,
            starts=starts,
            intervals=intervals,
            resamples=resamples,
        )
    from peerflow.inference.fits.likelihood_fit import fit_likelihood

    if unusable := list(given(loss=None if loss == "squares" else loss, weights=weights, resamples=resamples)):
        raise ModelError(f"a fit by maximum likelihood cannot use {unusable[0]}. That is an option of least squares.")
    method = method or "auto"
    check_usable(method, [*options, *given(particles=particles)], OPTIONS_OF)
    problem = new_problem(model, source, method, observe, options)
    return fit_likelihood(problem, free, method, starts, intervals or "profile", particles)
