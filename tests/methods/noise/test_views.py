import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aurora_spark.core.block import Block, contrast, ratio
from aurora_spark.core.mixture import Mixture, fit_weights, likelihoods
from aurora_spark.methods.noise.views import view


def block_of(top, bottom):
    n = top.shape[-1]
    return Block(contrast(ratio(top, bottom)), np.arange(n, dtype=np.uint64), np.empty((0, n)), (top, bottom))


@pytest.mark.parametrize("paired", [False, True])
@given(st.integers(0, 10_000), st.integers(2, 6))
def test_a_held_out_view_is_the_view_of_the_other_buckets(paired, seed, k):
    rng = np.random.default_rng(seed)
    bottom = rng.poisson(1.5, (2, k, 50)).astype(float)
    top = rng.gamma(bottom)
    held_out = view(block_of(top, bottom), held_out=True, paired=paired)
    for j in range(k):
        literal = view(block_of(np.delete(top, j, 1), np.delete(bottom, j, 1)), paired=paired)
        for fast, slow in zip(held_out, literal, strict=True):
            np.testing.assert_allclose(fast[j], slow, atol=1e-6)


def test_mixture_weights_recover_a_known_prior():
    rng, centres = np.random.default_rng(0), np.array([-3.0, 0.0, 3.0, 9.0])
    y = rng.choice(centres, 20_000, p=[0.2, 0.5, 0.3, 0]) + rng.normal(size=20_000)
    weights, _ = fit_weights(likelihoods(centres, np.zeros(4), y, np.ones(len(y))), np.ones(len(y)))
    np.testing.assert_allclose(weights, [0.2, 0.5, 0.3, 0], atol=0.012)


def test_a_normal_prior_gives_the_textbook_posterior_even_far_in_the_tail():
    posterior = Mixture(np.ones(1), np.ones(1), np.full(1, 3.0)).posterior(np.array([5.0, 1e9 + 1]), np.ones(2))
    np.testing.assert_allclose(posterior.moments(), [[4, 0.75e9 + 1], [0.75, 0.75]])
