"""The strata of a result's observations. Each axis that the data have gives a coordinate, such as `of_town`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from peerflow.model.strata.stratum import Stratum

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


class Track(NamedTuple):
    """One series in one stratum."""

    series: str
    stratum: str
    """Its labels as text. For everybody it is empty."""
    places: list[int]
    """Along `observation`."""


def stratum_coordinates(axes: Sequence[str], strata: Sequence[Stratum]) -> dict[str, Any]:
    """Return those for the stratum of each observation. An empty label stands for all."""
    return {
        f"of_{axis}": (
            "observation",
            np.array([stratum.label_on(axis) for stratum in strata], str),
            {"long_name": f"Label of the observation on the axis {axis}", "axis": axis},
        )
        for axis in axes
    }


def observed_axes(result: Dataset | DataArray) -> list[str]:
    return [own.attrs["axis"] for name, own in result.coords.items() if name == f"of_{own.attrs.get('axis')}"]


def strata_in(result: Dataset) -> list[str]:
    """Return the stratum of each observation, as text."""
    columns = [result[f"of_{axis}"].values.tolist() for axis in observed_axes(result)]
    if not columns:
        return [""] * result.sizes["observation"]
    return [", ".join(filter(None, labels)) for labels in zip(*columns, strict=True)]


def tracks_in(result: Dataset) -> list[Track]:
    places: dict[tuple[str, str], list[int]] = {}
    for place, key in enumerate(zip(result["of_series"].values.tolist(), strata_in(result), strict=True)):
        places.setdefault(key, []).append(place)
    return [Track(*key, own) for key, own in places.items()]
