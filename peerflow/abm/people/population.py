"""The options of an agent run, checked and turned into people on a network."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, get_args

import numpy as np

from peerflow.abm.people.placement import Placement, place_anywhere, place_by_group, place_on
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.definition.entries import attribute_of
from peerflow.model.errors import ModelError, unknown, warn
from peerflow.model.model import Model, table_of
from peerflow.model.sentinels import ANY_LAYER
from peerflow.model.setup import Setup, set_up
from peerflow.model.stages import staging_of
from peerflow.networks.network import PLACING, Network
from peerflow.networks.network_keys import Exposure, NetworkLike
from peerflow.networks.node_groups import UNLABELLED, axis_attributes, labels_of_nodes
from peerflow.networks.recipes import Recipe, recipe_for

MOST_AGENTS = 100_000_000


@dataclass(frozen=True, eq=False)
class AgentPopulation:
    setup: Setup
    """In whole people."""
    network: Network | None
    """None for the complete graph."""
    placement: Placement
    exposure: str
    redraw: Callable[[int], Network] | None = None
    """If each run has its own network, this draws it, for the same people."""
    recorded: Network | None = None
    """What a result keeps of the network: enough to run it again, and no other attributes of its people."""
    drawn: Mapping[str, Any] = field(default_factory=dict)
    """What it keeps of how the ties were drawn."""
    personal: tuple[int, ...] = ()
    """The parameters of which people have their own values."""
    traits: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """Those values, with a row for each node. NaN, or no row, stands for the shared value."""
    densities: Floats | None = None
    """For "per-tie" on the complete graph, what a tie counts for in each distinct `contacts`, if not 1."""
    notes: tuple[str, ...] = ()
    """On how the people were placed."""
    imputed: bool = False
    """Whether those without a state start like those who answered."""
    unstaged: Model | None = None
    """If the setup's stages have been spelled out, the model before that. Nodes' states have its names."""

    @property
    def ties_change(self) -> bool:
        """Whether rules change them, or they were seen to."""
        return self.network is not None and bool(self.setup.model.ties or self.network.changes_in_time)

    @property
    def has_changeable_ties(self) -> bool:
        return self.ties_change or (self.network is not None and bool(self.setup.model.layers))

    @property
    def have_given_states(self) -> bool:
        """Whether node attributes settle the start, whatever the model's own is."""
        states = self.network.attributes.get("state") if self.network else None
        return self.imputed or (states is not None and all(state is not None for state in states))

    def starting_from(self, setup: Setup) -> "AgentPopulation":
        """Return the same network with another start, in whole people."""
        if self.network is None:
            return replace(self, setup=setup, placement=place_anywhere(setup))
        model = self.unstaged or setup.model
        first_stages = setup.start[: len(model.compartments)]
        start = first_stages.reshape(len(first_stages), *model.groups.shape)
        initial = dict(zip(model.compartments, start.tolist(), strict=True))
        return replace(self, setup=setup, placement=place_on(self.network, model, None, initial).placement)

    def for_run(self, start: Floats) -> "AgentPopulation":
        """Return the same people with the start of one of a batch's runs, which has an entry for each slot."""
        start = start.reshape(self.setup.start.shape)
        return self if (start == self.setup.start).all() else self.starting_from(replace(self.setup, start=start))

    def with_personal(self, name: str, own: Floats | None = None) -> "AgentPopulation":
        """Return the same agents, who can now have their own values of one more parameter."""
        traits = np.full((len(self.placement.nodes), len(self.personal) + 1), np.nan)
        traits[: len(self.traits), :-1] = self.traits
        if own is not None:
            traits[:, -1] = own
        return replace(self, personal=(*self.personal, list(self.setup.model.parameters).index(name)), traits=traits)

    def mean_degree(self, layer: int = ANY_LAYER) -> float:
        """Return the mean weight of a person's arcs, in one of the model's layers or in all."""
        network = self.network
        if network is None:
            return len(self.placement.nodes) - 1.0
        if layer == ANY_LAYER or network.timeline is None:
            return float(network.outward.arcs["weight"].sum() / len(network))
        ties = network.timeline.on_average()
        names = np.array(network.timeline.layers, object)[ties["layer"]]
        weight = ties["weight"][names == self.setup.model.layers[layer]].sum()
        return float(weight * (1 if network.directed else 2) / len(network))

    def well_mixed(self) -> "AgentPopulation":
        """Return the same people on the complete graph. Under "per-tie", they keep each layer's mean degree."""
        if self.network is None:
            return self
        mixed = replace(self, network=None, redraw=None)
        if self.exposure != "per-tie":
            return mixed
        layers = table_of(staging_of(self.setup.model).model).term_layers
        degrees = np.array([self.mean_degree(layer) for layer in layers])
        return replace(mixed, densities=degrees / max(len(self.network) - 1, 1))


def populate(
    model: Model,
    seed: int,
    *,
    population: float | None = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    network: NetworkLike = "complete",
    mean_degree: float | None = None,
    exposure: Exposure | None = "share",
    weight: str | None = "weight",
    attributes_to_come: bool = False,
) -> AgentPopulation:
    """With `attributes_to_come`, a parameter may name an attribute that no node has yet."""
    chosen_exposure = values.choice("exposure", exposure, get_args(Exposure))
    recipe = recipe_for(network, mean_degree, weight)
    attributes = recipe.base.attributes if recipe.base else ()
    bound = {name: values.matching(given, attributes) for name, given in bound_attributes(model, parameters).items()}
    own = {name: _own_values(recipe.base, name, attribute, attributes_to_come) for name, attribute in bound.items()}
    if bound and parameters:
        parameters = {name: value for name, value in parameters.items() if name not in bound}
        parameters |= {name: _mean(model, recipe.base, given) for name, given in own.items() if given is not None}

    notes: tuple[str, ...] = ()
    imputed = False
    if recipe.base is None:
        setup = set_up(model, population, parameters, initial).in_whole_people()
        recipe, placement = _for_generated_people(recipe, setup)
    else:
        if population is not None and values.positive("population", population) != (nodes := len(recipe.base)):
            raise ModelError(f"population is {population:g}, but the network has {nodes} nodes. Leave population out.")
        setup, placement, notes, imputed = place_on(recipe.base, model, parameters, initial)

    agents = AgentPopulation(setup, None, placement, chosen_exposure, notes=notes, imputed=imputed)
    if recipe.base is not None:
        draw = partial(recipe.draw, seed, groups=model.groups)
        first = draw(0)
        _check_layers(model, first)
        kept = [*PLACING, *axis_attributes(first, model.groups).values(), *bound.values()]
        recorded = (recipe.base if recipe.fresh and not recipe.name else first).keeping(kept)
        agents = replace(agents, network=first, redraw=draw if recipe.fresh else None)
        agents = replace(agents, recorded=recorded, drawn=recipe.record(model.groups))
    for name, given in own.items():
        agents = agents.with_personal(name, given)
    return agents


def _check_layers(model: Model, network: Network) -> None:
    names = [name for name in network.timeline.layers if name] if network.timeline else []
    if strangers := [name for name in names if model.layers and name not in model.layers]:
        raise ModelError(f"the network has ties in an {unknown('layer', strangers[0], model.layers)}")
    if model.layers and not names and len(network.outward.arcs):
        raise ModelError(
            f'the model has layers, and no tie of this network has one. Give each an attribute "layer", such as '
            f'"{model.layers[0]}".'
        )


def _for_generated_people(recipe: Recipe, setup: Setup) -> tuple[Recipe, Placement]:
    """Return the recipe with a node for each living person, and where they start."""
    sizes = setup.start[setup.table.living].sum(axis=0).astype(int)
    if sizes.sum() > MOST_AGENTS:
        raise ModelError(f'"abm" holds up to {MOST_AGENTS:,} people, not {sizes.sum():,}. Use "ssa" or "tau".')
    groups = setup.model.groups if recipe.name == "blocks" else ()
    placement = place_by_group(setup) if groups else place_anywhere(setup)
    if recipe.name != "complete":
        recipe = recipe.for_groups(groups, sizes)
    return recipe, placement


def bound_attributes(model: Model, parameters: Any) -> dict[str, str]:
    """Return the node attribute that each of some parameters comes from."""
    given = parameters.items() if isinstance(parameters, Mapping) else ()
    bound = {name: attribute for name, value in given if (attribute := attribute_of(value))}
    for name in bound:
        values.choice("parameter", name, model.parameters)
        if list(model.parameters).index(name) in table_of(model).events.parameters:
            raise ModelError(
                f'an event sets "{name}", so it cannot come from an attribute. Multiply it by a parameter that does.'
            )
    return bound


def _own_values(network: Network | None, name: str, attribute: str, may_lack: bool) -> Floats | None:
    known = network.attributes if network else {}
    if network is None or attribute not in known:
        if may_lack:
            return None
        raise ModelError(f'parameters, "{name}": {unknown("node attribute", attribute, known)}')
    own = np.full(len(network), np.nan)
    for node, value in enumerate(known[attribute].tolist()):
        try:
            own[node] = own_value(value)
        except ModelError:
            raise ModelError(f'node {network.labels[node]!r} has {value!r} for "{attribute}", not a number.') from None
    if (lacking := np.isnan(own).sum()) and not may_lack:
        warn(f'{lacking:,} of {len(own):,} people have no "{attribute}". Their {name} is the mean of the others\'.')
    return own


def _mean(model: Model, network: Network | None, own: Floats) -> Any:
    """Return the shared value, for the newborn and the well-mixed methods: in each group, if people have groups."""
    labels = labels_of_nodes(network, model.groups) if network else np.zeros((0, 0), int)
    is_given = (labels != UNLABELLED).any(axis=0)
    if not is_given.any():
        return np.nanmean(own)
    of_groups = np.column_stack(np.unravel_index(np.arange(len(model.groups)), model.groups.shape))
    parts = (own[(labels == wanted)[:, is_given].all(axis=1) & ~np.isnan(own)] for wanted in of_groups)
    return np.reshape([np.nanmean(part if len(part) else own) for part in parts], model.groups.shape).tolist()


def own_value(attribute: object) -> float:
    """Return a person's attribute as a parameter's value. NaN stands for the shared one."""
    if attribute is None:
        return np.nan
    return float(attribute) if isinstance(attribute, bool) else values.number(attribute)
