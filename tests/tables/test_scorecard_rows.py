"""The table `scorecard` never holds a fit that `effects` lacks, and gets back the rows that it is missing."""

import shutil

import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from aurora_spark import AuroraError, OutputError, estimate_effects, list_runs, load_run
from aurora_spark.simulate.ads import AdTraffic
from aurora_spark.tables import commits, removal, scorecard_rows
from aurora_spark.tables.destination import FitKey
from tests.support import ROOT, fits, fits_in, read_delta, renamed, saved
from tests.tables.test_runs import before_call, leave_rows, local

# The runs of the `out` fixture.
PUBLISHED = {"a": {"1"}, "b": {"2"}}


class Killed(BaseException):
    """Ends a job between two commits. `tests/deploy` does the same with SIGKILL."""


@pytest.fixture(scope="module")
def result():
    rows = AdTraffic(40, large=True, seed=4).tables()[0].to_pandas()
    rows = pd.concat(
        [rows.assign(test=1), rows.assign(test=2, clicks=rows["clicks"] // (1 + (rows["arm"] != "control")))]
    )
    return estimate_effects(rows, by="test", method="mean", goals={"ctr": "up", "cpc": "down"})


def old_tables(tmp_path, version=3):
    return shutil.copytree(ROOT / "tests" / "fixtures" / f"format-{version}", tmp_path / "old")


def shown(folder):
    return fits_in(folder / "scorecard")


def assert_complete(folder, result):
    assert shown(folder) == fits(folder)[0]
    assert len(read_delta(folder / "scorecard")) == len(shown(folder)) * len(result.scorecard)


def fail():
    raise PermissionError(13, "Denied")


# A rerun appends twice, withdraws, publishes, writes its scorecard and tidies twice. A removal commits on each table.
@pytest.mark.parametrize(
    ("job", "n_commits"), [*(("rerun", n) for n in range(1, 8)), *(("removal", n) for n in (1, 2, 3))]
)
def test_a_kill_after_any_commit_shows_no_other_fit_and_the_next_job_completes(
    out, result, monkeypatch, job, n_commits
):
    retrying, landed = commits.retrying, []

    def dying(*arguments):
        retrying(*arguments)
        landed.append(arguments)
        if len(landed) == n_commits:
            raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(commits, "retrying", dying)
        renamed(result, "a", "3").write(out) if job == "rerun" else removal.remove(local(out), delete=["a"])
    for run_id, (fit_id,) in fits(out)[0].items():
        pd.testing.assert_frame_equal(load_run(out, run_id).scorecard, renamed(result, run_id, fit_id).scorecard)
    renamed(result, "c", "4").write(out)
    assert_complete(out, result)


def test_a_stored_decision_stands_and_survives_a_failed_rerun(out, result, monkeypatch):
    DeltaTable(out / "scorecard").update({"reason": "'As it was'"})
    before_call(monkeypatch, "write", "effects", fail)
    with pytest.raises(PermissionError):
        renamed(result, "a", "3").write(out)
    assert shown(out) == PUBLISHED
    assert {one["reason"] for one in load_run(out, "a").summary()["decisions"]} == {"As it was"}


def test_a_scorecard_that_cannot_be_written_fails_the_job_and_says_that_it_published(job, traffic_file, monkeypatch):
    before_call(monkeypatch, "write", "scorecard", fail)
    summary = job(traffic_file)
    assert (summary["exit_status"], summary["published"], "--tidy" in summary["error"]) == (1, True, True)


def test_the_same_fit_again_completes_its_scorecard(out, result, monkeypatch):
    before_call(monkeypatch, "write", "scorecard", fail)
    with pytest.raises(AuroraError, match="is in effects"):
        renamed(result, "a", "3").write(out)
    assert shown(out) == {"b": {"2"}}
    renamed(result, "a", "3").write(out)
    assert_complete(out, result)


def test_catching_up_is_bounded_and_never_fails_the_new_run(out, result, monkeypatch, caplog):
    DeltaTable(out / "scorecard").delete()
    monkeypatch.setattr(scorecard_rows, "MOST_CAUGHT_UP", 1)
    renamed(result, "c", "3").write(out)
    assert (set(shown(out)), "--tidy" in caplog.text) == ({"b", "c"}, True)
    before_call(monkeypatch, "read_small", "diagnostics", fail)
    renamed(result, "d", "4").write(out)
    DeltaTable(out / "diagnostics").delete("run_id = 'a' AND diagnostic = 'p_value'")
    renamed(result, "e", "5").write(out)
    assert (set(shown(out)), "has lost" in caplog.text) == ({*"bcde"}, True)


def test_the_list_counts_decisions_and_tidying_mends_both_kinds_of_fault(cli, out, result):
    counts = result.scorecard.drop_duplicates("test")["decision"].value_counts().to_dict()
    assert len(counts) == 2
    local(out).write("scorecard", renamed(result, "a", "9"), {"run_id": "a"})
    found = list_runs(out).set_index("run_id")[["launch", "stop", "undecided"]]
    assert found.loc["b"].to_dict() == dict.fromkeys(found, 0) | counts and found.loc["a"].isna().all()
    printed = cli("runs", "--output", out)[1]
    assert "launch  stop  undecided" in printed and "lacks 1 run ('a')" in printed
    assert "Added the scorecard of 1 run ('a')" in cli("runs", "--output", out, "--tidy")[1]
    assert_complete(out, result)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_only_tidying_upgrades_older_tables_to_give_them_a_scorecard(cli, tmp_path, version):
    folder = old_tables(tmp_path, version)
    files, derived = sorted(folder.rglob("*")), load_run(folder).scorecard
    assert cli("runs", "--output", folder, "--keep", 1)[0] == 0
    assert "Would upgrade" in cli("runs", "--output", folder, "--tidy", "--dry-run")[1]
    assert sorted(folder.rglob("*")) == files
    assert "Upgraded" in cli("runs", "--output", folder, "--tidy", "--vacuum")[1]
    assert {local(folder).properties(table.name)["aurora.formatVersion"] for table in folder.iterdir()} == {"4"}
    assert shown(folder) == fits(folder)[0]
    pd.testing.assert_frame_equal(load_run(folder).scorecard, derived)


@pytest.mark.parametrize("kind", ["folder", "table", "file"])
def test_a_scorecard_that_is_not_ours_stops_only_the_writers(cli, traffic_file, tmp_path, kind):
    folder = old_tables(tmp_path)
    if kind == "table":
        write_deltalake(folder / "scorecard", pa.table({"id": [1]}))
    else:
        saved(folder, "scorecard/mine.csv" if kind == "folder" else "scorecard", b"keep")
    files = sorted(folder.rglob("*"))
    for words in (["estimate", "--input", traffic_file], ["runs", "--tidy"]):
        status, printed = cli(*words, "--output", folder)
        assert (status, "scorecard" in printed, "in the way" in printed, "Reading" in printed) == (
            2,
            True,
            True,
            False,
        )
    assert (len(load_run(folder).scorecard), cli("runs", "--output", folder, "--vacuum")[0]) == (2, 0)
    assert sorted(folder.rglob("*")) == files


def test_an_append_only_scorecard_takes_new_runs_and_missing_ones_and_refuses_a_rerun(out, result):
    DeltaTable(out / "scorecard").delete("run_id = 'a'")
    DeltaTable(out / "scorecard").alter.set_table_properties({"delta.appendOnly": "true"})
    for _ in range(2):
        renamed(result, "c", "3").write(out)
    with pytest.raises(OutputError, match="scorecard is append-only"):
        renamed(result, "b", "4").write(out)
    assert_complete(out, result)


@pytest.mark.usefixtures("no_locks")
class TestWithNoLock:
    @pytest.mark.parametrize("other", ["rerun", "removal"])
    @pytest.mark.parametrize(
        "moment", [("fits", "scorecard"), ("delete_fits", "scorecard"), ("write", "effects"), ("write", "scorecard")]
    )
    def test_a_rerun_that_another_job_overtakes(self, out, result, monkeypatch, moment, other):
        def overtake():
            renamed(result, "a", "4").write(out) if other == "rerun" else removal.remove(local(out), delete=["a"])

        before_call(monkeypatch, *moment, overtake)
        renamed(result, "a", "3").write(out)
        assert_complete(out, result)

    def test_a_removal_takes_the_rows_that_came_just_before_its_commit(self, out, result, monkeypatch):
        before_call(monkeypatch, "delete_fits", "effects", lambda: renamed(result, "c", "3").write(out))
        removal.remove(local(out), delete=["a"])
        assert shown(out) == {"b": {"2"}, "c": {"3"}}

    def test_no_job_puts_back_the_rows_that_a_rerun_has_just_withdrawn(self, cli, out, result, monkeypatch):
        def others():
            renamed(result, "c", "4").write(out)
            assert (cli("runs", "--output", out, "--tidy")[0], set(shown(out))) == (0, {"b", "c"})

        before_call(monkeypatch, "write", "effects", others)
        renamed(result, "a", "3").write(out)
        assert_complete(out, result)

    def test_the_rows_of_a_rerun_that_was_killed_long_ago_come_back(self, out, result):
        local(out).delete_fits("scorecard", [FitKey("a", "1")])
        leave_rows(out, result, "a", "3", hours_ago=removal.GRACE_HOURS + 1)
        renamed(result, "c", "4").write(out)
        assert_complete(out, result)
