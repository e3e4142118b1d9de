"""How much the local engine takes on. Each estimate is checked before the memory that it stands for is used."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from aurora_spark.engines.local.threads import n_cores
from aurora_spark.errors import NeedsSparkError
from aurora_spark.runtime.libraries import require_libraries

GB = 10**9
# `--engine auto` leaves a larger input to Spark, which spills to disk and whose start-up no longer dominates.
LARGEST_AUTO_INPUT = 1 * GB
# The threads' working arrays and the Delta writer's buffers, which stop growing at about half a million units.
WORKING_BYTES = 800 * 10**6
# Below that size, they take up to this many times the data's own memory.
WORKING_MULTIPLE = 8
# While rows wait to be packed, each takes about this much for each column that is read, and two more for its unit.
BYTES_PER_VALUE = 12
# A row of `effects`, with its share of the writer's and the report's copies.
BYTES_PER_EFFECT = 420
# A report reads `effects` in chunks, and takes no more memory than this many rows would.
STREAMED_ROWS = 1_000_000
# `ulimit` also counts what is mapped and never filled: the Delta package's code, and the stacks of threads.
MAPPED_BYTES, MAPPED_BYTES_PER_CORE = 300 * 10**6, 20 * 10**6

_CGROUP_ROOT = Path("/sys/fs/cgroup")
# For version 2 and version 1: the controller, the files with the limit and the use, and the name of the page cache.
_CGROUP_FILES = (
    ("", "memory.max", "memory.current", "file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache"),
)


def container_room(root: Path = _CGROUP_ROOT, membership: Path = Path("/proc/self/cgroup")) -> list[int]:
    """The bytes left under each limit of this process's control groups. The page cache counts as free."""
    try:
        groups = dict(line.split(":", 2)[1:] for line in membership.read_text().splitlines())
    except (OSError, ValueError):
        return []
    room = []
    for controller, limit, used, cache in _CGROUP_FILES:
        own = Path(groups.get(controller, "/").lstrip("/"))
        for folder in (root / controller / group for group in (own, *own.parents)):
            # A group with no limit has no such file, or "max" in it.
            with suppress(OSError, ValueError):
                detail = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                held = int((folder / used).read_text()) - int(detail.get(cache, 0))
                room.append(int((folder / limit).read_text()) - held)
    return room


def free_memory() -> int:
    """The bytes that this process can still take: the least that the machine, its container and `ulimit` allow."""
    require_libraries("psutil")
    import psutil

    room, process = [psutil.virtual_memory().available, *container_room()], psutil.Process()
    if hasattr(process, "rlimit"):
        # Arrow's allocator makes any reserve on its first use, which must come before the count.
        pa.allocate_buffer(1)
        taken, to_come = process.memory_info(), MAPPED_BYTES + MAPPED_BYTES_PER_CORE * n_cores()
        for kind, used in ((psutil.RLIMIT_AS, taken.vms), (psutil.RLIMIT_DATA, getattr(taken, "data", 0))):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                room.append(limit - used - to_come)
    return max(min(room), 0)


def return_memory() -> None:
    """Arrow keeps what it has freed for itself, where NumPy and the Delta writer could not use it."""
    pa.default_memory_pool().release_unused()


@dataclass(frozen=True)
class Limits:
    """Bytes of memory, and of input files. None is no limit."""

    memory: int | None = None
    input_size: int | None = None

    def require_size(self, n_bytes: float) -> None:
        """Raises a NeedsSparkError for files that are larger than the limit."""
        if self.input_size is not None and n_bytes >= self.input_size:
            raise NeedsSparkError(
                f"the data take {n_bytes / GB:,.1f} GB, which is not under {self.input_size / GB:g} GB"
            )

    def require_memory(self, n_bytes: float, what: str) -> None:
        """Raises a NeedsSparkError if `what`, a plural, would not fit beside the working memory."""
        if (
            self.memory is not None
            and (needed := n_bytes + min(n_bytes * WORKING_MULTIPLE, WORKING_BYTES)) > self.memory
        ):
            raise NeedsSparkError(
                f"{what} need about {needed / GB:,.1f} GB of memory, and {self.memory / GB:,.1f} GB is free"
            )

    def require_rows(self, n_rows: float, n_columns: int) -> None:
        """Raises a NeedsSparkError if so many input rows would not fit."""
        self.require_memory(n_rows * (n_columns + 2) * BYTES_PER_VALUE, f"about {n_rows:,.0f} rows")
