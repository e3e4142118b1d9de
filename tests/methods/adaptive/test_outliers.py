import numpy as np
import pandas as pd
import pytest
from aurora_spark.methods.adaptive.outliers import noise_inflation
from scipy import integrate, stats

from aurora_spark import estimate_effects
from aurora_spark.core.mixture import Mixture
from aurora_spark.simulate.ads import AdTraffic

HEAVY = Mixture(np.array([0.99, 0.01]), np.zeros(2), np.array([1.0, 100.0]))


def inflation(y, noise, dof):
    return noise_inflation(HEAVY, *(np.array([value], float) for value in (y, noise, dof)))[0]


@pytest.mark.parametrize(("y", "noise", "dof"), [(30, 36, 10), (-12, 4, 6), (25, 25, 30)])
def test_inflation_matches_numerical_integration(y, noise, dof):
    before = stats.invgamma(dof / 2, scale=dof / 2 - 1)

    def after(m):
        return before.pdf(m) * (HEAVY.weights @ stats.norm.pdf(y, 0, np.sqrt(HEAVY.variances + m * noise)))

    total, precision = (integrate.quad(lambda m, p=p: after(m) / m**p, 0, 500, points=[1, 5])[0] for p in (0, 1))
    assert inflation(y, noise, dof) == pytest.approx(dof / (dof - 2) * total / precision, rel=0.08)


def test_ordinary_values_and_precise_units_keep_their_noise():
    assert inflation(12, 36, 10) == 1
    assert inflation(20, 0.01, 10) == pytest.approx(1, abs=0.01)


def test_a_few_dear_clicks_are_not_taken_for_a_huge_effect():
    rows = AdTraffic(units=5000, buckets=20, effects="heavy", seed=1).tables()[0].to_pandas()
    cells = {"bucket": range(4), "arm": ["control"] * 3 + ["treatment"], "cost": [0.8, 1.0, 1.2, 15.0]}
    tiny = pd.DataFrame(cells).assign(advertiser_id=-1, impressions=20, clicks=1)
    effects = estimate_effects(pd.concat([rows, tiny]), metrics={"cpc": "cost/clicks"}).effects
    row = effects.set_index("advertiser_id").loc[-1]
    assert row["raw_estimate"] == pytest.approx(14)
    assert abs(row["estimate"]) < 0.5
