"""Inputs that are large along one axis are read, or meet a stated limit. `benchmarks.awkward_inputs` times them."""

import gzip
import io

import pytest
from openpyxl import load_workbook

from aurora_spark import DataError, estimate_effects
from aurora_spark.engines.local.engine import LocalEngine
from aurora_spark.engines.local.limits import Limits
from aurora_spark.errors import NeedsSparkError
from aurora_spark.input.delimited import parser, workbook
from aurora_spark.input.files.location import Location
from aurora_spark.settings import Settings
from benchmarks import awkward_inputs
from tests.input import exports, typed
from tests.support import assert_same_effects, engine_named, fit_files, saved

MB = 10**6
CSV = exports.CLEAN.encode()


@pytest.fixture(scope="module")
def clean():
    return estimate_effects(exports.ROWS, method="ccl").effects


@pytest.mark.parametrize(("name", "copies"), [("a.csv", 1), ("a.csv", 50), ("a.csv.gz", 50)])
def test_a_line_that_does_not_end_meets_the_limit(engine, tmp_path, name, copies):
    content = CSV * copies + b"x" * 20 * MB
    path = saved(tmp_path, name, gzip.compress(content, 1) if name.endswith(".gz") else content)
    with pytest.raises(DataError, match="a row of over 16 MB, which is the limit"):
        fit_files(engine, path)


@pytest.mark.parametrize("payload", ["x" * 200_000, "x" * 3 * MB, "x\n" * 100_000], ids=["long", "longer", "lines"])
def test_a_long_value_in_an_unused_column_is_ignored(tmp_path, clean, payload):
    exports.ROWS.assign(payload=["", "", payload, *[""] * 317]).to_csv(tmp_path / "a.csv", index=False)
    assert_same_effects(fit_files("local", tmp_path / "a.csv").effects, clean)


def test_a_file_that_is_read_whole_is_measured_decompressed(engine, tmp_path):
    with pytest.raises(DataError, match="over 2 GB, which is the limit"):
        engine_named(engine).open(Location(str(awkward_inputs.huge_multiline(exports.ROWS, tmp_path))), Settings())


def test_compressed_json_is_measured_decompressed(tmp_path):
    with pytest.raises(NeedsSparkError, match="over 2 GB of JSON"):
        fit_files("local", awkward_inputs.huge_json(exports.ROWS, tmp_path))
    path = awkward_inputs.repeated(tmp_path / "b.json.gz", b"", typed.as_json(typed.TABLE), 300 * MB)
    with pytest.raises(NeedsSparkError, match="the JSON files need about"):
        LocalEngine(Limits(1000 * MB)).open(Location(str(path)), Settings())


def test_cells_far_to_the_side_or_below_add_nothing_to_a_sheet(tmp_path, clean):
    book = load_workbook(io.BytesIO(exports.workbook({"Data": exports.ROWS})))
    book.active["XFD1"].number_format = book.active["A100000"].number_format = "0.00"
    book.active["XFC5"] = "a stray remark"
    book.save(path := tmp_path / "a.xlsx")
    assert workbook.first_rows(path.read_bytes(), "a", {"arm"}, None).places == tuple(range(6))
    assert_same_effects(fit_files("local", path).effects, clean)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_small_files_with_their_own_titles_are_parsed_together(tmp_path, monkeypatch, clean, encoding):
    for number in range(80):
        rows = exports.ROWS[number::80]
        text = f"Report {number}\n{rows.drop(columns='bucket').to_csv(index=False)}"
        saved(tmp_path, f"bucket={rows['bucket'].unique().item()}/{number}.csv", text.encode(encoding))
    calls, parse = [], parser.parse
    monkeypatch.setattr(parser, "parse", lambda *arguments: calls.append(1) or parse(*arguments))
    result = fit_files("local", tmp_path)
    assert_same_effects(result.effects, clean)
    assert (len(calls), result.summary()["input_rows"]["title"]) == (1, 80)


def test_small_files_of_one_form_may_still_differ_in_their_decimal_marks(tmp_path, clean):
    for number in range(4):
        exports.ROWS[number::4].to_csv(tmp_path / f"{number}.csv", index=False, sep=";", decimal=".,"[number % 2])
    assert_same_effects(fit_files("local", tmp_path).effects, clean)


def nested(depth):
    rows = typed.as_json(typed.TABLE).splitlines()
    return b"\n".join([rows[0][:-1] + b', "deep": ' + b'{"a": ' * depth + b"1" + b"}" * (depth + 1), *rows[1:]])


def test_deeply_nested_json_is_ignored_or_refused(engine, tmp_path, clean):
    assert_same_effects(fit_files(engine, saved(tmp_path, "a.json", nested(70))).effects, clean)
    for depth in (1500, 200_000):
        with pytest.raises(DataError, match=r"(?i)nest") as refusal:
            fit_files(engine, saved(tmp_path, f"{depth}.json", nested(depth)))
        assert refusal.value.exit_status == 2
