"""Finds the columns that the settings name, and gives each its role."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from aurora_spark.errors import DataError, SettingsError
from aurora_spark.read import numbers
from aurora_spark.read.names import find, matches, ratio_readings
from aurora_spark.read.text import TextFiles
from aurora_spark.settings import DEFAULT_METRICS, Settings
from aurora_spark.tables import schema
from aurora_spark.wording import listing, setting


class Column(NamedTuple):
    """A column of an input. `type` is its name in Spark SQL, on either engine."""

    name: str
    type: str
    numeric: bool = False
    nested: bool = False


class Metric(NamedTuple):
    """Positions in `Layout.measures`. Ready-made replicates have no denominator."""

    name: str
    numerator: int
    denominator: int | None


class Measure(NamedTuple):
    source: str
    divisor: float = 1.0


class Attribute(NamedTuple):
    """A column that is constant within a unit."""

    name: str
    source: str
    categorical: bool


@dataclass(frozen=True)
class Layout:
    """Roles of the input's columns. Engines see them under the positional names in `sources`."""

    by: tuple[str, ...]
    unit: tuple[str, ...]
    key_sources: tuple[str, ...]
    bucket: str
    arm: str | None
    measures: tuple[Measure, ...]
    metrics: tuple[Metric, ...]
    exposure: int | None
    covariates: tuple[Attribute, ...]
    variances: Attribute | None
    decimal: str

    @property
    def keys(self) -> tuple[str, ...]:
        return self.by + self.unit

    @property
    def key_slots(self) -> list[str]:
        return [f"k{i}" for i in range(len(self.keys))]

    @property
    def attributes(self) -> tuple[Attribute, ...]:
        return self.covariates + ((self.variances,) if self.variances else ())

    @property
    def identifiers(self) -> dict[str, str]:
        """Slot to input name, for the columns that identify a cell."""
        arm = {} if self.arm is None else {"arm": self.arm}
        return dict(zip(self.key_slots, self.key_sources, strict=True)) | {"bucket": self.bucket} | arm

    @property
    def sources(self) -> dict[str, str]:
        """Slot to input name, for every column that is read."""
        measures = {f"m{i}": measure.source for i, measure in enumerate(self.measures)}
        return self.identifiers | measures | {f"a{i}": a.source for i, a in enumerate(self.attributes)}


def _has_measure(name: str, columns: Sequence[str]) -> bool:
    return bool(matches(name, columns) or matches(name + "_micros", columns))


def _measure(name: str, columns: Sequence[str], keyword: str) -> Measure:
    if not matches(name, columns) and _has_measure(name, columns):
        return Measure(find(name + "_micros", columns, keyword), 1e6)
    return Measure(find(name, columns, keyword))


def _ratio(name: str, text: str, columns: Sequence[str]) -> tuple[Measure, Measure]:
    readings = ratio_readings(text)
    possible = [pair for pair in readings if all(_has_measure(part, columns) for part in pair)]
    if len(possible) > 1:
        raise SettingsError(f"The metric {name}={text} has several readings. Put each column in backticks.")
    numerator, denominator = (possible or readings)[0]
    return _measure(numerator, columns, "metrics"), _measure(denominator, columns, "metrics")


def _ratios(settings: Settings, columns: Sequence[str]) -> dict[str, tuple[Measure, Measure]]:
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
    return {name: _ratio(name, text, columns) for name, text in wanted.items()}


def _exposure(settings: Settings, columns: Sequence[str], ratios: dict[str, tuple[Measure, Measure]]) -> Measure | None:
    """A count that precedes the treatment. Clicks do not: an arm may rightly have more of them."""
    if settings.exposure is not None:
        return _measure(settings.exposure, columns, "exposure")
    outcomes = {numerator for numerator, _ in ratios.values()}
    for name in ("impressions", "users", "visitors", "sessions", "exposures"):
        if len(found := matches(name, columns)) == 1 and Measure(found[0]) not in outcomes:
            return Measure(found[0])
    return None


def _check_keys(settings: Settings, identifiers: list[str]) -> None:
    reserved = {*schema.RUN, *schema.EFFECTS}
    grouped = reserved | {*schema.MODELS, *schema.DIAGNOSTICS}
    for names, taken in ((settings.unit, reserved), (settings.by, grouped)):
        for name in names:
            if name.casefold() in taken:
                raise SettingsError(f"The output has its own column {name!r}. Rename the input's column.")
    roles = ", ".join(map(setting, ("by", "unit", "bucket", "arm")))
    for name in identifiers:
        if [other.casefold() for other in identifiers].count(name.casefold()) > 1:
            raise SettingsError(f"The column {name!r} has two roles among {roles}.")


def resolve(settings: Settings, columns: Sequence[str], text: Iterable[str], decimal: str) -> Layout:
    """`text` lists the columns that hold labels and not numbers."""
    keys = [find(name, columns, "by") for name in settings.by]
    keys += [find(name, columns, "unit") for name in settings.unit]
    bucket = find(settings.bucket, columns, "bucket")
    arm = None if settings.value is not None else find(settings.arm, columns, "arm")
    _check_keys(settings, [*keys, bucket, *([arm] if arm else [])])

    exposure = None
    if settings.value is not None:
        measures = [_measure(settings.value, columns, "value")]
        metrics = [Metric(settings.value, 0, None)]
    else:
        ratios = _ratios(settings, columns)
        exposure = _exposure(settings, columns, ratios)
        used = [part for pair in ratios.values() for part in pair] + ([exposure] if exposure else [])
        measures = list(dict.fromkeys(used))
        metrics = [Metric(name, *map(measures.index, pair)) for name, pair in ratios.items()]

    def covariate(name: str) -> Attribute:
        source = find(name, columns, "covariates")
        return Attribute(name, source, name in settings.categorical or source in text)

    if (known := settings.variances) and settings.value is None:
        raise SettingsError(f"{setting('variances')} describes ready-made replicates, so it needs {setting('value')}.")
    return Layout(
        by=settings.by,
        unit=settings.unit,
        key_sources=tuple(keys),
        bucket=bucket,
        arm=arm,
        measures=tuple(measures),
        metrics=tuple(metrics),
        exposure=measures.index(exposure) if exposure else None,
        covariates=tuple(map(covariate, settings.covariates)),
        variances=Attribute(known, find(known, columns, "variances"), False) if known else None,
        decimal=settings.decimal or decimal,
    )


def resolve_columns(settings: Settings, columns: Sequence[Column], text: TextFiles | None = None) -> Layout:
    """`resolve` for typed columns. The first rows of delimited `text` show its numbers and their decimal mark."""
    names = [column.name for column in columns]
    labels = {column.name for column in columns if not column.numeric}
    if text is not None:
        covariates = (find(name, names, "covariates") for name in settings.covariates)
        labels -= {name for name in covariates if text.holds_numbers(name)}
    layout = resolve(settings, names, labels, numbers.PLAIN)
    for column in columns:
        if column.nested and column.name in layout.sources.values():
            raise DataError(f"The column {column.name!r} has the type {column.type}. It must hold plain values.")
    if text is None or settings.decimal is not None:
        return layout
    numeric = [one.source for one in layout.measures] + [one.source for one in layout.attributes if not one.categorical]
    return replace(layout, decimal=text.number_reading(numeric))


def key_types(layout: Layout, columns: Sequence[Column]) -> schema.Keys:
    """The group and unit columns as the output will have them."""
    types = {column.name: column.type for column in columns}
    by_key = {name: types[source] for name, source in zip(layout.keys, layout.key_sources, strict=True)}
    return schema.Keys.among(by_key, layout.by, layout.unit)
