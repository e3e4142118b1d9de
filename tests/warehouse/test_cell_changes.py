"""Events that change or expire under a table of cells."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from pyarrow import parquet

from aurora_spark.simulate.warehouse import Warehouse
from tests.support import ROOT, assert_same_effects, read_delta
from tests.warehouse.nights import Nights, records, said
from tests.warehouse.support import DAY, START, joined, run

CHANGES = ("late events", "delete", "update", "compact", "expire", "cut")


class Store:
    """Events in a folder, as Delta or as plain files by day, beside the `rows` that they ever had and still should."""

    def __init__(self, folder, kind):
        self.path, self.kind, self.rows, self.since = folder, kind, None, START - 30 * DAY
        self._files = {}

    def _save(self, rows):
        name = f"{len(self._files)}.{self.kind}"
        self.path.mkdir(exist_ok=True)
        self._files[name] = rows
        getattr(rows, f"to_{self.kind}")(self.path / name, index=False)

    def append(self, rows):
        rows = rows.assign(day=rows["ts"].dt.strftime("%F"))
        self.rows = pd.concat([self.rows, rows], ignore_index=True)
        if not self.kind.startswith("delta"):
            for _, own in rows.groupby("day"):
                self._save(own)
            return
        by = "day" if self.kind == "delta by day" else None
        write_deltalake(self.path, pa.Table.from_pandas(rows, preserve_index=False), partition_by=by, mode="append")

    def _rewrite(self, change):
        for name, rows in [*self._files.items()]:
            if rows is not None and not (changed := change(rows)).equals(rows):
                (self.path / name).unlink()
                self._files[name] = None
                if len(changed):
                    self._save(changed)

    def delete(self, sql, which):
        if self.kind.startswith("delta"):
            DeltaTable(self.path).delete(sql)
        self._rewrite(lambda rows: rows[~which(rows)])

    def expire(self, since):
        self.since = max(self.since, since)
        self.delete(f"ts < '{self.since.isoformat()}'", lambda rows: rows["ts"] < self.since)

    def correct(self, day, residue, factor):
        """Deletes some users' events on a day, or with a `factor` scales their cost."""
        sql = f"day = '{day:%F}' AND user_id % 5 = {residue}"

        def which(rows):
            return (rows["day"] == f"{day:%F}") & (rows["user_id"] % 5 == residue)

        def scaled(rows):
            return rows.assign(cost=rows["cost"].mask(which(rows), rows["cost"] * factor))

        if not factor:
            self.rows = self.rows[~which(self.rows)]
            return self.delete(sql, which)
        self.rows = scaled(self.rows)
        if self.kind.startswith("delta"):
            DeltaTable(self.path).update({"cost": f"cost * {factor}"}, predicate=sql)
        return self._rewrite(scaled)

    def compact(self):
        if self.kind.startswith("delta"):
            DeltaTable(self.path).optimize.compact()
            return
        rows = pd.concat(self._files.values())
        self._rewrite(lambda own: own[:0])
        self._save(rows)


@pytest.fixture(scope="module")
def small():
    return [rows.to_pandas() for rows in Warehouse(units=12, users=1200, experiments=2, seed=5).tables().values()][:2]


@pytest.mark.parametrize(
    ("seed", "kind", "more"),
    [
        (0, "delta by day", {}),
        pytest.param(1, "delta", {"before_days": 2}, marks=pytest.mark.slow),
        pytest.param(2, "parquet", {"time_zone": "America/New_York"}, marks=pytest.mark.slow),
        (3, "csv", {"log": True}),
        *(pytest.param(seed, "delta by day", {"before_days": 2}, marks=pytest.mark.slow) for seed in range(4, 8)),
        *(pytest.param(seed, "parquet", {"log": seed % 2}, marks=pytest.mark.slow) for seed in range(8, 12)),
    ],
    ids=str,
)
def test_whatever_happens_to_the_events_the_cells_give_a_full_run(job, tmp_path, small, seed, kind, more):
    """A day that has expired keeps what it had, so the full run is of the events as if none had expired."""
    (events, assignments), settings = small, {name: value for name, value in more.items() if name != "log"}
    events = joined(events, assignments.query("experiment == 'auction'")) if more.get("log") else events
    rng, store = np.random.default_rng(seed), Store(tmp_path / "events", kind)
    nights = Nights(job, tmp_path, events, None if more.get("log") else assignments)
    flags = [word for name, value in settings.items() for word in (f"--{name.replace('_', '-')}", value)]
    store.append(events[events["ts"] < START + 4 * DAY])
    for night, change in enumerate([None, *rng.permutation(CHANGES), rng.choice(CHANGES)], 5):
        end = START + night * DAY
        store.append(events[events["ts"].between(end - DAY, end, "left")])
        # Only the days that are still whole are changed, and whose users' earlier periods are too.
        day = max(store.since.ceil("D") + max(more.get("before_days", 0), 1) * DAY, START) + rng.integers(3) * DAY
        if change == "late events":
            store.append(events[events["ts"].between(day, day + DAY)].sample(50, random_state=rng))
        elif change in ("delete", "update"):
            store.correct(day, rng.integers(5), 3 * (change == "update"))
        elif change == "compact":
            store.compact()
        elif change is not None:
            store.expire(
                min(day, end - 5 * DAY)
                + (change == "cut") * rng.uniform(0.2, 0.8) * DAY // pd.Timedelta("1s") * pd.Timedelta("1s")
            )
        users = None if more.get("log") else assignments[assignments["exposed_at"] < end]
        if users is not None:
            users.to_parquet(tmp_path / "assignments.parquet")
        summary = nights.run("--cells", "cells", *flags)
        found = read_delta(tmp_path / "out" / "effects").astype({"advertiser_id": int})
        assert_same_effects(found, run(store.rows, users, sequential=True, **settings).effects, 1e-6)
        assert not [line for line in summary["warnings"] if "stored" in line], (night, change)


def test_a_compaction_and_an_expiry_make_no_old_day_be_read_again(job, tmp_path, small):
    (events, assignments), store = small, Store(tmp_path / "events", "delta by day")
    nights = Nights(job, tmp_path, events, assignments)
    assignments.to_parquet("assignments.parquet")
    for half in (0, 1):
        store.append(events[half::2])
    nights.run("--cells", "cells")
    for change in (store.compact, lambda: store.expire(START + 2 * DAY)):
        change()
        assert "Took 13 days" in said(nights.run("--cells", "cells"))


def test_a_backfill_on_an_earlier_version_gives_that_version_and_leaves_the_cells(job, tmp_path, small):
    (events, assignments), store = small, Store(tmp_path / "events", "delta by day")
    nights = Nights(job, tmp_path, events, assignments)
    assignments.to_parquet("assignments.parquet")
    for is_late in (False, True):
        store.append(events[(events["ts"] >= START + 9 * DAY) == is_late])
    nights.run("--cells", "cells")
    version = nights.version
    assert "are left as they are" in said(nights.run("--cells", "cells", "--input-version", 0))
    assert nights.version == version
    nights.assert_as_full_run("--input-version", 0)


@pytest.fixture
def expired(nights):
    """Cells of ten days, whose first three the input no longer has, and all of the events."""
    nights(10)
    every, nights.events = nights.events, nights.events[nights.events["ts"] >= START + 3 * DAY]
    return every


def test_expired_days_stay_until_the_user_drops_them_and_every_night_says_so(nights, expired):
    for night in (11, 12):
        summary = nights(night)
        assert ("2026-03-09 to 2026-03-11 have expired" in said(summary), summary["warnings"]) == (True, [])
    nights(12, "--drop-expired")
    nights.assert_as_full_run()
    summary = nights(13, "--guardrail", "cpc=5")
    assert "were dropped from the cells" in summary["warnings"][0]
    assert {one["guardrail"] for one in summary["answers"]} == {None, "unclear"}
    nights.events = expired
    assert nights(13)["warnings"] == []
    nights.assert_as_full_run()


def test_a_late_event_does_not_replace_an_expired_day(nights, expired):
    nights(10)
    before, late = nights.published()[0], expired[expired["ts"].between(START, START + DAY)][:40]
    nights.events = pd.concat([nights.events, late.assign(arrives=START + 9.5 * DAY)])
    nights(10)
    assert_same_effects(nights.published()[0], before)


@pytest.mark.parametrize(("erased", "warns"), [(slice(1), False), (slice(None, None, 3), True)])
def test_expired_days_whose_users_have_changed_are_kept_and_named(nights, expired, erased, warns):
    first = nights.assignments.query("experiment == 'auction'").sort_values("exposed_at")
    nights.assignments = nights.assignments.drop(first.index[erased])
    for night in (11, 12):
        summary = nights(night)
        assert "cannot be summed again" in " ".join(summary["warnings" if warns else "notes"])
        assert len(summary["warnings"]) == warns


def test_a_flood_that_is_deleted_from_the_first_day_is_no_expiry(nights):
    real = nights.events = nights.events[nights.events["ts"] >= START]
    nights.events = pd.concat([real, *[real[real["ts"] < START + DAY]] * 15])
    nights(4)
    nights.events = real
    nights(5)
    nights.assert_as_full_run()


def test_a_log_that_ramps_after_its_first_days_expired_is_refused_and_not_weighted_wrongly(log_nights):
    log_nights(6)
    version, log_nights.events = log_nights.version, log_nights.events[log_nights.events["ts"] >= START + 3 * DAY]
    assert "the log's split changed" in log_nights(10, status=2)["error"]
    assert log_nights.version == version


def test_a_day_that_vanishes_among_others_is_kept_and_is_a_doubt(nights):
    nights(10)
    before, nights.events = nights.published()[0], nights.events[nights.events["ts"].dt.day != 13]
    assert "has lost the events of 2026-03-13" in nights(10)["warnings"][0]
    assert_same_effects(nights.published()[0], before)
    nights(10, "--drop-expired")
    nights.assert_as_full_run()


def test_an_input_that_cannot_show_its_changes_is_read_in_full(nights):
    flags = "--where", "event_type <> 'current_date'"
    nights(5, *flags)
    assert "read all events. Rebuilt the cells, since the input cannot show" in said(nights(6, *flags))


def test_cells_of_format_version_3_keep_the_days_that_have_expired_since(job, tmp_path):
    """The fixture holds the rows that commit e0eaf41 stored of this warehouse, with INPUT for the events' path."""
    events, assignments, *_ = (
        one.to_pandas() for one in Warehouse(units=5, users=300, experiments=2).tables().values()
    )
    rows = parquet.read_table(ROOT / "tests" / "fixtures" / "format-3-cells.parquet")
    texts = [text and text.replace("INPUT", f"file:{tmp_path}/events") for text in rows["record"].to_pylist()]
    rows = rows.set_column(rows.column_names.index("record"), "record", pa.array(texts))
    form = {"configuration": {"aurora.table": "cells", "aurora.formatVersion": "3"}, "raise_if_key_not_exists": False}
    DeltaTable.create("cells", rows.schema, partition_by="day_number", **form)
    write_deltalake("cells", rows, mode="append")
    nights = Nights(job, tmp_path, events[events["ts"] >= START + 4 * DAY], assignments)
    nights.events["arrives"] = nights.events["ts"]
    assert "Took 4 days" in said(nights(10))
    assert "Took 9 days" in said(nights(11))
    expected = run(events, assignments, until="2026-03-19", sequential=True)
    effects, lifts = nights.published()
    assert_same_effects(effects, expected.effects)
    # The days that have expired hold their sums by age only in buckets, so those intervals differ.
    keys = [name for name in lifts if name not in ("value", "ci_lower", "ci_upper")]
    both = lifts.merge(expected.diagnostics, on=keys).query("diagnostic in ('overall_lift', 'trend')")
    by_age = (both["diagnostic"] == "trend") | (both["segment_column"] == "days_since_exposure")
    assert len(both) == lifts["diagnostic"].isin(["overall_lift", "trend"]).sum() and 10 < by_age.sum() < len(both)
    np.testing.assert_allclose(both["value_x"], both["value_y"], atol=1e-9)
    np.testing.assert_allclose(both["ci_lower_x"][~by_age], both["ci_lower_y"][~by_age], atol=1e-9)
    widths = [(both[f"ci_upper_{side}"] - both[f"ci_lower_{side}"])[by_age] for side in "xy"]
    assert 0.8 < (widths[0] / widths[1]).median() < 1.5
    assert DeltaTable("cells").metadata().configuration["aurora.formatVersion"] == "4"


def test_runs_frees_the_space_of_replaced_days(nights, cli, tmp_path):
    for night in (3, 4):
        nights(night)
    assert cli("runs", "--output", "out", "--vacuum", "--cells", "cells")[0] == 0
    assert len([*tmp_path.glob("cells/*/*.parquet")]) == len(DeltaTable("cells").file_uris())


@pytest.mark.slow
def test_the_engines_share_the_cells_and_spark_sees_a_deletion_vector(spark, job, tmp_path, small):
    (events, assignments), store = small, Store(tmp_path / "events", "delta by day")
    nights, flags = Nights(job, tmp_path, events, assignments), ["--time-zone", "Europe/Paris", "--before-days", "2"]
    assignments.to_parquet("assignments.parquet")
    store.append(events[events["ts"] < START + 10 * DAY])
    nights.run("--cells", "cells", *flags)
    store.append(events[events["ts"] >= START + 10 * DAY])
    store.expire(START + DAY)
    spark.sql(f"ALTER TABLE delta.`{store.path}` SET TBLPROPERTIES ('delta.enableDeletionVectors' = 'true')")
    spark.sql(f"DELETE FROM delta.`{store.path}` WHERE day = '2026-03-16' AND user_id % 5 = 0")
    expected = run(
        events[(events["ts"].dt.day != 16) | (events["user_id"] % 5 > 0)],
        assignments,
        time_zone=flags[1],
        before_days=2,
    )
    for engine, first in (("spark", "2026-03-16"), ("local", "2026-03-23")):
        assert f"read the events from {first} on" in said(nights.run("--cells", "cells", *flags, "--engine", engine))
        assert_same_effects(nights.published()[0], expected.effects, 1e-6)
    assert len({record["write"] for record in records(tmp_path)}) == 3
