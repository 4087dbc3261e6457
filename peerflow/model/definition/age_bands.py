"""Contact matrices by age: other bands, balance, and the signs of a transposed one.

Entry (i, k) is how many contacts one person in band i has with people in band k.
"""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, listed, warn

_AGE = r"(\d+(?:\.\d+)?)"
_BAND = re.compile(
    rf"(?i)\D*?{_AGE}(?:\s*(?:y(?:ea)?rs?\s*)?(?:[-_,\u2013\u2014]|to|through|t)\s*(?:y|under\s*|<\s*)?{_AGE})?(\D*)"
)
_BELOW = re.compile(r"(?i)<(?!=)|under|(less|younger) than|below|(\b|_)lt")
_UP_TO = re.compile(r"(?i)<=|\u2264|up to|(and|or|&) (under|less|younger|below)|(\b|_)le\d")
_ABOVE = re.compile(r"(?i)(>(?!=)|over|(more|older) than|above|(\b|_)gt)\s*\d")
_DATE = re.compile(r"(?i)\b(jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec|mai|okt|dez)\b|\d[-/.]\d+[-/.]\d")


def edges_of(labels: Sequence[str]) -> Floats | None:
    """Return the ages at which bands such as "0-4", "5 to 9" and "75+" begin, and last the age at which they end.

    Return None if the labels are not ages. A last band with one number has no end.
    """
    if dates := [label for label in labels if _DATE.search(label)]:
        raise ModelError(
            f'"{dates[0]}" looks like an age band that a spreadsheet took for a date. Write it like "5 to 9".'
        )
    found = [_ages_in(label) for label in labels]
    if not all(found):
        return None
    starts = [ages[0] for ages in found if ages]
    ends = [ages[1] for ages in found if ages]
    if (
        len(labels) > 1
        and _ABOVE.search(labels[-1])
        and starts[-1] in (ends[-2], starts[-2])
        and _are_inclusive(labels, starts, ends)
    ):
        starts[-1] += 1  # After "60-64", "over 64" begins at 65.
    if (np.diff(starts) <= 0).any():
        raise ModelError(f"age bands must go from young to old, and these are {listed(labels)}.")
    for label, end, following in zip(labels, ends, starts[1:], strict=False):
        if end < np.inf and following not in (end, end + 1):
            raise ModelError(f'the band "{label}" is followed by one that begins at {following:g}.')
    inclusive = not (labels[-1].endswith(")") or _is_below(labels[-1]) or (len(labels) > 1 and ends[-2] == starts[-1]))
    return np.array([*starts, ends[-1] + inclusive])


def first_age(label: str) -> float | None:
    ages = _ages_in(label)
    return ages[0] if ages else None


def _ages_in(label: str) -> tuple[float, float] | None:
    """Return the two ages that a band names. The second is infinite if it names one alone."""
    if not (found := _BAND.fullmatch(label.strip())):
        return None
    if re.search(r"(?i)month|week|day", label):
        raise ModelError(f'the band "{label}" is not in years. Write it like "0-4".')
    if found[2]:
        return float(found[1]), float(found[2])
    return (0.0, float(found[1])) if _BELOW.search(label) or _UP_TO.search(label) else (float(found[1]), np.inf)


def _is_below(label: str) -> bool:
    return bool(_BELOW.search(label)) and not _UP_TO.search(label)


def _are_inclusive(labels: Sequence[str], starts: list[float], ends: list[float]) -> bool:
    """Tell whether the last band but one holds its last age, as "60-64" does and "60-65" does not."""
    if ends[-2] == np.inf or _UP_TO.search(labels[-2]):
        return True
    if labels[-2].endswith(")") or _is_below(labels[-2]):
        return False
    return ends[-3] != starts[-2] if len(labels) > 2 and not _is_below(labels[-3]) else ends[-2] % 5 != 0


def band_labels(edges: Floats) -> list[str]:
    return [_band_label(start, end) for start, end in pairwise(edges)]


def _band_label(start: float, end: float) -> str:
    if end == np.inf:
        return f"{start:g}+"
    if end == start + 1:
        return f"{start:g}"
    last = end - 1 if end % 1 == 0 else end
    return f"{start:g}-{last:g}"


def people_in(edges: Floats, pyramid_edges: Floats, pyramid: Floats) -> Floats:
    """Return the people in each band. Inside each band of the pyramid, ages are taken to be spread evenly."""
    first = pyramid_edges[0]
    is_open = pyramid_edges[-1] == np.inf
    last = pyramid_edges[-2] if is_open else pyramid_edges[-1]
    unknowable = edges[(edges < first) | (is_open & (edges > last) & (edges < np.inf))]
    if len(unknowable):
        edge = unknowable[0]
        known = f"begins at {first:g}" if edge < first else f"ends in one band from {last:g} on"
        raise ModelError(f"the pyramid {known}, so it cannot say how many people are younger than {edge:g}.")
    below = np.interp(edges, np.minimum(pyramid_edges, 1e300), np.append(0, np.cumsum(pyramid)))
    return np.diff(below)


def regroup(matrix: Floats, old: Floats, new: Floats, pyramid_edges: Floats, pyramid: Floats) -> tuple[Floats, Floats]:
    """Return the matrix for the `new` edges, and the people in each band. Ages outside them are left out."""
    if new[0] < old[0] or new[-2] >= old[-1]:
        raise ModelError(
            f"the matrix covers the ages {band_labels(old[[0, -1]])[0]}, and not all of {listed(band_labels(new))}."
        )
    fine = np.union1d(old, np.minimum(new, old[-1]))
    people = people_in(fine, pyramid_edges, pyramid)
    in_old, in_new = ((fine[:-1, None] >= edges[:-1]) & (fine[:-1, None] < edges[1:]) for edges in (old, new))
    shared = in_old.T @ (people[:, None] * in_new)
    as_old = people @ in_old
    as_new = shared.sum(axis=0)
    # Rows are averaged over the people who have the contacts, and columns are shared out among those who are met.
    averaging = shared / np.where(as_new, as_new, 1)
    sharing = shared / np.where(as_old, as_old, 1)[:, None]
    return averaging.T @ matrix @ sharing, as_new


def balanced(matrix: Floats, people: Floats) -> Floats:
    """Return the matrix in which two bands report the same number of contacts between them: the mean of the two."""
    totals = people[:, None] * matrix
    return (totals + totals.T) / 2 / np.where(people, people, np.inf)[:, None]


def warn_if_transposed(matrix: Floats, people: Floats, name: str) -> None:
    """Each contact has two ends, so people times contacts should be nearly symmetric."""
    totals = people[:, None] * matrix, people[:, None] * matrix.T
    given, turned = (abs(total - total.T).sum() / (total.sum() or 1) for total in totals)
    if turned < min(0.85 * given, given - 0.02):
        warn(
            f"{name} looks transposed: the two sides' counts of their contacts differ by {given:.0%}, and the other "
            f"way round by {turned:.0%}. A row should be one person's contacts. If it is not, give transpose."
        )
