"""The server behind `peerflow explore`. Solara imports this module by name, and shows its `Page`."""

import os
import socket
import sys
import warnings
import webbrowser
from threading import Event
from typing import Any, Unpack

from peerflow.formats.extras import require
from peerflow.formats.models.model_file import load
from peerflow.model import values
from peerflow.model.errors import ModelError
from peerflow.model.values import checked_seed
from peerflow.networks.recipes import recipe_of
from peerflow.simulation.arguments.options import CommunityOptions

_HOST = "127.0.0.1"
_PEOPLE = 200
_SETTINGS = {
    "SOLARA_APP": __name__,
    "SOLARA_MODE": "production",
    "SOLARA_TELEMETRY_MIXPANEL_ENABLE": "false",
    "SOLARA_CHECK_HOOKS": "off",  # It finds fault with Mesa's own components.
}

Page: Any = None


def serve(
    model: str, end: float, port: int, open: bool, seed: int | None = None, **options: Unpack[CommunityOptions]
) -> None:
    """Serve until Ctrl-C."""
    global Page
    require("explore", "the live view")
    try:
        listener = socket.create_server((_HOST, port))
    except OSError as error:
        raise ModelError(
            f"cannot listen on port {port}: {os.strerror(error.errno or 0)}. Choose another with --port."
        ) from None
    os.environ.update(_SETTINGS)
    from peerflow.report.live.explorer import page_for

    with listener:
        if recipe_of(options["network"]).base is None:
            options.setdefault("population", _PEOPLE)
        closed = Event()
        Page = page_for(load(model), values.positive("end", end), checked_seed(seed), options, closed)
        import uvicorn
        from solara.server.starlette import app

        address = f"http://{_HOST}:{listener.getsockname()[1]}"
        print(f"Open {address} in a browser. Ctrl-C stops it.", file=sys.stderr, flush=True)
        if open:
            webbrowser.open(address)
        warnings.filterwarnings("ignore", "Cookies with samesite")  # That is about embedding the page in another.
        try:
            uvicorn.Server(uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=2)).run([listener])
        finally:
            closed.set()
