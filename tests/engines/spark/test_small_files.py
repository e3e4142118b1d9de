import json

import pytest

from aurora_spark.engines.spark.overrides import temporarily
from tests.support import mounted

MOUNT = "viewfs://test/mount"


@pytest.fixture
def shared(spark, tmp_path):
    with temporarily(spark, dict([mounted(tmp_path), ("fs.viewfs.impl.disable.cache", "true")])):
        yield tmp_path


def test_a_failure_replaces_the_summary_on_another_file_system(cli, shared):
    (shared / "実験.toml").write_text('input = "absent"\noutput = "out"\nrun_id = "実験"', encoding="utf-8")
    (shared / "summary.json").write_text("an earlier run's")
    status, _ = cli("estimate", "--config", f"{MOUNT}/実験.toml", "--summary-json", f"{MOUNT}/summary.json")
    summary = json.loads((shared / "summary.json").read_text())
    assert (status, summary["exit_status"], summary["run_id"]) == (2, 2, "実験")
    assert not list(shared.glob(".aurora-*"))


@pytest.mark.parametrize(
    ("flag", "path", "message"),
    [
        ("--config", f"{MOUNT}/absent.toml", "no such file"),
        ("--config", "nosuch://place/run.toml", 'No FileSystem for scheme "nosuch"'),
        ("--report", "nosuch://place/page.html", 'No FileSystem for scheme "nosuch"'),
        ("--report", MOUNT, "cannot be written"),
        ("--summary-json", f"{MOUNT}/file/summary.json", "cannot be written"),
    ],
)
def test_a_path_that_cannot_work_is_refused_before_the_run(cli, shared, traffic_file, flag, path, message):
    (shared / "file").touch()
    status, printed = cli("estimate", "--input", traffic_file, "--output", shared / "out", flag, path)
    assert (status, message in printed, (shared / "out").exists()) == (2, True, False), printed
