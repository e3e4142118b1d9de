import numpy as np
import pytest
from scipy import stats

from aurora_spark import estimate_effects
from aurora_spark.core.block import Sums
from aurora_spark.lifts.raw_lift import raw_lifts


def test_it_is_the_jackknife_of_the_log_ratio_with_welchs_degrees_of_freedom():
    rng = np.random.default_rng(0)
    bottom = 1.0 + rng.poisson(20, (2, 6))
    bottom[1, 4] = 0
    top, variances, dof = rng.gamma(bottom), [], np.array([5, 4])
    for x, n in zip(top, bottom, strict=True):
        without = np.log((x.sum() - x) / (n.sum() - n))[n > 0]
        variances.append((len(without) - 1) * without.var())
    total, (control, treated) = sum(variances), top.sum(axis=1) / bottom.sum(axis=1)
    margin = stats.t(total**2 / (np.square(variances) / dof).sum()).ppf(0.95) * np.sqrt(total)
    found = raw_lifts(Sums(top[..., None], bottom[..., None]), 0.9)
    np.testing.assert_allclose(np.ravel(found), treated / control * np.exp([0, -margin, margin]) - 1, rtol=1e-4)


@pytest.mark.parametrize("buckets", [4, 10])
@pytest.mark.parametrize("lift", [-0.6, 0.0, 3.0])
@pytest.mark.parametrize("events", [5, 200])
def test_the_interval_holds_for_each_fixed_lift(events, lift, buckets):
    rng = np.random.default_rng(0)
    views = rng.poisson(1000, (2, buckets, 20_000)).astype(float)
    top = rng.poisson(views * events / buckets / 1000 * np.array([1, 1 + lift])[:, None, None])
    _, lower, upper = raw_lifts(Sums(top, views), 0.95)
    given = ~np.isnan(lower)
    assert ((lower <= lift) & (lift <= upper))[given].mean() > 0.925 and given.mean() > 0.4


@pytest.mark.parametrize(
    ("control", "treated", "lift"),
    [([0, 0, 0], [1, 2, 3], np.nan), ([1, 2, 3], [0, 0, 0], -1), ([1, 2, 3], [0, 0, 3], -0.5)],
)
def test_there_is_no_interval_where_an_arm_has_events_in_too_few_buckets(control, treated, lift):
    found = raw_lifts(Sums(np.array([control, treated], dtype=float)[..., None], np.ones((2, 3, 1))), 0.95)
    np.testing.assert_array_equal(np.ravel(found), [lift, np.nan, np.nan])


def test_every_method_gives_it_and_copied_buckets_withhold_its_interval(traffic):
    columns = ["raw_lift", "raw_lift_lower", "raw_lift_upper"]
    usual, plain = (estimate_effects(traffic, method=method).effects for method in ("auto", "mean"))
    np.testing.assert_array_equal(usual[columns], plain[columns])
    positive = usual.query("control_value > 0")
    np.testing.assert_allclose(positive["raw_lift"], positive["raw_estimate"] / positive["control_value"], atol=1e-12)
    copied = (
        traffic.query("bucket == 0").drop(columns="bucket").merge(traffic[["bucket"]].drop_duplicates(), how="cross")
    )
    assert estimate_effects(copied).effects[columns].notna().any().tolist() == [True, False, False]
