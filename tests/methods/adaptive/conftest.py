import numpy as np
import pytest

from aurora_spark.core.passes import in_memory
from aurora_spark.core.problem import Problem
from aurora_spark.methods.adaptive.method import Auto
from tests.methods.noise.test_views import block_of


def prices(seed, units=40, buckets=4, centre=0.0, spread=0.0):
    """A block of costs and clicks in which no cell is empty."""
    rng = np.random.default_rng(seed)
    clicks = 1.0 + rng.poisson(rng.lognormal(3, 1, units), (2, buckets, units))
    lifts = np.array([np.ones(units), 1 + rng.normal(centre, spread, units)])
    return block_of(rng.gamma(2 * clicks, (rng.lognormal(0, 0.5, units) * lifts)[:, None] / 2), clicks)


def fit(block):
    return in_memory(Auto().fit(Problem(len(block), tuple(map(str, range(len(block.z)))))), [block])


@pytest.fixture
def block():
    return prices(0)


@pytest.fixture(scope="package")
def fitted():
    """A block with effects, and its model."""
    block = prices(1, units=3000, centre=0.05, spread=0.1)
    return block, fit(block)
