import ast
import json
import re
import sys
import tomllib
from functools import partial
from importlib import metadata

import pytest
from pyspark.errors import AnalysisException

from aurora_spark import SetupError, estimate_effects
from aurora_spark.engines.spark import java, versions
from aurora_spark.engines.spark.destination import lone_writer_warning
from aurora_spark.engines.spark.overrides import setting_of
from aurora_spark.runtime import libraries
from aurora_spark.runtime.libraries import parse
from tests.support import JOB, ROOT, fits, run


@pytest.mark.parametrize(
    ("spark", "scala", "jar"),
    [
        ("3.5.1", "2.12", "delta-spark_2.12:3.2.0"),
        ("3.5.6-amzn-1", "2.13", "delta-spark_2.13:3.3.3"),
        ("4.0.5", "2.13", "delta-spark_2.13:4.0.1"),
        ("4.1.1", "2.13", "delta-spark_4.1_2.13:4.4.1"),
        ("4.2.0", "2.13", "delta-spark_4.2_2.13:4.4.1"),
    ],
)
def test_each_spark_gets_its_own_delta_and_accepts_it(spark, scala, jar):
    assert versions.pair_for(spark).coordinates(scala)[0] == f"io.delta:{jar}"
    versions.require_matching_delta(f"io.delta_{jar.replace(':', '-')}.jar", spark, scala)


@pytest.mark.parametrize(
    ("jar", "spark", "scala", "remedy"),
    [
        ("delta-spark_4.2_2.13-4.4.1.jar", "4.1.1", "2.13", "delta-spark_4.1_2.13:4.4.1"),
        ("delta-spark_4.1_2.13-4.2.0.jar", "4.1.4", "2.13", "delta-spark_4.1_2.13:4.4.1"),
        ("delta-spark_2.13-3.3.3.jar", "3.5.6", "2.12", "delta-spark_2.12:3.3.3"),
        ("delta-spark_2.13-3.3.3.jar", "4.0.0", "2.13", "delta-spark_2.13:4.0.1"),
        ("delta-core_2.12-2.4.0.jar", "3.5.0", "2.12", "delta-spark_2.12:3.2.0"),
    ],
)
def test_a_delta_for_another_spark_is_refused_with_the_right_one(jar, spark, scala, remedy):
    with pytest.raises(SetupError, match=f"is not built for Spark {spark}.*{remedy}") as raised:
        versions.require_matching_delta(f"jar:file:/jars/{jar}!/io/delta", spark, scala)
    assert raised.value.exit_status == 2


def test_a_spark_outside_the_range_is_refused():
    with pytest.raises(SetupError, match=r"supports Spark 3\.5 to 4\.2, and this is Spark 3\.4\.1"):
        versions.require_supported("3.4.1")
    with pytest.raises(SetupError, match=r"has no Delta for Spark 5\.0\.0"):
        versions.pair_for("5.0.0")


@pytest.mark.parametrize(
    ("spark", "suited", "unsuited"),
    [((3, 5, 10), 17, 21), ((4, 0, 5), 21, 25), ((4, 1, 4), 21, 25), ((4, 2, 0), 25, 11)],
)
def test_a_java_outside_sparks_range_gets_advice(spark, suited, unsuited):
    assert java.advice(suited, *versions.java_range(spark)) is None
    assert f"and has {unsuited}" in java.advice(unsuited, *versions.java_range(spark))


@pytest.mark.parametrize(
    ("installed", "fault"),
    [
        ({"pyarrow": "14.0.2"}, "pyarrow 14.0.2 is too old"),
        ({"pyarrow": "26.0.1", "numpy": "1.26.4"}, "pyarrow 26.0.1 does not work with NumPy 1"),
    ],
)
def test_a_library_that_cannot_work_is_named_at_the_start(cli, monkeypatch, tmp_path, installed, fault):
    real = metadata.version
    monkeypatch.setattr(metadata, "version", lambda name: installed.get(name) or real(name))
    libraries.require_libraries.cache_clear()
    status, printed = cli("estimate", "--input", "absent", "--output", "out", "--summary-json", tmp_path / "s.json")
    assert (status, f'{fault}. Run: pip install "pyarrow>=16.1,<26"' in printed) == (2, True), printed
    assert fault in json.loads((tmp_path / "s.json").read_text())["error"]


def test_a_missing_library_is_named_by_the_job_and_by_the_import():
    # Without its site-packages, this interpreter has none of the libraries.
    status, printed = run(sys.executable, "-S", JOB, "--input", "absent", "--output", "out")
    assert (status, "numpy is missing" in printed, "Traceback" in printed) == (2, True, False), printed
    printed = run(sys.executable, "-S", "-c", "from aurora_spark import estimate_effects", cwd=ROOT)[1]
    assert "VersionError: aurora-spark cannot run, since numpy is missing" in printed


def test_the_job_names_a_python_that_is_too_old():
    ast.parse(JOB.read_text(), feature_version=(3, 6))
    program = f"import runpy, sys; sys.version_info = (3, 9, 18); runpy.run_path({str(JOB)!r}, run_name='__main__')"
    status, printed = run(sys.executable, "-c", program)
    assert (status, "needs Python 3.11" in printed, "PYSPARK_PYTHON" in printed) == (2, True, True), printed


def test_a_platform_that_hides_its_settings_can_fit_and_write(spark, traffic, tmp_path, monkeypatch):
    def hidden(self, key, *default):
        if key.startswith(("spark.delta.", "spark.sql.shuffle.", "parquet.")):
            raise AnalysisException(f"[CONFIG_NOT_AVAILABLE] Configuration {key} is not available.")
        return real(self, key, *default)

    real = type(spark.conf).get
    monkeypatch.setattr(type(spark.conf), "get", hidden)
    assert lone_writer_warning("s3a://bucket/out", partial(setting_of, spark))
    (result := estimate_effects(spark.createDataFrame(traffic), method="mean", partitions=2)).write(tmp_path)
    assert fits(tmp_path) == [{result.run_id: {result.fit_id}}] * 3


def test_the_floors_are_the_versions_that_the_matrix_tests():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    floors = dict(re.findall(r"^([\w-]+)>=([\d.]+)", "\n".join(required), re.MULTILINE))
    pins = dict(re.findall(r"(.+)==(.+)", (ROOT / "matrix" / "spark-3.5.txt").read_text()))
    assert parse(floors.pop("pyspark")) == versions.MINORS[0]
    caps = dict(re.findall(r"^([\w-]+)>=[\d.]+,<([\d.]+)", "\n".join(required), re.MULTILINE))
    assert caps == libraries.FIRST_UNSUITED | {"pyspark": caps["pyspark"]}
    assert floors == libraries.OLDEST | libraries.OLDEST_IF_USED
    assert {name: (*parse(floor), 0)[:3] for name, floor in floors.items()} == {n: parse(pins[n]) for n in floors}
    assert sorted(parse(file.stem.removeprefix("spark-")) for file in (ROOT / "matrix").iterdir()) == versions.MINORS
