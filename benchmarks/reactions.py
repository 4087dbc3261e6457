"""A model as mass-action reactions, the form in which the peers run fastest."""

import sympy

import peerflow as pf
from peerflow.model.model import slot_names, table_of
from peerflow.model.setup import set_up

Reaction = tuple[float, list[str], list[str]]


def species(model: pf.Model) -> list[str]:
    return [name.replace("[", "_").rstrip("]") for name in slot_names(model)]


def start(model: pf.Model, people: int) -> dict[str, int]:
    counts = set_up(model, people).in_whole_people().start.ravel()
    return {name: int(count) for name, count in zip(species(model), counts, strict=True)}


def reactions(model: pf.Model, people: int) -> list[Reaction]:
    """Return the constant, reactants and products of a reaction for each term of each rate that is not 0."""
    setup = set_up(model, people)
    names = species(model)
    found = []
    for row, rate in enumerate(_rates(model, setup.scale)):
        for powers, constant in sympy.Poly(rate, *sympy.symbols(names)).terms() if rate else ():
            after = powers + setup.table.stoichiometry[:, row]
            if constant < 0 or max(powers) > 1 or min(after) < 0:
                raise ValueError(f"{rate} is not a sum of mass-action terms.")
            sides = (
                [name for name, n in zip(names, side, strict=True) for _ in range(int(n))] for side in (powers, after)
            )
            found.append((float(constant), *sides))
    return found


def _rates(model: pf.Model, scale: float) -> list[sympy.Expr]:
    """Return each row's rate, in people."""
    table = table_of(model)
    parameters = set_up(model).parameters
    symbols = sympy.symbols(species(model))
    groups = range(table.groups)
    values = []
    for kind, inputs, value in table.flows.steps:
        x, y, z = ([values[operand] for operand in inputs] + [None] * 3)[:3]
        values.append([_step(kind, value, g, x, y, z, table, parameters, symbols, scale) for g in groups])
    return [sympy.expand(scale * flow) for output in table.flows.outputs for flow in values[output]]


def _step(kind, value, g, x, y, z, table, parameters, symbols, scale):
    return {
        "number": lambda: value,
        "group": lambda: g,
        "parameter": lambda: float(parameters[int(value), g]),
        "state": lambda: symbols[int(value) * table.groups + g] / scale,
        "+": lambda: x[g] + y[g],
        "-": lambda: x[g] - y[g],
        "*": lambda: x[g] * y[g],
        "/": lambda: x[g] / y[g],
        "==": lambda: x[g] == y[g],
        "where": lambda: y[g] if x[g] else z[g],
        "contacts": lambda: x[g],
        "total": lambda: sum(x),
        "pick": lambda: x[int(value)],
        "mix": lambda: sum(float(entry) * count for entry, count in zip(table.mixing[g], x, strict=True)),
    }[kind]()
