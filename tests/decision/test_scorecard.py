"""The scorecard's figures, against pandas and against the intervals beside them."""

import json
from datetime import date

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from aurora_spark import estimate_effects, list_runs, load_run
from aurora_spark.core.block import Sums
from aurora_spark.lifts import p_values
from aurora_spark.lifts.overall import Jackknife, sign_of
from aurora_spark.packing import user_sample
from aurora_spark.simulate.warehouse import Warehouse
from aurora_spark.tables import schema
from tests.support import ROOT, finding
from tests.warehouse.support import DAY, METRICS, joined, run

GOALS = {"goals": {"ctr": "up"}, "guardrails": {"cpc": 0.02}}


@pytest.fixture(scope="module")
def tables():
    found = Warehouse(units=30, users=3000, seed=3).tables()
    return found["events"].to_pandas(), found["assignments"].to_pandas()


@pytest.fixture(scope="module")
def log(tables):
    """The events of an experiment with an even split, without the users who were in both arms."""
    rows = joined(tables[0], tables[1].query("experiment == 'auction'"))
    return rows[rows.groupby("user_id")["arm"].transform("nunique") == 1]


def assert_consistent(card):
    np.testing.assert_allclose(card["treated_value"] - card["control_value"], card["effect"], atol=1e-9)
    np.testing.assert_allclose(card["treated_value"] / card["control_value"] - 1, card["lift"], atol=1e-12)
    assert ((card["p_value"] < 0.05) == ((card["lift_lower"] > 0) | (card["lift_upper"] < 0))).all()


@pytest.mark.parametrize("times", [{}, {"time": "ts"}], ids=["no times", "times"])
def test_a_logs_figures_are_those_of_pandas(log, times):
    metrics = {"cpc": METRICS["cpc"], "spend": "cost", "buyers": "count_users_if(cost > 0)/count(users)"}
    metrics = metrics if times else {name: metrics[name] for name in ("cpc", "spend")}
    card = estimate_effects(log, user="user_id", metrics=metrics, method="aggregate", **times).scorecard
    arms = log.assign(click=log["event_type"] == "click").groupby("arm")
    n_users, cost = arms["user_id"].nunique(), arms["cost"].sum()
    buyers = log.query("cost > 0").groupby("arm")["user_id"].nunique() / n_users
    levels = [cost / arms["click"].sum(), 2 * cost, buyers][: len(metrics)]
    assert card["metric"].tolist() == [*metrics]
    np.testing.assert_allclose(card[["control_value", "treated_value"]], levels)
    assert card[["control_users", "treated_users"]].values.tolist() == [n_users.tolist()] * len(metrics)
    assert card["days"].tolist() == [log["ts"].dt.date.nunique() if times else pd.NA] * len(metrics)
    assert_consistent(card)


def test_users_that_were_not_all_counted_are_null(log, traffic, monkeypatch):
    monkeypatch.setattr(user_sample, "MOST_USERS", 100)
    for rows, settings in ((log, {"user": "user_id", "metrics": {"cpc": METRICS["cpc"]}}), (traffic, {})):
        card = estimate_effects(rows, method="aggregate", **settings).scorecard
        assert card[["control_users", "treated_users"]].isna().all(axis=None)


def test_users_are_counted_without_a_ramps_weights_and_without_open_windows(tables):
    events, assignments = tables
    assignments = assignments.sort_values("exposed_at").drop_duplicates(["experiment", "user_id"])
    result = run(events, assignments, windows={"spend": 3}, until="2026-03-20", **GOALS)
    card, end = result.scorecard.set_index(["metric", "experiment"]), pd.Timestamp("2026-03-21", tz="UTC")
    for metric, is_counted in (
        ("cpc", assignments["exposed_at"] < end),
        ("spend", assignments["exposed_at"] + 3 * DAY <= end),
    ):
        expected = assignments[is_counted].groupby(["experiment", "arm"]).size().unstack()
        assert card.loc[metric, ["control_users", "treated_users"]].values.tolist() == expected.values.tolist()
    assert_consistent(card)
    assert (card.groupby("experiment")[["decision", "reason"]].nunique() == 1).all(axis=None)


def test_an_arm_that_came_late_is_compared_with_the_controls_who_came_with_it(tables):
    events, users = tables[0], tables[1].query("experiment == 'auction'").drop_duplicates("user_id")
    is_late = users["exposed_at"] >= pd.Timestamp("2026-03-12", tz="UTC")
    users = users.assign(arm=users["arm"].mask(is_late & (users["user_id"] % 3 == 0), "late"))
    card = run(events, users, until="2026-03-16").scorecard.groupby("arm")["control_users"].first()
    controls = (users["arm"] == "control") & (users["exposed_at"] < pd.Timestamp("2026-03-17", tz="UTC"))
    assert card.to_dict() == {"late": (controls & is_late).sum(), "treatment": controls.sum()}


def test_levels_are_adjusted_as_the_effect_is():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"user": np.arange(3000), "arm": np.arange(3000) % 2, "n": 1, "y": rng.gamma(2, size=3000)})
    now, settings = rows.assign(y=rows["y"] + rng.random(3000)), {"unit": "", "user": "user", "metrics": {"y": "y/n"}}
    plain, adjusted = (estimate_effects(now, **settings, **more).scorecard for more in ({}, {"before": rows}))
    assert abs(adjusted["effect"][0]) < abs(plain["effect"][0]) / 2
    assert_consistent(adjusted)


def jackknife(kind, level, sequential, apart):
    """Of 400 sets with 10 buckets. Their lifts straddle the boundary."""
    rng, shape = np.random.default_rng(2), (400, 2, 10)
    sizes = np.broadcast_to(np.array([[9.0], [1.0]]) if kind == "uneven" else 1.0, shape)
    means = np.ones(shape)
    means[:, 1] = rng.lognormal(0, 1, (400, 1))
    numerator = rng.gamma(means * sizes * (0.2 if kind == "heavy" else 2)) - 3 * (kind == "negative") * sizes
    if kind == "rare":
        numerator = rng.poisson(rng.uniform(0, 3, (400, 1, 1)) * [[1], [0.03]], shape).astype(float)
    totals = Sums(*(np.moveaxis(one, 0, 1) for one in (numerator, sizes)))
    whole = [one.sum(axis=-1, keepdims=True) for one in totals]
    without = (whole[0] - totals.numerator) / (whole[1] - totals.denominator)
    return Jackknife((whole[0] / whole[1])[..., 0], without, totals.denominator, level, sequential, apart)


def p_of(one):
    return np.array([found[0].value if found else np.nan for found in p_values.findings(one)])


@pytest.mark.parametrize("kind", ["even", "uneven", "heavy", "rare", "negative"])
@pytest.mark.parametrize(("sequential", "apart"), [(False, False), (False, True), (True, True)])
@pytest.mark.parametrize("level", [0.8, 0.95, 0.999])
def test_the_p_value_is_under_one_less_the_level_just_when_the_interval_excludes_zero(kind, sequential, apart, level):
    one = jackknife(kind, level, sequential, apart)
    lifts = one.lifts()
    figures = np.where(np.isnan(lifts[0]), one.figures(lambda levels: levels[1] - levels[0], one.widening), lifts)
    p, excludes = p_of(one), sign_of(figures) != 0
    assert ((p < 1 - level) == excludes).all() and 0 < excludes.mean() < 1
    assert (np.isnan(p) == np.isnan(figures[2])).all() and np.nanmin(p) >= 0 and np.nanmax(p) <= 1


def test_the_p_value_of_an_effect_is_students_and_a_sequential_one_is_larger():
    z = np.random.default_rng(3).normal(0.3, 1, (20, 8))
    rows = pd.DataFrame({"advertiser_id": np.arange(160) // 8, "bucket": np.arange(160) % 8, "z": z.ravel()})
    card = estimate_effects(rows, value="z", method="mean").scorecard
    assert card["p_value"][0] == pytest.approx(stats.ttest_1samp(z.mean(axis=0), 0).pvalue)
    assert card[["arm", "control_value", "lift"]].isna().all(axis=None)
    single, sequential = (p_of(jackknife("even", 0.95, kind, True)) for kind in (False, True))
    assert (sequential >= single).all() and (np.diff(sequential[np.argsort(single)]) >= 0).all()


def test_with_no_interval_there_is_no_p_value(traffic):
    copies = pd.concat(traffic.query("bucket == 0").assign(bucket=bucket) for bucket in range(4))
    card = estimate_effects(copies, method="aggregate", **GOALS).scorecard
    assert card[["lift_lower", "p_value"]].isna().all(axis=None) and card["lift"].notna().all()
    assert "with no interval" in card["reason"][0]


def test_each_row_counts_the_warnings_that_concern_it(traffic):
    rows = pd.concat([traffic.assign(test=1), traffic.query("arm == 'control'").assign(test=2)])
    result = estimate_effects(rows, by="test", method="mean", shares={"control": 9, "treatment": 1})
    warned = result.diagnostics.query("warning")
    for row in result.scorecard.itertuples():
        concerns = [warned[name].isna() | (warned[name] == getattr(row, name)) for name in ("test", "arm", "metric")]
        assert row.warnings == np.all(concerns, axis=0).sum()
    assert result.scorecard["warnings"].nunique() > 1


def test_the_worth_of_a_launch_is_that_of_the_diagnostics(traffic):
    result = estimate_effects(traffic, metrics={"clicks": "clicks", "cpc": "cost/clicks"}, goals={"clicks": "up"})
    goal, other = (row for _, row in result.scorecard.loc[:, "launch_all":].iterrows())
    worth = finding(result, "launch_value").set_index("subject").loc[[*schema.LAUNCHES], "value":"ci_upper"]
    n_chosen = result.effects["chosen"].sum()
    assert goal.tolist() == [*worth.drop(columns="std_error").values.ravel(), n_chosen] and other.isna().all()


def test_keys_may_bear_the_scorecards_names(traffic, tmp_path):
    rows = traffic.assign(decision=date(2026, 1, 2), Days=2**53 + 1, goal="x")
    result = estimate_effects(rows, by=["decision", "Days", "goal"], method="mean", **GOALS)
    plain = estimate_effects(traffic, method="mean", **GOALS)
    assert [*result.scorecard.columns[2:5], *result.scorecard.filter(regex="_$")] == [
        *("decision", "Days", "goal", "days_", "goal_", "decision_")
    ]
    summary = json.loads(json.dumps(result.summary(), allow_nan=False))
    group = {"decision": "2026-01-02", "Days": 2**53 + 1, "goal": "x"}
    for name in ("decisions", "scorecard"):
        assert summary[name][0] | {"scope": ""} == plain.summary()[name][0] | {"scope": "", "group": group}
    assert [*summary["scorecard"][0]] == ["scope", "group", *schema.own_columns("scorecard", ())]
    result.write(tmp_path)
    pd.testing.assert_frame_equal(load_run(tmp_path).scorecard, result.scorecard)
    assert list_runs(tmp_path)[plain.scorecard["decision"][0]][0] == 1


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_older_run_gets_what_it_stored_and_null_for_the_rest(version):
    loaded = load_run(ROOT / "tests" / "fixtures" / f"format-{version}")
    card, effects = loaded.scorecard, finding(loaded, "overall_effect").set_index("metric")
    assert card["effect"].tolist() == effects["value"][["cpc", "ctr"]].tolist()
    assert card[["control_users", "days", "p_value", "goal", "decision", "chosen_units"]].isna().all(axis=None)
    assert card["lift"].notna().tolist() == card["control_value"].notna().tolist() == [version > 1] * 2
    if version > 1:
        assert loaded.effects.query("metric == 'cpc'")["control_value"].median() == pytest.approx(
            card["control_value"][0], rel=0.5
        )
        np.testing.assert_allclose(card["treated_value"] - card["control_value"], card["effect"])
