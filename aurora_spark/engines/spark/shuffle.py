"""The one scan and the one shuffle: from an input's rows to its packed pieces."""

from __future__ import annotations

from functools import partial, reduce

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from aurora_spark.engines.spark.overrides import setting_of
from aurora_spark.engines.spark.packing_udfs import NOTE, PACKED, cut_partition, pack_partition
from aurora_spark.engines.spark.routes import as_array, routes
from aurora_spark.engines.spark.sql import arrow_schema
from aurora_spark.fit.source import Source
from aurora_spark.packing import streams
from aurora_spark.packing.chunks import FIRST, HASH_PARTITION, Cutter
from aurora_spark.packing.layout import Layout

# Spark's own default, for a platform that sets the number of partitions to "auto".
DEFAULT_HASH_PARTITIONS = 200


def n_hash_partitions(spark: SparkSession) -> int:
    """Returns the number of partitions into which the session shuffles."""
    given = setting_of(spark, "spark.sql.shuffle.partitions") or ""
    return int(given) if given.isdigit() else DEFAULT_HASH_PARTITIONS


def _with_order(rows: DataFrame, layout: Layout) -> DataFrame:
    keys = layout.key_aliases
    if len(keys) == 1 and isinstance(rows.schema[keys[0]].dataType, T.IntegralType):
        return rows
    # Units whose hashes collide are told apart when they are packed.
    order = F.xxhash64(*keys).bitwiseAND(2**32 - 1)
    if layout.by:
        order += F.shiftleft(F.hash(*keys[: len(layout.by)]).cast("long"), 32)
    return rows.withColumn(streams.ORDER, order)


def packed_pieces(rows: DataFrame, layout: Layout, before: Source | None, partitions: int | None) -> DataFrame:
    """In the schema PACKED. Logs of events, and runs with an earlier period, are summed to cells on the way."""
    spark, rows = rows.sparkSession, _with_order(rows, layout)
    is_summed = layout.by_user or before is not None
    kinds = streams.clean_schema(arrow_schema(rows), layout, is_summed)
    periods: list[tuple[DataFrame, Layout | None]] = [(rows, None)]
    if before is not None:
        earlier = before.relation.rows.withColumns(
            {k: F.col(k).cast(rows.schema[k].dataType) for k in layout.key_aliases}
        )
        periods.append((_with_order(earlier, layout), before.layout))
        kinds = kinds.append(pa.field(streams.BEFORE, pa.bool_(), nullable=False))
    order = streams.ORDER if streams.ORDER in kinds.names else layout.key_aliases[0]
    cutter = Cutter(kinds, order, routes(partitions or n_hash_partitions(spark)), is_summed)

    output = ", ".join(
        [f"{HASH_PARTITION} int", f"{FIRST} long", *(f"{name} binary" for name in (NOTE, *cutter.names))]
    )
    cut = [own.mapInArrow(partial(cut_partition, cutter, layout, its_layout), output) for own, its_layout in periods]
    # Every hash partition gets a row, so that one which has lost all of its own still has its checksum checked.
    hash_partitions = spark.range(1, numPartitions=1).select(
        F.explode(as_array(cutter.hash_partitions)).alias(HASH_PARTITION)
    )
    chunks = reduce(partial(type(rows).unionByName, allowMissingColumns=True), [*cut, hash_partitions])
    shuffled = chunks.repartition(partitions, HASH_PARTITION) if partitions else chunks.repartition(HASH_PARTITION)
    return shuffled.sortWithinPartitions(FIRST).mapInArrow(partial(pack_partition, cutter, layout), PACKED)
