"""Makes commits that may lose to other writers, and takes a DELETE back."""

from __future__ import annotations

import logging
import random
import time
from collections.abc import Callable
from functools import partial

from aurora_spark.errors import AuroraError
from aurora_spark.tables.destination import Destination, FitKey
from aurora_spark.wording import first_line

log = logging.getLogger("aurora_spark")

# With waits that double, the last attempt comes about half a minute after the first.
ATTEMPTS = 8


def retrying(
    what: str, commit: Callable[[], object], is_conflict: Callable[[Exception], bool], attempts: int = ATTEMPTS
) -> None:
    """Run a commit again when it loses to another writer, after a growing random wait."""
    for attempt in range(1, attempts + 1):
        try:
            commit()
            return
        except Exception as error:
            if not is_conflict(error):
                raise
            if attempt == attempts:
                message = f"Gave up {what} after {attempts} conflicts with other writers. Run the job again."
                raise AuroraError(f"{message} {first_line(error)}") from None
            log.info("Another writer got in first while %s; trying again", what)
            time.sleep(random.uniform(0, 0.25 * 2**attempt))


def commit(destination: Destination, what: str, operation: Callable[..., None], *arguments: object) -> None:
    """Runs one of a destination's operations, again if it conflicts. `what` names it in messages."""
    retrying(what, partial(operation, *arguments), destination.is_conflict)


def restore_deleted(destination: Destination, table: str, fit: FitKey) -> None:
    """Puts back the rows of a fit that a recent DELETE took, if one did."""
    versions = (one.version - 1 for one in destination.history(table) if one.is_delete)
    if (version := next((one for one in versions if fit in destination.fits(table, one)), None)) is not None:
        commit(destination, f"restoring rows of {table}", destination.restore, table, fit, version)
