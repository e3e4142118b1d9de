from datetime import UTC, date, datetime

import pandas as pd
import pyarrow as pa
import pytest

from aurora_spark import DataError
from aurora_spark.read.times import TimeColumn, end_of, micros_of
from tests.support import assert_same_effects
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
        *(NOON * factor // 10**6 for factor in (1, 10**3, 10**6, 10**9)),
        NOON / 1e6,
        str(NOON // 1000),
    ],
    ids=str,
)
def test_every_way_to_write_a_time_gives_the_same_moment(value):
    values = pa.concat_arrays([one := pa.array(pd.Series([value])), pa.nulls(1, one.type)])
    assert PARIS.micros(values).to_pylist() == [NOON, None]


@pytest.mark.parametrize("day", [date(2026, 3, 29), "2026-03-29", 20260329, "20260329"], ids=repr)
def test_an_exposures_date_starts_its_day_and_an_events_ends_it(day):
    start, end = (PARIS._replace(ends_day=ends).micros(pa.array([day]))[0].as_py() for ends in (False, True))
    assert (start - 1, end) == (end_of("2026-03-28", PARIS.zone), end_of("2026-03-29", PARIS.zone))
    assert end + 1 - start == 23 * 3600 * 10**6


def test_forms_may_be_mixed_and_words_for_null_are_null():
    found = PARIS.micros(pa.array(["NULL", "2026-06-01 14:00:00", "", "2026-06-01T12:00:00Z"]))
    assert found.to_pylist() == [None, NOON, None, NOON]


@pytest.mark.parametrize("value", ["06/01/2026", "2026-02-30", "noon", 7, 20261340, float("inf"), True], ids=repr)
def test_what_is_no_time_or_could_be_two_is_refused(value):
    with pytest.raises(DataError, match="The column 't'"):
        PARIS.micros(pa.array([value]))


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
