"""`simulate`: one model, by any method."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from peerflow.formats.model_file import ModelLike, load
from peerflow.kernels.streams import checked_seed
from peerflow.kernels.workers import Output
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup, set_up
from peerflow.runs.options import OPTIONS_OF, check_usable, given, output_times, thread_count
from peerflow.runs.result import labelled, new_output, provenance

if TYPE_CHECKING:
    import xarray

RTOL = 1e-10
ATOL = 1e-12
STEPS = 10_000


def simulate(
    model: ModelLike,
    method: str = "ode",
    *,
    end: float | None = None,
    points: int | None = None,
    times: Sequence[float] | Floats | None = None,
    population: float | None = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    flows: bool = False,
    threads: int | None = None,
    runs: int | None = None,
    seed: int | None = None,
    step: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    network: Any = None,
    mean_degree: float | None = None,
    exposure: str | None = None,
    weight: str | None = "weight",
) -> "xarray.Dataset":
    """Run a model from time 0, and return a variable for each compartment and definition.

    Args:
        model: A `Model`, a catalog name or a path.
        method: "ode" (adaptive), "dp5" (fixed step), "ssa" (exact), "tau" (leaping) or "abm" (on a network).
        end: The last time; 100 by default.
        points: How many evenly spaced output times, with 0 and `end`; 101 by default.
        times: The output times themselves, in place of `points`.
        population: How many people the model's starting values stand for. `initial` and results are then in people.
        parameters: Values that replace the model's own, by name.
        initial: Starting values that replace the model's own, by name.
        flows: Whether to add `flow`, each transition's cumulative total.
        threads: How many runs proceed at once; by default, one on each core.
        runs: For "ssa", "tau" and "abm", how many; 1 by default.
        seed: For the same methods. Run k depends on this and k alone. By default a fresh one, kept in `attrs`.
        step: For "dp5"; a ten-thousandth of the last time by default.
        rtol: For "ode"; 1e-10 by default.
        atol: For "ode", in the model's own units; 1e-12 by default.
        network: For "abm": a networkx graph, "complete" (the default), "random", "small-world", "scale-free" or
            "karate".
        mean_degree: Of a generated network; 8 by default.
        exposure: For "abm": "share" (the default), "count" or "per-tie".
        weight: The tie attribute that holds a tie's strength, or None to count all ties alike.
    """
    model = load(model)
    on_network = given(network=network, mean_degree=mean_degree, exposure=exposure, weight=weight)
    check_usable(method, given(runs=runs, seed=seed, step=step, rtol=rtol, atol=atol) | on_network)
    if flows not in (True, False):
        raise ModelError(f"flows must be True or False, not {flows!r}.")
    grid, threads = output_times(end, points, times), thread_count(threads)
    options: dict[str, Any] = {"end": grid[-1], "points": len(grid)} if times is None else {"times": grid}
    options |= given(population=population, parameters=parameters, initial=initial) | {"flows": flows} | on_network

    random, graph = "seed" in OPTIONS_OF[method], None
    if random:
        options["runs"] = 1 if runs is None else values.whole("runs", runs, least=1)
        seed = checked_seed(seed)
    output = new_output(model, grid, options.get("runs"), bool(flows))
    if seed is None:
        setup = set_up(model, population, parameters, initial)
        options |= _solve(method, setup, output, step, rtol, atol)
    elif method == "abm":
        from peerflow.abm.engine import simulate_agents
        from peerflow.abm.society import arrange

        society = arrange(model, seed, population, parameters, initial, **on_network)
        simulate_agents(society, output, seed, threads)
        setup, graph = society.setup, society.network
    else:
        from peerflow.gillespie.exact import simulate_exact
        from peerflow.gillespie.leap import simulate_leaping

        setup = set_up(model, population, parameters, initial).in_whole_people()
        (simulate_exact if method == "ssa" else simulate_leaping)(setup, output, seed, threads)
    return labelled(setup, output, random, {"method": method} | provenance(model, options, seed, graph))


def _solve(
    method: str, setup: Setup, output: Output, step: float | None, rtol: float | None, atol: float | None
) -> dict[str, float]:
    """Fill `output` from the ODE, and return the settings that were used."""
    from peerflow.ode.adaptive import solve_adaptive
    from peerflow.ode.fixed import solve_fixed

    if method == "dp5":
        step = (output.times[-1] or 1.0) / STEPS if step is None else values.positive("step", step)
        solve_fixed(setup, output, step)
        return {"step": step}
    rtol = RTOL if rtol is None else values.positive("rtol", rtol)
    atol = ATOL if atol is None else values.positive("atol", atol)
    if not 1e-14 <= rtol < 1:
        raise ModelError(f"rtol must be at least 1e-14 and below 1, not {rtol:g}.")
    solve_adaptive(setup, output, rtol, atol)
    return {"rtol": rtol, "atol": atol}
