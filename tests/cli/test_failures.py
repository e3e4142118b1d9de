"""An expected failure has a message, the right exit status and a true summary, and harms no file."""

import errno
import json
import os
import shutil
import signal
import sys
from pathlib import Path

import pytest
from deltalake import DeltaTable

from aurora_spark.engines.local.destination import LocalDestination
from aurora_spark.tables import lock
from tests.support import JOB, finish, fits, run, saved, start

ON_LINUX = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has this limit")
ESTIMATE = ["aurora-spark", "estimate", "--output", "out", "--summary-json", "summary.json"]


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def failing(error):
    def fail(*arguments, **keywords):
        raise error

    return fail


@pytest.mark.parametrize("flag", ["--report", "--summary-json"])
@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("in/a.parquet", "in/a.parquet"),
        ("in", "in/../in/a.parquet"),
        ("in/*.parquet", "link"),
        ("links", "in/a.parquet"),
        ("in", "run.toml"),
        ("in", "out"),
        ("in", "out/effects/page"),
    ],
)
def test_the_report_and_the_summary_overwrite_nothing_else(
    cli, traffic_file, tmp_path, monkeypatch, flag, source, target
):
    monkeypatch.chdir(tmp_path)
    data, config = saved(tmp_path, "in/a.parquet", traffic_file.read_bytes()), saved(tmp_path, "run.toml", b"seed = 1")
    (tmp_path / "links").mkdir()
    for link in ("link", "links/a.parquet"):
        (tmp_path / link).symlink_to(data)
    flags = ["--config", "run.toml", "--input", source, "--output", "out", "--dry-run"]
    status, printed = cli("estimate", *flags, flag, target)
    assert (status, "would overwrite" in printed, "Reading" in printed) == (2, True, False), printed
    assert (data.read_bytes(), config.read_bytes()) == (traffic_file.read_bytes(), b"seed = 1")


@pytest.mark.parametrize("command", [["aa", "--input", "a"], ["evaluate", "--input", "b", "--truth-input", "a"]])
def test_nor_do_the_summaries_of_other_commands(cli, traffic_file, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    shutil.copy(traffic_file, "a")
    assert cli(*command, "--summary-json", "a")[0] == 2
    assert Path("a").read_bytes() == traffic_file.read_bytes()
    assert cli(*command, "--unit", "absent", "--summary-json", "summary.json")[0] == 2
    assert summary_in(tmp_path)["status"] == "failed"


@pytest.mark.parametrize("name", ["summary.json", "x" * 256, "/proc/page.html"])
def test_a_report_that_cannot_be_written_is_refused_before_the_fit(job, traffic_file, name):
    summary = job(traffic_file, "--report", name)
    assert (summary["exit_status"], "--report" in summary["error"], "Reading" in summary["printed"]) == (2, True, False)


def test_a_report_may_have_the_longest_name(job, traffic_file):
    assert job(traffic_file, "--report", "x" * 255)["exit_status"] == 0


def test_a_bad_config_file_leaves_no_stale_summary(job, traffic_file, tmp_path):
    assert job(traffic_file)["status"] == "succeeded"
    assert "TOML" in job(traffic_file, "--config", saved(tmp_path, "run.toml", b"a = " + b"[" * 5000))["error"]


@pytest.mark.parametrize("output", ["/proc/out", "x" * 256])
def test_an_output_that_cannot_be_made_fails_a_dry_run(engine, job, traffic_file, output):
    summary = job(traffic_file, "--engine", engine, "--output", output, "--dry-run")
    assert (summary["exit_status"], "Reading" in summary["printed"]) == (2, False), summary


@pytest.mark.parametrize(
    ("call", "code", "cause"),
    [("pathlib.Path.touch", errno.EROFS, "Read-only"), ("os.link", errno.ENOSYS, "hard links")],
)
def test_a_mount_that_takes_no_commit_is_refused_before_the_fit(job, traffic_file, monkeypatch, call, code, cause):
    job(traffic_file)
    real = {"pathlib.Path.touch": Path.touch, "os.link": os.link}[call]

    def in_the_mount(path, *arguments, **keywords):
        if "out" in Path(path).parts:
            raise OSError(code, os.strerror(code))
        return real(path, *arguments, **keywords)

    monkeypatch.setattr(call, in_the_mount)
    summary = job(traffic_file, "--engine", "local", "--dry-run")
    assert (summary["exit_status"], cause in summary["error"], "Reading" in summary["printed"]) == (2, True, False)


def test_an_append_only_table_takes_new_runs_and_refuses_a_rerun_before_the_fit(engine, job, traffic_file, tmp_path):
    job(traffic_file, "--run-id", "a")
    DeltaTable(tmp_path / "out" / "effects").alter.set_table_properties({"delta.appendOnly": "true"})
    summary = job(traffic_file, "--engine", engine, "--run-id", "a")
    assert (summary["exit_status"], "append-only" in summary["error"], "Reading" in summary["printed"]) == (
        2,
        True,
        False,
    )
    assert job(traffic_file, "--engine", engine, "--run-id", "b")["published"]
    assert [set(table) for table in fits(tmp_path / "out")] == [{"a", "b"}] * 3


@pytest.mark.parametrize(("error", "status"), [(OSError(errno.ENOSPC, "No space"), 0), (KeyboardInterrupt(), 130)])
def test_a_run_whose_tidying_stops_is_said_to_be_published(job, traffic_file, tmp_path, monkeypatch, error, status):
    job(traffic_file, "--run-id", "a")
    monkeypatch.setattr(LocalDestination, "delete", failing(error))
    summary = job(traffic_file, "--run-id", "a")
    assert (summary["exit_status"], summary["published"]) == (status, True)
    assert fits(tmp_path / "out")[0] == {"a": {summary["fit_id"]}}


@pytest.mark.parametrize("landed", [False, True])
def test_an_interrupted_commit_is_published_if_it_landed(job, traffic_file, monkeypatch, landed):
    real = LocalDestination.write

    def write(self, table, *arguments):
        if landed or table != "effects":
            real(self, table, *arguments)
        if table == "effects":
            raise KeyboardInterrupt

    monkeypatch.setattr(LocalDestination, "write", write)
    summary = job(traffic_file)
    assert (summary["exit_status"], summary["published"]) == (130, landed)


def test_a_failure_after_publishing_never_has_the_status_of_bad_arguments(job, traffic_file, monkeypatch):
    monkeypatch.setattr("aurora_spark.report.page.render", failing(PermissionError(errno.EACCES, "Denied")))
    summary = job(traffic_file, "--report", "page.html")
    assert (summary["exit_status"], summary["published"], "was published" in summary["error"]) == (1, True, True)


@ON_LINUX
def test_a_disk_that_takes_no_more_is_worth_a_retry(traffic_file, tmp_path):
    status, printed = run(
        "bash", "-c", 'ulimit -f 50; exec "$@"', "-", *ESTIMATE, "--input", traffic_file, cwd=tmp_path
    )
    assert (status, "File too large" in printed, "Traceback" in printed) == (1, True, False), printed
    assert (summary_in(tmp_path)["published"], fits(tmp_path / "out")[0]) == (False, {})


@ON_LINUX
@pytest.mark.parametrize(("kilobytes", "expected"), [(1_200_000, 2), (2_500_000, 0)])
def test_under_a_limit_on_address_space_a_job_ends_with_a_summary(cli, tmp_path, kilobytes, expected):
    assert cli("simulate", "--units", 100_000, "--output", tmp_path / "in")[0] == 0
    limited = ["bash", "-c", f'ulimit -v {kilobytes}; exec "$@"', "-", *ESTIMATE, "--engine", "local", "--input", "in"]
    status, printed = run(*limited, cwd=tmp_path, env={"OPENBLAS_NUM_THREADS": "1"})
    assert (status, summary_in(tmp_path)["exit_status"]) == (expected, expected), printed


@pytest.mark.parametrize(
    ("program", "stop"),
    [
        (ESTIMATE[:2], signal.SIGINT),
        (ESTIMATE[:2], signal.SIGTERM),
        (ESTIMATE[:2], signal.SIGKILL),
        pytest.param([sys.executable, JOB], signal.SIGINT, marks=[pytest.mark.jvm, pytest.mark.slow]),
    ],
)
def test_a_job_that_waits_for_the_lock_says_so_and_can_be_stopped(traffic_file, tmp_path, program, stop):
    (tmp_path / "summary.json").write_text('{\n  "status": "succeeded",\n  "exit_status": 0\n}')
    with lock.locked(str(tmp_path / "out")):
        heeding = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
        waiting = start(*program, *ESTIMATE[2:], "--input", traffic_file, "--method", "mean", cwd=tmp_path, **heeding)
        assert any("Waiting up to 15 minutes" in line for line in waiting.stdout)
        waiting.send_signal(stop)
        status, printed = finish(waiting)
    if stop == signal.SIGKILL:
        assert not (tmp_path / "summary.json").exists()
        return
    assert (status, f"interrupted by {stop.name}" in printed, "Traceback" in printed) == (128 + stop, True, False)
    assert (summary_in(tmp_path)["exit_status"], summary_in(tmp_path)["published"]) == (status, False)


BUSY_METHOD = """
import time
from concurrent.futures import ThreadPoolExecutor

from aurora_spark.methods.base import Method


class Busy(Method):
    def fit(self, problem):
        with ThreadPoolExecutor() as pool:
            busy = pool.submit(time.sleep, 600)
            print("fitting", flush=True)
            yield busy.result()
"""


def test_sigterm_ends_a_job_whose_threads_are_busy(traffic_file, tmp_path):
    (tmp_path / "busy.py").write_text(BUSY_METHOD)
    job = start(*ESTIMATE, "--input", traffic_file, "--method", "busy:Busy", "--engine", "local", cwd=tmp_path)
    assert any("fitting" in line for line in job.stdout)
    job.send_signal(signal.SIGTERM)
    status, printed = finish(job)
    assert (status, summary_in(tmp_path)["exit_status"], "interrupted by SIGTERM" in printed) == (143, 143, True)


def test_the_wait_for_the_lock_has_a_limit(job, traffic_file, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "LONGEST_WAIT_SECONDS", 0.1)
    with lock.locked(str(tmp_path / "out")):
        summary = job(traffic_file)
    assert (summary["exit_status"], summary["published"], "held the lock" in summary["error"]) == (1, False, True)


def test_names_reach_the_terminal_with_their_control_characters_escaped(cli, traffic, tmp_path):
    name = "a\x1b[2J\nWARNING\u202e"
    rows = traffic.assign(test=name).replace({"arm": {"treatment": name}})
    rows.to_parquet(tmp_path / "in.parquet")
    rows.to_parquet(tmp_path / "other.parquet")
    common = ["--input", tmp_path / "in.parquet", "--by", "test", "--method", "mean"]
    commands = [
        ["estimate", "--output", tmp_path / "out"],
        ["estimate", "--output", tmp_path / "out", "--share", "control=9", "--share", f"{name}=1", "--fail-on-warning"],
        ["aa", "--splits", 1],
        ["evaluate", "--truth-input", tmp_path / "other.parquet"],
    ]
    for command in commands:
        printed = cli(*command, *common)[1]
        assert r"a\x1b[2J\nWARNING\u202e" in printed
        assert not {"\x1b", "\u202e"} & set(printed)
