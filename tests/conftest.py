import json
import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from aurora_spark.cli import main
from aurora_spark.simulate.ads import AdTraffic
from tests.support import QUICK_START, ROOT, with_defaults

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

# What activating the environment would do, for the tests that start spark-submit.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
# A heap that starts at a driver's default limit is collected less often.
os.environ["SPARK_SUBMIT_OPTS"] = f"{QUICK_START} -Xms1g"
# With any of these, `--engine auto` would pick Spark.
for name in ("MASTER", "HADOOP_CONF_DIR", "YARN_CONF_DIR", "SPARK_CONF_DIR", "PYSPARK_SUBMIT_ARGS"):
    os.environ.pop(name, None)


# The Spark tests that `make test-matrix` runs on every version, by how their ids begin.
CORE = (
    "tests/engines/spark/",
    "tests/deploy/test_every_spark.py",
    "tests/deploy/test_submit.py::test_missing_jars",
    "tests/packing/test_users.py",
    "tests/input/test_expressions.py",
    "tests/input/test_sql_agreement.py",
    "tests/warehouse/",
    "tests/tables/test_across_engines.py",
    "tests/tables/test_tables.py::test_tables_in_a_catalog_schema",
    "tests/test_engines_agree.py",
)
# The slow tests that CI has time for.
SLOW_IN_CI = (
    "tests/deploy/test_cluster.py::",
    "tests/deploy/test_interruptions.py::test_a_killed_rerun_leaves_one_whole_run",
    "tests/deploy/test_interruptions.py::test_concurrent_jobs_on_tables_that_do_not_exist_yet[ab-cd]",
    "tests/deploy/test_packaging.py::test_a_driver_with_only_the_job_file",
    "tests/deploy/test_submit.py::",
    "tests/test_engines_agree.py::",
    "tests/warehouse/test_cell_changes.py::test_the_engines_share_the_cells",
)
# These take about half of the Spark tests' time. Each half goes to one worker, ahead of the tests that need no JVM.
WRITING = ("tests/deploy/", "tests/tables/test_across_engines.py", "tests/tables/test_tables.py")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "spark" in item.fixturenames:
            item.add_marker(pytest.mark.jvm)
        if item.get_closest_marker("jvm"):
            item.add_marker(pytest.mark.xdist_group("writing" if item.nodeid.startswith(WRITING) else "fitting"))
            if item.nodeid.startswith(CORE) and not (item.get_closest_marker("slow") and "warehouse" in item.nodeid):
                item.add_marker(pytest.mark.core)
        if item.get_closest_marker("slow") and item.nodeid.startswith(SLOW_IN_CI):
            item.add_marker(pytest.mark.ci)


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from aurora_spark.engines.spark.session import start_session

    session = start_session(
        settings={
            "spark.master": "local[2]",
            "spark.sql.shuffle.partitions": "2",
            # The tests repeat the same plans, and Spark would keep the compiled classes of only the last 100.
            "spark.sql.codegen.cache.maxEntries": "5000",
            # So that `createDataFrame` keeps pandas's types and nulls on every version.
            "spark.sql.execution.arrow.pyspark.enabled": "true",
            "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        }
    )
    yield session
    session.stop()


@pytest.fixture(scope="session")
def traffic():
    """Long-tailed rows for 1,500 advertisers. Tests must not change it."""
    return AdTraffic(1500, seed=7).tables()[0].to_pandas()


@pytest.fixture(scope="session")
def traffic_file(traffic, tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "traffic.parquet"
    traffic.to_parquet(path)
    return path


def real_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not beside this checkout")
    return path


@pytest.fixture(scope="session")
def upworthy_path():
    return real_data("upworthy.csv.gz")


@pytest.fixture(scope="session")
def retail_path():
    return real_data("online_retail.csv.gz")


@pytest.fixture(params=["local", pytest.param("spark", marks=pytest.mark.jvm)])
def engine(request):
    """Each value of `--engine` in turn."""
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param


@pytest.fixture
def job(cli, tmp_path, monkeypatch):
    """Runs a quick `estimate` in the test's folder, into `out`. It gives the summary, with what was `printed`."""
    monkeypatch.chdir(tmp_path)

    def run(source, *flags):
        defaults = {"--input": source, "--output": "out", "--summary-json": "summary.json", "--method": "aggregate"}
        status, printed = cli("estimate", *with_defaults(defaults, flags))
        summary = json.loads((tmp_path / "summary.json").read_text())
        assert (summary["exit_status"], summary["status"] == "failed") == (status, status != 0), printed
        assert "Traceback" not in printed
        return summary | {"printed": printed}

    return run


@pytest.fixture
def cli(capsys):
    """Runs the command line, and gives its status and all that it printed. Spark needs the `spark` fixture too."""

    def run(*words):
        status = main([str(word) for word in words])
        return status, "".join(capsys.readouterr())

    return run
