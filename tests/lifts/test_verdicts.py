"""The rule for calls, and what it achieves. `benchmarks.verdicts` measures the same over many more settings."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aurora_spark import SettingsError, estimate_effects
from aurora_spark.core.groups import Groups
from aurora_spark.lifts.rollup import verdicts
from aurora_spark.lifts.rollup.verdicts import RANKS, VERDICTS, Judge
from aurora_spark.methods.base import Lifts
from benchmarks import shared_noise
from benchmarks.datasets import ads, from_traffic
from benchmarks.verdicts import HalfUntouched, measure


def judged(lifts, fdr):
    rank = verdicts.ranks(lifts)
    sums = (np.bincount(rank, weights, RANKS) for weights in (None, np.nan_to_num(1 - lifts.beyond)))
    return np.array(VERDICTS)[Judge(0.01, verdicts.ranks_to_call(*sums, fdr)).verdicts(lifts, Groups.single(len(rank)))]


@given(st.integers(0, 10**6), st.sampled_from([0.01, 0.1, 0.3]), st.floats(0.1, 3))
def test_ranks_call_the_surest_units_and_nearly_as_many_as_sorting_would(seed, fdr, power):
    risk = np.sort(np.random.default_rng(seed).random(5000) ** power)
    lift = np.full(len(risk), 0.05)
    called = judged(Lifts(lift, lift - 1, lift + 1, 1 - risk, lift, lift > 0), fdr) == "up"
    by_sorting = np.sum((np.cumsum(risk) <= fdr * np.arange(1, len(risk) + 1)) & (risk < 0.25))
    assert called[: called.sum()].all()
    assert 0.85 * by_sorting - 3 <= called.sum() <= by_sorting


def test_each_verdict():
    units = {
        "up": (0.2, 0.1, 0.3, 0.99, True),
        "down": (-0.2, -0.3, 0.001, 0.9, True),
        "within": (0.001, -0.01, 0.009, 0.02, True),
        # It is only what the other units say of it.
        "unclear": (0.2, 0.1, 0.3, 0.99, False),
        None: (np.nan, np.nan, np.nan, np.nan, False),
    }
    lift, lower, upper, beyond, informed = map(np.array, zip(*units.values(), strict=True))
    assert judged(Lifts(lift, lower, upper, beyond, lift, informed), 0.1).tolist() == list(units)


def measured(make, seeds, **given):
    return pd.DataFrame(row for seed in seeds for row in measure((("", ""), make, seed, given)))


def wrong_share(runs):
    return (1 - runs["right"] / runs["calls"]).fillna(0).mean()


TRAFFIC = {shape: partial(ads, units=8000, effects=shape) for shape in ("dense", "sparse", "heavy")} | {
    "half zero": lambda seed: from_traffic(HalfUntouched(units=8000, seed=seed))
}


@pytest.mark.parametrize("shape", TRAFFIC)
def test_few_calls_are_wrong_and_intervals_hold(shape):
    runs = measured(TRAFFIC[shape], range(4))
    assert 0.04 < wrong_share(runs) < 0.13
    assert runs["right"].sum() > 1.8 * runs["rival right"].sum()
    assert runs["lifts"].mean() > 0.91 and runs.filter(like="lifts/").mean().min() > 0.85
    assert runs.filter(like="held share").stack().mean() > 0.8
    said, true = (runs[f"{kind} called_effect up"] for kind in ("said", "true"))
    assert (said / true).mean() == pytest.approx(1, abs=0.1)


def test_small_units_stay_covered_where_tau_seems_by_luck_to_grow_with_size():
    case = from_traffic(HalfUntouched(units=20_000, seed=534))
    result = estimate_effects(case.rows, metrics={"cpc": "cost/clicks"})
    assert result.models.query("component == 'prior_log_variance' and term == 'size'")["value"].item() > 0.9
    units = result.effects.merge(case.truth).dropna(subset="raw_estimate").nsmallest(4000, "unit_size")
    assert units["truth_lift"].between(units["lift_lower"], units["lift_upper"]).mean() > 0.85
    assert units["truth"].between(units["ci_lower"], units["ci_upper"]).mean() > 0.85


def test_the_threshold_and_the_rate_are_followed():
    usual, strict, far = (
        measured(TRAFFIC["dense"], range(3), **given) for given in ({}, {"fdr": 0.02}, {"threshold": 0.05})
    )
    assert wrong_share(strict) < 0.035 and wrong_share(far) < 0.13
    assert 0 < max(strict["calls"].sum(), far["calls"].sum()) < 0.6 * usual["calls"].sum()


def test_with_shared_noise_and_no_effect_nothing_is_called():
    runs = measured(partial(shared_noise.users, units=1000, effects="none"), range(5))
    assert (runs["calls"] > 0).mean() <= 0.1 < (runs["rival calls"] > 0).mean()


@pytest.mark.parametrize("effects", [True, False])
def test_on_real_orders(retail_path, effects):
    orders = partial(shared_noise.retail_orders, retail_path)
    runs = measured(partial(shared_noise.dealt, orders, buckets=20, effects=effects), range(4))
    assert wrong_share(runs) < 0.13 and runs["calls"].any() == effects
    assert runs["lifts"].mean() > 0.91


@pytest.mark.parametrize(
    "given",
    [{"threshold": -0.1}, {"threshold": 5}, {"threshold": "1%"}, {"fdr": 0}, {"fdr": 10}, {"fdr": float("nan")}],
)
def test_bad_settings_are_named(traffic, given):
    with pytest.raises(SettingsError, match=f"`{next(iter(given))}=` must"):
        estimate_effects(traffic, **given)
