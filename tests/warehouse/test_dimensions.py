"""The overall lift by the values of a user's or an event's column."""

import numpy as np
import pandas as pd
import pytest

from aurora_spark import DataError, SettingsError
from aurora_spark.lifts.rollup.segments import OTHERS
from tests.warehouse import literal
from tests.warehouse.support import DAY, run, said

EVENTS, USERS = literal.warehouse(5, 8000)
USERS = USERS.query("experiment == 'steady'")
IS_TREATED = EVENTS["user_id"].isin(USERS.query("arm == 'treatment'")["user_id"])
CTR = {"metrics": {"m": "clicks/count(*)"}}


def parts(result, column, diagnostic="overall_lift"):
    rows = result.diagnostics.query("diagnostic == @diagnostic and segment_column == @column")
    return rows.set_index("segment_value")["value"]


def named(result):
    return result.summary()["answers"][0]["differing_values"]


def scaled(where, factor):
    return EVENTS.assign(clicks=EVENTS["clicks"] * np.where(where & IS_TREATED, factor, 1))


def test_the_value_that_moved_is_named_and_not_the_one_that_stayed():
    events = scaled(EVENTS["device"] == "phone", 0.7).fillna({"device": "desktop"})
    result = run(events, USERS, dimensions=["device", "country"], **CTR)
    assert named(result) == ["device=phone"]
    assert "For events with device=phone the lift stands apart: -" in result.summary()["lead"][0]
    assert "A treatment can move events between its values" in " ".join(result.summary()["notes"])


def test_a_large_value_that_moved_does_not_make_the_others_stand_apart():
    page = np.where(EVENTS.index % 2, "home", (EVENTS.index % 10).astype(str))
    assert named(run(scaled(page == "home", 0.5).assign(page=page), USERS, dimensions="page", **CTR)) == ["page=home"]


def test_a_lift_that_all_values_share_names_none():
    result = run(scaled(True, 1.5), USERS, dimensions=["device", "country"], **CTR)
    assert (named(result), said(result, "values_compared", "device")["value"].item()) == ([], 3)


def test_a_users_value_is_the_one_at_first_exposure_and_comes_before_the_events():
    later = USERS.assign(exposed_at=USERS["exposed_at"] + DAY / 2, country="ZZ")
    found = run(EVENTS.assign(country="XX"), pd.concat([later, USERS]), dimensions="country", **CTR)
    expected = literal.lift(literal.levels(EVENTS, USERS, literal.Spec("clicks", "rows"), ["country"]))
    assert parts(found, "country").to_dict() == pytest.approx(expected.to_dict())


def test_spellings_of_a_value_are_one_and_a_user_counts_once_for_it():
    given = {"dimensions": ["device", "country"], **literal.Spec("any clicks").settings}
    events = EVENTS.assign(device=EVENTS["device"].mask(EVENTS.index % 4 == 0, EVENTS["device"].str.upper() + " "))
    users = USERS.assign(country=USERS["country"].mask(USERS.index % 4 == 0, USERS["country"].str.lower()))
    found, expected = run(events, users, **given), run(EVENTS, USERS, **given)
    for column in given["dimensions"]:
        pd.testing.assert_series_equal(parts(found, column), parts(expected, column))


def test_the_rarest_of_many_values_are_merged_with_a_note_and_no_event_is_lost():
    page = np.minimum(np.random.default_rng(0).geometric(0.03, len(EVENTS)), 300)
    result = run(EVENTS.assign(page=page), USERS, dimensions="page", **CTR)
    lifts, shares = parts(result, "page"), parts(result, "page", "segment_size")
    assert (len(lifts), shares.sum()) == (51, pytest.approx(1))
    merged = EVENTS.assign(page=np.where(np.isin(page.astype(str), lifts.index), page.astype(str), OTHERS))
    expected = literal.lift(literal.levels(merged, USERS, literal.Spec("clicks", "rows"), ["page"]))
    assert lifts.to_dict() == pytest.approx(expected.to_dict())
    assert "has over 50 values" in said(result, "dimension", "merged_values")["message"].item()


@pytest.mark.parametrize("table", ["events", "assignments"])
def test_a_column_of_ids_is_refused_before_the_scan(table):
    tables = {"events": EVENTS.assign(clicks=np.inf), "assignments": USERS}
    tables[table] = tables[table].assign(session=np.arange(len(tables[table])))
    with pytest.raises(DataError, match=r"The dimension 'session' has [\d,]+ values in the first .* limit is 1,000"):
        run(**tables, dimensions="session", **CTR)


def test_a_dimension_must_be_a_column_with_no_other_role():
    with pytest.raises(DataError, match="no column 'city'"):
        run(EVENTS, USERS, dimensions="city", **CTR)
    for given in ({"dimensions": "arm"}, {"dimensions": "day"}, {"dimensions": "device", "segments": "device"}):
        with pytest.raises(SettingsError, match="`dimensions=`"):
            run(EVENTS.assign(day=1), USERS, **CTR | given)
