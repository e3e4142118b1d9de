"""Plain spark-submit on this Spark, and the tables that the others have left. `make test-matrix` runs it on each."""

import os
import shutil
import zipfile
from pathlib import Path

import pytest

from aurora_spark import estimate_effects
from aurora_spark.tables.stored import read_run
from tests.support import (
    JOB,
    assert_same_effects,
    assert_same_small_tables,
    engine_named,
    fits,
    fits_in,
    page_text,
    read_delta,
    run,
)

pytestmark = [pytest.mark.usefixtures("spark"), pytest.mark.slow]


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """A folder with the output of each Spark."""
    return Path(os.environ.get("AURORA_MATRIX_TABLES") or tmp_path_factory.mktemp("tables"))


def test_plain_spark_submit_runs_reruns_and_reports(spark, traffic, traffic_file, tables, tmp_path):
    output, seen = tables / spark.version, []
    for page in ("first.html", "second.html"):
        flags = ["--input", traffic_file, "--output", output, "--run-id", "nightly", "--report", page]
        status, printed = run("spark-submit", JOB, *flags, cwd=tmp_path)
        assert (status, len(printed.splitlines()) < 50) == (0, True), printed
        assert "Raw against denoised" in page_text(tmp_path / page)
        seen.append(fits(output))
    assert seen[0] != seen[1]
    assert seen[1] == [fits_in(output / "scorecard")] * 3
    assert_same_effects(read_delta(output / "effects"), estimate_effects(traffic).effects)


@pytest.mark.last
def test_the_tables_of_every_spark_open_and_take_another_run(spark, traffic, tables, tmp_path):
    if not (outputs := sorted(tables.glob("*"))):
        pytest.skip("no Spark has left tables")
    own = estimate_effects(spark.createDataFrame(traffic), run_id="nightly")
    for output in outputs:
        copy = shutil.copytree(output, tmp_path / output.name)
        theirs = read_run(engine_named("spark").destination(copy, None), "nightly")
        assert_same_effects(theirs.effects, own.effects)
        assert_same_small_tables(theirs.diagnostics, own.diagnostics)
        assert_same_small_tables(*(one.models.query("component != 'settings'") for one in (theirs, own)))
        assert_same_small_tables(theirs.scorecard, own.scorecard)
        own.write(copy)
        assert fits(copy) == [{"nightly": {own.fit_id}}] * 3


def test_a_delta_for_another_spark_is_refused_at_the_start(traffic_file, tmp_path):
    with zipfile.ZipFile(jar := tmp_path / "delta-core_2.12-2.4.0.jar", "w") as archive:
        archive.writestr("io/delta/sql/DeltaSparkSessionExtension.class", "")
    status, printed = run("spark-submit", "--jars", jar, JOB, "--input", traffic_file, "--output", tmp_path / "out")
    assert (status, "is not built for Spark" in printed, "Traceback" in printed) == (2, True, False), printed
