"""Files as the local engine reads them. `tests/test_engines_agree.py` holds Spark to the same results."""

import gzip
import json
from decimal import Decimal

import polars
import pyarrow as pa
import pytest
from deltalake import write_deltalake

from aurora_spark import DataError, estimate_effects
from aurora_spark.errors import NeedsSparkError
from aurora_spark.input.delimited.dialect import TextOptions
from aurora_spark.input.files.location import Location
from aurora_spark.methods.registry import choose
from aurora_spark.run.fitting import fit
from aurora_spark.run.packing import pack
from aurora_spark.settings import Settings
from tests.input import exports, typed
from tests.support import (
    assert_same_effects,
    engine_named,
    finding,
    fit_files,
    open_files,
    read_delta,
    saved,
    to_pandas,
)


@pytest.fixture(scope="module")
def clean():
    return estimate_effects(exports.ROWS, method="ccl").effects


@pytest.mark.parametrize("name", exports.FORMS)
@pytest.mark.parametrize("block_bytes", [1 << 20, 1001])
def test_saved_forms_give_the_clean_estimates(tmp_path, monkeypatch, clean, name, block_bytes):
    monkeypatch.setattr("aurora_spark.engines.local.text_source.LINES_BYTES", block_bytes)
    result = fit_files("local", saved(tmp_path, name, exports.FORMS[name]))
    assert_same_effects(result.effects, clean)
    counts = result.summary()["input_rows"]
    assert counts["read"] == len(exports.ROWS)
    assert counts.get("total", 0) == {"totals.csv": 4, "utf16.csv": 1, "bare-total.csv": 1}.get(name, 0)
    assert counts.get("footer", 0) == 3 * (name == "footers.csv")
    assert "blank" not in counts or name in ("gaps.csv", "footers.csv", "titles.csv", "utf16.csv")


def test_a_named_code_page_is_for_the_files_that_have_no_mark(tmp_path, clean):
    header, *lines = exports.WINDOWS_EXPORT.splitlines(keepends=True)
    for number, encoding in enumerate(["cp1252", "utf-8-sig", "utf-16"]):
        saved(tmp_path, f"{number}.csv", "".join([header, *lines[number::3]]).encode(encoding))
    assert_same_effects(fit_files("local", tmp_path, TextOptions("cp1252")).effects, clean)


def test_a_block_that_ends_inside_a_line_end_adds_no_blank_row(tmp_path, monkeypatch):
    content = exports.text(end="\r\n").encode()
    monkeypatch.setattr("aurora_spark.engines.local.text_source.LINES_BYTES", content.index(b"\n", 500))
    assert "blank" not in fit_files("local", saved(tmp_path, "a.csv", content)).summary()["input_rows"]


@pytest.mark.parametrize("name", exports.REFUSED)
def test_unclear_files_name_the_cause(tmp_path, name):
    content, message = exports.REFUSED[name]
    with pytest.raises(DataError, match=message):
        fit_files("local", saved(tmp_path, name, content))


def test_flags_settle_what_is_unclear(engine, tmp_path):
    path = saved(tmp_path, "a.csv", "advertiser_id;bucket;z\nкафе;0;1.250\nкафе;1;1.750\n".encode("cp1251"))
    effects = to_pandas(fit_files(engine, path, TextOptions("cp1251"), value="z", decimal=",").effects)
    assert effects[["advertiser_id", "estimate"]].to_numpy().tolist() == [["кафе", 1500]]


def test_a_large_file_is_checked_to_its_end(engine, tmp_path, traffic):
    content = b"Report\n" + traffic.to_csv(index=False).encode()
    with pytest.raises(DataError, match="--encoding"):
        fit_files(engine, saved(tmp_path, "late.csv", content + b"caf\xe9,0,control,1,1,1\n"))
    broken = saved(tmp_path, "broken.csv", content + b'"a\nb",0,control,1,1,1\n')
    with pytest.raises(DataError, match="--multiline"):
        fit_files(engine, broken)
    effects = to_pandas(fit_files(engine, broken, TextOptions(multiline=True)).effects)
    assert (effects["advertiser_id"] == "a\nb").sum() == 2


def test_a_partitioned_folder_of_files_saved_in_different_ways(engine, tmp_path, clean):
    for bucket, rows in exports.ROWS.groupby("bucket"):
        rows = rows.drop(columns="bucket").iloc[:, :: -1 if bucket == 1 else 1]
        content = f"Day {bucket}\n{rows.to_csv(index=False)}".encode("utf-16" if bucket == 2 else "utf-8")
        saved(tmp_path, f"in [1]/bucket={bucket}/part.csv", content)
    assert_same_effects(fit_files(engine, tmp_path / "in [1]").effects, clean)


def test_files_of_a_folder_may_differ_in_unused_columns_and_decimal_marks(engine, tmp_path, clean):
    rows = exports.ROWS.assign(cost=exports.ROWS["cost"] / 10)
    rows[:100].assign(note="a").to_csv(tmp_path / "a.csv", index=False, float_format="%.3f")
    saved(tmp_path, "c.xlsx", exports.workbook({"Data": rows[200:]}))
    european = {"index": False, "float_format": "%.3f", "sep": ";", "decimal": ","}
    rows[100:200].to_csv(tmp_path / "b.csv", **european)
    with pytest.raises(DataError, match="which could be"):
        fit_files(engine, tmp_path)
    rows[100:200].assign(rate=0.5).to_csv(tmp_path / "b.csv", **european)
    saved(tmp_path, "d.csv", b"\r\n")
    saved(tmp_path, "e.csv", exports.LINES[0].encode())
    metrics = {"cpc": "10*cost/clicks", "ctr": "clicks/impressions"}
    assert_same_effects(fit_files(engine, tmp_path, metrics=metrics).effects, clean)
    rows.drop(columns="cost").to_csv(tmp_path / "f.csv", index=False)
    with pytest.raises(DataError, match=r"f\.csv has the columns"):
        fit_files(engine, tmp_path)


@pytest.mark.parametrize(("rate", "expected"), [("3,5 %", 1500), ("3.5%", 1.5), ("0,25", 1500)])
def test_an_unused_column_settles_the_decimal_mark(tmp_path, rate, expected):
    content = exports.with_column("advertiser_id;bucket;z\na;0;1.250\na;1;1.750\n", "rate", rate, ";")
    effects = fit_files("local", saved(tmp_path, "a.csv", content.encode()), value="z").effects
    assert effects["estimate"].to_pylist() == [expected]


def test_a_sheet_can_be_named(tmp_path, clean):
    path = saved(tmp_path, "a.xlsx", exports.workbook({"May": exports.ROWS[:9], "June": exports.ROWS}))
    assert_same_effects(fit_files("local", path, TextOptions(sheet="June")).effects, clean)
    with pytest.raises(DataError, match="no sheet 'July'"):
        fit_files("local", path, TextOptions(sheet="July"))


def test_values_inside_structs_are_columns(engine, tmp_path, clean):
    nested = [
        {"campaign": {"id": unit}, "bucket": bucket, "arm": arm, "metrics": {"all": {"clicks": clicks}, "views": views}}
        for unit, bucket, arm, views, clicks, _ in zip(*typed.TABLE.to_pydict().values(), strict=True)
    ]
    settings = {"unit": "campaign.id", "metrics": {"ctr": "metrics.all.clicks/metrics.views"}}
    table = pa.Table.from_pylist(nested)
    saved(tmp_path, "indented", json.dumps(nested, indent=1).encode())
    typed.save(table, tmp_path / "lines", "json")
    write_deltalake(tmp_path / "delta", table)
    found = [fit_files(engine, tmp_path / name, **settings).effects for name in ("indented", "lines", "delta")]
    found += [estimate_effects(frame, method="ccl", **settings).effects for frame in (table, polars.DataFrame(table))]
    for effects in found:
        effects = to_pandas(effects).rename(columns={"campaign.id": "advertiser_id"})
        assert_same_effects(effects, clean[clean["metric"] == "ctr"])


def test_a_delta_tables_files_read_without_its_log_give_a_warning(tmp_path):
    write_deltalake(tmp_path, pa.concat_tables(map(typed.with_test, ["a' OR 'b'='b\\", "c"])), partition_by=["test"])
    for folder in tmp_path.glob("test=*"):
        result = fit_files("local", folder)
        assert result.summary()["input_rows"]["read"] == len(exports.ROWS)
        assert finding(result, "input", "inside_delta_table").empty
    assert "without its log" in "".join(fit_files("local", tmp_path / "test=c" / "*.parquet").warnings)


def test_covariates_in_text_files_are_numbers_or_categories_as_they_look(tmp_path, traffic):
    unit = traffic["advertiser_id"]
    rows = traffic.assign(advertiser_id=unit.astype(str), age=unit % 9, code=(unit % 3).map("{:02}".format))
    rows.to_csv(path := tmp_path / "a.csv", index=False)
    expected = estimate_effects(rows, method="ccl", covariates=["age", "code"]).effects
    assert_same_effects(fit_files("local", path, covariates=["age", "code"]).effects, expected)


@pytest.mark.parametrize("form", typed.FORMS)
def test_typed_files_give_the_clean_estimates_and_sparks_key_types(tmp_path, clean, form):
    path, settings, kinds = typed.write(form, tmp_path)
    source = open_files(engine_named("local"), Location(str(path)), Settings.of(**settings))
    assert source.keys.by | source.keys.unit == kinds | {"advertiser_id": "string"}
    effects = to_pandas(fit_files("local", path, **settings).effects).drop(columns=list(kinds))
    assert_same_effects(effects, clean)


def test_large_integers_in_json_are_not_rounded(tmp_path):
    rows = [{"advertiser_id": 2**64 + unit, "bucket": bucket, "z": 1} for unit in (1, 2) for bucket in (0, 1)]
    path = saved(tmp_path, "a.json", "\n".join(map(json.dumps, rows)).encode())
    assert set(fit_files("local", path, value="z").effects["advertiser_id"].to_pylist()) == {
        Decimal(2**64 + 1),
        Decimal(2**64 + 2),
    }


def test_a_malformed_json_line_is_not_dropped(engine, tmp_path):
    content = exports.ROWS.to_json(orient="records", lines=True) + '{"advertiser_id": \n'
    with pytest.raises(DataError, match="end-of-input" if engine == "spark" else "Line 321 .* is malformed"):
        fit_files(engine, saved(tmp_path, "a.jsonl", content.encode()))


DAMAGED = {
    "cut.parquet": lambda: exports.ROWS.to_parquet()[:-20],
    "holed.parquet": lambda: (whole := exports.ROWS.to_parquet())[:10] + bytes(900) + whole[910:],
    "cut.orc": lambda: exports.ROWS.to_orc()[:-20],
    "cut.csv.gz": lambda: gzip.compress(exports.CLEAN.encode())[:-200],
    "plain.csv.gz": exports.CLEAN.encode,
}


@pytest.mark.parametrize("name", DAMAGED)
def test_a_damaged_file_is_bad_data(tmp_path, name):
    with pytest.raises(DataError, match=f"{name} cannot be read"):
        fit_files("local", saved(tmp_path, name, DAMAGED[name]()))


def test_a_nested_column_stops_a_run_only_if_it_is_used(tmp_path, clean):
    exports.ROWS.assign(tags=[["a"]] * len(exports.ROWS)).to_parquet(path := tmp_path / "a.parquet")
    assert_same_effects(fit_files("local", path).effects, clean)
    with pytest.raises(DataError, match=r"'tags' has the type list.*plain values"):
        fit_files("local", path, by="tags")


def test_files_that_only_spark_can_decode_are_left_to_it(tmp_path):
    with pytest.raises(NeedsSparkError, match="snappy"):
        fit_files("local", saved(tmp_path, "a.csv.snappy", b"x"))
    with pytest.raises(NeedsSparkError, match="single quotes"):
        fit_files("local", saved(tmp_path, "a.json", b"{'bucket': 1}"))


def test_a_delta_input_is_read_at_one_recorded_version(engine, cli, tmp_path, clean):
    path, rows = str(tmp_path / "in"), pa.Table.from_pandas(exports.ROWS)
    write_deltalake(path, rows, partition_by=["arm"])
    settings, opener = Settings(method="ccl"), engine_named(engine)
    opened = open_files(opener, Location(path), settings)
    write_deltalake(path, rows, mode="append")
    run = fit(pack(opened), choose(settings))
    assert finding(run, "input_rows", "read")["value"].item() == len(exports.ROWS)
    assert opener.open(Location(path), settings).record["input_version"] == 1

    command = ["estimate", "--engine", engine, "--input", path, "--output", tmp_path / "out", "--method", "ccl"]
    assert cli(*command, "--input-version", 0)[0] == 0
    assert_same_effects(read_delta(tmp_path / "out" / "effects"), clean)
    models = read_delta(tmp_path / "out" / "models")
    assert json.loads(models.set_index("term")["setting"]["input_version"]) == 0
    assert [cli(*command, "--input-version", version)[0] for version in (9, -1)] == [2, 2]
