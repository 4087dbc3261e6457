"""`peerflow explore`, in a real browser."""

import os
import re
import shutil
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]


@pytest.fixture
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


@pytest.fixture
def address(fetched, tmp_path):
    line = "-m peerflow explore suar-shares --network scale-free --population 150 --seed 1 --end 100 --port 0 --no-open"
    settings = os.environ | {"SOLARA_ASSETS_CDN": fetched[0], "SOLARA_HOME": str(tmp_path)}
    with subprocess.Popen([sys.executable, *line.split()], env=settings, stderr=subprocess.PIPE, text=True) as server:
        try:
            found = next(filter(None, (re.search(r"http://\S+", each) for each in server.stderr)))
            yield found[0]
        finally:
            server.kill()
            print(server.stderr.read())


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
@pytest.mark.slow
def test_the_view_steps_and_follows_its_sliders(address, fetched, tmp_path):
    assert address.startswith("http://127.0.0.1:")
    elsewhere = []
    from playwright.sync_api import expect, sync_playwright

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_page(
            viewport={"width": 1500, "height": 950}
        )
        page.route(
            lambda url: not url.startswith(address), lambda route: (elsewhere.append(route.request.url), route.abort())
        )
        page.goto(address)
        expect.set_options(timeout=30_000)
        try:
            expect(page.get_by_text("At time 0: S 90, U 30, A 15, R 15")).to_be_visible()
            expect(page.locator("img:visible")).to_have_count(2)
            page.get_by_role("button", name="Step").click()
            expect(page.get_by_text("At time 1:")).to_be_visible()

            # If nobody becomes addicted or relapses, A can only empty.
            for name in ("pi3", "pi5"):
                page.locator(".v-input__slider", has_text=name).get_by_role("slider").press("Home")
            page.get_by_role("button", name="Reset").click()
            expect(page.get_by_text("pi3 = 0, pi5 = 0")).to_be_visible()
            page.get_by_role("button", name="▶").click()
            expect(page.get_by_text(re.compile(r"At time \d+: .*, A 0,"))).to_be_visible()
        finally:
            page.screenshot(path=tmp_path / "explore.png")
    assert (elsewhere, fetched[1]) == ([], [])


@pytest.mark.slow
def test_a_fault_shows_in_the_terminal(command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "Choose another with --port" in command(f"explore suar --no-open --port {taken.getsockname()[1]}", 2).err
