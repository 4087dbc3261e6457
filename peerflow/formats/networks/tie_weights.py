"""What the values beside ties mean: codes, gaps, pairs who are not tied, and whether the ties have a direction."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from peerflow.formats.networks.tie_columns import time_like
from peerflow.formats.tables.numbers import is_number, truth_in
from peerflow.model import values
from peerflow.model.errors import ModelError, about, listed, warn

NEVER_BOTH_WAYS = "No pair is listed both ways, so ties are taken as mutual. If not, give directed."
_SIENA_CODES = {9, 10, 11}


def direction_in(keys: Mapping[str, Any]) -> bool | None:
    """Return whether the ties have a direction, or None if the keys leave that open."""
    return keys.get("directed", keys.get("reverse") or None)


def settle_weights(graph: Any, keys: Mapping[str, Any], source: object) -> None:
    """Change a graph that has just been read. If it has a "_shape", it gains "_mutual" where it seems undirected."""
    columns = graph.graph.get("_columns", ())
    name = values.matching(keys.get("weight") or "weight", columns)
    is_open = not keys.keys() & {"weight", "during", "time"} and "weight" not in columns
    if is_open and (flag := _flag_of_pairs(graph, source)):
        for *_, data in graph.edges(data=True):
            data.update({"weight": data[flag]} if flag in data else {})
        columns = [*columns, "weight"]
    weights = recode(graph, name, keys.get("tie_codes", {}))
    if keys.get("weight", name) is not None:
        warn_of_codes(set() if "tie_codes" in keys else weights, source)
        if name in columns:
            _fill_gaps(graph, name, source)
    if "_shape" in graph.graph and direction_in(keys) is None:
        _guess_direction(graph, name)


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


def warn_of_codes(weights: set[float], source: object) -> None:
    if 1 in weights and weights & _SIENA_CODES and weights <= {0, 1, *_SIENA_CODES}:
        warn(
            f"{source}: weights of 9, 10 or 11 may be Siena's codes for missing, barred and forced ties. If so, give "
            "tie_codes 9=0, 10=0 and 11=1."
        )


def _flag_of_pairs(graph: Any, source: object) -> str:
    """Return the column that says who is tied, if the table has a row for every pair, in each class or in all."""
    import networkx

    found = []
    columns = graph.graph.get("_columns", ())
    times = time_like(["source", "target", *columns])
    for name in (name for column, name in enumerate(columns, start=2) if column not in times):
        codes = {_code_of(value) for *_, value in graph.edges(data=name) if value is not None}
        if 0 in codes and len(codes) > 1 and all(isinstance(code, float) for code in codes):
            found.append((name, codes == {0, 1}))
    if not found:
        return ""
    tied = networkx.Graph(pair for pair in graph.edges() if pair[0] != pair[1])
    sizes = [*map(len, networkx.connected_components(tied))]
    flags = [name for name, is_binary in found if is_binary]
    if tied.number_of_edges() < sum(math.comb(size, 2) for size in sizes) or max(sizes, default=0) < 3:
        if flags:
            warn(f"{source}: every row is read as a tie. If 0 in {listed(flags)} means no tie, name it as weight.")
        return ""
    flags = flags or [name for name, _ in found]
    if len(flags) > 1:
        raise ModelError(
            f"{source} has a row for every pair, and any of {listed(flags)} could say who is tied. Name one as weight, "
            "or give None."
        )
    others = [name for name in columns if name != flags[0]]
    warn(
        f'{source} has a row for every pair, so "{flags[0]}" is read as the weight, and 0 as no tie.'
        f"{f' Not used: {listed(others)}.' if others else ''} To choose, give weight."
    )
    return flags[0]


def _fill_gaps(graph: Any, name: str, source: object) -> None:
    """In a table that also lists pairs who are not tied, a row is no sign of a tie."""
    bare = [data for *_, data in graph.edges(data=True) if name not in data]
    if bare and any(weight == 0 for *_, weight in graph.edges(data=name)):
        warn(f'{source}: {len(bare):,} of the pairs have their "{name}" missing, and count as not tied.')
        for data in bare:
            data[name] = 0.0
    elif bare:
        warn(f"{source}: {len(bare):,} of the ties have no weight, and count as 1.")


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
