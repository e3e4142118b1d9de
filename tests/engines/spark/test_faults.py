import shutil

import pytest
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException

from aurora_spark import DataError, estimate_effects
from aurora_spark.engines.spark import faults
from aurora_spark.engines.spark.destination import lone_writer_warning


def test_a_file_that_vanishes_is_named_and_is_worth_a_retry(spark, traffic_file, tmp_path):
    rows = spark.read.parquet(str(shutil.copy(traffic_file, tmp_path / "gone.parquet")))
    (tmp_path / "gone.parquet").unlink()
    with pytest.raises(DataError, match=r"may pass.*FileNotFound.*gone\.parquet") as raised:
        estimate_effects(rows)
    assert raised.value.exit_status == 1


@pytest.mark.parametrize("damage", [slice(-8, None), slice(4, 2000)], ids=["footer", "page"])
def test_a_damaged_file_is_not_worth_a_retry(spark, traffic_file, tmp_path, damage):
    content = bytearray(traffic_file.read_bytes())
    content[damage] = b"\xff" * len(content[damage])
    (tmp_path / "bad.parquet").write_bytes(content)
    rows = spark.read.schema(spark.read.parquet(str(traffic_file)).schema).parquet(str(tmp_path / "bad.parquet"))
    with pytest.raises(DataError, match=r"bad\.parquet") as raised:
        estimate_effects(rows)
    assert raised.value.exit_status == 2


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("java.net.SocketTimeoutException", "Read timed out"),
        ("java.io.IOException", "503 Slow Down"),
        ("java.net.ConnectException", "no answer about 'is not a Parquet file'"),
    ],
)
def test_a_store_that_does_not_answer_is_worth_a_retry(spark, kind, message):
    jvm = spark._jvm
    failure = jvm.org.apache.spark.SparkException(
        "Encountered error while reading file s3a://bucket/part-0.parquet. ", getattr(jvm, kind)(message)
    )
    expected = f"s3a://bucket/part-0.parquet: {kind.split('.')[-1]}: {message}"
    with pytest.raises(DataError, match=expected) as raised, faults.reading_rows():
        jvm.scala.util.Failure(failure).get()
    assert raised.value.exit_status == 1


def test_a_failure_that_is_not_the_inputs_is_left_as_it_is(spark):
    with pytest.raises((PySparkException, Py4JJavaError)), faults.reading_rows():
        spark._jvm.scala.util.Failure(spark._jvm.org.apache.spark.SparkException("Job 1 cancelled")).get()


@pytest.mark.parametrize(
    ("folder", "settings", "warns"),
    [
        ("s3a://bucket/out", {}, True),
        ("s3://bucket/out", {"spark.delta.logStore.s3a.impl": "store"}, True),
        ("s3a://bucket/out", {"spark.delta.logStore.s3a.impl": "store"}, False),
        ("s3a://bucket/out", {"spark.delta.logStore.class": "io.delta.storage.S3SingleDriverLogStore"}, True),
        ("s3a://bucket/out", {"spark.delta.logStore.s3a.impl": "io.delta.storage.HDFSLogStore"}, True),
        ("s3a://bucket/out", {"spark.delta.logStore.class": "io.delta.storage.S3DynamoDBLogStore"}, False),
        ("hdfs://node/out", {}, False),
        (None, {}, False),
    ],
)
def test_s3_with_the_default_log_store_gets_a_warning(folder, settings, warns):
    assert ("one job at a time" in (lone_writer_warning(folder, settings.get) or "")) == warns
