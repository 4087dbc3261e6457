"""The manual's site, opened from disk in a real browser: its search finds the field's terms, with no network."""

import os
import re
import subprocess
import sys
from importlib.util import find_spec

import pytest

from docs.tools.pages import ROOT
from tests.cli.test_explore import CHROMIUM, QUIET

MISSING = [name for name in ("mkdocs", "material", "mkdocstrings", "latex2mathml", "playwright") if not find_spec(name)]
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed"),
    pytest.mark.skipif(bool(MISSING), reason=f"these are not installed: {', '.join(MISSING)}"),
]

FIRST_HIT_FOR = {
    "calendar": ["dates"],
    "comparing": ["linear noise approximation"],
    "deterministic": ["basic reproduction number", "R0", "next-generation matrix", "backward bifurcation", "stability"],
    "experiments": ["targeted interventions", "centrality"],
    "extinction": ["quasi-stationary", "time to extinction", "master equation", "outbreak probability", "WKB"],
    "files": ["SBML", "Excel"],
    "fitting": [
        "calibrate",
        "calibration",
        "parameter estimation",
        "maximum likelihood",
        "least squares",
        "particle filter",
        "Kalman filter",
        "observation model",
        "confidence interval",
        "identifiability",
        "bootstrap",
    ],
    "groups": ["metapopulation", "age structure", "age-structured", "contact matrix"],
    "install": ["Windows", "macOS"],
    "interventions": ["optimal control", "scenarios", "seasonality"],
    "long-work": ["cluster", "checkpoint"],
    "mesa": ["Mesa"],
    "models": ["Erlang"],
    "networks": ["agent-based", "homophily", "heterogeneity", "complex contagion", "small-world"],
    "notebooks": ["Jupyter"],
    "pairs": ["pair approximation", "epidemic threshold"],
    "posterior": [
        "Bayesian",
        "MCMC",
        "prior distribution",
        "credible interval",
        "posterior predictive",
        "prediction interval",
        "uncertainty",
        "effective sample size",
        "forecast",
    ],
    "results": ["reproducibility"],
    "running": ["Gillespie", "tau-leaping", "stochastic simulation", "parameter sweep", "seed"],
    "sensitivity": ["sensitivity analysis", "Sobol", "elasticity"],
    "ties": ["adaptive network", "temporal network"],
    "waves": ["panel data", "peer influence", "missing data"],
}
"""For each page, the searches that must list it first."""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    subprocess.run(command, cwd=ROOT, env=os.environ | {"NO_MKDOCS_2_WARNING": "1"}, check=True)
    return folder


@pytest.fixture
def tab():
    """Give a browser tab. Fail if a script on it fails, or if it asks for anything but a file."""
    from playwright.sync_api import sync_playwright

    def refuse(route):
        faults.append(route.request.url)
        route.abort()

    faults = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        tab = browser.new_page(viewport={"width": 1400, "height": 900})
        tab.route(lambda url: not url.startswith("file:"), refuse)
        tab.on("pageerror", lambda error: faults.append(error.message))
        yield tab
    assert faults == []


def first_hit(tab, query):
    """Search as a reader would, and return the link to the first page that is listed."""
    box = tab.get_by_role("textbox", name="Search")
    links = tab.locator(".md-search-result__link")
    box.click()
    box.press("ControlOrMeta+a")
    box.press("Backspace")
    links.first.wait_for(state="detached")
    box.fill(query)
    box.press("End")  # The search begins when a key is released.
    links.first.wait_for()
    return links.first


def test_a_search_lists_the_right_page_first(site, tab):
    tab.goto((site / "index.html").as_uri())
    expected = {query: page for page, queries in FIRST_HIT_FOR.items() for query in queries}
    addresses = {query: first_hit(tab, query).get_attribute("href") for query in expected}
    found = {query: address.partition(".html")[0].rpartition("/")[2] for query, address in addresses.items()}
    assert found == expected

    first_hit(tab, "MCMC").click()
    tab.wait_for_url("**/posterior.html*")


def test_no_page_loads_anything_from_another_host(site):
    pages = {page.name: page.read_text("utf-8") for page in site.glob("*.html")}
    assert len(pages) > 30
    remote = re.compile(r"""<(?!a\s)\w+\s[^>]*\b(?:src|href)=["']?(?:https?:)?//[^>]*>""")
    assert [(name, tag) for name, text in pages.items() for tag in remote.findall(text)] == []
