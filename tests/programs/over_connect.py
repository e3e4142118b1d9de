"""Runs the library as a Spark Connect client. Usage: URL INPUT OUTPUT"""

import sys

import pytest
from pyspark.sql import SparkSession

from aurora_spark import DataError, estimate_effects

spark = SparkSession.builder.remote(sys.argv[1]).getOrCreate()
for method in ("auroral", "auto"):
    result = estimate_effects(spark.read.parquet(sys.argv[2]), method=method, run_id="connect", partitions=3)
    assert type(result.effects).__module__ == "pyspark.sql.connect.dataframe"
    result.write(sys.argv[3])
    result.release()

# Here the packed input is in Spark's own cache, which a write to the source refreshes.
source, rows = f"{sys.argv[3]}-source", spark.read.parquet(sys.argv[2])
rows.where("advertiser_id < 200").write.format("delta").save(source)
result = estimate_effects(spark.read.format("delta").load(source), method="ccl", run_id="connect")
rows.where("advertiser_id between 200 and 299").write.format("delta").mode("append").save(source)
with pytest.raises(DataError, match="no longer what was fitted"):
    result.write(sys.argv[3])
