import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

# The tests compile many small models, which have no place in the user's own cache.
os.environ.setdefault("PEERFLOW_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "compiled"))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The tests already run on every core.

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

WARM_UPS = [
    "pf.simulate('suar', 'abm'); pf.simulate('suar', 'ssa', log=True); pf.control('suar', {'pi1': (0, 1)}, 'U', end=1)",
    "[pf.simulate('suar', m) for m in ('ode', 'dp5')]; "
    "pf.sweep('suar', {'pi1': range(16)}, end=1e-9, threads=1); "
    "[pf.simulate('suar', m, runs=n, threads=1) for m in ('ssa', 'tau') for n in (1, 8)]",
]


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """Compile the large kernels side by side, before the workers start. Otherwise each worker compiles them all."""
    for process in [subprocess.Popen([sys.executable, "-c", f"import peerflow as pf; {each}"]) for each in WARM_UPS]:
        process.wait()
