"""What every command prints to standard error: its progress, and the message of a failure."""

from __future__ import annotations

import io
import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from aurora_spark.wording import printable


def print_error(message: str) -> None:
    """Prints the one line that says why a command failed."""
    print(f"aurora-spark: error: {printable(message)}", file=sys.stderr)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Prints the package's log, with the seconds since the start."""
    started = time.time()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the locale cannot spell would otherwise fail a run that is already published.
        sys.stdout.reconfigure(errors="backslashreplace")

    class Elapsed(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            return f"[{record.created - started:6.1f}s] {printable(record.getMessage())}"

    log, handler = logging.getLogger("aurora_spark"), logging.StreamHandler()
    handler.setFormatter(Elapsed())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
