"""In a new process with an empty cache, and for a processor without vector extensions."""

import os
import subprocess
import sys

import pytest

import peerflow as pf
from peerflow.progress.announcing import NOTICE

OPTIONS = {"population": 40, "runs": 30, "threads": 1, "end": 3, "seed": 1}
SCRIPT = f"""
import logging
import sys
import peerflow as pf

def interrupt(record):
    raise KeyboardInterrupt

print(int(pf.simulate("suar-shares", "ssa", **{OPTIONS})["U"].sum()))
print("plain runs are done", file=sys.stderr)
logger = logging.getLogger("peerflow")
logger.setLevel("DEBUG")
logger.addFilter(interrupt)
try:
    pf.simulate("suar-shares", "ssa", log=True, **{OPTIONS})
except KeyboardInterrupt:
    print("interrupted", file=sys.stderr)
logger.setLevel("WARNING")
logger.removeFilter(interrupt)
print(pf.simulate("suar-shares", "ssa", log=True, **{OPTIONS}).sizes["entry"])
"""


@pytest.mark.slow
def test_a_rare_path_is_compiled_when_first_needed_without_a_second_notice(tmp_path):
    settings = os.environ | {"PEERFLOW_CACHE": str(tmp_path), "NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    cold, warm = (
        subprocess.run([sys.executable, "-c", SCRIPT], env=settings, capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    assert cold.stderr.splitlines() == [NOTICE, "plain runs are done", "interrupted"]
    assert warm.stderr.splitlines() == ["plain runs are done"]
    here = pf.simulate("suar-shares", "ssa", log=True, **OPTIONS)
    assert cold.stdout.split() == warm.stdout.split() == [str(int(here["U"].sum())), str(here.sizes["entry"])]
