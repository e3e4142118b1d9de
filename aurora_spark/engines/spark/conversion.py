"""A `Conversion` on Spark: in the JVM for plain numbers and times, and otherwise by the engines' shared code."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from aurora_spark.engines.spark.shipping import ship_package
from aurora_spark.errors import DataError
from aurora_spark.input.delimited.parser import NOTE
from aurora_spark.input.times import DAY, FIRST_POSSIBLE, TimeColumn, as_text
from aurora_spark.packing.conversion import TIME, Conversion
from aurora_spark.packing.streams import gather_batches

# The years 1 to 9999, which every type of times can hold.
FIRST_MOMENT, LAST_MOMENT = -719_162 * DAY, 2_932_896 * DAY
_NO_ZONE_EPOCH = "TIMESTAMP_NTZ '1970-01-01 00:00:00'"


def _convert(conversion: Conversion, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Yields the converted rows. A fault ends them, with a note as a reader would give."""
    for rows in gather_batches(batches):
        try:
            yield from conversion.apply(rows).to_batches()
        except DataError as error:
            nulls = {field.name: pa.nulls(1, field.type) for field in conversion.schema(rows.schema)}
            yield from pa.table(nulls | {NOTE: [f"error:{error.template}"]}).to_batches()
            for _ in batches:
                pass


def _moment(micros: int, kind: T.DataType) -> Column:
    """Returns a constant of a type of times, with no part for the session's zone. It is exact to the minute."""
    if isinstance(kind, T.TimestampType):
        return F.timestamp_micros(F.lit(micros))
    text = as_text(micros)
    return F.lit(text[:10]).cast("date") if isinstance(kind, T.DateType) else F.lit(text).cast(kind)


def _near_window(rows: DataFrame, conversion: Conversion, kind: T.DataType) -> DataFrame:
    """Returns the rows within a day of those that count or have no time, by a test that lets Spark skip whole files."""
    assert conversion.time is not None
    time, latest = F.col(TIME), conversion.time.latest or LAST_MOMENT
    has_no_time = time.isNull() | (time < _moment(FIRST_POSSIBLE, kind)) | (time > _moment(latest, kind))
    if conversion.start is not None:
        least = conversion.time.least_value(conversion.start, isinstance(kind, T.TimestampType))
        rows = rows.where(has_no_time | (time >= _moment(max(least, FIRST_MOMENT), kind)))
    if conversion.end is not None:
        rows = rows.where(has_no_time | (time <= _moment(min(conversion.end + DAY, LAST_MOMENT), kind)))
    return rows


def _possible_micros(kind: T.DataType, column: TimeColumn) -> Column:
    """Returns a time in UTC, or null if it is impossible. The test comes first, since such a time may overflow."""
    latest = column.latest or LAST_MOMENT
    # A date that stands for the end of its day is compared by that.
    latest -= DAY * (column.ends_day and isinstance(kind, T.DateType))
    is_possible = F.col(TIME).between(_moment(FIRST_POSSIBLE, kind), _moment(latest, kind))
    return F.when(is_possible, F.expr(_micros(kind, column.ends_day)))


def _micros(kind: T.DataType, ends_day: bool) -> str:
    """Returns the SQL for a time in UTC. It makes no cast that would use the session's zone."""
    if isinstance(kind, T.TimestampType):
        return f"unix_micros({TIME})"
    if isinstance(kind, T.DateType):
        return f"unix_date({TIME}) * {DAY} + {(DAY - 1) * ends_day}"
    return f"CAST(CAST({TIME} - {_NO_ZONE_EPOCH} AS DECIMAL(18, 6)) * 1000000 AS BIGINT)"


def converted(rows: DataFrame, conversion: Conversion) -> DataFrame:
    """Returns the converted rows. They have NOTE if any went through Python."""
    kinds = {field.name: field.dataType for field in rows.schema.fields}
    plain = [alias for alias in conversion.floats if isinstance(kinds[alias], T.NumericType | T.BooleanType)]
    if plain:
        rows = rows.withColumns({alias: F.nanvl(F.col(alias).cast("double"), F.lit(None)) for alias in plain})
    left = conversion._replace(floats={alias: name for alias, name in conversion.floats.items() if alias not in plain})
    if (time := conversion.time) and isinstance(kinds[TIME], T.TimestampType | T.TimestampNTZType | T.DateType):
        rows = _near_window(rows, conversion, kinds[TIME])
        if isinstance(kinds[TIME], T.TimestampType) or time.zone == "UTC":
            rows, left = rows.withColumn(TIME, _possible_micros(kinds[TIME], time)), left._replace(time=None)
            for bound, test in ((conversion.start, ">="), (conversion.end, "<=")):
                rows = rows if bound is None else rows.where(f"coalesce({TIME} {test} {bound}, TRUE)")
    if not (left.floats or left.time):
        return rows
    ship_package(rows.sparkSession)
    rows = rows if NOTE in kinds else rows.withColumn(NOTE, F.lit(None).cast("string"))
    changed: dict[str, T.DataType] = {**dict.fromkeys(left.floats, T.DoubleType()), TIME: T.LongType()}
    output = T.StructType([T.StructField(one.name, changed.get(one.name, one.dataType)) for one in rows.schema.fields])
    return rows.mapInArrow(partial(_convert, left), output)
