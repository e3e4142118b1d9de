"""A guardrail passes only if the overall lift's interval rules out its limit."""

import json

import numpy as np
import pandas as pd
import pytest

from aurora_spark import SettingsError, estimate_effects
from aurora_spark.core.records import Finding
from aurora_spark.lifts.guardrails import judge
from tests.support import finding

DRAWS = 400


@pytest.mark.parametrize(
    ("lower", "upper", "limit", "outcome"),
    [
        (-0.01, 0.3, -0.02, "passed"),
        (-0.02, 0.3, -0.02, "unclear"),
        (-0.05, -0.01, -0.02, "unclear"),
        (-0.05, -0.03, -0.02, "failed"),
        (-0.5, 0.01, 0.02, "passed"),
        (0.0, np.inf, 0.02, "unclear"),
        (0.03, 0.05, 0.02, "failed"),
        (None, None, 0.02, "unclear"),
    ],
)
def test_the_whole_interval_decides(lower, upper, limit, outcome):
    assert judge([Finding("overall_lift", None, 0.0, None, lower, upper)], limit).subject == outcome


def outcomes(control_events, lift, treated_share, limit, sequential):
    """The shares of each outcome, over experiments whose events are Poisson."""
    draw, bucket, arm = np.indices((DRAWS, 10, 2)).reshape(3, -1)
    views = 1000 * np.where(arm, treated_share / (1 - treated_share), 1)
    events = np.random.default_rng(0).poisson(control_events * views / 10_000 * (1 + lift * arm))
    rows = pd.DataFrame({"draw": draw, "advertiser_id": 1, "bucket": bucket, "arm": arm, "n": events, "views": views})
    settings = {"metrics": "rate=n/views", "guardrails": {"rate": limit}, "sequential": sequential}
    judged = finding(estimate_effects(rows, by="draw", method="aggregate", **settings), "guardrail")["subject"]
    assert len(judged) == DRAWS
    return judged.value_counts(normalize=True)


@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.parametrize(("events", "share", "limit"), [(5000, 0.5, -0.02), (10, 0.1, 0.05), (4, 0.5, 0.05)])
def test_a_guardrail_that_is_just_breached_seldom_passes(events, share, limit, sequential):
    assert outcomes(events, 1.001 * limit, share, limit, sequential).get("passed", 0) <= 0.05


def test_a_safe_change_passes_and_one_that_ends_all_events_fails():
    assert outcomes(5000, 0, 0.5, -0.1, False)["passed"] > 0.95
    assert outcomes(200, -1, 0.5, -0.1, False)["failed"] == 1


def test_the_flag_reaches_the_tables_the_summary_and_the_lead(job, traffic_file, tmp_path):
    (tmp_path / "job.toml").write_text("[guardrails]\ncpc = '-50%'\nctr = 0.0001")
    summary = job(traffic_file, "--config", "job.toml")
    assert [one["guardrail"] for one in summary["answers"]] == ["passed", "unclear"]
    assert "-50% passed" in summary["printed"] and "Its guardrail of -50% passed." in " ".join(summary["lead"])
    assert json.dumps(job(traffic_file, "--guardrail", "ctr=-0.5")["answers"]).count('"guardrail": "passed"') == 1


@pytest.mark.parametrize(
    ("given", "words"),
    [({"cpc": 0}, "not zero"), ({"cpc": -2}, "above -1"), ("cpc=nan", "must be a lift"), ({"cvr": -0.02}, "'cvr'")],
)
def test_a_limit_that_could_not_be_judged_is_refused(traffic, given, words):
    with pytest.raises(SettingsError, match=words):
        estimate_effects(traffic, guardrails=given)


def test_a_small_arm_that_lacks_the_heaviest_users_seldom_passes(retail_path):
    users = pd.read_csv(retail_path, dtype={"unit": str}).groupby("slot", as_index=False)[["orders", "revenue"]].sum()
    rows, rng = users.merge(pd.DataFrame({"draw": range(DRAWS), "advertiser_id": 1}), "cross"), np.random.default_rng(0)
    rows = rows.assign(arm=rng.random(len(rows)) < 0.1, bucket=rng.integers(10, size=len(rows)))
    rows["revenue"] *= 1 + 0.0501 * rows["arm"]
    result = estimate_effects(rows, by="draw", metrics="m=revenue/orders", guardrails="m=0.05", method="aggregate")
    assert (finding(result, "guardrail")["subject"] == "passed").mean() <= 0.05
    for name in ("overall_lift", "lift_from_rate"):
        assert finding(result, name).eval("ci_lower <= 0.0501 <= ci_upper").mean() >= 0.92
