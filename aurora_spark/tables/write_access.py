"""Finds out whether this machine lets us write somewhere, by trying it. Permission bits do not tell, on many mounts."""

from __future__ import annotations

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from aurora_spark.tables.schema import LONGEST_FILE_NAME

# A full disk may have room later, so these errors are raised as they are, and are no fault of the path.
_FULL = (errno.ENOSPC, errno.EDQUOT)


def draft_name() -> str:
    """Returns a new name for a file that Spark, Delta and our own readers all pass over."""
    return f".aurora-{uuid.uuid4().hex}"


@contextmanager
def _trial_file(path: Path) -> Iterator[Path]:
    """Yields a new, empty file in the nearest folder above the path that exists, and removes it again."""
    nearest = next(place for place in path.parents if os.path.lexists(place))
    (trial := nearest / draft_name()).touch(exist_ok=False)
    try:
        yield trial
    finally:
        trial.unlink(missing_ok=True)


def fault(path: Path) -> str | None:
    """Returns why no file can be made at an absolute path, or None if one can."""
    if any(len(os.fsencode(name)) > LONGEST_FILE_NAME for name in path.parts):
        return f"a name in it has over {LONGEST_FILE_NAME} bytes"
    try:
        with _trial_file(path):
            return None
    except OSError as error:
        if error.errno in _FULL:
            raise
        return error.strerror


def has_hard_links(path: Path) -> bool:
    """Says whether a file at an absolute path, where there is no `fault`, could be given a second name."""
    with _trial_file(path) as trial:
        try:
            os.link(trial, link := trial.with_name(draft_name()))
        except OSError as error:
            if error.errno in _FULL:
                raise
            return False
        link.unlink()
        return True
