"""Makes this machine's jobs, of either engine, take turns to write to a local folder.

Delta's commits need a rename that fails if the target exists. Hadoop's local file system lacks one, so two processes
could both believe that they had won a version. The lock may not reach other hosts, so no run's rows rely on it.
"""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from aurora_spark.errors import AuroraError, OutputError
from aurora_spark.tables import write_access
from aurora_spark.wording import first_line, setting

log = logging.getLogger("aurora_spark")

# Publishing ten million units takes a minute or two, so a job that holds the lock this long is stuck.
LONGEST_WAIT_SECONDS = 15 * 60
# Short beside a small run's turn, which is a fraction of a second.
POLL_SECONDS = 0.05


def _try_lock(handle: int, folder: str) -> bool:
    """Returns False if another job holds the lock. Where the file system has no locks, the job goes without."""
    import fcntl

    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        log.warning("%s cannot be locked (%s). Run one job at a time on it.", folder, first_line(error))
    return True


def _wait_for_lock(handle: int, folder: str) -> None:
    deadline, limit = time.monotonic() + LONGEST_WAIT_SECONDS, f"{LONGEST_WAIT_SECONDS / 60:g} minutes"
    log.warning("Waiting up to %s for another job to release its lock on %s", limit, folder)
    while not _try_lock(handle, folder):
        if time.monotonic() > deadline:
            raise AuroraError(
                f"Another job has held the lock on {folder} for {limit}, so nothing was written. "
                "End that job or let it finish, and run this one again."
            )
        time.sleep(POLL_SECONDS)


def is_held(folder: str) -> bool:
    """Says whether a job that asked for the lock would have to wait. It never would on a file system with no locks."""
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    finally:
        os.close(handle)
    return False


@contextmanager
def locked(folder: str) -> Iterator[None]:
    """Holds the lock on a folder, which it makes if need be. Raises an AuroraError if the wait is too long."""
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError:
        if fault := write_access.fault(Path(folder)):
            raise OutputError(f"{folder} cannot be created ({fault}). Choose another {setting('output')}.") from None
        if os.path.isfile(folder):
            raise OutputError(f"{folder} is a file. Choose another {setting('output')}.") from None
        raise
    handle = os.open(folder, os.O_RDONLY)
    try:
        if not _try_lock(handle, folder):
            _wait_for_lock(handle, folder)
        yield
    finally:
        os.close(handle)
