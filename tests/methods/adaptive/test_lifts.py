import numpy as np
import pandas as pd
import pytest

from aurora_spark import estimate_effects
from aurora_spark.simulate.ads import AdTraffic
from tests.support import finding, long_form

LIFTS = ["lift", "lift_lower", "lift_upper", "prob_beyond", "verdict"]


def cells(levels, lifts, draw, share=0.5, size=4000):
    """Rows for units with these control levels. `draw` gives each cell's numerator from its level and denominator."""
    unit, bucket, arm = (index.ravel() for index in np.indices((len(levels), 4, 2)))
    n = (size * np.where(arm, share, 1 - share)).astype(int)
    top = draw(levels[unit] * (1 + lifts[unit] * arm), n)
    return pd.DataFrame({"advertiser_id": unit, "bucket": bucket, "arm": arm, "top": top, "n": n})


def fitted(rows, **given):
    return estimate_effects(rows, metrics={"m": "top/n"}, **given)


@pytest.mark.parametrize(
    ("kind", "share"), [("events", 0.5), ("events", 0.1), ("near 100%", 0.5), ("both signs", 0.5), ("refunds", 0.5)]
)
def test_a_lift_is_the_effect_over_the_control_level_on_every_scale(kind, share):
    rng, n = np.random.default_rng(1), 2000

    def noisy(level, size):
        return rng.normal(level * size, 10 * size**0.5)

    def with_refunds(level, size):
        return rng.poisson(level * size) * np.where(np.arange(len(size)) < 80, -1, 1)

    levels, lifts, draw = {
        "events": (
            rng.uniform(0.05, 0.3, n),
            rng.uniform(-1.2, 2, n) * share,
            lambda level, size: rng.poisson(level * size),
        ),
        "near 100%": (rng.uniform(0.8, 0.9, n), rng.normal(-0.01, 0.02, n), lambda p, size: rng.binomial(size, p)),
        "both signs": (rng.choice([-1, 1], n) * rng.uniform(4, 8, n), rng.normal(0, 0.1, n), noisy),
        "refunds": (rng.uniform(0.05, 0.3, n), rng.normal(0.05, 0.1, n), with_refunds),
    }[kind]
    effects = fitted(cells(levels, lifts, draw, share)).effects
    positive = effects["control_value"] > 0
    assert effects.loc[~positive, LIFTS].isna().all(axis=None) and effects.loc[positive, LIFTS].notna().all(axis=None)
    effects, lifts = effects[positive], lifts[positive]
    assert 0.92 < np.mean((effects["lift_lower"] < lifts) & (lifts < effects["lift_upper"])) < 0.985
    assert np.polyfit(effects["lift"], lifts, 1)[0] == pytest.approx(1, abs=0.05)
    assert (np.sign(effects["lift"]) == np.sign(effects["estimate"])).all()
    right = np.sign(effects["lift"]) * lifts > 0.01
    assert -0.04 < right.mean() - effects["prob_beyond"].mean() < 0.1


def test_a_unit_with_no_clicks_in_control_gets_no_absurd_lift():
    effects = estimate_effects(AdTraffic(10_000, seed=4).tables()[0].to_pandas()).effects
    empty = effects.query("control_value == 0 and raw_estimate > 0 or status == 'no_data'")
    assert len(empty) > 500
    assert empty["lift"].abs().max() < 0.1 and empty["lift_lower"].min() > -0.3 and empty["lift_upper"].max() < 0.5
    assert set(empty["verdict"]) == {"unclear"}


def test_a_real_jump_from_nothing_is_large_and_has_no_upper_limit():
    rng = np.random.default_rng(0)
    rows = cells(np.full(500, 0.1), rng.normal(0, 0.1, 500), lambda level, size: rng.poisson(level * size))
    rows.loc[(rows["advertiser_id"] == 0) & (rows["arm"] == 0), "top"] = 0
    rows.loc[(rows["advertiser_id"] == 1) & (rows["arm"] == 1), "top"] = 0
    rose, fell = fitted(rows).effects.head(2).itertuples()
    assert (rose.verdict, fell.verdict) == ("up", "down")
    assert (
        3 < rose.lift_lower <= rose.lift < 200 < rose.lift_upper == np.inf and -1 <= fell.lift_lower <= fell.lift < -0.8
    )


def test_lifts_do_not_depend_on_the_unit_of_measure(traffic):
    plain, scaled = (
        estimate_effects(traffic, metrics={"m": text}).effects for text in ("cost/clicks", "1000*cost/clicks")
    )
    pd.testing.assert_frame_equal(plain[LIFTS], scaled[LIFTS], rtol=1e-5)


@pytest.mark.parametrize("case", ["negative", "replicates", "variance", "few units", "no noise"])
def test_lifts_are_null_with_no_positive_level_or_no_uncertainty(traffic, case):
    rows, given = {
        "negative": (traffic.assign(cost=-traffic["cost"]), {"metrics": {"cpc": "cost/clicks"}}),
        "replicates": (long_form(np.random.default_rng(0).normal(5, 1, (200, 4))), {"value": "z"}),
        "variance": (traffic, {"target": "second-moment"}),
        "few units": (traffic.query("advertiser_id < 5"), {}),
        "no noise": (traffic.assign(cost=traffic["clicks"] * 2), {"metrics": {"cpc": "cost/clicks"}}),
    }[case]
    result = estimate_effects(rows, **given)
    assert result.effects[LIFTS].isna().all(axis=None)
    assert finding(result, "verdict_count").empty and finding(result, "share_of_units").empty


def test_an_event_that_only_the_treated_arm_has_gives_effects_and_no_lifts():
    rng = np.random.default_rng(0)
    rows = cells(np.full(300, 0.1), np.zeros(300), lambda level, size: rng.poisson(level * size))
    effects = fitted(rows.assign(top=rows["top"] * rows["arm"])).effects
    assert (effects["ci_lower"] > 0).all() and effects[LIFTS].isna().all(axis=None)
