"""A likelihood that is evaluated wholly in compiled code, and has a gradient."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from peerflow.inference.gradients.adjoint import UNSOLVED
from peerflow.inference.gradients.filter_graphs import log_likelihood_graph
from peerflow.inference.gradients.model_graph import ModelGraph
from peerflow.inference.gradients.scalar_graphs import Graph, NoGradient
from peerflow.inference.gradients.tape import Composition, Recording, evaluate_rows, new_tape, recorded
from peerflow.inference.likelihoods.observed_data import Observation
from peerflow.jit.references import by_reference
from peerflow.model.arrays import Floats, Ints
from peerflow.model.expressions.program import Program
from peerflow.model.expressions.syntax import COMPARISONS
from peerflow.model.expressions.thresholds import straddling
from peerflow.model.features import entry_with
from peerflow.model.parameters.free_values import FreeValue
from peerflow.model.setup import Setup
from peerflow.model.stages import staging_of
from peerflow.runtime.spells import spells_of
from peerflow.runtime.threads import raise_if_abandoned

RTOL = 1e-9
_MOST_SPELLS = 5_000
_ROWS_AT_ONCE = 64
_JUMPING = (*COMPARISONS, "floor", "ceil", "and", "or", "not")
_AGREEMENT = 1e-4
_NUDGE = 0.02


class Densities(NamedTuple):
    """At some points."""

    logs: Floats
    gradients: Floats
    endings: Ints


class CompiledDensity:
    """The sum of a prior's tape and a likelihood's. Any number of threads may share one."""

    def __init__(self, prior: Recording, likelihood: Recording, rtol: float) -> None:
        self.prior = prior
        self.likelihood = likelihood
        self.rtol = rtol
        self._idle: list[Composition] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledDensity, (self.prior, self.likelihood, self.rtol)

    def new_target(self) -> Composition:
        """Return one for a single thread, which must not outlive this."""
        return by_reference(Composition(new_tape(self.prior), new_tape(self.likelihood, self.rtol)))

    def at(self, points: Floats, gradients: bool = False) -> Densities:
        """`points` has a row for each. Where an evaluation does not end soundly, the log density is -inf."""
        points = np.ascontiguousarray(points, float)
        slopes = np.zeros((len(points) * gradients, points.shape[1]))
        found = Densities(np.empty(len(points)), slopes, np.empty(len(points), np.int64))
        try:
            target = self._idle.pop()
        except IndexError:
            target = self.new_target()
        for first in range(0, len(points), _ROWS_AT_ONCE):
            raise_if_abandoned()
            rows = slice(first, first + _ROWS_AT_ONCE)
            evaluate_rows(target, points[rows], found.logs[rows], slopes[rows], found.endings[rows])
        self._idle.append(target)
        return found

    def pointwise(self, points: Floats) -> Floats:
        """Return for each point the log density of each observation. Its row is -inf if the evaluation fails."""
        target = self.new_target()
        places = self.likelihood.outputs[1:]
        found = np.empty((len(points), len(places)))
        last = Densities(np.empty(1), np.empty((0, points.shape[1])), np.empty(1, np.int64))
        for row, point in zip(found, points, strict=True):
            raise_if_abandoned()
            evaluate_rows(target, np.array([point], float), *last)
            row[:] = target.outer.values[places] if last.logs[0] > -np.inf else -np.inf
        return found


def compiled_likelihood(
    setup: Setup,
    anchor: Setup,
    free_values: Sequence[FreeValue],
    observations: Sequence[Observation],
    has_noise: bool,
) -> CompiledDensity:
    """Return it as a function of the free values, or raise `NoGradient`. The `anchor` has usual ones."""
    if entry := entry_with(setup.model, "state-dependent events"):
        raise NoGradient(f'the event "{entry[1]}" depends on the state')
    staging = staging_of(setup.model)
    end = max(observation.until for observation in observations)
    spells = spells_of(staging.setup(anchor), end, _MOST_SPELLS)
    if spells[-1].stop <= end:
        raise NoGradient("the rates switch too often")
    model = ModelGraph(Graph(), setup, free_values, spells)
    varying = {cell // setup.table.groups for cell in model.varying}
    _refuse_jumps(setup, varying, free_values, observations, has_noise)
    outputs = log_likelihood_graph(model, staging, observations, has_noise)
    size = len(free_values)
    graph = Graph()
    passed_on = recorded(graph, size, [graph.constant(0), *(graph.apply("input", value=own) for own in range(size))])
    return CompiledDensity(passed_on, recorded(model.graph, size, outputs), RTOL)


def check_against(compiled: CompiledDensity, reference: Callable[[Floats], float], values: Floats) -> None:
    """Raise `NoGradient` unless it gives what the method's own filter does, at some values and near them."""
    points = np.array([values, values * (1 + _NUDGE * np.cos(np.arange(len(values))))])
    found = compiled.at(points)
    for point, own, ending in zip(points, found.logs, found.endings, strict=True):
        expected = reference(point)
        if ending == UNSOLVED and expected > -np.inf:
            raise NoGradient("the equations are stiff")
        if own > -np.inf and not abs(own - expected) <= _AGREEMENT * (1 + abs(own)):
            raise NoGradient("the compiled likelihood is not accurate enough for this model")


def _refuse_jumps(
    setup: Setup,
    varying: set[int],
    free_values: Sequence[FreeValue],
    observations: Sequence[Observation],
    has_noise: bool,
) -> None:
    """`varying` has the parameters that depend on the free values.

    A bend, as in min or max, is no jump. But the linear noise follows the slopes by the state, which do jump there.
    """
    table = setup.table
    names = list(setup.model.parameters)
    programs = {
        "the time of an event": table.events.triggers,
        "a rate": table.flows,
        "an event": table.events.effects,
        "an initial assignment": table.initial_assignments,
    }
    programs |= {f'the observation of "{own.series}"': own.formula.program for own in observations}
    for what, program in programs.items():
        if rows := _tested(program, varying):
            raise NoGradient(f'{what} jumps as "{names[min(rows)]}" changes')
        is_fixed = program is table.initial_assignments and not any(own.in_start for own in free_values)
        if not is_fixed and straddling(program, compartments=len(setup.start), bends=has_noise).outputs:
            raise NoGradient(f"{what} has a threshold in the state")


def _tested(program: Program, rows: set[int]) -> set[int]:
    """Return those of some parameters that a comparison or a rounding reads, but not through the state."""
    stateful = program.resting_on("state")
    read: list[set[int]] = []
    found = set[int]()
    for position, (kind, inputs, value) in enumerate(program.steps):
        read.append({value} & rows if kind == "parameter" else set().union(*(read[operand] for operand in inputs)))
        if kind in _JUMPING and position not in stateful:
            found |= read[-1]
    return found
