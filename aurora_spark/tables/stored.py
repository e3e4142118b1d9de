"""Finds the published runs in a destination's tables, and reads one back."""

from __future__ import annotations

import json
from collections.abc import Iterator
from itertools import islice

import pandas as pd

from aurora_spark.errors import DataError
from aurora_spark.tables import provenance, schema
from aurora_spark.tables.destination import Destination
from aurora_spark.tables.run import Run
from aurora_spark.wording import counted, listing

# An error lists this many of the runs that do exist.
LISTED_RUNS = 10


def latest_runs(destination: Destination) -> Iterator[str]:
    """Yields the run ids in `effects`, the one published last first.

    Runs of release 0.1 have no time, and follow the others. Their files in `models` stand in for it, since there is
    one for each run, which compaction leaves alone. A run whose `models` are gone comes last.
    """
    published = destination.file_times("effects")
    rows = destination.read_small("models", {"component": provenance.COMPONENT, "term": provenance.PUBLISHED_AT})
    fits = [(json.loads(row["setting"]) or "", row["run_id"], row["fit_id"]) for row in rows.to_pylist()]
    for _, run_id, fit_id in sorted(fits, reverse=True):
        # A killed job may have left the rows of a fit that was never published.
        if run_id in published and destination.published_fit(run_id) == fit_id:
            del published[run_id]
            yield run_id
    written = destination.file_times("models")
    for run_id in sorted(published, key=lambda run_id: (written.get(run_id, 0), run_id), reverse=True):
        if destination.published_fit(run_id) is not None:
            yield run_id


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


def read_run(destination: Destination, run_id: str | None) -> Run:
    """Returns the run with this id, or else the one published last. Raises a DataError unless it is there, whole."""
    for table in schema.TABLES:
        if not destination.has(table):
            raise DataError(f"{destination.address(table)} does not exist. Name the output of an earlier run.")
    chosen = next(latest_runs(destination), None) if run_id is None else run_id
    if chosen is None or (fit_id := destination.published_fit(chosen)) is None:
        what, runs = "no run" if run_id is None else f"no run {run_id!r}", islice(latest_runs(destination), LISTED_RUNS)
        raise DataError(f"{destination.address('effects')} holds {what}. Runs there: {listing(runs) or 'none'}.")
    fit = {"run_id": chosen, "fit_id": fit_id}
    by = tuple(schema.keys_of("models", destination.columns("models")))
    models, diagnostics = (
        schema.from_arrow(destination.read_small(table, fit), schema.own_columns(table, by))
        for table in ("models", "diagnostics")
    )
    _require_whole(destination, chosen, models, diagnostics)
    unit = tuple(name for name in schema.keys_of("effects", destination.columns("effects")) if name not in by)
    units = diagnostics["value"][(diagnostics["diagnostic"] == "input") & (diagnostics["subject"] == "units")]
    return Run(destination.read("effects", fit), models, diagnostics, chosen, fit_id, by, unit, int(units.sum()))
