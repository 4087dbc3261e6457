"""Linear algebra in the calling thread alone.

BLAS hands even tiny products to its own threads, which then spin. On a busy machine, that makes each step of L-BFGS-B
a hundred times as slow.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module

_lock = threading.Lock()
_limits = ExitStack()
_holders = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is on the whole process, so it lasts until the last thread that asked for it is done."""
    from threadpoolctl import threadpool_limits

    global _holders
    import_module("scipy.optimize")  # SciPy has a BLAS of its own, which must be loaded to be limited.
    with _lock:
        if not _holders:
            _limits.enter_context(threadpool_limits(1, "blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limits.close()
