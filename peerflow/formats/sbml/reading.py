"""An SBML file as the keys of a model. Each species becomes a compartment that holds its amount.

What peerflow cannot take is refused before anything is read. A kinetic law may give a reaction's net rate, which is
negative when it runs the other way.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.parsers import expat

from peerflow.formats.files import LARGEST_MODEL
from peerflow.formats.sbml import library, unused
from peerflow.formats.sbml.event_order import SbmlEvent, event_keys, names_read
from peerflow.formats.sbml.mathml import Translator
from peerflow.formats.text import read_xml
from peerflow.model.equations import write
from peerflow.model.errors import ModelError, Origins, about, warn
from peerflow.model.expressions import syntax
from peerflow.model.expressions.syntax import KEYWORDS, Apply, Expression, Name
from peerflow.model.model import Model
from peerflow.model.setup import set_up

_RESERVED = {"t", "time", "run", "flow", "transition", *KEYWORDS}


_ONE = "1"
"""The size of a compartment that can be left out of expressions."""
_VALUE_FIELDS = {"parameter": "Value", "compartment": "Size"}

_DEEPEST_RULE = 4

_DEEPEST = 5_000


def read_sbml(path: Path) -> dict[str, Any]:
    sbml = library()
    text = read_xml(path, LARGEST_MODEL)
    with about(str(path)):
        _check_depth(text)
        document = sbml.readSBMLFromString(text)
        messages = map(document.getError, range(document.getNumErrors()))
        error = next((message for message in messages if message.isError() or message.isFatal()), None)
        if error is not None:
            raise ModelError(f"line {error.getLine()} is not valid SBML. {' '.join(error.getMessage().split())}")
        if document.getModel() is None:
            raise ModelError("there is no SBML model in it.")
        _refuse_unsupported(document)
        return _Reader(document.getModel()).keys()


class _Reader:
    """One SBML model, as it is read.

    Attributes:
        own: The name here of each id.
        names: What stands for each id in an expression. For a concentration, that is an amount over a size.
        sizes: Of the compartment of each species that is a concentration.
        locals: The values of the reactions' own parameters, by their names here.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self.translator = Translator(model)
        self.rules = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules()}
        self.initial = {start.getSymbol(): start.getMath() for start in model.getListOfInitialAssignments()}
        symbols = [*model.getListOfSpecies(), *model.getListOfParameters(), *model.getListOfCompartments()]
        ids = [element.getId() for element in (*symbols, *model.getListOfReactions())]
        self.taken = {*ids, *_RESERVED}
        self.own = {name: unused(name, self.taken) if name in _RESERVED else name for name in ids}
        self.names = dict(self.own)
        self.sizes: dict[str, str] = {}
        self.locals: dict[str, float] = {}
        self._drop_plain_compartments()
        self.symbols = [symbol for symbol in symbols if self.names.get(symbol.getId(), _ONE) != _ONE]
        self._divide_concentrations()
        self.rates = {reaction.getId(): self._rate(reaction) for reaction in model.getListOfReactions()}

    def _drop_plain_compartments(self) -> None:
        """One that has no size, or always has the size 1, needs no parameter."""
        for place in self.model.getListOfCompartments():
            name = place.getId()
            if name in self.rules or name in self.initial:
                continue
            if not place.isSetSize():
                del self.names[name]
            elif place.getSize() == 1:
                self.names[name] = _ONE

    def _divide_concentrations(self) -> None:
        for species in self.model.getListOfSpecies():
            name = species.getId()
            place = self.model.getCompartment(species.getCompartment())
            if species.getHasOnlySubstanceUnits() or not place or place.getSpatialDimensionsAsDouble() == 0:
                continue
            self.sizes[name] = self._size_for(species)
            if self.sizes[name] != _ONE:
                self.names[name] = f"({self.own[name]} / {self.sizes[name]})"

    def keys(self) -> dict[str, Any]:
        model = self.model
        definitions = self._assigned(self.rules, "rule for")
        starts = self._assigned(self.initial, "initial assignment to")
        events = self._events()
        definitions |= self._rates_read_by([*definitions.values(), *starts.values(), repr(events)])
        values = self._starting_values(definitions, starts)
        transitions: dict[str, str] = {}
        for reaction in model.getListOfReactions():
            transitions |= self._transitions(reaction, self._may_turn_back(reaction, definitions, values))
        event_entries, event_parameters = event_keys(events, definitions, self.taken)
        starts |= self._starts_from_concentrations(definitions, starts)
        amounts = [
            self.own[species.getId()] for species in model.getListOfSpecies() if species.getId() not in self.rules
        ]
        parameters = {name: value for name, value in values.items() if name not in (*amounts, *definitions)}
        named = [symbol for symbol in self.symbols if symbol.getName() not in ("", symbol.getId())]
        keys = {
            "description": model.getName(),
            "compartments": {name: values[name] for name in amounts},
            "parameters": parameters | event_parameters,
            "initial_assignments": {
                name: text for name, text in starts.items() if names_read(text, {}) & values.keys()
            },
            "definitions": definitions,
            "transitions": transitions,
            "events": event_entries,
            "labels": {self.own[symbol.getId()]: symbol.getName() for symbol in named},
        }
        return {"name": model.getId(), **keys} if model.getId() else keys

    def _assigned(self, maths: dict[str, Any], what: str) -> dict[str, str]:
        return {self._target(name): self._amount(name, math, what) for name, math in maths.items()}

    def _rates_read_by(self, texts: list[str]) -> dict[str, str]:
        """A reaction's id stands for its rate. Return those that these texts, or any rate, read."""
        words = {word for text in (*texts, *self.rates.values()) for word in re.findall(r"\w+", text)}
        return {self.own[name]: rate for name, rate in self.rates.items() if self.own[name] in words}

    def _size_for(self, species: Any) -> str:
        if species.getCompartment() not in self.names:
            raise ModelError(f'"{species.getId()}" is a concentration, and its compartment has no size.')
        return self.names[species.getCompartment()]

    def _target(self, name: str) -> str:
        if name not in [symbol.getId() for symbol in self.symbols]:
            raise ModelError(f'"{name}" is given a value, and is not a species, a parameter or a compartment.')
        return self.own[name]

    def _amount(self, name: str, math: Any, what: str) -> str:
        """Return what is assigned to a symbol, with a concentration turned into an amount."""
        with about(f'the {what} "{name}"'):
            text = self.translator.text(math, self.names)
            size = self.sizes.get(name, _ONE)
            return _simplified(text if size == _ONE else f"{text} * {size}")

    def _rate(self, reaction: Any) -> str:
        law = reaction.getKineticLaw()
        names = dict(self.names)
        with about(f'the reaction "{reaction.getId()}"'):
            own = law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters()
            for local in own:
                if not local.isSetValue():
                    raise ModelError(f'its parameter "{local.getId()}" has no value.')
                name = unused(f"{reaction.getId()}_{local.getId()}", self.taken)
                names[local.getId()] = name
                self.locals[name] = local.getValue()
            return _simplified(self.translator.text(law.getMath(), names))

    def _starting_values(self, definitions: dict[str, str], starts: dict[str, str]) -> dict[str, float]:
        """Work out every symbol at time 0, as the definitions of a model that has nothing else."""
        texts = {name: repr(value) for name, value in self.locals.items()}
        for symbol in self.symbols:
            name = self.own[symbol.getId()]
            kind = symbol.getElementName()
            if name in definitions or name in starts:
                texts[name] = definitions.get(name) or starts[name]
            elif kind.startswith("spec") and symbol.isSetInitialConcentration():
                texts[name] = f"{symbol.getInitialConcentration()!r} * {self._size_for(symbol)}"
            else:
                field = _VALUE_FIELDS.get(kind, "InitialAmount")
                if not getattr(symbol, f"isSet{field}")():
                    raise ModelError(f'"{symbol.getId()}" has no starting value.')
                texts[name] = repr(getattr(symbol, f"get{field}")())
        texts |= definitions
        nobody = unused("nobody", self.taken)
        keys = {"compartments": {nobody: 0}, "transitions": {"none": f"-> {nobody}: 0"}, "definitions": texts}
        setup = set_up(Model(keys, Origins()))
        values = setup.table.evaluate(setup.table.definitions, setup.start, [])
        return dict(zip(texts, values[:, 0].tolist(), strict=True))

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
        varying = {"t", *(self.own[species.getId()] for species in self.model.getListOfSpecies())} - definitions.keys()
        return _can_be_negative(syntax.parse_expression(self.rates[reaction.getId()]), definitions, values, varying)

    def _transitions(self, reaction: Any, may_turn_back: bool) -> dict[str, str]:
        name = self.own[reaction.getId()]
        rate = self.rates[reaction.getId()]
        left, right = map(self._side, (reaction.getListOfReactants(), reaction.getListOfProducts()))
        if not (left or right):
            return {}  # It changes nothing but boundary species, which reactions cannot change.
        if not (reaction.getReversible() or may_turn_back):
            return {name: f"{left} -> {right}: {rate}".strip()}
        both = _both_ways(syntax.parse_expression(rate)) if reaction.getReversible() else None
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
            species = self.model.getSpecies(party.getSpecies())
            if species is None:
                raise ModelError(f'a reaction names the species "{party.getSpecies()}", which is not declared.')
            amount = int(party.getStoichiometry())
            if amount and not species.getBoundaryCondition() and not species.getConstant():
                name = self.own[species.getId()]
                terms.append(f"{amount} {name}" if amount > 1 else name)
        return " + ".join(terms)

    def _events(self) -> list[SbmlEvent]:
        """Return those that set something, with the highest priority first."""
        listed = sorted(self.model.getListOfEvents(), key=lambda event: -(_priority_of(event) or 0))
        return [event for event in map(self._event, listed) if event.sets]

    def _event(self, event: Any) -> SbmlEvent:
        name = unused(event.getId() or "event", self.taken)
        trigger = event.getTrigger()
        with about(f'the event "{name}"'):
            tree = syntax.parse_expression(self.translator.text(trigger.getMath(), self.names))
        is_test = isinstance(tree, Apply) and tree.operator in (*syntax.COMPARISONS, *KEYWORDS)
        maths = {assignment.getVariable(): assignment.getMath() for assignment in event.getListOfEventAssignments()}
        return SbmlEvent(
            name=name,
            when=write(tree) if is_test else f"({write(tree)}) != 0",
            sets=self._assigned(maths, f'event "{name}", for'),
            at_start=trigger.getLevel() > 2 and not trigger.getInitialValue(),
            persistent=trigger.getPersistent(),
            uses_trigger_values=event.getUseValuesFromTriggerTime(),
        )


def _simplified(text: str) -> str:
    return write(syntax.parse_expression(text))


def _can_be_negative(
    tree: Expression, definitions: dict[str, str], values: dict[str, float], varying: set[str], depth: int = 0
) -> bool:
    """A difference of parameters counts as positive, as in `(1 - u) * beta`."""
    if isinstance(tree, Name) and tree.name in definitions and depth < _DEEPEST_RULE:
        return _can_be_negative(
            syntax.parse_expression(definitions[tree.name]), definitions, values, varying, depth + 1
        )
    if not isinstance(tree, Apply):
        return isinstance(tree, Name) and tree.name not in varying and values.get(tree.name, 0) < 0
    if tree.operator in ("-", "log", "sin", "cos"):
        return bool(names_read(write(tree), definitions) & varying)
    operands = {"where": tree.operands[1:], "^": tree.operands[:1]}.get(tree.operator, tree.operands)
    signs = (_can_be_negative(operand, definitions, values, varying, depth) for operand in operands)
    if tree.operator == "max":
        return all(signs)
    return tree.operator == "negate" or (tree.operator in ("+", "*", "/", "^", "min", "where") and any(signs))


def _both_ways(rate: Expression) -> tuple[str, str] | None:
    """Return the two terms of a difference, each with any factors that stand around it."""
    if not isinstance(rate, Apply):
        return None
    first = rate.operands[0]
    last = rate.operands[-1]
    if rate.operator == "-":
        return write(first), write(last)
    if rate.operator == "*" and (both := _both_ways(last)):
        return _simplified(f"({write(first)}) * ({both[0]})"), _simplified(f"({write(first)}) * ({both[1]})")
    if rate.operator in ("*", "/") and (both := _both_ways(first)):
        return _simplified(f"({both[0]}) {rate.operator} ({write(last)})"), _simplified(
            f"({both[1]}) {rate.operator} ({write(last)})"
        )
    return None


def _check_depth(text: str) -> None:
    """libsbml crashes on a very deep tree, and it makes one of a very long sum."""
    parser = expat.ParserCreate()
    operands = [0]  # For each open element that is an operation, 1 and those read so far. For any other, 0.

    def start(tag: str, attributes: dict[str, str]) -> None:
        if operands[-1]:
            operands[-1] += 1
        operands.append(1 if tag.endswith("apply") else 0)
        signs = len(re.findall(r"[-+*/^(]", attributes.get("formula", "")))  # Level 1 has its mathematics as text.
        if sum(operands) + len(operands) + signs > _DEEPEST:
            raise ModelError(f"line {parser.CurrentLineNumber} is more than {_DEEPEST:,} elements or operands deep.")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: operands.pop()
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ModelError(f"line {error.lineno} is not valid SBML: {expat.ErrorString(error.code)}.") from None


def _refuse_unsupported(document: Any) -> None:
    model = document.getModel()
    found = [*_in_packages(document), *_in_model(model)]
    for reaction in model.getListOfReactions():
        found += [f'{fault} (in "{reaction.getId()}")' for fault in _in_reaction(reaction)]
    for event in model.getListOfEvents():
        found += [f'{fault} (in the event "{event.getId()}")' for fault in _in_event(event, model)]
    if found:
        raise ModelError(f"it has {', and '.join(dict.fromkeys(found))}, which peerflow does not support.")


def _priority_of(event: Any) -> float | None:
    """Return None if it is not a plain number."""
    math = event.getPriority().getMath() if event.isSetPriority() else None
    if math is None:
        return 0.0
    return math.getValue() if math.isNumber() else None


def _in_packages(document: Any) -> Iterator[str]:
    for index in range(document.getNumPlugins()):
        package = document.getPlugin(index).getPackageName()
        if document.getLevel() > 2 and document.getPackageRequired(package) and package != "l3v2extendedmath":
            yield f'the package "{package}"'


def _in_model(model: Any) -> Iterator[str]:
    if model.getNumConstraints():
        yield "a constraint"
    if any(element.isSetConversionFactor() for element in (model, *model.getListOfSpecies())):
        yield "a conversion factor"
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            yield "an algebraic rule"
        if rule.isRate():
            yield f'a rate rule (for "{rule.getVariable()}")'


def _in_reaction(reaction: Any) -> Iterator[str]:
    if reaction.getFast():
        yield "a fast reaction"
    if not reaction.isSetKineticLaw():
        yield "no kinetic law"
    for party in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
        amount = party.getStoichiometry()
        if party.isSetStoichiometryMath():
            yield "stoichiometryMath"
        if not (amount.is_integer() and amount >= 0):
            yield f"a stoichiometry of {amount:g}"


def _in_event(event: Any, model: Any) -> Iterator[str]:
    delay = event.getDelay().getMath() if event.isSetDelay() else None
    if delay is not None and not (delay.isNumber() and delay.getValue() == 0):
        yield "a delay"
    if _priority_of(event) is None:
        yield "a priority that is not a number"
    if not event.isSetTrigger():
        yield "no trigger"
    if any(model.getCompartment(assignment.getVariable()) for assignment in event.getListOfEventAssignments()):
        yield "a new compartment size"
