"""What an SBML file may have and peerflow cannot take, found before it is read."""

import re
from collections.abc import Iterator
from typing import Any
from xml.parsers import expat

from peerflow.model.errors import ModelError

_DEEPEST = 5_000


def check_depth(text: str) -> None:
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


def refuse_unsupported(document: Any) -> None:
    model = document.getModel()
    found = [*_in_packages(document), *_in_model(model)]
    for reaction in model.getListOfReactions():
        found += [f'{fault} (in "{reaction.getId()}")' for fault in _in_reaction(reaction)]
    for event in model.getListOfEvents():
        found += [f'{fault} (in the event "{event.getId()}")' for fault in _in_event(event, model)]
    if found:
        raise ModelError(f"it has {', and '.join(dict.fromkeys(found))}, which peerflow does not support.")


def priority_of(event: Any) -> float | None:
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
    if priority_of(event) is None:
        yield "a priority that is not a number"
    if not event.isSetTrigger():
        yield "no trigger"
    if any(model.getCompartment(assignment.getVariable()) for assignment in event.getListOfEventAssignments()):
        yield "a new compartment size"
