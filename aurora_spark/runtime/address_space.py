"""Keeps allocators from reserving memory that they never use, where `ulimit -v` or `ulimit -d` counts it.

Arrow's reserves 1 GB at once, and glibc's 64 MB for each thread. Native code that then finds none left aborts the
process, or hangs. Without such a limit the reserves cost nothing, and nothing here is changed.
"""

from __future__ import annotations

import ctypes
import os
import sys

# glibc's number for the setting that bounds its arenas.
_M_ARENA_MAX = -8


def is_limited() -> bool:
    """Says whether this process's address space is limited. Only Linux enforces that."""
    if sys.platform != "linux":
        return False
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return any(limit != resource.RLIM_INFINITY for limit in limits)


def reserve_less() -> None:
    """Changes the allocators if there is a limit. Arrow's can be chosen only before PyArrow is imported."""
    if is_limited():
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            mallopt(_M_ARENA_MAX, 1)
