"""The default on noise that is shared, skewed or spoilt."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from aurora_spark import estimate_effects
from benchmarks import accuracy, datasets, largest_units, shared_noise
from tests.support import finding

SEEDS = range(6)
AUTO = {"auto": accuracy.METHODS["auto"]}
CPC, CTR = {"cpc": "cost/clicks"}, {"ctr": "clicks/impressions"}


@pytest.fixture(params=["retail", "retail 85/15", "flight days", "users", "users 90/10"])
def make(request):
    """Gives a case for a seed, with effects or without."""
    name, share = request.param, {"retail 85/15": 0.15, "users 90/10": 0.1}.get(request.param, 0.5)
    if name.startswith("users"):
        traffic = partial(shared_noise.users, units=1000, users=3000, treated_share=share)
        return lambda seed, effects: traffic(seed, effects="dense" if effects else "none")
    load = shared_noise.flight_days
    if name.startswith("retail"):
        load = partial(shared_noise.retail_orders, request.getfixturevalue("retail_path"))
    return partial(shared_noise.dealt, load, treated_share=share)


def test_aa_tests_call_few_units(make):
    cases = (make(seed, effects=False) for seed in SEEDS)
    effects = pd.concat(estimate_effects(case.rows, **case.settings).effects for case in cases)
    assert (effects["ci_lower"] < effects["ci_upper"]).mean() > 0.99
    assert effects.eval("ci_lower > 0 or ci_upper < 0").mean() < 0.05


def test_intervals_cover_and_the_error_is_no_worse_than_a_constants(make, request):
    rows = [row for seed in SEEDS for row in accuracy.measure((("", ""), partial(make, effects=True), seed, AUTO))]
    means = pd.DataFrame(rows).drop(columns="family").groupby("setting").mean()
    assert (means["0.95"] > 0.91).all()
    assert (means[[f"0.95/{i}" for i in range(5)]] > 0.85).all(axis=None)
    # The luck of 300 treated users is larger than the effects, and there zero does better: a limit in the docs.
    constants = ["one lift"] if "users 90/10" in request.node.name else ["no effect", "one lift"]
    assert (means["auto"] < 1.05 * means[constants].min(axis=1)).all()


@pytest.mark.parametrize("traffic", [{"treated_share": 0.01}, {"treated_share": 0.99}, {"click_rate": 0.0005}])
def test_skewed_noise_does_not_bias_the_common_lift(traffic):
    lifts = []
    for seed in SEEDS:
        rows = datasets.ads(seed, units=8000, effects="none", **traffic).rows
        lifts.append(estimate_effects(rows, metrics=CTR).models.query("component == 'prior_mean'")["value"].iloc[0])
    assert abs(np.mean(lifts)) < 0.01


def scale_one_cell(factor, rows, odd):
    return rows.assign(
        cost=rows["cost"].mask(odd & (rows["bucket"] == 1) & (rows["arm"] == "control"), lambda x: x * factor)
    )


SPOILERS = {
    "fixed prices": (
        0.6,
        CPC,
        "steady",
        lambda rows, odd: rows.assign(cost=rows["cost"].mask(odd, 0.4 * rows["clicks"])),
    ),
    "untracked": (0.3, CTR, "no_events", lambda rows, odd: rows.assign(clicks=rows["clicks"].mask(odd, 0))),
    "refunds": (0.03, CPC, "wrong_sign", partial(scale_one_cell, -30)),
    "corrupt": (0.002, CPC, None, partial(scale_one_cell, 1e8)),
}


def level_dispersion(result):
    return result.models.query("component == 'level' and term == 'dispersion'")["value"].item()


@pytest.mark.parametrize("name", SPOILERS)
def test_odd_units_leave_the_others_as_if_they_were_absent(name):
    share, metrics, cause, spoil = SPOILERS[name]
    case = datasets.ads(0, units=6000)
    odd = (np.random.default_rng(0).random(6000) < share)[case.rows["advertiser_id"]]
    result = estimate_effects(spoil(case.rows, odd), metrics=metrics)
    without = estimate_effects(case.rows[~odd], metrics=metrics)
    alone = accuracy.scored(case, without.effects)
    beside = accuracy.scored(case, result.effects[result.effects["advertiser_id"].isin(alone["advertiser_id"])])
    assert beside["error"].mean() < 1.05 * alone["error"].mean()
    assert accuracy.covered(beside, 0.95).mean() == pytest.approx(accuracy.covered(alone, 0.95).mean(), abs=0.01)
    assert level_dispersion(result) == pytest.approx(level_dispersion(without), rel=0.05)
    if cause:
        assert finding(result, "odd_units", cause)["value"].item() == pytest.approx(share, rel=0.4)


def test_a_rate_and_its_complement_have_opposite_effects(traffic):
    rows = traffic.assign(skips=traffic["impressions"] - traffic["clicks"])
    effects = estimate_effects(rows, metrics=CTR | {"skipped": "skips/impressions"}).effects
    clicked, skipped = (effects[effects["metric"] == name] for name in ("ctr", "skipped"))
    np.testing.assert_allclose(clicked[["estimate", "ci_lower"]], -skipped[["estimate", "ci_upper"]], atol=1e-6)


@pytest.mark.parametrize("name", ["flight days", "retail"])
def test_a_large_unit_keeps_a_lift_that_its_own_data_clearly_show(request, name):
    load = shared_noise.flight_days
    if name == "retail":
        load = partial(shared_noise.retail_orders, request.getfixturevalue("retail_path"))
    rows = pd.concat(largest_units.measure((name, load, seed)) for seed in range(10))
    clear = rows.query("moved and z > 4")
    assert len(clear) >= 4 and clear["held"].mean() >= 0.75 and clear["kept"].median() > 0.5
    assert rows["own held"].mean() > 0.9
