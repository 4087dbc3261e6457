"""`peerflow explore`, in a real browser. The tests share one server, and each has a page of its own."""

import os
import re
import shutil
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

import peerflow as pf

pytestmark = pytest.mark.slow
CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]
MODEL = pf.Model(
    name="Growing <b>school</b>",
    using=["U"],
    compartments={"S": 0.8, "U": 0.2},
    parameters={"beta": 2.04, "rare": 1.23e-8, "kept": 0.5, "share": 0.5},
    transitions={
        "start": "S -> U: beta * S * contacts(U) + rare * S",
        "stop": "U -> S: (1 - kept) * U",
        "join": "-> S: 0.3",
        "leave": "U -> : 0.1 * U",
    },
    events={"lesson": {"at": 0, "move": {"from": "U", "to": "S", "share": "share"}}},
    ties={"lapse": {"drop": ["S", "U"], "rate": 0.5}},
    labels={"S": "Does not use", "U": "Uses"},
)
OPTIONS = "--network scale-free --population 60 --seed 7 --end 2"
PARAMETERS = "Parameters: beta = 2.04; rare = 1.23e-08; kept = {kept}; share = {share}"


@pytest.fixture(scope="module")
def fetched():
    """Stand in for the host from which Solara fetches any script that is not installed, and list what it asks for."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            paths.append(self.path)
            self.send_error(404)

    paths = []
    server = HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}/", paths
    server.shutdown()
    server.server_close()


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM:
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)


@pytest.fixture(scope="module")
def address(browser, fetched, tmp_path_factory):
    folder = tmp_path_factory.mktemp("explore")
    pf.save(MODEL, folder / "model.toml")
    line = [sys.executable, "-m", "peerflow", "explore", folder / "model.toml", *OPTIONS.split()]
    settings = os.environ | {"SOLARA_ASSETS_CDN": fetched[0], "SOLARA_HOME": str(folder)}
    with subprocess.Popen(
        [*line, "--port", "0", "--no-open"], env=settings, stderr=subprocess.PIPE, text=True
    ) as server:
        try:
            found = next(filter(None, (re.search(r"http://\S+", each) for each in server.stderr)))
            yield found[0]
        finally:
            server.kill()
        assert "Traceback" not in server.stderr.read()


@pytest.fixture
def page(browser, address, fetched, tmp_path):
    """Yield the view, and check that it fetches nothing from elsewhere."""
    assert address.startswith("http://127.0.0.1:")
    elsewhere = []
    page = browser.new_page(viewport={"width": 1500, "height": 950})
    page.route(
        lambda url: not url.startswith(address), lambda route: (elsewhere.append(route.request.url), route.abort())
    )
    page.goto(address)
    assert shows(page, "At time 0:")
    yield page
    page.screenshot(path=tmp_path / "explore.png")
    page.close()
    assert (elsewhere, fetched[1]) == ([], [])


def shows(page, text):
    """Wait for some text, and fail if it does not come."""
    page.get_by_text(text).wait_for(timeout=30_000)
    return True


def slide(page, name, key):
    page.locator(".v-input__slider", has_text=name).get_by_role("slider").press(key)


def click(page, name):
    page.get_by_role("button", name=name).click()


def test_reset_changes_only_what_was_moved(page):
    assert shows(page, "Growing <b>school</b> (sliders apply on Reset)")
    assert shows(page, "Seed 7, run 0")
    click(page, "Step")
    assert shows(page, "At time 0.02:")
    slide(page, "kept", "Home")
    slide(page, "Run", "ArrowRight")
    click(page, "Reset")
    assert shows(page, "Seed 7, run 1")
    assert shows(page, PARAMETERS.format(kept=0, share=0.5))
    assert shows(page, "At time 0:")


def test_it_draws_births_and_lost_ties_and_stops_at_the_end(page):
    runs = pf.simulate(MODEL, "abm", network="scale-free", population=60, seed=7, end=2, points=101).squeeze("run")
    people = (runs["S"] + runs["U"]).values
    ties = runs["ties"].values
    assert people[-1] > people[0]
    assert shows(page, f"{people[0]:.0f} people, {ties[0]:.0f} ties")
    first_picture = page.locator("img:visible").first.get_attribute("src")
    for _ in range(3):  # Steps then come 7 at a time, which does not divide 100.
        slide(page, "Render Interval", "ArrowRight")
    click(page, "▶")
    assert shows(page, "The run has reached its end.")
    assert shows(page, f"At time 2: S {runs['S'][-1]:.0f}, U {runs['U'][-1]:.0f}")
    assert shows(page, f"{people[-1]:.0f} people, {ties[-1]:.0f} ties")
    assert page.locator("img:visible").first.get_attribute("src") != first_picture
    assert page.get_by_role("button", name="Step").is_disabled()


def test_a_refused_value_gives_its_message_beside_working_sliders(page):
    slide(page, "share", "End")
    click(page, "Reset")
    assert shows(page, re.compile("The run cannot start: .*lesson"))
    click(page, "Step")

    slide(page, "share", "Home")
    slide(page, "kept", "End")
    click(page, "Reset")
    assert shows(page, PARAMETERS.format(kept=2, share=0))
    assert shows(page, re.compile("The run cannot start: .*stop.*negative"))
    assert "Traceback" not in page.inner_text("body")

    slide(page, "kept", "Home")
    click(page, "Reset")
    assert shows(page, PARAMETERS.format(kept=0, share=0))
    click(page, "Step")
    assert shows(page, "At time 0.02:")
    assert not page.get_by_text("The run cannot start").count()


def test_a_fault_shows_in_the_terminal(command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "Choose another with --port" in command(f"explore suar --no-open --port {taken.getsockname()[1]}", 2).err
