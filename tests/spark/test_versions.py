import re
import tomllib
from importlib import metadata

import pytest

from aurora_spark import SetupError, libraries
from aurora_spark.libraries import parse
from aurora_spark.spark import java, versions
from tests.support import ROOT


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


def test_a_java_outside_sparks_range_gets_advice():
    assert "Java" in java.advice(99, None)
    assert "Java" in java.advice(5, 6)


def test_a_library_that_is_too_old_is_named_at_the_start(cli, monkeypatch):
    installed = metadata.version
    monkeypatch.setattr(metadata, "version", lambda name: "14.0.2" if name == "pyarrow" else installed(name))
    libraries.require_libraries.cache_clear()
    status, printed = cli("estimate", "--input", "absent", "--output", "out")
    assert (status, 'pyarrow 14.0.2. Run: pip install "pyarrow>=16.1"' in printed) == (2, True), printed


def test_the_floors_are_the_versions_that_the_matrix_tests():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    floors = dict(re.findall(r"^([\w-]+)>=([\d.]+)", "\n".join(required), re.MULTILINE))
    pins = dict(re.findall(r"(.+)==(.+)", (ROOT / "matrix" / "spark-3.5.txt").read_text()))
    assert parse(floors.pop("pyspark")) == versions.MINORS[0]
    assert floors == libraries.OLDEST | libraries.OLDEST_IF_USED
    assert {name: (*parse(floor), 0)[:3] for name, floor in floors.items()} == {n: parse(pins[n]) for n in floors}
    assert sorted(parse(file.stem.removeprefix("spark-")) for file in (ROOT / "matrix").iterdir()) == versions.MINORS
