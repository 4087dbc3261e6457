"""The types of what a user may say about a network."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict

from peerflow.model.arrays import Ints

Exposure = Literal["share", "count", "per-tie"]
NetworkLike = Any
"""A name, a path, a networkx graph, an array, a DataFrame, a `Network`, or a table of `source` and `NetworkKeys`."""


class NetworkKeys(TypedDict, total=False):
    """How a network is read or generated. `peerflow.network` says what each means."""

    reverse: bool
    directed: bool
    weight: str | None
    tie_codes: Mapping[Any, float]
    format: Literal["edges", "matrix", "nominations", "pajek", "ucinet", "matrix-market", "graphml", "gml", "gexf"]
    header: bool
    sheet: str | int
    people: Any
    id: str
    state: str
    codes: Mapping[Any, str]
    group: str
    group_codes: Mapping[Any, str]
    ages: Mapping[str, float]
    rewired: bool
    mean_degree: float
    sizes: Mapping[str, int]
    homophily: float
    mixing: Any
    degrees: Sequence[int] | Ints
    during: Sequence[str]
    time: str
    duration: float
    waves: Mapping[Any, Any]
