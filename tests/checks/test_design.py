"""The design is checked and stated: the split of users, the control, and what was dealt to arms."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

from aurora_spark import estimate_effects
from aurora_spark.checks import sample_ratio
from aurora_spark.simulate.ads import AdTraffic
from benchmarks import split_check
from tests.support import finding, fit_files, unwrapped

SPEND = {"spend": "cost"}


def subjects(result):
    return set(result.diagnostics.query("warning")["subject"])


@pytest.mark.parametrize(("change", "warned"), [({}, False), ({"traffic": 3}, False), ({"lost": 0.07}, True)])
def test_the_split_check_warns_of_lost_users_and_not_of_more_traffic(change, warned):
    assert {split_check.warns(split_check.visits(seed, **change)) for seed in range(5)} == {warned}


def test_it_counts_each_groups_distinct_users(engine, tmp_path):
    logs = [split_check.visits(0).assign(test=0), split_check.visits(1, lost=0.07).assign(test=1)]
    for part in range(3):
        pd.concat(logs)[part::3].to_parquet(tmp_path / f"{part}.parquet", index=False)
    result = fit_files(
        engine, tmp_path, user="user_id", by="test", metrics={"n": "count(*)"}, method="mean", partitions=5
    )
    found = finding(result, "sample_ratio").sort_values("test")
    assert found["value"].tolist() == pytest.approx([log.drop_duplicates("user_id")["arm"].mean() for log in logs])
    assert found["warning"].tolist() == [False, True]


@pytest.mark.parametrize("treated", [5, 60, 66, 67, 100, 136, 140, 400])
def test_it_is_the_exact_binomial_test(treated):
    tails = (binomtest(treated, 1000, 0.1, side).pvalue for side in ("less", "greater"))
    assert sample_ratio.of_users(1000 - treated, treated, 0.1).warning == (2 * min(tails) < sample_ratio.ALARM)


def test_a_split_that_cannot_be_checked_is_noted(traffic):
    summary = estimate_effects(traffic.drop(columns="impressions"), method="mean").summary()
    assert "no column counts exposure" in "".join(summary["notes"])


def test_the_summary_names_the_control_and_the_split(job, traffic, tmp_path):
    traffic.replace({"arm": {"control": "Baseline"}}).to_parquet(tmp_path / "in")
    flags = ["--control", "baseline", "--control", "absent", "--share", "baseline=1", "--share", "treatment=1"]
    summary = job("in", *flags, "--verbose")
    assert summary["controls"] == ["Baseline"]
    assert summary["design"].startswith(
        "The control is 'Baseline'. The planned split is 'Baseline' 1 to 'treatment' 1."
    )
    assert f"design {summary['design']}" in unwrapped(summary["printed"])


@pytest.mark.parametrize(
    ("arms", "settings", "warned"),
    [
        (["baseline", "test", "false"], {}, True),
        (["0", "A", "B"], {}, True),
        (["0", "A", "B"], {"control": 0}, False),
        (["0", "1", "2"], {}, False),
        (["False", "True"], {}, False),
        (["control", "test", "false"], {}, False),
    ],
)
def test_a_control_that_is_a_guess_is_warned_of(traffic, arms, settings, warned):
    rows = pd.concat([traffic.query("arm == 'control'").assign(arm=arm) for arm in arms])
    assert ("guessed_control" in subjects(estimate_effects(rows, method="mean", **settings))) == warned


def test_units_dealt_to_arms_are_warned_of(engine, traffic, tmp_path):
    kept = (traffic["advertiser_id"] % 2 == (traffic["arm"] == "control")) | (traffic["advertiser_id"] % 10 == 0)
    traffic[kept].to_parquet(tmp_path / "in.parquet")
    assert "units_in_both_arms" in subjects(fit_files(engine, tmp_path / "in.parquet", metrics=SPEND))


def test_units_dealt_to_buckets_or_given_as_users_are_warned_of(traffic):
    by_unit = traffic.assign(bucket=traffic["advertiser_id"] % 4)
    assert "units_in_several_buckets" in subjects(estimate_effects(by_unit, metrics=SPEND, method="mean"))
    accounts = traffic.assign(account=traffic["advertiser_id"], arm=traffic["advertiser_id"] % 2)
    assert "units_in_both_arms" in subjects(estimate_effects(accounts, user="account", metrics=SPEND, method="mean"))


@pytest.mark.parametrize("settings", [{"click_rate": 0.0003}, {"treated_share": 0.02}, {"buckets": 2}, {"units": 40}])
def test_sparse_and_uneven_experiments_pass_the_check_of_the_design(settings):
    for seed in np.arange(5):
        rows = AdTraffic(**{"units": 1000, "seed": int(seed)} | settings).tables()[0]
        assert not finding(estimate_effects(rows, metrics=SPEND, method="mean"), "design")["warning"].any()
