"""`control`: the course of some parameters through time that makes a cost least."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.analysis.control.forward_backward_sweep import sweep_until_optimal
from peerflow.formats.model_file import ModelLike, load
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import Caveat, ModelError, warn
from peerflow.model.expressions.program import Program
from peerflow.model.expressions.switches import regimes_of
from peerflow.model.free_values import FreeValue, read_free_values, with_free_values
from peerflow.model.model import refuse_events
from peerflow.model.quantities import quantity
from peerflow.model.setup import Setup, set_up, with_schedules
from peerflow.model.stages import staging_of
from peerflow.model.users import using_slots
from peerflow.ode.adjoint import ControlGrid, forward, new_control_grid
from peerflow.runs.cautions import meets_a_jump
from peerflow.runs.options import given, output_times
from peerflow.runs.provenance import provenance
from peerflow.runs.result import annotated, by_compartment, label_attrs, over_slots, refuse_names, slot_axes, time_axis

if TYPE_CHECKING:
    import xarray

_NAMES = (
    "time",
    "group",
    "compartment",
    "cost",
    "baseline",
    "baseline_cost",
    "efficacy",
    "adjoint",
    "converged",
    "gap",
    "sweeps",
)
_ACCURACY = 1e-7
_MOST_NUMBERS = 4_000_000
"""Steps times slots."""


def control(
    model: ModelLike,
    controls: Mapping[str, Sequence[float]],
    cost: str,
    *,
    end: float | None = None,
    points: int = 1001,
    population: float | None = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    tolerance: float = 1e-6,
    most_sweeps: int = 2000,
) -> "xarray.Dataset":
    """Find the controls that minimise the integral of a running cost along the ODE, from time 0 to `end`.

    Args:
        controls: The parameters that may change with time, each with its lowest and highest value.
        cost: An expression in the model's names, such as "U + 0.1 * u^2".
        points: How many evenly spaced times. Each control is held from one to the next.
        tolerance: The `gap` below which the sweeps have converged.
        most_sweeps: When to give up.

    The other options are those of `simulate`.

    The result has each control and compartment over `time`, with `adjoint` and `efficacy`, the share by which users
    have fallen since the start. `baseline` and `baseline_cost` are for the model's own values. `gap` is the share of
    the `cost` that better controls promise to save. If it is above `tolerance`, `converged` is False, with a warning.
    """
    import xarray

    (model, parameters), times = with_schedules(load(model), parameters), output_times(end, points, None)
    unstaged, staging = set_up(model, population, parameters, initial), staging_of(model)
    setup = staging.setup(unstaged)
    tolerance, most_sweeps = values.positive("tolerance", tolerance), values.whole("most_sweeps", most_sweeps, least=1)
    refuse_events(model, "optimal control")
    refuse_names(model, _NAMES, ["compartments"])
    chosen = read_free_values(setup, "controls", controls, None)
    running = _running_cost(setup, chosen, cost)
    grid = partial(new_control_grid, setup, running, chosen, times)
    own = np.tile([free_value.value for free_value in chosen], (len(times) - 1, 1))
    held, parts, sweeps = np.clip(own, *grid(1).bounds.T), 1, 0
    _check_path(setup, chosen, running, times[:1], held[:1], setup.start.reshape(1, -1) / setup.scale)
    while (needed := _parts_for(grid, held, parts)) > parts or not sweeps:
        sweep, parts = grid(needed), needed
        found = sweep_until_optimal(sweep, held, tolerance, max(most_sweeps - sweeps, 1))
        held, sweeps = found.controls, sweeps + found.sweeps
    held, states = np.vstack([held, held[-1]]), sweep.states[sweep.firsts, 0]
    _check_path(setup, chosen, running, times, held, states)
    plain = grid(_parts_for(grid, own, parts, must=False))

    variables = {
        free_value.name: ("time", each, label_attrs(model, free_value.name))
        for free_value, each in zip(chosen, held.T, strict=True)
    }
    jumps = _notes_on_jumps(setup, running, with_free_values(setup.parameters, chosen, held), times, states)
    states = staging.fold(states)
    variables |= by_compartment(unstaged, ("time",), setup.scale * states.reshape(-1, *unstaged.start.shape))
    numbers = {"cost": found.cost, "baseline_cost": forward(plain, own), "converged": found.gap <= tolerance}
    paths = {
        "baseline": over_slots(model, setup.scale * staging.fold(plain.states[plain.firsts, 0]), "time"),
        "adjoint": over_slots(model, found.adjoints[:, : unstaged.table.slots], "time"),  # Of a first stage.
    }
    if model.using and (users := states @ using_slots(model))[0] > 0:
        paths["efficacy"] = ("time",), 1 - users / users[0]
    notes = jumps if numbers["converged"] else []
    if not numbers["converged"]:
        advice = "Smooth any jump or corner in the rates and the cost" + ", or raise most_sweeps" * (
            sweeps >= most_sweeps
        )
        notes.append(
            f"The sweeps did not converge. After {sweeps:,}, better controls still promise to save {found.gap:.2g} of "
            f"the cost, so these are only the best so far. {advice}."
        )
    for note in notes:
        warn(note, Caveat)
    options = given(end=times[-1], points=points, population=population, parameters=parameters, initial=initial)
    options |= {"controls": {free_value.name: (free_value.low, free_value.high) for free_value in chosen}, "cost": cost}
    options |= {"tolerance": tolerance, "most_sweeps": most_sweeps}
    result = xarray.Dataset(
        {**variables, **paths, **numbers, "gap": found.gap, "sweeps": sweeps},
        time_axis(model, times) | slot_axes(model),
        {"analysis": "control"} | provenance(model, options),
    )
    return annotated(result, notes)


def _running_cost(setup: Setup, chosen: list[FreeValue], text: object) -> Program:
    model = setup.model
    refuse_names(model, {free_value.name for free_value in chosen}.intersection(_NAMES), ["parameters"])
    cost = quantity(
        model, "", "cost", text, {free_value.name.partition("[")[0] for free_value in chosen if "[" in free_value.name}
    )
    if len(cost.counts):
        raise ModelError("cost: a running cost is a rate, so write a transition's rate in place of its flow.")
    for free_value in chosen:
        if free_value.row not in setup.table.flows.reads("parameter"):
            raise ModelError(f'controls: no rate depends on "{free_value.name}".')
        if free_value.row in regimes_of(setup.table.flows, cost.program).reads("parameter"):
            raise ModelError(
                f'controls: "{free_value.name}" sets a time at which something switches, so it cannot vary.'
            )
    return cost.program


def _notes_on_jumps(setup: Setup, cost: Program, sets: Floats, times: Floats, states: Floats) -> list[str]:
    ends = np.array([states[:-1], states[1:]]) * setup.scale
    met = meets_a_jump(setup, [setup.table.flows, cost], ends.min(axis=0), ends.max(axis=0), sets[:-1], times)
    note = (
        "A rate or the cost jumps with the state near time {:.4g}. The adjoint does not see that a control can move "
        "that moment, so better controls may exist. Smooth the jump."
    )
    return [note.format(times[1:-1][met[1:].argmax()])] if met[1:].any() else []


def _parts_for(grid: Callable[[int], ControlGrid], controls: Floats, parts: int, must: bool = True) -> int:
    """Return how many steps each interval needs, so that twice as many change nothing."""
    coarse = grid(parts)
    coarse_cost = forward(coarse, controls)
    while coarse.states[:, 0].size <= _MOST_NUMBERS:
        fine = grid(2 * parts)
        fine_cost, states = forward(fine, controls), fine.states[fine.firsts, 0]
        with np.errstate(all="ignore"):
            close = abs(states - coarse.states[coarse.firsts, 0]).max() <= _ACCURACY * abs(states).max() < np.inf
        if close and not abs(fine_cost - coarse_cost) > 1e-5 * abs(fine_cost):
            return parts
        coarse, coarse_cost, parts = fine, fine_cost, 2 * parts
    if must:
        raise ModelError(
            f"the ODE cannot be followed in {len(coarse.edges):,} steps. Either it is very stiff, or it grows without "
            "bound, or a rate jumps or has no value for some controls within their bounds."
        )
    return parts


def _check_path(
    setup: Setup, chosen: list[FreeValue], cost: Program, times: Floats, held: Floats, states: Floats
) -> None:
    """Refuse controls under which a rate is negative, or the cost has no value."""
    sets, shaped = (
        with_free_values(setup.parameters, chosen, held),
        np.maximum(states, 0).reshape(-1, *setup.start.shape),
    )
    flows, costs = (
        setup.table.evaluate(each, shaped, sets.swapaxes(0, 1), 1.0, times[:, None]).reshape(len(times), -1)
        for each in (setup.table.flows, cost)
    )
    good = np.isfinite(flows) & (flows >= -1e-7 * np.nan_to_num(flows).max(axis=0) - 1e-12)
    for point in np.flatnonzero(~good.all(axis=1) | ~np.isfinite(costs[:, 0])):
        case = ", ".join(
            f"{free_value.name} = {value:g}" for free_value, value in zip(chosen, held[point], strict=True)
        )
        there, row = replace(setup, parameters=sets[point], case=case), int(np.argmin(good[point]))
        if good[point].all():
            raise ModelError(
                f"the cost is not a finite number {there.describe(times[point], states[point] * setup.scale)}."
            )
        raise there.rate_error(row, flows[point, row], times[point], states[point] * setup.scale)
