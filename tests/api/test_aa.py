import json

import numpy as np
import pandas as pd
import pytest

from aurora_spark import DataError, SettingsError, aa_test, estimate_effects
from aurora_spark.run.aa import deals
from aurora_spark.text.answer import headlines
from aurora_spark.text.sentences import claims_an_effect
from benchmarks import shared_noise
from tests.support import assert_same_effects, read_delta


def test_it_is_the_estimate_on_the_control_dealt_by_hand(traffic):
    control, counts = traffic[traffic["arm"] == "control"], []
    for deal in deals(np.ones(4, dtype=bool), 0.5, 10, 0):
        arm, bucket, source = (pd.Series(index) for index in np.nonzero(deal))
        rows = control.assign(
            arm=control["bucket"].map(arm.set_axis(source)), bucket=control["bucket"].map(bucket.set_axis(source))
        )
        effects = estimate_effects(rows, level=0.05).effects.dropna(subset="raw_estimate")
        counts.append(effects.eval("ci_lower > 0 or ci_upper < 0").groupby(effects["metric"]).agg(["sum", "size"]))
    found, total = aa_test(traffic, level=0.05).set_index("metric"), sum(counts)
    assert total["sum"].sum() > 0
    np.testing.assert_allclose(found["called_share"], total["sum"] / total["size"], atol=0.002)
    np.testing.assert_allclose(found["units"], total["size"] / 3, atol=0.5)
    assert found["splits"].tolist() == [3, 3]


def test_treated_rows_play_no_part(traffic):
    pd.testing.assert_frame_equal(aa_test(traffic[traffic["arm"] == "control"]), aa_test(traffic))


@pytest.mark.parametrize(
    ("k", "share", "sizes", "n"), [(4, 0.5, [2, 2], 3), (5, 0.5, [3, 2], 10), (20, 0.1, [18, 2], 12)]
)
def test_deals_differ_use_each_bucket_once_and_follow_the_split(k, share, sizes, n):
    used = np.append(np.ones(k, dtype=bool), False)
    found = deals(used, share, 12, 0)
    assert len({tuple(deal[1].sum(axis=0)) for deal in found}) == n
    for deal in found:
        assert deal.sum(axis=(1, 2)).tolist() == sizes
        assert (deal.sum(axis=(0, 1)) == used).all()
        assert deal.any(axis=2).all()


def test_it_exposes_buckets_that_are_not_alike(traffic):
    # Each advertiser's prices drift between two periods, and the buckets are those periods' halves.
    drift = np.random.default_rng(0).lognormal(0, 1, 1500)[traffic["advertiser_id"]]
    rows = traffic.assign(cost=traffic["cost"] * np.where(traffic["bucket"] < 2, drift, 1))
    found = aa_test(rows).set_index("metric")
    assert found.loc["cpc", "called_share"] > 0.05 > found.loc["ctr", "worst_share"]


def test_it_counts_the_splits_in_which_a_run_has_calls_or_claims_an_effect(traffic):
    drift = np.random.default_rng(0).lognormal(0, 0.3, 1500)[traffic["advertiser_id"]]
    control = traffic.assign(cost=traffic["cost"] * np.where(traffic["bucket"] < 2, drift, 1)).query("arm == 'control'")
    runs = []
    for deal in deals(np.ones(4, dtype=bool), 0.5, 10, 0):
        arm, bucket, source = np.nonzero(deal)
        places = np.argsort(source)[control["bucket"]]
        result = estimate_effects(control.assign(arm=arm[places], bucket=bucket[places]))
        for one in headlines(result.diagnostics, ()):
            runs.append({"metric": one.scope["metric"], "calls": any(one.calls), "claims": claims_an_effect(one)})
    found = aa_test(control).set_index("metric")[["splits_with_calls", "splits_with_effect"]]
    assert found.to_numpy().tolist() == pd.DataFrame(runs).groupby("metric").sum().to_numpy().tolist()
    assert (found["splits_with_calls"] > 0).tolist() == [True, False]


def test_pooled_groups_learn_only_from_their_own_split(traffic):
    rows = traffic.assign(test=traffic["advertiser_id"] % 10)
    found = aa_test(rows, by="test", pool=True)
    assert (found["splits"] == 3).all() and found["splits_with_calls"].sum() <= 0.1 * found["splits"].sum()


def test_real_orders_give_few_calls(retail_path):
    case = shared_noise.dealt(lambda: shared_noise.retail_orders(retail_path), 0, buckets=8)
    assert aa_test(case.rows, splits=5, **case.settings)["called_share"].item() < 0.05


def test_a_row_for_each_group_and_metric_and_a_note_where_there_is_no_answer(traffic):
    groups = {
        "few buckets": traffic[traffic["bucket"] < 3],
        "few units": traffic[traffic["advertiser_id"] < 5],
        "two treatments": pd.concat([traffic, traffic[traffic["arm"] != "control"].assign(arm="other")]),
    }
    found = aa_test(pd.concat(rows.assign(test=name) for name, rows in groups.items()), by="test", splits=1)
    assert found[["test", "metric"]].to_numpy().tolist() == [[name, m] for name in groups for m in ("cpc", "ctr")]
    assert found["called_share"].notna().tolist() == [False] * 4 + [True] * 2
    assert "at least 4 buckets" in found["note"][0]
    assert "10 are needed" in found["note"][2]
    assert aa_test(traffic, method="auroral", splits=1)["note"].tolist() == ["auroral gives no intervals."] * 2


@pytest.mark.parametrize("given", [{"splits": 0}, {"splits": 1.5}, {"value": "cost"}, {"target": "variance"}])
def test_settings_that_make_no_aa_test_are_refused(traffic, given):
    with pytest.raises(SettingsError, match=f"`{next(iter(given))}=`"):
        aa_test(traffic, **given)


def test_too_few_control_buckets_are_refused(traffic):
    with pytest.raises(DataError, match="at least 4 buckets"):
        aa_test(traffic.query("arm != 'control' or bucket < 3"))


def test_the_command_agrees_with_pandas(cli, engine, traffic, traffic_file, tmp_path):
    status, printed = cli(
        "aa", "--engine", engine, "--input", traffic_file, "--level", 0.05, "--summary-json", tmp_path / "aa.json"
    )
    expected = aa_test(traffic, level=0.05)
    assert (status, f"Engine: {engine}, since" in printed) == (0, True)
    assert f"ctr: {expected['called_share'][1]:.1%} of {expected['units'][1]:,} units over 3 splits" in printed
    found = pd.DataFrame(json.loads((tmp_path / "aa.json").read_text())["calls"])
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def test_real_orders_as_an_aa_test_on_spark(spark, cli, retail_path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = shared_noise.dealt(lambda: shared_noise.retail_orders(retail_path), seed=0, effects=False)
    case.rows.to_parquet(tmp_path / "in.parquet")
    flags = ["--input", "in.parquet", "--output", "out", "--unit", "unit", "--metric", "mean=numerator/denominator"]
    status, printed = cli("estimate", "--engine", "spark", *flags)
    assert status == 0, printed
    effects = read_delta(tmp_path / "out" / "effects")
    assert effects.eval("ci_lower > 0 or ci_upper < 0").mean() < 0.05
    assert_same_effects(effects, estimate_effects(case.rows, **case.settings).effects)
