"""The kinds of sum that the stage makes. Each is a grain, whose number and columns the cells store.

    Grain     Keys                                       Sums      Of
    BY_UNIT   outcome, stratum, bucket, unit             measures  the events that count
    COUNTS    outcome, stratum, day, suspect, fractions  TALLIES   all events
    BY_FOLD   outcome, stratum, fold                     measures  the events that count
    BY_AGE    stratum, fold, age                         measures  those of the experiment
    BY_LAG    stratum, lag, lag_fold                     weights   the events near an exposure
    SAMPLE    outcome, sampled, lag                      n_rows    the events of a sample of the users
    OF_USERS  stratum, fold, metric                      TALLIES   the users, or those whose window in a metric is over
    BY_DAY    stratum, fold, day, age if it is zero      measures  the events of the experiment
    BY_TABLE  table, day                                 n_rows    all events, if they come in named tables
    CAPPED    stratum, metric                            TALLIES   the users over a cap, and the amounts above it

The sums by a dimension's value have columns of their own, and the grains COUNTS, BY_FOLD and OF_USERS.

For cells, every sum of events has its day, and those BY_FOLD stand for those BY_DAY too. The day of the earlier period
is that of first exposure, since only then is it known that an event counts.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.core.folds import count_folds
from aurora_spark.lifts.dimensions import MAX_VALUES
from aurora_spark.packing.layout import SUSPECT, Layout
from aurora_spark.warehouse.event_arrays import NULL, measure_aliases
from aurora_spark.warehouse.user_weights import Users

BY_UNIT, COUNTS, BY_FOLD, BY_AGE, BY_LAG, SAMPLE, OF_USERS, BY_DAY, BY_TABLE, CAPPED = range(10)
# The key that has a position among the metrics. Only sums that have user-level metrics have it.
METRIC = "metric_number"
# The cells have a sum by age for each day too, so those are kept in only this many folds of each bucket.
AGE_FOLDS_PER_BUCKET = 16
# A dimension's values share the events, so they are kept in fewer folds too.
VALUE_FOLDS_PER_BUCKET = 16
# Users may all be exposed on one day, so the events are taken to span at least this many.
USUAL_DAYS = 28
# What is summed beside the measures.
TALLIES = dict.fromkeys(["n_rows", "n_repeats"], pa.int64()) | dict.fromkeys(["weights", "squares"], pa.float64())
# The keys of the sums over all units, and those of them that arrays give as NULL where they are null.
KEYS = dict.fromkeys(
    ["grain", "outcome", "stratum", "fold", "day_number", "age", "lag", "lag_fold", SUSPECT], pa.int32()
)
KEYS |= dict.fromkeys(["sampled", "fractions"], pa.int64())
_NULLABLE = {"stratum": NULL, "day_number": NULL, "age": NULL, SUSPECT: NULL, METRIC: NULL, "lag": 0}


class FoldCounts(NamedTuple):
    """How many folds the driver gets of the sums of all days, and of those by day, by age and by value."""

    whole: int
    by_day: int
    by_age: int
    by_value: int

    @classmethod
    def of(cls, users: Users, layout: Layout, age_folds_per_bucket: int = AGE_FOLDS_PER_BUCKET) -> FoldCounts:
        """Returns the most that the driver has room for."""
        k, n_strata = layout.n_buckets or 0, len(users.strata)
        n_series = n_strata * max(len(np.unique(users.placing.exposed_day)), USUAL_DAYS)
        over_time = count_folds(k, n_series), count_folds(k, n_series, age_folds_per_bucket)
        by_value = count_folds(k, n_strata * len(layout.dimensions) * MAX_VALUES, VALUE_FOLDS_PER_BUCKET)
        return cls(count_folds(k, n_strata), *over_time, by_value)


def _measures(layout: Layout) -> dict[str, pa.DataType]:
    return dict.fromkeys(measure_aliases(layout), pa.float64())


def by_unit_columns(layout: Layout, by_day: bool) -> pa.Schema:
    """Returns the columns of the sums BY_UNIT, beside those that are carried. Their `fold` is the bucket."""
    keys = ["outcome", "stratum", "fold", *["day_number"] * by_day]
    return pa.schema(dict.fromkeys(keys, pa.int32()) | _measures(layout))


def overall_columns(layout: Layout, notes: list[str], more_keys: list[str]) -> pa.Schema:
    """Returns the columns of all the other grains. A reader's `notes` are rows of COUNTS."""
    keys = KEYS | dict.fromkeys(more_keys, pa.int32()) | dict.fromkeys(notes, pa.string())
    return pa.schema(keys | TALLIES | _measures(layout))


def by_value_columns(layout: Layout) -> pa.Schema:
    """Returns the columns of the sums by the `value` of the `dimension` at some position."""
    keys = dict.fromkeys(["grain", "outcome", "stratum", "fold", METRIC, "dimension"], pa.int32()) | {
        "value": pa.string()
    }
    return pa.schema(keys | TALLIES | _measures(layout))


def as_rows(sums: Mapping[str, Array], columns: pa.Schema, **constants: int) -> pa.Table:
    """Returns sums as a table with these columns, of which those that they lack are constant, zero or null."""
    n_rows = len(next(iter(sums.values())))
    constants = {field.name: 0 for field in columns if pa.types.is_floating(field.type)} | constants

    def values(field: pa.Field) -> pa.Array:
        if field.name not in sums:
            return pa.repeat(pa.scalar(constants.get(field.name), field.type), n_rows)
        if isinstance(sums[field.name], pa.Array):
            return sums[field.name]
        own = sums[field.name].astype(field.type.to_pandas_dtype(), copy=False)
        is_null = own == _NULLABLE[field.name] if field.name in _NULLABLE else np.zeros(0, bool)
        return pa.array(own, field.type, mask=is_null if is_null.any() else None)

    return pa.table([*map(values, columns)], schema=columns)
