"""Shuffles rows by user, so that array code in the Python workers meets all of a user's rows in one partition."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema

from aurora_spark.core.batching import gather
from aurora_spark.core.folds import FOLDS_PER_BUCKET
from aurora_spark.engines.interface import Schema, Summed, Summing
from aurora_spark.engines.spark.parts import in_parts, whole
from aurora_spark.engines.spark.pickles import parcel
from aurora_spark.engines.spark.routes import as_array, routes
from aurora_spark.engines.spark.shipping import ship_package
from aurora_spark.engines.spark.shuffle import n_hash_partitions
from aurora_spark.packing.rows import CHUNK_ROWS
from aurora_spark.packing.streams import gather_batches
from aurora_spark.packing.user_ids import USER_HASH

# Rows are sorted on this column, which is even for a row of the users, and one more for that user's events.
POSITION = "position"
# The number of positions, which leaves 64-bit arithmetic room.
POSITIONS = 2**62
# A worker sums this much at a time. With less it would make more sums, and with more it would near 1 GB.
SUMMED_BYTES = 48 << 20
# Sums are kept as bytes in Arrow's format, since Spark's cost is by the value.
SUMS = "kind int, part binary, ends boolean"
# The users' columns have this in front, since those of the events may have the same names.
USERS_PREFIX = "users_"


def _mapped(
    function: Callable[[Iterable[pa.Table]], Iterable[pa.Table]], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for rows in function(gather_batches(batches)):
        yield from rows.to_batches()


def by_user(
    rows: DataFrame, function: Callable[[Iterable[pa.Table]], Iterable[pa.Table]], columns: pa.Schema
) -> DataFrame:
    """Returns the rows that a function makes of each partition, whose rows are sorted by USER_HASH."""
    ship_package(rows.sparkSession)
    shuffled = rows.repartition(USER_HASH).sortWithinPartitions(USER_HASH)
    return shuffled.mapInArrow(partial(_mapped, parcel(function)), from_arrow_schema(columns))


def _position(hashes: Column, n_buckets: int) -> Column:
    """Returns an even position for each user, by bucket and then by fold. Users may share one."""
    n_folds = n_buckets * FOLDS_PER_BUCKET
    fold, room = F.pmod(hashes, F.lit(n_folds)), POSITIONS // (2 * n_buckets * n_folds)
    return ((fold % n_buckets * n_folds + fold) * room + F.pmod(hashes, F.lit(room))) * 2


def _sums(summing: Summing, of_users: list[str], batches: Iterable[pa.RecordBatch]) -> Iterator[Summed]:
    """Yields the sums of a partition. Only the last user's rows wait for more events, so memory is bounded."""
    waiting: list[pa.Table] = []
    for held in gather(filter(len, batches), pa.RecordBatch.get_total_buffer_size, SUMMED_BYTES):
        rows = pa.Table.from_batches(held)
        position = rows[POSITION].to_numpy()
        is_user, columns = position % 2 == 0, [USER_HASH, *(USERS_PREFIX + name for name in of_users), POSITION]
        users = rows.select(columns).filter(is_user).rename_columns([USER_HASH, *of_users, POSITION])
        events = rows.drop_columns(columns[1:]).filter(~is_user)
        del rows, held[:]
        yield from summing.of_users(users)
        users = pa.concat_tables([*waiting, users]).combine_chunks()
        yield from summing.of_events(users, events.combine_chunks())
        waiting = [users.take(np.flatnonzero(users[POSITION].to_numpy() >= position[-1] - 1))]


def _sum_partition(
    summing: Summing, of_users: list[str], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for kind, sums in summing.merged(_sums(summing, of_users, batches)):
        for batch in sums.to_batches(CHUNK_ROWS):
            stream = pa.BufferOutputStream()
            with pa.ipc.new_stream(stream, batch.schema) as writer:
                writer.write(batch)
            parts = in_parts([stream.getvalue().to_pybytes()])
            yield pa.RecordBatch.from_pydict(
                {"kind": pa.repeat(pa.scalar(kind, pa.int32()), len(parts["part"]))} | parts
            )


def summed(events: DataFrame, users: DataFrame, summing: Summing) -> DataFrame:
    """Returns rows in the schema SUMS, from one shuffle of the events and their users.

    Each partition has a range of the positions, so it holds few buckets, and few others make the same sums.
    """
    spark, of_users = events.sparkSession, [name for name in users.columns if name != USER_HASH]
    ship_package(spark)
    users = users.select(USER_HASH, *(F.col(name).alias(USERS_PREFIX + name) for name in of_users))
    users = users.withColumn(POSITION, _position(F.col(USER_HASH), summing.n_buckets))
    # Events with no user are spread by their other columns.
    hashes = F.coalesce(F.col(USER_HASH), F.xxhash64(*events.columns))
    rows = events.withColumn(POSITION, _position(hashes, summing.n_buckets) + 1).unionByName(
        users, allowMissingColumns=True
    )
    n_partitions = n_hash_partitions(spark)
    partition = F.expr(f"CAST({POSITION} DIV {(POSITIONS // n_partitions // 2 + 1) * 2} AS INT)")
    shuffled = rows.repartition(as_array(routes(n_partitions))[partition]).sortWithinPartitions(POSITION)
    return shuffled.mapInArrow(partial(_sum_partition, parcel(summing), of_users), SUMS)


def _as_rows(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    parts = (row for batch in batches for row in zip(batch["part"].to_pylist(), batch["ends"].to_pylist(), strict=True))
    for payload in whole(parts):
        yield from pa.ipc.open_stream(payload)


def of_kind(sums: DataFrame, kind: int, schema: Schema, events: DataFrame) -> DataFrame:
    """Returns the rows of one kind of sum, from those in the schema SUMS."""
    kept = [T.StructField(name, events.schema[name].dataType) for name in schema.kept]
    columns = T.StructType([*kept, *from_arrow_schema(schema.added).fields])
    return sums.where(F.col("kind") == kind).mapInArrow(_as_rows, columns)
