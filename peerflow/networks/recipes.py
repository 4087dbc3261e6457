"""What `network=` asks for: people, and ties that are either given or drawn."""

import os
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from peerflow.formats.files import path_of
from peerflow.formats.matrices.contacts import labelled_matrix
from peerflow.formats.models.toml import read_toml
from peerflow.formats.networks import FILE_KEYS
from peerflow.formats.networks.adjacency_arrays import is_array
from peerflow.formats.networks.people_table import PEOPLE_KEYS, with_people
from peerflow.formats.tables.table import file_and_sheet, names_a_file, open_table
from peerflow.jit.host import memory_size
from peerflow.jit.xoshiro import key_of
from peerflow.model import values
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError, about, held_warnings, listed, suggestion, warn
from peerflow.model.strata.groups import PLAIN_AXIS, Groups, as_groups
from peerflow.networks import generators
from peerflow.networks.graphs import prepare
from peerflow.networks.network import Network
from peerflow.networks.network_keys import NetworkKeys
from peerflow.networks.node_groups import UNLABELLED, groups_of_nodes, labels_of_nodes
from peerflow.networks.rewiring import rewire
from peerflow.networks.sources import given_network
from peerflow.networks.tie_times import TIME_KEYS
from peerflow.networks.waves import network_in_waves

MEAN_DEGREE = 8.0
HOMOPHILY = 0.5
_IMBALANCE = 0.05
_BYTES_EACH = 64
"""The least that a person or a tie takes, while a network is made."""
_SIZED = ("mean_degree", "sizes", *PEOPLE_KEYS, "fresh")
_GIVEN = ("weight", "tie_codes", "directed", "reverse", *TIME_KEYS, *PEOPLE_KEYS, "rewired", "fresh")
_KEYS_OF = {
    "complete": (),
    "random": _SIZED,
    "small-world": _SIZED,
    "scale-free": _SIZED,
    "blocks": (*_SIZED, "homophily", "mixing"),
    "degrees": ("degrees", *PEOPLE_KEYS, "fresh"),
    "karate": _GIVEN,
}
GENERATORS = ("random", "small-world", "scale-free", "blocks")
"""Those that can make a network of any size."""
_KEYS = dict.fromkeys(["source", "waves", *_GIVEN, *FILE_KEYS, *_KEYS_OF["blocks"], "degrees"])
_DRAWING = ("mean_degree", "sizes", "homophily", "degrees", "rewired", "fresh")
_PLAIN: dict[str, Callable[[int, int, np.random.Generator], Ints]] = {
    "random": generators.random_ties,
    "small-world": generators.small_world,
    "scale-free": generators.scale_free,
}


@dataclass(frozen=True, eq=False)
class Recipe:
    name: str
    """A generator's, "complete", or "" where the ties are given."""
    keys: Mapping[str, Any]
    base: Network | None
    """The people, with any given ties. None until a population says how many there are."""

    @property
    def fresh(self) -> bool:
        return self.keys.get("fresh", False)

    def for_groups(self, names: tuple[str, ...], sizes: Ints) -> "Recipe":
        """Return the recipe for so many people in each group, numbered in that order."""
        _check_room(int(sizes.sum()), 0)
        axes = as_groups(names)
        groups = {
            axis: np.repeat(np.array(labels, "O")[axes.along(index).labels(len(axes))], sizes)
            for index, (axis, labels) in enumerate(axes.axes.items())
        }
        return replace(self, base=Network.of_ties(range(int(sizes.sum())), False, np.zeros((0, 2), int), None, groups))

    def draw(self, seed: int, run: int = 0, groups: tuple[str, ...] = ()) -> Network:
        """Return the network of a run. `groups` gives the order of the rows of `mixing`."""
        base = self.base
        rng = np.random.default_rng(key_of(seed, 0, 1, run))
        assert base is not None
        if self.keys.get("rewired"):
            pairs, weights = base.ties()
            return base.with_ties(rewire(pairs, len(base), base.directed, rng), weights)
        if self.name == "degrees":
            return base.with_ties(generators.with_degrees(self.keys["degrees"], rng))
        if self.name == "blocks":
            with held_warnings() as held:
                pairs = self._blocks(base, groups, rng)
            for message, category in held if run == 0 else ():
                warn(message, category)
            return _cautioned(base.with_ties(pairs), [message for message, _ in held])
        return base.with_ties(_PLAIN[self.name](len(base), self._count(len(base)), rng)) if self.name else base

    def record(self, groups: tuple[str, ...]) -> dict[str, Any]:
        """Return, for `recorded_recipe`, how the ties are drawn, in keys that name no file; or none if they are not."""
        if self.name == "complete" or not (self.name or self.fresh):
            return {}
        keys = {"source": self.name or "custom"} | {key: self.keys[key] for key in _DRAWING if key in self.keys}
        if "mixing" in self.keys and self.base:
            names = list(self._members(self.base, groups))
            with held_warnings():  # They were given when the ties were drawn.
                rows = _mixing(self.keys["mixing"], names)[1].tolist()
            keys["mixing"] = {name: dict(zip(names, row, strict=True)) for name, row in zip(names, rows, strict=True)}
        return keys | ({"people": "custom"} if "people" in self.keys else {})

    def _count(self, people: int, default: float | None = None) -> int:
        degree = self.keys.get("mean_degree", min(MEAN_DEGREE, people - 1) if default is None else default)
        if people < 2 or values.positive("mean_degree", degree) > people - 1:
            raise ModelError(f"a network of {people} people cannot have a mean degree of {max(degree, 1):g}.")
        ties = round(people * degree / 2)
        _check_room(people, ties)
        return ties

    def _members(self, base: Network, groups: tuple[str, ...]) -> dict[str, Ints]:
        own = base.attributes.get("group")
        if "sizes" not in self.keys and as_groups(groups).axes.keys() - {PLAIN_AXIS}:
            return _members_by_axes(base, as_groups(groups))
        if own is None or None in own:
            raise ModelError('"blocks" needs everyone\'s group: a model with groups, sizes, or a table of people.')
        own = own.astype(str)
        names = dict.fromkeys([*self._stated_order(groups), *dict.fromkeys(own.tolist())])
        return {name: np.flatnonzero(own == name) for name in names}

    def _stated_order(self, groups: tuple[str, ...]) -> list[str]:
        """Return the groups in the order of `sizes`, the model, `ages` or `group_codes`, or none."""
        keys = self.keys
        return [*map(str, keys.get("sizes") or groups or keys.get("ages") or keys.get("group_codes", {}).values())]

    def _blocks(self, base: Network, groups: tuple[str, ...], rng: np.random.Generator) -> Ints:
        members = self._members(base, groups)
        shares = np.array([len(people) for people in members.values()]) / len(base)
        if "mixing" in self.keys:
            is_labelled, mixing = _mixing(self.keys["mixing"], list(members))
            is_plain = as_groups(groups).axes.keys() <= {PLAIN_AXIS}
            if not is_labelled and len(members) > 1 and members.keys() - {*self._stated_order(groups)} and is_plain:
                warn(f"mixing has no labels, so its rows are taken in the order of the people: {listed(members)}.")
            ends = shares[:, None] * mixing
            _warn_if_unbalanced(len(base) * ends, list(members))
            return generators.blocks(members, self._count(len(base), ends.sum()), ends, rng)
        homophily = values.number(self.keys.get("homophily", HOMOPHILY))
        if not 0 <= homophily <= 1:
            raise ModelError(f"homophily lies between 0 and 1, and {homophily:g} does not.")
        ends = homophily * np.diag(shares) + (1 - homophily) * np.outer(shares, shares)
        return generators.blocks(members, self._count(len(base)), ends, rng)


def _members_by_axes(base: Network, groups: Groups) -> dict[str, Ints]:
    """There is a block for each combination of labels, on the axes where everyone has one."""
    labels = labels_of_nodes(base, groups)
    is_known = (labels != UNLABELLED).all(axis=0)
    if not is_known.any():
        raise ModelError(f'"blocks" needs everyone\'s label on at least one of the axes {listed(groups.axes)}.')
    blocks = Groups({axis: own for (axis, own), known in zip(groups.axes.items(), is_known, strict=True) if known})
    of_node = groups_of_nodes(labels[:, is_known], blocks)
    return {name: np.flatnonzero(of_node == index) for index, name in enumerate(blocks)}


def recipe_for(network: Any, mean_degree: float | None = None, weight: str | None = "weight") -> Recipe:
    """Return the recipe that the options of a run name."""
    options: NetworkKeys = {}
    if mean_degree is not None:
        options["mean_degree"] = mean_degree
    if not (isinstance(weight, str) and weight == "weight"):
        if not isinstance(weight, Hashable):
            raise ModelError(f"weight must be the name of a tie attribute, or None, not {weight!r}.")
        options["weight"] = weight
    return recipe_of(network, **options)


def recipe_of(network: Any, folder: Path = Path(), **options: Unpack[NetworkKeys]) -> Recipe:
    """Check a graph, a name, a path or a table of keys, and read its files. `options` are more keys."""
    if isinstance(network, Recipe):
        return network
    with held_warnings() as held:
        recipe = _read_recipe(network, folder, options)
    for message, category in dict.fromkeys(held):
        warn(message, category)
    return replace(recipe, base=_cautioned(recipe.base, [message for message, _ in held])) if recipe.base else recipe


def _cautioned(network: Network, cautions: list[str]) -> Network:
    """Without any, it stays the same object, by which its ties are remembered."""
    if not cautions:
        return network
    return replace(network, cautions=tuple(dict.fromkeys([*network.cautions, *cautions])))


def _read_recipe(network: Any, folder: Path, options: Mapping[str, Any]) -> Recipe:
    keys, folder = keys_in(network, folder)
    if twice := keys.keys() & options.keys():
        raise ModelError(f"{min(twice)} is given twice: inside network, and beside it.")
    keys = {values.choice("key", key, _KEYS): value for key, value in {**keys, **options}.items()}
    if "waves" in keys:
        return Recipe("", {}, _in_waves(keys, folder))
    source, sheet = file_and_sheet(keys.pop("source"), keys.pop("sheet", None))
    keys |= {} if sheet is None else {"sheet": sheet}
    name = source if isinstance(source, str) and source in _KEYS_OF else ""
    is_file = not name and isinstance(source, str | os.PathLike)
    of_table = FILE_KEYS if is_file else ("format", "header") if is_array(source) else ()
    _check_keys(keys, name, _KEYS_OF.get(name, (*_GIVEN, *of_table)))
    if name in ("karate", ""):
        base = _given(source, keys, folder)
        if keys.get("rewired") and base.timeline:
            raise ModelError("ties that have layers, or come and go, cannot be rewired.")
        return Recipe("", keys, base)
    if name == "degrees":
        labels = values.labels_of(keys.get("degrees"))
        keys["degrees"] = _degrees(keys.get("degrees"))
    if hasattr(keys.get("sizes"), "iloc"):
        keys["sizes"] = values.table(keys["sizes"])
    if names_a_file(keys.get("mixing")):
        keys["mixing"] = open_table(keys["mixing"], "mixing", folder)
    recipe = Recipe(name, keys, None)
    if "people" in keys:
        recipe = replace(recipe, base=prepare(with_people(None, keys, folder)))
    elif "sizes" in keys:
        sizes = [
            values.whole(f'the size of "{key}"', size, least=0) for key, size in values.table(keys["sizes"]).items()
        ]
        recipe = recipe.for_groups(tuple(keys["sizes"]), np.array(sizes, int))
    elif name == "degrees":
        recipe = recipe.for_groups((), np.array([len(keys["degrees"])]))
    if name == "degrees" and len(recipe.base or ()) != len(keys["degrees"]):
        raise ModelError(f"there are {len(keys['degrees'])} degrees for {len(recipe.base or ())} people.")
    if name == "degrees" and recipe.base and labels != list(range(len(labels))):
        return _with_labelled_degrees(recipe, recipe.base, labels)
    return recipe


def _in_waves(keys: Mapping[str, Any], folder: Path) -> Network:
    """The keys about ties hold for each wave, and those about people for all of them together."""
    if "source" in keys:
        raise ModelError("give a source or waves, not both.")
    of_ties = {key: value for key, value in keys.items() if key not in ("waves", *PEOPLE_KEYS)}
    _check_keys(of_ties, "", ("weight", "tie_codes", "directed", "reverse", *FILE_KEYS))

    def read(source: Any) -> Network:
        recipe = recipe_of({**of_ties, **keys_in(source, folder)[0]}, folder)
        if recipe.name or recipe.base is None or recipe.keys.get("rewired"):
            raise ModelError("a wave is a network that has been seen. To generate one, make it first with pf.network.")
        return recipe.base

    of_people = {key: value for key, value in keys.items() if key in PEOPLE_KEYS}
    return given_network(network_in_waves(keys["waves"], read), of_people, folder)


def _with_labelled_degrees(recipe: Recipe, base: Network, labels: list[Any]) -> Recipe:
    """The labels of a Series of degrees are those of the people."""
    people = base.labels if "people" in recipe.keys else labels
    places = {str(label): place for place, label in enumerate(labels)}
    if places.keys() != {*map(str, people)} or len(places) < len(labels):
        raise ModelError(f"the degrees are labelled {listed(labels[:3])}, and must name each of the people once.")
    degrees = recipe.keys["degrees"][[places[str(person)] for person in people]]
    return Recipe(recipe.name, {**recipe.keys, "degrees": degrees, "people": "custom"}, replace(base, labels=people))


def recorded_recipe(keys: Mapping[str, Any], recorded: Network | None) -> Recipe:
    """Return the recipe of a result, from its keys and the network that it holds."""
    name = keys["source"] if keys.get("source") in (*GENERATORS, "degrees", "complete") else ""
    if name and "people" not in keys:
        return recipe_of(keys)
    if recorded is None:
        raise ModelError("it does not hold its network.")
    return Recipe(name, keys, recorded) if keys.get("fresh") else Recipe("", {}, recorded)


def keys_in(network: Any, folder: Path) -> tuple[dict[str, Any], Path]:
    """Return `network` as a table, which a TOML file may hold, and the folder from which its paths start."""
    if isinstance(network, str | os.PathLike) and Path(network).suffix.lower() == ".toml":
        path = path_of(network, folder)
        network = read_toml(path)[0]
        folder = path.parent
    if isinstance(network, Mapping) and "source" not in network and names_a_file(network):
        return {"source" if key == "file" else key: value for key, value in network.items()}, folder
    if isinstance(network, Mapping) and _holds_columns(network):
        return {"source": network}, folder
    if isinstance(network, Mapping) and not network.keys() & {"source", "waves"}:
        raise ModelError('a table for network needs a source, as in {"source": "friends.net", "reverse": True}.')
    return dict(network) if isinstance(network, Mapping) else {"source": network}, folder


def _holds_columns(network: Mapping[Any, Any]) -> bool:
    """Tell a mapping of columns from one of options, and from one that lists each person's neighbours."""
    are_columns = all(map(values.is_list, network.values())) or _share_an_index(list(network.values()))
    if network.keys() <= _KEYS.keys() - {"id"} or not are_columns:
        return False
    return not any(str(cell) in map(str, network) for column in network.values() for cell in [*column][:3])


def _share_an_index(columns: list[Any]) -> bool:
    """Tell whether each maps the same rows to single values, as `DataFrame.to_dict()` gives them."""
    if not all(isinstance(column, Mapping) and column.keys() == columns[0].keys() for column in columns):
        return False
    return not any(isinstance(cell, Mapping) or values.is_list(cell) for column in columns for cell in column.values())


def _check_room(people: int, ties: int) -> None:
    if (needed := _BYTES_EACH * (people + ties)) > 1e8 and needed > memory_size():
        size = f"{people:,} people and {ties:,} ties" if ties else f"{people:,} people"
        raise ModelError(
            f"a network of {size} does not fit in memory: it needs at "
            f"least {needed / 1e9:,.0f} GB, and there are {memory_size() / 1e9:,.0f}. Ask for fewer."
        )


def _check_keys(keys: Mapping[str, Any], name: str, usable: tuple[str, ...]) -> None:
    for key, value in keys.items():
        if key == "weight" and not (value is None or isinstance(value, str)):
            raise ModelError(f"weight must be None or the name of a tie attribute, not {value!r}.")
        if key == "weight" and key not in usable and value is not None:
            raise ModelError(f'the network "{name}" has no tie attribute {value!r}.')
        if key == "mean_degree" and key not in usable:
            raise ModelError(f"mean_degree is for a generated network: {', '.join(GENERATORS)}.")
        if key not in (*usable, "weight"):
            raise ModelError(f"this network cannot use {key}. It takes {listed(usable) or 'no options'}.")
        if key in ("directed", "reverse", "rewired", "fresh", "header") and not isinstance(value, bool | np.bool_):
            raise ModelError(f"{key} must be true or false, not {value!r}.")
    for first, second in (("homophily", "mixing"), ("people", "sizes")):
        if first in keys and second in keys:
            raise ModelError(f"give {first} or {second}, not both.")
    if keys.get("fresh") and "rewired" in usable and not keys.get("rewired"):
        raise ModelError("fresh is for ties that are drawn: those of a generator, or with rewired.")
    about_people = keys.keys() & {*PEOPLE_KEYS}
    if about_people and "people" not in keys and "rewired" not in usable:
        raise ModelError(f"{min(about_people)} needs a table of people.")


def _given(source: Any, keys: Mapping[str, Any], folder: Path) -> Network:
    if isinstance(source, str | os.PathLike) and source != "karate":
        path = path_of(source, folder)
        if not path.suffix and not os.path.exists(path):
            hint = suggestion(source, _KEYS_OF)
            raise ModelError(f'the network "{source}" is neither a file nor one of {listed(_KEYS_OF)}.{hint}')
        source = path
    return given_network(source, keys, folder)


def _degrees(given: Any) -> Ints:
    import networkx

    degrees = np.asarray(given if values.is_list(given) else [-1])
    if (
        degrees.ndim != 1
        or degrees.dtype.kind not in "iuf"
        or not len(degrees)
        or not (degrees // 1 == abs(degrees)).all()
    ):
        raise ModelError('the network "degrees" needs a list of whole numbers, as in degrees = [3, 1, 2, 2].')
    if not networkx.is_graphical(degrees.astype(int).tolist()):
        cause = "their sum is odd" if degrees.sum() % 2 else "the highest are too high for the rest"
        raise ModelError(f"no network has these degrees: {cause}.")
    return degrees.astype(int)


def _mixing(given: Any, groups: list[str]) -> tuple[bool, Floats]:
    """Return whether it has labels, and its entries. In a mapping of mappings, `mixing[i][k]` is row i and column k."""
    if isinstance(given, Mapping) and given and all(isinstance(row, Mapping) for row in given.values()):
        import pandas

        given = pandas.DataFrame(dict(given)).T
    with about("mixing"):
        is_labelled, matrix = labelled_matrix(given, groups, Path())
    if not matrix.any():
        raise ModelError("mixing is 0 everywhere, which leaves no ties.")
    return is_labelled, matrix


def _warn_if_unbalanced(ties: Floats, groups: list[str]) -> None:
    """`ties[i, k]` is the number that all of group i would have to group k."""
    excess = ties - ties.T - np.maximum(_IMBALANCE * ties, 1)
    if excess.max() > 0:
        first, second = np.unravel_index(excess.argmax(), excess.shape)
        warn(
            f'mixing cannot be met, since the groups do not agree: "{groups[first]}" would have '
            f'{ties[first, second]:,.0f} ties to "{groups[second]}", and {ties[second, first]:,.0f} back. The mean of '
            "the two is used. For a balance, each group's size times its entry must be the same both ways."
        )
