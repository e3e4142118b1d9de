"""What `diagnostics` says of the rows that were read, skipped or left out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from aurora_spark.core.records import Finding
from aurora_spark.input.delimited.other_rows import TOTAL_USER
from aurora_spark.input.times import FIRST_YEAR
from aurora_spark.packing.row_stats import RowStats
from aurora_spark.wording import counted, listing, setting

# A message quotes this many footers.
QUOTED_FOOTERS = 3


class Kind(NamedTuple):
    """A kind of row's subject in `diagnostics`, and any message, in which {rows} stands for their count."""

    subject: str
    message: str | None = None
    warning: bool = False


KINDS = {
    "rows": Kind("read"),
    "blank": Kind("blank"),
    "title": Kind("title"),
    "footer": Kind("footer", "Lines of text that hold no data were skipped: {examples}."),
    "total": Kind("total"),
    "empty": Kind("empty_value"),
    "zero": Kind("empty_as_zero"),
    "half_empty": Kind(
        "half_empty_value",
        "{rows} gave only one of this metric's two columns, and were left out of it. If empty means zero, write 0.",
        warning=True,
    ),
    "half_zero": Kind(
        "half_empty_as_zero", "In {rows}, one of this metric's two columns is empty, and counts as zero."
    ),
    "no_arm": Kind(
        "no_arm",
        "Left out {rows} with no arm: it is null or empty, or a word for that such as NULL. That is right for users "
        f"outside the experiment. If such a word names a real arm, give it in {setting('control')} or "
        f"{setting('shares')}.",
        warning=True,
    ),
    "no_user": Kind(
        "no_user",
        "Left out {rows} with no user: the id is null or empty, a word for that such as NULL, or a float that is not "
        "whole. If the treatment changes who has an id, the effects are biased.",
        warning=True,
    ),
    "no_group": Kind("no_group", f"Left out {{rows}} with a null or empty value of {setting('by')}.", warning=True),
    "no_unit": Kind("no_unit", "Left out {rows} with no unit: its key is null or empty.", warning=True),
    "no_time": Kind(
        "no_time",
        f"Left out {{rows}} with no time: it is null or empty, or impossible, as one before {FIRST_YEAR} or in the "
        "future is. A number counts from 1970, so write an hour such as 2026060114 as 2026-06-01 14:00.",
        warning=True,
    ),
    "unassigned": Kind("unassigned"),
}


def _total_users(row_stats: RowStats) -> Iterator[Finding]:
    """Yields a warning if a user called "Total" is in several arms, as a real one would not be."""
    if TOTAL_USER in row_stats.examples and len(row_stats.examples[TOTAL_USER].keys) > 1:
        n_rows = row_stats.counts[TOTAL_USER, None]
        message = (
            f"A user called 'Total' has {counted(n_rows, 'row')}, in several arms, and they are taken for data. "
            "If they are sums of other rows, remove them."
        )
        yield Finding("input", TOTAL_USER, n_rows, warning=True, message=message)


def row_counts(row_stats: RowStats) -> Iterator[tuple[str | None, Finding]]:
    """Yields the count of each kind of row, with its metric if it has one."""
    for (name, metric), n_rows in sorted(row_stats.counts.items(), key=str):
        if n_rows and name != TOTAL_USER:
            kind, lines = KINDS[name], row_stats.examples[name].keys if name in row_stats.examples else ()
            examples = listing((line for (line,) in lines), QUOTED_FOOTERS)
            message = kind.message and kind.message.format(rows=counted(n_rows, "row"), examples=examples)
            yield metric, Finding("input_rows", kind.subject, n_rows, warning=kind.warning, message=message)
    yield from ((None, finding) for finding in _total_users(row_stats))


def of_other_table(findings: Iterable[Finding], name: str, prefix: str) -> Iterator[Finding]:
    """Yields findings about a table beside the input, with its name before their own and a prefix to their messages."""
    for one in findings:
        yield one._replace(diagnostic=f"{name}_{one.diagnostic}", message=one.message and prefix + one.message)
