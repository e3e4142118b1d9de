"""Gives each expected failure of a command its message and its exit status."""

from __future__ import annotations

import errno
import signal
from collections.abc import Sequence
from typing import NamedTuple

from aurora_spark.cli.flags.flag import as_flag
from aurora_spark.errors import AuroraError
from aurora_spark.wording import first_line, spell_out

MAY_PASS, WOULD_RECUR = 1, 2
# Shells report a process that a signal ended as this plus the signal's number.
SIGNALLED = 128
# The system's errors that a second try would meet again.
RECURRING = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENAMETOOLONG, errno.ENOTDIR, errno.EISDIR, errno.ELOOP)
# The packages whose exceptions come from Spark. They are known by name, since a local run imports neither.
SPARK_PACKAGES = ("py4j", "pyspark")


class Failure(NamedTuple):
    """One that is not `expected` is a fault in some code, and keeps its traceback."""

    message: str
    exit_status: int
    expected: bool = True


def _kinds(error: BaseException) -> set[str]:
    """Returns the names of the error's classes, and of the packages that define them."""
    return {name for kind in type(error).__mro__ for name in (kind.__name__, kind.__module__.partition(".")[0])}


def explain(error: BaseException, received: Sequence[signal.Signals] = ()) -> Failure:
    """Returns the failure that an exception stands for. After a signal was `received`, any exception comes of that."""
    if received or isinstance(error, KeyboardInterrupt):
        stop = received[0] if received else signal.SIGINT
        return Failure(f"The job was interrupted by {stop.name}.", SIGNALLED + stop)
    if isinstance(error, AuroraError):
        return Failure(spell_out(error.template, as_flag), error.exit_status)
    if isinstance(error, MemoryError):
        return Failure("This process ran out of memory. Give it more, or run on a cluster.", MAY_PASS)
    if isinstance(error, OSError) or "DeltaError" in _kinds(error):
        status = WOULD_RECUR if getattr(error, "errno", None) in RECURRING else MAY_PASS
        return Failure(f"A file could not be read or written: {first_line(error)}", status)
    if isinstance(error, Exception) and _kinds(error).intersection(SPARK_PACKAGES):
        from aurora_spark.engines.spark.faults import cause

        return Failure(f"Spark failed, and --verbose shows its log. {cause(error)}", MAY_PASS)
    return Failure(f"{type(error).__name__}: {first_line(error)}", MAY_PASS, expected=False)
