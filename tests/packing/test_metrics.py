"""Formulas, totals, and the count that the sample-ratio check reads."""

import numpy as np
import pandas as pd
import pytest

from aurora_spark import DataError, SettingsError, aa_test, estimate_effects
from aurora_spark.input.formulas import Formula, readings
from aurora_spark.simulate.ads import AdTraffic
from benchmarks import logs
from benchmarks.inputs import FIFTHS, totals
from tests.support import finding

SPEND = {"spend": "cost"}


@pytest.mark.parametrize(
    ("text", "formula"),
    [
        ("a", Formula("a", None)),
        ("1000*a/b", Formula("a", "b", 1000)),
        ("a / b * 100", Formula("a", "b", 100)),
        ("a/(b/1000)", Formula("a", "b", 1000)),
        ("sum(a)/1e6", Formula("a", None, 1e-6)),
        ("a/c/b", Formula("a/c", "b")),
        ("`a/c`", Formula("a/c", None)),
    ],
)
def test_formulas(text, formula):
    assert readings(text, {"a", "b", "a/c"}.__contains__) == {formula}


@pytest.mark.parametrize("text", ["cost*clicks", "0*cost", "-1*cost", "1/cost", "cost+clicks", "cost/", "7"])
def test_what_is_no_formula_is_refused(traffic, text):
    with pytest.raises((SettingsError, DataError), match=r"must read|no column"):
        estimate_effects(traffic, metrics={"m": text})


@pytest.mark.parametrize("numerator", ["clicks", "misses"])
def test_a_factor_scales_estimates_and_intervals(traffic, numerator):
    rows = traffic.assign(misses=traffic["impressions"] - traffic["clicks"])
    metrics = {"rate": f"{numerator}/impressions", "percent": f"100*{numerator}/impressions"}
    effects = estimate_effects(rows, metrics=metrics).effects.set_index("metric")[["estimate", "ci_lower", "ci_upper"]]
    np.testing.assert_allclose(effects.loc["percent"], 100 * effects.loc["rate"], rtol=1e-5, atol=1e-7)


def test_a_total_stands_for_all_of_the_traffic_and_an_absent_cell_is_zero():
    rows = pd.DataFrame(
        [(1, 0, "control", 9.0), (1, 1, "control", 18.0), (1, 1, "b", 4.0), (2, 0, "b", 1.0), (2, 1, "b", None)],
        columns=["advertiser_id", "bucket", "arm", "cost"],
    )
    result = estimate_effects(rows, metrics=SPEND, shares={"control": 90, "b": 10}, method="aggregate")
    columns = ["control_value", "raw_estimate", "n_replicates", "unit_size"]
    np.testing.assert_allclose(result.effects[columns], [[30, 10, 2, 31], [0, 10, 2, 1]])
    assert finding(result, "overall_effect")["value"].item() == pytest.approx(20)


def test_a_total_warns_of_an_uneven_split_that_it_was_not_told_of():
    rows = AdTraffic(300, treated_share=0.1).tables()[0].drop_columns("impressions")
    assert "every effect is wrong" in "".join(estimate_effects(rows, metrics=SPEND).warnings)
    told = {"metrics": SPEND, "shares": {"control": 9, "treatment": 1}}
    assert "every effect is wrong" not in "".join(estimate_effects(rows, **told).warnings)
    assert aa_test(rows, splits=2, **told)["called_share"].item() <= 0.05


def test_a_metric_with_impressions_on_top_leaves_the_sample_ratio_check_on():
    rows = AdTraffic(300, treated_share=0.4).tables()[0]
    metrics = {"ctr": "clicks/impressions", "inverse": "impressions/clicks"}
    assert finding(estimate_effects(rows, metrics=metrics), "sample_ratio", "treated_share")["warning"].item()
    alone = estimate_effects(rows, metrics={"inverse": "impressions/clicks"})
    assert "sample-ratio check is skipped" in finding(alone, "input", "exposure")["message"].item()


@pytest.mark.parametrize("share", [0.5, 0.1])
@pytest.mark.parametrize("source", ["users", "retail"])
def test_intervals_for_totals_hold_on_shared_noise(request, source, share):
    def make(seed, effects=True):
        if source == "users":
            return logs.visits(seed, share, effects, units=1000)
        pool = logs.retail_pool(request.getfixturevalue("retail_path"), seed)
        return logs.dealt(lambda _: pool, seed, share, effects)

    means = pd.DataFrame([row for seed in range(4) for row in totals(make, 4, seed)]).groupby("variant")
    means = means.mean(numeric_only=True)
    assert means.loc["A/A", "called"] <= 0.05
    assert means.loc["effects", "covered"] >= 0.91
    assert means.loc["effects", FIFTHS].min() >= 0.85
