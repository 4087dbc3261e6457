"""The manual's code runs, its model files load, and its links lead somewhere."""

import re
import runpy
import sys
import tomllib
import warnings
from pathlib import Path

import pytest
import typer

import peerflow as pf
from docs.tools.figures import FIGURES, STUDIES, figures_shown
from docs.tools.pages import PAGES, ROOT, blocks_in, run_page
from peerflow.cli.commands import app_for
from peerflow.model.errors import Caveat
from peerflow.report.result_sections import sections_of
from tests.report.samples import CALLS, sample
from tests.support import DATA

TUTORIAL = ROOT / "docs" / "tutorial.md"
SURVEY = ROOT / "docs" / "survey-study.md"
QUICK = ("index.md", "models.md")
WITH_CODE = [
    page
    for page in PAGES
    if page not in (TUTORIAL, SURVEY) and any(block.language != "text" for block in blocks_in(page))
]
MODELS = [
    pytest.param(block.text, id=page.name)
    for page in PAGES
    for block in blocks_in(page)
    if block.language == "toml" and not block.title
]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name, marks=() if page.name in QUICK else pytest.mark.slow) for page in WITH_CODE],
)
def test_a_page_runs_and_draws_its_figures(page):
    if any("# This warns" in block.text for block in blocks_in(page)):
        warnings.simplefilter("ignore", Caveat)
    printed = run_page(page)
    code = "".join(block.text for block in blocks_in(page))
    assert printed or "print(" not in code
    for name in re.findall(r"figures/([\w-]+\.png)\)", page.read_text("utf-8")):
        assert Path(name).exists() or name not in code


def test_a_page_that_is_wrong_fails():
    for text, cause in [
        ('```python\nprint(1)\n```\n```text title="Output"\n2\n```', "says\n2\nbut its code prints\n1"),
        ("```sh\npeerflow show nothing\n```", "show nothing failed"),
    ]:
        Path("page.md").write_text(text)
        with pytest.raises(AssertionError, match=cause):
            run_page(Path("page.md"))


@pytest.mark.slow
def test_the_tutorial_prints_what_it_says():
    printed = run_page(TUTORIAL)
    assert re.search(r"^1\.(8|79).*\n3\.7", printed, re.MULTILINE)
    years = map(float, re.findall(r"^(?:50|100|200) (\d+\.\d+)$", printed, re.MULTILINE))
    assert "about {:.0f} years for 50 people, {:.0f} for 100, and {:.0f} for".format(*years) in TUTORIAL.read_text(
        "utf-8"
    )
    complete, *among_friends = map(
        float, re.findall(r"^(?:complete|small-world|scale-free) (.*)", printed, re.MULTILINE)
    )
    assert max(among_friends) < complete
    assert "The numbers are the same" in printed


@pytest.mark.slow
def test_the_survey_study_finds_the_rates_that_made_its_data():
    run_page(SURVEY)
    rates = pf.table(sys.modules["page"].posterior)
    truth = [0.9, 0.75, 25]
    assert ((rates["estimate_lower"] < truth) & (rates["estimate_upper"] > truth)).all()
    assert pf.select(sys.modules["page"].future["extinct_difference_lower"], scenario="programme", time=2036) > 0
    assert Path("figure-1.pdf").exists()


def test_each_figure_is_shown_and_has_code_that_draws_it():
    assert figures_shown() == {path.name for path in FIGURES.iterdir()}
    code = [block.text for page in PAGES for block in blocks_in(page)] + [path.read_text("utf-8") for path in STUDIES]
    assert [name for name in figures_shown() if name not in "".join(code)] == ["explore.png"]  # A screenshot.


@pytest.mark.slow
def test_the_gallery_names_every_figure():
    rows = re.findall(r"^\| (`.*) \| (.*) \|$", (ROOT / "docs" / "gallery.md").read_text("utf-8"), re.MULTILINE)
    named = {kind: re.findall(r'"(.*?)"', figures) for kinds, figures in rows for kind in re.findall(r"\w+", kinds)}
    for result in (sample(name) for name in CALLS if name != "reproduce"):
        assert {section.name for section in sections_of(result)} <= set(named[result.attrs.get("analysis", "simulate")])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_exact_names_only_the_method_and_a_method_is_chosen_safely(page):
    text = page.read_text("utf-8")
    assert not re.findall(r"(?i).{0,30}\bexact", re.sub(r"(?s)```.*?```|`.*?`", "", text))
    assert not [block for block in blocks_in(page) if re.search(r"\.sel\([^)]*method", block.text)]


def test_the_reference_has_every_function_and_command():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = [*(f"pf.{name}" for name in pf.__all__), *typer.main.get_command(app_for([])).commands]
    assert [name for name in names if f"`{name}`" not in text] == []


def test_the_architecture_page_names_files_that_exist():
    named = re.findall(r"`(\w+/[a-z_/]*(?:\.pyi?)?)`", (ROOT / "docs" / "architecture.md").read_text("utf-8"))
    folders = [ROOT, *(path.parent for path in (ROOT / "peerflow").rglob("__init__.py"))]
    assert len(named) > 40
    assert [name for name in named if not any((folder / name).exists() for folder in folders)] == []


def test_the_citation_has_this_version():
    assert f"version: {pf.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize("text", MODELS)
def test_a_model_on_a_page_runs(text):
    result = pf.simulate(pf.Model(**tomllib.loads(text)), end=1)
    assert all(each.notnull().all() for each in result.values())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


@pytest.mark.slow
def test_the_worked_study_runs(tmp_path):
    study = runpy.run_path(ROOT / "examples" / "extinction_study.py")
    maps = study["extinction_maps"]({name: values[[0, 6]] for name, values in study["GRID"].items()})
    assert all(each.sel(pi1=1 / 8).min() == 1 and each.sel(pi1=8, pi2=1 / 8).min() == 0 for each in maps.values())
    assert study["equilibria_with_users"]((4, 8, 8, 2, 8)) == 2
    study["draw_maps"](maps, tmp_path / "map.png")
    study["how_long"]([10, 40], tmp_path)
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.slow
def test_the_programme_works_under_influence_and_not_under_selection(tmp_path, capsys):
    runpy.run_path(ROOT / "examples" / "influence_or_selection.py")["main"](tmp_path)
    told = capsys.readouterr().out
    page = (ROOT / "docs" / "ties.md").read_text("utf-8")
    changes = re.findall(r"by (\S+ points \(.*\))", told)
    assert len(changes) == 2
    assert all(change in page for change in changes)


@pytest.mark.slow
@pytest.mark.skipif(not DATA.exists(), reason="the public data are not here")
def test_the_smoking_study_runs_and_warns(tmp_path, capsys):
    runpy.run_path(ROOT / "examples" / "smoking_study.py")["main"](DATA / "networks" / "s50-waves", tmp_path)
    assert "counts it all as influence" in capsys.readouterr().out
    assert len(list(tmp_path.iterdir())) == 2
