"""Warns if one of several tables of events ends on an earlier day than another, as one that is loaded late does."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from aurora_spark.checks.enrolment import FEWEST_MISSING, busy_days
from aurora_spark.core.records import Finding
from aurora_spark.input import times
from aurora_spark.warehouse.audit.evidence import Evidence, by_day, columns
from aurora_spark.warehouse.event_arrays import TABLE
from aurora_spark.warehouse.grains import BY_TABLE
from aurora_spark.wording import setting

# A table's usual share of the events is taken from this many of its last days.
WEEK = 7


def _n_missing(own: dict[int, float], others: dict[int, float], last: int) -> float:
    """Returns how many events a table would have had after its `last` day, had it kept pace with the others."""
    n_own, n_others = (sum(n for day, n in one.items() if last - WEEK < day <= last) for one in (own, others))
    n_later = sum(n for day, n in others.items() if day > last)
    return n_own * n_later / n_others if n_others else np.inf * bool(n_later)


def findings(evidence: Evidence, names: Sequence[str]) -> Iterator[Finding]:
    """Yields a warning for each table that ends early while some experiment goes on. A sparse one may by chance."""
    rows = evidence.sums.of_grain(BY_TABLE)
    table, day, n_rows = columns(rows.filter(rows["day_number"].is_valid()), TABLE, "day_number", "n_rows")
    counts = [by_day(day[table == number], n_rows[table == number]) for number in range(len(names))]
    lasts = [max(busy_days(own), default=None) for own in counts]
    latest = max((last for last in lasts if last is not None), default=0)
    ends = [own.schedule.end for own in evidence.sums.users.groups.values()]
    for number, (name, last) in enumerate(zip(names, lasts, strict=True)):
        if last is None:
            message = f"The table {name!r} has no events in the run's time. Check its rows and filter."
            yield Finding("exposure", "late_table", warning=True, message=message)
            continue
        is_other = (table != number) & (day <= latest)
        goes_on = any(end is None or end > times.start_of(last + 1, evidence.zone) for end in ends)
        if (
            last < latest
            and goes_on
            and _n_missing(counts[number], by_day(day[is_other], n_rows[is_other]), last) >= FEWEST_MISSING
        ):
            message = (
                f"The table {name!r} ends on {times.day_text(last)}, and {names[lasts.index(latest)]!r} goes on to "
                f"{times.day_text(latest)}. If it is late, the last days lack its events, which biases the metrics "
                f"that read it. Run again once it is loaded, or end the run on its last day with {setting('until')}."
            )
            yield Finding("exposure", "late_table", float(latest - last), warning=True, message=message)
