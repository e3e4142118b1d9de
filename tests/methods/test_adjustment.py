"""The adjustment for an earlier period."""

import numpy as np
import pandas as pd
import pytest

from aurora_spark import DataError, SettingsError, aa_test, estimate_effects, evaluate
from aurora_spark.simulate.ads import AdTraffic
from benchmarks import inputs, logs
from tests.support import assert_same_effects, assert_same_small_tables, finding, read_delta

CPC = {"metrics": {"cpc": "cost/clicks"}}


@pytest.fixture(scope="module")
def periods():
    """The experiment and the time before it, in which each cell keeps a habit of price."""
    now, earlier = (
        AdTraffic(500, effects=effects, large=True, seed=seed).tables()[0].to_pandas()
        for effects, seed in (("dense", 1), ("none", 2))
    )
    habit = np.random.default_rng(0).lognormal(0, 0.2, len(now))
    return now.assign(cost=now["cost"] * habit), earlier.assign(cost=earlier["cost"] * habit)


def means(job, seeds=4):
    rows = pd.DataFrame([row for seed in range(seeds) for row in job(seed)])
    return rows.groupby("variant").mean(numeric_only=True)


@pytest.mark.parametrize(
    "job",
    [
        lambda seed: inputs.habits(False, 0.5, 4, seed),
        lambda seed: inputs.habits(True, 0.1, 4, seed),
        lambda seed: inputs.loyal(0.5, 4, seed),
    ],
    ids=["positive", "signed 90/10", "sparse total"],
)
def test_it_gains_what_halving_the_noise_would_and_costs_nothing_if_useless(job):
    found = means(job)
    error = found["weighted error"]
    assert error["plain"] - error["before"] >= 0.75 * (error["plain"] - error["halved"])
    assert error["useless"] <= 1.02 * error["plain"]
    assert found["covered"].min() >= 0.91
    assert found[inputs.FIFTHS].min().min() >= 0.85


def test_intervals_hold_on_real_orders_split_at_mid_year(retail_path):
    first, second = logs.retail_halves(retail_path)
    rows = []
    for seed in range(4):
        deal = logs.Deal.draw(logs.retail_pool(retail_path, seed), seed, 0.5, 4)
        rows += inputs.measure(deal.case(second), "before", before=deal.rows(first.rows, lifted=False))
    assert pd.DataFrame(rows).groupby("metric")["covered"].mean().min() >= 0.91


def test_noise_that_all_units_share_is_removed_though_no_unit_shows_it_alone():
    rng = np.random.default_rng(0)
    unit, bucket, arm = (index.ravel() for index in np.indices((2000, 10, 2)))
    shared = rng.normal(0, 0.2, (10, 2))[bucket, arm]
    now, earlier = (
        pd.DataFrame({"advertiser_id": unit, "bucket": bucket, "arm": arm, "clicks": 1}).assign(
            cost=shared + rng.normal(0, 1, len(unit))
        )
        for _ in range(2)
    )
    results = [estimate_effects(now, before=one) for one in (None, earlier)]
    plain, adjusted = (finding(result, "overall_effect") for result in results)
    width = adjusted["std_error"].item() / plain["std_error"].item()
    assert finding(results[1], "before", "overall_variance_removed")["value"].item() == pytest.approx(1 - width**2)
    assert f"The overall interval is {1 - width:.0%} narrower." in " ".join(results[1].summary()["notes"])
    assert adjusted["std_error"].item() < plain["std_error"].item() / 3
    assert adjusted["ci_lower"].item() < 0 < adjusted["ci_upper"].item()


@pytest.mark.parametrize("metric", ["clicks", "clicks/impressions"])
def test_shared_noise_is_removed_without_bias_from_a_small_arm_with_rare_events(metric):
    unit, bucket, arm = (index.ravel() for index in np.indices((2000, 10, 2)))
    impressions, lifts = np.where(arm, 1, 19) * np.ceil(3000 / (unit + 10)).astype(int), []
    for rng in map(np.random.default_rng, range(4)):
        rate = 0.01 * np.exp(rng.normal(0, 0.2, (10, 2)) / [19**0.5, 1])[bucket, arm]
        cells = pd.DataFrame({"advertiser_id": unit, "bucket": bucket, "arm": arm, "impressions": impressions})
        now, earlier = (cells.assign(clicks=rng.binomial(impressions, rate)) for _ in range(2))
        result = estimate_effects(now, before=earlier, metrics={"m": metric}, shares={0: 19, 1: 1}, method="aggregate")
        assert result.models.query("term == 'common_sd'")["value"].item() > 0
        lifts.append(finding(result, "overall_lift")["value"].item())
    assert np.mean(lifts) == pytest.approx(0, abs=0.05)


def test_a_common_slope_that_is_barely_significant_removes_next_to_nothing():
    unit, bucket, arm = np.indices((2000, 10, 2)).reshape(3, -1)
    habit, rest = (one - one.mean() for one in np.random.default_rng(0).normal(size=(2, 10)))
    rest -= habit * (rest @ habit) / (habit @ habit)
    habit, rest = habit / habit.std(), rest / rest.std()
    # On 17 degrees of freedom this slope has a t of 3.2, and the least that counts is 2.9.
    cells = pd.DataFrame({"advertiser_id": unit, "bucket": bucket, "arm": arm, "clicks": 1})
    noise = np.random.default_rng(1).normal(0, 0.1, (2, len(unit)))
    now, earlier = (
        cells.assign(
            cost=0.01 * shared[bucket] * (2 * arm - 1) + own - own.reshape(-1, 20).mean(axis=0)[2 * bucket + arm]
        )
        for shared, own in zip((3.2 / 17**0.5 * habit + rest, habit), noise, strict=True)
    )
    result = estimate_effects(now, before=earlier, method="aggregate")
    # The best fit would remove 38%.
    assert 0 < finding(result, "before", "overall_variance_removed")["value"].item() < 0.2


def test_raw_columns_stay_raw_and_absent_units_and_cells_are_handled(periods):
    now, earlier = periods
    gappy = earlier[earlier["advertiser_id"] >= 100].sample(frac=0.9, random_state=0)
    gappy = pd.concat([gappy, earlier[:8].assign(advertiser_id=-1), earlier[:8].assign(arm="old")])
    plain, result = estimate_effects(now, **CPC), estimate_effects(now, before=gappy, **CPC)
    raw = ["advertiser_id", "arm", "raw_estimate", "control_value", "unit_size", "n_replicates"]
    pd.testing.assert_frame_equal(result.effects[raw], plain.effects[raw])
    assert np.isfinite(result.effects[["estimate", "ci_lower", "ci_upper"]]).all(axis=None)
    assert finding(result, "before", "units_matched")["value"].item() == 0.8
    removed, at_best = (
        finding(one, "before", "variance_removed")["value"].item()
        for one in (result, estimate_effects(now, before=earlier, **CPC))
    )
    assert removed / at_best == pytest.approx(0.8 * 0.9, abs=0.05)
    assert finding(result, "before_input_rows", "read")["value"].item() == len(gappy)


def test_a_rate_near_one_is_adjusted_as_its_failures_are():
    rng = np.random.default_rng(0)
    unit, bucket, arm = (index.ravel() for index in np.indices((500, 4, 2)))
    rate = rng.gamma(4, 0.005, len(unit))
    cells = pd.DataFrame({"advertiser_id": unit, "bucket": bucket, "arm": arm, "n": 1000})
    now, earlier = (cells.assign(lost=rng.binomial(1000, rate)).eval("won = n - lost") for _ in range(2))
    effects = estimate_effects(
        now, before=earlier, metrics={"lost": "lost/n", "won": "won/n"}, method="adaptive"
    ).effects
    lost, won = (rows for _, rows in effects.groupby("metric"))
    np.testing.assert_allclose(won[["estimate", "ci_lower"]], -lost[["estimate", "ci_upper"]], atol=1e-8)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda rows, other: rows, "same sums"),
        (lambda rows, other: other, "already differ"),
        (lambda rows, other: other.assign(advertiser_id=-1), "No unit has data"),
    ],
)
def test_an_overlapping_or_unrelated_period_warns_and_changes_nothing(change, words):
    rows = AdTraffic(500, buckets=8, large=True).tables()[0].to_pandas()
    now, other = rows[rows["bucket"] < 4], rows[rows["bucket"] >= 4].eval("bucket = bucket - 4")
    result = estimate_effects(now, before=change(now, other), **CPC)
    assert words in "".join(result.warnings)
    assert_same_effects(result.effects, estimate_effects(now, **CPC).effects)


def test_aa_tests_and_scores_use_it(periods):
    now, earlier = periods
    assert aa_test(now, before=earlier, splits=3, **CPC)["called_share"].item() <= 0.05
    truth = AdTraffic(500, large=True, seed=1).tables()[0].to_pandas()
    plain, adjusted = (evaluate(now, truth, before=one, method="mean", **CPC)["mse"] for one in (None, earlier))
    assert adjusted[0] == pytest.approx(plain[0])
    assert adjusted[1] < plain[1] / 2


def test_faults_say_which_period_they_are_in(periods):
    now, earlier = periods
    for bad, words in [
        (earlier.drop(columns="cost"), "no column 'cost'"),
        (earlier.assign(clicks=-1), "negative denominator"),
        (earlier.assign(advertiser_id="x"), "not of the experiment's type"),
        (earlier[:0], "no rows"),
    ]:
        with pytest.raises(DataError, match=f"In the earlier period: .*{words}"):
            estimate_effects(now, before=bad, **CPC)
    with pytest.raises(SettingsError, match="drop `target=`"):
        estimate_effects(now, before=earlier, target="variance")


def test_the_flags_give_the_librarys_result_on_both_engines(spark, cli, periods, tmp_path):
    now, earlier = (rows.rename(columns={"bucket": "user"}).assign(age=rows["advertiser_id"] % 5) for rows in periods)
    now.to_parquet(tmp_path / "now")
    earlier.drop(columns=["age", "impressions"]).to_csv(tmp_path / "before.csv", index=False)
    pd.concat([now.assign(day=2), earlier.assign(day=1)]).to_parquet(tmp_path / "both", index=False)
    expected = estimate_effects(now, before=earlier, bucket="user", covariates="age", **CPC)
    common = ["estimate", "--bucket", "user", "--metric", "cpc=cost/clicks", "--covariate", "age", "--run-id", "a"]
    files = ["--input", tmp_path / "now", "--before-input", tmp_path / "before.csv"]
    runs = {
        "local": [*files, "--engine", "local"],
        "spark": [*files, "--engine", "spark"],
        "filtered": ["--input", tmp_path / "both", "--where", "day = 2", "--before-where", "day = 1"],
    }
    for name, flags in runs.items():
        status, printed = cli(*common, *flags, "--output", tmp_path / name)
        assert status == 0, printed
        assert_same_effects(read_delta(tmp_path / name / "effects"), expected.effects, 1e-6)
    assert_same_small_tables(*(read_delta(tmp_path / name / "diagnostics") for name in ("local", "spark")))


def test_one_input_needs_two_different_filters(cli, traffic_file, tmp_path):
    status, printed = cli("estimate", "--input", traffic_file, "--before-where", "day < 3", "--output", tmp_path)
    assert (status, "must come from other rows" in printed) == (2, True)
