import json
import sys

import pytest

from aurora_spark.cli import engine_choice
from aurora_spark.engines.spark.configuration import configured_cluster
from tests.support import JOB, fits, run, saved, with_defaults


@pytest.fixture
def estimate(cli, traffic_file, tmp_path, monkeypatch):
    """Gives the status, what was printed and the JSON summary."""
    monkeypatch.chdir(tmp_path)

    def call(*flags):
        common = {"--input": traffic_file, "--output": "out", "--method": "mean", "--summary-json": "s.json"}
        return *cli("estimate", *with_defaults(common, flags)), json.loads((tmp_path / "s.json").read_text())

    return call


@pytest.fixture
def no_java(tmp_path):
    return {"env": {"JAVA_HOME": str(tmp_path)}, "cwd": tmp_path}


def test_small_local_files_get_the_local_engine(estimate):
    status, printed, summary = estimate("--verbose")
    assert (status, summary["engine"]) == (0, "local")
    assert "engine    local, since the data are on this machine and under 1 GB" in printed


NEED_SPARK = {
    "traffic is a table in a catalog": ["--input", "", "--input-table", "traffic"],
    "results is a schema in a catalog": ["--output", "", "--output-schema", "results"],
    "may not be read here as Spark reads it": ["--where", "arm RLIKE 't'"],
    "other://store/in is on remote storage": ["--input", "other://store/in"],
    "other://store/out is on remote storage": ["--output", "other://store/out"],
    "cannot open a path with '['": ["--output", "out[1]"],
    "cannot open a path with '%20'": ["--output", "out%201"],
    "the run id, which is too long": ["--run-id", "広" * 28],
}


@pytest.mark.parametrize("reason", NEED_SPARK)
def test_the_local_engine_refuses_what_needs_spark_before_it_reads(estimate, tmp_path, reason):
    status, printed, summary = estimate("--engine", "local", *NEED_SPARK[reason])
    assert (status, reason in printed, "Use --engine spark." in summary["error"]) == (2, True, True), printed
    assert "Reading" not in printed
    assert [path.name for path in tmp_path.iterdir()] == ["s.json"]


def test_the_longest_run_id_that_is_accepted_is_written(estimate, tmp_path):
    assert estimate("--engine", "local", "--run-id", "a" * 248)[0] == 0
    assert set(fits(tmp_path / "out")[0]) == {"a" * 248}


def test_auto_leaves_a_large_input_to_spark(spark, estimate, monkeypatch):
    monkeypatch.setattr(engine_choice, "LARGEST_AUTO_INPUT", 1000)
    status, _, summary = estimate("--dry-run")
    assert (status, summary["engine"], "not under" in summary["engine_reason"]) == (0, "spark", True)
    assert estimate("--dry-run", "--engine", "local")[0] == 0


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("MASTER", "spark://127.0.0.1:7077"),
        ("PYSPARK_SUBMIT_ARGS", "--master yarn pyspark-shell"),
        ("PYSPARK_GATEWAY_PORT", "1"),
        ("HADOOP_CONF_DIR", "conf"),
        ("SPARK_CONF_DIR", "conf"),
        ("SPARK_HOME", "."),
    ],
)
def test_signs_of_a_configured_master(tmp_path, monkeypatch, name, value):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path, "conf/spark-defaults.conf", b"spark.driver.memory 2g\nspark.master   yarn\n")
    assert configured_cluster() is None
    monkeypatch.setenv(name, value)
    assert configured_cluster()


def test_a_master_in_a_comment_is_none(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARK_CONF_DIR", str(saved(tmp_path, "spark-defaults.conf", b"# spark.master yarn\n").parent))
    assert configured_cluster() is None


def test_without_java_a_run_that_needs_spark_says_why_and_how_to_get_it(traffic_file, no_java):
    no_java["env"]["MASTER"] = "local[1]"
    status, printed = run("aurora-spark", "estimate", "--input", traffic_file, "--output", "out", **no_java)
    assert (status, "since MASTER sets a master" in printed, "needs Java" in printed) == (1, True, True), printed


def test_the_job_always_uses_spark(traffic_file, tmp_path, no_java):
    (tmp_path / "run.toml").write_text('engine = "local"')
    job = [sys.executable, JOB, "--input", traffic_file, "--output", "out", "--summary-json", "s.json"]
    status, printed = run(*job, "--config", "run.toml", **no_java)
    assert (status, "needs Java" in printed) == (1, True), printed
    status, printed = run(*job, "--engine", "local", **no_java)
    assert (status, "always uses Spark" in printed) == (2, True), printed


def test_no_local_command_imports_pyspark(tmp_path):
    commands = [
        "simulate --output a --units 300",
        "simulate --output b --units 300 --seed 1 --format csv",
        "estimate --input a --output out --method auroral",
        "evaluate --input a --truth-input b --method mean",
        "aa --input b --splits 1",
        "report --output out",
        "demo --units 300",
    ]
    program = (
        f"import sys; from aurora_spark.cli import main; statuses = [main(one.split()) for one in {commands}];"
        "print(statuses, {'pyspark', 'py4j', 'delta'} & set(sys.modules))"
    )
    assert run(sys.executable, "-c", program, cwd=tmp_path)[1].endswith("[0, 0, 0, 0, 0, 0, 0] set()\n")
