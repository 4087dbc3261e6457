"""The times of ties, as dates or in units of their own, and their conversion to a model's."""

from datetime import date

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import peerflow as pf
from peerflow.model.time.calendar import DATES, TimeScale
from peerflow.networks.network import from_record

MARCH_2021 = (date(2021, 3, 1) - date(1970, 1, 1)).days


def changes_of(network):
    return network.timeline.changes[["time", "weight"]].tolist()


@pytest.mark.parametrize(
    ("names", "times", "scale", "first"),
    [
        (("start", "end"), ("2021-03-01", "2021-03-03"), DATES, MARCH_2021),
        (("start", "end"), (pd.Timestamp("2021-03-01"), date(2021, 3, 3)), DATES, MARCH_2021),
        (("start_day", "end_day"), (5, 7), TimeScale("day"), 5),
        (("s", "e"), (5, 7), TimeScale(), 5),
        (("min", "max"), (5, 7), TimeScale(), 5),
    ],
)
def test_spells_keep_their_scale(names, times, scale, first):
    spell = dict(zip(names, times, strict=True))
    for source in (pd.DataFrame([{"source": "a", "target": "b"} | spell]), nx.Graph([("a", "b", spell)])):
        network = from_record(pf.network(source, during=names).record)
        assert (network.time_scale, network.first_time) == (scale, first)
        retimed = network.retimed(lambda own: (own - first) / 2)
        assert (changes_of(retimed), retimed.time_scale) == ([(0, 1), (1, 0)], TimeScale())


@pytest.mark.parametrize("keys", [{}, {"directed": False}, {"reverse": True}])
def test_a_duration_is_added_after_converting(keys):
    table = pd.DataFrame({"day": [0, 1, 3], "i": [1, 1, 1], "j": [2, 2, 2]})
    network = pf.network(table, time="day", duration=30, **keys)
    in_hours = network.retimed(lambda days: 24 * days)
    assert changes_of(in_hours) == [(0, 1), (54, 0), (72, 1), (102, 0)]
    assert in_hours.ties()[0].tolist() == network.ties()[0].tolist()


@pytest.mark.parametrize(
    ("keys", "scale"),
    [
        ((2020, 2021), TimeScale()),
        (("2020-01-01", date(2021, 1, 1)), DATES),
        (("month0", "month6"), TimeScale("month")),
    ],
)
def test_the_first_wave_has_always_held_and_the_mean_does_not_depend_on_the_origin(keys, scale):
    graphs = nx.path_graph(3), nx.complete_graph(3)
    network = pf.network(waves=dict(zip(keys, graphs, strict=True)))
    assert network.time_scale == scale
    assert len(network.timeline.at(-1e9)) == 2
    for own in (network, from_record(network.record).retimed(lambda times: times - 5_000)):
        assert own.ties()[1].tolist() == [1, 0.5, 1]


def test_spells_without_a_start_have_the_same_mean_after_a_shift():
    spells = pd.DataFrame({"source": [1, 2], "target": [2, 3], "start": ["-Inf", 2], "end": [2, "NA"]})
    network = pf.network(spells, during=("start", "end"))
    assert network.ties()[1].tolist() == network.retimed(lambda times: times + 2020).ties()[1].tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("edge", "changes"),
    [
        ('><spells><spell start="0" end="0.5"/><spell start="2"/></spells>', [(0, 1), (0.5, 0), (2, 1), (9, 0)]),
        ('end="3">', [(-np.inf, 1), (3, 0)]),
        ('intervals="&lt;[1, 2]; [3, 4]&gt;">', [(1, 1), (2, 0), (3, 1), (4, 0)]),
        ('><attvalues><attvalue for="weight" value="3" start="1" end="2"/></attvalues>', [(1, 3), (2, 0)]),
    ],
)
def test_dynamic_gexf(tmp_path, edge, changes):
    (tmp_path / "ties.gexf").write_text(
        '<gexf xmlns="http://www.gexf.net/1.2draft" version="1.2"><graph mode="dynamic" timeformat="double"><nodes>'
        f'<node id="a"/><node id="b" end="9"/></nodes><edges><edge source="a" target="b" {edge}</edge></edges>'
        "</graph></gexf>"
    )
    assert changes_of(pf.network(tmp_path / "ties.gexf")) == changes
