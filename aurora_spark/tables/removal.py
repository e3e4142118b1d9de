"""Removes runs and leftover rows, so that readers see all of a run or none. Both engines follow these steps.

The runs leave `scorecard` first. One commit on `effects` then unpublishes them. Their other rows are then leftovers,
like those of a killed job, and one commit on each of the other tables removes both kinds. Rows go by run id and fit id
together, so a rerun that is published meanwhile stays.

A job that is about to publish has rows that look like leftovers. The folder's lock keeps such jobs out, and where
there is none, recent rows are spared. Should either fail, the job that commits second repairs the run: `publish`
writes its rows again, and a removal restores those that it took.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Sequence
from typing import NamedTuple

from aurora_spark.errors import AuroraError
from aurora_spark.tables import inventory, provenance, scorecard_rows
from aurora_spark.tables.commits import commit, restore_deleted
from aurora_spark.tables.destination import SMALL_TABLES, Destination, FitKey
from aurora_spark.tables.inventory import GRACE_HOURS, FitRecord, Inventory
from aurora_spark.wording import first_line

log = logging.getLogger("aurora_spark")


class Removal(NamedTuple):
    """What a removal takes, and what it leaves.

    Attributes:
        runs: The published fits that go, the one published last first.
        leftovers: The unpublished fits whose rows go.
        spared: The unpublished fits whose rows stay, since their jobs may be about to publish.
        kept: The published fits that stay.
    """

    runs: list[FitKey]
    leftovers: set[FitKey]
    spared: set[FitKey]
    kept: list[FitKey]


def _newest(found: Inventory, keep: int) -> set[str]:
    """Returns the ids of the `keep` newest runs, and that of the run with the latest data if it is not among them.

    The runs whose last day is known change places so that the later day comes first, since a backfill is published
    after runs on later data. The others keep their places in the order of publishing.
    """
    days = {fit: day for fit in found.published if (day := found.records.get(fit, FitRecord()).last_day)}
    by_day = sorted(days, key=days.__getitem__, reverse=True)
    dated = iter(by_day)
    ordered = [next(dated) if fit in days else fit for fit in found.published]
    return {*inventory.run_ids(ordered)[:keep], *inventory.run_ids(by_day[:1])}


def _chosen_runs(destination: Destination, found: Inventory, delete: Sequence[str], keep: int | None) -> set[str]:
    """Returns the ids of the runs to remove. A run that a killed removal has unpublished is known by its other rows."""
    present = inventory.run_ids(found.published)
    known = {*present, *inventory.run_ids(found.leftovers)}
    if unknown := [run_id for run_id in dict.fromkeys(delete) if run_id not in known]:
        raise inventory.no_such_run(destination, unknown, present)
    return {*delete, *([] if keep is None else set(present) - _newest(found, keep))}


def _written_since(destination: Destination, found: Inventory, since: float) -> set[FitKey]:
    """Returns the leftovers that are newer than a time in milliseconds, by their records or else by their files."""
    times = {fit: found.records.get(fit, FitRecord()).published_at for fit in found.leftovers}
    recent = {fit for fit, text in times.items() if text and provenance.in_milliseconds(text) > since}
    for table, fits in found.described.items():
        if untimed := [fit for fit in fits & found.leftovers if not times[fit]]:
            written = destination.file_times(table)
            recent.update(fit for fit in untimed if written.get(fit.run_id, 0) > since)
    return recent


def _in_progress(destination: Destination, found: Inventory) -> set[FitKey]:
    """Returns the leftovers that may belong to a job which is about to publish."""
    if destination.is_locked():
        return set()
    since = (time.time() - GRACE_HOURS * 3600) * 1000
    # A fit in `scorecard` has been published already.
    recent = _written_since(destination, found, since) - found.shown
    # A fit that `effects` held before a DELETE is what a killed removal left, however recent it is.
    for one in destination.history("effects") if recent else ():
        if recent and one.is_delete and one.time > since:
            try:
                recent -= destination.fits("effects", one.version - 1)
            except Exception as error:  # VACUUM may have taken that version's files.
                log.info("Version %d of effects cannot be read: %s", one.version - 1, first_line(error))
    return recent


def _delete(destination: Destination, table: str, fits: set[FitKey]) -> None:
    log.info("Removing rows from %s", table)
    commit(destination, f"removing rows from {table}", destination.delete_fits, table, fits)


def _withdraw_late_rows(destination: Destination, unpublished: set[FitKey]) -> None:
    """Removes the rows that a job beyond the lock's reach has put in `scorecard` while these fits were removed."""
    if destination.has_scorecard() and (late := unpublished & destination.fits("scorecard")):
        scorecard_rows.withdraw(destination, late)


def _restore_published(destination: Destination, table: str, removed: set[FitKey]) -> set[FitKey]:
    """Puts back the rows of the fits that were taken for leftovers and have been published since, and returns them."""
    published = removed & destination.fits("effects")
    for fit in published:
        log.warning("Another job has just published the run %r; restoring its rows in %s", fit.run_id, table)
        restore_deleted(destination, table, fit)
    return published


def _carry_out(destination: Destination, rows: dict[str, set[FitKey]], leftovers: set[FitKey]) -> set[FitKey]:
    """Makes one commit on each table that has `rows` to lose, in order. Returns the leftovers that were restored."""
    restored, has_committed = set[FitKey](), False
    for table, planned in rows.items():
        if not (fits := planned - restored):
            continue
        try:
            _delete(destination, table, fits)
            has_committed = True
            if table == "effects":
                _withdraw_late_rows(destination, fits)
            elif table in SMALL_TABLES and fits & leftovers:
                restored |= _restore_published(destination, table, fits & leftovers)
        except Exception as error:
            if table == "effects":
                scorecard_rows.put_back(destination, fits & rows.get("scorecard", set()))
            if not has_committed:
                raise
            # Whatever the cause, the status must not be the one which promises that nothing was written.
            raise AuroraError(
                f"The removal stopped at {destination.address(table)} ({first_line(error)}). Run it again to finish."
            ) from error
    return restored


def remove(
    destination: Destination, *, delete: Sequence[str] = (), keep: int | None = None, dry_run: bool = False
) -> Removal:
    """Removes the leftovers, the runs to `delete`, and any beyond the `keep` newest.

    Every refusal comes before the first commit, and a `dry_run` stops there.
    """
    # Taking the lock would create the folder.
    inventory.require_table(destination, "effects")
    with destination.exclusively():
        found = inventory.take(destination)
        chosen, spared = _chosen_runs(destination, found, delete, keep), _in_progress(destination, found)
        runs = [fit for fit in found.published if fit.run_id in chosen]
        kept = [fit for fit in found.published if fit.run_id not in chosen]
        leftovers = found.leftovers - spared
        # `models` goes last, since it holds the times by which a second try tells the age of what is left.
        rows = {"scorecard": found.shown & {*runs, *leftovers}, "effects": set(runs)}
        rows |= {table: found.described[table] & {*runs, *leftovers} for table in reversed(SMALL_TABLES)}
        rows = {table: fits for table, fits in rows.items() if fits}
        for table, fits in rows.items():
            destination.require_removable(table, {fit.run_id for fit in fits})
        restored = set() if dry_run else _carry_out(destination, rows, leftovers)
        return Removal(runs, leftovers - restored, spared, [*restored, *kept])


def free_space(destination: Destination, tables: Sequence[str], dry_run: bool) -> int:
    """Deletes the files that the tables no longer use, and returns the age in hours below which files were spared.

    The files of a commit that is still being made look unused too. So recent ones stay where no lock keeps jobs out.
    """
    with destination.exclusively():
        spared_hours = 0 if destination.is_locked() else GRACE_HOURS
        for table in tables:
            destination.vacuum(table, spared_hours, dry_run)
    return spared_hours
