"""The decision on each treated arm, and its reason."""

import re

import numpy as np
import pandas as pd
import pytest

from aurora_spark import estimate_effects
from aurora_spark.decision.reasons import reason
from aurora_spark.decision.rule import Evidence
from aurora_spark.simulate.warehouse import Warehouse
from aurora_spark.tables.scorecard import Decision
from aurora_spark.text.answer import Answer, Criteria, Estimate
from tests.warehouse.support import run

USERS = 4000
METRICS = {name: f"{name}/visits" for name in "abc"}


def users(arms, n_users=USERS):
    """A row for each user. Each arm has its lifts in a, b and c, whose standard errors are about 0.3%."""
    rng = np.random.default_rng(5)
    arm = np.resize(["control", *arms], n_users)
    lifts = np.array([arms.get(one, (0, 0, 0)) for one in arm])
    values = dict(zip("abc", (rng.normal(1, 0.1, lifts.shape) * (1 + lifts)).T, strict=True))
    return pd.DataFrame({"user": np.arange(n_users), "shop": np.arange(n_users) % 7, "arm": arm, "visits": 1} | values)


def decided(rows, **settings):
    result = estimate_effects(rows, **{"unit": "", "user": "user", "metrics": METRICS} | settings)
    return {
        (*one["group"].values(), one["arm"]) if result.by else one["arm"]: Decision(*map(one.get, Decision._fields))
        for one in result.summary()["decisions"]
    }


def without_figures(text):
    return re.sub(r" \([^)]*%[^)]*\)", "", text)


UP, BOTH, GUARD = {"a": "up"}, {"a": "up", "b": "down"}, {"b": 0.02}


@pytest.mark.parametrize(
    ("lifts", "goals", "guardrails", "decision", "why"),
    [
        ((0.05, 0, 0), UP, {}, "launch", "The goal a clearly improved."),
        ((0.05, 0, -0.2), UP, GUARD, "launch", "The goal a clearly improved, and the guardrail on b passed."),
        ((0, -0.05, 0), BOTH, GUARD, "launch", "The goal b clearly improved, and the guardrail on b passed."),
        ((0.05, -0.05, 0), BOTH, {}, "launch", "The goals a and b clearly improved."),
        ((0.05, 0.05, 0), BOTH, {}, "stop", "The goal b clearly worsened, though the goal a clearly improved."),
        ((0, 0.05, 0), UP, GUARD, "stop", "The guardrail on b failed."),
        ((-0.05, 0.02, 0), UP, GUARD, "stop", "The goal a clearly worsened."),
        ((0.05, 0, 0), UP, {"a": 0.02}, "stop", "The guardrail on a failed, though the goal a clearly improved."),
        ((0.05, 0.02, 0), UP, GUARD, "undecided", "The goal a clearly improved, but the guardrail on b is unclear."),
        ((0, 0, 0.2), BOTH, GUARD, "undecided", "The goals a and b have not clearly improved."),
    ],
)
def test_the_rule(lifts, goals, guardrails, decision, why):
    found = decided(users({"new": lifts}), goals=goals, guardrails=guardrails)["new"]
    assert (found.decision, without_figures(found.reason)) == (decision, why)


def test_each_arm_has_its_own_decision_which_names_its_lifts_and_needs_no_units():
    rows = users({"good": (0.05, 0, 0), "bad": (-0.05, 0, 0), "same": (0, 0, 0)})
    found = decided(rows, goals=UP, sequential=True)
    assert {arm: one.decision for arm, one in found.items()} == {"bad": "stop", "good": "launch", "same": "undecided"}
    means = rows.groupby("arm")["a"].mean()
    assert all(f"a ({means[arm] / means['control'] - 1:+.1%})" in one.reason for arm, one in found.items())
    assert decided(rows, goals=UP, sequential=True, unit="shop", method="aggregate") == found


def test_with_no_goals_there_is_no_decision():
    result = estimate_effects(users({"new": (0, 0.05, 0)}), unit="", user="user", metrics=METRICS, guardrails=GUARD)
    assert result.scorecard[["decision", "reason", "days_needed"]].isna().all(axis=None)
    assert (result.scorecard["guardrail"].tolist(), result.summary()["decisions"]) == ([None, "failed", None], [])


@pytest.mark.parametrize("arms", [["new"], ["new", "other"]])
def test_a_group_with_only_a_control_is_undecided(arms):
    rows = users(dict.fromkeys(arms, (0.05, 0, 0))).assign(test="both")
    found = decided(pd.concat([rows, rows.query("arm == 'control'").assign(test="lone")]), by="test", goals=UP)
    (lone,) = (one for (test, _), one in found.items() if test == "lone")
    assert (found["both", "new"].decision, lone.decision) == ("launch", "undecided")
    assert "a (an arm has no data)" in lone.reason


def test_a_goal_with_no_lift_is_judged_by_its_effect():
    rows = users({"new": (0.05, 0, 0)}).assign(a=lambda rows: rows["a"] - 2)
    found = decided(rows, goals=UP)["new"]
    assert (found.decision, "in its own units" in found.reason) == ("launch", True)
    assert decided(rows, goals=UP, guardrails={"a": -0.02})["new"].decision == "undecided"


@pytest.mark.parametrize("in_buckets", [False, True], ids=["users", "exposure"])
def test_a_doubt_holds_a_launch_back_with_no_guardrail_until_it_is_accepted(in_buckets):
    rows = users({"new": (0.05, 0.05, 0)}).query("arm == 'control' or user % 8 != 1")
    # The split of exposure is checked beside the first metric, which is no goal here.
    settings = {"goals": {"b": "up"}} | ({"user": None, "exposure": "visits"} if in_buckets else {})
    rows = rows.assign(bucket=rows["user"] // 8 % 10)
    found = decided(rows, **settings)["new"]
    assert (found.decision, "(the warning treated_share)" in found.reason) == ("undecided", True)
    assert decided(rows, accept="treated_share", **settings)["new"].decision == "launch"
    assert decided(rows, **settings | {"goals": {"b": "down"}})["new"].decision == "stop"
    assert "guardrail on c" in decided(rows, guardrails={"c": 0.001}, **settings)["new"].reason


def test_a_doubt_about_another_arm_or_metric_changes_nothing():
    rows = users({"whole": (0.05, 0, 0), "short": (0.05, 0, 0)}, 6000).query("arm != 'short' or user % 4 != 0")
    rows = rows.assign(c=rows["c"].mask(rows["user"] % 50 == 0))
    metrics = METRICS | {"c": "sum(c - b)/visits"}
    found = decided(rows, goals=UP, metrics=metrics, guardrails=GUARD)
    assert {arm: one.decision for arm, one in found.items()} == {"short": "undecided", "whole": "launch"}
    assert without_figures(found["short"].reason).endswith("treated_share), so the guardrail on b cannot pass.")
    assert "null_term" in decided(rows, goals=UP | {"c": "up"}, metrics=metrics)["whole"].reason


def test_open_windows_are_named():
    tables = {name: rows.to_pandas() for name, rows in Warehouse(units=20, users=600, seed=3).tables().items()}
    result = run(tables["events"], tables["assignments"], windows={"spend": 30}, goals={"spend": "up"})
    assert set(result.scorecard["decision"]) == {"undecided"}
    assert result.scorecard["reason"].str.contains("spend (its users' windows are still open)", regex=False).all()


def comparison(metric, clear=None, guardrail=None, **waits):
    figures = {("overall_lift", None): Estimate(0.01, -0.01, 0.03), ("comparisons", None): Estimate(3, 0, 0)}
    figures |= {key: Estimate(0.01, 0, 0) for key in (("clear_change", clear), ("guardrail", guardrail)) if key[1]}
    figures |= {("days_needed", subject): Estimate(days, 0, 0) for subject, days in waits.items()}
    return Answer({"arm": "new", "metric": metric}, figures)


def with_waits(goal, guardrail_days, doubts=()):
    guarded = [comparison(name, guardrail="unclear") for name in "bc"]
    for one, days in zip(guarded, guardrail_days, strict=True):
        one.figures.update({} if days is None else {("days_needed", "guardrail"): Estimate(days, 0, 0)})
    criteria = Criteria(0.95, 0.01, goals=UP, guardrails={"b": 0.02, "c": 0.02})
    evidence = Evidence.of([goal, *guarded], criteria, doubts)
    return evidence.days_needed, reason(evidence, criteria)


def test_a_wait_is_that_of_the_decision_only_if_nothing_but_forecast_guardrails_is_open():
    improved = comparison("a", clear="up")
    days, why = with_waits(improved, (5, 12))
    assert (days, why.endswith("are unclear, and should take about 12 more days to settle.")) == (12, True)
    assert "over a year" in with_waits(improved, (5, np.inf))[1]
    for days, why in (
        with_waits(improved, (5, None)),
        with_waits(improved, (5, 12), ["stopped"]),
        with_waits(comparison("a"), (5, 12)),
    ):
        assert (days, "day" in why) == (None, False)


@pytest.mark.parametrize("overall", [9, 0, np.inf])
def test_an_open_goal_is_promised_only_precision_whatever_the_units_threshold(overall):
    goal, words = comparison("a", overall=overall), "(+1.0%; 7 more days would measure it to about ±1.5%)"
    goal.figures["expected_width", "7"] = Estimate(0.03, 0, 0)
    days, why = with_waits(goal, (5, 12))
    assert (days, why.startswith(f"The goal a {words} has not clearly improved")) == (None, True)
