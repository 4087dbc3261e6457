import os
from pathlib import Path

from hypothesis import settings

# The tests compile many small models, which have no place in the user's own cache.
os.environ.setdefault("PEERFLOW_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "compiled"))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The tests already run on every core.

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
