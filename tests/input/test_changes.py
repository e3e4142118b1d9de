"""A file that changes during a run gives status 1, and nothing is published."""

import os

import pytest
from deltalake import write_deltalake

from aurora_spark.input.delimited.text_files import TextFiles
from aurora_spark.run import steps
from tests.input import exports, typed
from tests.support import saved

CSV = exports.CLEAN.encode()
CONTENTS = {"a.csv": CSV, "a.parquet": exports.ROWS.to_parquet(index=False), "a.json": typed.as_json(typed.TABLE)}
# What each moment comes just before.
MOMENTS = {"sniffing": (TextFiles, "sniff"), "reading": (steps, "pack"), "fitting": (steps, "fit")}


def cut_at_a_line_end(path):
    content = path.read_bytes()
    path.write_bytes(content[: content.rfind(b"\n", 0, len(content) // 2) + 1])


def cut_inside_a_row(path):
    os.truncate(path, path.stat().st_size - 20)


def replaced_unseen(path):
    """With the arms swapped, and the same size and time of modification."""
    before = path.stat()
    path.write_bytes(
        path.read_bytes().replace(b"control", b"@").replace(b"treatment", b"control").replace(b"@", b"treatment")
    )
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def removed(path):
    path.unlink()


def change_before(monkeypatch, moment, change, path):
    owner, name = MOMENTS[moment]
    real = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: (change(path), real(*arguments))[1])


def assert_nothing_published(summary, folder):
    assert (summary["exit_status"], summary["published"]) == (1, False), summary
    assert "changed or removed" in summary["error"]
    assert not (folder / "out").exists()


@pytest.mark.parametrize("change", [cut_at_a_line_end, cut_inside_a_row, replaced_unseen, removed])
@pytest.mark.parametrize(
    ("name", "moment"),
    [("a.csv", "sniffing"), *((name, moment) for name in CONTENTS for moment in ("reading", "fitting"))],
)
def test_on_the_local_engine(job, tmp_path, monkeypatch, name, moment, change):
    change_before(monkeypatch, moment, change, path := saved(tmp_path, f"in/{name}", CONTENTS[name]))
    assert_nothing_published(job(path.parent, "--engine", "local"), tmp_path)


@pytest.mark.parametrize(
    ("name", "moment", "change"),
    [
        ("a.csv", "reading", cut_at_a_line_end),
        ("a.csv", "reading", cut_inside_a_row),
        ("a.csv", "fitting", replaced_unseen),
        ("a.parquet", "reading", cut_inside_a_row),
        ("a.json", "reading", removed),
    ],
)
def test_on_spark(spark, job, tmp_path, monkeypatch, name, moment, change):
    change_before(monkeypatch, moment, change, path := saved(tmp_path, name, CONTENTS[name]))
    assert_nothing_published(job(path, "--engine", "spark"), tmp_path)


def test_on_a_file_system_that_only_hadoop_reaches(spark, job, tmp_path, monkeypatch):
    path, mount = saved(tmp_path, "store/a.csv", CSV), "fs.viewfs.mounttable.changes.link./mount"
    spark.conf.set(mount, path.parent.as_uri())
    change_before(monkeypatch, "reading", cut_at_a_line_end, path)
    flags = ["--engine", "spark", "--output", "viewfs://changes/mount/out"]
    assert_nothing_published(job("viewfs://changes/mount/a.csv", *flags), path.parent)
    spark.conf.unset(mount)


def test_the_earlier_period_is_watched_too(job, tmp_path, monkeypatch):
    change_before(monkeypatch, "fitting", cut_at_a_line_end, before := saved(tmp_path, "before.csv", CSV))
    assert_nothing_published(job(saved(tmp_path, "a.csv", CSV), "--before-input", before), tmp_path)


def test_a_new_file_beside_those_that_were_found_changes_nothing(job, tmp_path, monkeypatch):
    change_before(monkeypatch, "reading", lambda path: path.write_bytes(CSV), tmp_path / "in" / "b.csv")
    assert job(saved(tmp_path, "in/a.csv", CSV).parent)["input_rows"]["read"] == len(exports.ROWS)


def test_a_delta_table_that_is_vacuumed_meanwhile_is_worth_a_retry_too(engine, job, tmp_path, monkeypatch):
    write_deltalake(tmp_path / "in", typed.TABLE)
    change_before(monkeypatch, "reading", removed, next((tmp_path / "in").glob("*.parquet")))
    summary = job("in", "--engine", engine)
    assert (summary["exit_status"], summary["published"]) == (1, False), summary


def test_a_file_that_was_empty_when_it_was_found_is_watched_too(job, tmp_path, monkeypatch):
    change_before(monkeypatch, "reading", lambda path: path.write_bytes(CSV), saved(tmp_path, "in/b.csv", b""))
    assert_nothing_published(job(saved(tmp_path, "in/a.csv", CSV).parent), tmp_path)
