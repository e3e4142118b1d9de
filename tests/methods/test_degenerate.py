"""Input that breaks every assumption still gets finite estimates."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aurora_spark import estimate_effects, estimate_means
from aurora_spark.methods.registry import METHODS

ARRAYS = {
    "all zero": np.zeros((300, 4)),
    "all equal": np.full((300, 4), 0.1),
    "no noise": np.arange(300.0)[:, None] * np.ones(4),
    "one unit varies": np.vstack([np.zeros((299, 4)), [0, 0, 0, 1]]),
    "binary": (np.random.default_rng(0).random((300, 4)) < 0.05) * 1.0,
    "cauchy": np.random.default_rng(0).standard_cauchy((300, 2)) ** 3,
    "ten units": np.random.default_rng(0).normal(size=(10, 12)),
}
NOISELESS = ("all zero", "all equal", "no noise")


@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize("method", sorted(set(METHODS) - {"pareto-mle", "forest", "boosting"}))
def test_every_method_gives_finite_estimates(method, name):
    found = estimate_means(ARRAYS[name], method)
    assert np.isfinite(found.estimates).all()
    if name in NOISELESS and method != "aurora-knn":
        np.testing.assert_allclose(found.estimates, ARRAYS[name][:, 0], atol=1e-3)
    if method == "auto":
        assert np.isfinite(found.ci_upper).all() == (name not in (*NOISELESS, "one unit varies"))


NUMERATORS = {
    "zeros": lambda rng, n: 0 * n,
    "constant": lambda rng, n: 0 * n + 7,
    "one price": lambda rng, n: 0.1 * n,
    "own prices": lambda rng, n: n * rng.lognormal(size=(len(n), 1, 1)),
    "own prices in each arm": lambda rng, n: n * rng.lognormal(size=(len(n), 1, 2)),
    "ties": lambda rng, n: n * rng.integers(1, 3, n.shape),
    "rare": lambda rng, n: rng.random(n.shape) < 0.01,
    "nearly all": lambda rng, n: n - (rng.random(n.shape) < 0.01),
    "one arm": lambda rng, n: rng.poisson(n) * [0, 1],
    "counts": lambda rng, n: rng.poisson(0.1 * n),
    "signed": lambda rng, n: rng.standard_cauchy(n.shape),
    "negative": lambda rng, n: -rng.gamma(n),
}
DENOMINATORS = {
    "ones": lambda rng, shape: np.ones(shape),
    "gaps": lambda rng, shape: rng.poisson(1.5, shape),
    "long tail": lambda rng, shape: rng.poisson(rng.lognormal(3, 3, (shape[0], 1, 1)), shape),
    "lopsided": lambda rng, shape: rng.poisson([1000, 2], shape),
}


@st.composite
def cells(draw):
    """Numerators and denominators, each (N, K, 2)."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    shape = draw(st.sampled_from([1, 10, 14, 40, 260])), draw(st.sampled_from([2, 3, 4, 9])), 2
    bottom = DENOMINATORS[draw(st.sampled_from(list(DENOMINATORS)))](rng, shape).astype(float)
    first, second = (NUMERATORS[draw(st.sampled_from(list(NUMERATORS)))](rng, bottom) for _ in range(2))
    mixed = rng.random((shape[0], 1, 1)) < draw(st.sampled_from([0, 0.03, 0.5]))
    top = np.where(mixed, second, first) * draw(st.sampled_from([1.0, 1e-9, 1e9])) * (bottom > 0)
    if huge := draw(st.sampled_from([0, 0, 1e6, -1e12, 1e30])):
        top.flat[rng.integers(top.size)] = huge
    return top, bottom


def assert_usable(estimate, lower, upper, positive, has_data, warned):
    assert np.isfinite(estimate[has_data]).all()
    given = ~np.isnan(lower)
    assert given.all() or warned
    assert np.isfinite([estimate[given], lower[given], upper[given]]).all()
    assert ((lower <= estimate) & (estimate <= upper) & (positive >= 0) & (positive <= 1))[given].all()


@settings(max_examples=250)
@given(cells())
def test_the_default_on_degenerate_cells(drawn):
    top, bottom = drawn
    unit, bucket, arm = (index.ravel() for index in np.indices(top.shape))
    rows = pd.DataFrame({"advertiser_id": unit, "bucket": bucket, "arm": arm, "a": top.ravel(), "b": bottom.ravel()})
    result = estimate_effects(rows, metrics={"m": "a/b"})
    columns = result.effects[["estimate", "ci_lower", "ci_upper", "prob_positive"]].to_numpy().T
    has_data = result.effects.eval("status != 'too_few_units' or raw_estimate == raw_estimate")
    assert_usable(*columns, has_data.to_numpy(), bool(result.warnings))


@settings(max_examples=150)
@given(cells())
def test_the_default_on_degenerate_replicates(drawn):
    top, bottom = (values[..., 1] for values in drawn)
    found = estimate_means(np.where(bottom > 0, top, np.nan))
    has_data = (found.status != "too_few_units") | (found.n_replicates > 0)
    columns = found.estimates, found.ci_lower, found.ci_upper, found.prob_positive
    assert_usable(*columns, has_data, found.diagnostics["warning"].any())
