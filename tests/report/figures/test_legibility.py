"""No label collides with another, is cut off, or is lost."""

import networkx
import pytest
from matplotlib.figure import Figure

import peerflow as pf
from peerflow.report.figures.layout.typesetting import Font
from peerflow.report.kind import kind_of
from peerflow.report.kinds import KINDS
from peerflow.report.result_sections import sections_of
from tests.report.crowded_samples import CROWDED_CALLS, DISTRICTS, INTERVENTIONS, MANY, TOWN, crowded
from tests.report.samples import CALLS, sample
from tests.report.text_extents import drawn_texts, faults_in


def test_the_check_finds_labels_that_overlap_or_are_cut_off():
    figure = Figure()
    figure.text(0.5, 0.5, "first")
    figure.text(0.5, 0.2, "clear")
    assert faults_in(figure) == []
    figure.text(0.52, 0.51, "second")
    figure.text(0.97, 0.8, "outside")
    assert faults_in(figure) == ["'outside' is cut off", "'first' overlaps 'second'"]


def test_there_is_a_crowded_sample_of_every_kind_that_takes_a_model():
    assert set(KINDS) - set(CROWDED_CALLS) == {"simulate", "reproduce"}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_all_figures_of_a_result_together(name):
    assert faults_in(pf.plot(sample(name))) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", CROWDED_CALLS)
def test_each_figure_with_long_names_and_many_groups_and_scenarios(name):
    result = crowded(name)
    for section in sections_of(kind_of(result).restored(result)):
        assert faults_in(pf.plot(result, section.name)) == [], section.name


@pytest.mark.slow
@pytest.mark.parametrize("name", ["suar-shares", "suar-age"])
def test_a_flow_diagram(name):
    assert faults_in(pf.plot(pf.load(name))) == []


@pytest.mark.slow
def test_a_flow_diagram_and_networks_with_long_names():
    named = networkx.relabel_nodes(networkx.karate_club_graph(), lambda node: f"Pupil {node}")
    for drawn in (MANY, pf.network(TOWN), pf.network(named)):
        assert faults_in(pf.plot(drawn)) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind", "names"),
    [("experiment", "ranks", INTERVENTIONS), ("equilibria", "groups", DISTRICTS), ("runs", "groups", DISTRICTS)],
)
def test_long_names_are_kept_whole(name, kind, names):
    shown = {" ".join(text.get_text().split()) for text, _ in drawn_texts(pf.plot(crowded(name), kind))}
    assert shown >= set(names)


def test_ticks_stay_apart_in_a_figure_that_is_made_smaller():
    figure = pf.plot(sample("ode"), "users")
    figure.suptitle("")
    figure.supxlabel("")
    figure.axes[0].xaxis.set_major_formatter("{x:.7f}")
    figure.set_figwidth(3)
    assert faults_in(figure) == []
    assert len(figure.axes[0].get_xticks()) >= 2


def test_a_text_that_is_too_long_keeps_both_ends():
    font = Font(10)
    assert font.wrapped("rate_of_entering_recovery (per year)", 1.5) == "rate_of_entering_\nrecovery (per year)"
    short = font.wrapped(f"Offer {'more and ' * 30}treatment to 12", 1.5, most_lines=2)
    assert short.startswith("Offer")
    assert short.endswith("to 12")
    assert short.count("\n") == 1
    assert font.width_of(short) <= 1.5
