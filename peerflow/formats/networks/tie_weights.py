"""What the values beside ties mean: codes, gaps, pairs who are not tied, and whether the ties have a direction."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

from peerflow.formats.networks.tie_columns import time_like
from peerflow.formats.tables.numbers import is_number, truth_in
from peerflow.model import values
from peerflow.model.errors import ModelError, about, listed, warn

NEVER_BOTH_WAYS = "No pair is listed both ways, so ties are taken as mutual. If not, give directed."
_SIENA_CODES = {9, 10, 11}
_MARKS = ({"y": 1.0, "n": 0.0}, {"t": 1.0, "f": 0.0}, {"x": 1.0})
_TIED = re.compile(
    r"(?i)((is|are|has|in)[ _.]?)?(friend(s|ship)?|tied?|link(ed)?|edge|arc|contact|connect(ed|ion)|nominat(ed|ion)|"
    r"named|chosen?|knows?|met|adjacent|present|active|exists?|value|strength)\??"
)
"""Headings that may say whether a pair is tied."""
_SMALL_GROUP = 5
"""Up to so many people, as in a household, are often all tied to each other."""


class _Coverage(NamedTuple):
    """How nearly a list has a row for every pair."""

    is_one_group: bool
    is_complete: bool
    """Whether it has all the pairs of each group. So has a list of separate cliques."""
    is_roster: bool
    """Whether it has most pairs of each group, in groups too large or too fully listed for that to be chance."""


def direction_in(keys: Mapping[str, Any]) -> bool | None:
    """Return whether the ties have a direction, or None if the keys leave that open."""
    return keys.get("directed", keys.get("reverse") or None)


def settle_weights(graph: Any, keys: Mapping[str, Any], source: object) -> None:
    """Change a graph that has just been read. If it has a "_shape", it gains "_mutual" where it seems undirected."""
    columns = graph.graph.get("_columns", ())
    name = values.matching(keys.get("weight") or "weight", columns)
    if "tie_codes" not in keys:
        for column in columns:
            _spell_out_marks(graph, column)
    is_open = "weight" not in keys and "weight" not in columns
    if is_open and (flag := _flag_of_pairs(graph, source, is_timed=bool(keys.keys() & {"during", "time"}))):
        has_zeros = 0 in _codes_in(graph, flag)
        for *_, data in graph.edges(data=True):
            if flag in data or not has_zeros:
                data["weight"] = data.get(flag, 0.0)
        columns = [*columns, "weight"]
    weights = recode(graph, name, keys.get("tie_codes", {}))
    if keys.get("weight", name) is not None:
        warn_of_codes(set() if "tie_codes" in keys else weights, source)
        if name in columns:
            _fill_gaps(graph, name, source)
    if "_shape" in graph.graph and direction_in(keys) is None:
        _settle_direction(graph, name)


def recode(graph: Any, name: str, given: Any) -> set[float]:
    """Put weights in the place of codes, and of words such as TRUE. Return the weights."""
    if not isinstance(given, Mapping):
        raise ModelError(f"tie_codes must be a table of codes and weights, not {given!r}.")
    with about("tie_codes"):
        codes = {_code_of(code): values.amount(value) for code, value in given.items()}
    seen = set()
    for *_, data in graph.edges(data=True):
        if isinstance(weight := data.get(name), int | float | str):
            code = _code_of(weight)
            if not isinstance(code := codes.get(code, code), str):
                data[name] = code
                seen.add(code)
    return seen


def _code_of(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if (truth := truth_in(value)) is not None:
        return float(truth)
    return float(value) if is_number(value) else value.casefold()


def may_be_code(word: str) -> bool:
    """Tell whether a word such as "yes" or "N" may stand for 1 or 0."""
    return truth_in(word) is not None or any(word.casefold() in marks for marks in _MARKS)


def may_describe_ties(heading: str) -> bool:
    """Tell whether a column may say which pairs are tied, or which ties have a direction."""
    return bool(_TIED.fullmatch(heading)) or heading.lower() == "type"


def warn_of_codes(weights: set[float], source: object) -> None:
    if 1 in weights and weights & _SIENA_CODES and weights <= {0, 1, *_SIENA_CODES}:
        warn(
            f"{source}: weights of 9, 10 or 11 may be Siena's codes for missing, barred and forced ties. If so, give "
            "tie_codes 9=0, 10=0 and 11=1."
        )


def _codes_in(graph: Any, name: str) -> set[Any]:
    return {*map(_code_of, {value for *_, value in graph.edges(data=name) if value is not None})}


def _spell_out_marks(graph: Any, name: str) -> None:
    """Put 1 and 0 for Y and N, or T and F. Among other letters, F may be for family."""
    codes = _codes_in(graph, name)
    for marks in _MARKS:
        if codes <= marks.keys() and any(marks[code] for code in codes):
            for *_, data in graph.edges(data=True):
                if name in data:
                    data[name] = marks[data[name].casefold()]


def _coverage_of(graph: Any) -> _Coverage:
    import networkx

    arcs = {pair for pair in graph.edges() if pair[0] != pair[1]}
    pairs = networkx.Graph(list(arcs))
    sizes = [*map(len, networkx.connected_components(pairs))]
    if max(sizes, default=0) < 3:
        return _Coverage(False, False, False)
    possible = sum(math.comb(size, 2) for size in sizes)
    is_one_group = len(sizes) == 1
    is_complete = pairs.number_of_edges() == possible
    is_large = sum(sizes) > _SMALL_GROUP * len(sizes) and 4 * pairs.number_of_edges() >= 3 * possible
    is_both_ways = len(arcs) == 2 * possible and (is_one_group or min(sizes) > 3)
    return _Coverage(is_one_group, is_complete, is_large or is_both_ways)


def _possible_flags(graph: Any) -> dict[str, bool]:
    """Return the columns that could mark pairs as not tied, by 0 or by a gap; and whether each has only two values."""
    columns = graph.graph.get("_columns", ())
    times = time_like(["source", "target", *columns])
    found = {}
    for name in (name for column, name in enumerate(columns, start=2) if column not in times and name != "layer"):
        codes = _codes_in(graph, name)
        if not (codes - {0} and all(isinstance(code, float) for code in codes)):
            continue
        has_gaps = any(value is None for *_, value in graph.edges(data=name))
        if 0 in codes or (has_gaps and (codes == {1} or _TIED.fullmatch(name))):
            found[name] = codes <= {0, 1}
    return found


def _flag_of_pairs(graph: Any, source: object, is_timed: bool) -> str:
    """Return the column that says who is tied, if the table has a row for every pair. Warn if one only might."""
    found = _possible_flags(graph)
    if not found:
        _warn_of_words_for_pairs(graph, source)
        return ""
    coverage = _coverage_of(graph)
    named = [name for name in found if _TIED.fullmatch(name)]
    binary = [name for name, is_binary in found.items() if is_binary]
    flags = [name for name in binary if name in named] or binary or named or [*found]
    signs = [coverage.is_one_group, coverage.is_roster, flags[0] in named]  # Any one alone may be chance.
    if is_timed or not coverage.is_complete or sum(signs) < 2:
        is_clique = coverage.is_complete and coverage.is_one_group and len(graph) > 3
        is_suspect = coverage.is_roster or (is_clique and not is_timed)
        if doubtful := flags if is_suspect else [name for name in binary if name in named]:
            warn(
                f"{source}: every row is read as a tie. If 0 or a gap in {listed(doubtful)} means no tie, name it as "
                "weight; and if not, give None."
            )
        return ""
    if len(flags) > 1:
        raise ModelError(
            f"{source} has a row for every pair, and any of {listed(flags)} could say who is tied. Name one as weight, "
            "or give None."
        )
    others = [name for name in graph.graph["_columns"] if name != flags[0]]
    warn(
        f'{source} has a row for every pair, so "{flags[0]}" is read as the weight, and 0 or a gap as no tie.'
        f"{f' Not used: {listed(others)}.' if others else ''} To choose, give weight."
    )
    return flags[0]


def _warn_of_words_for_pairs(graph: Any, source: object) -> None:
    """Words such as "friend" and "stranger" may say who is tied, and only the user knows how."""
    named = [name for name in graph.graph.get("_columns", ()) if _TIED.fullmatch(name)]
    worded = [name for name in named if sum(isinstance(code, str) for code in _codes_in(graph, name)) > 1]
    if worded and all(_coverage_of(graph)):
        warn(
            f"{source} has a row for every pair, and each is read as a tie. If {listed(worded)} says who is tied, name "
            "it as weight, with tie_codes for its words."
        )


def _fill_gaps(graph: Any, name: str, source: object) -> None:
    """In a table that also lists pairs who are not tied, a row is no sign of a tie."""
    bare = [data for *_, data in graph.edges(data=True) if name not in data]
    codes = _codes_in(graph, name) if bare else set()
    is_marked = codes == {1} and name != "weight"
    if 0 in codes or is_marked or (codes and all(_coverage_of(graph))):
        warn(f'{source}: {len(bare):,} of the pairs have their "{name}" missing, and count as not tied.')
        for data in bare:
            data[name] = 0.0
    elif bare:
        warn(f"{source}: {len(bare):,} of the ties have no weight, and count as 1.")


def _settle_direction(graph: Any, name: str) -> None:
    """Gephi's column "Type" says of each tie whether it is directed."""
    column = next((own for own in graph.graph.get("_columns", ()) if own.lower() == "type"), "")
    kinds = _codes_in(graph, column) if column else set()
    if kinds == {"undirected"}:
        graph.graph["_mutual"] = True
        return
    if "directed" in kinds and kinds <= {"directed", "undirected"}:
        mutual = [tie for tie in graph.edges(data=True) if _code_of(tie[2].get(column)) == "undirected"]
        listed_mutual = {(first, second) for first, second, _ in mutual}
        for first, second, data in mutual:
            if (second, first) not in listed_mutual:
                graph.add_edges_from([(second, first, dict(data))])
        graph.graph["_shape"] = "arcs"
    _guess_direction(graph, name)


def _guess_direction(graph: Any, name: str) -> None:
    """A weight that is no number counts as 1 here, and is refused later. A row of weight 0 lists its pair too."""
    arcs: dict[tuple[Any, Any], float] = defaultdict(float)
    for source, target, weight in graph.edges(data=name, default=1):
        if source != target:
            arcs[source, target] += weight if isinstance(weight, int | float) else 1
    if all(arcs.get((target, source), 0) == weight for (source, target), weight in arcs.items()):
        graph.graph["_mutual"] = True
    elif graph.graph["_shape"] == "list" and not any((target, source) in arcs for source, target in arcs):
        graph.graph["_mutual"] = True
        graph.graph["_notes"].append(NEVER_BOTH_WAYS)
