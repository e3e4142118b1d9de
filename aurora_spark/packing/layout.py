"""Finds the columns that the settings name, and gives each its role."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from aurora_spark.errors import DataError, SettingsError
from aurora_spark.input import types
from aurora_spark.input.names import find, matches
from aurora_spark.input.placeholders import NULL_TEXTS
from aurora_spark.input.sql.records import Suspect
from aurora_spark.lifts.guardrails import DOUBTS
from aurora_spark.packing import labels
from aurora_spark.packing.metrics import Measure, Metric, find_measures
from aurora_spark.settings import DEFAULT_BUCKETS, Settings
from aurora_spark.tables import schema
from aurora_spark.wording import listing, setting

# What messages call the tables beside the input.
ASSIGNMENTS, ATTRIBUTES = "table of assignments", "table of attributes"
EXPERIMENTS = "table of experiments"
# The alias that says which of a layout's `suspects` a row is.
SUSPECT = "suspect"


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

    def require_plain(self) -> None:
        """Raises a DataError if the column holds lists, maps or structs."""
        if self.nested:
            raise DataError(f"The column {self.name!r} has the type {self.type}. It must hold plain values.")


class Attribute(NamedTuple):
    """A column that is constant within a unit."""

    name: str
    source: str
    categorical: bool
    role: str = "covariate"  # as messages call it
    joined: bool = False  # whether it comes from the table of attributes


# The role of a column that may explain the effects. It is read once, and serves as a covariate and as a segment.
EXPLAINING = "column to explain by"
# A table of cells holds such a column a second time, as text. That copy is carried with this role, and never read.
COPY = "copy"


class Dimension(NamedTuple):
    """A column of the assignments if it is `of_users`, or else of the events, by whose values a lift is given."""

    name: str
    source: str
    of_users: bool
    lacking: tuple[str, ...] = ()  # those of several tables of events that do not have it


# This is 1 for a unit that has a row in the table of attributes, and missing for any other.
LISTED = Attribute("listed", "listed", False, joined=True)


@dataclass(frozen=True)
class Layout:
    """Roles of the input's columns. Engines see them under the positional names in `sources`.

    With `by_user`, `bucket` is the column of user ids, and its alias holds their hashes until the rows are cleaned.
    `user` names that column even once the warehouse stage has summed its rows. With no `unit`, all rows are of one,
    whose alias holds a constant that no table shows.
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
    user: str | None = None
    has_attributes: bool = False
    time_zone: str = "UTC"
    label: Attribute | None = None
    suspects: tuple[Suspect, ...] = ()
    dimensions: tuple[Dimension, ...] = ()  # those of the users first

    @property
    def keys(self) -> tuple[str, ...]:
        return self.by + self.unit

    @property
    def key_aliases(self) -> list[str]:
        return [f"k{i}" for i in range(len(self.by) + max(len(self.unit), 1))]

    @property
    def key_names(self) -> tuple[str, ...]:
        """The input's name for each of the `key_aliases`."""
        return self.key_sources if self.unit else (*self.key_sources, "unit")

    @property
    def group_aliases(self) -> list[str]:
        """The aliases of the `by` columns."""
        return self.key_aliases[: len(self.by)]

    @property
    def unit_aliases(self) -> list[str]:
        """The aliases of the unit's key."""
        return self.key_aliases[len(self.by) :]

    @property
    def attributes(self) -> tuple[Attribute, ...]:
        listed = (LISTED,) * self.has_attributes
        return self.covariates + self.segments + listed + tuple(filter(None, (self.variances, self.label)))

    def attribute_aliases(self, joined: bool) -> dict[str, Attribute]:
        """Returns the attributes that come from their own table, or those that the rows have, by their aliases."""
        return {f"a{i}": one for i, one in enumerate(self.attributes) if one.joined == joined}

    def dimension_aliases(self, of_users: bool) -> dict[str, Dimension]:
        """Returns the users' dimensions, or the events', by their aliases."""
        return {f"d{i}": one for i, one in enumerate(self.dimensions) if one.of_users == of_users}

    def is_total(self, metric: Metric) -> bool:
        """Whether the metric is a sum over all of the traffic."""
        return metric.denominator is None and self.arm is not None

    def drops_empty_rows(self, metric: Metric) -> bool:
        """Whether a row with an empty value is left out of the metric. Otherwise the value is zero.

        It is zero beside a function, in a total, and in a log of users, where each kind of event fills its own columns.
        """
        return not (self.by_user or self.is_total(metric)) and all(self.measures[i].is_column for i in metric.parts)

    @property
    def identifiers(self) -> dict[str, str]:
        """Alias to input name, for the columns that identify a cell."""
        arm = {} if self.arm is None else {"arm": self.arm}
        return dict(zip(self.key_aliases, self.key_names, strict=True)) | {"bucket": self.bucket} | arm

    @property
    def sources(self) -> dict[str, str]:
        """Alias to input name, for every column that is read."""
        measures = {f"m{i}": one.source for i, one in enumerate(self.measures) if one.source is not None}
        return self.identifiers | measures | {f"a{i}": a.source for i, a in enumerate(self.attributes)}


def _check_breakdowns(settings: Settings) -> None:
    """Raises a SettingsError if two kinds of rows in `diagnostics` would have one `segment_column`."""
    taken = {schema.BY_SIZE: f"Results are always rolled up by fifths of {schema.BY_SIZE!r}"}
    for name in (schema.BY_DAY, schema.BY_AGE) if settings.time is not None else ():
        taken[name] = f"With {setting('time')}, the overall lift is always given by {name!r}"
    for keyword in ("segments", "dimensions"):
        for name in getattr(settings, keyword):
            if name in taken:
                raise SettingsError(f"{taken[name]}. Drop it from {setting(keyword)}, or rename the input's column.")
        taken |= {name: f"The results are already rolled up by {name!r}" for name in getattr(settings, keyword)}
    for name in settings.dimensions:
        if matches(name, [settings.arm, str(settings.user), *settings.by]):
            raise SettingsError(f"The column {name!r} has another role, so it cannot be in {setting('dimensions')}.")


def _check_keys(settings: Settings, identifiers: list[str]) -> None:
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


def _check_names(settings: Settings, metrics: list[str]) -> None:
    for keyword in ("goals", "guardrails", "caps", "windows"):
        if unknown := [name for name in getattr(settings, keyword) if name not in metrics]:
            raise SettingsError(
                f"{setting(keyword)} names {unknown[0]!r}, and the metrics are {listing(metrics)}. "
                f"Define it with {setting('metrics')}."
            )
    if unknown := [name for name in settings.accept if name not in DOUBTS]:
        raise SettingsError(f"{setting('accept')} names {unknown[0]!r}. It takes these warnings: {', '.join(DOUBTS)}.")


def _null_arms(settings: Settings) -> tuple[str, ...]:
    """Returns the empty label, and the words for a null that the settings do not name as an arm."""
    planned = [re.sub(r"^.*:|@.*$", "", str(key)) for key in settings.shares]
    named = {labels.arm_key(labels.label(arm)) for arm in (*settings.controls, *planned)}
    return "", *(text for text in NULL_TEXTS if labels.arm_key(text) not in named)


def resolve(
    settings: Settings,
    columns: Sequence[str],
    text: Collection[str],
    decimal: str,
    assigned: Sequence[str] | None = None,
    described: Sequence[str] | None = None,
) -> Layout:
    """Returns the layout of an input's `columns`. `text` lists the covariates that hold labels and not numbers.

    `assigned` and `described` are the columns of the tables of assignments and of attributes, if there are such.
    """
    of_arms = (columns, "input") if assigned is None else (assigned, ASSIGNMENTS)
    keys = [find(name, of_arms[0], "by", of_arms[1]) for name in settings.by]
    keys += [find(name, columns, "unit") for name in settings.unit]
    by_user = settings.user is not None
    bucket = find(settings.bucket, columns, "bucket") if settings.user is None else find(settings.user, columns, "user")
    arm = None if settings.value is not None else find(settings.arm, of_arms[0], "arm", of_arms[1])
    _check_keys(settings, [*keys, bucket, *([arm] if arm else [])])

    summed = find_measures(settings, columns)
    _check_names(settings, [metric.name for metric in summed.metrics])
    _check_breakdowns(settings)
    if settings.windows and assigned is not None and settings.exposed_at is None:
        raise SettingsError(
            f"{setting('windows')} counts from a user's first exposure. Name its column with {setting('exposed_at')}."
        )

    def dimension(name: str) -> Dimension:
        of_users = bool(matches(name, assigned or ()))
        return Dimension(name, find(name, (assigned or ()) if of_users else columns, "dimensions"), of_users)

    def attribute(name: str, role: str) -> Attribute:
        keyword = role if role == "label" else "explain" if name in settings.explain else f"{role}s"
        is_joined = bool(matches(name, described or ()))
        if described is None or is_joined or matches(name, columns):
            source = find(name, (described or ()) if is_joined else columns, keyword)
        else:
            source = find(name, described, keyword, ATTRIBUTES)
        is_text = role != "covariate" or name in settings.categorical or source in text
        if name in settings.explain and role != "label":
            role = EXPLAINING if role == "covariate" else COPY
        return Attribute(name, source, is_text, role, is_joined)

    covariates = tuple(attribute(name, "covariate") for name in settings.covariates)
    segments = tuple(attribute(name, "segment") for name in settings.segments)
    label = None if settings.label is None else attribute(settings.label, "label")
    if settings.time is None or all(one.joined for one in filter(None, (*covariates, *segments, label))):
        segments = tuple(one for one in segments if one.role != COPY)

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
        covariates=covariates,
        segments=segments,
        variances=Attribute(known, find(known, columns, "variances"), False) if known else None,
        decimal=settings.decimal or decimal,
        user=bucket if by_user else None,
        has_attributes=described is not None,
        time_zone=settings.time_zone,
        label=label,
        dimensions=tuple(sorted(map(dimension, settings.dimensions), key=lambda one: not one.of_users)),
    )
