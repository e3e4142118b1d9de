"""Jobs that are killed, and jobs that race."""

import signal
import sys

import pytest

from aurora_spark import estimate_effects
from tests.support import JOB, PROGRAMS, assert_same_effects, finish, fits, fits_in, read_delta, run, start

SLOW_JVM = [pytest.mark.jvm, pytest.mark.slow]

# Before it publishes, a first run creates four tables and appends to two.
FIRST_RUN_COMMITS = 6
# A rerun appends twice, withdraws any scorecard, publishes, writes its own, and removes the replaced fit twice. Each
# kill of one is (commits that land, its method, the method then published, whether the scorecard then has rows).
RERUN_KILLS = [
    (1, "mean", "median", True),
    (2, "mean", "median", True),
    (4, "mean", "mean", False),
    (4, "ccl", "ccl", True),
    (3, "mean", "ccl", False),
    (5, "median", "median", True),
]


def nightly(traffic_file, out, method):
    return ["--input", traffic_file, "--output", out, "--run-id", "nightly", "--method", method]


def kill_after(commits, engine, flags):
    status, printed = run(sys.executable, PROGRAMS / "die_after.py", commits, "--engine", engine, *flags)
    assert status == -signal.SIGKILL, printed


def assert_published(traffic, out, method, is_shown=True):
    effects, models, diagnostics = (table["nightly"] for table in fits(out))
    assert len(effects) == 1 and bool(fits_in(out / "scorecard")) == is_shown
    assert effects <= models & diagnostics
    assert_same_effects(read_delta(out / "effects"), estimate_effects(traffic, method=method).effects)


@pytest.mark.parametrize("commits", range(1, FIRST_RUN_COMMITS + 1))
@pytest.mark.parametrize("killed", ["local", pytest.param("spark", marks=SLOW_JVM)])
def test_a_killed_first_run_shows_nothing_and_blocks_nothing(cli, traffic, traffic_file, tmp_path, killed, commits):
    out = tmp_path / "out"
    kill_after(commits, killed, nightly(traffic_file, out, "mean"))
    assert len(list(out.glob("*/_delta_log/[0-9]*.json"))) == commits
    assert cli("report", "--output", out, "--report", tmp_path / "page.html")[0] == 2
    assert cli("estimate", *nightly(traffic_file, out, "median"))[0] == 0
    assert_published(traffic, out, "median")


@pytest.mark.parametrize("killed", ["local", pytest.param("spark", marks=SLOW_JVM)])
def test_a_killed_rerun_leaves_one_whole_run(cli, traffic, traffic_file, tmp_path, killed):
    out = tmp_path / "out"
    assert cli("estimate", *nightly(traffic_file, out, "median"))[0] == 0
    for commits, method, published, is_shown in RERUN_KILLS:
        kill_after(commits, killed, nightly(traffic_file, out, method))
        assert_published(traffic, out, published, is_shown)
    assert cli("estimate", *nightly(traffic_file, out, "midrange"))[0] == 0
    assert_published(traffic, out, "midrange")


SUBMIT, LOCAL = ("spark-submit", JOB), ("aurora-spark", "estimate", "--engine", "local")


@pytest.mark.parametrize(
    ("on_spark", "local"),
    [("", "abcd"), ("", "aaaa"), pytest.param("ab", "cd", marks=SLOW_JVM), pytest.param("aa", "a", marks=SLOW_JVM)],
)
def test_concurrent_jobs_on_tables_that_do_not_exist_yet(traffic, traffic_file, tmp_path, on_spark, local):
    flags, run_ids = (
        ["--input", traffic_file, "--output", tmp_path / "out", "--method", "ccl", "--run-id"],
        on_spark + local,
    )
    jobs = [start(*SUBMIT, *flags, run_id) for run_id in on_spark]
    # Local jobs would be done before Spark had started, so they wait until it is about to publish.
    while jobs and (line := jobs[0].stdout.readline()) and "Fitting" not in line:
        pass
    jobs += [start(*LOCAL, *flags, run_id) for run_id in local]
    outcomes = [finish(job) for job in jobs]
    assert [status for status, _ in outcomes] == [0] * len(jobs), outcomes
    effects, models, diagnostics = fits(tmp_path / "out")
    assert effects == models == diagnostics == fits_in(tmp_path / "out" / "scorecard")
    assert {run_id: len(found) for run_id, found in effects.items()} == dict.fromkeys(run_ids, 1)
    for _, rows in read_delta(tmp_path / "out" / "effects").groupby("run_id"):
        assert_same_effects(rows, estimate_effects(traffic, method="ccl").effects)
