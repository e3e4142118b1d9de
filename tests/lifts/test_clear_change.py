"""Only a change that allows for its experiment's comparisons is called clear."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from aurora_spark import estimate_effects
from tests.support import finding

NOISE = np.random.default_rng(0).normal(size=10)


def experiment(t, name="a"):
    """Rows of one unit whose overall effect on `x` has this t-statistic, and none on the other columns."""
    noise = (NOISE - NOISE.mean()) / NOISE.std(ddof=1) * 10**0.5
    rows = pd.DataFrame({"bucket": np.tile(np.arange(10), 2), "arm": np.repeat([0, 1], 10)})
    still = 1000 + np.append(0 * noise, noise)
    return rows.assign(advertiser_id=1, test=name, n=1, x=still + t * rows["arm"], y=still, z=still)


def run(rows, *columns, **given):
    return estimate_effects(rows, metrics={name: f"{name}/n" for name in columns}, method="aggregate", **given)


@pytest.mark.parametrize(("t", "columns", "side"), [(2.5, "x", "up"), (2.5, "xyz", None), (-3.2, "xyz", "down")])
def test_a_change_must_be_clear_among_the_experiments_metrics(t, columns, side):
    result = run(experiment(t), *columns)
    found, answer = finding(result, "clear_change"), result.summary()["answers"][0]
    assert (found["subject"].tolist(), answer["clear_change"]) == ([side] if side else [], side)
    assert ("which chance could give among the experiment's 3 comparisons" in answer["sentence"]) == (side is None)
    if side:
        reach = (found["ci_upper"] - found["ci_lower"]) / 2 / found["std_error"]
        assert reach.item() == pytest.approx(stats.t.isf(0.025 / len(columns), 9), rel=0.01)


def test_a_second_arm_counts_and_another_experiment_does_not():
    rows = experiment(2.5)
    two_arms = pd.concat([rows, experiment(0).query("arm == 1").assign(arm=2)]).assign(test="b")
    result = run(pd.concat([rows, two_arms, experiment(0, "c")]), "x", by="test")
    assert finding(result, "clear_change")["test"].tolist() == ["a"]
    assert result.summary()["lead"] == [
        "Of 4 comparisons, x clearly rose in test a / arm 1 (+0.2%). Chance alone would give about 0.15 of those."
    ]
