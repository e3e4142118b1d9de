"""Finds the columns that are summed: those of the metrics, and the exposure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from aurora_spark.errors import DataError, SettingsError
from aurora_spark.input import formulas
from aurora_spark.input.names import EXPOSURES, MICROS, find, matches
from aurora_spark.settings import DEFAULT_METRICS, Settings
from aurora_spark.wording import listing, setting


class Measure(NamedTuple):
    """A column that is summed. With no `source`, it is the count of rows. That of an `aggregate` is its text.

    Where there are several tables of events, it is read from one `table`.
    """

    source: str | None
    divisor: float = 1.0
    aggregate: formulas.SqlAggregate | None = None
    table: str = ""

    @property
    def name(self) -> str:
        """The measure's name, as a formula writes it."""
        return f"count({self.table}{'.' * bool(self.table)}*)" if self.source is None else self.source

    @property
    def is_column(self) -> bool:
        """Whether the input has the measure as a column."""
        return self.source is not None and self.aggregate is None

    @property
    def counts_users(self) -> bool:
        """Whether each user counts once, however many of the user's rows do."""
        return self.aggregate is not None and formulas.counts_users_if(self.name)


class Metric(NamedTuple):
    """`factor` × a ratio of two positions in the measures. Totals and ready-made replicates have no denominator.

    A total is `per_user` if it is divided by the arm's count of users, and not by the arm's share of the traffic.
    In the stage's sums, a metric whose units do not add up has two other positions for its `overall` figures.
    """

    name: str
    numerator: int
    denominator: int | None
    factor: float = 1.0
    per_user: bool = False
    cap: float | str | None = None
    window: float | None = None  # in days
    overall: tuple[int, int | None] | None = None

    @property
    def parts(self) -> list[int]:
        """The positions of the numerator, and of any denominator."""
        return [self.numerator] if self.denominator is None else [self.numerator, self.denominator]

    @property
    def as_overall(self) -> Metric:
        """The metric as its overall figures read it."""
        top, bottom = self.overall or (self.numerator, self.denominator)
        return self._replace(numerator=top, denominator=bottom, overall=None)

    def is_by_user(self, measures: Sequence[Measure]) -> bool:
        """Says whether what an event adds to the metric depends on its user's other events, or time of exposure."""
        return bool(self.cap or self.window) or any(measures[part].counts_users for part in self.parts)


class Measures(NamedTuple):
    """The columns that are summed, and the metrics that are made of them.

    The metrics' measures come first. `exposure` is a position among the `measures`.
    """

    measures: tuple[Measure, ...]
    metrics: tuple[Metric, ...]
    exposure: int | None
    notes: tuple[str, ...] = ()


def _has_measure(name: str, columns: Sequence[str]) -> bool:
    return bool(matches(name, columns) or matches(name + MICROS, columns)) or formulas.is_function(name)


def _measure(name: str, columns: Sequence[str], keyword: str) -> Measure:
    if matches(name, columns) or not _has_measure(name, columns):
        return Measure(find(name, columns, keyword))
    if formulas.counts_users(name):
        raise SettingsError(f"In {setting(keyword)}, count(users) can only be a denominator, as in cost/count(users).")
    if aggregate := formulas.aggregate(name):
        return Measure(name, aggregate=aggregate)
    if formulas.counts_rows(name):
        return Measure(None, table=formulas.counted_table(name))
    return Measure(find(name + MICROS, columns, keyword), 1e6)


def _formula(name: str, text: str, columns: Sequence[str]) -> formulas.Formula:
    possible = formulas.readings(text, lambda part: bool(part) and _has_measure(part, columns))
    # A column may itself have a name such as median(age).
    is_column = any(
        formulas.asks_for_percentile(part) and matches(part, columns) for one in possible for part in one.names
    )
    if formulas.asks_for_percentile(text) and not is_column:
        raise SettingsError(
            f"The metric {name}={text} asks for a percentile. Percentiles are not supported, since they cannot be "
            "made of sums by bucket. Use the share of rows past a limit, as in count_if(latency > 500)/count(*), or "
            f"tame a heavy tail with {setting('caps')}."
        )
    if len(possible) > 1:
        raise SettingsError(f"The metric {name}={text} has several readings. Put each column in backticks.")
    # Where no reading fits the columns, the plain one leads to the column that is absent.
    if (formula := next(iter(possible), None) or formulas.plain_reading(text)) is None:
        raise SettingsError(f"The metric {name}={text} must read {formulas.FORMS}. The input has {listing(columns)}.")
    return formula


def _wanted(settings: Settings, columns: Sequence[str]) -> dict[str, str]:
    wanted = settings.metrics or {
        name: text
        for name, text in DEFAULT_METRICS.items()
        if all(_has_measure(part, columns) for part in text.split("/"))
    }
    if not wanted:
        absent = [c for c in ("cost", "clicks", "impressions") if not _has_measure(c, columns)]
        raise DataError(
            f"The input has no column {listing(absent)}, so neither cpc nor ctr can be formed. It has "
            f"{listing(columns)}. Define a metric with {setting('metrics')}, or use {setting('value')}."
        )
    return wanted


def _exposure(columns: Sequence[str], parts: list[list[Measure]]) -> tuple[Measure | None, tuple[str, ...]]:
    """A count that precedes the treatment, or a note on why there is none.

    An arm may rightly have more of a metric's numerator, unless another metric takes that count as given.
    """
    counts = [Measure(found[0]) for name in EXPOSURES if len(found := matches(name, columns)) == 1]
    outcomes, given = {part[0] for part in parts}, {measure for part in parts for measure in part[1:]}
    usable = [count for count in counts if count not in outcomes] + [count for count in counts if count in given]
    if usable:
        return usable[0], ()
    if not counts:
        note = (
            "The sample-ratio check is skipped, since no column counts exposure. Lost users would go unnoticed. "
            f"Name a count of users with {setting('exposure')}, or give rows of users with {setting('user')}."
        )
        return None, (note,)
    note = (
        f"The sample-ratio check is skipped, since {counts[0].source!r} is an outcome here. "
        f"If the treatment cannot move it, name it with {setting('exposure')}."
    )
    return None, (note,)


def _is_per_user(formula: formulas.Formula, columns: Sequence[str]) -> bool:
    below = formula.denominator
    return below is not None and formulas.counts_users(below) and not matches(below, columns)


def find_measures(settings: Settings, columns: Sequence[str]) -> Measures:
    """Raises a DataError for a column that is absent, and a SettingsError for a formula that cannot be read."""
    if settings.value is not None:
        return Measures((_measure(settings.value, columns, "value"),), (Metric(settings.value, 0, None),), None)
    read = {name: _formula(name, text, columns) for name, text in _wanted(settings, columns).items()}
    per_user = [name for name, formula in read.items() if _is_per_user(formula, columns)]
    read |= {name: read[name]._replace(denominator=None) for name in per_user}
    parts = [[_measure(name, columns, "metrics") for name in formula.names] for formula in read.values()]
    for name, own in zip(read, parts, strict=True):
        if settings.user is None and (name in per_user or any(measure.counts_users for measure in own)):
            raise SettingsError(
                f"The metric {name!r} counts users. Name their column with {setting('user')}. "
                "For rows that are already summed, use a total, which is divided by the planned split."
            )
        if name in settings.caps and own[0].counts_users:
            raise SettingsError(f"The metric {name!r} counts each user once, so it needs no cap. Drop it.")
    # A log's users are counted, which is the better check: a treatment may change how much they see.
    exposure, notes = _exposure(columns, parts) if settings.user is None else (None, ())
    if settings.exposure is not None:
        exposure, notes = _measure(settings.exposure, columns, "exposure"), ()
        if exposure.counts_users:
            raise SettingsError(f"{setting('exposure')} must be a count of rows. Users are counted without it.")
    measures = list(dict.fromkeys([measure for part in parts for measure in part] + ([exposure] if exposure else [])))
    metrics = (
        Metric(
            name, measures.index(top), measures.index(bottom[0]) if bottom else None, formula.factor, name in per_user
        )._replace(cap=settings.caps.get(name), window=settings.windows.get(name))
        for (name, formula), (top, *bottom) in zip(read.items(), parts, strict=True)
    )
    return Measures(tuple(measures), tuple(metrics), measures.index(exposure) if exposure else None, notes)


def formula_text(metric: Metric, measures: Sequence[Measure]) -> str:
    """The metric, in the input's own names."""
    factor = "" if metric.factor == 1 else f"{metric.factor:.15g}*"
    below = "" if metric.denominator is None else f"/{measures[metric.denominator].name}"
    return f"{factor}{measures[metric.numerator].name}{below}{f'/{formulas.COUNT_USERS}' * metric.per_user}"
