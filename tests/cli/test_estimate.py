import json
import re

import pandas as pd
import pytest

from aurora_spark import estimate_effects, evaluate
from aurora_spark.cli import build_parser, main
from aurora_spark.cli.flags.config_file import apply_config
from aurora_spark.cli.flags.shared_flags import settings_from
from aurora_spark.input.files.location import Found
from aurora_spark.simulate.ads import AdTraffic
from aurora_spark.wording import without_secrets
from tests.engines.local.test_engine import BAD_DATA
from tests.support import assert_same_effects, fit_files, read_delta, with_defaults


@pytest.mark.parametrize("fault", BAD_DATA)
def test_bad_data_exits_with_2_and_writes_nothing(cli, traffic, tmp_path, fault):
    spoil, message = BAD_DATA[fault]
    spoil(traffic).to_parquet(tmp_path / "in.parquet")
    status, printed = cli("estimate", "--input", tmp_path / "in.parquet", "--output", tmp_path / "out")
    assert status == 2
    assert re.search(message.replace("advertiser_id=0", "advertiser_id="), printed)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--where", "nope > 1"], "--where 'nope > 1' is not valid"),
        (["--where", "bucket >"], "is not valid"),
        (["--where", "arm > 1"], "could not be read"),
        (["--metric", "m=sum(max(cost))"], "--metric 'max(cost)' is not valid"),
        (["--input", "", "--input-table", "absent"], "cannot be read"),
    ],
)
def test_bad_flags_for_spark_exit_with_2(spark, cli, traffic_file, tmp_path, flags, message):
    from aurora_spark.engines.spark.overrides import temporarily

    with temporarily(spark, {"spark.sql.ansi.enabled": "true"}):
        places = {"--input": traffic_file, "--output": tmp_path / "out"}
        status, printed = cli("estimate", *with_defaults(places, flags), "--engine", "spark")
    assert (status, message in printed, len(printed) < 1000) == (2, True, True), printed


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--format", "delta"], "cannot be read"),
        (["--input-version", "0"], "needs a Delta table"),
        (["--input", "absent"], "does not exist"),
        (["--where", "bucket > 9"], "No input rows pass"),
    ],
)
def test_bad_flags_exit_with_2(engine, cli, traffic_file, tmp_path, flags, message):
    places = {"--input": traffic_file, "--output": tmp_path / "out"}
    status, printed = cli("estimate", "--engine", engine, *with_defaults(places, flags))
    assert (status, message in printed) == (2, True), printed
    assert len(printed) < 1000


@pytest.mark.parametrize("flags", [["--input=other"], ["--level", "0.9", "--level", "0.9"], ["--engine", "local"] * 2])
def test_a_flag_that_takes_one_value_is_refused_when_given_twice(job, traffic_file, tmp_path, flags):
    summary = job(traffic_file, *flags)
    assert summary["error"].startswith(f"{flags[0].partition('=')[0]} is given twice")
    assert (summary["exit_status"], (tmp_path / "out").exists()) == (2, False)


def test_a_config_file_may_not_give_a_flag_under_two_names(job, traffic_file, tmp_path):
    (tmp_path / "a.toml").write_text('run_id = "a"\nrun-id = "b"')
    assert "gives --run-id twice" in job(traffic_file, "--config", "a.toml")["error"]


@pytest.mark.parametrize("address", ["s3a://key:hunter/2@bucket/in", "wasbs://box@host/in?sv=1&sig=hunter2"])
def test_a_password_in_an_address_is_never_shown_or_stored(job, address):
    summary = job(address, "--engine", "local")
    assert "***" in summary["error"] and "hunter" not in str(summary)
    assert "hunter" not in str(Found(None, address, [address], "delta").record)
    assert without_secrets(plain := "hdfs://node:8020/in/layout@2026") == plain


def test_a_run_prints_and_saves_its_summary(cli, traffic, traffic_file, tmp_path):
    flags = [
        "--where",
        "bucket < 3",
        "--metric",
        "price=cost/clicks",
        "--level",
        "0.8",
        "--verbose",
        "--summary-json",
        tmp_path / "s.json",
    ]
    status, printed = cli("estimate", "--input", traffic_file, "--output", tmp_path / "out", *flags)
    expected = estimate_effects(traffic.query("bucket < 3"), metrics={"price": "cost/clicks"}, level=0.8)
    assert_same_effects(read_delta(tmp_path / "out" / "effects"), expected.effects)
    saved = json.loads((tmp_path / "s.json").read_text())
    assert (status, saved["status"], saved["published"], saved["units"]) == (0, "succeeded", True, expected.n_units)
    assert {k: n for k, n in saved["statuses"].items() if n} == expected.effects["status"].value_counts().to_dict()
    assert f"{saved['statuses']['ok']:,} with enough data" in printed
    assert str(tmp_path / "out" / "effects") in printed
    assert (saved["engine"], saved["engine_reason"]) == ("local", "the data are on this machine and under 1 GB")
    assert "engine    local, since the data are on this machine and under 1 GB" in printed


@pytest.mark.parametrize(("flag", "code", "word"), [("--dry-run", 0, "checked"), ("--fail-on-warning", 2, "failed")])
def test_runs_that_must_publish_nothing(cli, traffic_file, tmp_path, flag, code, word):
    flags = [flag, "--share", "control=9", "--share", "treatment=1", "--summary-json", tmp_path / "s.json"]
    status, printed = cli("estimate", "--input", traffic_file, "--output", tmp_path / "out", *flags)
    saved = json.loads((tmp_path / "s.json").read_text())
    assert (status, saved["exit_status"], saved["status"], saved["published"]) == (code, code, word, False)
    assert "against a planned 10.00%" in saved["warnings"][0]
    assert "WARNING" in printed
    assert not (tmp_path / "out").exists()


def test_flags_win_over_the_config_file(tmp_path):
    config = tmp_path / "run.toml"
    config.write_text(
        'input-table = "t"\nunit = ["a", "b"]\nby = "c"\ncontrol = 0\nlevel = 0.9\nrun_id = 2026-01-02\n'
        'dry-run = true\n[metrics]\nm = "x/y"\n'
    )
    args = build_parser().parse_args(["estimate", "--config", str(config), "--unit", "z", "--input", "p"])
    apply_config(args.flags, args)
    found = settings_from(args)
    assert (found.unit, found.by, found.control, found.level, found.run_id) == (("z",), ("c",), "0", 0.9, "2026-01-02")
    assert (found.metrics, args.input, args.input_table, args.dry_run) == ({"m": "x/y"}, "p", None, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [("metod = 'x'", "Did you mean 'method'"), ("level = 'high'", "level cannot be"), ("a b", "TOML"), ("", "--input")],
)
def test_a_bad_config_file_exits_with_2(tmp_path, capsys, text, message):
    (tmp_path / "run.toml").write_text(text)
    assert main(["estimate", "--config", str(tmp_path / "run.toml")]) == 2
    assert message in capsys.readouterr().err


def test_simulate_writes_the_same_data_as_in_process_and_overwrites_nothing(engine, cli, tmp_path):
    command = [
        "simulate",
        "--engine",
        engine,
        "--units",
        12_000,
        "--buckets",
        2,
        "--output",
        tmp_path / "in",
        "--truth",
        tmp_path / "truth",
    ]
    assert cli(*command)[0] == 0
    for name, table in zip(("in", "truth"), AdTraffic(12_000, 2).tables(), strict=True):
        found, expected = (
            f.sort_values(table.column_names, ignore_index=True)
            for f in (read_delta(tmp_path / name), table.to_pandas())
        )
        assert found.equals(expected)
    assert cli(*command)[0] == 2


@pytest.mark.parametrize("kind", ["parquet", "orc", "csv", "json"])
def test_simulated_files_hold_every_digit(cli, tmp_path, kind):
    assert cli("simulate", "--units", 300, "--format", kind, "--output", tmp_path / "in")[0] == 0
    expected = estimate_effects(AdTraffic(300).tables()[0].to_pandas(), method="mean").effects
    found = fit_files("local", tmp_path / "in", method="mean").effects.to_pandas().astype({"advertiser_id": int})
    assert_same_effects(found, expected, tolerance=1e-14)


def test_evaluate_matches_keys_held_as_text_in_one_period(cli, traffic, tmp_path):
    first, second = traffic[traffic["bucket"] < 2], traffic[traffic["bucket"] >= 2]
    first.to_parquet(tmp_path / "a.parquet")
    second.to_csv(tmp_path / "b.csv", index=False)
    flags = [
        "--input",
        tmp_path / "a.parquet",
        "--truth-input",
        tmp_path / "b.csv",
        "--summary-json",
        tmp_path / "s.json",
    ]
    assert cli("evaluate", "--method", "ccl", *flags)[0] == 0
    saved = json.loads((tmp_path / "s.json").read_text())
    assert saved["engine"] == "local"
    pd.testing.assert_frame_equal(pd.DataFrame(saved["scores"]), evaluate(first, second, method="ccl"))
    second.assign(advertiser_id="x").to_csv(tmp_path / "b.csv", index=False)
    status, printed = cli("evaluate", "--method", "ccl", *flags)
    assert (status, "is bigint in one period and string in the other" in printed) == (2, True)


def test_evaluate_splits_one_input_and_refuses_to_score_against_itself(cli, traffic_file):
    split = ["--where", "bucket < 2", "--truth-where", "bucket >= 2"]
    status, printed = cli("evaluate", "--input", traffic_file, "--method", "ccl", *split)
    assert (status, len(re.findall(r"ccl +\S+ +-\d+\.\d% ± ", printed))) == (0, 2)
    assert cli("evaluate", "--input", traffic_file)[0] == 2
