"""Writes a run so that readers see all of it or none. Both engines follow these steps.

`models` and `diagnostics` are appended to under a new fit id. One commit on `effects` then
publishes the run. Only after that are the rows of the fit that it replaced removed.

A table in an earlier format is upgraded first: one commit adds the columns, and the next marks the version. Neither
touches a data file, and a job that finds the first done goes on with the second.
"""

from __future__ import annotations

import logging
import random
import time
from collections.abc import Callable
from functools import partial

from aurora_spark.errors import AuroraError
from aurora_spark.tables import schema
from aurora_spark.tables.destination import Destination
from aurora_spark.tables.run import Run
from aurora_spark.wording import first_line

log = logging.getLogger("aurora_spark")

# The fits that this process has begun to write.
_attempted: set[str] = set()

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


def _add_lacking(destination: Destination, table: str, keys: schema.Keys) -> None:
    """Another job may add the columns at any moment. Delta then reports a duplicate, and not a conflict."""
    try:
        if lacking := destination.lacking(table, keys):
            destination.add_columns(table, lacking)
    except Exception:
        if destination.lacking(table, keys):
            raise


def publish(run: Run, destination: Destination) -> None:
    """Add the run to the tables, in place of any with its run id. Publishing the same fit again does nothing."""
    keys, this_run = destination.keys(run), {"run_id": run.run_id}

    def commit(what: str, operation: Callable[..., None], *arguments: object) -> None:
        retrying(what, partial(operation, *arguments), destination.is_conflict)

    with destination.exclusively() as alone:
        absent = destination.check(keys, run.run_id)
        replaced = None if "effects" in absent else destination.published_fit(run.run_id)
        if replaced == run.fit_id:
            return

        # An earlier call with this fit may have failed after writing some of its rows.
        own_rows = this_run | {"fit_id": run.fit_id} if run.fit_id in _attempted else None
        _attempted.add(run.fit_id)

        def prepare(table: str) -> None:
            if table in absent:
                log.info("Creating %s", table)
                commit(f"creating {table}", destination.create, table, keys.columns(table))
                if not alone:
                    # Another job may have won the creation, with other keys.
                    destination.check(keys, run.run_id, [table])
            elif destination.is_outdated(table):
                log.info("Upgrading %s to format version %d", table, schema.FORMAT_VERSION)
                if destination.lacking(table, keys):
                    commit(f"adding columns to {table}", _add_lacking, destination, table, keys)
                version = schema.VERSION_PROPERTY, str(schema.FORMAT_VERSION)
                commit(f"marking the version of {table}", destination.set_property, table, *version)
            if table != "effects":
                log.info("Writing %s", table)
                commit(f"writing {table}", destination.write, table, run, own_rows)

        destination.for_each(schema.TABLES, prepare)
        log.info("Writing effects")
        # Replacing replays the log first. A new run needs it only to conflict with a job under the same id.
        commit("writing effects", destination.write, "effects", run, None if alone and not replaced else this_run)

        # A fit that was once published never is again, so its rows are safe to remove. Other fits under
        # this run id may belong to a job that is about to publish.
        for table in ("models", "diagnostics") if replaced else ():
            log.info("Removing the replaced run from %s", table)
            commit(f"tidying {table}", destination.delete, table, this_run | {"fit_id": replaced})
