import gc
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from peerflow.cli import main

# The tests compile many small models, which have no place in the user's own cache.
os.environ.setdefault("PEERFLOW_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "compiled"))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The tests already run on every core.

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

gc.set_threshold(200_000)  # Compiling leaves millions of objects, which each full collection goes through.


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """Compile the large kernels side by side, before the workers start. Otherwise each worker compiles them all."""
    script = Path(__file__).with_name("warm_up.py")
    for process in [subprocess.Popen([sys.executable, "-P", script, half]) for half in ("networks", "others")]:
        process.wait()


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "120")

    def command(line, status=0):
        with pytest.raises(SystemExit) as caught:
            main(shlex.split(line.replace(str(tmp_path) + os.sep, tmp_path.as_posix() + "/")))
        printed = capsys.readouterr()
        assert caught.value.code == status, printed.err
        return printed

    return command
