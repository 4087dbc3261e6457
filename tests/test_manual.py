"""The manual's code runs, its model files load, and its links lead somewhere."""

import re
import runpy
import tomllib
from pathlib import Path

import pytest
import typer

import peerflow as pf
from peerflow.cli.commands import app_for
from tests.support import DATA

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"


def blocks(language):
    found = {page.name: re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL) for page in PAGES}
    return [pytest.param("\n".join(code), id=name) for name, code in found.items() if code and name != TUTORIAL.name]


def test_the_tutorial_runs_and_prints_what_it_says(command, capsys):
    names = {}
    printed = ""
    for language, code in re.findall(r"```(\w+)\n(.*?)```", TUTORIAL.read_text("utf-8"), re.DOTALL):
        if language == "python":
            exec(code, names)
            printed += capsys.readouterr().out
        else:
            printed += "".join(command(line.removeprefix("peerflow ")).err for line in code.splitlines())
    numbers = [float(each) for each in re.findall(r"\d+\.\d+", printed)]
    assert [round(each, 1) for each in numbers[:2]] == [1.8, 3.7]
    assert "about {:.0f} years for 50 people, {:.0f} for 100, and {:.0f} for".format(
        *numbers[2:]
    ) in TUTORIAL.read_text("utf-8")
    assert max(numbers[6:8]) < numbers[5]
    assert "The numbers are the same" in printed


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


@pytest.mark.parametrize("code", blocks("python"))
def test_the_code_on_a_page_runs(code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("page.py").write_text(code, "utf-8")
    runpy.run_path("page.py")
    assert capsys.readouterr().out


@pytest.mark.parametrize("text", blocks("toml"))
def test_the_model_or_experiment_on_a_page_runs(text):
    keys = tomllib.loads(text)
    result = pf.experiment(keys, runs=5) if "networks" in keys else pf.simulate(pf.Model(**keys), end=1)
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
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::peerflow.model.errors.Caveat")
def test_the_survey_study_finds_the_rates_that_made_its_data():
    study = runpy.run_path(ROOT / "examples" / "survey_study.py")
    post, future = study["learn_and_forecast"](study["simulated_surveys"](), samples=60, runs=400)
    for name, truth in study["TRUTH"].items():
        assert post[name].min() < truth < post[name].max()
    assert future["extinct_difference_lower"].sel(scenario="programme", time=2036) > 0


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
