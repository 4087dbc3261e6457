"""Which columns of a list of ties hold the two people, and which hold times."""

import re
from collections.abc import Collection, Sequence
from itertools import combinations

from peerflow.formats.tables.headings import names_time
from peerflow.formats.tables.table import Table, warn_of_guess
from peerflow.model.errors import ModelError, listed

HEADINGS = re.compile(
    r"(source|src|target|dst|from|to|ego|alter|sender|receiver|respondent|nominator|nominee|friend|person|pupil|"
    r"student|node|vertex|actor|id|name)[ _.]?(\d*|[ab]|id)",
    re.IGNORECASE,
)
ENDS = (("source", "target"), ("from", "to"), ("src", "dst"), ("ego", "alter"), ("sender", "receiver"))
_LIKELY_ENDS = (*ENDS, ("send", "receive"), ("nominator", "nominee"), ("tail", "head"), ("i", "j"), ("u", "v"))
"""Some of these could be people's names, so they mark no header."""
_SUFFIX = re.compile(r"[ _.]?(id|col|name|node|vertex|person|label)$")
_BOUND = re.compile(r"(?i)start|begin|end|stop")
_DURATION = re.compile(r"(?i)(hour|day|week|month|quarter|year)s")
_TIME = re.compile(
    r"(?i)(start|begin|end|stop|from|to|first|last)[ _.]?(time|date|day|week|month|year)(\s*[(\[].*)?"
    r"|(time|date|day|week|month|year|t)[ _.]?(start|begin|end|stop)|onset|terminus|wave"
)


def ends_in(header: Sequence[str]) -> list[int]:
    """Return the columns of a tie's two ends, if their names leave no doubt."""
    names = [name.lower() for name in header]
    return next(([names.index(end) for end in pair] for pair in ENDS if {*pair} <= {*names}), [])


def named_ends_in(header: Sequence[str]) -> list[int]:
    """Return the columns whose headings make a pair, such as i and j, or id1 and id2; or none."""
    if ends := ends_in(header):
        return ends
    names = [_SUFFIX.sub("", name.lower()) for name in header]
    for pair in _LIKELY_ENDS:
        if {*pair} <= {*names}:
            return [names.index(end) for end in pair]
    people = [column for column, name in enumerate(header) if HEADINGS.fullmatch(name)]
    if people[:2] == [0, 1]:
        return [0, 1]
    is_pair = len(people) == 2 and header[people[0]][:-1] == header[people[1]][:-1]
    return people if is_pair else []


def time_like(header: Sequence[str]) -> list[int]:
    """Return the columns whose headings name times. "start" and "end" may name people, unless others do."""
    moments = [column for column, name in enumerate(header) if names_time(name) or _TIME.fullmatch(name)]
    found = [column for column in moments if not _DURATION.fullmatch(header[column])]
    if named_ends_in(header):
        found += [column for column, name in enumerate(header) if _BOUND.fullmatch(name)]
    return sorted(found)


def people_columns(table: Table, taken: Collection[int]) -> list[int]:
    """Return the two columns of people, which are not among those `taken` for other roles. A guess gets a warning."""
    header = ["" if column in taken else name for column, name in enumerate(table.header)]
    if ends := named_ends_in(header):
        return ends
    free = [column for column, name in enumerate(header) if name and name.lower() not in ("weight", "layer")]
    timeless = [column for column in free if column not in time_like(header)]
    candidates = timeless if len(timeless) >= 2 else free
    if table.is_indexed and len(candidates) > 2:
        candidates = [column for column in candidates if column]
    if len(candidates) < 2:
        raise ModelError(f"{table.source} needs two columns of people, and has the columns {listed(table.header)}.")
    ends = _sharing_people(table, candidates)
    if len(candidates) > 2:
        used = f"{listed(header[column] for column in ends)} are read as the two people of each tie"
        remedy = 'To choose, call them "source" and "target". If the first row is a title, begin it with #.'
        warn_of_guess(table, used, [header[column] for column in free if column not in ends], remedy)
    return ends


def _sharing_people(table: Table, candidates: list[int]) -> list[int]:
    """Return the first two columns, unless they have no label in common and two others have most."""
    labels = {column: {*table.column(column)} - {""} for column in candidates}
    if not labels[candidates[0]] & labels[candidates[1]]:
        for first, second in combinations(candidates, 2):
            has_loops = any(map(str.__eq__, table.column(first), table.column(second)))
            if 3 * len(labels[first] & labels[second]) >= len(labels[first] | labels[second]) > 2 and not has_loops:
                return [first, second]
    return candidates[:2]
