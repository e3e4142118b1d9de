"""Where users are known, the overall figures take their variance from folds of them."""

import numpy as np
import pandas as pd
import pytest

from aurora_spark import estimate_effects, user_buckets
from aurora_spark.core.block import Sums
from aurora_spark.core.folds import count_folds
from aurora_spark.core.groups import Groups
from aurora_spark.core.problem import Problem
from aurora_spark.lifts import cuped
from aurora_spark.lifts.control_variate import ControlVariate
from aurora_spark.lifts.critical_values import critical_value
from aurora_spark.lifts.timeline import Series, Timeline
from aurora_spark.methods.adaptive import design_effect
from aurora_spark.run.aa import _dealt_folds, deals
from tests.warehouse.support import DAY, START, said

USERS, DAYS = 6000, 8
METRICS = {"ratio": "amount/shows", "total": "amount/count(users)"}
STAGED = {"user": "user", "time": "ts", "exposed_at": "exposed", "metrics": METRICS, "method": "aggregate"}


def tables(seed=0, persists=True, units=20):
    """Returns events from DAYS before START to DAYS after it, of users with habits, and their assignments."""
    rng = np.random.default_rng(seed)
    user = np.repeat(np.arange(USERS), rng.poisson(12 * rng.lognormal(0, 0.6, USERS)))
    day, shows = rng.uniform(-DAYS, DAYS, len(user)), 1 + rng.poisson(3, len(user))
    amount = shows * rng.lognormal(0, 0.5, USERS)[user] * rng.gamma(3, 1 / 3, len(user))
    user = user if persists else np.where(day < 0, rng.permutation(USERS)[user], user)
    events = pd.DataFrame({"user": user, "ts": START + day * DAY, "shows": shows, "amount": amount, "all": "all"})
    events["advertiser_id"] = rng.integers(units, size=len(user))
    return events, pd.DataFrame({"user": np.arange(USERS), "arm": rng.integers(2, size=USERS), "exposed": START})


def residuals(events, denominator):
    """Returns each user's part of the noise in the log of a level."""
    amount = np.bincount(events["user"], events["amount"], USERS)
    size = np.ones(USERS) if denominator is None else np.bincount(events["user"], events[denominator], USERS)
    return amount / amount.sum() - size / size.sum()


def margin(result, diagnostic="overall_lift", metric="ratio"):
    row = said(result, diagnostic, None, metric=metric).iloc[0]
    return (np.log1p(row["ci_upper"]) - np.log1p(row["ci_lower"])) / 2


def curve(result, column):
    return result.diagnostics.query("diagnostic == 'overall_lift' and segment_column == @column and metric == 'ratio'")


@pytest.fixture(scope="module")
def runs():
    """The tables, and their runs without an earlier period and with one."""
    events, users = tables()
    settings = STAGED | {"assignments": users, "segments": "all"}
    return events, users, estimate_effects(events, **settings), estimate_effects(events, before_days=DAYS, **settings)


@pytest.mark.parametrize(("metric", "denominator"), [("ratio", "shows"), ("total", None)])
def test_the_width_is_the_delta_methods_and_with_an_earlier_period_cupeds(runs, metric, denominator):
    events, _, plain, adjusted = runs
    now, before = (residuals(rows, denominator) for _, rows in events.groupby(events["ts"] < START))
    left = now - before * (now @ before) / (before @ before)
    assert left @ left < 0.7 * now @ now
    for result, own in ((plain, now), (adjusted, left)):
        assert margin(result, metric=metric) == pytest.approx(2 * 1.96 * np.linalg.norm(own), rel=0.05)


def test_a_log_with_no_times_gets_the_same_intervals(runs):
    events, users, *staged = runs
    log, settings = events.merge(users), {"user": "user", "metrics": {"ratio": "amount/shows"}, "method": "aggregate"}
    now, before = (rows for _, rows in log.groupby(log["ts"] < START))
    for earlier, expected in zip((None, before), staged, strict=True):
        assert margin(estimate_effects(now, before=earlier, **settings)) == pytest.approx(margin(expected), rel=1e-3)


def test_renumbering_the_users_hardly_moves_an_interval(runs):
    events, users, *_ = runs
    widths = []
    for shift in range(0, 6 * USERS, USERS):
        own_events, own_users = (rows.assign(user=rows["user"] + shift) for rows in (events, users))
        result = estimate_effects(own_events, assignments=own_users, sequential=True, **STAGED)
        widths.append([margin(result), margin(result, metric="total"), margin(result, "lift_from_rate")])
    assert np.abs(widths / np.mean(widths, axis=0) - 1).max() < 0.06


def test_a_segment_of_all_units_has_the_overall_interval(runs):
    whole, segment = said(runs[2], "overall_lift", None, metric="ratio"), curve(runs[2], "all")
    np.testing.assert_allclose(segment[["ci_lower", "ci_upper"]], whole[["ci_lower", "ci_upper"]], atol=2e-4)


def test_an_earlier_period_narrows_the_curves_and_the_trend_and_the_parts_still_add_up(runs):
    *_, plain, adjusted = runs
    for column in ("day", "days_since_exposure"):
        assert (curve(adjusted, column)["std_error"].to_numpy() < 0.95 * curve(plain, column)["std_error"]).all()
    # A habit moves both parts of a trend alike, so little of its noise is left to remove.
    trends = [said(one, "trend", None, metric="ratio").iloc[0] for one in (plain, adjusted)]
    assert trends[1]["value"] != trends[0]["value"] and trends[1]["std_error"] < 1.02 * trends[0]["std_error"]
    lifts = {
        name: said(adjusted, name, None).set_index("metric")["value"] for name in ("overall_lift", "lift_from_rate")
    }
    sums = adjusted.effects.groupby("metric")[["contribution", "rate_contribution"]].sum()
    np.testing.assert_allclose(sums["contribution"], lifts["overall_lift"], atol=1e-12)
    assert sums["rate_contribution"]["ratio"] == pytest.approx(lifts["lift_from_rate"]["ratio"])


def test_an_earlier_period_of_other_users_changes_no_overall_figure():
    events, users = tables(persists=False)
    plain, adjusted = (estimate_effects(events, assignments=users, before_days=days, **STAGED) for days in (None, DAYS))
    assert margin(adjusted) == pytest.approx(margin(plain))
    assert said(adjusted, "before", "overall_variance_removed").empty


def test_an_earlier_period_that_shows_the_effect_is_not_used_even_with_a_single_unit():
    events, users = tables(units=1)
    log = events.merge(users)
    log["amount"] *= 1 + 0.3 * log["arm"]
    now, before = (rows for _, rows in log.groupby(log["ts"] < START))
    result = estimate_effects(now, before=before, user="user", metrics={"ratio": "amount/shows"}, method="aggregate")
    assert said(result, "before", "overlap")["warning"].item()
    assert said(result, "overall_lift", None)["value"].item() == pytest.approx(0.3, abs=0.08)


def test_the_slope_that_units_share_is_no_steeper_than_the_users_show():
    """In both periods each cell has its own price. A slope fits the 20 cells exactly, and the users' is far lower."""
    events, users = tables(persists=False, units=200)
    cell = user_buckets(events["user"]) * 2 + users["arm"].to_numpy()[events["user"]]
    prices = 1 + 0.15 * np.linspace(-1, 1, 10).repeat(2)
    log = events.assign(amount=events["amount"] * prices[cell], bucket=cell // 2, arm=cell % 2)
    now, before = (rows for _, rows in log.groupby(log["ts"] < START))
    of_buckets, of_users = (
        estimate_effects(now, before=before, user=user, metrics={"m": "amount/shows"}).models.query(
            "term == 'common_sd'"
        )
        for user in (None, "user")
    )
    assert of_users["value"].sum() < of_buckets["value"].sum() / 4


def test_one_heavy_user_cannot_hide_its_noise_by_fitting_the_slope():
    rng, ones = np.random.default_rng(0), np.ones((2, 200))
    now, before = rng.exponential(size=(2, 2, 200))
    now[1, 0] = before[1, 0] = 300
    assert cuped.adjusted_folds(Sums(now, ones), Sums(before, ones)).numerator[1, 0] > 200


@pytest.mark.parametrize("shared", [0, 0.5, 0.9])
def test_the_control_variate_keeps_its_coverage_and_steadies_the_variance_as_its_formula_says(shared):
    rng, n, k = np.random.default_rng(0), 20_000, 10
    overall, own = rng.normal(size=(2, 1, n, k))
    statistic = shared**0.5 * overall + (1 - shared) ** 0.5 * own
    parts = [(one - one.mean(axis=-1, keepdims=True)) / np.sqrt(k * (k - 1)) for one in (overall, statistic)]
    noise = ControlVariate(parts[0], np.full((1, n), 1 / k), np.full((1, n), 1e6))
    variances, dof = noise.steadied(parts[1], np.full((1, n), k - 1))
    is_covered = np.abs(statistic.mean(axis=-1)) < critical_value(1 / dof, 0.95) * np.sqrt(variances)
    assert 0.944 < is_covered.mean() < 0.96
    assert variances.std() / variances.mean() == pytest.approx(np.sqrt(2 * (1 - shared**2) / (k - 1)), rel=0.2)


def test_the_common_shock_takes_its_size_from_the_folds():
    rng, units = np.random.default_rng(0), 400
    shocks = rng.normal(size=(2, 1, 10)) / np.sqrt(10)
    parts = 0.25 * shocks[:, 0, :, None] + rng.normal(size=(2, 10, units)) / np.sqrt(10)
    found = []
    for variance in (1.0, 4.0):
        noise = ControlVariate(shocks, np.full((2, 1), variance), np.full((2, 1), 1e3))
        chances = design_effect.of_means(Groups.single(units), np.ones((1, units)), parts, noise)[0]
        found.append(design_effect.typical(chances).item())
    assert found[1] / found[0] == pytest.approx(4, rel=0.2)


def test_an_aa_test_deals_each_fold_with_its_bucket():
    ids, (deal,) = np.arange(5000), deals(np.ones(10, bool), 0.3, 1, 0)
    counts = np.bincount(user_buckets(ids, 160), minlength=160) * np.ones((2, 1))
    dealt = _dealt_folds(deal, Sums(counts, counts)).numerator
    np.testing.assert_array_equal(dealt.reshape(2, 16, 3).sum(axis=1), deal @ np.bincount(user_buckets(ids, 10)))


def test_there_are_ample_folds_until_the_driver_has_no_room():
    assert [count_folds(k, 10) for k in (2, 10, 20, 100, 256)] == [256, 1280, 1280, 1600, 1024]
    assert [count_folds(10, n) for n in (300, 400, 10**6)] == [1280, 640, 10]


def test_the_trend_allows_for_skew_in_a_small_arm():
    rng, n_folds, covered = np.random.default_rng(0), 240, []
    for _ in range(400):
        users = np.stack([is_control := rng.random(n_folds) < 0.9, ~is_control])[:, None].repeat(2, axis=1) * 1.0
        # Only the late period has heavy users, whom the small arm often lacks.
        cells = Sums(users * rng.lognormal(0, [[0.2], [1.5]], users.shape), users)
        problem = Problem(1, (), folds=Sums(*(one.sum(axis=1) for one in cells)))
        lower, upper = Timeline(Series(np.arange(2), cells)).trend(problem).difference[2:]
        covered.append(lower <= 0 <= upper)
    assert np.mean(covered) >= 0.93
