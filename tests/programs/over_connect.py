"""Runs the library as a Spark Connect client. Usage: URL INPUT OUTPUT"""

import sys

import pandas as pd
import pytest
from pyspark.sql import SparkSession

from aurora_spark import DataError, estimate_effects
from aurora_spark.simulate.warehouse import Warehouse

spark = SparkSession.builder.remote(sys.argv[1]).getOrCreate()
for method in ("auroral", "auto"):
    result = estimate_effects(spark.read.parquet(sys.argv[2]), method=method, run_id="connect", partitions=3)
    assert type(result.effects).__module__ == "pyspark.sql.connect.dataframe"
    result.write(sys.argv[3])
    result.release()

tables = {name: rows.to_pandas() for name, rows in Warehouse(30, 2000).tables().items() if name != "truth"}
settings = {
    "user": "user_id",
    "by": "experiment",
    "time": "ts",
    "exposed_at": "exposed_at",
    "explain": "bidding",
    "goals": {"r": "up"},
    "events_columns": {"orders.user_id": "buyer_id", "orders.ts": "ordered_at"},
    "metrics": {"m": "clicks.cost/count(users)", "r": "orders.details.revenue", "b": "count_users_if(orders.*)"},
    "caps": {"r": "p99"},
    "windows": {"b": 3},
    "dimensions": ["country", "device"],
}
found = [
    estimate_effects(
        {"clicks": frame(tables["clicks"]), "orders": frame(tables["conversions"])},
        assignments=frame(tables["assignments"]),
        attributes=frame(tables["advertisers"]),
        **settings,
    ).effects
    for frame in (pd.DataFrame, spark.createDataFrame)
]
assert sorted(found[1].toPandas()["estimate"].dropna()) == pytest.approx(sorted(found[0]["estimate"].dropna()))

# Here the packed input is in Spark's own cache, which a write to the source refreshes.
source, rows = f"{sys.argv[3]}-source", spark.read.parquet(sys.argv[2])
rows.where("advertiser_id < 200").write.format("delta").save(source)
result = estimate_effects(spark.read.format("delta").load(source), method="ccl", run_id="connect")
rows.where("advertiser_id between 200 and 299").write.format("delta").mode("append").save(source)
with pytest.raises(DataError, match="no longer what was fitted"):
    result.write(sys.argv[3])
