import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from aurora_spark.core.groups import Groups


@given(st.lists(st.integers(0, 6), min_size=1, max_size=5), st.integers(0, 1000))
def test_each_operation_is_that_of_every_group_alone(sizes, seed):
    rng, groups = np.random.default_rng(seed), Groups(np.repeat(np.arange(len(sizes)), sizes), len(sizes))
    values, among, matrices = rng.random((3, sum(sizes))), rng.random(sum(sizes)) < 0.7, rng.random((len(sizes), 2, 3))
    for group in range(len(sizes)):
        own = values[:, mask := groups.index == group]
        np.testing.assert_allclose(groups.sum(values)[:, group], own.sum(axis=1))
        np.testing.assert_allclose(groups.gram(values, values[:2])[group], own @ own[:2].T)
        np.testing.assert_allclose(groups.apply(matrices, values)[:, mask], matrices[group] @ own)
        np.testing.assert_allclose(groups.linear(matrices[:, 0].T, values)[mask], matrices[group, 0] @ own)
        assert groups.largest(values[0])[group] == own[0].max(initial=0)
        assert groups.counts(1 * among, 2)[:, group].tolist() == [(mask & ~among).sum(), (mask & among).sum()]
        expected = np.quantile(values[0, mask & among], (0.1, 0.5)) if (mask & among).any() else 0
        np.testing.assert_allclose(groups.quantiles(values[0], (0.1, 0.5), among)[:, group], expected)
