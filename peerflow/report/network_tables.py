"""The tables that sum up a network, an experiment and histories."""

from collections import Counter
from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.networks.network import PLACING, Network
from peerflow.report.wording import INTERVALS, TextTable, estimate, options_of, rounded

if TYPE_CHECKING:
    from xarray import Dataset

OUTCOME_NAMES = {
    "mean_prevalence": "Mean prevalence over time",
    "prevalence": "Prevalence at the end",
    "recruited": "Times that somebody was recruited",
    "extinct": "Chance that use has ended",
}
_MOST_PEOPLE = 10
_MOST_VALUES = 8
_MOST_PATHS = 2e8


def network_table(network: Network) -> TextTable:
    from scipy.sparse.csgraph import connected_components

    (pairs, weights), mutual = network.ties(), network.as_undirected()
    sizes, degrees = np.bincount(connected_components(mutual.matrix())[1]), mutual.outward.spans["degree"]
    rows = [["People", f"{len(network):,}"], ["Arcs" if network.directed else "Ties", f"{len(pairs):,}"]]
    if network.directed:
        rows.append(["Returned", f"{2 * (len(pairs) - len(mutual.ties()[0])) / max(len(pairs), 1):.0%} of arcs"])
    sides = (
        {"Influences": network.outward, "Is influenced by": network.inward}
        if network.directed
        else {"Degree": network.outward}
    )
    rows += [[name, _range_of(side.spans["degree"])] for name, side in sides.items()]
    if (weights != 1).any():
        rows.append(["Weights", _range_of(weights)])
    rows.append(["Components", f"{len(sizes):,}; the largest has {sizes.max():,} people"])
    rows.append(["People without ties", f"{(degrees == 0).sum():,}"])
    if 0 < (paths := (degrees * (degrees - 1.0)).sum()) <= _MOST_PATHS:
        tied = mutual.matrix().sign()
        rows.append(["Clustering", f"{(tied @ tied).multiply(tied).sum() / paths:.2f}"])
    for name, own in network.attributes.items():
        rows.append([f'Attribute "{name}"', _values_in(own, name in PLACING)])
        if name in PLACING and len(pairs):
            ends = own[pairs[np.not_equal(own[pairs], np.array(None)).all(axis=1)]]
            rows += (
                [["", f"{(ends[:, 0] == ends[:, 1]).mean():.0%} of ties join two who are alike"]] if len(ends) else []
            )
    direction = ["An arc a→b means that a influences b. If it means that a named b, give reverse."] * network.directed
    return TextTable(["", "As read"], rows, [*network.notes, *direction], wordy=True)


def _range_of(numbers: Any) -> str:
    return f"{rounded(float(np.mean(numbers)), 3)} on average, from {np.min(numbers):,g} to {np.max(numbers):,g}"


def _values_in(own: Any, are_names: bool) -> str:
    known = [each for each in own.tolist() if each is not None]
    counts, lacking = Counter(map(str, known)), f"; {len(own) - len(known):,} have none" * (len(known) < len(own))
    if len(counts) <= _MOST_VALUES or are_names:
        return ", ".join(f"{value}: {count:,}" for value, count in sorted(counts.items())[:40]) + lacking
    if all(isinstance(each, int | float) for each in known):
        return _range_of(known) + lacking
    return f"{len(counts):,} different values{lacking}"


def cases_of(result: "Dataset") -> Iterator[tuple[str, "Dataset"]]:
    """Yield the name and the part of an experiment for each network, influence matrix and start."""
    factors = ("network", "influence", "start")
    for levels in product(*(result[name].values for name in factors)):
        named = [
            each for name, each in zip(factors, levels, strict=True) if name == "network" or result.sizes[name] > 1
        ]
        yield ", ".join(named), result.sel(dict(zip(factors, levels, strict=True)))


def experiment_table(result: "Dataset") -> TextTable:
    outcome, rows = options_of(result)["outcome"], []
    last = result.isel(time=-1)[
        [name for name in result if str(name).startswith((outcome, "rank", "reached", "people"))]
    ]
    factor = 1 if outcome == "recruited" else 100
    width = factor * float((last[f"{outcome}_upper"] - last[f"{outcome}_lower"]).median())
    places = 0 if width >= 10 else 1 if width >= 0.3 else 2

    def cell(part: "Dataset", end: str, sign: str = "") -> str:
        middle, lower, upper = (factor * float(part[outcome + end + each]) for each in ("", "_lower", "_upper"))
        return f"{middle:{sign},.{places}f} ({lower:,.{places}f} to {upper:,.{places}f})"

    for name, case in cases_of(last):
        rows.append([f"{name} ({int(case['people']):,} people)", "", "", "", ""])
        for index in np.argsort(case["rank"].values, kind="stable"):
            arm = case.isel(intervention=index)
            reached, difference = (
                (f"{float(arm['reached']):,.1f}", cell(arm, "_difference", "+")) if index else ("", "")
            )
            label = f"\u2003{int(arm['rank'])}. {arm['intervention'].item()}"
            rows.append([label, reached, cell(arm, ""), difference, cell(arm, "_from_well_mixed", "+")])
        rows.append(["\u2003Well mixed", "", cell(case, "_well_mixed"), "", ""])
    header = ["", "Reached", OUTCOME_NAMES[outcome] + " (%)" * (factor > 1), "Against none", "Against well mixed"]
    note = (
        f"Runs end at time {float(result['time'][-1]):g}. The well-mixed model has the same people and no intervention."
    )
    return TextTable(header, rows, [note, INTERVALS])


def history_table(result: "Dataset") -> TextTable:
    people = result.drop_dims([name for name in result.dims if name != "person"])
    people = people.assign({name: 100 * each for name, each in people.items() if not str(name).startswith("recruits")})
    rows = [
        [str(each["person"].item()), *(estimate(each, name, 3, "?") for name in ("risk", "time_using", "recruits"))]
        for index in np.argsort(-people["recruits"].values, kind="stable")[:_MOST_PEOPLE]
        for each in [people.isel(person=index)]
    ]
    total, alone = float(result["recruitment"].sum()), float(result["recruitment"][:, -1].sum())
    notes = [
        f"These {len(rows)} people recruit most. In a run to time "
        f"{float(result['time'][-1]):g}, somebody is recruited {rounded(total, 3)} times"
        + (f", {alone / total:.0%} of them by nobody's influence." if alone else "."),
        INTERVALS,
    ]
    return TextTable(["Person", "Risk of being recruited (%)", "Time spent using (%)", "Recruits"], rows, notes)
