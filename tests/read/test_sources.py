import json

import pytest
from pyspark.sql import functions as F

from aurora_spark import DataError, estimate_effects
from aurora_spark.methods.registry import choose
from aurora_spark.read.dialect import TextOptions
from aurora_spark.settings import Settings
from aurora_spark.spark.sources import Location, open_source
from aurora_spark.spark.sql import temporarily
from tests.read import exports
from tests.support import assert_same_effects, finding, read_delta


def estimate(spark, path, text=None, **given):
    settings = Settings.of(method="ccl", **given)
    source = open_source(spark, Location(str(path), text=text or TextOptions()), settings)
    return source.analyse(settings).run(choose(settings), source.record, source.notes)


def saved(folder, name, content):
    (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


@pytest.fixture(scope="module")
def clean():
    return estimate_effects(exports.ROWS, method="ccl").effects


@pytest.mark.parametrize("name", exports.FORMS)
def test_saved_forms_give_the_clean_estimates(spark, tmp_path, clean, name):
    result = estimate(spark, saved(tmp_path, name, exports.FORMS[name]))
    assert_same_effects(result.effects, clean)
    counts = result.summary()["input_rows"]
    assert counts["read"] == len(exports.ROWS)
    assert counts.get("total", 0) == {"totals.csv": 3, "utf16.csv": 1}.get(name, 0)
    assert any("Windows-1252" in warning for warning in result.warnings) == (name == "windows.csv")


@pytest.mark.parametrize("name", exports.REFUSED)
def test_unclear_files_name_the_cause(spark, tmp_path, name):
    content, message = exports.REFUSED[name]
    with pytest.raises(DataError, match=message):
        estimate(spark, saved(tmp_path, name, content))


def test_flags_settle_what_is_unclear(spark, tmp_path):
    path = saved(tmp_path, "a.csv", "advertiser_id;bucket;z\nкафе;0;1.250\nкафе;1;1.750\n".encode("cp1251"))
    row = estimate(spark, path, TextOptions("cp1251"), value="z", decimal=",").effects.first()
    assert (row.advertiser_id, row.estimate) == ("кафе", 1500)


def test_a_large_file_is_read_in_parallel_and_checked_to_its_end(spark, tmp_path, traffic):
    content = b"Report\n" + traffic.to_csv(index=False).encode()
    with temporarily(spark, {"spark.sql.files.maxPartitionBytes": "100000"}):
        path = saved(tmp_path, "large.csv", content)
        assert open_source(spark, Location(str(path)), Settings()).frame.rdd.getNumPartitions() > 3
        expected = estimate_effects(traffic.astype({"advertiser_id": str}), method="ccl").effects
        assert_same_effects(estimate(spark, path).effects, expected)
        with pytest.raises(DataError, match="--encoding"):
            estimate(spark, saved(tmp_path, "late.csv", content + b"caf\xe9,0,control,1,1,1\n"))
        broken = saved(tmp_path, "broken.csv", content + b'"a\nb",0,control,1,1,1\n')
        with pytest.raises(DataError, match="--multiline"):
            estimate(spark, broken)
        assert estimate(spark, broken, TextOptions(multiline=True)).effects.where("advertiser_id = 'a\nb'").count() == 2


def test_a_partitioned_folder_of_files_saved_in_different_ways(spark, tmp_path, clean):
    for bucket, rows in exports.ROWS.groupby("bucket"):
        rows = rows.drop(columns="bucket").iloc[:, :: -1 if bucket == 1 else 1]
        content = f"Day {bucket}\n{rows.to_csv(index=False)}".encode("utf-16" if bucket == 2 else "utf-8")
        saved(tmp_path, f"in [1]/bucket={bucket}/part.csv", content)
    assert_same_effects(estimate(spark, tmp_path / "in [1]").effects, clean)


def test_covariates_in_text_files_are_numbers_or_categories_as_they_look(spark, tmp_path, traffic):
    unit = traffic["advertiser_id"]
    rows = traffic.assign(advertiser_id=unit.astype(str), age=unit % 9, code=(unit % 3).map("{:02}".format))
    rows.to_csv(path := tmp_path / "a.csv", index=False)
    expected = estimate_effects(rows, method="ccl", covariates=["age", "code"]).effects
    assert_same_effects(estimate(spark, path, covariates=["age", "code"]).effects, expected)


@pytest.mark.parametrize("kind", ["parquet", "orc", "json"])
def test_typed_formats_are_detected_and_folder_values_keep_their_zeros(spark, tmp_path, clean, kind):
    rows = spark.createDataFrame(exports.ROWS).withColumn("test", F.lit("007"))
    rows.write.format(kind).partitionBy("test", "bucket").save(str(tmp_path / "in"))
    effects = estimate(spark, tmp_path / "in", by="test").effects
    assert_same_effects(effects.where("test = '007'").drop("test"), clean)


def test_a_malformed_json_line_is_not_dropped(spark, tmp_path):
    content = exports.ROWS.to_json(orient="records", lines=True) + '{"advertiser_id": \n'
    with pytest.raises(DataError, match="MALFORMED"):
        estimate(spark, saved(tmp_path, "a.jsonl", content.encode()))


def test_a_delta_input_is_read_at_one_recorded_version(spark, cli, tmp_path, clean):
    path, rows = str(tmp_path / "in"), spark.createDataFrame(exports.ROWS)
    rows.write.format("delta").save(path)
    settings = Settings(method="ccl")
    opened = open_source(spark, Location(path), settings)
    rows.write.format("delta").mode("append").save(path)
    assert finding(opened.analyse(settings).run(choose(settings)), "input_rows", "read")["value"].item() == len(
        exports.ROWS
    )
    assert open_source(spark, Location(path), settings).record["input_version"] == 1

    assert (
        cli("estimate", "--input", path, "--input-version", 0, "--output", tmp_path / "out", "--method", "ccl")[0] == 0
    )
    assert_same_effects(read_delta(tmp_path / "out" / "effects"), clean)
    models = read_delta(tmp_path / "out" / "models")
    assert json.loads(models.set_index("term")["setting"]["input_version"]) == 0
    assert cli("estimate", "--input", path, "--input-version", 9, "--output", tmp_path / "out")[0] == 2
