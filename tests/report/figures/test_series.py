"""Series that share a panel can be told apart, and so can their intervals."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.colors import to_hex

import peerflow as pf
from tests.report.crowded_samples import SERIES, crowded
from tests.report.samples import sample
from tests.report.test_plotting import SIGHT, least_difference


def collections_in(axes, kind):
    return [collection for collection in axes.collections if isinstance(collection, kind)]


def test_overlapping_bands_have_their_own_outlines_and_hardly_any_fill():
    result = sample("compare")
    (axes,) = pf.plot(result, "users").axes
    outlines = collections_in(axes, LineCollection)
    assert len({to_hex(outline.get_color()[0]) for outline in outlines}) == 3
    for method, outline in zip(("ssa", "tau", "abm"), outlines, strict=True):
        own = pf.select(result, method=method)
        lower, upper = (edge[:, 1] for edge in outline.get_segments())
        assert np.array_equal([lower, upper], [own["users_lower"], own["users_upper"]])
    assert sum(fill.get_alpha() for fill in collections_in(axes, PolyCollection)) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"), [("scenarios", "prevalence"), ("experiment", "prevalence"), ("forecast", "users")]
)
def test_twelve_scenarios_and_their_baseline_differ_without_colour(name, kind):
    figure = pf.plot(crowded(name), kind)
    keys = figure.subfigs[0].legends[0].legend_handles[:13]
    assert len({(key.get_marker(), key.get_linestyle()) for key in keys}) == 13
    for first, second in combinations(keys, 2):
        if first.get_marker() == second.get_marker():
            colours = [first.get_color(), second.get_color()]
            assert min(least_difference(colours, sight) for sight in SIGHT.values()) > 15

    axes = figure.axes[0]
    assert len(collections_in(axes, PathCollection)) == 13
    assert not collections_in(axes, PolyCollection)
    times = [bar[0, 0] for bars in collections_in(axes, LineCollection) for bar in bars.get_segments()]
    assert len(set(times)) == len(times) >= 2 * 13


@pytest.mark.slow
def test_an_error_bar_among_many_is_the_scenarios_own_interval():
    result = crowded("scenarios")
    last = result.isel(scenario=-1)
    bars = collections_in(pf.plot(result, "prevalence").axes[0], LineCollection)[-1]
    for (time, lower), (_, upper) in bars.get_segments():
        expected = [np.interp(time, last["time"], last[f"prevalence_{end}"]) for end in ("lower", "upper")]
        assert [lower, upper] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fit", "likelihood", "posterior", "forecast"])
def test_the_axis_of_observations_has_the_name_of_their_series(name):
    (axes,) = pf.plot(crowded(name), "observations").axes
    assert axes.get_ylabel().split() == SERIES.split()
