"""A model as SBML Level 3 Version 2, well mixed and in its own units. Groups and stages are spelled out."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from peerflow.formats.sbml import library, unused
from peerflow.formats.text import fit_for_xml
from peerflow.model.definition.description import first_dates
from peerflow.model.definition.entries import Schedule
from peerflow.model.errors import ModelError, warn
from peerflow.model.expressions.program import ACROSS_GROUPS, weights_in
from peerflow.model.expressions.syntax import COMPARISONS
from peerflow.model.model import Model, by_group, table_of
from peerflow.model.sentinels import NOWHERE
from peerflow.model.stages import staging_of
from peerflow.model.strata.groups import Labels
from peerflow.model.time.calendar import start_in, text_of

_CONSTANTS = ("pi", "time", "exponentiale", "avogadro", "true", "false", "inf", "infinity", "nan", "notanumber")
"""Words that libsbml's parser keeps for itself, in any case."""
_FUNCTIONS = {name: name for name in ("min", "max", "abs", "exp", "sqrt", "sin", "cos", "floor", "ceil")} | {
    "log": "ln"
}
_LOGIC = {"and": "&&", "or": "||"}
_LONGEST_REPEATED = 32


def sbml_of(model: Model) -> str:
    sbml = library()
    document = sbml.SBMLDocument(3, 2)
    if (dates := first_dates(model.schedules, model.events)) and not start_in(model.units.get("t", "")):
        warn(f"SBML has no dates, so times are counted from the first, {text_of(min(dates))}.")
    if model.ties or model.layers:
        warn("SBML has no networks, so the rules for ties and the layers are left out.")
    try:
        _SbmlWriter(staging_of(model).model, document.createModel()).write()
    except RecursionError:
        raise ModelError("an expression is too long to write as SBML. Split it into definitions.") from None
    return fit_for_xml(sbml.writeSBMLToString(document))


class _SbmlWriter:
    def __init__(self, model: Model, target: Any) -> None:
        self.model = model
        self.table = table_of(model)
        self.target = target
        self.taken: set[str] = set()
        self.totals: dict[tuple[int, int], str] = {}
        self.builder = self.table.builder()
        self.groups = range(self.table.groups)
        self.states = self._ids(model.compartments)
        self.parameters = self._ids(model.parameters)
        self.defined = self._ids(model.definitions)
        self.scheduled = self._ids(model.schedules)
        self.definitions = self.builder.include(self.table.definitions)

    def write(self) -> None:
        model = self.model
        target = self.target
        place = self._id("community")
        _fill(target, Id=self._id(model.name), Name=model.description or model.name)
        _fill(target.createCompartment(), Id=place, Size=1, SpatialDimensions=3, Constant=True)
        fixed = {"Compartment": place, "HasOnlySubstanceUnits": True, "BoundaryCondition": False, "Constant": False}
        for name, ids, starts in zip(model.compartments, self.states, by_group(model, model.compartments), strict=True):
            for species, start in zip(ids, starts, strict=True):
                _fill(
                    target.createSpecies(), Id=species, Name=model.labels.get(name, name), InitialAmount=start, **fixed
                )
        for row, (name, values) in enumerate(zip(model.parameters, by_group(model, model.parameters), strict=True)):
            for own_id, value in zip(self.parameters[row], values, strict=True):
                steady = row not in self.table.events.parameters
                _fill(
                    target.createParameter(), Id=own_id, Name=model.labels.get(name, name), Value=value, Constant=steady
                )
        tables = [schedule.by_group(len(self.groups)) for schedule in self.table.schedules]
        for group in self.groups:
            for ids, schedule, table in zip(self.scheduled, self.table.schedules, tables, strict=True):
                self._rule(ids[group], _pieces(schedule, table[:, group].tolist(), 0, len(schedule.times)))
            for index, (ids, step) in enumerate(zip(self.defined, self.definitions, strict=True)):
                self._rule(ids[group], self.number(step, group, by_name=self.definitions.index(step) != index))
        self._reactions()
        self._events()

    def _reactions(self) -> None:
        species = Labels(name for ids in self.states for name in ids)
        for ids, transition in zip(self._ids(self.model.transitions), self.table.transitions, strict=True):
            for group in self.table.strata.indices(transition.home).tolist():
                sides = (self.table.slots_of(places, group) for places in (transition.sources, transition.targets))
                self._reaction(ids[group], self.number(transition.rate, group), sides, species)
        for movement in self.table.movements:
            for row, (source, target) in enumerate(self.table.ends_of(movement).tolist()):
                if source != NOWHERE:
                    name = self._id(f"move_{species[source]}_to_{species[target]}")
                    self._reaction(name, self.number(movement.rate, row), ([source], [target]), species)

    def _reaction(self, name: str, law: str, sides: Iterable[list[int]], species: Labels) -> None:
        reaction = _fill(self.target.createReaction(), Id=name, Reversible=False)
        modifiers = {word for word in re.findall(r"\w+", law) if word in species}
        for slots, create in zip(sides, (reaction.createReactant, reaction.createProduct), strict=True):
            amounts = Counter(slot for slot in slots if slot != NOWHERE)
            for slot, amount in amounts.items():
                _fill(create(), Species=species[slot], Stoichiometry=amount, Constant=True)
                modifiers.discard(species[slot])
        for modifier in sorted(modifiers):
            _fill(reaction.createModifier(), Species=modifier)
        _fill(reaction.createKineticLaw(), Math=_parsed(law))

    def _events(self) -> None:
        events = self.table.events
        groups = len(self.groups)
        effects = self.builder.include(events.effects)
        triggers = self.builder.include(events.triggers)
        for number, (step, owner, primed) in enumerate(zip(triggers, events.owners, events.primed, strict=True)):
            event = _fill(
                self.target.createEvent(), Id=self._id(list(self.model.events)[owner]), UseValuesFromTriggerTime=False
            )
            _fill(event.createTrigger(), InitialValue=bool(primed), Persistent=False, Math=_parsed(self.test(step, 0)))
            if len(self.model.events) > 1:  # Events that are due together happen in the order written.
                _fill(event.createPriority(), Math=_parsed(str(len(triggers) - number)))
            for _, effect, place, in_state in events.assignments[events.assignments["event"] == owner].tolist():
                name = (self.states if in_state else self.parameters)[place // groups][place % groups]
                _fill(
                    event.createEventAssignment(),
                    Variable=name,
                    Math=_parsed(self.number(effects[effect // groups], effect % groups)),
                )

    def number(self, position: int, group: int, by_name: bool = True) -> str:
        """Return a step's value in one group, in libsbml's notation."""
        kind, inputs, value = self.builder.steps[position]
        if by_name and inputs and position in self.definitions:
            return self.defined[self.definitions.index(position)][group]
        if kind in ("state", "parameter", "lookup"):
            ids = {"state": self.states, "parameter": self.parameters, "lookup": self.scheduled}[kind]
            return ids[int(value)][group]
        if kind == "group":
            return str(group // value.stride % value.size)
        if not inputs:
            return f"({value!r})" if kind == "number" else "time"
        if kind in (*COMPARISONS, *_LOGIC, "not"):
            return f"piecewise(1, {self.test(position, group)}, 0)"
        if kind == "contacts":
            return self.number(inputs[0], group)
        if kind in ACROSS_GROUPS:
            return self._total(position, group) if kind in ("total", "total_along") else self._sum(position, group)
        operands = inputs[1:] if kind == "where" else inputs
        parts = [self.number(operand, group) for operand in operands]
        if kind == "where":
            return f"piecewise({parts[0]}, {self.test(inputs[0], group)}, {parts[1]})"
        if kind in _FUNCTIONS:
            return f"{_FUNCTIONS[kind]}({', '.join(parts)})"
        return f"(-{parts[0]})" if kind == "negate" else f"({parts[0]} {kind} {parts[1]})"

    def _sum(self, position: int, group: int) -> str:
        step = self.builder.steps[position]
        weights = weights_in(step, group, self.table.coupling)
        terms = [("" if own == 1 else f"{own!r} * ") + self.number(step.inputs[0], other) for other, own in weights]
        return f"({' + '.join(terms) or 0})"

    def _total(self, position: int, group: int) -> str:
        """A long sum gets a name, since every group that it covers would otherwise repeat it."""
        step = self.builder.steps[position]
        size, stride = step.value[:2] if step.kind == "total_along" else (len(self.groups), 1)
        if size <= _LONGEST_REPEATED:
            return self._sum(position, group)
        first = group - group // stride % size * stride
        if (position, first) not in self.totals:
            self.totals[position, first] = self._id(f"total_{len(self.totals) + 1}")
            self._rule(self.totals[position, first], self._sum(position, first))
        return self.totals[position, first]

    def test(self, position: int, group: int) -> str:
        kind, inputs, _ = self.builder.steps[position]
        if kind in COMPARISONS:
            return f"({self.number(inputs[0], group)} {kind} {self.number(inputs[1], group)})"
        if kind in _LOGIC:
            return f"({self.test(inputs[0], group)} {_LOGIC[kind]} {self.test(inputs[1], group)})"
        return f"(!{self.test(inputs[0], group)})" if kind == "not" else f"({self.number(position, group)} != 0)"

    def _rule(self, name: str, formula: str) -> None:
        _fill(self.target.createParameter(), Id=name, Constant=False)
        _fill(self.target.createAssignmentRule(), Variable=name, Math=_parsed(formula))

    def _ids(self, names: Iterable[str]) -> list[list[str]]:
        return [[self._id(f"{name}_{group}") for group in self.model.groups] or [self._id(name)] for name in names]

    def _id(self, name: str) -> str:
        plain = re.sub(r"^(?=\d|$)", "_", re.sub(r"\W", "_", name, flags=re.ASCII))
        if plain.lower() in _CONSTANTS:
            plain += "_"
        return unused(plain, self.taken)


def _pieces(schedule: Schedule, values: list[float], first: int, last: int) -> str:
    """Return a schedule from when `first` of its times have been reached until `last` have, split in halves."""
    times = schedule.times
    middle = (first + last) // 2
    if first < last:
        earlier = _pieces(schedule, values, first, middle)
        later = _pieces(schedule, values, middle + 1, last)
        return f"piecewise({earlier}, time < {times[middle]!r}, {later})"
    if schedule.between == "held" or first in (0, len(times)):
        return repr(values[max(first - 1, 0)])
    slope = (values[first] - values[first - 1]) / (times[first] - times[first - 1])
    return f"{values[first - 1]!r} + ({slope!r}) * (time - ({times[first - 1]!r}))"


def _parsed(formula: str) -> Any:
    tree = library().parseL3Formula(formula)
    assert tree is not None, formula
    return tree


def _fill(element: Any, **fields: Any) -> Any:
    for field, value in fields.items():
        getattr(element, f"set{field}")(value)
    return element
