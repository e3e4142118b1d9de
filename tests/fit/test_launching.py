import numpy as np
import pandas as pd
import pytest

from aurora_spark import SettingsError, estimate_effects
from aurora_spark.fit import batches
from aurora_spark.simulate.users import UserTraffic
from tests.fit.test_batches import assert_same_small, unlike_groups

SPEND = {"metrics": {"spend": "cost"}, "goals": {"spend": "up"}}


def experiment(seed, sd, units=1500, buckets=10):
    """Returns rows of buckets, and each unit's true effect on its total."""
    rng = np.random.default_rng(seed)
    clicks, price, lift = rng.lognormal(5, 1.2, units), rng.lognormal(0, 0.6, units), rng.normal(0, sd, units)
    unit, bucket, arm = (index.ravel() for index in np.indices((units, buckets, 2)))
    cost = rng.gamma(rng.poisson(clicks[unit] / buckets / 2), price[unit]) * (1 + arm * lift[unit]).clip(min=0)
    rows = pd.DataFrame({"advertiser_id": unit, "bucket": bucket, "arm": arm, "cost": cost})
    return rows, clicks * price * lift


def figures(result, diagnostic="launch_value"):
    return result.diagnostics[result.diagnostics["diagnostic"] == diagnostic].set_index("subject")


@pytest.mark.parametrize(("side", "sign"), [("up", 1), ("down", -1)])
def test_the_worth_of_the_chosen_units_is_their_true_effect(side, sign):
    rows, truth = experiment(0, 0.2)
    result = estimate_effects(rows, metrics={"spend": "cost"}, goals={"spend": side})
    chosen, worth = result.effects["chosen"].to_numpy(bool), figures(result)
    assert (chosen == (sign * result.effects["estimate"] > 0)).all()
    assert worth.loc["chosen", "value"] == pytest.approx(truth[chosen].sum(), rel=0.15)
    assert worth.loc["chosen", "value"] - worth.loc["all", "value"] == pytest.approx(
        worth.loc["chosen_less_all", "value"]
    )
    assert min(sign * worth.loc["chosen_less_all", ["ci_lower", "ci_upper"]]) > 0
    assert figures(result, "chosen_units").loc["units", "value"] == chosen.sum()

    curve = figures(result, "launch_curve")
    assert curve.loc["1", "value"] == worth.loc["all", "value"] == figures(result, "overall_effect")["value"].item()
    best = np.argsort(-sign * result.effects["estimate"].to_numpy())[: len(truth) // 10]
    assert curve.loc["0.1", "value"] == pytest.approx(truth[best].sum(), rel=0.15)


@pytest.mark.parametrize("given", [{}, {"categorical": "kind"}])
def test_with_no_effects_choosing_is_worth_nothing_though_raw_effects_promise_much(given):
    worths, promised = [], []
    for seed in range(12):
        rows, _ = experiment(seed, 0, buckets=4)
        result = estimate_effects(rows.assign(kind=rows["advertiser_id"] % 50), **SPEND, **given)
        worths.append(figures(result).loc["chosen", ["value", "ci_lower", "ci_upper"]].astype(float))
        promised.append(result.effects["raw_estimate"].clip(lower=0).sum())
    value, lower, upper = np.array(worths).T
    assert abs(value.mean()) < 0.1 * np.mean(promised)
    assert ((lower > 0) | (upper < 0)).sum() <= 1


def test_units_that_come_and_go_with_the_folds_add_no_noise_of_their_level():
    rows, _ = experiment(1, 0.2)
    # Only a sequential run leaves out each arm's buckets apart, where a level does not cancel.
    errors = (figures(estimate_effects(rows, **SPEND, sequential=one))["std_error"]["chosen"] for one in (False, True))
    assert next(errors) == pytest.approx(next(errors), rel=0.3)


def test_a_goal_per_user_is_worth_its_numerator_over_the_users_of_all_arms():
    log = UserTraffic(300, users=6000).events()[0].to_pandas()
    log["arm"] = np.array(["control", "a", "b"])[log["user_id"] % 3]
    log["cost"] *= np.where(log["arm"] == "a", 1.5, 1)
    result = estimate_effects(log, user="user_id", metrics={"m": "cost/count(users)"}, goals={"m": "up"})
    per_user = log.groupby("arm")["cost"].sum() / log.groupby("arm")["user_id"].nunique()
    n_users = log["user_id"].nunique()
    worth, base = (figures(result, name).query("arm == 'a'")["value"] for name in ("launch_value", "launch_base"))
    assert worth["all"] == pytest.approx((per_user["a"] - per_user["control"]) * n_users)
    assert base.item() == pytest.approx(per_user["control"] * n_users)
    # Every unit gains, so there is nothing to choose between.
    assert worth["chosen"] == pytest.approx(worth["all"], 0.02)


def test_only_a_goal_has_chosen_units_and_only_a_total_has_a_worth(traffic):
    metrics = {"cpc": "cost/clicks", "spend": "cost", "clicks": "clicks"}
    result = estimate_effects(traffic, metrics=metrics, goals=["cpc=Down", "spend=up"])
    assert result.effects.groupby("metric")["chosen"].count().gt(0).to_dict() == {
        "clicks": False,
        "cpc": True,
        "spend": True,
    }
    assert set(figures(result)["metric"]) == {"spend"} and set(figures(result, "chosen_units")["metric"]) == {
        "cpc",
        "spend",
    }


@pytest.mark.parametrize("given", [{"method": "auroral"}, {"unit": ""}])
def test_without_units_that_have_intervals_there_is_only_the_worth_of_all(traffic, given):
    assert figures(estimate_effects(traffic, **SPEND, **given)).index.tolist() == ["all"]


def test_a_batch_gives_each_group_the_worth_that_it_would_get_alone(monkeypatch):
    rows, settings = unlike_groups(), {"by": "experiment_id", "covariates": "age", "run_id": "a"} | SPEND
    together = estimate_effects(rows, **settings)
    counted = figures(together, "chosen_units").loc["units"].set_index("experiment_id")["value"]
    assert counted.to_dict() == together.effects.groupby("experiment_id")["chosen"].sum().to_dict()
    monkeypatch.setattr(batches, "BATCH_REPLICATES", 0)
    assert_same_small(together.diagnostics, estimate_effects(rows, **settings).diagnostics)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"goals": {"cpc": "lower"}}, "is up or down, not 'lower'"),
        ({"goals": {"spend": "up"}}, "names 'spend', and the metrics are"),
        ({"goals": "cpc"}, "takes METRIC=SIDE"),
        ({"goals": "cpc=up", "target": "variance"}, "about a metric's mean"),
    ],
)
def test_a_bad_goal_is_refused(traffic, given, message):
    with pytest.raises(SettingsError, match=message):
        estimate_effects(traffic, **given)
