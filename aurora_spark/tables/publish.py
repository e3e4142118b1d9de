"""Writes a run so that readers see all of it or none. Both engines follow these steps.

`models` and `diagnostics` are appended to under a new fit id. One commit on `effects` then
publishes the run. Only after that are the rows of the fit that it replaced removed.

Until it is published, a fit's rows look like those that a killed job left, and a removal that the lock does not reach
may take them. So a job looks for them after its commit, and writes them again if need be. `removal` covers the
other order of events.

A table in an earlier format is upgraded first: one commit adds the columns, and the next marks the version. Neither
touches a data file, and a job that finds the first done goes on with the second.
"""

from __future__ import annotations

import logging
import random
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from aurora_spark.errors import AuroraError
from aurora_spark.tables import provenance, schema
from aurora_spark.tables.destination import RECENT_COMMITS, SMALL_TABLES, Destination, FitKey
from aurora_spark.tables.run import Run
from aurora_spark.wording import first_line

log = logging.getLogger("aurora_spark")

Listener = Callable[[dict[str, Any]], object]

# The fits that this process has begun to write.
_attempted: set[str] = set()

# With waits that double, the last attempt comes about half a minute after the first.
ATTEMPTS = 8
# A commit's time comes from another job's clock, or the storage's. Stores refuse a client that is out by far less.
CLOCK_SKEW_MILLISECONDS = 3600 * 1000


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
    """Adds the columns that a table lacks.

    Another job may add them at any moment. Delta then reports a duplicate, and not a conflict.
    """
    try:
        if lacking := destination.lacking(table, keys):
            destination.add_columns(table, lacking)
    except Exception:
        if destination.lacking(table, keys):
            raise


def _commit(destination: Destination, what: str, operation: Callable[..., None], *arguments: object) -> None:
    retrying(what, partial(operation, *arguments), destination.is_conflict)


def _prepare(run: Run, destination: Destination, keys: schema.Keys, absent: list[str]) -> None:
    """Creates or upgrades the tables, and adds the run's rows to all but `effects`."""
    commit = partial(_commit, destination)
    # An earlier call with this fit may have failed after writing some of its rows.
    own_rows = {"run_id": run.run_id, "fit_id": run.fit_id} if run.fit_id in _attempted else None
    _attempted.add(run.fit_id)

    def prepare(table: str) -> None:
        if table in absent:
            log.info("Creating %s", table)
            commit(f"creating {table}", destination.create, table, keys.columns(table))
            # Another job may have won the creation, with other keys.
            destination.check(keys, run.run_id, [table])
        elif destination.lacking(table, keys):
            log.info("Adding columns to %s", table)
            commit(f"adding columns to {table}", _add_lacking, destination, table, keys)
        if destination.is_outdated(table):
            log.info("Upgrading %s to format version %d", table, schema.FORMAT_VERSION)
            version = schema.VERSION_PROPERTY, str(schema.FORMAT_VERSION)
            commit(f"marking the version of {table}", destination.set_property, table, *version)
        if table != "effects":
            log.info("Writing %s", table)
            commit(f"writing {table}", destination.write, table, run, own_rows)

    destination.for_each(schema.TABLES, prepare)


def _write_effects(run: Run, destination: Destination, tell: Listener) -> None:
    """Makes the one commit that publishes."""
    log.info("Writing effects")
    # A new run replaces too, so that it conflicts with a job under the same id which the lock does not reach.
    replacing = None if destination.is_append_only("effects") else {"run_id": run.run_id}
    tell({"published": None})
    try:
        _commit(destination, "writing effects", destination.write, "effects", run, replacing)
    except BaseException:
        # The commit may have landed before the failure.
        with suppress(Exception):
            tell({"published": destination.published_fit(run.run_id) == run.fit_id})
        raise


def _may_have_lost_rows(destination: Destination, table: str, published_at: str) -> bool:
    """Says whether a DELETE may have followed a time. On Spark, the history costs a third as much as a query."""
    since = provenance.in_milliseconds(published_at) - CLOCK_SKEW_MILLISECONDS
    later = [commit for commit in destination.history(table) if commit.time > since]
    return len(later) == RECENT_COMMITS or any(commit.is_delete for commit in later)


def _rewrite_lost_rows(run: Run, destination: Destination, published_at: str) -> None:
    """Writes a published run's `models` and `diagnostics` again, if another job has removed them as leftovers."""
    fit = FitKey(run.run_id, run.fit_id)

    def rewrite(table: str) -> None:
        if not _may_have_lost_rows(destination, table, published_at) or destination.holds(table, fit):
            return
        # The rows are rightly gone if the run has since been replaced or deleted.
        if destination.holds("effects", fit):
            log.warning("Another job removed this run's rows from %s; writing them again", table)
            _commit(destination, f"writing {table} again", destination.write, table, run, fit._asdict())

    destination.for_each(SMALL_TABLES, rewrite)


def _remove_fit(destination: Destination, run_id: str, fit_id: str) -> None:
    """Removes a replaced fit's other rows. No reader sees them, so a failure here does not fail the run."""
    for table in SMALL_TABLES:
        log.info("Removing the replaced run from %s", table)
        try:
            _commit(destination, f"tidying {table}", destination.delete, table, {"run_id": run_id, "fit_id": fit_id})
        except Exception as error:
            log.warning(
                "The run is published, but the one it replaced has left rows in %s: %s", table, first_line(error)
            )


def publish(run: Run, destination: Destination, tell: Listener = lambda facts: None) -> None:
    """Adds the run to the tables, in place of any with its run id. Publishing the same fit again does nothing.

    `tell` hears whether the run is `published`, which is None while that is in doubt, and then its `published_at`.
    """
    keys = destination.keys(run)
    with destination.exclusively():
        replaced = destination.published_fit(run.run_id) if destination.has("effects") else None
        if replaced == run.fit_id:
            return
        absent, published_at = destination.check(keys, run.run_id), provenance.now()
        run = replace(run, models=provenance.with_time(run.models, published_at))
        _prepare(run, destination, keys, absent)
        _write_effects(run, destination, tell)
        tell({"published": True, "published_at": published_at})
        _rewrite_lost_rows(run, destination, published_at)
        # A fit that was once published never is again, so its rows are safe to remove. Other fits under
        # this run id may belong to a job that is about to publish.
        if replaced:
            _remove_fit(destination, run.run_id, replaced)
