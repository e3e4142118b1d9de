"""Buckets that are folded or that belong to one arm, and groups that differ in their control."""

import numpy as np
import pandas as pd
import pytest

from aurora_spark import DataError, aa_test, estimate_effects
from aurora_spark.simulate.ads import AdTraffic
from tests.support import assert_same_effects, assert_same_small_tables, finding, fit_files

METRICS = {"cpc": "cost/clicks", "spend": "cost"}


def split_up(rows, labels):
    """Each row in one of the `labels` that fold into its bucket of four."""
    return rows["bucket"] + 4 * np.random.default_rng(0).integers(labels // 4, size=len(rows))


def owned_90_10():
    rows = AdTraffic(600, treated_share=0.1).tables()[0].to_pandas()
    return rows, rows.assign(bucket=np.where(rows["arm"] == "control", split_up(rows, 36), 36 + rows["bucket"]))


def test_owned_buckets_are_paired_in_order_with_a_note(traffic):
    result = estimate_effects(traffic.assign(bucket=traffic["bucket"] + 4 * (traffic["arm"] != "control")))
    assert_same_effects(result.effects, estimate_effects(traffic).effects)
    assert "4 to the control and 4 to this one" in finding(result, "buckets", "owned")["message"].item()
    assert not result.warnings


def test_unequal_counts_are_folded_and_give_the_planned_split():
    paired, owned = owned_90_10()
    result = estimate_effects(owned, metrics=METRICS)
    expected = estimate_effects(paired, metrics=METRICS, shares={"control": 9, "treatment": 1})
    assert_same_effects(result.effects, expected.effects)
    assert not finding(result, "sample_ratio")["warning"].any()
    assert aa_test(owned, splits=2)["splits"].tolist() == [2, 2]
    overruled = estimate_effects(owned, shares={"control": 1, "treatment": 1})
    assert finding(overruled, "sample_ratio", "treated_share")["warning"].item()


def test_a_total_allows_for_buckets_that_fold_unevenly():
    cells = pd.DataFrame({"bucket": range(7), "arm": ["control"] * 5 + ["b"] * 2, "cost": [1.0] * 5 + [2.0] * 2})
    effects = estimate_effects(
        cells.merge(pd.DataFrame({"advertiser_id": range(20)}), "cross"), metrics={"spend": "cost"}, method="median"
    ).effects
    np.testing.assert_allclose(effects[["control_value", "estimate"]], [[7, 7]] * 20)


@pytest.mark.parametrize("labels", [40, 1000, 5000])
def test_many_buckets_are_folded_on_request(traffic, labels):
    many = traffic.assign(bucket=split_up(traffic, labels))
    found, expected = (estimate_effects(rows, buckets=4, metrics={"cpc": "cost/clicks"}) for rows in (many, traffic))
    if many["bucket"].nunique() == labels:
        assert_same_effects(found.effects, expected.effects)
    np.testing.assert_allclose(found.effects["raw_estimate"], expected.effects["raw_estimate"], atol=1e-12)
    if labels > 256:
        with pytest.raises(DataError, match="Fold them with `buckets=`"):
            estimate_effects(many)


def test_each_group_has_its_own_control(traffic):
    other = traffic.replace({"arm": {"control": "holdout"}})
    rows = pd.concat([traffic.assign(test="a"), other.assign(test="b")])
    effects = estimate_effects(rows, by="test", control=["control", "holdout"], method="ccl").effects
    assert_same_effects(*(effects[effects["test"] == test].drop(columns="test") for test in "ab"))
    warning = finding(estimate_effects(rows, by="test", method="ccl"), "input", "no_control")
    assert set(warning["test"]) == {"b"}
    assert "no control arm" in warning["message"].iloc[0]


def test_a_group_that_the_method_cannot_fit_is_named_and_stops_no_other(engine, traffic, tmp_path):
    small = traffic[traffic["bucket"] < 2]
    pd.concat([traffic.assign(test="a"), small.assign(test="b")]).to_parquet(tmp_path / "in", index=False)
    result = fit_files(engine, tmp_path / "in", by="test", target="variance", method="auroral")
    failed = finding(result, "not_fitted")
    assert set(failed["test"]) == {"b"}
    assert failed["warning"].all()
    assert set(finding(result, "status_count", "ok").query("value > 0")["test"]) == {"a"}
    with pytest.raises(DataError, match="holds out 2 replicates"):
        estimate_effects(small, target="variance", method="auroral")


def test_the_engines_agree_on_owned_buckets(spark, tmp_path):
    owned_90_10()[1].to_parquet(tmp_path / "in")
    local, on_spark = (fit_files(name, tmp_path / "in", metrics=METRICS) for name in ("local", "spark"))
    assert_same_effects(local.effects, on_spark.effects)
    assert_same_small_tables(local.diagnostics, on_spark.diagnostics)
