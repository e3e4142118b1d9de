"""Verdicts and overall intervals that hold at every look."""

import numpy as np
import pytest
from scipy import stats

from aurora_spark import SettingsError, estimate_effects
from aurora_spark.core.block import Sums, contrast
from aurora_spark.core.problem import Problem
from aurora_spark.lifts.critical_values import LOOKS, critical_value
from aurora_spark.lifts.overall import Jackknife
from tests.support import finding

SEQUENTIAL = Problem(1, (), sequential=True)


@pytest.mark.parametrize("dof, level", [(6, 0.95), (18, 0.95), (18, 0.8)])
def test_a_t_statistic_crosses_the_boundary_about_as_often_as_the_level_allows(dof, level):
    rng, boundary = np.random.default_rng(0), critical_value(np.array([1 / dof]), level, sequential=True)
    sums, crossed = np.zeros((dof + 1, 1500)), False
    for _ in range(LOOKS):
        sums += rng.standard_normal(sums.shape)
        crossed |= sums[0] ** 2 > boundary**2 * (sums[1:] ** 2).mean(axis=0)
    assert 0.6 < crossed.mean() / (1 - level) < 1.25


def test_one_look_has_students_quantile():
    np.testing.assert_allclose(critical_value(1 / np.array([3, 9.0]), 0.9), stats.t.ppf(0.95, [3, 9]), rtol=1e-5)


def test_a_sequential_error_is_that_of_two_independent_arms():
    values = np.random.default_rng(1).normal(5, 1, (1, 2, 8))
    _, error, lower, upper = Jackknife.of(Sums(values, np.ones_like(values)), SEQUENTIAL).figures(contrast)[:, 0]
    assert error == pytest.approx(np.sqrt(values[0].var(axis=1, ddof=1).sum() / 8))
    assert (upper - lower) / 2 / error == pytest.approx(critical_value(np.array(1 / 14), 0.95, sequential=True))


@pytest.mark.parametrize("treated_share", [0.5, 0.1])
def test_aa_tests_with_returning_users_seldom_ever_show_a_lift(treated_share):
    rng, shape = np.random.default_rng(2), (1000, 2, 10)
    sizes = np.broadcast_to(2000 * np.array([[1 - treated_share], [treated_share]]), shape)
    habits = 0.1 + rng.normal(size=shape) / 20 / np.sqrt(sizes)
    clicks = np.cumsum(rng.poisson(sizes * habits, (14, *shape)), axis=0)

    def ever(problem):
        lifts = np.array([Jackknife.of(Sums(own, sizes * day), problem).lifts() for day, own in enumerate(clicks, 1)])
        return ((lifts[:, 2] > 0) | (lifts[:, 3] < 0)).any(axis=0).mean()

    assert ever(SEQUENTIAL) < 0.05 and ever(Problem(1, ())) > 0.15


def test_each_sequential_call_is_within_the_rate_by_itself_and_estimates_stay(traffic):
    single, sequential = (estimate_effects(traffic, sequential=flag, fdr=0.2) for flag in (False, True))
    is_called, was_called = (one.effects["verdict"].isin(["up", "down"]) for one in (sequential, single))
    chances = sequential.effects["prob_beyond"]
    assert chances[is_called].min() >= 0.8 and chances[~is_called].max() < 0.81
    assert is_called.sum() < was_called.sum() and was_called[is_called].all()
    np.testing.assert_array_equal(sequential.effects["lift_lower"], single.effects["lift_lower"])
    wide, narrow = (finding(one, "overall_lift") for one in (sequential, single))
    np.testing.assert_array_equal(wide["value"], narrow["value"])
    assert (wide["ci_upper"] - wide["ci_lower"] > narrow["ci_upper"] - narrow["ci_lower"]).all()


@pytest.mark.parametrize("flags, words", [([], "Single look"), (["--sequential"], "Sequential")])
def test_the_summary_and_the_report_say_which_kind_they_show(job, traffic_file, tmp_path, flags, words):
    summary = job(traffic_file, "--report", "report.html", *flags)
    assert summary["sequential"] is bool(flags)
    assert all(words in text for text in (summary["looks"], summary["printed"], (tmp_path / "report.html").read_text()))


def test_sequential_must_be_true_or_false(traffic):
    with pytest.raises(SettingsError, match="True or False"):
        estimate_effects(traffic, sequential="no")
