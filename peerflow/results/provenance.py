"""What a result records in its `attrs`, so that it can be made again."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from datetime import date
from functools import partial
from typing import Any

import numpy as np

import peerflow
from peerflow.formats.result_files import FORMAT
from peerflow.model import values
from peerflow.model.errors import ModelError
from peerflow.model.model import Model
from peerflow.model.strata.group_values import per_group
from peerflow.networks.network import Network
from peerflow.results.recorded import text_to_record


def provenance(model: Model, options: Mapping[str, Any], seed: int | None = None) -> dict[str, Any]:
    """Return what it takes to run something again, in values that NetCDF can hold."""
    attrs: dict[str, Any] = {"model": text_to_record(model), "format": FORMAT, "version": peerflow.__version__}
    if seed is not None:
        attrs["seed"] = seed if seed < 2**63 else str(seed)
    return attrs | {"options": in_json(options, model.groups)}


def in_json(options: Mapping[str, Any], groups: tuple[str, ...] = ()) -> str:
    """Values that are labelled with `groups` are put in their order."""
    return json.dumps(_recordable(options), default=partial(_plain, groups), ensure_ascii=False)


def _recordable(value: Any) -> Any:
    """Turn keys such as dates into text. A table of people is not kept, since it may hold all of a survey's answers."""
    if not isinstance(value, dict):
        return value
    return {
        key if isinstance(key, str | int | float | None) else str(key): (
            "custom" if key == "people" and _is_table(entry) else _recordable(entry)
        )
        for key, entry in value.items()
    }


def _is_table(value: Any) -> bool:
    if isinstance(value, Mapping):
        return "file" not in value
    return isinstance(value, list | tuple) and any(isinstance(row, Mapping) for row in value)


def _plain(groups: tuple[str, ...], value: Any) -> Any:
    if isinstance(value, Network | Model) or any(
        hasattr(value, mark) for mark in ("nodes", "columns", "draw", "tocoo")
    ):
        return "custom"  # A result keeps its model, its network and that network's people under other names.
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, date):
        return str(value)
    with suppress(ModelError):
        if values.labels_of(value) and groups:
            return per_group(value, groups)
    plain = np.asarray(value)
    return plain.tolist() if plain.ndim or plain.dtype != object else float(plain)
