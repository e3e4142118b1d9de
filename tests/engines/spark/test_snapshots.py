"""A result's rows are from the data that it was fitted on, and results leave each other and the session alone."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest
from pyspark.sql import functions as F

from aurora_spark import DataError, estimate_effects
from aurora_spark.engines.spark import kept, packed
from aurora_spark.engines.spark.overrides import temporarily
from tests.support import assert_same_effects, fits, persisted, read_delta, renamed


@pytest.mark.parametrize("kind", ["delta", "parquet"])
def test_a_write_to_the_source_changes_no_result(spark, traffic, tmp_path, kind):
    fitted, source = traffic[traffic["advertiser_id"] < 200], str(tmp_path / "source")
    spark.createDataFrame(fitted).write.format(kind).save(source)
    result = estimate_effects(spark.read.format(kind).load(source), method="ccl")
    spark.createDataFrame(traffic[traffic["advertiser_id"] < 300]).write.format(kind).mode("overwrite").save(source)
    result.write(tmp_path / "out")
    assert_same_effects(read_delta(tmp_path / "out" / "effects"), estimate_effects(fitted, method="ccl").effects)


def test_input_that_is_read_again_must_be_the_same(spark, traffic_file, tmp_path, monkeypatch):
    # As on a platform that refuses to cache.
    monkeypatch.setattr(packed, "keep", lambda frame: kept.Kept(frame, 2, lambda: None))
    (factor := tmp_path / "factor").write_text("1")

    def as_it_is_now(frames):
        times = float(factor.read_text())
        return (frame.assign(cost=frame["cost"] * times) for frame in frames if times)

    rows = spark.read.parquet(str(traffic_file))
    result = estimate_effects(rows.mapInPandas(as_it_is_now, rows.schema), method="ccl")
    for change, times in (("emptied", "0"), ("doubled", "2")):
        factor.write_text(times)
        with pytest.raises(DataError, match="no longer what was fitted") as raised:
            renamed(result, change, change).write(tmp_path / "out")
        assert (raised.value.exit_status, fits(tmp_path / "out")[0]) == (1, {}), change


def test_releasing_one_result_leaves_another_from_the_same_frame(spark, traffic):
    rows, before = spark.createDataFrame(traffic), persisted(spark)
    first, second = (estimate_effects(rows, method="mean") for _ in range(2))
    assert len(persisted(spark) - before) == 2
    first.release()
    assert len(persisted(spark) - before) == 1
    assert_same_effects(first.effects, second.effects)


def test_two_holders_of_one_plan_have_an_entry_each_in_sparks_cache(spark):
    rows, before = spark.range(10, numPartitions=3).select(F.col("id") + 1), persisted(spark)
    first, second = (kept._in_cache(rows) for _ in range(2))
    first.release()
    assert (len(persisted(spark) - before), second.n_partitions, second.frame.columns) == (1, 3, rows.columns)
    second.release()


def test_overlapping_threads_leave_the_users_settings(spark):
    own, unset = "spark.sql.execution.arrow.maxRecordsPerBatch", "aurora.test.unset"
    entered, left = Event(), Event()

    def second():
        with temporarily(spark, {own: "2", unset: "2"}):
            entered.set()
            left.wait(60)
            return spark.conf.get(own)

    spark.conf.set(own, "777")
    with ThreadPoolExecutor() as pool:
        with temporarily(spark, {own: "2", unset: "2"}):
            seen = pool.submit(second)
            entered.wait(60)
        left.set()
    found = seen.result(), spark.conf.get(own), spark.conf.get(unset, None)
    spark.conf.unset(own)
    assert found == ("2", "777", None)
