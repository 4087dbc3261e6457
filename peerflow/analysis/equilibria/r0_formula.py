"""R0 as a formula in the model's own names. SymPy is handed the program's steps, and never any text."""

import math
import operator
from typing import Any

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components
from sympy.printing.str import StrPrinter

from peerflow.analysis.equilibria.drug_free import Invasion
from peerflow.model.arrays import Floats
from peerflow.model.setup import Setup

_LONGEST = 200
_MOST_CARRIERS = 4
_MOST_OPERATIONS = 120
_MOST_TERMS = 200
_HIGHEST_DEGREE = 100
_OPERATIONS: dict[str, Any] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
    "contacts": operator.pos,
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos")},
}


class _Printer(StrPrinter):
    def _print_Max(self, expression: Any) -> str:
        return f"max({self.stringify(expression.args, ', ')})"


def formula_of(setup: Setup, invasion: Invasion, r0: float) -> str | None:
    """Return R0 as an expression, or None if it is long or has a test in it.

    A compartment's name stands for its drug-free value, where that has no short formula of its own.
    """
    model = setup.model
    carriers = np.flatnonzero(invasion.carriers)
    if model.groups or len(carriers) > _MOST_CARRIERS or not np.isfinite(r0):
        return None
    states, parameters = ([sympy.Symbol(name) for name in names] for names in (model.compartments, model.parameters))
    flows = sympy.Matrix(_flows(setup, states, parameters))
    empty = {state: 0 for state, value in zip(states, invasion.state, strict=True) if value == 0}
    changes = invasion.changes.astype(int)
    gains = np.maximum(changes, 0) * invasion.recruiting

    def slopes_of(amounts: Floats) -> Any:
        net = [sum(int(amount) * flow for amount, flow in zip(row, flows, strict=True) if amount) for row in amounts]
        return sympy.Matrix(net).jacobian([states[slot] for slot in carriers]).subs(empty)

    gained = slopes_of(gains)
    lost = slopes_of(gains - changes)
    both = gained.row_join(lost)
    if both.has(sympy.nan, sympy.zoo) or not both.free_symbols <= {*states, *parameters}:
        return None
    resting = _resting(setup, invasion, states, flows.subs(empty))
    numbers = dict(zip([*states, *parameters], [*invasion.state, *setup.parameters[:, 0]], strict=True))
    formula = _radius(gained, lost) if sympy.count_ops(both) <= _MOST_OPERATIONS else None
    if formula is None:
        return None
    for candidate in (_tidy(formula.subs(resting)), _tidy(formula)):
        text = _Printer().doprint(candidate).replace("**", "^").replace("*", " * ").replace("/", " / ")
        value = candidate.subs(numbers)
        if len(text) <= _LONGEST and value.is_real and np.isclose(float(value), r0, rtol=1e-7):
            return text
    return None


def _flows(setup: Setup, states: list[Any], parameters: list[Any]) -> list[Any]:
    """Return each transition's flow. A step that has no smooth form, or a long one, becomes a symbol of its own."""
    steps: list[Any] = []
    sizes: list[tuple[float, float]] = []
    for kind, inputs, value in setup.table.flows.steps:
        terms, degree = _size(kind, [sizes[operand] for operand in inputs], steps[inputs[-1]] if inputs else None)
        short = terms <= _MOST_TERMS and degree <= _HIGHEST_DEGREE
        sizes.append((terms, degree) if short and kind in _OPERATIONS else (1, 1))
        if kind in ("state", "parameter"):
            steps.append((states if kind == "state" else parameters)[int(value)])
        elif kind == "number":
            steps.append(sympy.Rational(repr(float(value))))
        elif kind in _OPERATIONS and short:
            steps.append(_OPERATIONS[kind](*(steps[operand] for operand in inputs)))
        else:
            steps.append(sympy.Dummy())
    return [steps[output] for output in setup.table.flows.outputs]


def _size(kind: str, operands: list[tuple[float, float]], last: Any) -> tuple[float, float]:
    """Return about how many terms a step has when it is multiplied out, and their degree. SymPy's time follows them."""
    terms = [operand[0] for operand in operands]
    degrees = [operand[1] for operand in operands]
    if kind in ("+", "-", "negate", "contacts"):
        return sum(terms), max(degrees)
    if kind in ("*", "/"):
        return math.prod(terms), sum(degrees)
    if kind == "^" and last.is_number:
        power = math.ceil(abs(last)) if last.is_finite and abs(last) <= _HIGHEST_DEGREE else _HIGHEST_DEGREE + 1
        return math.comb(int(terms[0]) + power - 1, power), degrees[0] * max(power, 1)
    return sum(terms) or 1, 5 * sum(degrees)


def _resting(setup: Setup, invasion: Invasion, states: list[Any], flows: Any) -> dict[Any, Any]:
    """Return the drug-free values as formulas, where they solve a few linear equations."""
    filled = np.flatnonzero((invasion.state > 0) & setup.table.read)
    unknowns = [states[slot] for slot in filled]
    if not 0 < len(filled) <= 3 or flows.has(sympy.nan, sympy.zoo):
        return {}
    drifts = [sympy.expand(drift) for drift in sympy.Matrix(setup.table.stoichiometry[filled].astype(int)) * flows]
    if sympy.expand(sum(drifts)) == 0:
        drifts.append(sum(unknowns) - sympy.Rational(f"{invasion.state[filled].sum():.9g}"))
    slopes = sympy.Matrix(drifts).jacobian(unknowns)
    solutions = () if slopes.free_symbols & set(unknowns) else sympy.linsolve(drifts, unknowns)
    for solution in solutions:
        if not solution.free_symbols & set(unknowns):
            return dict(zip(unknowns, solution, strict=True))
    return {}


def _radius(gained: Any, lost: Any) -> Any:
    """Return the spectral radius of F / V, if each block of it has rank 1 or size 2. Otherwise return None."""
    # Each sum of ways out is kept whole under one symbol, which is how such formulas are usually written.
    wholes = {entry: sympy.Dummy() for entry in lost.diagonal() if entry.is_Add}
    lost = lost.applyfunc(lambda entry: wholes.get(entry, entry))
    matrix = (gained * lost.adjugate() / lost.det()).applyfunc(sympy.cancel)
    labels = connected_components(np.array(matrix) != 0, connection="strong")[1]
    radii = []
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label).tolist()
        block = matrix.extract(members, members)
        if block.rank(iszerofunc=lambda entry: sympy.cancel(entry) == 0) <= 1:
            radii.append(sympy.factor(block.trace()))
        elif len(members) == 2:
            a, b, c, d = map(sympy.factor, block)
            radii.append((a + d + sympy.sqrt((a - d) ** 2 + 4 * b * c)) / 2)
        else:
            return None
    radii = [radius.subs({symbol: whole for whole, symbol in wholes.items()}) for radius in radii if radius != 0]
    return sympy.Max(*radii, evaluate=False) if len(radii) > 1 else sum(radii, sympy.Integer(0))


def _tidy(formula: Any) -> Any:
    if isinstance(formula, sympy.Max):
        return sympy.Max(*map(_tidy, formula.args), evaluate=False)
    formula = min(formula, sympy.together(formula), key=sympy.count_ops)
    if formula.is_Mul and formula.could_extract_minus_sign():
        for factor in formula.args:
            if factor.is_Add and any(term.could_extract_minus_sign() for term in factor.args):
                return sympy.Mul(-formula / factor, -factor)  # beta * (1 - u), and not -beta * (u - 1).
    return formula
