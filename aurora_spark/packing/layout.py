"""Finds the columns that the settings name, and gives each its role."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import pyarrow as pa

from aurora_spark.errors import DataError, SettingsError
from aurora_spark.packing import labels
from aurora_spark.packing.metrics import Measure, Metric, find_measures
from aurora_spark.read import numbers, types
from aurora_spark.read.names import find
from aurora_spark.read.placeholders import NULL_TEXTS
from aurora_spark.read.text import TextFiles
from aurora_spark.settings import DEFAULT_BUCKETS, Settings
from aurora_spark.tables import schema
from aurora_spark.wording import setting


class Column(NamedTuple):
    """A column of an input. `type` is its name in Spark SQL, on either engine."""

    name: str
    type: str
    numeric: bool = False
    nested: bool = False

    @classmethod
    def of_arrow(cls, field: pa.Field) -> Column:
        plain = types.plain(field.type)
        return cls(field.name, types.type_name(field.type), types.is_numeric(plain), pa.types.is_nested(plain))


class Attribute(NamedTuple):
    """A column that is constant within a unit."""

    name: str
    source: str
    categorical: bool
    role: str = "covariate"  # as messages call it


@dataclass(frozen=True)
class Layout:
    """Roles of the input's columns. Engines see them under the positional names in `sources`.

    With `by_user`, `bucket` is the column of user ids, and its slot holds their hashes until the rows are cleaned.
    """

    by: tuple[str, ...]
    unit: tuple[str, ...]
    key_sources: tuple[str, ...]
    bucket: str
    by_user: bool
    n_buckets: int | None  # how many the users go into, or the bucket column is folded into
    arm: str | None
    null_arms: tuple[str, ...]  # the labels that stand for no arm
    measures: tuple[Measure, ...]
    metrics: tuple[Metric, ...]
    exposure: int | None
    covariates: tuple[Attribute, ...]
    segments: tuple[Attribute, ...]
    variances: Attribute | None
    decimal: str
    notes: tuple[str, ...]

    @property
    def keys(self) -> tuple[str, ...]:
        return self.by + self.unit

    @property
    def key_slots(self) -> list[str]:
        return [f"k{i}" for i in range(len(self.keys))]

    @property
    def attributes(self) -> tuple[Attribute, ...]:
        return self.covariates + self.segments + ((self.variances,) if self.variances else ())

    def is_total(self, metric: Metric) -> bool:
        """Whether the metric is a sum over all of the traffic."""
        return metric.denominator is None and self.arm is not None

    def drops_empty_rows(self, metric: Metric) -> bool:
        """Whether a row with an empty value is left out of the metric. Otherwise the value is zero.

        It is zero with `count(*)`, in a total, and in a log of users, where each kind of event fills its own columns.
        """
        parts = (self.measures[index] for index in (metric.numerator, metric.denominator) if index is not None)
        return not (self.by_user or self.is_total(metric)) and all(measure.source is not None for measure in parts)

    @property
    def identifiers(self) -> dict[str, str]:
        """Slot to input name, for the columns that identify a cell."""
        arm = {} if self.arm is None else {"arm": self.arm}
        return dict(zip(self.key_slots, self.key_sources, strict=True)) | {"bucket": self.bucket} | arm

    @property
    def sources(self) -> dict[str, str]:
        """Slot to input name, for every column that is read."""
        measures = {f"m{i}": one.source for i, one in enumerate(self.measures) if one.source is not None}
        return self.identifiers | measures | {f"a{i}": a.source for i, a in enumerate(self.attributes)}


def _check_keys(settings: Settings, identifiers: list[str]) -> None:
    if schema.BY_SIZE in settings.segments:
        raise SettingsError(
            f"Results are always rolled up by fifths of {schema.BY_SIZE!r}. "
            f"Drop it from {setting('segments')}, or rename the input's column."
        )
    reserved = {*schema.RUN, *schema.EFFECTS}
    grouped = reserved | {*schema.MODELS, *schema.DIAGNOSTICS}
    for names, taken in ((settings.unit, reserved), (settings.by, grouped)):
        for name in names:
            if name.casefold() in taken:
                raise SettingsError(f"The output has its own column {name!r}. Rename the input's column.")
    roles = ", ".join(map(setting, ("by", "unit", "user" if settings.user else "bucket", "arm")))
    for name in identifiers:
        if [other.casefold() for other in identifiers].count(name.casefold()) > 1:
            raise SettingsError(f"The column {name!r} has two roles among {roles}.")


def _null_arms(settings: Settings) -> tuple[str, ...]:
    """Returns the empty label, and the words for a null that the settings do not name as an arm."""
    named = {labels.arm_key(labels.label(arm)) for arm in (*settings.controls, *settings.shares)}
    return "", *(text for text in NULL_TEXTS if labels.arm_key(text) not in named)


def resolve(settings: Settings, columns: Sequence[str], text: Iterable[str], decimal: str) -> Layout:
    """`text` lists the columns that hold labels and not numbers."""
    keys = [find(name, columns, "by") for name in settings.by]
    keys += [find(name, columns, "unit") for name in settings.unit]
    by_user = settings.user is not None
    bucket = find(settings.bucket, columns, "bucket") if settings.user is None else find(settings.user, columns, "user")
    arm = None if settings.value is not None else find(settings.arm, columns, "arm")
    _check_keys(settings, [*keys, bucket, *([arm] if arm else [])])

    summed = find_measures(settings, columns)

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
        by_user=by_user,
        n_buckets=settings.buckets or (DEFAULT_BUCKETS if by_user else None),
        arm=arm,
        null_arms=_null_arms(settings),
        **summed._asdict(),
        covariates=tuple(map(covariate, settings.covariates)),
        segments=tuple(Attribute(name, find(name, columns, "segments"), True, "segment") for name in settings.segments),
        variances=Attribute(known, find(known, columns, "variances"), False) if known else None,
        decimal=settings.decimal or decimal,
    )


def resolve_columns(settings: Settings, columns: Sequence[Column], text: TextFiles | None = None) -> Layout:
    """`resolve` for typed columns. The first rows of delimited `text` show its numbers and their decimal mark."""
    names = [column.name for column in columns]
    categories = {column.name for column in columns if not column.numeric}
    if text is not None:
        covariates = (find(name, names, "covariates") for name in settings.covariates)
        categories -= {name for name in covariates if text.holds_numbers(name)}
    layout = resolve(settings, names, categories, numbers.PLAIN)
    for column in columns:
        if column.nested and column.name in layout.sources.values():
            raise DataError(f"The column {column.name!r} has the type {column.type}. It must hold plain values.")
    if text is None or settings.decimal is not None:
        return layout
    numeric = [one.name for one in layout.measures] + [one.source for one in layout.attributes if not one.categorical]
    return replace(layout, decimal=text.number_reading(numeric))


def key_types(layout: Layout, columns: Sequence[Column]) -> schema.Keys:
    """The group and unit columns as the output will have them."""
    kinds = {column.name: column.type for column in columns}
    by_key = {name: kinds[source] for name, source in zip(layout.keys, layout.key_sources, strict=True)}
    return schema.Keys.among(by_key, layout.by, layout.unit)
