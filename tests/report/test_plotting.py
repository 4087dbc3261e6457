"""Each figure stands alone, and is the user's to restyle."""

import re

import matplotlib
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

import peerflow as pf
from peerflow.report.figures.networks.state_marks import state_marks
from peerflow.report.kinds import KINDS
from tests.report.samples import CALLS, FEW, SCHOOL, sample
from tests.support import model_of


def words_in(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text) if text.get_visible()).split())


def test_there_is_a_sample_of_every_kind():
    assert set(KINDS) - {"simulate"} <= set(CALLS)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CALLS if name != "reproduce"])
def test_every_panel_has_labelled_axes_in_the_models_own_words(name):
    figure = pf.plot(sample(name))
    assert "drug" not in words_in(figure).replace("drug-free", "")
    for part in figure.subfigs:
        panels = [axes for axes in part.axes if axes.axison and axes.get_label() != "<colorbar>"]
        has_names = any(re.search("[a-z]", label.get_text()) for axes in panels for label in axes.get_yticklabels())
        assert not panels or panels[-1].get_xlabel(), part.get_suptitle()
        assert not panels or panels[0].get_ylabel() or has_names, part.get_suptitle()


def test_one_figure_has_the_results_numbers_a_heading_and_a_caption():
    result = sample("ode")
    before = dict(matplotlib.rcParams)
    figure = pf.plot(result, "users")
    (axes,) = figure.axes
    assert axes.lines[0].get_ydata() == pytest.approx(result["V"].sum("group").values)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Time (years)", "Share of all people")
    assert figure.get_suptitle() == "Vapes (V)"
    assert "lesson: at time 1, beta becomes 1.5." in figure.get_supxlabel()
    assert list(axes.lines[1].get_xdata()) == [1, 1]
    assert dict(matplotlib.rcParams) == before
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_group_gets_its_own_prevalence():
    start = [axes.lines[0].get_ydata()[0] for axes in pf.plot(sample("ode"), "groups").axes]
    assert start == pytest.approx([1 / 7, 1 / 7, 1 / 3])
    compared = pf.select(sample("compare"), method="ode", time=0)
    assert compared["group_prevalence_mean"].values == pytest.approx(
        (compared["mean"].sel(compartment="V") / compared["mean"].sum("compartment")).values
    )


@pytest.mark.parametrize(
    ("name", "kind", "told"),
    [
        ("summary", "compartments", "The mean of the runs"),
        ("runs", "users", "Central 90% of runs: stochastic variation, and uncertainty in quit"),
        ("compare", "users", "Central 90% of runs: stochastic variation"),
        ("scenarios", "prevalence", "95% confidence interval (Monte Carlo error, 50 runs)"),
        ("scenarios", "prevalence", "Each scenario minus the baseline"),
        ("scenarios", "flows", "ban: at time 1.5, quit becomes 3. help: quit = 2."),
        ("experiment", "ranks", "hubs: at time 0.5, 3 of those who use (chosen by degree) move to N."),
        ("forecast", "users", "95% prediction interval: stochastic variation, and parameter uncertainty"),
        ("forecast", "users", "Year"),
        ("bifurcation", "users", "Taking up (beta), per year"),
        ("pair", "users", "Note: The pair approximation may be poor"),
    ],
)
def test_a_figure_says_what_was_done_and_what_its_band_is(name, kind, told):
    assert told in words_in(pf.plot(sample(name), kind))


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda options: pf.extinction(SCHOOL, **options), "survival"),
        (lambda options: pf.compare(SCHOOL, **options), "survival"),
        (lambda options: pf.scenarios(SCHOOL, {"same": {}}, **options), "extinct"),
    ],
)
def test_where_nothing_went_extinct_the_figure_says_so(make, kind):
    figure = pf.plot(make({"population": 500, **FEW}), kind)
    assert "none of the 6 runs" in words_in(figure)
    assert f"below {100 * (1 - 0.025 ** (1 / 6)):.0f}%" in words_in(figure)
    assert not any(axes.collections for axes in figure.axes)


def test_it_draws_in_a_users_axes():
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert pf.plot(sample("scenarios"), ax=left) is figure
    assert figure.axes == [left, right]
    assert left.lines[1].get_ydata() == pytest.approx(sample("scenarios")["prevalence"].sel(scenario="ban").values)
    assert "ban" in words_in(left.get_legend())
    assert not right.has_data()

    pf.plot(sample("scenarios"), "groups", ax=right)
    assert [axes.get_title() for axes in figure.axes[1:]] == ["lower", "middle", "upper"]
    assert all(axes.get_position().x0 > left.get_position().x1 for axes in figure.axes[1:])


def test_a_users_mathematics_is_set_and_a_models_dollars_are_not():
    figure = pf.plot(pf.simulate(model_of({"U": 1}, "U -> : U", labels={"U": "$x^$"})))
    figure.axes[0].set_xlabel(r"$\tau$")
    figure.draw_without_rendering()
    assert figure.axes[0].xaxis.label.get_parse_math()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: pf.plot(sample("ode"), "group"), 'Did you mean "groups".*"users", "compartments"'),
        (lambda: pf.plot(sample("ode")["V"]), r'give result\[\["V"\]\]'),
        (lambda: pf.plot(sample("ode"), ax=Figure().subplots(2)), "choose one"),
        (lambda: pf.plot(sample("ode"), "groups", ax=Figure().add_axes((0, 0, 1, 1))), "3 panels"),
        (lambda: pf.save(sample("ode"), "a.csv", dpi=300), "dpi is for a picture"),
        (lambda: pf.save(sample("ode"), "a.png", dpi=-1), "dpi"),
        (lambda: pf.save(pf.plot(sample("ode"), "users"), "a.png", dpi=1e5), "too large"),
        (lambda: pf.save(Figure(), "a.html"), r"End its name in \.png"),
    ],
)
def test_refusals(call, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(pf.ModelError, match=cause):
        call()
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_pdf_and_dpi(tmp_path):
    for drawn in (sample("converge"), SCHOOL, pf.network("karate"), pf.plot(sample("ode"), "users")):
        pf.save(drawn, tmp_path / "a.pdf")
        written = (tmp_path / "a.pdf").read_bytes()
        assert written.startswith(b"%PDF")
        assert b"/FontFile2" in written
        assert b"/Type3" not in written
    pf.save(sample("converge"), tmp_path / "a.png", dpi=50)
    assert Image.open(tmp_path / "a.png").width == 6.4 * 50


def test_a_command_draws_one_figure_and_keeps_its_work_if_that_is_unknown(command, tmp_path):
    command("run suar-shares --end 1 --out a.png --out a.csv --figure users --dpi 50")
    assert Image.open(tmp_path / "a.png").width == 6.4 * 50
    assert '"compartments"' in command("run suar-shares --end 1 --out b.png --out b.nc --figure no", status=2).err
    assert (tmp_path / "b.nc").exists()
    assert "is for a picture" in command("run suar-shares --figure users", status=2).err


# Machado, Oliveira and Fernandes (2009), at full severity, in linear RGB.
SIGHT = {
    "usual": np.eye(3),
    "protanopia": [[0.152286, 1.052583, -0.204868], [0.114503, 0.786281, 0.099216], [-0.003882, -0.048116, 1.051998]],
    "deuteranopia": [[0.367322, 0.860646, -0.227968], [0.280085, 0.672501, 0.047413], [-0.01182, 0.04294, 0.968881]],
    "tritanopia": [[1.255528, -0.076749, -0.178779], [-0.078411, 0.930809, 0.147602], [0.004733, 0.691367, 0.3039]],
}


def least_difference(colours, sight):
    """Return the least CIE76 difference between two of the colours. One of 2.3 can just be seen."""
    encoded = np.array([to_rgb(colour) for colour in colours])
    linear = np.where(encoded > 0.04045, ((encoded + 0.055) / 1.055) ** 2.4, encoded / 12.92)
    seen = np.clip(linear @ np.transpose(sight), 0, 1)
    xyz = seen @ np.transpose([[0.4339, 0.3762, 0.1899], [0.2126, 0.7152, 0.0722], [0.0177, 0.1095, 0.8728]])
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116).T
    lab = np.column_stack([116 * y, 500 * (x - y), 200 * (y - z)])
    return np.linalg.norm(lab[:, None] - lab, axis=-1)[np.triu_indices(len(lab), 1)].min()


@pytest.mark.parametrize("sight", SIGHT)
def test_states_on_a_network_differ_in_shape_and_to_the_colour_blind(sight):
    marks = state_marks(model_of(dict.fromkeys("ABCXYZ", 1), "A -> X: A", using=[*"XYZ"])).values()
    assert len({mark.shape for mark in marks}) == 6
    assert least_difference([mark.colour for mark in marks], SIGHT[sight]) > 20
    assert least_difference(["#d62728", "#2ca02c"], SIGHT["deuteranopia"]) < 20
