"""Finds the published runs and the leftover rows in a destination's tables, in a fixed number of queries."""

from __future__ import annotations

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from aurora_spark.decision.rule import DECISIONS
from aurora_spark.errors import DataError
from aurora_spark.tables import provenance, schema
from aurora_spark.tables.destination import SMALL_TABLES, Destination, FitKey
from aurora_spark.wording import listing

# Publishing takes minutes, or hours on a cluster that must read the input again. A day covers that and any skew of
# clocks, and waiting costs nothing, since no reader sees the rows.
GRACE_HOURS = 24
# An error lists this many of the runs that do exist.
LISTED_RUNS = 10
# A run of any release has a row for the setting `method`.
_ABOUT_THE_RUN = f"component = '{provenance.COMPONENT}' OR (component = 'settings' AND term IN ('method', 'until'))"
_UNITS_AND_WARNINGS = "warning OR (diagnostic = 'input' AND subject = 'units')"


class FitRecord(NamedTuple):
    """What `models` says of a fit. Release 0.1 recorded only the method, and a fit with no rows there has nothing."""

    published_at: str | None = None
    release: str | None = None
    method: str | None = None
    last_day: str | None = None  # of the fit's data, as far as is known


class Inventory(NamedTuple):
    """The fits in a destination's tables.

    Attributes:
        published: The fits in `effects`, the one published last first.
        described: The fits in `models` and in `diagnostics`, by table.
        records: The record of each fit in `models`.
        shown: The fits in `scorecard`.
    """

    published: list[FitKey]
    described: dict[str, set[FitKey]]
    records: dict[FitKey, FitRecord]
    shown: set[FitKey]

    @property
    def leftovers(self) -> set[FitKey]:
        """The fits that have rows, and that `effects` does not hold."""
        return self.shown.union(*self.described.values()).difference(self.published)

    @property
    def without_scorecard(self) -> list[FitKey]:
        """The published fits that `scorecard` lacks, and that have the rows from which theirs follow."""
        whole = set.intersection(*self.described.values())
        return [fit for fit in self.published if fit in whole and fit not in self.shown]


def require_table(destination: Destination, table: str) -> None:
    """Raises a DataError unless the table exists."""
    if not destination.has(table):
        raise DataError(f"{destination.address(table)} does not exist. Name the output of an earlier run.")


def no_such_run(destination: Destination, wanted: Sequence[str], present: Iterable[str]) -> DataError:
    """Returns the error for run ids that `effects` lacks, or with none `wanted` for its having no run at all."""
    what = f"no run {listing(wanted)}".strip()
    runs = listing(present, LISTED_RUNS) or "none"
    return DataError(f"{destination.address('effects')} holds {what}. Runs there: {runs}.")


def run_ids(fits: Iterable[FitKey]) -> list[str]:
    """Returns the fits' run ids in order, each once."""
    return list(dict.fromkeys(fit.run_id for fit in fits))


def _rows(destination: Destination, table: str, columns: list[str], condition: str) -> list[tuple[FitKey, Any]]:
    """Returns rows beside their fits. A job that was killed while it created the tables may have left some out."""
    if not destination.has(table):
        return []
    rows = destination.select(table, [*schema.RUN, *columns], condition).to_pylist()
    return [(FitKey(row["run_id"], row["fit_id"]), row) for row in rows]


def _day_in(run_id: str) -> str | None:
    """Returns the date that a run id holds, as a scheduler's ids do. The default id only says when a run was made."""
    found = re.search(r"(?<!\d)(20\d\d)-?(0[1-9]|1[0-2])-?([0-3]\d)(?!\d|T\d{6}\.\d{6}Z)", run_id)
    return found and "-".join(found.groups())


def fit_records(destination: Destination) -> dict[FitKey, FitRecord]:
    """Returns the record of each fit in `models`, whether it is published or left over."""
    terms: dict[FitKey, dict[str, Any]] = defaultdict(dict)
    for fit, row in _rows(destination, "models", ["method", "term", "setting"], _ABOUT_THE_RUN):
        terms[fit] |= {row["term"]: json.loads(row["setting"])} | {"method": row["method"]}
    return {
        fit: FitRecord(
            found.get(provenance.PUBLISHED_AT),
            found.get(provenance.RELEASE_TERM),
            found["method"],
            found.get(provenance.LAST_DAY) or found.get("until") or _day_in(fit.run_id),
        )
        for fit, found in terms.items()
    }


def _in_order(destination: Destination, fits: set[FitKey], records: dict[FitKey, FitRecord]) -> list[FitKey]:
    """Returns the fits, the one published last first.

    Runs of release 0.1 have no time, and follow the others. Their files in `models` stand in for it, since there is
    one for each run, which compaction leaves alone. A run whose `models` are gone comes last.
    """
    times = {fit: records.get(fit, FitRecord()).published_at or "" for fit in fits}
    needs_files = sum(not time for time in times.values()) > 1 and destination.has("models")
    written = destination.file_times("models") if needs_files else {}
    return sorted(fits, key=lambda fit: (times[fit], written.get(fit.run_id, 0), fit), reverse=True)


def published(destination: Destination) -> list[FitKey]:
    """Returns the fits in `effects`, the one published last first."""
    return _in_order(destination, destination.fits("effects"), fit_records(destination))


def take(destination: Destination) -> Inventory:
    """Returns what the tables hold. Raises a DataError if there is no `effects`."""
    require_table(destination, "effects")
    # The order suits a job that publishes meanwhile. Its fit is not taken for a leftover, since `effects` is read
    # after the other tables, nor for the oldest run, since its time is read after `effects`.
    described = {table: destination.fits(table) if destination.has(table) else set() for table in SMALL_TABLES}
    shown = destination.fits("scorecard") if destination.has_scorecard() else set()
    fits = destination.fits("effects")
    records = fit_records(destination)
    return Inventory(_in_order(destination, fits, records), described, records, shown)


def _decisions(destination: Destination, found: Inventory) -> dict[FitKey, Counter[str]]:
    """Returns the count of treated arms with each decision, for the fits that have any in `scorecard`."""
    counts: dict[FitKey, Counter[str]] = defaultdict(Counter)
    if found.shown:
        names = schema.added_names("scorecard", schema.keys_of("scorecard", destination.columns("scorecard")))
        columns = [*schema.RUN, "metric", names["decision"]]
        rows = destination.select("scorecard", columns, f"{names['goal']} IS NOT NULL")
        # Every goal has one row for each arm, so any of them gives the counts.
        for row in rows.group_by(columns).aggregate([([], "count_all")]).to_pylist():
            counts[FitKey(row["run_id"], row["fit_id"])][row[names["decision"]]] = row["count_all"]
    return dict(counts)


def as_frame(destination: Destination, found: Inventory) -> pd.DataFrame:
    """Returns a row for each published run, as `list_runs` describes it."""
    units, warnings = Counter[FitKey](), Counter[FitKey]()
    for fit, row in _rows(destination, "diagnostics", ["value", "warning"], _UNITS_AND_WARNINGS):
        if row["warning"]:
            warnings[fit] += 1
        else:
            units[fit] += int(row["value"])
    # Without its diagnostics, a run must not seem to have had no warnings.
    rows = [
        (*fit, *found.records.get(fit, FitRecord()), *((units[fit], warnings[fit]) if fit in units else (None, None)))
        for fit in found.published
    ]
    frame = pd.DataFrame(rows, columns=[*FitKey._fields, *FitRecord._fields, "units", "warnings"], dtype=object)
    frame["published_at"] = pd.to_datetime(frame["published_at"], utc=True)
    frame["last_day"] = frame.pop("last_day")
    decisions = _decisions(destination, found)
    for name in DECISIONS:
        frame[name] = [decisions[fit][name] if fit in decisions else None for fit in found.published]
    return frame.astype(dict.fromkeys(("units", "warnings", *DECISIONS), "Int64"))
