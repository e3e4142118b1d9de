import numpy as np
import pytest

from aurora_spark.core.groups import Groups
from aurora_spark.core.ridge import learn_ridge
from aurora_spark.methods.adaptive import correction, features
from aurora_spark.methods.adaptive.held_out import GramSums, Labels
from aurora_spark.methods.adaptive.posterior import bayes
from tests.methods.adaptive.conftest import prices
from tests.methods.noise.test_views import block_of


def test_order_gaps_are_those_of_the_other_buckets_and_then_their_mean():
    block = prices(0, buckets=8)
    gaps, averaged = (features.order_gaps(block, held_out) for held_out in (True, False))
    for name, position in zip(
        ("min", "median", "max", "lower_quartile", "upper_quartile"), (0, 3, 6, 1, 5), strict=True
    ):
        others = np.array([np.sort(np.delete(block.z, j, axis=0), axis=0) for j in range(8)])
        np.testing.assert_allclose(gaps[name], others[:, position] - others.mean(axis=1), atol=1e-12)
        np.testing.assert_allclose(averaged[name], gaps[name].mean(axis=0), atol=1e-12)


def test_nothing_that_predicts_a_bucket_sees_its_numerators(fitted):
    (top, bottom), base = prices(3, units=200).arms, fitted[1].base

    def seen(numerators):
        block, groups = block_of(numerators, bottom), Groups.single(200)
        units = base.noise.describe(block, groups, held_out=True)
        update = bayes(base.prior, groups, units, block.covariates)
        built = features.build(block, units, update, *(moments := update.posterior.moments()))
        return np.array([*moments, units.true_level.mean, units.variance, *(one.values for one in built)])[:, 2]

    np.testing.assert_allclose(seen(top * np.array([1, 1, 5, 1])[:, None]), seen(top), rtol=1e-7, atol=1e-9)


def test_ridge_solves_its_equations_and_drops_a_family_that_explains_nothing():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(2, 6, 5000))
    y = np.array([[[1, -1, 0.5, 0, 0, 0]], [[0, 0, 0, 1, 1, 1]]]) @ x + rng.normal(size=(2, 1, 5000))
    gram, cross = x @ x.swapaxes(1, 2), (x * y).sum(axis=2)
    found = learn_ridge(gram, cross, np.repeat([0, 1], 3), np.full(6, 10.0), 2.0)
    for group in range(2):
        expected = np.linalg.solve(gram[group] + np.diag(found.penalties[group]), cross[group])
        np.testing.assert_allclose(found.coefficients[group], expected, atol=1e-8)
    np.testing.assert_allclose(found.dof, [[1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]], atol=0.1)


def solved(slope, bucket_slopes=(0, 0, 0, 0), auroral=0.0, units=5000):
    """One feature, Auroral and the aggregate, with residuals that follow the first two."""
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(3, 4, units))
    residual = (
        (slope + np.array(bucket_slopes)[:, None]) * columns[0] + auroral * columns[1] + rng.normal(size=(4, units))
    )
    flat, products, stated = columns.reshape(3, -1), columns * residual, np.array([2.0 * units])
    grams = flat @ flat.T, products.sum(axis=2), products.sum(axis=1) @ products.sum(axis=1).T
    errors = 3 * stated, stated, 0 * stated, stated
    sums = GramSums(*(one[None] for one in grams), np.array([units]), *errors, {Labels(("f",), ("f",)): 0})
    return correction.solve(np.ones(1), np.ones(1), sums).correction


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ({"slope": 0.3}, 0.3),
        ({"slope": 0.0}, 0),
        ({"slope": 0.0, "bucket_slopes": (1.2, 0, 0, 0)}, 0),
        ({"slope": 1.0, "units": 150}, 0),
    ],
)
def test_a_correction_is_kept_only_if_enough_units_and_all_buckets_agree_on_it(given, kept):
    assert solved(**given).coefficients[0].item() == pytest.approx(kept, abs=0.02)


@pytest.mark.parametrize("weight", [-3.0, 0.4, 5.0])
def test_aurorals_weight_stays_between_none_and_all(weight):
    assert solved(2.0, auroral=weight).coefficients[1].item() == pytest.approx(np.clip(weight, 0, 1), abs=0.03)


def test_intervals_narrow_by_the_error_that_is_surely_removed():
    assert solved(0.0).narrowing.item() == 1
    assert 1 - 0.25 / 0.5 < solved(0.5).narrowing.item() ** 2 < 0.8
