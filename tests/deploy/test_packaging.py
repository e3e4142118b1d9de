"""The package as a user installs it, away from the checkout."""

import json
import shutil
import sys
from pathlib import Path

import pytest

from tests.support import JOB, ROOT, fits, mounted, page_text, run

pytestmark = pytest.mark.newest


def install(what, folder):
    status, printed = run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", folder, what)
    assert status == 0, printed
    return folder


@pytest.fixture(scope="module")
def wheel(wheel_file):
    return install(wheel_file, wheel_file.parent / "site")


@pytest.fixture(scope="module")
def git_url(source, tmp_path_factory):
    return install(f"git+{source.as_uri()}", tmp_path_factory.mktemp("git"))


@pytest.mark.parametrize("origin", ["wheel", "git_url"])
def test_an_installed_package_estimates_and_reports_with_no_java(request, origin, bare_python, traffic_file, tmp_path):
    site = request.getfixturevalue(origin)
    env = {"PYTHONPATH": str(site), "PATH": str(tmp_path), "JAVA_HOME": ""}
    flags = ["--input", traffic_file, "--output", "out", "--run-id", "a", "--report", "report.html"]
    status, printed = run(bare_python, site / "bin" / "aurora-spark", "estimate", *flags, cwd=tmp_path, env=env)
    assert status == 0, printed
    assert "Raw against denoised" in page_text(tmp_path / "report.html")
    assert [set(table) for table in fits(tmp_path / "out")] == [{"a"}] * 3


@pytest.mark.slow
def test_a_built_wheel_runs_the_demo_on_spark(spark, wheel, bare_python, tmp_path):
    env = {"PYTHONPATH": str(wheel), "PYSPARK_PYTHON": str(bare_python)}
    demo = [wheel / "bin" / "aurora-spark", "demo", "--engine", "spark", "--units", 2000]
    status, printed = run(bare_python, *demo, cwd=tmp_path, env=env)
    assert (status, "auroral-pooled" in printed) == (0, True), printed
    assert "Raw against denoised" in page_text(tmp_path / "demo-output" / "report.html")
    assert [set(table) for table in fits(tmp_path / "demo-output")] == [{"demo"}] * 3


def test_the_lone_job_file_says_how_to_ship_the_package(bare_python, tmp_path):
    status, printed = run(bare_python, shutil.copy(JOB, tmp_path), cwd=tmp_path)
    assert (status, "--py-files" in printed, "Traceback" in printed) == (2, True, False), printed


@pytest.mark.slow
def test_a_driver_with_only_the_job_file_and_the_wheel_leaves_nothing_in_its_own_folder(
    spark, wheel_file, bare_python, traffic_file, tmp_path
):
    """As in cluster deploy mode. The shared storage is a file system that only Hadoop can reach."""
    (container := tmp_path / "container").mkdir()
    (shared := tmp_path / "shared").mkdir()
    (shared / "run.toml").write_text(f'input = "{traffic_file}"\noutput = "{shared}/out"\nrun_id = "a"')
    flags = ["--py-files", wheel_file, "--conf", "spark.hadoop.{}={}".format(*mounted(shared))]
    flags += [shutil.copy(JOB, container)]
    for flag, name in (("--config", "run.toml"), ("--report", "new/page.html"), ("--summary-json", "summary.json")):
        flags += [flag, f"viewfs://test/mount/{name}"]
    status, printed = run("spark-submit", *flags, cwd=container, env={"PYSPARK_PYTHON": str(bare_python)})
    assert status == 0, printed
    assert [set(table) for table in fits(shared / "out")] == [{"a"}] * 3
    assert "Raw against denoised" in page_text(shared / "new" / "page.html")
    assert json.loads((shared / "summary.json").read_text())["status"] == "succeeded"
    assert [file.name for file in container.rglob("*") if file.is_file()] == [JOB.name]


def test_make_demo_needs_no_java(tmp_path):
    environment, make = Path(sys.executable).parents[1], shutil.which("make")
    # The tests' own environment stands in for the one that `make` would install.
    flags = [
        "-f",
        ROOT / "Makefile",
        f"VENV={environment}",
        f"PYTHON={sys.executable}",
        "-o",
        f"{environment}/.installed",
    ]
    status, printed = run(make, *flags, "python", "demo", cwd=tmp_path, env={"PATH": str(tmp_path), "JAVA_HOME": ""})
    assert (status, "--verbose shows" in printed, "auroral-pooled" in printed) == (0, True, True), printed
    assert "Raw against denoised" in page_text(tmp_path / "demo-output" / "report.html")


def test_without_java_make_test_says_how_to_get_it(tmp_path):
    printed = run("make", "-s", "test", f"VENV={tmp_path}/venv", cwd=ROOT, env={"JAVA_HOME": str(tmp_path)})[1]
    assert printed.startswith("Spark needs Java 17 or later: run `apt install")
    assert not (tmp_path / "venv").exists()
