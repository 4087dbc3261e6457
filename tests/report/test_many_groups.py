"""Models and results with several axes, with movement, and with more groups than a figure or a table can list."""

import warnings

import numpy as np
import pytest

import peerflow as pf
from peerflow.cli.printing import print_model
from peerflow.report.kind import kind_of
from peerflow.report.result_sections import setting_of
from tests.towns import age_by_town, ring

MOVING = age_by_town({"rates": [[0, 0.1], [0.2, 0]], "factor": {"U": "2 * beta"}}, definitions={"N": "total(S, age)"})
MANY = pf.split(ring(20, 0.1), ["young", "old"], axis="age", local=True)
FEW = {"end": 2, "points": 3, "runs": 3, "seed": 1}
VARIANTS = {"help": {"parameters": {"gamma[t3]": 1}}, "closed": {"groups": {"town": {"movement": False}}}}
CALLS = {
    "runs": lambda: pf.simulate(MANY, "ssa", **FEW),
    "summary": lambda: pf.simulate(MANY, "ssa", summary=True, **FEW),
    "sweep": lambda: pf.sweep(MANY, {"beta": [0.1, 0.2]}, end=2, points=3),
    "scenarios": lambda: pf.scenarios(MANY, VARIANTS, **FEW),
    "compare": lambda: pf.compare(MANY, population=400, **FEW),
    "linear_noise": lambda: pf.linear_noise(MANY, end=2, points=3),
    "next_generation": lambda: pf.next_generation(MANY),
    "outbreak": lambda: pf.outbreak(MANY, runs=2, seed=1),
}


def test_a_printed_model_has_its_axes_and_its_movement(capsys):
    print_model(MOVING)
    printed = " ".join(capsys.readouterr().out.split())
    for words in (
        "Groups, by town north, south",
        "beta teen: 3; adult: 1",
        "U teen, north: 10",
        "times 2 * beta for U",
    ):
        assert words in printed
    assert "+ sum over j of M_town[j, i] * (2 * beta * U)[j]" in printed
    print_model(ring(1_500, 0.1))
    printed = capsys.readouterr().out
    assert "3,000 links, each 0.1" in printed
    assert len(printed) < 2_000


def test_the_equations_have_terms_for_movement():
    latex = MOVING.to_latex()
    assert r"+ \sum_j M^{\text{town}}_{ji} \left(S\right)_j - S \sum_j M^{\text{town}}_{ij}" in latex
    assert r"\operatorname{total}\left(S, \text{age}\right)" in latex


@pytest.mark.slow
def test_a_heat_map_has_each_town_s_prevalence():
    result = pf.simulate(pf.Model(extends=ring(50), compartments={"U[t7]": 160}), end=2, points=3)
    (mesh,) = pf.plot(result, "groups").axes[0].collections
    np.testing.assert_allclose(mesh.get_array().reshape(50, 3), (result.U / (result.S + result.U)).T)


def test_a_printed_table_is_cut_with_a_note_and_a_tidy_one_is_not():
    result = pf.scenarios(MANY, VARIANTS, "ode", end=2, points=3)
    restored = kind_of(result).restored(result)
    assert "Only the first 12 of 40 groups are shown" in " ".join(kind_of(result).table(restored).notes)
    assert setting_of(restored)[1:] == ["help: gamma[t3] = 1.", "closed: no movement by town."]
    row = pf.table(result).query("scenario == 'help' and measure == 'flow[stop]' and town == 't3' and age == 'old'")
    assert row["value"].item() == result.group_flow.sel(scenario="help", transition="stop", town="t3", age="old")


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_no_figure_or_table_lists_every_group(name):
    with warnings.catch_warnings(action="ignore"):
        result = CALLS[name]()
    kind = kind_of(result)
    restored = kind.restored(result)
    assert len(kind.table(restored).rows) < 30
    assert all(len(section.panels) <= 12 >= len(section.legend) for section in kind.sections(restored))
    pf.plot(result)
