"""How many cores and how much memory this process may use."""

import math
import os
from contextlib import suppress
from pathlib import Path


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def address_space_cap() -> float:
    """Return in bytes what `ulimit -v` allows this process, or infinity."""
    with suppress(ImportError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            return cap
    return math.inf


def memory_size() -> float:
    """Return the machine's memory in bytes; or its container's, or what is left of a capped address space, if less."""
    import psutil

    limits = [float(psutil.virtual_memory().total), address_space_cap() - psutil.Process().memory_info().vms]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(float(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)
