"""Each engine on tables that the other wrote."""

import json

import pytest
from deltalake import DeltaTable

from aurora_spark import estimate_effects
from aurora_spark.errors import NeedsSparkError, SettingsError
from aurora_spark.tables.stored import read_run
from tests.support import NASTY, assert_same_effects, engine_named, fits, read_delta, renamed


@pytest.mark.parametrize(
    ("first", "second", "unit"),
    [
        ("local", "spark", "unit `id`.x; 広告"),
        ("spark", "local", "unit `id`.x; 広告"),
        # Without column mapping, `deltalake` names folders after run ids.
        pytest.param("local", "spark", "Id.x", marks=pytest.mark.slow),
    ],
)
def test_each_reads_adds_to_and_replaces_the_others_runs(spark, traffic, tmp_path, first, second, unit):
    rows = traffic.assign(**{unit: traffic["advertiser_id"] + 2**62 + 1, "test": 2**53 + 1})
    frames = {"local": rows, "spark": spark.createDataFrame(rows)}
    results = {name: estimate_effects(frame, unit=unit, by="test", method="ccl") for name, frame in frames.items()}
    folder = tmp_path / "o'u`t #1 広告"
    run_id = NASTY.removesuffix("広告") if first == "spark" else NASTY
    renamed(results[first], "kept", "1").write(folder)
    renamed(results[first], run_id, "2").write(folder)

    read = read_run(engine_named(second).destination(folder, None), None)
    assert (read.run_id, read.fit_id, read.by, read.unit_columns) == (run_id, "2", ("test",), (unit,))
    assert read.summary()["statuses"] == results[first].summary()["statuses"]
    assert set(read.models["test"]) == {None, 2**53 + 1}
    assert_same_effects(read.effects, results["local"].effects)

    renamed(results[second], "added", "3").write(folder)
    renamed(results[second], run_id, "4").write(folder)
    assert fits(folder) == [{"kept": {"1"}, "added": {"3"}, run_id: {"4"}}] * 3
    assert_same_effects(
        read_run(engine_named(first).destination(folder, None), run_id).effects, results["local"].effects
    )


def test_a_non_ascii_run_of_sparks_is_replaced_whole_or_left_to_spark(spark, traffic, tmp_path):
    from aurora_spark.engines.spark.versions import may_name_folders_after_partitions

    local, on_spark = (estimate_effects(rows, method="mean") for rows in (traffic, spark.createDataFrame(traffic)))
    renamed(on_spark, "été", "1").write(tmp_path)
    in_named_folder = (tmp_path / "effects" / "run_id=été").exists()
    if in_named_folder:
        assert may_name_folders_after_partitions(spark)
        with pytest.raises(NeedsSparkError, match="non-ASCII folder"):
            renamed(local, "été", "2").write(tmp_path)
        with pytest.raises(SettingsError, match="limit is 214 bytes"):
            renamed(on_spark, "é" * 108, "3").write(tmp_path)
        assert fits(tmp_path) == [{"été": {"1"}}] * 3
    renamed(on_spark if in_named_folder else local, "été", "4").write(tmp_path)
    assert fits(tmp_path) == [{"été": {"4"}}] * 3


def test_checkpoints_from_both_leave_no_stale_checksum(spark, traffic, tmp_path):
    local, on_spark = (estimate_effects(rows, method="mean") for rows in (traffic, spark.createDataFrame(traffic)))
    renamed(local, "a", "1").write(tmp_path)
    DeltaTable(tmp_path / "effects").alter.set_table_properties({"delta.checkpointInterval": "1"})
    renamed(on_spark, "b", "2").write(tmp_path)
    assert (checksum := tmp_path / "effects" / "_delta_log" / "._last_checkpoint.crc").exists()
    renamed(local, "b", "3").write(tmp_path)
    assert not checksum.exists()
    assert fits(tmp_path) == [{"a": {"1"}, "b": {"3"}}] * 3
    assert spark.read.format("delta").load(str(tmp_path / "effects")).count() == 2 * len(local.effects)


def test_auto_reads_deletion_vectors_itself_and_leaves_other_features_to_spark(spark, cli, traffic, tmp_path):
    def estimate(*flags):
        common = ["--input", tmp_path / "in", "--output", tmp_path / "out", "--summary-json", tmp_path / "s.json"]
        assert cli("estimate", "--method", "ccl", "--run-id", "a", *common, *flags)[0] == 0
        summary = json.loads((tmp_path / "s.json").read_text())
        return f"{summary['engine']}: {summary['engine_reason']}"

    rows = spark.createDataFrame(traffic).write.format("delta").option("delta.enableDeletionVectors", "true")
    rows.save(str(tmp_path / "in"))
    spark.sql(f"DELETE FROM delta.`{tmp_path}/in` WHERE bucket = 3")
    assert estimate().startswith("local")
    expected = estimate_effects(traffic.query("bucket < 3"), method="ccl").effects
    assert_same_effects(read_delta(tmp_path / "out" / "effects"), expected)

    spark.sql(
        f"ALTER TABLE delta.`{tmp_path}/out/models` SET TBLPROPERTIES ('delta.feature.rowTracking' = 'supported')"
    )
    assert "spark" in (found := estimate("--dry-run")) and "'rowTracking'" in found
    spark.sql(f"ALTER TABLE delta.`{tmp_path}/in` SET TBLPROPERTIES ('delta.enableTypeWidening' = 'true')")
    assert "spark" in (found := estimate("--dry-run")) and "typewidening" in found.lower()
