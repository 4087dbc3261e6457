"""The setting that a posterior carries: its calendar, its exposure, its population and people's own parameters."""

import json
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from peerflow.formats.files import path_of
from peerflow.formats.result_files import read_netcdf
from peerflow.model import values
from peerflow.model.definition.entries import attribute_of
from peerflow.model.definition.labels import names_among
from peerflow.model.errors import info
from peerflow.model.model import Model
from peerflow.model.time.calendar import Calendar, text_of, unit_in
from peerflow.results.recorded import calendar_of_data, is_result, model_in

if TYPE_CHECKING:
    from peerflow.networks.recipes import Recipe


class PosteriorSetting(NamedTuple):
    attrs: Mapping[str, Any]
    options: Mapping[str, Any]
    """Those with which it was found."""

    def calendar(self, unit: str) -> Calendar:
        """Return that of its data, for a model with this `unit` of time."""
        calendar = calendar_of_data(self.attrs)
        own_unit = calendar.unit
        if unit_in(unit or own_unit) == unit_in(own_unit):
            return calendar._replace(unit=unit or own_unit)
        return Calendar.starting(unit, calendar.start) if calendar.start and unit_in(unit) else Calendar(unit)

    def carried_into(
        self, options: Mapping[str, Any], model: Model, on_network: bool, recipe: "Recipe | None"
    ) -> tuple[dict[str, Any], list[str]]:
        """Return a call's options with what it leaves open filled in, and notes on what was taken and what differs."""
        options = dict(options)
        notes = []
        people = recipe.base if recipe else None
        if "population" in self.options and "population" not in options and people is None:
            options["population"] = self.options["population"]
            notes.append(info(f"The population is the posterior's, {options['population']:,g}."))
        exposure = self.options.get("exposure", "share")
        if on_network and "exposure" not in options and exposure != "share":
            options["exposure"] = exposure
            notes.append(info(f'The exposure is the posterior\'s, "{exposure}".'))
        elif on_network and options.get("exposure", exposure) != exposure and self._has_network:
            notes.append(
                f'The posterior was found with the exposure "{exposure}", and these runs have "{options["exposure"]}". '
                "So its rates mean something else here."
            )
        elif not on_network and exposure == "per-tie":
            notes.append(
                'The posterior was found with the exposure "per-tie". Here there are no ties, so its rates for each '
                "tie act as rates for each person."
            )
        unit, learned = (unit_in(own.units.get("t", "")) for own in (model, model_in(self.attrs["model"])))
        if unit and learned and unit != learned:
            notes.append(f"The posterior's model counts {learned}s, and this one {unit}s. No rate is converted.")
        given = values.table(options.get("parameters", {}))
        for name, value in self.options.get("parameters", {}).items():
            if not (attribute := attribute_of(value)) or name not in model.parameters or given.get(name) is value:
                continue
            attributes = people.attributes if people and on_network else {}
            if name not in names_among(given) and values.matching(attribute, attributes) in attributes:
                options["parameters"] = {**options.get("parameters", {}), name: value}
                notes.append(info(f'Each person has their own {name}, from "{attribute}", as in the posterior.'))
            elif attribute_of(given.get(name)) != attribute:
                notes.append(
                    f'In the posterior each person had their own {name}, from "{attribute}". Here they do not.'
                )
        return options, notes

    def notes_on(self, calendar: Calendar) -> list[str]:
        """Return a note if runs have another origin."""
        own = self.calendar(calendar.unit)
        if own.start and own.start != calendar.start:
            return [f"The posterior's time 0 is {text_of(own.start)}, and these runs have another origin."]
        if not own.is_dated and own.origin and own.origin != calendar.origin:
            return [f"The posterior's time 0 is {own.origin:g} in its table, and these runs have another origin."]
        return []

    @property
    def _has_network(self) -> bool:
        return "network" in self.attrs or bool(self.options.keys() & {"network", "exposure"})


def opened_draws(draws: Any) -> Any:
    """Return the result in a .nc file, and anything else as it is."""
    if isinstance(draws, str | os.PathLike) and path_of(draws).suffix.lower() == ".nc":
        return read_netcdf(path_of(draws))
    return draws


def setting_of(draws: Any) -> PosteriorSetting | None:
    """Return that of a posterior, or None for any other draws."""
    if not is_result(draws) or draws.attrs.get("analysis") != "posterior" or "data" not in draws.attrs:
        return None
    return PosteriorSetting(draws.attrs, json.loads(draws.attrs["options"]))
