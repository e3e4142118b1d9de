"""Writes a run so that readers see all of it or none. Both engines follow these steps.

`models` and `diagnostics` are appended to under a new fit id. One commit on `effects` then publishes the run. Only
after that are the rows of the fit that it replaced removed. `scorecard` is read with no join, so it goes the other way
round: it loses the replaced fit before that commit, and gains the new one after it.

Until it is published, a fit's rows look like those that a killed job left, and a removal that the lock does not reach
may take them. So a job looks for them after its commit, and writes them again if need be. `removal` covers the
other order of events.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from aurora_spark.errors import AuroraError
from aurora_spark.tables import provenance, schema, scorecard_rows
from aurora_spark.tables.commits import commit
from aurora_spark.tables.destination import NO_RUN, RECENT_COMMITS, SMALL_TABLES, Destination, FitKey
from aurora_spark.tables.run import Run
from aurora_spark.tables.upgrade import make_current
from aurora_spark.wording import first_line

log = logging.getLogger("aurora_spark")

Listener = Callable[[dict[str, Any]], object]

# The fits that this process has begun to write.
_attempted: set[str] = set()

# A commit's time comes from another job's clock, or the storage's. Stores refuse a client that is out by far less.
CLOCK_SKEW_MILLISECONDS = 3600 * 1000


def _prepare(run: Run, destination: Destination, keys: schema.Keys, absent: list[str]) -> None:
    """Creates or upgrades the tables, and adds the run's rows to `models` and `diagnostics`."""
    # An earlier call with this fit may have failed after writing some of its rows.
    own_rows = {"run_id": run.run_id, "fit_id": run.fit_id} if run.fit_id in _attempted else None
    _attempted.add(run.fit_id)

    def prepare(table: str) -> None:
        make_current(destination, keys, absent, table)
        if table in SMALL_TABLES:
            log.info("Writing %s", table)
            commit(destination, f"writing {table}", destination.write, table, run, own_rows)

    destination.for_each(schema.TABLES, prepare)


def _write_effects(run: Run, destination: Destination, tell: Listener) -> set[FitKey]:
    """Makes the one commit that publishes, and returns the fits that `scorecard` held just before it."""
    log.info("Writing effects")
    # A new run replaces too, so that it conflicts with a job under the same id which the lock does not reach.
    replacing = None if destination.is_append_only("effects") else {"run_id": run.run_id}
    shown, withdrawn = set[FitKey](), set[FitKey]()

    def attempt() -> None:
        # An attempt may have lost to such a job, which then has rows in `scorecard` too.
        shown.update(found := destination.fits("scorecard"))
        if replaced := {fit for fit in found if fit.run_id == run.run_id}:
            withdrawn.update(replaced)
            scorecard_rows.withdraw(destination, replaced)
        destination.write("effects", run, replacing)

    tell({"published": None})
    try:
        commit(destination, "writing effects", attempt)
    except BaseException as error:
        # The commit may have landed before the failure.
        with suppress(Exception):
            tell({"published": destination.published_fit(run.run_id) == run.fit_id})
        # After an interruption, Spark may yet make it.
        if isinstance(error, Exception):
            scorecard_rows.put_back(destination, withdrawn)
        raise
    return shown


def _may_have_lost_rows(destination: Destination, table: str, published_at: str) -> bool:
    """Says whether a DELETE may have followed a time. On Spark, the history costs a third as much as a query."""
    since = provenance.in_milliseconds(published_at) - CLOCK_SKEW_MILLISECONDS
    later = [one for one in destination.history(table) if one.time > since]
    return len(later) == RECENT_COMMITS or any(one.is_delete for one in later)


def _rewrite_lost_rows(run: Run, destination: Destination, published_at: str) -> None:
    """Writes a published run's `models` and `diagnostics` again, if another job has removed them as leftovers."""
    fit = FitKey(run.run_id, run.fit_id)

    def rewrite(table: str) -> None:
        if not _may_have_lost_rows(destination, table, published_at) or destination.holds(table, fit):
            return
        # The rows are rightly gone if the run has since been replaced or deleted.
        if destination.holds("effects", fit):
            log.warning("Another job removed this run's rows from %s; writing them again", table)
            commit(destination, f"writing {table} again", destination.write, table, run, fit._asdict())

    destination.for_each(SMALL_TABLES, rewrite)


def _remove_fit(destination: Destination, fit: FitKey, table: str) -> None:
    """Removes a replaced fit's rows from a table. No reader sees them, so a failure here does not fail the run."""
    log.info("Removing the replaced run from %s", table)
    try:
        commit(destination, f"tidying {table}", destination.delete, table, fit._asdict())
    except Exception as error:
        log.warning("The run is published, but the one it replaced has left rows in %s: %s", table, first_line(error))


def _write_scorecard(run: Run, destination: Destination) -> None:
    """Writes a published run's scorecard. Whatever the cause of a failure, it is one that a second try may cure."""
    try:
        scorecard_rows.show(destination, run)
    except Exception as error:
        raise AuroraError(
            f"The run {run.run_id!r} is in effects, but its rows could not be written to "
            f"{destination.address('scorecard')} ({first_line(error)}). {scorecard_rows.REMEDY}"
        ) from error


def _publish_again(run: Run, destination: Destination, keys: schema.Keys) -> None:
    """Writes the scorecard of a fit that `effects` holds, if it is missing."""
    if not (destination.has("scorecard") and destination.holds("scorecard", FitKey(run.run_id, run.fit_id))):
        destination.for_each(schema.TABLES, partial(make_current, destination, keys, destination.check(keys, NO_RUN)))
        _write_scorecard(run, destination)


def publish(run: Run, destination: Destination, tell: Listener = lambda facts: None) -> None:
    """Adds the run to the tables, in place of any with its run id. The same fit again adds only a missing scorecard.

    `tell` hears whether the run is `published`, which is None while that is in doubt, and then its `published_at`.
    """
    keys, run = destination.keys(run), replace(run, _stored_scorecard=run.scorecard)
    with destination.exclusively():
        replaced = destination.published_fit(run.run_id) if destination.has("effects") else None
        if replaced == run.fit_id:
            _publish_again(run, destination, keys)
            return
        absent, published_at = destination.check(keys, run.run_id), provenance.now()
        run = replace(run, models=provenance.with_time(run.models, published_at))
        _prepare(run, destination, keys, absent)
        shown = _write_effects(run, destination, tell)
        tell({"published": True, "published_at": published_at})
        try:
            _write_scorecard(run, destination)
        finally:
            _rewrite_lost_rows(run, destination, published_at)
        # A fit that was once published never is again, so its rows are safe to remove. Other fits under
        # this run id may belong to a job that is about to publish.
        if replaced:
            destination.for_each(SMALL_TABLES, partial(_remove_fit, destination, FitKey(run.run_id, replaced)))
        if "effects" not in absent:
            scorecard_rows.catch_up(destination, {run.run_id, *(fit.run_id for fit in shown)})
