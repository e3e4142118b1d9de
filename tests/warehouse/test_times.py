import time
from datetime import UTC, date, datetime

import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from aurora_spark import DataError
from aurora_spark.engines.interface import Selection
from aurora_spark.input.files.location import Location
from aurora_spark.input.times import TimeColumn, end_of, micros_of
from aurora_spark.packing.conversion import TIME, Conversion
from aurora_spark.settings import Settings
from tests.support import assert_same_effects, engine_named, saved
from tests.warehouse.support import assert_post_stratified, run

NOON = micros_of(datetime(2026, 6, 1, 12, tzinfo=UTC), "UTC")
PARIS = TimeColumn("t", "Europe/Paris", ends_day=False)


@pytest.mark.parametrize(
    "value",
    [
        datetime(2026, 6, 1, 14),
        datetime(2026, 6, 1, 12, tzinfo=UTC),
        pd.Timestamp("2026-06-01 08:00:00.000000999", tz="America/New_York"),
        "2026-06-01 14:00",
        "2026/06/01 14:00",
        " 2026-06-01T14:00:00.000 ",
        "2026-06-01T12:00:00Z",
        "2026-06-01 12:00:00 UTC",
        "2026-06-01 05:00:00.000000000 -0700",
        "2026-06-01 17:30:00+05:30",
        "2026-06-01 13:00:00+01",
        "2026-06-01 12:00:00.000 Z",
        "2026-6-1 9:00:00 -03:00",
        "2026-06-01 14:00:00 UTC+02:00",
        "01.06.2026 14:00",
        "1 Jun 2026 2:00 PM",
        "01-Jun-26 14:00:00,0",
        "Monday, June 1, 2026 at 2:00:00\u202fpm",
        "Mon, 01 Jun 2026 12:00:00 GMT",
        *(NOON * factor // 10**6 for factor in (1, 10**3, 10**6, 10**9)),
        NOON / 1e6,
        "46174.5833333333",
        str(NOON // 1000),
    ],
    ids=str,
)
def test_every_way_to_write_a_time_gives_the_same_moment(value):
    values = pa.concat_arrays([one := pa.array(pd.Series([value])), pa.nulls(1, one.type)])
    assert PARIS.micros(values).to_pylist() == [NOON, None]


@pytest.mark.parametrize("day", [date(2026, 3, 29), "2026-03-29", 20260329, "20260329", "29 Mar 2026", 46110], ids=repr)
def test_an_exposures_date_starts_its_day_and_an_events_ends_it(day):
    start, end = (PARIS._replace(ends_day=ends).micros(pa.array([day]))[0].as_py() for ends in (False, True))
    assert (start - 1, end) == (end_of("2026-03-28", PARIS.zone), end_of("2026-03-29", PARIS.zone))
    assert end + 1 - start == 23 * 3600 * 10**6


def test_forms_may_be_mixed_and_words_for_null_are_null():
    found = PARIS.micros(pa.array(["NULL", "2026-06-01 14:00:00", "", "2026-06-01T12:00:00Z"]))
    assert found.to_pylist() == [None, NOON, None, NOON]


@pytest.mark.parametrize(
    "value",
    [
        "06/01/2026",
        "26-06-01",
        "June 2026",
        "2026-02-30",
        "31/02/2026",
        "1 Jun 2026 14:00 PST",
        "1 Jun 2026 25:00",
        "noon",
        7,
        20261340,
        float("inf"),
        True,
    ],
    ids=repr,
)
def test_what_is_no_time_or_could_be_two_is_refused(value):
    with pytest.raises(DataError, match="The column 't'"):
        PARIS.micros(pa.array([value]))


@pytest.mark.parametrize(
    "values",
    [
        pa.array([0, -1, 2026060114 * 2]),
        pa.array(["0", "1970-01-01 00:00:00", "0000-00-00 00:00:00", "0001-01-01", "2099-01-01", "9999-12-31"]),
        pa.array([-(2**62), 0, 2**62], pa.timestamp("ms")),
        pa.array([-(2**30), 0, 2**30], pa.date32()),
    ],
    ids=lambda values: str(values.type),
)
def test_an_impossible_time_is_no_time(values):
    assert TimeColumn("t", "Europe/Paris", True).of_past().micros(values).null_count == len(values)


def test_files_give_their_times_the_right_zone_whatever_the_machines(engine, tmp_path, monkeypatch, request):
    monkeypatch.setenv("TZ", "America/Los_Angeles")
    request.addfinalizer(lambda: (monkeypatch.undo(), time.tzset()))
    time.tzset()
    clock, instant = datetime(2026, 6, 1, 14), datetime(2026, 6, 1, 12, tzinfo=UTC)
    int96 = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    files = {
        "s.t/1": ({"s": [{"t": instant}]}, int96),
        "hour/hour=2026-06-01 14%3A00%3A00/1": ({"x": [1]}, {}),
        "mixed/1": ({"mixed": [clock]}, {}),
        "mixed/2": ({"mixed": [instant]}, {}),
        "mixed/3": ({"mixed": [instant]}, int96),
        "far/1": ({"far": pa.array([NOON, 2**62], pa.timestamp("us", "UTC"))}, {}),
    }
    for name, (columns, options) in files.items():
        parquet.write_table(pa.table(columns), saved(tmp_path, f"{name}.parquet", b""), **options)
    for name in ("s.t", "hour", "mixed", "far"):
        column = TimeColumn(name, PARIS.zone, True).of_past()
        table = engine_named(engine).open(Location(str(tmp_path / name)), Settings(time=name))
        rows = table.select(Selection({TIME: name}, {}, (), None, True, since=(column, NOON)))
        assert set(rows.converted(Conversion({}, ".", column)).to_arrow()[TIME].drop_null().to_pylist()) == {NOON}, name


@pytest.mark.parametrize("zone", ["UTC", "America/St_Johns"])
def test_times_with_and_without_a_zone_meet_in_the_runs_zone(events, assignments, zone):
    naive = assignments.assign(exposed_at=assignments["exposed_at"].dt.tz_convert(zone).dt.tz_localize(None))
    result = run(events.assign(ts=events["ts"].dt.tz_convert("Asia/Tokyo")), naive, time_zone=zone)
    assert_post_stratified(result, events, assignments, "auction", zone=zone)


def test_daily_rows_count_from_the_day_of_exposure(events, assignments):
    from_midnight = assignments.assign(exposed_at=assignments["exposed_at"].dt.floor("D"))
    assert_same_effects(
        run(events.assign(ts=events["ts"].dt.date), assignments).effects, run(events, from_midnight).effects
    )
