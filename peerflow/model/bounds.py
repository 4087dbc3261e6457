"""The range of a program's outputs over a span of time, by interval arithmetic. The program may not read the state."""

from typing import NamedTuple

import numpy as np

from peerflow.model.arrays import Flags, Floats
from peerflow.model.program import ACROSS_GROUPS, ELEMENTWISE, Program, across_groups

_RISING = ("+", "min", "max", "exp", "log", "sqrt", "floor", "ceil")


class Range(NamedTuple):
    low: Floats
    high: Floats


def bounds(program: Program, parameters: Floats, mixing: Floats, times: Range) -> list[Range]:
    """Return a range that holds each output, of shape (spans, groups). It may be wider than it need be.

    `parameters` has shape (parameters, spans, groups), and each end of `times` has shape (spans,).
    """
    shape, ranges = (len(times.low), program.groups), list[Range]()
    with np.errstate(all="ignore"):
        for step in program.steps:
            inputs = [ranges[each] for each in step.inputs]
            if step.kind == "time":
                low, high = times.low[:, None], times.high[:, None]
            elif step.kind in ("number", "parameter"):
                low = high = np.array(step.value) if step.kind == "number" else parameters[int(step.value)]
            elif step.kind in ACROSS_GROUPS:  # No entry of a mixing matrix is negative.
                low, high = (across_groups(step, np.broadcast_to(end, shape), mixing) for end in inputs[0])
            else:
                low, high = _elementwise(step.kind, inputs)
            ranges.append(Range(np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)))
    return [Range(*(np.broadcast_to(end, shape) for end in ranges[output])) for output in program.outputs]


def _elementwise(kind: str, inputs: list[Range]) -> Range:
    x, y = inputs[0], inputs[-1]
    match kind:
        case _ if kind in _RISING:
            return Range(*(ELEMENTWISE[kind](*ends) for ends in zip(*inputs, strict=True)))
        case "-":
            return Range(x.low - y.high, x.high - y.low)
        case "negate":
            return Range(-x.high, -x.low)
        case "abs":
            return Range(np.maximum(np.maximum(x.low, -x.high), 0), np.maximum(-x.low, x.high))
        case "*":
            return _hull([a * b for a in x for b in y])
        case "/":
            return _unless(_may_be_zero(y), _hull([a / b for a in x for b in y]))
        case "^":
            corners = _hull([a**b for a in (*x, np.clip(0, *x)) for b in y])
            return _unless(((x.low < 0) & (y.low != y.high)) | (_may_be_zero(x) & (y.low < 0)), corners)
        case "sin" | "cos":
            shift = 0.25 if kind == "sin" else 0.0
            first, last = (end / (2 * np.pi) - shift for end in x)  # In turns from a peak.
            ends = _hull([ELEMENTWISE[kind](end) for end in x])
            trough, peak = (np.floor(last - at) >= np.ceil(first - at) for at in (0.5, 0.0))
            return Range(np.where(trough, -1.0, ends.low), np.where(peak, 1.0, ends.high))
        case "where":
            surely, perhaps = _truth(x)
            either = _hull([*inputs[1], *y])
            ends_of = zip(inputs[1], either, y, strict=True)
            return Range(*(np.where(surely, a, np.where(perhaps, both, b)) for a, both, b in ends_of))
    return Range(*(np.asarray(each, float) for each in _test(kind, x, y)))


def _test(kind: str, x: Range, y: Range) -> tuple[Flags, Flags]:
    """Return whether a test surely holds, and whether it may."""
    test = ELEMENTWISE[kind]
    if kind in ("<", "<="):
        return test(x.high, y.low), test(x.low, y.high)
    if kind in (">", ">="):
        return test(x.low, y.high), test(x.high, y.low)
    if kind in ("and", "or"):
        return test(_truth(x)[0], _truth(y)[0]), test(_truth(x)[1], _truth(y)[1])
    surely, perhaps = _truth(x if kind == "not" else Range(x.low - y.high, x.high - y.low))
    return (surely, perhaps) if kind == "!=" else (~perhaps, ~surely)


def _truth(x: Range) -> tuple[Flags, Flags]:
    return ~_may_be_zero(x), (x.low != 0) | (x.high != 0)


def _may_be_zero(x: Range) -> Flags:
    return ~((x.low > 0) | (x.high < 0))


def _hull(values: list[Floats]) -> Range:
    stacked = np.array(np.broadcast_arrays(*values))
    return Range(stacked.min(axis=0), stacked.max(axis=0))


def _unless(unbounded: Flags, x: Range) -> Range:
    return Range(np.where(unbounded, -np.inf, x.low), np.where(unbounded, np.inf, x.high))
