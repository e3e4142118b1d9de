"""The one scan and the one shuffle: from an input's rows to its packed pieces."""

from __future__ import annotations

from functools import partial, reduce
from math import ceil

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from aurora_spark.engines.spark.arrow_tables import Tables
from aurora_spark.engines.spark.packing_udfs import NOTE, PACKED, cut_attributes, cut_partition, pack_partition
from aurora_spark.engines.spark.routes import as_array, n_hash_partitions, routes
from aurora_spark.fit.source import KeyedAttributes
from aurora_spark.packing import streams
from aurora_spark.packing.attribute_join import JoinKey
from aurora_spark.packing.chunks import FIRST, HASH_PARTITION, Cutter, with_order
from aurora_spark.packing.layout import Layout

# A worker holds its partition's attributes while it packs. This many values take about 64 MB.
HELD_ATTRIBUTE_VALUES = 1 << 23


def _has_own_order(columns: T.StructType, layout: Layout) -> bool:
    return len(layout.key_aliases) == 1 and isinstance(columns[layout.key_aliases[0]].dataType, T.IntegralType)


def _with_order(rows: DataFrame, layout: Layout) -> DataFrame:
    if _has_own_order(rows.schema, layout):
        return rows
    # Units whose hashes collide are told apart when they are packed.
    order = F.xxhash64(*layout.key_aliases).bitwiseAND(2**32 - 1)
    if layout.by:
        order += F.shiftleft(F.hash(*layout.group_aliases).cast("long"), 32)
    return rows.withColumn(streams.ORDER, order)


def _ordered(periods: list[Tables], layout: Layout) -> list[Tables]:
    """Returns each period's rows with keys of the first one's types, and with any ORDER.

    If Python makes all the rows, as it does the stage's sums, they need not pass through the JVM for that.
    """
    kinds = [{key: one.columns[key].dataType for key in layout.key_aliases} for one in periods]
    if all(one.steps for one in periods) and kinds[0] == kinds[-1]:
        if _has_own_order(periods[0].columns, layout):
            return periods
        order = T.StructField(streams.ORDER, T.LongType())
        return [one.then(partial(with_order, layout), T.StructType([*one.columns, order])) for one in periods]
    now, *earlier = (one.as_rows() for one in periods)
    earlier = [rows.withColumns({key: F.col(key).cast(kind) for key, kind in kinds[0].items()}) for rows in earlier]
    return [Tables.of(_with_order(rows, layout)) for rows in (now, *earlier)]


def partitions_for(spark: SparkSession, attributes: KeyedAttributes, given: int | None) -> int | None:
    """Returns the `given` partitions, or a multiple of the shuffle's if each would get too many attributes to hold."""
    width, n_values = given or n_hash_partitions(spark), attributes.n_units * len(attributes.relation.types)
    multiple = ceil(n_values / (HELD_ATTRIBUTE_VALUES * width))
    return multiple * width if multiple > 1 else given


def packed_pieces(
    rows: Tables,
    layout: Layout,
    before: tuple[Tables, Layout] | None,
    attributes: tuple[Tables, JoinKey] | None,
    partitions: int | None,
) -> DataFrame:
    """Returns the rows in the schema PACKED. Any attributes go through the same shuffle, to their units' partitions.

    Logs of events, and runs with an earlier period, are summed to cells on the way.
    """
    spark, periods = rows.frame.sparkSession, _ordered([rows, *before[:1]] if before else [rows], layout)
    is_summed = layout.by_user or before is not None
    kinds = streams.clean_schema(periods[0].schema, layout, is_summed)
    if before is not None:
        kinds = kinds.append(pa.field(streams.BEFORE, pa.bool_(), nullable=False))
    order = streams.ORDER if streams.ORDER in kinds.names else layout.key_aliases[0]
    attribute_rows, join_key = attributes or (None, None)
    cutter = Cutter(kinds, order, routes(partitions or n_hash_partitions(spark)), is_summed, join_key)

    output = ", ".join(
        [f"{HASH_PARTITION} int", f"{FIRST} long", *(f"{name} binary" for name in (NOTE, *cutter.names))]
    )
    layouts = zip(periods, [None, before and before[1]], strict=False)
    cut = [own.mapped(partial(cut_partition, cutter, layout, its_layout), output) for own, its_layout in layouts]
    if attribute_rows is not None:
        cut.append(attribute_rows.mapped(partial(cut_attributes, cutter, layout), output))
    # Every hash partition gets a row, so that one which has lost all of its own still has its checksum checked.
    hash_partitions = spark.range(1, numPartitions=1).select(
        F.explode(as_array(cutter.hash_partitions)).alias(HASH_PARTITION)
    )
    chunks = reduce(partial(type(hash_partitions).unionByName, allowMissingColumns=True), [*cut, hash_partitions])
    shuffled = chunks.repartition(partitions, HASH_PARTITION) if partitions else chunks.repartition(HASH_PARTITION)
    return shuffled.sortWithinPartitions(FIRST).mapInArrow(partial(pack_partition, cutter, layout), PACKED)
