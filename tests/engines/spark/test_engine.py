import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F
from sklearn.tree import DecisionTreeRegressor

from aurora_spark import DataError, estimate_effects, evaluate
from aurora_spark.engines.spark import tree
from aurora_spark.engines.spark.overrides import temporarily
from aurora_spark.engines.spark.packed import PACKING_SETTINGS
from aurora_spark.engines.spark.routes import routes
from tests.support import assert_same_effects, page_text, persisted, to_pandas


@pytest.fixture(scope="module")
def described(traffic):
    unit = traffic["advertiser_id"]
    return traffic.assign(
        test=unit % 3, age=(unit % 7).where(unit % 11 > 0), region=(unit % 4).map({0: "n", 1: "s", 2: "e"})
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"partitions": 1},
        {"partitions": 5, "by": "test", "covariates": ["age", "region"]},
        {"partitions": 3, "method": "aurora-knn", "options": {"k_max": 30}},
        {"partitions": 3, "method": DecisionTreeRegressor(min_samples_leaf=200)},
        {"partitions": 3, "method": "group-linear"},
        {"partitions": 3, "method": "auroral", "target": lambda a, b: np.abs(a - b)},
    ],
    ids=["auto", "groups", "knn", "regressor", "group-linear", "target"],
)
def test_spark_agrees_with_pandas(spark, described, settings):
    on_spark = estimate_effects(spark.createDataFrame(described.sample(frac=1, random_state=0)), **settings)
    local = estimate_effects(described, **settings)
    assert on_spark.effects.sparkSession is spark
    assert_same_effects(on_spark.effects, local.effects)
    pd.testing.assert_frame_equal(on_spark.diagnostics.iloc[:, 2:], local.diagnostics.iloc[:, 2:], rtol=1e-6)
    on_spark.release()


def test_a_merge_tree_of_several_levels_gives_the_same_result(spark, described, monkeypatch):
    monkeypatch.setattr(tree, "FAN_IN", 2)
    found = estimate_effects(spark.createDataFrame(described), by="test", partitions=5)
    assert_same_effects(found.effects, estimate_effects(described, by="test").effects)


def test_decimals_dates_and_zero_clicks_with_ansi_off(spark, traffic):
    rounded = traffic.assign(cost=traffic["cost"].round(2))
    typed = {"cost": F.col("cost").cast("decimal(18,2)"), "bucket": F.date_add(F.lit("2026-01-01"), "bucket")}
    with temporarily(spark, {"spark.sql.ansi.enabled": "false"}):
        found = estimate_effects(spark.createDataFrame(rounded).withColumns(typed))
        assert_same_effects(found.effects, estimate_effects(rounded).effects)


def test_the_input_is_scanned_once_and_shuffled_once(spark, traffic, traffic_file, tmp_path):
    context = spark.sparkContext
    settings_before = {key: spark.conf.get(key, None) for key in PACKING_SETTINGS}
    context.setJobGroup("once", "")
    result = estimate_effects(spark.read.parquet(str(traffic_file)), partitions=3, method="auroral")
    result.write(tmp_path)
    context.setJobGroup("other", "")
    context._jsc.sc().listenerBus().waitUntilEmpty()
    tracker, store = context.statusTracker(), context._jsc.sc().statusStore()
    ids = {stage for job in tracker.getJobIdsForGroup("once") for stage in tracker.getJobInfo(job).stageIds}
    stages = [store.lastStageAttempt(stage) for stage in ids]
    # All other stages read chunks, partial sums, Delta's log or a file of `effects`, which shows what is published.
    # Even a glance at the input would read a batch of 4,096 rows. One more row lists the hash partitions.
    n_effects = result.effects.count()
    assert n_effects < 4096 < len(traffic)
    assert [n for stage in stages if (n := stage.inputRecords()) > n_effects] == [len(traffic) + 1]
    assert len([stage for stage in stages if stage.shuffleWriteBytes() > 5 * len(traffic)]) == 1
    assert {key: spark.conf.get(key, None) for key in PACKING_SETTINGS} == settings_before


def test_a_refusal_leaves_nothing_cached(spark, traffic):
    before = persisted(spark)
    with pytest.raises(DataError, match="limit is 256"):
        estimate_effects(spark.createDataFrame(traffic.assign(bucket=traffic.index)))
    assert persisted(spark) <= before


def test_evaluate_agrees_with_pandas(spark, traffic):
    periods = traffic[traffic["bucket"] < 2], traffic[traffic["bucket"] >= 2]
    on_spark = evaluate(*map(spark.createDataFrame, periods), methods=["ccl"])
    pd.testing.assert_frame_equal(on_spark, evaluate(*periods, methods=["ccl"]))


def test_a_result_writes_its_report_with_no_tables_and_leaves_no_cache(spark, described, tmp_path):
    before, pages = persisted(spark), []
    for rows in (spark.createDataFrame(described), described):
        result = estimate_effects(rows, by="test", metrics={"ctr": "clicks/impressions"}, method="ccl", run_id="a")
        result.report(tmp_path / "page.html")
        pages.append(page_text(tmp_path / "page.html"))
        assert_same_effects(result.unit("7"), to_pandas(result.effects).query("advertiser_id == 7"))
        result.release()
    assert pages[0].count("The largest advertisers") == 3
    # The engines differ in the last digits of the packed figures.
    assert pages[0].partition("<script")[0] == pages[1].partition("<script")[0]
    assert persisted(spark) <= before


@pytest.mark.parametrize("width", [2, 7, 200])
def test_each_route_leads_to_its_own_partition(spark, width):
    values = spark.range(1).select(F.explode(F.lit(list(routes(width)))).alias("route"))
    assert [row[0] for row in values.select(F.pmod(F.hash("route"), F.lit(width))).collect()] == list(range(width))


def test_many_hash_partitions_in_few_partitions_give_the_same_result(spark, described):
    with temporarily(spark, {"spark.sql.shuffle.partitions": "200"}):
        found = estimate_effects(spark.createDataFrame(described), by="test", method="ccl")
        assert_same_effects(found.effects, estimate_effects(described, by="test", method="ccl").effects)
