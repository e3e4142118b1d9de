"""Keeps the table `scorecard` to the fits that `effects` holds, since dashboards read it with no join.

A fit's rows come after the commit that publishes it, and go before the one that unpublishes it. So a killed job can
leave rows out, but leaves none too many. What is left out follows from `models` and `diagnostics`, and is added later.

Delta has no commit over two tables. Where no lock keeps other jobs out, one may unpublish a fit just as its rows are
written. So each side looks at the other's table after its own commit, and the later of the two repairs it.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Collection, Mapping
from functools import partial
from typing import NamedTuple

from aurora_spark.errors import AuroraError, DataError
from aurora_spark.tables import inventory, provenance, schema, stored
from aurora_spark.tables.commits import ATTEMPTS, commit, restore_deleted
from aurora_spark.tables.destination import NO_RUN, Destination, FitKey
from aurora_spark.tables.inventory import GRACE_HOURS, FitRecord
from aurora_spark.tables.run import Run
from aurora_spark.tables.upgrade import make_current
from aurora_spark.wording import first_line

log = logging.getLogger("aurora_spark")

# A publishing job adds the missing rows of at most this many other runs, each of which takes seconds on Spark.
MOST_CAUGHT_UP = 10
REMEDY = "The command `aurora-spark runs` adds them, with `--tidy`."


def withdraw(destination: Destination, fits: Collection[FitKey]) -> None:
    """Removes these fits' rows, in one commit."""
    log.info("Removing rows from scorecard")
    commit(destination, "removing rows from scorecard", destination.delete_fits, "scorecard", fits)


def _write(destination: Destination, run: Run) -> None:
    """Makes a run's rows the only ones under its id, unless an unlocked job has unpublished it or they are there."""
    fit = FitKey(run.run_id, run.fit_id)
    if not (destination.is_locked() or destination.published_fit(run.run_id) == run.fit_id):
        return
    if not destination.is_append_only("scorecard"):
        destination.write("scorecard", run, {"run_id": run.run_id})
    elif not destination.holds("scorecard", fit):
        destination.write("scorecard", run, None)


def _repair(destination: Destination, written: FitKey) -> None:
    """Takes back rows that were just written if their fit is no longer published, and restores any successor's."""
    for _ in range(ATTEMPTS):
        if (fit_id := destination.published_fit(written.run_id)) == written.fit_id:
            return
        log.warning("Another job has replaced or removed the run %r; correcting scorecard", written.run_id)
        if destination.holds("scorecard", written):
            withdraw(destination, [written])
        if fit_id is None or destination.holds("scorecard", written := FitKey(written.run_id, fit_id)):
            return
        try:
            successor = stored.read_small_tables(destination, written)
        except DataError:  # It has been replaced in its turn, by a job that writes its own rows.
            return
        commit(destination, "correcting scorecard", _write, destination, successor)
    raise AuroraError(f"Other jobs replaced the run {written.run_id!r} {ATTEMPTS} times meanwhile.")


def show(destination: Destination, run: Run) -> None:
    """Writes the rows of a run that `effects` holds."""
    log.info("Writing scorecard")
    commit(destination, "writing scorecard", _write, destination, run)
    _repair(destination, FitKey(run.run_id, run.fit_id))


def put_back(destination: Destination, withdrawn: Collection[FitKey]) -> None:
    """Restores the rows of the withdrawn fits that a failed commit has left published. It hides no earlier failure."""
    try:
        for fit in withdrawn:
            if destination.published_fit(fit.run_id) == fit.fit_id:
                restore_deleted(destination, "scorecard", fit)
                _repair(destination, fit)
    except Exception as error:
        log.warning("The rows that were taken from scorecard could not be put back (%s). %s", first_line(error), REMEDY)


def _settled(destination: Destination, records: Mapping[FitKey, FitRecord]) -> list[FitKey]:
    """Returns the recorded fits, the newest first, but for those that an unlocked job may be about to replace.

    Such a job has taken their rows out of `scorecard` on purpose, and has a later fit in `models`.
    """
    newest_first = sorted(records, key=lambda fit: (records[fit].published_at or "", fit), reverse=True)
    if destination.is_locked():
        return newest_first
    since, settled, busy = (time.time() - GRACE_HOURS * 3600) * 1000, [], set[str]()
    for fit in newest_first:
        if fit.run_id not in busy:
            settled.append(fit)
        if (started := records[fit].published_at) and provenance.in_milliseconds(started) > since:
            busy.add(fit.run_id)
    return settled


def _add_missing(destination: Destination, fit: FitKey) -> bool:
    """Writes the rows of another job's fit, and says whether it did. One that has lost its other rows has none."""
    if destination.published_fit(fit.run_id) != fit.fit_id or destination.holds("scorecard", fit):
        return False
    try:
        run = stored.read_small_tables(destination, fit)
    except DataError as error:
        log.warning("No scorecard was written for the run %r. %s", fit.run_id, error)
        return False
    show(destination, run)
    return True


def catch_up(destination: Destination, shown: Collection[str]) -> None:
    """Adds the rows of the newest runs whose ids are not among the `shown`. A failure is only logged."""
    # Two such jobs could both append the same rows, and nothing could then remove either's.
    if destination.is_append_only("scorecard") and not destination.is_locked():
        return
    try:
        # `models` names the runs, since the cost of scanning `effects` grows with every run's units.
        missing = [fit for fit in _settled(destination, inventory.fit_records(destination)) if fit.run_id not in shown]
        for fit in missing[:MOST_CAUGHT_UP]:
            _add_missing(destination, fit)
        if len(missing) > MOST_CAUGHT_UP:
            log.warning("More of the earlier runs may lack rows in scorecard. %s", REMEDY)
    except Exception as error:
        log.warning(
            "The run is published, but earlier ones may lack rows in scorecard (%s). %s", first_line(error), REMEDY
        )


class Completion(NamedTuple):
    """The fits whose missing rows were added, and whether that took an upgrade of the tables."""

    fits: list[FitKey]
    upgrades: bool


def complete(destination: Destination, dry_run: bool = False) -> Completion:
    """Adds the rows of every run that lacks them. Every refusal comes before the first commit.

    Tables in an earlier format are upgraded first, since a release that knows no scorecard would let it go stale.
    """
    inventory.require_table(destination, "effects")
    with destination.exclusively():
        found = inventory.take(destination)
        settled = {*_settled(destination, found.records)}
        if not (missing := [fit for fit in found.without_scorecard if fit in settled]):
            return Completion([], False)
        keys = destination.stored_keys()
        absent, upgrades = destination.check(keys, NO_RUN), any(map(destination.is_outdated, schema.TABLES))
        if dry_run:
            return Completion(missing, upgrades)
        try:
            destination.for_each(schema.TABLES, partial(make_current, destination, keys, absent))
            return Completion([fit for fit in missing if _add_missing(destination, fit)], upgrades)
        except Exception as error:
            # Whatever the cause, the status must not be the one which promises that nothing was written.
            raise AuroraError(
                f"Adding rows to {destination.address('scorecard')} stopped ({first_line(error)}). Run it again."
            ) from error
