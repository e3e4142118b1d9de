from dataclasses import replace

import pytest

from aurora_spark.simulate.warehouse import Warehouse
from tests.support import to_pandas
from tests.warehouse.nights import Nights
from tests.warehouse.support import as_spark, joined, run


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


@pytest.fixture(params=["local", pytest.param("spark", marks=[pytest.mark.jvm, pytest.mark.slow])])
def estimate(request):
    """`support.run` on each engine. `test_engines.py` has all kinds of fault in one quick run on Spark."""
    if request.param == "local":
        return run
    spark = request.getfixturevalue("spark")

    def on_spark(events, assignments, **settings):
        frames = {"events": events, "assignments": assignments, "experiments": settings.pop("experiments", None)}
        result = run(
            **{name: None if rows is None else as_spark(spark, rows) for name, rows in frames.items()}, **settings
        )
        effects = to_pandas(result.effects)
        result.release()
        return replace(result, effects=effects)

    return on_spark


@pytest.fixture
def nights(job, tmp_path, events, assignments):
    return Nights(job, tmp_path, events, assignments)


@pytest.fixture
def log_nights(job, tmp_path, events, assignments):
    return Nights(job, tmp_path, joined(events, assignments.query("experiment != 'placebo_1'")), None)
