"""Links as tuples whose ends are numbers, which look much like the rows of a matrix."""

from numbers import Integral, Real
from typing import Any

from peerflow.model.errors import ModelError, warn
from peerflow.model.strata.axes import LINK_KEYS
from peerflow.model.strata.groups import Labels


def with_numbered_links_named(given: Any, names: Labels, prefers_matrix: bool) -> Any:
    """Return links such as `[(1, 2, 0.5)]` as named columns, and anything else as it is.

    What could equally be a matrix is refused. With `prefers_matrix`, it is one, and gets a warning.
    """
    if not has_shape_of_links(given):
        return given
    ends = [end for row in given for end in row[:2]]
    labels = [*map(_label, ends)]
    are_tuples = all(isinstance(row, tuple) for row in given)
    are_texts = all(isinstance(end, str) for end in ends)
    if "" in labels or not any(map(str.isdecimal, labels)) or not (are_tuples or are_texts):
        return given
    known = {*map(_label, names)}
    fitting = sum(label in known or names.find(label) is not None for label in labels)
    is_mixed = not are_texts and any(isinstance(end, str) for end in ends)
    if (is_mixed and fitting < len(ends)) or (names and 2 * fitting <= len(ends)):
        return given
    if len(given) == len(given[0]) == (len(names) or len(given)) and not (are_tuples and are_texts):
        is_of_a_model = isinstance(given, tuple) and all(isinstance(end, float) for end in ends)
        has_repeats = len({*zip(labels[::2], labels[1::2], strict=True)}) < len(given)
        if fitting < len(ends) or has_repeats or is_of_a_model:
            return given
        return _in_doubt(given, prefers_matrix)
    weights = [row[2] if len(row) > 2 else 1 for row in given]
    return dict(zip(LINK_KEYS, (ends[::2], ends[1::2], weights), strict=True))


def has_shape_of_links(given: Any) -> bool:
    if not (isinstance(given, list | tuple) and given and all(type(row) in (list, tuple) for row in given)):
        return False
    return {*map(len, given)} in ({2}, {3}) and all(isinstance(cell, Real) for row in given for cell in row[2:])


def _label(end: Any) -> str:
    """Return a whole number without zeros in front, other text as it is, and "" for what cannot be a label."""
    if isinstance(end, str):
        return (end.lstrip("0") or "0") if end.isdecimal() else end
    is_whole = isinstance(end, Integral) or (isinstance(end, Real) and float(end).is_integer())
    return str(int(end)) if is_whole and not isinstance(end, bool) else ""


def _in_doubt(given: Any, prefers_matrix: bool) -> list[list[Any]]:
    size = len(given)
    doubt = f"{size} rows such as {given[0]} could be links or a {size} by {size} matrix"
    remedy = (
        'For links, name the columns, as in {"from": [...], "to": [...], "value": [...]}. For a matrix, give nested '
        "lists of numbers, or an array."
    )
    if not prefers_matrix:
        raise ModelError(f"{doubt}. {remedy}")
    warn(f"The {doubt}, and are read as a matrix. {remedy}")
    return [[*map(float, row)] for row in given]
