"""An event log needs no cleaning first, and no row of it is dropped for its name."""

import json

import numpy as np
import pandas as pd
import pytest

from aurora_spark import estimate_effects
from aurora_spark.simulate.users import UserTraffic
from tests.input import exports
from tests.support import assert_same_effects, finding, fit_files, saved, to_pandas, unwrapped

LOG = UserTraffic(60, users=2000, seed=5).events()[0].to_pandas().astype({"advertiser_id": str, "user_id": str})
SETTINGS = {"user": "user_id", "method": "aggregate"}


def effects_of(rows, **settings):
    return estimate_effects(rows, **SETTINGS | settings).effects


def fit_csv(engine, rows, folder, **settings):
    return fit_files(engine, saved(folder, "log.csv", rows.to_csv(index=False).encode()), **SETTINGS | settings)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_rows_that_lack_a_key_are_left_out_counted_and_warned_of(engine, tmp_path, form):
    log = LOG.assign(test="a")
    spoilt = [
        *(log[:10].assign(arm=arm) for arm in (None, " ", "NULL", "\\N")),
        *(log[:7].assign(user_id=user) for user in (None, "", "null", "undefined")),
        log[:5].assign(advertiser_id=None),
        log[:3].assign(test=None),
        log[:2].assign(advertiser_id=None, user_id=None),
    ]
    rows = pd.concat([*spoilt, log])
    rows.to_parquet(tmp_path / "log", index=False) if form == "parquet" else rows.to_csv(tmp_path / "log", index=False)
    result = fit_files(engine, tmp_path / "log", by="test", **SETTINGS)
    assert_same_effects(result.effects, effects_of(log, by="test"))
    left_out = {"no_arm": 40, "no_user": 28, "no_unit": 7, "no_group": 3}
    assert result.summary()["input_rows"] == left_out | {"read": len(log)}
    assert set(result.diagnostics.query("warning")["subject"]) == set(left_out)


@pytest.mark.parametrize("arms", [{"control": 0.0, "treatment": 1.0}, {"control": False, "treatment": True}])
def test_so_are_null_arms_of_other_types_and_in_buckets(traffic, arms):
    rows = traffic.assign(arm=traffic["arm"].map(arms))
    result = estimate_effects(pd.concat([rows, rows[:9].drop(columns="arm")]), method="mean")
    assert_same_effects(result.effects, estimate_effects(rows, method="mean").effects)
    assert "Left out 9 rows with no arm" in result.warnings[0]


def test_a_word_for_null_is_an_arm_if_the_settings_name_it():
    rows = LOG.replace({"arm": {"control": "null", "treatment": "none"}})
    assert_same_effects(effects_of(rows, control="null").assign(arm="treatment"), effects_of(LOG))


def test_a_unit_that_looks_like_a_null_is_warned_of():
    assert (
        "looks like a null" in estimate_effects(LOG.replace({"advertiser_id": {"7": "NULL"}}), **SETTINGS).warnings[0]
    )
    assert estimate_effects(LOG.replace({"advertiser_id": {"7": "NA"}}), **SETTINGS).warnings == []


def test_each_kind_of_event_may_fill_its_own_columns(engine, tmp_path):
    rows = pd.concat([LOG.drop(columns=["clicks", "cost"]), LOG.query("clicks > 0").drop(columns="impressions")])
    result = fit_csv(engine, rows, tmp_path)
    assert_same_effects(result.effects, effects_of(LOG))
    assert (result.warnings, "counts as zero" in "".join(result.summary()["notes"])) == ([], True)


def test_truth_values_in_text_count_as_one_and_zero(engine, tmp_path):
    rows, words = LOG.eval("converted = clicks > 0"), [("True", "False"), ("TRUE", "false"), ("t", "f"), ("Yes", "no")]
    text = [words[row % 4][not converted] for row, converted in enumerate(rows["converted"])]
    metrics = {"rate": "converted/count(*)"}
    result = fit_csv(engine, rows.assign(converted=text), tmp_path, metrics=metrics)
    assert_same_effects(result.effects, effects_of(rows, metrics=metrics))


def test_no_row_passes_for_a_total_because_of_its_name(engine, tmp_path):
    names = np.array(["control", "total-redesign", "Total", "Summe (neu)"])
    rows = LOG.assign(arm=names[LOG["user_id"].astype(int) % 4]).replace({"advertiser_id": {"7": "Total"}})
    user = next(
        one
        for one in rows.query("arm == 'control'")["user_id"]
        if "Total" not in set(rows["advertiser_id"][rows["user_id"] == one])
    )
    rows = rows.replace({"user_id": {user: "total"}})
    result = fit_csv(engine, rows, tmp_path)
    assert_same_effects(result.effects, effects_of(rows))
    assert (set(to_pandas(result.effects)["arm"]), result.summary()["input_rows"]) == (
        set(names[1:]),
        {"read": len(rows)},
    )
    assert finding(result, "input", "total_user").empty


def test_an_arm_called_total_is_a_total_if_it_is_the_sum_of_the_others(engine, tmp_path):
    rows = exports.ROWS.dropna()
    totals = rows.groupby(["advertiser_id", "bucket"], as_index=False).sum(numeric_only=True).assign(arm="Total")
    result = fit_csv(engine, pd.concat([rows, totals]), tmp_path, user=None, metrics={"spend": "cost"})
    assert_same_effects(result.effects, effects_of(rows, user=None, metrics={"spend": "cost"}))
    assert result.summary()["input_rows"] == {"read": len(rows), "total": len(totals)}


def test_totals_in_a_log_are_skipped_or_warned_of(tmp_path):
    sums = LOG[["impressions", "clicks", "cost"]].sum().to_frame().T
    labelled = [sums.assign(advertiser_id="Total"), sums.assign(advertiser_id="7", user_id="Total", arm="Total")]
    result = fit_csv("local", pd.concat([LOG, sums, *labelled]), tmp_path)
    assert (result.summary()["input_rows"], result.warnings) == ({"read": len(LOG), "total": 3}, [])
    by_arm = LOG.groupby(["advertiser_id", "arm"], as_index=False).sum(numeric_only=True).assign(user_id="Total")
    assert finding(fit_csv("local", pd.concat([LOG, by_arm]), tmp_path), "input", "total_user")["warning"].item()


@pytest.mark.parametrize("command", [["aa", "--splits", 1], ["evaluate", "--truth-input", "other.csv"]])
def test_the_commands_that_write_no_tables_warn_too(cli, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    LOG.to_csv("other.csv", index=False)
    pd.concat([LOG, LOG[:4].assign(arm=None)]).to_csv("log.csv", index=False)
    flags = ["--input", "log.csv", "--user", "user_id", "--method", "mean", "--summary-json", "summary.json"]
    status, printed = cli(*command, *flags)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (status, summary["controls"], "Left out 4 rows with no arm" in printed) == (0, ["control"], True)
    assert summary["warnings"][0] in unwrapped(printed)
