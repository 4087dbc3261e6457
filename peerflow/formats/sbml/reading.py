"""An SBML file as the keys of a model. Each species becomes a compartment that holds its amount."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.parsers import expat

from peerflow.formats.files import LARGEST_MODEL
from peerflow.formats.sbml import library, unused
from peerflow.formats.sbml.event_order import SbmlEvent, event_keys, names_read
from peerflow.formats.sbml.mathml import Translator
from peerflow.formats.sbml.net_rates import both_ways, can_be_negative, tidy
from peerflow.formats.text import read_xml
from peerflow.model.equations import write
from peerflow.model.errors import ModelError, Origins, warn
from peerflow.model.expressions import syntax
from peerflow.model.expressions.syntax import KEYWORDS, Apply
from peerflow.model.model import Model
from peerflow.model.setup import set_up

_DEEPEST = 5_000
_RESERVED = {"t", "time", "run", "flow", "transition", *KEYWORDS}


def read_sbml(path: Path) -> dict[str, Any]:
    sbml, text = library(), read_xml(path, LARGEST_MODEL)
    try:
        _check_shape(text)
        document = sbml.readSBMLFromString(text)
        for error in map(document.getError, range(document.getNumErrors())):
            if error.isError() or error.isFatal():
                raise ModelError(f"line {error.getLine()} is not valid SBML. {' '.join(error.getMessage().split())}")
        if document.getModel() is None:
            raise ModelError("there is no SBML model in it.")
        _refuse_the_rest(document)
        return _Reader(document.getModel()).keys()
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def _check_shape(text: str) -> None:
    """libsbml crashes on a very deep tree, and it makes one of a very long sum."""
    parser, children = expat.ParserCreate(), [0]

    def start(tag: str, attributes: dict[str, str]) -> None:
        children[-1] += children[-1] > 0
        children.append(int(tag.endswith("apply")))
        signs = len(re.findall(r"[-+*/^(]", attributes.get("formula", "")))  # Level 1 has its mathematics as text.
        if sum(children) + len(children) + signs > _DEEPEST:
            raise ModelError(f"line {parser.CurrentLineNumber} is more than {_DEEPEST:,} elements or operands deep.")

    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: children.pop()
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ModelError(f"line {error.lineno} is not valid SBML: {expat.ErrorString(error.code)}.") from None


def _refuse_the_rest(document: Any) -> None:
    model, found = document.getModel(), []
    for package in (document.getPlugin(index).getPackageName() for index in range(document.getNumPlugins())):
        if document.getLevel() > 2 and document.getPackageRequired(package) and package != "l3v2extendedmath":
            found.append(f'the package "{package}"')
    found += ["a constraint"] * bool(model.getNumConstraints())
    found += ["a conversion factor"] * any(each.isSetConversionFactor() for each in (model, *model.getListOfSpecies()))
    for rule in model.getListOfRules():
        found += ["an algebraic rule"] * rule.isAlgebraic() + [
            f'a rate rule (for "{rule.getVariable()}")'
        ] * rule.isRate()
    for reaction in model.getListOfReactions():
        faults = ["a fast reaction"] * reaction.getFast() + ["no kinetic law"] * (not reaction.isSetKineticLaw())
        for party in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            amount = party.getStoichiometry()
            faults += ["stoichiometryMath"] * party.isSetStoichiometryMath()
            faults += [f"a stoichiometry of {amount:g}"] * (not (amount.is_integer() and amount >= 0))
        found += [f'{fault} (in "{reaction.getId()}")' for fault in faults]
    for event in model.getListOfEvents():
        faults = (
            ["a delay"] * _is_delayed(event)
            + ["a priority that is not a number"] * (_priority(event) is None)
            + ["no trigger"] * (not event.isSetTrigger())
        )
        faults += ["a new compartment size"] * any(
            model.getCompartment(each.getVariable()) for each in event.getListOfEventAssignments()
        )
        found += [f'{fault} (in the event "{event.getId()}")' for fault in faults]
    if found:
        raise ModelError(f"it has {', and '.join(dict.fromkeys(found))}, which peerflow does not support.")


class _Reader:
    def __init__(self, model: Any) -> None:
        self.model, self.translator = model, Translator(model)
        self.rules = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules()}
        self.initial = {each.getSymbol(): each.getMath() for each in model.getListOfInitialAssignments()}
        self.symbols = [*model.getListOfSpecies(), *model.getListOfParameters(), *model.getListOfCompartments()]
        ids = [each.getId() for each in (*self.symbols, *model.getListOfReactions())]
        self.taken = {*ids, *_RESERVED}
        self.own = {each: unused(each, self.taken) if each in _RESERVED else each for each in ids}
        """The name here of each id."""
        self.names, self.sizes, self.locals = dict(self.own), dict[str, str](), dict[str, float]()
        for place in model.getListOfCompartments():
            if place.getId() not in {*self.rules, *self.initial} and not place.isSetSize():
                del self.names[place.getId()]
            elif place.getId() not in {*self.rules, *self.initial} and place.getSize() == 1:
                self.names[place.getId()] = "1"
        self.symbols = [each for each in self.symbols if self.names.get(each.getId(), "1") != "1"]
        for species in model.getListOfSpecies():
            place = model.getCompartment(species.getCompartment())
            if not species.getHasOnlySubstanceUnits() and place and place.getSpatialDimensionsAsDouble() != 0:
                self.sizes[species.getId()] = size = self._size_for(species)
                self.names[species.getId()] = (
                    self.own[species.getId()] if size == "1" else f"({self.own[species.getId()]} / {size})"
                )
        self.rates = {reaction.getId(): self._rate(reaction) for reaction in model.getListOfReactions()}

    def keys(self) -> dict[str, Any]:
        model, own = self.model, self.own
        definitions = {self._target(name): self._amount(name, math, "rule for") for name, math in self.rules.items()}
        starts = {
            self._target(name): self._amount(name, math, "initial assignment to") for name, math in self.initial.items()
        }
        events = self._events()
        used = {
            word
            for text in (*definitions.values(), *starts.values(), *self.rates.values(), repr(events))
            for word in re.findall(r"\w+", text)
        }
        definitions |= {own[name]: rate for name, rate in self.rates.items() if own[name] in used}
        values = self._starting_values(definitions, starts)
        species = [own[each.getId()] for each in model.getListOfSpecies() if each.getId() not in self.rules]
        transitions: dict[str, str] = {}
        for reaction in model.getListOfReactions():
            transitions |= self._transitions(reaction, self._may_turn_back(reaction, definitions, values))
        event_entries, more = event_keys(events, definitions, self.taken)
        starts |= self._starts_from_concentrations(definitions, starts)
        return {
            **({"name": model.getId()} if model.getId() else {}),
            "description": model.getName(),
            "compartments": {name: values[name] for name in species},
            "parameters": {name: value for name, value in values.items() if name not in (*species, *definitions)}
            | more,
            "initial_assignments": {
                name: text for name, text in starts.items() if names_read(text, {}) & values.keys()
            },
            "definitions": definitions,
            "transitions": transitions,
            "events": event_entries,
            "labels": {
                own[each.getId()]: each.getName() for each in self.symbols if each.getName() not in ("", each.getId())
            },
        }

    def _size_for(self, species: Any) -> str:
        if species.getCompartment() not in self.names:
            raise ModelError(f'"{species.getId()}" is a concentration, and its compartment has no size.')
        return self.names[species.getCompartment()]

    def _target(self, name: str) -> str:
        if name not in [each.getId() for each in self.symbols]:
            raise ModelError(f'"{name}" is given a value, and is not a species, a parameter or a compartment.')
        return self.own[name]

    def _amount(self, name: str, math: Any, what: str) -> str:
        """Return what is assigned to a symbol, with a concentration turned into an amount."""
        with _about(f'the {what} "{name}"'):
            text, size = self.translator.text(math, self.names), self.sizes.get(name, "1")
            return tidy(text if size == "1" else f"{text} * {size}")

    def _rate(self, reaction: Any) -> str:
        law, names = reaction.getKineticLaw(), dict(self.names)
        with _about(f'the reaction "{reaction.getId()}"'):
            for local in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
                if not local.isSetValue():
                    raise ModelError(f'its parameter "{local.getId()}" has no value.')
                names[local.getId()] = name = unused(f"{reaction.getId()}_{local.getId()}", self.taken)
                self.locals[name] = local.getValue()
            return tidy(self.translator.text(law.getMath(), names))

    def _starting_values(self, definitions: dict[str, str], starts: dict[str, str]) -> dict[str, float]:
        """Work out every symbol at time 0, as the definitions of a model that has nothing else."""
        texts = {name: repr(value) for name, value in self.locals.items()}
        for symbol in self.symbols:
            name, kind = self.own[symbol.getId()], symbol.getElementName()
            if name in definitions or name in starts:
                texts[name] = definitions.get(name) or starts[name]
            elif kind.startswith("spec") and symbol.isSetInitialConcentration():
                texts[name] = f"{symbol.getInitialConcentration()!r} * {self._size_for(symbol)}"
            else:
                field = {"parameter": "Value", "compartment": "Size"}.get(kind, "InitialAmount")
                if not getattr(symbol, f"isSet{field}")():
                    raise ModelError(f'"{symbol.getId()}" has no starting value.')
                texts[name] = repr(getattr(symbol, f"get{field}")())
        nobody, texts = unused("nobody", self.taken), texts | definitions
        model = Model(
            {"compartments": {nobody: 0}, "transitions": {"none": f"-> {nobody}: 0"}, "definitions": texts}, Origins()
        )
        setup = set_up(model)
        return dict(
            zip(texts, setup.table.evaluate(setup.table.definitions, setup.start, [])[:, 0].tolist(), strict=True)
        )

    def _starts_from_concentrations(self, definitions: dict[str, str], starts: dict[str, str]) -> dict[str, str]:
        """Return the amount of each species that starts at a concentration. Its compartment's size may change."""
        found = {}
        for species in self.model.getListOfSpecies():
            name = self.own[species.getId()]
            if species.isSetInitialConcentration() and name not in definitions and name not in starts:
                found[name] = f"{species.getInitialConcentration()!r} * {self._size_for(species)}"
        return found

    def _may_turn_back(self, reaction: Any, definitions: dict[str, str], values: dict[str, float]) -> bool:
        """Tell whether a rate is a net one, which can fall below 0. Then the reaction runs the other way."""
        varying = {"t", *(self.own[each.getId()] for each in self.model.getListOfSpecies())} - definitions.keys()
        return can_be_negative(syntax.parse_expression(self.rates[reaction.getId()]), definitions, values, varying)

    def _transitions(self, reaction: Any, may_turn_back: bool) -> dict[str, str]:
        name, rate = self.own[reaction.getId()], self.rates[reaction.getId()]
        left, right = map(self._side, (reaction.getListOfReactants(), reaction.getListOfProducts()))
        if not (left or right):
            return {}  # It changes nothing but boundary species, which reactions cannot change.
        if not (reaction.getReversible() or may_turn_back):
            return {name: f"{left} -> {right}: {rate}".strip()}
        both = both_ways(syntax.parse_expression(rate)) if reaction.getReversible() else None
        if both is None:
            both = f"max({rate}, 0)", f"max(-({rate}), 0)"
            if reaction.getReversible() and "-" in rate:
                warn(f'the reversible reaction "{name}" is no plain difference, so it has its net flow alone.')
        return {
            name: f"{left} -> {right}: {both[0]}".strip(),
            unused(f"{name}_back", self.taken): f"{right} -> {left}: {both[1]}".strip(),
        }

    def _side(self, parties: Any) -> str:
        terms = []
        for party in parties:
            if (species := self.model.getSpecies(party.getSpecies())) is None:
                raise ModelError(f'a reaction names the species "{party.getSpecies()}", which is not declared.')
            if (amount := int(party.getStoichiometry())) and not (
                species.getBoundaryCondition() or species.getConstant()
            ):
                terms.append(f"{amount} " * (amount > 1) + self.own[species.getId()])
        return " + ".join(terms)

    def _events(self) -> list[SbmlEvent]:
        events = []
        for event in sorted(self.model.getListOfEvents(), key=lambda each: -(_priority(each) or 0)):
            name, trigger = unused(event.getId() or "event", self.taken), event.getTrigger()
            with _about(f'the event "{name}"'):
                tree = syntax.parse_expression(self.translator.text(trigger.getMath(), self.names))
            is_test = isinstance(tree, Apply) and tree.operator in (*syntax.COMPARISONS, *KEYWORDS)
            sets = {
                self._target(each.getVariable()): self._amount(
                    each.getVariable(), each.getMath(), f'event "{name}", for'
                )
                for each in event.getListOfEventAssignments()
            }
            if sets:
                events.append(
                    SbmlEvent(
                        name=name,
                        when=write(tree) if is_test else f"({write(tree)}) != 0",
                        sets=sets,
                        at_start=trigger.getLevel() > 2 and not trigger.getInitialValue(),
                        persistent=trigger.getPersistent(),
                        uses_trigger_values=event.getUseValuesFromTriggerTime(),
                    )
                )
        return events


@contextmanager
def _about(what: str) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{what}: {error}") from None


def _priority(event: Any) -> float | None:
    math = event.getPriority().getMath() if event.isSetPriority() else None
    return 0.0 if math is None else math.getValue() if math.isNumber() else None


def _is_delayed(event: Any) -> bool:
    math = event.getDelay().getMath() if event.isSetDelay() else None
    return math is not None and not (math.isNumber() and math.getValue() == 0)
