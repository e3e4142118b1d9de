from datetime import date, time
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from deltalake import DeltaTable
from pyarrow import parquet

from aurora_spark import DataError, OutputError, SettingsError, aa_test, estimate_effects, estimate_means, evaluate
from aurora_spark.input import types
from tests.support import assert_same_effects, assert_same_small_tables, fits, read_delta

KINDS = {
    "pandas": pd.DataFrame,
    "Polars": pl.from_pandas,
    "lazy Polars": lambda rows: pl.from_pandas(rows).lazy(),
    "Arrow table": pa.Table.from_pandas,
    "Arrow batch": pa.RecordBatch.from_pandas,
}
OTHERS = list(KINDS)[1:]


def to_pandas(frame):
    frame = frame.collect() if isinstance(frame, pl.LazyFrame) else frame
    return frame if isinstance(frame, pd.DataFrame) else frame.to_pandas().astype({"chosen": "boolean"})


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_frame_comes_back_as_itself_and_writes_and_reports(traffic, tmp_path, kind):
    unit = traffic["advertiser_id"]
    rows = traffic.assign(age=unit % 7, **{"^a.b$": (unit % 2).map({0: "x", 1: "y"}), "size": (unit % 3).astype(str)})
    settings = {"by": "^a.b$", "covariates": ["age", "size"], "method": "ccl", "run_id": "a"}
    expected, given = estimate_effects(rows, **settings), KINDS[kind](rows)
    result = estimate_effects(given, **settings)
    assert type(result.effects) is type(given)
    pd.testing.assert_frame_equal(*(to_pandas(one.effects).drop(columns="fit_id") for one in (result, expected)))
    assert_same_small_tables(result.models, expected.models)

    result.write(tmp_path / "out")
    assert fits(tmp_path / "out") == [{"a": {result.fit_id}}] * 3
    assert_same_effects(read_delta(tmp_path / "out" / "effects"), expected.effects)
    result.report(tmp_path / "new" / "page.html")
    expected.report(tmp_path / "expected.html")
    assert (tmp_path / "new" / "page.html").read_text() == (tmp_path / "expected.html").read_text()

    assert type(result.unit(7)) is type(given) and result.unit_columns == ("advertiser_id",)
    assert_same_effects(to_pandas(result.unit("7")), expected.effects.query("advertiser_id == 7"))
    assert [len(to_pandas(result.unit(key))) for key in (7.0, 7.5, "seven", None, 2**70)] == [2, 0, 0, 0, 0]


@pytest.mark.parametrize("kind", OTHERS)
def test_the_other_functions_take_them_too(traffic, kind):
    convert, periods = KINDS[kind], (traffic.query("bucket < 2"), traffic.query("bucket >= 2"))
    pd.testing.assert_frame_equal(
        evaluate(convert(periods[0]), periods[1], method="ccl"), evaluate(*periods, method="ccl")
    )
    pd.testing.assert_frame_equal(aa_test(convert(traffic), splits=1), aa_test(traffic, splits=1))
    z = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=list("abc")).mask(lambda z: z > 2)
    side = pd.DataFrame({"age": np.arange(300) % 5, "region": np.arange(300) % 2 == 0})
    found, expected = (
        estimate_means(convert(z), "ccl", covariates=convert(side)),
        estimate_means(z, "ccl", covariates=side),
    )
    np.testing.assert_array_equal(found.estimates, expected.estimates)
    assert found.models.equals(expected.models)


@pytest.mark.parametrize(
    "kind", [pl.UInt64, pl.Int8, pl.String, pl.Categorical, pl.Enum(["1", "0"]), pl.Date, pl.Decimal(9, 2), pl.Binary]
)
def test_polars_keys_keep_their_types(traffic, tmp_path, kind):
    key = pl.col("advertiser_id") % 2
    key = key.cast(pl.String) if kind in (pl.Categorical, pl.Enum, pl.Binary) else key
    rows = pl.from_pandas(traffic).with_columns(test=key.cast(kind), unused=pl.Series([object()] * len(traffic)))
    result = estimate_effects(rows, by="test", method="mean")
    assert result.effects["test"].dtype == rows["test"].dtype
    assert set(result.effects["test"]) == set(rows["test"])
    result.write(tmp_path)
    result.report(tmp_path / "page.html")
    assert read_delta(tmp_path / "effects")["test"].nunique() == 2


@pytest.mark.parametrize(
    "kind", [pa.string_view(), pa.large_string(), pa.dictionary(pa.int8(), pa.string()), pa.binary(1)]
)
def test_arrow_keys_keep_their_types(traffic, kind):
    rows = pa.table(traffic).append_column("test", pa.array(["a"] * len(traffic), kind))
    assert estimate_effects(rows, by="test", method="mean").effects["test"].type == kind


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="this PyArrow has no UUID type")
def test_a_uuid_key_stays_one_in_arrow_and_is_written_as_its_text(cli, traffic, tmp_path):
    key = UUID(int=7)
    rows = pa.table(traffic).append_column("test", pa.array([key.bytes] * len(traffic), pa.binary(16)).cast(pa.uuid()))
    result = estimate_effects(rows, by="test", method="mean", run_id="frame")
    assert set(result.effects["test"].to_pylist()) == {key}
    result.write(tmp_path / "out")
    parquet.write_table(rows, tmp_path / "in.parquet")
    flags = ["--input", tmp_path / "in.parquet", "--output", tmp_path / "out", "--by", "test", "--method", "mean"]
    assert cli("estimate", *flags)[0] == 0
    assert set(read_delta(tmp_path / "out" / "effects")["test"]) == {str(key)}


@pytest.mark.parametrize(
    ("value", "stored"),
    [
        (2**64 - 1, "decimal(20,0)"),
        (np.uint8(200), "smallint"),
        (pd.Timestamp("2026-05-01 12:00"), "timestamp_ntz"),
        (pd.Timestamp("2026-05-01 12:00", tz="Asia/Tokyo"), "timestamp"),
        (date(2026, 5, 1), "date"),
        (Decimal("1.50"), "decimal(3,2)"),
        (True, "boolean"),
    ],
)
def test_pandas_keys_are_written_whole_in_types_that_spark_has(cli, traffic, tmp_path, value, stored):
    estimate_effects(traffic.assign(test=value), by="test", method="mean").write(tmp_path)
    for table in ("effects", "diagnostics"):
        assert types.type_name(pa.schema(DeltaTable(tmp_path / table).schema().to_arrow()).field("test").type) == stored
        assert read_delta(tmp_path / table)["test"].dropna().map(lambda found: found == value).all()
    assert cli("report", "--output", tmp_path, "--report", tmp_path / "page.html")[0] == 0


@pytest.mark.parametrize("value", [time(12), pd.Timestamp("2026-05-01 12:00:00.000000001")])
def test_a_key_that_delta_cannot_hold_is_refused_before_any_commit(traffic, tmp_path, value):
    with pytest.raises(OutputError, match=r"'test'.*Make it text"):
        estimate_effects(traffic.assign(test=value), by="test", method="mean").write(tmp_path / "out")
    assert not list(tmp_path.glob("out/*"))


def test_what_only_spark_can_write_says_so(traffic, tmp_path):
    result = estimate_effects(traffic, method="mean")
    for place in ({"output_schema": "results"}, {"output": "other://store/out"}):
        with pytest.raises(SettingsError, match="Pass a Spark DataFrame"):
            result.write(**place)
    with pytest.raises(SettingsError, match="exactly one of `output=` and `output_schema=`"):
        result.write()
    with pytest.raises(SettingsError, match="cannot be written"):
        result.report(tmp_path)


def test_anything_else_is_refused(traffic):
    with pytest.raises(SettingsError, match="Spark, pandas, Polars or Arrow frame, not list"):
        estimate_effects(traffic.to_dict("records"))
    with pytest.raises(SettingsError, match="Spark, pandas, Polars or Arrow frame, or a dict of such frames"):
        estimate_effects(traffic.to_dict())
    with pytest.raises(DataError, match="plain values"):
        estimate_effects(pl.from_pandas(traffic).with_columns(pl.concat_list("arm")))
