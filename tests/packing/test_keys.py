"""Damage that merges or splits units, groups or arms is named."""

import pandas as pd
import pytest

from aurora_spark import estimate_effects
from tests.input.exports import ROWS
from tests.support import assert_same_effects, finding, read_delta, to_pandas

UNIT = ROWS["advertiser_id"]
NUMBER = UNIT.str[-3:].astype(int)
FIRST = ROWS.index == 0
DAMAGE = {
    "no-break space": ({"advertiser_id": UNIT.mask(FIRST, "café\xa0000")}, "split_units", r"caf\xe9\xa0000"),
    "combining accent": ({"advertiser_id": UNIT.mask(FIRST, "cafe\u0301 000")}, "split_units", "differ only"),
    "point zero": ({"advertiser_id": NUMBER.astype(str).mask(FIRST, "0.0")}, "split_units", "'0.0'"),
    "blank": ({"advertiser_id": UNIT.mask(NUMBER < 3, "")}, "empty_key", "empty"),
    "scientific": ({"advertiser_id": (1e17 + NUMBER * 3e11).map("{:.5E}".format)}, "rounded_key", "spreadsheet"),
    "large float": ({"advertiser_id": 1e17 + NUMBER}, "rounded_key", "rounded"),
    "padded group": ({"test": UNIT.map(lambda _: "a").mask(FIRST, "a ")}, "split_groups", "'a '"),
    "stray arm": ({"arm": ROWS["arm"].mask(FIRST, "control.")}, "stray_arm", "misspelling of 'control'"),
}


def input_warnings(rows):
    found = finding(estimate_effects(rows, by=["test"] * ("test" in rows), method="mean"), "input")
    return found[found["warning"]].set_index("subject")["message"].to_dict()


@pytest.mark.parametrize("name", DAMAGE)
def test_damage_is_named(name):
    columns, subject, words = DAMAGE[name]
    warnings = input_warnings(ROWS.assign(**columns))
    assert list(warnings) == [subject]
    assert words in warnings[subject]


def test_odd_keys_with_no_twin_and_numbered_arms_are_no_damage():
    assert input_warnings(ROWS.assign(advertiser_id=UNIT.str.replace(" ", "\xa0"))) == {}
    arms = ROWS["arm"].replace("treatment", "variant 1")
    assert input_warnings(ROWS.assign(arm=arms.mask((arms != "control") & (NUMBER < 4), "variant 2"))) == {}


def test_groups_in_the_repeated_hour_of_daylight_saving_stay_apart():
    hours = pd.to_datetime(["2026-10-25 00:30", "2026-10-25 01:30"], utc=True).tz_convert("Europe/Berlin")
    rows = pd.concat([ROWS.assign(hour=hours[0]), ROWS.assign(hour=hours[1], cost=2 * ROWS["cost"])])
    effects = estimate_effects(rows, by="hour", method="ccl").effects
    for hour in hours:
        alone = estimate_effects(rows[rows["hour"] == hour], by="hour", method="ccl").effects
        assert_same_effects(effects[effects["hour"] == hour], alone)


def test_keys_follow_a_case_blind_collation_and_are_written_as_plain_text(spark, tmp_path):
    pytest.importorskip("pyspark", "4.0", reason="collations came with Spark 4")
    from pyspark.sql.functions import collate

    mixed = spark.createDataFrame(ROWS.assign(advertiser_id=UNIT.mask(ROWS["bucket"] == 0, UNIT.str.upper())).dropna())
    result = estimate_effects(mixed.withColumn("advertiser_id", collate("advertiser_id", "UTF8_LCASE")), method="ccl")
    expected = estimate_effects(ROWS.assign(advertiser_id=UNIT.str.upper()).dropna(), method="ccl").effects
    assert_same_effects(to_pandas(result.effects), expected)
    result.write(tmp_path)
    result.release()
    assert_same_effects(read_delta(tmp_path / "effects"), expected)
