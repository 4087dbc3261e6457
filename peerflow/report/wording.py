"""A result's setting and numbers, as words. The terminal and the HTML report show the same."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.model.definition.tie_rules import TieRule
from peerflow.model.model import Model, by_group, table_of
from peerflow.model.time.calendar import unit_in
from peerflow.report.cut_results import groups_shown
from peerflow.results.recorded import drawn_names, model_of, options_of
from peerflow.simulation.arguments.options import NETWORK_METHODS, RANDOM_METHODS
from peerflow.simulation.methods import METHODS

if TYPE_CHECKING:
    from xarray import Dataset

_LONGEST_LINE = 600
_LONGEST_USERS_LABEL = 60
_LONG_TIME = 1e4
_MOST_LINES = 12
_MOST_LISTED = 4
_MOST_NAMED = 6
_VALUE = r"(?:\w+(?:\[[^],]*\])? = )?-?\d+(?:[.,]\d+)*(?:e[-+]?\d+)?"
_LIST_OF_VALUES = re.compile(rf"\b{_VALUE}(?:, {_VALUE})+")
METHOD_NAMES = {
    **{name: record.title for name, record in METHODS.items()},
    "exact": "Master equation (exact)",
    "linear-noise": "Linear noise approximation",
    "block": "Block particle filter",
    "auto": "A method for each community",
    "splitting": "Multilevel splitting",
    "wkb": "Large deviations (WKB)",
    "particles": "Fleming-Viot particles",
    "normalised": "Normalised indices",
    "one-at-a-time": "One parameter at a time",
    "sobol": "Sobol indices",
    "morris": "Morris screening",
}


def name_of(model: Model, compartment: str) -> str:
    return f"{model.labels[compartment]} ({compartment})" if compartment in model.labels else compartment


def caption(result: "Dataset", where: str | None = None) -> str:
    """Return a line that says what was run. `where` replaces the words on a network, if one was used."""
    options = options_of(result)
    method = result.attrs.get("method")
    parts = [METHOD_NAMES[method]] if method else []
    if "loss" in options and not method:
        parts.append("Least squares" if options["loss"] == "squares" else "Least relative errors")
    if "backend" in options:
        parts.append(f"{METHOD_NAMES[options['backend']]}, at time {brief(options['end'])}")
    if people := result.attrs.get("people", options.get("population")):
        parts.append(f"{people:,.0f} people")
    if where:
        parts.append(where)
    elif options.get("backend", method) in NETWORK_METHODS or "network" in options or "network" in result.attrs:
        parts.append(_network_in(result))
    if seeded := "seed" in result.attrs and _seeded_in(options):
        parts.append(f"{seeded}, seed {int(result.attrs['seed'])}")
    if drawn := drawn_names(result):
        parts.append(f"{first_few(drawn)} drawn for each run")
    given = options.get("parameters", {})
    held = [name for name in given if name != options.get("parameter")]  # A bifurcation diagram varies that one.
    if held:
        parts.append(first_few([f"{name} = {brief(given[name])}" for name in held], "; "))
    return "; ".join(parts)


def caption_of_runs(result: "Dataset") -> str:
    """This is for a result whose figures are made from its runs, of which some may have been left out."""
    left = result.sizes.get("run")
    runs = options_of(result).get("runs", 1)
    if runs == 1 or left == runs or "statistic" in result.dims:
        return caption(result)
    if left is None:
        return f"{caption(result)}; the runs were combined, or one was chosen"
    which = f"run {result['run'].item()}" if left == 1 else f"{left:,} of the runs"
    return f"{caption(result)}; only {which}"


def caption_with_network(result: "Dataset") -> str:
    return caption(result, _network_in(result))


def _seeded_in(options: Mapping[str, Any]) -> str | None:
    """Return what the seed was used for."""
    runs = options.get("runs")
    if runs and "particles" in options:
        return f"{runs:,} replicates of {options['particles']:,}"
    if runs:
        return f"{runs:,} runs" if runs > 1 else "1 run"
    if "chains" in options:
        return f"{options['chains']:,} chains of {options['samples']:,} draws"
    name = "starts" if "starts" in options else "samples"
    return f"{options[name]:,} {name}" if options.get(name) else None


def _network_in(result: "Dataset") -> str:
    options = options_of(result)
    network = options.get("network", "custom" if "network" in result.attrs else "complete")
    own_keys = network if isinstance(network, Mapping) else {"source": network}
    keys = {**options, **own_keys}
    words = f"{PurePath(keys.get('source', 'custom')).name} network"
    if "mean_degree" in keys:
        words += f" of mean degree {brief(keys['mean_degree'])}"
    if keys.get("rewired"):
        words += ", rewired"
    if keys.get("fresh"):
        words += ", redrawn for each run"
    return f"{words}, {options.get('exposure', 'share')} exposure"


def numbers(value: float | Sequence[float] | Mapping[str, str]) -> str:
    if isinstance(value, Mapping):
        return f"each person's {value['attribute']}"
    listed = value if isinstance(value, Sequence) else [value]
    return ", ".join(f"{number:.10g}" for number in listed)


def brief(value: float | Sequence[float] | Mapping[str, Any]) -> str:
    """Return a value for a caption: rounded, and with only the range of a long list."""
    if isinstance(value, Mapping):
        return numbers(value) if "attribute" in value else "a schedule"
    if not isinstance(value, Sequence):
        return _to_few_digits(value)
    if min(value) == max(value):
        return _to_few_digits(value[0])
    if _to_few_digits(min(value)) == _to_few_digits(max(value)):
        return f"about {_to_few_digits(value[0])}"
    if len(value) > _MOST_LISTED:
        return f"{_to_few_digits(min(value))} to {_to_few_digits(max(value))} over {len(value):,} groups"
    return ", ".join(map(_to_few_digits, value))


def _to_few_digits(number: float) -> str:
    """A number that may be a year keeps two decimals, and a larger one all the digits before its point."""
    if 100 <= abs(number) < 1e4:
        return f"{round(number, 2):g}"
    return f"{number:,.0f}" if 1e4 <= abs(number) < 1e9 else f"{number:.4g}"


def first_few(words: Sequence[str], between: str = ", ") -> str:
    """Return a list for a caption, which only counts the rest of a long one."""
    if len(words) <= _MOST_NAMED + 1:
        return between.join(words)
    return between.join([*words[:_MOST_NAMED], f"{len(words) - _MOST_NAMED:,} more"])


def without_long_lists(text: str) -> str:
    """Return a note with only the first few of any long list of values, such as the counts of a state."""
    return _LIST_OF_VALUES.sub(lambda found: first_few(found[0].split(", ")), text)


def slots_of(result: "Dataset") -> list[tuple[str, "Dataset"]]:
    """Return the name and the part of a result for each compartment, in each group that is shown."""
    parts = [(name, result.sel(compartment=name)) for name in result["compartment"].values]
    if "group" not in result.dims:
        return parts
    return [(f"{name}[{group}]", part.sel(group=group)) for name, part in parts for group in groups_shown(result)]


def users_label(model: Model) -> str:
    """Return the name of the `using` compartments together, in the model's own words if it has short ones."""
    symbols = " + ".join(model.using)
    words = " + ".join(model.labels.get(name, "") for name in model.using)
    has_words = all(name in model.labels for name in model.using) and len(words) <= _LONGEST_USERS_LABEL
    return f"{words if has_words else 'Users'} ({symbols})"


def with_unit(model: Model, name: str) -> str:
    """Return the label of an axis along which a parameter varies. It may name a group, as in beta[teen]."""
    whole = name.partition("[")[0]
    words = f"{model.labels[whole]} ({name})" if whole in model.labels else name
    return f"{words}, {model.units[whole]}" if whole in model.units else words


def mean_time_in_words(result: "Dataset") -> str:
    """Return a result's `mean_time` to three digits, with its unit and any interval."""
    middle, *limits = (
        float(result[name]) for name in ("mean_time", "mean_time_lower", "mean_time_upper") if name in result
    )
    if not math.isfinite(middle):
        return rounded(middle, 3)

    def in_words(time: float) -> str:
        return (
            f"{time:.2e}".replace("e+0", "e").replace("e+", "e") if _LONG_TIME <= time < math.inf else rounded(time, 3)
        )

    unit = unit_in(model_of(result).units.get("t", ""))
    interval = f" (95% confidence interval: {' to '.join(map(in_words, limits))})" if limits else ""
    return in_words(middle) + (f" {unit}s" if unit else "") + interval


def count_unit(result: "Dataset", compartment: str | None = None) -> str:
    """Return what a result's compartments are counted in."""
    model = model_of(result)
    options = options_of(result)
    name = compartment or next(iter(model.using or model.compartments))
    is_random = result.attrs.get("method") in (*RANDOM_METHODS, *NETWORK_METHODS, "exact")
    if is_random or "population" in options or "people" in result.attrs:
        return "People"
    if name in model.units:
        return model.units[name]
    table = table_of(model)
    size = by_group(model, model.compartments)[table.living].sum()
    if not math.isclose(size, 1) or "initial" in options:
        return "Model's units"
    keeps_size = not table.gains_in(np.repeat(table.living, table.groups)).any()
    return "Share of all people" if keeps_size else "Share of the initial population"


def rounded(value: float, digits: int) -> str:
    """Return a number to this many significant digits, but with all those before the point, up to a billion."""
    if not math.isfinite(value):
        return "not known" if math.isnan(value) else "infinite"
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits}g}"
    places = max(digits - 1 - math.floor(math.log10(abs(value))), 0)
    return f"{value:,.{places}f}"


def tidied(text: str, longest: int = _LONGEST_LINE) -> str:
    """Return a user's text as a label, which is not too long and holds no control character."""
    lines = re.sub("[\0-\t\v-\x1f\x7f-\x9f\ufffe\uffff]", " ", text).split("\n")[:_MOST_LINES]
    return "\n".join(_shortened(line, longest) for line in lines)


def _shortened(line: str, longest: int) -> str:
    """The middle is left out, since names often differ only in their ends."""
    if len(line) <= longest:
        return line
    tail = line[len(line) - 2 * longest // 5 :]
    head = line[: longest - len(tail) - 1]
    head = re.sub(r"(?<=\S )\S{1,7}$", "", head)  # Where that costs little, no word is cut.
    tail = re.sub(r"^\S{1,7}(?= \S)", "", tail)
    return f"{head}…{tail}"


def rule_in_words(rule: TieRule) -> str:
    if not rule.drop:
        effect = f"a person in {rule.person} gains a tie to someone in {rule.add}"
    elif rule.add:
        effect = f"a person in {rule.drop[0]} rewires a tie from someone in {rule.drop[1]} to someone in {rule.add}"
    else:
        effect = f"a tie between {rule.drop[0]} and {rule.drop[1]} ends"
    layer = f", in the layer {rule.layer}" if rule.layer else ""
    rate = rule.rate if isinstance(rule.rate, str) else numbers(rule.rate)
    return f"{effect}{layer}, at rate {rate}"
