"""The split of a ratio's overall lift into rate and mix, and into the units' contributions."""

import numpy as np
import pandas as pd
import pytest

from aurora_spark import estimate_effects
from benchmarks import overall
from benchmarks.looks import real_logs
from tests.support import finding

PARTS = ("overall_lift", "lift_from_rate", "lift_from_mix")


def figures(result, metric="cpc", column="value"):
    rows = (finding(result, name).query(f"metric == {metric!r} and segment_column.isna()") for name in PARTS)
    return [one[column].item() if len(one) else None for one in rows]


def literal_rate(rows):
    sums = rows.groupby(["arm", "advertiser_id"])[["cost", "clicks"]].sum().unstack("arm", fill_value=0)
    both = sums[(sums["clicks"] > 0).all(axis=1)]
    levels, shares = both["cost"] / both["clicks"], both["clicks"] / both["clicks"].sum()
    change = shares.mean(axis=1) @ (levels["treatment"] - levels["control"])
    return change / (sums["cost", "control"].sum() / sums["clicks", "control"].sum())


def test_the_rate_and_its_jackknife_are_the_textbooks(traffic):
    result = estimate_effects(traffic, method="aggregate")
    without = np.array([literal_rate(traffic[traffic["bucket"] != bucket]) for bucket in range(4)])
    assert figures(result)[1] == pytest.approx(literal_rate(traffic))
    assert figures(result, column="std_error")[1] == pytest.approx(np.sqrt(3 * without.var()))


@pytest.mark.parametrize("settings", [{}, {"sequential": True}, {"by": "half", "pool": True}, {"method": "median"}])
def test_the_parts_and_the_contributions_add_up(traffic, settings):
    metrics = {"cpc": "cost/clicks", "spend": "cost"}
    result = estimate_effects(traffic.assign(half=0), metrics=metrics, **settings)
    sums = result.effects.groupby("metric")[["contribution", "rate_contribution"]].sum(min_count=1)
    lift, rate, mix = figures(result)
    assert (rate + mix, *sums.loc["cpc"]) == pytest.approx((lift, lift, rate))
    assert figures(result, "spend") == [pytest.approx(sums["contribution"]["spend"]), None, None]
    assert np.isnan(sums["rate_contribution"]["spend"])


def test_volume_that_moves_to_a_dear_unit_is_all_mix_and_the_lead_says_so():
    rows = pd.merge(
        pd.DataFrame({"bucket": range(4)}), pd.DataFrame({"advertiser_id": [1, 2] * 2, "arm": [0, 0, 1, 1]}), "cross"
    )
    clicks = np.tile([100, 100, 50, 150], 4) + rows["bucket"]
    result = estimate_effects(rows.assign(clicks=clicks, cost=clicks * np.tile([1, 3], 8)), method="aggregate")
    lift, rate, mix = figures(result)
    assert (rate, mix) == pytest.approx((0, lift)) and lift == pytest.approx(0.25, abs=0.01)
    assert "advertisers accounts for +24.6 points of the rise, which is mix." in result.summary()["lead"][0]


def test_intervals_hold_on_real_flights_where_the_overall_lift_would_mislead():
    jobs = (overall.Job("flights", real_logs(None)["flights"], "even", seed) for seed in range(10))
    rows = pd.DataFrame([row for job in jobs for row in overall.rate_and_mix(job)])
    assert rows[["Rate", "Mix"]].mean().min() >= 0.8
    assert rows[rows["What moves"] == "mix"]["Overall lift, taken for the rate"].mean() <= 0.5
