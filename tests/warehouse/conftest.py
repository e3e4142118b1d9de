import pytest

from aurora_spark.simulate.warehouse import Warehouse


@pytest.fixture(scope="session")
def tables():
    """A small warehouse in pandas. Tests must not change it."""
    return {name: rows.to_pandas() for name, rows in Warehouse(units=60, users=4000, seed=3).tables().items()}


@pytest.fixture(scope="session")
def events(tables):
    return tables["events"]


@pytest.fixture(scope="session")
def assignments(tables):
    return tables["assignments"]


@pytest.fixture(scope="session")
def advertisers(tables):
    return tables["advertisers"]
