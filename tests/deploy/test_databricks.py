"""The docs' recipe for Databricks, on open-source Spark with the libraries that each runtime ships."""

import re
import shlex
import sys

import pytest

from aurora_spark import estimate_effects
from tests.support import ROOT, assert_same_effects, finish, read_delta, run, start

SHARED = "pandas==1.5.3 threadpoolctl==2.2.0 psutil==5.9.0 setuptools"
RUNTIMES = {
    "15.4": "pyspark==3.5.0 numpy==1.23.5 pyarrow==14.0.1 scipy==1.11.1 scikit-learn==1.3.0 matplotlib==3.7.2",
    "16.4": "pyspark==3.5.2 numpy==1.26.4 pyarrow==15.0.2 scipy==1.13.1 scikit-learn==1.4.2 matplotlib==3.8.4",
}
# What a notebook has before its first cell.
NOTEBOOK = """
from aurora_spark.engines.spark.session import start_session
spark = start_session(settings={"spark.master": "local[2]"})
spark.sql("CREATE SCHEMA experiments")
spark.read.parquet("rows.parquet").write.format("delta").saveAsTable("experiments.buckets")
"""
RECIPE = (ROOT / "docs" / "scheduling.md").read_text().partition("## Databricks")[2]


@pytest.mark.jvm
@pytest.mark.slow
@pytest.mark.skipif(sys.version_info >= (3, 12), reason="pandas 1.5.3 has no wheel for this Python")
@pytest.mark.parametrize("runtime", RUNTIMES)
def test_the_install_line_is_needed_and_enough(runtime, wheel_file, traffic, tmp_path):
    def pip(*words):
        status, printed = finish(start(python, "-m", "pip", *words), timeout=900)
        assert status == 0, printed

    assert run(sys.executable, "-m", "venv", tmp_path / "runtime")[0] == 0
    python, rows = tmp_path / "runtime" / "bin" / "python", traffic.assign(experiment_id=traffic["advertiser_id"] % 2)
    rows = rows.assign(day="2026-05-01")
    pip("install", *SHARED.split(), *RUNTIMES[runtime].split())
    pip("install", "--no-deps", wheel_file)
    refusal = run(python, "-c", "import aurora_spark; aurora_spark.estimate_means([[1, 2]])", cwd=tmp_path)[1]
    assert re.search(r"VersionError.*pyarrow \S+ is too old", refusal), refusal

    line = shlex.split(re.search(r"^%pip (.*)", RECIPE, re.MULTILINE)[1])
    assert sum(word.endswith(wheel_file.name) for word in line) == 1
    pip(*(wheel_file if word.endswith(".whl") else word for word in line))
    rows.to_parquet(tmp_path / "rows.parquet", index=False)
    code = re.search(r"```python.*?\n(.*?)```", RECIPE, re.DOTALL)[1].replace('"ads.', '"spark_catalog.')
    # Both runtimes' Sparks take one Delta, and each must be able to fetch it.
    no_jars = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "PYSPARK_PYTHON": str(python)}
    status, printed = run(python, "-c", f"{NOTEBOOK}{code}result.report('page.html')", cwd=tmp_path, env=no_jars)
    assert status == 0, printed
    effects = read_delta(tmp_path / "spark-warehouse" / "aurora.db" / "effects")
    expected = estimate_effects(rows, by="experiment_id", metrics={"cpc": "cost/clicks"}, sequential=True)
    assert_same_effects(effects, expected.effects, tolerance=1e-5)
