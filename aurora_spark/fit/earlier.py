"""How the rows from before the experiment are read."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from aurora_spark.core.records import Finding
from aurora_spark.errors import DataError, NeedsSparkError, SettingsError
from aurora_spark.fit.source import Source
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.row_counts import of_other_table, row_counts
from aurora_spark.packing.row_stats import RowStats
from aurora_spark.settings import DEFAULT_METRICS, Settings
from aurora_spark.wording import setting

PREFIX = "In the earlier period: "


@contextmanager
def naming(prefix: str, where: str) -> Iterator[None]:
    """Says which input a fault is in. `where` is the setting that filters that input."""
    try:
        yield
    except NeedsSparkError:
        raise
    except (DataError, SettingsError) as error:
        raise type(error)(prefix + error.template.replace(setting("where"), setting(where))) from None


naming_the_period = partial(naming, PREFIX, "before_where")


def earlier_settings(settings: Settings, layout: Layout, where: str | None) -> Settings:
    """The experiment's keys and metrics, with its own filter. It needs no covariates, segments or exposure."""
    if settings.value is not None or settings.target != Settings.target:
        other = setting("target" if settings.value is None else "value")
        raise SettingsError(f"An earlier period adjusts the mean effects of arms. Drop it, or drop {other}.")
    metrics = settings.metrics or {metric.name: DEFAULT_METRICS[metric.name] for metric in layout.metrics}
    return replace(settings.without_attributes(), metrics=metrics, where=where, exposure="count(*)", dimensions=())


def require_same_metrics(layout: Layout, earlier: Layout) -> None:
    """Raises a DataError unless each metric's measures have the same aliases in both periods."""
    if layout.metrics != earlier.metrics:
        raise DataError("The metrics' columns are not the experiment's. Give both periods the same columns.")


def check_row_stats(row_stats: RowStats, layout: Layout) -> None:
    """Raises a DataError for an earlier period with keyless rows that are no total, or with no rows."""
    with naming_the_period():
        row_stats.settle_keyless(layout)
        if not row_stats.counts.get(("rows", None)):
            raise DataError("There are no rows. Check the input and its filter.")


def record(before: Source) -> dict[str, Any]:
    """Returns what `models` keeps of the earlier period's source."""
    return {f"before_{name}": value for name, value in before.record.items()}


def findings(row_stats: RowStats, before: Source) -> Iterator[tuple[str | None, Finding]]:
    """Yields the earlier period's counts of rows and its notes, each with its metric if it has one."""
    for metric, one in [*row_counts(row_stats), *((None, note) for note in before.notes)]:
        yield from ((metric, named) for named in of_other_table([one], "before", PREFIX))
