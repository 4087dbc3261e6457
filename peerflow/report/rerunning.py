"""`rerun`: a result made again from its own `attrs`."""

import inspect
import json
import os
import tomllib
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

import peerflow
from peerflow.formats.files import path_of
from peerflow.formats.model_file import Model
from peerflow.formats.result_files import FORMAT, read_netcdf
from peerflow.model import values
from peerflow.model.errors import ModelError, listed, warn
from peerflow.networks.network import from_record
from peerflow.networks.recipes import Recipe, recorded_recipe
from peerflow.report.wording import kind_of, model_of, options_of

if TYPE_CHECKING:
    from xarray import Dataset

_FUNCTIONS = (
    "simulate sweep compare converge linear_noise extinction quasi_stationary outbreak next_generation equilibria "
    "sensitivity fit control scenarios experiment histories reproduce"
)
_SAME = 1e-9
"""As a share of a variable's largest value. Processors differ in their rounding."""


def rerun(result: "Dataset | str | os.PathLike[str]", *, threads: int | None = None) -> "Dataset":
    """Make a result again, from it or its .nc file alone. Warn if the numbers are not those that it holds."""
    if isinstance(result, str | os.PathLike):
        return repeated(str(result), opened(result), threads)
    return repeated("the result", result, threads)


def opened(path: str | os.PathLike[str]) -> "Dataset":
    return read_netcdf(path_of(path))


def repeated(name: str, result: "Dataset", threads: int | None) -> "Dataset":
    """`name` is what messages call the result."""
    if not {"model", "options"} <= getattr(result, "attrs", {}).keys():
        raise ModelError(f"{name} was not made by peerflow, or has lost its attrs.")
    try:
        values.check_format(result.attrs.get("format", 1), FORMAT)
        call = _call_for(result, threads)
    except ModelError as error:
        raise ModelError(f"{name} cannot be run again: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise ModelError(f"{name} cannot be run again: its attrs are damaged ({error}).") from None
    again = call()
    again.attrs |= {key: result.attrs[key] for key in ("options", "plan") if key in result.attrs}  # These name files.
    if changed := differences(result, again):
        version = result.attrs.get("version")
        cause = "Was it changed after it was made?"
        if version != peerflow.__version__:
            cause = f"It was made by peerflow {version}, and another version may take other steps or draws."
        warn(f"The numbers differ from those in {name}, in {listed(changed)}. {cause}")
    return again


def differences(old: "Dataset", new: "Dataset") -> list[str]:
    """Return the names of the variables of `old` that `new` lacks, or in which it differs."""

    def is_same(first: Any, second: Any) -> bool:
        if first.shape != second.shape or "f" not in (first.dtype.kind, second.dtype.kind):
            return np.array_equal(first, second)
        largest = np.abs(second[np.isfinite(second)]).max(initial=0)
        return np.allclose(first, second, rtol=0, atol=_SAME * largest, equal_nan=True)

    return [
        str(name)
        for name in old.variables
        if name not in new.variables or not is_same(old[name].values, new[name].values)
    ]


def _call_for(result: "Dataset", threads: int | None) -> "Callable[[], Dataset]":
    kind, attrs = values.choice("analysis", kind_of(result), _FUNCTIONS.split()), result.attrs
    function = getattr(peerflow, kind)
    arguments: dict[str, Any] = {"plan": _plan(attrs)} if kind == "experiment" else _arguments(result, kind)
    for name in sorted(arguments.keys() & {"client", "checkpoint"}):  # A file has no say in where work is done or kept.
        raise ModelError(f'its options have "{name}", which no result records.')
    signature = inspect.signature(function)
    if threads is not None and signature.parameters.keys() & {"threads", "options", "changes"}:
        arguments["threads"] = threads
    signature.bind(**arguments)
    return partial(function, **arguments)


def _arguments(result: "Dataset", kind: str) -> dict[str, Any]:
    attrs, arguments = result.attrs, dict(options_of(result))
    if kind == "reproduce":
        return arguments
    arguments["model"] = model_of(result)
    if "seed" in attrs:
        arguments["seed"] = int(attrs["seed"])
    if "network" in attrs or "network" in arguments:
        beside: dict[str, Any] = {name: arguments.pop(name) for name in ("mean_degree", "weight") if name in arguments}
        arguments["network"] = _recipe(attrs, arguments.get("network", "custom"), beside)
    if kind == "histories":
        arguments["keep"] = result.sizes["run"]
    elif "method" in attrs:
        arguments["method"] = attrs["method"]
    if kind == "linear_noise":  # It records the ODE's own tolerances.
        arguments = {name: each for name, each in arguments.items() if name not in ("rtol", "atol")}
    elif kind == "sensitivity" and None in arguments["output"].values():
        raise ModelError("one of its outputs was a Python function, which a result cannot hold.")
    elif kind == "fit":
        if "data" not in attrs:
            raise ModelError("it was made before fits kept their table. Fit the model to that table again.")
        arguments["data"] = dict(json.loads(attrs["data"]))
    elif kind == "scenarios":
        arguments["variants"] = {name: _variant(each) for name, each in json.loads(attrs["variants"]).items()}
        del arguments["flows"]
    return arguments


def _recipe(attrs: Mapping[str, Any], given: Any, beside: Mapping[str, Any]) -> Recipe:
    """`given` and `beside` are the options that named the network. Older results have no recipe but those."""
    keys = {**(given if isinstance(given, Mapping) else {"source": given}), **beside}
    keys = json.loads(attrs["network_recipe"]) if "network_recipe" in attrs else keys
    return recorded_recipe(keys, from_record(attrs) if "network" in attrs else None)


def _plan(attrs: Mapping[str, Any]) -> dict[str, Any]:
    plan = dict(json.loads(attrs["plan"]))
    plan.pop("groups", None)
    models = {name: Model(**tomllib.loads(text)) for name, text in json.loads(attrs["models"]).items()}
    for number, (name, given) in enumerate(plan["networks"].items()):
        own = {key.removesuffix(f"_{number}"): each for key, each in attrs.items() if key.endswith(f"_{number}")}
        plan["networks"][name] = _recipe(own, given, {})
    return plan | {"model": next(iter(models.values())), "influence": models, "seed": int(attrs["seed"])}


def _variant(record: Mapping[str, Any]) -> dict[str, Any]:
    keys = tomllib.loads(record["model"])
    shared = {name: keys["parameters"][name] for name in record.get("shared", ())}
    return {"extends": Model(**keys), "initial": record["initial"], "parameters": shared}
