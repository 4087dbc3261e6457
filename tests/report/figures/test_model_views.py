"""A model as a flow diagram, and as LaTeX."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

import peerflow as pf
from peerflow.report.figures.flow_diagram import diagram_section
from tests.support import model_of


def test_each_arrow_leads_from_its_source_to_its_target():
    model = model_of(
        {"S": 1, "U": 1, "Q": 0}, "S + U -> 2 U: S * U", "U -> S: U", "U -> Q: 2 * U", "-> S: 3", "Q -> : Q"
    )
    axes = Figure().add_subplot()
    diagram_section(model).panels[0](axes)
    boxes = {each.get_text(): np.array(each.get_position()) for each in axes.texts if each.get_fontweight() == "bold"}

    def beside(point):
        return next((name for name, centre in boxes.items() if (abs(point - centre) < [0.65, 0.42]).all()), "")

    arrows = [each._path_original.vertices for each in axes.patches if isinstance(each, FancyArrowPatch)]
    rates = [each.get_text() for each in axes.texts if each.get_bbox_patch()]
    found = {rate: (beside(points[0]), beside(points[-1])) for rate, points in zip(rates, arrows, strict=True)}
    assert found == {"S·U": ("S", "U"), "U": ("U", "S"), "2·U": ("U", "Q"), "3": ("", "S"), "Q": ("Q", "")}


@pytest.mark.parametrize(
    ("transition", "latex"),
    [
        ("X -> : beta_A * X / (k1 + X)", r"- \frac{\beta_{A} \, X}{k_{1} + X}"),
        ("2 X -> : 3 * X^2", r"- 2 \cdot 3 \, {X}^{2}"),
        ("X -> : k1 - (X - λ)", r"- \left(k_{1} - \left(X - \lambda\right)\right)"),
        ("-> X: (-X)^k1 * 1e-7", r"{\left(-X\right)}^{k_{1}} \cdot 1 \times 10^{-7}"),
        ("-> X: (X >= 1) * quit", r"\mathbf{1}\left[X \ge 1\right] \, \mathit{quit}"),
    ],
)
def test_latex_keeps_the_meaning(transition, latex):
    model = model_of({"X": 1}, transition, parameters=dict.fromkeys(["beta_A", "k1", "λ", "quit"], 1))
    assert model.to_latex() == f"\\begin{{align*}}\n\\frac{{dX}}{{dt}} &= {latex}\n\\end{{align*}}\n"


def test_a_users_text_stays_text(tmp_path):
    name = r"\input{x} $5%"
    model = model_of({"k1": 1, "k_1": 0}, f"-> k1[{name}]: 1", groups={"names": [name, "b"]}, labels={"k1": r"$\no$"})
    assert r"\textbackslash{}input\{x\} \$5\%" in model.to_latex()
    assert r"d\text{k\_1}" in model.to_latex()
    pf.save(model, tmp_path / "model.svg")
    assert r"<!-- $\no$ -->" in (tmp_path / "model.svg").read_text("utf-8")
