import numpy as np
import pandas as pd
import pytest

from aurora_spark import estimate_effects, estimate_means
from aurora_spark.checks import noise_support
from aurora_spark.core.groups import Groups
from aurora_spark.core.passes import merge
from tests.methods.noise.test_views import block_of
from tests.support import finding, page_text

CTR, CPC = {"ctr": "clicks/impressions"}, {"cpc": "cost/clicks"}


def assert_withheld(result, cause):
    effects = result.effects
    assert np.isfinite(effects["estimate"]).all()
    assert effects[["std_error", "ci_lower", "ci_upper", "prob_positive"]].isna().all(axis=None)
    assert set(effects["status"]) <= {"unknown_noise", "no_data"}
    assert {name: n for name, n in result.summary()["statuses"].items() if n} == dict(effects["status"].value_counts())
    assert [cause in warning for warning in result.warnings if "No intervals" in warning] == [True]
    assert finding(result, "overall_effect")["ci_lower"].isna().all()


def test_no_events_at_all(traffic):
    result = estimate_effects(traffic.assign(clicks=0), metrics=CTR)
    assert_withheld(result, "no events")
    assert not result.effects["estimate"].any()


def test_a_handful_of_events(traffic):
    result = estimate_effects(traffic.assign(clicks=traffic.index.isin([5, 900, 7000]).astype(int)), metrics=CTR)
    assert_withheld(result, "Only 3 of the units have any events")


def test_every_unit_pays_its_own_fixed_price(traffic):
    price = np.random.default_rng(0).choice([0.1, 0.35, 2.2], 1500)[traffic["advertiser_id"]]
    result = estimate_effects(traffic.assign(cost=(traffic["clicks"] * price).round(2)), metrics=CPC)
    assert_withheld(result, "Prices may be fixed")
    np.testing.assert_allclose(result.effects["estimate"], 0, atol=1e-12)


@pytest.mark.parametrize("sources", [[0, 0, 0, 0], [0, 1, 0, 1], [0, 1, 2, 0]])
def test_buckets_that_are_copies(traffic, sources):
    rows = pd.concat(traffic[traffic["bucket"] == source].assign(bucket=j) for j, source in enumerate(sources))
    assert_withheld(estimate_effects(rows, metrics=CPC), f"Buckets '0' and '{sources.index(0, 1)}'")


def test_copies_in_one_arm_are_named(traffic):
    control = traffic.query("arm == 'control' and bucket == 0")
    rows = pd.concat([traffic.query("arm != 'control'"), *(control.assign(bucket=j) for j in range(4))])
    assert any("copies of each other in the control arm" in text for text in estimate_effects(rows).warnings)


def test_only_the_metric_at_fault_loses_its_intervals(traffic):
    effects = estimate_effects(traffic.assign(cost=0.0)).effects
    assert effects.groupby("metric")["ci_lower"].count().to_dict() == {"cpc": 0, "ctr": len(effects) // 2}


@pytest.mark.parametrize("rate", [0.03, 0.5, 0.97])
def test_buckets_that_agree_by_chance_are_not_copies(rate):
    for seed in range(10):
        z = np.random.default_rng(seed).random((30, 40)) < rate
        assert finding(estimate_means(z, "mean"), "copied_buckets").empty


def test_likeness_does_not_depend_on_how_units_are_split_into_blocks():
    top = np.random.default_rng(0).gamma(1, size=(2, 3, 50))
    block = block_of(top, np.ones_like(top))
    parts = (
        noise_support.likeness(block.take(span), Groups.of(block).take(span)) for span in (slice(20, 50), slice(0, 20))
    )
    for merged, whole in zip(merge(*parts), noise_support.likeness(block, Groups.of(block)), strict=True):
        np.testing.assert_array_equal(merged, whole)


def test_a_run_without_intervals_is_published_and_reported(cli, traffic, tmp_path):
    traffic.assign(cost=0.0).to_parquet(tmp_path / "in.parquet")
    flags = ["--input", tmp_path / "in.parquet", "--output", tmp_path / "out", "--report", tmp_path / "report.html"]
    status, printed = cli("estimate", *flags)
    assert (status, "cpc: The metric has no events" in printed) == (0, True)
    assert "whose noise is unknown" in page_text(tmp_path / "report.html")
