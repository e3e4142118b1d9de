"""Reads a published run back from a destination's tables."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import pandas as pd

from aurora_spark.errors import DataError, ReadError
from aurora_spark.tables import inventory, provenance, schema, scorecard
from aurora_spark.tables.destination import SMALL_TABLES, Destination, FitKey
from aurora_spark.tables.run import Run
from aurora_spark.wording import counted


def latest_runs(destination: Destination) -> Iterator[str]:
    """Yields the run ids in `effects`, the one published last first."""
    yield from inventory.run_ids(inventory.published(destination))


def _require_whole(destination: Destination, run_id: str, models: pd.DataFrame, diagnostics: pd.DataFrame) -> None:
    """Raises a DataError for a run that has lost rows, among which may have been its warnings."""
    if not (models["component"] == "settings").any():
        lost = f"its rows in {destination.address('models')}"
    elif diagnostics.empty:
        lost = f"its rows in {destination.address('diagnostics')}"
    elif (n_lost := provenance.of(models).get(provenance.DIAGNOSTICS_ROWS, 0) - len(diagnostics)) > 0:
        lost = f"{counted(n_lost, 'row')} in {destination.address('diagnostics')}"
    else:
        return
    raise DataError(f"The run {run_id!r} has lost {lost}, so it cannot be shown. Restore them, or run it again.")


def _unpublished(run_id: str) -> ReadError:
    return ReadError(f"Another job removed or replaced the run {run_id!r} while it was read. Try again.")


@contextmanager
def still_published(destination: Destination, run_id: str, fit_id: str) -> Iterator[None]:
    """Raises a ReadError, in place of any other failure, if a fit was unpublished while it was read in this context."""
    try:
        yield
    finally:
        if destination.published_fit(run_id) != fit_id:
            raise _unpublished(run_id)


def _read(destination: Destination, table: str, fit: FitKey, by: tuple[str, ...]) -> pd.DataFrame:
    return schema.from_arrow(destination.read_small(table, fit._asdict()), schema.own_columns(table, by))


def read_small_tables(destination: Destination, fit: FitKey) -> Run:
    """Returns a fit's `models` and `diagnostics`, with no `effects`. Raises a DataError if rows are lost."""
    by, unit = map(tuple, destination.stored_keys())
    models, diagnostics = (_read(destination, table, fit, by) for table in SMALL_TABLES)
    _require_whole(destination, fit.run_id, models, diagnostics)
    units = diagnostics["value"][(diagnostics["diagnostic"] == "input") & (diagnostics["subject"] == "units")]
    return Run(None, models, diagnostics, fit.run_id, fit.fit_id, by, unit, int(units.sum()))


def read_run(destination: Destination, run_id: str | None, streamed: bool = False) -> Run:
    """Returns the run with this id, or else the one published last. Raises a DataError unless it is there, whole.

    If it is `streamed`, its `effects` takes no memory, and serves only a report.
    """
    for table in ("effects", *SMALL_TABLES):
        inventory.require_table(destination, table)
    chosen = next(latest_runs(destination), None) if run_id is None else run_id
    if chosen is None or (fit_id := destination.published_fit(chosen)) is None:
        if chosen != run_id:
            raise _unpublished(str(chosen))
        raise inventory.no_such_run(destination, [] if run_id is None else [run_id], latest_runs(destination))
    fit = FitKey(chosen, fit_id)
    with still_published(destination, *fit):
        run = read_small_tables(destination, fit)
        # A stored decision stands, whatever this release would make of the run.
        if destination.has_scorecard() and len(rows := _read(destination, "scorecard", fit, run.by)):
            run = replace(run, _stored_scorecard=scorecard.in_order(rows, run.models, run.by))
        return replace(run, effects=(destination.stream if streamed else destination.read)("effects", fit._asdict()))
