"""`control`: the course of some parameters through time that makes a cost least."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np

from peerflow.analysis.control.forward_backward_sweep import ControlGrid, forward, new_control_grid, sweep_until_optimal
from peerflow.formats.models.model_file import ModelLike
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import Caveat, ModelError, warn
from peerflow.model.expressions.program import Program
from peerflow.model.expressions.switches import regimes_of
from peerflow.model.features import Lacks, refuse_unsupported
from peerflow.model.model import slot_names
from peerflow.model.parameters.free_values import FreeValue, read_free_values, with_free_values
from peerflow.model.setup import Setup, set_up
from peerflow.model.stages import staging_of
from peerflow.model.structure.quantities import quantity
from peerflow.model.structure.users import using_slots
from peerflow.model.time.model_times import notes_on_idle_times
from peerflow.results.datasets import (
    annotated,
    by_compartment,
    label_attrs,
    over_slots,
    refuse_names,
    slot_axes,
    time_axis,
)
from peerflow.results.provenance import provenance
from peerflow.runtime.spells import Spell, spell_at, spells_of
from peerflow.simulation.arguments.options import EndOptions, StartOptions, picked
from peerflow.simulation.arguments.output_times import output_times
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.arguments.timing import in_model_time
from peerflow.simulation.cautions import meets_a_jump

if TYPE_CHECKING:
    import xarray

LACKS: Lacks = {
    "state-dependent events": "The adjoint equations ignore how a control would change one. Write a smooth rate."
}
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


class ControlOptions(EndOptions, StartOptions, total=False):
    pass


class _Problem(NamedTuple):
    setup: Setup
    """With stages spelled out."""
    spells: list[Spell]
    controls: list[FreeValue]
    cost: Program
    times: Floats

    def grid(self, parts: int) -> ControlGrid:
        """Return one with so many steps between two of the times."""
        return new_control_grid(self.setup, self.spells, self.cost, self.controls, self.times, parts)

    def parameters_with(self, controls: Floats) -> Floats:
        """Return the parameters at each of the first few times, given a row of controls for each."""
        sets = with_free_values(self.setup.parameters, self.controls, controls)
        rows = self.setup.table.events.parameters
        if rows:
            sets[:, rows] = [spell_at(self.spells, time).setup.parameters[rows] for time in self.times[: len(sets)]]
        return sets

    def own_values(self) -> Floats:
        """Return the model's own value of each control, in each interval."""
        return np.tile([value.value for value in self.controls], (len(self.times) - 1, 1))


class _Solution(NamedTuple):
    controls: Floats
    states: Floats
    adjoints: Floats
    """These three have a row for each time."""
    cost: float
    gap: float
    sweeps: int
    parts: int


@takes_options()
def control(
    model: ModelLike,
    controls: Mapping[str, Sequence[float]],
    cost: str,
    *,
    points: int = 1001,
    tolerance: float = 1e-6,
    most_sweeps: int = 2000,
    **options: Unpack[ControlOptions],
) -> "xarray.Dataset":
    """Solve an optimal control problem: minimise the integral of a running cost along the ODE, from time 0 to `end`.

    Args:
        controls: The parameters that may change with time, each with its lowest and highest value.
        cost: An expression in the model's names, such as "U + 0.1 * u^2".
        points: How many evenly spaced times. Each control is held from one to the next.
        tolerance: The `gap` below which the sweeps have converged.
        most_sweeps: When to give up.

    The other options are those of `simulate`.

    The result has each control and compartment over `time`, with `adjoint` and `efficacy`, the share by which users
    have fallen since the start. `baseline` and `baseline_cost` are for the model's own values. `gap` is the share of
    the `cost` that better controls are estimated to save. If it is above `tolerance`, `converged` is False, with a
    warning.
    """
    import xarray

    model, checked, _, _, on_times = in_model_time(model, options)
    refuse_unsupported(model, "optimal control", LACKS)
    times = output_times(checked.get("end"), points, None)
    start = picked(checked, StartOptions)
    unstaged = set_up(model, **start)
    setup = staging_of(model).setup(unstaged)
    tolerance = values.positive("tolerance", tolerance)
    most_sweeps = values.whole("most_sweeps", most_sweeps, least=1)
    refuse_names(model, _NAMES, ["compartments"])
    chosen = read_free_values(setup, "controls", controls, None)
    _refuse_controls_in_events(setup, chosen)
    spells = spells_of(setup, times[-1]) if model.events else [Spell(0.0, np.inf, setup)]
    problem = _Problem(setup, spells, chosen, _running_cost(setup, chosen, cost), times)

    solution = _solve(problem, tolerance, most_sweeps)
    if solution.gap <= tolerance:
        notes = _notes_on_jumps(problem, solution)
    else:
        notes = [_note_on_failure(solution, most_sweeps)]
    for note in notes:
        warn(note, Caveat)

    on_times += notes_on_idle_times(model, times[-1], unstaged.parameters[None])
    recorded = {"end": times[-1], "points": points, **start}
    recorded |= {"controls": {value.name: (value.low, value.high) for value in chosen}, "cost": cost}
    recorded |= {"tolerance": tolerance, "most_sweeps": most_sweeps}
    attrs = {"analysis": "control"} | provenance(model, recorded)
    variables = _variables(unstaged, problem, solution, tolerance)
    return annotated(xarray.Dataset(variables, time_axis(model, times) | slot_axes(model), attrs), notes + on_times)


def _solve(problem: _Problem, tolerance: float, most_sweeps: int) -> _Solution:
    """Sweep until the controls are optimal, and again on a finer grid for as long as they need one."""
    grid = problem.grid(1)
    held = np.clip(problem.own_values(), *grid.bounds.T)
    forward(grid, held)
    _check_path(problem, problem.times[:1], held[:1], grid.states[grid.firsts[:1], 0])
    parts = _parts_for(problem.grid, held, 1)
    sweeps = 0
    while True:
        grid = problem.grid(parts)
        outcome = sweep_until_optimal(grid, held, tolerance, max(most_sweeps - sweeps, 1))
        held = outcome.controls
        sweeps += outcome.sweeps
        needed = _parts_for(problem.grid, held, parts)
        if needed == parts:
            break
        parts = needed
    held = np.vstack([held, held[-1]])
    states = grid.states[grid.firsts, 0]
    _check_events(problem, grid, "the best controls")
    _check_path(problem, problem.times, held, states)
    return _Solution(held, states, outcome.adjoints, outcome.cost, outcome.gap, sweeps, parts)


def _variables(unstaged: Setup, problem: _Problem, solution: _Solution, tolerance: float) -> dict[str, Any]:
    model = unstaged.model
    staging = staging_of(model)
    own = problem.own_values()
    baseline = problem.grid(_parts_for(problem.grid, own, solution.parts, must=False))
    baseline_cost = forward(baseline, own)
    _check_events(problem, baseline, "the model's own values")
    states = staging.fold(solution.states)

    variables: dict[str, Any] = {
        value.name: ("time", course, label_attrs(model, value.name))
        for value, course in zip(problem.controls, solution.controls.T, strict=True)
    }
    variables |= by_compartment(unstaged, ("time",), unstaged.scale * states.reshape(-1, *unstaged.start.shape))
    baseline_path = unstaged.scale * staging.fold(baseline.states[baseline.firsts, 0])
    variables["baseline"] = over_slots(model, baseline_path, "time")
    variables["adjoint"] = over_slots(model, solution.adjoints[:, : unstaged.table.slots], "time")  # Of a first stage.
    if model.using:
        users = states @ using_slots(model)
        if users[0] > 0:
            variables["efficacy"] = ("time",), 1 - users / users[0]
    return variables | {
        "cost": solution.cost,
        "baseline_cost": baseline_cost,
        "converged": solution.gap <= tolerance,
        "gap": solution.gap,
        "sweeps": solution.sweeps,
    }


def _note_on_failure(solution: _Solution, most_sweeps: int) -> str:
    advice = "Smooth any jump or corner in the rates and the cost"
    if solution.sweeps >= most_sweeps:
        advice += ", or raise most_sweeps"
    return (
        f"The forward-backward sweep did not converge. After {solution.sweeps:,}, better controls could still save an "
        f"estimated {solution.gap:.2g} of the cost, so these are only the best so far. {advice}."
    )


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


def _refuse_controls_in_events(setup: Setup, chosen: list[FreeValue]) -> None:
    events = setup.table.events
    in_events = {*events.parameters, *events.triggers.reads("parameter"), *events.effects.reads("parameter")}
    for free_value in chosen:
        if free_value.row in in_events:
            raise ModelError(
                f'controls: an event sets or reads "{free_value.name}". Give the event a parameter of its own, and '
                "let the rates read both."
            )


def _notes_on_jumps(problem: _Problem, solution: _Solution) -> list[str]:
    setup = problem.setup
    sets = problem.parameters_with(solution.controls)
    ends = np.array([solution.states[:-1], solution.states[1:]]) * setup.scale
    programs = [setup.table.flows, problem.cost]
    met = meets_a_jump(setup, programs, ends.min(axis=0), ends.max(axis=0), sets[:-1], problem.times)
    if not met[1:].any():
        return []
    return [
        f"A rate or the cost jumps with the state near time {problem.times[1:-1][met[1:].argmax()]:.4g}. The adjoint "
        "equations ignore that a control can move that moment, so better controls may exist. Smooth the jump."
    ]


def _parts_for(grid: Callable[[int], ControlGrid], controls: Floats, parts: int, must: bool = True) -> int:
    """Return how many steps each interval needs, so that twice as many change nothing."""
    coarse = grid(parts)
    coarse_cost = forward(coarse, controls)
    while coarse.states[:, 0].size <= _MOST_NUMBERS:
        fine = grid(2 * parts)
        fine_cost = forward(fine, controls)
        states = fine.states[fine.firsts, 0]
        with np.errstate(all="ignore"):
            close = abs(states - coarse.states[coarse.firsts, 0]).max() <= _ACCURACY * abs(states).max() < np.inf
        if close and not abs(fine_cost - coarse_cost) > 1e-5 * abs(fine_cost):
            return parts
        coarse = fine
        coarse_cost = fine_cost
        parts = 2 * parts
    if must:
        raise ModelError(
            f"the ODE cannot be integrated in {len(coarse.edges):,} steps. Either it is very stiff, or it grows "
            "without bound, or a rate or an event jumps or has no value for some controls within their bounds."
        )
    return parts


def _check_events(problem: _Problem, grid: ControlGrid, controls: str) -> None:
    """Refuse a path on which an event takes more people than there are."""
    model = problem.setup.model
    for step in np.flatnonzero(grid.events >= 0):
        before, after = grid.states[step : step + 2, 0]
        slots = grid.assignments["target"][grid.assignments["event"] == grid.events[step]]
        for slot in slots[after[slots] < -_ACCURACY * abs(before).max()]:
            message = f"with {controls}, this would set {slot_names(model)[slot]} to {after[slot]:.6g} at time "
            name = list(model.events)[grid.events[step]]
            raise model._origins.error("events", name, f"{message}{grid.edges[step]:.6g}. Check its expression.")


def _check_path(problem: _Problem, times: Floats, held: Floats, states: Floats) -> None:
    """Refuse controls under which a rate is negative, or the cost has no value."""
    setup = problem.setup
    sets = problem.parameters_with(held)
    shaped = np.maximum(states, 0).reshape(-1, *setup.start.shape)

    def along_path(program: Program) -> Floats:
        return setup.table.evaluate(program, shaped, sets.swapaxes(0, 1), 1.0, times[:, None]).reshape(len(times), -1)

    flows = along_path(setup.table.flows)
    good = np.isfinite(flows) & (flows >= -_ACCURACY * np.nan_to_num(flows).max(axis=0) - 1e-12)
    bad = ~good.all(axis=1) | ~np.isfinite(along_path(problem.cost)[:, 0])
    if not bad.any():
        return
    point = bad.argmax()
    case = ", ".join(f"{value.name} = {level:g}" for value, level in zip(problem.controls, held[point], strict=True))
    there = replace(setup, parameters=sets[point], case=case)
    people = states[point] * setup.scale
    if good[point].all():
        raise ModelError(f"the cost is not a finite number {there.describe(times[point], people)}.")
    row = int(np.argmin(good[point]))
    raise there.rate_error(row, flows[point, row], times[point], people)
